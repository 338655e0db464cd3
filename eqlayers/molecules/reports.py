"""The tables and pictures that a run leaves in its folder."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .config import TargetConfig
from .files import atomic_write, write_text

_LOG_COLUMNS = ("step", "epoch", "seconds", "train_mae", "val_mae")


def _write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *rows])
    write_text(path, text.getvalue())


def _write_figure(path: Path, figure: Figure) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format="png", dpi=130)


def write_log(run_dir: Path, log: list[dict[str, Any]]) -> None:
    _write_csv(run_dir / "log.csv", _LOG_COLUMNS, ([row[key] for key in _LOG_COLUMNS] for row in log))


def write_predictions(run_dir: Path, rows: np.ndarray, labels: np.ndarray, predictions: np.ndarray) -> None:
    suffixes = [""] if labels.shape[1] == 1 else [f"_{number + 1}" for number in range(labels.shape[1])]
    header = ["row", *(f"{kind}{suffix}" for kind in ("label", "prediction") for suffix in suffixes)]
    values = zip(rows.tolist(), np.hstack([labels, predictions]).tolist(), strict=True)
    _write_csv(run_dir / "test_predictions.csv", header, ([row, *numbers] for row, numbers in values))


def draw_learning_curve(run_dir: Path, target: TargetConfig, log: list[dict[str, Any]]) -> None:
    figure = Figure(figsize=(6, 4), layout="constrained")
    ax = figure.subplots()
    for key, label, style in (("train_mae", "training", ".-"), ("val_mae", "validation", "o-")):
        rows = [row for row in log if row[key] is not None]
        ax.semilogy([row["epoch"] for row in rows], [row[key] for row in rows], style, label=label, markersize=4)
    ax.set_xlabel("epoch")
    ax.set_ylabel(f"{target.name} MAE ({target.unit})", parse_math=False)
    ax.grid(which="both", alpha=0.3)
    ax.legend()
    _write_figure(run_dir / "learning_curve.png", figure)


def draw_parity(
    run_dir: Path, target: TargetConfig, labels: np.ndarray, predictions: np.ndarray, baseline: np.ndarray
) -> None:
    """Predictions against labels. ``baseline`` is taken from both, or total energies would hide every error."""
    figure = Figure(figsize=(5, 5), layout="constrained")
    ax = figure.subplots()
    ax.scatter((labels - baseline).ravel(), (predictions - baseline).ravel(), s=5, alpha=0.4, linewidths=0)
    ends = [(labels - baseline).min(), (labels - baseline).max()]
    ax.plot(ends, ends, color="black", linewidth=0.6)
    what = f"{target.name}{' minus reference' if baseline.any() else ''} ({target.unit})"
    ax.set_xlabel(f"QM9 {what}", parse_math=False)
    ax.set_ylabel(f"predicted {what}", parse_math=False)
    ax.set_title(f"Test MAE {np.abs(predictions - labels).mean():.4g} {target.unit}", parse_math=False)
    _write_figure(run_dir / "parity.png", figure)
