import numpy as np
import pytest

from eqlayers.molecules.config import DataConfig, TargetConfig
from eqlayers.molecules.data import qm9
from eqlayers.molecules.data.splits import load_splits
from eqlayers.molecules.files import atomic_write


@pytest.mark.long
def test_all_of_qm9_is_read(tmp_path):
    arrays = qm9.load_qm9(tmp_path)
    assert len(arrays["sizes"]) == 130_831 and set(arrays["z"]) == {1, 6, 7, 8, 9}
    # Methane, as the data set's first file has it.
    assert arrays["z"][:5].tolist() == [6, 1, 1, 1, 1]
    assert arrays["pos"][0].tolist() == [-0.0126981359, 1.0858041578, 0.0080009958]
    assert arrays["InternalEnergy_0K_au"][0, 0] == -40.47893
    # The tensors come from another file; their traces show that the rows are matched up.
    assert np.median(np.abs(arrays[qm9.EIGENVALUES].mean(1) - arrays["Polarizability_bohr3"][:, 0])) < 0.01


@pytest.mark.long
def test_the_split_is_fixed_and_disjoint():
    splits = load_splits(
        DataConfig(110_000, 10_000, 10_831, 0, 32, 0, None),
        TargetConfig("mu", "Dipole_debye", "D", 1.0, "dipole"),
    )
    assert [len(split) for split in splits] == [110_000, 10_000, 10_831]
    assert len(np.unique(np.concatenate([split.rows for split in splits]))) == 130_831
    assert splits[2].rows[:3].tolist() == [71444, 35215, 35713]


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:900] + b"?" + b[901:]])
def test_a_damaged_cache_is_rebuilt(damage, tmp_path, monkeypatch, capsys):
    small, parses = {key: value[:2000] for key, value in qm9.load_qm9().items()}, []
    monkeypatch.setattr(qm9, "_parse", lambda: parses.append(1) or small)
    qm9.load_qm9(tmp_path)
    cache = tmp_path / qm9.CACHE_NAME
    cache.write_bytes(damage(cache.read_bytes()))
    for _ in range(2):
        np.testing.assert_equal(qm9.load_qm9(tmp_path), small)
    assert len(parses) == 2 and "damaged" in capsys.readouterr().err


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "file"
    path.write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert [p.read_bytes() for p in tmp_path.iterdir()] == [b"old"]
