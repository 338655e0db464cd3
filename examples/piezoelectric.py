"""From a crystal structure to its independent piezoelectric constants.

    python examples/piezoelectric.py [FILE]

The file is any crystal that ASE reads, such as a CIF or a POSCAR. Without one, this takes zinc oxide and quartz.
For the matrix as a textbook prints it, pass the group to `eqlayers-inspect '[ijk=ikj]' --convention strain --group`.
"""

import argparse

import ase.io
import numpy as np
import spglib
import torch
from ase.build import bulk
from ase.spacegroup import crystal

from eqlayers import EquivariantBasis, Space, point_group

PIEZOELECTRIC = "[ijk=ikj]"  # a polarization for each symmetric strain


def group_of(atoms, precision=1e-3):
    """In the orientation that the structure has. spglib's rotations act on fractional coordinates."""
    cell = atoms.cell.array
    found = spglib.get_symmetry((cell, atoms.get_scaled_positions(), atoms.numbers), precision)
    return point_group(cell.T @ found["rotations"] @ np.linalg.inv(cell.T))


def known_crystals():
    zinc_oxide = bulk("ZnO", "wurtzite", a=3.25, c=5.21, u=0.382)
    sites = [(0.470, 0, 2 / 3), (0.414, 0.268, 0.785)]
    return [zinc_oxide, crystal(["Si", "O"], sites, spacegroup=154, cellpar=[4.916, 4.916, 5.405, 90, 90, 120])]


def constants_of(space):
    """For each independent d, the 3 x 6 matrix in which it is one and the others are zero."""
    basis = torch.stack(list(EquivariantBasis(Space("T0", group=space.group), space, dtype=torch.float64)))
    entries, chosen = space.to_voigt(basis.squeeze(2), "strain").flatten(1), []
    for entry in range(18):
        if torch.linalg.matrix_rank(entries[:, [*chosen, entry]], atol=1e-4) > len(chosen):
            chosen.append(entry)
    matrices = torch.linalg.solve(entries[:, chosen], entries).view(-1, 3, 6)
    return {f"d{entry // 6 + 1}{entry % 6 + 1}": matrix for entry, matrix in zip(chosen, matrices, strict=True)}


def report(atoms):
    space = Space(PIEZOELECTRIC, group=group_of(atoms))
    print(f"\n{atoms.get_chemical_formula('metal', empirical=True)} has the point group {space.group}.")
    true = space.symmetrize(space.randn())
    if not true.any():
        print("It is not piezoelectric.")
        return
    for name, matrix in constants_of(space).items():
        print(f"{name} times\n{matrix.numpy().round(3) + 0.0}")

    # A measurement or a simulation gives all 18 entries, with errors. The group's mean keeps what the crystal allows.
    measured = space.to_voigt(true, "strain") + 0.1 * torch.randn(3, 6)
    cleaned = space.to_voigt(space.symmetrize(space.from_voigt(measured, "strain")), "strain")
    errors = [(matrix - space.to_voigt(true, "strain")).norm() for matrix in (measured, cleaned)]
    print(f"A made-up measurement has the error {errors[0]:.2f}, and {errors[1]:.2f} after symmetrize.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file", nargs="?")
    options = parser.parse_args()
    torch.manual_seed(0)
    for atoms in [ase.io.read(options.file)] if options.file else known_crystals():
        if not atoms.pbc.all():
            parser.error(f"{options.file} holds no crystal: it is not periodic in three directions")
        report(atoms)
