"""Whether energies, forces and stresses are derivatives of one function.

Between two frames of one basin, the change in a label is compared with what the forces predict: by their work along
the way, or through a model that has learned them. A slope is the one over the other.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import orthogonal_procrustes

from . import basins
from .frames import Frame, Labels
from .graph import find_edges
from .orders import orders_by_symmetry, reordered
from .pair_fit import predict_by_pairs

_MOST_FRAMES, _MOST_EDGES = 200, 200_000
_BLOCK = 5  # frames that are taken in a row, as they are likely to share a basin
_LARGEST_ERROR = 0.6  # of a frame's forces, for a model to speak of that frame
# A slope counts if the labels follow the prediction this closely, and this many standard errors beyond chance.
_LEAST_CORRELATION, _LEAST_SIGNIFICANCE = 0.8, 5.0
# Real stresses are noisier, and have five components to tell by. At such a correlation, though, a model's shear
# may be too small by a factor of up to _VAGUE. Any wrong unit is off by more.
_LEAST_FOR_STRESS, _VAGUE = 0.5, 30.0
_LEAST_GAIN = 2.0  # standard errors, by which another order of the components must correlate better
_OFF_DIAGONAL = [1, 2, 5]
_LEAST_FOR_WORK = 0.9  # it is exact in a harmonic well, so less means that the frames are too far apart
_LONGEST_MOVE = 0.4  # Å. A longer straight way could pass over a barrier
_LEAST_CHANGE = 0.25  # of the atoms' force sizes. Along a scan they barely change, and a model repeats one error


class Comparison:
    """Of a sample of these frames. ``items`` are their places, and ``slopes`` is what could be told with no network.

    The stresses were read in ``order``. ``by_symmetry`` is what the crystals' symmetry says of that.
    ``better_order`` is set once a prediction shows that they were written in another order which the symmetry allows.
    """

    def __init__(self, frames: Sequence[Frame], neighbours: float, cutoff: float, order: str = "voigt") -> None:
        self._order, self.by_symmetry = order, orders_by_symmetry(frames, "stress", order)
        self.better_order: str | None = None
        searched = {item: find_edges([frames[item].structure], cutoff) for item in _sample(frames, neighbours)}
        sizes = {item: _size(frames[item].labels["forces"]) for item, own in searched.items() if len(own.vectors)}
        # A few frames with very close atoms would decide a fit.
        typical = np.median([size for size in sizes.values() if size] or [0])
        self.items = [item for item, size in sizes.items() if size < 10 * typical]
        self._frames, self.slopes = [frames[item] for item in self.items], {}
        self._pairs: dict[str, basins.Pairs] = {}
        if not self.items:
            return
        structures, edges = [frame.structure for frame in self._frames], [searched[item] for item in self.items]
        found = {"energy": basins.in_one_basin(structures, edges, cutoff), "stress": basins.in_one_cell(structures)}
        for name, pairs in found.items():
            is_known = np.array([np.isfinite(frame.labels[name]).all() for frame in self._frames])
            if is_known[pairs].all(1).any():
                self._pairs[name] = pairs[is_known[pairs].all(1)]
        if self._pairs and (predicted := predict_by_pairs(self._frames, edges, cutoff)):
            self.slopes = self.slopes_over(predicted)
        if "energy" in self._pairs and (slope := self._slope_over_work()) is not None:
            self.slopes = self.slopes | {"energy": slope}

    @property
    def quantities(self) -> list[str]:
        """Those that some frames allow to compare."""
        return list(self._pairs)

    def unknown(self) -> list[str]:
        return [name for name in self._pairs if name not in self.slopes]

    def settle(self, slopes: dict[str, float]) -> dict[str, float]:
        """Take over those that were unknown, and give all that are known."""
        self.slopes = slopes | self.slopes
        return self.slopes

    def slopes_over(self, predicted: Sequence[Labels]) -> dict[str, float]:
        """Where they can be told. ``predicted`` has a model's labels for each of ``items``."""
        forces = [(frame.labels["forces"], own["forces"]) for frame, own in zip(self._frames, predicted, strict=True)]
        is_learned = np.array([_size(own - given) < _LARGEST_ERROR * _size(given) for given, own in forces])
        found = {}
        for name, pairs in self._pairs.items():
            pairs = pairs[is_learned[pairs].all(1) & [_differ(*(forces[n][0] for n in pair)) for pair in pairs]]
            given = self._changes(name, [frame.labels for frame in self._frames], pairs)
            expected = self._changes(name, predicted, pairs)
            agreement = _agreement(given, expected)
            if name == "stress":
                self.better_order = self.better_order or self._better_order(given, expected)
            # A weak correlation tells a stress's sign, and a size that is either about right or very far off.
            is_plain = name == "stress" and not math.log(3) < abs(math.log(agreement.ratio)) < math.log(_VAGUE)
            if agreement.counts(_LEAST_FOR_STRESS if is_plain else _LEAST_CORRELATION):
                found[name] = agreement.slope
        return found

    def _better_order(self, labels: np.ndarray, predicted: np.ndarray) -> str | None:
        names = [self._order, *(self.by_symmetry.better or self.by_symmetry.possible)]
        shears = {name: reordered(labels, name, self._order)[:, _OFF_DIAGONAL] for name in names}
        found = {name: _agreement(shear, predicted[:, _OFF_DIAGONAL]) for name, shear in shears.items()}
        # Fisher's transform gives a correlation a standard error of one over the root of the freedom.
        scores = {name: math.atanh(min(abs(each.correlation), 0.999)) for name, each in found.items()}
        best = max(scores, key=scores.__getitem__)
        gain = (scores[best] - scores[self._order]) * math.sqrt(found[best].freedom / 2)
        return best if found[best].counts(_LEAST_FOR_STRESS) and gain > _LEAST_GAIN else None

    def _changes(self, name: str, labels: Sequence[Labels], pairs: basins.Pairs) -> np.ndarray:
        """A row for each pair. Forces leave the pressure open, and so the energy's dependence on the density."""
        values = np.array([np.ravel(own[name]) for own in labels])
        changes = values[pairs[:, 1]] - values[pairs[:, 0]]
        if name == "stress":
            return changes - changes[:, ::4].mean(1, keepdims=True) * np.eye(3).ravel()
        sizes = np.array([frame.size for frame in self._frames])
        density = np.nan_to_num(sizes / np.array([frame.structure.volume for frame in self._frames]))
        trends = sizes[:, None] * density[:, None] ** [1, 2]
        trends = trends[pairs[:, 1]] - trends[pairs[:, 0]]
        return changes - trends @ np.linalg.lstsq(trends, changes, rcond=1e-9)[0] if len(pairs) else changes

    def _slope_over_work(self) -> float | None:
        rows = []
        for one, other in ((self._frames[first], self._frames[second]) for first, second in self._pairs["energy"]):
            if (work := _work(one, other)) is not None:
                rows.append([(other.labels["energy"] - one.labels["energy"]).item(), -work])
        table = np.reshape(rows, (-1, 2))
        agreement = _agreement(table[:, :1], table[:, 1:])
        return agreement.slope if agreement.counts(_LEAST_FOR_WORK) else None


