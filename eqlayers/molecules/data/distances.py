"""The distances in a set of frames, which may be too many to list each one's neighbours."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from .frames import Frame, naming, progress_bar
from .geometry import SAME_PLACE, SHORTEST
from .graph import checked_edges, find_edges, find_nearest

_BLOCK, _SAMPLE = 2000, 15_000  # atoms


def _blocks(frames: Sequence[Frame]) -> Iterator[Sequence[Frame]]:
    start = atoms = 0
    for end, frame in enumerate(frames, 1):
        atoms += frame.size
        if atoms >= _BLOCK or end == len(frames):
            yield frames[start:end]
            start, atoms = end, 0


def mean_neighbours(frames: Sequence[Frame], cutoff: float) -> float:
    """Of an atom. A large set is sampled evenly."""
    sample = frames[:: 1 + sum(frame.size for frame in frames) // _SAMPLE]
    edges = sum(len(find_edges([frame.structure for frame in block], cutoff).vectors) for block in _blocks(sample))
    return edges / sum(frame.size for frame in sample)


def check_distances(
    splits: Sequence[Sequence[Frame]], elements: list[int], cutoff: float, shows_progress: bool
) -> np.ndarray:
    """Refuse atoms that are too close. Gives each two elements' least distance in the first split, or the cutoff.

    Some frames may have very close atoms, which teach the repulsion. If most of a file's have, it is in another unit.
    """
    shortest = np.full((len(elements),) * 2, cutoff)
    close: dict[str, list[Frame]] = defaultdict(list)
    with progress_bar("Checking distances", sum(map(len, splits)), " frames", shows_progress) as bar:
        for frames in splits:
            for block in _blocks(frames):
                for frame in _close_frames(block, elements, shortest if frames is splits[0] else None):
                    close[frame.path].append(frame)
                bar.update(len(block))
    bonded = Counter(frame.path for frames in splits for frame in frames if frame.size > 1)
    for path, frames in close.items():
        for frame in sorted(frames, key=lambda frame: frame.number):
            with naming(path, frame.number):
                checked_edges(frame.structure, cutoff, SHORTEST if 2 * len(frames) > bonded[path] else SAME_PLACE)
    return shortest


def _close_frames(block: Sequence[Frame], elements: list[int], shortest: np.ndarray | None) -> list[Frame]:
    """Also lowers ``shortest``. The search reaches only as far as could do that, which is soon a short way."""
    structures = [frame.structure for frame in block]
    kinds = np.searchsorted(elements, np.concatenate([structure.numbers for structure in structures]))
    reach = SHORTEST if shortest is None else max(SHORTEST, shortest[np.ix_(*[np.unique(kinds)] * 2)].max())
    atom, kind, distance = find_nearest(structures, kinds, reach)
    if shortest is not None:
        np.minimum.at(shortest, (kinds[atom], kind), distance)
        np.minimum(shortest, shortest.T, out=shortest)
    owners = np.searchsorted(np.cumsum([frame.size for frame in block]), atom[distance < SHORTEST], "right")
    return [block[number] for number in np.unique(owners)]
