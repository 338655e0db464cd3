"""What holds for any accelerated model."""

import copy
import io
from pathlib import Path

import torch

from tests.adapters import models


def assert_near(actual, expected, tolerance):
    for one, other in zip(actual, expected, strict=True):
        assert (one - other).norm() <= tolerance * other.norm() + 1e-30


def assert_same_model(fast, model, batch, tolerance):
    assert_near(models.energy_and_forces(fast, batch), models.energy_and_forces(model, batch), tolerance)
    gradients = [torch.cat([g.flatten() for g in models.training_gradients(m, batch)]) for m in (fast, model)]
    assert_near(gradients[:1], gradients[1:], tolerance)


def assert_interchangeable(fast, model, batch, tolerance):
    """Weights load in both directions, and copies and saved models stay accelerated."""
    assert {k: v.shape for k, v in fast.state_dict().items()} == {k: v.shape for k, v in model.state_dict().items()}
    for source, target in ((fast, model), (model, fast)):
        with torch.no_grad():
            for parameter in source.parameters():
                parameter.mul_(1 + 0.1 * torch.randn_like(parameter))
        target.load_state_dict(source.state_dict())
        assert_near(models.energy_and_forces(fast, batch), models.energy_and_forces(model, batch), tolerance)
    file = io.BytesIO()
    torch.save(fast, file)
    for other in (copy.deepcopy(fast), torch.load(io.BytesIO(file.getvalue()), weights_only=False)):
        assert planned(other) == planned(fast)
        assert_near(models.energy_and_forces(other, batch), models.energy_and_forces(model, batch), tolerance)


def planned(model):
    return {name for name, module in model.named_modules() if hasattr(module, "current_plan") and module.current_plan()}


def assert_released_file_loads(name, batch_of):
    """A model that release a6085c6 accelerated and saved whole."""
    saved = torch.load(Path(__file__).parents[1] / "fixtures/modules_v2" / name, weights_only=False)
    assert planned(saved["model"])
    assert_near(models.energy_and_forces(saved["model"], batch_of(saved["model"]))[1:], [saved["forces"]], 1e-4)


def assert_released_calculator_loads(name):
    """One that release bf73c31 accelerated and saved whole."""
    saved = torch.load(Path(__file__).parents[1] / "fixtures/modules_v3" / name, weights_only=False)
    assert saved["calculator"].simulation() is not None
    forces = saved["calculator"].get_forces(models.molecules(1)[0])
    assert abs(forces - saved["forces"]).max() < 1e-4 * abs(forces).max()
