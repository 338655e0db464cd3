"""The real irreps of the point groups, in closed form. Saved weights depend on these bases.

An element of the standard orientation has a *core*: the element itself, or its rotation if the group holds the
inversion or is polyhedral. An irrep is a simple function of the core, perhaps times the element's determinant.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from .._cache import constant
from .._linalg import canonical_basis, determinant
from .base import Group
from .point_elements import elements
from .point_names import POLYHEDRAL_FAMILIES, PointType


class Recipe(NamedTuple):
    function: str  # of the core; see _of_block and _of_rotation
    dim: int = 1
    frequency: int = 0
    self_maps: int = 1
    is_odd: bool = False  # whether the determinant multiplies it


_ONE, _SIGN = Recipe("one"), Recipe("sign")
_CUBIC = {
    "A1": _ONE,
    "A2": Recipe("parity of the permutation"),
    "E": Recipe("permutation", 2),
    "T1": Recipe("vector", 3),
    "T2": Recipe("vector times that parity", 3),
}
_TETRAHEDRAL = {"A": _ONE, "E": Recipe("permutation", 2, self_maps=2), "T": Recipe("vector", 3)}
_ICOSAHEDRAL = {
    "A": _ONE,
    "T1": Recipe("vector", 3),
    "T2": Recipe("harmonics", 3, 3),
    "G": Recipe("harmonics", 4, 3),
    "H": Recipe("harmonics", 5, 2),
}


def by_frequency(group: PointType, m: int, is_signed: bool = False) -> Recipe:
    """An irrep on which a rotation by φ about the axis acts as one by m φ."""
    if m == 0:
        return _SIGN if is_signed else _ONE
    return Recipe("frequency", 2, m, 1 if is_dihedral(group) else 2)


def is_dihedral(group: PointType) -> bool:
    """Whether some element reverses the rotations about the main axis."""
    return group.family[0] == "D" or group.family == "Cv"


@functools.cache
def finite_irreps(group: PointType) -> dict[str, Recipe]:
    """By Mulliken's symbols, in the order of a character table."""
    if group.family in POLYHEDRAL_FAMILIES:
        cores = {"T": _TETRAHEDRAL, "Th": _TETRAHEDRAL, "I": _ICOSAHEDRAL, "Ih": _ICOSAHEDRAL}.get(group.family, _CUBIC)
    else:
        cores = _axial_cores(group)
    suffixes = ("g", "u") if group.has_inversion else ("'", "''") if group.family in ("Ch", "Dh") else ("",)
    return {
        name + suffix: recipe._replace(is_odd=number == 1)
        for number, suffix in enumerate(suffixes)
        for name, recipe in cores.items()
    }


