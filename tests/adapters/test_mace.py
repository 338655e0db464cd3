"""Against the real mace-torch, which `make test-mace` installs in an environment of its own."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import torch

from eqlayers import accelerate
from tests.adapters import models
from tests.adapters.checks import (
    assert_interchangeable,
    assert_near,
    assert_released_file_loads,
    assert_same_model,
    planned,
)
from tests.reference import F64, default_dtype

pytestmark = pytest.mark.mace
ELEMENTS = [1, 6, 8, 14]


@pytest.fixture(autouse=True)
def _double_precision():
    with default_dtype(F64):
        yield


def small(**options):
    model = models.make_mace(ELEMENTS, **{"hidden": "6x0e+6x1o", "max_ell": 2, "r_max": 3.0} | options)
    return model, models.mace_batch(model, [*models.molecules(1), models.silicon((1, 1, 1))])


@pytest.mark.parametrize(
    "options",
    [
        {"max_ell": 3},
        {"hidden": "4x0e+4x1o+4x2e", "first": "RealAgnosticInteractionBlock", "correlation": 2},
        {"hidden": "4x0e", "first": "RealAgnosticDensityInteractionBlock", "use_agnostic_product": True},
        {"first": "RealAgnosticResidualNonLinearInteractionBlock"},
    ],
)
def test_results_and_gradients_agree(options):
    model, batch = small(**options)
    fast = accelerate(model)
    assert {"interactions.1.conv_tp", "interactions.1.skip_tp", "products.0.symmetric_contractions"} <= planned(fast)
    assert all(block.conv_fusion for block in fast.interactions) and not planned(model)
    assert_same_model(fast, model, batch, 1e-10)


def test_weights_and_copies():
    model, batch = small()
    assert_interchangeable(accelerate(model), model, batch, 1e-10)


def test_a_model_that_was_built_in_float32():
    with default_dtype(torch.float32):
        model, batch = small()
        fast = accelerate(model)
        assert_same_model(fast, model, batch, 1e-4)
    before = planned(fast)
    assert_same_model(fast.double(), model.double(), models.mace_batch(model, models.molecules(1)), 1e-10)
    assert planned(fast) == before


def test_mixtures_of_elements_and_their_gradients():
    model, batch = small()
    results = []
    mixture = batch["node_attrs"] + 0.1 * torch.rand_like(batch["node_attrs"])
    for network in (accelerate(model), model):
        given = mixture.clone().requires_grad_()
        energy = network(models.fresh(batch) | {"node_attrs": given}, compute_force=False)["energy"]
        results.append([energy, *torch.autograd.grad(energy.sum(), given)])
        results[-1].append(network(models.fresh(batch) | {"node_attrs": mixture})["forces"])
    assert_near(*results, 1e-10)


def test_mace_s_own_tools():
    from mace.calculators import MACECalculator
    from mace.tools.scripts_utils import extract_config_mace_model

    model, atoms = small()[0], models.silicon((1, 1, 1))
    fast, results = accelerate(model), []
    assert repr(extract_config_mace_model(fast)) == repr(extract_config_mace_model(model))
    for network in (fast, model):
        atoms.calc = MACECalculator(models=[network], default_dtype="float64")
        results.append(
            [atoms.get_forces(), atoms.get_stress(), atoms.calc.get_descriptors(atoms), atoms.calc.get_hessian(atoms)]
        )
    for one, other in zip(*results, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-10 * np.abs(other).max())


def test_the_example(capsys):
    runpy.run_path(str(Path(__file__).parents[2] / "examples/mace/dynamics.py"), run_name="__main__")
    assert "drift" in capsys.readouterr().out


def test_a_model_that_the_last_release_saved():
    with default_dtype(torch.float32):
        assert_released_file_loads("mace.pt", lambda model: models.mace_batch(model, models.molecules(1)))
