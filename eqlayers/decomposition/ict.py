"""Irreducible Cartesian tensor decomposition: Algorithm 1, and its extension to general spaces."""

from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor

from .._limits import check_memory
from .._module import FeatureModule
from ..backends.constants import Device
from ..backends.pytorch.basis import ChangeOfBasis
from ..groups import Irrep
from ..space import Space, SpaceLike, check_features, structure
from ..tables.paths import Path, Paths, copy_matrix, describe


class Decomposition(FeatureModule):
    """Splits features into their irreducible parts, by an orthogonal change of basis.

    It is an ``nn.Module`` with no parameters. Calling it is the same as :meth:`to_spherical`.

    Args:
        space: The space of the features.

    Shape:
        - Input: ``(..., space.dim)``
        - Output: a tensor ``(..., copies, 2l+1)`` for each irrep, by its name

    Examples:
        >>> ict = Decomposition("T2")
        >>> [path.weights for path in ict.paths]
        [(0, 1, 0), (0, 1, 1), (0, 1, 2)]
        >>> ict.project(torch.arange(9.0), "0e").round().view(3, 3).diagonal()
        tensor([4., 4., 4.])
    """

    def __init__(self, space: SpaceLike, *, device: Device = None, dtype: torch.dtype | None = None) -> None:
        space = Space(space)
        dtype = structure(space).dtype(dtype)
        structure(space).check(dtype)
        super().__init__(device, dtype)
        self.space = space
        self._make_tables()

    def _build(self, device: Device, dtype: torch.dtype) -> None:
        counts = structure(self.space).counts
        self._irreps = {irrep.name: irrep for irrep in counts}
        self._shapes = {irrep.name: (count, irrep.dim) for irrep, count in counts.items()}
        self._term_copies = [
            [(irrep.name, count * term.channels) for irrep, count in term.irreps.items()]
            for term in structure(self.space).terms
        ]
        self._transform = ChangeOfBasis(structure(self.space), counts, device, dtype)

    def __repr__(self) -> str:
        return f"Decomposition({self.space})"

    @property
    def paths(self) -> Sequence[Path]:
        """One path for each copy of each irrep, in the order of :meth:`to_spherical`. Made on demand.

        A path has ``weights``, ``irrep``, ``term``, ``channel``, and its ``index`` among that irrep's copies.
        """
        return Paths(structure(self.space))

    def forward(self, x: Tensor) -> dict[str, Tensor]:
        return self.to_spherical(x)

    def to_spherical(self, x: Tensor) -> dict[str, Tensor]:
        """Returns the components of some features in the spherical basis.

        Args:
            x: The features.

        Shape:
            - Input: ``(..., space.dim)``
            - Output: a tensor ``(..., copies, 2l+1)`` for each irrep, by its name

        Examples:
            >>> {name: tuple(x.shape) for name, x in Decomposition("2xT2").to_spherical(torch.zeros(18)).items()}
            {'0e': (2, 1), '1e': (2, 3), '2e': (2, 5)}
        """
        check_features(x, self.space)
        parts = self._transform.analyze(self._floating(x).reshape(-1, self.space.dim))
        pairs = zip(self._shapes.items(), parts, strict=True)
        return {name: part.mT.reshape(*x.shape[:-1], *shape) for (name, shape), part in pairs}

    def from_spherical(self, parts: Mapping[str, Tensor]) -> Tensor:
        """Returns the features that have these spherical components. It undoes :meth:`to_spherical`.

        Args:
            parts: The components of one or more irreps, by name. An irrep that is left out counts as zero.

        Shape:
            - Input: ``(..., copies, 2l+1)`` for each irrep
            - Output: ``(..., space.dim)``

        Examples:
            >>> Decomposition("T2").from_spherical({"0e": torch.ones(1, 1)}).view(3, 3).diagonal()
            tensor([0.5774, 0.5774, 0.5774])
        """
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
        """Returns the part of some features that lies in one irrep, or in one copy of it. No matrix is formed.

        Args:
            x: The features.
            onto: The name of an irrep, or one of :attr:`paths`.

        Shape:
            - Input and output: ``(..., space.dim)``

        Examples:
            >>> x = torch.randn(3, 3)
            >>> torch.allclose(Decomposition("T2").project(x.flatten(), "1e").view(3, 3), (x - x.T) / 2, atol=1e-6)
            True
        """
        name = self._irrep(onto).name
        part = self.to_spherical(x)[name]
        if isinstance(onto, Path):
            after = part.shape[-2] - onto.index - 1
            part = torch.nn.functional.pad(part.narrow(-2, onto.index, 1), (0, 0, onto.index, after))
        return self.from_spherical({name: part})

    def path_matrix(self, path: Path) -> Tensor:
        """Returns the matrix P whose orthonormal columns take one copy of an irrep into the space.

        Args:
            path: One of :attr:`paths`, which names the copy.

        Shape:
            - Output: ``(space.dim, 2l+1)``

        Examples:
            >>> ict = Decomposition("T2")
            >>> ict.path_matrix(ict.paths[2]).shape
            torch.Size([9, 5])
        """
        if not isinstance(path, Path):
            raise TypeError(f"expected one of this decomposition's paths, got {path!r}")
        return copy_matrix(structure(self.space), self._irrep(path), path.index).to(self._like)

    def projector(self, path: Path) -> Tensor:
        """Returns the matrix P Pᵀ that projects on one copy of an irrep, where P is its :meth:`path_matrix`.

        Args:
            path: One of :attr:`paths`, which names the copy.

        Shape:
            - Output: ``(space.dim, space.dim)``

        Examples:
            >>> ict = Decomposition("T2")
            >>> ict.projector(ict.paths[2]).trace().round()
            tensor(5.)
        """
        self._check_projector()
        matrix = self.path_matrix(path)
        return matrix @ matrix.T

    def projectors(self) -> Iterator[Tensor]:
        """Yields the :meth:`projector` of each of :attr:`paths`, one at a time.

        Examples:
            >>> torch.allclose(sum(Decomposition("T2").projectors()), torch.eye(9), atol=1e-6)
            True
        """
        self._check_projector()
        return map(self.projector, self.paths)

    def to_e3nn(self, x: Tensor) -> Tensor:
        """Returns features in e3nn's flat layout for ``space.irreps``. The group must be O(3) or SO(3).

        Args:
            x: The features.

        Shape:
            - Input: ``(..., space.dim)``
            - Output: ``(..., space.irreps.dim)``

        Examples:
            >>> Decomposition("[ij=ji]").to_e3nn(torch.eye(3).flatten()).shape
            torch.Size([6])
        """
        self._check_e3nn()
        parts = self.to_spherical(x)
        flat = []
        for copies in self._term_copies:
            for name, count in copies:
                flat.append(parts[name][..., :count, :].flatten(-2))
                parts[name] = parts[name][..., count:, :]
        return torch.cat(flat, dim=-1)

    def from_e3nn(self, x: Tensor) -> Tensor:
        """Returns the features that e3nn's flat components stand for. It undoes :meth:`to_e3nn`.

        Args:
            x: Components in e3nn's layout for ``space.irreps``.

        Shape:
            - Input: ``(..., space.irreps.dim)``
            - Output: ``(..., space.dim)``

        Examples:
            >>> Decomposition("[ij=ji]").from_e3nn(torch.zeros(5, 6)).shape
            torch.Size([5, 9])
        """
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
            0 <= key.index < self._shapes[name][0] and describe(structure(self.space), irrep, key.index) == key
        ):
            raise ValueError(f"{key} is not a path of {self.space}")
        return irrep

    def _check_projector(self) -> None:
        check_memory(f"a projector of {self.space}", self.space.dim**2, self._like.element_size())

    def _check_e3nn(self) -> None:
        if self.space.group not in ("O3", "SO3"):
            raise ValueError(f"e3nn has irreps of O3 and SO3 only, not of {self.space.group}")
