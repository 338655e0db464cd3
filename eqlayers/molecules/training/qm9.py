"""A target of QM9, scored by the mean absolute error."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..config import Config, DataConfig, TargetConfig
from ..data.graph import NO_EDGES, Graph, find_edges
from ..data.splits import load_splits
from ..model.fit import Fit
from ..model.readout import invariants, isotropic
from . import reports
from .defaults import for_qm9
from .problem import Batch, Problem, Split


def fit_molecules(readout: str, graph: Graph, labels: Tensor) -> Fit:
    """A linear fit to the composition, of the mean of each molecule's labels. A pooled target gets a constant."""
    fit = Fit(graph.numbers.unique().tolist(), [], 1.0, readout, extensive=readout != "pool")
    shares = fit.shares(graph)
    if readout in ("pool", "dipole"):  # no vector follows from composition
        amounts = torch.full_like(shares[:1].T, float(labels.mean()) if readout == "pool" else 0.0)
    else:
        amounts = torch.linalg.lstsq(shares, labels.mean(1, keepdim=True), driver="gelsd").solution
    scale = (labels - shares @ amounts).square().mean().sqrt().item()
    # A handful of molecules can be fitted exactly.
    return replace(fit, references=(amounts * isotropic(readout)).tolist(), scale=scale if scale > 1e-6 else 1.0)


def _trivial_fits(readout: str, graph: Graph, labels: Tensor) -> list[Fit]:
    """The references alone, fitted to each of the label's values; for a dipole, its mean."""
    kind = "pool" if readout == "dipole" else readout
    return [fit_molecules(kind, graph, values) for values in labels.split(1, dim=1)]


def _mean_over_processes(value: Tensor, device: torch.device) -> float:
    if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
        return float(value)
    total = value.float().to(device, copy=True)
    torch.distributed.all_reduce(total)
    return float(total) / torch.distributed.get_world_size()


class QM9Problem(Problem):
    evaluation_batch_size = 160

    def __init__(self, config: Config, saved: dict[str, Any] | None) -> None:
        config = config.decide(for_qm9(config))
        assert isinstance(config.data, DataConfig) and isinstance(config.target, TargetConfig)
        self.config, self.target, self.batch_size = config, config.target, config.data.batch_size
        names: list[Split] = ["train", "val", "test"]
        self.splits = dict(zip(names, load_splits(config.data, config.target), strict=True))
        self.sizes = {split: len(molecules) for split, molecules in self.splits.items()}
        graph, labels = self._whole("train")
        self.fit = Fit(**saved["references"]) if saved else fit_molecules(self.target.readout, graph, labels)
        self._trivial = _trivial_fits(self.target.readout, graph, labels)
        self.error_name = f"{self.target.name} MAE ({self.target.unit})"

    def _whole(self, split: Split) -> tuple[Graph, Tensor]:
        return Graph.of(self.splits[split].structures(), NO_EDGES), self.splits[split].labels

    def batch(self, split: Split, items: Sequence[int]) -> Batch:
        structures = self.splits[split].structures(items)
        graph = Graph.of(structures, find_edges(structures, self.config.model.cutoff))
        return graph, {"tensor": self.splits[split].labels[list(items)]}

    def loss(self, model: nn.Module, batch: Batch) -> tuple[Tensor, Tensor]:
        errors = (invariants(model(batch[0])["tensor"]) - batch[1]["tensor"]).abs()
        error = loss = errors.mean()
        if huber := self.config.trainer.huber:
            # Squares for ordinary errors teach more than signs do, and outliers still count only by their size.
            width = huber * _mean_over_processes(error.detach(), next(model.parameters()).device)
            loss = errors.hypot(errors.new_tensor(max(width, 1e-30))).mean()
        return loss / self.fit.scale, error

    def predict(self, model: nn.Module, batch: Batch) -> list[Any]:
        return list(invariants(model(batch[0])["tensor"]).numpy())

    def score(self, split: Split, predictions: list[Any]) -> tuple[float, float]:
        error = float(np.abs(np.stack(predictions) - self.splits[split].labels.numpy()).mean())
        return error, error

    def report(self, run_dir: Path | None, predictions: dict[Split, list[Any]]) -> dict[str, Any]:
        target, error = self.target, self.score("test", predictions["test"])[1]
        graph, labels = self._whole("test")
        if run_dir is not None:
            values = np.stack(predictions["test"])
            # Total energies would hide every error in the picture.
            baseline = self.fit.baseline(graph)[:, :1].numpy()
            name = f"{target.name}{' minus reference' if baseline.any() else ''}"
            reports.write_predictions(run_dir, self.splits["test"].rows, labels.numpy(), values)
            reports.draw_parity(run_dir, "Test", [(name, target.unit, labels.numpy() - baseline, values - baseline)])
            print(f"{target.name} test MAE: {error:.4g} {target.unit}")
        guesses = torch.cat([fit.baseline(graph)[:, :1] for fit in self._trivial], dim=1)
        trivial = (labels - guesses).abs().mean().item()
        return {"target": target.name, "unit": target.unit, "test_mae": error, "baseline_mae": trivial}
