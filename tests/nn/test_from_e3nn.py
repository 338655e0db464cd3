"""What products offer to people who come from e3nn: ``from_e3nn``, ``paths`` and ``normalize``."""

import copy
import itertools

import pytest
import torch
from e3nn import o3
from hypothesis import assume, given
from hypothesis import strategies as st

from eqlayers import Convolution, Decomposition, TensorProduct, accelerate
from tests.backends.backends import KERNELS, running_on
from tests.reference import F64, close, default_dtype

pytestmark = pytest.mark.filterwarnings("ignore:.*always be zero", "ignore:.*TorchScript type system")
backends = st.sampled_from([*KERNELS, "torch"])
terms = st.tuples(st.sampled_from([0, 1, 1, 3, 3, 4]), st.sampled_from(["0e", "1o", "1e", "2e", "2o"]))
irreps = st.lists(terms, min_size=1, max_size=3).map(o3.Irreps)


@st.composite
def products(draw):
    a, b, is_mixing, out, instructions = draw(irreps), draw(irreps), draw(st.booleans()), [], []
    for (i, (u, left)), (j, (v, right)) in itertools.product(enumerate(a), enumerate(b)):
        mode = "uvw" if is_mixing else "uuu" if u == v else "uvu" if v == 1 else "uvv" if u == 1 else None
        for result in draw(st.lists(st.sampled_from(list(left * right)), max_size=2)) if mode else []:
            term = {"uvw": draw(st.integers(1, 2)), "uvv": v}.get(mode, u), result
            if term not in out or draw(st.booleans()):
                out.append(term)
            k = len(out) - 1 - out[::-1].index(term)
            instructions.append((i, j, k, mode, True, draw(st.sampled_from([1.0, 0.3]))))
    assume(any(a[i].mul and b[j].mul for i, j, *_ in instructions))
    internal = draw(st.booleans())
    with default_dtype(F64):
        return o3.TensorProduct(
            a,
            b,
            o3.Irreps(out),
            draw(st.permutations(instructions)),
            irrep_normalization=draw(st.sampled_from(["component", "norm"])),
            path_normalization=draw(st.sampled_from(["element", "path"])),
            internal_weights=internal,
            shared_weights=internal or draw(st.booleans()),
        )


@pytest.mark.long
@given(products(), backends)
def test_any_product_gives_the_same_map_from_the_same_weights(theirs, backend):
    ours = TensorProduct.from_e3nn(theirs)
    shapes = [(5, theirs.irreps_in1.dim), (5, theirs.irreps_in2.dim)]
    if not theirs.internal_weights:
        shapes.append((theirs.weight_numel,) if theirs.shared_weights else (5, theirs.weight_numel))
    inputs, results = [torch.randn(shape, dtype=F64, requires_grad=True) for shape in shapes], []
    for layer in (copy.deepcopy(ours), theirs):
        with running_on(backend):
            y = layer(*inputs)
            results.append(
                [y, *torch.autograd.grad(y.sin().sum(), [*inputs, *[layer.weight][: theirs.internal_weights]])]
            )
    close(*results, 1e-10)


def test_a_fully_connected_product_and_its_paths():
    theirs = o3.FullyConnectedTensorProduct("3x0e + 2x1o", "1o + 2x0e", "4x1o + 2x0e + 2e")
    x, y = torch.randn(5, 9), torch.randn(5, 5)
    for ours in map(TensorProduct.from_e3nn, (theirs, accelerate(theirs))):
        close(ours(x, y), theirs(x, y), 1e-5)
        assert ours.weight.data_ptr() != theirs.weight.data_ptr()
    for path, step, view in zip(ours.paths, theirs.instructions, theirs.weight_views(), strict=True):
        assert (path.a, path.b, path.out) == (step.i_in1, step.i_in2, step.i_out)
        assert torch.equal(ours.weight[path.weights], view.flatten())
    assert ours.paths[0].name == "0e,1o->1o"


def instructed(*modes, weighted=True):
    return o3.TensorProduct("2x0e", "2x0e", "2x0e", [(0, 0, 0, mode, weighted) for mode in modes])


