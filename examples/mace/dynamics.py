"""Constant-energy dynamics of silicon on an accelerated MACE. Needs mace-torch.

    python examples/mace/dynamics.py [FILE.model]

Without a file, the model is a small one with random weights: a smooth potential, though not silicon's.
"""

import sys

import numpy as np
import torch
from ase import units
from ase.build import bulk
from ase.md.verlet import VelocityVerlet
from mace import modules
from mace.calculators import MACECalculator

import eqlayers


def random_mace():
    block = modules.RealAgnosticResidualInteractionBlock
    return modules.ScaleShiftMACE(
        r_max=4.0,
        num_bessel=8,
        num_polynomial_cutoff=5,
        max_ell=2,
        interaction_cls=block,
        interaction_cls_first=block,
        num_interactions=2,
        num_elements=1,
        hidden_irreps=eqlayers.Space("16x0e + 16x1o").irreps,
        MLP_irreps=eqlayers.Space("16x0e").irreps,
        atomic_energies=np.zeros(1),
        avg_num_neighbors=16.0,
        atomic_numbers=[14],
        correlation=3,
        gate=torch.nn.functional.silu,
        atomic_inter_scale=1.0,
        atomic_inter_shift=0.0,
    )


if __name__ == "__main__":
    torch.manual_seed(0)
    files = [name for name in sys.argv[1:] if name.endswith(".model")]
    model = torch.load(files[0], map_location="cpu", weights_only=False) if files else random_mace()

    atoms = bulk("Si", cubic=True).repeat(2)
    atoms.calc = eqlayers.accelerate(MACECalculator(models=[model], default_dtype="float64"))
    spread = np.sqrt(units.kB * 300 / atoms.get_masses())[:, None]
    atoms.set_velocities(spread * np.random.default_rng(0).normal(size=(len(atoms), 3)))

    before, kinetic = atoms.get_total_energy(), atoms.get_kinetic_energy()
    VelocityVerlet(atoms, timestep=1 * units.fs).run(20)
    drift = abs(atoms.get_total_energy() - before)
    print(f"Energy drift after 20 fs: {drift:.2g} eV, of {kinetic:.2g} eV of kinetic energy")
    assert drift < 0.01 * kinetic
