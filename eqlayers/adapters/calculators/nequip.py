"""NequIP's calculator, which also serves Allegro."""

import functools
from typing import Any

import numpy as np
import torch
from ase import Atoms
from ase.stress import full_3x3_to_voigt_6_stress as voigt
from nequip.integrations.ase import NequIPCalculator as Original
from torch import Tensor

from ...simulation.bonds import Bonds, first
from ...simulation.calculator import Simulation
from ...simulation.folding import FoldedLinear, LinearByType
from ...simulation.kept import Kept
from ...simulation.neighbours import Edges
from ...simulation.network import Kinds, Network, Potential, pass_messages
from ...simulation.radial import Filters
from ..base import Unsupported
from ..radial import features
from .base import Simulated
from .parts import OfPaths, Paths, by_element, cast, kind_of, require_linear

_OF_LENGTHS = "EdgeLengthNormalizer", "BesselEdgeLengthEncoding", "AddRadialCutoffToData", "ApplyFactor"
_READOUTS = "AtomwiseLinear", "ScalarMLP", "PerTypeScaleShift"
_OTHERS = "NodeTypeEmbed", "SphericalHarmonicEdgeAttrs", "ConvNetLayer", "ZBL", "AtomwiseReduce"


class _Radial(OfPaths):
    def __init__(self, encoders: list[Any], paths: list[Paths], cutoff: float, dtype: torch.dtype) -> None:
        super().__init__(paths, cutoff, dtype)
        self.steps, self.by_pair = [cast(module) for module in encoders], encoders[0]._per_edge_type
        for module in self.steps:
            module._output_dtype = module.model_dtype = torch.float64

    def reach(self, source: int, target: int) -> float:
        normalizer = self.steps[0]
        if not normalizer._per_edge_type:
            return self.cutoff
        return min(self.cutoff, 1 / float(normalizer._rmax_recip[target * normalizer.num_types + source]))

    def functions(self, lengths: Tensor, source: Tensor, target: Tensor) -> list[Tensor]:
        basis = self._data(lengths, source, target)["edge_embedding"].to(self.dtype)
        return [features(network, basis) for network in self.networks]

    def _data(self, lengths: Tensor, source: Tensor, target: Tensor) -> dict[str, Tensor]:
        edge, types = torch.arange(len(lengths)), torch.cat([target, source])  # each edge has atoms of its own
        data = {"edge_index": torch.stack([edge, edge + len(edge)]), "atom_types": types}
        data |= {"edge_vectors": lengths[:, None].expand(-1, 3), "edge_lengths": lengths[:, None]}
        data["atomic_energy"] = lengths.new_zeros(len(types), 1)
        for module in self.steps:
            data = module(data)
        return data


class _Repulsion(_Radial):
    def __init__(self, steps: list[Any], cutoff: float, dtype: torch.dtype) -> None:
        super().__init__(steps, [], cutoff, dtype)
        self.by_pair = True

    def functions(self, lengths: Tensor, source: Tensor, target: Tensor) -> list[Tensor]:
        return [self._data(lengths, source, target)["atomic_energy"][: len(lengths)]]


class _Layer:
    send: FoldedLinear | LinearByType

    def __init__(self, layer: Any, attributes: Tensor, kept: Kept) -> None:
        block, dtype = layer.conv, attributes.dtype
        kind_of(block, "InteractionBlock")
        require_linear(block.linear_1, block.linear_2)
        kind_of(block.ghost_exchange, "NoOpGhostExchangeModule")
        self.gate, self.is_residual = layer.equivariant_nonlin, layer.resnet
        hidden, ungated = block.linear_1.irreps_in, block.linear_2.irreps_out
        self.paths = paths = Paths(block.tp_scatter.tp, block.edge_mlp, ungated)
        self.receive = FoldedLinear.of(lambda x: block.linear_2(paths.widened(x)), paths.summed, ungated, dtype)
        self.skip = (
            None if block.sc is None else LinearByType(by_element(block.sc, attributes), hidden, ungated, dtype, kept)
        )

        norms = block.avg_num_neighbors_norm.norm_const.view(-1, 1, 1)
        self.send = plain = FoldedLinear.of(lambda x: block.linear_1(x) * norms[0], hidden, paths.sent, dtype)

        def by_type(types: Tensor) -> dict[str, Tensor]:
            return {name: matrix * (norms[types] / norms[0]) for name, matrix in plain.matrices.items()}

        if len(norms) > 1:
            self.send = LinearByType(by_type, hidden, paths.sent, dtype, kept)

    def update(self, h: Tensor, sent: Tensor, summed: Tensor, kinds: Kinds, bonds: Bonds) -> Tensor:
        x = self.receive(summed, kinds)
        x = self.gate(x if self.skip is None else x + self.skip(h, kinds))
        return h + x if self.is_residual else x


