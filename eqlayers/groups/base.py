"""What the rest of the library needs to know of a group."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from .._cache import constant, in_new_thread
from .._torch import constant_under_compile

# A node of the parentage scheme. Each group picks a hashable type: an integer, a spin or a partition.
HighestWeight = Any

MAX_WEIGHT = 100
_FEW_COMPONENTS = 15  # of a vector times an irrep


class Irrep(NamedTuple):
    """A weight with its parity. Irreps sort in the order in which the library lists them."""

    order: Any
    odd: bool
    l: HighestWeight
    name: str
    dim: int


class Rules(ABC):
    """How weights couple, which is all that a path needs."""

    trivial: HighestWeight

    @abstractmethod
    def dim(self, l: HighestWeight) -> int:
        """The dimension of an irrep."""

    @abstractmethod
    def couple(self, factor: HighestWeight, l: HighestWeight) -> tuple[HighestWeight, ...]:
        """The selection rule: the weights in ``factor ⊗ weight``, one entry for each copy."""

    @abstractmethod
    def _clebsch_gordan(self, factor: HighestWeight, l: HighestWeight, branch: int) -> Tensor:
        """See :meth:`clebsch_gordan`. ``weight`` is not the trivial one."""

    def label(self, l: HighestWeight) -> str:
        """How a weight is printed."""
        return str(l)

    def order(self, l: HighestWeight) -> Any:
        """The key that sorts weights."""
        return l

    @constant
    def clebsch_gordan(self, factor: HighestWeight, l: HighestWeight, branch: int) -> Tensor:
        """The real isometry from ``couple(factor, weight)[branch]`` into ``factor ⊗ weight``.

        Its shape is ``(factor dim, weight dim, result dim)``, in float64.
        """
        if l == self.trivial:
            return torch.eye(self.dim(factor), dtype=torch.float64).unsqueeze(1)
        return self._clebsch_gordan(factor, l, branch)


class Group(Rules):
    """A compact matrix group: its irreps, selection rules, Clebsch-Gordan tensors and random elements."""

    named: ClassVar[Callable[[str], "Group"]]  # `get_group`, which the package sets once it has all the subclasses

    vector: HighestWeight  # the defining representation
    is_complex = False
    is_special = False  # whether every element has the determinant one
    has_parity = False  # whether irreps carry a parity apart from their weights
    accepts_parity = False  # whether the notation allows the suffixes e and o
    couples_any = False  # whether any irrep can be a factor, or only the vector

    def __init__(self, name: str, n: int) -> None:
        self.name, self.n = name, n
        self.ambient = self  # the group under which the indices of a restricted term couple

    def __repr__(self) -> str:
        return self.name

    def __reduce__(self) -> tuple[Any, ...]:
        return Group.named, (self.name,)  # caches are keyed by identity, so a copy must be the same object

    @abstractmethod
    def random(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Elements ``(count, n, n)`` in double precision for a check: Haar-random, and any reflections alternate."""

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Like :meth:`random`, but each element is independent of its place, so any of them may be a reflection."""
        pairs = self.random(2 * count, generator).unflatten(0, (count, 2))
        is_second = torch.rand(count, 1, 1, generator=generator, device=_device_of(generator)).cpu() < 0.5
        return torch.where(is_second, pairs[:, 1], pairs[:, 0])

    def parse_weight(self, text: str) -> HighestWeight:
        """The weight that a number in a space's notation stands for."""
        raise ValueError(f"{self.name} has no terms named by a weight; write tensor powers such as T2")

    def parse_irrep(self, text: str) -> HighestWeight:
        """The weight that a name in braces stands for."""
        raise ValueError(f'names in braces are the irreps of a point group, and {self.name} is none; pass group="Oh"')

    def parse_regular(self) -> HighestWeight:
        """The factor that stands for the regular representation."""
        raise ValueError(f"regular has a number for each element of a finite group, and {self.name} is infinite")

    def factor_text(self, l: HighestWeight) -> str:
        """How a factor is written in a space's notation."""
        return self.label(l)

    def irrep_text(self, irrep: Irrep) -> str:
        """How an irrep is written as a term."""
        return irrep.name

    def frequency(self, l: HighestWeight) -> int:
        """The highest m in an irrep, where a rotation by φ about an axis acts as one by m φ."""
        return 0

    def complex_structure(self, l: HighestWeight) -> Tensor | None:
        """The second self-map J, with J² = -1, of a real irrep that has one."""
        return None

    def self_maps(self, l: HighestWeight) -> int:
        """The dimension of an irrep's space of equivariant self-maps, without building any."""
        return 1

    def irrep(self, l: HighestWeight, odd: bool = False) -> Irrep:
        """The irrep at which a path ends, in a term of the given parity."""
        name = self.label(l) + ("eo"[odd] if self.has_parity else "")
        return Irrep(self.order(l), odd and self.has_parity, l, name, self.dim(l))

    @constant
    def products(self, a: HighestWeight, b: HighestWeight, result: HighestWeight) -> tuple[Tensor, ...]:
        """A basis of the equivariant maps ``(a dim, b dim, result dim)``: each copy in a ⊗ b, then that times any J."""
        copies = [self.clebsch_gordan(a, b, branch) for branch, l in enumerate(self.couple(a, b)) if l == result]
        turn = self.complex_structure(result)
        return tuple(copies if turn is None else (each for copy in copies for each in (copy, copy @ turn.T)))

    def restricts(self, factors: tuple[HighestWeight, ...], odd: bool, is_symmetric: bool) -> bool:
        """Whether such a term couples under :attr:`ambient`, and reaches this group's irreps by a last step."""
        return False

    def branching(self, l: HighestWeight, odd: bool) -> tuple[HighestWeight, ...]:
        """This group's weights in an irrep of :attr:`ambient`, one entry for each copy."""
        return (l,)

    def branch_matrix(self, l: HighestWeight, odd: bool, branch: int) -> Tensor:
        """Orthonormal columns that span one of those copies, in float64."""
        return torch.eye(self.ambient.dim(l), dtype=torch.float64)

    def parent(self, l: HighestWeight) -> HighestWeight:
        """For :meth:`matrix`: a weight nearer to the trivial one, whose product with the vector holds this one."""
        raise NotImplementedError

    def act(self, l: HighestWeight, g: Tensor, sign: Tensor) -> Tensor:
        """The matrices of elements on a factor of a term. ``sign`` is their determinant, ``(..., 1, 1)``."""
        return self.matrix(l, g)

    def character(self, l: HighestWeight, g: Tensor, sign: Tensor) -> Tensor:
        """The traces of :meth:`act`."""
        return self.act(l, g, sign).diagonal(dim1=-2, dim2=-1).sum(-1)

    def table(self, like: Tensor, method: str, *arguments: Any) -> Tensor:
        """The constant that a method gives, with the type and the device of ``like``. It also compiles."""
        if torch.compiler.is_compiling():
            return like.new_tensor(_as_numbers(self.name, method, *arguments))
        return getattr(self, method)(*arguments).to(like)

    def raising(self, parent: HighestWeight, l: HighestWeight) -> Tensor:
        """The Clebsch-Gordan tensor of the step from ``parent`` to ``weight``, by one vector."""
        return self.clebsch_gordan(self.vector, parent, self.couple(self.vector, parent).index(l))

    def matrix(self, l: HighestWeight, g: Tensor) -> Tensor:
        """The matrices of elements in an irrep, ``(..., n, n) -> (..., dim, dim)``, parity left aside."""
        if l == self.trivial:
            return torch.ones_like(g[..., :1, :1])
        if l == self.vector:
            return g
        parent = self.parent(l)
        cg = self.table(g, "raising", parent, l)
        if len(cg) * cg.shape[1] <= _FEW_COMPONENTS:  # one large matrix product, in place of many tiny ones
            pairs = g.flatten(-2).unsqueeze(-1) * self.matrix(parent, g).flatten(-2).unsqueeze(-2)
            table = torch.einsum("ijk,abl->iajbkl", cg, cg).flatten(0, 3).flatten(1)
            return (pairs.flatten(-2) @ table).unflatten(-1, (cg.shape[2], cg.shape[2]))
        moved = torch.einsum("...jb,abl->...ajl", self.matrix(parent, g), cg)
        return torch.einsum("ijk,...ijl->...kl", cg, torch.einsum("...ia,...ajl->...ijl", g, moved))


