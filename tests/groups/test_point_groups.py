"""Names, orientations and irreps of the point groups."""

import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from eqlayers import Decomposition, Space, point_group
from tests.groups import symmetries
from tests.groups.symmetries import AXIAL, FINITE, about_z, as_set, elements, generators, oriented
from tests.reference import F64, close


def elements_of(group):
    return Space("T0", group=group).elements(dtype=F64)


@pytest.mark.parametrize("name", symmetries.sweep(FINITE))
def test_a_named_group_has_its_elements_and_all_irreps(name):
    own = elements_of(name)
    assert as_set(own) == as_set(elements(name)) and len(own) == len(elements(name))
    assert torch.equal(own[0], torch.eye(len(own[0]), dtype=F64))
    assert point_group(generators(name)) == point_group(name) == Space("T0", group=name).group

    # The irreps are orthogonal representations, differ from each other, and fill the regular one.
    copies = Space("regular", group=name).multiplicities
    space = Space("+".join(f"{{{irrep}}}" for irrep in copies), group=name)
    g = torch.tensor(generators(name)[-1])
    close(space.matrix(g @ own), space.matrix(g) @ space.matrix(own))
    diagonals = space.matrix(own).diagonal(dim1=1, dim2=2).split([term.dim for term in space.terms], dim=1)
    characters = torch.stack([diagonal.sum(1) for diagonal in diagonals])
    self_maps = characters[:, 0] / torch.tensor(list(copies.values()))
    close(characters @ characters.T / len(own), torch.diag(self_maps))
    assert sum(term.dim * count for term, count in zip(space.terms, copies.values(), strict=True)) == len(own)


# From the character tables: the irreps of x, y and z; of the rotations; and of the quadratic forms less their trace.
MULLIKEN = {
    "Ci": ("3Au", "3Ag", "5Ag"),
    "Cs": ("2A' A''", "A' 2A''", "3A' 2A''"),
    "C2h": ("Au 2Bu", "Ag 2Bg", "3Ag 2Bg"),
    "C2v": ("A1 B1 B2", "A2 B1 B2", "2A1 A2 B1 B2"),
    "D2h": ("B1u B2u B3u", "B1g B2g B3g", "2Ag B1g B2g B3g"),
    "C3v": ("A1 E", "A2 E", "A1 2E"),
    "D3d": ("A2u Eu", "A2g Eg", "A1g 2Eg"),
    "C3h": ("E' A''", "A' E''", "A' E' E''"),
    "D3h": ("E' A2''", "A2' E''", "A1' E' E''"),
    "S4": ("B E", "A E", "A 2B E"),
    "D2d": ("B2 E", "A2 E", "A1 B1 B2 E"),
    "D4h": ("A2u Eu", "A2g Eg", "A1g B1g B2g Eg"),
    "D4d": ("B2 E1", "A2 E3", "A1 E2 E3"),
    "D5h": ("E1' A2''", "A2' E1''", "A1' E2' E1''"),
    "D6h": ("A2u E1u", "A2g E1g", "A1g E1g E2g"),
    "T": ("T", "T", "E T"),
    "Td": ("T2", "T1", "E T2"),
    "Oh": ("T1u", "T1g", "Eg T2g"),
    "Ih": ("T1u", "T1g", "Hg"),
    "Cinfv": ("m0 m1", "m0- m1", "m0 m1 m2"),
    "Dinfh": ("m0u m1u", "m0-g m1g", "m0g m1g m2g"),
}


@pytest.mark.parametrize("name", MULLIKEN)
def test_irreps_have_the_chemists_names(name):
    for spec, expected in zip(("T1", "T1e", "S2"), MULLIKEN[name], strict=True):
        found = Space(spec, group=name).multiplicities
        assert " ".join(f"{count if count > 1 else ''}{irrep}" for irrep, count in found.items()) == expected


@pytest.mark.parametrize(
    "name, spec, tensor, irrep",
    [
        ("C2v", "T1", [1, 0, 0], "B1"),
        ("D2", "T1", [1, 0, 0], "B3"),
        ("D2", "T1", [0, 1, 0], "B2"),
        ("C4v", "T2", [1, 0, 0, 0, -1, 0, 0, 0, 0], "B1"),
        ("D2d", "T2", [0, 1, 0, 1, 0, 0, 0, 0, 0], "B2"),
        ("Oh", "T2", [0, 1, 0, 1, 0, 0, 0, 0, 0], "T2g"),
    ],
)
def test_the_axes_tell_irreps_apart_as_in_the_tables(name, spec, tensor, irrep):
    x = torch.tensor(tensor, dtype=F64)
    close(Decomposition(Space(spec, group=name), dtype=F64).project(x, irrep), x)


