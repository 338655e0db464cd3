import pytest

from eqlayers import accelerate
from tests.adapters import models
from tests.adapters.checks import assert_interchangeable, assert_released_file_loads, assert_same_model, planned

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
