"""The checks excuse rounding noise and nothing else: planted faults are found, and right models pass."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from eqlayers import CartesianHarmonics, EquivariantLinear, NormLayer
from eqlayers.testing import assert_equivariant, assert_equivariant_on

F32, F64 = torch.float32, torch.float64
OUTPUTS = {"energy": "T0", "forces": "T1"}


class Pairs(nn.Module):
    """A pair potential. A fault stretches x in one of its results. It takes bonds at the positions' precision."""

    def __init__(self, fault=0.0, place="forces", offset=0.0, inner=None):
        super().__init__()
        self.fault, self.place, self.offset, self.inner = fault, place, offset, inner
        self.unused = nn.Parameter(torch.ones(3, dtype=torch.bfloat16))

    def forward(self, pos, edges):
        bonds = (pos[edges[0]] - pos[edges[1]]).to(self.inner or pos.dtype)
        stretch = {key: bonds.new_tensor([1 + self.fault * (key == self.place), 1, 1]) for key in OUTPUTS}
        lengths = bonds.norm(dim=1, keepdim=True)
        pulls = bonds * stretch["forces"] * (-lengths).exp() * (3 * lengths).cos()
        energy = (-(bonds * stretch["energy"]).norm(dim=1)).exp().sum()
        forces = torch.zeros_like(pos).index_add(0, edges[0], pulls.to(pos.dtype))
        return {"energy": energy.to(pos.dtype) + self.offset, "forces": forces}


def cluster(atoms, seed=0, away=0.0, dtype=F32):
    pos = 1.2 * torch.randn(atoms, 3, dtype=F64, generator=torch.Generator().manual_seed(seed))
    return (pos + away).to(dtype), (1 - torch.eye(atoms)).nonzero().T


def check(model, data, **options):
    assert_equivariant_on(model, data, ["position"], OUTPUTS, **options)


seeds, atoms = st.integers(0, 1000), st.integers(3, 12)
precisions = st.sampled_from([(F32, None), (F64, None), (F64, F32)])


@given(atoms, seeds, st.sampled_from([0, 30, 300]), st.sampled_from([0, -100]), precisions)
def test_right_models_pass(count, seed, away, offset, precision):
    check(Pairs(offset=offset, inner=precision[1]), cluster(count, seed, away, precision[0]), seed=seed)


@settings(max_examples=80)
@given(
    atoms,
    seeds,
    st.sampled_from([0, 300, 1e4, 1e7]),
    st.sampled_from([0, -4200, -1e6, 1e9]),
    precisions,
    st.sampled_from([0.03, 0.1, 1]),
    st.sampled_from(list(OUTPUTS)),
)
def test_planted_faults_never_pass(count, seed, away, offset, precision, fault, place):
    is_clear = precision[0] == F64 and precision[1] is None or away <= 300 and (offset == 0 or place == "forces")
    with pytest.raises(AssertionError, match=f"not equivariant .* output '{place}'" if is_clear else None):
        check(Pairs(fault, place, offset, precision[1]), cluster(count, seed, away, precision[0]), seed=seed)


@pytest.mark.parametrize("disorder", [0, 0.01])
def test_a_large_crystal_even_if_its_forces_vanish(disorder):
    sites = torch.cartesian_prod(torch.arange(16), torch.arange(10), torch.arange(10))
    steps = torch.cat([torch.eye(3), -torch.eye(3)]).long()
    target = ((sites[:, None] + steps) % torch.tensor([16, 10, 10]) * torch.tensor([100, 10, 1])).sum(2).flatten()
    source = torch.arange(1600).repeat_interleave(6)
    shifts = (sites[source] + steps.repeat(1600, 1) - sites[target]).float()

    def springs(pos, cell, fault):
        bonds = pos[target] + shifts @ cell - pos[source]
        pulls = bonds * (bonds.norm(dim=1, keepdim=True) - 2) * torch.tensor([1 + fault, 1, 1])
        return torch.zeros_like(pos).index_add(0, source, pulls)

    pos, cell = 3 * sites + disorder * torch.randn(1600, 3), 3 * torch.eye(3)
    assert_equivariant_on(springs, (pos, cell, 0), ["position", "T1"], "T1")
    with pytest.raises(AssertionError, match="not equivariant under a rotation"):
        assert_equivariant_on(springs, (pos, cell, 0.03), ["position", "T1"], "T1")


