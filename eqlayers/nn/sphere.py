"""Features as signals on the sphere."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._cache import constant
from .._limits import check_memory
from ..backends.constants import Device
from ..backends.pytorch.functional import multiply
from ..groups import Irrep
from ..ops import pointwise
from ..space import Space, SpaceLike, check_features, structure
from ..spaces import Structure, Term
from ..tables.couplings import spherical
from ..tables.frames import local_counts, splits_of
from ..tables.pointwise import grid_circuit
from .base import Layer, is_count
from .frames import EdgeFrames
from .gate import check_activation, kernel_name
from .spherical import SphericalHarmonics

_DEGREES = (*range(3, 32, 2), *range(35, 132, 6))  # of Lebedev's rules


class SphereGrid(Layer):
    """Turns each channel into a function on the sphere, and back.

    A channel's function is Σ xₗₘ Yₗₘ / √n, over its n spherical components and the :class:`SphericalHarmonics`. So
    features of unit variance give values of unit variance. The points are those of a Lebedev rule, from SciPy. Calling
    the layer is the same as :meth:`to_grid`, and it has no parameters.

    Any function of the values at each point, followed by :meth:`from_grid`, is nearly equivariant. :ref:`The manual
    <blocks:activations on the sphere>` has its error. If the terms are pseudo-tensors, that function must be odd.

    In the frame of an edge, only the rotations about z matter, so far fewer points will do. They then lie on l + 1
    rings about z, at the heights of Gauss's rule, where l is the highest weight. Each ring has ``degree + 1`` points.
    The :attr:`directions` are in the edge's frame, and n counts the components that it keeps.

    Args:
        space: The space of the features, in three dimensions. All terms have the same channels, and a channel holds
            each weight l at most once. Either none of its irreps is a pseudo-tensor, as in ``0e + 1o + 2e``, or all
            are. It may also be an :class:`EdgeFrames` of such a space, for the features of its ``local_space``.
        degree: The highest degree of the polynomials that the rule integrates exactly. It is rounded up to that of a
            rule. It must be at least twice the highest weight, and at most 131. The default keeps the equivariance
            error of a SiLU under 1% for features of unit variance. In the frame of an edge, this is about the orders m
            on each ring, so the highest order counts in place of the highest weight.

    Shape:
        - Input: ``(..., space.dim)``
        - Output: ``(..., points, channels)``

    Examples:
        >>> grid = SphereGrid("8x0e + 8x1o + 8x2e")
        >>> values = grid.to_grid(torch.randn(5, 72))
        >>> values.shape, grid.from_grid(torch.nn.functional.silu(values)).shape
        (torch.Size([5, 50, 8]), torch.Size([5, 72]))
    """

    def __init__(
        self,
        space: SpaceLike | EdgeFrames,
        degree: int | None = None,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        frames = (space.space, space.max_order) if isinstance(space, EdgeFrames) else None
        space = space.local_space if isinstance(space, EdgeFrames) else Space(space)
        dtype = dtype or torch.get_default_dtype()
        highest = _check_signal(frames[0] if frames else space)
        highest = highest if frames is None or frames[1] is None else min(highest, frames[1])
        structure(space).check(dtype)
        super().__init__(device, dtype)
        wanted = _default_degree(highest) if degree is None else degree
        if not is_count(wanted, 2 * highest) or wanted > _DEGREES[-1]:
            raise ValueError(
                f"a grid for {'orders' if frames else 'weights'} up to {highest} needs a whole degree from "
                f"{2 * highest}, and the highest is {_DEGREES[-1]}; "
                f"{'the default would be' if degree is None else 'got'} {wanted!r}"
            )
        self.space, self._frames = space, frames
        # An even number of points on a ring keeps the mirrors that hold x and y.
        self.degree = int(wanted) | 1 if frames else min(each for each in _DEGREES if each >= wanted)
        self._make_tables()

    def _build(self, device: Device, dtype: torch.dtype) -> None:
        self._layout = inside = structure(self.space)
        channels = structure(self._frames[0] if self._frames else self.space).terms[0].channels
        if self._frames is None:
            tables = _tables(tuple(term.single for term in _ambient_terms(self.space)), self.degree)
        else:
            tables = _ring_tables(structure(self._frames[0]), self._frames[1], self.degree)
            terms = (
                replace(term, channels=channels) for term in inside.terms for _ in range(term.channels // channels)
            )
            self._layout = replace(inside, terms=tuple(terms))
        for name, table in zip(("_directions", "_weights", "_to_grid", "_from_grid"), tables, strict=True):
            self._register_constant(name, table, device, dtype)
        self._shape = (len(tables[0]), channels)

    @property
    def directions(self) -> Tensor:
        """The points, as unit vectors ``(points, 3)``."""
        return self._constant("_directions", self._like).clone()

    @property
    def weights(self) -> Tensor:
        """The solid angle of each point, ``(points,)``. They add up to 4π. A few rules have negative ones."""
        return self._constant("_weights", self._like).clone()

    def extra_repr(self) -> str:
        return f"{self.space}, degree={self.degree}"

    def forward(self, x: Tensor) -> Tensor:
        return self.to_grid(x)

    def to_grid(self, x: Tensor) -> Tensor:
        """Returns each channel's function at the :attr:`directions`.

        Args:
            x: The features.

        Shape:
            - Input: ``(..., space.dim)``
            - Output: ``(..., points, channels)``

        Examples:
            >>> grid = SphereGrid("1o")
            >>> torch.allclose(grid.to_grid(torch.tensor([0.0, 0.0, 1.0])), grid.directions[:, 2:], atol=1e-6)
            True
        """
        components = self._components(x)
        return multiply(self._constant("_to_grid", components), components).view(*x.shape[:-1], *self._shape)

    def from_grid(self, values: Tensor) -> Tensor:
        """Returns the features whose functions are nearest to some values. It undoes :meth:`to_grid`.

        Args:
            values: Each channel's function at the :attr:`directions`.

        Shape:
            - Input: ``(..., points, channels)``
            - Output: ``(..., space.dim)``

        Examples:
            >>> grid = SphereGrid("1o")
            >>> grid.from_grid(grid.directions[:, 2:]).round().abs().tolist()
            [0.0, 0.0, 1.0]
        """
        if not isinstance(values, Tensor):
            raise TypeError(f"values on a grid are a torch.Tensor, got {type(values).__name__}")
        if values.shape[-2:] != self._shape:
            raise ValueError(
                f"expected values whose last axes are the {self._shape[0]} points and the {self._shape[1]} channels "
                f"of {self!r}, got shape {tuple(values.shape)}"
            )
        flat = self._floating(values).reshape(-1, *self._shape)
        return self._features(multiply(self._constant("_from_grid", flat), flat), values.shape[:-2])

    def activate(self, x: Tensor, activation: Callable[[Tensor], Tensor] = torch.nn.functional.silu) -> Tensor:
        """Returns ``from_grid(activation(to_grid(x)))``. On its kernel, the values at the points are never stored.

        Args:
            x: The features.
            activation: A function that is applied to each value. The sigmoid and SiLU run on the kernel, as torch's
                functions or as its modules without hooks. Any other runs in PyTorch.

        Shape:
            - Input and output: ``(..., space.dim)``

        Examples:
            >>> SphereGrid("0e").activate(torch.tensor([0.0]), torch.sigmoid)
            tensor([0.5000])
        """
        check_activation(activation)
        components, name = self._components(x), kernel_name(activation)

        def in_pytorch(components: Tensor, to_grid: Tensor, from_grid: Tensor) -> Tensor:
            return multiply(from_grid, activation(multiply(to_grid, components)))

        matrices = [self._constant(each, components) for each in ("_to_grid", "_from_grid")]
        sizes = self.space.dim // self._shape[1], self._shape[0]
        result = pointwise.evaluate(lambda: name and grid_circuit(*sizes, name), in_pytorch, [components, *matrices])
        return self._features(result, x.shape[:-1])

    def _components(self, x: Tensor) -> Tensor:
        """``(..., dim) -> (batch, components, channels)``"""
        check_features(x, self.space)
        if self._layout.channels_last:
            return self._floating(x).reshape(-1, self.space.dim // self._shape[1], self._shape[1])
        return self._layout.stack(self._floating(x).reshape(-1, self.space.dim))

    def _features(self, components: Tensor, batch: torch.Size) -> Tensor:
        flat = components if self._layout.channels_last else self._layout.unstack(components)
        return flat.reshape(*batch, self.space.dim)


def _default_degree(highest: int) -> int:
    """From measurements up to the weight 24. A signal of the highest weight alone is the worst case."""
    return 4 * highest + (3 if highest < 4 else 5)


def _ambient_terms(space: Space) -> tuple[Term, ...]:
    """Under O(3) or SO(3), of which the space's group may be a subgroup."""
    return structure(Space(space, group=structure(space).group.ambient.name)).terms


