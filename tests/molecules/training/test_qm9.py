import csv
import json
import os
import shutil
import signal
import subprocess
import time

import ase.build
import numpy as np
import pytest
import torch
import yaml

from eqlayers.molecules import load
from eqlayers.molecules.config import Config, parse, parse_new
from eqlayers.molecules.data.qm9 import load_qm9
from eqlayers.molecules.training.defaults import for_qm9
from eqlayers.molecules.training.qm9 import QM9Problem
from tests.molecules.helpers import (
    COMMAND,
    FIXTURES,
    arguments,
    checkpoint,
    command,
    metrics,
    molecule,
    train,
)

pytestmark = pytest.mark.long
# Methane's properties in the literature's units, and those units.
METHANE = {
    "mu": (0, "D"),
    "alpha": (13.21, "bohr^3"),
    "homo": (-10549.85, "meV"),
    "lumo": (3186.453, "meV"),
    "gap": (13736.31, "meV"),
    "r2": (35.3641, "bohr^2"),
    "zpve": (1217.682, "meV"),
    "U0": (-1101487.8, "meV"),
    "U": (-1101409.8, "meV"),
    "H": (-1101384.0, "meV"),
    "G": (-1102023.0, "meV"),
    "Cv": (6.469, "cal/(mol K)"),
    "alpha_tensor": (13.211, "bohr^3"),
}


def table(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def assert_same_run(one, other):
    assert metrics(one)["test_mae"] == metrics(other)["test_mae"]
    torch.testing.assert_close(*(checkpoint(run / "last.ckpt")["state_dict"] for run in (one, other)), rtol=0, atol=0)
    logs = [[{**row, "seconds": 0} for row in table(run / "log.csv")] for run in (one, other)]
    assert logs[0] == logs[1]


def test_what_a_run_leaves(finished_run):
    result = metrics(finished_run)
    assert (result["target"], result["unit"], result["steps"]) == ("U0", "meV", 60)
    assert (
        yaml.safe_load((finished_run / "config.yaml").read_text()) == checkpoint(finished_run / "best.ckpt")["config"]
    )
    validated = [float(row["val_mae"]) for row in table(finished_run / "log.csv") if row["val_mae"]]
    assert len(validated) == 2 and min(validated) == result["val_mae"]
    for picture in ("learning_curve.png", "parity.png"):
        assert (finished_run / picture).read_bytes().startswith(b"\x89PNG")


def test_training_beats_composition_and_prints_the_error(tmp_path, capsys):
    train(
        tmp_path,
        "data.train_size=2000",
        "trainer.max_steps=230",
        "trainer.lr=0.01",
        "trainer.progress_bar=true",
    )
    result, output = metrics(tmp_path), capsys.readouterr().out
    assert result["steps"] == 230 and result["test_mae"] < 0.7 * result["baseline_mae"]
    assert "Epoch 1" in output and output.endswith(f"U0 test MAE: {result['test_mae']:.4g} meV\n")


@pytest.mark.parametrize("name", METHANE)
def test_each_target_trains_and_its_checkpoint_reproduces_the_test(name, tmp_path):
    train(tmp_path, f"target={name}", "trainer.max_steps=3")
    arrays, target = load_qm9(), checkpoint(tmp_path / "best.ckpt")["config"]["target"]
    assert (arrays[target["column"]][0, 0] * target["factor"], target["unit"]) == pytest.approx(METHANE[name])
    rows = np.loadtxt(tmp_path / "test_predictions.csv", delimiter=",", skiprows=1)
    labels, expected = np.split(rows[:, 1:], 2, axis=1)
    values = load(tmp_path / "best.ckpt").predict([molecule(arrays, int(row)) for row in rows[:, 0]])
    values = (
        np.linalg.eigvalsh(values)
        if values.ndim == 3
        else np.linalg.norm(values, axis=1)
        if values.ndim == 2
        else values
    )
    error = metrics(tmp_path)["test_mae"]
    assert np.abs(values.reshape(expected.shape) - expected).max() < 1e-4 * error
    assert np.abs(labels - expected).mean() == pytest.approx(error)


@pytest.mark.parametrize("huber, expected", [(0, (9 + 15) / 2), (1, (15 + 369**0.5) / 2)])
def test_the_loss_rounds_off_at_a_multiple_of_the_mean_error(huber, expected, finished_run):
    settings = checkpoint(finished_run / "best.ckpt")["config"]
    settings["trainer"]["huber"] = huber
    problem = QM9Problem(parse(Config, settings), None)
    batch, model = problem.batch("train", [0, 1]), torch.nn.Linear(1, 1)
    model.forward = lambda _: {"tensor": batch[1]["tensor"] + torch.tensor([[9.0], [-15.0]])}
    loss, error = problem.loss(model, batch)
    assert (float(loss) * problem.fit.scale, float(error)) == pytest.approx((expected, 12))


def test_settings_that_format_one_lacks_train_as_it_did():
    config = parse(Config, checkpoint(FIXTURES / "run_v1/last.ckpt")["config"])
    trainer = config.trainer
    assert (config.model.name, trainer.huber, trainer.nesterov, trainer.cooldown) == ("cartesian", 0, False, 0.8)


def test_the_seed_decides_the_result(finished_run, tmp_path):
    command("--multirun", *arguments(tmp_path / "sweep", "seed=0,1", f"hydra.sweep.dir={tmp_path}"))
    assert_same_run(tmp_path / "sweep/0", finished_run)
    assert metrics(tmp_path / "sweep/1")["test_mae"] != metrics(finished_run)["test_mae"]


def test_references_come_from_the_training_split_alone(finished_run, tmp_path):
    train(tmp_path, "data.val_size=5", "data.test_size=5", "trainer.max_steps=1")
    assert checkpoint(tmp_path / "best.ckpt")["references"] == checkpoint(finished_run / "best.ckpt")["references"]


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL], ids=["ctrl-c", "kill"])
def test_a_stopped_run_resumes_to_the_same_result(stop, tmp_path):
    run, log = tmp_path / "stopped", tmp_path / "stopped/log.csv"
    process = subprocess.Popen(
        [COMMAND, *arguments(run, "trainer.max_epochs=5")],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background shell ignores it
    )
    while process.poll() is None and not (log.exists() and len(table(log)) > 6):
        time.sleep(0.01)
    process.send_signal(stop)
    message = process.communicate(timeout=60)[1]
    assert process.returncode and not (run / "metrics.json").exists()
    assert stop == signal.SIGKILL or f"resume={run}" in message
    assert checkpoint(run / "last.ckpt")["progress"]["step"] >= 30
    command(f"resume={run}")
    assert_same_run(run, train(tmp_path / "whole", "trainer.max_epochs=5"))


