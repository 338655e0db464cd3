"""Mistakes in users' labels, and data as it comes. The right labels are ASE's EMT's."""

import ase.db
import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms, units
from ase.neighborlist import neighbor_list
from hypothesis import given, settings
from hypothesis import strategies as st

from eqlayers.molecules import load
from eqlayers.molecules.data.stated import other_label_units
from eqlayers.molecules.data.structures import read_structures
from eqlayers.molecules.training import run as running
from eqlayers.molecules.training.folders import read_config
from tests.molecules.samples import alloys, clusters, moments, problem_of, scaled, train_on

pytestmark = pytest.mark.long
KCAL = units.kcal / units.mol


@pytest.mark.parametrize(
    "factors, cure",
    [
        ({"forces": -1}, "target.forces_sign=-1"),
        ({"stress": 1 / units.GPa}, "target.stress_unit=GPa"),
        ({"stress": -10 / units.GPa}, "target.stress_sign=-1 target.stress_unit=kbar"),
        ({"energy": 1 / units.Hartree}, "target.energy_unit=hartree target.forces_unit=eV/A"),
        ({"forces": units.Bohr / units.Hartree}, "target.forces_unit=hartree/bohr"),
    ],
)
def test_a_wrong_sign_or_unit_stops_the_run_and_the_named_setting_mends_it(factors, cure, tmp_path):
    with pytest.raises(SystemExit, match="disagree.*" + ".*".join(cure.split())):
        train_on(scaled(alloys(30), **factors), tmp_path)
    problem = problem_of(None, tmp_path, *cure.split())
    frame = problem.frames["train"][0]
    right, labels = alloys(30)[frame.number], frame.labels
    assert labels["energy"].item() == pytest.approx(right.info["REF_energy"])
    np.testing.assert_allclose(labels["forces"], right.arrays["REF_forces"], atol=1e-6)
    np.testing.assert_allclose(labels["stress"][0, [0, 4, 8, 5, 2, 1]], right.info["stress"], atol=1e-7)


def test_each_stated_unit_needs_its_own_setting():
    atoms = Atoms("H", info={"energy_unit": "hartree", "forces_unit": "hartree/bohr", "stress_unit": "GPa"})
    names = ["energy", "forces", "stress"]
    assert [other_label_units(atoms, names[:count]) for count in range(4)] == [
        *(f"{key}={value}" for key, value in atoms.info.items()),
        None,
    ]
    assert other_label_units(Atoms("H", info={"units": "hartree bohr"}), ["energy"])


def test_settings_are_chosen_from_the_data_printed_and_stored(tmp_path, capsys):
    molecules = clusters(120)
    for atoms in molecules:
        atoms.info["v"] = moments(atoms, 1)[0]
    for atoms in molecules[20:]:
        atoms.cell, atoms.pbc = [15, 15, 15], True
    tensor = "target=tensor", "target.key=v", "model.channels=auto"
    cases = {
        "molecules": (molecules, tensor),
        "periodic cells": (alloys(12), ["model.channels=auto", "data.batch_size=3"]),
    }
    configs = []
    for kind, (frames, given_settings) in cases.items():
        (tmp_path / kind).mkdir()
        configs.append(problem_of(frames, tmp_path / kind, *given_settings).config)
        (line,) = (line for line in capsys.readouterr().out.splitlines() if line.startswith(f"Chosen for {kind}"))
        assert f"model.channels={configs[-1].model.channels}" in line and ("batch_size" in line) == (
            kind == "molecules"
        )
        assert read_config(tmp_path / kind / "run") == configs[-1]
    assert [(config.model.smooth, config.data.batch_size) for config in configs] == [(True, 40), (False, 3)]


def test_the_shortest_distances_are_those_of_the_training_frames(tmp_path, monkeypatch):
    monkeypatch.setattr("eqlayers.molecules.data.distances._BLOCK", 3)
    problem = problem_of(alloys(12), tmp_path, "data.val_size=5")
    expected = np.full((2, 2), 3.6)
    for atoms in (alloys(12)[frame.number] for frame in problem.frames["train"]):
        for i, j, distance in zip(*neighbor_list("ijd", atoms, 3.6), strict=True):
            pair = tuple((atoms.numbers[[i, j]] == 47).astype(int))
            expected[pair] = min(expected[pair], distance)
    np.testing.assert_allclose(problem.fit.shortest, expected, atol=1e-6)


