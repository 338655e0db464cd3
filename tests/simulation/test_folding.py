"""Layers with fixed weights, beside ``EquivariantLinear``'s PyTorch path."""

import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from eqlayers import EquivariantLinear, Space
from eqlayers.backends.cpu.packed import PackedLinear
from eqlayers.simulation.folding import FoldedLinear, narrowed
from eqlayers.space import structure
from tests.backends.backends import each_kernel, running_on
from tests.reference import F64, LAYOUTS, close

pytestmark = pytest.mark.filterwarnings("ignore:.*always be zero")
terms = st.builds("{}x{}".format, st.sampled_from([1, 3, 32, 67, 150]), st.sampled_from(["0e", "1o", "1e", "3o"]))
spaces = st.builds(Space, st.lists(terms, min_size=1, max_size=4).map("+".join), layout=st.sampled_from(LAYOUTS))


@each_kernel
@settings(max_examples=20)
@given(spaces, spaces, st.sampled_from([torch.float32, F64]), st.sampled_from([0, 1, 7, 31, 64]), st.integers(1, 3))
def test_packed_weights(backend, inputs, outputs, dtype, batch, threads):
    assume(inputs.multiplicities.keys() & outputs.multiplicities.keys())
    layer, x = EquivariantLinear(inputs, outputs, dtype=dtype), inputs.randn(batch, dtype=dtype).requires_grad_()
    matrices = {name: weight.detach() for name, weight in layer.weights.items()}
    g, results = outputs.randn(batch, dtype=dtype).T.contiguous().T, []
    for name, function in (("torch", layer), (backend, PackedLinear(structure(inputs), structure(outputs), matrices))):
        with running_on(name, threads):
            results.append([y := function(x), *torch.autograd.grad(y, x, g)])
    close(*results, 1e-12 if dtype == F64 else 1e-4)


def test_packed_weights_refuse_other_rows():
    packed = PackedLinear(*[structure(Space("2x1o"))] * 2, {"1o": torch.eye(2)})
    for x in (torch.ones(1, 5), torch.ones(1, 6, dtype=F64)):
        with pytest.raises(ValueError, match="rows of 6 numbers in torch.float32"):
            packed(x)


@each_kernel
def test_features_are_narrowed_to_what_is_read(backend):
    hidden = "4x0e+6x1o+3x2e"
    writers = [EquivariantLinear(space, hidden, dtype=F64) for space in ("2x0e+5x1o+2x2e", "3x1o")]
    readers = [EquivariantLinear(hidden, space, bias=True, dtype=F64) for space in ("2x0e+2x1o+2x2e", "0e+3x1o+2x2e")]
    torch.nn.init.normal_(readers[0].bias)
    xs = [layer.in_space.randn(3, dtype=F64).requires_grad_() for layer in writers]
    with running_on(backend):
        folded = ([FoldedLinear.of(f, f.in_space, f.out_space, F64) for f in each] for each in (writers, readers))
        writing, reading = narrowed(*folded)
        h = sum(layer(x, None) for layer, x in zip(writing, xs, strict=True))
        expected = writers[0](xs[0]) + writers[1](xs[1])
        close([layer(h, None) for layer in reading], [layer(expected) for layer in readers])
    assert writing[0].outputs == Space("4x0e+5x1o+3x2e")
    close(h[:, :4], expected[:, :4])
