"""Pictures of spaces, projectors and bases. It needs the ``plot`` extra.

Each function returns a matplotlib figure. A figure holds at most 36 heat maps, of at most 2,187 components a side.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .decomposition import Decomposition, EquivariantBasis
from .groups.restriction import LastStep
from .space import Space, SpaceLike, structure
from .spaces import Term
from .spaces.term import scheme

try:
    from matplotlib import pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError("eqlayers.plot needs matplotlib: install eqlayers with its plot extra") from error

__all__ = ["basis", "norms", "parentage_scheme", "projectors"]

_MAX_PANELS = 36
_MAX_SIDE = 2187  # a figure has no more pixels than this


def parentage_scheme(space: SpaceLike) -> Figure:
    """Draws, for each term, the weights that are reached as its indices are coupled one by one.

    Each box shows how many paths lead to it, and each step shows the weight of the index that it couples. Under a
    point group, a last step splits each weight into the group's own irreps.

    Args:
        space: The space whose terms are drawn.

    Examples:
        >>> plt.close(parentage_scheme("T4"))
    """
    terms = structure(Space(space)).terms
    widths = [len(term.steps) + 1.8 for term in terms]
    rows = max(len({w for column in scheme(term.rules, term.steps) for w in column}) for term in terms)
    figure, axes = plt.subplots(
        ncols=len(terms),
        width_ratios=widths,
        figsize=(0.9 * sum(widths) + 0.5, 0.5 * rows + 1.6),
        squeeze=False,
        layout="constrained",
    )
    for term, ax in zip(terms, axes[0], strict=True):
        _draw_scheme(term, ax)
    return figure


def _draw_scheme(term: Term, ax: Axes) -> None:
    group, columns = term.rules, scheme(term.rules, term.steps)
    weights = sorted({weight for column in columns for weight in column}, key=group.order)
    row = {weight: place for place, weight in enumerate(weights)}
    for x, factor in enumerate(reversed(term.steps)):
        for weight in columns[x]:
            for result in group.couple(factor, weight):
                ax.plot([x, x + 1], [row[weight], row[result]], color="0.65", linewidth=0.9, zorder=1)
        step = f"↓ {term.group.name.partition('@')[0]}" if isinstance(factor, LastStep) else f"⊗ {group.label(factor)}"
        ax.text(x + 0.5, len(weights) - 0.45, step, ha="center", color="tab:red")
    kept = {irrep.l: count for irrep, count in term.irreps.items()}
    for x, column in enumerate(columns):
        last = x == len(term.steps)
        for weight, count in column.items():
            text = f"{kept.get(weight, 0)} of {count}" if last and term.is_constrained else str(count)
            fill = "#cfe3f5" if last and weight in kept else "white"
            box = {"boxstyle": "round,pad=0.35", "facecolor": fill, "edgecolor": "tab:blue"}
            ax.text(x, row[weight], text, ha="center", va="center", bbox=box, fontsize=9)
    ax.set(xlim=(-0.5, len(columns) - 0.4), ylim=(-0.6, len(weights) + 0.1), title=str(term))
    ax.set(xticks=range(len(columns)), xlabel="indices coupled", ylabel="weight")
    ax.set_yticks(range(len(weights)), [group.label(weight) for weight in weights])
    ax.spines[["top", "right"]].set_visible(False)


def projectors(space: SpaceLike, indices: Sequence[int] | None = None) -> Figure:
    """Draws heat maps of the projectors on a space's irreducible parts.

    Args:
        space: The space to decompose.
        indices: Which of ``Decomposition(space).paths`` to draw. By default, all are drawn.

    Examples:
        >>> plt.close(projectors("T3", indices=[0, 6]))
    """
    ict = Decomposition(space, device="cpu")
    paths = [ict.paths[index] for index in _panels(len(ict.paths), indices, ict.space)]
    label = structure(ict.space).group.label
    titles = [f"{path.irrep}: " + "→".join(map(label, path.weights)) for path in paths]
    return _heat_maps([ict.projector(path) for path in paths], titles, f"Projectors of {ict.space}")


def basis(in_space: SpaceLike, out_space: SpaceLike, indices: Sequence[int] | None = None) -> Figure:
    """Draws heat maps of a basis of the equivariant linear maps between two spaces.

    Args:
        in_space: The space that the maps act on.
        out_space: The space of their results.
        indices: Which elements of ``EquivariantBasis(in_space, out_space)`` to draw. By default, all are drawn.

    Examples:
        >>> plt.close(basis("T2", "T2"))
    """
    maps = EquivariantBasis(in_space, out_space, device="cpu")
    chosen = _panels(len(maps), indices, maps.in_space, maps.out_space)
    title = f"Maps from {maps.in_space} to {maps.out_space}"
    return _heat_maps([maps[index] for index in chosen], [f"element {index}" for index in chosen], title)


def _panels(count: int, indices: Sequence[int] | None, *spaces: Space) -> Sequence[int]:
    indices = range(count) if indices is None else indices
    if not 1 <= len(indices) <= _MAX_PANELS:
        raise ValueError(f"a figure holds 1 to {_MAX_PANELS} heat maps, got {len(indices)}; choose with indices=")
    for space in spaces:
        if space.dim > _MAX_SIDE:
            raise ValueError(f"a heat map shows at most {_MAX_SIDE} components, and {space} has {space.dim}")
    return indices


def _heat_maps(matrices: list[Tensor], titles: list[str], title: str) -> Figure:
    columns = len(matrices) if len(matrices) <= 4 else math.ceil(math.sqrt(2 * len(matrices)))
    rows = math.ceil(len(matrices) / columns)
    size = (2.3 * columns + 1.2, 2.4 * rows + 0.4)
    figure, axes = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="compressed")
    limit = max(matrix.abs().max().item() for matrix in matrices)
    for ax, matrix, label in zip(axes.flat, matrices, titles, strict=False):
        # Path matrices are real under every group.
        image = ax.imshow(matrix.real.numpy(), cmap="RdBu_r", vmin=-limit, vmax=limit)
        ax.set(xticks=[], yticks=[])
        ax.set_title(label, fontsize=10)
    for ax in axes.flat[len(matrices) :]:
        ax.set_axis_off()
    figure.colorbar(image, ax=axes, shrink=0.8)
    figure.suptitle(title)
    return figure


def norms(space: SpaceLike, x: Tensor) -> Figure:
    """Draws a bar for each irrep, with the norm of the part of some features that lies in it.

    Args:
        space: The space of the features.
        x: The features, ``(..., space.dim)``. For a batch, a bar is the root mean square of the samples' norms.

    Examples:
        >>> plt.close(norms("T2", torch.eye(3).flatten()))
    """
    ict = Decomposition(space, device="cpu", dtype=torch.float64)
    parts = ict.to_spherical(x.detach().to("cpu", torch.promote_types(x.dtype, torch.float64)))
    heights = [part.abs().square().sum((-2, -1)).mean().sqrt().item() for part in parts.values()]
    figure, ax = plt.subplots(figsize=(max(4.0, 0.7 * len(parts) + 1), 3.2), layout="constrained")
    # Rounding errors would read as figures.
    labels = [f"{height:.4g}" if height > 1e-6 * max(heights) else "0" for height in heights]
    ax.bar_label(ax.bar(list(parts), heights), labels)
    ax.set(xlabel="irrep", ylabel="norm", title=f"A tensor of {ict.space}, by weight")
    ax.margins(y=0.12)
    ax.spines[["top", "right"]].set_visible(False)
    return figure
