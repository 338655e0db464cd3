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
from .geometry import Edges, find_edges, periodic_axes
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
    frames = []
    for number, record in enumerate(read_structures(path)):
        with naming(path, number):
            if isinstance(record, UserError):
                raise record
            frames.append(Frame(path, number, record, find_edges(record, cutoff)))
    return frames


def fingerprints(data: FilesConfig) -> dict[str, str]:
    found = {}
    for name, path in data.paths.items():
        with Path(path).open("rb") as file:
            found[name] = hashlib.file_digest(file, "sha256").hexdigest()
    return found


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
            f"{data.paths['train']} has {len(frames)} labelled frames: too few to hold out {sum(sizes)} for validation "
            "and testing, and still train on each element. Lower data.val_size or data.test_size, or give data.val"
        )
    parts = np.split(np.array(held[::-1], dtype=int), np.cumsum(sizes)[:-1])
    kept = np.setdiff1d(np.arange(len(frames)), held)
    return [[frames[index] for index in np.sort(part)] for part in (kept, *parts)]
