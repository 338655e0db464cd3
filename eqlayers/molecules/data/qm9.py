"""QM9 (Ramakrishnan, Dral, Rupp and von Lilienfeld, 2014), read from the qm9pack wheel through a cache."""

import importlib.util
import os
import sys
from pathlib import Path

import numpy as np
from ase.data import atomic_numbers

from ..files import atomic_write

MOLECULES = 130_831
CACHE_NAME = "qm9-v1.npz"  # a new format takes a new name; the cache holds nothing that cannot be rebuilt
EIGENVALUES = "Polarizability_eigenvalues_bohr3"
COLUMNS = (
    "Dipole_debye",
    "Polarizability_bohr3",
    "HOMO_au",
    "LUMO_au",
    "HOMO_LUMO_gap_au",
    "R2_bohr2",
    "ZPVE_au",
    "InternalEnergy_0K_au",
    "InternalEnergy_298K_au",
    "Enthalphy_298K_au",  # as qm9pack spells it
    "GibbsFreeEnergy_298K_au",
    "Heatcapacity_Cv_cal_mol_K",
)


def load_qm9(cache_dir: str | None = None) -> dict[str, np.ndarray]:
    """``z`` and ``pos`` (Å) of all atoms, ``sizes`` of the molecules, and each property ``(molecules, values)``."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "eqlayers"
    path = Path(cache_dir or default).expanduser() / CACHE_NAME
    if path.exists():
        try:
            with path.open("rb") as file, np.load(file) as cache:  # reading verifies the archive's checksums
                return {key: cache[key] for key in ("z", "pos", "sizes", EIGENVALUES, *COLUMNS)}
        except Exception as error:  # zipfile and numpy report damage with many types
            print(f"The cache {path} is damaged ({error}); rebuilding it.", file=sys.stderr)
    path.parent.mkdir(parents=True, exist_ok=True)
    arrays = _parse()
    with atomic_write(path) as output:
        np.savez(output, allow_pickle=False, **arrays)
    return arrays


def _parse() -> dict[str, np.ndarray]:
    import pandas as pd  # slow to import, and needed only once

    spec = importlib.util.find_spec("qm9pack")  # importing it would need pkg_resources
    if spec is None or spec.origin is None:
        raise FileNotFoundError("QM9 comes from the qm9pack package: pip install qm9pack==1.0.3")
    folder = Path(spec.origin).parent / "data"
    used = ["XYZ_file", "N_atoms", "Elements", "XYZ_Ang", *COLUMNS]
    table = pd.concat(pd.read_csv(folder / f"qm9_part{part}.csv", usecols=used) for part in (1, 2, 3))
    punctuation = str.maketrans("[]',", "    ")  # the lists are not JSON: some spell a number as "0."
    symbols = " ".join(table["Elements"]).translate(punctuation).split()
    positions = np.fromstring(" ".join(table["XYZ_Ang"]).translate(punctuation), sep=" ").reshape(-1, 3)
    if len(table) != MOLECULES or not len(symbols) == len(positions) == table["N_atoms"].sum():
        raise ValueError(f"the data in {folder} is incomplete; reinstall qm9pack")

    tensors = pd.read_csv(folder / "qm9_polarizability.csv", index_col="XYZ_file").loc[table["XYZ_file"]]
    components = tensors[[f"A_{min(i, j)}{max(i, j)}" for i in "xyz" for j in "xyz"]].to_numpy()
    return {
        "z": np.array([atomic_numbers[symbol] for symbol in symbols], dtype=np.uint8),
        "pos": positions,
        "sizes": table["N_atoms"].to_numpy(),
        # The components are not in the frame of the coordinates, so only the eigenvalues are kept.
        EIGENVALUES: np.linalg.eigvalsh(components.reshape(-1, 3, 3)),
        **{column: table[[column]].to_numpy(dtype=np.float64) for column in COLUMNS},
    }
