import ase.build
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from eqlayers.molecules.config import ModelConfig
from eqlayers.molecules.model.graph import find_neighbours
from eqlayers.molecules.model.molecular import molecular_model
from eqlayers.molecules.model.network import radial_functions
from eqlayers.molecules.model.readout import invariants
from eqlayers.molecules.model.references import References
from eqlayers.molecules.training.soap import Soap
from tests.reference import F64, close, elements, power, randomized

READOUTS = {"sum": 0, "pool": 0, "extent": 0, "dipole": 1, "polarizability": 2}


@pytest.fixture(params=["skeleton", "manybody", "cartesian"])
def model(request):
    def make(readout="sum", max_rank=2, smooth=False):
        count = {"pool": 1, "dipole": 1, "extent": 6}.get(readout, 3)
        references = References(readout, (1, 6, 8), tuple(torch.rand(count).tolist()), 2.0)
        config = ModelConfig(max_rank, 8, 8, 2, 4.0, 6, request.param, smooth=smooth)
        return randomized(molecular_model(config, references)).double()

    return make


def inputs(*names):
    molecules = [ase.build.molecule(name) for name in names]
    z = torch.cat([torch.from_numpy(m.numbers) for m in molecules])
    pos = torch.cat([torch.from_numpy(m.positions) for m in molecules])
    return z, pos, torch.arange(len(names)).repeat_interleave(torch.tensor([len(m) for m in molecules]))


@given(st.lists(st.integers(1, 12), min_size=1, max_size=4), st.floats(0.3, 4))
def test_neighbours_are_the_pairs_within_the_cutoff(sizes, cutoff):
    batch = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    pos = torch.randn(len(batch), 3, dtype=F64)
    index, reverse, present = find_neighbours(pos, batch, cutoff)
    expected = (torch.cdist(pos, pos) <= cutoff) & (batch[:, None] == batch) & ~torch.eye(len(batch), dtype=torch.bool)
    own = torch.arange(len(batch))[:, None].expand_as(index)
    assert sorted(torch.stack([own[present], index[present]], 1).tolist()) == expected.nonzero().tolist()
    assert torch.equal(index.flatten()[reverse], own) and torch.equal(own.flatten()[reverse], index)


@pytest.mark.parametrize("max_rank", range(5))
@pytest.mark.parametrize("readout", READOUTS)
def test_rotation_reflection_translation_and_atom_order(model, readout, max_rank):
    network, (z, pos, batch) = model(readout, max_rank), inputs("CH3CH2OH")
    pos = pos + 0.1 * torch.randn_like(pos)
    y = network(z, pos, batch)
    for g in elements("O3", 2):
        order = torch.randperm(len(z))
        moved = network(z[order], pos[order] @ g.T + 50 * torch.randn(3, dtype=F64), batch)
        assert (moved - y @ power(g, READOUTS[readout]).T).norm() < 1e-11 * y.norm()
    assert (network(z, 1.1 * pos, batch) - y).norm() > 1e-6 * y.norm()
    y.sum().backward()
    assert all(parameter.grad is not None for parameter in network.parameters())  # as DDP requires


@pytest.mark.parametrize("readout", READOUTS)
def test_molecules_in_a_batch_do_not_interact(model, readout):
    network, names = model(readout), ("H2O", "C", "C6H6")
    close(network(*inputs(*names)), torch.cat([network(*inputs(name)) for name in names]), 1e-9)


@pytest.mark.parametrize(
    "model, smooth",
    [("skeleton", False), ("manybody", False), ("manybody", True), ("cartesian", False)],
    indirect=["model"],
)
def test_the_energy_is_smooth_at_the_cutoff(model, smooth):
    network, z, batch = model(smooth=smooth), torch.tensor([6, 8]), torch.tensor([0, 0])
    inside, outside = (network(z, torch.tensor([[0, 0, 0], [r, 0, 0]], dtype=F64), batch) for r in (3.9999, 4.0001))
    close(inside, outside, 1e-6)  # a kink would leave 1e-4


