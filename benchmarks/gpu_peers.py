"""One of our convolutions in e3nn, cuEquivariance and OpenEquivariance. Each takes our features and weights."""

import itertools
import math
from collections.abc import Callable

import torch
from e3nn import o3
from torch import Tensor, nn

from eqlayers import Convolution, Decomposition, Space
from tests.gpu.convolutions import Gathered

Instruction = tuple[int, int, int, str, bool, float]
# From the irreps of x, y and the result, and the instructions: a module of x, y, the weights and edge_index.
Library = Callable[[o3.Irreps, o3.Irreps, o3.Irreps, list[Instruction]], nn.Module]
_AS_GIVEN = {"irrep_normalization": "none", "path_normalization": "none"}
_EXTERNAL = {"shared_weights": False, "internal_weights": False}


class _Basis(nn.Module):
    """Between a space and irreps with a term for each path. A spherical space stays as it is."""

    def __init__(self, space: Space) -> None:
        super().__init__()
        self.space, self.matrices, self.dims, irreps = space, nn.ParameterList(), [], []
        for term in space.terms:
            ict = Decomposition(str(term).split("x")[-1])
            self.matrices.append(nn.Parameter(torch.cat([ict.path_matrix(p) for p in ict.paths], 1), False))
            self.dims.append([o3.Irrep(path.irrep).dim for path in ict.paths])
            irreps += [(term.channels, path.irrep) for path in ict.paths]
        self.irreps, self.is_spherical = o3.Irreps(irreps), "T" not in str(space)

    def forward(self, x: Tensor) -> Tensor:
        if self.is_spherical:
            return x
        terms = zip(self.space.split(x), self.matrices, self.dims, strict=True)
        copies = (copy for t, matrix, dims in terms for copy in (t.reshape(*t.shape[:2], -1) @ matrix).split(dims, 2))
        return torch.cat([copy.flatten(1) for copy in copies], 1)

    def back(self, y: Tensor) -> Tensor:
        if self.is_spherical:
            return y
        flat = y.split([term.dim for term in self.irreps], 1)
        copies = iter(copy.unflatten(1, (term.mul, -1)) for copy, term in zip(flat, self.irreps, strict=True))
        terms = [torch.cat([next(copies) for _ in dims], 2) for dims in self.dims]
        return torch.cat([(term @ matrix.T).flatten(1) for term, matrix in zip(terms, self.matrices, strict=True)], 1)


class Peer(nn.Module):
    """A change of basis at the nodes, the library's convolution, and back. ``keep`` is our layer's ``out``."""

    def __init__(self, ours: Convolution, keep: str, library: Library) -> None:
        super().__init__()
        self.into, self.out = _Basis(ours.a_space), _Basis(ours.out_space)
        a, b, out = self.into.irreps, ours.b_space.irreps, self.out.irreps
        pairs = list(itertools.product(range(len(a)), range(len(b))))
        if ours.separate:
            kept = [(i, j) for i, j in pairs for irrep in a[i].ir * b[j].ir if irrep in o3.Irreps(keep)]
            triples = [(i, j, k) for k, (i, j) in enumerate(kept)]
        else:
            names = list((ours.out_space + ours.a_space + ours.b_space).multiplicities)
            triples = [(i, j, k) for k in range(len(out)) for i, j in pairs if out[k].ir in a[i].ir * b[j].ir]
            triples.sort(key=lambda t: [names.index(str(term.ir)) for term in (out[t[2]], a[t[0]], b[t[1]])])
        self.convolve = library(a, b, out, [(i, j, k, "uvu", True, float(out[k].ir.dim)) for i, j, k in triples])

    def forward(self, x: Tensor, y: Tensor, weight: Tensor, edge_index: Tensor) -> Tensor:
        return self.out.back(self.convolve(self.into(x), y, weight, edge_index))


def e3nn(*problem: object) -> nn.Module:
    return Gathered(o3.TensorProduct(*problem, **_AS_GIVEN, **_EXTERNAL))


class OpenEquivariance(nn.Module):
    def __init__(self, *problem: object) -> None:
        import openequivariance as oeq

        super().__init__()
        self.conv = oeq.TensorProductConv(oeq.TPProblem(*problem, **_AS_GIVEN, **_EXTERNAL), deterministic=False)

    def forward(self, x: Tensor, y: Tensor, weight: Tensor, edge_index: Tensor) -> Tensor:
        return self.conv(x, y, weight, edge_index[1], edge_index[0])


class CuEquivariance(nn.Module):
    """Its fused kernel wants segments of one size, with channels last. Without a GPU, its plain method runs."""

    def __init__(self, a: o3.Irreps, b: o3.Irreps, out: o3.Irreps, instructions: list[Instruction]) -> None:
        import cuequivariance as cue
        import cuequivariance_torch as cuet

        super().__init__()
        size = math.gcd(*(term.mul for term in a))
        product = cue.SegmentedTensorProduct.from_subscripts("u,u,,u")
        for operand, count in enumerate([sum(a[i].mul for i, *_ in instructions), a.dim, b.dim * size, out.dim]):
            product.add_segments(operand, [() if operand == 2 else (size,)] * (count // size))
        weight = 0
        for i, j, k, _, _, square in instructions:
            table, runs = o3.wigner_3j(a[i].ir.l, b[j].ir.l, out[k].ir.l, torch.float64) * square**0.5, a[i].mul // size
            for (m, n, o), run in itertools.product((table.abs() > 1e-12).nonzero().tolist(), range(runs)):
                left, result = a[:i].dim // size + m * runs + run, out[:k].dim // size + o * runs + run
                product.add_path(weight + run, left, b[:j].dim + n, result, c=table[m, n, o].item())
            weight += runs
        method = "uniform_1d" if torch.cuda.is_available() else "naive"
        self.conv = cuet.SegmentedPolynomial(cue.SegmentedPolynomial.eval_last_operand(product), method=method)
        self.register_buffer("into", _channels_last(a))
        self.register_buffer("back", _channels_last(out).argsort())

    def forward(self, x: Tensor, y: Tensor, weight: Tensor, edge_index: Tensor) -> Tensor:
        (result,) = self.conv([weight, x[:, self.into], y], {1: edge_index[0]}, {0: x}, {0: edge_index[1]})
        return result[:, self.back]


def _channels_last(irreps: o3.Irreps) -> Tensor:
    columns = torch.arange(irreps.dim).split([term.dim for term in irreps])
    return torch.cat([own.view(term.mul, -1).T.flatten() for own, term in zip(columns, irreps, strict=True)])
