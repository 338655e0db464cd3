"""The equivariance of a whole model, on the user's own data."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..spaces.space import structure
from .culprit import find_culprit
from .entries import Motion, call, contents, look_up, read_entries
from .errors import (
    Change,
    Trial,
    check_trials,
    default_tolerance,
    exact,
    name_terms,
    split_terms,
    term_errors,
    unchanged,
)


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
    """Raise ``AssertionError`` unless the ``outputs`` move with the ``inputs``, by rotations, reflections and shifts.

    This checks a whole model on your data. Each term is judged as by :func:`assert_equivariant`.

    - It calls ``model(data)`` on a dict or a torch-geometric ``Data``, and ``model(*data)`` on a tuple, each time on a
      copy.
    - ``inputs`` and ``outputs`` give a space for each entry that moves, as ``{"pos": "position", "cell": "3xT1"}``
      does. A ``"position"`` is a vector that is also translated, and may be an output.
    - A tuple's entries are named by position, or by a list with ``None`` for the others. A lone tensor needs only its
      space.
    - Tensors may be flat or have their full shape. One ``Space`` among the names sets the group and layout of all.
    - A failure names the term, the kind of motion, and the first submodule that breaks the symmetry. Forward hooks find
      that from the lengths of the rows of hidden features, so a fault that changes no length, such as a wrong parity,
      has no submodule.

    >>> def spring(data):
    ...     bond = data["pos"][1] - data["pos"][0]
    ...     return {"energy": bond @ bond / 2, "forces": torch.stack([bond, -bond])}
    >>> assert_equivariant_on(spring, {"pos": torch.eye(3)[:2]}, {"pos": "position"}, {"energy": "T0", "forces": "T1"})
    """
    check_trials(trials)
    case = _Case(model, data, inputs, outputs)
    tolerance = default_tolerance(case.dtype) if tolerance is None else tolerance
    for motion in case.motions(trials, torch.Generator().manual_seed(seed)):
        error, term = case.worst(motion)
        if error > tolerance:
            finding = f"not equivariant under a {motion.kind}: relative error {error:.3g} > {tolerance:g} in {term}."
            raise AssertionError(" ".join([finding, *case.explain(motion, tolerance)]))


class _Case:
    """A model, its data, and its results for the data as it is."""

    def __init__(self, model: Callable[..., Any], data: Any, inputs: Any, outputs: Any) -> None:
        self.model, self.data = model, (data,) if isinstance(data, Tensor) else data
        owner = getattr(model, "__self__", model)
        self.module = owner if isinstance(owner, nn.Module) else None
        self.inputs, self.outputs = read_entries(inputs, outputs)
        given = look_up(contents(self.data), self.inputs, "the data")
        for entry, x in zip(self.inputs, given, strict=True):
            if not (x.is_complex() or x.is_floating_point() and not structure(entry.space).group.is_complex):
                raise TypeError(f"the entry {entry.key!r} is {x.dtype}, which {entry.space.group} cannot move")
        self.rows = [entry.rows(exact(x)) for entry, x in zip(self.inputs, given, strict=True)]
        results = self.run(self.rows)
        self.results = [entry.rows(exact(y)) for entry, y in zip(self.outputs, results, strict=True)]
        # The least precise of all. Models often take positions in float64, and compute in float32.
        tensors = [*given, *results, *(() if self.module is None else self.module.parameters())]
        dtypes = [x.dtype for x in tensors if x.is_floating_point() or x.is_complex()]
        self.dtype = max(dtypes, key=lambda dtype: torch.finfo(dtype).eps)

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

    def worst(self, motion: Motion) -> tuple[float, str]:
        """The largest error of a term, and its name."""
        moved = self.moved(motion)
        expected = self.terms([entry.moved(y, motion) for entry, y in zip(self.outputs, self.results, strict=True)])
        trial = Trial(expected, self.terms(self.run(moved)), moved, lambda change: self.terms(self.run(moved, change)))
        names = [name for entry in self.outputs for name in name_terms(entry.space, f"output {entry.key!r}")]
        return max(zip(term_errors(trial, self.dtype), names, strict=True), key=lambda pair: pair[0])

    def explain(self, motion: Motion, tolerance: float) -> list[str]:
        """Sentences on where the symmetry breaks."""
        sentences = []
        if self.module is not None:
            moved = self.moved(motion)
            run, run_moved = functools.partial(self.run, self.rows), functools.partial(self.run, moved)
            shift = motion.shift if motion.kind == "translation" else None
            sentences.append(find_culprit(self.module, run, run_moved, moved, shift, self.dtype, tolerance))
            if any(part.training and "Dropout" in type(part).__name__ for part in self.module.modules()):
                sentences.append("The model has dropout, and is in training mode: call eval() first.")
        if motion.kind == "reflection":
            sentences.append("Rotations pass, so check the parities: a cross product is T1e.")
        return sentences
