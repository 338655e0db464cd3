"""Nothing that a loader, an average, a cast or a fake mode does changes what a layer computes."""

import copy
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from eqlayers import CartesianHarmonics, Decomposition, EquivariantLinear
from eqlayers.backends.cpu import library
from tests.nn.layers import MAKERS, sample
from tests.reference import F64, close, randomized


@pytest.fixture(params=sorted({"torch", library.chosen}), autouse=True)
def backend(request, monkeypatch):
    monkeypatch.setattr(library, "chosen", request.param)


@pytest.fixture(params=MAKERS)
def make(request):
    return MAKERS[request.param]


def test_a_loader_that_replaces_buffers(make):
    layer, loaded = randomized(make(dtype=F64)), make(device="meta")
    for module, source in zip(loaded.modules(), layer.modules(), strict=True):
        module._parameters.update(source._parameters)
        for name, buffer in module._buffers.items():
            is_saved = name not in module._non_persistent_buffers_set  # as BatchNorm's statistics are
            module._buffers[name] = source._buffers[name] if is_saved else torch.full(buffer.shape, torch.nan)
    x = sample(layer, 3)
    close(loaded(x), layer(x))


def test_averages_and_writes_to_buffers(make):
    layer = randomized(make(dtype=F64))
    average, x = AveragedModel(layer, multi_avg_fn=get_ema_multi_avg_fn(0.9999), use_buffers=True), sample(layer, 3)
    for _ in range(5):
        average.update_parameters(layer)
    close(average(x), layer(x))
    for name, buffer in average.module.named_buffers():
        if name not in layer.state_dict():
            buffer.data.mul_(0.5)
    close(average(x), layer(x))


def test_a_cast_by_type(make):
    layer = randomized(make())
    x = sample(layer, 3)
    close(copy.deepcopy(layer).type(F64)(x), layer.double()(x))


def test_whole_numbers_get_the_float_result(make):
    layer = randomized(make(dtype=F64))
    x = (3 * sample(layer, 4)).long()
    close(layer(x), layer(x.double()))
    close(layer(x > 0), layer((x > 0).double()))


def test_whole_numbers_in_a_decomposition():
    ict = Decomposition("T2")
    close(ict.project(torch.arange(9), "0e"), 4 * torch.eye(3).flatten(), 1e-6)
    close(ict.from_spherical({"0e": torch.tensor([[3]])}), 3**0.5 * torch.eye(3).flatten(), 1e-6)


@pytest.mark.parametrize("saved, default", [(F64, torch.float32), (torch.float32, F64)])
def test_assigning_weights_beside_a_layer_that_has_none(saved, default):
    def network(**options):
        return nn.Sequential(CartesianHarmonics(2, **options), EquivariantLinear("T0+T1+T2", "T2", **options))

    source, loaded, x = network(dtype=saved), network(device="meta", dtype=default), torch.randn(4, 3, dtype=saved)
    loaded.load_state_dict(source.state_dict(), assign=True)
    close(loaded(x), source(x))


@pytest.mark.long
def test_fake_tensors_leave_the_caches_clean():
    script = """
import torch
from torch._subclasses import FakeTensorMode
from eqlayers.testing import assert_equivariant
from tests.nn.layers import MAKERS, ends, sample
with FakeTensorMode():
    for make in MAKERS.values():
        layer = make(dtype=torch.float64)
        assert layer(sample(layer, 3)).shape == (3, ends(layer)[1].dim)
for make in MAKERS.values():
    layer = make()
    assert_equivariant(layer, *ends(layer), trials=2)
"""
    if library.chosen == "torch":  # once is enough: the script makes its own choice
        subprocess.run([sys.executable, "-c", script], check=True)
