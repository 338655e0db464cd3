"""MACE's calculator."""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import torch
from ase import Atoms
from mace.calculators.mace import MACECalculator as Original
from mace.modules.blocks import ScaleShiftBlock
from torch import Tensor

from ...simulation.calculator import Simulation
from ...simulation.folding import FoldedLinear, channels_last
from ...simulation.network import Kinds, Network, Potential, pass_messages
from ...simulation.radial import Bonds, Filters, Radial, first
from ..base import Unsupported
from ..mace import SymmetricContraction
from ..radial import features, last_matrix
from .base import Simulated
from .mace_results import results_of
from .parts import convolution_kernel, in_float64, kind_of, radial_networks

_TAKE_HEADS = "head" in inspect.signature(ScaleShiftBlock.forward).parameters  # the blocks, from 0.3.7 on
_BLOCKS = [
    f"RealAgnostic{kind}InteractionBlock"
    for kind in ("", "Residual", "Density", "DensityResidual", "ResidualNonLinear")
]


@contextlib.contextmanager
def _default_dtype(dtype: torch.dtype) -> Iterator[None]:
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


def _of_head(block: Any, x: Tensor, head: int) -> Tensor:
    return block(x, torch.full((len(x),), head)) if _TAKE_HEADS else block(x)


class _Radial(Radial):
    """After the features come each block's density, if it has one, and then the repulsion."""

    default_dtype = torch.float64  # torch's, while the calculator calls its model

    def __init__(self, model: Any) -> None:
        self.cutoff, self.numbers = float(model.r_max), model.atomic_numbers
        self.embedding = in_float64(model.radial_embedding)
        self.networks = radial_networks([block.conv_tp_weights for block in model.interactions])
        self.matrices = [last_matrix(network) for network in self.networks]
        self.kernels = [convolution_kernel(block.conv_tp) for block in model.interactions]
        self.densities = [in_float64(b.density_fn) if hasattr(b, "density_fn") else None for b in model.interactions]
        self.repulsion = in_float64(model.pair_repulsion_fn) if hasattr(model, "pair_repulsion") else None
        self.one_hot = torch.eye(len(self.numbers), dtype=torch.float64)
        attributes = self.one_hot.to(model.r_max.dtype)
        self.ends = [
            [embed(attributes).detach().double() for embed in (block.source_embedding, block.target_embedding)]
            if hasattr(block, "source_embedding")
            else None
            for block in model.interactions
        ]
        self.by_pair = self.repulsion is not None or any(self.ends) or hasattr(self.embedding, "distance_transform")

    def breaks(self, source: int, target: int) -> list[float]:
        if self.repulsion is None:
            return [self.cutoff]
        return [float(self.repulsion.covalent_radii[self.numbers[[source, target]]].sum()), self.cutoff]

    def functions(self, lengths: Tensor, source: Tensor, target: Tensor) -> list[Tensor]:
        lengths = lengths.unsqueeze(1)
        embedded = self.embedding(lengths, self.one_hot, torch.stack([source, target]), self.numbers)
        basis, cutoff = embedded if isinstance(embedded, tuple) else (embedded, None)  # a pair from 0.3.14 on
        weights, numbers = [], []
        for network, density, ends in zip(self.networks, self.densities, self.ends, strict=True):
            inputs = basis if ends is None else torch.cat([basis, ends[0][source], ends[1][target]], dim=1)
            weights.append(features(network, inputs))
            if density is not None:
                numbers.append(density(inputs).square().tanh())
        values = [value if cutoff is None else value * cutoff for value in (*weights, *numbers)]
        if self.repulsion is not None:  # it sums at the targets, so give each edge a target of its own
            types, edge = torch.cat([target, source]), torch.arange(len(lengths))
            ends_of_edges = torch.stack([edge + len(edge), edge])
            present, kind = types.unique(return_inverse=True)
            attributes = torch.nn.functional.one_hot(kind, max(len(present), 1)).to(torch.uint8)
            with _default_dtype(self.default_dtype):  # in which it multiplies the atomic numbers
                energies = self.repulsion(lengths, attributes, ends_of_edges, self.numbers[present])
            values.append(energies[: len(edge), None])
        return values


