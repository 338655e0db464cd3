"""The equivariance of a function of features, on random inputs."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..space import Space, structure
from .errors import (
    DEVIATIONS,
    Change,
    Judge,
    Trial,
    check_tolerance,
    check_trials,
    distance,
    noise_of,
    size_of,
    unchanged,
)
from .subject import Spaces, Subject


def equivariance_error(
    f: Callable[..., Any],
    in_space: Spaces,
    out_space: Spaces,
    *,
    trials: int = 8,
    batch: int = 16,
    seed: int = 0,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
) -> float:
    """Returns the largest ‖f(g x) - g f(x)‖ / ‖f(x)‖ of any term of the output, for random x and group elements g.

    Each term is measured by itself, so a large energy hides no wrong vector. The error of a term that is zero but for
    rounding is measured against the numbers that cancelled in it, up to the size of the largest input or output. Output
    that is not finite gives infinity. A large constant in a term makes this number small, so use
    :func:`assert_equivariant` for a verdict.

    Args:
        f: A module or a function, which takes a tensor ``(batch, dim)`` for each input.
        in_space: The space of the input, or a list of spaces for several inputs.
        out_space: The space of the output, or a list of spaces for several outputs.
        trials: The number of group elements. Under O(n), every second one is a reflection. Under a point group, the
            first four or fewer generate all others.
        batch: The number of samples for each element.
        seed: The seed of the random numbers. The global random state is left alone.
        device: The device of the inputs. By default, it is that of ``f`` if that is a module.
        dtype: The precision of the inputs, with a default that is found in the same way.

    Examples:
        >>> equivariance_error(torch.linalg.cross, ["T1", "T1"], "T1e") < 1e-5
        True
        >>> equivariance_error(torch.linalg.cross, ["T1", "T1"], "T1") > 1
        True
    """
    subject = Subject(f, in_space, out_space, batch, device, dtype)
    errors = (_relative_errors(trial, subject.dtype) for trial in _trials(subject, trials, seed)[0])
    return max(itertools.chain.from_iterable(errors))


def assert_equivariant(
    f: Callable[..., Any],
    in_space: Spaces,
    out_space: Spaces,
    *,
    tolerance: float | None = None,
    trials: int = 8,
    batch: int = 16,
    seed: int = 0,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
) -> None:
    """Raises ``AssertionError``, which names the worst term, unless f(g x) = g f(x) for random x and g.

    Each term of the output is judged by itself. Its error is measured against its *signal*, which is its size, or its
    variation between inputs if that is smaller. So a large constant hides no fault.

    An error past ``tolerance`` is excused only if the function's rounding noise explains it, which is measured by
    moving the inputs' last digits. If that noise is over 0.5% of the signal, or 5% in half precision, a fault could
    hide in it. The check then fails too, says that it cannot judge, and suggests float64.

    Args:
        f: A module or a function, which takes a tensor ``(batch, dim)`` for each input.
        in_space: The space of the input, or a list of spaces for several inputs.
        out_space: The space of the output, or a list of spaces for several outputs.
        tolerance: The relative error that passes whatever the noise is. The default is 1e-10 in double precision,
            and 1e-4 otherwise.
        trials: The number of group elements. Under O(n), every second one is a reflection. Under a point group, the
            first four or fewer generate all others.
        batch: The number of samples for each element.
        seed: The seed of the random numbers. The global random state is left alone.
        device: The device of the inputs. By default, it is that of ``f`` if that is a module.
        dtype: The precision of the inputs, with a default that is found in the same way.

    Examples:
        >>> assert_equivariant(torch.linalg.cross, ["T1", "T1"], "T1e")
    """
    check_tolerance(tolerance)
    subject = Subject(f, in_space, out_space, batch, device, dtype)
    check_trials_of(
        subject, *_trials(subject, trials, seed), tolerance, f"from {in_space} to {out_space}", [""] * trials
    )


def check_trials_of(
    subject: Subject,
    trials: list[Trial],
    variations: list[float],
    tolerance: float | None,
    what: str,
    causes: list[str],
) -> None:
    """``what`` describes the function in an error, and ``causes`` each trial."""
    judge = Judge(variations, 1.0, subject.dtype, tolerance)
    for trial, cause in zip(trials, causes, strict=True):
        if faults := judge.faults(trial):
            error, term = max(faults)
            raise AssertionError(
                f"not equivariant {what}{cause}: relative error {error:.3g} > {judge.tolerance:g} in "
                f"{subject.names[term]}"
            )
    judge.check_certain(subject.names)


def _trials(subject: Subject, count: int, seed: int) -> tuple[list[Trial], list[float]]:
    check_trials(count)
    generator = torch.Generator().manual_seed(seed)
    return trials_with(
        subject, structure(subject.in_spaces[0]).group.random(count, generator), generator, Space.transform
    )


def trials_with(
    subject: Subject, elements: Tensor, generator: torch.Generator, move: Callable[[Space, Tensor, Tensor], Tensor]
) -> tuple[list[Trial], list[float]]:
    """A trial for each group element, and how much each term varies from one input to the next."""

    def terms(inputs: Sequence[Tensor], change: Change = unchanged) -> list[Tensor]:
        return subject.terms([change(x) for x in inputs])

    trials, results = [], []
    for g in elements:
        inputs = subject.randn(generator)
        moved = [move(space, x, g) for space, x in zip(subject.in_spaces, inputs, strict=True)]
        results.append(terms(inputs))
        expected = [move(term, y, g) for term, y in zip(subject.out_terms, results[-1], strict=True)]
        trials.append(Trial(expected, terms(moved), functools.partial(terms, inputs), functools.partial(terms, moved)))
    return trials, [max(map(distance, values, values[1:])) for values in zip(*results, strict=True)]


def _relative_errors(trial: Trial, dtype: torch.dtype) -> list[float]:
    eps = torch.finfo(dtype).eps
    noises = functools.cache(lambda: noise_of(trial, dtype))  # it costs more calls
    largest = max([1.0, *filter(math.isfinite, map(size_of, trial.found))])  # the inputs have unit size
    errors = []
    for term, (expected, found) in enumerate(zip(trial.expected, trial.found, strict=True)):
        error, size = distance(found, expected), max(size_of(expected), size_of(found))
        if 0.01 * size < error < math.inf and size <= DEVIATIONS * noises()[term]:
            size = max(size, min(DEVIATIONS * noises()[term] / eps, largest))
        errors.append(error / size if 0 < error < math.inf else error)
    return errors
