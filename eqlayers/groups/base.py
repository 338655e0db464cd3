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


class Group(ABC):
    """A compact matrix group: its irreps, selection rules, Clebsch-Gordan tensors and random elements."""

    named: ClassVar[Callable[[str], "Group"]]  # `get_group`, which the package sets once it has all the subclasses

    trivial: HighestWeight
    vector: HighestWeight  # the defining representation
    is_complex = False
    has_parity = False  # whether terms carry a parity apart from their weights
    accepts_parity = False  # whether the notation allows the suffixes e and o
    couples_any = False  # whether any irrep can be a factor, or only the vector
    max_symmetric_rank: int | None = None  # the highest rank at which index symmetry is supported

    def __init__(self, name: str, n: int) -> None:
        self.name, self.n = name, n

    def __repr__(self) -> str:
        return self.name

    def __reduce__(self) -> tuple[Any, ...]:
        return Group.named, (self.name,)  # caches are keyed by identity, so a copy must be the same object

    @abstractmethod
    def dim(self, l: HighestWeight) -> int:
        """The dimension of an irrep."""

    @abstractmethod
    def couple(self, factor: HighestWeight, l: HighestWeight) -> tuple[HighestWeight, ...]:
        """The selection rule: the weights in ``factor ⊗ weight``, one entry for each copy."""

    @abstractmethod
    def _clebsch_gordan(self, factor: HighestWeight, l: HighestWeight, branch: int) -> Tensor:
        """See :meth:`clebsch_gordan`. ``weight`` is not the trivial one."""

    @abstractmethod
    def parent(self, l: HighestWeight) -> HighestWeight:
        """A weight one step nearer to the trivial one, whose product with the vector holds ``weight``."""

    @abstractmethod
    def random(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Haar-random elements ``(count, n, n)`` in double precision. Reflections, if any, alternate."""

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Like :meth:`random`, but each element is independent of its place, so any of them may be a reflection."""
        pairs = self.random(2 * count, generator).unflatten(0, (count, 2))
        is_second = torch.rand(count, 1, 1, generator=generator, device=_device_of(generator)).cpu() < 0.5
        return torch.where(is_second, pairs[:, 1], pairs[:, 0])

    def label(self, l: HighestWeight) -> str:
        """How a weight is printed."""
        return str(l)

    def order(self, l: HighestWeight) -> Any:
        """The key that sorts weights."""
        return l

    def parse_weight(self, text: str) -> HighestWeight:
        """The weight that a number in a space's notation stands for."""
        raise ValueError(f"{self.name} has no terms named by a weight; write tensor powers such as T2")

    def complex_structure(self, l: HighestWeight) -> Tensor | None:
        """The second self-map J, with J² = -1, of a real irrep that has one."""
        return None

    def self_maps(self, l: HighestWeight) -> int:
        """The dimension of an irrep's space of equivariant self-maps, without building any."""
        return 1

    def irrep(self, l: HighestWeight, odd: bool = False) -> Irrep:
        """The irrep at which a path ends, in a term of the given parity."""
        name = self.label(l) + ("eo"[odd] if self.has_parity else "")
        return Irrep(self.order(l), odd, l, name, self.dim(l))

    @constant
    def clebsch_gordan(self, factor: HighestWeight, l: HighestWeight, branch: int) -> Tensor:
        """The real isometry from ``couple(factor, weight)[branch]`` into ``factor ⊗ weight``.

        Its shape is ``(factor dim, weight dim, result dim)``, in float64.
        """
        if l == self.trivial:
            return torch.eye(self.dim(factor), dtype=torch.float64).unsqueeze(1)
        return self._clebsch_gordan(factor, l, branch)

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
        if torch.compiler.is_compiling():
            cg = g.new_tensor(_raising(self.name, parent, l))
        else:
            cg = self.raising(parent, l).to(g)
        if len(cg) * cg.shape[1] <= _FEW_COMPONENTS:  # one large matrix product, in place of many tiny ones
            pairs = g.flatten(-2).unsqueeze(-1) * self.matrix(parent, g).flatten(-2).unsqueeze(-2)
            table = torch.einsum("ijk,abl->iajbkl", cg, cg).flatten(0, 3).flatten(1)
            return (pairs.flatten(-2) @ table).unflatten(-1, (cg.shape[2], cg.shape[2]))
        moved = torch.einsum("...jb,abl->...ajl", self.matrix(parent, g), cg)
        return torch.einsum("ijk,...ijl->...kl", cg, torch.einsum("...ia,...ajl->...ijl", g, moved))


@constant_under_compile
def _raising(name: str, parent: HighestWeight, l: HighestWeight) -> list[Any]:
    """As plain numbers, because the compiler cannot take two constant tensors from one function."""
    return in_new_thread(Group.named(name).raising(parent, l).tolist)


def _device_of(generator: torch.Generator | None) -> torch.device | str:
    return "cpu" if generator is None else generator.device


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