class _Layer:
    """An interaction block and its product. Features h are in e3nn's layout."""

    def __init__(self, block: Any, product: Any, one_hot: Tensor, density: int) -> None:
        name, dtype = kind_of(block, *_BLOCKS), one_hot.dtype
        self.density = density  # the place of its own among the radial numbers
        contraction = product.symmetric_contractions
        if not isinstance(contraction, SymmetricContraction):
            raise Unsupported(f"its {type(contraction).__name__} has no kernel")
        self.has_density, self.gate = hasattr(block, "density_fn"), getattr(block, "equivariant_nonlin", None)
        hidden, sent, summed = block.linear_up.irreps_in, block.conv_tp.irreps_in1, block.conv_tp.irreps_out
        message = channels_last(block.irreps_out)

        def folded(function: Any, inputs: Any, outputs: Any) -> FoldedLinear:
            return FoldedLinear(lambda x, _: function(x), inputs, outputs, dtype, False)

        def skip(x: Tensor, type_: int) -> Tensor:
            return block.skip_tp(x, one_hot[type_].expand(len(x), -1))

        def receive(x: Tensor, type_: int) -> Tensor:
            x = block.linear(x) / (1 if self.has_density else block.avg_num_neighbors)
            return x if "Residual" in name else skip(x, type_)

        self.send, self.skip = folded(block.linear_up, hidden, channels_last(sent)), None
        if self.gate is None:
            self.receive = FoldedLinear(receive, channels_last(summed), message, dtype, "Residual" not in name)
            self.divisor = 1.0, 1.0
        else:
            self.receive = folded(block.linear_1, channels_last(summed), block.irreps_nonlin)
            self.own = folded(lambda h: block.linear_res(block.linear_up(h)), hidden, block.irreps_nonlin)
            self.after_gate = folded(block.linear_2, block.irreps_out, message)
            self.divisor = float(block.alpha), float(block.beta)
        if product.use_sc and self.gate is not None:
            self.skip = folded(block.skip_tp, hidden, block.skip_tp.irreps_out)
        elif product.use_sc and "Residual" in name:
            self.skip = FoldedLinear(skip, hidden, block.skip_tp.irreps_out, dtype, True)
        self.polynomial, mixtures = contraction.polynomial(0, "channels_last")
        self.weights = contraction.by_element(mixtures).detach().expand(len(one_hot), -1).contiguous()
        self.mix = folded(product.linear, channels_last(product.linear.irreps_in), product.linear.irreps_out)

    def update(self, h: Tensor, summed: Tensor, kinds: Kinds, bonds: Bonds) -> Tensor:
        message = self.receive(summed, kinds)
        if self.has_density:
            message = message / (self.divisor[0] + self.divisor[1] * first(bonds.sums[self.density], len(h)))
        if self.gate is not None:
            message = self.after_gate(self.gate(message + self.own(h, kinds)), kinds)
        mixed = self.mix(self.polynomial(message, self.weights, [kinds.types]), kinds)
        return mixed if self.skip is None else mixed + self.skip(h, kinds)


def _readout(module: Any, head: int, dtype: torch.dtype) -> Callable[[Tensor], Tensor]:
    """From the features to one head's energies."""

    def energies(h: Tensor) -> Tensor:
        return _of_head(module, h, head)[:, head]

    if type(module).__name__ != "LinearReadoutBlock":
        return energies
    weights = energies(torch.eye(module.linear.irreps_in.dim, dtype=dtype)).contiguous()
    return lambda h: h.mv(weights)


class _Network(Network):
    def __init__(self, model: Any, head: int) -> None:
        is_scaled = kind_of(model, "MACE", "ScaleShiftMACE") == "ScaleShiftMACE"
        if hasattr(model, "joint_embedding"):
            raise Unsupported("it embeds more than the elements")
        self.model, self.head, self.dtype = model, head, model.r_max.dtype
        self.cutoff = float(model.r_max)
        self.types = {z: number for number, z in enumerate(model.atomic_numbers.tolist())}
        self.one_hot = one_hot = torch.eye(len(self.types), dtype=self.dtype)
        self.layers: list[_Layer] = []
        self.densities = 0
        for block, product in zip(model.interactions, model.products, strict=True):
            self.layers.append(_Layer(block, product, one_hot, self.densities))
            self.densities += self.layers[-1].has_density
        self.readouts = [_readout(module, head, self.dtype) for module in model.readouts]
        self.filters = Filters(_Radial(model), self.dtype)
        self.embedding = model.node_embedding(one_hot).detach()
        self.isolated = model.atomic_energies_fn(one_hot).view(len(one_hot), -1)[:, head].detach().double()
        ends = torch.tensor([0, 1], dtype=torch.float64)
        ends = _of_head(model.scale_shift, ends, head) if is_scaled else ends
        self.shift, self.scale = float(ends[0]), float(ends[1] - ends[0])

    def forward(self, kinds: Kinds, bonds: Bonds) -> Tensor:
        embedded, harmonics = (
            self.embedding.index_select(0, kinds.types),
            self.model.spherical_harmonics(-bonds.vectors),
        )
        hidden = pass_messages(self.layers, embedded, harmonics, kinds, bonds)
        types, readouts = first(kinds.types, len(hidden[-1])), self.readouts
        pairs = zip(readouts, hidden[-1:] if len(readouts) == 1 else hidden, strict=False)
        terms = [readout(first(h, len(types))) for readout, h in pairs]
        terms += [first(repulsion, len(types))[:, 0] for repulsion in bonds.sums[self.densities :]]
        return self.isolated.index_select(0, types) + self.shift + self.scale * sum(terms[1:], terms[0]).double()


class MACECalculator(Simulated, Original):  # type: ignore[misc]
    _original, _switch, _unread = Original, "head", ("arrays_keys",)

    def _translate(self) -> list[Potential]:
        if self.model_type != "MACE" or torch.device(self.device).type != "cpu":
            raise Unsupported(f"it is a {self.model_type} on {self.device}")
        for model in self.models:
            if float(model.r_max) != self.r_max or model.atomic_numbers.tolist() != list(self.z_table.zs):
                raise Unsupported("its cutoff or its elements are not those of its model")
        if not hasattr(self, "head") and len(getattr(self, "heads", ())) > 1:
            raise Unsupported("this version lets each structure choose its head")
        head = self.available_heads.index(self.head) if hasattr(self, "head") else 0
        return [_Network(model, head) for model in self.models]

    def _results(self, atoms: Atoms, simulation: Simulation) -> dict[str, Any]:
        return results_of(self, atoms, simulation)


Calculator = MACECalculator
