"""Copper's elastic tensor, taken apart by weight."""

import torch

from eqlayers import Decomposition

C11, C12, C44 = 168.4, 121.4, 75.4  # GPa

delta = torch.eye(3, dtype=torch.float64)
stiffness = (
    C12 * torch.einsum("ij,kl->ijkl", delta, delta)
    + C44 * (torch.einsum("ik,jl->ijkl", delta, delta) + torch.einsum("il,jk->ijkl", delta, delta))
    + (C11 - C12 - 2 * C44) * torch.einsum("ai,aj,ak,al->ijkl", delta, delta, delta, delta)
).flatten()

ict = Decomposition("[ijkl=jikl=klij]", dtype=torch.float64)
parts = {irrep: ict.project(stiffness, irrep) for irrep in ict.space.multiplicities}
for irrep, part in parts.items():
    print(f"{irrep}: norm {part.norm():.2f} GPa")

# The weight-0 part is the nearest isotropic solid, whose Lamé constants are two of its components.
isotropic = parts["0e"].view(3, 3, 3, 3)
lame, shear = isotropic[0, 0, 1, 1].item(), isotropic[0, 1, 0, 1].item()
bulk = lame + 2 * shear / 3
print(f"Voigt moduli: bulk {bulk:.2f} GPa, shear {shear:.2f} GPa")

assert round(bulk, 2) == 137.07 and round(shear, 2) == 54.64
assert parts["2e"].norm() < 1e-10  # a cubic crystal singles out no axis
torch.testing.assert_close(sum(parts.values()), stiffness)
