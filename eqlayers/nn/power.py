"""Many-body features: the equivariant polynomials of each channel."""

import math

import torch
from torch import Tensor, nn

from .._limits import check_memory
from ..backends.constants import Device
from ..backends.kernel import Rows
from ..backends.pytorch.functional import transposable
from ..ops.polynomial import MAX_DEGREE, PolynomialMap
from ..space import SpaceLike, as_spaces, check_features, structure
from ..tables.couplings import spherical
from ..tables.polynomials import polynomials
from .base import (
    GROUPS_WITH_PRODUCTS,
    Layer,
    check_kind,
    check_kinds,
    common_channels,
    draw_normal,
    unreached,
    warn_unreached,
)
from .meaning import Meaning, irreps_of_a_channel, order_of_copies

MAX_MONOMIALS = 200_000


class SymmetricPower(Layer):
    """Holds every equivariant polynomial of each channel up to some degree, with no redundant weight.

    The parameter ``weight`` is ``(channels, polynomials)``. The polynomials are ordered by the irreps of ``out``, their
    copies, the degree, the sorted tuples of the input's copies, and then the paths, which are symmetrized as for
    :ref:`symmetric terms <spaces:the basis>`.

    Args:
        space: The space of the input. Its group must be SU(2), or a real one of two or three dimensions. Each term
            has the channels of ``out``, or one channel that all share.
        out: The space of the output. All its terms have the same number of channels.
        degree: The highest degree. The lowest is one, so there is no constant.
        kinds: The number of separate sets of weights, as for :class:`EquivariantLinear`. The layer is then called as
            ``power(x, kind)``.

    Shape:
        - Input: ``(..., in_space.dim)``
        - kind: ``(...)``, whole numbers under ``kinds``
        - Output: ``(..., out_space.dim)``

    Examples:
        >>> power = SymmetricPower("8x0e + 8x1o", "8x0e", degree=3)  # s, s², v·v, s³ and s v·v
        >>> power.weight.shape, power(torch.randn(5, 32)).shape
        (torch.Size([8, 5]), torch.Size([5, 8]))
    """

    def __init__(
        self,
        space: SpaceLike,
        out: SpaceLike,
        degree: int,
        kinds: int | None = None,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        spaces = as_spaces(space, out)
        inputs, outputs = map(structure, spaces)
        dtype = inputs.dtype(dtype)
        super().__init__(device, dtype)
        self.in_space, self.out_space = spaces
        if isinstance(degree, bool) or not isinstance(degree, int) or not 1 <= degree <= MAX_DEGREE:
            raise ValueError(f"degree is a whole number from 1 to {MAX_DEGREE}, got {degree!r}")
        self.degree, self.kinds = degree, check_kinds(kinds)
        if not inputs.group.couples_any:
            raise ValueError(f"SymmetricPower supports {GROUPS_WITH_PRODUCTS}, not {inputs.group}")
        structure(self.in_space).check(dtype)
        channels = common_channels(self.out_space, self.in_space)
        components = sum(irrep.dim * count for term in inputs.terms for irrep, count in term.irreps.items())
        if (monomials := math.comb(components + degree, degree) - 1) > MAX_MONOMIALS:
            raise ValueError(
                f"{self.extra_repr()} has {monomials:,} monomials in each channel, and the limit is "
                f"{MAX_MONOMIALS:,}. Lower the degree or the rank."
            )
        check_memory(self.extra_repr(), monomials * sum(term.size for term in outputs.terms) * (degree + 3), 8)

        table = polynomials(inputs.terms, outputs.terms, degree)
        if not table.results:
            raise ValueError(
                f"no equivariant polynomial {self.extra_repr()}: no power of "
                f"({', '.join(self.in_space.multiplicities)}) "
                f"holds any of ({', '.join(self.out_space.multiplicities)}). Check the parities, or raise the degree."
            )
        warn_unreached(unreached(self.out_space, table.results), f"the powers of {self.in_space}")
        count = len(table.results)
        shape = (channels, count) if self.kinds is None else (self.kinds, channels, count)
        check_memory(f"the weights of {self.extra_repr()}", math.prod(shape), dtype.itemsize)
        self.weight = nn.Parameter(torch.empty(shape, device=device, dtype=dtype))
        self._make_tables()
        self.reset_parameters()

    def _build(self, device: Device, dtype: torch.dtype) -> None:
        inputs, outputs = structure(self.in_space), structure(self.out_space)
        table = polynomials(inputs.terms, outputs.terms, self.degree)
        self._variances = table.variances
        bases = spherical(outputs.terms).basis, spherical(inputs.terms).basis
        rows: Rows = "only" if self.kinds is None else 0
        self._map = PolynomialMap(inputs, outputs, bases, table.parts, table.values, rows, device, dtype)

    def reset_parameters(self) -> None:
        """Draw weights under which unit-variance input gives output of about unit size."""
        draw_normal(self.weight, torch.tensor(self._variances, device="cpu", dtype=torch.float64).sqrt())

    def extra_repr(self) -> str:
        kinds = "" if self.kinds is None else f", kinds={self.kinds}"
        return f"{self.in_space} -> {self.out_space}, degree={self.degree}{kinds}"

    def _meaning(self) -> Meaning:
        meaning = Meaning(settings={"group": [self.in_space.group], "degree": [str(self.degree)]}, orders={})
        for role, space in (("input", self.in_space), ("output", self.out_space)):
            meaning["settings"][f"irreps of the {role}"] = irreps_of_a_channel(space)
            meaning["orders"] |= order_of_copies(role, space, structure(space).counts)
        return meaning

    def forward(self, x: Tensor, kind: Tensor | None = None) -> Tensor:
        check_features(x, self.in_space)
        indices = check_kind(kind, x, self.kinds)
        weight = transposable(self.weight).transpose(-1, -2).reshape(self.kinds or 1, -1)
        y = self._map(self._floating(x).reshape(-1, self.in_space.dim), weight, indices)
        return y.view(*x.shape[:-1], self.out_space.dim)
