"""Irreducible Cartesian tensor decomposition: Algorithm 1, and its extension to general spaces."""

from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor

from .._limits import check_memory
from ..execution.constants import Device
from ..execution.definitions.transform import Transform, check_space
from ..execution.module import FeatureModule
from ..groups import Irrep
from ..spaces import Space, SpaceLike, check_features
from ..spaces.space import structure
from ..tables.copies import Path, Paths, copy_matrix, describe


class Decomposition(FeatureModule):
    """The orthogonal change of basis between a space and its irreps, and the projectors that it gives.

    It is an ``nn.Module`` with no parameters. Calling it is :meth:`to_spherical`.

    >>> ict = Decomposition("T2")
    >>> [path.weights for path in ict.paths]
    [(0, 1, 0), (0, 1, 1), (0, 1, 2)]
    >>> ict.project(torch.arange(9.0), "0e").round().view(3, 3).diagonal()
    tensor([4., 4., 4.])
    """

    def __init__(self, space: SpaceLike, *, device: Device = None, dtype: torch.dtype | None = None) -> None:
        space = Space(space)
        dtype = structure(space).dtype(dtype)
        check_space(space, dtype)
        super().__init__(device, dtype)
        self.space = space
        counts = structure(self.space).counts
        self._irreps = {irrep.name: irrep for irrep in counts}
        self._shapes = {irrep.name: (count, irrep.dim) for irrep, count in counts.items()}
        self._term_copies = [
            [(irrep.name, count * term.channels) for irrep, count in term.irreps.items()]
            for term in structure(self.space).terms
        ]
        self._transform = Transform(self.space, counts, device, dtype)

    def __repr__(self) -> str:
        return f"Decomposition({self.space})"

    @property
    def paths(self) -> Sequence[Path]:
        """One path for each copy of each irrep, in the order of :meth:`to_spherical`. Made on demand.

        A path has ``weights``, ``irrep``, ``term``, ``channel``, and its ``index`` among that irrep's copies.
        """
        return Paths(self.space)

    def forward(self, x: Tensor) -> dict[str, Tensor]:
        return self.to_spherical(x)

    def to_spherical(self, x: Tensor) -> dict[str, Tensor]:
        """``(..., dim)`` to a tensor ``(..., copies, 2l+1)`` for each irrep."""
        check_features(x, self.space)
        parts = self._transform.analyze(self._floating(x).reshape(-1, self.space.dim))
        pairs = zip(self._shapes.items(), parts, strict=True)
        return {name: part.mT.reshape(*x.shape[:-1], *shape) for (name, shape), part in pairs}

    def from_spherical(self, parts: Mapping[str, Tensor]) -> Tensor:
        """Undo :meth:`to_spherical`. An irrep that is left out counts as zero."""
        if not parts:
            raise ValueError(f"from_spherical needs at least one of the irreps {', '.join(self._shapes)}")
        parts = {name: self._floating(part) for name, part in parts.items()}
        first = next(iter(parts.values()))
        batch = first.shape[:-2]
        for name, part in parts.items():
            expected = (*batch, *self._shapes[self._irrep(name).name])
            if part.shape != expected:
                raise ValueError(f"expected shape {expected} for {name}, got {tuple(part.shape)}")
        full = [
            (parts[name] if name in parts else first.new_zeros(*batch, *shape)).reshape(-1, *shape).mT
            for name, shape in self._shapes.items()
        ]
        return self._transform.synthesize(full).view(*batch, self.space.dim)

    def project(self, x: Tensor, onto: str | Path) -> Tensor:
        """The part of ``x`` in one irrep or one path, ``(..., dim) -> (..., dim)``. No matrix is formed."""
        name = self._irrep(onto).name
        part = self.to_spherical(x)[name]
        if isinstance(onto, Path):
            after = part.shape[-2] - onto.index - 1
            part = torch.nn.functional.pad(part.narrow(-2, onto.index, 1), (0, 0, onto.index, after))
        return self.from_spherical({name: part})

    def path_matrix(self, path: Path) -> Tensor:
        """P, ``(dim, 2l+1)``, whose orthonormal columns take the path's irrep into the space."""
        if not isinstance(path, Path):
            raise TypeError(f"expected one of this decomposition's paths, got {path!r}")
        return copy_matrix(self.space, self._irrep(path), path.index).to(self._like)

    def projector(self, path: Path) -> Tensor:
        """P Pᵀ, ``(dim, dim)``."""
        self._check_projector()
        matrix = self.path_matrix(path)
        return matrix @ matrix.T

    def projectors(self) -> Iterator[Tensor]:
        """The projector of each of :attr:`paths`, one at a time."""
        self._check_projector()
        return map(self.projector, self.paths)

    def to_e3nn(self, x: Tensor) -> Tensor:
        """``(..., dim)`` to e3nn's flat layout for ``space.irreps``."""
        self._check_e3nn()
        parts = self.to_spherical(x)
        flat = []
        for copies in self._term_copies:
            for name, count in copies:
                flat.append(parts[name][..., :count, :].flatten(-2))
                parts[name] = parts[name][..., count:, :]
        return torch.cat(flat, dim=-1)

    def from_e3nn(self, x: Tensor) -> Tensor:
        """Undo :meth:`to_e3nn`."""
        self._check_e3nn()
        runs = [(name, count, self._shapes[name][1]) for copies in self._term_copies for name, count in copies]
        sizes = [count * dim for _, count, dim in runs]
        if x.ndim == 0 or x.shape[-1] != sum(sizes):
            raise ValueError(
                f"expected a last axis of {sum(sizes)} for {self.space.irreps}, got shape {tuple(x.shape)}"
            )
        parts: dict[str, list[Tensor]] = {name: [] for name in self._shapes}
        for (name, count, dim), run in zip(runs, x.split(sizes, dim=-1), strict=True):
            parts[name].append(run.unflatten(-1, (count, dim)))
        return self.from_spherical({name: torch.cat(found, dim=-2) for name, found in parts.items()})

    def _irrep(self, key: str | Path) -> Irrep:
        name = key.irrep if isinstance(key, Path) else str(key)
        if name not in self._irreps:
            raise ValueError(f"{self.space} holds no irrep {name!r}; it holds {', '.join(self._irreps)}")
        irrep = self._irreps[name]
        if isinstance(key, Path) and not (
            0 <= key.index < self._shapes[name][0] and describe(self.space, irrep, key.index) == key
        ):
            raise ValueError(f"{key} is not a path of {self.space}")
        return irrep

    def _check_projector(self) -> None:
        check_memory(f"a projector of {self.space}", self.space.dim**2, self._like.element_size())

    def _check_e3nn(self) -> None:
        if not structure(self.space).group.accepts_parity:
            raise ValueError(f"e3nn has irreps of O3 and SO3 only, not of {self.space.group}")
