import copy
import io
from unittest import mock

import numpy as np
import pytest
import torch
from torch import nn

from eqlayers.adapters import snapshot
from eqlayers.adapters.snapshot import Snapshot
from tests.adapters.twins import WRITES, pickled


def network():
    model = nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4), nn.LeakyReLU(0.1)).eval()
    model.settings = {"sizes": [1, 2], "scales": np.ones(2)}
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
def test_what_changes_nothing_is_no_change_and_soon_reads_no_weight(source):
    model = SOURCES[source](network(), None)
    observer = Snapshot([model])
    model(torch.ones(2, 4)).sum().backward()
    model.load_state_dict(copy.deepcopy(model).state_dict())
    torch.save(model, io.BytesIO())
    model[2].negative_slope, model[1].running_mean = 1 / 10, torch.zeros(4)
    assert observer.holds([model])
    model(torch.ones(2, 4))
    with mock.patch.object(snapshot, "_digest", side_effect=AssertionError):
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
