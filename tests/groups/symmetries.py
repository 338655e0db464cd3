"""Point groups and their representations, built with SciPy alone."""

import functools
import itertools
import re

import numpy as np
import pytest
import torch
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

from tests.reference import LAYOUTS, power

ORDERS = range(2, 25)
FINITE = ["C1", "Ci", "Cs", "T", "Th", "Td", "O", "Oh", "I", "Ih"]
FINITE += [pattern.format(n) for pattern in ("C{}", "C{}v", "C{}h", "D{}", "D{}h", "D{}d") for n in ORDERS]
FINITE += [f"S{2 * n}" for n in ORDERS]
FINITE += [f"{family}{n}_2d" for family in "CD" for n in (1, *ORDERS)]
AXIAL = ["Cinf", "Cinfh", "Cinfv", "Dinf", "Dinfh"]
# One of each way in which irreps are made, with second self-maps and repeated couplings among them.
SOME = ["C1", "Ci", "Cs", "D2", "C3", "S4", "C4v", "D2d", "D3h", "D3d", "C6h", "T", "Td", "Oh", "I", *AXIAL]
SOME += ["O2", "SO2", "C4_2d", "D3_2d"]


def sweep(names):
    """Those with an axis of order over six wait for the long tests."""
    orders = [int(re.match(r"[A-Z]*(\d*)", name)[1] or 0) for name in names]
    return [pytest.param(name, marks=[pytest.mark.long] * (n > 6)) for name, n in zip(names, orders, strict=True)]


def about_z(angle):
    return Rotation.from_rotvec([0, 0, angle]).as_matrix()


def generators(name):
    """Of a Schoenflies symbol. A rotation by one radian stands for all about the axis."""
    mirror_x, mirror_z, half_turn = np.diag([-1.0, 1, 1]), np.diag([1.0, 1, -1]), np.diag([1.0, -1, -1])
    name = {"Ci": "S2", "Cs": "C1h", "O2": "Dinf_2d", "SO2": "Cinf_2d"}.get(name, name)
    if name[0] in "TOI":
        turns = list(Rotation.create_group(name[0]).as_matrix())
        vertex = np.array([0, 2, 1 + 5**0.5])  # of our icosahedron
        if name[0] == "I" and sum(np.allclose(g @ vertex, vertex) for g in turns) != 5:
            turns = [about_z(np.pi / 2) @ g @ about_z(np.pi / 2).T for g in turns]
        chosen = next(pair for pair in itertools.combinations(turns, 2) if len(closed(pair)) == len(turns))
        return [*chosen, *{"h": [-np.eye(3)], "d": [about_z(np.pi / 2) @ mirror_z]}.get(name[1:], [])]
    letter, order, suffix = re.fullmatch(r"([CDS])(inf|\d+)(.*)", name).groups()
    angle = 1.0 if order == "inf" else 2 * np.pi / int(order)
    found = [about_z(angle) @ mirror_z] if letter == "S" else [about_z(angle)]
    is_odd = order != "inf" and int(order) % 2
    found += [mirror_x if suffix == "h" and is_odd else half_turn] * (letter == "D")
    found += {"v": [mirror_x], "h": [mirror_z], "d": [about_z(angle / 2) @ mirror_z]}.get(suffix, [])
    return [g[:2, :2] for g in found] if suffix == "_2d" else found


def closed(matrices):
    found = {}
    waiting = [np.eye(len(matrices[0]))]
    while waiting:
        g = waiting.pop()
        if (key := tuple(g.ravel().round(5))) not in found:
            found[key] = g
            waiting += [h @ g for h in matrices]
    return np.array(list(found.values()))


@functools.cache
def elements(name):
    """Of an infinite group, some whose mean is exact for the frequencies under 24."""
    return closed(generators({"O2": "D24_2d", "SO2": "C24_2d"}.get(name, name.replace("inf", "24"))))


def as_set(matrices):
    return {tuple(g.ravel().round(6)) for g in np.asarray(matrices)}


def represent(g, ranks, pseudo=()):
    """On a sum of Cartesian tensors. Those whose places are in ``pseudo`` get the determinant."""
    signs = [np.linalg.det(g) ** (place in pseudo) for place in range(len(ranks))]
    return block_diag(*(sign * power(torch.tensor(g), rank).numpy() for sign, rank in zip(signs, ranks, strict=True)))


def count(name, character):
    """The invariants in a representation."""
    mean = np.mean([character(g) for g in elements(name)])
    assert abs(mean - round(mean)) < 1e-6
    return round(mean)


def symmetric_power(character, degree):
    """The character of a symmetric power, by Newton's identities."""

    def of(g):
        sums = [1.0]
        for n in range(1, degree + 1):
            sums.append(sum(character(np.linalg.matrix_power(g, k)) * sums[n - k] for k in range(1, n + 1)) / n)
        return sums[-1]

    return of


@st.composite
def oriented(draw, names):
    """A name, and its generators in some orientation."""
    name = draw(st.sampled_from(names))
    given = np.array(generators(name))
    frame = Rotation.random(random_state=draw(st.integers(0, 10**6))).as_matrix()
    frame = frame if len(given[0]) == 3 else about_z(4 * frame[0, 0])[:2, :2]
    return name, frame @ given @ frame.T, frame


_BODIES = ["T0", "T1", "T2", "T3", "T0o", "T1e", "S2", "S3", "[ij=ji]", "[ij=-ji]", "[ijk=ikj]", "[ijkl=jikl=klij]"]
_terms = st.builds("{}x{}".format, st.sampled_from([1, 2, 8]), st.sampled_from([*_BODIES, "2e", "3e", "(1*2)o"]))
specs = st.lists(_terms, min_size=1, max_size=3).map("+".join)
layouts = st.sampled_from(LAYOUTS)
