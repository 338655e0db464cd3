"""The same linear map as its users would write it without eqlayers. Each takes an eqlayers layer's weights."""

import warnings

import torch
from e3nn import o3
from torch import Tensor, nn

from eqlayers import Decomposition, EquivariantLinear, Space


def dense_basis(rank: int) -> tuple[Tensor, dict[str, int]]:
    """D for one tensor, with columns ordered by irrep, path and component, and the multiplicities."""
    ict = Decomposition(f"T{rank}")
    return torch.cat([ict.path_matrix(path) for path in ict.paths], dim=1), ict.space.multiplicities


class SphericalRoute(nn.Module):
    """A precomputed dense change of basis for each term, another library's linear layer, and back.

    Scalars and vectors skip the change of basis. Copies stay channel by channel, which needs no transposition,
    and each irrep is given to the library as one block.
    """

    def __init__(self, layer: EquivariantLinear, terms: list[tuple[int, int]], library: str) -> None:
        super().__init__()
        self.terms = terms  # (channels, rank)
        self.bases, self.counts = zip(*(dense_basis(rank) for _, rank in terms), strict=True)
        self.names = list(layer.weights)
        self.dims = {name: o3.Irrep(name).dim for name in self.names}
        weights = []
        for name in self.names:
            order, offset = [], 0
            for (channels, _), counts in zip(terms, self.counts, strict=True):
                copies = counts.get(name, 0) * channels
                order.append(offset + torch.arange(copies).view(copies // channels, channels).T.flatten())
                offset += copies
            index = torch.cat(order)
            weights.append((layer.weights[name][index][:, index].T * offset**0.5).flatten())
        irreps = "+".join(f"{len(layer.weights[name])}x{name}" for name in self.names)
        self.linear = o3.Linear(irreps, irreps) if library == "e3nn" else _cuequivariance_linear(irreps)
        self.linear.weight.data = torch.cat(weights).detach().view_as(self.linear.weight)

    def forward(self, x: Tensor) -> Tensor:
        pieces: dict[tuple[str, int], Tensor] = {}
        parts = _split(x, [channels * 3**rank for channels, rank in self.terms])
        for term, ((channels, rank), part) in enumerate(zip(self.terms, parts, strict=True)):
            part = part.unflatten(1, (channels, 3**rank))
            part = part @ self.bases[term] if rank > 1 else part
            sizes = [count * self.dims[name] for name, count in self.counts[term].items()]
            pieces.update(zip([(name, term) for name in self.counts[term]], _split(part, sizes), strict=True))
        keys = sorted(pieces, key=lambda key: (self.names.index(key[0]), key[1]))
        y = self.linear(_cat([pieces[key].flatten(1) for key in keys]))
        results = dict(zip(keys, _split(y, [pieces[key].shape[1:].numel() for key in keys]), strict=True))
        outputs = []
        for term, (channels, rank) in enumerate(self.terms):
            part = _cat([results[name, term].unflatten(1, (channels, -1)) for name in self.counts[term]])
            outputs.append((part @ self.bases[term].T if rank > 1 else part).flatten(1))
        return _cat(outputs)


def _cat(parts: list[Tensor]) -> Tensor:
    return torch.cat(parts, dim=-1) if len(parts) > 1 else parts[0]


def _split(x: Tensor, sizes: list[int]) -> tuple[Tensor, ...]:
    return x.split(sizes, dim=-1) if len(sizes) > 1 else (x,)


def _cuequivariance_linear(irreps: str) -> nn.Module:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import cuequivariance as cue
        import cuequivariance_torch as cuet

        parsed = cue.Irreps("O3", irreps)
        return cuet.Linear(parsed, parsed, layout=cue.mul_ir, method="naive")


class HandWritten(nn.Module):
    """Trace, antisymmetric and symmetric traceless parts, each with its own channel mixing, as in TensorNet.

    Channels are last, and the trace is mixed as one number. Takes ``CxT2`` or ``CxT0 + CxT1 + CxT2``.
    """

    def __init__(self, layer: EquivariantLinear) -> None:
        super().__init__()
        self.weights = nn.ParameterDict({name: nn.Parameter(w.detach().clone()) for name, w in layer.weights.items()})
        self.channels = len(self.weights["2e"])
        trace = Decomposition("T2").to_spherical(torch.eye(3).flatten())["0e"].item()
        self.unit = 1 / trace  # the diagonal entry of the unit invariant tensor

    def forward(self, x: Tensor) -> Tensor:
        weights, c, mix = self.weights, self.channels, nn.functional.linear
        *lower, tensor = _split(x, [c, 3 * c, 9 * c] if "1o" in weights else [9 * c])
        tensor = tensor.unflatten(1, (3, 3, c))
        trace = tensor.diagonal(dim1=1, dim2=2).sum(-1) * self.unit
        scalars = mix(_cat([*lower[:1], trace]), weights["0e"])
        # The symmetric part is mixed with its trace in it; the diagonal is put right afterwards.
        transposed = tensor.transpose(1, 2)
        y = mix(tensor + transposed, weights["2e"] / 2) + mix(tensor - transposed, weights["1e"] / 2)
        y = y + ((scalars[:, -c:] - mix(trace, weights["2e"])) * self.unit)[:, None, None] * torch.eye(3)[..., None]
        if not lower:
            return y.flatten(1)
        return _cat([scalars[:, :c], mix(lower[1].unflatten(1, (3, c)), weights["1o"]).flatten(1), y.flatten(1)])


class DenseAlgorithm3(nn.Module):
    """The paper's Algorithm 3 for ``Tn -> Tn``, with the whole of D as one matrix."""

    def __init__(self, layer: EquivariantLinear, rank: int) -> None:
        super().__init__()
        self.basis, self.counts = dense_basis(rank)
        self.weights = layer.weights

    def forward(self, x: Tensor) -> Tensor:
        sizes = [count * o3.Irrep(name).dim for name, count in self.counts.items()]
        parts = (self.basis.T @ x.T).split(sizes)
        mixed = [
            (self.weights[name] @ part.view(count, -1)).view_as(part)
            for (name, count), part in zip(self.counts.items(), parts, strict=True)
        ]
        return torch.cat(mixed).T @ self.basis.T


def to_channels_last(space: Space, x: Tensor) -> Tensor:
    parts = [part.movedim(1, -1) for part in space.split(x)]
    return Space(space, layout="channels_last").join(parts)
