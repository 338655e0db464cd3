import math

import pytest
import torch
from e3nn import o3

from eqlayers import EquivariantLinear, Space
from eqlayers.testing import assert_equivariant, equivariance_error


def test_a_plain_linear_layer_fails():
    with pytest.raises(AssertionError, match=r"relative error \d"):
        assert_equivariant(torch.nn.Linear(9, 9), "T2", "T2")


def test_a_map_that_only_respects_rotations_fails():
    layer = EquivariantLinear(Space("T1", group="SO3"), "T2")
    assert_equivariant(layer, layer.in_space, "T2")
    assert equivariance_error(layer, "T1", "T2", trials=2) == pytest.approx(2)


def test_a_small_error_is_seen_in_double_precision():
    with pytest.raises(AssertionError):
        assert_equivariant(lambda x: x + 1e-8, "T1", "T1", dtype=torch.float64)


def test_several_inputs_and_outputs():
    def f(u, v):
        return (u * v).sum(1, keepdim=True), torch.linalg.cross(u, v)

    assert_equivariant(f, ["T1", o3.Irreps("1o")], ["T0", "T1e"])
    assert equivariance_error(f, ["T1", "T1"], ["T0", "T1"]) > 1
    with pytest.raises(ValueError, match="returned 2 outputs"):
        equivariance_error(f, ["T1", "T1"], "T0")


def test_edge_cases():
    state = torch.get_rng_state()
    assert equivariance_error(lambda x: x * math.nan, "T1", "T1") == math.inf
    assert equivariance_error(torch.zeros_like, "T1", "T1") == 0
    assert equivariance_error(lambda x: x.mul_(2), "T1", "T1", dtype=torch.float64) < 1e-14
    assert torch.equal(state, torch.get_rng_state())
    with pytest.raises(ValueError, match="trials >= 2"):
        equivariance_error(torch.clone, "T1", "T1", trials=1)
