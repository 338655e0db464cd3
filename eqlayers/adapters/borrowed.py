"""For ``eqlayers-run``: a model or a calculator that is accelerated during each call, and itself between calls.

So whatever the program copies, scripts, packages or saves holds nothing of ours.
"""

import contextlib
import functools
import logging
import sys
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from ..execution.kernels.library import backend
from .base import Accelerated
from .models import replace_modules

_ABSENT = object()
_lock = threading.RLock()
_loans: dict[int, Any] = {}  # by the id of the model or calculator, which may have no hash
_building = threading.Event()  # set while a calculator's twin is checked against the original's own results

# The program's log files take all that reaches the root logger.
_log = logging.getLogger("eqlayers")
_log.propagate = False
_log.setLevel(logging.WARNING)
_log.addHandler(_handler := logging.StreamHandler())
_handler.setFormatter(logging.Formatter("eqlayers-run: %(message)s"))


@functools.cache
def say(message: str) -> None:
    print(f"eqlayers-run: {message}", file=sys.stderr, flush=True)


def _loan(owner: Any, make: Callable[[Any], Any]) -> Any:
    if id(owner) not in _loans:
        weakref.finalize(owner, _loans.pop, id(owner), None)
    elif _loans[id(owner)].fits(owner):
        return _loans[id(owner)]
    _loans[id(owner)] = make(owner)
    return _loans[id(owner)]


class _Switch:
    """The classes and attributes by which a model's accelerated modules differ from its own."""

    def __init__(self, model: nn.Module) -> None:
        before = [(module, type(module), dict(vars(module))) for module in model.modules()]
        self.count = len(replace_modules(model))
        self.changes = []
        for module, cls, attributes in before:
            changed = {
                name: attributes.get(name, _ABSENT)
                for name, value in vars(module).items()
                if attributes.get(name, _ABSENT) is not value
            }
            if changed:
                self.changes.append((module, cls, changed))
        planned = [module for module, *_ in self.changes if isinstance(module, Accelerated)]
        self.constants = [(m, name, b.clone()) for m in planned for name, b in m.named_buffers()]
        self.flip()
        self.seen, self.depth = self._signature(model), 0

    def flip(self) -> None:
        """Exchange the modules' classes and attributes with those kept here."""
        for number, (module, cls, attributes) in enumerate(self.changes):
            state = vars(module)
            self.changes[number] = module, type(module), {name: state.get(name, _ABSENT) for name in attributes}
            module.__class__ = cls
            state.update(attributes)
            for name in (name for name, value in attributes.items() if value is _ABSENT):
                del state[name]

    @staticmethod
    def _signature(model: nn.Module) -> tuple[list[int], list[tuple[int, int]]]:
        modules = list(model.modules())
        buffers = (buffer for module in modules for buffer in module._buffers.values() if buffer is not None)
        return [*map(id, modules)], [
            (id(buffer), 0 if buffer.is_inference() else buffer._version) for buffer in buffers
        ]

    def fits(self, model: nn.Module) -> bool:
        """Whether the plans hold. DistributedDataParallel writes the same values to the buffers at each step."""
        seen, self.seen = self.seen, self._signature(model)
        if self.depth or seen == self.seen:
            return True
        return seen[0] == self.seen[0] and all(_are_same(m.get_buffer(name), kept) for m, name, kept in self.constants)

    @contextlib.contextmanager
    def on(self) -> Iterator[None]:
        self.depth += 1
        if self.depth == 1:
            self.flip()
        try:
            yield
        finally:
            self.depth -= 1
            if not self.depth:
                self.flip()


def _are_same(one: Tensor, other: Tensor) -> bool:
    return one.dtype == other.dtype and one.device == other.device and torch.equal(one, other)


def _obstacle(name: str, like: Tensor) -> str | None:
    if not like.is_cpu:
        return f"is on {like.device.type}"
    if "Compile" in name:
        return "is compiled"
    return "has no kernels to run on" if backend() == "torch" else None


def call_model(model: nn.Module, call: Callable[[], Any]) -> Any:
    name, like = type(model).__name__, next(model.parameters(), None)
    if _building.is_set() or like is None or torch.jit.is_tracing() or torch._C._len_torch_dispatch_stack():
        return call()
    if cause := _obstacle(name, like):
        say(f"{name} {cause}, so it runs as it is")
        return call()
    with _lock:
        switch = _loan(model, _Switch)
        if switch.count:
            say(f"accelerated {switch.count} modules of {name}, on {backend()}")
        elif not any(isinstance(module, Accelerated) for module in model.modules()):
            say(f"found nothing to replace in {name}, so it runs as it is")
        with switch.on():
            return call()


class _Twin:
    """The accelerated copy of a calculator, for as long as the calculator's weights stay as they are."""

    def __init__(self, calculator: Any) -> None:
        from .calculators import accelerated

        self.seen = self._signature(calculator)
        self.fast = accelerated(calculator)

    @staticmethod
    def _signature(calculator: Any) -> list[tuple[int, int]]:
        models = calculator.models if hasattr(calculator, "models") else [calculator.model]
        return [(p.data_ptr(), 0 if p.is_inference() else p._version) for model in models for p in model.parameters()]

    def fits(self, calculator: Any) -> bool:
        return self.seen == self._signature(calculator)


def calculate(calculator: Any, call: Callable[[], Any], *arguments: Any, **options: Any) -> None:
    name = type(calculator).__name__
    if _building.is_set() or backend() == "torch" or torch.device(calculator.device).type != "cpu":
        return call()  # its model says why
    with _lock:
        _building.set()
        try:
            fast = _loan(calculator, _Twin).fast
            vars(fast).update({key: value for key, value in vars(calculator).items() if key not in ("model", "models")})
            is_fast = fast.simulation() is not None
        finally:
            _building.clear()
    say(f"accelerated {name if is_fast else f'the model of {name}'}, on {backend()}")
    try:
        fast.calculate(*arguments, **options)
    finally:
        calculator.atoms, calculator.results = fast.atoms, fast.results