def test_the_check_can_be_turned_off(tmp_path):
    assert problem_of(scaled(alloys(20), forces=-1), tmp_path, "target.check=false").sizes["train"] == 19


@settings(max_examples=5)
@given(st.integers(4, 40), st.integers(0, 999))
def test_clean_data_raises_no_alarm(tmp_path_factory, count, seed):
    lines = problem_of(alloys(count, seed), tmp_path_factory.mktemp("clean")).lines
    assert not any("Warning" in line for line in lines)


def test_labels_that_share_a_wrong_unit_are_very_large(tmp_path):
    lines = problem_of(scaled(alloys(20), *[1 / KCAL] * 3), tmp_path).lines
    assert any("Warning: a typical force" in line and "target.energy_unit" in line for line in lines)


def test_rival_keys(tmp_path):
    frames = alloys(8)
    for atoms in frames:
        atoms.info["free_energy"], atoms.arrays["dft_force"] = (
            atoms.info["REF_energy"] - 0.02,
            atoms.arrays["REF_forces"],
        )
    text = "\n".join(problem_of(frames, tmp_path).lines)
    assert "differs from REF_energy by up to 0.02 eV" in text and "target.energy_key=free_energy" in text
    assert "dft_force is not used, and agrees with REF_forces" in text
    for atoms in frames:
        atoms.info["virial"] = atoms.get_volume() * atoms.info["stress"][[0, 5, 4, 5, 1, 3, 4, 3, 2]].reshape(3, 3)
    with pytest.raises(SystemExit, match="stress and virial disagree"):
        train_on(frames, tmp_path)


def test_weights_and_gpumd_s_missing_virial(tmp_path):
    frames = alloys(8)
    frames[0].info["config_weight"], frames[1].info["weight"], frames[2].info["config_forces_weight"] = 0, 3, 0
    del frames[3].info["stress"]
    frames[3].info["virial"] = np.full((3, 3), -1e6)
    problem = problem_of(frames, tmp_path, "data.shuffle=false")
    train, model = problem.frames["train"], problem.make_model()
    assert [frame.number for frame in train] == [1, 2, 3, 4, 5, 6]
    assert np.isnan(train[1].labels["forces"]).all() and np.isnan(train[2].labels["stress"]).all()
    weighted = problem.loss(model, problem.batch("train", [0]))[0]
    train[0].weights = None
    torch.testing.assert_close(weighted, 3 * problem.loss(model, problem.batch("train", [0]))[0])
    frames[1].info["weight"] = -1
    with pytest.raises(SystemExit, match="frame 1: weight should be"):
        train_on(frames, tmp_path)
    assert problem_of(None, tmp_path, "data.weights=false", f"run_dir={tmp_path / 'other'}").sizes["train"] == 7


@pytest.mark.parametrize("names", ["part-*.xyz", "[part-a.xyz, 'part-[ab].xyz']"])
def test_several_files_and_test_frames_that_were_trained_on(names, tmp_path):
    for name, frames in (("a", alloys(8)[:5]), ("b", alloys(8)[5:])):
        ase.io.write(tmp_path / f"part-{name}.xyz", frames)
    problem = problem_of(
        None, tmp_path, f"data.dir={tmp_path}", f"data.train={names}", "data.test=part-b.xyz", "data.shuffle=false"
    )
    assert problem.sizes == {"train": 7, "val": 1, "test": 3}
    assert any("2 of the 3 test frames are among the training frames" in line for line in problem.lines)
    with pytest.raises(SystemExit, match="none that matches"):
        train_on(None, tmp_path, "data.train=no-such-*.xyz")


