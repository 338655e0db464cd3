"""Against the real matgl, with random weights."""

import ase.io
import numpy as np
import pytest
import torch
from torch import nn

from eqlayers import accelerate
from tests.adapters import models
from tests.adapters.checks import assert_interchangeable, assert_near, assert_same_model, planned
from tests.adapters.simulations import assert_a_table_takes_over_smoothly, assert_follows_changes, assert_same_results
from tests.reference import F64, default_dtype
from tests.tools.commands import run

pytestmark = pytest.mark.tools
ELEMENTS = [1, 8, 12, 14]
FORMS = {
    "published": {},
    "gaussian": {
        "rbf_type": "Gaussian",
        "num_rbf": 5,
        "equivariance_invariance_group": "SO(3)",
        "activation_type": "tanh",
    },
}


def potential_of(name="published", dtype=torch.float32, **options):
    with default_dtype(dtype):
        potential = models.make_tensornet(ELEMENTS, **FORMS[name], **options)
    for name, weight in potential.named_parameters():
        if name.endswith("bias"):  # some start at zero
            nn.init.normal_(weight, std=0.3)
        elif "linears_tensor" in name:  # so that the interactions count
            weight.data *= 2
    return potential


def batch_of(potential):
    return models.matgl_batch(potential, [models.oxide(1), models.silicon((1, 1, 1), (14, 1))])


@pytest.mark.parametrize("name, dtype", [("published", torch.float32), ("gaussian", F64)])
def test_the_model_and_its_training(name, dtype):
    potential = potential_of(name, dtype)
    batch, tolerance = batch_of(potential), 1e-10 if dtype == F64 else 1e-4
    expected = potential(*batch)  # it leaves features behind, which refuse a copy
    fast = accelerate(potential)
    assert planned(fast) == {"model.tensor_embedding", "model.layers.0", "model.layers.1"}
    assert_near(fast(*batch)[:3], expected[:3], tolerance)
    assert_near(*(model.model.feature_dict.values() for model in (fast, potential)), tolerance)
    assert_same_model(fast, potential, batch, tolerance)


def test_weights_and_saved_models_pass_between_the_two(tmp_path):
    import matgl

    potential = potential_of("gaussian")
    fast, batch = accelerate(potential), batch_of(potential)
    fast.register_forward_hook(forget)
    assert_interchangeable(fast, potential, batch, 1e-4)
    fast.save(tmp_path)
    assert not any(b"eqlayers" in path.read_bytes() for path in tmp_path.iterdir())
    assert_near(matgl.load_model(tmp_path)(*batch)[:3], potential(*batch)[:3], 1e-5)


def forget(potential, *_):
    """With its features, matgl's model refuses a copy."""
    potential.model.feature_dict = {}


@pytest.mark.parametrize("name, dtype, voigt", [("published", torch.float32, False), ("gaussian", F64, True)])
def test_results_follow_every_change(name, dtype, voigt):
    original = models.matgl_calculator(
        potential_of(name, dtype), use_voigt=voigt, stress_unit="GPa" if voigt else "eV/A3"
    )
    fast = accelerate(original)
    assert not original.potential.model.feature_dict and fast.get_spin_polarized.__self__ is fast
    assert_follows_changes(fast, original, (14, 8), 1e-8 if dtype == F64 else 1e-4)
    assert not fast.potential.model.feature_dict


def test_a_table_takes_over_smoothly():
    assert_a_table_takes_over_smoothly(accelerate(models.matgl_calculator(potential_of())), models.oxide(1), 1e-4)


class Adapted(nn.Linear):
    """As a low-rank adapter does, it first changes nothing."""

    gain = 0.0

    def forward(self, x):
        return super().forward(x) + self.gain * x


def test_what_is_unknown_keeps_the_original_s_code(caplog):
    adapted = potential_of()
    adapted.model.layers[0].linears_tensor[1].__class__ = Adapted
    for potential, reason in (
        (adapted, "its Adapted is no class of the package"),
        (potential_of(potential={"calc_hessian": True}), "more or less"),
    ):
        original = models.matgl_calculator(potential)
        fast = accelerate(original)
        assert fast.simulation() is None and reason in caplog.text
        assert_same_results(fast, original, models.silicon((1, 1, 1))[:3], 1e-4)


SCRIPT = """units metal
read_data oxide.data
pair_style matgl
pair_coeff * * model Mg O
dump out all custom 1 dump.txt id type x y z fx fy fz
dump_modify out sort id format float %.9f
run 0
print "$(pe:%.9f) $(pxx:%.9f)" file totals.txt
"""


def test_lammps(tmp_path):
    atoms, potential = models.oxide((3, 1, 1)), potential_of()
    atoms.wrap()
    potential.save(tmp_path / "model")
    ase.io.write(tmp_path / "oxide.data", atoms, "lammps-data", masses=True)
    (tmp_path / "in.oxide").write_text(SCRIPT)
    run(tmp_path, "lmp", "-in", "in.oxide", fast=True, ranks=2)
    atoms.calc, (energy, pressure) = models.matgl_calculator(potential), np.loadtxt(tmp_path / "totals.txt")
    forces = ase.io.read(tmp_path / "dump.txt", format="lammps-dump-text", specorder=["Mg", "O"]).get_forces()
    np.testing.assert_allclose(forces, atoms.get_forces(), atol=1e-4 * np.abs(forces).max())
    assert energy == pytest.approx(atoms.get_potential_energy(), abs=1e-3)
    assert -pressure * ase.units.bar == pytest.approx(atoms.get_stress(voigt=False)[0, 0], rel=1e-3)
