"""``RadialBasis``, beside other packages' bases and closed forms."""

import math

import pytest
import torch

from eqlayers import RadialBasis
from tests.backends.backends import KERNELS, running_on
from tests.reference import F64, close, default_dtype

each_backend = pytest.mark.parametrize("backend", [*KERNELS, "torch"])


def derivatives(basis, r):
    """The functions, then their first two derivatives, summed with signs."""
    r = r.clone().requires_grad_()
    y = basis(r)
    (first,) = torch.autograd.grad((y * torch.arange(y.shape[-1]).to(y).cos()).sum(), r, create_graph=True)
    return y, first, torch.autograd.grad(first.sum(), r)[0]


@each_backend
@pytest.mark.parametrize("count", [1, 2, 7, 33])
def test_bessel_functions_are_dimenet_s(count, backend):
    dimenet = pytest.importorskip("torch_geometric.nn.models.dimenet")
    with default_dtype(F64):
        peer, r = dimenet.BesselBasisLayer(count, 4.0, envelope_exponent=5), torch.linspace(0.05, 4.5, 70)
        expected = derivatives(lambda r: peer(r) * (2 / 4.0**3) ** 0.5, r)
    with running_on(backend):
        close(derivatives(RadialBasis(count, 4.0, dtype=F64), r), expected, 1e-8)
        close(RadialBasis(count, 4.0)(r.float()).double(), expected[0], 1e-4)


@each_backend
def test_gaussians_are_schnet_s_under_nequip_s_cutoff(backend):
    schnet, nequip = map(pytest.importorskip, ["torch_geometric.nn.models.schnet", "nequip.nn.embedding"])
    with default_dtype(F64):
        peer, cutoff, r = schnet.GaussianSmearing(0, 4.0, 21), nequip.PolynomialCutoff(6), torch.linspace(0, 4.5, 70)
        expected = derivatives(lambda r: peer(r) * cutoff(r / 4).view(-1, 1), r)
    with running_on(backend):
        close(derivatives(RadialBasis(21, 4.0, "gaussian", dtype=F64), r), expected, 1e-9)
        single = RadialBasis(21, 4.0, "gaussian")(r.float())
    assert single[single != 0].abs().min() > 1e-25  # far from the subnormal numbers


def test_waves_in_the_logarithm():
    r, n = 1.8, 3  # halfway from 0.9 to 3.6, in the logarithm
    expected = [math.cos(k * math.pi / 2) / math.sqrt(k + 1) * (1 - 0.5**4) ** 2 * 2 / r for k in range(n)]
    close(RadialBasis(n, 3.6, "log")(torch.tensor(r)), torch.tensor(expected), 1e-6)


@each_backend
@pytest.mark.parametrize("kind", ["bessel", "gaussian", "log"])
def test_both_ends_are_smooth(kind, backend):
    basis = RadialBasis(8, 3.0, kind)
    with running_on(backend):
        far = derivatives(basis, torch.tensor([3.0, 3.1, 1e30, math.inf]))
        near = derivatives(basis, torch.tensor([3 - 1e-4]))
        single, double = (
            derivatives(basis, torch.tensor([0, 1e-20, 1e-6, 1e-3], dtype=t)) for t in (torch.float32, F64)
        )
        assert basis(torch.tensor([math.nan])).isnan().all()
    assert not far[0].any() and not far[1].any() and far[2].isfinite().all()
    assert near[0].abs().max() < 1e-7 and near[1].abs().max() < 1e-3
    close([x.double() for x in single], list(double), 1e-4)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ((0, 1.0), "count"),
        ((2.0, 1.0), "count"),
        ((2, 0), "cutoff"),
        ((2, math.nan), "cutoff"),
        ((2, 1, "x"), "'bessel'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        RadialBasis(*arguments)
