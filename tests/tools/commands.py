"""The packages' own commands, with small settings that a benchmark may enlarge."""

import os
import subprocess
import sys
from pathlib import Path

import ase.build
import ase.io
import numpy as np
import yaml
from ase.calculators.emt import EMT

BIN = Path(sys.executable).parent
# pip's mpich lies where the loader does not look.
ENVIRONMENT = os.environ | {"LD_LIBRARY_PATH": str(BIN.parent / "lib")}
ENVIRONMENT["PYTHONPATH"] = os.pathsep.join([str(Path(__file__).parents[2]), *filter(None, [os.getenv("PYTHONPATH")])])


def run(folder, *command, fast=False, ranks=1, status=0, launcher=(BIN / "mpiexec",), **environment):
    """Its output and its errors, as one text."""
    folder.mkdir(exist_ok=True)
    words = [sys.executable, "-m", "eqlayers_run", *command] if fast else [BIN / command[0], *command[1:]]
    words = [*launcher, "-n", ranks, *words] if ranks > 1 else words
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "timeout": 900}
    result = subprocess.run(list(map(str, words)), cwd=folder, env=ENVIRONMENT | environment, **options)
    is_expected = result.returncode != 0 if status is None else result.returncode == status
    if not is_expected:
        raise AssertionError(f"status {result.returncode}:\n{result.stdout}")
    return result.stdout


def write_copper(path, count=8):
    frames = [ase.build.bulk("Cu", cubic=True) for _ in range(count)]
    for seed, atoms in enumerate(frames):
        atoms.rattle(0.1, seed)
        atoms.calc = EMT()
        atoms.get_stress()
    ase.io.write(path, frames)
    return path


def mace_training(data, *options):
    settings = {"name": "run", "train_file": data, "valid_fraction": 0.25, "E0s": "average", "device": "cpu"}
    settings |= {"energy_key": "energy", "forces_key": "forces", "batch_size": 2, "valid_batch_size": 2, "plot": False}
    return ["mace_run_train", *(f"--{key}={value}" for key, value in settings.items()), *options]


def nequip_training(folder, data, element, model, epochs=1, batch_size=2, **extra):
    folder.mkdir(exist_ok=True)
    transforms = [
        {"_target_": "nequip.data.transforms.ChemicalSpeciesToAtomTypeMapper", "model_type_names": [element]},
        {"_target_": "nequip.data.transforms.NeighborListTransform", "r_max": 5.0},
    ]
    loader = {"_target_": "torch.utils.data.DataLoader", "batch_size": batch_size}
    checkpoint = {"_target_": "lightning.pytorch.callbacks.ModelCheckpoint", "dirpath": ".", "save_last": True}
    loss = {"_target_": "nequip.train.EnergyForceLoss", "coeffs": {"total_energy": 1.0, "forces": 1.0}}
    network = {"_target_": "nequip.model.NequIPGNNModel", "seed": 0, "model_dtype": "float32", "r_max": 5.0}
    network |= {"type_names": [element], "avg_num_neighbors": 40.0, "parity": False}
    network |= {"per_type_energy_scales": 1.0, "per_type_energy_shifts": 0.0}
    config = {
        "run": ["train"],
        "data": {
            "_target_": "nequip.data.datamodule.ASEDataModule",
            "seed": 0,
            "split_dataset": {"file_path": str(data), "train": 0.75, "val": 0.25},
            "transforms": transforms,
            "train_dataloader": loader,
            "val_dataloader": dict(loader),
        },
        "trainer": {"_target_": "lightning.Trainer", "max_epochs": epochs, "accelerator": "cpu", "logger": False}
        | {"callbacks": [checkpoint], "enable_progress_bar": False, "num_sanity_val_steps": 0},
        "training_module": {
            "_target_": "nequip.train.EMALightningModule",
            "loss": loss,
            "val_metrics": dict(loss),
            "optimizer": {"_target_": "torch.optim.Adam", "lr": 0.01},
            "model": model if "_target_" in model else network | model,
        },
    }
    (folder / "config.yaml").write_text(yaml.safe_dump(config | extra))
    return ["nequip-train", "-cn", "config.yaml"]


def sevennet_fine_tuning(folder, data, batch_size=2):
    """SevenNet's own preset, which continues from SevenNet-0."""
    import sevenn

    folder.mkdir(exist_ok=True)
    config = yaml.safe_load((Path(sevenn.__file__).parent / "presets/fine_tune.yaml").read_text())
    config["train"] |= {
        "epoch": 1,
        "per_epoch": 1,
        "device": "cpu",
        "is_train_stress": False,
        "optim_param": {"lr": 1e-4},
    }
    config["train"]["error_record"] = [["Force", "RMSE"], ["TotalLoss", "None"]]
    config["data"] = {"batch_size": batch_size, "load_trainset_path": [str(data)]}
    (folder / "input.yaml").write_text(yaml.safe_dump(config))
    return ["sevenn", "input.yaml"]


def files_of(folder):
    return sorted(path.relative_to(folder) for path in folder.rglob("*") if path.is_file())


def assert_nothing_of_ours(folder):
    for path in files_of(folder):
        assert b"eqlayers." not in (folder / path).read_bytes(), path


def assert_close_states(one, other, tolerance):
    assert list(one) == list(other)
    flat = [
        np.concatenate([value.flatten().numpy() for value in state.values() if hasattr(value, "numpy")])
        for state in (one, other)
    ]
    assert np.linalg.norm(flat[0] - flat[1]) <= tolerance * np.linalg.norm(flat[1])


def assert_changes_are_followed(folder, marker):
    """The tests of ``accelerate`` after each change, with this command in its place."""
    tests = Path(__file__).parents[1] / "adapters/test_changes.py"
    output = run(folder, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-m", marker, tests, fast=True)
    assert " passed" in output and "accelerated nothing" not in output
