"""A target of QM9, scored by the mean absolute error."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..config import Config, DataConfig, ModelConfig, TargetConfig
from ..data.splits import Batch, load_splits
from ..model.molecular import molecular_model
from ..model.readout import invariants
from ..model.references import References
from . import reports
from .problem import Problem, Split


def _mean_over_processes(value: Tensor, device: torch.device) -> float:
    if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
        return float(value)
    total = value.float().to(device, copy=True)
    torch.distributed.all_reduce(total)
    return float(total) / torch.distributed.get_world_size()


class QM9Problem(Problem):
    evaluation_batch_size = 64
    # A model takes z, pos and batch, and gives float64 predictions on the CPU.
    model_class: Callable[[ModelConfig, References], nn.Module] = staticmethod(molecular_model)

    def __init__(self, config: Config, saved: dict[str, Any] | None) -> None:
        assert isinstance(config.data, DataConfig) and isinstance(config.target, TargetConfig)
        self.model_config, self.target, self.batch_size = config.model, config.target, config.data.batch_size
        self.huber = config.trainer.huber
        self.splits = load_splits(config.data, config.target)
        self.sizes = {"train": len(self.splits.train), "val": len(self.splits.val), "test": len(self.splits.test)}
        known = self.splits.train
        if saved:
            self.references = References.from_dict(saved["references"])
        else:
            self.references = References.fit(self.target.readout, known.z, known.pos, known.batch, known.y)
        self.description = {"references": asdict(self.references)}
        self.error_name = f"{self.target.name} MAE ({self.target.unit})"

    def make_model(self) -> nn.Module:
        return self.model_class(self.model_config, self.references)

    def batch(self, split: Split, items: Sequence[int]) -> Batch:
        return getattr(self.splits, split).take(items)

    def loss(self, model: nn.Module, batch: Batch) -> tuple[Tensor, Tensor]:
        errors = (invariants(model(batch.z, batch.pos, batch.batch)) - batch.y).abs()
        error = loss = errors.mean()
        if self.huber:
            # Squares for ordinary errors teach more than signs do, and outliers still count only by their size.
            width = self.huber * _mean_over_processes(error.detach(), next(model.parameters()).device)
            loss = errors.hypot(errors.new_tensor(max(width, 1e-30))).mean()
        return loss / self.references.scale, error

    def predict(self, model: nn.Module, batch: Batch) -> list[Any]:
        return list(invariants(model(batch.z, batch.pos, batch.batch)).numpy())

    def score(self, split: Split, predictions: list[Any]) -> tuple[float, float]:
        error = float(np.abs(np.stack(predictions) - getattr(self.splits, split).y.numpy()).mean())
        return error, error

    def report(self, run_dir: Path | None, predictions: dict[Split, list[Any]]) -> dict[str, Any]:
        target, test, error = self.target, self.splits.test, self.score("test", predictions["test"])[1]
        if run_dir is not None:
            labels, values = test.y.numpy(), np.stack(predictions["test"])
            # Total energies would hide every error in the picture.
            baseline = self.references.baseline(test.z, test.pos, test.batch).numpy()
            name = f"{target.name}{' minus reference' if baseline.any() else ''}"
            reports.write_predictions(run_dir, test.rows, labels, values)
            reports.draw_parity(run_dir, "Test", [(name, target.unit, labels - baseline, values - baseline)])
            print(f"{target.name} test MAE: {error:.4g} {target.unit}")
        return {"target": target.name, "unit": target.unit, "test_mae": error, "baseline_mae": self._trivial_mae()}

    def _trivial_mae(self) -> float:
        """The test error of the references alone, fitted to each of the label's values; for a dipole, its mean."""
        train, test = self.splits.train, self.splits.test
        kind = "pool" if self.target.readout == "dipole" else self.target.readout
        fits = [References.fit(kind, train.z, train.pos, train.batch, values) for values in train.y.split(1, dim=1)]
        guess = torch.cat([fit.baseline(test.z, test.pos, test.batch) for fit in fits], dim=1)
        return (test.y - guess).abs().mean().item()
