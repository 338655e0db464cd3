"""The 32 crystal classes, beside spglib and pymatgen, and the two examples on materials."""

import functools
import re
import runpy
import sys

import numpy as np
import pytest
import spglib
import torch
from ase.build import bulk
from ase.spacegroup import crystal

from eqlayers import EquivariantBasis, Space, point_group
from eqlayers.inspection import main as inspect
from examples import lattice, piezoelectric
from tests.groups.symmetries import symmetric_power
from tests.reference import F64, close

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:spglib")

ELASTIC, PIEZOELECTRIC = "[ijkl=jikl=klij]", "[ijk=ikj]"
_pairs = symmetric_power(np.trace, 2)
CHARACTERS = {
    ELASTIC: symmetric_power(_pairs, 2),
    PIEZOELECTRIC: lambda g: g.trace() * _pairs(g),
    "[ijkl=jikl=ijlk]": lambda g: _pairs(g) ** 2,  # photoelastic
    "[ijklmn=jiklmn=klijmn=ijmnkl]": symmetric_power(_pairs, 3),  # third-order elastic
}
HEXAGONAL = np.array([[1, 0, 0], [-0.5, 0.75**0.5, 0], [0, 0, 1]])


@functools.cache
def classes():
    """For each class, the Cartesian rotations of all settings of its space groups."""
    found = {}
    for hall in range(1, 531):
        kind, rotations = spglib.get_spacegroup_type(hall), spglib.get_symmetry_from_database(hall)["rotations"]
        cell = HEXAGONAL if 143 <= kind.number <= 194 and kind.choice != "R" else np.eye(3)
        distinct = np.unique(rotations, axis=0)
        settings = found.setdefault((kind.pointgroup_international, kind.pointgroup_schoenflies), {})
        settings[distinct.tobytes()] = cell.T @ distinct @ np.linalg.inv(cell.T)
    return found


def constants(spec, group):
    try:
        return len(EquivariantBasis(Space("T0", group=group), spec))
    except ValueError:
        return 0


@pytest.mark.long
def test_the_constants_of_all_classes_in_all_settings():
    assert len(classes()) == 32
    for (symbol, schoenflies), settings in classes().items():
        assert point_group(symbol) == point_group(schoenflies) == symbol
        for rotations in settings.values():
            group = point_group(rotations)
            for spec, character in CHARACTERS.items():
                expected = round(np.mean([character(g) for g in rotations]))
                assert constants(spec, symbol) == constants(spec, group) == expected, (symbol, group, spec)


def test_the_counts_of_the_textbooks():
    groups = ["-1", "2/m", "mmm", "4/m", "4/mmm", "-3", "-3m", "6/m", "6/mmm", "m-3", "m-3m", "Dinfh", "Ih", "O3"]
    elastic, _, photoelastic, third = ([constants(spec, group) for group in groups] for spec in CHARACTERS)
    assert elastic == [21, 13, 9, 7, 6, 7, 6, 5, 5, 3, 3, 5, 2, 2]
    assert photoelastic == [36, 20, 12, 10, 7, 12, 8, 8, 6, 4, 3, 6, 2, 2]
    assert third == [56, 32, 20, 16, 12, 20, 14, 12, 10, 8, 6, 9, 4, 3]


# As in Nye's Physical Properties of Crystals.
FORMS = {
    (ELASTIC, "4mm", "stress"): """
        C11 C12 C13 0 0 0; C12 C11 C13 0 0 0; C13 C13 C33 0 0 0; 0 0 0 C44 0 0; 0 0 0 0 C44 0; 0 0 0 0 0 C66""",
    (ELASTIC, "-3m", "stress"): """
        C11 C12 C13 C14 0 0; C12 C11 C13 -C14 0 0; C13 C13 C33 0 0 0; C14 -C14 0 C44 0 0; 0 0 0 0 C44 C14;
        0 0 0 0 C14 (C11-C12)/2""",
    (ELASTIC, "32", "strain"): """
        S11 S12 S13 S14 0 0; S12 S11 S13 -S14 0 0; S13 S13 S33 0 0 0; S14 -S14 0 S44 0 0; 0 0 0 0 S44 2*S14;
        0 0 0 0 2*S14 2*S11-2*S12""",
    (ELASTIC, "D4_2d", "stress"): "C11 C12 0; C12 C11 0; 0 0 C33",
    (PIEZOELECTRIC, "3m", "strain"): "0 0 0 0 d15 -2*d22; -d22 d22 0 d15 0 0; d31 d31 d33 0 0 0",
    (PIEZOELECTRIC, "32", "strain"): "d11 -d11 0 d14 0 0; 0 0 0 0 -d14 -2*d11; 0 0 0 0 0 0",
    (PIEZOELECTRIC, "-6m2", "strain"): "0 0 0 0 0 -2*d22; -d22 d22 0 0 0 0; 0 0 0 0 0 0",
    (PIEZOELECTRIC, "-42m", "stress"): "0 0 0 e14 0 0; 0 0 0 0 e14 0; 0 0 0 0 0 e36",
    ("[ij=ji]", "121", "stress"): "T11 0 T13; 0 T22 0; T13 0 T33",
    ("T1", "m", "stress"): "T1 T2 0",
}


@pytest.mark.parametrize("spec, group, convention", FORMS)
def test_the_command_prints_the_matrices_of_the_textbooks(spec, group, convention, capsys):
    inspect([spec, "--group", group, "--convention", convention])
    title, *rows = capsys.readouterr().out.split("\n\n")[1].splitlines()
    expected = FORMS[spec, group, convention]
    assert [row.split() for row in rows] == [row.split() for row in expected.split(";")]
    names = sorted(set(re.findall(r"[A-Za-z]\d+", expected)))
    assert title.startswith(f"{len(names)} independent constant") and title.endswith(", ".join(names))


