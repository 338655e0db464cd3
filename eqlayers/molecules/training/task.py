"""The Lightning module: loss, schedule, metrics, and all the state that a resumed run needs."""

import copy
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset
from tqdm import tqdm

from ..config import Config
from ..errors import UserError
from .problem import Problem, Split
from .soap import Soap

_WARMUP = 0.03  # the share of the run over which the learning rate rises
_SHORT_EPOCH = 5.0  # seconds. Saving after each epoch that is shorter would take much of a run


@dataclass
class Progress:
    """Where a run stands."""

    step: int = 0
    seconds: float = 0.0  # of training and validation
    errors: list[float] = field(default_factory=list)  # each step's MAE, since the last row of the log
    log: list[dict[str, float | None]] = field(default_factory=list)
    best_mae: float | None = None
    best_state: dict[str, Tensor] = field(default_factory=dict)
    finished: bool = False
    best_loss: float | None = None  # format 1 lacks it; its loss was the MAE


@dataclass
class _Batch:
    """No tuple, whose tensors DistributedDataParallel would move to the model's device."""

    items: list[int]
    data: Any


class _Batches(Dataset[_Batch]):
    def __init__(self, problem: Problem, split: Split, batches: list[list[int]]) -> None:
        self.problem, self.split, self.batches = problem, split, batches

    def __len__(self) -> int:
        return len(self.batches)

    def __getitem__(self, index: int) -> _Batch:
        return _Batch(self.batches[index], self.problem.batch(self.split, self.batches[index]))


def _unchanged(batch: Any) -> Any:
    return batch


def epoch_batches(size: int, batch_size: int, seed: int, epoch: int) -> np.ndarray:
    """The items ``(steps, batch_size)`` of an epoch. They follow from the arguments, so a run can resume."""
    order = np.random.RandomState([seed, epoch]).permutation(size)
    return order[: size - size % batch_size].reshape(-1, batch_size)


