"""matgl's calculator, for a TensorNet."""

import functools
from typing import Any

import matgl
import numpy as np
import torch
from ase import Atoms
from ase.data import atomic_numbers
from ase.stress import full_3x3_to_voigt_6_stress as voigt
from matgl.ext import ase as extension
from matgl.utils.constants import EV_PER_ANG3_TO_GPA
from matgl.utils.cutoff import cosine_cutoff
from torch import Tensor

from ...nn import TensorProduct
from ...simulation.bonds import Bonds, first
from ...simulation.calculator import Simulation
from ...simulation.kept import Kept
from ...simulation.network import Kinds, Network, Potential, pass_messages
from ...simulation.radial import Filters, Radial
from ..base import Accelerated, Unsupported, with_parts
from ..matgl import by_part, directions, with_ones
from .base import Simulated
from .parts import cast, kind_of

Original = extension.PESCalculator
_EXTRAS = "calc_hessian", "calc_magmom", "calc_charge", "calc_repuls", "debug_mode"


class _Block:
    """An interaction begins by damping its input. Here, the block before it does that."""

    def __init__(self, module: Any, is_last: bool) -> None:
        self.module, self.is_last = module, is_last
        self.plan: Any = module.current_plan() if isinstance(module, Accelerated) else None
        if self.plan is None:
            raise Unsupported(f"its {type(module).__name__} has no kernel")

    def send(self, h: Tensor, kinds: Kinds) -> Tensor:
        return self.plan.sent(self.module, h)

    def update(self, h: Tensor, sent: Tensor, summed: Tensor, kinds: Kinds, bonds: Bonds) -> Tensor:
        x = self.plan.finish(self.module, h, sent, summed)
        return x if self.is_last else self.plan.damped(x)


class _Radial(Radial):
    """An interaction's network ends in an activation, so it has no matrix."""

    by_pair = False

    def __init__(self, model: Any, blocks: list[_Block], cutoff: float, dtype: torch.dtype) -> None:
        (embedding, *interactions), self.dtype = blocks, dtype
        self.basis, self.cutoff, self.cutoffs = (
            cast(model.bond_expansion),
            cutoff,
            [b.module.cutoff for b in blocks],
        )
        self.networks = [(cast(b.module.linears_scalar, dtype), cast(b.module.act, dtype)) for b in interactions]
        self.matrices = [embedding.plan.matrix(embedding.module).double(), *[None] * len(interactions)]
        self.kernels = [embedding.plan.conv._product.kernels.factored]
        self.kernels += [block.plan.conv._product.kernels.whole for block in blocks[1:]]

    def functions(self, lengths: Tensor, source: Tensor, target: Tensor) -> list[Tensor]:
        basis = self.basis(lengths).to(self.dtype)
        values = [with_ones(basis), *(by_part(*network, basis) for network in self.networks)]
        return [x * cosine_cutoff(lengths, end).unsqueeze(1) for x, end in zip(values, self.cutoffs, strict=True)]


class _Network(Network):
    def __init__(self, potential: Any, elements: tuple[str, ...], cutoff: float) -> None:
        self.model = model = potential.model
        kind_of(potential, "Potential")
        kind_of(model, "TensorNet")
        if model.is_intensive or not potential.calc_forces or any(getattr(potential, name) for name in _EXTRAS):
            raise Unsupported("it computes more or less than energies, forces and stresses, or adds a repulsion")
        self.types = {atomic_numbers[name]: number for number, name in enumerate(elements)}
        self.cutoff, self.dtype = cutoff, model.linear.weight.dtype
        modules = [model.tensor_embedding, *model.layers]
        self.blocks = [_Block(module, number == len(modules)) for number, module in enumerate(modules, 1)]
        self.filters = Filters(functools.partial(_Radial, model, self.blocks, cutoff), self.dtype, Kept())
        self.scale, self.offset = float(potential.data_std), float(potential.data_mean)
        self.isolated = torch.zeros(len(elements), dtype=torch.float64)
        if potential.element_refs is not None:
            self.isolated = potential.element_refs.property_offset.double()
        if self.isolated.ndim != 1:
            raise Unsupported("the energies of its elements depend on a state")
        # Each of these couplings is a part's squared norm, over the root of its dimension.
        space = self.blocks[0].plan.space
        self.norms = TensorProduct(space, space, "T0", True, internal_weights=False, dtype=self.dtype)
        self.roots = torch.tensor([1, 3, 5], dtype=self.dtype).sqrt().repeat_interleave(space.channels)

    def forward(self, kinds: Kinds, bonds: Bonds) -> Tensor:
        model, ones = self.model, bonds.lengths.new_ones(len(bonds.lengths), 1)
        harmonics = [directions(bonds.vectors), *[ones] * len(model.layers)]
        x = pass_messages(self.blocks, model.tensor_embedding.emb(kinds.types), harmonics, kinds, bonds)[-1]
        energies = model.final_layer(model.linear(model.out_norm(self.norms(x, x, self.roots)))).view(len(x))
        return self.isolated.index_select(0, first(kinds.types, len(x))) + self.scale * energies.double()


def _as_seen(atoms: Atoms) -> tuple[np.ndarray, np.ndarray]:
    """The positions and the periods, rounded as matgl's graph is. It takes a slab or a wire for a molecule."""

    def rounded(values: np.ndarray) -> np.ndarray:
        return torch.tensor(values, dtype=matgl.float_th).double().numpy()

    if not atoms.pbc.all():
        return rounded(atoms.positions), np.zeros((0, 3))
    cell = rounded(atoms.cell.array)
    return rounded(atoms.get_scaled_positions(wrap=False)) @ cell, cell


class PESCalculator(Simulated, Original):  # type: ignore[misc, valid-type]
    _original = Original

    def _translate(self) -> list[Potential]:
        if not self.potential.data_mean.is_cpu:
            raise Unsupported(f"it is on {self.potential.data_mean.device}")
        if extension._alchmtk_available:
            raise Unsupported("it finds neighbours with nvalchemi's kernels")
        graphs = self._atoms2graph
        kind_of(graphs, "Atoms2Graph")
        return [_Network(self.potential, graphs.element_types, float(graphs.cutoff))]

    def _results(self, atoms: Atoms, simulation: Simulation) -> dict[str, Any]:
        (network,), (positions, periods) = simulation.potentials, _as_seen(atoms)
        outcome = network.evaluate(atoms.numbers, simulation.neighbours.edges(positions, periods))
        total, real = (
            float(outcome.energies.sum()) + network.offset,
            np.dtype(str(network.dtype).removeprefix("torch.")),
        )
        results = {"energy": total, "free_energy": total, "forces": outcome.forces().astype(real)}
        if self.compute_stress:
            volume = abs(np.linalg.det(periods)) if len(periods) else 1.0
            stress = (outcome.by_strain() * (EV_PER_ANG3_TO_GPA / volume)).astype(real)
            results["stress"] = (voigt(stress) if self.use_voigt else stress) * self.conversion_factor
        return results

    @staticmethod
    def _drop_traces(calculator: Any) -> None:
        calculator.potential.model.feature_dict = {}

    @staticmethod
    def _leave_no_traces(reference: Any) -> None:
        reference.potential = with_parts(reference.potential, model=with_parts(reference.potential.model))


Calculator = PESCalculator
