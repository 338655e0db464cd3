"""What in MACE depends on one edge alone."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..radial import features, layers_of
from .parts import OfPaths, Paths, cast


@contextlib.contextmanager
def _default_dtype(dtype: torch.dtype) -> Iterator[None]:
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


class _Ends:
    """The part of a network's first layer that reads the embeddings of an edge's ends, done once for each type.

    The network is changed to take the sum of those two in their place.
    """

    def __init__(self, network: nn.Module, source: Tensor, target: Tensor) -> None:
        layer = layers_of(network)[0]
        basis, by_source, by_target = layer.weight.tensor_split([-2 * source.shape[1], -source.shape[1]], dim=1)
        self.source, self.target = source @ by_source.T, target @ by_target.T
        layer.weight.data = torch.cat([basis, torch.eye(len(basis), dtype=basis.dtype)], dim=1)

    def inputs(self, basis: Tensor, source: Tensor, target: Tensor) -> Tensor:
        return torch.cat([basis, self.source.index_select(0, source) + self.target.index_select(0, target)], dim=1)


class MACERadial(OfPaths):
    """After the features come each block's density, if it has one, and then the repulsion."""

    default_dtype = torch.float64  # torch's, while the calculator calls its model

    def __init__(self, model: Any, paths: Sequence[Paths], dtype: torch.dtype) -> None:
        super().__init__(paths, float(model.r_max), dtype)
        self.numbers, self.embedding = model.atomic_numbers, cast(model.radial_embedding)
        self.densities = [cast(b.density_fn, dtype) for b in model.interactions if hasattr(b, "density_fn")]
        self.repulsion = cast(model.pair_repulsion_fn) if hasattr(model, "pair_repulsion") else None
        self.one_hot = torch.eye(len(self.numbers), dtype=torch.float64)
        self.ends: dict[nn.Module, _Ends] = {}  # by the network that takes them
        attributes, densities = self.one_hot.to(model.r_max.dtype), iter(self.densities)
        for block, network in zip(model.interactions, self.networks, strict=True):
            readers = [network, next(densities)] if hasattr(block, "density_fn") else [network]
            if hasattr(block, "source_embedding"):
                ends = [
                    embed(attributes).detach().to(dtype) for embed in (block.source_embedding, block.target_embedding)
                ]
                self.ends |= {reader: _Ends(reader, *ends) for reader in readers}
        self.by_pair = self.repulsion is not None or bool(self.ends) or hasattr(self.embedding, "distance_transform")

    def breaks(self, source: int, target: int) -> list[float]:
        if self.repulsion is None:
            return []
        return [float(self.repulsion.covalent_radii[self.numbers[[source, target]]].sum())]

    def functions(self, lengths: Tensor, source: Tensor, target: Tensor) -> list[Tensor]:
        lengths = lengths.unsqueeze(1)
        embedded = self.embedding(lengths, self.one_hot, torch.stack([source, target]), self.numbers)
        basis, cutoff = embedded if isinstance(embedded, tuple) else (embedded, None)  # a pair from 0.3.14 on
        basis, cutoff = basis.to(self.dtype), None if cutoff is None else cutoff.to(self.dtype)

        def inputs(network: nn.Module) -> Tensor:
            return self.ends[network].inputs(basis, source, target) if network in self.ends else basis

        values = [features(network, inputs(network)) for network in self.networks]
        values += [density(inputs(density)).square().tanh() for density in self.densities]
        values = values if cutoff is None else [value * cutoff for value in values]
        return values if self.repulsion is None else [*values, self._repulsion(self.repulsion, lengths, source, target)]

    def _repulsion(self, module: nn.Module, lengths: Tensor, source: Tensor, target: Tensor) -> Tensor:
        """It sums at the targets, so each edge gets a target of its own."""
        types, edge = torch.cat([target, source]), torch.arange(len(lengths))
        present, kind = types.unique(return_inverse=True)
        attributes = torch.nn.functional.one_hot(kind, max(len(present), 1)).to(torch.uint8)
        with _default_dtype(self.default_dtype):  # in which it multiplies the atomic numbers
            energies = module(lengths, attributes, torch.stack([edge + len(edge), edge]), self.numbers[present])
        return energies[: len(edge), None]
