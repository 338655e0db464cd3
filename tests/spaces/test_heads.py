import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from eqlayers import Space
from eqlayers.testing import assert_equivariant
from tests.reference import F64, LAYOUTS, spaces


@given(spaces, st.integers(1, 4), st.lists(st.integers(0, 2), max_size=2))
def test_a_head_is_a_run_of_each_term_s_channels(head, heads, batch):
    space = heads * head
    x = space.randn(*batch)
    split = space.split_heads(x, heads)
    axis = -1 if space.layout == "channels_last" else len(batch)
    for number in range(heads):
        assert torch.equal(
            split[..., number, :], head.join([part.chunk(heads, axis)[number] for part in space.split(x)])
        )
    assert torch.equal(space.merge_heads(split), x)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_torch_s_attention_is_equivariant_on_heads(layout):
    space = Space("4xT0 + 2xT1 + 2xT1e + 4xS2", layout=layout)

    def attend(*inputs):
        q, k, v = (space.split_heads(x, 2).transpose(0, 1) for x in inputs)
        return space.merge_heads(torch.nn.functional.scaled_dot_product_attention(q, k, v).transpose(0, 1))

    assert_equivariant(attend, [space] * 3, space, dtype=F64)


def test_heads_that_do_not_fit_are_refused():
    space = Space("4xT0 + 2xT1")
    for call, reason in (
        (lambda: space.split_heads(torch.zeros(10), 4), "4 heads cannot share the channels of 2xT1"),
        (lambda: space.split_heads(torch.zeros(10), 0), "whole number from 1"),
        (lambda: space.split_heads(torch.zeros(9), 2), "a last axis of 10"),
        (lambda: space.merge_heads(torch.zeros(5, 2)), "5 heads cannot share"),
        (lambda: space.merge_heads(torch.zeros(2, 7, 5)), "move the heads' axis back"),
    ):
        with pytest.raises(ValueError, match=reason):
            call()
