import csv
import gzip
import io
import itertools
import os

import ase.build
import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms
from hypothesis import given
from hypothesis import strategies as st

from eqlayers.molecules import load, predict_cli
from tests.molecules.helpers import FIXTURES, checkpoint, train
from tests.reference import default_dtype, elements

CHECKPOINT = FIXTURES / "run_v1/best.ckpt"
WATER = "3\nwater\nO 0.0 0.0 0.12\nH 0.0 0.76 -0.48\nH 0.0 -0.76 -0.48\n"
ATOMS = Atoms("OH2", [[0, 0, 0.12], [0, 0.76, -0.48], [0, -0.76, -0.48]])
QM9_STYLE = (
    "3\ngdb 3\t799.58\t437.9\t\nO\t0.\t0.\t1.2*^-1\t-0.58\nH\t0.\t7.6*^-1\t-0.48\t0.29\nH\t0.\t-0.76\t-0.48\t0.29\n"
    "1671.4\t3803.6\t3907.6\nO\tO\t\nInChI=1S/H2O/h1H2\tInChI=1S/H2O/h1H2\n"
)
VARIANTS = {
    **{encoding: WATER.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "crlf": WATER.replace("\n", "\r\n"),
    "cr": WATER.replace("\n", "\r"),
    "tabs": WATER.replace(" ", "\t"),
    "blank lines": "\n" + WATER + "\n \n\n",
    "no last newline": WATER.strip(),
    "lower case": WATER.lower(),
    "atomic numbers": WATER.replace("O ", "8 ").replace("H ", "1 "),
    "extra columns": WATER.replace("2\n", "2 1.5 x\n").replace("8\n", "8 0.3\n"),
    "empty comment": WATER.replace("water", ""),
    "numeric comment": WATER.replace("water", "7"),
    "free text": WATER.replace("water", "it's \"odd: E = -76.4, pbc, lattice=none \x0c Properties=many [a"),
    "code page": WATER.replace("water", "in Ångström").encode("cp1252"),
    "fortran": WATER.replace("0.12", "1.2D-01"),
    "a box that is not periodic": WATER.replace("water", 'Lattice="9 0 0 0 9 0 0 0 9" pbc="F F F"'),
    "reordered columns": "3\nProperties=pos:R:3:species:S:1\n0 0 0.12 O\n0 0.76 -0.48 H\n0 -0.76 -0.48 H\n",
    "qm9": QM9_STYLE,
}
BAD = {
    "never saw the element S": WATER.replace("O ", "S "),
    "'Qq' is not an element": WATER.replace("O ", "Qq "),
    "says 4, and 3 atom lines": WATER.replace("3\n", "4\n", 1),
    "wrong atom count, or stray text": WATER.replace("3\n", "2\n", 1),
    "the atom count is wrong": QM9_STYLE.replace("3\n", "5\n", 1).replace("1671.4\t", ""),
    "periodic cell": WATER.replace("water", 'Lattice="9 0 0 0 9 0 0 0 9"'),
    "atom 1 has a coordinate that is NaN": WATER.replace("0.12", "NaN"),
    "atoms 2 and 3 are in the same place": WATER.replace("-0.76", "0.76"),
    "with decimal points": WATER.replace(".", ","),
    "no atoms": "0\nnothing\n",
}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(files, model=CHECKPOINT):
        for name, data in files.items():
            if data is not None:
                (tmp_path / name).write_bytes(data if isinstance(data, bytes) else data.encode())
        capsys.readouterr()
        try:
            status = predict_cli.main([str(model), "--", *files])
        except SystemExit as error:
            status = error.code
        output = capsys.readouterr()
        return status, list(csv.reader(io.StringIO(output.out))), output.err

    return run


@pytest.mark.long
@pytest.mark.parametrize("name", VARIANTS)
def test_xyz_variants_give_the_clean_result(name, run):
    status, rows, errors = run({"clean.xyz": WATER, "other.xyz": VARIANTS[name]})
    assert not status and not errors
    assert rows == [
        ["file", "frame", "U0 (meV)"],
        ["clean.xyz", "0", rows[1][2]],
        ["other.xyz", "0", rows[1][2]],
    ]
    assert float(rows[1][2]) == pytest.approx(load(CHECKPOINT).predict(ATOMS), abs=1e-4)


def test_frames_and_other_formats(run):
    for name in ("water.traj", "water.json", "water.extxyz", "a@b.pdb"):
        ase.io.write(name, ATOMS)
    files = {
        "many.XYZ": WATER + "\n" + QM9_STYLE + WATER * 300,
        "w.xyz.gz": gzip.compress(WATER.encode()),
        "w.txt": WATER,
    }
    status, rows, errors = run(files | dict.fromkeys(os.listdir()))
    assert not status, errors
    assert [row[1] for row in rows[1:]] == [*map(str, range(302)), *"000000"]
    assert np.ptp([float(row[2]) for row in rows[1:]]) < 0.01


@pytest.mark.parametrize("message", BAD)
def test_a_bad_frame_is_named_and_the_others_are_kept(message, run):
    status, rows, errors = run({"bad.xyz": WATER + BAD[message], "good.xyz": WATER})
    assert status == 1 and "bad.xyz, frame 1: " in errors and message in errors
    assert [row[:2] for row in rows[1:]] == [["bad.xyz", "0"], ["good.xyz", "0"]]


def test_files_that_cannot_be_read(run):
    status, rows, errors = run({"missing.xyz": None, "empty.xyz": "", "junk.pdf": b"%PDF\xff\x00", ".": None})
    assert status == 1 and len(rows) == 1 and len(errors.splitlines()) == 4


@pytest.mark.long
@given(st.integers(0, len(WATER)), st.binary(max_size=3), st.integers(0, 3))
def test_damage_never_crashes(run, place, insert, cut):
    status, rows, errors = run({"x.xyz": WATER.encode()[:place] + insert + WATER.encode()[place + cut :]})
    assert ("x.xyz, frame" in errors) if status else np.isfinite(float(rows[1][2]))


def test_file_names_stay_text(run):
    rows = run(dict.fromkeys(["=1+1.xyz", "-a.xyz", "@a.xyz", 'a,"b.xyz'], WATER))[1]
    assert [row[0] for row in rows[1:]] == ["'=1+1.xyz", "'-a.xyz", "'@a.xyz", 'a,"b.xyz']


def test_one_atom_and_two_thousand():
    predictor = load(CHECKPOINT)
    assert np.isfinite(predictor.predict(Atoms("C")))
    cluster = Atoms()
    for place in itertools.islice(itertools.product(range(9), repeat=3), 667):
        cluster += Atoms("OH2", ATOMS.positions + 8.0 * np.array(place))
    assert predictor.predict(cluster) == pytest.approx(667 * predictor.predict(ATOMS), abs=5)
    with pytest.raises(ValueError, match="molecule 1: .*element He"):
        predictor.predict([ATOMS, Atoms("He")])


@pytest.mark.parametrize("target, header", [("mu", "mu_x (D)"), ("alpha_tensor", "alpha_tensor_eig2 (bohr^3)")])
def test_vectors_and_tensors_rotate_with_the_input(target, header, tmp_path, run):
    path = train(tmp_path / "run", f"target={target}", "trainer.max_steps=5") / "best.ckpt"
    predictor, atoms, g = load(path), ase.build.molecule("CH3CH2OH"), elements("O3")[0].numpy()
    y, moved = predictor.predict([atoms, Atoms(atoms.numbers, atoms.positions @ g.T + 1000)])
    np.testing.assert_allclose(moved, g @ y if y.ndim == 1 else g @ y @ g.T, atol=1e-4 * np.abs(y).max())
    rows = run({"water.xyz": WATER}, path)[1]
    assert rows[0][3] == header
    np.testing.assert_allclose(
        [float(cell) for cell in rows[1][-y.size :]], predictor.predict(ATOMS).ravel(), atol=1e-6
    )


def test_a_checkpoint_of_format_one_predicts_as_it_did():
    expected = float((FIXTURES / "run_v1/water.txt").read_text())
    for dtype in (torch.float32, torch.float64):
        with default_dtype(dtype):
            assert load(CHECKPOINT).predict(ATOMS) == pytest.approx(expected, abs=0.01)


def test_loading_runs_no_code_from_the_file(tmp_path):
    marker, path = tmp_path / "ran", tmp_path / "x.ckpt"

    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(marker),)

    pickled, targeted = checkpoint(CHECKPOINT), checkpoint(CHECKPOINT)
    pickled["extra"] = Payload()
    targeted["config"]["model"] |= {"_target_": "os.mkdir", "path": str(marker)}
    for contents, message in [(pickled, "more than tensors"), (targeted, "unknown setting model._target_")]:
        torch.save(contents, path)
        with pytest.raises(ValueError, match=message):
            load(path)
    assert not marker.exists()


def test_bad_checkpoints(tmp_path, run):
    path, data = tmp_path / "x.ckpt", CHECKPOINT.read_bytes()
    for contents, message in [
        ({"format_version": 4}, "Upgrade"),
        ({"state_dict": {}}, "Missing key"),
        ({"format": 1}, "not an"),
    ]:
        torch.save(checkpoint(CHECKPOINT) | contents, path)
        with pytest.raises(ValueError, match=message):
            load(path)
    weight = checkpoint(CHECKPOINT)["state_dict"]["embedding.weight"].numpy().tobytes()
    for damaged in (data[:1000], data.replace(weight, weight[::-1])):
        path.write_bytes(damaged)
        assert "damaged" in run({"water.xyz": WATER}, path)[0]
