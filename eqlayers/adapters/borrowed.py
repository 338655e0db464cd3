"""For ``eqlayers-run``: a model or a calculator that is accelerated during each call, and itself between calls.

So whatever the program copies, scripts, packages or saves holds nothing of ours.
"""

import contextlib
import copyreg
import functools
import logging
import sys
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from .. import _torch
from ..backends.cpu.library import cpu_backend, survive_forks
from .base import Accelerated, Unsupported
from .models import replace_modules
from .notices import PREFIX, say
from .versions import note_exact_path

_ABSENT = object()
_lock = threading.RLock()
_loans: dict[int, Any] = {}  # by the id of the model or calculator, which may have no hash
_active: list["_Switch"] = []  # of the calls that hold the lock

# The program's log files take all that reaches the root logger.
_log = logging.getLogger("eqlayers")
_log.propagate = False
_log.setLevel(logging.WARNING)
_log.addHandler(_handler := logging.StreamHandler())
_handler.setFormatter(logging.Formatter(PREFIX + "%(message)s"))


def _loan(owner: Any, make: Callable[[Any], Any], fits: Callable[[Any], bool] | None = None) -> Any:
    if id(owner) not in _loans:
        survive_forks()
        weakref.finalize(owner, _loans.pop, id(owner), None)
    elif fits is None or fits(_loans[id(owner)]):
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
                changed["__reduce_ex__"] = _ABSENT
                vars(module)["__reduce_ex__"] = functools.partial(_reduce_as_original, module, cls, changed)
                self.changes.append((module, cls, changed))
        self.flip()
        self.seen, self.depth = self._signature(model), 0

    def flip(self) -> None:
        """Exchange the modules' classes and attributes with those kept here."""
        for number, (module, cls, attributes) in enumerate(self.changes):
            self.changes[number] = module, type(module), {name: vars(module).get(name, _ABSENT) for name in attributes}
            module.__class__ = cls
            _set(module, attributes)

    def _signature(self, model: nn.Module) -> list[int]:
        """Each replacement follows the changes within it. These are the ones that decide what is replaced."""
        covered = (vars(module).get(name) for module, _, attributes in self.changes for name in attributes)
        modules = list(model.modules())
        return [*map(id, modules), *map(id, map(type, modules)), *map(id, covered)]

    def fits(self, model: nn.Module) -> bool:
        return bool(self.depth) or self.seen == self._signature(model)

    @contextlib.contextmanager
    def on(self) -> Iterator[None]:
        with _lock:
            self.depth += 1
            if self.depth == 1:
                self.flip()
            _active.append(self)
            try:
                yield
            finally:
                _active.pop()
                self.depth -= 1
                if not self.depth:
                    self.flip()


def _set(module: nn.Module, attributes: dict[str, Any]) -> None:
    state = vars(module)
    state.update(attributes)
    for name in (name for name, value in attributes.items() if value is _ABSENT):
        del state[name]


def _reduce_as_original(module: nn.Module, cls: type[nn.Module], attributes: dict[str, Any], protocol: int) -> Any:
    """For a copy or a pickle that is made during a call."""
    original = object.__new__(cls)
    vars(original).update(vars(module))
    _set(original, attributes)
    return copyreg._reconstructor, (cls, object, None), original.__getstate__()  # type: ignore[attr-defined]


@functools.cache
def _follow_checkpoints() -> None:
    """A checkpoint within a model computes again after the call has ended, and must then take the same way."""
    frame = _torch.CheckpointFrame
    initialize = frame.__init__

    def follow(self: Any, recompute: Callable[..., Any], *arguments: Any, **options: Any) -> None:
        switches = list(_active) if _lock._is_owned() else []  # type: ignore[attr-defined]

        def switched(*inputs: Any) -> Any:
            with contextlib.ExitStack() as stack:
                for switch in switches:
                    stack.enter_context(switch.on())
                return recompute(*inputs)

        initialize(self, switched if switches else recompute, *arguments, **options)

    frame.__init__ = follow


def _obstacle(name: str, like: Tensor) -> str | None:
    if not like.is_cpu:
        return f"is on {like.device.type}"
    if "Compile" in name:
        return "is compiled"
    return "has no kernels to run on" if cpu_backend() == "torch" else None


def _is_in_trial() -> bool:
    upkeep = sys.modules.get("eqlayers.adapters.calculators.upkeep")  # which needs ASE
    return upkeep is not None and hasattr(upkeep.in_trial, "is_set")


def call_model(model: nn.Module, call: Callable[[], Any]) -> Any:
    name, like = type(model).__name__, next(model.parameters(), None)
    if _is_in_trial() or like is None or torch.jit.is_tracing():
        return call()
    if not _torch.missing and _torch.count_dispatch_modes():
        return call()
    if cause := _obstacle(name, like):
        say(f"{name} {cause}, so it runs as it is")
        return call()
    _follow_checkpoints()
    with _lock:
        switch = _loan(model, _Switch, lambda switch: switch.fits(model))
        if switch.count:
            say(f"accelerated {switch.count} modules of {name}, on {cpu_backend()}")
        elif not any(isinstance(module, Accelerated) for module in model.modules()):
            say(f"found nothing to replace in {name}, so it runs as it is")
        with switch.on():
            return call()


def _upkeep_of(calculator: Any) -> Any:
    from .calculators import accelerated_class
    from .calculators.upkeep import Upkeep

    try:
        return Upkeep(accelerated_class(calculator))
    except Unsupported as reason:
        note_exact_path(calculator, reason)
        return None


def calculate(calculator: Any, call: Callable[[], Any], atoms: Any = None, *_: Any, **__: Any) -> None:
    """On the exact path the calculator's own model runs, which says what became of it."""
    device = torch.device(getattr(calculator, "device", "cpu"))  # matgl's has none, and its translation looks
    if _is_in_trial() or cpu_backend() == "torch" or device.type != "cpu":
        return call()
    upkeep = _loan(calculator, _upkeep_of)
    if upkeep is None or not upkeep.calculate(calculator, atoms):
        return call()
    say(f"accelerated {type(calculator).__name__}, on {cpu_backend()}")
