import copy
import ctypes
import dataclasses
import functools
import io
from collections import deque
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from eqlayers.adapters.snapshot import Snapshot
from eqlayers.backends.cpu import library
from eqlayers.backends.cpu.fingerprint import Memory
from tests.adapters.twins import WRITES, pickled


@dataclasses.dataclass
class Options:
    scale: float = 1.0


def network():
    model = nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4), nn.LeakyReLU(0.1)).eval()
    model.settings = {"sizes": [1, 2], "scales": np.ones(2)}
    model[0].options = SimpleNamespace(inner=Options())
    return model


def mapped(model, tmp_path):
    torch.save(model, tmp_path / "model.pt")
    return torch.load(tmp_path / "model.pt", weights_only=False, mmap=True)


SOURCES = {
    "built": lambda model, _: model,
    "loaded": lambda model, _: pickled(model),
    "mapped": mapped,
    "shared": lambda model, _: model.share_memory(),
}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("how", WRITES)
def test_each_observer_sees_each_write_in_any_memory(how, source, tmp_path):
    model = SOURCES[source](network(), tmp_path)
    for _ in range(2):
        observers = [Snapshot([model]) for _ in range(2)]
        assert all(observer.holds([model]) for observer in observers)
        WRITES[how](model[0], "weight")
        assert not any(observer.holds([model]) for observer in observers * 2)


CHANGES = {
    "an attribute": lambda model: setattr(model[2], "negative_slope", 0.2),
    "a list": lambda model: model.settings["sizes"].append(3),
    "an array": lambda model: model.settings["scales"].fill(2),
    "a record": lambda model: setattr(model[0].options.inner, "scale", 2.0),
    "a write through a raw pointer": lambda model: ctypes.memset(model[1].running_var.data_ptr(), 0, 4),
    "exchanged rows": lambda model: model[0].weight.data.copy_(model[0].weight.data.flip(0)),
    "a class": lambda model: setattr(model[2], "__class__", nn.ReLU),
    "a hook": lambda model: model[1].register_forward_pre_hook(print),
    "the order": lambda model: model.insert(2, model.pop(0)),
    "the mode": lambda model: model[1].train(),
    "a transposed weight": lambda model: setattr(model[0].weight, "data", model[0].weight.data.T),
    "exchanged weights": lambda model: torch.utils.swap_tensors(model[1].weight, model[1].bias),
    "a cast": lambda model: model.double(),
    "a move": lambda model: model.to("meta"),
    "a new buffer": lambda model: setattr(model[1], "running_mean", torch.ones(4)),
}


@pytest.mark.parametrize("name", CHANGES)
def test_other_changes(name):
    model = network()
    observer = Snapshot([model])
    CHANGES[name](model)
    assert not observer.holds([model])


@pytest.mark.parametrize("is_early", [True, False])
def test_an_array_that_shares_a_weight_s_memory_keeps_doing_so(is_early):
    model = network()
    view = model[0].weight.detach().numpy() if is_early else None
    observer = Snapshot([model])
    view = view if is_early else model[0].weight.detach().numpy()
    assert observer.holds([model]) and observer.holds([model])
    view[0, 0] = 7
    assert model[0].weight[0, 0] == 7 and not observer.holds([model])


def test_another_row_of_one_population():
    model, population = network(), torch.randn(2, 4)
    model[0].bias.data = population[0]
    observer = Snapshot([model])
    model[0].bias.data = population[1]
    assert not observer.holds([model])


@pytest.mark.parametrize("source", ["built", "loaded"])
def test_what_changes_nothing_is_no_change(source):
    model = SOURCES[source](network(), None)
    observer = Snapshot([model])
    model(torch.ones(2, 4)).sum().backward()
    model.load_state_dict(copy.deepcopy(model).state_dict())
    torch.save(model, io.BytesIO())
    model[2].negative_slope, model[1].running_mean = 1 / 10, torch.zeros(4)
    assert observer.holds([model])
    model[1].running_mean.data.add_(1)
    assert not observer.holds([model])


def test_without_weights_it_follows_the_constants_alone():
    model = network()
    observer = Snapshot([model], weights=False)
    model.train()[0].weight.data.mul_(2)
    assert observer.holds([model])
    model[1].running_var.data.mul_(2)
    assert not observer.holds([model])


def test_a_weight_may_be_offloaded_and_brought_back():
    model = network()
    weight, observer = model[0].weight.data, Snapshot([model])
    saved = weight.clone()
    for values, holds in ((saved, True), (2 * saved, False)):
        weight.untyped_storage().resize_(0)
        assert not observer.holds([model]) and Snapshot([model]).holds([model])
        weight.untyped_storage().resize_(saved.nbytes)
        weight.copy_(values)
        assert observer.holds([model]) == holds


@given(st.integers(1, 700_000), st.integers(0, 3), st.data())
def test_the_kernel_s_fingerprint_is_pytorch_s_and_shows_any_bit(size, start, data):
    values = np.random.default_rng(size).integers(0, data.draw(st.sampled_from([1, 256])), size + 4, dtype=np.uint8)
    memory = Memory([(values.ctypes.data + start, size)])
    before = memory.fingerprint()
    for name in library.available():
        with mock.patch.object(library, "chosen", name):
            assert memory.fingerprint() == before
    values[:start], values[start + size :] = 7, 7
    assert memory.fingerprint() == before
    values[start + data.draw(st.integers(0, size - 1))] ^= 1 << data.draw(st.integers(0, 7))
    assert memory.fingerprint() != before


class Slope(nn.LeakyReLU):
    pass


@dataclasses.dataclass
class Scaling:
    scale: float = 1.0

    def __call__(self, x):
        return self.scale * x


def wrapped(function):
    return functools.wraps(function)(lambda *arguments: function(*arguments))


@pytest.mark.parametrize(
    "value, doubt",
    [
        (Slope(), "its Slope is no class of the package"),
        (torch.jit.script(Slope()), "its Slope is a program's TorchScript"),
        (Scaling(), "Scaling.__call__ is not the package's own code"),
        (wrapped(nn.functional.silu), "Linear.extra is a program's function"),
        (torch.no_grad()(lambda x: x), "Linear.extra is a program's function"),
        ([functools.partial(wrapped, 1)], "Linear.extra is a program's function"),
        (deque(), "Linear.extra is a deque, whose changes cannot be seen"),
        (torch.eye(2).to_sparse(), "Linear.extra is a Tensor"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_foreign_code_and_unseen_state_raise_doubt(value, doubt):
    model = network()
    model[0].act = functools.partial(nn.functional.silu, inplace=False)
    model[0].register_forward_hook(lambda *_: None)
    assert Snapshot([model]).doubt is None
    model[0].extra = value
    assert doubt in Snapshot([model]).doubt


@pytest.mark.parametrize("patch", [wrapped, functools.partialmethod, lambda method: mock.Mock(wraps=method)])
def test_a_patched_class_of_torch_s(patch, monkeypatch):
    model = network()
    observer = Snapshot([model])
    monkeypatch.setattr(nn.Linear, "forward", patch(wrapped(nn.Linear.forward)))
    assert not observer.holds([model]) and "Linear.forward" in Snapshot([model]).doubt
