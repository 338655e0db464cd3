from unittest import mock

import pytest

from eqlayers import accelerate
from eqlayers.backends.cpu import library
from tests.adapters import models
from tests.adapters.checks import (
    assert_interchangeable,
    assert_released_calculator_loads,
    assert_released_file_loads,
    assert_same_model,
    planned,
)
from tests.adapters.simulations import assert_follows_changes
from tests.reference import F64, default_dtype

pytestmark = pytest.mark.tools
ELEMENTS = [1, 6, 8]


@pytest.mark.parametrize("dtype, parity, tolerance", [("float32", False, 1e-4), ("float64", True, 1e-10)])
def test_nequip(dtype, parity, tolerance):
    model = models.make_nequip(ELEMENTS, dtype, num_layers=3, num_features=5, parity=parity)
    fast, batch = accelerate(model), models.nequip_batch(ELEMENTS, models.molecules(2))
    assert sum(name.endswith("tp_scatter") for name in planned(fast)) == 3
    assert_same_model(fast, model, batch, tolerance)
    assert_interchangeable(fast, model, batch, tolerance)


def test_a_model_that_the_last_release_saved():
    assert_released_file_loads("nequip.pt", lambda _: models.nequip_batch(ELEMENTS, models.molecules(1)))
    assert_released_calculator_loads("nequip_calculator.pt")


def test_a_model_that_nequip_would_compile(monkeypatch):
    monkeypatch.setattr("torch.compile", lambda model, **_: model)  # NequIP's own tracing is what failed
    sizes = {"num_layers": 2, "l_max": 1, "num_features": 3}
    model = models.make_nequip(ELEMENTS, "float64", **sizes, compile_mode="compile")
    fast, batch = accelerate(model), models.nequip_batch(ELEMENTS, models.molecules(2))
    with default_dtype(F64), mock.patch.object(library, "call", wraps=library.call) as call:
        assert_same_model(fast, model, batch, 1e-10)
        assert call.called
        fast.__class__ = type(model)  # as when a package brought a class of its own
        assert_same_model(fast, model, batch, 1e-10)


ZBL = {"_target_": "nequip.nn.pair_potential.ZBL", "units": "metal", "chemical_species": ["H", "C", "O"]}
BY_TYPE = {
    "pair_potential": ZBL,
    "per_edge_type_cutoff": {"H": 3.0, "C": {"H": 2.5, "C": 4.0, "O": 3.3}, "O": 4.5},
    "avg_num_neighbors": {"H": 3.0, "C": 5.0, "O": 9.0},
    "per_type_energy_scales": {"H": 0.5, "C": 1.5, "O": 2.0},
    "per_type_energy_shifts": {"H": -1.0, "C": -2.0, "O": -3.0},
    "parity": True,
}


@pytest.mark.parametrize("dtype, options, tolerance", [("float32", {}, 1e-4), ("float64", BY_TYPE, 1e-8)])
def test_the_calculator_follows_every_change(dtype, options, tolerance):
    model = models.make_nequip(ELEMENTS, dtype, num_layers=3, num_features=5, **options)
    original = models.nequip_calculator(model, energy_units_to_eV=0.5)
    with default_dtype(F64):  # as NequIP sets it, for positions
        assert_follows_changes(accelerate(original), original, (6, 8), tolerance)
