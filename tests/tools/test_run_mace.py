"""``eqlayers-run`` on MACE's commands, in `make test-mace`."""

import json

import ase.io
import numpy as np
import pytest
import torch

from tests.tools import commands
from tests.tools.commands import assert_close_states, assert_nothing_of_ours, files_of, run

pytestmark = pytest.mark.mace
SMALL = "--hidden_irreps=4x0e+4x1o", "--max_ell=1", "--correlation=2", "--r_max=3.5", "--ema"

SCRIPT = """
import pickle, sys, ase.io, numpy as np, torch
from mace.calculators import MACECalculator

atoms, calculator = ase.io.read(sys.argv[2]), MACECalculator(sys.argv[1], default_dtype="float64")
forces = [calculator.get_forces(atoms)]
with torch.no_grad():
    calculator.models[0].products[0].linear.weight.mul_(2)
calculator.reset()
np.save("forces.npy", [*forces, calculator.get_forces(atoms)])
open("calculator.pickle", "wb").write(pickle.dumps(calculator))
calculator.models[0].to("meta")
try:
    calculator.models[0]({})
except Exception:
    pass
"""


def test_training_evaluation_fine_tuning_and_a_script(tmp_path):
    data, folders = commands.write_copper(tmp_path / "copper.xyz"), (tmp_path / "with", tmp_path / "without")
    for folder, fast in zip(folders, (True, False), strict=True):
        output = run(folder, *commands.mace_training(data, *SMALL, "--max_num_epochs=2"), fast=fast)
        assert output.count("eqlayers-run: accelerated") == fast
    logs = [next(folder.glob("results/*.txt")).read_text().splitlines() for folder in folders]
    np.testing.assert_allclose(*([json.loads(line)["loss"] for line in log] for log in logs), rtol=1e-9)
    assert files_of(folders[0]) == files_of(folders[1])
    assert_nothing_of_ours(folders[0])
    assert_close_states(*(torch.jit.load(folder / "run_compiled.model").state_dict() for folder in folders), 1e-9)

    for folder, fast in zip(folders, (False, True), strict=True):  # each goes on the other way
        output = run(folder, *commands.mace_training(data, *SMALL, "--max_num_epochs=3", "--restart_latest"), fast=fast)
        assert "Loading checkpoint" in output.partition("TRAINING")[0]
    assert_close_states(
        *(torch.load(folder / "run.model", weights_only=False).state_dict() for folder in folders), 1e-9
    )

    model = folders[0] / "run.model"
    options = f"--foundation_model={model}", "--multiheads_finetuning=False", "--max_num_epochs=1"
    assert "eqlayers-run: accelerated" in run(tmp_path / "tuned", *commands.mace_training(data, *options), fast=True)
    assert_nothing_of_ours(tmp_path / "tuned")

    (tmp_path / "script.py").write_text(SCRIPT)
    output = run(folders[0], tmp_path / "script.py", model, data, fast=True)
    assert "accelerated MACECalculator" in output and "is on meta, so it runs as it is" in output
    run(folders[1], "python", tmp_path / "script.py", model, data)
    forces, expected = (np.load(folder / "forces.npy") for folder in folders)
    np.testing.assert_allclose(forces, expected, atol=1e-8 * np.abs(expected).max())
    assert_nothing_of_ours(folders[0])

    output = run(tmp_path, "mace_eval_configs", f"--configs={data}", f"--model={model}", "--output=out.xyz", fast=True)
    assert "eqlayers-run: accelerated" in output
    np.testing.assert_allclose(ase.io.read(tmp_path / "out.xyz").arrays["MACE_forces"], expected[0], atol=1e-7)


def test_changes_are_followed(tmp_path):
    commands.assert_changes_are_followed(tmp_path, "mace")
