"""Users' training files: all frames, read and checked before the first step, and split."""

import contextlib
import hashlib
import pickle
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.io.formats import get_compression
from tqdm import tqdm

from ..config import FilesConfig
from ..errors import UserError
from .geometry import SAME_PLACE, Structure, check_geometry
from .graph import find_edges
from .structures import read_structures

Labels = dict[str, np.ndarray]  # by quantity: a row for the structure, or one for each atom


@dataclass(slots=True)
class Frame:
    """A set may have millions, so a frame keeps neither its edges nor an ``Atoms``."""

    path: str
    number: int
    structure: Structure
    rest: bytes  # all else that the file said of it
    labels: Labels = field(default_factory=dict)
    weights: dict[str, float] | None = None  # if it states any but one
    state: tuple[float | None, float | None] = None, None  # charge and multiplicity

    @staticmethod
    def of(path: str, number: int, atoms: Atoms, cutoff: float) -> "Frame":
        structure = Structure.of(atoms)
        check_geometry(structure, cutoff, SAME_PLACE)
        arrays = {name: values for name, values in atoms.arrays.items() if name not in ("numbers", "positions")}
        rest = pickle.dumps((atoms.cell.array.tolist(), atoms.pbc.tolist(), atoms.info, arrays))
        return Frame(path, number, structure, rest)

    def to_atoms(self) -> Atoms:
        cell, pbc, info, arrays = pickle.loads(self.rest)
        atoms = Atoms(numbers=self.structure.numbers, positions=self.structure.positions, cell=cell, pbc=pbc, info=info)
        atoms.arrays.update(arrays)
        return atoms

    @property
    def size(self) -> int:
        return len(self.structure.numbers)

    @property
    def elements(self) -> set[int]:
        return set(self.structure.numbers.tobytes())

    def is_isolated_atom(self, cutoff: float) -> bool:
        """One atom with nothing around it, in a box or not."""
        return self.size == 1 and not find_edges([self.structure], cutoff).vectors.size

    @property
    def is_periodic(self) -> bool:
        return bool(len(self.structure.periods))


@contextlib.contextmanager
def naming(path: str, number: int) -> Iterator[None]:
    """Put the file and frame before an error's message."""
    try:
        yield
    except UserError as error:
        raise UserError(f"{path}, frame {number}: {error}") from None


def progress_bar(title: str, total: int | None, unit: str, is_shown: bool) -> tqdm:
    """It appears only if the work takes over a second."""
    return tqdm(
        desc=title, total=total, unit=unit, unit_scale=True, miniters=0, delay=1, leave=False, disable=not is_shown
    )


def read_frames(path: str, cutoff: float, shows_progress: bool = False) -> Iterator[tuple[Frame, Atoms]]:
    size = Path(path).stat().st_size if Path(path).is_file() and not get_compression(path)[1] else None
    with progress_bar(f"Reading {Path(path).name}", size, "B", shows_progress) as bar:
        for number, record in enumerate(read_structures(path, bar.update)):
            with naming(path, number):
                if isinstance(record, UserError):
                    raise record
                frame = Frame.of(path, number, record, cutoff)
            if number % 100 == 0:
                bar.set_postfix_str(f"{number:,} frames", refresh=False)
                bar.update(0)
            yield frame, record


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


def identities(frames: Sequence[Frame]) -> np.ndarray:
    """A number for each frame, which is the same for frames that agree to 10⁻⁴ Å."""

    def identity(structure: Structure) -> int:
        places = np.concatenate([structure.positions, structure.periods]).round(4) + 0.0
        return hash((structure.numbers.tobytes(), places.tobytes()))

    return np.array([identity(frame.structure) for frame in frames])


def hold_out(frames: Sequence[Frame], sizes: Sequence[int], data: FilesConfig) -> list[list[Frame]]:
    """The training frames, then some for each size: seeded, or from the end. No element leaves the training set."""
    order = np.random.RandomState(data.split_seed).permutation(len(frames)) if data.shuffle else range(len(frames))
    holders = Counter(z for frame in frames for z in frame.elements)
    held: list[int] = []
    for index in reversed(order):
        if len(held) == sum(sizes):
            break
        elements = frames[index].elements
        if all(holders[z] > 1 for z in elements):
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
