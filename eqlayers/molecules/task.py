"""The Lightning module: loss, schedule, metrics, and all the state that a resumed run needs."""

import copy
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor, nn
from torch_geometric.data import Batch
from torch_geometric.loader import DataLoader

from .config import Config, UserError
from .data import Molecules, Splits, epoch_batches, loader
from .readout import invariants
from .soap import Soap

_WARMUP, _DECAY = 0.03, 0.8  # shares of the run over which the learning rate rises, and falls to zero
_EVALUATION_BATCH = 64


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


class Task(lightning.LightningModule):
    """Trains ``model(z, pos, batch)``, which gives float64 predictions on the CPU, on the mean absolute error.

    A Lightning epoch is what remains of the current pass over the data. ``save(task)`` is called whenever
    the state is worth keeping.
    """

    def __init__(
        self, model: nn.Module, config: Config, splits: Splits, scale: float, save: Callable[["Task"], None]
    ) -> None:
        super().__init__()
        self.model, self.config, self.splits, self.scale, self.save = model, config, splits, scale, save
        self.progress = Progress()
        self.steps_per_epoch = len(splits.train) // config.data.batch_size
        self.total_steps = config.trainer.max_epochs * self.steps_per_epoch
        self.total_steps = min(self.total_steps, config.trainer.max_steps or self.total_steps)
        self.predictions = np.empty(0)  # of the split last evaluated, in its order
        self._optimizer_state: dict[str, Any] | None = None
        self._evaluated: list[tuple[Tensor, Tensor]] = []
        self._clock = 0.0

    @property
    def epoch(self) -> int:
        return self.progress.step // self.steps_per_epoch

    def training_state(self) -> dict[str, Any]:
        return {"progress": asdict(self.progress), "optimizer": self.trainer.optimizers[0].state_dict()}

    def restore(self, checkpoint: dict[str, Any]) -> None:
        self.model.load_state_dict(checkpoint["state_dict"])
        self.progress, self._optimizer_state = Progress(**checkpoint["progress"]), checkpoint["optimizer"]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        settings = self.config.trainer
        optimizer = Soap(self.model.parameters(), lr=settings.lr, weight_decay=settings.weight_decay)
        if self._optimizer_state is not None:
            optimizer.load_state_dict(self._optimizer_state)
        return optimizer

    def train_dataloader(self) -> DataLoader:
        data = self.config.data
        batches = epoch_batches(len(self.splits.train), data.batch_size, self.config.seed, self.epoch)
        batches = batches[self.progress.step % self.steps_per_epoch :][: self.total_steps - self.progress.step]
        share = batches[:, self.global_rank :: self.trainer.world_size]
        return loader(self.splits.train, share.tolist(), data.num_workers)

    def val_dataloader(self) -> DataLoader:
        return self._evaluation_loader(self.splits.val)

    def test_dataloader(self) -> DataLoader:
        return self._evaluation_loader(self.splits.test)

    def _evaluation_loader(self, molecules: Molecules) -> DataLoader:
        # Equal shares keep the processes in step. A molecule that fills one up lands on its own row again.
        world = self.trainer.world_size
        items = np.resize(np.arange(len(molecules)), len(molecules) + -len(molecules) % world)
        items = items[self.global_rank :: world].tolist()
        batches = [items[start : start + _EVALUATION_BATCH] for start in range(0, len(items), _EVALUATION_BATCH)]
        return loader(molecules, batches, self.config.data.num_workers)

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, dataloader_idx: int) -> Batch:
        return batch  # the model moves what it needs; labels and references stay in float64 on the CPU

    def on_train_start(self) -> None:
        self._clock = time.monotonic() - self.progress.seconds

    def _done(self) -> float:
        """The share of the run that is over."""
        minutes = self.config.trainer.max_minutes
        return max(self.progress.step / self.total_steps, self.progress.seconds / (60 * minutes) if minutes else 0)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        error = (invariants(self.model(batch.z, batch.pos, batch.batch)) - batch.y).abs().mean()
        self._error = float(self.trainer.strategy.reduce(error.detach().float().to(self.device)))
        self.log("train_mae", self._error, prog_bar=True, logger=False, batch_size=len(batch.y))
        return (error / self.scale).float()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        settings, step = self.config.trainer, self.progress.step
        norm = nn.utils.clip_grad_norm_(self.model.parameters(), settings.gradient_clip, foreach=True)
        self._require_finite("loss", self._error)
        self._require_finite("gradient", float(norm))
        # Saved here, the weights are known to give a finite loss.
        if step % settings.checkpoint_every == 0:
            self._write_log(None)
            self.save(self)
        done = self._done()
        for group in optimizer.param_groups:
            group["lr"] = settings.lr * max(0, min(1, (done + 1 / self.total_steps) / _WARMUP, (1 - done) / _DECAY))

    def on_train_batch_end(self, outputs: Any, batch: Batch, batch_idx: int) -> None:
        self.progress.step += 1
        self.progress.errors.append(self._error)
        self.progress.seconds = time.monotonic() - self._clock
        if self.config.trainer.max_minutes:  # all processes must follow one clock
            self.progress.seconds = self.trainer.strategy.broadcast(self.progress.seconds)
        self.trainer.should_stop = self._done() >= 1

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self._evaluated.append((batch.item, invariants(self.model(batch.z, batch.pos, batch.batch))))

    test_step = validation_step

    def _collect(self, molecules: Molecules) -> float:
        """Gather one prediction for each molecule from all processes, and return the MAE."""
        shares = [[(items.numpy(), values.numpy()) for items, values in self._evaluated]] * self.trainer.world_size
        if len(shares) > 1:
            torch.distributed.all_gather_object(shares, shares[0])
        self._evaluated = []
        self.predictions = np.full(molecules.y.shape, np.nan)
        for share in shares:
            for items, values in share:
                self.predictions[items] = values
        return float(np.abs(self.predictions - molecules.y.numpy()).mean())

    def on_validation_epoch_end(self) -> None:
        mae, progress = self._collect(self.splits.val), self.progress
        self._require_finite("validation error", mae)
        self.log("val_mae", mae, prog_bar=True, logger=False, sync_dist=True)
        if progress.best_mae is None or mae < progress.best_mae:
            progress.best_mae, progress.best_state = mae, copy.deepcopy(self.model.state_dict())
        progress.finished = self._done() >= 1
        self._write_log(mae)
        self.save(self)

    def on_test_epoch_end(self) -> None:
        self.test_mae = self._collect(self.splits.test)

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
