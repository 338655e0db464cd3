"""Users' training files: all frames, read and checked before the first step, and split."""

import contextlib
import hashlib
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms

from ..config import FilesConfig
from ..errors import UserError
from .geometry import SAME_PLACE, SHORTEST, Edges, find_edges, periodic_axes
from .structures import read_structures


class Frame(NamedTuple):
    path: str
    number: int
    atoms: Atoms
    edges: Edges

    @property
    def is_isolated_atom(self) -> bool:
        """One atom with nothing around it, in a box or not."""
        return len(self.atoms) == 1 and not len(self.edges.vectors)

    @property
    def is_periodic(self) -> bool:
        return bool(periodic_axes(self.atoms).any())


@contextlib.contextmanager
def naming(path: str, number: int) -> Iterator[None]:
    """Put the file and frame before an error's message."""
    try:
        yield
    except UserError as error:
        raise UserError(f"{path}, frame {number}: {error}") from None


def read_frames(path: str, cutoff: float) -> list[Frame]:
    """Some may have very close atoms, which teach the repulsion. If most have, the lengths are in another unit."""
    frames = []
    for number, record in enumerate(read_structures(path)):
        with naming(path, number):
            if isinstance(record, UserError):
                raise record
            frames.append(Frame(path, number, record, find_edges(record, cutoff, SAME_PLACE)))
    close = [frame for frame in frames if (np.linalg.norm(frame.edges.vectors, axis=1) < SHORTEST).any()]
    if 2 * len(close) > sum(len(frame.edges.vectors) > 0 for frame in frames):
        with naming(path, close[0].number):
            find_edges(close[0].atoms, cutoff)
    return frames


def fingerprints(paths: dict[str, list[str]]) -> dict[str, str]:
    """For each split, its files' SHA-256, with spaces between them."""

    def digest(path: str) -> str:
        with Path(path).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    return {split: " ".join(map(digest, files)) for split, files in paths.items()}


def name_of(frames: Sequence[Frame]) -> str:
    """Of the files that these are from."""
    first, *others = dict.fromkeys(frame.path for frame in frames)
    return f"{first} (with {len(others)} more)" if others else first


def count_among(frames: Sequence[Frame], others: Sequence[Frame]) -> int:
    """How many of ``frames`` are also among ``others``, to 10⁻⁴ Å."""

    def identity(atoms: Atoms) -> int:
        places = np.concatenate([atoms.positions, atoms.cell.array * periodic_axes(atoms)[:, None]]).round(4) + 0.0
        return hash((atoms.numbers.tobytes(), places.tobytes()))

    known = {identity(frame.atoms) for frame in others}
    return sum(identity(frame.atoms) in known for frame in frames)


def hold_out(frames: Sequence[Frame], sizes: Sequence[int], data: FilesConfig) -> list[list[Frame]]:
    """The training frames, then some for each size: seeded, or from the end. No element leaves the training set."""
    order = np.random.RandomState(data.split_seed).permutation(len(frames)) if data.shuffle else range(len(frames))
    holders = Counter(z for frame in frames for z in set(frame.atoms.numbers))
    held: list[int] = []
    for index in reversed(order):
        elements = set(frames[index].atoms.numbers)
        if len(held) < sum(sizes) and all(holders[z] > 1 for z in elements):
            holders.subtract(elements)
            held.append(index)
    if len(held) < sum(sizes):
        raise UserError(
            f"{name_of(frames)} has {len(frames)} labelled frames: too few to hold out {sum(sizes)} for validation "
            "and testing, and still train on each element. Lower data.val_size or data.test_size, or give data.val"
        )
    parts = np.split(np.array(held[::-1], dtype=int), np.cumsum(sizes)[:-1])
    kept = np.setdiff1d(np.arange(len(frames)), held)
    return [[frames[index] for index in np.sort(part)] for part in (kept, *parts)]