def _axial_cores(group: PointType) -> dict[str, Recipe]:
    order = group.order  # of the cores' rotations in the plane
    if group.family == "S" and group.has_inversion:
        order //= 2
    elif group.family == "Dd" and not group.has_inversion:
        order *= 2
    cosine, sine = Recipe("cosine", 1, order // 2), Recipe("sine", 1, order // 2)
    if order == 2 and group.family in ("D", "Dh") and group.n == 3:  # no axis is the main one
        return {"A": _ONE, "B1": _SIGN, "B2": sine, "B3": cosine}
    cores = {"A1": _ONE, "A2": _SIGN} if is_dihedral(group) else {"A": _ONE}
    if order % 2 == 0:
        cores |= {"B1": cosine, "B2": sine} if is_dihedral(group) else {"B": cosine}
    frequencies = range(1, (order + 1) // 2)
    return cores | {f"E{m if len(frequencies) > 1 else ''}": by_frequency(group, m) for m in frequencies}


def axial_names(group: PointType, m: int) -> list[str]:
    """The irreps of one frequency, under a group of all rotations about an axis."""
    signs = ("", "-") if m == 0 and is_dihedral(group) else ("",)
    return [f"m{m}{sign}{parity}" for parity in ("gu" if group.has_inversion else [""]) for sign in signs]


def axial_irrep(group: PointType, name: str) -> Recipe:
    """Of one of :func:`axial_names`."""
    # As in Σ⁻, the minus is the sign under a mirror that holds the axis, if the group has one.
    is_odd = name.endswith("u")
    is_signed = is_dihedral(group) and ("-" in name) != is_odd
    recipe = by_frequency(group, int(name.strip("m-gu")), is_signed)
    return Recipe(recipe.function, recipe.dim, recipe.frequency, recipe.self_maps, is_odd)


def irrep_matrices(group: PointType, recipe: Recipe, g: Tensor) -> Tensor:
    """``(..., n, n) -> (..., dim, dim)``, for elements in the standard orientation."""
    sign = determinant(g.detach()).sgn()[..., None, None]
    if group.family in POLYHEDRAL_FAMILIES:
        matrices = _of_rotation(recipe, g * sign)
    else:
        matrices = _of_block(recipe, (g * sign if group.has_inversion else g)[..., :2, :2])
    return matrices * sign if recipe.is_odd else matrices


def _of_block(recipe: Recipe, block: Tensor) -> Tensor:
    """The block is a rotation by φ, perhaps after the reflection of y."""
    sign = determinant(block.detach()).sgn()[..., None, None]
    if recipe.frequency == 0:
        return sign if recipe.function == "sign" else torch.ones_like(sign)
    x, y = block[..., :1, :1], block[..., 1:, :1]
    cosine, sine = x, y
    for digit in _binary(recipe.frequency)[1:]:
        cosine, sine = cosine * cosine - sine * sine, 2 * cosine * sine
        if digit:
            cosine, sine = cosine * x - sine * y, sine * x + cosine * y
    if recipe.dim == 1:  # the sine of m φ is zero
        return cosine if recipe.function == "cosine" else cosine * sign
    return torch.cat([torch.cat([cosine, -sine * sign], -1), torch.cat([sine, cosine * sign], -1)], -2)


def _binary(number: int) -> list[int]:
    """Its digits, from the highest. torch 2.6 cannot compile ``bin``."""
    return [*_binary(number // 2), number % 2] if number else []


def _of_rotation(recipe: Recipe, g: Tensor) -> Tensor:
    permutation = g * g  # of the axes, under a cubic group
    parity = determinant(permutation)[..., None, None]
    if recipe.function == "harmonics":
        basis = _icosahedral_basis(recipe.dim)
        return basis.T @ Group.named("SO3").matrix(recipe.frequency, g) @ basis
    if recipe.function == "permutation":  # on 2z² - x² - y² and x² - y²
        basis = torch.nn.functional.normalize(g.new_tensor([[-1, 1], [-1, -1], [2, 0]]), dim=0)
        return basis.T @ permutation @ basis
    simple = {"one": torch.ones_like(parity), "parity of the permutation": parity, "vector": g}
    return simple.get(recipe.function, g * parity)


@constant
def _icosahedral_basis(dim: int) -> Tensor:
    """H is all harmonics of weight 2. Those of weight 3 split into T2 and G."""
    if dim == 5:
        return torch.eye(5, dtype=torch.float64)
    g = torch.from_numpy(elements(PointType("I", 1)))
    matrices = Group.named("SO3").matrix(3, g)
    # G's character is 4, 0, 1 and -1 on the axes of order 1, 2, 3 and 5, whose traces are 3, -1, 0 and irrational.
    traces = g.diagonal(dim1=1, dim2=2).sum(1)
    character = torch.where((traces - traces.round()).abs() < 0.1, traces + 1, -1)
    on_g = 4 * (character.view(-1, 1, 1) * matrices).mean(0)
    return canonical_basis(on_g if dim == 4 else torch.eye(7, dtype=torch.float64) - on_g)[0]
