"""``assert_equivariant_on``, on whole models with faults put into them."""

import copy
import threading
from collections import namedtuple
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn
from torch_geometric.data import Batch, Data
from torch_geometric.nn import SchNet

from eqlayers import CartesianHarmonics, Convolution, Dropout, EquivariantLinear, GatedActivation, RadialBasis, Space
from eqlayers.testing import assert_equivariant_on

INPUTS = {"pos": "position", "cell": "3xT1"}
OUTPUTS = {"energy": "T0", "forces": "T1", "dipole": "T1", "stress": "[ij=ji]"}


class Bonds(nn.Module):
    def forward(self, pos, cell, shifts, edge_index):
        return pos[edge_index[0]] - pos[edge_index[1]] + shifts @ cell


class Potential(nn.Module):
    def __init__(self):
        super().__init__()
        space, self.bonds = Space("4xS0+4xS1+4xS2"), Bonds()
        self.harmonics, self.basis = CartesianHarmonics(2, True, True), RadialBasis(3, 9.0)
        self.conv = Convolution("4xS0", self.harmonics.out_space, space)
        self.embedding, self.filter = nn.Embedding(9, 4), nn.Linear(3, self.conv.weight_numel)
        self.update = nn.Sequential(EquivariantLinear(space, space), nn.Identity(), GatedActivation(space))
        self.head, self.between = EquivariantLinear(space, "T0+T1+[ij=ji]"), lambda x: x

    def forward(self, data):
        data["pos"].requires_grad_()
        bonds = self.bonds(data["pos"], data["cell"], data["shifts"], data["edge_index"])
        weights = self.filter(self.basis(bonds.norm(dim=1)))
        x = self.update(self.conv(self.embedding(data["z"]), self.harmonics(bonds), weights, data["edge_index"]))
        energy, dipole, stress = self.head(self.between(x)).sum(0).split([1, 3, 9])
        data["forces"] = -torch.autograd.grad(energy, data["pos"])[0]
        return {"energy": energy[0] - 1e4, "forces": data["forces"], "dipole": dipole, "stress": stress.view(1, 3, 3)}


def crystal(pos=None):
    pos = torch.randn(5, 3) if pos is None else pos
    edge_index = (1 - torch.eye(len(pos))).nonzero().T
    shifts = torch.randint(-1, 2, (edge_index.shape[1], 3)).float()
    return {
        "pos": pos,
        "cell": 2 * torch.eye(3),
        "z": torch.tensor([6, 1, 1, 1, 1]),
        "shifts": shifts,
        "edge_index": edge_index,
    }


