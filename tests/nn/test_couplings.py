"""``couplings=``, ``mix=True`` and ``targets=``, beside ``torch.einsum`` and e3nn."""

import itertools
import math
import warnings
from unittest import mock

import pytest
import torch
from e3nn import o3
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from eqlayers import CartesianHarmonics, Convolution, MemoryLimitError, Space, TensorProduct
from eqlayers.backends.cpu import pooled
from eqlayers.testing import assert_equivariant
from tests.backends.backends import KERNELS, running_on
from tests.reference import F64, LAYOUTS, close, default_dtype, symmetric_part

BACKENDS = [*KERNELS, "torch"]
EPSILON = torch.linalg.cross(torch.eye(3, dtype=F64)[:, None], torch.eye(3, dtype=F64)[None])
BODIES = [["T0", "S0"], ["T1", "S1"], ["T2", "S2", "[ij=ji]", "[ij=-ji]"], ["T3", "S3", "[ijk=ikj]"], ["T4", "S4"]]


@st.composite
def formulas(draw):
    """The indices of a, b and the result, and the three that the Levi-Civita tensor joins."""
    sides, letters = ["", "", ""], iter("ijklmnpqr")
    for first, second in draw(st.lists(st.sampled_from([(0, 1), (0, 2), (1, 2), (0, 0), (1, 1)]), max_size=4)):
        letter = next(letters)
        sides[first] += letter
        sides[second] += letter
    for side in draw(st.one_of(st.just([]), st.lists(st.integers(0, 2), min_size=3, max_size=3))):
        sides[side] += next(letters)
    assume(max(map(len, sides)) <= 4 and sum(map(len, sides)) <= 8)
    sides = ["".join(draw(st.permutations(side))) for side in sides]
    return sides, "".join(letter for letter in "".join(sides) if "".join(sides).count(letter) == 1)


def shaped(space, x):
    """``(batch, channels, 3, ...)``, in either layout."""
    return [part.movedim(-1, 1) if space.layout == "channels_last" else part for part in space.split(x)]


def flat(space, parts):
    return space.join([part.movedim(1, -1) if space.layout == "channels_last" else part for part in parts])


def derivatives(y, sources):
    first = torch.autograd.grad(y.sin().sum(), sources, create_graph=True)
    return y, *first, *torch.autograd.grad(sum(g.sin().sum() for g in first), sources)


@settings(max_examples=120)
@given(formulas(), st.data())
def test_a_formula_is_that_einsum_projected_on_the_output(formula, data):
    (a, b, out), lone = formula
    bodies = [data.draw(st.sampled_from(BODIES[len(side)])) for side in (a, b, out)]
    parities = [data.draw(st.booleans()) for _ in range(2)]
    parities.append(parities[0] != parities[1])
    mode, layout = data.draw(st.sampled_from(["summed", "separate", "mix"])), data.draw(st.sampled_from(LAYOUTS))
    channels = (2, 3, 5) if mode == "mix" else (5, data.draw(st.sampled_from([1, 5])), 5)
    spaces = [
        Space(f"{n}x{body}{'eo'[odd]}", layout=layout) for n, body, odd in zip(channels, bodies, parities, strict=True)
    ]
    x, y = (torch.randn(3, space.dim, dtype=F64, requires_grad=True) for space in spaces[:2])
    weight = torch.randn(3, 30 if mode == "mix" else 5, dtype=F64, requires_grad=True)

    left, right = (symmetric_part(shaped(s, z)[0], body) for s, z, body in zip(spaces, (x, y), bodies, strict=False))
    u, v, w = ("U", "V", "W") if mode == "mix" else "UUU"
    weights = weight.view(3, 2, 3, 5) if mode == "mix" else weight
    spec = f"B{u}{a},B{v}{b},B{'UVW' if mode == 'mix' else 'U'}{',' + lone if lone else ''}->B{w}{out}"
    full = torch.einsum(spec, left, right, weights, *[EPSILON] * bool(lone))
    expected = flat(spaces[2], [symmetric_part(full, bodies[2])])

    options = {"separate": mode == "separate", "mix": mode == "mix", "couplings": [f"{a},{b}->{out}"], "dtype": F64}
    if expected.abs().max() < 1e-12:
        with pytest.raises(ValueError, match="symmetries make it zero"):
            TensorProduct(*spaces, **options)
        return
    product = TensorProduct(*spaces, internal_weights=False, **options)
    assert (product.out_space, product.weight_numel) == (spaces[2], weight.shape[1])
    internal = TensorProduct(*spaces, **options)
    internal.weight.data.view(-1).copy_(weight[0])
    with running_on(data.draw(st.sampled_from(BACKENDS))):
        close(derivatives(product(x, y, weight), [x, y, weight]), derivatives(expected, [x, y, weight]), 1e-7)
        close(internal(x, y)[0], expected[0], 1e-11)