@pytest.mark.parametrize("name", ["rows.db", "rows.json"])
def test_labels_in_a_database_s_data(name, tmp_path):
    atoms, forces = Atoms("H3", np.eye(3)), np.arange(9.0).reshape(3, 3)
    ase.db.connect(tmp_path / name).write(
        atoms, gap=2.5, data={"energy": -1.5, "forces": forces.tolist(), "virial": forces}
    )
    (found,) = read_structures(str(tmp_path / name))
    assert (found.info["energy"], found.info["gap"]) == (-1.5, 2.5) and "virial" not in found.arrays
    np.testing.assert_array_equal([found.arrays["forces"], found.info["virial"]], [forces, forces])


@pytest.mark.parametrize(
    "keys, stated, energy, length",
    [
        ("z R E F", {}, KCAL, 1),
        ("z R E F", {"e_unit": b"Hartree", "r_unit": "Bohr"}, units.Hartree, units.Bohr),
        ("nuclear_charges coords energies forces", {}, KCAL, 1),
    ],
)
def test_md17(keys, stated, energy, length, tmp_path):
    arrays = [1, 8], np.arange(12.0).reshape(2, 2, 3), [[3.0], [4.0]], np.ones((2, 2, 3))
    np.savez(tmp_path / "set.npz", **dict(zip(keys.split(), arrays, strict=True)), **stated)
    _, atoms = read_structures(str(tmp_path / "set.npz"))
    assert atoms.get_chemical_formula() == "HO" and atoms.info["energy"] == pytest.approx(4 * energy)
    np.testing.assert_allclose(
        [atoms.positions, atoms.arrays["forces"]], [arrays[1][1] * length, arrays[3][1] * energy / length]
    )


def test_a_format_that_is_not_read_says_how_to_convert_it(tmp_path):
    (tmp_path / "type.raw").write_text("0\n")
    (tmp_path / "set.unheard").write_bytes(bytes(range(256)))
    np.savez(tmp_path / "other.npz", x=[1])
    for name, advice in (("", "dpdata"), ("set.unheard", "ase.io.write"), ("other.npz", "holds x")):
        (error,) = read_structures(str(tmp_path / name))
        assert advice in str(error)


def test_joined_outcars_keep_each_run_s_elements(tmp_path):
    def run(symbol, count, energy):
        header = f" POTCAR:    PAW_PBE {symbol}\n" * 2 + f"   ions per type = {count}\n"
        header += " k-points NKPTS = 1 k-points in BZ NKDIM = 1 number of bands NBANDS= 4\n ISPIN = 1\n"
        header += " k-points in reciprocal lattice and weights\n 0 0 0 1\n"
        step = "--- Iteration 1( 1) ---\n direct lattice vectors\n 5 0 0 0 0 0\n 0 5 0 0 0 0\n 0 0 5 0 0 0\n"
        step += " POSITION          TOTAL-FORCE\n ---\n" + "".join(f" {n} {n} 0 0.5 0 0\n" for n in range(count))
        step += f"  FREE ENERGIE OF THE ION-ELECTRON SYSTEM (eV)\n  ---\n  free  energy   TOTEN  = {energy} eV\n\n"
        return header + (step + f"  energy  without entropy= {energy}  energy(sigma->0) = {energy}\n") * 2

    (tmp_path / "OUTCAR").write_text(run("Ni", 2, -9.0) + run("Pt", 3, -17.0))
    found = [
        (atoms.get_chemical_formula(), atoms.info["energy"]) for atoms in read_structures(str(tmp_path / "OUTCAR"))
    ]
    assert found == [("Ni2", -9.0)] * 2 + [("Pt3", -17.0)] * 2


def test_a_singlet_carbene_is_no_triplet(tmp_path):
    rows = "".join(
        f"{x:10.4f}{y:10.4f}{z:10.4f} {symbol:<3} 0  0\n"
        for symbol, x, y, z in [("C", 0, 0, 0), ("H", 1.1, 0, 0.1), ("H", -0.3, 1, 0.1)]
    )
    block = f"\n  program          3D\n\n  3  2  0  0  0  0  0  0  0  0999 V2000\n{rows}  1  2  1  0\n  1  3  1  0\n"
    (tmp_path / "carbenes.sdf").write_text("".join(f"{block}M  RAD  1   1   {code}\nM  END\n$$$$\n" for code in (1, 3)))
    assert [atoms.info.get("multiplicity", 1) for atoms in read_structures(str(tmp_path / "carbenes.sdf"))] == [1, 3]


