"""Complex features under O(3): each layer gives the right result, or says that it cannot take them."""

import pytest
import torch

from eqlayers import (
    BatchNorm,
    Bias,
    CartesianHarmonics,
    Convolution,
    Dropout,
    EquivariantLinear,
    GatedActivation,
    NormLayer,
    Space,
    SphericalHarmonics,
    SymmetricPower,
    TensorProduct,
)
from tests.backends.backends import KERNELS, running_on
from tests.nn.layers import MAKERS, MIXED, ends, sample
from tests.reference import F64, close, elements, randomized

C128 = torch.complex128


@pytest.mark.parametrize("backend", [*KERNELS, "torch"])
@pytest.mark.parametrize("name", [name for name in MAKERS if name.startswith("linear")] + ["bias", "scalars"])
def test_a_linear_map_acts_on_both_parts_and_its_bias_is_real(name, backend):
    layer = randomized(EquivariantLinear("3xT0", "2xT0", True) if name == "scalars" else MAKERS[name]()).double()
    z, results = sample(layer, 2, 3, dtype=C128).requires_grad_(), []
    with running_on(backend):
        for y in (layer(z), torch.complex(layer(z.real), layer(z.imag) - layer(0 * z.imag))):
            results.append([y, *torch.autograd.grad(y.abs().square().sum(), [z, *layer.parameters()])])
        close(layer(z.conj()), results[0][0].conj())
        assert layer(z[:0]).shape == (0, 3, ends(layer)[1].dim)
    close(*results, 1e-10)


def continued(polynomial, z, degree):
    """A polynomial at x + i y, from its values at x + t y for real t."""
    ts = torch.linspace(-1, 1, degree + 1, dtype=F64)
    shares = torch.linalg.solve(
        torch.linalg.vander(ts).T.to(C128), torch.tensor(1j, dtype=C128) ** torch.arange(len(ts))
    )
    return sum(share * polynomial(*(x.real + t * x.imag for x in z)) for share, t in zip(shares, ts, strict=True))


@pytest.mark.parametrize("options", [{}, {"separate": True}, {"mix": True}])
@pytest.mark.parametrize("is_complex", [(1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 1)])
def test_products_are_multilinear_over_the_complex_numbers(options, is_complex):
    spaces = "4xT0+4xT1", "T1", "4xT1+4xT2"
    conv, own = Convolution(*spaces, **options, dtype=F64), TensorProduct(*spaces, **options, dtype=F64)
    given = TensorProduct(*spaces, internal_weights=False, **options, dtype=F64)
    edges, matrix = torch.tensor([[0, 1, 2], [1, 1, 0]]), torch.randn(2, conv.weight_numel, dtype=F64)
    inputs = [torch.randn(3, n, dtype=C128 if flag else F64) for n, flag in zip((16, 3, 2), is_complex, strict=True)]
    for f in (
        lambda x, y, h: own(x, y) * h[:, :1],
        lambda x, y, h: given(x, y, h @ matrix.to(h.dtype)),
        lambda x, y, h: conv(x, y, h @ matrix.to(h.dtype), edges),
        lambda x, y, h: conv(x, y, (h, matrix), edges),
    ):
        close(f(*inputs), continued(f, [x.to(C128) for x in inputs], 3), 1e-10)


@pytest.mark.parametrize(
    "layer", [SymmetricPower("2xT0+2xT1", "2xT1+2xT2", 3), CartesianHarmonics(3), SphericalHarmonics(3)], ids=repr
)
def test_polynomials_are_continued(layer):
    z = sample(layer, 4, dtype=C128)
    close(layer.double()(z), continued(layer, [z], 3), 1e-10)


@pytest.mark.parametrize(
    "make",
    [
        lambda: NormLayer(MIXED),
        lambda: NormLayer(MIXED, shared=True),
        lambda: Bias(MIXED, "norm"),
        lambda: GatedActivation("2xT1+S2"),
        lambda: GatedActivation("2xT1+S2", norms=True),
        lambda: BatchNorm("2xT1+S2"),
        lambda: Dropout(MIXED).eval(),
    ],
)
def test_layers_on_lengths_take_the_modulus(make):
    layer, g = randomized(make()).double(), elements("O3")[0]
    x, z, phase = sample(layer, 4), sample(layer, 4, dtype=C128), torch.tensor(0.6 + 0.8j, dtype=C128)
    close(layer(phase * x), phase * layer(x), 1e-7)
    close(layer(layer.space.transform(z, g)), layer.space.transform(layer(z), g), 1e-10)


@pytest.mark.parametrize("kind", [CartesianHarmonics, SphericalHarmonics])
def test_a_direction_is_divided_by_its_modulus(kind):
    z = 5 * Space("T1").randn(4, dtype=C128)
    close(kind(2, True).double()(z), kind(2).double()(z / z.norm(dim=1, keepdim=True)), 1e-8)


@pytest.mark.parametrize("layer", [GatedActivation("T0+T1"), GatedActivation("T0+T1", norms=True), BatchNorm("T0+T1")])
def test_the_others_refuse(layer):
    with pytest.raises(TypeError, match=f"{type(layer).__name__} cannot take complex features under O3, because"):
        layer(torch.ones(5, 4, dtype=torch.complex64))
    assert getattr(layer, "num_batches_tracked", 0) == 0
