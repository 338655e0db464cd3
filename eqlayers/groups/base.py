"""What the rest of the library needs to know of a group."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from .._cache import constant, isolated
from .._torch import constant_under_compile

# A node of the parentage scheme. Each group picks a hashable type: an integer, a spin or a partition.
Weight = Any

MAX_WEIGHT = 100
_FEW_COMPONENTS = 15  # of a vector times an irrep


class Irrep(NamedTuple):
    """A weight with its parity. Irreps sort in the order in which the library lists them."""

    order: Any
    odd: bool
    weight: Weight
    name: str
    dim: int


class Group(ABC):
    """A compact matrix group: its irreps, selection rules, Clebsch-Gordan tensors and random elements."""

    named: ClassVar[Callable[[str], "Group"]]  # `get_group`, which the package sets once it has all the subclasses

    trivial: Weight
    vector: Weight  # the defining representation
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
    def dim(self, weight: Weight) -> int:
        """The dimension of an irrep."""

    @abstractmethod
    def couple(self, factor: Weight, weight: Weight) -> tuple[Weight, ...]:
        """The selection rule: the weights in ``factor ⊗ weight``, one entry for each copy."""

    @abstractmethod
    def _clebsch_gordan(self, factor: Weight, weight: Weight, branch: int) -> Tensor:
        """See :meth:`clebsch_gordan`. ``weight`` is not the trivial one."""

    @abstractmethod
    def parent(self, weight: Weight) -> Weight:
        """A weight one step nearer to the trivial one, whose product with the vector holds ``weight``."""

    @abstractmethod
    def random(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Haar-random elements ``(count, n, n)`` in double precision. Reflections, if any, alternate."""

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Like :meth:`random`, but each element is independent of its place, so any of them may be a reflection."""
        pairs = self.random(2 * count, generator).unflatten(0, (count, 2))
        is_second = torch.rand(count, 1, 1, generator=generator, device=_device_of(generator)).cpu() < 0.5
        return torch.where(is_second, pairs[:, 1], pairs[:, 0])

    def label(self, weight: Weight) -> str:
        """How a weight is printed."""
        return str(weight)

    def order(self, weight: Weight) -> Any:
        """The key that sorts weights."""
        return weight

    def parse_weight(self, text: str) -> Weight:
        """The weight that a number in a space's notation stands for."""
        raise ValueError(f"{self.name} has no terms named by a weight; write tensor powers such as T2")

    def complex_structure(self, weight: Weight) -> Tensor | None:
        """The second self-map J, with J² = -1, of a real irrep that has one."""
        return None

    def self_maps(self, weight: Weight) -> int:
        """The dimension of an irrep's space of equivariant self-maps, without building any."""
        return 1

    def irrep(self, weight: Weight, odd: bool = False) -> Irrep:
        """The irrep at which a path ends, in a term of the given parity."""
        name = self.label(weight) + ("eo"[odd] if self.has_parity else "")
        return Irrep(self.order(weight), odd, weight, name, self.dim(weight))

    @constant
    def clebsch_gordan(self, factor: Weight, weight: Weight, branch: int) -> Tensor:
        """The real isometry from ``couple(factor, weight)[branch]`` into ``factor ⊗ weight``.

        Its shape is ``(factor dim, weight dim, result dim)``, in float64.
        """
        if weight == self.trivial:
            return torch.eye(self.dim(factor), dtype=torch.float64).unsqueeze(1)
        return self._clebsch_gordan(factor, weight, branch)

    def raising(self, parent: Weight, weight: Weight) -> Tensor:
        """The Clebsch-Gordan tensor of the step from ``parent`` to ``weight``, by one vector."""
        return self.clebsch_gordan(self.vector, parent, self.couple(self.vector, parent).index(weight))

    def matrix(self, weight: Weight, g: Tensor) -> Tensor:
        """The matrices of elements in an irrep, ``(..., n, n) -> (..., dim, dim)``, parity left aside."""
        if weight == self.trivial:
            return torch.ones_like(g[..., :1, :1])
        if weight == self.vector:
            return g
        parent = self.parent(weight)
        if torch.compiler.is_compiling():
            cg = g.new_tensor(_raising(self.name, parent, weight))
        else:
            cg = self.raising(parent, weight).to(g)
        if len(cg) * cg.shape[1] <= _FEW_COMPONENTS:  # one large matrix product, in place of many tiny ones
            pairs = g.flatten(-2).unsqueeze(-1) * self.matrix(parent, g).flatten(-2).unsqueeze(-2)
            table = torch.einsum("ijk,abl->iajbkl", cg, cg).flatten(0, 3).flatten(1)
            return (pairs.flatten(-2) @ table).unflatten(-1, (cg.shape[2], cg.shape[2]))
        moved = torch.einsum("...jb,abl->...ajl", self.matrix(parent, g), cg)
        return torch.einsum("ijk,...ijl->...kl", cg, torch.einsum("...ia,...ajl->...ijl", g, moved))


@constant_under_compile
def _raising(name: str, parent: Weight, weight: Weight) -> list[Any]:
    """As plain numbers, because the compiler cannot take two constant tensors from one function."""
    return isolated(Group.named(name).raising(parent, weight).tolist)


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