@constant_under_compile
def _as_numbers(name: str, method: str, *arguments: Any) -> list[Any]:
    """As plain numbers, because the compiler cannot take two constant tensors from one function."""
    return in_new_thread(lambda: getattr(Group.named(name), method)(*arguments).tolist())


def _device_of(generator: torch.Generator | None) -> torch.device | str:
    return "cpu" if generator is None else generator.device


def uniform(count: int, generator: torch.Generator | None) -> Tensor:
    """Random numbers in [0, 1), in double precision on the CPU."""
    device = torch.device(_device_of(generator))
    dtype = torch.float64 if device.type == "cpu" else torch.float32  # Apple's GPUs have no double precision
    return torch.rand(count, generator=generator, device=device, dtype=dtype).cpu().double()


def haar(n: int, count: int, generator: torch.Generator | None, *, unitary: bool, special: bool) -> Tensor:
    """Haar-random orthogonal or unitary matrices ``(count, n, n)``. In O(n), every second one reflects."""
    dtype = torch.complex128 if unitary else torch.float64
    device = torch.device(_device_of(generator))
    single = torch.complex64 if unitary else torch.float32  # Apple's GPUs have no double precision
    normal = torch.randn(
        count, n, n, dtype=dtype if device.type == "cpu" else single, generator=generator, device=device
    )
    q, r = torch.linalg.qr(normal.cpu().to(dtype))
    q = q * r.diagonal(dim1=-2, dim2=-1).sgn().unsqueeze(-2)
    if special or not unitary:
        q[..., 0] *= torch.linalg.det(q).sgn().conj().unsqueeze(-1)
    if not special and not unitary:
        q[1::2, :, 0] *= -1
    return q
