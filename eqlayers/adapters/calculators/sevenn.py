"""SevenNet's calculator."""

import functools
from typing import Any

import numpy as np
import torch
from ase import Atoms
from ase.stress import full_3x3_to_voigt_6_stress as voigt
from sevenn import _keys
from sevenn.calculator import SevenNetCalculator as Original
from torch import Tensor

from ...simulation.bonds import Bonds, first
from ...simulation.calculator import Simulation
from ...simulation.folding import FoldedLinear, LinearByType
from ...simulation.kept import Kept
from ...simulation.network import Kinds, Network, Potential, pass_messages
from ...simulation.radial import Filters
from ..base import Unsupported
from ..radial import features
from ..versions import is_before
from .base import Simulated
from .parts import OfPaths, Paths, by_element, cast, kind_of, require_linear

_X = _keys.NODE_FEATURE
_READOUTS = "IrrepsLinear", "FCN_e3nn", "Rescale", "SpeciesWiseRescale", "ModalWiseRescale"
_SMALLEST_VOLUME = 0 if is_before("sevenn", "0.13") else 1e-3  # SevenNet's, for a structure without a cell


class _Radial(OfPaths):
    by_pair = False

    def __init__(self, embedding: Any, paths: list[Paths], cutoff: float, dtype: torch.dtype) -> None:
        super().__init__(paths, cutoff, dtype)
        self.basis, self.envelope = cast(embedding.basis_function), cast(embedding.cutoff_function)

    def breaks(self, source: int, target: int) -> list[float]:
        return [self.envelope.r_on] if hasattr(self.envelope, "r_on") else []

    def functions(self, lengths: Tensor, source: Tensor, target: Tensor) -> list[Tensor]:
        inputs = (self.basis(lengths) * self.envelope(lengths).unsqueeze(1)).to(self.dtype)
        return [features(network, inputs) for network in self.networks]


class _Layer:
    """Takes its modules out of ``steps``. ``common`` is the data that all atoms share: the modality."""

    skip: FoldedLinear | LinearByType | None = None

    def __init__(
        self, steps: dict[str, Any], number: int, common: dict[str, Tensor], dtype: torch.dtype, kept: Kept
    ) -> None:
        names = "self_interaction_1", "convolution", "self_interaction_2", "equivariant_gate"
        first, convolution, second, gate = (steps.pop(f"{number}_{name}") for name in names)
        intro, outro = (steps.pop(f"{number}_self_connection_{name}", None) for name in ("intro", "outro"))
        kind_of(convolution, "IrrepsConvolution")
        kind_of(gate, "EquivariantGate")
        for module in (first, second):
            kind_of(module, "IrrepsLinear")
            require_linear(module.linear)
        self.gate = gate.gate
        hidden, ungated = first._irreps_in_wo_modal, second.irreps_out
        self.paths = paths = Paths(convolution.convolution, convolution.weight_nn, ungated)

        def receive(x: Tensor) -> Tensor:
            return second(common | {_X: paths.widened(x) / convolution.denominator})[_X]

        self.send = FoldedLinear.of(lambda x: first(common | {_X: x})[_X], hidden, paths.sent, dtype)
        self.receive = FoldedLinear.of(receive, paths.summed, ungated, dtype)
        if intro is None:
            return
        kind_of(outro, "SelfConnectionOutro")
        if kind_of(intro, "SelfConnectionIntro", "SelfConnectionLinearIntro") == "SelfConnectionIntro":
            self.skip = LinearByType(by_element(intro.fc_tensor_product), hidden, ungated, dtype, kept)
        else:
            require_linear(intro.linear)
            self.skip = FoldedLinear.of(lambda x: intro({_X: x})[_keys.SELF_CONNECTION_TEMP], hidden, ungated, dtype)

    def update(self, h: Tensor, sent: Tensor, summed: Tensor, kinds: Kinds, bonds: Bonds) -> Tensor:
        x = self.receive(summed, kinds)
        return self.gate(x if self.skip is None else x + self.skip(h, kinds))


class _Network(Network):
    def __init__(self, model: Any, types: dict[int, int], cutoff: float, modality: str | None) -> None:
        self.types, self.cutoff, steps = types, cutoff, dict(model.named_children())
        edges, elements = steps.pop("edge_embedding"), steps.pop("onehot_idx_to_onehot")
        kind_of(edges, "EdgeEmbedding")
        data = elements({_X: torch.arange(elements.num_classes)})
        self.common: dict[str, Tensor] = {}
        if "one_hot_modality" in steps:
            self.common = steps.pop("one_hot_modality")({_keys.MODAL_TYPE: torch.tensor(model.modal_map[modality])})
        self.embedding = steps.pop("onehot_to_feature_x")(data | self.common)[_X].detach()
        self.dtype, self.harmonics = self.embedding.dtype, edges.spherical
        rounds, kept = sum(name.endswith("_convolution") for name in steps), Kept()
        self.layers = [_Layer(steps, number, self.common, self.dtype, kept) for number in range(rounds)]
        paths = [layer.paths for layer in self.layers]
        self.filters = Filters(functools.partial(_Radial, edges, paths, cutoff), self.dtype, kept)
        *self.readouts, total, forces = steps.values()
        for module, known in (
            *((r, _READOUTS) for r in self.readouts),
            (total, ["AtomReduce"]),
            (forces, ["ForceStressOutputFromEdge"]),
        ):
            kind_of(module, *known)

    def forward(self, kinds: Kinds, bonds: Bonds) -> Tensor:
        embedded, harmonics = self.embedding.index_select(0, kinds.types), self.harmonics(bonds.vectors)
        h = pass_messages(self.layers, embedded, harmonics, kinds, bonds)[-1]
        data = self.common | {_X: h, _keys.ATOM_TYPE: first(kinds.types, len(h))}
        for readout in self.readouts:
            data = readout(data)
        return data[_keys.ATOMIC_ENERGY].squeeze(1)


class SevenNetCalculator(Simulated, Original):  # type: ignore[misc]
    _original, _switch, _unread = Original, "modal", ("sevennet_config",)

    def _translate(self) -> list[Potential]:
        if self.device.type != "cpu":
            raise Unsupported(f"it is on {self.device}")
        return [_Network(self.model, dict(self.type_map), float(self.cutoff), self.modal)]

    def _results(self, atoms: Atoms, simulation: Simulation) -> dict[str, Any]:
        (outcome,) = simulation.run(atoms)
        arrays = {"energies": outcome.energies, "forces": outcome.forces()}
        with np.errstate(divide="ignore", invalid="ignore"):
            arrays["stress"] = voigt(outcome.by_strain()) / max(atoms.cell.volume, _SMALLEST_VOLUME)
        if getattr(self.model.force_output, "use_atomic_virial", False):  # xx, yy, zz, xy, yz, zx
            arrays["stresses"] = -outcome.at_atoms(
                outcome.by_strain_of_edges()[:, [0, 4, 8, 1, 5, 6]], outcome.edges.source
            )
        total = float(outcome.energies.sum())
        numbers = {"energy": total, "free_energy": total, "num_edges": len(outcome.pulls)}
        return numbers | {name: values.astype(np.float32) for name, values in arrays.items()}


Calculator = SevenNetCalculator
