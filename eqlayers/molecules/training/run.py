"""One run, from its settings to its test error."""

import contextlib
import ctypes
import inspect
import json
import logging
import platform
import signal
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import lightning
import torch
from filelock import FileLock, Timeout
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from ..checkpoint import load_checkpoint, save_checkpoint
from ..config import Config, PotentialConfig, TargetConfig, TensorConfig, parse
from ..errors import UserError
from ..files import remove_partial_files, write_text
from . import cluster, folders, reports
from .potential import PotentialProblem
from .problem import Problem, Split
from .qm9 import QM9Problem
from .task import Task
from .tensor import TensorProblem

MakeProblem = Callable[[Config, dict[str, Any] | None], Problem]
_PROBLEMS: dict[type, MakeProblem] = {
    TargetConfig: QM9Problem,
    PotentialConfig: PotentialProblem,
    TensorConfig: TensorProblem,
}


class _ProgressBar(TQDMProgressBar):
    def on_train_epoch_start(self, trainer: lightning.Trainer, *args: Any) -> None:
        super().on_train_epoch_start(trainer, *args)
        # Lightning's own count starts again when a run is resumed.
        self.train_progress_bar.set_description(f"Epoch {args[0].epoch + 1}")


def _keep_freed_memory() -> None:
    """Stop glibc from returning memory after each step, only to fault it in again on the next."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3  # from malloc.h
        ctypes.CDLL(None).mallopt(trim_threshold, 2**30)
        ctypes.CDLL(None).mallopt(mmap_threshold, 2**25)


def _accelerator(name: str) -> str:
    """Left to itself, Lightning takes a Mac's MPS, which has neither our kernels nor float64."""
    return name if name != "auto" else "cuda" if torch.cuda.is_available() else "cpu"


def _ddp() -> DDPStrategy:
    """The buffers are constants, so no step needs to send them. Newer versions of torch renamed that option."""
    known = inspect.signature(torch.nn.parallel.DistributedDataParallel).parameters
    options: dict[str, Any] = {
        "forward_sync_buffers" if "forward_sync_buffers" in known else "broadcast_buffers": False
    }
    return DDPStrategy(**options)


def _make_trainer(config: Config, empty_folder: str) -> lightning.Trainer:
    settings = config.trainer
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", ".*does not have many workers|.*LeafSpec|.*`srun` command is available")
    try:
        return lightning.Trainer(
            accelerator=_accelerator(settings.accelerator),
            devices=settings.devices,
            num_nodes=settings.num_nodes,
            strategy=_ddp() if config.processes > 1 else "auto",
            plugins=cluster.environment(config),
            default_root_dir=empty_folder,  # under SLURM, Lightning loads any hpc_ckpt_*.ckpt that it finds there
            inference_mode=False,  # forces are derivatives
            max_epochs=settings.max_epochs,
            reload_dataloaders_every_n_epochs=1,
            use_distributed_sampler=False,
            num_sanity_val_steps=0,
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=settings.progress_bar,
            callbacks=[_ProgressBar(refresh_rate=20)] if settings.progress_bar else [],
        )
    except (MisconfigurationException, ValueError) as error:
        raise UserError(str(error)) from None


@contextlib.contextmanager
def _stopping_on_usr1() -> Iterator[None]:
    """Schedulers warn of pre-emption with SIGUSR1. It ends a run as SIGTERM does."""
    if not hasattr(signal, "SIGUSR1") or threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGUSR1, lambda *_: signal.raise_signal(signal.SIGTERM))
    try:
        yield
    finally:
        signal.signal(signal.SIGUSR1, before)


def train(
    config: Config, run_dir: Path | None, resume: bool = False, make_problem: MakeProblem | None = None
) -> dict[str, Any]:
    """Train, test the weights that validated best, and return the metrics. Only the first process writes."""
    _keep_freed_memory()
    with contextlib.ExitStack() as stack:
        stack.enter_context(_stopping_on_usr1())
        trainer = _make_trainer(config, stack.enter_context(tempfile.TemporaryDirectory()))
        last = None
        if resume and run_dir and (run_dir / "last.ckpt").exists():
            last = load_checkpoint(run_dir / "last.ckpt")
            if parse(Config, last["config"]) != config:
                raise UserError(
                    f"{run_dir / folders.CONFIG} differs from the settings in last.ckpt; a run keeps its settings"
                )
        problem = (make_problem or _PROBLEMS[type(config.target)])(config, last)  # bad data leaves no folder
        config = problem.config
        if trainer.is_global_zero:
            run_dir = run_dir if resume and run_dir else folders.claim(run_dir, config)
            try:
                stack.enter_context(FileLock(run_dir / ".lock", timeout=0))
            except Timeout:
                raise UserError(f"the run in {run_dir} is still going") from None
            remove_partial_files(run_dir)
            print(*problem.lines, f"Run folder: {run_dir}", sep="\n", flush=True)
        run_dir = run_dir or Path()
        try:
            return _run(trainer, config, problem, run_dir, last)
        except (KeyboardInterrupt, SystemExit):  # Lightning turns signals into SystemExit
            if trainer.is_global_zero:
                print(
                    f"\nInterrupted. Continue with: eqlayers-train {folders.resume_argument(run_dir)}", file=sys.stderr
                )
            raise SystemExit(130) from None


def _run(
    trainer: lightning.Trainer, config: Config, problem: Problem, run_dir: Path, last: dict[str, Any] | None
) -> dict[str, Any]:
    torch.manual_seed(config.seed)
    model = problem.make_model()
    description = {"config": config.settings(), "references": asdict(problem.fit)}
    description |= {"data": problem.fingerprints} if problem.fingerprints else {}

    def save(task: Task) -> None:
        if not trainer.is_global_zero:
            return
        if task.progress.best_state:
            save_checkpoint(run_dir / "best.ckpt", {**description, "state_dict": task.progress.best_state})
        reports.write_log(run_dir, task.progress.log)
        save_checkpoint(
            run_dir / "last.ckpt", {**description, "state_dict": model.state_dict(), **task.training_state()}
        )

    task = Task(model, config, problem, save)
    if last:
        task.restore(last)
    if not task.progress.finished:
        trainer.fit(task)
    model.load_state_dict(task.progress.best_state)
    predictions: dict[Split, list[Any]] = {}
    for task.tested in problem.reported:
        trainer.test(task, verbose=False)
        predictions[task.tested] = task.predictions

    progress = task.progress
    metrics = problem.report(run_dir if trainer.is_global_zero else None, predictions)
    metrics |= {"val_mae": progress.best_mae, "steps": progress.step, "train_seconds": progress.seconds}
    if trainer.is_global_zero:
        reports.draw_learning_curve(run_dir, problem.error_name, progress.log)
        write_text(run_dir / "metrics.json", json.dumps(metrics, indent=2) + "\n")
    task.say(problem.review_end(task.model))  # last, so that nothing is lost
    return metrics
