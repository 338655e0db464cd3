import ase.build
import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms

from eqlayers import Decomposition, Space
from eqlayers.molecules import load, predict_cli
from eqlayers.molecules.config import ModelConfig
from eqlayers.molecules.data.symmetry import infer_symmetry
from eqlayers.molecules.model.fit import Fit
from eqlayers.molecules.model.properties import Model
from tests.molecules.helpers import checkpoint, graph_of, metrics
from tests.molecules.samples import alloys, clusters, moments, train_on
from tests.reference import close, elements, randomized

pytestmark = pytest.mark.long
PAIRS = [0, 4, 8, 5, 2, 1]  # xx, yy, zz, yz, xz, xy


def test_a_rank_two_label_of_atoms_is_learned_from_some_of_them(tmp_path, capsys):
    frames = clusters(60)
    for atoms in frames[5:]:
        atoms.arrays["shield"] = moments(atoms, 2)[:, PAIRS]
        atoms.arrays["shield"][1] = np.nan
    settings = "trainer.max_steps=150", "trainer.lr=0.02", "data.batch_size=8", "model.layers=1"
    run = train_on(frames, tmp_path, "target=tensor", "target.key=shield", *settings)
    assert "rank 2, space [ij=ji] = 1x0e + 1x2e, for each atom" in capsys.readouterr().out
    (atoms,), predictor = clusters(1, seed=9), load(run / "best.ckpt")
    expected = moments(atoms, 2).reshape(4, 3, 3)
    assert np.linalg.norm(predictor.predict(atoms) - expected) < 0.1 * np.linalg.norm(expected)
    assert metrics(run)["val"]["shield"]["mae"] < 0.2 * metrics(run)["val"]["shield"]["baseline_mae"]
    assert [values.shape for values in predictor.predict([atoms, atoms[:2]])] == [(4, 3, 3), (2, 3, 3)]
    predict_cli.main([str(run / "best.ckpt"), str(tmp_path / "train.xyz")])
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].startswith("file,frame,atom,shield_xx,shield_xy") and len(lines) == 1 + 4 * 60
    with pytest.raises(ValueError, match="target=potential"):
        predictor.calculator()


def test_a_cubic_crystal_s_elastic_tensor_is_cubic_and_that_of_its_supercell(tmp_path):
    frames = alloys(8)
    for atoms in frames:
        second = moments(atoms, 2).mean(0)
        atoms.info["C"] = (moments(atoms, 4).mean(0).reshape(9, 9) + np.outer(second, second))[PAIRS][:, PAIRS]
    run = train_on(frames, tmp_path, "target=tensor", "target.key=C")
    assert Space(checkpoint(run / "best.ckpt")["references"]["space"]).multiplicities == {"0e": 2, "2e": 2, "4e": 1}
    predictor, copper = load(run / "best.ckpt", dtype=torch.float64), ase.build.bulk("Cu")
    c, eye = predictor.predict(copper), np.eye(3)
    c11, c12, c44 = c[0, 0, 0, 0], c[0, 0, 1, 1], c[0, 1, 0, 1]
    cubic = c12 * np.einsum("ij,kl", eye, eye) + c44 * (np.einsum("ik,jl", eye, eye) + np.einsum("il,jk", eye, eye))
    cubic += (c11 - c12 - 2 * c44) * np.einsum("ia,ja,ka,la", eye, eye, eye, eye)
    assert abs(c11 - c12 - 2 * c44) > 1e-6
    np.testing.assert_allclose([c, predictor.predict(copper.repeat((2, 1, 3)))], [cubic] * 2, atol=1e-11)


@pytest.mark.parametrize("spec", ["T0", "T0o", "T1", "T1e", "T2", "T2o", "T3", "[ijk=ikj]", "T4", "T4o"])
def test_every_irrep_of_a_label_is_reached_equivariantly(spec):
    space, (atoms,) = Space(spec), clusters(1)
    fit = Fit([1, 6, 8], [[0.0] * space.dim] * 3, 1.0, space=spec, neighbours=3.0)
    model = randomized(Model(ModelConfig(1, 4, 8, 2, 4.0, 4, "manybody"), fit)).double()

    def predict(positions):
        return model(graph_of(Atoms(atoms.numbers, positions)))["tensor"]

    y = predict(atoms.positions)
    assert all(part.norm(dim=-1).min() > 1e-7 for part in Decomposition(space)(y).values())
    for g in elements("O3", 2):
        close(predict(atoms.positions @ g.numpy().T + 3), space.transform(y, g), 1e-10)


