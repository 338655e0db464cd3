"""Labels whose six components are in another program's order, and stresses that follow the forces only roughly."""

import ase.build
import numpy as np
import pytest
from ase import units
from ase.calculators.emt import EMT
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from eqlayers.molecules.data.orders import reordered
from tests.molecules.samples import alloys, moments, problem_of, scaled, train_on

PAIRS = {"voigt": "00 11 22 12 02 01", "vasp": "00 11 22 01 12 20", "abaqus": "00 11 22 01 02 12"}
ORDERS = st.sampled_from(list(PAIRS))


def written(tensors, rank, order):
    """Rows of 6, 18 or 36 numbers."""
    places = [3 * int(i) + int(j) for i, j in PAIRS[order].split()]
    result = np.reshape(tensors, (-1, 3 ** (rank - 2), 9))[..., places]
    return (result[:, places] if rank == 4 else result).reshape(len(result), -1)


def expanded(rows, rank, order):
    places = np.zeros((3, 3), dtype=int)
    for place, (i, j) in enumerate(PAIRS[order].split()):
        places[int(i), int(j)] = places[int(j), int(i)] = place
    result = rows.reshape(len(rows), -1, 6)[..., places.ravel()]
    return (result[:, places.ravel()] if rank == 4 else result).reshape(len(rows), -1)


@given(ORDERS, ORDERS, st.integers(2, 4))
def test_numbers_that_were_read_in_one_order_are_put_in_another(order, read_as, rank):
    rows = np.random.default_rng(0).normal(size=(2, [6, 18, 36][rank - 2]))
    assert np.array_equal(reordered(expanded(rows, rank, read_as), order, read_as), expanded(rows, rank, order))


def with_stresses_in(order, frames):
    for atoms in frames:
        atoms.info["stress"] = written(expanded(atoms.info["stress"][None], 2, "voigt"), 2, order)[0]
    return frames


def sheared():
    """Each keeps a mirror plane, and has no force to compare with."""
    frames = []
    for number in range(12):
        atoms, strain = ase.build.bulk("Cu", cubic=True), np.eye(3)
        strain[number % 3, (number + 1) % 3] = 0.02 + 0.004 * number
        atoms.set_cell(atoms.cell @ strain, scale_atoms=True)
        atoms.info.update(REF_energy=EMT().get_potential_energy(atoms), stress=EMT().get_stress(atoms))
        atoms.arrays["REF_forces"] = np.zeros((4, 3))
        frames.append(atoms)
    return frames


@pytest.mark.long
@pytest.mark.parametrize("order", ["vasp", "abaqus"])
@pytest.mark.parametrize("make, cause", [(sheared, "own symmetry"), (lambda: alloys(40), "the forces disagree")])
def test_the_order_of_stresses_is_named_and_the_setting_mends_it(order, make, cause, tmp_path):
    with pytest.raises(
        SystemExit, match=f"{cause}.*read as xx yy zz yz xz xy. If [xyz a-z]*, set target.voigt_order={order}"
    ):
        train_on(with_stresses_in(order, make()), tmp_path)
    frame = problem_of(None, tmp_path, f"target.voigt_order={order}").frames["train"][0]
    np.testing.assert_allclose(
        written(frame.labels["stress"], 2, "voigt")[0], make()[frame.number].info["stress"], atol=1e-7
    )
    with pytest.raises(SystemExit, match="set target.voigt_order=voigt"):
        train_on(
            with_stresses_in("voigt", make()), tmp_path, f"target.voigt_order={order}", f"run_dir={tmp_path / 'b'}"
        )


def wurtzites(rank, per_atom, order):
    """Half are turned, so that the axis is no coordinate's. The labels have an error of 0.3%."""
    random, frames = np.random.default_rng(0), []
    for number in range(12):
        atoms = ase.build.bulk("ZnO", "wurtzite", 3 + 0.01 * number, c=4.2, u=0.35)
        if number % 2:
            atoms.set_cell(Rotation.random(random_state=random).apply(atoms.cell.array), scale_atoms=True)
        labels = moments(atoms, rank) if per_atom else moments(atoms, rank)[::2].sum(0)
        rows = written(labels, rank, order)
        rows = rows + 0.003 * np.abs(rows).mean() * random.normal(size=rows.shape)
        (atoms.arrays if per_atom else atoms.info)["label"] = rows if per_atom else rows[0]
        frames.append(atoms)
    return frames


@pytest.mark.long
@pytest.mark.parametrize("rank, per_atom", [(2, False), (3, False), (4, False), (3, True)])
def test_the_order_of_a_tensor_is_named_and_the_setting_mends_it(rank, per_atom, tmp_path):
    def labels(order, name, *settings):
        settings = "target=tensor", "target.key=label", f"run_dir={tmp_path / name}", *settings
        return problem_of(wurtzites(rank, per_atom, order), tmp_path, *settings).stacked("train", "tensor")

    with pytest.raises(SystemExit, match="own symmetry.*set target.voigt_order=vasp. To train"):
        labels("vasp", "refused")
    right, mended = labels("voigt", "right"), labels("vasp", "mended", "target.voigt_order=vasp")
    np.testing.assert_allclose(mended, right, atol=0.03 * np.abs(right).max())
    assert not np.allclose(labels("vasp", "unchecked", "target.check=false"), right, atol=0.03 * np.abs(right).max())


@pytest.mark.long
def test_an_order_that_cannot_apply_is_refused(tmp_path):
    for setting, message in (("lammps", "target.voigt_order.*vasp"), ("vasp", "REF_forces has rank 1")):
        with pytest.raises(SystemExit, match=message):
            train_on(alloys(4), tmp_path, "target=tensor", "target.key=REF_forces", f"target.voigt_order={setting}")


def noisy(count):
    """As in real sets, a part of each stress is beyond what a model of the forces predicts."""
    frames, random = alloys(count), np.random.default_rng(0)
    size = np.std([atoms.info["stress"][3:] for atoms in frames])
    for atoms in frames:
        atoms.info["stress"] += 0.7 * size * random.normal(size=6)
    return frames


@pytest.mark.long
def test_a_noisy_stress_still_shows_its_sign_and_its_unit(tmp_path, capsys):
    for factor, cure in ((-1, "target.stress_sign=-1"), (1 / units.GPa, "target.stress_unit=GPa")):
        with pytest.raises(SystemExit, match=cure):
            train_on(scaled(noisy(80), stress=factor), tmp_path)
    problem_of(noisy(80), tmp_path)
    problem_of(scaled(noisy(5), stress=1 / units.GPa), tmp_path, f"run_dir={tmp_path / 'few'}")
    assert capsys.readouterr().out.count("Warning: a typical stress is") == 1
