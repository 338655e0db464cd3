"""Checkpoints of formats 1 and 2, as format 3. A setting that they lack has its meaning as a default in ``config``."""

from typing import Any

import numpy as np

from ..model.readout import isotropic


def upgrade(contents: dict[str, Any]) -> dict[str, Any]:
    """Only QM9's models differ: in the form of their references, and in the names of their weights."""
    if "coefficients" not in contents["references"]:
        return contents
    name = contents["config"]["model"].get("name", "cartesian")
    upgraded = {**contents, "references": _references(**contents["references"])}
    upgraded["state_dict"] = _renamed(contents["state_dict"], name)
    if "progress" in contents:
        best = _renamed(contents["progress"]["best_state"], name)
        upgraded["progress"] = {**contents["progress"], "best_state": best}
    return upgraded


def _references(readout: str, elements: list[int], coefficients: list[float], scale: float) -> dict[str, Any]:
    """A pooled target had one coefficient, and so had a dipole, which it did not use."""
    amounts = np.resize(coefficients, len(elements) * (2 if readout == "extent" else 1))
    return {
        "elements": list(elements),
        "references": np.outer(amounts, isotropic(readout).tolist()).tolist(),
        "scale": scale,
        "readout": readout,
        "extensive": readout != "pool",
    }


def _renamed(weights: dict[str, Any], model: str) -> dict[str, Any]:
    def rename(key: str) -> str:
        if key.startswith("readout."):
            return "head." + key.removeprefix("readout.")
        return f"network.{key}" if model == "cartesian" else key

    return {rename(key): value for key, value in weights.items()}
