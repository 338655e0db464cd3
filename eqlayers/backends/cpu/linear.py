"""A linear layer's kernel, and the tables that ``cpp/linear.cpp`` runs on."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..._linalg import ZERO
from ...groups import Irrep
from ...spaces import Structure
from ...tables.basis import Sparse, nonzeros, sparse_stages
from ...tables.hom import weight_shapes
from ..kernel import Kernel, Rows
from . import library
from .library import Record
from .tiles import Stage, sums_of
from .wide import Wide

# The components that the only stage, the first of several, and each later one couple. Zeros cost nothing here.
_STAGE_WIDTHS = 27, 27, 9
_MOST_FEATURES = 2**15  # past this, a tile is far larger than any cache
# A layer with more features, or more weights, needs a batch that fills a tile.
_FEW_FEATURES, _FEW_WEIGHTS, _FULL_TILE = 2**14, 2**18, 16


class LinearKernel(Kernel):
    """S = Σ ⟨D_outᵀ g, W D_inᵀ x⟩. The operands are g, x and each irrep's W; with kinds, there is one index."""

    factors, index_count = 3, 1
    weights_are_rows = False

    def __init__(self, inputs: Structure, outputs: Structure, irreps: tuple[Irrep, ...]) -> None:
        self.spaces, self.irreps = (outputs, inputs), irreps
        self.out_width, self.in_width = (sum(term.dim for term in space.terms) for space in self.spaces)
        shapes = weight_shapes(inputs, outputs)
        self.weight_shapes = [shapes[irrep] for irrep in irreps]
        self.products = sum(irrep.dim * math.prod(shapes[irrep]) for irrep in irreps)
        weights = sum(height * width for height, width in self.weight_shapes)
        self.is_small = max(self.in_width, self.out_width) <= _FEW_FEATURES and weights <= _FEW_WEIGHTS
        self.has_scalars_only = all(term.size == 1 for term in inputs.terms + outputs.terms)
        self._wide = Wide.between(outputs, inputs, irreps)
        self._tables: dict[torch.dtype, Record] = {}

    @classmethod
    def between(cls, inputs: Structure, outputs: Structure, irreps: tuple[Irrep, ...]) -> Self | None:
        """The kernel of a layer, or ``None`` where it does not apply."""
        if inputs.group.is_complex:
            return None
        if max(sum(term.dim for term in space.terms) for space in (inputs, outputs)) > _MOST_FEATURES:
            return None
        return cls.of(inputs, outputs, irreps)

    def suits(self, x: Tensor) -> bool:
        """Whether the batch is long enough. The kernel computes a whole tile, however few samples are in it."""
        if self.has_scalars_only:  # torch's matrix product does as well, unless the tensors are large
            is_eager = not torch.compiler.is_compiling() and not torch.jit.is_tracing() and type(x) is Tensor
            has_wide_vectors = is_eager and x.is_cpu and library.chosen in ("avx2", "avx512")
            return has_wide_vectors and self._wide is not None and self._wide.pays(x.shape[0])
        return self.is_small or torch.compiler.is_compiling() or x.shape[0] >= _FULL_TILE

    def rows_of(self, indices: int) -> tuple[Rows, ...]:
        return "own", "own", 0 if indices else "only"

    def with_kinds(self) -> Kernel:
        return self

    def shapes(self, indices: Sequence[Tensor], operands: Sequence[Any]) -> list[tuple[int, ...]]:
        samples, kinds = operands[1].shape[0], (operands[2].shape[0],) if indices else ()
        weights = [(*kinds, *shape) for shape in self.weight_shapes]
        return [(samples, self.out_width), (samples, self.in_width), *weights, *[(samples,)] * len(kinds)]

    def flops(self, indices: Sequence[torch.Size], operands: Sequence[Any]) -> int:
        return 2 * operands[1][0] * self.products

    def run(self, indices: Sequence[Tensor], operands: Sequence[Any], results: Sequence[Tensor | None]) -> None:
        dtype, samples = operands[1].dtype, operands[1].shape[0]
        if self._wide and not indices and self._wide.pays(samples):
            return self._wide.run(operands, results)
        if dtype not in self._tables:
            self._tables[dtype] = Record(*self._build(library.NUMPY_TYPES[dtype]))
        kinds, kind = (len(operands[2]), indices[0]) if indices else (1, None)
        arguments = Record(self._tables[dtype], samples, kinds, library.threads(), kind, *operands, *results)
        library.call("linear", dtype, arguments, samples)

    def _build(self, dtype: Any) -> tuple[Record, Record, int, Record]:
        outputs, out_starts = _side(self.spaces[0], self.irreps, False, dtype)
        inputs, in_starts = _side(self.spaces[1], self.irreps, True, dtype)
        blocks = [
            word
            for irrep, shape in zip(self.irreps, self.weight_shapes, strict=True)
            for word in (irrep.dim, *shape, out_starts[irrep], in_starts[irrep])
        ]
        return outputs, inputs, len(self.irreps), Record(*blocks)


