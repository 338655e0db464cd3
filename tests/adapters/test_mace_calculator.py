"""Against the real mace-torch, which `make test-mace` installs in an environment of its own."""

import copy
import logging
from unittest import mock

import numpy as np
import pytest
import torch
from ase import Atoms
from ase.calculators.lj import LennardJones
from ase.calculators.mixing import MixedCalculator, SumCalculator

from eqlayers import accelerate
from eqlayers.adapters.calculators import upkeep
from eqlayers.lammps.loading import load_model, read_options
from eqlayers.simulation import kept, radial
from eqlayers.simulation.neighbours import Neighbours
from tests.adapters import models
from tests.adapters.checks import assert_released_calculator_loads
from tests.adapters.simulations import (
    assert_a_table_takes_over_smoothly,
    assert_follows_changes,
    assert_same_results,
    counting_tables,
    energy_spread,
    with_tables,
)
from tests.reference import F64, default_dtype

pytestmark = pytest.mark.mace
ELEMENTS = [1, 6, 8, 14]
SMALL = {"hidden": "6x0e+6x1o", "max_ell": 2, "r_max": 4.0, "atomic_energies": np.arange(4.0), "avg_num_neighbors": 4}


@pytest.fixture(autouse=True)
def _double_precision():
    with default_dtype(F64):
        yield


def crystal():
    return models.silicon((1, 1, 1), (14, 8, 14, 6))


def nonlinear():
    from mace import modules

    name = "RealAgnosticResidualNonLinearInteractionBlock"
    options = {
        "interaction_cls": modules.interaction_classes[name],
        "use_agnostic_product": True,
        "apply_cutoff": False,
    }
    model = models.make_mace(ELEMENTS, first=name, **SMALL, **options)
    for block in model.interactions:
        torch.nn.init.normal_(block.source_embedding.weight)
        torch.nn.init.constant_(block.beta, 0.7)
    return model


MODELS = {
    "plain": lambda: models.make_mace(ELEMENTS, first="RealAgnosticInteractionBlock", **SMALL),
    "foundation": lambda: models.make_foundation_mace(
        ELEMENTS, **SMALL, atomic_inter_scale=0.7, atomic_inter_shift=2.0
    ),
    "nonlinear": nonlinear,
}


@pytest.mark.parametrize("name, dtype", [*((name, F64) for name in MODELS), ("foundation", torch.float32)])
def test_results_follow_every_change(name, dtype):
    with default_dtype(dtype):
        original = models.mace_calculator(MODELS[name](), compute_atomic_stresses=name == "plain")
    fast = accelerate(original)
    assert isinstance(fast, type(original)) and fast.implemented_properties == original.implemented_properties
    assert_follows_changes(fast, original, (14, 8), 1e-8 if dtype == F64 else 1e-4)


def test_a_committee_with_heads_in_other_units():
    options = SMALL | {"heads": ["a", "b"], "atomic_energies": np.arange(8.0).reshape(2, 4)}
    options |= {"atomic_inter_scale": [1.0, 2.0], "atomic_inter_shift": [0.5, -1.0]}
    committee = [models.make_mace(ELEMENTS, **options) for _ in range(2)]
    original = models.mace_calculator(*committee, head="b", energy_units_to_eV=0.5, length_units_to_A=2.0)
    fast, energies = accelerate(original), set()
    for head in "ba":
        for calculator in (fast, original):
            calculator.head = head
            calculator.reset()
        assert_same_results(fast, original, crystal(), 1e-8)
        assert fast.simulation() is not None and "forces_var" in fast.results
        energies.add(fast.results["energy"])
    assert len(energies) == 2


@pytest.fixture(scope="module")
def pair():
    with default_dtype(F64):
        original = models.mace_calculator(MODELS["foundation"]())
    return accelerate(original), original


def test_dynamics_drifts_no_more(pair):
    with with_tables():
        fast, original = (energy_spread(calculator, crystal(), 25) for calculator in pair)
    assert fast < 1.001 * original


def test_the_original_s_methods_errors_and_copies(pair):
    (fast, original), atoms = pair, crystal()
    np.testing.assert_allclose(fast.get_descriptors(atoms), original.get_descriptors(atoms), atol=1e-10)
    other = copy.deepcopy(fast)
    with with_tables():
        with torch.inference_mode():
            forces = other.get_forces(atoms)
        np.testing.assert_array_equal(forces, fast.get_forces(atoms))
    for _ in range(2):  # the second call must not find the last structure's results
        with pytest.raises(ValueError, match="26"):
            fast.get_potential_energy(Atoms("Fe"))
    assert accelerate(fast) is fast


def test_a_sum_of_calculators(pair):
    total = SumCalculator([pair[1], LennardJones()])
    fast = accelerate(total)
    assert fast.mixer.calcs[0].simulation() is not None and total.mixer.calcs[0] is pair[1]
    np.testing.assert_allclose(fast.get_forces(crystal()), total.get_forces(crystal()), atol=1e-8)


def test_mixtures_within_mixtures_have_weights_of_their_own(pair):
    mixed = MixedCalculator(pair[1], LennardJones(), 0.25, 0.75)
    fast = accelerate(SumCalculator([mixed]))
    fast.mixer.calcs[0].set_weights(2.0, 0.0)
    assert mixed.mixer.weights == [0.25, 0.75] and fast.mixer.calcs[0].mixer.calcs[0].simulation() is not None
    np.testing.assert_allclose(fast.get_forces(crystal()), 2 * pair[1].get_forces(crystal()), atol=1e-8)


def test_a_calculator_that_the_last_release_saved():
    with default_dtype(torch.float32):
        assert_released_calculator_loads("mace_calculator.pt")


