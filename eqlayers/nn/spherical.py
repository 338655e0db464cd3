"""Real spherical harmonics, in e3nn's basis."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..backends.constants import Device
from ..backends.pytorch.functional import squared_norm
from ..groups.base import MAX_WEIGHT
from ..space import Space
from ..tables.circuits import Circuit
from ..tables.harmonics import unit_raising
from ..tables.pointwise import spherical_harmonics_circuit
from .base import HarmonicsLayer, is_count

_SHORTEST = 1e-12  # as in torch.nn.functional.normalize


class SphericalHarmonics(HarmonicsLayer):
    """Computes the real spherical harmonics of a vector.

    They are e3nn's with ``normalization="component"``: on the unit sphere, the harmonics of weight l have the length
    √(2l+1). ``out_space`` is ``0e + 1o + 2e + ...``.

    Args:
        max_weight: The highest weight l. Or a list of the weights to give, in that order, such as ``[0, 2, 4]``.
        normalize: Whether only the vector's direction counts. The zero vector then gives zero for each l > 0.
            Otherwise, the harmonics of weight l grow as ‖r‖ˡ.
        group: ``"O3"``, ``"SO3"`` or a point group, which all give the same numbers. Under ``"O2"``, ``"SO2"`` or a
            point group of the plane, the harmonics are 1, and then √2 cos mφ and √2 sin mφ for each frequency m.

    Shape:
        - Input: ``(..., 3)``, or ``(..., 2)`` in the plane
        - Output: ``(..., out_space.dim)``

    Examples:
        >>> SphericalHarmonics(1, normalize=True)(torch.tensor([0.0, 2.0, 0.0])).square().round().tolist()
        [1.0, 0.0, 3.0, 0.0]
        >>> SphericalHarmonics([0, 2, 4]).out_space
        Space('0e + 2e + 4e')
    """

    _chosen: tuple[int, ...] | None = None  # if the weights were given as a list

    def __init__(
        self,
        max_weight: int | Sequence[int],
        normalize: bool = False,
        *,
        group: str = "O3",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(normalize, group, device, dtype)
        is_list = isinstance(max_weight, Sequence)
        given = list(max_weight) if isinstance(max_weight, Sequence) else [max_weight]
        if not given or not all(is_count(l, 0) and l <= MAX_WEIGHT for l in given) or len(set(given)) < len(given):
            raise ValueError(
                f"max_weight is a whole number from 0 to {MAX_WEIGHT}, or a list of different ones; got {max_weight!r}"
            )
        self.max_weight, self._chosen = int(max(given)), tuple(map(int, given)) if is_list else None
        self.in_space = Space("1o", group=group)
        self.out_space = Space("+".join(f"{l}{'eo'[l % 2]}" for l in self._weights()), group=group)
        self._make_tables()

    def _weights(self) -> tuple[int, ...]:
        return self._chosen or tuple(range(self.max_weight + 1))

    def _build(self, device: Device, dtype: torch.dtype) -> None:
        for l in range(2, self.max_weight + 1):
            self._register_constant(f"_raise_{l}", unit_raising(self.in_space.dim, l), device, dtype)

    def extra_repr(self) -> str:
        return f"max_weight={list(self._chosen) if self._chosen else self.max_weight}, {super().extra_repr()}"

    def _circuit(self) -> Circuit | None:
        return spherical_harmonics_circuit(self.in_space.dim, self._weights(), _SHORTEST if self.normalize else None)

    def _in_pytorch(self, vectors: Tensor, *_: Tensor) -> Tensor:
        # Components first: each operation then runs over the whole batch, and not over three numbers at a time.
        r = vectors.T.contiguous()
        if self.normalize:
            squared = squared_norm(r, 0)
            r = (r * squared.where(squared > _SHORTEST**2, 1.0).rsqrt()).to(r.dtype)
        harmonics = [torch.ones_like(r[:1]), self.in_space.dim**0.5 * r]
        for l in range(2, self.max_weight + 1):
            outer = (r.unsqueeze(1) * harmonics[-1]).flatten(0, 1)
            harmonics.append(self._constant(f"_raise_{l}", outer).T @ outer)
        return torch.cat([harmonics[l] for l in self._weights()]).T.contiguous()