class Task(lightning.LightningModule):
    """Trains a model on a problem.

    A Lightning epoch is what remains of the current pass over the data. ``save(task)`` is called whenever
    the state is worth keeping.
    """

    def __init__(self, model: nn.Module, config: Config, problem: Problem, save: Callable[["Task"], None]) -> None:
        super().__init__()
        self.model, self.config, self.problem, self.save = model, config, problem, save
        self.progress = Progress()
        self.steps_per_epoch = problem.sizes["train"] // problem.batch_size
        self.total_steps = config.trainer.max_epochs * self.steps_per_epoch
        self.total_steps = min(self.total_steps, config.trainer.max_steps or self.total_steps)
        self.tested: Split = "test"  # the split that Trainer.test evaluates
        self.predictions: list[Any] = []  # of the split last evaluated, in its order
        self._optimizer_state: dict[str, Any] | None = None
        self._evaluated: dict[int, Any] = {}
        self._clock = self._saved_at = 0.0

    @property
    def epoch(self) -> int:
        return self.progress.step // self.steps_per_epoch

    def training_state(self) -> dict[str, Any]:
        return {"progress": dict(vars(self.progress)), "optimizer": self.trainer.optimizers[0].state_dict()}

    def restore(self, checkpoint: dict[str, Any]) -> None:
        self.model.load_state_dict(checkpoint["state_dict"])
        self.progress, self._optimizer_state = Progress(**checkpoint["progress"]), checkpoint["optimizer"]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimizer = Soap.of(self.model.parameters(), self.config.trainer)
        if self._optimizer_state is not None:
            optimizer.load_state_dict(self._optimizer_state)
        return optimizer

    def train_dataloader(self) -> DataLoader:
        batches = epoch_batches(self.problem.sizes["train"], self.problem.batch_size, self.config.seed, self.epoch)
        batches = batches[self.progress.step % self.steps_per_epoch :][: self.total_steps - self.progress.step]
        share = batches[:, self.global_rank :: self.trainer.world_size]
        return self._loader("train", share.tolist())

    def val_dataloader(self) -> DataLoader:
        return self._evaluation_loader("val")

    def test_dataloader(self) -> DataLoader:
        return self._evaluation_loader(self.tested)

    def _evaluation_loader(self, split: Split) -> DataLoader:
        # Equal shares keep the processes in step. An item that fills one up lands on its own row again.
        world, size, step = self.trainer.world_size, self.problem.sizes[split], self.problem.evaluation_batch_size
        items = np.resize(np.arange(size), size + -size % world)[self.global_rank :: world].tolist()
        return self._loader(split, [items[start : start + step] for start in range(0, len(items), step)])

    def _loader(self, split: Split, batches: list[list[int]]) -> DataLoader:
        workers = self.config.data.num_workers
        return DataLoader(_Batches(self.problem, split, batches), None, collate_fn=_unchanged, num_workers=workers)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch  # the model moves what it needs; labels and references stay in float64 on the CPU

    def on_train_start(self) -> None:
        self._clock = time.monotonic() - self.progress.seconds

    def _done(self) -> float:
        """The share of the run that is over."""
        minutes = self.config.trainer.max_minutes
        return max(self.progress.step / self.total_steps, self.progress.seconds / (60 * minutes) if minutes else 0)

    def training_step(self, batch: _Batch, batch_idx: int) -> Tensor:
        loss, error = self.problem.loss(self.model, batch.data)
        self._error = float(self.trainer.strategy.reduce(error.detach().float().to(self.device)))
        if self.config.trainer.progress_bar and batch_idx % 10 == 0:
            self.log("train_mae", self._error, prog_bar=True, logger=False, batch_size=len(batch.items))
        return loss.float()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        settings, step = self.config.trainer, self.progress.step
        parameters = [parameter for group in optimizer.param_groups for parameter in group["params"]]
        norm = nn.utils.clip_grad_norm_(parameters, settings.gradient_clip)
        self._require_finite("loss", self._error)
        self._require_finite("gradient", float(norm))
        # Saved here, the weights are known to give a finite loss.
        if step % settings.checkpoint_every == 0:
            self._write_log(None)
            self.save(self)
        done = self._done()
        rising, falling = (done + 1 / self.total_steps) / _WARMUP, (1 - done) / settings.cooldown
        for group in optimizer.param_groups:
            group["lr"] = settings.lr * max(0, min(1, rising, falling))

    def on_train_batch_end(self, outputs: Any, batch: _Batch, batch_idx: int) -> None:
        self.progress.step += 1
        self.progress.errors.append(self._error)
        self.progress.seconds = time.monotonic() - self._clock
        if self.config.trainer.max_minutes:  # all processes must follow one clock
            self.progress.seconds = self.trainer.strategy.broadcast(self.progress.seconds)
        self.trainer.should_stop = self._done() >= 1
        self.say(self.problem.review_step(self.model, self.progress.step))

    def say(self, lines: list[str]) -> None:
        """Each process has the same weights and frames, and so the same lines."""
        for line in lines:
            if self.trainer.is_global_zero:
                tqdm.write(line)

    def validation_step(self, batch: _Batch, batch_idx: int) -> None:
        self._evaluated.update(zip(batch.items, self.problem.predict(self.model, batch.data), strict=True))

    test_step = validation_step

    def _collect(self) -> None:
        """Gather one prediction for each item from all processes."""
        shares = [self._evaluated] * self.trainer.world_size
        if len(shares) > 1:
            torch.distributed.all_gather_object(shares, shares[0])
        gathered = {item: prediction for share in shares for item, prediction in share.items()}
        self.predictions, self._evaluated = [gathered[item] for item in range(len(gathered))], {}

    def on_validation_epoch_end(self) -> None:
        self._collect()
        (loss, mae), progress = self.problem.score("val", self.predictions), self.progress
        self._require_finite("validation error", loss)
        self.log("val_mae", mae, prog_bar=True, logger=False, sync_dist=True)
        best = progress.best_mae if progress.best_loss is None else progress.best_loss
        if best is None or loss < best:
            progress.best_loss, progress.best_mae = loss, mae
            progress.best_state = copy.deepcopy(self.model.state_dict())
        progress.finished = self._done() >= 1
        self._write_log(mae)
        if progress.finished or self.epoch == 1 or progress.seconds > self._saved_at + _SHORT_EPOCH:
            self._saved_at = progress.seconds
            self.save(self)

    def on_test_epoch_end(self) -> None:
        self._collect()

    def _write_log(self, val_mae: float | None) -> None:
        progress = self.progress
        if progress.errors:
            progress.log.append(
                {
                    "step": progress.step,
                    "epoch": progress.step / self.steps_per_epoch,
                    "seconds": progress.seconds,
                    "train_mae": sum(progress.errors) / len(progress.errors),
                    "val_mae": val_mae,
                }
            )
            progress.errors = []

    def _require_finite(self, what: str, value: float) -> None:
        if not np.isfinite(value):
            raise UserError(
                f"the {what} is {'NaN' if np.isnan(value) else 'infinite'} at step {self.progress.step}, so the "
                "run stops. last.ckpt holds the last good state. Try a lower trainer.lr."
            )
