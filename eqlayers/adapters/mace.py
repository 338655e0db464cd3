"""MACE's symmetric contraction, and its interaction blocks' convolutions."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.linalg
import torch
from mace.modules import blocks, symmetric_contraction
from torch import Tensor

from ..backends.kernel import Rows
from ..ops.dispatch import can_run
from ..ops.polynomial import MAX_DEGREE, PolynomialMap
from ..space import Space, structure
from .base import Accelerated, Unsupported
from .e3nn import NOISE, TensorProduct
from .radial import FactoredCall

PLAIN_BLOCKS = [f"RealAgnostic{kind}InteractionBlock" for kind in ("", "Residual", "Density", "DensityResidual")]
GATED_BLOCK = "RealAgnosticResidualNonLinearInteractionBlock"
# The blocks that do nothing to their weights but scale each edge's.
_FACTORED = {*PLAIN_BLOCKS, GATED_BLOCK, "RealAgnosticAttResidualInteractionBlock"}


class SymmetricContraction(Accelerated, symmetric_contraction.SymmetricContraction):
    """Each U is a polynomial for each path. Many paths give the same one, so their weights are summed first."""

    def _like(self) -> Tensor:
        return self.contractions[0].U_matrix_1

    def _weights(self) -> Iterator[Tensor]:
        """For each output and each degree from the highest down: ``(elements, paths, channels)``."""
        for contraction in self.contractions:
            yield contraction.weights_max
            yield from contraction.weights

    def _make_plan(self) -> tuple[PolynomialMap, list[Tensor], tuple[int, int]]:
        first = self.contractions[0]
        return *self.polynomial("own", "channels_first"), (first.num_features, first.coupling_irreps.dim)

    def polynomial(self, rows: Rows, layout: str) -> tuple[PolynomialMap, list[Tensor]]:
        """From channels last to ``layout``; and the mixtures that give its weights, for :meth:`by_element`."""
        like, first = self._like(), self.contractions[0]
        degree = max(contraction.correlation for contraction in self.contractions)
        if degree > MAX_DEGREE:
            raise Unsupported(f"its correlation is over {MAX_DEGREE}")
        channels, size = first.num_features, first.coupling_irreps.dim
        parts, values, mixtures = [], [], []
        row = weights = 0
        for contraction, (_, irrep) in zip(self.contractions, self.irreps_out, strict=True):
            for order in range(contraction.correlation, 0, -1):
                u = contraction.get_buffer(f"U_matrix_{order}")
                monomials, polynomials = _polynomials(
                    u.reshape(irrep.dim, *[size] * order, u.shape[-1]).double().numpy()
                )
                basis, mixture = _independent(polynomials, torch.finfo(like.dtype).eps)
                term, path = np.nonzero(np.abs(basis) > NOISE)
                ones = np.full((len(term), degree - order), size)
                parts.append(np.column_stack([row + monomials[term, 0], monomials[term, 1:], ones, weights + path]))
                values.append(basis[term, path])
                mixtures.append(torch.from_numpy(mixture).to(like.dtype))
                weights += len(mixture)
            row += irrep.dim
        inputs = Space([(channels, irrep) for _, irrep in first.coupling_irreps], layout="channels_last")
        outputs = Space([(channels, irrep) for _, irrep in self.irreps_out], layout=layout)
        table = [np.eye(row), np.eye(size)], np.concatenate(parts), np.concatenate(values)
        return PolynomialMap(structure(inputs), structure(outputs), *table, rows, "cpu", like.dtype), mixtures

    def by_element(self, mixtures: list[Tensor]) -> Tensor:
        """The polynomial's weights, a row for each element."""
        pairs = zip(mixtures, self._weights(), strict=True)
        return torch.cat([mixture @ weight for mixture, weight in pairs], dim=1).flatten(1)

    def _trial(self, randn: Callable[..., Tensor]) -> list[tuple[Any, ...]]:
        first = self.contractions[0]
        return [(randn(2, first.num_features, first.coupling_irreps.dim), randn(2, len(first.weights_max)))]

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        plan = self.current_plan()
        fits = plan is not None and isinstance(x, Tensor) and x.shape[1:] == plan[2]
        weights = list(self._weights()) if fits else []
        if not fits or y.shape != (x.shape[0], len(weights[0])) or not can_run([x, y, *weights]):
            return symmetric_contraction.SymmetricContraction.forward(self, x, y)
        polynomial, mixtures, _ = plan
        # The product with y, where a look-up would do for one-hot rows, also serves mixtures of elements.
        return polynomial(x.transpose(1, 2).flatten(1), y @ self.by_element(mixtures))


def _polynomials(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From ``(out, x, x, ..., paths)``: each term's output and sorted factors, and its coefficient in each path."""
    *where, path = np.nonzero(np.abs(u) > NOISE)
    terms = np.column_stack([where[0], np.sort(np.column_stack(where[1:]), axis=1)])
    monomials, term = np.unique(terms, axis=0, return_inverse=True)
    polynomials = np.zeros((len(monomials), u.shape[-1]))
    np.add.at(polynomials, (term.ravel(), path), u[(*where, path)])
    return monomials, polynomials


def _independent(matrix: np.ndarray, eps: float) -> tuple[np.ndarray, np.ndarray]:
    """Some columns, and the mixture of them that gives the matrix to within rounding at ``eps``."""
    if not matrix.size or np.abs(matrix).max() < 16 * eps:
        return matrix[:, :0], np.zeros((0, matrix.shape[1]))
    _, triangle, order = scipy.linalg.qr(matrix, mode="economic", pivoting=True)
    basis = matrix[:, np.sort(order[: np.sum(np.abs(triangle.diagonal()) > 1e-4)])]
    mixture = np.linalg.lstsq(basis, matrix, rcond=None)[0]
    if np.abs(basis @ mixture - matrix).max() > 256 * eps:  # as when U was rounded to float32 and cast up
        used = np.abs(matrix).max(0) > NOISE
        return matrix[:, used], np.eye(len(used))[used]
    return basis, mixture


def connect(module: Any) -> None:
    """A block with ``conv_fusion`` passes ``edge_index`` to its product, and leaves the sum to it."""
    if not isinstance(module, blocks.InteractionBlock) or vars(module).keys() & {"forward", "conv_fusion"}:
        return
    can_fuse = "conv_fusion" in type(module).forward.__code__.co_consts
    if can_fuse and isinstance(getattr(module, "conv_tp", None), TensorProduct):
        is_factored = type(module).__name__ in _FACTORED and type(module).__module__ == blocks.__name__
        module.conv_fusion = True
        module.forward = FactoredCall(
            module, "forward", "conv_tp_weights" if is_factored else None, "conv_tp", "conv_tp"
        )


REPLACEMENTS: dict[type, type[Accelerated]] = {symmetric_contraction.SymmetricContraction: SymmetricContraction}