def test_the_icosahedron_s_harmonics():
    found = [Space(f"{l}", group="I").multiplicities for l in (3, 4, 6)]
    assert found == [{"T2": 1, "G": 1}, {"G": 1, "H": 1}, {"A": 1, "T1": 1, "G": 1, "H": 1}]


@settings(max_examples=120)
@given(oriented(FINITE), st.sampled_from([0, 1e-7, 1e-4]))
def test_any_orientation_is_found_and_noise_is_mended(drawn, noise):
    name, matrices, frame = drawn
    exact = frame @ elements(name) @ frame.T
    noisy = [each + noise * np.random.default_rng(0).uniform(-1, 1, each.shape) for each in (matrices, exact)]
    groups = [point_group(each) for each in noisy]
    for group in groups:
        own = elements_of(group).numpy()
        assert group.partition("@")[0] == point_group(name) and len(own) == len(exact)
        assert np.abs(own[:, None] - exact).max((2, 3)).min(0).max() <= 100 * noise + 1e-9
        close(own @ own.swapaxes(1, 2), np.broadcast_to(np.eye(len(frame)), own.shape).copy(), 1e-14)
        space = Space("T2", group=group)
        assert space.group == group and pickle.loads(pickle.dumps(space)) == space == eval(repr(space))
    assert noise or groups[0] == groups[1]


@pytest.mark.parametrize("name", ["6/mmm", "-3m", "m-3m", "Ih", "D5_2d"])
def test_rounded_matrices_of_the_standard_orientation_get_its_name(name):
    assert point_group(elements_of(name).round(decimals=4)) == point_group(list(elements_of(name).float())) == name


@pytest.mark.parametrize(
    "setting, element",
    [
        ("121", [-1, 1, -1]),
        ("1m1", [1, -1, 1]),
        ("12/m1", [-1, 1, -1]),
        ("m2m", [-1, 1, -1]),
        ("211", [1, -1, -1]),
        ("m11", [-1, 1, 1]),
        ("2/m11", [1, -1, -1]),
        ("2mm", [1, -1, -1]),
        ("-4m2", [-1, 1, 1]),
        ("312", [-1, 1, -1]),
        ("31m", [1, -1, 1]),
        ("-31m", [1, -1, 1]),
        ("-62m", [1, -1, -1]),
    ],
)
def test_a_symbol_may_state_another_setting(setting, element):
    assert as_set([np.diag(element)]) <= as_set(elements_of(setting))
    assert point_group(elements_of(setting)) == point_group(setting) == setting


def test_one_group_has_one_name():
    for names in (
        ["m-3m", "Oh", "m3m", "m -3 m", "m3\u0304m", "Oh@(0,0,0)"],
        ["Dinfh", "inf/mm", "∞/mm", "D*h"],
        ["-6", "C3h", "S3"],
        ["Ih", "m-3-5"],
        ["4mm@(0,0,12.5)", "C4v@(-0.0, 0, 1.25e1)"],
    ):
        assert {Space("T1", group=name).group for name in names} == {names[0]}
    assert [point_group(name, dim=2) for name in ("D4", "C4v", "4mm", "Cinf", "O2")] == ["D4_2d"] * 3 + ["SO2", "O2"]


@pytest.mark.parametrize(
    "symmetry, options, reason",
    [
        ("m-3n", {}, "unknown group 'm-3n'; the nearest names are .*m-3m"),
        ("d4h", {}, "the nearest names are D4h"),
        ("C25", {}, "axis of order up to 24"),
        ("Oh", {"dim": 2}, "unknown group 'Oh' of the plane"),
        ("SU2", {}, "no point group"),
        ("4mm@(30)", {}, "write a rotation vector"),
        ("4mm@(1e999,0,0)", {}, "at most 360"),
        ("31m@(0,0,1)", {}, "two orientations"),
        ("4mm", {"dim": 4}, "dim is 2 or 3"),
        (np.eye(3), {"dim": 2}, "no point group of 2"),
        ([[0, -1, 0], [1, -1, 0], [0, 0, 1]], {}, "fractional coordinates"),
        (np.zeros((3, 3)), {}, "not orthogonal"),
        (about_z(1), {}, "never close"),
        (about_z(0.01), {}, "never close"),
        (about_z(np.pi / 2 + 0.005), {}, "never close"),
        (about_z(2 * np.pi / 25), {}, "order over 24"),
        ([about_z(2 * np.pi / 3), [[1, 0, 0], [0, 0, -1], [0, 1, 0]]], {}, "never close"),
        (np.eye(4), {}, r"got shape \(4, 4\)"),
        (np.zeros((0, 3, 3)), {}, "one or more"),
        ([np.eye(3), np.eye(2)], {}, "one shape"),
        (np.full((3, 3), np.nan), {}, "finite"),
    ],
)
def test_what_is_no_point_group_is_refused(symmetry, options, reason):
    with pytest.raises(ValueError, match=reason):
        point_group(symmetry, **options)


