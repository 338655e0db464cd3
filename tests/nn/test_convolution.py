"""``Convolution``, and products with external weights, beside e3nn and plain sums."""

import pytest
import torch
from e3nn import o3
from hypothesis import given
from hypothesis import strategies as st

from eqlayers import Convolution, Space, SphericalHarmonics, TensorProduct
from eqlayers.testing import equivariance_error
from tests.reference import F64, LAYOUTS, close, default_dtype


@pytest.mark.parametrize("a, b, keep", [("8x0e+4x1o+3x2e+2x1e", "0e+1o+2e", "0e+1o+1e+2e"), ("5x2e+1o", "3o", "1o+4e")])
def test_separate_couplings_are_e3nn_s_uvu(a, b, keep):
    a, b, keep = map(o3.Irreps, (a, b, keep))
    found = [(i, j, (x.mul, ir)) for i, x in enumerate(a) for j, y in enumerate(b) for ir in x.ir * y.ir if ir in keep]
    out, steps = o3.Irreps([term for *_, term in found]), [(i, j, k, "uvu", True) for k, (i, j, _) in enumerate(found)]
    with default_dtype(F64):
        peer = o3.TensorProduct(a, b, out, steps, shared_weights=False, internal_weights=False)
    product = TensorProduct(a, b, keep, separate=True, internal_weights=False, dtype=F64)
    assert (product.out_space.irreps, product.weight_numel) == (out, peer.weight_numel)
    x, y, weight = (torch.randn(6, size, dtype=F64) for size in (a.dim, b.dim, peer.weight_numel))
    close(product(x, y, weight), peer(x, y, weight))
    internal = TensorProduct(a, b, keep, separate=True, dtype=F64)
    close(internal(x, y), peer(x, y, internal.weight.expand(6, -1)))


def test_external_weights_run_coupling_by_coupling():
    spaces = "4xT1+4xT2", "T0+T1", "4xT1+4xT2"
    internal, external = (TensorProduct(*spaces, internal_weights=flag, dtype=F64) for flag in (True, False))
    x, y = torch.randn(2, 1, 48, dtype=F64), torch.randn(3, 4, dtype=F64)
    assert not external.state_dict()
    close(external(x, y, internal.weight.T.flatten()), internal(x, y))
    with pytest.raises(TypeError, match="no weights of its own"):
        external(x, y)
    with pytest.raises(TypeError, match="has weights of its own"):
        internal(x, y, internal.weight)


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 4)), max_size=12), st.booleans(), st.sampled_from(LAYOUTS))
def test_a_convolution_sums_the_products_of_its_edges(edges, separate, layout):
    spaces = Space("3xT0+3xT1+3x[ij=ji]", layout=layout), "T0+T1+2e", "3xT1+3xT2"
    conv = Convolution(*spaces, separate, dtype=F64)
    product = TensorProduct(*spaces, separate, internal_weights=False, dtype=F64)
    x, y = conv.a_space.randn(6, dtype=F64), conv.b_space.randn(len(edges), dtype=F64)
    weight, expected = torch.randn(len(edges), conv.weight_numel, dtype=F64), x.new_zeros(6, conv.out_space.dim)
    for edge, (source, target) in enumerate(edges):
        expected[target] += product(x[source], y[edge], weight[edge])
    close(conv(x, y, weight, torch.tensor(edges, dtype=torch.int32).view(-1, 2).T), expected)


@pytest.mark.parametrize("separate", [False, True])
@pytest.mark.parametrize(
    "a, b, out, group", [("2xT2+2xT3", "T1+T2", "2xT2+2xT1", "O3"), ("2x1/2+2x1", "1", "2x3/2", "SU2")]
)
def test_a_convolution_is_equivariant(a, b, out, group, separate):
    conv = Convolution(Space(a, group=group), b, out, separate, dtype=F64)
    weight, edge_index = torch.randn(16, conv.weight_numel, dtype=F64), torch.randint(16, (2, 16))
    error = equivariance_error(
        lambda x, y: conv(x, y, weight, edge_index), [conv.a_space, conv.b_space], conv.out_space, trials=2, dtype=F64
    )
    assert error < 1e-12


def test_convolution_errors():
    conv, edges = Convolution("2xT1", "T0", "2xT1"), torch.tensor([[0, 1], [1, 2]])
    x, y, weight = torch.ones(3, 6), torch.ones(2, 1), torch.ones(2, 2)
    for error, message, arguments in [
        (IndexError, "holds 3, .* 3 nodes", (x, y, weight, edges + 1)),
        (IndexError, "holds -1", (x, y, weight, edges - 1)),
        (TypeError, "integer tensor", (x, y, weight, edges.float())),
        (ValueError, r"edge_index of shape \(2, 2\)", (x, y, weight, edges[:1])),
        (ValueError, "last axis of 2", (x, y, y, edges)),
        (ValueError, r"weight \(edges, 2\)", (x, y, weight[:1], edges)),
        (ValueError, r"x \(nodes, 6\)", (x[None], y, weight, edges)),
    ]:
        with pytest.raises(error, match=message):
            conv(*arguments)
    with pytest.raises(ValueError, match="got 2xT1 and 3xT1"):
        Convolution("2xT1", "3xT1", "T0", separate=True)


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("highest", [0, 1, 3, 11])
def test_spherical_harmonics_are_e3nn_s(highest, normalize):
    r = torch.cat([torch.randn(9, 3, dtype=F64) / 2, 1e-6 * torch.ones(1, 3, dtype=F64), torch.zeros(1, 3, dtype=F64)])
    expected = o3.spherical_harmonics(list(range(highest + 1)), r, normalize, "component")
    close(SphericalHarmonics(highest, normalize, dtype=F64)(r), expected, 1e-11)


def test_a_pair_of_factors_gives_what_their_product_gives():
    conv = Convolution("4x0e+4x1o", "0e+1o", "4x0e+4x1o", dtype=F64)
    x, y, edge_index = torch.randn(3, 16, dtype=F64), torch.randn(5, 4, dtype=F64), torch.randint(3, (2, 5))
    for depth in (0, 7):
        features, matrix = torch.randn(5, depth, dtype=F64), torch.randn(depth, conv.weight_numel, dtype=F64)
        close(conv(x, y, (features, matrix), edge_index), conv(x, y, features @ matrix, edge_index))
    with pytest.raises(ValueError, match="weight.T"):
        conv(x, y, (features, matrix.T), edge_index)
    with pytest.raises(ValueError, match="edges"):
        conv(x, y, (features[:4], matrix), edge_index)
    with pytest.raises(TypeError, match="pair of tensors"):
        conv(x, y, (features, None), edge_index)
