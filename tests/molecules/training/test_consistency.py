"""The check of the labels trusts right data, and names a wrong sign or unit."""

import ase.build
import numpy as np
import pytest
from ase import units
from ase.calculators.emt import EMT
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from eqlayers.molecules.data import consistency
from tests.molecules import labelled
from tests.molecules.helpers import metrics
from tests.molecules.samples import alloys, problem_of, scaled, train_on

pytestmark = pytest.mark.long
MISTAKES = [({"forces": -1}, "target.forces_sign=-1"), ({"energy": 1 / units.Hartree}, "target.energy_unit=hartree")]
LONG = "trainer.max_epochs=1000", "trainer.max_steps=130", "model.cutoff=4", "data.batch_size=6"


def assert_mistakes_are_named(make, folder):
    for number, (factors, cure) in enumerate(MISTAKES):
        with pytest.raises(SystemExit, match=f"disagree.*{cure}"):
            train_on(scaled(make(), **factors), folder, *LONG, f"run_dir={folder / str(number)}")
        assert not (folder / str(number) / "metrics.json").exists()


@pytest.fixture
def only_the_network(monkeypatch):
    monkeypatch.setattr(consistency, "predict_by_pairs", lambda *_: None)
    monkeypatch.setattr(consistency, "_work", lambda *_: None)


@pytest.mark.tools
@pytest.mark.filterwarnings("ignore:.*accelerator")
@pytest.mark.parametrize("name", labelled.SETS)
def test_sets_of_a_pretrained_model(name, tmp_path, request, capsys):
    assert_mistakes_are_named(lambda: labelled.labelled(name), tmp_path)
    problem_of(labelled.labelled(name), tmp_path, "model.cutoff=5", f"run_dir={tmp_path / 'first'}")
    request.getfixturevalue("only_the_network")
    train_on(labelled.labelled(name), tmp_path, *LONG)
    output = capsys.readouterr().out
    assert "what the network predicts: energy" in output and "Warning" not in output
    (tmp_path / "network").mkdir()
    assert_mistakes_are_named(lambda: labelled.labelled(name), tmp_path / "network")


def basins(kind):
    if kind == "isomers":
        return [ase.build.molecule(name) for name in ("CH3CH2OH", "CH3OCH3")]
    cubic = [ase.build.bulk("Cu", form, a, cubic=True) for form, a in (("fcc", 3.6), ("bcc", 2.86))]
    return [cubic[0], cubic[1].repeat((2, 1, 1))]


@settings(max_examples=8, phases=[Phase.generate])
@given(st.sampled_from(["isomers", "polymorphs"]), st.floats(-50, 50), st.sampled_from([1, -1]), st.integers(0, 99))
def test_the_energy_between_two_basins_counts_for_nothing(tmp_path_factory, kind, offset, sign, seed):
    random, frames = np.random.default_rng(seed), []
    for number, basin in enumerate(basins(kind)):
        for atoms in labelled.rattled(basin, 20, random):
            calculator = EMT()
            atoms.info["REF_energy"] = calculator.get_potential_energy(atoms) + number * offset
            atoms.arrays["REF_forces"] = sign * calculator.get_forces(atoms)
            frames.append(atoms)
    problem = problem_of(frames, tmp_path_factory.mktemp("basins"), "target.check=false")
    slopes = consistency.Comparison(problem.frames["train"], problem.neighbours, 3.6).slopes
    assert slopes == {"energy": pytest.approx(sign, rel=0.3)}


def test_the_network_stops_a_run_early(only_the_network, tmp_path):
    assert_mistakes_are_named(lambda: alloys(60), tmp_path)


def test_at_the_end_the_network_is_asked_after_all_is_saved(only_the_network, tmp_path, monkeypatch):
    monkeypatch.setattr("eqlayers.molecules.training.review.FIRST_STEP", 1000)
    with pytest.raises(SystemExit, match="disagree in size"):
        train_on(scaled(alloys(60), energy=1 / units.Hartree), tmp_path, *LONG)
    assert metrics(tmp_path / "run")["steps"] == 130 and (tmp_path / "run/best.ckpt").exists()


def test_asking_the_networks_leaves_the_run_as_it_is(only_the_network, tmp_path, monkeypatch):
    monkeypatch.setattr("eqlayers.molecules.training.review.FIRST_STEP", 2)
    for check in ("true", "false"):
        train_on(alloys(60), tmp_path, "trainer.max_steps=5", f"target.check={check}", f"run_dir={tmp_path / check}")
    checked, unchecked = metrics(tmp_path / "true"), metrics(tmp_path / "false")
    assert checked["val"] == unchecked["val"]


def test_a_factor_of_two_gets_a_warning_at_the_end(tmp_path, capsys):
    train_on(scaled(alloys(60), forces=0.5), tmp_path, *LONG)
    assert "Warning: the energies and the forces disagree in size" in capsys.readouterr().out
