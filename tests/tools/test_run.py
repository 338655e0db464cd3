"""``eqlayers-run``, against the same commands without it."""

import csv
import signal

import numpy as np
import pytest
import torch

from eqlayers import accelerate
from tests.adapters import models
from tests.adapters.checks import assert_same_model, planned
from tests.adapters.simulations import assert_follows_changes
from tests.reference import F64, default_dtype
from tests.tools import commands
from tests.tools.commands import assert_close_states, assert_nothing_of_ours, files_of, run


@pytest.mark.parametrize("command", [["script.py"], ["python", "script.py"], ["-m", "script"]])
def test_arguments_output_and_the_status_pass_through(command, tmp_path):
    (tmp_path / "beside.py").write_text("")
    (tmp_path / "script.py").write_text(
        "import sys, beside; print(__name__, sys.argv[1:], 'torch' in sys.modules); sys.exit(3)"
    )
    output = run(tmp_path, *command, "--help", "a b", fast=True, status=3)
    assert "__main__ ['--help', 'a b'] False" in output and "accelerated nothing" in output


def test_signals_and_commands_that_are_not_python(tmp_path):
    (tmp_path / "script.py").write_text("import signal; signal.raise_signal(signal.SIGTERM)")
    run(tmp_path, "script.py", fast=True, status=-signal.SIGTERM)
    assert "runs as it is\nhello" in run(tmp_path, "sh", "-c", "echo hello; exit 4", fast=True, status=4)
    assert "no such command" in run(tmp_path, "no-such-command", fast=True, status=127)


def test_a_version_whose_hooks_are_elsewhere(tmp_path):
    (tmp_path / "sevenn").mkdir()
    for name in ("__init__", "calculator"):
        (tmp_path / f"sevenn/{name}.py").write_text("")
    (tmp_path / "script.py").write_text("import sevenn.calculator; print('done')")
    output = run(tmp_path, "script.py", fast=True)
    assert "this version of sevenn is unknown" in output and "done" in output


@pytest.mark.tools
def test_nequip_trains_resumes_and_packages(tmp_path):
    from nequip.model.saved_models import load_saved_model

    data, small = commands.write_copper(tmp_path / "copper.xyz"), {"num_layers": 2, "l_max": 1, "num_features": 4}
    small["model_dtype"] = "float64"
    folders = tmp_path / "with", tmp_path / "without"
    for folder, fast in zip(folders, (True, False), strict=True):
        output = run(folder, *commands.nequip_training(folder, data, "Cu", small), fast=fast)
        assert output.count("eqlayers-run: accelerated") == fast
    assert_nothing_of_ours(folders[0])
    for folder, fast in zip(folders, (False, True), strict=True):  # each goes on the other way
        (folder / "last.ckpt").rename(folder / "first.ckpt")
        run(folder, *commands.nequip_training(folder, data, "Cu", small, 2, ckpt_path="first.ckpt"), fast=fast)
    for name in ("first.ckpt", "last.ckpt"):
        assert_close_states(*(torch.load(folder / name, weights_only=False)["state_dict"] for folder in folders), 1e-9)

    run(folders[0], "nequip-package", "build", "last.ckpt", "copper.nequip.zip", fast=True)
    package = folders[0] / "copper.nequip.zip"
    assert b"eqlayers/" not in package.read_bytes()
    with default_dtype(F64):
        model = load_saved_model(str(package))
        assert type(model).__module__.startswith("<torch_package")
        fast = accelerate(model)
        assert planned(fast) == planned(
            accelerate(models.make_nequip([29], "float64", num_layers=2, l_max=1, num_features=4))
        )
        assert_same_model(fast, model, models.nequip_batch([29], [models.silicon((1, 1, 1), [29])]), 1e-10)
        original = models.nequip_calculator(model)
        assert_follows_changes(accelerate(original), original, (29, 29), 1e-8)
    tuned = {"_target_": "nequip.model.ModelFromPackage", "package_path": str(package)}
    assert "eqlayers-run: accelerated" in run(
        tmp_path, *commands.nequip_training(tmp_path, data, "Cu", tuned), fast=True
    )


@pytest.mark.tools
def test_sevennet_is_fine_tuned(tmp_path):
    data, losses, states = commands.write_copper(tmp_path / "copper.xyz", 4), [], []
    for folder, fast in ((tmp_path / "with", True), (tmp_path / "without", False)):
        output = run(folder, *commands.sevennet_fine_tuning(folder, data), fast=fast)
        assert output.count("eqlayers-run: accelerated") == fast
        (row,) = csv.DictReader((folder / "lc.csv").read_text().splitlines())
        losses.append([float(value) for value in row.values()])
        states.append(torch.load(folder / "checkpoint_1.pth", weights_only=False)["model_state_dict"])
    np.testing.assert_allclose(*losses, rtol=1e-3, atol=2e-6)
    assert_close_states(*states, 1e-4)
    assert files_of(tmp_path / "with") == files_of(tmp_path / "without")
    assert_nothing_of_ours(tmp_path / "with")


@pytest.mark.tools
def test_changes_are_followed(tmp_path):
    commands.assert_changes_are_followed(tmp_path, "tools")
