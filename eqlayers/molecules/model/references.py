"""What is fitted to the training split before the network: a baseline from composition, and a scale."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


def molecule_sum(x: Tensor, batch: Tensor) -> Tensor:
    """``(atoms, ...) -> (molecules, ...)``, for atoms sorted by molecule."""
    return x.new_zeros(int(batch[-1]) + 1, *x.shape[1:]).index_add(0, batch, x)


def centered(z: Tensor, pos: Tensor, batch: Tensor) -> Tensor:
    """Positions from each molecule's centre of nuclear charge."""
    charge = z.to(pos).unsqueeze(1)
    return pos - (molecule_sum(charge * pos, batch) / molecule_sum(charge, batch))[batch]


@dataclass(frozen=True)
class References:
    """The prediction is ``baseline + scale * network``. The baseline stays in float64, on the CPU.

    A total energy is near 10^7 meV, where float32 has steps of 1 meV.
    """

    readout: str
    elements: tuple[int, ...]  # the atomic numbers met in training
    coefficients: tuple[float, ...]
    scale: float

    @classmethod
    def fit(cls, readout: str, z: Tensor, pos: Tensor, batch: Tensor, y: Tensor) -> "References":
        elements = tuple(z.unique().tolist())
        features = _features(readout, elements, z, pos, batch)
        coefficients = torch.linalg.lstsq(features, y.mean(1, keepdim=True), driver="gelsd").solution
        scale = (y - features @ coefficients).square().mean().sqrt().item()
        # A handful of molecules can be fitted exactly.
        return cls(readout, elements, tuple(coefficients.flatten().tolist()), scale if scale > 1e-6 else 1.0)

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "References":
        elements, coefficients = (
            tuple(map(int, values["elements"])),
            tuple(map(float, values["coefficients"])),
        )
        return cls(str(values["readout"]), elements, coefficients, float(values["scale"]))

    def baseline(self, z: Tensor, pos: Tensor, batch: Tensor) -> Tensor:
        """The isotropic part that needs no network, ``(molecules, 1)``."""
        features = _features(self.readout, self.elements, z.cpu(), pos.cpu().double(), batch.cpu())
        return features @ features.new_tensor(self.coefficients).unsqueeze(1)


def _features(readout: str, elements: tuple[int, ...], z: Tensor, pos: Tensor, batch: Tensor) -> Tensor:
    kinds = (z.unsqueeze(1) == z.new_tensor(elements)).double()
    if readout == "extent":
        kinds = torch.cat([kinds, kinds * centered(z, pos, batch).square().sum(1, keepdim=True)], dim=1)
    counts = molecule_sum(kinds, batch)
    if readout == "pool":
        return torch.ones_like(counts[:, :1])
    if readout == "dipole":  # no vector follows from composition
        return torch.zeros_like(counts[:, :1])
    return counts
