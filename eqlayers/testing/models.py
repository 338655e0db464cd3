"""The equivariance of a whole model, on the user's own data."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..space import structure
from .culprit import find_culprit
from .entries import Motion, call, contents, look_up, read_entries
from .errors import (
    Change,
    Judge,
    Trial,
    check_tolerance,
    check_trials,
    coarsest,
    distance,
    exact,
    name_terms,
    size_of,
    split_terms,
    unchanged,
)
from .subject import module_of

_SHAKE, _SHAKES = 0.3, 3  # how far the inputs move, in units of their own scale, to show how the outputs vary
_VANISHING = 0.01  # a term's size over its variation, below which the data tells little about it


def assert_equivariant_on(
    model: Callable[..., Any],
    data: Any,
    inputs: Any,
    outputs: Any,
    *,
    tolerance: float | None = None,
    trials: int = 8,
    seed: int = 0,
) -> None:
    """Raises ``AssertionError`` unless a model's outputs move with its data, by rotations, reflections and shifts.

    Each term is judged as by :func:`assert_equivariant`, and its variation is found by shaking the inputs. A term may
    vanish on your data, as the forces in a perfect crystal do. The check is then repeated with shaken positions.

    A failure names the term, the kind of motion, and the first submodule that breaks the symmetry. Forward hooks find
    that submodule from the lengths of the rows of hidden features. So a fault that changes no length, such as a wrong
    parity, is reported without one.

    Args:
        model: It is called as ``model(data)`` on a dict or a torch-geometric ``Data``, and as ``model(*data)`` on a
            tuple, each time on a deep copy.
        data: One real input of the model. Its tensors may be flat or have their full shape.
        inputs: A space for each entry of the data that moves, as in ``{"pos": "position", "cell": "3xT1"}``. A
            ``"position"`` is a vector that is also translated. A tuple's entries are named by their places, or by a
            list with ``None`` for the others. A lone tensor needs only its space. One ``Space`` among these names sets
            the group and the layout of all.
        outputs: The same for the model's result, which may also hold a ``"position"``.
        tolerance: The relative error that passes whatever the noise is, as for :func:`assert_equivariant`.
        trials: The number of group elements. Under O(n), every second one is a reflection. Under a point group, the
            first four or fewer generate all others.
        seed: The seed of the random motions.

    Examples:
        >>> def spring(data):
        ...     bond = data["pos"][1] - data["pos"][0]
        ...     return {"energy": bond @ bond / 2, "forces": torch.stack([bond, -bond])}
        >>> data = {"pos": torch.eye(3)[:2]}
        >>> assert_equivariant_on(spring, data, {"pos": "position"}, {"energy": "T0", "forces": "T1"})
    """
    check_trials(trials)
    check_tolerance(tolerance)
    case, generator = _Case(model, data, inputs, outputs), torch.Generator().manual_seed(seed)
    motions, variations = case.motions(trials, generator), case.variations(generator)
    judge = Judge(variations, max(case.scales), case.dtype, tolerance)
    case.check(motions, judge, "")
    pairs = zip(case.terms(case.results), variations, strict=True)
    if any(size_of(y) < _VANISHING * variation < math.inf for y, variation in pairs):
        shaken = zip(case.inputs, case.rows, case.shaken(generator), strict=True)
        case.start_from([new if entry.is_position else old for entry, old, new in shaken])
        case.check(motions, judge, " of shaken positions")
    judge.check_certain(case.names)


class _Case:
    """A model, its data, and its results for the data as it is."""

    def __init__(self, model: Callable[..., Any], data: Any, inputs: Any, outputs: Any) -> None:
        self.model, self.data = model, (data,) if isinstance(data, Tensor) else data
        self.module = module_of(model)
        self.inputs, self.outputs = read_entries(inputs, outputs)
        given = look_up(contents(self.data), self.inputs, "the data")
        for entry, x in zip(self.inputs, given, strict=True):
            if not (x.is_complex() or x.is_floating_point() and not structure(entry.space).group.is_complex):
                raise TypeError(f"the entry {entry.key!r} is {x.dtype}, which {entry.space.group} cannot move")
        self.names = [name for entry in self.outputs for name in name_terms(entry.space, f"output {entry.key!r}")]
        results = self.start_from([entry.rows(exact(x)) for entry, x in zip(self.inputs, given, strict=True)])
        self.dtype = coarsest([x.dtype for x in (*given, *results)])
        pairs = zip(self.inputs, self.rows, strict=True)
        self.scales = [_spacing(x) if entry.is_position else size_of(x) for entry, x in pairs]

    def start_from(self, rows: list[Tensor]) -> list[Tensor]:
        """Take these as the inputs before any motion, and return the model's own results for them."""
        self.rows, results = rows, self.run(rows)
        self.results = [entry.rows(exact(y)) for entry, y in zip(self.outputs, results, strict=True)]
        return results

    def shaken(self, generator: torch.Generator) -> list[Tensor]:
        return [
            x + _SHAKE * scale * entry.space.randn(len(x), device="cpu", dtype=x.dtype, generator=generator)
            for entry, x, scale in zip(self.inputs, self.rows, self.scales, strict=True)
        ]

    def variations(self, generator: torch.Generator) -> list[float]:
        """How far each term moves when the inputs are shaken. Infinity stands for unknown."""
        terms, found = self.terms(self.results), []
        for _ in range(_SHAKES):
            try:
                found.append(list(map(distance, terms, self.terms(self.run(self.shaken(generator))))))
            except Exception:  # the model may refuse such inputs, and that is no fault of its symmetry
                found.append([math.inf] * len(terms))
        return [max(filter(math.isfinite, each), default=math.inf) for each in zip(*found, strict=True)]

    def motions(self, trials: int, generator: torch.Generator) -> list[Motion]:
        """One kind at a time, so that a failure names it. Reflections come after rotations, which they include."""
        group = structure(self.inputs[0].space).group
        elements, rest = group.random(trials, generator), torch.zeros(group.n, dtype=torch.float64, device="cpu")
        reflects = (torch.linalg.det(elements).real < 0) & (not group.is_complex)
        motions = [Motion("rotation", g, rest) for g in elements[~reflects]]
        motions += [Motion("reflection", g, rest) for g in elements[reflects]]
        positions = [x for entry, x in zip(self.inputs, self.rows, strict=True) if entry.is_position and len(x)]
        if positions:
            # A shift of the points' own extent shows a fault, and costs their differences few digits.
            extent = torch.cat(positions).std(0, correction=0).norm().item() or 1.0
            shifts = extent * torch.randn(trials // 2, group.n, dtype=torch.float64, device="cpu", generator=generator)
            motions += [Motion("translation", torch.diag(rest + 1), shift) for shift in shifts]
        return motions

    def run(self, rows: list[Tensor], change: Change = unchanged) -> list[Tensor]:
        changes = {entry.key: change(x) for entry, x in zip(self.inputs, rows, strict=True)}
        return look_up(call(self.model, self.data, changes), self.outputs, "the model's result")

    def moved(self, motion: Motion) -> list[Tensor]:
        return [entry.moved(x, motion) for entry, x in zip(self.inputs, self.rows, strict=True)]

    def terms(self, results: list[Tensor]) -> list[Tensor]:
        pairs = zip(self.outputs, results, strict=True)
        return [part for entry, y in pairs for part in split_terms(entry.space, entry.rows(exact(y)))]

    def check(self, motions: list[Motion], judge: Judge, remark: str) -> None:
        """Raise at the first motion under which a term breaks the symmetry."""

        def terms(rows: list[Tensor], change: Change = unchanged) -> list[Tensor]:
            return self.terms(self.run(rows, change))

        for motion in motions:
            moved = self.moved(motion)
            expected = self.terms([entry.moved(y, motion) for entry, y in zip(self.outputs, self.results, strict=True)])
            trial = Trial(expected, terms(moved), functools.partial(terms, self.rows), functools.partial(terms, moved))
            if faults := judge.faults(trial):
                error, term = max(faults)
                finding = f"relative error {error:.3g} > {judge.tolerance:g} in {self.names[term]}."
                start = f"not equivariant under a {motion.kind}{remark}:"
                raise AssertionError(" ".join([start, finding, *self.explain(motion, judge)]))

    def explain(self, motion: Motion, judge: Judge) -> list[str]:
        """Sentences on where the symmetry breaks."""
        sentences = []
        if self.module is not None:
            run, run_moved = functools.partial(self.run, self.rows), functools.partial(self.run, self.moved(motion))
            shift = motion.shift if motion.kind == "translation" else None
            sentences.append(find_culprit(self.module, run, run_moved, shift, judge.dtype, judge.tolerance))
            if any(part.training and "Dropout" in type(part).__name__ for part in self.module.modules()):
                sentences.append("The model has dropout, and is in training mode: call eval() first.")
        if motion.kind == "reflection":
            sentences.append("Rotations pass, so check the parities: a cross product is T1e.")
        return sentences


def _spacing(points: Tensor) -> float:
    """The typical distance from a point to its nearest neighbour, or one if there is none."""
    if len(points) < 2:
        return 1.0
    some = points[:: -(-len(points) // 64)]
    distances = torch.cdist(some, points, compute_mode="donot_use_mm_for_euclid_dist")
    nearest = distances.where(distances > 0, math.inf).amin(1).median().item()
    return nearest if math.isfinite(nearest) else 1.0