def _check_signal(space: Space) -> int:
    """Returns the highest weight."""
    inside, start = structure(space), f"{space} is no signal on the sphere"
    if inside.group.n != 3 or inside.group.is_complex or any(term.is_named for term in inside.terms):
        raise ValueError(f"{start} under {space.group}: that needs tensors or irreps of O3 or SO3")
    if len({term.channels for term in inside.terms}) > 1:
        raise ValueError(f"{start}: its terms differ in their channels. Change those with EquivariantLinear first.")
    irreps = [
        irrep for term in _ambient_terms(space) for irrep, count in term.irreps.items() for _ in range(min(count, 2))
    ]
    if len({irrep.l for irrep in irreps}) < len(irreps):
        raise ValueError(f"{start}: a channel holds one weight twice. Make each copy a channel of its own.")
    if not inside.group.is_special and len({irrep.odd != irrep.l % 2 for irrep in irreps}) > 1:
        raise ValueError(
            f"{start}: it mixes tensors and pseudo-tensors, in {', '.join(irrep.name for irrep in irreps)}. "
            'Give each kind a grid of its own, or ignore reflections with group="SO3".'
        )
    return max(irrep.l for irrep in irreps)


@constant
def _tables(terms: tuple[Term, ...], degree: int) -> tuple[Tensor, ...]:
    """The directions, their weights, and the matrices from one channel's components to its values and back."""
    from scipy.integrate import lebedev_rule  # it takes a while to import

    points, weights = map(torch.from_numpy, lebedev_rule(degree))
    check_memory("the matrices of a grid on the sphere", 2 * len(weights) * sum(term.size for term in terms), 8)
    basis, rows = spherical(terms)
    harmonics = SphericalHarmonics([irrep.l for irrep in rows], dtype=torch.float64)(points.T)
    to_grid = harmonics @ torch.from_numpy(basis) / math.sqrt(len(basis))
    return _with_inverse(points.T, weights, to_grid)


