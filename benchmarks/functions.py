"""Tensor functions with known formulas, on which small networks are trained."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from eqlayers import Space


class Function(NamedTuple):
    in_space: str
    out_space: str
    sample: Callable[[int], tuple[Tensor, Tensor]]  # this many inputs and their labels, both flat


def _symmetric(count: int, size: float) -> Tensor:
    """Matrices whose entries have a root mean square of ``size``."""
    return size * 1.5**0.5 * Space("[ij=ji]").randn(count).view(count, 3, 3)


def _outer(u: Tensor, v: Tensor) -> Tensor:
    return u.unsqueeze(-1) * v.unsqueeze(-2)


def _identity_times(s: Tensor) -> Tensor:
    return s.view(-1, 1, 1) * torch.eye(3)


def _trace(a: Tensor) -> Tensor:
    return a.diagonal(dim1=-2, dim2=-1).sum(-1)


def length_and_dot(count: int) -> tuple[Tensor, Tensor]:
    u, v = torch.randn(2, count, 3)
    return torch.cat([u, v], 1), (u.norm(dim=1) + (u * v).sum(1)).unsqueeze(1)


def exponential(count: int) -> tuple[Tensor, Tensor]:
    a = _symmetric(count, 0.4)
    return a.flatten(1), torch.linalg.matrix_exp(a).flatten(1)


def inertia(count: int) -> tuple[Tensor, Tensor]:
    mass, r = 0.5 + torch.rand(count, 5), torch.randn(count, 5, 3)
    moment = (mass.unsqueeze(2) * r).mT @ r
    return torch.cat([mass, r.flatten(1)], 1), (_identity_times(_trace(moment)) - moment).flatten(1)


def triple_product(count: int) -> tuple[Tensor, Tensor]:
    vectors = torch.randn(count, 3, 3)
    return vectors.flatten(1), torch.linalg.det(vectors).unsqueeze(1)


def rotated_vector(count: int) -> tuple[Tensor, Tensor]:
    axis, v = 0.6 * torch.randn(count, 3), torch.randn(count, 3)
    generator = torch.linalg.cross(torch.eye(3).expand(count, 3, 3), axis.unsqueeze(1))
    return torch.cat([axis, v], 1), (torch.linalg.matrix_exp(generator) @ v.unsqueeze(2)).squeeze(2)


def neo_hookean_stress(count: int) -> tuple[Tensor, Tensor]:
    strain = _symmetric(count, 0.15)
    stretch, volume = torch.linalg.matrix_exp(2 * strain), _trace(strain).exp()
    stress = (stretch - torch.eye(3) + 2 * _identity_times(volume.log())) / volume.view(-1, 1, 1)
    return strain.flatten(1), stress.flatten(1)


def dipole_field(count: int) -> tuple[Tensor, Tensor]:
    r, moment = torch.randn(2, count, 3)
    softened = 1 + r.square().sum(1, keepdim=True)
    return torch.cat([r, moment], 1), (3 * (moment * r).sum(1, keepdim=True) * r / softened - moment) / softened**1.5


def fibre_stiffness(count: int) -> tuple[Tensor, Tensor]:
    n, delta = torch.nn.functional.normalize(torch.randn(count, 3)), torch.eye(3)
    fraction, along = torch.rand(count, 1), _outer(n, n).flatten(1)
    shear = torch.einsum("ik,jl->ijkl", delta, delta) + torch.einsum("il,jk->ijkl", delta, delta)
    matrix = _outer(delta.flatten(), delta.flatten()).flatten() + shear.flatten() / 2
    return torch.cat([fraction, n], 1), (1 - fraction) * matrix + 5 * fraction * _outer(along, along).flatten(1)


def piezoelectric_tensor(count: int) -> tuple[Tensor, Tensor]:
    p, strain = torch.randn(count, 3), _symmetric(count, 0.4)
    along = (p.unsqueeze(1) @ strain @ p.unsqueeze(2)).tanh()
    return torch.cat([p, strain.flatten(1)], 1), _outer(p, (strain + along * torch.eye(3)).flatten(1)).flatten(1)


FUNCTIONS = {
    "‖u‖ + u·v": Function("2xT1", "T0", length_and_dot),
    "The exponential of a symmetric matrix": Function("[ij=ji]", "[ij=ji]", exponential),
    "The inertia tensor of five masses": Function("5xT0 + 5xT1", "[ij=ji]", inertia),
    "The triple product": Function("3xT1", "T0o", triple_product),
    "A vector turned about an axis": Function("T1e + T1", "T1", rotated_vector),
    "Neo-Hookean stress from strain": Function("[ij=ji]", "[ij=ji]", neo_hookean_stress),
    "A softened dipole's field": Function("2xT1", "T1", dipole_field),
    "A fibre composite's stiffness": Function("T0 + T1", "[ijkl=jikl=klij]", fibre_stiffness),
    "A piezoelectric tensor": Function("T1 + [ij=ji]", "[ijk=ikj]", piezoelectric_tensor),
}