@pytest.fixture(scope="module")
def checkpoints(tmp_path_factory):
    folders = tmp_path_factory.mktemp("core"), tmp_path_factory.mktemp("bare")
    return [
        train_on(alloys(12), folder, f"target.core={core}") / "best.ckpt"
        for folder, core in zip(folders, ("true", "false"), strict=True)
    ]


@pytest.mark.filterwarnings("ignore:.*shorter than any")
def test_the_core_is_zbl_s_and_leaves_the_data_s_range_alone(checkpoints):
    walled, bare = (load(path, dtype=torch.float64).calculator() for path in checkpoints)
    assert walled.get_potential_energy(alloys(12)[0]) == bare.get_potential_energy(alloys(12)[0])
    closest = min(neighbor_list("d", atoms, 3.6).min() for atoms in alloys(12))
    nearby = Atoms("Cu2", [[0, 0, 0], [0.92 * closest, 0, 0]])  # as in a test frame, or in warmer dynamics
    np.testing.assert_array_equal(walled.get_forces(nearby), bare.get_forces(nearby))
    reduced = 0.8 / (0.8854 * units.Bohr / (29**0.23 + 47**0.23))
    screening = np.exp(-reduced * np.array([3.2, 0.9423, 0.4029, 0.2016])) @ [0.1818, 0.5099, 0.2802, 0.02817]
    dimer = Atoms("CuAg", [[0, 0, 0], [0.8, 0, 0]])
    core = walled.get_potential_energy(dimer) - bare.get_potential_energy(dimer)
    assert core == pytest.approx(29 * 47 * units.Hartree * units.Bohr / 0.8 * screening, rel=1e-3)
    for length in (0.5, 1.0, 1.3, 1.5, 1.6):
        near, middle, far = (Atoms("CuAg", [[0, 0, 0], [length + step, 0, 0]]) for step in (-1e-5, 0, 1e-5))
        force = (walled.get_potential_energy(near) - walled.get_potential_energy(far)) / 2e-5
        assert force > 0 and walled.get_forces(middle)[1, 0] == pytest.approx(force, rel=1e-5)


def test_the_calculator_warns_once_names_a_collapse_and_keeps_no_stale_result(checkpoints):
    atoms = Atoms("Cu2", [[0, 0, 0], [1.2, 0, 0]], calculator=load(checkpoints[0]).calculator())
    with pytest.warns(UserWarning, match="Cu-Cu distance is 1.2 Å, shorter than any in training") as warned:
        assert atoms.get_potential_energies().sum() == pytest.approx(atoms.get_potential_energy())
        atoms.positions[1, 0] = 1.1
        atoms.get_forces()
    assert len(warned) == 1
    atoms.info["charge"] = 1
    with pytest.raises(ValueError, match="charge of 1"):
        atoms.get_potential_energy()
    atoms.info["charge"], atoms.positions[1, 0] = 0, 0.2
    for _ in range(2):
        with pytest.raises(ValueError, match="the simulation has collapsed(?!.*nm)"):
            atoms.get_potential_energy()


def test_some_frames_may_have_very_close_atoms_but_not_most(tmp_path):
    dimer = Atoms("Cu2", [[0, 0, 0], [0.3, 0, 0]], info={"REF_energy": -1.5e4})
    run = train_on([dimer, *alloys(6)], tmp_path, "data.shuffle=false")
    assert np.isfinite(load(run / "best.ckpt").predict(dimer))
    with pytest.raises(SystemExit, match="frame 0: .*far below any bond.* nm"):
        train_on([dimer] * 7 + alloys(6), tmp_path)


def test_auto_never_chooses_mps(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert running._accelerator("auto") in ("cpu", "cuda") and running._accelerator("mps") == "mps"
