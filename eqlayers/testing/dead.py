"""Finding the parts of a network that can never matter."""

import contextlib
import copy
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from .._copies import copy_module
from ..decomposition import Decomposition
from ..nn import Bias, GatedActivation, NormLayer, SymmetricPower, TensorProduct
from ..space import Space, structure
from .errors import distance, exact, rounding_noise, size_of
from .subject import Spaces, Subject, module_of, name_all

_TRIALS = 8  # each has other weights and inputs
_RETRIES = 32  # for idle weights alone: deep in a network, a ReLU's unit is off for a whole batch half of the time
_MARGIN = 16  # by which a change must exceed the rounding noise
_MOST_LISTED = 6

Piece = str | int  # of a term: an irrep by its name, or a channel by its number


def assert_no_dead_parts(
    f: Callable[..., Any],
    in_space: Spaces,
    out_space: Spaces,
    *,
    batch: int = 32,
    seed: int = 0,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
) -> None:
    """Raises ``AssertionError`` if a network has parts that no training can put to use.

    An equivariant network often cannot express its task, and gives no sign of it. This check names each of these:

    - a term of the input, or an irrep or a channel in one, that never changes the output;
    - a term of the output, or an irrep or a channel in one, that is always zero;
    - a parameter that gets no gradient, or a row of one, which is an entry along its first axis;
    - a network that has non-linear layers, and yet is exactly affine.

    It works on a copy with perturbed weights, so a layer that starts at zero is no finding, and neither is a frozen
    parameter. A plain function has no weights that can be found, so only its inputs and outputs are checked.

    Args:
        f: A module, a method of one, or a function. It takes a tensor ``(batch, dim)`` for each input. For a graph
            network, write a small module that builds a graph with ``batch`` nodes.
        in_space: The space of the input, or a list of spaces for several inputs.
        out_space: The space of the output, or a list of spaces for several outputs.
        batch: The number of random samples in each call.
        seed: The seed of the random numbers. The global random state is left alone.
        device: The device of the inputs. By default, it is that of ``f`` if that is a module.
        dtype: The precision of the inputs, with a default that is found in the same way. It must be float32 or
            float64, and a module in half precision is checked in float32.

    Examples:
        >>> from eqlayers import EquivariantLinear
        >>> assert_no_dead_parts(EquivariantLinear("T0 + T1", "T0"), "T0 + T1", "T0")
        Traceback (most recent call last):
        AssertionError: the network has dead parts:
        - Term 1 of the input, T1, never changes the output.
        To carry a tensor into another irrep, use a product, GatedActivation(norms=True) or EquivariantMLP.
    """
    search = _Search(Subject(f, in_space, out_space, batch, device, dtype), torch.Generator().manual_seed(seed))
    is_finite = False
    for number in range(_TRIALS):
        is_finite |= search.try_once(is_gentle=number % 2 == 0, size=(1, 1, 0.3, 3)[number % 4])
        if is_finite and not search.findings():
            return
    if not is_finite:
        raise AssertionError("cannot look for dead parts: the output is not finite for standard normal inputs")
    for _ in range(_RETRIES):
        search.retry_weights()
        if not search.findings():
            return
    lines = ["the network has dead parts:", *(f"- {finding}" for finding in search.findings())]
    if search.unread or search.may_be_affine:
        lines.append(
            "To carry a tensor into another irrep, use a product, GatedActivation(norms=True) or EquivariantMLP."
        )
    raise AssertionError("\n".join(lines))