@pytest.mark.parametrize("away, offset, term", [(1e5, 0, "forces"), (0, -1e7, "energy")])
def test_too_much_noise_is_reported_and_float64_settles_it(away, offset, term):
    with pytest.raises(AssertionError, match=f"cannot judge .* '{term}'.* noise in float32 .* Check it in float64"):
        check(Pairs(offset=offset), cluster(9, away=away))
    check(Pairs(offset=offset), cluster(9, away=away, dtype=F64))


def test_half_precision_excuses_its_own_noise_alone():
    for dtype in (torch.bfloat16, torch.float16):
        check(Pairs(inner=dtype), cluster(9))
    with pytest.raises(AssertionError, match="not equivariant"):
        check(Pairs(0.03, inner=torch.float16), cluster(9))
    with pytest.raises(AssertionError, match="not equivariant"):
        check(Pairs(1e-7), cluster(9, dtype=F64))


def test_the_culprit_is_found_far_from_the_origin():
    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.second = EquivariantLinear("T1", "T1"), nn.Linear(3, 3, bias=False)
            self.second.weight.data = torch.diag(torch.tensor([1.1, 1, 1]))

        def forward(self, pos):
            return self.second(self.first(pos - pos.mean(0)))

    with pytest.raises(AssertionError, match=r"is 'second' \(Linear\)"):
        assert_equivariant_on(Model(), cluster(9, away=300)[0], "position", "T1")


@pytest.mark.parametrize("offset", [-4200, 1e6, 1e9])
def test_a_constant_hides_no_fault_of_a_function(offset):
    with pytest.raises(AssertionError):
        assert_equivariant(lambda v: offset + 0.1 * v[:, :1], "T1", "T0")
    with pytest.raises(AssertionError):
        assert_equivariant(lambda v: (offset + 0.1 * v[:, :1].float()).double(), "T1", "T0", dtype=F64)
    assert_equivariant(lambda v: offset + v.square().sum(1, keepdim=True), "T1", "T0", dtype=F64)


def test_an_unused_parameter_hides_no_fault_of_a_function():
    model = nn.Sequential(EquivariantLinear("T1", "T1"))
    model.unused = nn.Parameter(torch.ones(1, dtype=torch.bfloat16))
    assert_equivariant(model, "T1", "T1")
    model.register_forward_hook(lambda module, inputs, y: y * y.new_tensor([1.01, 1, 1]))
    with pytest.raises(AssertionError, match="not equivariant"):
        assert_equivariant(model, "T1", "T1")


@pytest.mark.parametrize("dtype", [torch.bfloat16, F32, F64])
def test_terms_that_are_constant_or_nearly_so_pass(dtype):
    harmonics, norm = CartesianHarmonics(2, True, dtype=dtype), NormLayer("T1", dtype=dtype)
    assert_equivariant(harmonics, "T1", harmonics.out_space)
    assert_equivariant(lambda v: norm(v).square().sum(1, keepdim=True), "T1", "T0", dtype=dtype)
    assert_equivariant_on(harmonics, 1e-2 * torch.randn(5, 3, dtype=dtype), "T1", harmonics.out_space)


@pytest.mark.parametrize("tolerance", [math.nan, -1e-3])
def test_a_tolerance_that_is_no_error_is_refused(tolerance):
    with pytest.raises(ValueError, match="tolerance"):
        assert_equivariant(torch.relu, "T1", "T1", tolerance=tolerance)
    with pytest.raises(ValueError, match="tolerance"):
        assert_equivariant_on(torch.relu, torch.randn(4, 3), "position", "T1", tolerance=tolerance)


def test_a_given_tolerance_excuses_a_small_fault():
    check(Pairs(0.03), cluster(9), tolerance=0.1)
