"""``attach``, and the ``fix external`` that computes where the pair style cannot."""

import itertools
import os
import sys
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ..simulation.neighbours import SKIN, Configuration, Pairs, find_pairs
from .exchange import Exchange, together, world_of
from .installation import NoPlugin
from .limits import pair_style_of, refuse_commands, refuse_what_is_defined, sets_pair_style
from .model import Model
from .pair import ATTACHED, FIX, STOPPED, Plugin, plugin_for
from .script import commands_in, lines_of

_GUARDED = "command", "commands_list", "commands_string", "file"


def attach(
    lmp: Any, calculator: Any, elements: Sequence[str], *, charge: int | None = None, spin: int | None = None
) -> None:
    """Adds a calculator's energy, forces and virial to a running LAMMPS, until ``unfix eqlayers``.

    The model becomes the pair style, if LAMMPS has none. Call this on every rank, once the box exists. An error during
    a run ends it on all ranks, and the command that started it raises.

    Args:
        lmp: An instance of ``lammps.lammps``.
        calculator: An ASE calculator that :func:`eqlayers.accelerate` translates, or one of eqlayers' own.
        elements: The element of each atom type, or ``"NULL"`` for a type that no atom has.
        charge: The charge of the whole structure, for a model that embeds it.
        spin: Its spin, likewise.

    Examples:
        >>> attach(lmp, MACECalculator("my.model"), ["Si", "O"])  # doctest: +SKIP
        >>> lmp.command("run 100")  # doctest: +SKIP
    """
    totals = {name: value for name, value in (("charge", charge), ("spin", spin)) if value is not None}
    with together(world := world_of(lmp)):
        model = Model(lmp, calculator, elements, totals)
    for name in _GUARDED:  # by an earlier call
        setattr(lmp, name, getattr(getattr(lmp, name), "unguarded", getattr(lmp, name)))
    plugin, reason = agreed_plugin(lmp, world)
    if (style := pair_style_of(lmp)) not in ("none", ATTACHED):
        plugin, reason = None, f"LAMMPS has the pair style {style}, to which the model is added"
    callback = Callback(lmp, model, reason)
    if plugin is not None:
        plugin.hosts[lmp.lmp.value] = weakref.proxy(lmp), weakref.proxy(callback)
        lmp.command("pair_style none")
        plugin.library.eqlayers_attach(lmp.lmp)
        lmp.command("pair_coeff * *")
    for name in _GUARDED:
        setattr(lmp, name, callback.guarding(name, getattr(lmp, name)))


def agreed_plugin(lmp: Any, world: Any) -> tuple[Plugin | None, str | None]:
    """The plugin if all ranks have it, or else the reason."""
    try:
        plugin, reason = plugin_for(lmp), None
    except NoPlugin as error:
        plugin, reason = None, f"the pair style cannot be built or loaded ({error})"
    reason = reason if world is None else next(filter(None, world.allgather(reason)), None)
    return (plugin, None) if reason is None else (None, reason)


