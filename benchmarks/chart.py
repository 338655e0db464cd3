"""The README's chart, from the first table that ``python -m benchmarks.linear`` printed."""

import argparse
import itertools
import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

SERIES = {  # a column of the table: its label and colour
    "e3nn": ("e3nn", "#8a8f98"),
    "cuEquivariance": ("cuEquivariance (CPU method)", "#c3c7cd"),
    "hand-written": ("Hand-written PyTorch", "#e0a458"),
    "eqlayers": ("eqlayers", "#1f66b5"),
}
CASES = 6  # those of the geometric mean


def first_table(text: str) -> list[dict[str, str]]:
    lines = itertools.dropwhile(lambda line: not line.startswith("|"), text.splitlines())
    rows = [line.split("|")[1:-1] for line in itertools.takewhile(lambda line: line.startswith("|"), lines)]
    header = [cell.strip() for cell in rows[0]] if rows else []
    if missing := [name for name in ("Space", "Batch", "Over e3nn", *SERIES) if name not in header]:
        raise ValueError(f"its first table has no column {missing[0]}; give the output of benchmarks.linear")
    return [dict(zip(header, map(str.strip, row), strict=True)) for row in rows[2:]]


def speeds(row: dict[str, str]) -> dict[str, float]:
    """Over e3nn's. Ours is as printed, since the times are rounded; the first of a pair is the default layout's."""
    peers = {name: float(row["e3nn"]) / float(row[name] or math.nan) for name in SERIES if name != "eqlayers"}
    return peers | {"eqlayers": float(row["Over e3nn"].split("/")[0])}


def short_name(row: dict[str, str]) -> str:
    terms = row["Space"].strip("`").split("+")
    space = terms[0] if len(terms) == 1 else f"{terms[0]}+…+{terms[-1]}"
    return f"{space}\nbatch {int(row['Batch']):,}"


def draw(rows: list[dict[str, str]]) -> Figure:
    figure, width = Figure(figsize=(8, 2.7), layout="constrained"), 0.2
    ax = figure.subplots()
    table = np.array([list(speeds(row).values()) for row in rows])
    is_shown = ~np.isnan(table)
    places = np.arange(len(rows))[:, None] + width * (is_shown.cumsum(1) - (is_shown.sum(1, keepdims=True) + 1) / 2)
    for column, (name, (label, colour)) in enumerate(SERIES.items()):
        shown = is_shown[:, column]
        bars = ax.bar(places[shown, column], table[shown, column], 0.92 * width, label=label, color=colour)
        if name == "eqlayers":
            ax.bar_label(bars, fmt="{:.1f}×", color=colour, fontweight="bold", padding=1)
    ax.set_xticks(range(len(rows)), map(short_name, rows), fontsize=9)
    ax.set_ylabel("Speed over e3nn's")
    ax.margins(x=0.02, y=0.14)
    ax.tick_params(axis="x", length=0)
    ax.spines[["top", "right"]].set_visible(False)
    title = "A linear layer on Cartesian tensors: forward and backward on a CPU, in float32"
    figure.legend(title=title, loc="outside upper center", ncols=len(SERIES), frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path, help="of the benchmark")
    parser.add_argument("picture", type=Path)
    options = parser.parse_args()
    try:
        rows = first_table(options.output.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        parser.error(f"{options.output}: {error}")
    draw(rows[:CASES]).savefig(options.picture, dpi=150)


if __name__ == "__main__":
    main()
