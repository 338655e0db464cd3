"""What a file states about a structure besides its atoms: units, charge and spin."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from ase import Atoms
from ase.units import Bohr

from ..errors import UserError
from .text import number

# Keys of ``Atoms.info`` that the readers set.
MISSING_HYDROGENS, OTHER_UNITS = "_missing_hydrogens", "_other_units"

_LENGTHS = {
    **dict.fromkeys(["a", "å", "aa", "ang", "angs", "angstrom", "angstroms", "ångström", "angstroem"], 1.0),
    **dict.fromkeys(["bohr", "bohrs", "a0"], Bohr),
    **dict.fromkeys(["nm", "nanometer", "nanometers", "nanometre", "nanometres"], 10.0),
    "pm": 0.01,
}
_ENERGIES = {"ev", "mev", "hartree", "ha", "eh", "ry", "rydberg", "kcal", "kj", "mol"}
_LENGTH_KEYS = re.compile(r"((length|distance|pos|positions?|coords?|coordinates?)_?)?units?")
_LABEL_KEYS = re.compile(r"((energy|forces?|stress)_?)?units?")
_CHARGE_KEYS = ("charge", "total_charge", "net_charge", "tot_charge", "chrg")
_MULTIPLICITY_KEYS = ("spin", "total_spin", "multiplicity", "spin_multiplicity", "mult")


def length_unit(pairs: Mapping[str, str], free_text: str) -> float:
    """Å in the unit of length that a comment states."""
    for key, value in pairs.items():
        if _LENGTH_KEYS.fullmatch(key.lower()):
            words = set(_words(value))
            lengths = {_LENGTHS[word] for word in words & _LENGTHS.keys()}
            if len(lengths) > 1 or words - _LENGTHS.keys() - _ENERGIES:
                raise UserError(f"it states {key}={value}; the units that can be read are angstrom, bohr, nm and pm")
            if lengths:
                return lengths.pop()
    lead = r"^|^in |\b(?:coordinates|coords|positions|geometry|xyz) (?:are )?in |\bunits?: ?|\("
    phrase = rf"(?:{lead})(bohrs?|nm)(?:$|[).,;]|\s(?!model|radi))"
    match = re.search(phrase, free_text.lower())
    return _LENGTHS[match[1]] if match and match[0] != "(nm)" else 1.0


def _words(value: str) -> list[str]:
    return re.findall(r"[^\W_]+(?:\.[^\W_]+)*", value.lower())


def require_hydrogens(atoms: Atoms) -> None:
    if MISSING_HYDROGENS in atoms.info:
        raise UserError(f"the file leaves its hydrogens out: {atoms.info[MISSING_HYDROGENS]}. Add them")


def other_label_units(atoms: Atoms, named: Collection[str] = ()) -> str | None:
    """A statement by which a label is not in eV and Å, unless that label's unit is ``named``."""
    for key, value in atoms.info.items():
        if (match := _LABEL_KEYS.fullmatch(str(key).lower())) and isinstance(value, str):
            others = {word for word in _words(value) if word not in ("ev", "3", "1") and _LENGTHS.get(word) != 1.0}
            if match[2] == "stress":
                needed = {"stress"}
            elif match[2] in ("force", "forces"):
                needed = {"forces"}
            else:
                needed = {"energy"} if others - _LENGTHS.keys() else set()
            if others and not needed <= set(named) or others & _LENGTHS.keys() and "forces" not in named:
                return f"{key}={value}"
    return None if "forces" in named else atoms.info.get(OTHER_UNITS)


def state(atoms: Atoms, labels: Collection[str] = ()) -> tuple[float | None, float | None]:
    """The charge and the spin multiplicity, each ``None`` unless stated. Keys in ``labels`` state nothing."""
    info = {str(key).lower(): value for key, value in atoms.info.items() if key not in labels}
    for key, value in re.findall(
        r"(?i)\b(charge|multiplicity|mult)\s*:\s*([+-]?\d+)\b(?!\.\d)", str(info.get("comment", ""))
    ):
        info.setdefault(key.lower(), value)
    charge, multiplicity = _first(info, _CHARGE_KEYS), _first(info, _MULTIPLICITY_KEYS)
    if multiplicity is None and (unpaired := _first(info, ("uhf", "unpaired", "unpaired_electrons"))) is not None:
        multiplicity = unpaired + 1
    if charge is None and "initial_charges" in atoms.arrays and "initial_charges" not in labels:
        charge = float(round(atoms.get_initial_charges().sum()))
    # In a crystal, these moments are only where a calculation starts.
    if multiplicity is None and "initial_magmoms" in atoms.arrays and not atoms.pbc.any():
        multiplicity = 1.0 + round(abs(atoms.get_initial_magnetic_moments().sum(0)).max())
    if multiplicity is not None and multiplicity < 1:  # a spin S or 2S, which is zero for a singlet
        multiplicity = 2 * abs(multiplicity) + 1
    return charge, multiplicity


_WORDS = {"neutral": 0.0, "singlet": 1.0, "doublet": 2.0, "triplet": 3.0, "quartet": 4.0, "1/2": 2.0, "3/2": 4.0}


def _first(info: Mapping[str, Any], keys: Collection[str]) -> float | None:
    for key in filter(info.__contains__, keys):
        text = re.sub(r"^(\d+)([+-])$", r"\2\1", str(info[key]).strip("[],; ").lower())
        if (value := _WORDS.get(text, number(text))) is not None:
            return round(value, 2) + 0.0
    return None
