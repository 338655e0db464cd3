"""The labels of a frame. A label that a frame or an atom lacks is NaN."""

import functools
import math
from collections.abc import Iterable, Sequence

import numpy as np
from ase import Atoms

from ...space import Space, structure
from ...spaces.voigt import voigt_form
from ..errors import UserError
from .geometry import periodic_volume
from .text import numbers

USUAL_KEYS = {
    "energy": ("REF_energy", "energy", "dft_energy", "total_energy", "TotEnergy", "free_energy"),
    "forces": ("REF_forces", "forces", "force", "dft_forces", "dft_force", "REF_force"),
    "stress": ("REF_stress", "stress", "dft_stress", "REF_virials", "REF_virial", "virial", "virials", "dft_virial"),
}
RANKS = {1: 0, 3: 1, 9: 2, 27: 3, 81: 4, 6: 2, 18: 3, 36: 4}  # by the number of values


def find_key(atoms: Atoms, spellings: Sequence[str], per_atom: bool) -> str | None:
    """The first of ``spellings`` that the frame has, in any case."""
    return _find(tuple(atoms.arrays if per_atom else atoms.info), tuple(spellings))


@functools.lru_cache(maxsize=256)  # the frames of a file mostly have the same keys
def _find(keys: tuple[str, ...], spellings: tuple[str, ...]) -> str | None:
    folded = {str(key).lower(): key for key in keys}
    return next((key for s in spellings if (key := s if s in keys else folded.get(s.lower())) is not None), None)


def keys_present(frames: Iterable[Atoms]) -> str:
    info: dict[str, None] = {}
    arrays: dict[str, None] = {}
    for atoms in frames:
        info |= dict.fromkeys(str(key) for key in atoms.info if not str(key).startswith("_"))
        arrays |= dict.fromkeys(key for key in atoms.arrays if key not in ("numbers", "positions"))
    return (
        f"The keys present are: for structures, {', '.join(info) or 'none'}; for atoms, {', '.join(arrays) or 'none'}"
    )


def read_values(atoms: Atoms, key: str, per_atom: bool) -> np.ndarray:
    """``(atoms or 1, values)``"""
    values = numbers(atoms.arrays[key] if per_atom else atoms.info[key], key)
    if (np.abs(values) > 1e30).any():
        raise UserError(f"{key} is infinite, or over 1e30 in size. Write nan for a label that is missing")
    return values.reshape(len(atoms) if per_atom else 1, -1)


def read_tensor(atoms: Atoms, key: str | None, per_atom: bool, rank: int) -> np.ndarray:
    """``(atoms or 1, 3**rank)``, from the full tensor in C order or its Voigt form."""
    rows = len(atoms) if per_atom else 1
    values = None if key is None else read_values(atoms, key, per_atom)
    if values is None or values.shape[1] <= 1 and all(map(math.isnan, values.flat)):
        return np.full((rows, 3**rank), np.nan)
    if RANKS.get(values.shape[1]) != rank:
        sizes = " or ".join(str(size) for size in RANKS if RANKS[size] == rank)
        raise UserError(
            f"{key} has {values.shape[1]} values{' an atom' * per_atom}, and a label of rank {rank} has {sizes}"
        )
    return values if values.shape[1] == 3**rank else values[:, _voigt_entries(rank)]


@functools.cache
def _voigt_entries(rank: int) -> np.ndarray:
    """The entry of the Voigt form that each component has."""
    return np.array(voigt_form(structure(Space(f"T{rank}")).terms[0], "stress", "voigt").entries)


def is_virial(key: str | None) -> bool:
    return "virial" in (key or "").lower()


def read_stress(atoms: Atoms, key: str | None) -> np.ndarray:
    """``(1, 9)`` in ASE's sign. A key with "virial" in it holds minus the stress times the volume."""
    stress = read_tensor(atoms, key, False, 2)
    if key is None:
        return stress
    # Programs write zeros here for molecules, and GPUMD writes -1e6 for a virial that is missing.
    if math.isnan(volume := periodic_volume(atoms)) or -1e6 in stress[0].tolist():
        return np.full_like(stress, np.nan)
    return -stress / volume if is_virial(key) else stress


def read_weight(atoms: Atoms, spellings: Sequence[str]) -> float:
    """One, if the frame states none."""
    if (key := find_key(atoms, spellings, False)) is None:
        return 1.0
    values = numbers(atoms.info[key], key)
    if values.size != 1 or not 0 <= values[0] < np.inf:
        raise UserError(f"{key} should be one number, zero or more. To ignore such keys, set data.weights=false")
    return float(values[0])
