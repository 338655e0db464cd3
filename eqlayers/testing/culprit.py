"""Finding the submodule that breaks a symmetry, with no space known.

A group acts by orthogonal matrices, so it keeps the length of each row of any hidden feature. A translation leaves
a feature as it is, or moves it as a whole.

A fault such as ``nn.LayerNorm`` keeps the lengths too, and shows in the overlap of each row with their mean. That is
only a second witness, as the rows of sound features in local frames need not keep it.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .entries import contents
from .errors import DEVIATIONS, Change, Trial, distance, exact, noise_of, size_of


class _Sight(NamedTuple):
    """One tensor that went into a module, or came out."""

    place: tuple[tuple[str, ...], bool, str]  # the modules under way, whether it came out, and where it was held
    lengths: Tensor  # of its rows, sorted: a model may find its edges in another order
    overlaps: Tensor  # of its rows with their mean, sorted too
    points: Tensor | None  # itself, if it could be positions


def find_culprit(
    model: nn.Module,
    run: Callable[..., Any],
    run_moved: Callable[..., Any],
    shift: Tensor | None,
    dtype: torch.dtype,
    tolerance: float,
) -> str:
    """A sentence on the first place at which the runs differ. Each takes a change to its inputs."""
    width = None if shift is None else len(shift)
    before, after = _watch(model, run, width), _watch(model, run_moved, width)
    pairs = list(zip(before, after, strict=False))
    count = next((n for n, (a, b) in enumerate(pairs) if a.place != b.place), len(pairs))
    # A position that has moved along is as it should be.
    judged = [n for n in range(count) if not _is_shifted(*pairs[n], shift, tolerance)]

    def measures(sights: list[_Sight]) -> list[Tensor]:
        chosen = [(sights if n < len(sights) else after)[n] for n in judged]
        return [measure for sight in chosen for measure in (sight.lengths, sight.overlaps)]

    def again(either: Callable[..., Any], change: Change) -> list[Tensor]:
        return measures(_watch(model, functools.partial(either, change), None))

    trial = Trial(measures(before), measures(after), *(functools.partial(again, r) for r in (run, run_moved)))
    tolerance = max(tolerance, torch.finfo(dtype).eps)
    differs = [
        distance(old, new) > max(tolerance * size_of(old), DEVIATIONS * noise)
        for old, new, noise in zip(trial.expected, trial.found, noise_of(trial, dtype), strict=True)
    ]
    stretched, skewed = ([before[n].place for n in itertools.compress(judged, differs[first::2])] for first in (0, 1))
    if not stretched:
        return "No submodule changes the length of a feature, so check the outputs' spaces, and the last steps."
    had_broken_input = any(stack == stretched[0][0] and not came_out for stack, came_out, _ in skewed)
    return _describe(model, *(skewed if had_broken_input else stretched)[0][:2])


def _describe(model: nn.Module, stack: tuple[str, ...], came_out: bool) -> str:
    def named(path: str) -> str:
        kind = type(model.get_submodule(path)).__name__
        return f"{path!r} ({kind})" if path else f"the model ({kind})"

    if came_out and stack[-1]:
        return f"The first submodule that breaks the symmetry is {named(stack[-1])}."
    if came_out:
        return f"No submodule breaks the symmetry: the fault is in the forward of {named('')} itself."
    parent = stack[-2] if len(stack) > 1 else ""
    return f"The symmetry first breaks in the forward of {named(parent)}, before it calls {named(stack[-1])}."


def _is_shifted(before: _Sight, after: _Sight, shift: Tensor | None, tolerance: float) -> bool:
    if shift is None or before.points is None or after.points is None or before.points.shape != after.points.shape:
        return False
    return bool((after.points - before.points - shift).norm() <= tolerance * after.points.norm())


def _watch(model: nn.Module, run: Callable[[], Any], width: int | None) -> list[_Sight]:
    """All that enters and leaves each module, in the order of time. Tensors with a last axis of ``width`` are kept."""
    sights: list[_Sight] = []
    stack: list[str] = []
    given: dict[int, Tensor] = {}  # the model's own inputs, which are right whatever their shapes

    def note(value: Any, came_out: bool) -> None:
        for where, tensor in _tensors(value, ""):
            if id(tensor) not in given:
                x = exact(tensor)
                rows = x.flatten(1) if x.ndim > 1 else x.reshape(1, x.numel())
                points = x if x.shape[-1:] == (width,) else None
                lengths, overlaps = (z.sort().values for z in (rows.norm(dim=1), (rows @ rows.mean(0).conj()).real))
                sights.append(_Sight((tuple(stack), came_out, where), lengths, overlaps, points))

    def enter(path: str, _: nn.Module, arguments: Any, keywords: Any) -> None:
        stack.append(path)
        if path:
            note((arguments, keywords), False)
        else:
            given.update((id(x), x) for _, x in _tensors((arguments, keywords), ""))

    def leave(_: nn.Module, arguments: Any, result: Any) -> None:
        note(result, True)
        stack.pop()

    with contextlib.ExitStack() as hooks:
        for path, module in model.named_modules():
            # The first takes no hooks, and the second is never called.
            if not isinstance(module, torch.jit.ScriptModule | nn.ParameterDict):
                hooks.enter_context(module.register_forward_pre_hook(functools.partial(enter, path), with_kwargs=True))
                hooks.enter_context(module.register_forward_hook(leave))
        run()
    return sights


def _tensors(value: Any, where: str) -> Iterator[tuple[str, Tensor]]:
    if isinstance(value, Tensor):
        if (value.is_floating_point() or value.is_complex()) and value.layout == torch.strided:
            yield where, value
    elif isinstance(value, list | tuple) or hasattr(value, "items") and not isinstance(value, nn.Module):
        for key, item in contents(value).items():
            yield from _tensors(item, f"{where}[{key!r}]")
