"""The splits of QM9 as torch-geometric datasets, and the order of their batches."""

from typing import NamedTuple

import numpy as np
import torch
from torch_geometric.data import Data, Dataset
from torch_geometric.loader import DataLoader

from .config import DataConfig, TargetConfig
from .qm9 import load_qm9


class Molecules(Dataset):
    """Some of QM9. Each item has ``z``, ``pos`` in Å and ``y``, in float64 and the target's unit."""

    def __init__(self, arrays: dict[str, np.ndarray], target: TargetConfig, rows: np.ndarray) -> None:
        super().__init__()
        sizes = arrays["sizes"]
        self.rows = rows
        self._starts = np.concatenate([[0], sizes[rows].cumsum()])
        owner = np.arange(len(rows)).repeat(sizes[rows])
        atoms = np.arange(len(owner)) + ((sizes.cumsum() - sizes)[rows] - self._starts[:-1])[owner]
        self.z, self.pos = torch.from_numpy(arrays["z"][atoms]).long(), torch.from_numpy(arrays["pos"][atoms])
        self.batch = torch.from_numpy(owner)
        self.y = torch.from_numpy(arrays[target.column][rows] * target.factor)

    def len(self) -> int:
        return len(self.rows)

    def get(self, index: int) -> Data:
        start, stop = self._starts[index : index + 2]
        return Data(z=self.z[start:stop], pos=self.pos[start:stop], y=self.y[index : index + 1], item=int(index))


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


def epoch_batches(size: int, batch_size: int, seed: int, epoch: int) -> np.ndarray:
    """The items ``(steps, batch_size)`` of an epoch. They follow from the arguments, so a run can resume."""
    order = np.random.RandomState([seed, epoch]).permutation(size)
    return order[: size - size % batch_size].reshape(-1, batch_size)


def loader(molecules: Molecules, batches: list[list[int]], num_workers: int) -> DataLoader:
    return DataLoader(molecules, batch_sampler=batches, num_workers=num_workers)
