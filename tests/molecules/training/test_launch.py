"""Paths as typed, SLURM, and launches on several nodes. Every process listens on the loopback address."""

import argparse
import os
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from hydra._internal.utils import get_args_parser

from eqlayers.molecules.training.folders import resume_argument
from tests.molecules.helpers import COMMAND, arguments, checkpoint, command, metrics, train

pytestmark = pytest.mark.long
SLURM = {"SLURM_JOB_ID": "7", "SLURM_JOB_NAME": "job", "SLURM_NTASKS": "1", "SLURM_NODELIST": "127.0.0.1"}
SLURM |= dict.fromkeys(["SLURM_PROCID", "SLURM_LOCALID", "SLURM_NODEID"], "0")
SHORT = "trainer.max_steps=12", "trainer.checkpoint_every=1"


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return str(listener.getsockname()[1])


def start(argv, **variables):
    environment = {**os.environ, "MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo", "MASTER_PORT": free_port()}
    return subprocess.Popen(
        argv, env=environment | variables, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def two_nodes(*argv):
    port = free_port()
    return [start([COMMAND, *argv], NODE_RANK=str(rank), MASTER_PORT=port) for rank in (0, 1)]


def torchrun(*argv):
    options = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={free_port()}", "--no-python"]
    return [start([sys.executable, "-m", "torch.distributed.run", *options, COMMAND, *argv])]


def one_slurm_task(*argv):
    return [start([COMMAND, *argv], **SLURM)]


def finish(processes):
    for process in processes:
        errors = process.communicate(timeout=300)[1]
        assert process.returncode == 0, errors


def wait_for_a_checkpoint(run, process):
    while process.poll() is None and not (
        (run / "last.ckpt").exists() and checkpoint(run / "last.ckpt")["progress"]["step"]
    ):
        time.sleep(0.02)


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    return train(tmp_path_factory.mktemp("alone") / "run", *SHORT)


@pytest.mark.parametrize(
    "launch, settings",
    [
        (two_nodes, ["trainer.devices=1", "trainer.num_nodes=2"]),
        pytest.param(torchrun, [], marks=pytest.mark.slow),
        (one_slurm_task, []),
    ],
)
def test_two_processes_match_one_and_resume(launch, settings, alone, tmp_path):
    run, stopped = tmp_path / "run", tmp_path / "stopped"
    processes = launch(*arguments(run, "trainer=ddp", *SHORT, *settings))
    wait_for_a_checkpoint(run, processes[0])
    stopped.mkdir()
    for name in ("last.ckpt", "config.yaml"):
        shutil.copy(run / name, stopped)
    finish(processes)
    assert metrics(run)["test_mae"] == pytest.approx(metrics(alone)["test_mae"], rel=0.01)
    assert metrics(run)["test_mae"] != metrics(alone)["test_mae"]  # one process would give the very same bits
    if launch is not one_slurm_task:
        assert not checkpoint(stopped / "last.ckpt")["progress"]["finished"]
        finish(launch(f"resume={stopped}"))
        assert metrics(stopped)["test_mae"] == pytest.approx(metrics(run)["test_mae"], rel=1e-4)


def test_a_pre_empted_job_resumes_by_the_printed_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = Path("josé's runs/lr=0.01")
    (process,) = one_slurm_task(*arguments(run, "trainer.max_epochs=3"))
    wait_for_a_checkpoint(run, process)
    process.send_signal(signal.SIGUSR1)
    message = process.communicate(timeout=60)[1]
    assert process.returncode == 130 and [path.name for path in tmp_path.iterdir()] == ["josé's runs"]
    command(*shlex.split(message.split("Continue with: eqlayers-train")[1].splitlines()[0]))
    assert metrics(run)["test_mae"] == metrics(train(tmp_path / "whole", "trainer.max_epochs=3"))["test_mae"]


def test_another_job_s_checkpoint_is_never_loaded(alone, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, value in SLURM.items():
        monkeypatch.setenv(name, value)
    torch.save({"state_dict": {}, "global_step": 6}, "hpc_ckpt_1.ckpt")
    assert metrics(train(tmp_path / "run", *SHORT))["test_mae"] == metrics(alone)["test_mae"]


@pytest.mark.parametrize(
    "variables, message",
    [
        (SLURM | {"SLURM_NTASKS": "3"}, "SLURM_NTASKS is 3"),
        ({"TORCHELASTIC_RUN_ID": "a", "WORLD_SIZE": "4"}, "started 4"),
    ],
)
def test_a_launcher_that_disagrees_with_the_settings(variables, message, tmp_path, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(SystemExit, match=message):
        train(tmp_path / "run", "trainer=ddp")


@pytest.mark.parametrize(
    "name", ["2026_12_19", "1e3", "true", "runs/lr=0.01,b", "josé/run", "~/run", "a [b] (c)\\", "./null"]
)
def test_a_path_is_taken_as_typed(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    seen = []
    monkeypatch.setattr("eqlayers.molecules.training.run.train", lambda config, folder, resume: seen.append(folder))
    monkeypatch.setattr("eqlayers.molecules.training.folders.read_config", lambda folder: None)
    train(name)
    command(*shlex.split(resume_argument(seen[0])))
    assert seen == [Path(name).expanduser()] * 2


def test_the_command_starts_where_argparse_checks_its_help_as_in_python_3_14(monkeypatch):
    add_argument = argparse.ArgumentParser.add_argument

    def checked(parser, *names, **options):
        action = add_argument(parser, *names, **options)
        parser._check_help(action)
        return action

    monkeypatch.setattr(argparse.ArgumentParser, "add_argument", checked)
    monkeypatch.setattr(argparse.ArgumentParser, "_check_help", lambda _, a: "%" in (a.help or ""), raising=False)
    with pytest.raises(TypeError, match="LazyCompletionHelp"):
        get_args_parser()
    with pytest.raises(SystemExit, match="set data.train"):
        command("data=files")
