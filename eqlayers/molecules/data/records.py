"""Formats in which ASE would miss a record, or something that a record states."""

import io
import re
from collections.abc import Callable, Iterable, Iterator

import ase.io
import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from ase.units import Bohr
from scipy.spatial import KDTree

from ..errors import UserError
from .stated import MISSING_HYDROGENS


def unreadable(error: Exception) -> UserError:
    """Each of ASE's readers fails in its own way."""
    return error if isinstance(error, UserError) else UserError(f"ASE cannot read it ({type(error).__name__}: {error})")


def _each(read: Callable[[str], Atoms], records: Iterable[str]) -> Iterator[Atoms | UserError]:
    for record in records:
        try:
            yield read(record)
        except Exception as error:
            yield unreadable(error)


def _read(record: str, name: str) -> Atoms:
    atoms = ase.io.read(io.StringIO(record), format=name)
    assert isinstance(atoms, Atoms)
    return atoms


def read_pdb(text: str) -> Iterator[Atoms | UserError]:
    """A record for each model, with the last cell that came before it."""
    records, cell = [], ""
    for part in re.split(r"(?m)^(?:END(?:MDL)?|MODEL)\b.*\n?", text):
        cell = next(reversed(re.findall(r"(?m)^CRYST1.*\n", part)), cell)
        if re.search(r"(?m)^(ATOM|HETATM)", part):
            records.append(cell + part)
    return _each(_pdb_record, records)


def _pdb_record(record: str) -> Atoms:
    lines = re.findall(r"(?m)^(?:ATOM|HETATM).*", record)
    if len({line[16:17] for line in lines} - {" "}) > 1:
        raise UserError("it has atoms at alternate locations; keep one of them")
    atoms = _read(re.sub(r"(?m)^CRYST1\s+0\.0*\s+0\.0*\s+0\.0*\s.*\n", "", record), "proteindatabank")
    charges = [re.fullmatch(r"(\d)([+-])|([+-])(\d)", line[78:80]) for line in lines]
    if any(charges):
        atoms.info["charge"] = sum(int((c[2] or c[3]) + (c[1] or c[4])) for c in charges if c)
    if _lacks_hydrogens(atoms):
        atoms.info[MISSING_HYDROGENS] = "it has none, and some atoms have too few bonds without them"
    return atoms


def _lacks_hydrogens(atoms: Atoms) -> bool:
    """A PDB file has no bond orders, so they are estimated from the lengths, by Pauling's rule."""
    if 1 in atoms.numbers or not np.isfinite(atoms.positions).all():
        return False
    distance, nearest = KDTree(atoms.positions).query(atoms.positions, k=range(2, 8), distance_upper_bound=2.4)
    radii = np.append(covalent_radii[atoms.numbers], 0)
    bonds = np.exp((radii[:-1, None] + radii[nearest] - distance) / 0.3)
    bonds = np.where(bonds > 0.4, bonds, 0).sum(1)
    fewest = np.select([atoms.numbers == 6, atoms.numbers == 7, atoms.numbers == 8], [3.3, 2.0, 1.2], 0)
    return bool((bonds < fewest).any())


def read_gaussian(text: str) -> Iterator[Atoms | UserError]:
    return _each(_gaussian_job, re.split(r"(?im)^[ \t]*--link1--[ \t]*\n", text))


def _gaussian_job(job: str) -> Atoms:
    job = re.sub(r"(?m)[ \t]+$", "", job).strip("\n") + "\n\n"
    route, _, rest = job.partition("\n\n")
    stated = re.search(r"(?i)\bunits?\s*[=(]\s*\(?([^)]*\)|\S+)", route)
    units = set(re.findall(r"\w+", stated[1].lower())) if stated else set()
    if unknown := units - {"ang", "angs", "angstrom", "angstroms", "au", "bohr", "bohrs", "deg", "degrees"}:
        raise UserError(f"it states the unit {', '.join(sorted(unknown))}; those that can be read are Ang, AU and Deg")
    atoms = _read(job, "gaussian-in")
    if units & {"au", "bohr", "bohrs"}:
        atoms.set_cell(atoms.cell.array * Bohr)
        atoms.positions *= Bohr
    if electrons := re.search(r"\n\n\s*([+-]?\d+)[ \t,]+(\d+)", rest):
        atoms.info.update(charge=int(electrons[1]), multiplicity=int(electrons[2]))
    return atoms


def read_gro(text: str) -> Iterator[Atoms | UserError]:
    """A frame is a title, a count, the atoms and the box."""
    lines, records, start = text.rstrip().split("\n"), [], 0
    while start < len(lines):
        count = "".join(lines[start + 1 : start + 2]).strip()
        end = start + int(count) + 3 if count.isdecimal() else len(lines)
        records.append("\n".join(lines[start:end]) + "\n")
        start = end
    return _each(lambda record: _read(record, "gromacs"), records)
