"""What each layer computes, and that it is equivariant."""

import math

import pytest
import torch
from e3nn import o3
from e3nn.util.test import assert_equivariant as e3nn_assert_equivariant
from hypothesis import given

from eqlayers import (
    Bias,
    Decomposition,
    EquivariantLinear,
    GatedActivation,
    MemoryLimitError,
    NormLayer,
    Space,
    set_memory_limit,
)
from eqlayers.testing import equivariance_error
from tests.reference import F64, LAYOUTS, close, randomized, spaces, specs

pytestmark = pytest.mark.filterwarnings("ignore:.*(holds no invariant|always be zero)")


def assert_exact(layer, in_space, out_space):
    assert equivariance_error(randomized(layer), in_space, out_space, trials=2) <= 1e-12
    assert equivariance_error(layer.float(), in_space, out_space, trials=2) <= 1e-5
    assert equivariance_error(layer.double(), in_space, out_space, trials=2) <= 1e-12


@given(spaces, specs, specs)
def test_linear_is_equivariant(shared, extra_in, extra_out):
    a, b = shared + extra_in, Space(extra_out + shared, layout=LAYOUTS[len(extra_in) % 2])
    assert_exact(EquivariantLinear(a, b, bias=True, dtype=F64), a, b)


@given(spaces)
def test_the_other_layers_are_equivariant(space):
    for make in (GatedActivation, NormLayer, Bias, lambda s, dtype: Bias(s, "norm", dtype=dtype)):
        assert_exact(make(space, dtype=F64), space, space)


@given(specs)
def test_weights_mean_the_same_in_both_layouts(spec):
    first, last = (Space(spec, layout=layout) for layout in LAYOUTS)
    x = first.randn(3, dtype=F64)

    def convert(x):
        return last.join([part.movedim(1, -1) for part in first.split(x)])

    for make in (
        lambda s: EquivariantLinear(s, s, True),
        GatedActivation,
        NormLayer,
        Bias,
        lambda s: Bias(s, "norm"),
    ):
        one, other = randomized(make(first)).double(), make(last).double()
        other.load_state_dict(one.state_dict())
        close(other(convert(x)), convert(one(x)))


@pytest.mark.parametrize("a, b", [("T1", "T1"), ("8xT0+8xT2", "3xT2"), ("T5", "2xT3")])
def test_linear_keeps_unit_variance(a, b):
    rows = EquivariantLinear(a, b, dtype=F64).matrix()
    for part in Decomposition(b, dtype=F64).to_spherical(rows.T).values():
        variance = part.square().sum(0)
        close(variance, torch.ones_like(variance))


def test_rank_nine_is_small_and_trains():
    layer = EquivariantLinear("T9", "T9")
    x = torch.randn(2, 3**9, requires_grad=True)
    y = layer(x)
    y.square().sum().backward()
    assert sum(buffer.nbytes for buffer in layer.buffers()) < 10e6
    # The loss is quadratic in the input and in the weights, so Euler's theorem gives both gradients a value.
    for total in ((x * x.grad).sum(), sum((w * w.grad).sum() for w in layer.parameters())):
        assert total.item() == pytest.approx(2 * y.square().sum().item(), rel=1e-4)
    assert equivariance_error(layer, "T9", "T9", trials=2, batch=2) <= 1e-5


def test_irreps_that_the_other_side_lacks_are_not_computed():
    def size(out):
        return sum(buffer.numel() for buffer in EquivariantLinear("T8", out)._map.inputs.buffers())

    assert size("T0") < size("T8") / 4


def test_a_bias_reaches_invariants_that_the_input_lacks():
    layer = randomized(EquivariantLinear("T1", "T1+T2", bias=True))
    close(layer(torch.zeros(3))[3:].view(3, 3), layer.bias * torch.eye(3) / math.sqrt(3), 1e-6)
    assert not layer.matrix()[3:].any()


