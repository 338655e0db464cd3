"""Data sets that are no text: ASE's databases, and the ``.npz`` of MD17 and rMD17."""

from collections.abc import Iterator
from pathlib import Path

import ase.db
import numpy as np
from ase import Atoms

from ..errors import UserError
from . import units
from .stated import length_unit

_NPZ_KEYS = ("z", "R", "E", "F"), ("nuclear_charges", "coords", "energies", "forces")
_TENSOR_SHAPES = (3,), (6,), (9,), (3, 3)


def labels_from_calculator(atoms: Atoms) -> Atoms:
    """A calculator's results become labels, as they are in extended XYZ."""
    for key, value in getattr(atoms.calc, "results", {}).items():
        is_per_atom = key in ("forces", "charges", "magmoms", "energies", "stresses", "born_effective_charges")
        (atoms.arrays if is_per_atom else atoms.info).setdefault(key, value)
    atoms.calc = None
    return atoms


def read_database(path: Path, kind: str) -> Iterator[Atoms]:
    """Each row, with its pairs and its ``data`` as labels. What may be of the structure or of its atoms is both."""
    for row in ase.db.connect(path.absolute(), type=kind, serial=True, use_lock_file=False).select():
        atoms = labels_from_calculator(row.toatoms())
        for key, value in {**row.data, **row.key_value_pairs}.items():
            is_numbers = isinstance(value, np.ndarray) or isinstance(value, list) and _are_numbers(value)
            shape, name = np.shape(value) if is_numbers else (), key.lower()
            is_per_atom = shape[:1] == (len(atoms),) and "stress" not in name and "virial" not in name
            if is_per_atom:
                atoms.arrays.setdefault(key, np.asarray(value))
            if not is_per_atom or shape in _TENSOR_SHAPES and "force" not in name:
                atoms.info.setdefault(key, np.asarray(value) if is_numbers else value)
        yield atoms


def _are_numbers(values: list[object]) -> bool:
    try:
        return np.asarray(values).dtype.kind in "fiu"
    except ValueError:  # rows of unequal length
        return False


def read_npz(path: Path) -> Iterator[Atoms]:
    """In eV and Å. Both data sets are in kcal/mol and Å, unless the file says otherwise."""
    with np.load(path, allow_pickle=False) as file:
        keys = next((keys for keys in _NPZ_KEYS if set(keys[:2]) <= set(file)), None)
        if keys is None:
            raise UserError(
                f"it holds {', '.join(file) or 'nothing'}. It needs the arrays of MD17 ({', '.join(_NPZ_KEYS[0])}) "
                f"or of rMD17 ({', '.join(_NPZ_KEYS[1])})"
            )
        numbers, positions, energies, forces = (file.get(key) for key in keys)
        stated, length = (
            _text(file.get("e_unit", "kcal/mol")),
            length_unit({"units": _text(file.get("r_unit", "A"))}, ""),
        )
        cell = file["lattice"].T * length if "lattice" in file else None  # sGDML has the vectors as columns
    energy = {name.lower(): size for name, size in units.ENERGY.items()}.get(stated.lower())
    if energy is None:
        raise UserError(f"it states e_unit={stated}; the units that can be read are {', '.join(units.ENERGY)}")
    if numbers.ndim != 1 or positions.shape[1:] != (len(numbers), 3):
        raise UserError(f"{keys[1]} has the shape {positions.shape}, which does not fit {keys[0]}'s {numbers.shape}")
    if (
        energies is not None
        and energies.size != len(positions)
        or forces is not None
        and forces.shape != positions.shape
    ):
        raise UserError(
            f"{keys[2]} and {keys[3]} need an energy, and a force on each atom, for all {len(positions)} frames"
        )
    for frame, points in enumerate(positions):
        atoms = Atoms(numbers, points * length, cell=cell, pbc=cell is not None)
        if energies is not None:
            atoms.info["energy"] = float(energies.flat[frame]) * energy
        if forces is not None:
            atoms.arrays["forces"] = forces[frame].astype(np.float64) * (energy / length)
        yield atoms


def _text(value: object) -> str:
    item = np.asarray(value).item()
    return item.decode(errors="replace") if isinstance(item, bytes) else str(item)
