"""One rank's share of a model. It computes the edges that end at its own atoms, and no other."""

import contextlib
import sys
import traceback
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from ase import Atoms, units
from ase.data import atomic_numbers
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..adapters import accelerate
from ..simulation.bonds import Ghosts
from ..simulation.calculator import FastCalculator, Simulation
from ..simulation.neighbours import Edges

# In place, on a row for each own atom and then for each ghost. Forward, the ghosts get their owners' rows. Otherwise,
# each ghost's row is added at its owner. All ranks call it together.
Move = Callable[[bool, np.ndarray], None]
_Move = tuple[bool, int, np.dtype]  # a move's direction, and its rows' width and type

_ENERGY_UNITS = {"metal": 1.0, "real": units.kcal / units.mol}  # in eV; both have Å
_VOIGT = [0, 4, 8, 1, 2, 5]  # LAMMPS's xx, yy, zz, xy, xz, yz, in a matrix


class Share(NamedTuple):
    """In LAMMPS's units. All but ``virial``, which is this rank's part of the total, have a row for each own atom."""

    energies: np.ndarray
    forces: np.ndarray
    virial: np.ndarray
    virials: np.ndarray  # with no columns, unless they were asked for


class Model:
    """``totals`` may hold the whole structure's ``"charge"`` and ``"spin"``."""

    def __init__(self, lmp: Any, calculator: Any, elements: Sequence[str], totals: Mapping[str, Any]) -> None:
        if isinstance(elements, str):
            raise TypeError(f"elements is a list with an element for each atom type, such as [{elements!r}]")
        unit = _energy_unit(lmp)
        simulation, scale = _simulation_of(calculator, elements)
        totals = {name: _whole(name, value) for name, value in totals.items()}
        self.simulation = Simulation([potential.given(totals) for potential in simulation.potentials])
        self._is_first = lmp.extract_setting("world_rank") == 0
        for potential in self.simulation.potentials:
            potential.expect_many_calls()
        self.numbers = _numbers_of_types(lmp, elements, self.simulation)
        self.cutoff, self._scale = self.simulation.neighbours.cutoff, scale / unit / len(self.simulation.potentials)
        self.offset = self._scale * sum(potential.offset for potential in self.simulation.potentials)
        self._steps = self._rehearse() if lmp.extract_setting("world_size") > 1 else []

    @property
    def width(self) -> int:
        """The most doubles that a move sends for one atom."""
        return max([9, *(-(-width * dtype.itemsize // 8) for _, width, dtype in self._steps)])

    def _rehearse(self) -> list[_Move]:
        """The moves of a step, which a rank must take part in even if it has no atom, or has failed."""
        steps: list[_Move] = []

        def record(is_forward: bool, rows: np.ndarray) -> None:
            steps.append((is_forward, rows.shape[1], rows.dtype))
            rows[1:] = 0

        vector = torch.tensor([[0.99 * self.cutoff, 0, 0]], dtype=torch.float64)
        edges = Edges(torch.tensor([1]), torch.tensor([0]), vector, vector[:, 0])
        for potential in self.simulation.potentials:
            number = self.numbers.max() or min(potential.types)
            potential.evaluate(np.full(2, number), edges, _ghosts(1, 2, record))
        return steps

    def evaluate(
        self, numbers: np.ndarray, own: int, edges: Edges | None, move: Move | None, with_virials: bool
    ) -> Share:
        """``numbers`` are of the ``own`` atoms and then of the ghosts. With no ``move``, there is no other rank."""
        rows = np.zeros((len(numbers), 9 if with_virials else 3))  # forces and virials go to their owners together
        share = Share(np.zeros(own), rows[:, :3], np.zeros(6), rows[:, 3:])
        left = deque(self._steps)

        def checked_move(is_forward: bool, rows: np.ndarray) -> None:
            if move is None or not left or left[0] != (is_forward, rows.shape[1], rows.dtype):
                raise RuntimeError("the model exchanges other features than it did at first")
            left.popleft()
            move(is_forward, rows)

        try:
            if own and edges is not None:
                self._add(share, numbers, edges, None if move is None else _ghosts(own, len(numbers), checked_move))
            if own and left:
                raise RuntimeError("the model exchanges fewer features than it did at first")
        finally:
            if move is not None:
                for is_forward, width, dtype in left:
                    move(is_forward, np.zeros((len(numbers), width), dtype))
                move(False, rows)
        if not np.isfinite(rows[:own]).all() or not np.isfinite(share.energies).all():
            raise ValueError("the model gave an energy or a force that is NaN or infinite")
        return share._replace(forces=share.forces[:own], virials=share.virials[:own])

    def _add(self, share: Share, numbers: np.ndarray, edges: Edges, ghosts: Ghosts | None) -> None:
        """Here, the forces and the virials have rows for the ghosts too."""
        for potential in self.simulation.potentials:
            outcome = potential.evaluate(numbers, edges, ghosts)
            share.energies[:] += self._scale * outcome.energies
            share.forces[:] += self._scale * outcome.forces()
            share.virial[:] -= self._scale * outcome.by_strain().ravel()[_VOIGT]
            if share.virials.size:
                share.virials[:] -= self._scale * outcome.by_strain_of_atoms().reshape(-1, 9)[:, _VOIGT]

    def add_offset(self, share: Share, total: int) -> float:
        """Spread the energy that no atom has over the ``total`` atoms of the model. Returns this rank's energy.

        With no atom, the first rank keeps it, so that a Monte Carlo fix does not count it for the last atom.
        """
        share.energies[:] += self.offset / max(total, 1)
        return share.energies.sum() + self.offset * (self._is_first and not total)

    def require_usable(self, types: np.ndarray, positions: np.ndarray) -> None:
        if not np.isfinite(positions).all():
            raise ValueError("a position is NaN or infinite")
        if not self.numbers[types].all():
            raise ValueError(f"atoms have type {types[self.numbers[types] == 0][0]}, which has no element")


def _ghosts(own: int, total: int, move: Move) -> Ghosts:
    return Ghosts(own, lambda x: _Shared.apply(x, total, move))


class _Shared(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, total: int, move: Move) -> Tensor:
        ctx.own, ctx.move = len(x), move
        rows = x.new_empty(total, x.shape[1])
        rows[: len(x)] = x
        move(True, rows.numpy())
        return rows

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        rows = gradient.clone(memory_format=torch.contiguous_format)
        ctx.move(False, rows.numpy())
        return rows[: ctx.own], None, None


def describe(error: BaseException) -> str:
    """Its message. For one that no user's mistake explains, the traceback is printed too."""
    if not isinstance(error, ValueError | TypeError | OSError | KeyboardInterrupt):
        traceback.print_exception(error, file=sys.stderr)
    return str(error) or repr(error)


def _whole(name: str, value: Any) -> float:
    with contextlib.suppress(TypeError, ValueError):
        if float(value).is_integer():
            return float(value)
    raise ValueError(f"the {name} is a whole number, got {value!r}")


def _energy_unit(lmp: Any) -> float:
    if (name := lmp.extract_global("units")) not in _ENERGY_UNITS:
        raise ValueError(f"LAMMPS has `units {name}`. Use `units metal` or `units real`")
    if not lmp.extract_setting("box_exist") or lmp.extract_setting("dimension") != 3:
        raise ValueError("LAMMPS needs a box of three dimensions first, from read_data or create_box")
    return _ENERGY_UNITS[name]


def _simulation_of(calculator: Any, elements: Sequence[str]) -> tuple[Simulation, float]:
    """And the factor that takes its energies to eV."""
    fast = accelerate(calculator)
    simulation = fast.simulation() if isinstance(fast, FastCalculator) else None
    if simulation is not None:
        known = [z for z in map(atomic_numbers.get, elements) if z in simulation.potentials[0].types]
        simulation = fast.simulation(Atoms(known, cell=np.eye(3), pbc=True) if known else None)
    if simulation is None:
        raise ValueError(
            f"this {type(calculator).__name__} cannot be divided in space. LAMMPS needs a calculator that accelerate "
            "translates, or one of eqlayers' own; the logger 'eqlayers' says what stands in the way"
        )
    if getattr(fast, "length_units_to_A", 1) != 1:
        raise ValueError("the model's lengths must be in Å")
    return simulation, getattr(fast, "energy_units_to_eV", 1.0)


def _numbers_of_types(lmp: Any, elements: Sequence[str], simulation: Simulation) -> np.ndarray:
    """Each type's atomic number, from index 1. A type that is named NULL has zero."""
    if len(elements) != (types := lmp.extract_setting("ntypes")):
        raise ValueError(
            f"LAMMPS has {types} atom types, and {len(elements)} elements were given: {' '.join(elements)}"
        )
    for number, name in enumerate(elements, 1):
        if name != "NULL" and atomic_numbers.get(name) not in simulation.potentials[0].types:
            raise ValueError(f"type {number} is {name!r}, which is no element that the model knows")
    return np.array([0, *(atomic_numbers.get(name, 0) for name in elements)])
