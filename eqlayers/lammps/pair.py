"""The Python half of the pair style in ``pair_style.cpp``."""

import atexit
import contextlib
import ctypes
import functools
import os
from ctypes import POINTER, c_char_p, c_double, c_int, c_int64, c_void_p
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..simulation.neighbours import Edges, by_target_and_length, differences
from .loading import load_model, read_options
from .model import Model, Share, describe
from .plugin import built

ATTACHED, FIX = "eqlayers/attached", "eqlayers"
STOPPED = "eqlayers stopped the run"
NO_HEAT_FLUX = (
    "`compute heat/flux` would be wrong with this model. It takes the flux from each atom's virial, which is exact "
    "only for forces between pairs, and here an atom's energy depends on many atoms at once"
)
_SETTINGS, _COEFFICIENTS, _INIT, _COMPUTE, _DELETE = range(5)
_RANK = 2.0**32  # an atom's origin is its rank times this, plus its place there


class _Call(ctypes.Structure):
    _fields_ = [
        ("lammps", c_void_p),
        ("style", c_char_p),
        *((name, c_int64) for name in ("is_alone", "count")),
        ("words", POINTER(c_char_p)),
        *((name, c_int64) for name in ("own", "all", "pairs", "is_rebuilt", "with_virials", "has_heat_flux")),
        ("positions", POINTER(c_double)),
        *((name, POINTER(c_int)) for name in ("types", "is_served")),
        *((name, POINTER(c_int64)) for name in ("targets", "sources")),
        *((name, POINTER(c_double)) for name in ("origins", "forces", "energy", "virial", "energies", "virials")),
        ("cutoff", c_double),
        ("width", c_int64),
        ("is_mapped", POINTER(c_int)),
        ("failure", c_char_p),
    ]


def _array(pointer: Any, *shape: int) -> np.ndarray:
    return np.ctypeslib.as_array(pointer, shape) if shape[0] else np.zeros(shape, pointer._type_)


class Plugin:
    """The loaded library. ``hosts`` has each LAMMPS that may use it, and the attached model if there is one."""

    def __init__(self, path: Path) -> None:
        self.path, self.library = path, ctypes.CDLL(str(path))
        self.library.eqlayers_move.argtypes = [c_void_p, c_int64, c_void_p, c_int64, c_void_p, c_int64]
        self.library.eqlayers_total.argtypes, self.library.eqlayers_total.restype = [c_void_p, c_int64], c_int64
        self.hosts: dict[int, tuple[Any, Any]] = {}
        self._styles: dict[int, _Style] = {}
        self._callback = ctypes.CFUNCTYPE(None, c_void_p, c_int64, POINTER(_Call))(self._answer)
        self._failure = b""
        self.library.eqlayers_connect(self._callback)
        atexit.register(self.library.eqlayers_connect, None)  # a LAMMPS may be closed after this object is gone

    def _answer(self, pair: int, event: int, pointer: Any) -> None:
        """No exception can pass through LAMMPS."""
        call = pointer.contents
        try:
            if event == _DELETE:
                with contextlib.suppress(AttributeError, ReferenceError):  # it has no attachment, or that is gone
                    self._styles.pop(pair, None).attachment.energy = None  # type: ignore[union-attr]
                return
            if pair not in self._styles:
                self._styles[pair] = _Style(self.library, pair, *self.hosts[call.lammps])
            style = self._styles[pair]
            [style.settings, style.coefficients, style.init, style.compute][event](call)
        except BaseException as error:
            step = self.hosts[call.lammps][0].extract_global("ntimestep")
            message = f"{STOPPED} at step {step}: " * (event == _COMPUTE) + describe(error)
            call.failure = self._failure = message.encode(errors="replace")


def plugin_for(lmp: Any) -> Plugin:
    """Raises :class:`NoPlugin`."""
    return _loaded(built(lmp))


_loaded = functools.cache(Plugin)