def test_the_command_counts_the_constants_of_what_is_no_matrix(capsys):
    for spec, group, count in (("[ijklmn=jiklmn=klijmn=ijmnkl]", "Oh", 6), (PIEZOELECTRIC, "-1", 0), ("2xT2", "O3", 2)):
        inspect([spec, "--group", group])
        assert capsys.readouterr().out.endswith(f"\n\n{count} independent constants\n")


def real_crystals():
    rutile = crystal(
        ["Ti", "O"], [(0, 0, 0), (0.305, 0.305, 0)], spacegroup=136, cellpar=[4.594, 4.594, 2.959, 90, 90, 90]
    )
    sites = [(0, 0, 0.283), (0, 0, 0), (0.049, 0.345, 0.065)]
    niobate = crystal(["Li", "Nb", "O"], sites, spacegroup=161, cellpar=[5.148, 5.148, 13.863, 90, 90, 120])
    sites = [(0.275, 0.040, 0.208), (0.070, 0.332, 0.345), (0.450, 0.757, 0.479)]
    zirconia = crystal(["Zr", "O", "O"], sites, spacegroup=14, cellpar=[5.151, 5.212, 5.317, 90, 99.23, 90])
    return [*piezoelectric.known_crystals(), bulk("GaAs", "zincblende", a=5.653), rutile, niobate, zirconia]


@pytest.mark.tools
@pytest.mark.parametrize("is_turned", [False, True])
@pytest.mark.parametrize("number, symbol", list(enumerate(["6mm", "32", "-43m", "4/mmm", "3m", "2/m"])))
def test_the_forms_are_pymatgen_s(number, symbol, is_turned):
    from pymatgen.core.tensors import Tensor
    from pymatgen.io.ase import AseAtomsAdaptor
    from pymatgen.symmetry.analyzer import SpacegroupAnalyzer

    atoms = real_crystals()[number]
    if is_turned:
        atoms.rotate(50, (1, 2, 3), rotate_cell=True)
    structure = AseAtomsAdaptor.get_structure(atoms)
    operations = SpacegroupAnalyzer(structure).get_symmetry_operations(cartesian=True)
    group = point_group([operation.rotation_matrix for operation in operations])
    assert (
        group == piezoelectric.group_of(atoms)
        and Space("regular", group=group).dim == Space("regular", group=symbol).dim
    )
    for spec in ("[ij=ji]", PIEZOELECTRIC, ELASTIC):
        space = Space(spec, group=group)
        x = space.randn(dtype=F64)
        theirs = Tensor(space.split(x)[0][0].numpy())
        close(space.symmetrize(x), torch.tensor(np.array(theirs.fit_to_structure(structure))).flatten(), 1e-9)
        close(space.to_voigt(x, "stress"), torch.tensor(np.array(theirs.voigt)))


def run(example, monkeypatch, capsys, *arguments):
    monkeypatch.setattr(sys, "argv", [example.__file__, *map(str, arguments)])
    runpy.run_path(example.__file__, run_name="__main__")
    return capsys.readouterr().out


def test_the_piezoelectric_example(tmp_path, monkeypatch, capsys):
    printed = run(piezoelectric, monkeypatch, capsys)
    assert re.findall(r"(d\d\d) times", printed) == ["d15", "d31", "d33", "d11", "d14"]
    quartz = piezoelectric.constants_of(Space(PIEZOELECTRIC, group="32"))
    expected = [[1, -1, 0, 5, 0, 0], [0, 0, 0, 0, -5, -2], [0, 0, 0, 0, 0, 0]]
    close(quartz["d11"] + 5 * quartz["d14"], torch.tensor(expected, dtype=F64))
    assert all(float(after) < float(before) for before, after in re.findall(r"error (\S+), and (\S+) after", printed))
    bulk("GaAs", "zincblende", a=5.653).write(tmp_path / "POSCAR")
    assert "point group -43m." in run(piezoelectric, monkeypatch, capsys, tmp_path / "POSCAR")
    bulk("Si").write(tmp_path / "POSCAR")
    assert "not piezoelectric" in run(piezoelectric, monkeypatch, capsys, tmp_path / "POSCAR")
    (tmp_path / "atom.xyz").write_text("1\n\nH 0 0 0\n")
    with pytest.raises(SystemExit):
        run(piezoelectric, monkeypatch, capsys, tmp_path / "atom.xyz")
    assert "holds no crystal" in capsys.readouterr().err


def write_paths(folder):
    """A cubic material that is far from isotropic, with a quadratic energy."""
    for name in lattice.TRAIN + lattice.TEST:
        f = torch.eye(3) + 0.1 * torch.randn(20, 3, 3)
        strain = (f.mT @ f - torch.eye(3)) / 2
        stress = f @ (strain + 5 * torch.diag_embed(strain.diagonal(dim1=1, dim2=2)))
        np.savetxt(folder / f"X_{name}.txt", torch.cat([f.flatten(1), stress.flatten(1), torch.zeros(20, 2)], 1))


@pytest.mark.long
def test_the_lattice_example_learns_what_an_isotropic_network_cannot(tmp_path, monkeypatch, capsys):
    write_paths(tmp_path)
    printed = run(lattice, monkeypatch, capsys, tmp_path, "--steps", 100)
    regular, products, isotropic, averaged = map(float, re.findall(r"([\d.]+) on the test paths", printed))
    assert max(regular, products, averaged) < 0.15 and isotropic > 0.3
    np.savetxt(tmp_path / "X_shear.txt", np.ones((2, 18)))
    with pytest.raises(ValueError, match="needs rows of 20 finite numbers"):
        lattice.read(tmp_path, ["shear"])
