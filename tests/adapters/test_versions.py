"""What must hold in any version of a package. ``make test-versions`` runs this with each."""

import logging
import sys
from importlib.metadata import version

import numpy as np
import pytest
import torch

from eqlayers import accelerate
from eqlayers.adapters import versions
from tests.adapters import models, twins
from tests.adapters.checks import assert_same_model, planned
from tests.adapters.simulations import changing_structures
from tests.adapters.twins import ELEMENTS, assert_alike, crystal
from tests.reference import F64, default_dtype
from tests.tools.commands import run

mace, tools = pytest.mark.mace, pytest.mark.tools
pytestmark = pytest.mark.filterwarnings("ignore:.*accelerator")


def mace_is_from(release):
    return int(version("mace-torch").split(".")[2]) >= release


@pytest.fixture(autouse=True)
def _as_in_a_new_process():
    versions._is_tried.cache_clear()
    with default_dtype(torch.float32):  # which old versions of MACE set for good
        yield
    versions._is_tried.cache_clear()


def warnings_in(caplog):
    return [r.getMessage() for r in caplog.records if r.name == "eqlayers" and r.levelno >= logging.WARNING]


def small_mace(dtype, **options):
    """The published form where this version has it. It is built in ``dtype``, and the default is then float32 again."""
    make = models.make_foundation_mace if mace_is_from(8) else models.make_mace
    settings = {"max_ell": 2, "r_max": 4.0, "atomic_energies": np.arange(4.0), "avg_num_neighbors": 4.0}
    with default_dtype(dtype):
        return make(ELEMENTS, "4x0e+4x1o", **settings | {"pair_repulsion": True, "correlation": 2} | options)


def assert_right_and_fast(original, structures):
    with twins.counting_fast_calls() as served:
        fast = accelerate(original)
        for count, atoms in enumerate(structures, 1):
            assert_alike(fast, original, atoms)
            assert len(served) == count


@mace
@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_mace_on_crystals_slabs_and_molecules_in_torch_s_default_dtype(dtype, caplog):
    assert_right_and_fast(models.mace_calculator(small_mace(dtype)), changing_structures(14, 8))
    assert len(warnings_in(caplog)) == (not mace_is_from(13))


@mace
def test_a_committee_of_mace_in_other_units():
    options = {"energy_units_to_eV": 0.5, "length_units_to_A": 2.0}
    options |= {"compute_atomic_stresses": True} if mace_is_from(13) else {}
    slab = crystal()
    slab.pbc = True, True, False
    assert_right_and_fast(models.mace_calculator(small_mace(F64), small_mace(F64), **options), [crystal(), slab])


@mace
def test_mace_s_heads(caplog):
    if not mace_is_from(7):
        pytest.skip("this version has no heads")
    options = {"heads": ["Default", "b"], "atomic_energies": np.arange(8.0).reshape(2, 4)}
    original = models.mace_calculator(small_mace(F64, **options, atomic_inter_scale=[1, 2], atomic_inter_shift=[0, 1]))
    fast, atoms, energies = accelerate(original), crystal(), set()
    for head in options["heads"]:
        atoms.info["head"] = head  # as versions before 0.3.13 take it
        for calculator in (fast, original) if mace_is_from(13) else ():
            calculator.head = head
        assert_alike(fast, original, atoms)
        assert (fast.simulation() is not None) == mace_is_from(13)
        energies.add(fast.results["energy"])
    assert len(energies) == 2 and len(warnings_in(caplog)) == (not mace_is_from(13))


@mace
def test_mace_trains():
    model = small_mace(F64)
    with default_dtype(F64):
        fast = accelerate(model)
        assert {"interactions.1.conv_tp", "products.0.symmetric_contractions"} <= planned(fast)
        assert_same_model(fast, model, models.mace_batch(model, [crystal()]), 1e-10)


@mace
def test_mace_under_the_command(tmp_path):
    torch.save(model := small_mace(F64), tmp_path / "my.model")
    (tmp_path / "script.py").write_text(
        "from mace.calculators import MACECalculator; from tests.adapters.twins import crystal\n"
        "calculator = MACECalculator('my.model', device='cpu', default_dtype='float64')\n"
        "print('energy', calculator.get_potential_energy(crystal()))"
    )
    output = run(tmp_path, "script.py", fast=True)
    expected = models.mace_calculator(model).get_potential_energy(crystal())
    assert float(output.rpartition("energy ")[2].split()[0]) == pytest.approx(expected, rel=1e-7)
    assert "accelerated MACECalculator" in output and output.count("eqlayers-run:") == 1 + (not mace_is_from(13))


@tools
def test_nequip(caplog):
    with default_dtype(F64):
        original = twins.build("nequip", per_edge_type_cutoff={"H": 3.0, "C": 4.0, "O": {"O": 2.5}, "Si": 5.0})
        assert_right_and_fast(original, changing_structures(14, 8))
        batch = models.nequip_batch(ELEMENTS, models.molecules(2))
        assert_same_model(accelerate(original.model), original.model, batch, 1e-10)
    assert not warnings_in(caplog)


@tools
def test_sevenn(caplog):
    assert_right_and_fast(models.sevennet_calculator(), changing_structures(12, 8))
    assert_right_and_fast(twins.build("sevenn"), [crystal()])
    assert not warnings_in(caplog)


@tools
@pytest.mark.parametrize("is_different", [False, True])
def test_an_unknown_version_gets_one_warning(is_different, caplog, monkeypatch):
    with default_dtype(F64):
        original = twins.build("nequip")
        monkeypatch.setattr(sys.modules["nequip"], "__version__", "1.0.0rc1")
        if is_different:
            monkeypatch.setattr(type(original), "save_extra_outputs", lambda self, _: self.results.update(new=1.0))
        fast = accelerate(original)
        assert_alike(fast, original, crystal())
        assert (fast.simulation() is None) == is_different and planned(fast.model)
    (warning,) = warnings_in(caplog)
    assert "nequip 1.0.0rc1" in warning
