"""A turbulence closure: the anisotropy of the Reynolds stress, from the mean flow's strain and rotation.

One line of `EquivariantMLP` stands beside a tensor-basis network (Ling, Kurzawski and Templeton, J. Fluid Mech. 807,
2016), whose five invariants and ten tensors Pope had to derive by hand for this one problem (J. Fluid Mech. 72, 1975).

    python examples/turbulence.py FOLDER

The folder holds `channel.txt` from sandialabs/tbnn on GitHub: a channel flow of Moser, Kim and Mansour, at 59 heights.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from torch import nn

from eqlayers import EquivariantMLP
from eqlayers.testing import assert_equivariant, assert_no_dead_parts

STRAIN_AND_ROTATION, ANISOTROPY = "S2 + [ij=-ji]", "S2"  # S2 is a symmetric traceless tensor
FOLDS = 5


def trace(a):
    return a.diagonal(dim1=-2, dim2=-1).sum(-1)


def traceless(a):
    return a - trace(a)[..., None, None] * torch.eye(3) / 3


def read(folder):
    """Each row of the file has k, ε, the velocity gradient and the Reynolds stress."""
    path = Path(folder) / "channel.txt"
    rows = torch.tensor(np.loadtxt(path, skiprows=4, ndmin=2, encoding="utf-8")).float()
    if rows.shape[1] != 20 or len(rows) < FOLDS:
        raise ValueError(f"{path} needs {FOLDS} or more rows of 20 numbers; it has {len(rows)} of {rows.shape[1]}")
    k, epsilon, gradient, stress = rows.split([1, 1, 9, 9], dim=1)
    gradient, stress = (k / epsilon * gradient).view(-1, 3, 3), stress.view(-1, 3, 3)
    strain, rotation = traceless(gradient + gradient.mT) / 2, (gradient - gradient.mT) / 2
    anisotropy = traceless(stress / trace(stress).view(-1, 1, 1))
    return torch.cat([strain.flatten(1), rotation.flatten(1)], dim=1), anisotropy.flatten(1)


def integrity_basis(x):
    """Pope's invariants (rows, 5) and tensors (rows, 10, 9)."""
    s, r = x.view(-1, 2, 3, 3).unbind(1)
    ss, rr = s @ s, r @ r
    invariants = torch.stack([trace(a) for a in (ss, rr, ss @ s, rr @ s, rr @ ss)], dim=1)
    # Each of these is added to its transpose.
    halves = [s, s @ r, ss, rr, r @ ss, rr @ s, r @ s @ rr, s @ r @ ss, rr @ ss, r @ ss @ rr]
    return invariants, torch.stack([traceless(a + a.mT) for a in halves], dim=1).flatten(2)


class TensorBasisNetwork(nn.Module):
    """An ordinary network gives each tensor's coefficient. The training inputs set the scale of all fifteen."""

    def __init__(self, x):
        super().__init__()
        invariants, tensors = integrity_basis(x)
        self.register_buffer("mean", invariants.mean(0))
        self.register_buffer("spread", invariants.std(0))
        self.register_buffer("sizes", tensors.square().mean((0, 2)).sqrt())
        self.network = nn.Sequential(nn.Linear(5, 32), nn.SiLU(), nn.Linear(32, 32), nn.SiLU(), nn.Linear(32, 10))

    def forward(self, x):
        invariants, tensors = integrity_basis(x)
        coefficients = self.network((invariants - self.mean) / self.spread) / self.sizes
        return (coefficients.unsqueeze(2) * tensors).sum(1)


def fit(model, x, y, steps=600):
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    for _ in range(steps):
        optimizer.zero_grad()
        (model(x) - y).square().mean().backward()
        optimizer.step()
    return model


def held_out_errors(make, x, y, steps=600):
    """The RMSE on each fifth of the rows, of a model that `make(inputs)` builds and that the other rows train."""
    errors = []
    for fold in range(FOLDS):
        is_test = torch.arange(len(x)) % FOLDS == fold
        # Networks learn best from inputs and labels of unit size.
        inputs, size = x / x[~is_test].square().mean().sqrt(), y[~is_test].square().mean().sqrt()
        model = fit(make(inputs[~is_test]), inputs[~is_test], y[~is_test] / size, steps)
        errors.append((size * model(inputs[is_test]) - y[is_test]).square().mean().sqrt().item())
    return errors


MODELS = {
    "EquivariantMLP": lambda x: EquivariantMLP(STRAIN_AND_ROTATION, ANISOTROPY),
    "Tensor-basis network": TensorBasisNetwork,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder")
    parser.add_argument("--steps", type=int, default=600)
    options = parser.parse_args()
    torch.manual_seed(0)
    x, y = read(options.folder)
    print(f"The anisotropy's root mean square is {y.square().mean().sqrt():.3f}. The RMSE on each fifth of the rows:")
    for name, make in MODELS.items():
        assert_equivariant(make(x), STRAIN_AND_ROTATION, ANISOTROPY)
        assert_no_dead_parts(make(x), STRAIN_AND_ROTATION, ANISOTROPY)
        errors = np.array(held_out_errors(make, x, y, options.steps))
        print(f"{name}: {errors.round(3)}, and {np.sqrt(np.mean(errors**2)):.3f} over all")
