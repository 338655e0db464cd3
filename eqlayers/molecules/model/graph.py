"""Neighbour lists as padded tables, so that a sum over neighbours is a batched matrix product."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor


class Neighbours(NamedTuple):
    """Tables ``(atoms, most neighbours)``. A padding slot holds the atom itself."""

    atom: Tensor  # the neighbour in each slot
    reverse: Tensor  # the flat slot of the same pair, seen from that neighbour
    present: Tensor  # false for padding


def close_pairs(pos: Tensor, batch: Tensor, cutoff: float) -> np.ndarray:
    """The pairs ``(count, 2)`` within ``cutoff`` in each molecule, in time and memory that grow with their number."""
    # A fourth coordinate keeps the molecules apart.
    points = np.column_stack([pos.detach().cpu().double().numpy(), batch.cpu().numpy() * 2.0 * cutoff])
    return KDTree(points, balanced_tree=False).query_pairs(cutoff, output_type="ndarray")


def find_neighbours(pos: Tensor, batch: Tensor, cutoff: float) -> Neighbours:
    pairs = close_pairs(pos, batch, cutoff)
    first, second = np.concatenate([pairs, pairs[:, ::-1]]).T
    atoms = len(pos)
    degree = np.bincount(first, minlength=atoms)
    width = int(degree.max(initial=1))

    present = np.arange(width) < degree[:, None]
    slots = np.empty(len(first), dtype=np.int64)
    slots[np.argsort(first, kind="stable")] = np.flatnonzero(present)
    index, reverse = np.arange(atoms).repeat(width), np.arange(atoms * width)
    index[slots], reverse[slots] = second, np.roll(slots, len(pairs))
    return Neighbours(*(torch.from_numpy(t).view(atoms, width).to(pos.device) for t in (index, reverse, present)))
