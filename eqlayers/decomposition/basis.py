"""Algorithm 2: an orthogonal basis of the equivariant linear maps."""

import torch
from torch import Tensor

from .._limits import check_memory
from ..backends.constants import Device
from ..backends.pytorch.basis import ChangeOfBasis
from ..space import SpaceLike, as_spaces, structure
from ..tables.hom import count_weights, explain_no_map, weight_shapes
from ..tables.paths import LazySequence, copy_matrix


class EquivariantBasis(LazySequence[Tensor]):
    """Lists an orthogonal basis of the equivariant linear maps between two spaces, as dense matrices.

    It is a sequence that makes each matrix when it is asked for. A matrix is P_out P_inᵀ, for the
    :meth:`path matrices <Decomposition.path_matrix>` of two copies of one irrep. The matrices have the Frobenius norm
    √(2l+1), and come in the order of :class:`EquivariantLinear`'s flattened weights.

    Args:
        in_space: The space that the maps act on.
        out_space: The space of their results. If there is no map, that is a ``ValueError``.
        device: The device of the matrices.
        dtype: Their precision.

    Shape:
        - Each item: ``(out_space.dim, in_space.dim)``

    Examples:
        >>> basis = EquivariantBasis("(2*2*2)o + (1*3)o", "(3*4)o")
        >>> len(basis), basis[0].shape
        (21, torch.Size([63, 146]))
        >>> [len(EquivariantBasis(f"T{n}", f"T{n}")) for n in range(1, 10)]
        [1, 3, 15, 91, 603, 4213, 30537, 227475, 1730787]
    """

    def __init__(
        self, in_space: SpaceLike, out_space: SpaceLike, *, device: Device = None, dtype: torch.dtype | None = None
    ) -> None:
        self.in_space, self.out_space = as_spaces(in_space, out_space)
        self._shapes = weight_shapes(structure(self.in_space), structure(self.out_space))
        if not self._shapes:
            raise ValueError(explain_no_map(structure(self.in_space), structure(self.out_space)))
        self._like = torch.empty(0, device=device, dtype=structure(self.in_space).dtype(dtype))
        for space in (self.in_space, self.out_space):
            structure(space).check(self._like.dtype)

    def __len__(self) -> int:
        return count_weights(self._shapes)

    def __repr__(self) -> str:
        return f"EquivariantBasis({self.in_space} -> {self.out_space})"

    def _item(self, index: int) -> Tensor:
        check_memory(f"an element of {self}", self.in_space.dim * self.out_space.dim, self._like.element_size())
        for irrep, (rows, columns) in self._shapes.items():
            if index < rows * columns:
                row, column = divmod(index, columns)
                turned, column = divmod(column, structure(self.in_space).counts[irrep])
                left = copy_matrix(structure(self.out_space), irrep, row)
                if turned and (turn := structure(self.in_space).group.complex_structure(irrep.l)) is not None:
                    left = left @ turn
                return left.to(self._like) @ copy_matrix(structure(self.in_space), irrep, column).to(self._like).T
            index -= rows * columns
        raise IndexError(index)

    def project(self, matrix: Tensor) -> Tensor:
        """Returns the equivariant map that is nearest to a matrix in the Frobenius norm.

        Args:
            matrix: Any linear map between the two spaces. The result has its precision.

        Shape:
            - Input and output: ``(out_space.dim, in_space.dim)``

        Examples:
            >>> EquivariantBasis("T1", "T1").project(torch.diag(torch.tensor([1.0, 2.0, 6.0]))).diagonal().round()
            tensor([3., 3., 3.])
        """
        shape = (self.out_space.dim, self.in_space.dim)
        if matrix.shape != shape:
            raise ValueError(f"expected a matrix of shape {shape} for {self}, got {tuple(matrix.shape)}")
        dtype = structure(self.in_space).dtype(matrix.dtype)
        inputs = ChangeOfBasis(structure(self.in_space), self._shapes, matrix.device, dtype)
        outputs = ChangeOfBasis(structure(self.out_space), self._shapes, matrix.device, dtype)
        # Take both sides to the spherical basis, keep each irrep's own block, and average it over components.
        columns = []
        for slot, (irrep, part) in enumerate(zip(self._shapes, inputs.analyze(matrix), strict=True)):
            parts = outputs.analyze(part.flatten(1).T)
            block = parts[slot].unflatten(0, part.shape[1:])  # (m, k, m′, k′)
            maps = [torch.eye(irrep.dim), structure(self.in_space).group.complex_structure(irrep.l)]
            stack = torch.stack([m.to(block) for m in maps if m is not None])
            weights = torch.einsum("sab,bkaq->skq", stack, block) / irrep.dim
            parts = [torch.zeros_like(other) for other in parts]
            parts[slot] = torch.einsum("sab,skq->bkaq", stack, weights).flatten(0, 1)
            columns.append(outputs.synthesize(parts).T.unflatten(1, part.shape[1:]))
        return inputs.synthesize(columns)