@pytest.mark.parametrize("channels", [2, 8])
def test_weights_run_over_the_names_and_then_the_terms_of_out_a_and_b(channels):
    a, b = Space(f"{channels}xT2+{channels}xT1+{channels}xS2"), "T1+T2"
    out = Space(f"{channels}xT1+{channels}xT2+{channels}xT1e")
    product = TensorProduct(a, b, out, couplings=["ij,j->i", "ij,jk->ik", "ij,kj->ik", "i , j -> k"], dtype=F64)
    x, y = a.randn(4, dtype=F64), Space(b).randn(4, dtype=F64)
    (t, v, s), r, m = a.split(x), y[:, None, :3], y[:, 3:].view(4, 1, 3, 3)
    w = product.weight.T[:, :, None]
    matrices = [weight[..., None] * z for weight, z in zip(w[2:6], (t @ m, s @ m, t @ m.mT, s @ m.mT), strict=True)]
    vectors = w[0] * (t @ r[..., None])[..., 0] + w[1] * (s @ r[..., None])[..., 0]
    assert product.weight.shape == (channels, 7)
    close(product(x, y), out.join([vectors, sum(matrices), w[6] * torch.linalg.cross(v, r)]))


@pytest.mark.parametrize(
    "group, a, b, out, name", [("O3", "T2", "T1", "T3", "2e,1o->1o"), ("SU2", "T3", "1", "T3", "1/2,1->3/2")]
)
def test_irreps_keep_those_of_all_couplings(group, a, b, out, name):
    spaces = [Space(spec, group=group) for spec in (a, b, out)]
    whole, named = (TensorProduct(*spaces, internal_weights=False, couplings=c, dtype=F64) for c in (None, [name]))
    x, y = spaces[0].randn(dtype=F64), spaces[1].randn(dtype=F64)
    maps, kept = (layer(x, y, torch.eye(layer.weight_numel, dtype=F64)) for layer in (whole, named))
    matches = (maps[:, None] - kept).abs().amax(2) < 1e-12
    count = math.prod(s.multiplicities[n] for s, n in zip(spaces, name.replace("->", ",").split(","), strict=True))
    assert matches.sum(0).tolist() == [1] * count and matches.int().argmax(0).diff().eq(1).all()


def test_separate_gives_each_named_coupling_a_term():
    product = TensorProduct(
        "4xT1+2xT0", "T1", "T0+T1+S2+T2", separate=True, couplings=["i,j->ij", ",i->i", "1o,1o->1e"]
    )
    assert product.out_space == Space("4xS2+4xT2+4x1e+2xT1")
    assert_equivariant(product, [product.a_space, "T1"], product.out_space)


@pytest.mark.parametrize(
    "couplings, error, message",
    [
        ("ij,j->i", TypeError, "list of strings"),
        ([], ValueError, "is empty"),
        (["ij,j"], ValueError, "two factors and a result"),
        (["1o,j->i"], ValueError, "index letters or three irreps"),
        (["1,1->2"], ValueError, "a parity"),
        (["i,i->i"], ValueError, "i occurs 3 times"),
        (["ij,j->"], ValueError, "has i only once"),
        (["i,i->jj"], ValueError, "repeats an index"),
        (["1o,1o->3e"], ValueError, "1o times 1o holds 0e, 1e, 2e"),
        (["ij,j->i", "ijk,k->ij"], ValueError, "first factor is a Cartesian term of rank 3"),
        (["i,j->k"], ValueError, "gives T1e, and the output's T1 has the other parity"),
        (["ii,j->j"], ValueError, "from S2 and T1 to T1, their symmetries make it zero"),
        (["1e,1o->1o"], ValueError, "first factor is 1e, which T1 . S2 does not hold"),
    ],
)
def test_a_coupling_that_fits_nothing_says_why(couplings, error, message):
    with pytest.raises(error, match=message):
        TensorProduct("T1+S2", "T1", "T0+T1", couplings=couplings)


