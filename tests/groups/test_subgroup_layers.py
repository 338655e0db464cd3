"""Under subgroups and in the plane, each layer holds every equivariant map, with no redundant weight."""

import io
import warnings

import numpy as np
import pytest
import torch
from hypothesis import assume, given
from torch import nn

from eqlayers import (
    BatchNorm,
    Bias,
    CartesianHarmonics,
    Convolution,
    Decomposition,
    Dropout,
    EquivariantBasis,
    EquivariantLinear,
    EquivariantMLP,
    GatedActivation,
    NormLayer,
    Space,
    SphericalHarmonics,
    SymmetricPower,
    TensorProduct,
    point_group,
)
from eqlayers.testing import assert_equivariant, assert_no_dead_parts, equivariance_error
from tests.groups import symmetries
from tests.groups.symmetries import (
    AXIAL,
    FINITE,
    SOME,
    about_z,
    count,
    generators,
    layouts,
    oriented,
    represent,
    specs,
    symmetric_power,
)
from tests.reference import F64, assert_spans, close, elements, null_space, power, randomized, weights


def maps_of(layer, *inputs):
    """The derivative of all outputs by each weight, as rows."""

    def run(weight):
        return torch.func.functional_call(layer, {"weight": weight}, inputs).flatten()

    units = torch.eye(layer.weight.numel(), dtype=F64).view(-1, *layer.weight.shape)
    return torch.stack([run(unit) for unit in units])


def assert_commutes(f, in_spaces, out_space, matrices):
    inputs = [space.randn(3, dtype=F64) for space in in_spaces]
    for g in matrices:
        moved = [space.transform(x, g) for space, x in zip(in_spaces, inputs, strict=True)]
        close(f(*moved), out_space.transform(f(*inputs), g), 1e-8)


@pytest.mark.parametrize("name", symmetries.sweep([*FINITE, *AXIAL, "O2", "SO2"]))
def test_linear_maps_span_the_null_space_and_are_counted_by_characters(name):
    a, b = Space("T0o + T1 + T2", group=name), "T0 + T1e + T2"
    null = null_space((represent(g, [0, 1, 2], [0]), represent(g, [0, 1, 2], [1])) for g in generators(name))
    assert_spans(EquivariantBasis(a, b, dtype=F64), null)
    assert len(EquivariantBasis(Space("T4", group=name), "T4")) == count(name, lambda g: g.trace() ** 8)
    irreps = Space("T12", group=name).multiplicities
    assert next(iter(irreps.values())) == count(name, lambda g: g.trace() ** 12)


@pytest.mark.parametrize("name", ["D24h", "S14", "C7v", "D12d", "Ih", "Th", "Dinfh", "D9_2d"])
def test_high_weights_reach_the_irreps_that_low_ranks_lack(name):
    space = Space("6e + 7o + 12e + 13e", group=name)
    layer = EquivariantLinear(space, space, dtype=F64)
    whole = Space(space, group="O2" if "_2d" in name else "O3")
    assert_commutes(layer, [whole], whole, generators(name))
    if name not in AXIAL:
        traces = whole.matrix(symmetries.elements(name)).diagonal(dim1=1, dim2=2).sum(1)
        assert weights(layer) == round(traces.square().mean().item())


