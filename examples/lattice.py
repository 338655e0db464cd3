"""A cubic metamaterial's stress, as the gradient of an energy that has the symmetry of its cell.

Four networks learn the five simple load paths, and are tested on the three others. The last of those combines a shear
with a stretch, as no training path does. `EquivariantMLP` has the cube's symmetry under m-3m, either with products or
with regular features. Under O(3) it is isotropic, which this material is not. A plain network gets the symmetry from a
mean over the cube's 24 rotations.

    python examples/lattice.py FOLDER

The folder holds the files `X_*.txt` from CPShub/sim-data on GitHub: a lattice of beams, simulated by Fernández et al.,
doi:10.1007/s00466-020-01954-7.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import torch
from torch import nn

from eqlayers import EquivariantMLP, Space
from eqlayers.testing import assert_equivariant, assert_no_dead_parts

STRAIN = Space("[ij=ji]", group="m-3m")
TRAIN, TEST = ("uniaxial", "biaxial", "planar", "shear", "volumetric"), ("test1", "test2", "test3")


def read(folder, names):
    """Each row has the deformation gradient F, the first Piola stress, the energy density and its error."""
    tables = []
    for path in (Path(folder) / f"X_{name}.txt" for name in names):
        tables.append(np.loadtxt(path, ndmin=2, encoding="utf-8"))
        if tables[-1].shape[1] != 20 or not np.isfinite(tables[-1]).all():
            raise ValueError(f"{path} needs rows of 20 finite numbers; it has {tables[-1].shape[1]} in a row")
    rows = torch.tensor(np.concatenate(tables)).float()
    return rows[:, :9].view(-1, 3, 3), rows[:, 9:18].view(-1, 3, 3)


def green_strain(f):
    return (f.mT @ f - torch.eye(3)).flatten(1) / 2


class Averaged(nn.Module):
    """An ordinary network of the six strains, and its mean over the cube's rotations."""

    def __init__(self, width=64):
        super().__init__()
        layers = nn.Linear(6, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, 1)
        self.network = nn.Sequential(*layers)
        self.register_buffer("turns", STRAIN.matrix(Space("T1", group="432").elements()))

    def forward(self, strain):
        return self.network(STRAIN.to_voigt(strain @ self.turns.mT, "mandel")).mean(0)


class Material(nn.Module):
    """The first Piola stress of an energy. The energy reads the strain alone, so a rigid rotation costs nothing."""

    def __init__(self, energy, f, stress):
        super().__init__()
        self.energy = energy
        # Networks learn best from inputs and labels of unit size.
        self.strain_size, self.stress_size = (x.square().mean().sqrt().item() for x in (green_strain(f), stress))

    def forward(self, f):
        strain = torch.cat([torch.zeros(1, 9), green_strain(f) / self.strain_size]).requires_grad_()
        (slopes,) = torch.autograd.grad(self.energy(strain).sum(), strain, create_graph=True)
        # Less the slope at rest, so that the undeformed lattice has no stress.
        return f @ (self.stress_size * (slopes[1:] - slopes[:1])).view(-1, 3, 3)


def relative_error(material, f, stress):
    return (material(f) - stress).norm() / stress.norm()


def fit(material, f, stress, steps):
    optimizer = torch.optim.Adam(material.parameters(), lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        relative_error(material, f, stress).square().backward()
        optimizer.step()
        schedule.step()
    return material


ENERGIES = {
    "EquivariantMLP under m-3m, with regular features": lambda: EquivariantMLP(STRAIN, "T0", hidden="regular"),
    "EquivariantMLP under m-3m, with products": lambda: EquivariantMLP(STRAIN, "T0"),
    "EquivariantMLP under O(3)": lambda: EquivariantMLP("[ij=ji]", "T0"),
    "A plain MLP, averaged over 24 rotations": Averaged,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder")
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--seeds", type=int, default=1)
    options = parser.parse_args()
    train, test = read(options.folder, TRAIN), read(options.folder, TEST)
    paths = [read(options.folder, [name]) for name in TEST]
    print("The stress's error over its size, as the median of the seeds:")
    for name, make in ENERGIES.items():
        assert_equivariant(make(), STRAIN, "T0")
        assert_no_dead_parts(make(), STRAIN, "T0")
        errors, start = [], time.perf_counter()
        for seed in range(options.seeds):
            torch.manual_seed(seed)
            material = fit(Material(make(), *train), *train, options.steps)
            errors.append([relative_error(material, *rows).item() for rows in (train, test, *paths)])
        seen, unseen, *each = np.median(errors, axis=0).round(3).tolist()
        print(f"{name}, in {(time.perf_counter() - start) / options.seeds:.0f} s a run:")
        print(f"  {seen} in training, and {unseen} on the test paths, or {each} on each.")
        if options.seeds > 1:
            print(f"  The test error of each seed is {np.array(errors)[:, 1].round(3)}.")