def test_other_refusals_and_warnings():
    with pytest.raises(ValueError, match="need a real group such as O3 or SO3"):
        TensorProduct(Space("T1", group="SU2"), "T1", "T0", couplings=["i,i->"])
    with pytest.raises(ValueError, match="choose one"):
        Convolution("T1", "T1", "T0", separate=True, mix=True)
    with pytest.raises(ValueError, match="no equivariant product"):
        Convolution("T1", "T1", "T1", mix=True)
    with pytest.raises(MemoryLimitError):
        TensorProduct("4000xT1", "4000xT1", "4000xT0", mix=True)
    with pytest.warns(UserWarning, match="'ji,j->i' is a combination of those before it") as caught:
        TensorProduct("S2", "T1", "T1", couplings=["ij,j->i", "ji,j->i"])
    with pytest.warns(UserWarning, match="reaches the output's 2xT2,") as more:
        Convolution("T1", "T1", "T0+2xT2", couplings=["i,i->"], mix=True)
    assert caught[0].filename == more[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        TensorProduct("T2", "T1", "T1", couplings=["ij,j->i", "ji,j->i", "ii,j->j"])


@pytest.mark.parametrize("rank, couplings", [(2, 11), (3, 23)])
def test_a_product_with_irreducible_harmonics_has_no_dead_weight(rank, couplings):
    harmonics = CartesianHarmonics(rank, True, True, dtype=F64)
    space = Space("+".join(f"4xS{n}" for n in range(rank + 1)))
    product = TensorProduct(space, harmonics.out_space, space, dtype=F64)
    product(space.randn(9, dtype=F64), harmonics(torch.randn(9, 3, dtype=F64))).sin().sum().backward()
    assert product.weight.shape == (4, couplings) and product.weight.grad.abs().min() > 1e-6


@pytest.mark.parametrize("options", [{"mix": True}, {"couplings": ["ij,jk->ik", "ij,ij->", "i,j->ij"]}])
def test_unit_variance_is_kept(options):
    product = TensorProduct("16xT1+16xT2", "16xT1+16xT2", "16xT0+16xT2", **options)
    results = product(torch.randn(300, 192), torch.randn(300, 192))
    assert all(0.5 < part.square().mean() < 2 for part in product.out_space.split(results))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    "a, b, out", [("3x0e+9x1o+2x1e", "0e+2x1o+11x2e", "10x0e+3x1o+2e+2x1o"), ("2x2e", "2x2e", "0e")]
)
def test_mixing_has_the_maps_of_e3nn_s_fully_connected_product(a, b, out, backend):
    with default_dtype(F64):
        peer = o3.FullyConnectedTensorProduct(a, b, out)
    irreps = peer.irreps_out, peer.irreps_in1, peer.irreps_in2

    def place(step):
        numbers = step.i_out, step.i_in1, step.i_in2
        return [(side[n].ir.l, -side[n].ir.p) for side, n in zip(irreps, numbers, strict=True)], numbers

    views = sorted(zip(peer.instructions, peer.weight_views(), strict=True), key=lambda pair: place(pair[0]))
    weight = torch.cat([(view * s.path_weight / irreps[0][s.i_out].ir.dim ** 0.5).flatten() for s, view in views])
    internal, external = (
        TensorProduct(a, b, out, internal_weights=flag, mix=True, dtype=F64) for flag in (True, False)
    )
    internal.load_state_dict({"weight": weight})
    x, y = (torch.randn(5, side.dim, dtype=F64, requires_grad=True) for side in irreps[1:])
    expected = derivatives(peer(x, y), [x, y])
    with running_on(backend):
        close(derivatives(internal(x, y), [x, y]), expected, 1e-9)
        close(derivatives(external(x, y, weight), [x, y]), expected, 1e-9)


KINDS = {
    "summed": ("3xT0+3xS1", "S0+S1+S2", "3xS1+3xS2", {}),
    "unused terms": ("8xT0+8xT1", "T2+T0+T1", "8xT1", {"couplings": [",i->i"]}),
    "y has channels": ("3xT1", "3xT1", "3xT0+3xT2", {}),
    "mixed": ("3xT0+2xT1+S2", "S0+2xS1", "9xT0+2xT2+T1", {"mix": True}),
    "mixed into one channel": ("3xT1", "T1", "T0+T2", {"mix": True, "couplings": ["i,i->", "i,j->ij", "1o,1o->2e"]}),
}