@pytest.mark.parametrize(
    "name, value, reason", [("MOST_PAIRS", 3, "pairs of elements"), ("_TOLERANCE", {F64: 1e-20}, "accurate enough")]
)
def test_without_tables_the_network_is_evaluated(name, value, reason, pair, monkeypatch, caplog):
    monkeypatch.setattr(radial, name, value)
    monkeypatch.setattr(radial, "PRICE", 0)
    with caplog.at_level(logging.INFO, "eqlayers"):
        assert_same_results(accelerate(pair[1]), pair[1], crystal(), 1e-11)
    assert reason in caplog.text


def test_what_is_unknown_or_disagrees_keeps_the_exact_path(caplog):
    tampered = MODELS["plain"]()
    tampered.interactions[0].reshape = type(tampered.interactions[0].reshape)("6x1o+6x0e+6x2e")  # of MACE's own class
    attending = models.make_mace(ELEMENTS, first="RealAgnosticAttResidualInteractionBlock", **SMALL)
    for model, reason in ((tampered, "would differ"), (attending, "RealAgnosticAttResidualInteractionBlock")):
        original = models.mace_calculator(model)
        fast = accelerate(original)
        assert fast.simulation() is None and reason in caplog.text
        assert_same_results(fast, original, crystal(), 1e-11)


@pytest.mark.parametrize("dtype, tolerance", [(F64, 1e-8), (torch.float32, 1e-4)])
def test_a_table_takes_over_smoothly(dtype, tolerance):
    with default_dtype(dtype):
        fast = accelerate(models.mace_calculator(MODELS["foundation"]()))
        assert_a_table_takes_over_smoothly(fast, models.silicon((2, 1, 1), (14, 8)), tolerance)


def test_screening_makes_no_table_compares_every_element_and_keeps_within_the_bound(monkeypatch):
    elements = list(range(1, 61))
    options = SMALL | {"atomic_energies": np.arange(60.0), "max_ell": 1, "correlation": 2}
    original = models.mace_calculator(models.make_foundation_mace(elements, **options))
    monkeypatch.setattr(kept, "MOST_BYTES", 4000)  # less than two cells need
    with (
        counting_tables() as made,
        mock.patch.object(upkeep.Upkeep, "_try", autospec=True, side_effect=upkeep.Upkeep._try) as tried,
    ):
        fast = accelerate(original)
        made.reset_mock()
        for atoms in [*models.screening_cells(elements, 8)] * 2:
            assert_same_results(fast, original, atoms, 1e-10)
    assert {z for call in tried.call_args_list for z in call.args[3].numbers} == set(elements)
    assert not made.called and tried.call_count < 10 and 0 < fast.simulation().potentials[0].filters.nbytes <= 4000


def charged():
    return models.make_omol(ELEMENTS, 5, 2, r_max=4.0, max_ell=2, atomic_inter_scale=0.7)


def test_charge_and_spin():
    original, atoms, energies = models.mace_calculator(charged()), models.molecules(1)[0], set()
    fast = accelerate(original)
    for info in ({}, {"charge": 1}, {"spin": 2}, {"charge": -2.0, "spin": 3}, {"charge": 0, "spin": 1}):
        atoms.info.update(info)  # in place, with the same positions
        assert_same_results(fast, original, atoms, 1e-8)
        energies.add(round(fast.results["energy"], 6))
    assert len(energies) == 4 and fast.simulation() is not None
    for calculator in (fast, original):
        calculator.info_keys["total_charge"] = "q"
    for _ in range(2):
        atoms.info["q"] = atoms.info.get("q", 0) + 1
        assert fast.simulation() is not None
        assert_same_results(fast, original, atoms, 1e-8)
    atoms.info["spin"] = 500
    for calculator in (fast, original, fast):
        with pytest.raises(IndexError):
            calculator.get_forces(atoms)


def test_charge_and_spin_as_options_of_the_pair_style(pair, tmp_path):
    """This environment has no LAMMPS, so a stand-in tells its settings."""
    lmp, atoms = mock.Mock(), models.molecules(1)[0]
    lmp.extract_global.return_value = "metal"
    lmp.extract_setting = {"box_exist": 1, "dimension": 3, "ntypes": 3, "world_size": 1}.get
    edges = Neighbours(4.0).edges(atoms.positions, np.zeros((0, 3)))
    torch.save(charged(), tmp_path / "charged.model")
    torch.save(pair[1].models[0], tmp_path / "plain.model")

    def load(name, *options):
        return load_model(
            lmp, "mace", read_options("mace", options), ["*", "*", str(tmp_path / f"{name}.model"), *"HCO"]
        )

    original = models.mace_calculator(torch.load(tmp_path / "charged.model", weights_only=False))
    cases = [(load("charged", "charge", "-1", "spin=2"), {"charge": -1, "spin": 2})]
    cases += [(load("charged", "head=default"), {})]
    for model, atoms.info in cases:
        share = model.evaluate(atoms.numbers, len(atoms), edges, None, False)
        assert share.energies.sum() == pytest.approx(original.get_potential_energy(atoms), abs=1e-8)
        np.testing.assert_allclose(share.forces, original.get_forces(atoms), atol=1e-9)
    for name, option, message in [
        ("charged", "charge=101", "no embedding for the charge 101"),
        ("charged", "spin=1.5", "spin is a whole number"),
        ("charged", "charge=minus", "charge is a whole number"),
        ("charged", "head=omat", "has no head omat. It has Default"),
        ("plain", "charge=1", "takes no charge"),
    ]:
        with pytest.raises(ValueError, match=message):
            load(name, option)
