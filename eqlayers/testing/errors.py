"""Each term's error, the rounding noise of the function that made it, and the verdict on the two.

An error is measured against the term's *signal*: its size, or its variation with the inputs if that is smaller. So a
large constant, as in an energy, hides nothing. An error past the tolerance is excused only if the function's measured
noise explains it, and only while it is small enough that no serious fault could hide in it.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._torch import DispatchMode
from ..space import Space, check_features

DEVIATIONS = 6  # of the noise, which a sound term's error stays within
_ROUNDINGS = 64  # that a sound term may gather
_POINTS, _DEGREE = 10, 3  # along the line on which the noise is measured, and of the curve that is fitted there
_NEARLY_CONSTANT = 1e-3  # a term's variation over its size

Change = Callable[[Tensor], Tensor]
Run = Callable[[Change], Sequence[Tensor]]  # the terms in double precision, with a change to each input


class Trial(NamedTuple):
    """Terms in double precision: as the symmetry demands them, and as they were found for the moved inputs."""

    expected: Sequence[Tensor]
    found: Sequence[Tensor]
    before: Run
    after: Run  # on the moved inputs


class Finding(NamedTuple):
    """A term that does not pass."""

    error: float  # over the term's signal
    term: int


def unchanged(x: Tensor) -> Tensor:
    return x


def _default_tolerance(dtype: torch.dtype) -> float:
    return 1e-10 if dtype.to_real() == torch.float64 else 1e-4


def check_trials(trials: int) -> None:
    if trials < 2:
        raise ValueError(f"a check needs trials >= 2, to meet a reflection; got {trials}")


def check_tolerance(tolerance: float | None) -> None:
    if tolerance is not None and not tolerance >= 0:
        raise ValueError(f"tolerance is a relative error, zero or more; got {tolerance}")


def coarsest(dtypes: Sequence[torch.dtype]) -> torch.dtype:
    floating = (dtype.to_real() for dtype in dtypes if dtype.is_floating_point or dtype.is_complex)
    return max(floating, key=lambda dtype: torch.finfo(dtype).eps)


def exact(x: Tensor) -> Tensor:
    """A copy in double precision, on the CPU."""
    return x.detach().cpu().to(torch.promote_types(x.dtype, torch.float64), copy=True)


def split_terms(space: Space, x: Tensor) -> Sequence[Tensor]:
    check_features(x, space)
    return x.split([term.dim for term in space.terms], dim=-1)


def name_terms(space: Space, whole: str) -> list[str]:
    if len(space.terms) == 1:
        return [f"{whole}, {space}"]
    return [f"term {number} of {whole}, {term}" for number, term in enumerate(space.terms)]


def size_of(x: Tensor) -> float:
    """The root mean square."""
    return x.norm().item() / math.sqrt(max(x.numel(), 1))


def distance(x: Tensor, y: Tensor) -> float:
    """The root mean square of the difference. It is infinite for other shapes, or numbers that are not finite."""
    found = size_of(x - y) if x.shape == y.shape else math.inf
    return found if math.isfinite(found) else math.inf


def rounding_noise(run: Run, dtype: torch.dtype) -> list[float]:
    """Each term's standard deviation from rounding. It is zero for a term that is random, which no rounding explains.

    The inputs move along a line, in steps of a few last digits. The true function is then a low polynomial, and what a
    fitted one leaves is noise: Moré and Wild's idea, SIAM J. Sci. Comput. 33, 1292 (2011).
    """
    eps = torch.finfo(dtype).eps
    places = torch.arange(_POINTS, dtype=torch.float64, device="cpu") - _POINTS // 2

    def at(place: float) -> Sequence[Tensor]:
        generator, step = torch.Generator().manual_seed(0), eps if _is_half(dtype) else 4 * eps
        draw = functools.partial(torch.randn, generator=generator, device="cpu", dtype=torch.float64)
        return run(lambda x: x * (1 + place * step * draw(x.shape)))

    unexplained = torch.linalg.svd(torch.linalg.vander(places, N=_DEGREE + 1))[0][:, _DEGREE + 1 :].T
    noises = []
    for *line, repeated in zip(*map(at, places.tolist()), run(unchanged), strict=True):
        middle = line[_POINTS // 2]
        change = max(distance(y, middle) for y in line)
        if change == math.inf:
            noises.append(0.0)
            continue
        values = torch.stack([(y - middle).flatten() for y in line])
        noise = math.hypot(size_of(unexplained.to(values) @ values), _last_digit(middle, dtype) / math.sqrt(12))
        # Sums on a GPU may differ in their order from run to run, but only in the last digits of some term.
        noises.append(noise if distance(repeated, middle) <= _ROUNDINGS * eps * max(size_of(middle), 1) else 0.0)
    return noises


def noise_of(trial: Trial, dtype: torch.dtype) -> list[float]:
    """Of the difference between the two sides of a trial."""
    return list(map(math.hypot, rounding_noise(trial.before, dtype), rounding_noise(trial.after, dtype)))


class Judge:
    """Judges the trials of one function, whose inputs and results have at least the precision of ``dtype``.

    ``variations`` say how far each term moves when the inputs change by ``input_scale``; infinity means unknown.
    """

    def __init__(
        self, variations: Sequence[float], input_scale: float, dtype: torch.dtype, tolerance: float | None
    ) -> None:
        self.variations, self.input_scale, self.dtype = variations, input_scale, dtype
        self.tolerance = _default_tolerance(dtype) if tolerance is None else tolerance
        self.noises: list[float] | None = None  # measuring costs calls, so it waits until a term needs it
        self.doubts: list[Finding] = []  # terms whose noise was too large to tell

    def faults(self, trial: Trial) -> list[Finding]:
        """The terms that break the symmetry. Those that cannot be judged are kept for :meth:`check_certain`."""
        faults, doubts = self._judge(trial)
        if faults or doubts and self.noises is None:
            if self.noises is None:
                self.dtype = coarsest([self.dtype, *_computed_types(trial.before)])
            measured = noise_of(trial, self.dtype)
            self.noises = list(map(max, measured, self.noises or measured))
            faults, doubts = self._judge(trial)
        self.doubts += doubts
        return faults

    def check_certain(self, names: Sequence[str]) -> None:
        """Raise if any trial's noise could have hidden a fault."""
        if not self.doubts:
            return
        share, term = max(self.doubts)
        advice = "Check it in float64, with model.double() and data to match."
        if self.dtype == torch.float64:
            advice = "In float64, this means that the function is not continuous here, or that it magnifies rounding."
        raise AssertionError(
            f"cannot judge the equivariance of {names[term]}: its rounding noise in "
            f"{str(self.dtype).removeprefix('torch.')} is {share:.2g} of its signal, and could hide a fault. {advice}"
        )

    def _judge(self, trial: Trial) -> tuple[list[Finding], list[Finding]]:
        faults, doubts = [], []
        for term, (expected, found) in enumerate(zip(trial.expected, trial.found, strict=True)):
            error, signal = distance(found, expected), self._signal(trial, term)
            noise = DEVIATIONS * self.noises[term] if self.noises else 0.0
            if error == math.inf:
                faults.append(Finding(error, term))
            elif error > max(self.tolerance * signal, noise):
                faults.append(Finding(error / signal, term))
            else:
                # A fault well under the last digit of the results would not show at all.
                unresolved = max(error, _last_digit(found, self.dtype) / 4)
                if unresolved > self._most_unresolved(trial, term, noise):
                    doubts.append(Finding(unresolved / signal, term))
        return faults, doubts

    def _signal(self, trial: Trial, term: int) -> float:
        size = max(size_of(trial.expected[term]), size_of(trial.found[term]))
        return min(size, self.variations[term] or size)

    def _most_unresolved(self, trial: Trial, term: int, noise: float) -> float:
        size, variation = size_of(trial.found[term]), self.variations[term]
        share = max(self.tolerance, 0.05 if _is_half(self.dtype) else 0.005)
        is_zero = size <= noise
        if is_zero and noise < variation < math.inf:  # at these inputs alone, as methane's dipole is
            return share * variation
        if not is_zero and variation > max(noise, _NEARLY_CONSTANT * size):
            return share * self._signal(trial, term)
        # A term that is always zero or constant has no signal of its own, so it is measured against the others.
        others = [self._signal(trial, n) for n in range(len(trial.found)) if n != term and self.variations[n]]
        reference = max([self.input_scale, *filter(math.isfinite, others)])
        reference = reference if is_zero else min(size, max(reference, 1))
        of_reference = share if _is_half(self.dtype) else max(self.tolerance, 1e-4)
        return max(share * min(size, variation), of_reference * reference)


def _is_half(dtype: torch.dtype) -> bool:
    return torch.finfo(dtype).bits <= 16


def _last_digit(x: Tensor, dtype: torch.dtype) -> float:
    """The spacing of the numbers near x, in the coarsest likely type that holds them. They may have been cast up."""
    parts = torch.view_as_real(x.resolve_conj()) if x.is_complex() else x
    holding = [kind for kind in (dtype, torch.float32, torch.float64) if torch.equal(parts.to(kind).double(), parts)]
    return torch.finfo(coarsest(holding)).eps * size_of(torch.exp2(x.abs().log2().floor()))


class _Watcher(DispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.dtypes: set[torch.dtype] = set()

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        if not getattr(function, "is_view", False):
            results = result if isinstance(result, list | tuple) else [result]  # an operator nests no deeper
            self.dtypes.update(x.dtype for x in results if isinstance(x, Tensor) and x.numel())
        return result


def _computed_types(run: Run) -> set[torch.dtype]:
    """Models often take float64 and compute in float32. A parameter's type tells nothing, as it may go unused."""
    watcher = _Watcher()
    with torch.compiler.set_stance("force_eager"), watcher:
        run(unchanged)
    return watcher.dtypes