@pytest.mark.parametrize("kept", [["config.yaml"], ["config.yaml", "last.ckpt", "log.csv"]])
def test_resuming_before_the_first_checkpoint_and_after_the_last(kept, finished_run, tmp_path):
    for name in kept:
        shutil.copy(finished_run / name, tmp_path)
    command(f"resume={tmp_path}")
    assert_same_run(tmp_path, finished_run)


def test_a_run_of_format_one_resumes(tmp_path):
    run = shutil.copytree(FIXTURES / "run_v1", tmp_path / "run")
    command(f"resume={run}")
    assert metrics(run)["steps"] == 60
    assert metrics(run)["test_mae"] == pytest.approx(metrics(FIXTURES / "run_v1")["test_mae"], rel=0.03)


def test_a_new_run_never_overwrites(finished_run, tmp_path, monkeypatch):
    before = {path: path.read_bytes() for path in finished_run.iterdir()}
    with pytest.raises(SystemExit, match="never overwrites"):
        train(finished_run)
    assert before == {path: path.read_bytes() for path in finished_run.iterdir()}
    monkeypatch.chdir(tmp_path)
    for _ in range(2):
        train("null", "trainer.max_steps=1")
    assert len(list(tmp_path.glob("runs/*/metrics.json"))) == 2


@pytest.mark.parametrize("target", ["U0", "alpha_tensor"])
def test_a_nan_stops_the_run_and_leaves_a_good_checkpoint(target, tmp_path):
    with pytest.raises(SystemExit, match="(NaN|infinite) at step 1.*last.ckpt"):
        train(tmp_path, f"target={target}", "trainer.lr=1e30", "trainer.checkpoint_every=1")
    assert np.isfinite(load(tmp_path / "last.ckpt").predict(molecule(load_qm9(), 0))).all()