def test_other_types_are_refused():
    for symmetry in (None, [object()], np.eye(3) * 1j):
        with pytest.raises(TypeError, match="name or some real matrices"):
            point_group(symmetry)
    with pytest.raises(ValueError, match=r"call eqlayers\.point_group"):
        Space(Space("T1"), group=np.eye(3))
    with pytest.raises(ValueError, match="infinitely many"):
        Space("T1", group="Cinfv").elements()


@pytest.mark.parametrize(
    "spec, group, reason",
    [
        ("{T2}", "Oh", "m-3m has no irrep 'T2'; it has A1g, A2g, Eg"),
        ("{m0-}", "Cinf", "it has m0, m1, m2 and so on"),
        ("{m101}", "Cinf", "up to the frequency 100"),
        ("A1g", "Oh", r"\{A1g\} in braces"),
        ("{A1g", "Oh", "expected }"),
        ("{E}o", "3m", "expected +"),
        ("regular", "Cinfv", "Cinfv is infinite"),
        ("2", "Oh", "a parity"),
        ("1.5", "O2", "a frequency in the plane is a whole number"),
    ],
)
def test_a_bad_term_is_refused(spec, group, reason):
    with pytest.raises(ValueError, match=reason):
        Space(spec, group=group)


@pytest.mark.parametrize(
    "group, spec",
    [
        ("D3h", "2x{A2''} + regular + T1e + 2o + (1*2)e + S2o + [ij=ji]"),
        ("O", "2 + T1 + {E}"),
        ("Dinfh", "{m0-u} + 3x{m2g}"),
        ("O2", "8x0e + 8x0o + 8x1 + 8x2 + 1e + T0o + T1 + T1e + (1*1)o + S2o"),
        ("SO2", "0 + 1 + T1"),
        ("D4_2d", "0o + 3 + {B2} + T2o"),
    ],
)
def test_a_space_prints_as_it_is_written(group, spec):
    assert str(Space(spec, group=group)) == spec


@pytest.mark.parametrize("name", ["C4v", "T", *AXIAL, "D3_2d"])
def test_elements_are_drawn_uniformly_and_others_are_refused(name):
    space = Space("T2", group=name)
    drawn = space.random_element(6000, dtype=F64)
    expected = np.mean([symmetries.represent(g, [0, 1, 2], [0]) for g in elements(name)], axis=0)
    close(Space("T0o+T1+T2", group=name).matrix(drawn).mean(0).numpy(), expected, 0.05)
    n = len(drawn[0])
    tilted = np.roll(about_z(0.2), 1, (0, 1)) if n == 3 else about_z(0.2)[:2, :2]
    with pytest.raises(ValueError, match=r"not an element of .* at \[1\]: .* none of the group's"):
        space.transform(space.randn(), np.stack([np.eye(n), tilted]))
    for group, g in (("Cinfv", [1, 1, -1]), ("Cinfh", [1, -1, 1]), ("Cinf", [1, -1, -1])):
        with pytest.raises(ValueError, match="not an element"):
            Space("T0", group=group).matrix(torch.diag(torch.tensor(g)))


def test_a_regular_term_is_permuted():
    space = Space("regular", group="4mm@(10,20,30)")
    listed, x = space.elements(dtype=F64), space.randn(dtype=F64)
    for g in listed:
        places = (g.T @ listed[:, None] - listed).abs().amax((2, 3)).argmin(1)
        assert torch.equal(space.transform(x, g), x[places])


@pytest.mark.long
@pytest.mark.parametrize("group, spec", [("Td@(5,0,0)", "{E}+regular+2e"), ("Dinfh", "{m2u}+T1"), ("O2", "0o+3")])
def test_the_action_compiles_and_maps(group, spec):
    space = Space(spec, group=group)
    x, g = space.randn(4), space.random_element(4)
    torch.compiler.reset()
    close(torch.compile(space.transform, fullgraph=True, backend="aot_eager")(x, g), space.transform(x, g), 1e-5)
    close(torch.func.vmap(space.transform)(x, g), space.transform(x, g), 1e-5)