class _Network(Network):
    def __init__(self, model: Any, types: dict[int, int], cutoff: float) -> None:
        kind_of(model, "GraphModel", "CompileGraphModel")
        kind_of(model.model, "ForceStressOutput")
        steps = [(kind_of(step, *_OF_LENGTHS, *_READOUTS, *_OTHERS), step) for step in model.model.func]

        def those(*names: str) -> list[Any]:
            return [step for name, step in steps if name in names]

        (embedding,), (harmonics,) = those("NodeTypeEmbed"), those("SphericalHarmonicEdgeAttrs")
        if embedding.do_categorical_graph_field_embed:
            raise Unsupported("it embeds more than the elements")
        self.embedding = embedding.embed_module.weight.detach()
        self.types, self.cutoff, self.dtype, self.harmonics = types, cutoff, self.embedding.dtype, harmonics.sh
        kept = Kept()
        self.layers = [_Layer(layer, self.embedding, kept) for layer in those("ConvNetLayer")]
        self.readouts = those(*_READOUTS)
        encoders, paths = those(*_OF_LENGTHS), [layer.paths for layer in self.layers]
        repulsion = functools.partial(_Repulsion, encoders + those("ZBL"), cutoff) if those("ZBL") else None
        self.filters = Filters(functools.partial(_Radial, encoders, paths, cutoff), self.dtype, kept, repulsion)

    def forward(self, kinds: Kinds, bonds: Bonds) -> Tensor:
        embedded, harmonics = self.embedding.index_select(0, kinds.types), self.harmonics(bonds.vectors)
        h = pass_messages(self.layers, embedded, harmonics, kinds, bonds)[-1]
        data = {"node_features": h, "atom_types": first(kinds.types, len(h))}
        for readout in self.readouts:
            data = readout(data)
        return sum((first(energies, len(h)) for energies in bonds.sums), data["atomic_energy"]).squeeze(1)


class _Allegro(Potential):
    """Its features lie on the edges, so its own code runs, on the kept neighbour list."""

    def __init__(self, model: Any, types: dict[int, int], cutoff: float) -> None:
        kind_of(model.model, "ForceStressOutput")
        self.energy, self.types, self.cutoff = model.model.func, types, cutoff
        self.dtype = getattr(torch, model.metadata["model_dtype"])
        if any(getattr(module, "do_categorical_graph_field_embed", False) for module in model.modules()):
            raise Unsupported("it embeds more than the elements")

    def _energies(self, kinds: Kinds, edges: Edges, ghosts: object) -> tuple[Tensor, Edges, Tensor, None]:
        vectors = edges.vectors.detach().requires_grad_()
        data = {"edge_vectors": vectors, "edge_index": torch.stack([edges.target, edges.source])}
        data |= {"atom_types": kinds.types, "pos": vectors.new_zeros(len(kinds.types), 3)}
        return self.energy(data)["atomic_energy"].squeeze(1), edges, vectors, None


class NequIPCalculator(Simulated, Original):  # type: ignore[misc]
    _original = Original

    def _translate(self) -> list[Potential]:
        names = [type(transform).__name__ for transform in self.transforms]
        if names != ["ChemicalSpeciesToAtomTypeMapper", "NeighborListTransform"] or self.device.type != "cpu":
            raise Unsupported(f"its transforms are {names}, on {self.device}")
        mapper, neighbours = self.transforms
        if getattr(neighbours, "backend_kwargs", None):
            raise Unsupported(f"its search for neighbours has the options {neighbours.backend_kwargs}")
        types = {z: type_ for z, type_ in enumerate(mapper.lookup_table.tolist()) if type_ >= 0}
        is_allegro = any(type(module).__name__ == "Allegro_Module" for module in self.model.modules())
        potential = (_Allegro if is_allegro else _Network)(self.model, types, float(neighbours.r_max))
        if neighbours._pruner is not None:
            normalizer = neighbours._pruner._normalizer
            potential.reach = 1 / normalizer._rmax_recip.double().view(normalizer.num_types, -1)
        return [potential]

    def _results(self, atoms: Atoms, simulation: Simulation) -> dict[str, Any]:
        (outcome,), energy, length = simulation.run(atoms), self.energy_units_to_eV, self.length_units_to_A
        total = outcome.energies.sum() * energy
        return {
            "energy": total,
            "free_energy": total,
            "energies": outcome.energies * energy,
            "forces": outcome.forces() * (energy / length),
            "stress": voigt(outcome.by_strain()) * (energy / length**3 / (atoms.cell.volume or np.nan)),
        }


Calculator = NequIPCalculator