class _Style:
    model: Model
    _atoms: np.ndarray  # for each row, one of its images among LAMMPS's atoms
    _own: int  # of the rows
    _ends: torch.Tensor  # (2, pairs): the source and the target, among LAMMPS's atoms
    _end_rows: torch.Tensor

    def __init__(self, library: Any, pair: int, lmp: Any, attachment: Any) -> None:
        self.library, self.pair, self.lmp, self.attachment = library, pair, lmp, attachment
        self.options: dict[str, str] = {}
        self._is_on, self._is_modelled = True, np.zeros(0, dtype=bool)

    def settings(self, call: _Call) -> None:
        options = read_options(call.style.decode(), _words(call))
        if options != self.options:  # LAMMPS keeps a style that is named again
            vars(self).pop("model", None)
        self.options = options

    def coefficients(self, call: _Call) -> None:
        if self.attachment is None:
            self.model = load_model(self.lmp, call.style.decode(), self.options, _words(call))
        else:
            self.model, self.attachment.energy = self.attachment.model, 0.0
        _array(call.is_mapped, len(self.model.numbers))[:] = self.model.numbers > 0
        call.cutoff, call.width = self.model.cutoff, self.model.width

    def init(self, _: _Call) -> None:
        if not hasattr(self, "model"):
            raise ValueError("the pair style needs `pair_coeff * * MODEL ELEMENTS`")
        self._is_on = self.attachment is None or self.lmp.has_id("fix", FIX)

    def compute(self, call: _Call) -> None:
        if not self._is_on:
            return
        if call.has_heat_flux:
            raise ValueError(NO_HEAT_FLUX)
        positions, types = _array(call.positions, call.all, 3), _array(call.types, call.all)
        move = self._move if self.lmp.extract_setting("world_size") > 1 else None
        numbers = self.model.numbers[types] * _array(call.is_served, call.all)
        served = np.count_nonzero(numbers[: call.own])
        total = self.library.eqlayers_total(self.pair, served) if self.model.offset else 0
        try:
            if call.is_rebuilt or not np.array_equal(numbers > 0, self._is_modelled):
                self._arrange(call, positions, numbers > 0)
            own, vectors = self._atoms[: self._own], differences(positions, *self._ends)
            edges = Edges.within(self.model.cutoff, self._end_rows[0], self._end_rows[1], vectors)
        except BaseException:  # the other ranks wait for this one's rows
            self._rows, self._own, self._is_modelled = np.full(call.all, -1, dtype=np.int64), 0, np.zeros(0, dtype=bool)
            self.model.evaluate(np.zeros(0), 0, None, move, bool(call.with_virials))
            raise
        share = self.model.evaluate(numbers[self._atoms], len(own), edges, move, bool(call.with_virials))
        checked = slice(call.own) if call.is_alone else own  # in a hybrid, other styles serve the other types
        self.model.require_usable(types[checked], positions[checked])
        self._deliver(call, own, share, total)

    def _arrange(self, call: _Call, positions: np.ndarray, is_modelled: np.ndarray) -> None:
        """Give all images of one atom one row, and this rank's atoms the first. So one rank alone exchanges nothing."""
        rank, ranks = (self.lmp.extract_setting(name) for name in ("world_rank", "world_size"))
        origins = (_array(call.origins, call.all)[is_modelled] - _RANK * rank) % (_RANK * ranks)
        _, firsts, rows = np.unique(origins, return_index=True, return_inverse=True)
        self._is_modelled, self._own = is_modelled, int(is_modelled[: call.own].sum())
        self._atoms, self._rows = np.flatnonzero(is_modelled)[firsts], np.full(call.all, -1, dtype=np.int64)
        self._rows[is_modelled] = rows
        ends = np.stack([_array(call.sources, call.pairs), _array(call.targets, call.pairs)])
        ends = ends[:, is_modelled[ends].all(0)]
        lengths = np.nan_to_num(np.linalg.norm(positions[ends[0]] - positions[ends[1]], axis=1))
        self._ends = torch.from_numpy(ends)[:, by_target_and_length(ends[1], lengths)].contiguous()
        self._end_rows = torch.from_numpy(self._rows)[self._ends]

    def _move(self, is_forward: bool, rows: np.ndarray) -> None:
        kind = 0 if is_forward else {4: 1, 8: 2}[rows.itemsize]
        size = rows.shape[1] * rows.itemsize
        self.library.eqlayers_move(self.pair, kind, rows.ctypes.data, size, self._rows.ctypes.data, self._own)

    def _deliver(self, call: _Call, own: np.ndarray, share: Share, total: int) -> None:
        energy = self.model.add_offset(share, total)
        for pointer, values in (
            (call.forces, share.forces),
            (call.energies, share.energies),
            (call.virials, share.virials),
        ):
            if pointer:
                _array(pointer, call.own, *values.shape[1:])[own] += values
        if call.energy:
            call.energy[0] += energy
        if call.virial:
            _array(call.virial, 6)[:] += share.virial
        if self.attachment is not None:
            self.attachment.energy = energy


def _words(call: _Call) -> list[str]:
    return [os.fsdecode(word) for word in call.words[: call.count]] if call.count else []
