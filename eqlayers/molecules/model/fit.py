"""What is taken from the training structures before the network: their elements, a baseline and a scale."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..data.graph import Graph


@dataclass(frozen=True)
class Fit:
    """A prediction is ``baseline + scale * network``. All is plain data, and the defaults are QM9's.

    The baseline stays in float64, on the CPU: a total energy is near 10⁷ meV, where float32 has steps of 1 meV.
    """

    elements: list[int]
    references: list[list[float]]  # for each column of :meth:`shares`, an energy or an isotropic tensor
    scale: float
    readout: str | None = None  # for QM9: how the atoms' features make its target
    space: str = "T0"  # for users' labels
    per_atom: bool = False
    extensive: bool = True
    neighbours: float = 10.0  # the mean count
    charges: list[float] = field(default_factory=lambda: [0.0])  # those seen; a frame that states none is neutral
    multiplicities: list[float] = field(default_factory=lambda: [1.0])
    isolated: list[float | None] = field(default_factory=list)  # each element's energy alone, if a frame gave it
    # For each pair of elements. Older checkpoints have neither.
    shortest: list[list[float]] | None = None  # distance in training
    core: list[list[float]] | None = None  # the distance at which the repulsion begins

    def one_hot(self, numbers: Tensor) -> Tensor:
        """A small training split of QM9 can lack an element of the other splits, whose row is then zero."""
        return (numbers.unsqueeze(1) == numbers.new_tensor(self.elements)).double()

    def shares(self, graph: Graph) -> Tensor:
        """How often each reference counts in a label. A molecule's extent also takes each element's second moment."""
        shares = self.one_hot(graph.numbers)
        if self.readout == "extent":
            shares = torch.cat([shares, shares * graph.centred().square().sum(1, keepdim=True)], dim=1)
        if self.per_atom:
            return shares
        totals = graph.total(shares)
        return totals if self.extensive else totals / totals.sum(1, keepdim=True).clamp_min(1)

    def baseline(self, graph: Graph) -> Tensor:
        return self.shares(graph) @ torch.tensor(self.references, dtype=torch.float64, device="cpu")
