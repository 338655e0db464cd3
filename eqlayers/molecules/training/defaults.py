"""The values of the settings that are ``auto``, for :meth:`Config.decide`."""

import math
from collections.abc import Sequence
from typing import Any

from ..config import Config, DataConfig, PotentialConfig
from ..data.frames import Frame

_MOLECULES = 96  # in a batch of QM9
_ATOMS, _EDGES = 160, 2600  # at most, in a batch
_FEW_FRAMES = 30  # for each element
_ROOMY = 200  # Å³ for each atom. A cell with more is a box around a molecule


def _is_condensed(frame: Frame) -> bool:
    return frame.is_periodic and not frame.structure.volume > _ROOMY * frame.size


def for_qm9(config: Config) -> dict[str, Any]:
    assert isinstance(config.data, DataConfig)
    share = min(math.ceil(_MOLECULES / config.processes), config.data.train_size // config.processes)
    return {"data.batch_size": share * config.processes}


def for_frames(config: Config, train: Sequence[Frame], neighbours: float) -> tuple[dict[str, Any], list[str]]:
    """Also what to print about them. No one value serves both molecules and crystals."""
    atoms = sum(frame.size for frame in train) / len(train)
    elements = len({z for frame in train for z in frame.elements})
    is_molecular = 2 * sum(map(_is_condensed, train)) < len(train)
    is_potential = isinstance(config.target, PotentialConfig)
    frames_in_batch = min(min(_ATOMS, _EDGES / neighbours) / atoms, len(train))
    values: dict[str, Any] = {
        "data.batch_size": max(1, int(frames_in_batch / config.processes)) * config.processes,
        "model.channels": 16 if not is_molecular else 48 if is_potential else 32,
        "model.sent_rank": 2 if is_molecular and not is_potential else 1,
        "model.degree": 3 if is_molecular and is_potential else 2,
        "model.edge_hidden": 32 if is_molecular else 16,
        "model.smooth": is_molecular,
        "target.energy_weight": 1.0 if is_molecular else 5.0,
        "trainer.weight_decay": 0.1 if len(train) < _FEW_FRAMES * elements else 0.0,
    }
    chosen = " ".join(f"{key}={str(values[key]).lower()}" for key in config.undecided)
    kind = "molecules" if is_molecular else "periodic cells"
    return values, [f"Chosen for {kind} of about {atoms:.0f} atoms: {chosen}"] if chosen else []
