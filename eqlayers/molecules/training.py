"""One run, from its settings to its test error."""

import contextlib
import ctypes
import json
import logging
import platform
import sys
import warnings
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import lightning
import torch
from filelock import FileLock, Timeout
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import nn

from . import reports, runs
from .checkpoint import load_checkpoint, save_checkpoint
from .config import Config, ModelConfig, UserError, parse
from .data import Splits, load_splits
from .files import remove_partial_files, write_text
from .model import CartesianMPNN
from .references import References
from .task import Task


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


def _make_trainer(config: Config) -> lightning.Trainer:
    settings = config.trainer
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", ".*does not have many workers|.*LeafSpec")
    try:
        return lightning.Trainer(
            accelerator=settings.accelerator,
            devices=settings.devices,
            num_nodes=settings.num_nodes,
            strategy=DDPStrategy(broadcast_buffers=False) if config.processes > 1 else "auto",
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
    except MisconfigurationException as error:
        raise UserError(str(error)) from None


def train(
    config: Config,
    run_dir: Path | None,
    resume: bool = False,
    make_model: Callable[[ModelConfig, References], nn.Module] = CartesianMPNN,
) -> dict[str, Any]:
    """Train, test the weights that validated best, and return the metrics. Only the first process writes."""
    _keep_freed_memory()
    trainer = _make_trainer(config)
    with contextlib.ExitStack() as stack:
        if trainer.is_global_zero:
            run_dir = run_dir if resume and run_dir else runs.claim(run_dir, config)
            try:
                stack.enter_context(FileLock(run_dir / ".lock", timeout=0))
            except Timeout:
                raise UserError(f"the run in {run_dir} is still going") from None
            remove_partial_files(run_dir)
            print(f"Run folder: {run_dir}", flush=True)
        try:
            return _run(trainer, config, run_dir or Path(), resume, make_model)
        except (KeyboardInterrupt, SystemExit):  # Lightning turns signals into SystemExit
            if trainer.is_global_zero:
                print(f"\nInterrupted. Continue with: eqlayers-train resume={run_dir}", file=sys.stderr)
            raise SystemExit(130) from None


def _trivial_mae(splits: Splits, readout: str) -> float:
    """The test error of the references alone, fitted to each of the label's values. A dipole's is its mean length."""
    train, test = splits.train, splits.test
    kind = "pool" if readout == "dipole" else readout
    fits = [References.fit(kind, train.z, train.pos, train.batch, values) for values in train.y.split(1, dim=1)]
    guess = torch.cat([fit.baseline(test.z, test.pos, test.batch) for fit in fits], dim=1)
    return (test.y - guess).abs().mean().item()


def _run(
    trainer: lightning.Trainer,
    config: Config,
    run_dir: Path,
    resume: bool,
    make_model: Callable[[ModelConfig, References], nn.Module],
) -> dict[str, Any]:
    last = load_checkpoint(run_dir / "last.ckpt") if resume and (run_dir / "last.ckpt").exists() else None
    if last and parse(Config, last["config"]) != config:
        raise UserError(f"{run_dir / runs.CONFIG} differs from the settings in last.ckpt; a run keeps its settings")
    splits = load_splits(config.data, config.target)
    if last:
        references = References.from_dict(last["references"])
    else:
        known = splits.train
        references = References.fit(config.target.readout, known.z, known.pos, known.batch, known.y)
    torch.manual_seed(config.seed)
    model = make_model(config.model, references)
    description = {"config": asdict(config), "references": asdict(references)}

    def save(task: Task) -> None:
        if not trainer.is_global_zero:
            return
        if task.progress.best_state:
            save_checkpoint(run_dir / "best.ckpt", {**description, "state_dict": task.progress.best_state})
        reports.write_log(run_dir, task.progress.log)
        save_checkpoint(
            run_dir / "last.ckpt", {**description, "state_dict": model.state_dict(), **task.training_state()}
        )

    task = Task(model, config, splits, references.scale, save)
    if last:
        task.restore(last)
    if not task.progress.finished:
        trainer.fit(task)
    model.load_state_dict(task.progress.best_state)
    trainer.test(task, verbose=False)

    target, test = config.target, splits.test
    baseline = references.baseline(test.z, test.pos, test.batch)
    metrics = {
        "target": target.name,
        "unit": target.unit,
        "val_mae": task.progress.best_mae,
        "test_mae": task.test_mae,
        "baseline_mae": _trivial_mae(splits, target.readout),
        "steps": task.progress.step,
        "train_seconds": task.progress.seconds,
    }
    if trainer.is_global_zero:
        reports.write_predictions(run_dir, test.rows, test.y.numpy(), task.predictions)
        reports.draw_learning_curve(run_dir, target, task.progress.log)
        reports.draw_parity(run_dir, target, test.y.numpy(), task.predictions, baseline.numpy())
        write_text(run_dir / "metrics.json", json.dumps(metrics, indent=2) + "\n")
        print(f"{target.name} test MAE: {task.test_mae:.4g} {target.unit}")
    return metrics
