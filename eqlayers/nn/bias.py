"""The two equivariant biases."""

import torch
from torch import Tensor, nn

from ..backends.constants import Device
from ..backends.pytorch.basis import ChangeOfBasis
from ..backends.pytorch.functional import SMOOTHING, smooth_norm
from ..space import SpaceLike, structure
from ..tables.circuits import Circuit
from ..tables.pointwise import invariant_bias_circuit, length_bias_circuit
from .base import CircuitLayer, SpaceLayer, warn_no_invariant
from .meaning import Meaning, order_of_copies, point_group_of


class Bias(SpaceLayer, CircuitLayer):
    """Adds a learned bias, which starts at zero.

    An ordinary bias would break equivariance, so there are two equivariant kinds. The parameter ``bias`` holds one
    number for each copy of an irrep that gets a bias, in the order of :attr:`Decomposition.paths`.

    Args:
        space: The space of the input and the output.
        mode: With ``"invariant"``, it adds a multiple of each invariant tensor of length one, such as δ/√3 for ``T2``.
            It warns if the space has no such tensor. With ``"norm"``, it lengthens each irreducible component z by its
            bias b, which gives z + b z / √(‖z‖² + 10⁻⁸).

    Shape:
        - Input: ``(..., space.dim)``
        - Output: ``(..., space.dim)``

    Examples:
        >>> Bias("T4").bias.shape, Bias("T4", mode="norm").bias.shape
        (torch.Size([3]), torch.Size([19]))
    """

    def __init__(
        self, space: SpaceLike, mode: str = "invariant", *, device: Device = None, dtype: torch.dtype | None = None
    ) -> None:
        super().__init__(space, device, dtype)
        if mode not in ("invariant", "norm"):
            raise ValueError(f"unknown mode {mode!r}; choose 'invariant' or 'norm'")
        self.mode = mode
        self._make_tables()
        if not self._copies:
            warn_no_invariant(self.space)
        kind = self._like.dtype if mode == "invariant" else self._like.dtype.to_real()
        self.bias = nn.Parameter(torch.empty(sum(self._copies), device=device, dtype=kind))
        self.reset_parameters()

    def _build(self, device: Device, dtype: torch.dtype) -> None:
        super()._build(device, dtype)
        group, counts = structure(self.space).group, structure(self.space).counts
        if self.mode == "invariant":
            counts = {irrep: count for irrep, count in counts.items() if irrep == group.irrep(group.trivial)}
        self._copies = list(counts.values())
        self._transform = ChangeOfBasis(structure(self.space), counts, device, dtype)

    def reset_parameters(self) -> None:
        nn.init.zeros_(self.bias)

    def extra_repr(self) -> str:
        return f"{self.space}, mode={self.mode!r}"

    def _meaning(self) -> Meaning:
        group = structure(self.space).group
        irreps = structure(self.space).counts if self.mode == "norm" else [group.irrep(group.trivial)]
        settings = {"mode": [self.mode]} | point_group_of(self.space)
        return Meaning(settings=settings, orders=order_of_copies("space", self.space, irreps))

    def forward(self, x: Tensor) -> Tensor:
        return self._evaluate(self.space, x, self.bias)

    def _circuit(self) -> Circuit | None:
        space = structure(self.space)
        return length_bias_circuit(space, SMOOTHING) if self.mode == "norm" else invariant_bias_circuit(space)

    def _in_pytorch(self, x: Tensor, *weights: Tensor) -> Tensor:
        flat, (bias,) = self._symmetric(x), weights
        if not self._copies:
            # The empty sum keeps the parameter in the graph, as DistributedDataParallel demands.
            shift = bias.sum()
        elif self.mode == "invariant":
            shift = self._transform.synthesize([bias.view(1, 1, -1)])
        else:
            pairs = zip(self._transform.analyze(flat), bias.split(self._copies), strict=True)
            shift = self._transform.synthesize([(z * (length / smooth_norm(z, 1))).to(z.dtype) for z, length in pairs])
        return flat + shift
