"""The gate whose factors are part of its input."""

import numpy as np
import torch
from torch import Tensor

from ..backends.constants import Device
from ..ops.channels import scale_in_pytorch
from ..space import SpaceLike, alike, structure
from ..tables.circuits import Circuit
from ..tables.frames import channel_of_each, origins_of
from ..tables.pointwise import given_gate_circuit
from .base import CircuitLayer, SpaceLayer, check_real
from .frames import EdgeFrames


class Gate(SpaceLayer, CircuitLayer):
    """Applies SiLU to scalars, and multiplies each other channel by the sigmoid of a further scalar, its gate.

    This is the gate of Weiler et al. (2018), as e3nn, NequIP and UMA use it. The layer before it makes the gates, so it
    has no parameters. :class:`GatedActivation` makes its own, from the scalars that the features already have.

    ``out_space`` is the given space. ``in_space`` has a first term with one gate for each channel that is no scalar, in
    their order, and then the terms of ``out_space``. A pseudoscalar gets a gate too.

    Args:
        space: The space of the output, under a real group. It may also be an :class:`EdgeFrames`. The features are then
            those of its ``local_space``, and all orders m of one channel of its ``space`` share one gate.

    Shape:
        - Input: ``(..., in_space.dim)``
        - Output: ``(..., out_space.dim)``

    Examples:
        >>> gate = Gate("T0 + T1")
        >>> gate.in_space, gate(torch.tensor([0.0, 20.0, 2.0, 4.0, 6.0])).tolist()
        (Space('T0 + T0 + T1'), [20.0, 1.0, 2.0, 3.0])
    """

    def __init__(
        self, space: SpaceLike | EdgeFrames, *, device: Device = None, dtype: torch.dtype | None = None
    ) -> None:
        super().__init__(space.local_space if isinstance(space, EdgeFrames) else space, device, dtype)
        if structure(self.space).group.is_complex:
            raise ValueError(f"a Gate's scalars must be real, but those of {self.space.group} are complex")
        self._frames = (space.space, space.max_order) if isinstance(space, EdgeFrames) else None
        gates = int((~self._is_scalar()).sum())
        self.out_space = self.space
        self.in_space = alike(f"{gates}xT0", self.space) + self.space if gates else self.space
        self._make_tables()

    def _is_scalar(self) -> np.ndarray:
        """For each channel outside the frame."""
        inside = structure(self._frames[0] if self._frames else self.space)
        trivial = {inside.group.irrep(inside.group.trivial): 1}
        answers = [term.size == 1 and term.irreps == trivial for term in inside.terms]
        return np.repeat(answers, [term.channels for term in inside.terms])

    def _build(self, device: Device, dtype: torch.dtype) -> None:
        super()._build(device, dtype)
        inside, is_scalar = structure(self.space), self._is_scalar()
        origins = (
            origins_of(structure(self._frames[0]), self._frames[1]) if self._frames else np.arange(inside.channels)
        )
        self._gates = self.in_space.dim - self.space.dim
        # A SiLU is a gate too, which a scalar is for itself.
        own = self._gates + np.unique(channel_of_each(inside), return_index=True)[1]
        columns = np.where(is_scalar[origins], own, (np.cumsum(~is_scalar) - 1)[origins])
        self._register_array("_columns", columns, device, dtype)
        self._own_circuit = given_gate_circuit(inside, self.in_space.dim, tuple(columns.tolist()))

    def extra_repr(self) -> str:
        return f"{self.in_space} -> {self.out_space}"

    def forward(self, x: Tensor) -> Tensor:
        check_real(x, self.space, "Gate", "its gates are real functions of the scalars")
        return self._evaluate(self.in_space, x)

    def _circuit(self) -> Circuit | None:
        return self._own_circuit

    def _in_pytorch(self, x: Tensor, *weights: Tensor) -> Tensor:
        factors = torch.sigmoid(x.index_select(1, self._constant("_columns", x)))
        features = x[..., self._gates :]  # torch 2.6 cannot export a slice along a batch of unknown size
        return scale_in_pytorch(structure(self.space), factors, self._symmetric(features))
