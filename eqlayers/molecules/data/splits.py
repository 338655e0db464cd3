"""The splits of QM9."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..config import DataConfig, TargetConfig
from .qm9 import load_qm9


class Batch(NamedTuple):
    z: Tensor
    pos: Tensor  # Å
    batch: Tensor  # each atom's molecule
    y: Tensor  # in float64 and the target's unit


class Molecules:
    """Some of QM9, with the fields of a :class:`Batch`. ``rows`` are their places in the data."""

    def __init__(self, arrays: dict[str, np.ndarray], target: TargetConfig, rows: np.ndarray) -> None:
        self.rows, self._arrays = rows, arrays
        self._starts = arrays["sizes"].cumsum() - arrays["sizes"]
        self._labels = arrays[target.column] * target.factor
        self.z, self.pos, self.batch, self.y = self.take(range(len(rows)))

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, items: Sequence[int]) -> Batch:
        rows = self.rows[np.asarray(items)]
        sizes = self._arrays["sizes"][rows]
        owner = np.arange(len(rows)).repeat(sizes)
        atoms = np.arange(len(owner)) + (self._starts[rows] - (sizes.cumsum() - sizes))[owner]
        fields = self._arrays["z"][atoms].astype(np.int64), self._arrays["pos"][atoms], owner, self._labels[rows]
        return Batch(*map(torch.from_numpy, fields))


class Splits(NamedTuple):
    train: Molecules
    val: Molecules
    test: Molecules


def load_splits(data: DataConfig, target: TargetConfig) -> Splits:
    arrays = load_qm9(data.cache_dir)
    # RandomState, unlike NumPy's newer generators, promises the same numbers in every release.
    order = np.random.RandomState(data.split_seed).permutation(len(arrays["sizes"]))
    parts = zip(np.split(order, [110_000, 120_000]), (data.train_size, data.val_size, data.test_size), strict=True)
    return Splits(*(Molecules(arrays, target, rows[:size]) for rows, size in parts))
