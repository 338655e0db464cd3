"""The tables and pictures that a run leaves in its folder."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..files import atomic_write, write_text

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


def draw_learning_curve(run_dir: Path, error_name: str, log: list[dict[str, Any]]) -> None:
    figure = Figure(figsize=(6, 4), layout="constrained")
    ax = figure.subplots()
    for key, label, style in (("train_mae", "training", ".-"), ("val_mae", "validation", "o-")):
        rows = [row for row in log if row[key] is not None]
        ax.semilogy([row["epoch"] for row in rows], [row[key] for row in rows], style, label=label, markersize=4)
    ax.set_xlabel("epoch")
    ax.set_ylabel(error_name, parse_math=False)
    ax.grid(which="both", alpha=0.3)
    ax.legend()
    _write_figure(run_dir / "learning_curve.png", figure)


def draw_parity(run_dir: Path, split: str, panels: Sequence[tuple[str, str, np.ndarray, np.ndarray]]) -> None:
    """A panel for each name, unit, labels and predictions."""
    figure = Figure(figsize=(5 * len(panels), 5), layout="constrained")
    for ax, (name, unit, labels, predictions) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True
    ):
        ax.scatter(labels.ravel(), predictions.ravel(), s=5 if labels.size > 500 else 16, alpha=0.5, linewidths=0)
        ends = [labels.min(), labels.max()]
        ax.plot(ends, ends, color="black", linewidth=0.6)
        what = name + f" ({unit})" * bool(unit)
        ax.set_xlabel(f"labelled {what}", parse_math=False)
        ax.set_ylabel(f"predicted {what}", parse_math=False)
        ax.set_title(f"{split} MAE {np.abs(predictions - labels).mean():.4g} {unit}", parse_math=False)
    _write_figure(run_dir / "parity.png", figure)
