"""Each record of a file gives the right structure, or an error that names the cause."""

from unittest import mock

import ase.build
import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.neighborlist import neighbor_list
from ase.units import Bohr
from hypothesis import given
from hypothesis import strategies as st

from eqlayers.molecules import load
from eqlayers.molecules.data.comment import parse_comment, quote
from eqlayers.molecules.data.geometry import Structure
from eqlayers.molecules.data.graph import checked_edges, find_edges
from eqlayers.molecules.data.structures import read_structures
from eqlayers.molecules.data.xyz import format_xyz, read_xyz
from tests.molecules.helpers import FIXTURES

WATER = Atoms("OH2", [[0, 0, 0.119], [0, 0.763, -0.477], [0, -0.763, -0.477]])
FLAT = Atoms("OH2", WATER.positions[:, [1, 2, 0]])
CUBE = 'Lattice="4 0 0 0 4 0 0 0 4"'


def lines(atoms, scale=1.0):
    return "".join(f"{a.symbol} {a.x / scale:.6f} {a.y / scale:.6f} {a.z / scale:.6f}\n" for a in atoms)


def xyz(comment, scale=1.0):
    return f"3\n{comment}\n{lines(WATER, scale)}"


def sdf(atoms=WATER, dimension="3D", extra="", title="name"):
    rows = "".join(f"{a.x:10.4f}{a.y:10.4f}{a.z:10.4f} {a.symbol:<3} 0  0\n" for a in atoms)
    bonds = "".join(f"  1{other:3}  1  0\n" for other in range(2, len(atoms) + 1))
    counts = f"{len(atoms):3}{len(atoms) - 1:3}  0  0  0  0  0  0  0  0999 V2000"
    return f"{title}\n{dimension:>22}\n\n{counts}\n{rows}{bonds}{extra}M  END\n> <id>\n007\n\n$$$$\n"


def pdb(atoms=WATER, charge=""):
    return "".join(
        f"HETATM{n:5}  {a.symbol:<3} MOL A   1    {a.x:8.3f}{a.y:8.3f}{a.z:8.3f}"
        f"  1.00  0.00{a.symbol:>12}{charge * (n == 1)}\n"
        for n, a in enumerate(atoms, 1)
    )


def gjf(route="", state="0 1", scale=1.0):
    return f"%chk=a.chk\n# b3lyp/6-31g {route}\n\ntitle\n\n{state}\n{lines(WATER, scale)}\n"


