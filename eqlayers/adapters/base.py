"""What every replacement does: plan from its own constants, check the plan, and fall back on the original."""

import ctypes
import logging
from abc import abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self, TypeVar

import torch
from torch import Tensor, nn

from .._cache import in_new_thread
from .._copies import Unsaved
from .._module import has_hooks
from .._torch import GLOBAL_HOOKS, constant_under_compile
from .provenance import foreign_code
from .snapshot import Snapshot, has_memory
from .versions import package_of

Module = TypeVar("Module", bound=nn.Module)

TRIAL_EDGES = torch.tensor([[0, 3, 1, 1], [2, 0, 2, 1]], device="cpu")
FIXED = object()  # in place of a snapshot, in a module that no program can reach
_TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-11}


class Unsupported(Exception):
    """Why a module is left alone."""


class Accelerated(nn.Module):
    """A mixin that goes before the original's class. The module keeps all its attributes, and gains a plan.

    A plan is no submodule, so the ``state_dict`` does not see it. It reads the parameters at each call, and is made
    again when anything else in the module has changed. Without a plan, the original's ``forward`` runs.
    """

    is_minor = False  # whether a model gains little from this replacement alone
    _plan: Any = None
    _snapshot: Any = None  # of what the plan was made from; or FIXED

    if TYPE_CHECKING:  # the original's attributes

        def __getattr__(self, name: str) -> Any: ...

    @classmethod
    def adopt(cls, module: nn.Module) -> Self:
        """Turn ``module`` into this class, or raise :class:`Unsupported` and leave it as it was."""
        if reason := foreign_code(type(module)):
            raise Unsupported(reason)
        original, module.__class__ = type(module), cls
        assert isinstance(module, cls)
        try:
            module._renew(None if issubclass(cls, original) else original)
        except Unsupported:
            del module._plan, module._snapshot
            module.__class__ = original  # type: ignore[assignment]
            raise
        return module

    def follow_loading(self) -> None:
        self.register_load_state_dict_post_hook(_after_loading)

    @abstractmethod
    def _like(self) -> Tensor:
        """A tensor on the module's device, with its dtype."""

    @abstractmethod
    def _make_plan(self) -> Any: ...

    @abstractmethod
    def _trial(self, randn: Callable[..., Tensor]) -> list[tuple[Any, ...]]:
        """The arguments of some calls that take the plan."""

    def _outcome(self, *arguments: Any) -> Tensor:
        """What a trial compares."""
        return self.forward(*arguments)

    def current_plan(self) -> Any:
        """For the module as it is now, or ``None``."""
        is_usable = _follow_while_compiling(id(self)) if torch.compiler.is_compiling() else self._follow()
        return self._plan if is_usable else None

    def _follow(self) -> bool:
        """Renew the plan if that is due, and tell whether it may be used."""
        snapshot = self._snapshot
        if snapshot is FIXED:
            return True
        if has_global_hooks():
            return False
        if snapshot is not None and snapshot.holds([self]):
            return True
        if not all(map(has_memory, [*self.parameters(), *self.buffers()])):  # a tracer's or a transform's stand in
            return False
        try:
            self._renew()
        except Unsupported as reason:
            logging.getLogger("eqlayers").info("%s runs its original code again: %s", type(self).__name__, reason)
        return True

    def _renew(self, packaged: type | None = None) -> None:
        """``packaged`` is the module's former class, if a file brought it along. That may be of another version."""
        self._plan = self._snapshot = None
        try:
            like, (_, *parts) = self._like(), self.modules()
            if has_global_hooks() and packaged is None:
                return  # a trial would call them
            if doubt := Snapshot([self], weights=False).doubt:
                raise Unsupported(doubt)
            if like.is_cpu and like.dtype in _TOLERANCE and not any(map(is_watched, parts)):
                self._plan = in_new_thread(self._checked_plan, like.dtype, packaged)
            elif packaged is not None:
                raise Unsupported("its own code cannot be compared with the installed package's here")
        except Exception as error:  # another version of the package may differ in any way
            raise error if isinstance(error, Unsupported) else Unsupported(repr(error)) from None
        finally:
            self._snapshot = None if has_global_hooks() else Snapshot([self], weights=False)

    @torch.no_grad()
    def _checked_plan(self, dtype: torch.dtype, packaged: Any) -> Any:
        generator = torch.Generator().manual_seed(0)
        # TorchScript would spend longer on optimizing the original than these few calls take.
        with torch.jit.optimized_execution(False):
            original = with_parts(self, _plan=None, _snapshot=FIXED)
            vars(original).pop("forward", None)  # a program's wrapper, which calls ours
            ours = with_parts(original, _plan=original._make_plan())
            trials = self._trial(lambda *shape: torch.randn(shape, dtype=dtype, generator=generator))
            for arguments in trials:
                _compare(ours._outcome(*arguments), original._outcome(*arguments), dtype)
            if packaged is not None:
                former = with_parts(original)
                former.__class__ = packaged
                expected = with_parts(original, forward=former.forward)._outcome(*trials[0])
                _compare(ours._outcome(*trials[0]), expected, dtype)
        return ours._plan

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        _after_loading(self)
        return self

    def __getstate__(self) -> dict[str, Any]:
        is_current = self._snapshot is FIXED or self._snapshot is not None and self._snapshot.holds([self])
        return super().__getstate__() | {"_plan": Unsaved(self._plan if is_current else None), "_snapshot": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy keeps the plan. A module from a file, of any release, makes a new one at its first call."""
        super().__setstate__(state)
        vars(self).pop("_planned_for", None)
        self._plan = self._plan.value if isinstance(self._plan, Unsaved) else None
        self._snapshot = None if self._plan is None else Snapshot([self], weights=False)
        if self._snapshot is None or self._snapshot.doubt:  # a class may have been patched since
            self._plan = self._snapshot = None


@constant_under_compile
def _follow_while_compiling(address: int) -> bool:
    """The compiler runs this once, in place of tracing it. In torch 2.6 it can pass on an id, but no module."""
    return ctypes.cast(address, ctypes.py_object).value._follow()


def _compare(result: Tensor, expected: Tensor, dtype: torch.dtype) -> None:
    error = (result - expected).norm()
    if not error <= _TOLERANCE[dtype] * expected.norm():
        raise Unsupported(f"its result would differ by {error / expected.norm():.2g} of its size")


def _after_loading(module: Accelerated, *_: Any) -> None:
    """Compiled code does not look for changes itself."""
    if module._snapshot is not None:
        module._follow()


def are_rows(*pairs: tuple[Any, int]) -> bool:
    """Whether these are tensors with the given last axes. If not, the original reports what is wrong."""
    return all(isinstance(x, Tensor) and x.ndim > 0 and x.shape[-1] == width for x, width in pairs)


def with_parts(module: Module, **parts: Any) -> Module:
    """A view of ``module`` for one call, in which these stand for its submodules."""
    view = object.__new__(type(module))
    view.__dict__.update(module.__dict__, **parts)
    return view


def has_global_hooks() -> bool:
    return any(GLOBAL_HOOKS)


def is_watched(module: nn.Module) -> bool:
    """Whether a program sees this module's calls: by a hook, or by a method of its own in the instance."""
    forward = None if isinstance(module, torch.jit.ScriptModule) else vars(module).get("forward")
    return has_hooks(module) or forward is not None and package_of(type(forward)) != "eqlayers"


def are_unwatched(*modules: nn.Module) -> bool:
    """Whether nobody would miss these modules' calls, their code is the package's own, and no compiler follows."""
    if torch.compiler.is_compiling() or has_global_hooks() or any(map(is_watched, modules)):
        return False
    return not any(map(foreign_code, set(map(type, modules))))
