"""SDF and MOL files, through RDKit: it reads V3000, charges, radicals and implicit hydrogens."""

import re
from collections.abc import Iterator

import numpy as np
from ase import Atoms
from ase.data import covalent_radii

from ..errors import UserError
from .stated import MISSING_HYDROGENS


def read_molfile(text: str) -> Iterator[Atoms | UserError]:
    records = re.split(r"(?m)^\$\$\$\$[ \t]*(?:\n|\Z)", text)
    for record in records if records[-1].strip() else records[:-1]:
        try:
            yield _record(record)
        except UserError as error:
            yield error


def _singlets(record: str) -> int:
    """The atoms whose ``RAD`` is 1."""
    table = record.partition("M  END")[0]
    values = [value for line in re.findall(r"(?m)^M  RAD(.*)", table) for value in line.split()[2::2]]
    return (values + re.findall(r"(?m)^M  V30 .*\bRAD=(\d)", table)).count("1")


def _record(record: str) -> Atoms:
    from rdkit import Chem, rdBase  # slow to import

    lines = record.split("\n")
    # The header is three lines, of which any may be blank, so blank lines cannot simply be skipped.
    counts = next((n for n, line in enumerate(lines) if n > 2 and re.search(r"V[23]000\s*$", line)), 3)
    lines = lines[counts - 3 :]
    with rdBase.BlockLogs():
        molecule = Chem.MolFromMolBlock("\n".join(lines), sanitize=False, removeHs=False)
        if molecule is None:
            raise UserError("RDKit cannot read this record: check its counts line, and that it ends in M  END")
        molecule.UpdatePropertyCache(strict=False)
    members = list(molecule.GetAtoms())
    positions = molecule.GetConformer().GetPositions() if members else np.zeros((0, 3))
    atoms = Atoms(numbers=[atom.GetAtomicNum() for atom in members], positions=positions)
    if not atoms.numbers.all():
        raise UserError(f"atom {atoms.numbers.argmin() + 1} is a placeholder or a query, not an element")

    bonds = np.array([(bond.GetBeginAtomIdx(), bond.GetEndAtomIdx()) for bond in molecule.GetBonds()], dtype=int)
    if len(bonds) and not positions[:, 2].any():
        # A flat molecule may be real. A drawing gives itself away by its header, or by bonds of the wrong length.
        lengths = np.linalg.norm(positions[bonds[:, 0]] - positions[bonds[:, 1]], axis=1)
        stretch = lengths / covalent_radii[atoms.numbers[bonds]].sum(1)
        is_tagged_3d = "3D" in lines[1].upper()
        if (
            lines[1][20:22].upper() == "2D"
            or lines[1].strip() == "2D"
            or not is_tagged_3d
            and not 0.7 < stretch.min() <= stretch.max() < 1.25
        ):
            raise UserError("it has 2D coordinates, which are a drawing and no geometry; generate 3D coordinates first")

    atoms.info["charge"] = Chem.GetFormalCharge(molecule)
    # RDKit gives a singlet carbene two radical electrons, as it does a triplet.
    if radicals := sum(atom.GetNumRadicalElectrons() for atom in members) - 2 * _singlets(record):
        atoms.info["multiplicity"] = radicals + 1
    if implicit := sum(atom.GetTotalNumHs() for atom in members):
        atoms.info[MISSING_HYDROGENS] = f"its bonds imply {implicit} more"
    for name, value in re.findall(r"(?m)^>.*?<(.+?)>.*\n((?:.+\n?)*)", record):
        atoms.info.setdefault(name, value.rstrip("\n"))
    if lines[0].strip():
        atoms.info.setdefault("title", lines[0].strip())
    return atoms