@pytest.mark.parametrize("kind", [dict, Data])
def test_a_sound_model_passes_and_its_data_stays(kind):
    data = kind(**crystal())
    model, before = Potential(), copy.deepcopy(data)
    state = torch.get_rng_state()
    assert_equivariant_on(model, data, INPUTS, OUTPUTS)
    assert set(data.keys()) == set(before.keys()) and all(torch.equal(data[key], x) for key, x in before.items())
    assert not data["pos"].requires_grad and torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_dipole_of_methane_raises_no_alarm(dtype):
    data = crystal(0.63 * torch.tensor([[0.0, 0, 0], [1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]))
    data |= {key: data[key].to(dtype) * (key != "shifts") for key in ("pos", "cell", "shifts")}
    model = Potential().to(dtype)
    assert model(dict(data))["dipole"].norm() < 1e-5
    assert_equivariant_on(model, data, INPUTS, OUTPUTS)
    model.head = nn.Sequential(model.head, nn.ReLU())
    with pytest.raises(AssertionError, match=r"is 'head.1' \(ReLU\)"):
        assert_equivariant_on(model, data, INPUTS, OUTPUTS)


class Anchored(Bonds):
    def forward(self, pos, *rest):
        return super().forward(pos, *rest) + 0.1 * pos[0]


@pytest.mark.parametrize(
    "name, fault, message",
    [
        (
            "update.1",
            nn.ReLU(),
            r"under a rotation: .* first submodule that breaks the symmetry is 'update.1' \(ReLU\)",
        ),
        ("update.2", nn.LayerNorm(52), r"is 'update.2' \(LayerNorm\)"),
        ("update.1", Dropout("4xS0+4xS1+4xS2"), r"is 'update.1' \(Dropout\).* call eval"),
        ("between", torch.tanh, r"in the forward of the model \(Potential\), before it calls 'head'"),
        ("bonds", Anchored(), r"under a translation: .* is 'bonds' \(Anchored\)"),
    ],
)
def test_the_first_fault_is_named(name, fault, message):
    model = Potential()
    parent, _, child = name.rpartition(".")
    setattr(model.get_submodule(parent), child, fault)
    with pytest.raises(AssertionError, match=message):
        assert_equivariant_on(model, crystal(), INPUTS, OUTPUTS)
    assert not any(module._forward_hooks or module._forward_pre_hooks for module in model.modules())


@pytest.mark.parametrize("kind", [dict, Data])
def test_nested_data_is_copied_too(kind):
    def meddling(data):
        data["extras"]["scales"][0].mul_(2), data["extras"]["scales"].append(None), data["settings"].array.fill(7)
        data["settings"].computed.detach().zero_()
        return data["pos"] * data["extras"]["scales"][0]

    settings = SimpleNamespace(array=np.zeros(2), computed=2 * torch.ones(1, requires_grad=True))
    data = kind(pos=torch.randn(4, 3), extras={"scales": [torch.ones(1)], "lock": threading.Lock()}, settings=settings)
    assert_equivariant_on(meddling, data, {"pos": "T1"}, "T1")
    assert data["extras"]["scales"] == [1] and not settings.array.any() and settings.computed == 2


def test_a_forgotten_cell_and_a_wrong_parity():
    with pytest.raises(AssertionError, match="under a rotation"):
        assert_equivariant_on(Potential(), crystal(), {"pos": "position"}, OUTPUTS)
    with pytest.raises(AssertionError, match="reflection: .* output 'dipole', T1e. No submodule changes .* parities"):
        assert_equivariant_on(Potential(), crystal(), INPUTS, {"dipole": "T1e"})
    assert_equivariant_on(Potential(), crystal(), INPUTS, {"dipole": Space("T1e", group="SO3")})


def test_positions_may_pass_through_a_model():
    class Step(nn.Module):
        def forward(self, pos):
            return pos + 0.1 * (pos - pos.mean(0))

    class Pull(nn.Module):
        def forward(self, pos):
            return 0.9 * pos

    assert_equivariant_on(nn.Sequential(Step(), Step()), torch.randn(4, 3), "position", "position")
    with pytest.raises(AssertionError, match=r"translation: .* is '1' \(Pull\)"):
        assert_equivariant_on(
            nn.Sequential(Step(), Pull(), Step()), (torch.randn(4, 3),), {0: "position"}, ["position"]
        )


def test_torch_geometric_s_schnet_on_a_tuple_and_on_a_batch():
    def pairs(pos, batch):
        edge_index = ((batch[:, None] == batch) & ~torch.eye(len(pos), dtype=torch.bool)).nonzero().T
        return edge_index, (pos[edge_index[0]] - pos[edge_index[1]]).norm(dim=1)

    model = SchNet(8, 8, 2, 5, interaction_graph=pairs)
    batch = Batch.from_data_list([Data(z=torch.tensor([8, 1, 1]), pos=torch.randn(3, 3)) for _ in range(2)])
    assert_equivariant_on(model, (batch.z, batch.pos, batch.batch), [None, "position"], "T0")
    result = namedtuple("Result", "count energy")
    assert_equivariant_on(
        lambda b: result(b.num_graphs, model(b.z, b.pos, b.batch)), batch, {"pos": "position"}, {"energy": "T0"}
    )


@pytest.mark.parametrize(
    "inputs, outputs, error, message",
    [
        ({"positions": "position"}, OUTPUTS, ValueError, "the data has no entry 'positions'; it has 'pos', 'cell'"),
        (INPUTS, {"force": "T1"}, ValueError, "result has no entry 'force'"),
        (INPUTS, {"forces": "T2"}, ValueError, r"shape \(5, 3\), whose last axes do not hold the 9 numbers"),
        ({"z": "T0"}, OUTPUTS, TypeError, "'z' is torch.int64"),
        ({}, OUTPUTS, ValueError, "at least one input"),
    ],
)
def test_bad_names(inputs, outputs, error, message):
    with pytest.raises(error, match=message):
        assert_equivariant_on(Potential(), crystal(), inputs, outputs)
