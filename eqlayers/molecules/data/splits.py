"""The splits of QM9."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..config import DataConfig, TargetConfig
from .geometry import Structure
from .qm9 import load_qm9

_NO_PERIODS = np.zeros((0, 3))


class Molecules:
    """Some of QM9. ``rows`` are their places in the data, and ``labels`` are in float64 and the target's unit."""

    def __init__(self, arrays: dict[str, np.ndarray], target: TargetConfig, rows: np.ndarray) -> None:
        self.rows, self._numbers, self._positions = rows, arrays["z"], arrays["pos"]
        ends = arrays["sizes"].cumsum()[rows]
        self._spans = np.column_stack([ends - arrays["sizes"][rows], ends])
        self.labels: Tensor = torch.from_numpy(arrays[target.column][rows] * target.factor)

    def __len__(self) -> int:
        return len(self.rows)

    def structures(self, items: Sequence[int] | slice = slice(None)) -> list[Structure]:
        spans = (slice(*span) for span in self._spans[items].tolist())
        return [Structure(self._numbers[span], self._positions[span], _NO_PERIODS, math.nan) for span in spans]


def load_splits(data: DataConfig, target: TargetConfig) -> list[Molecules]:
    """For training, validation and testing."""
    arrays = load_qm9(data.cache_dir)
    # RandomState, unlike NumPy's newer generators, promises the same numbers in every release.
    order = np.random.RandomState(data.split_seed).permutation(len(arrays["sizes"]))
    parts = zip(np.split(order, [110_000, 120_000]), (data.train_size, data.val_size, data.test_size), strict=True)
    return [Molecules(arrays, target, rows[:size]) for rows, size in parts]