def test_linear_equals_e3nn():
    a, b = o3.Irreps("3x0e+4x1o+2x2e"), o3.Irreps("2x0e+5x1o+9x2e")
    ours, theirs = EquivariantLinear(a, b), o3.Linear(a, b)
    with torch.no_grad():
        for weight, view in zip(ours.weights.values(), theirs.weight_views(), strict=True):
            weight.copy_(view.T / len(view) ** 0.5)
    x = a.randn(7, -1)
    close(ours(x), theirs(x), 1e-5)


def test_e3nn_finds_the_layers_equivariant():
    space = Space("2x1o+3x0e+0o+2x2e")
    for layer in [
        EquivariantLinear(space, space, True),
        GatedActivation(space),
        NormLayer(space),
        Bias(space, "norm"),
    ]:
        e3nn_assert_equivariant(randomized(layer), irreps_in=space.irreps, irreps_out=space.irreps)


def test_gate_formula():
    layer = randomized(GatedActivation("T0+T0o+2xT2", torch.tanh, dtype=F64))
    x = torch.randn(5, 20, dtype=F64)
    traces = x[:, 2:].view(5, 2, 3, 3).diagonal(dim1=2, dim2=3).sum(2) / math.sqrt(3)
    gates = torch.tanh(torch.cat([x[:, :1], traces], 1) @ layer.weight.T + layer.bias)
    close(layer(x), x * gates.repeat_interleave(torch.tensor([1, 1, 9, 9]), dim=1))


def test_a_gate_without_invariants_uses_norms():
    layer = randomized(GatedActivation("2xT1", dtype=F64))
    x = torch.randn(5, 2, 3, dtype=F64)
    gates = torch.sigmoid(x.square().mean(2).sqrt() @ layer.weight.T + layer.bias)
    close(layer(x.flatten(1)), (x * gates[..., None]).flatten(1), 1e-7)


@pytest.mark.parametrize("scalars", [0, 2])
def test_a_gate_with_norms_reads_the_scalars_and_then_each_length(scalars):
    layer = randomized(GatedActivation(f"{scalars}xT0+3xT1", norms=True, dtype=F64))
    x = torch.randn(5, scalars + 9, dtype=F64)
    lengths = torch.cat([x[:, :scalars].abs(), x[:, scalars:].view(5, 3, 3).norm(dim=2)], 1)
    gates = torch.sigmoid(torch.cat([x[:, :scalars], (1 + lengths**2).sqrt() - 1], 1) @ layer.weight.T + layer.bias)
    close(layer(x), x * gates.repeat_interleave(torch.tensor([1] * scalars + [3] * 3), dim=1))


def test_a_shared_norm_is_torchs_over_the_whole_sample():
    layer, x = randomized(NormLayer("2xT0+3xT1", eps=0.1, shared=True, dtype=F64)), torch.randn(5, 11, dtype=F64)
    gains = layer.weight.repeat_interleave(torch.tensor([1, 1, 3, 3, 3]))
    close(layer(x), torch.nn.functional.rms_norm(x, [11], gains, eps=0.1))