def test_the_smooth_basis_has_the_values_that_checkpoints_rely_on():
    """From 2.8 Å to 0.7 Å is half a period of the first wave, and 1.4 Å is halfway in the logarithm."""
    size = ModelConfig(1, 8, 8, 2, 2.8, 3, "manybody", smooth=True).size
    basis, envelope = radial_functions(torch.tensor([[2.8], [1.4], [0.7]], dtype=F64), size)
    close(basis, 2**0.5 * torch.tensor([[1, 1 / 2, 1 / 3], [0, -1 / 2, 0], [-1, 1 / 2, -1 / 3]], dtype=F64))
    close(envelope[:, 0], torch.tensor([0, (15 / 16) ** 3 / 0.49, (255 / 256) ** 3 / 0.1225], dtype=F64))


def test_forces_and_their_derivatives(model):
    network, (z, pos, batch) = model(), inputs("CH4", "H2O")
    pos.requires_grad_()
    assert torch.autograd.gradcheck(lambda p: network(z, p, batch), pos, fast_mode=True)
    assert torch.autograd.gradgradcheck(lambda p: network(z, p, batch), pos, fast_mode=True)


@pytest.mark.parametrize("readout", ["polarizability", "dipole"])
def test_gradients_are_finite_for_methane_and_for_one_atom(model, readout):
    network = model(readout).float()
    values = invariants(network(*inputs("CH4", "C")))
    close(values[:, 0], values[:, -1], 1e-3)
    (values - 13.2).abs().mean().backward()
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters())


def test_references_recover_atomic_energies():
    z, pos, batch = inputs("H2O", "CH4", "CO2", "C6H6")
    atomic = torch.tensor([0, -16e3, 0, 0, 0, 0, -1.03e6, 0, -2.04e6], dtype=F64)
    y = torch.zeros(4, 1, dtype=F64).index_add(0, batch, atomic[z, None])
    assert References.fit("sum", z, pos, batch, y).coefficients == pytest.approx([-16e3, -1.03e6, -2.04e6], abs=1e-6)


def test_soap_is_adam_on_vectors():
    ours, theirs = (torch.nn.Parameter(torch.ones(5, dtype=F64)) for _ in range(2))
    optimizers = Soap([ours], lr=0.1), torch.optim.Adam([theirs], lr=0.1, betas=(0.95, 0.99), eps=1e-10)
    for _ in range(20):
        ours.grad = theirs.grad = torch.randn(5, dtype=F64)
        for optimizer in optimizers:
            optimizer.step()
    close(ours, theirs, 1e-7)


def test_nesterov_momentum_is_that_of_sgd():
    """With gradients of ±1, Adam divides by one, so only its correction for the mean's start remains."""
    ours, theirs = (torch.nn.Parameter(torch.zeros(5, dtype=F64)) for _ in range(2))
    soap = Soap([ours], lr=1.0, betas=(0.9, 0.99), nesterov=True)
    sgd = torch.optim.SGD([theirs], momentum=0.9, nesterov=True)
    for step in range(1, 20):
        ours.grad = theirs.grad = torch.randn(5, dtype=F64).sign()
        sgd.param_groups[0]["lr"] = 0.1 / (1 - 0.9**step)
        soap.step()
        sgd.step()
    close(ours, theirs, 1e-7)


def test_soap_steps_along_the_polar_factor_of_a_constant_gradient():
    """In its singular bases the gradient is diagonal, and Adam turns each singular value into one."""
    gradient, weight = torch.randn(4, 4, dtype=F64), torch.nn.Parameter(torch.zeros(4, 4, dtype=F64))
    optimizer, weight.grad = Soap([weight], lr=1.0, betas=(0.5, 0.8), refresh=1), gradient
    for _ in range(300):
        before = weight.detach().clone()
        optimizer.step()
    u, _, vh = torch.linalg.svd(gradient)
    close(before - weight.detach(), u @ vh, 1e-4)