@constant
def _ring_tables(space: Structure, max_order: int | None, degree: int) -> tuple[Tensor, ...]:
    """The same in the frame of an edge."""
    splits = splits_of(space, max_order)
    z, shares = map(torch.from_numpy, np.polynomial.legendre.leggauss(splits[-1].irrep.l + 1))
    angles = torch.arange(degree + 1, dtype=torch.float64) * (2 * math.pi / (degree + 1))
    radii = (1 - z * z).sqrt().unsqueeze(1)
    rings = torch.broadcast_tensors(radii * angles.cos(), radii * angles.sin(), z.unsqueeze(1))
    points = torch.stack(rings, 2).flatten(0, 1)
    weights = shares.repeat_interleave(degree + 1) * (2 * math.pi / (degree + 1))
    columns: dict[Irrep, list[Tensor]] = {irrep: [] for irrep in local_counts(splits)}
    for split in splits:
        # The polar axis of the harmonics is y.
        harmonics = SphericalHarmonics([split.irrep.l], dtype=torch.float64)(points[:, [1, 2, 0]])
        kept = harmonics[:, split.rows] * torch.from_numpy(split.signs)
        for irrep, own in zip(split.local, kept.split([irrep.dim for irrep in split.local], 1), strict=True):
            columns[irrep].append(own)
    to_grid = torch.cat([torch.stack(own, 2 if space.channels_last else 1).flatten(1) for own in columns.values()], 1)
    return _with_inverse(points, weights, to_grid / math.sqrt(to_grid.shape[1]))


def _with_inverse(points: Tensor, weights: Tensor, to_grid: Tensor) -> tuple[Tensor, ...]:
    from_grid = to_grid.T * weights * to_grid.shape[1] / (4 * math.pi)
    return points.contiguous(), weights, to_grid, from_grid.contiguous()
