import csv
import io
import os
import shutil
import subprocess

import ase.build
import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms, units
from ase.calculators.fd import calculate_numerical_forces, calculate_numerical_stress
from ase.md.verlet import VelocityVerlet

from eqlayers.molecules import load, predict_cli
from eqlayers.molecules.training.task import Task
from tests.molecules.helpers import COMMAND, FIXTURES, command, metrics
from tests.molecules.samples import SIZE, alloys, train_on

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore:.*shorter than any in training")]
ALONE = {"Cu": -9996.5, "Ag": -9997.25}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    # With fewer frames or a higher rate, the test frames lie outside the data, and rounding moves their error.
    frames = alloys(160)
    del frames[0].info["stress"], frames[1].info["REF_energy"], frames[2].arrays["REF_forces"]
    frames += [Atoms(symbol, info={"REF_energy": energy}) for symbol, energy in ALONE.items()]
    settings = "trainer.max_steps=150", "trainer.lr=0.004", "data.val_size=12", "data.test_size=6"
    return train_on(frames, tmp_path_factory.mktemp("potential"), *settings)


@pytest.fixture
def predictor(run):
    return load(run / "best.ckpt", dtype=torch.float64)


def test_each_quantity_is_learned_and_reported(run, predictor):
    result = metrics(run)
    for name in ("energy", "forces", "stress"):
        assert result["test"][name]["rmse"] < 0.4 * result["test"][name]["baseline_rmse"]
    frames = ase.io.read(run / "test_predictions.xyz", ":")
    errors = np.concatenate([predictor.calculator().get_forces(a) - a.arrays["REF_forces"] for a in frames])
    assert len(frames) == 6 and np.abs(errors).mean() == pytest.approx(result["test_mae"], rel=1e-3)
    assert (run / "parity.png").exists() and (run / "learning_curve.png").exists()


def test_isolated_atoms_have_their_energies(predictor):
    assert predictor.predict([Atoms("Cu"), Atoms("Ag", cell=[20] * 3, pbc=True)]) == pytest.approx(
        [*ALONE.values()], abs=1e-9
    )


@pytest.mark.parametrize("kind", ["bulk", "slab", "parting dimer"])
def test_forces_and_stress_match_finite_differences(kind, predictor):
    atoms = alloys(1, seed=5)[0] if kind != "parting dimer" else Atoms("CuAg", [[0, 0, 0], [3.0, 0.3, 0]])
    atoms.pbc[2] &= kind != "slab"
    atoms.calc = predictor.calculator()
    np.testing.assert_allclose(atoms.get_forces(), calculate_numerical_forces(atoms, 1e-4), atol=1e-5, rtol=1e-5)
    if atoms.pbc.any():
        np.testing.assert_allclose(atoms.get_stress(), calculate_numerical_stress(atoms, 1e-5), atol=1e-6)


def test_a_supercell_and_atoms_outside_the_cell_give_the_same(predictor):
    atoms, calculator = alloys(1, seed=6)[0], predictor.calculator()
    larger = ase.build.make_supercell(atoms, [[2, 1, 0], [0, 3, 0], [5, 0, 1]], order="cell-major")
    larger.positions[::3] += [7, -2, 40] @ larger.cell.array
    assert predictor.predict(larger) == pytest.approx(6 * predictor.predict(atoms), abs=1e-8)
    np.testing.assert_allclose(calculator.get_forces(larger), np.tile(calculator.get_forces(atoms), (6, 1)), atol=1e-9)
    np.testing.assert_allclose(calculator.get_stress(larger), calculator.get_stress(atoms), atol=1e-10)


def test_constant_energy_dynamics_does_not_drift(run):
    atoms = alloys(1, seed=7)[0].repeat((1, 2, 2))
    atoms.calc = load(run / "best.ckpt").calculator()
    atoms.set_velocities(0.03 * np.random.default_rng(0).normal(size=(8, 3)))
    energies = [
        (atoms.get_total_energy(), atoms.get_kinetic_energy()) for _ in VelocityVerlet(atoms, units.fs).irun(150)
    ]
    total, kinetic = np.ptp(energies, axis=0)
    assert total < 0.005 * kinetic


def test_the_command_writes_structures_and_keeps_their_text(run, predictor, tmp_path, capsys):
    source, output = tmp_path / "in.xyz", tmp_path / "out.xyz"
    note = 'note="said \\"pbc=T\\" =1+1" id=007'
    source.write_text(
        f"2\nit's free {note} energy=1.5 Properties=species:S:1:pos:R:3:tag:S:1\nCu 0 0 0 =a\nAg 2.4 0 0 01\n"
    )
    capsys.readouterr()
    predict_cli.main([str(run / "best.ckpt"), str(source), "--output", str(output)])
    (row,), atoms = csv.DictReader(io.StringIO(capsys.readouterr().out)), ase.io.read(output)
    assert note in output.read_text() and not atoms.pbc.any() and atoms.get_potential_energy() == 1.5
    assert atoms.info["comment"] == "it's free" and atoms.arrays["tag"].tolist() == ["=a", "01"]
    assert float(row["energy (eV)"]) == pytest.approx(atoms.info["predicted_energy"]) == predictor.predict(atoms)
    np.testing.assert_allclose(atoms.arrays["predicted_forces"], predictor.calculator().get_forces(atoms), atol=1e-4)
    with pytest.raises(SystemExit, match="would replace an input"):
        predict_cli.main([str(run / "best.ckpt"), str(source), "--output", str(source)])


