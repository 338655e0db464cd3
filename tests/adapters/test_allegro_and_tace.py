import pytest
import torch

from eqlayers import accelerate
from tests.adapters import models
from tests.adapters.checks import assert_same_model, planned
from tests.adapters.simulations import assert_follows_changes
from tests.reference import F64, close, default_dtype

pytestmark = pytest.mark.tools
ELEMENTS = [1, 6, 8]


@pytest.fixture(autouse=True)
def _double_precision():
    with default_dtype(F64):
        yield


@pytest.mark.parametrize("coupling", [True, False])
def test_allegro(coupling):
    model = models.make_allegro(ELEMENTS, "float64", num_tensor_features=5, tp_path_channel_coupling=coupling)
    fast = accelerate(model)
    products = [fast.get_submodule(name) for name in sorted(planned(fast)) if ".tps." in name]
    assert [product.w3j_is_ij_diagonal for product in products] == [False, True]
    assert_same_model(fast, model, models.nequip_batch(ELEMENTS, models.molecules(2)), 1e-10)
    for product in products:  # gradients with tangents take the PyTorch path
        x, y, centres = (
            torch.randn(3, 5 * product.base_dim1),
            torch.randn(2, 5 * product.base_dim2),
            torch.tensor([1, 0, 1]),
        )
        result, pull_back = torch.func.vjp(lambda x, y: product(x, y, centres), x, y)  # noqa: B023
        close(*torch.func.jvp(pull_back, (result,), (result,)))
        close(torch.func.jvp(pull_back, (result,), (result,))[0], pull_back(result))
    original = models.nequip_calculator(model)
    assert_follows_changes(accelerate(original), original, (6, 8), 1e-8)


def test_tace():
    model = models.make_tace(ELEMENTS, num_channel=4, lmax=2)
    fast = accelerate(model)
    replaced = {type(fast.get_submodule(name)).__name__ for name in planned(fast)}
    assert {"O3ScatterTensorProduct", "e3nnElementLinear", "Linear"} <= replaced
    assert list(fast.state_dict()) == list(model.state_dict())
    assert_same_model(fast, model, models.tace_batch(ELEMENTS, models.molecules(1)[0]), 1e-10)
