"""Recover a Heisenberg chain's Hamiltonian from its action on a few states, by SU(2) symmetry.

A general operator on six spins has 4096 entries and needs 64 states. An equivariant one has 132.
"""

import torch

from eqlayers import EquivariantLinear, Space
from eqlayers.testing import assert_no_dead_parts

SPINS, STATES = 6, 16
torch.manual_seed(0)

spin = torch.tensor([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]], dtype=torch.complex128) / 2
exchange = sum(torch.kron(component, component) for component in spin)
bonds = [torch.kron(torch.kron(torch.eye(2**i), exchange), torch.eye(2 ** (SPINS - i - 2))) for i in range(SPINS - 1)]
couplings = 0.5 + torch.rand(SPINS - 1, dtype=torch.float64)
hamiltonian = sum(coupling * bond for coupling, bond in zip(couplings, bonds, strict=True))

space = Space(f"T{SPINS}", group="SU2")
operator = EquivariantLinear(space, space, dtype=torch.complex128)
assert_no_dead_parts(operator, space, space)
states = space.randn(STATES, dtype=torch.complex128)
optimizer = torch.optim.LBFGS(operator.parameters(), max_iter=200, tolerance_change=0, line_search_fn="strong_wolfe")


def loss():
    optimizer.zero_grad()
    value = (operator(states) - states @ hamiltonian.T).norm() ** 2
    value.backward()
    return value


optimizer.step(loss)
learned = operator.matrix().detach()
recovered = torch.stack([(learned @ bond).trace().real / (bond @ bond).trace().real for bond in bonds])
print("couplings:", couplings.numpy().round(6), "\nrecovered:", recovered.numpy().round(6))
torch.testing.assert_close(learned, hamiltonian, atol=1e-6, rtol=0)
