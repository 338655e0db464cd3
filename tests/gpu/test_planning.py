"""What needs no Triton: the plans, and the work around the launches."""

import pytest
import torch

from eqlayers import Convolution, SymmetricPower
from eqlayers.backends.cpu import library
from tests.counting import costs, triton_on_meta
from tests.gpu.compiling import pieces_of
from tests.gpu.convolutions import PUBLISHED, graph_inputs


@pytest.mark.parametrize("name", PUBLISHED)
def test_no_message_is_stored_and_no_operation_is_atomic(name):
    conv = Convolution(*PUBLISHED[name], device="meta")
    inputs = graph_inputs(conv, device="meta")
    with triton_on_meta():
        forward, both = costs(conv, inputs, order=0), costs(conv, inputs)
    assert forward.largest == 4 * 500 * conv.out_space.dim
    assert both.largest == inputs[2].nbytes  # the weights' gradient
    assert not any("atomic" in piece.source for piece in pieces_of(conv))


def test_all_work_stays_on_the_device_and_none_waits_for_it():
    power = SymmetricPower("8xT0+8xT1", "8xT2", 2, 3, device="meta")
    kind = torch.empty(5000, dtype=torch.long, device="meta")

    def batched(x):
        return torch.func.vmap(power, (0, None))(x, kind)

    with triton_on_meta():
        counted = costs(batched, [torch.empty(2, 5000, 32, device="meta")], power.parameters(), 2)
    assert counted.launches > 0 and counted.largest == 4 * 2 * 5000 * power.out_space.dim


def test_the_back_end_is_refused_without_triton(monkeypatch):
    monkeypatch.setattr(library.importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ValueError, match=r"Triton is not installed.*\[triton\]"):
        library._choose("triton")