def test_virials_and_other_keys_give_the_same_run(tmp_path):
    frames, results = alloys(8), []
    for name, settings in (("usual", []), ("other", ["target.forces_key=F"])):
        (tmp_path / name).mkdir()
        results.append(metrics(train_on(frames, tmp_path / name, *settings))["val"])
        for atoms in frames if name == "usual" else []:
            atoms.arrays["F"], atoms.info["Energy"] = atoms.arrays.pop("REF_forces"), atoms.info.pop("REF_energy")
            atoms.info["virial"] = -atoms.get_volume() * atoms.info.pop("stress")[[0, 5, 4, 5, 1, 3, 4, 3, 2]].reshape(
                3, 3
            )
    for name in ("energy", "forces", "stress"):
        assert results[0][name]["mae"] == pytest.approx(results[1][name]["mae"], rel=1e-3)


def test_a_stopped_run_resumes_unless_its_data_changed(tmp_path, monkeypatch):
    frames, whole, step = alloys(9), tmp_path / "whole", Task.training_step
    settings = "trainer.max_steps=6", "trainer.checkpoint_every=1"

    def stopping(task, *arguments):
        if task.progress.step == 3:
            raise KeyboardInterrupt
        return step(task, *arguments)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Task, "training_step", stopping)
        patch.setattr("signal.signal", lambda *_: None)  # Lightning would leave Ctrl-C ignored
        train_on(frames, tmp_path, *settings)
    ase.io.write(tmp_path / "train.xyz", frames[::-1])
    with pytest.raises(SystemExit, match="train.xyz has changed"):
        command(f"resume={tmp_path / 'run'}")
    ase.io.write(tmp_path / "train.xyz", frames)
    command(f"resume={tmp_path / 'run'}")
    whole.mkdir()
    assert metrics(tmp_path / "run")["val"] == metrics(train_on(frames, whole, *settings))["val"]


def test_two_processes_match_one(tmp_path):
    frames = alloys(12)
    for atoms in frames[::2]:
        del atoms.info["stress"]
    alone = metrics(train_on(frames, tmp_path, "data.val_size=3", "data.batch_size=8"))["val"]
    settings = [
        "data=files",
        "data.train=train.xyz",
        "data.val_size=3",
        "data.batch_size=8",
        "trainer=ddp",
        "trainer.max_steps=2",
        "run_dir=two",
    ]
    environment = {**os.environ, "MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
    done = subprocess.run(
        [COMMAND, *settings, *SIZE], env=environment, cwd=tmp_path, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0 and "strides" not in done.stderr and "broadcast_buffers" not in done.stderr, done.stderr
    assert metrics(tmp_path / "two")["val"]["forces"]["mae"] == pytest.approx(alone["forces"]["mae"], rel=1e-3)


def spoil(frames, kind):
    atoms = frames[2]
    if kind == "key":
        for frame in frames:
            frame.arrays["F"] = frame.arrays.pop("REF_forces")
    elif kind == "place":
        atoms.positions[1] = atoms.positions[0] + atoms.cell[0]
    elif kind == "cell":
        atoms.set_cell(atoms.cell / 10, scale_atoms=True)
    else:
        atoms.info.update(kind)
    return frames


@pytest.mark.parametrize(
    "kind, message",
    [
        ("key", "no forces under.*REF_energy, stress; for atoms, F.*target.forces_key"),
        ("place", "train.xyz, frame 2: atoms 1 and 2 are in the same place"),
        ("cell", "train.xyz, frame 2: its cell is so small"),
        ({"stress": np.ones(5)}, "train.xyz, frame 2: stress has 5 values"),
        ({"REF_energy": np.inf}, "train.xyz, frame 2: REF_energy is infinite"),
        ({"REF_energy": "1,5"}, "train.xyz, frame 2: REF_energy has 2 values"),
        ({"energy_unit": "hartree"}, "frame 2: it states energy_unit=hartree"),
    ],
)
def test_bad_data_is_named_before_the_first_step(kind, message, tmp_path):
    with pytest.raises(SystemExit, match=message):
        train_on(spoil(alloys(6), kind), tmp_path)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    "settings, message",
    [
        (["data=files"], "set data.train"),
        (["target=potential"], "go with data=files"),
        (["data=files", "data.train=none.xyz"], "no such file"),
    ],
)
def test_incomplete_settings(settings, message):
    with pytest.raises(SystemExit, match=message):
        command(*settings)


@pytest.mark.parametrize("setting", ["model.name=skeleton", "model.name=cartesian", "trainer.huber=1"])
def test_what_serves_qm9_alone_is_refused(setting, tmp_path):
    with pytest.raises(SystemExit, match="is for QM9"):
        train_on(None, tmp_path, setting)


@pytest.mark.parametrize("name", ["run_v2", "run_v3"])
def test_a_stored_run_predicts_as_it_did_and_resumes(name, tmp_path, monkeypatch):
    folder = shutil.copytree(FIXTURES / name, tmp_path / "run")
    for atoms in ase.io.read(folder / "val_predictions.xyz", ":"):
        atoms.calc = load(folder / "best.ckpt").calculator()
        assert atoms.get_potential_energy() == pytest.approx(atoms.info["predicted_energy"], abs=1e-4)
        np.testing.assert_allclose(atoms.get_forces(), atoms.arrays["predicted_forces"], atol=1e-4)
    monkeypatch.chdir(folder)  # its data.dir is "."
    command(f"resume={folder}")
    assert metrics(folder)["val_mae"] == pytest.approx(metrics(FIXTURES / name)["val_mae"], rel=0.03)
