"""The callback of LAMMPS's ``fix external``."""

import contextlib
import re
import sys
import tempfile
import traceback
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from ..adapters import accelerate
from ..simulation.calculator import FastCalculator, Simulation
from ..simulation.neighbours import SKIN, Configuration
from .shell import Exchange, Shell

FIX = "eqlayers"
_VOIGT = [0, 4, 8, 1, 2, 5], [0, 4, 8, 3, 6, 7]  # LAMMPS's xx, yy, zz, xy, xz, yz, in a matrix and in its transpose
# Fixes run in the order of their definition, so these would not see forces that are added after them.
_READING_FORCES = re.compile(r"(set|ave|plane|line)force|freeze|rigid|shake|rattle|store/force|enforce2d|neb")


def attach(lmp: Any, calculator: Any, elements: Sequence[str]) -> None:
    """Add the calculator's energy, forces and virial to a ``lammps.lammps``, as the fix ``eqlayers``.

    ``elements`` names each atom type's element. Call it on every rank, once the box exists, with ``units metal``.
    An error during a run ends it on all ranks, and the command that started it raises.
    """
    callback = Callback(lmp, calculator, elements)
    lmp.set_fix_external_callback(FIX, callback)
    for name in ("command", "commands_list", "commands_string", "file"):
        setattr(lmp, name, callback.raising(getattr(lmp, name)))


class Callback:
    def __init__(self, lmp: Any, calculator: Any, elements: Sequence[str]) -> None:
        self.lmp, self.world = lmp, world_of(lmp)
        self.on_failure: Callable[[str], None] = lambda _: lmp.force_timeout()  # it also skips all later runs
        self._failure: str | None = None
        self._searched: tuple[np.ndarray, Configuration] | None = None
        with together(self.world):
            self.simulation, self.scale = _simulation_of(calculator, elements)
            self.numbers = _numbers_of_types(lmp, elements, self.simulation)
        _check_order_of_fixes(lmp, self.world)
        self.cutoff, self.rounds = self.simulation.neighbours.cutoff, max(p.rounds for p in self.simulation.potentials)
        if lmp.extract_global("pair_style") in ("none", None):  # computes such as rdf need a pair style's cutoff
            lmp.commands_list([f"pair_style zero {self.cutoff}", "pair_coeff * *"])
        lmp.commands_list([f"fix {FIX} all external pf/callback 1 1", f"fix_modify {FIX} energy yes virial yes"])

    def __call__(self, _: Any, step: int, count: int, tags: Any, positions: Any, forces: Any) -> None:
        """No exception can pass through LAMMPS."""
        if self._failure is None:
            try:
                return self._step(count, tags, positions, forces)
            except BaseException as error:
                self._failure, self._searched = f"eqlayers stopped the run at step {step}: {error or repr(error)}", None
                self.lmp.fix_external_set_energy_global(FIX, np.nan)
        if count:
            forces[:] = 0
        self.on_failure(self._failure)

    def raising(self, method: Callable[..., Any]) -> Callable[..., Any]:
        """A method of LAMMPS's that raises what ended a run within it."""

        def call(*arguments: Any, **options: Any) -> Any:
            try:
                return method(*arguments, **options)
            finally:
                if (failure := self._failure) is not None:
                    self._failure = None
                    self.lmp.command("timer timeout off")
                    raise RuntimeError(failure)

        return call

    def _step(self, count: int, tags: Any, positions: Any, forces: Any) -> None:
        lmp = self.lmp
        low, high, xy, yz, xz, periodic, _ = lmp.extract_box()
        cell, periodic = np.diag(np.subtract(high, low)) + [[0, 0, 0], [xy, 0, 0], [xz, yz, 0]], np.array(periodic) > 0
        own = Configuration(positions[:count] - low if count else np.zeros((0, 3)), cell[periodic])
        types = lmp.numpy.extract_atom("type")[:count] if count else np.zeros(0, dtype=np.int64)
        identity = np.concatenate([np.ravel(tags)[:count], types]) if count else types
        with together(self.world):
            if not np.isfinite(own.positions).all():
                raise ValueError("a position is NaN or infinite")
            if not self.numbers[types].all():
                raise ValueError(f"atoms have type {types[self.numbers[types] == 0][0]}, which has no element")

        searched = self._searched
        holds = (
            searched is not None
            and np.array_equal(identity, searched[0])
            and own.is_near(searched[1], self.cutoff, False)
        )
        must_search = not holds if self.world is None else self.world.allreduce(not holds)
        if must_search:
            inverse = np.linalg.inv(cell)
            margins = self.rounds * (self.cutoff + SKIN) * np.linalg.norm(inverse, axis=0)
            self._exchange = Exchange(self.world, own.positions @ inverse, margins, periodic)
            self._held_numbers = self._exchange.spread(self.numbers[types, None])[:, 0].astype(np.int64)
            self._searched = identity, own
        held = Configuration(self._exchange.spread(own.positions), own.periods)
        energies, sums = np.zeros(count), np.zeros((len(held.positions), 9))
        with together(self.world):
            if count and must_search:
                self._shell = Shell(held, count, self.cutoff, self.rounds)
            if count:
                self._evaluate(held, energies, sums)

        sums = self._exchange.collect(sums)
        totals = np.array([energies.sum(), *sums[:, 3:].sum(0)])
        totals = totals if self.world is None else self.world.allreduce(totals)
        lmp.fix_external_set_energy_global(FIX, totals[0])
        lmp.fix_external_set_virial_global(FIX, totals[1:])
        if count:
            forces[:count] = sums[:, :3]
            lmp.numpy.fix_external_set_energy_peratom(FIX, energies)
            lmp.numpy.fix_external_set_virial_peratom(FIX, np.ascontiguousarray(sums[:, 3:]))

    def _evaluate(self, held: Configuration, energies: np.ndarray, sums: np.ndarray) -> None:
        """Adds the own atoms' energies, and what those give to each held atom: a force, then a virial."""
        shell, potentials = self._shell, self.simulation.potentials
        edges, share = shell.edges(held), self.scale / len(potentials)
        for potential in potentials:
            outcome = potential.evaluate(self._held_numbers[shell.atoms], edges, shell.needed[-potential.rounds :])
            outer = outcome.by_strain_of_edges()
            halves = (outer[:, _VOIGT[0]] + outer[:, _VOIGT[1]]) / -4
            virials = outcome.at_atoms(halves, outcome.edges.source) + outcome.at_atoms(halves, outcome.edges.target)
            energies += share * outcome.energies
            sums[shell.atoms] += share * np.column_stack([outcome.forces(), virials])
        if not np.isfinite(sums).all() or not np.isfinite(energies).all():
            raise ValueError("the model gave an energy or a force that is NaN or infinite")