@pytest.mark.parametrize(
    "spec", ["T2", "[ij=ji]", "[ij=-ji]", "[ijk=ikj]", "[ijk=jki]", "[ijk=-jik=-ikj]", "T4", "[ijkl=jikl=klij]"]
)
def test_the_symmetry_of_rounded_labels_is_found(spec):
    space = Space(spec)
    formula = infer_symmetry(space.randn(20).numpy().round(4), round(np.log(space.dim) / np.log(3)))
    found = Decomposition(f"[{formula}]" if formula else spec)
    assert (formula is None) == spec.startswith("T") and found.space.multiplicities == space.multiplicities
    x = space.randn(3)
    close(found.from_spherical(found(x)), x, 1e-5)


def labelled(size=18):
    frames = clusters(6)
    for atoms in frames:
        third = moments(atoms, 3)[0].reshape(3, 9)
        atoms.info["d"] = np.resize(third[:, PAIRS], size)
    return frames


def test_settings_override_what_is_inferred(tmp_path):
    settings = "target.symmetry=ijk=ikj", "target.parity=even", "target.extensive=false"
    run = train_on(labelled(), tmp_path, "target=tensor", "target.key=d", *settings)
    assert checkpoint(run / "best.ckpt")["references"]["space"] == "[ijk=ikj]e"
    predictor, (atoms,) = load(run / "best.ckpt"), clusters(1)
    pair = atoms + Atoms(atoms.numbers, atoms.positions + 20)
    np.testing.assert_allclose(predictor.predict(pair), predictor.predict(atoms), atol=1e-6)


def test_the_loss_is_the_mean_length_of_the_errors_or_their_mean_square(tmp_path):
    frames, losses = clusters(8), []
    for atoms in frames:
        atoms.info["v"] = moments(atoms, 1)[0]
    settings = "target=tensor", "target.key=v", "data.val_size=4", "model.smooth=true", "trainer.lr=0"
    for squared in ("false", "true"):
        (tmp_path / squared).mkdir()
        run = train_on(frames, tmp_path / squared, *settings, f"target.squared={squared}", "trainer.beta2=0.8")
        last = checkpoint(run / "last.ckpt")
        losses.append(last["progress"]["best_loss"])
    found = ase.io.read(run / "val_predictions.xyz", ":")
    lengths = np.array([np.linalg.norm(atoms.info["predicted_v"] - atoms.info["v"]) for atoms in found])
    assert losses[1] / losses[0] ** 2 == pytest.approx(np.mean(lengths**2) / lengths.mean() ** 2, rel=1e-4)
    assert last["optimizer"]["param_groups"][0]["betas"][1] == 0.8


@pytest.mark.parametrize("periodic, grows", [(True, True), (True, False), (False, True), (False, False)])
def test_whether_a_label_grows_is_seen_in_the_data(periodic, grows, tmp_path):
    frames = [atoms.repeat((1 + n % 3, 1, 1)) for n, atoms in enumerate(alloys(12))]
    for n, atoms in enumerate(frames):
        atoms.pbc, atoms.info = periodic, {"y": (len(atoms) if grows else 1) * (1 + 0.01 * n)}
    run = train_on(frames, tmp_path, "target=tensor", "target.key=y")
    assert checkpoint(run / "best.ckpt")["references"]["extensive"] is grows


@pytest.mark.parametrize(
    "size, settings, message",
    [
        (18, ["target.key=beta"], "has no beta. The keys present are: for structures, d;"),
        (7, ["target.key=d"], "train.xyz, frame 0: d has 7 values"),
        (18, ["target.key=d", "target.rank=2"], "frame 0: d has 18 values, and a label of rank 2 has 9 or 6"),
        (18, ["target.key=d", "target.symmetry=ij=ji"], "3 indices"),
        (18, ["target.key=d", "data.test_size=6"], "too few to hold out 7"),
        (18, [], "set target.key"),
    ],
)
def test_mistakes(size, settings, message, tmp_path):
    with pytest.raises(SystemExit, match=message):
        train_on(labelled(size), tmp_path, "target=tensor", *settings)
