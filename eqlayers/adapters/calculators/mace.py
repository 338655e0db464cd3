"""MACE's calculator."""

import copy
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from ase import Atoms
from e3nn.o3 import Linear
from mace.calculators.mace import MACECalculator as Original
from mace.modules.blocks import ScaleShiftBlock
from torch import Tensor

from ...simulation.bonds import Bonds, first
from ...simulation.calculator import Simulation
from ...simulation.kept import Kept
from ...simulation.network import Kinds, Network, Potential, pass_messages
from ...simulation.radial import Filters
from ..base import Unsupported, with_parts
from .base import Simulated
from .mace_layers import translated_layers
from .mace_radial import MACERadial
from .mace_results import results_of
from .parts import kind_of

_TAKE_HEADS = "head" in inspect.signature(ScaleShiftBlock.forward).parameters  # the blocks, from 0.3.7 on


def _of_head(block: Any, x: Tensor, head: int) -> Tensor:
    return block(x, torch.full((len(x),), head)) if _TAKE_HEADS else block(x)


def _readout(module: Any, head: int, dtype: torch.dtype) -> Callable[[Tensor], Tensor]:
    """From the features to one head's energies. Its own code runs, with a matrix in place of each linear layer."""
    linears = {name: layer for name, layer in module.named_children() if isinstance(layer, Linear)}
    view = with_parts(module, **{name: _on_scalars(layer, dtype) for name, layer in linears.items()})
    return lambda h: _of_head(view, h, head)[:, head]


def _on_scalars(layer: Any, dtype: torch.dtype) -> Callable[[Tensor], Tensor]:
    """The same map as one small product, if all its results are scalars."""
    if layer.irreps_out.lmax:
        return layer
    irreps = layer.irreps_in
    read = max(where.stop for term, where in zip(irreps, irreps.slices(), strict=True) if term.ir.l == 0)
    bias = layer(torch.zeros(1, irreps.dim, dtype=dtype))
    matrix = layer(torch.eye(read, irreps.dim, dtype=dtype)) - bias
    return lambda h: torch.addmm(bias, h if read == irreps.dim else h[:, :read], matrix)


class _Network(Network):
    """``totals`` holds what the model embeds of the whole structure, such as its charge."""

    def __init__(self, model: Any, head: int, totals: dict[str, Tensor]) -> None:
        is_scaled = kind_of(model, "MACE", "ScaleShiftMACE") == "ScaleShiftMACE"
        self.model, self.head, self.dtype, self.cutoff = model, head, model.r_max.dtype, float(model.r_max)
        self.types = {z: number for number, z in enumerate(model.atomic_numbers.tolist())}
        self.one_hot, kept = torch.eye(len(self.types), dtype=self.dtype), Kept()
        self.layers = translated_layers(model, self.dtype, kept)
        self.densities = sum(layer.has_density for layer in self.layers)
        self.readouts = [_readout(module, head, self.dtype) for module in model.readouts]
        paths = [layer.paths for layer in self.layers]
        self.filters = Filters(functools.partial(MACERadial, model, paths), self.dtype, kept)
        self.isolated = model.atomic_energies_fn(self.one_hot).view(len(self.types), -1)[:, head].detach().double()
        ends = torch.tensor([0, 1], dtype=torch.float64)
        if is_scaled:
            kind_of(model.scale_shift, "ScaleShiftBlock")
            ends = _of_head(model.scale_shift, ends, head)
        self.shift, self.scale = float(ends[0]), float(ends[1] - ends[0])
        self._embed(totals)

    @torch.inference_mode(False)
    @torch.autocast("cpu", enabled=False)
    def _embed(self, totals: dict[str, Tensor]) -> None:
        """Each type's first features; and the energy that is read from those, which MACE leaves out of an atom's."""
        model, self.totals = self.model, totals
        self.embedding, self.of_embedding = model.node_embedding(self.one_hot), torch.zeros_like(self.isolated)
        if hasattr(model, "joint_embedding"):
            given = {name: totals[name].to(self.dtype, copy=True) for name in model.embedding_specs}
            self.embedding = self.embedding + model.joint_embedding(torch.zeros(1, dtype=torch.long), given)
            if hasattr(model, "embedding_readout"):
                self.of_embedding = _of_head(model.embedding_readout, self.embedding, self.head)[:, self.head].double()
        self.constant = self.isolated + self.of_embedding + self.shift

    def with_totals(self, totals: dict[str, Tensor]) -> "_Network":
        other = copy.copy(self)  # it shares the layers and the tables
        other._embed(totals)
        return other

    def given(self, totals: Mapping[str, float]) -> Potential:
        embedded = getattr(self.model, "embedding_specs", ())
        super().given({name: value for name, value in totals.items() if f"total_{name}" not in embedded})
        changed = {f"total_{name}": torch.tensor([value], dtype=self.dtype) for name, value in totals.items()}
        try:
            return self.with_totals(self.totals | changed)
        except IndexError:
            values = " and ".join(f"the {name} {value:g}" for name, value in totals.items())
            raise ValueError(f"the model has no embedding for {values}") from None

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
        return self.constant.index_select(0, types).add(sum(terms[1:], terms[0]), alpha=self.scale)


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
        specs = [spec for model in self.models for spec in getattr(model, "embedding_specs", {}).values()]
        if any(spec["per"] != "graph" for spec in specs):
            raise Unsupported("it embeds more of each atom than its element")
        self._given: tuple[list[Any], list[Potential]] | None = None
        return [_Network(model, head, self._totals({})) for model in self.models]

    def _totals(self, info: dict[str, Any]) -> dict[str, Tensor]:
        """As MACE reads them from a structure's ``info``, with its defaults."""
        names = {name for model in self.models for name in getattr(model, "embedding_specs", ())}
        batch = self._atoms_to_batch(Atoms(self.z_table.zs[:1], info=info)) if names else {}
        return {name: batch[name] for name in names}

    def _networks(self, info: dict[str, Any], simulation: Simulation) -> Any:
        """For the charge and the spin in ``info``."""
        networks: Any = simulation.potentials
        if not networks[0].totals:
            return networks
        asked = [simulation, *(np.asarray(info.get(key)).tolist() for key in self.info_keys.values())]
        if self._given is None or self._given[0] != asked:
            totals = self._totals(info)
            self._given = asked, [network.with_totals(totals) for network in networks]
        return self._given[1]

    def _results(self, atoms: Atoms, simulation: Simulation) -> dict[str, Any]:
        return results_of(self, atoms, simulation.neighbours, self._networks(atoms.info, simulation))


Calculator = MACECalculator