def _sample(frames: Sequence[Frame], neighbours: float) -> list[int]:
    usable = [item for item, frame in enumerate(frames) if math.isfinite(frame.labels["forces"].sum())]
    usable.sort(key=lambda item: hash(tuple(sorted(frames[item].structure.numbers.tobytes()))))
    edges = neighbours * sum(frames[item].size for item in usable)
    step = max(1, math.ceil(len(usable) / _MOST_FRAMES), math.ceil(edges / _MOST_EDGES))
    return [item for place, item in enumerate(usable) if place // _BLOCK % step == 0]


def _size(forces: np.ndarray) -> float:
    return float(np.sqrt(np.square(forces).mean()))


def _differ(one: np.ndarray, other: np.ndarray) -> bool:
    sizes = np.linalg.norm([one, other], axis=2)
    return _size(sizes[0] - sizes[1]) > _LEAST_CHANGE * _size(sizes)


def _work(one: Frame, other: Frame) -> float | None:
    """Of the mean force, on the straight way between two near frames of the same atoms in the same cell."""
    start, end, forces = one.structure, other.structure, other.labels["forces"]
    if not np.array_equal(start.numbers, end.numbers) or not np.array_equal(start.periods, end.periods):
        return None
    if len(start.periods):
        moves = end.positions - start.positions
        moves = moves - np.round(moves @ np.linalg.pinv(start.periods)) @ start.periods
    else:
        before, after = (structure.positions - structure.positions.mean(0) for structure in (start, end))
        turn = orthogonal_procrustes(after, before)[0]
        moves, forces = after @ turn - before, forces @ turn
    if np.linalg.norm(moves, axis=1).max() > _LONGEST_MOVE:
        return None
    return float(np.sum((one.labels["forces"] + forces) * moves)) / 2


class _Agreement(NamedTuple):
    correlation: float = 0.0
    ratio: float = 1.0  # of the labels' size to the prediction's
    freedom: float = 1.0

    @property
    def slope(self) -> float:
        return math.copysign(self.ratio, self.correlation)

    def counts(self, least_correlation: float) -> bool:
        significance = abs(self.correlation) * math.sqrt((self.freedom - 1) / max(1 - self.correlation**2, 1e-12))
        return abs(self.correlation) >= least_correlation and significance >= _LEAST_SIGNIFICANCE


def _agreement(labels: np.ndarray, predicted: np.ndarray) -> _Agreement:
    """From a row for each pair of frames. Large rows are scaled down, so that a few between basins decide nothing."""
    lengths = np.linalg.norm([labels, predicted], axis=2)
    is_changed = lengths.min(0) > 1e-9 * lengths.max(initial=0)
    if is_changed.sum() < 8:
        return _Agreement()
    # A frame is in two pairs, on average, and a shear has three or five components.
    freedom = is_changed.sum() * (0.5 if labels.shape[1] == 1 else 1.5)
    lengths = lengths[:, is_changed]
    excess = (lengths / np.quantile(lengths, 0.7, axis=1, keepdims=True)).max(0).clip(min=1)
    labels, predicted = ((rows[is_changed] / excess[:, None]).ravel() for rows in (labels, predicted))
    sizes = np.linalg.norm([labels, predicted], axis=1)
    return _Agreement(float(labels @ predicted / sizes.prod()), float(sizes[0] / sizes[1]), freedom)