def test_a_time_limit_ends_the_run(tmp_path):
    train(tmp_path, "trainer.max_minutes=0.001", "trainer.max_epochs=100000")
    assert checkpoint(tmp_path / "last.ckpt")["progress"]["finished"] and metrics(tmp_path)["train_seconds"] >= 0.06


@pytest.mark.parametrize(
    "override, message",
    [
        ("target=u0", "unknown target 'u0'; choose from .*U0.*alpha_tensor"),
        ("experiment=day", "choose from .*hour"),
        ("model.maxrank=1", "unknown setting model.maxrank; choose from model.max_rank"),
        ("modle.max_rank=1", "choose from .*model"),
        ("+model.depth=1", "unknown setting model.depth"),
        ("model.max_rank=5", "from 0 to 4"),
        ("trainer.cooldown=0", "from 0.01 to 1"),
        ("trainer.lr=fast", "must be of type float"),
        ("trainer.devices=3", "multiple of the 3 processes"),
        ("epochs", "key=value"),
        ("resume=nowhere", "keeps its own settings"),
    ],
)
def test_mistakes_get_a_short_message(override, message, tmp_path):
    with pytest.raises(SystemExit, match=message) as error:
        train(tmp_path / "run", override)
    assert "\n" not in str(error.value) and not (tmp_path / "run").exists()


def test_resume_needs_a_run(tmp_path):
    with pytest.raises(SystemExit, match="no run to resume"):
        command(f"resume={tmp_path}")


def test_two_processes_count_each_molecule_once(finished_run, tmp_path):
    environment = {**os.environ, "MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
    environment.pop("MASTER_PORT", None)
    run = tmp_path / "run"
    result = subprocess.run(
        [COMMAND, *arguments(run, "trainer=ddp")],
        env=environment,
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("test MAE") == 1 and list(tmp_path.iterdir()) == [run]
    rows = np.loadtxt(run / "test_predictions.csv", delimiter=",", skiprows=1)
    assert len(set(rows[:, 0])) == len(rows) == 65  # an odd number, which two processes cannot share equally
    arrays = load_qm9()
    alone = load(run / "best.ckpt").predict([molecule(arrays, int(row)) for row in rows[:, 0]])
    assert np.abs(alone - rows[:, 1]).mean() == pytest.approx(metrics(run)["test_mae"], rel=1e-5)
    # The processes share each batch, so the first steps are those of one process.
    first = [float(table(folder / "log.csv")[0]["train_mae"]) for folder in (run, finished_run)]
    assert first[0] == pytest.approx(first[1], rel=0.02)


@pytest.mark.parametrize(
    "name",
    [
        "v2/skeleton_alpha_tensor",
        "v2/skeleton_gap",
        "v2/manybody_r2",
        "v2/cartesian_mu",
        "v3/skeleton_mu",
        "v3/irreducible_mu",
    ],
)
def test_a_stored_run_predicts_as_it_did_and_resumes(name, tmp_path):
    """The release of each format saved it at step 14 of 20, and gave the expected values."""
    run = shutil.copytree(FIXTURES / f"qm9_{name}", tmp_path / "run")
    expected = json.loads((run / "expected.json").read_text())
    predicted = load(run / "last.ckpt").predict(ase.build.molecule("CH3CH2OH"))
    np.testing.assert_allclose(predicted, expected["ethanol"], rtol=1e-5, atol=1e-5)
    command(f"resume={run}")
    assert metrics(run)["test_mae"] == pytest.approx(expected["test_mae"], rel=0.01)
    assert checkpoint(run / "last.ckpt")["format_version"] == 3


@pytest.mark.parametrize("train_size, devices, expected", [(240, 1, 96), (80, 1, 80), (240, 64, 128), (70, 4, 68)])
def test_the_default_batch_fits_the_data_and_the_processes(train_size, devices, expected, finished_run):
    settings = checkpoint(finished_run / "best.ckpt")["config"]
    settings["data"] |= {"batch_size": "auto", "train_size": train_size}
    settings["trainer"]["devices"] = devices
    config = parse_new(settings)
    assert config.decide(for_qm9(config)).data.batch_size == expected