def world_of(lmp: Any) -> Any:
    """mpi4py's communicator, or ``None`` on one rank."""
    if lmp.extract_setting("world_size") == 1:
        return None
    if (world := lmp.get_mpi_comm()) is None:
        raise RuntimeError("several ranks need mpi4py, built for the MPI that LAMMPS uses")
    return world


@contextlib.contextmanager
def together(world: Any) -> Iterator[None]:
    """An exception on any rank is raised on all, so that none waits for another."""
    failure = None
    try:
        yield
    except BaseException as error:
        failure = error
        if not isinstance(error, ValueError | TypeError | OSError | KeyboardInterrupt):
            traceback.print_exc(file=sys.stderr)
    messages = [] if world is None else world.allgather(failure and (str(failure) or repr(failure)))
    if failure is not None:
        raise failure
    for rank, message in enumerate(messages):
        if message is not None:
            raise RuntimeError(f"{message} (on rank {rank})")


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
    """Each type's atomic number, from index 1. A type that is named NULL has zero, and may have no atoms."""
    if (units := lmp.extract_global("units")) != "metal":
        raise ValueError(f"LAMMPS has `units {units}`, and the model works in eV and Å. Use `units metal`")
    if not lmp.extract_setting("box_exist") or lmp.extract_setting("dimension") != 3:
        raise ValueError("LAMMPS needs a box of three dimensions first, from read_data or create_box")
    if isinstance(elements, str):
        raise TypeError(f"elements is a list with an element for each atom type, such as [{elements!r}]")
    if len(elements) != (types := lmp.extract_setting("ntypes")):
        raise ValueError(
            f"LAMMPS has {types} atom types, and {len(elements)} elements were given: {' '.join(elements)}"
        )
    for number, name in enumerate(elements, 1):
        if name != "NULL" and atomic_numbers.get(name) not in simulation.potentials[0].types:
            raise ValueError(f"type {number} is {name!r}, which is no element that the model knows")
    return np.array([0, *(atomic_numbers.get(name, 0) for name in elements)])


def _check_order_of_fixes(lmp: Any, world: Any) -> None:
    if not lmp.available_ids("fix"):
        return
    with tempfile.TemporaryDirectory() as folder:  # only `info` tells a fix's style, and it writes on rank 0
        listing = Path(folder) / "fixes"
        lmp.command(f'info fixes out overwrite "{listing}"')
        with together(world):
            for name, style in re.findall(r"(\S+),\s+style = (\S+),", listing.read_text() if listing.exists() else ""):
                if _READING_FORCES.match(style):
                    raise ValueError(
                        f"fix {name} ({style}) would not see the model's forces. Define it after the model"
                    )
