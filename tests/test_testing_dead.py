"""``assert_no_dead_parts``, on networks with dead parts put into them, and on sound ones."""

import copy

import pytest
import torch
from e3nn import o3
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from eqlayers import BatchNorm, Bias, Dropout, EquivariantLinear, GatedActivation, NormLayer, Space, TensorProduct
from eqlayers.testing import assert_no_dead_parts
from tests.reference import close, spaces

pytestmark = pytest.mark.filterwarnings("ignore:.*always be zero")
HIDDEN = "4xT0 + 4xT1 + 4xT2"


def findings(*arguments, **options):
    with pytest.raises(AssertionError) as error:
        assert_no_dead_parts(*arguments, **options)
    return [line[2:] for line in str(error.value).splitlines() if line.startswith("- ")]


def stack(inputs, out, hidden=HIDDEN, **options):
    layers = Bias(hidden), NormLayer(hidden), GatedActivation(hidden, **options)
    return nn.Sequential(EquivariantLinear(inputs, hidden), *layers, EquivariantLinear(hidden, out))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
def test_gates_on_scalars_ignore_the_vectors(dtype):
    assert findings(stack("4xT1 + T4", "[ij=ji]").to(dtype), "4xT1 + T4", "[ij=ji]") == [
        "Term 0 of the input, 4xT1, never changes the output.",
        "The part in irreps 3e, 4e of term 1 of the input, T4, never changes the output.",
        "The parameter '0.weights.1o' gets no gradient.",
        "The parameter '2.weight' gets no gradient in rows 4, 5, 6, 7.",
        "The parameter '3.weight' gets no gradient in rows 4, 5, 6, 7.",
        "The parameter '3.bias' gets no gradient in rows 4, 5, 6, 7.",
    ]


def test_gates_on_norms_read_them_and_the_model_stays_as_it_was():
    model = nn.Sequential(stack("4xT1 + T2", HIDDEN, norms=True), BatchNorm(HIDDEN, affine=False), Dropout(HIDDEN))
    nn.init.zeros_(model[0][-1].weights["1o"])
    before, state = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    with torch.no_grad():
        assert_no_dead_parts(model, "4xT1 + T2", HIDDEN)
    close(model.state_dict(), before, 0)
    assert torch.equal(state, torch.get_rng_state()) and all(p.grad is None for p in model.parameters())


def test_gates_on_a_traceless_input_are_linear():
    model = nn.Sequential(EquivariantLinear("S2", "4xT2"), GatedActivation("4xT2"), EquivariantLinear("4xT2", "S2"))
    assert findings(model, "S2", "S2") == [
        "The parameter '1.weight' gets no gradient.",
        "The network is exactly affine, although it has GatedActivation.",
    ]


class Square(nn.Module):
    def __init__(self):
        super().__init__()
        self.linear, self.product = EquivariantLinear("T1", "2xT1"), TensorProduct("T1", "T1", "T2", separate=True)

    def forward(self, x):
        return self.product(*self.linear(x).chunk(2, dim=1))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_what_is_zero_but_for_rounding_is_dead(dtype):
    model = Square().to(dtype)  # parallel vectors have no cross product
    assert findings(model.forward, "T1", "0e + 1e + 2e") == [
        "Term 1 of the output, 1e, is always zero.",
        "The parameter 'product.weight' gets no gradient in row 1.",
    ]


def test_a_function_of_several_inputs():
    def f(u, v):
        return (u[:, :3, None] * u[:, None, :3]).flatten(1), 1e-20 * v.detach().norm(dim=1, keepdim=True)

    assert findings(f, ["3xT1", "T1"], ["T2", "T0"]) == [
        "The part in channels 1, 2 of input 0, 3xT1, never changes the output.",
        "The part in irrep 1e of output 0, T2, is always zero.",
    ]


@given(spaces, st.booleans())
def test_a_linear_layer_is_sound_until_a_row_is_cut_off(space, is_cut):
    out = Space(" + ".join(f"2x{name}" for name in space.multiplicities), group=space.group)
    model, last = (
        nn.Sequential(EquivariantLinear(space, out), EquivariantLinear(out, out)),
        list(out.multiplicities)[-1],
    )
    if not is_cut:
        return assert_no_dead_parts(model, space, out, batch=4)
    model[0].register_forward_hook(lambda _, x, y: out.scale(y, torch.arange(out.channels) < out.channels - 1))
    assert findings(model, space, out, batch=4) == [f"The parameter '0.weights.{last}' gets no gradient in row 1."]


def test_other_packages_layers_and_other_groups():
    deep = [layer for _ in range(4) for layer in (nn.Linear(16, 16), nn.ReLU())]
    assert_no_dead_parts(nn.Sequential(*deep).append(nn.Linear(16, 1).requires_grad_(False)), "16xT0", "T0")
    product = o3.FullyConnectedTensorProduct("1o", "1o", "0e")
    assert_no_dead_parts(product, ["T1", "T1"], "T0")
    spins = Space("2xT0 + T1", group="SU2")
    assert_no_dead_parts(nn.Sequential(EquivariantLinear(spins, spins), GatedActivation(spins)), spins, spins)


def test_a_bias_before_a_batch_norm_is_dead_in_training():
    model = nn.Sequential(EquivariantLinear("2xT0", "2xT0", bias=True), BatchNorm("2xT0"))
    assert findings(model, "2xT0", "2xT0") == ["The parameter '0.bias' gets no gradient."]


def test_bad_arguments():
    with pytest.raises(AssertionError, match="not finite"):
        assert_no_dead_parts(lambda x: x / 0, "T0", "T0")
    with pytest.raises(TypeError, match="would hide dead parts"):
        assert_no_dead_parts(torch.sin, "T0", "T0", dtype=torch.bfloat16)
    with pytest.raises(ValueError, match="last axis of 3"):
        assert_no_dead_parts(torch.sin, "T0", "T1")