V3000 = (
    "\n\n\n  0  0  0     0  0            999 V3000\nM  V30 BEGIN CTAB\nM  V30 COUNTS 3 2 0 0 0\nM  V30 BEGIN ATOM\n"
    + "".join(f"M  V30 {n} {row} 0\n" for n, row in enumerate(lines(WATER).splitlines(), 1))
    + "M  V30 END ATOM\nM  V30 BEGIN BOND\nM  V30 1 1 1 2\nM  V30 2 1 1 3\nM  V30 END BOND\nM  V30 END CTAB\nM  END\n"
)
FORCES_FIRST = "".join(f"{row[0]} 1 2 3{row[1:]}\n" for row in lines(WATER).splitlines())
CRYST1 = "CRYST1{0:9.3f}{0:9.3f}{0:9.3f}  90.00  90.00  90.00 P 1           1\n"
GRO = (
    "title\n3\n"
    + "".join(
        f"    1SOL{a.symbol:>7}{n:5}{a.x / 10:8.4f}{a.y / 10:8.4f}{a.z / 10:8.4f}\n" for n, a in enumerate(WATER, 1)
    )
    + "0 0 0\n"
)
# For each record: None for water, or a part of its error.
FILES = {
    "several.sdf": (sdf() + sdf(title="") + "\n" + sdf(), [None] * 3),
    "broken.sdf": (sdf() + "no\nmolecule\n$$$$\n" + sdf(), [None, "cannot read this record", None]),
    "v3000.mol": (V3000, [None]),
    "heavy.sdf": (sdf(Atoms("CO", [[0, 0, 0], [1.42, 0, 0]])), ["hydrogens out: its bonds imply 4"]),
    "drawn.sdf": (sdf(FLAT, "2D") + sdf(Atoms("OH2", FLAT.positions * 1.6), ""), ["2D coordinates"] * 2),
    "flat.sdf": (sdf(FLAT) + sdf(FLAT, ""), [None] * 2),
    "anion.sdf": (sdf(WATER[:2], extra="M  CHG  1   1  -1\n"), ["charge of -1"]),
    "radical.sdf": (sdf(WATER[:2], extra="M  RAD  1   1   2\n"), ["multiplicity of 2"]),
    "states.xyz": (
        "".join(
            map(
                xyz,
                [
                    "charge=1 spin=2",
                    "Charge: -1",
                    "charge=0, multiplicity=3",
                    "charge=0 spin=1",
                    "spin=0",
                    'a="charge=1"',
                ],
            )
        ),
        ["charge of 1", "charge of -1", "multiplicity of 3", None, None, None],
    ),
    "units.xyz": (
        xyz("units=bohr", Bohr)
        + xyz("length_unit=nm", 10)
        + xyz("coordinates in Bohr", Bohr)
        + xyz("unit=eV")
        + xyz("units=furlong"),
        [None, None, None, None, "units=furlong"],
    ),
    "nm.xyz": (xyz("", 10), ["far below any bond.* nm"]),
    "columns.xyz": (
        "".join(f"3\nProperties = {q}species:S:1:forces:R:3:pos:R:3{q}\n{FORCES_FIRST}" for q in ("'", '"', "")),
        [None] * 3,
    ),
    "cells.xyz": (
        "".join(
            map(
                xyz,
                [
                    f'{CUBE} pbc="T T T" note="first tried with pbc=F here"',
                    f'{CUBE} note="a \\" pbc=F"',
                    "Lattice=[[4, 0, 0], [0, 4, 0], [0, 0, 4]] pbc=[F, T, F]",
                    f"note='once {CUBE}'",
                    'Lattice="0 0 0 0 0 0 0 0 0"',
                    'Lattice="1 0 0 0 1 0 0 0 1"',
                    'pbc="T T T"',
                ],
            )
        ),
        ["periodic cell"] * 3 + [None] * 4,
    ),
    "after an error.xyz": (
        xyz("").replace("O", "Qq") + "4" + xyz("")[1:] + xyz(""),
        ["not an element", "atom count", None],
    ),
    "placeholder.pdb": (CRYST1.format(1) + pdb() + "END\n" + CRYST1.format(0) + pdb(), [None] * 2),
    "models.pdb": (f"MODEL        1\n{pdb()}ENDMDL\nMODEL        2\n{pdb()}ENDMDL\nEND\n", [None] * 2),
    "crystal.pdb": (CRYST1.format(9) + f"MODEL 1\n{pdb()}ENDMDL\n" * 2, ["periodic cell"] * 2),
    "charged.pdb": (pdb(charge="1+"), ["charge of 1"]),
    "heavy.pdb": (pdb(Atoms("CO", [[0, 0, 0], [1.42, 0, 0]])), ["hydrogens out"]),
    "jobs.gjf": (
        "--Link1--\n".join(
            [gjf(), gjf("units=bohr", scale=Bohr), gjf("Units(AU,Deg)", scale=Bohr), gjf(state="1 2"), gjf("units=rad")]
        ),
        [None, None, None, "charge of 1", "unit rad"],
    ),
    "frames.gro": (GRO * 2, [None] * 2),
}


@pytest.fixture(scope="module")
def predictor():
    return load(FIXTURES / "run_v1/best.ckpt")


@pytest.mark.parametrize("encoding, newline", [("utf-8", "\n"), ("utf-16", "\r\n"), ("utf-8-sig", "\r")])
@pytest.mark.parametrize("name", FILES)
def test_each_record_gives_a_row_or_an_error(name, encoding, newline, predictor, tmp_path):
    text, outcomes = FILES[name]
    (tmp_path / name).write_bytes(text.replace("\n", newline).encode(encoding))
    for record, outcome in zip(read_structures(str(tmp_path / name)), outcomes, strict=True):
        if outcome is None:
            assert predictor.predict(record) == pytest.approx(predictor.predict(WATER), abs=0.05)
            continue
        with pytest.raises(ValueError, match=outcome):
            if isinstance(record, Exception):
                raise record
            predictor.predict(record)


@pytest.mark.parametrize("name", ["a.cif", "POSCAR", "a.json", "a.xsf"])
def test_encodings_of_the_formats_that_ase_reads(name, tmp_path):
    crystal, path = ase.build.bulk("NaCl", "rocksalt", 5.6), tmp_path / name
    ase.io.write(path, crystal)
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-16"))
    (record,) = read_structures(str(path))
    assert record.get_volume() == pytest.approx(crystal.get_volume()) and str(record.symbols) == "NaCl"


def test_molecules_without_hydrogen_are_not_taken_for_incomplete(tmp_path):
    for name in ("CO2", "CF4", "NCCN", "N2"):
        (tmp_path / "a.pdb").write_text(pdb(ase.build.molecule(name)))
        assert not next(read_structures(str(tmp_path / "a.pdb"))).info


def test_too_many_neighbours_are_refused(predictor):
    grid = 0.45 * np.indices((22, 22, 22)).reshape(3, -1).T
    with pytest.raises(ValueError, match="neighbours within 4 Å, and the limit is 1,000.* nm"):
        predictor.predict(Atoms(f"C{len(grid)}", grid))
    for cell, message in [
        ([0.5, 0.5, 0.5], "about 4,189 neighbours"),
        ([0.01, 90, 90], "own image"),
        ([[3, 0, 0], [6, 0, 0], [0, 0, 3]], "flat"),
    ]:
        with pytest.raises(ValueError, match=message):
            checked_edges(Structure.of(Atoms("C", cell=cell, pbc=True)), 5.0)