class _Search:
    """Everything starts as dead, and is struck off when a trial shows it at work."""

    def __init__(self, subject: Subject, generator: torch.Generator) -> None:
        self.subject, self.generator = subject, generator
        original = module_of(subject.f)
        self.module = nn.Module() if original is None else copy_module(original, {}, "assert_no_dead_parts")
        if original is not None:
            subject.f = self.module if subject.f is original else copy.deepcopy(subject.f, {id(original): self.module})
            if torch.finfo(subject.dtype).bits <= 16:
                self.module.float()
                subject.dtype = torch.float32
        if subject.dtype not in (torch.float32, torch.float64):
            raise TypeError(f"rounding in {subject.dtype} would hide dead parts; use float32 or float64")
        self.eps = torch.finfo(subject.dtype).eps
        self.weights = {name: p for name, p in self.module.named_parameters() if p.requires_grad and p.numel()}
        self.initial = [exact(p) for p in self.weights.values()]
        self.in_terms = [term for space in subject.in_spaces for term in space.terms]

        self.unread = {(n, piece) for n, term in enumerate(self.in_terms) for piece in _pieces(term)}
        self.zero = {(n, piece) for n, term in enumerate(subject.out_terms) for piece in _pieces(term)}
        self.idle = {name: set(range(len(_rows(p)))) for name, p in self.weights.items()}
        self.non_linear = sorted({type(part).__name__ for part in self.module.modules() if _is_non_linear(part)})
        self.may_be_affine = bool(self.non_linear)

    def try_once(self, is_gentle: bool, size: float) -> bool:
        """Return whether the trial counted. Weights that are far from their start may give no finite output."""
        self._perturb("gentle" if is_gentle else "mixed")
        inputs, others = ([size * x for x in self.subject.randn(self.generator)] for _ in range(2))
        results = self._terms(inputs)
        if not all(y.isfinite().all() for y in results):
            return False
        noises = rounding_noise(lambda change: self._terms([change(x) for x in inputs]), self.subject.dtype)

        def differ(found: Sequence[Tensor]) -> bool:
            return any(distance(a, b) > _MARGIN * noise for a, b, noise in zip(found, results, noises, strict=True))

        self.unread -= {place for place in self.unread if differ(self._terms(self._replaced(inputs, others, *place)))}
        for number, piece in sorted(self.zero, key=str):
            part = _project(self.subject.out_terms[number], results[number], piece)
            if size_of(part) > _MARGIN * noises[number]:
                self.zero.remove((number, piece))
        if self.may_be_affine:
            ends = (self._terms([x + sign * step for x, step in zip(inputs, others, strict=True)]) for sign in (1, -1))
            self.may_be_affine = not differ([(a + b) / 2 for a, b in zip(*ends, strict=True)])
        if any(self.idle.values()):
            self._follow_gradients(inputs)
        return True

    def retry_weights(self) -> None:
        if any(self.idle.values()):
            self._perturb("new")
            inputs = self.subject.randn(self.generator)
            if all(y.isfinite().all() for y in self._terms(inputs)):
                self._follow_gradients(inputs)

    def findings(self) -> list[str]:
        inputs, outputs = name_all(self.subject.in_spaces, "input"), self.subject.names
        found = list(_describe(self.in_terms, inputs, self.unread, "never changes the output"))
        found += _describe(self.subject.out_terms, outputs, self.zero, "is always zero")
        for name, rows in self.idle.items():
            if len(rows) == len(_rows(self.weights[name])):
                found.append(f"The parameter {name!r} gets no gradient.")
            elif rows:
                found.append(f"The parameter {name!r} gets no gradient in {_listing('row', sorted(rows))}.")
        if self.may_be_affine:
            found.append(f"The network is exactly affine, although it has {', '.join(self.non_linear)}.")
        return found

    @contextlib.contextmanager
    def _same_draws(self) -> Iterator[None]:
        """So that dropout drops the same channels in every call of a trial."""
        device = torch.device(self.subject.device)
        with torch.random.fork_rng([device] * (device.type != "cpu"), device_type=device.type):
            torch.manual_seed(self.draw) if device.type != "cpu" else torch.default_generator.manual_seed(self.draw)
            yield

    def _terms(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        with self._same_draws():
            return self.subject.terms(inputs)

    def _randn_like(self, x: Tensor) -> Tensor:
        dtype = torch.promote_types(x.dtype, torch.float64)
        return torch.randn(x.shape, generator=self.generator, device="cpu", dtype=dtype)

    @torch.no_grad()
    def _perturb(self, how: Literal["gentle", "mixed", "new"]) -> None:
        """A gentle change keeps each weight's sign, in case it is a width or stands under a root."""
        self.draw = int(torch.randint(2**31, (), generator=self.generator, device="cpu"))
        for weight, start in zip(self.weights.values(), self.initial, strict=True):
            noise, scale = self._randn_like(start), size_of(start) or _rows(start).shape[1] ** -0.5 / 2
            gentle = torch.where(start == 0, scale * noise, start * (0.3 * noise).exp())
            choices = {"gentle": gentle, "mixed": (start + scale * noise) / math.sqrt(2), "new": scale * noise}
            weight.copy_(choices[how].to(weight.dtype))

    def _replaced(self, inputs: Sequence[Tensor], others: Sequence[Tensor], number: int, piece: Piece) -> list[Tensor]:
        """The inputs, with one piece of one term taken from the others."""
        changed, first = [], 0
        for space, x, other in zip(self.subject.in_spaces, inputs, others, strict=True):
            x, widths = x.clone(), [term.dim for term in space.terms]
            if 0 <= (own := number - first) < len(widths):
                difference = (other - x).split(widths, dim=1)[own]
                x.split(widths, dim=1)[own].add_(_project(space.terms[own], difference, piece))
            changed.append(x)
            first += len(widths)
        return changed

    def _follow_gradients(self, inputs: Sequence[Tensor]) -> None:
        """A true gradient stays when the inputs' last digits change. One that is only rounding noise does not."""
        directions: list[Tensor] = []

        @torch.enable_grad()
        def gradients(factor: float) -> list[Tensor]:
            """The factor cancels, but for the rounding of the backward pass."""
            nudged = [x * (1 + 4 * self.eps * self._randn_like(x.real)) for x in inputs]
            with self._same_draws():
                outputs = [factor * y for y in self.subject.outputs(nudged) if y.requires_grad]
            if not outputs:
                return [_rows(exact(torch.zeros_like(weight))) for weight in self.weights.values()]
            directions.extend(self._randn_like(y).to(y.dtype).to(y.device) for y in outputs[len(directions) :])
            found = torch.autograd.grad(outputs, list(self.weights.values()), directions, materialize_grads=True)
            return [_rows(exact(gradient.to_dense())) / factor for gradient in found]

        runs = [gradients(1.1**run) for run in range(6)]
        for rows, (first, *others) in zip(self.idle.values(), zip(*runs, strict=True), strict=True):
            lengths = first.norm(dim=1)
            noise = torch.stack([(other - first).norm(dim=1) for other in others]).amax(0)
            is_dead = lengths <= _MARGIN * (noise + self.eps * lengths.max())
            if (lengths + noise).isfinite().all():
                rows.intersection_update(is_dead.nonzero().flatten().tolist())


def _is_non_linear(module: nn.Module) -> bool:
    if isinstance(module, SymmetricPower):
        return module.degree > 1
    if isinstance(module, Bias):
        return module.mode == "norm"
    is_activation = type(module).__module__ == nn.ReLU.__module__ or type(module).__module__.startswith(
        ("e3nn.nn._activation", "e3nn.nn._gate", "e3nn.nn._normact", "e3nn.nn._s2act")
    )
    return is_activation or isinstance(module, GatedActivation | NormLayer | TensorProduct | nn.LayerNorm | nn.RMSNorm)


def _rows(x: Tensor) -> Tensor:
    return x.reshape(len(x) if x.ndim else 1, -1)


def _pieces(term: Space) -> list[Piece]:
    return [*term.multiplicities, *range(term.channels if term.channels > 1 else 0)]


@functools.lru_cache(maxsize=16)
def _decomposition(term: Space) -> Decomposition:
    return Decomposition(term, device="cpu", dtype=torch.float64)


def _project(term: Space, x: Tensor, piece: Piece) -> Tensor:
    """The part of one term's features that lies in an irrep or a channel."""
    if isinstance(piece, str):
        return _decomposition(term).project(x, piece)
    inside = structure(term)
    return inside.merge([inside.matrices(x)[0] * (torch.arange(term.channels, device="cpu") == piece)])


def _describe(terms: Sequence[Space], names: Sequence[str], dead: set[tuple[int, Piece]], verb: str) -> Iterator[str]:
    for number, (term, name) in enumerate(zip(terms, names, strict=True)):
        irreps = [irrep for irrep in term.multiplicities if (number, irrep) in dead]
        channels = [channel for channel in range(term.channels) if (number, channel) in dead]
        if len(irreps) == len(term.multiplicities) and len(irreps) + len(channels) == len(_pieces(term)):
            yield f"{name[0].upper()}{name[1:]}, {verb}."
            continue
        for word, pieces in (("irrep", irreps), ("channel", channels)):
            if pieces:
                yield f"The part in {_listing(word, pieces)} of {name}, {verb}."


def _listing(word: str, items: Sequence[Piece]) -> str:
    more = f" and {len(items) - _MOST_LISTED} more" if len(items) > _MOST_LISTED else ""
    return f"{word}{'s' * (len(items) > 1)} {', '.join(map(str, items[:_MOST_LISTED]))}{more}"