def _side(space: Structure, irreps: tuple[Irrep, ...], is_input: bool, dtype: Any) -> tuple[Record, dict[Irrep, int]]:
    """A space's ``Side``, and each irrep's first slot.

    The slots are: the spherical components; room for one term between two stages; then the Cartesian features. In the
    input, the copies x of an irrep with a second self-map are followed by J x.
    """
    counts, starts, slots = space.counts, {}, 0
    turning: list[Stage] = []
    synthesis: list[Stage] = []
    for irrep in irreps:
        starts[irrep], size = slots, counts[irrep] * irrep.dim
        if is_input and (turn := space.group.complex_structure(irrep.l)) is not None:
            plain, turned = slots + np.arange(2 * size).reshape(2, -1, irrep.dim)
            turning.append(Stage(nonzeros(turn.numpy()), plain, turned))
            both = nonzeros(np.hstack([np.eye(irrep.dim), turn.numpy().T]))
            synthesis.append(Stage(both, np.hstack([plain, turned]), plain))
            size *= 2
        slots += size
    between, free = slots, dict(starts)
    slots += max((term.dim for term in space.terms if not term.is_irrep), default=0)

    feature_slots: list[NDArray[np.int64]] = []
    analysis: list[Stage] = []
    for term in space.terms:
        held = tuple(irrep for irrep in irreps if irrep in term.irreps)
        spherical = [np.empty((term.channels, 0), dtype=np.int64)]
        for irrep in held:
            paths = term.irreps[irrep]
            block = free[irrep] + np.arange(paths * term.channels * irrep.dim).reshape(paths, term.channels, -1)
            spherical.append(block.transpose(1, 0, 2).reshape(term.channels, -1))
            free[irrep] += block.size
        nothing = [Sparse(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0), 0)]
        chain = sparse_stages(term.single, held, _STAGE_WIDTHS) if held and not term.is_irrep else nothing
        if held and term.is_irrep:
            features = spherical[1]
        elif len(chain) == 1 and _is_permutation(chain[0], term.size):  # as for a vector under most point groups
            features = np.concatenate(spherical, axis=1)[:, chain[0].row[np.argsort(chain[0].column)]]
        else:
            features = slots + np.arange(term.dim).reshape(term.channels, term.size)
            slots += term.dim
            # Stages write in turn to the room between and to the features, which are then no longer needed.
            rooms = [features - features[0, 0] + between, features]
            places = [features, *(rooms[n % 2][:, : stage.height] for n, stage in enumerate(chain[:-1]))]
            places.append(np.concatenate(spherical, axis=1))
            own = [Stage(stage, places[n], places[n + 1]) for n, stage in enumerate(chain)]
            analysis += own
            synthesis += [stage.transposed() for stage in reversed(own)]
        feature_slots.append((features.T if space.channels_last else features).ravel())
    slot = np.concatenate(feature_slots).astype(np.int32)
    return Record(len(slot), slots, slot, *sums_of(analysis + turning, dtype), *sums_of(synthesis, dtype)), starts


def _is_permutation(matrix: Sparse, size: int) -> bool:
    """Of a matrix with orthonormal rows."""
    return len(matrix.value) == matrix.height == size and bool((np.abs(matrix.value - 1) < ZERO).all())
