"""SevenNet's calculator."""

from typing import Any

import numpy as np
import torch
from ase import Atoms
from ase.stress import full_3x3_to_voigt_6_stress as voigt
from sevenn import _keys
from sevenn.calculator import SevenNetCalculator as Original
from torch import Tensor

from ...simulation.calculator import Simulation
from ...simulation.folding import FoldedLinear, channels_last
from ...simulation.network import Kinds, Network, Potential, pass_messages
from ...simulation.radial import Bonds, Filters, Radial, first
from ..base import Unsupported
from ..radial import features, last_matrix
from ..versions import is_before
from .base import Simulated
from .parts import convolution_kernel, in_float64, kind_of, radial_networks

_X = _keys.NODE_FEATURE
_READOUTS = "IrrepsLinear", "FCN_e3nn", "Rescale", "SpeciesWiseRescale", "ModalWiseRescale"
_SMALLEST_VOLUME = 0 if is_before("sevenn", "0.13") else 1e-3  # SevenNet's, for a structure without a cell


class _Radial(Radial):
    by_pair = False

    def __init__(self, embedding: Any, convolutions: list[Any], cutoff: float) -> None:
        self.basis, self.envelope = in_float64(embedding.basis_function), in_float64(embedding.cutoff_function)
        self.networks, self.cutoff = radial_networks([module.weight_nn for module in convolutions]), cutoff
        self.matrices = [last_matrix(network) for network in self.networks]
        self.kernels = [convolution_kernel(module.convolution) for module in convolutions]

    def breaks(self, source: int, target: int) -> list[float]:
        return [self.envelope.r_on, self.cutoff] if hasattr(self.envelope, "r_on") else [self.cutoff]

    def functions(self, lengths: Tensor, source: Tensor, target: Tensor) -> list[Tensor]:
        inputs = self.basis(lengths) * self.envelope(lengths).unsqueeze(1)
        return [features(network, inputs) for network in self.networks]


class _Layer:
    """Takes its modules out of ``steps``. ``common`` is the data that all atoms share: the modality."""

    def __init__(self, steps: dict[str, Any], number: int, common: dict[str, Tensor], one_hot: Tensor) -> None:
        names = "self_interaction_1", "convolution", "self_interaction_2", "equivariant_gate"
        first, self.convolution, second, gate = (steps.pop(f"{number}_{name}") for name in names)
        intro, _ = (steps.pop(f"{number}_self_connection_{name}", None) for name in ("intro", "outro"))
        kind_of(self.convolution, "IrrepsConvolution")
        self.gate, product, dtype = gate.gate, self.convolution.convolution, one_hot.dtype
        hidden, ungated = first._irreps_in_wo_modal, second.irreps_out

        def receive(x: Tensor, _: int) -> Tensor:
            return second(common | {_X: x / self.convolution.denominator})[_X]

        def skip(x: Tensor, type_: int) -> Tensor:
            return intro({_X: x, _keys.NODE_ATTR: one_hot[type_].expand(len(x), -1)})[_keys.SELF_CONNECTION_TEMP]

        sent, summed = channels_last(product.irreps_in1), channels_last(product.irreps_out)
        self.send = FoldedLinear(lambda x, _: first(common | {_X: x})[_X], hidden, sent, dtype, False)
        self.receive, self.skip = FoldedLinear(receive, summed, ungated, dtype, False), None
        if intro is not None:
            by_type = kind_of(intro, "SelfConnectionIntro", "SelfConnectionLinearIntro") == "SelfConnectionIntro"
            self.skip = FoldedLinear(skip, hidden, ungated, dtype, by_type)

    def update(self, h: Tensor, summed: Tensor, kinds: Kinds, bonds: Bonds) -> Tensor:
        x = self.receive(summed, kinds)
        return self.gate(x if self.skip is None else x + self.skip(h, kinds))


class _Network(Network):
    def __init__(self, model: Any, types: dict[int, int], cutoff: float, modality: str | None) -> None:
        self.types, self.cutoff, steps = types, cutoff, dict(model.named_children())
        edges, elements = steps.pop("edge_embedding"), steps.pop("onehot_idx_to_onehot")
        data = elements({_X: torch.arange(elements.num_classes)})
        one_hot, self.common = data[_keys.NODE_ATTR], {}
        if "one_hot_modality" in steps:
            self.common = steps.pop("one_hot_modality")({_keys.MODAL_TYPE: torch.tensor(model.modal_map[modality])})
        self.embedding = steps.pop("onehot_to_feature_x")(data | self.common)[_X].detach()
        self.dtype, self.harmonics = self.embedding.dtype, edges.spherical
        rounds = sum(name.endswith("_convolution") for name in steps)
        self.layers = [_Layer(steps, number, self.common, one_hot) for number in range(rounds)]
        self.filters = Filters(_Radial(edges, [layer.convolution for layer in self.layers], cutoff), self.dtype)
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