@pytest.mark.long
@settings(max_examples=100)
@given(st.sampled_from(sorted(KINDS)), st.integers(1, 6), st.integers(0, 6), st.data())
def test_a_convolution_between_two_sets_of_nodes(kind, sources, targets, data):
    a, b, out, options = KINDS[kind]
    a = Space(a, layout=data.draw(st.sampled_from(LAYOUTS)))
    conv, product = (
        Convolution(a, b, out, dtype=F64, **options),
        TensorProduct(a, b, out, False, False, dtype=F64, **options),
    )
    pairs = st.tuples(st.integers(0, sources - 1), st.integers(0, max(targets - 1, 0)))
    edge_index = torch.tensor(data.draw(st.lists(pairs, max_size=14 * bool(targets))), dtype=torch.long).view(-1, 2).T
    edges, depth = edge_index.shape[1], data.draw(st.sampled_from([0, 1, 3]))
    shapes = (sources, a.dim), (edges, conv.b_space.dim), (edges, depth), (depth, conv.weight_numel)
    x, y, features, matrix = inputs = [torch.randn(shape, dtype=F64) for shape in shapes]
    moving = [inputs[n].requires_grad_() for n in data.draw(st.sets(st.integers(0, 3), min_size=1))]
    with running_on("torch"):
        messages = product(x[edge_index[0]], y, features @ matrix)
        expected = derivatives(x.new_zeros(targets, conv.out_space.dim).index_add(0, edge_index[1], messages), moving)
    backend = data.draw(st.sampled_from(BACKENDS))
    with running_on(backend, 2), mock.patch.multiple(pooled, _BLOCK_BYTES=1, _FEWEST_NODES=2):
        for weight in (features @ matrix, (features, matrix)):
            close(derivatives(conv(x, y, weight, edge_index, targets=targets), moving), expected, 1e-7)


@pytest.mark.parametrize("kind", ["summed", "y has channels", "mixed"])
@pytest.mark.parametrize("axes", [*itertools.product([0, None], repeat=3)][:-1])
def test_targets_under_vmap(kind, axes):
    *spaces, options = KINDS[kind]
    conv = Convolution(*spaces, dtype=F64, **options)
    y, features = conv.b_space.randn(7, dtype=F64), torch.randn(7, 2, dtype=F64)
    stacks = (
        conv.a_space.randn(3, 4, dtype=F64),
        torch.randn(3, 2, conv.weight_numel, dtype=F64),
        torch.randint(2, (3, 2, 7)),
    )

    def call(x, matrix, edge_index):
        return conv(x, y, (features, matrix), edge_index, targets=2)

    arguments = [stack[0] if axis is None else stack for stack, axis in zip(stacks, axes, strict=True)]
    each = [
        call(*(stack[0 if axis is None else n] for stack, axis in zip(stacks, axes, strict=True))) for n in range(3)
    ]
    close(torch.func.vmap(call, axes)(*arguments), torch.stack(each))


def test_each_end_of_an_edge_has_its_own_range():
    conv, arguments = Convolution("T0", "T0", "T0"), (torch.ones(2, 1), torch.ones(1, 1), torch.ones(1, 1))
    assert conv(*arguments, torch.tensor([[1], [3]]), targets=4).flatten().tolist() == [0, 0, 0, 1]
    with pytest.raises(IndexError, match="row 0 of edge_index holds 3, .* 2 sources"):
        conv(*arguments, torch.tensor([[3], [1]]), targets=4)
    with pytest.raises(IndexError, match="row 1 of edge_index holds 1, .* 1 targets"):
        conv(*arguments, torch.tensor([[1], [1]]), targets=1)
    for targets in (-1, 2.0, True, torch.tensor([0, 1])):
        with pytest.raises(ValueError, match="number of rows"):
            conv(*arguments, torch.tensor([[1], [1]]), targets=targets)


def test_mixing_under_su2():
    conv = Convolution(Space("2x1/2+1", group="SU2"), "2x1/2", "3x1+1/2", mix=True, dtype=F64)
    weights = torch.randn(16, 2, dtype=F64), torch.randn(2, conv.weight_numel, dtype=F64)
    edge_index = torch.randint(16, (2, 16))
    for weight in (weights, weights[0] @ weights[1]):
        spaces = [conv.a_space, conv.b_space]
        assert_equivariant(lambda x, y, w=weight: conv(x, y, w, edge_index), spaces, conv.out_space, dtype=F64)