class Callback:
    """It defines the fix. ``reason`` says why no pair style will compute in its place."""

    energy: float | None = None  # this rank's last, for as long as the pair style computes

    def __init__(self, lmp: Any, model: Model, reason: str | None) -> None:
        self.lmp, self.model, self.world = lmp, model, world_of(lmp)
        self.on_failure: Callable[[str], None] = lambda _: lmp.force_timeout()  # it also skips all later runs
        self._failure: str | None = None
        self._searched: tuple[np.ndarray, Configuration] | None = None
        self._is_announced = False
        if reason is not None:
            self._announce(reason)
            refuse_what_is_defined(lmp)
            if pair_style_of(lmp) == "none":  # computes such as rdf need a pair style's cutoff
                lmp.commands_list([f"pair_style zero {model.cutoff}", "pair_coeff * *"])
        lmp.commands_list([f"fix {FIX} all external pf/callback 1 1", f"fix_modify {FIX} energy yes virial yes"])
        lmp.set_fix_external_callback(FIX, self)

    def _announce(self, reason: str) -> None:
        if not self._is_announced and self.lmp.extract_setting("universe_rank") == 0:
            print(f"eqlayers: the model acts as a fix, so some commands are refused: {reason}", file=sys.stderr)
        self._is_announced = True

    def __call__(self, _: Any, step: int, count: int, tags: Any, positions: Any, forces: Any) -> None:
        """No exception can pass through LAMMPS."""
        if count:
            forces[:] = 0
        if self.energy is not None:
            total = self.energy if self.world is None else self.world.allreduce(self.energy)
            return self.lmp.fix_external_set_energy_global(FIX, total)
        if self._failure is None:
            try:
                self._announce("its pair style was replaced")
                return self._step(count, tags, positions, forces)
            except BaseException as error:
                self._failure, self._searched = f"{STOPPED} at step {step}: {str(error) or repr(error)}", None
                self.lmp.fix_external_set_energy_global(FIX, np.nan)
        self.on_failure(self._failure)

    def _refuse(self, lines: Iterable[str]) -> None:
        """Up to where the model is removed; and while the pair style computes, from where that is replaced."""
        if not self.lmp.has_id("fix", FIX):
            return
        kept = list(itertools.takewhile(lambda line: line.split()[:2] not in (["unfix", FIX], ["clear"]), lines))
        if self.energy is not None:
            kept = list(itertools.dropwhile(lambda line: not sets_pair_style(line), kept))
            if kept:
                refuse_what_is_defined(self.lmp)
        refuse_commands(kept)

    def guarding(self, name: str, method: Callable[..., Any]) -> Callable[..., Any]:
        """A method of LAMMPS's that refuses what the fix would get wrong, and raises what ended a run within it."""

        def call(*arguments: Any, **options: Any) -> Any:
            if given := next(iter([*arguments, *options.values()]), None):
                text = "\n".join(given) if name == "commands_list" else os.fsdecode(given)
                self._refuse(commands_in(text) if name == "file" else lines_of(text))
            try:
                return method(*arguments, **options)
            except Exception as error:
                raise RuntimeError(str(error)) if STOPPED in str(error) else error from None
            finally:
                if (failure := self._failure) is not None:
                    self._failure = None
                    self.lmp.command("timer timeout off")
                    raise RuntimeError(failure)

        call.unguarded = method  # type: ignore[attr-defined]
        return call

    def _step(self, count: int, tags: Any, positions: Any, forces: Any) -> None:
        lmp = self.lmp
        low, high, xy, yz, xz, periodic, _ = lmp.extract_box()
        cell, periodic = np.diag(np.subtract(high, low)) + [[0, 0, 0], [xy, 0, 0], [xz, yz, 0]], np.array(periodic) > 0
        own = Configuration(positions[:count] - low if count else np.zeros((0, 3)), cell[periodic])
        types = lmp.numpy.extract_atom("type")[:count] if count else np.zeros(0, dtype=np.int64)
        identity = np.concatenate([np.ravel(tags)[:count], types]) if count else types
        with together(self.world):
            self.model.require_usable(types, own.positions)
        searched, cutoff = self._searched, self.model.cutoff
        holds = (
            searched is not None and np.array_equal(identity, searched[0]) and own.is_near(searched[1], cutoff, False)
        )
        if not holds if self.world is None else self.world.allreduce(not holds):
            self._search(own, cell, periodic, types)
            self._searched = identity, own
        edges = self._pairs.edges(self._exchange.spread(own.positions), own.periods, cutoff)
        with together(self.world):
            share = self.model.evaluate(self._numbers, count, edges, self.world and self._exchange.move, True)

        totals = np.array([self.model.add_offset(share, lmp.get_natoms()), *share.virial])
        totals = totals if self.world is None else self.world.allreduce(totals)
        lmp.fix_external_set_energy_global(FIX, totals[0])
        lmp.fix_external_set_virial_global(FIX, totals[1:])
        if count:
            forces[:count] = share.forces
            lmp.numpy.fix_external_set_energy_peratom(FIX, share.energies)
            lmp.numpy.fix_external_set_virial_peratom(FIX, np.ascontiguousarray(share.virials))

    def _search(self, own: Configuration, cell: np.ndarray, periodic: np.ndarray, types: np.ndarray) -> None:
        inverse, reach = np.linalg.inv(cell), self.model.cutoff + SKIN
        self._exchange = Exchange(
            self.world, own.positions @ inverse, reach * np.linalg.norm(inverse, axis=0), periodic
        )
        self._numbers = self._exchange.spread(self.model.numbers[types, None])[:, 0].astype(np.int64)
        held = self._exchange.spread(own.positions)
        with together(self.world):
            found = find_pairs(held if len(held) else np.zeros((1, 3)), own.periods, reach)
            self._pairs = Pairs(*(values[found[0] < len(types)] for values in found))