@pytest.mark.parametrize("name, spec", [("Oh", "T6"), ("C3", "T5"), ("Cinfv", "T5e"), ("D4_2d", "T8"), ("O2", "T8o")])
def test_high_ranks_go_through_stages(name, spec):
    space = Space(spec, group=name)
    layer, ict = EquivariantLinear(space, "T2", dtype=F64), Decomposition(space, dtype=F64)
    assert_commutes(layer, [space], layer.out_space, generators(name))
    x = space.randn(2, dtype=F64)
    close(ict.from_spherical(ict(x)), x)
    path = ict.paths[len(ict.paths) // 2]
    close(ict(x)[path.irrep][:, path.index], x @ ict.path_matrix(path))


@given(oriented([name for name in SOME if name not in (*AXIAL, "O2", "SO2")] + ["D7d"]), specs, specs, layouts)
def test_any_group_in_any_orientation(drawn, a, b, layout):
    _, matrices, frame = drawn
    whole = [Space(spec, group=f"O{len(frame)}", layout=layout) for spec in (a, b)]
    a, b = (Space(spec, group=point_group(matrices), layout=layout) for spec in (a, b))
    assume(a.multiplicities.keys() & b.multiplicities.keys() and a.dim * b.dim < 40_000)
    with warnings.catch_warnings(action="ignore"):  # of terms that nothing reaches
        layer = randomized(EquivariantLinear(a, b, True, dtype=F64))
    assert_commutes(layer, whole[:1], whole[1], matrices)

    # The mean of a random matrix over the group is a map of the layer, and so is the same under its projection.
    symmetric = [Decomposition(space, dtype=F64) for space in whole]
    keep = [ict.from_spherical(ict(torch.eye(ict.space.dim, dtype=F64))) for ict in symmetric]
    listed, matrix = a.elements(dtype=F64), torch.randn(b.dim, a.dim, dtype=F64)
    into, out = (space.matrix(listed) @ projector for space, projector in zip(whole, keep, strict=True))
    close(EquivariantBasis(a, b).project(matrix), (out @ matrix @ into.mT).mean(0), 1e-9)
    traces = [each.diagonal(dim1=1, dim2=2).sum(1) for each in (into, out)]
    assert len(EquivariantBasis(a, b)) == round((traces[0] * traces[1]).mean().item())
    x = a.randn(2, dtype=F64)
    close(a.symmetrize(x), x @ into.mean(0).T, 1e-9)


@pytest.mark.parametrize("name", SOME)
def test_layers_of_one_space_are_equivariant(name):
    own = Space("T2", group=name).multiplicities
    extra = "3 + 2x0o" if "O2" in name else f"2x{{{[*own][-1]}}}" + " + 2xregular" * (name not in AXIAL)
    space = Space(f"2xT0 + 8xT1 + T1e + [ij=ji] + S3 + {extra}", group=name)
    for layer in (
        EquivariantLinear(space, space, True),
        GatedActivation(space, norms=True),
        NormLayer(space),
        BatchNorm(space),
        Bias(space),
        Bias(space, "norm"),
    ):
        assert_commutes(randomized(layer).double(), [space], space, generators(name))
    assert Dropout(space)(space.randn(2)).shape == (2, space.dim)


@pytest.mark.parametrize("name", SOME)
def test_a_product_holds_every_bilinear_map(name):
    a, b, out = Space("T1 + T0o", group=name), Space("T2", group=name), Space("T1 + T0o", group=name)
    product = TensorProduct(a, b, out, dtype=F64)
    pairs = torch.eye(a.dim, dtype=F64).repeat_interleave(b.dim, 0), torch.eye(b.dim, dtype=F64).repeat(a.dim, 1)
    maps = maps_of(product, *pairs).view(-1, a.dim * b.dim, out.dim).mT
    sides = [
        (np.kron(represent(g, [1, 0], [1]), represent(g, [2])), represent(g, [1, 0], [1])) for g in generators(name)
    ]
    assert_spans(maps, null_space(sides))

    # The same maps, in the same order, under their names, with mixed channels, and on a graph.
    x, y, weight = a.randn(5, dtype=F64), b.randn(5, dtype=F64), product.weight.detach().flatten()
    names = list(dict.fromkeys(path.name for path in product.paths))
    for options in ({"couplings": names}, {"mix": True}):
        other = TensorProduct(a, b, out, internal_weights=False, dtype=F64, **options)
        close(other(x, y, weight), product(x, y))
    conv, edges = Convolution(a, b, out, dtype=F64), torch.arange(5).repeat(2, 1)
    close(conv(x, y, weight.expand(5, -1), edges), product(x, y))
    separate = TensorProduct(2 * a, b, "T1", separate=True, dtype=F64)
    assert_commutes(separate, [2 * a, b], separate.out_space, generators(name))


@pytest.mark.parametrize("name", ["T", "Ih", "C5", "D4d", "Cinfh", "Dinfh", "O2", "SO2"])
def test_products_of_the_group_s_own_irreps(name):
    held = Space("0o + 1o + 2e + 3o" if "O2" in name else "2e + 3o", group=name)
    space = held if "O2" in name else Space("+".join(f"{{{each}}}" for each in held.multiplicities), group=name)
    product = TensorProduct(space, space, space, dtype=F64)
    assert product.weight_numel == count(name, lambda g: space.matrix(g).trace().item() ** 3)
    assert_commutes(product, [space, space], space, generators(name))
    inputs = space.randn(2, 2 * space.dim**2, dtype=F64)
    assert torch.linalg.matrix_rank(maps_of(product, *inputs)) == product.weight_numel


@pytest.mark.parametrize("name", SOME)
def test_a_power_holds_every_polynomial(name):
    space, out = Space("T1 + T0o", group=name), Space("T0 + T1", group=name)
    layer = SymmetricPower(space, out, 3, dtype=F64)
    powers = [symmetric_power(lambda g: g.trace() + np.linalg.det(g), degree) for degree in (1, 2, 3)]
    expected = count(name, lambda g: sum(each(g) for each in powers) * (1 + g.trace()))
    assert layer.weight.numel() == expected == torch.linalg.matrix_rank(maps_of(layer, space.randn(80, dtype=F64)))
    assert_commutes(layer, [space], out, generators(name))


@pytest.mark.long
@pytest.mark.parametrize("name", ["C3", "C4v", "Td", "Cinf", "Dinfh", "O2", "SO2", "D4_2d"])
def test_a_network_is_equivariant_under_its_group_alone_and_reads_all(name):
    a, b = Space("T1 + [ij=ji]", group=name), Space("T0 + T1", group=name)
    network = EquivariantMLP(a, b, channels=2, layers=2, dtype=F64)
    assert_equivariant(network, a, b)
    assert_no_dead_parts(network, a, b)
    if name != "O2":
        assert equivariance_error(network, Space(a, group="O2" if a.dim == 6 else "O3"), str(b)) > 1e-3


@pytest.mark.parametrize("name, layers", [("C1", 1), ("S4", 2), ("Oh", 3), ("D3_2d", 8)])
def test_a_network_of_regular_features(name, layers):
    a, b = Space("T1 + [ij=ji]", group=name), Space("T0 + T1 + T1e", group=name)
    network = EquivariantMLP(a, b, channels=4, layers=layers, hidden="regular", dtype=F64)
    assert str(network.blocks[-1].out_space) == "12xregular" and len(network.blocks) == layers
    assert_commutes(network, [a], b, generators(name))
    assert_no_dead_parts(network, a, b)
    x = a.randn(8, dtype=F64)
    assert 0.01 < network(x).std() < 2 and network(1e6 * x).norm() < 11 * network(1e5 * x).norm()
    with pytest.raises(ValueError, match="no equivariant function"):
        EquivariantMLP(Space("[ij=ji]", group="Oh"), "T1", hidden="regular")


@pytest.mark.long
@pytest.mark.parametrize("group", ["O2", "SO2"])
def test_a_network_in_the_plane_learns_advection(group):
    space = Space("T1 + T2", group=group)
    network, x = EquivariantMLP(space, "T1"), space.randn(612)
    y = torch.einsum("nj,nij->ni", x[:, :2], x[:, 2:].view(-1, 2, 2))
    optimizer = torch.optim.Adam(network.parameters(), 0.01)
    for _ in range(200):
        optimizer.zero_grad()
        (network(x[100:]) - y[100:]).square().mean().backward()
        optimizer.step()
    assert (network(x[:100]) - y[:100]).norm() < 0.1 * y[:100].norm()


def test_any_element_wise_function_is_equivariant_on_regular_terms():
    a, hidden = Space("T1", group="4mm"), Space("4xregular", group="4mm")
    network = nn.Sequential(EquivariantLinear(a, hidden, True), nn.ReLU(), EquivariantLinear(hidden, "T2"))
    assert_equivariant(randomized(network), a, "T2")
    assert weights(EquivariantLinear(hidden, hidden)) == 4 * 4 * 8


@pytest.mark.parametrize("group, subgroups", [("Oh", ["O", "Td", "Th", "D4h"]), ("Dinfh", ["Cinfv", "Dinf", "Cinfh"])])
def test_the_check_tells_a_group_from_each_subgroup(group, subgroups):
    for subgroup in subgroups:
        space = Space("T0 + T0o + T1 + T2 + T3", group=subgroup)
        with pytest.raises(AssertionError, match="not equivariant"):
            assert_equivariant(EquivariantLinear(space, space), Space(space, group=group), str(space), trials=4)


@pytest.mark.parametrize("group", ["O2", "SO2", "O4", "SO5", "Cinfv", "D3_2d"])
def test_formulas_are_einsum_s_in_any_dimension(group):
    space = Space("T1", group=group)
    n, formulas = space.dim, {"ij,j->i": ("T2", "T1", "T1"), "ij,jk->ik": ("[ij=ji]", "T2", "T2")}
    for formula, (a, b, out) in formulas.items():
        product = TensorProduct(Space(a, group=group), b, out, couplings=[formula], dtype=F64)
        x, y = product.a_space.randn(4, dtype=F64), product.b_space.randn(4, dtype=F64)
        batched = "z" + formula.replace(",", ",z").replace("->", "->z")
        expected = torch.einsum(batched, x.view(4, n, n), y.view(4, *[n] * int(b[1]))).flatten(1)
        close(product(x, y), product.weight * expected)


def test_the_levi_civita_tensor_joins_as_many_indices_as_there_are_dimensions():
    u, v = torch.randn(2, 5, 2)
    for group, out in (("O2", "T0o"), ("SO2", "T0"), ("D4_2d", "T0o")):
        cross = TensorProduct(Space("T1", group=group), "T1", out, couplings=["i,j->"])
        close(cross(u, v), cross.weight * (u[:, :1] * v[:, 1:] - u[:, 1:] * v[:, :1]), 1e-6)
    dual = TensorProduct(Space("T2", group="SO4"), "T0", "T2", couplings=["ij,->kl"])
    assert_equivariant(dual, [dual.a_space, "T0"], "T2")
    for group, spaces, couplings, reason in (
        ("O2", ("T1", "T1", "T0"), ["i,j->"], "it gives T0o"),
        ("O2", ("T1", "T1", "T1"), ["i,j->k"], "exactly two"),
        ("O4", ("T2", "T0", "T2"), ["ij,->kl"], "needs SO4"),
        ("O4", ("T1", "T1", "T0"), None, "unless you name formulas"),
        ("SU3", ("T1", "T1", "T2"), ["i,j->ij"], "not SU3"),
        ("Oh", ("T1", "T1", "T2"), ["1o,1o->2e"], "own irreps in braces"),
        ("Oh", ("T1", "T1", "T1"), ["{T1u},{T1u}->{T1u}"], r"holds \{A1g\}, \{Eg\}"),
    ):
        with pytest.raises(ValueError, match=reason):
            TensorProduct(Space(spaces[0], group=group), *spaces[1:], couplings=couplings)


def test_frequencies_turn_by_multiples_of_the_angle():
    space, mirror = Space("0e + 0o + 1 + 7 + 1e", group="O2"), np.diag([1.0, -1])
    for angle, flip in ((0.3, np.eye(2)), (2.0, mirror)):
        blocks = [about_z(m * angle)[:2, :2] @ flip for m in (1, 7, 1)]
        sign = np.linalg.det(flip)
        expected = torch.block_diag(*map(torch.tensor, [np.eye(1), sign * np.eye(1), *blocks[:2], sign * blocks[2]]))
        close(space.matrix(blocks[0]), expected)


@pytest.mark.parametrize("group", ["O2", "SO2", "C6_2d"])
def test_harmonics_in_the_plane(group):
    r = torch.randn(6, 2, dtype=F64)
    powers = torch.view_as_complex(r).unsqueeze(1) ** torch.arange(1, 6)
    expected = torch.cat([torch.ones(6, 1), 2**0.5 * torch.view_as_real(powers).flatten(1)], dim=1)
    close(SphericalHarmonics(5, group=group, dtype=F64)(r), expected)
    plain, irreducible = (CartesianHarmonics(3, False, flag, group=group, dtype=F64) for flag in (False, True))
    traceless = r.unsqueeze(1) * r.unsqueeze(2) - r.square().sum(1).view(6, 1, 1) * torch.eye(2) / 2
    close(plain(r)[:, 3:7], traceless.flatten(1))
    close(
        irreducible.out_space.dot(irreducible(r), irreducible(r)),
        Space("0+1+2+3", group="O2").dot(*[expected[:, :7]] * 2),
    )
    for layer in (plain, irreducible, SphericalHarmonics(4, True, group=group, dtype=F64)):
        assert_equivariant(layer, layer.in_space, layer.out_space)


def test_harmonics_under_a_subgroup_are_those_of_o3():
    r, layer = torch.randn(4, 3), SphericalHarmonics(3, group="-43m")
    assert torch.equal(layer(r), SphericalHarmonics(3)(r)) and layer.out_space.group == "-43m"
    assert_equivariant(layer, layer.in_space, layer.out_space)


@pytest.mark.parametrize(
    "group, formula",
    [("SO2", f) for f in ("ijk=ikj", "ijk=-jik", "ijkl=jikl=klij", "ijkl=jkli", "ijklm=jklmi")]
    + [("O2", "ijkl=-klij"), pytest.param("SO6", "ijklm=-jiklm=-ikjlm=ijkml", marks=pytest.mark.long)],
)
def test_every_index_symmetry_under_rotations_with_a_second_self_map(group, formula):
    space = Space(f"[{formula}]", group=group)
    ict, x = Decomposition(space, dtype=F64), space.randn(3, dtype=F64)
    close(ict.from_spherical(ict(x)), x)
    layer = EquivariantLinear(space, space, dtype=F64)
    assert_commutes(layer, [space], space, elements(group, 2))
    if group != "SO6":
        basis = torch.linalg.svd(space.randn(64, dtype=F64))[2][: torch.linalg.matrix_rank(space.randn(64, dtype=F64))]
        actions = [basis @ power(g, formula.index("=")) @ basis.T for g in elements(group)]
        assert weights(layer) == len(null_space((each, each) for each in actions))


def test_spaces_and_weights_of_two_groups_never_mix():
    with pytest.raises(ValueError, match="different groups"):
        EquivariantLinear(Space("T1", group="4mm"), Space("T1", group="4mm@(0,0,10)"))
    makers = [lambda s: EquivariantLinear(s, s), lambda s: TensorProduct(s, s, s), lambda s: SymmetricPower(s, s, 2)]
    for make in (*makers, GatedActivation, NormLayer, BatchNorm, Bias):
        for saved, loading in (("4mm", "4mm@(0,0,10)"), ("O3", "Oh"), ("Oh", "O3")):
            first, second = (make(Space("2xT0 + 2xT1", group=group)) for group in (saved, loading))
            with pytest.raises(RuntimeError, match=r"differ in the (point )?group|Missing key"):
                second.load_state_dict(first.state_dict())
        make(Space("T0", group="Oh")).load_state_dict(make(Space("T0", group="m-3m")).state_dict())


def test_a_whole_network_is_saved_with_its_orientation():
    space = Space("T1 + {E}", group=point_group([[0, 0, 1], [1, 0, 0], [0, 1, 0]]))
    network, file, x = EquivariantMLP(space, "T2", channels=2), io.BytesIO(), space.randn(3)
    torch.save(network, file)
    file.seek(0)
    loaded = torch.load(file, weights_only=False)
    assert loaded.in_space == space and torch.equal(loaded(x), network(x))
