"""The space in which features live."""

import functools
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import torch
from torch import Tensor

from ._limits import check_eps, check_memory
from .groups import get_group
from .groups.point_groups import FiniteGroup
from .ops import action, materials
from .ops import channels as channel_ops
from .ops import heads as head_ops
from .spaces import Structure
from .spaces.irreps import make_irreps, notation
from .spaces.notation import parse
from .spaces.term import Term
from .spaces.voigt import looks_like_voigt

if TYPE_CHECKING:
    from e3nn import o3

SpaceLike: TypeAlias = Union[str, "Space", Sequence[Any]]  # the last is an e3nn Irreps, or its list of pairs
LAYOUTS = ("channels_first", "channels_last")


@dataclass(frozen=True, init=False, repr=False)
class Space:
    """Describes what features mean, as an immutable direct sum of terms such as scalars, vectors and tensors.

    The features themselves are plain tensors ``(..., space.dim)``. ``a + b`` is the direct sum of two spaces, and
    ``3 * space`` has three times the channels in each term.

    :meth:`dot`, :meth:`norm`, :meth:`scale` and :meth:`transform` broadcast their batches, and have derivatives of any
    order. They run on the kernels, and also work under ``torch.func``, ``torch.compile`` and export. They take
    components as they are, and enforce no index symmetry.

    Args:
        spec: A string in :doc:`the notation <spaces>`, an e3nn ``Irreps`` or its list of pairs, or another ``Space``.
        group: The name of :doc:`the group <groups>`, such as ``"SO3"``, ``"m-3m"`` or one that :func:`point_group`
            gave. By default it is ``"O3"``, or that of a given ``Space``.
        layout: ``"channels_first"`` or ``"channels_last"``, which says whether a term's channels or its components are
            its slower axis. By default it is the first, or that of a given ``Space``.

    Examples:
        >>> space = Space("4xT0 + 2xT2")
        >>> space.dim, space.multiplicities
        (22, {'0e': 6, '1e': 2, '2e': 2})
        >>> [tuple(part.shape) for part in space.split(space.randn(5))]
        [(5, 4), (5, 2, 3, 3)]
    """

    _structure: Structure
    layout: str  #: ``"channels_first"`` or ``"channels_last"``.
    group: str  #: The name of :doc:`the group <groups>`, in one spelling for each group.
    dim: int = field(compare=False)  #: The length of the last axis.
    channels: int = field(compare=False)  #: The channels of all terms together.
    _terms: tuple["Space", ...] = field(compare=False)  # empty if there is only one

    def __init__(self, spec: SpaceLike, *, group: str | None = None, layout: str | None = None) -> None:
        if isinstance(spec, Space):
            group, layout = spec.group if group is None else group, layout or spec.layout
        elif isinstance(spec, tuple | list):
            spec = notation(spec)
        elif not isinstance(spec, str):
            raise TypeError(f"a space is a string, an e3nn Irreps or a Space, got {type(spec).__name__}")
        found = get_group("O3" if group is None else group)
        layout = "channels_first" if layout is None else layout
        if layout not in LAYOUTS:
            raise ValueError(f"unknown layout {layout!r}; choose {' or '.join(LAYOUTS)}")
        self._hold(parse(str(spec), found), found.name, layout)

    def _hold(self, terms: tuple[Term, ...], group: str, layout: str) -> "Space":
        # All is stored, so that a compiled forward pass reads plain attributes.
        self.__dict__.update(
            _structure=Structure(terms, layout == "channels_last"),
            layout=layout,
            group=group,
            dim=sum(term.dim for term in terms),
            channels=sum(term.channels for term in terms),
            _terms=tuple(object.__new__(Space)._hold((term,), group, layout) for term in terms if len(terms) > 1),
        )
        return self

    @classmethod
    def cartesian(cls, rank: int, channels: int = 1, *, group: str = "O3", layout: str = "channels_first") -> "Space":
        """Returns the space of some Cartesian tensors of one rank.

        Args:
            rank: The number of indices of each tensor.
            channels: The number of tensors.
            group: The name of the group.
            layout: The order of channels and components, as for :class:`Space`.

        Examples:
            >>> Space.cartesian(2, channels=4)
            Space('4xT2')
        """
        return cls(f"{channels}xT{rank}", group=group, layout=layout)

    def __str__(self) -> str:
        return str(self._structure)

    def __repr__(self) -> str:
        group = f", group={self.group!r}" if self.group != "O3" else ""
        layout = f", layout={self.layout!r}" if self._structure.channels_last else ""
        return f"Space({str(self)!r}{group}{layout})"

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(Space, group=self.group, layout=self.layout), (str(self),)

    def __add__(self, other: SpaceLike) -> "Space":
        _, other = as_spaces(self, other)
        if other.layout != self.layout:
            raise ValueError(f"cannot add {self!r} and {other!r}: their layouts differ")
        return alike(f"{self} + {other}", self)

    def __radd__(self, other: SpaceLike) -> "Space":
        return alike(other, self) + self

    def __mul__(self, factor: int) -> "Space":
        if not isinstance(factor, numbers.Integral) or isinstance(factor, bool):
            return NotImplemented
        if factor < 1:
            raise ValueError(f"the channels of {self} can be multiplied by a whole number from 1, got {factor}")
        terms = (replace(term, channels=int(factor) * term.channels) for term in self._structure.terms)
        return alike("+".join(map(str, terms)), self)

    __rmul__ = __mul__

    @property
    def terms(self) -> tuple["Space", ...]:
        """A space for each term, with this one's group and layout."""
        return self._terms or (self,)

    @property
    def multiplicities(self) -> dict[str, int]:
        """The number of copies of each irrep, by name. It is counted, so any rank is quick."""
        return {irrep.name: count for irrep, count in self._structure.counts.items()}

    @property
    def irreps(self) -> "o3.Irreps":
        """The irreps of each term in turn, for e3nn. Under SO(3) they are all marked even."""
        if self.group not in ("O3", "SO3"):
            raise ValueError(f"e3nn has irreps of O3 and SO3 only, not of {self.group}; see multiplicities")
        return make_irreps(
            [
                (count * term.channels, (irrep.l, -1 if irrep.odd else 1))
                for term in self._structure.terms
                for irrep, count in term.irreps.items()
            ]
        )

    def split(self, x: Tensor) -> list[Tensor]:
        """Returns a view of each term of some features, in the term's full shape.

        Args:
            x: The features.

        Shape:
            - Input: ``(..., dim)``
            - Output: a tensor for each term. For ``T2`` it is ``(..., channels, 3, 3)``, or ``(..., 3, 3, channels)``
              with channels last.

        Examples:
            >>> [tuple(part.shape) for part in Space("2xT1 + T2").split(torch.zeros(5, 15))]
            [(5, 2, 3), (5, 1, 3, 3)]
        """
        check_features(x, self)
        parts = x.split([term.dim for term in self._structure.terms], dim=-1)
        return [
            part.unflatten(-1, self._structure.shape(term))
            for part, term in zip(parts, self._structure.terms, strict=True)
        ]

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        """Returns flat features, from one tensor for each term. It undoes :meth:`split`.

        Args:
            parts: The terms in their full shapes. The axis of a single channel may be left out. An axis of length one
                in its place is read as the channel.

        Shape:
            - Input: the shapes that :meth:`split` gives
            - Output: ``(..., dim)``

        Examples:
            >>> Space("2xT1 + T2").join([torch.zeros(5, 2, 3), torch.zeros(5, 3, 3)]).shape
            torch.Size([5, 15])
        """
        if isinstance(parts, Tensor):
            raise TypeError("join takes a list with one tensor a term: write space.join([x])")
        if len(parts) != len(self._structure.terms):
            raise ValueError(f"{self} has {len(self._structure.terms)} terms, got {len(parts)} tensors")
        # Prefer the reading that split gives; leave channel axes out only where the batch shapes need it.
        readings = [self._batch_shapes(part, term) for part, term in zip(parts, self._structure.terms, strict=True)]
        for batch in readings[0]:
            if all(batch in reading for reading in readings):
                pairs = zip(parts, self._structure.terms, strict=True)
                return torch.cat([part.reshape(*batch, term.dim) for part, term in pairs], dim=-1)
        raise ValueError(f"the terms of {self} have different batch shapes: {[r[0] for r in readings]}")

    def randn(
        self,
        *batch: int,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Draws features whose spherical components are standard normal. They have their terms' index symmetry.

        Args:
            batch: The leading axes of the result.
            device: The device of the result.
            dtype: The precision of the result, which is complex under a unitary group.
            generator: The source of the random numbers. By default, it is torch's global one.

        Shape:
            - Output: ``(*batch, dim)``

        Examples:
            >>> strain = Space("[ij=ji]").randn(5).view(5, 3, 3)
            >>> torch.allclose(strain, strain.mT)
            True
        """
        dtype = self._structure.dtype(dtype)
        check_memory(f"random features of {self}", torch.Size(batch).numel() * self.dim, dtype.itemsize)
        x = torch.randn(*batch, self.dim, device=device, dtype=dtype, generator=generator)
        if not any(term.is_constrained for term in self._structure.terms):
            return x
        pairs = zip(self._structure.matrices(x), self._structure.terms, strict=True)
        return self._structure.merge([term.project(part.mT).mT for part, term in pairs])

    def random_element(
        self,
        *batch: int,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Draws matrices of the space's group, uniformly and independently.

        Under O(3), each is a reflection with probability one half. For rotations alone, use a space of SO(3).

        Args:
            batch: The leading axes of the result.
            device: The device of the result.
            dtype: The precision of the result, which is complex under a unitary group.
            generator: The source of the random numbers. By default, it is torch's global one for the CPU.

        Shape:
            - Output: ``(*batch, n, n)``, where n is 3 under O(3)

        Examples:
            >>> g = Space("T2").random_element(5)
            >>> torch.allclose(g @ g.mT, torch.eye(3), atol=1e-6)
            True
        """
        group, dtype, shape = self._structure.group, self._structure.dtype(dtype), torch.Size(batch)
        if not (dtype.is_floating_point or dtype.is_complex):
            raise TypeError(f"elements of {group} need a floating-point dtype, got {dtype}")
        if min(shape, default=0) < 0:
            raise ValueError(f"the batch shape {tuple(shape)} has a negative length")
        check_memory(f"random elements of {group}", shape.numel() * group.n**2, dtype.itemsize)
        elements = group.sample(shape.numel(), generator).reshape(*shape, group.n, group.n)
        return elements.to(dtype).to(torch.empty(0, device=device).device)

    def elements(self, *, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> Tensor:
        """Returns all matrices of the space's group, which must be finite. The identity is the first.

        A ``regular`` term has one component for each, in this order.

        Args:
            device: The device of the result.
            dtype: The precision of the result.

        Shape:
            - Output: ``(elements, n, n)``, where n is 3, or 2 in the plane

        Examples:
            >>> Space("T1", group="m-3m").elements().shape
            torch.Size([48, 3, 3])
        """
        group, dtype = self._structure.group, self._structure.dtype(dtype)
        if not isinstance(group, FiniteGroup):
            raise ValueError(f"{group} has infinitely many elements; draw some with random_element")
        if not dtype.is_floating_point:
            raise TypeError(f"elements of {group} need a floating-point dtype, got {dtype}")
        return torch.tensor(group.elements().tolist(), device=device, dtype=dtype)

    def dot(self, x: Tensor, y: Tensor) -> Tensor:
        """Returns the inner product of each channel, which is the sum of x y over its components.

        Args:
            x: The first features. They are conjugated if they are complex.
            y: The second features.

        Shape:
            - Inputs: ``(..., dim)`` each
            - Output: ``(..., channels)``

        Examples:
            >>> Space("T0 + T1").dot(torch.tensor([2.0, 1, 2, 3]), torch.tensor([5.0, 1, 1, 1]))
            tensor([10.,  6.])
        """
        return channel_ops.dot(self._structure, self._floating(x), self._floating(y))

    def norm(self, x: Tensor, eps: float = 1e-8) -> Tensor:
        """Returns the length of each channel, √(‖x‖² + eps).

        Args:
            x: The features.
            eps: The floor under the root, which keeps the derivatives finite at zero. Lengths near √eps or below
                come out too large, so lower it for small features such as strains.

        Shape:
            - Input: ``(..., dim)``
            - Output: ``(..., channels)``

        Examples:
            >>> Space("T1").norm(torch.tensor([3e-6, 4e-6, 0]), eps=1e-20)
            tensor([5.0000e-06])
        """
        return channel_ops.norm(self._structure, self._floating(x), check_eps(eps))

    def scale(self, x: Tensor, s: Tensor) -> Tensor:
        """Multiplies each channel by a number. This is equivariant if those numbers are invariant.

        Args:
            x: The features.
            s: A factor for each channel.

        Shape:
            - Inputs: ``(..., dim)`` and ``(..., channels)``
            - Output: ``(..., dim)``

        Examples:
            >>> Space("T0 + T1").scale(torch.ones(4), torch.tensor([2.0, 3.0]))
            tensor([2., 3., 3., 3.])
        """
        x = self._floating(x)
        if not isinstance(s, Tensor):
            raise TypeError(f"the factors are a torch.Tensor (..., {self.channels}), got {type(s).__name__}")
        if s.ndim == 0 or s.shape[-1] != self.channels:
            raise ValueError(
                f"expected a factor for each of the {self.channels} channels of {self}, got shape {tuple(s.shape)}"
            )
        return channel_ops.scale(self._structure, x, s if s.is_floating_point() or s.is_complex() else s.to(x.dtype))

    def split_heads(self, x: Tensor, heads: int) -> Tensor:
        """Returns features as several heads, each with an equal share of every term's channels.

        A head's numbers are features of a smaller space with the same terms and layout. So the inner product of two
        heads is invariant, and torch's ``scaled_dot_product_attention`` is equivariant on them as it is.

        Args:
            x: The features.
            heads: The number of heads. It must divide the channels of each term.

        Shape:
            - Input: ``(..., dim)``
            - Output: ``(..., heads, dim / heads)``

        Examples:
            >>> Space("2xT0 + 2xT1").split_heads(torch.arange(8), 2).tolist()
            [[0, 2, 3, 4], [1, 5, 6, 7]]
        """
        check_features(x, self)
        return head_ops.split_heads(self._structure, x, heads)

    def merge_heads(self, y: Tensor) -> Tensor:
        """Returns the flat features of some heads. It undoes :meth:`split_heads`.

        Args:
            y: The heads.

        Shape:
            - Input: ``(..., heads, dim / heads)``
            - Output: ``(..., dim)``

        Examples:
            >>> Space("2xT0 + 2xT1").merge_heads(torch.tensor([[0, 2, 3, 4], [1, 5, 6, 7]])).tolist()
            [0, 1, 2, 3, 4, 5, 6, 7]
        """
        if not isinstance(y, Tensor):
            raise TypeError(f"heads of {self} are a torch.Tensor, got {type(y).__name__}")
        if y.ndim < 2 or y.shape[-2] * y.shape[-1] != self.dim:
            raise ValueError(
                f"expected heads (..., heads, {self.dim} / heads) of {self}, got shape {tuple(y.shape)}. After "
                "scaled_dot_product_attention, move the heads' axis back behind that of the points."
            )
        return head_ops.merge_heads(self._structure, y)

    def transform(self, x: Tensor, g: Tensor) -> Tensor:
        """Applies a group element, such as a rotation, to features.

        Args:
            x: The features.
            g: The element's matrix, or one for each sample. A matrix that is not in the group is refused. That is not
                checked under ``torch.func``, ``torch.compile`` or export, nor for a batch of matrices on another device
                than the CPU.

        Shape:
            - Inputs: ``(..., dim)``, and ``(n, n)`` or ``(..., n, n)``, where n is 3 under O(3)
            - Output: ``(..., dim)``

        Examples:
            >>> Space("T0 + T1").transform(torch.ones(4), -torch.eye(3))
            tensor([ 1., -1., -1., -1.])
        """
        return action.transform(self._structure, self._floating(x), action.as_elements(g))

    def matrix(self, g: Tensor) -> Tensor:
        """Returns the matrix by which a group element acts on features. On irreps, it is the Wigner matrix.

        ``space.matrix(g) @ x`` equals ``space.transform(x, g)``, which is faster because it forms no such matrix. The
        result is differentiable by ``g``.

        Args:
            g: The element's own matrix, which is checked as by :meth:`transform`. The result has its device and
                precision. A list of Python's floats counts as float64.

        Shape:
            - Input: ``(..., n, n)``
            - Output: ``(..., dim, dim)``

        Examples:
            >>> Space("0o + 1e").matrix(-torch.eye(3)).diagonal()
            tensor([-1.,  1.,  1.,  1.])
        """
        g = action.as_elements(g)
        if not torch.compiler.is_compiling():
            check_memory(f"the matrix of an element on {self}", self.dim**2, max(g.element_size(), 4))
        return action.matrix(self._structure, g)

    def symmetrize(self, x: Tensor) -> Tensor:
        """Returns the mean of some features over the group, with their terms' index symmetry.

        This is the nearest tensor that a material of this symmetry can have. Under O(3), it is the average over all
        orientations. The result is exact and differentiable, and no elements are summed for it.

        Args:
            x: The features, such as a measured tensor.

        Shape:
            - Input and output: ``(..., dim)``

        Examples:
            >>> measured = torch.tensor([[1.0, 0.5, 0.0], [0.5, 3.0, 0.0], [0.0, 0.0, 7.0]])
            >>> Space("[ij=ji]", group="4mm").symmetrize(measured.flatten()).view(3, 3).round().abs().tolist()
            [[2.0, 0.0, 0.0], [0.0, 2.0, 0.0], [0.0, 0.0, 7.0]]
        """
        return materials.symmetrize(self._structure, self._floating(x))

    def to_voigt(self, x: Tensor, convention: str, *, order: str = "voigt") -> Tensor:
        """Returns features in Voigt's notation, in which each symmetric pair of indices is one index.

        The space must be one Cartesian term of rank 2 to 4. If it states an index symmetry, the two orders of each pair
        are averaged. If it is a plain ``T2``, ``T3`` or ``T4``, features without that symmetry are a ``ValueError``.

        Args:
            x: The features.
            convention: ``"stress"`` has no factors, and suits stresses and stiffnesses. ``"strain"`` doubles each shear
                pair, and suits strains, compliances and the piezoelectric d. ``"mandel"`` multiplies each shear pair by
                √2, which keeps lengths and inner products.
            order: ``"voigt"`` is xx yy zz yz xz xy, ``"vasp"`` is xx yy zz xy yz zx, and ``"abaqus"`` is xx yy zz xy xz
                yz. In the plane, all are xx yy xy.

        Shape:
            - Input: ``(..., dim)``
            - Output: ``(..., 6)``, ``(..., 3, 6)`` or ``(..., 6, 6)``, and ``(..., 6, 3)`` for ``[ijk=jik]``. In the
              plane, 3 stands for 6 and 2 for 3. A term with several channels has an axis for them before these.

        Examples:
            >>> strain = torch.tensor([[1.0, 6.0, 5.0], [6.0, 2.0, 4.0], [5.0, 4.0, 3.0]])
            >>> Space("[ij=ji]").to_voigt(strain.flatten(), "strain").tolist()
            [1.0, 2.0, 3.0, 8.0, 10.0, 12.0]
        """
        return materials.to_voigt(self._structure, self._floating(x), convention, order)

    def from_voigt(self, v: Tensor, convention: str, *, order: str = "voigt") -> Tensor:
        """Returns the flat features that a Voigt form stands for. It undoes :meth:`to_voigt`.

        It takes the numbers as they are. To give them the space's other symmetries, call :meth:`symmetrize`.

        Args:
            v: The Voigt form.
            convention: ``"stress"``, ``"strain"`` or ``"mandel"``, as for :meth:`to_voigt`.
            order: ``"voigt"``, ``"vasp"`` or ``"abaqus"``, as there.

        Shape:
            - Input: the shapes that :meth:`to_voigt` gives
            - Output: ``(..., dim)``

        Examples:
            >>> Space("[ij=ji]").from_voigt(torch.arange(1, 7), "stress", order="vasp").view(3, 3).tolist()
            [[1.0, 4.0, 6.0], [4.0, 2.0, 5.0], [6.0, 5.0, 3.0]]
        """
        if not isinstance(v, Tensor):
            raise TypeError(f"a Voigt form is a torch.Tensor, got {type(v).__name__}")
        return materials.from_voigt(self._structure, _floating(v), convention, order)

    def _floating(self, x: Tensor) -> Tensor:
        check_features(x, self)
        return _floating(x)

    def _batch_shapes(self, part: Tensor, term: Term) -> list[tuple[int, ...]]:
        shapes = [self._structure.shape(term), term.shape] if term.channels == 1 else [self._structure.shape(term)]
        cuts = [(part.ndim - len(shape), shape) for shape in shapes]
        fits = [tuple(part.shape[:cut]) for cut, shape in cuts if cut >= 0 and part.shape[cut:] == shape]
        if not fits:
            raise ValueError(f"the term {term} needs a shape that ends in {shapes[0]}, got {tuple(part.shape)}")
        return fits


def _floating(x: Tensor) -> Tensor:
    return x if x.is_floating_point() or x.is_complex() else x.to(torch.get_default_dtype())


def structure(space: Space) -> Structure:
    """The inside of a space, for the library's own modules."""
    return space._structure


def alike(spec: SpaceLike, space: Space) -> Space:
    """A space with the group and layout of ``space``."""
    return Space(spec, group=space.group, layout=space.layout)


def as_spaces(*specs: SpaceLike) -> list[Space]:
    """Spaces of one group. A string or ``Irreps`` takes the group and layout of the first ``Space`` given."""
    given = [spec for spec in specs if isinstance(spec, Space)]
    if len({space.group for space in given}) > 1:
        raise ValueError("the spaces belong to different groups: " + ", ".join(f"{s} to {s.group}" for s in given))
    if not given:
        return [Space(spec) for spec in specs]
    return [spec if isinstance(spec, Space) else alike(spec, given[0]) for spec in specs]


def check_features(x: Tensor, space: Space) -> None:
    """Raise unless ``x`` is ``(..., space.dim)``."""
    if not isinstance(x, Tensor):
        raise TypeError(f"features of {space} are a torch.Tensor, got {type(x).__name__}")
    if x.ndim == 0 or x.shape[-1] != space.dim:
        advice = "Features are flat: space.join([x]) flattens shaped tensors such as (N, 3, 3)."
        if x.ndim > 3 and x.shape[1] == space.dim:
            advice = "If this is a field with its channels at axis 1, pass x.movedim(1, -1); movedim(-1, 1) goes back."
        elif looks_like_voigt(space._structure.terms, tuple(x.shape)):
            advice = (
                'If this is a Voigt form, expand it with space.from_voigt(x, "stress") or with "strain"; '
                f"space.to_voigt goes back. {advice}"
            )
        raise ValueError(f"expected a last axis of {space.dim} for {space}, got shape {tuple(x.shape)}. {advice}")
