"""The equivariance error of a SiLU on a ``SphereGrid``, by the highest weight and the grid's degree."""

import torch

from eqlayers import Space, SphereGrid
from eqlayers.testing import equivariance_error

from .timing import Row, print_table


def percent(grid: SphereGrid) -> str:
    def activation(x: torch.Tensor) -> torch.Tensor:
        return grid.from_grid(torch.nn.functional.silu(grid(x)))

    error = equivariance_error(activation, grid.space, grid.space)
    return f"{100 * error:.2g}% at {grid.degree}, with {len(grid.weights):,} points"


def row(highest: int) -> Row:
    space = Space("+".join(f"8x{l}{'eo'[l % 2]}" for l in range(highest + 1)))
    return [highest, *(percent(SphereGrid(space, degree)) for degree in (2 * highest, 3 * highest + 1, None))]


if __name__ == "__main__":
    header = ["Highest l", "Degree 2l", "Degree 3l + 1", "The default"]
    print_table("The worst term's relative error, for features of unit variance", header, map(row, (1, 2, 3, 4, 6, 8)))