@given(st.integers(0, 10**6), st.lists(st.booleans(), min_size=3, max_size=3))
def test_edges_are_ase_s_in_any_cell(seed, pbc):
    random = np.random.default_rng(seed)
    cell = np.diag(random.uniform(2, 4, 3)) + np.tril(random.uniform(-5, 5, (3, 3)), -1)
    atoms = Atoms("HO", [[0, 0, 0], [0.6, 0.5, 0.4] + random.integers(-3, 3, 3) * pbc @ cell], cell=cell, pbc=pbc)
    index, vectors = checked_edges(Structure.of(atoms), 4.5)
    expected = np.column_stack(neighbor_list("jiD", atoms, 4.5))
    found = np.column_stack([*index, vectors])
    np.testing.assert_allclose(*(rows[np.lexsort(rows.round(6).T)] for rows in (found, expected)), atol=1e-9)


@given(st.text(st.characters(exclude_characters="\r") | st.sampled_from("\"'\\=n \n[{")))
def test_quoted_text_stays_text(text):
    assert parse_comment(f"a=1 note={quote(text)} pbc=F") == ({"a": "1", "note": text, "pbc": "F"}, "")


def test_a_field_named_like_the_cell_is_written_as_text():
    atoms = Atoms(WATER, info={"Lattice": "4 0 0 0 4 0 0 0 4", "title": 'two\nlines "pbc=T"'})
    (record,) = read_xyz([format_xyz(atoms, {}, {})])
    assert not record.cell.any() and list(record.info.values()) == list(atoms.info.values())


@given(st.integers(1, 400), st.sampled_from(["\n", "\r\n", "\r\r\n", "\r"]))
def test_where_the_blocks_of_a_long_file_end_changes_nothing(tmp_path_factory, size, end):
    frames = [f"2\nn={n} note=Å\nO 0 0 {n}\nH 1 0 {n}\n" + "\n" * (n % 3) for n in range(200)]
    frames[150] = "3\nshort\nO 0 0 0\nH 1 0 0\n"
    path = tmp_path_factory.mktemp("blocks") / "long.xyz"
    path.write_bytes("".join(frames).replace("\n", end).encode())
    with mock.patch("eqlayers.molecules.data.text._BLOCK", size):
        found = list(read_structures(str(path)))
    line = "".join(frames[:150]).count("\n") + 1
    assert f"line {line} says 3, and 2 atom lines" in str(found.pop(150))
    expected = [(n, {"n": str(n), "note": "Å"}) for n in range(200) if n != 150]
    assert [(atoms.positions[1, 2], atoms.info) for atoms in found] == expected


@pytest.mark.parametrize("word", ["1_0", "١", "0x1", "1,5"])
def test_what_python_alone_takes_for_a_number_is_refused(word):
    (error,) = read_xyz([f"2\n\nO 0 0 0\nH 0 {word} 0\n"])
    assert "line 4 should hold" in str(error)


@pytest.mark.parametrize("count", [2, 1200])
@pytest.mark.parametrize("pbc", [False, True])
def test_atoms_in_the_same_place_are_found_in_small_and_large_structures(count, pbc):
    positions = np.outer(np.arange(count), [2.0, 0, 0])
    positions[-1] = positions[0]
    with pytest.raises(ValueError, match=f"atoms 1 and {count} are in the same place"):
        checked_edges(Structure.of(Atoms([6] * count, positions, cell=[2.0 * count, 9, 9], pbc=pbc)), 3.0)


@given(st.integers(0, 10**6), st.lists(st.lists(st.booleans(), min_size=3, max_size=3), min_size=2, max_size=4))
def test_one_search_serves_a_batch_of_molecules_slabs_and_crystals(seed, flags):
    random = np.random.default_rng(seed)
    cells = (np.diag(random.uniform(2, 7, 3)) + np.tril(random.uniform(-3, 3, (3, 3)), -1) for _ in flags)
    # The first atom lies on a corner of the cell.
    frames = [Atoms("HOC", random.normal(0, 4, (3, 3)) * [[0], [1], [1]], cell=next(cells), pbc=pbc) for pbc in flags]
    index, vectors = find_edges([Structure.of(atoms) for atoms in frames], 4.5)
    expected = [
        np.column_stack(neighbor_list("jiD", atoms, 4.5)) + [3 * n, 3 * n, 0, 0, 0] for n, atoms in enumerate(frames)
    ]
    both = np.column_stack([*index, vectors]), np.concatenate(expected)
    np.testing.assert_allclose(*(rows[np.lexsort(rows.round(6).T)] for rows in both), atol=1e-9)