class Doubled(o3.FullyConnectedTensorProduct):
    def forward(self, x, y):
        return 2 * super().forward(x, y)


@pytest.mark.parametrize(
    "make, error, message",
    [
        (lambda: instructed("uuu", "uvu"), ValueError, r"instruction 1 \(2x0e x 2x0e -> 2x0e, mode 'uvu'\). It takes"),
        (lambda: instructed("uvw", "uuu"), ValueError, "instruction 1 .* either all"),
        (lambda: instructed("uuu", weighted=False), ValueError, "instruction 0 .* no weights"),
        (lambda: o3.FullTensorProduct("2x1o", "1o"), ValueError, "instruction 0 .*uvuv"),
        (lambda: o3.FullyConnectedTensorProduct("0e", "0e", "1o"), ValueError, "no instruction"),
        (lambda: Doubled("0e", "0e", "0e"), TypeError, "Doubled has a forward of its own"),
        (lambda: o3.Linear("0e", "0e"), TypeError, "got Linear"),
    ],
)
def test_what_cannot_be_translated_is_named(make, error, message):
    with pytest.raises(error, match=message):
        TensorProduct.from_e3nn(make())


OPTIONS = [{}, {"separate": True}, {"mix": True}, {"couplings": ["ij,j->i", "1o,1o->0e", ",i->i"]}]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_path_s_weights_join_its_three_terms_alone(options):
    product = TensorProduct("2xT0+2xT2+2xT1+2xT3", "T1+T0", "2xT1+2xT2+2xT0", internal_weights=False, **options)
    spaces = product.a_space, product.b_space, product.out_space
    x, y = (space.randn(3).requires_grad_() for space in spaces[:2])
    assert [n for path in product.paths for n in range(10**6)[path.weights]] == list(range(product.weight_numel))
    for path in product.paths:
        weight = torch.zeros(product.weight_numel)
        weight[path.weights] = 1
        result = product(x, y, weight)
        sides = [*torch.autograd.grad(result.square().sum(), [x, y]), result]
        for space, z, number in zip(spaces, sides, (path.a, path.b, path.out), strict=True):
            assert [n for n, term in enumerate(space.split(z)) if term.abs().max() > 1e-4] == [number]
        if path.name[0].isdigit():
            found = [
                [k for k, v in Decomposition(s)(z).items() if v.abs().max() > 1e-4]
                for s, z in zip(spaces, sides, strict=True)
            ]
            assert "{},{}->{}".format(*sum(found, [])) == path.name


@pytest.mark.parametrize("backend", [*KERNELS, "torch"])
def test_normalize_is_e3nn_s_normalization(backend):
    spaces = "8x0e + 4x1o", "3x0e + 2x1o", "5x0e + 2x1o + 3x2e"
    theirs, ours = o3.FullyConnectedTensorProduct(*spaces), TensorProduct(*spaces, mix=True, normalize=True)
    views = {
        (s.i_in1, s.i_in2, s.i_out): view for s, view in zip(theirs.instructions, theirs.weight_views(), strict=True)
    }
    assert 0.8 < ours.weight.std() < 1.2
    ours.load_state_dict({"weight": torch.cat([views[path[:3]].flatten() for path in ours.paths])})
    x, y = torch.randn(5, 20), torch.randn(5, 9)
    with running_on(backend):
        close(ours(x, y), theirs(x, y), 1e-5)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_normalize_gives_unit_variance_from_weights_of_unit_variance(options):
    spaces = "4xT0+4xT1+4xT2", "T1", "4xT0+4xT1"
    product = TensorProduct(*spaces, internal_weights=False, normalize=True, **options)
    conv = Convolution(*spaces, normalize=True, **options)
    x, y, weight = torch.randn(4000, 52), torch.randn(4000, 3), torch.randn(4000, product.weight_numel)
    result = product(x, y, weight)
    close(conv(x, y, weight, torch.arange(4000).expand(2, -1)), result, 1e-5)
    assert all(0.9 < term.std() < 1.1 for term in product.out_space.split(result))
