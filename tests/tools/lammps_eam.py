"""``eqlayers-run lmp``, in which each model is an embedded-atom potential that LAMMPS can also read from a table."""

import sys

import numpy as np
import torch

from eqlayers.simulation.calculator import FastCalculator, Simulation
from eqlayers.simulation.network import Potential

CUTOFF, NUMBERS = 4.2, [29, 47]
STIFFNESS, BINDING = [[1.0, 1.3], [1.3, 1.7]], [1.0, 1.2]
LONE, OFFSET = [-3.1, 1.7], -2.3  # each element's energy and the whole structure's, which the table leaves out


def density(r):
    return 30 * (1 - r / CUTOFF) ** 4


def repulsion(r):
    return 60 * (1 - r / CUTOFF) ** 6


def embedding_over_density(rho):
    return -1 / (1 + rho / 8)


def write_table(path):
    r, rho = np.linspace(0, CUTOFF, 20001), np.linspace(0, 200, 20001)
    lines = ["", "", "", "2 Cu Ag", f"{len(rho)} {rho[1]} {len(r)} {r[1]} {CUTOFF}"]
    for number, binding in zip(NUMBERS, BINDING, strict=True):
        lines += [f"{number} 60.0 3.6 fcc", *(binding * rho * embedding_over_density(rho)), *density(r)]
    for one, other in ((0, 0), (1, 0), (1, 1)):
        lines += [*(STIFFNESS[one][other] * r * repulsion(r))]
    path.write_text("\n".join(map(str, lines)) + "\n")


class EmbeddedAtom(Potential):
    """Each atom's embedding energy goes to the neighbours that make its density. So it takes a round of messages."""

    cutoff, dtype, types = CUTOFF, torch.float64, {z: number for number, z in enumerate(NUMBERS)}
    offset = OFFSET

    def _energies(self, kinds, edges, ghosts):
        vectors = edges.vectors.detach().requires_grad_()
        r, zeros = vectors.norm(dim=1), vectors.new_zeros(len(kinds.types))
        shares = (
            embedding_over_density(zeros.index_add(0, edges.target, density(r))) * r.new_tensor(BINDING)[kinds.types]
        )
        if ghosts is not None:
            shares = ghosts.share(shares[: ghosts.own, None])[:, 0]
        pairs = r.new_tensor(STIFFNESS)[kinds.types[edges.source], kinds.types[edges.target]] * repulsion(r) / 2
        lone = r.new_tensor(LONE)[kinds.types]
        return lone.index_add(0, edges.target, pairs + shares[edges.source] * density(r)), edges, vectors, None


class Calculator(FastCalculator):
    def simulation(self, like=None):
        return Simulation([EmbeddedAtom()])


if __name__ == "__main__":
    from eqlayers.lammps import command, loading

    loading.load_calculator = lambda *_: Calculator()
    command.main(sys.argv[1:])
