"""The index symmetry that labels have."""

import itertools

import numpy as np

TOLERANCE = 1e-3  # of the labels' size; rounding and finite differences leave less


def infer_symmetry(tensors: np.ndarray, rank: int) -> str | None:
    """A formula for the signed permutations of indices that leave all ``(count, 3**rank)`` tensors unchanged.

    >>> infer_symmetry(np.array([[0.0, 1, 2, -1, 0, 3, -2, -3, 0]]), 2)
    'ij=-ji'
    """
    identity, letters = tuple(range(rank)), "ijkl"[:rank]
    shaped = tensors.reshape(len(tensors), *[3] * rank)
    if not shaped.any():
        return None
    formula, group = [letters], {identity}
    for order in sorted(itertools.permutations(identity), key=lambda order: sum(np.not_equal(order, identity))):
        moved = shaped.transpose(0, *(axis + 1 for axis in order))
        for sign, prefix in ((1, ""), (-1, "-")):
            difference = shaped - sign * moved
            if order not in group and np.linalg.norm(difference) < TOLERANCE * np.linalg.norm(shaped):
                formula.append(prefix + "".join(letters[axis] for axis in order))
                group.add(order)
                while larger := {tuple(a[axis] for axis in b) for a in group for b in group} - group:
                    group |= larger
    return "=".join(formula) if len(formula) > 1 else None