def test_a_shared_norm_leaves_no_force_on_methanes_centre():
    hidden, corners = "8xT0+8xT1+8xT2", torch.tensor([[0.0, 0, 0], [1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    first, gate = EquivariantLinear("T0+T1+T2", hidden), GatedActivation(hidden, norms=True)
    positions = (0.63 * corners @ o3.rand_matrix() + 5).requires_grad_()
    bonds = positions[1:] - positions[0]
    features = torch.cat([torch.ones(4, 1), bonds, (bonds[:, :, None] * bonds[:, None]).flatten(1)], 1).sum(0)
    y = gate(NormLayer(hidden, shared=True)(first(features)))
    (forces,) = torch.autograd.grad(y.square().sum(), positions)
    assert forces[0].norm() < 1e-4 * forces[1].norm()


def test_norm_formula():
    layer = randomized(NormLayer("2xT0+3xT1", eps=0.1, dtype=F64))
    x = torch.randn(5, 11, dtype=F64)
    plain = torch.cat([torch.nn.functional.rms_norm(part, part.shape[1:], eps=0.1) for part in x.split([2, 9], 1)], 1)
    close(layer(x), plain * layer.weight.repeat_interleave(torch.tensor([1, 1, 3, 3, 3])))
    close(NormLayer("2xT0+3xT1", eps=0.1, affine=False)(x), plain)


def test_bias_formulas():
    x = torch.randn(4, 9, dtype=F64)
    for mode in ("invariant", "norm"):
        close(Bias("T2", mode, dtype=F64)(x), x)
    layer = randomized(Bias("T2", dtype=F64))
    close(layer(x), x + layer.bias * torch.eye(3, dtype=F64).flatten() / math.sqrt(3))
    layer = randomized(Bias("3xT1", "norm", dtype=F64))
    vectors = x.view(4, 3, 3)
    close(
        layer(x),
        (vectors + layer.bias[:, None] * vectors / vectors.norm(dim=2, keepdim=True)).flatten(1),
        1e-6,
    )


def test_errors_and_warnings():
    with pytest.raises(ValueError, match=r"(?s)T1 holds 1o, and T2 holds 0e, 1e, 2e.*T1e.*SO3"):
        EquivariantLinear("T1", "T2")
    with pytest.raises(ValueError, match="cannot change an irrep"):
        EquivariantLinear("T0", "2e")
    with pytest.warns(UserWarning, match="output's 2xT1, which will always be zero"):
        assert not EquivariantLinear("T2", "T0+2xT1")(torch.randn(9))[1:].any()
    for make in (lambda: Bias("T1+T0o"), lambda: EquivariantLinear("T1", "T1", bias=True)):
        with pytest.warns(UserWarning, match="holds no invariant"):
            make()
    for layer in (
        EquivariantLinear("T2", "T2"),
        GatedActivation("T2"),
        NormLayer("T2"),
        Bias("T2"),
        Decomposition("T2"),
    ):
        with pytest.raises(ValueError, match=r"last axis of 9 .* \(5, 3, 3\).*space.join"):
            layer(torch.zeros(5, 3, 3))
    with pytest.raises(ValueError, match="unknown mode"):
        Bias("T0", "length")
    with pytest.raises(ValueError, match="eps"):
        NormLayer("T0", eps=-1)
    with pytest.raises(TypeError, match="activation"):
        GatedActivation("T0", "relu")
    with pytest.raises(TypeError, match="floating-point"):
        EquivariantLinear("T0", "T0", dtype=torch.long)


@pytest.mark.parametrize(
    "make",
    [
        lambda: EquivariantLinear("T20", "T20"),
        lambda: EquivariantLinear("T100", "T0"),
        lambda: EquivariantLinear("100000xT0", "100000xT0"),
        lambda: EquivariantLinear("T12", "T2").matrix(),
        lambda: GatedActivation("100000xT0"),
        lambda: NormLayer("T30"),
        lambda: Bias("T30"),
        lambda: Decomposition("T30"),
        lambda: Decomposition("(100*100)e"),
        lambda: Space("T30").randn(),
        lambda: Space("[abcdefghijklmnopqrst=bacdefghijklmnopqrst]"),
    ],
)
def test_what_cannot_fit_is_refused_with_its_size(make):
    with pytest.raises(MemoryLimitError, match=r"would take [\d.e+]+ \w*B .*set_memory_limit"):
        make()


def test_the_memory_limit_is_adjustable():
    previous = set_memory_limit(1000)
    try:
        with pytest.raises(MemoryLimitError):
            EquivariantLinear("16xT0", "16xT0")
    finally:
        assert set_memory_limit(previous) == 1000
    assert EquivariantLinear("16xT0", "16xT0").weights["0e"].nbytes == 1024
    with pytest.raises(ValueError, match="positive"):
        set_memory_limit(0)
