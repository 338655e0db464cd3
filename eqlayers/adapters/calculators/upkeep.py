"""A calculator's simulations: made from a private copy, compared with the original, and dropped at any change."""

import threading
from collections.abc import Hashable
from typing import Any

import torch
from ase import Atoms
from ase.calculators.calculator import Calculator, all_changes
from torch import nn

from ..._cache import in_new_thread
from ...simulation.calculator import Simulation
from ..base import FIXED, Unsupported, has_global_hooks, is_watched
from ..copies import private_copy
from ..models import replace_modules, replacements_in
from ..provenance import foreign_code
from ..snapshot import Snapshot
from ..versions import note_exact_path, package_of
from .state import fresh, models_of, names_read, replaced_methods
from .trials import Trials, compare

# Translating takes as long as dozens of exact calls, and a program that changed its model may soon do so again.
PATIENCE = 10

in_trial = threading.local()  # has an attribute while the original runs for a comparison


class Upkeep:
    """It is handed the same calculator each time, and does not keep it alive. ``cls`` is the accelerated class."""

    def __init__(self, cls: Any) -> None:
        self._cls = cls
        self._names = [name for name in names_read(cls) if name not in (cls._switch, *cls._unread)]
        self._snapshot: Snapshot | None = None
        self._twin: Any = None
        self._simulations: dict[Hashable, tuple[Simulation, Trials] | None] = {}
        self._waiting = 0  # calls that take the exact path before the next look
        self._said: set[str] = set()

    def calculate(self, calculator: Any, atoms: Atoms | None) -> bool:
        """Set its ``atoms`` and ``results``, or tell that the exact path must."""
        calculator.results = {}
        if self._waiting:
            self._waiting -= 1
            return False
        if self._has_changed(calculator) or (simulation := self._checked(calculator)) is None:
            self._waiting = PATIENCE - 1
            return False
        if atoms is None or not simulation.takes(atoms):  # the original knows what to say
            return False
        if self._checked(calculator, atoms) is None:
            return False
        Calculator.calculate(calculator, atoms)
        calculator.results = self._twin._results(atoms, simulation)
        self._cls._drop_traces(calculator)
        return True

    def simulation(self, calculator: Any, like: Atoms | None = None, original: Any = None) -> Simulation | None:
        """At once, also after a change. A new one is compared with ``original``, or else with the exact path."""
        self._has_changed(calculator)
        self._waiting = 0
        return self._checked(calculator, like, original)

    def _state(self, calculator: Any) -> list[Any]:
        attributes = map(vars(calculator).get, self._names)
        return [type(calculator), torch.get_default_dtype(), has_global_hooks(), *attributes]

    def _has_changed(self, calculator: Any) -> bool:
        if self._snapshot is None or self._snapshot.holds(self._state(calculator)):
            return False
        self._snapshot, self._twin, self._simulations = Snapshot(self._state(calculator)), None, {}
        return True

    def _checked(self, calculator: Any, like: Atoms | None = None, original: Any = None) -> Simulation | None:
        switch = self._cls._switch
        setting = switch and vars(calculator).get(switch)
        if self._twin is not None and switch in vars(calculator):
            setattr(self._twin, switch, setting)
        try:
            if setting not in self._simulations:
                self._simulations[setting] = in_new_thread(self._translated, calculator, original or calculator)
            if (kept := self._simulations[setting]) is None:
                return None
            for atoms in kept[1].due(like):
                in_new_thread(self._try, kept[0], self._twin, atoms, False)
            return kept[0]
        except Exception as error:  # another version of the package may differ in any way
            self._simulations[setting] = None
            self._say(calculator, str(error) or repr(error))
            return None
        except BaseException:  # an interrupted trial does not count
            self._simulations.pop(setting, None)
            raise

    def _translated(self, calculator: Any, original: Any) -> tuple[Simulation, Trials]:
        if self._twin is None:
            self._snapshot = Snapshot(self._state(calculator))
            self._refuse_what_needs_the_original(calculator, self._snapshot)
            self._twin = fresh(calculator, self._cls, _fixed)
        with torch.jit.optimized_execution(False):
            simulation = Simulation(self._twin._translate())
        trials = Trials(simulation.potentials[0])
        self._try(simulation, original, trials.due(None)[0], True)
        return simulation, trials

    def _refuse_what_needs_the_original(self, calculator: Any, snapshot: Snapshot) -> None:
        """A trial cannot prove a translation. It holds for the package's own code alone."""
        original = self._cls._original
        if type(calculator) is not original and package_of(type(calculator)) != "eqlayers":
            raise Unsupported("it is a subclass, which may compute something else")
        if replaced := [name for name in replaced_methods(calculator) if name in self._names]:
            raise Unsupported(f"the program has replaced its {replaced[0]}")
        if has_global_hooks() or any(map(is_watched, snapshot.modules)):
            raise Unsupported("a module has a hook, or a forward that the program has replaced")
        if not all(map(replacements_in, models_of(calculator))):
            raise Unsupported("its model is compiled, or of an unknown kind")
        if doubt := foreign_code(original) or snapshot.doubt:
            raise Unsupported(doubt)

    def _try(self, simulation: Simulation, original: Any, atoms: Atoms, is_first: bool) -> None:
        reference, in_trial.is_set = fresh(original), True
        try:
            self._cls._leave_no_traces(reference)
            # TorchScript would spend longer on optimizing the original than this one call takes.
            with torch.jit.optimized_execution(False):
                self._cls._original.calculate(reference, atoms, ["energy", "forces"], all_changes)
                found = [self._twin._results(atoms, simulation)]
                if is_first:  # with tables too
                    with simulation.with_tables():
                        found.append(self._twin._results(atoms, simulation))
            for results in found:
                compare(results, reference.results, simulation.potentials[0].dtype, is_first)
        finally:
            del in_trial.is_set

    def _say(self, calculator: Any, reason: str) -> None:
        if reason not in self._said:
            self._said.add(reason)
            note_exact_path(calculator, reason)


def _fixed(model: nn.Module) -> nn.Module:
    result = private_copy(model)
    for module in replace_modules(result):
        module._snapshot = FIXED
    return result
