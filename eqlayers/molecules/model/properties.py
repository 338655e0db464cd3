"""The models of users' labels: a potential, and a tensor for each structure or atom."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from ase import Atoms
from torch import Tensor, nn

from eqlayers import Space

from ..config import ModelConfig
from ..data.geometry import Edges, periodic_axes
from .core import repulsion, smooth_step
from .network import Network, TensorHead


@dataclass(frozen=True)
class Fit:
    """What is taken from the training frames before the network. All is plain data."""

    elements: list[int]
    charges: list[float]  # those seen, where a frame that states none is neutral
    multiplicities: list[float]
    neighbours: float  # the mean count
    references: list[list[float]]  # each element's share of the label: an energy, or an isotropic tensor
    scale: float
    isolated: list[float | None]  # each element's energy alone, if a frame gave it
    space: str = "T0"
    per_atom: bool = False
    extensive: bool = True
    # For each pair of elements. Older checkpoints have neither.
    shortest: list[list[float]] | None = None  # distance in training
    core: list[list[float]] | None = None  # the distance at which the repulsion begins


class Graph(NamedTuple):
    """Some structures as one graph, on the CPU."""

    element: Tensor  # each atom's place among the model's elements
    frame: Tensor  # each atom's structure
    edge_index: Tensor
    vectors: Tensor
    sizes: Tensor  # of each structure
    volumes: Tensor  # NaN without a periodic cell

    @staticmethod
    def of(structures: Sequence[Atoms], edges: Sequence[Edges], elements: list[int]) -> "Graph":
        sizes = np.array([len(atoms) for atoms in structures])
        starts = sizes.cumsum() - sizes
        arrays = (
            np.searchsorted(elements, np.concatenate([atoms.numbers for atoms in structures])),
            np.arange(len(sizes)).repeat(sizes),
            np.concatenate([own.ends + start for own, start in zip(edges, starts, strict=True)], axis=1),
            np.concatenate([own.vectors for own in edges]),
            sizes,
            np.array([atoms.cell.volume or np.nan if periodic_axes(atoms).any() else np.nan for atoms in structures]),
        )
        return Graph(*map(torch.from_numpy, arrays))

    def total(self, values: Tensor) -> Tensor:
        """The sum over each structure's atoms."""
        return values.new_zeros(len(self.sizes), values.shape[1]).index_add(0, self.frame, values)


class PropertyModel(nn.Module):
    """A :class:`Graph` to float64 rows on the CPU, by quantity."""

    def __init__(self, config: ModelConfig, fit: Fit, out: Space) -> None:
        super().__init__()
        self.config, self.fit = config, fit
        ranks = TensorHead.ranks(out)
        size = config.size._replace(max_rank=max([config.max_rank, *ranks]))
        self.network = Network(size, len(fit.elements), fit.neighbours, ranks)
        self.head = TensorHead(size, self.network.out_terms, out)

    def _learned(self, element: Tensor, edge_index: Tensor, vectors: Tensor) -> Tensor:
        """Each atom's share of the label, its reference included."""
        like = self.network.embedding.weight
        vectors = vectors.to(like.dtype).to(
            like.device
        )  # in two steps: not every device has float64, even for gradients
        elements = nn.functional.one_hot(element, len(self.fit.elements)).to(vectors)
        learned = self.head(*self.network(elements, vectors, edge_index.to(vectors.device))).cpu().double()
        return learned.new_tensor(self.fit.references)[element] + self.fit.scale * learned


class TensorModel(PropertyModel):
    def __init__(self, config: ModelConfig, fit: Fit) -> None:
        super().__init__(config, fit, Space(fit.space))

    def forward(self, graph: Graph) -> dict[str, Tensor]:
        values = self._learned(graph.element, graph.edge_index, graph.vectors)
        if not self.fit.per_atom:
            values = graph.total(values) / (1 if self.fit.extensive else graph.sizes.unsqueeze(1))
        return {"tensor": values}


class Potential(PropertyModel):
    """Forces and stress are derivatives of the energy by the bond vectors, on which alone it depends."""

    def __init__(self, config: ModelConfig, fit: Fit) -> None:
        super().__init__(config, fit, Space("T0"))

    def forward(self, graph: Graph) -> dict[str, Tensor]:
        is_trained = torch.is_grad_enabled()
        with torch.enable_grad():
            vectors = graph.vectors.detach().requires_grad_()
            energies = self.energies(graph.element, graph.edge_index, vectors)
            (pull,) = torch.autograd.grad(energies.sum(), vectors, create_graph=is_trained)
        source, target = graph.edge_index
        forces = pull.new_zeros(len(energies), 3).index_add(0, target, pull).index_add(0, source, pull, alpha=-1)
        outer = (graph.vectors.unsqueeze(2) * pull.unsqueeze(1)).flatten(1)
        virial = pull.new_zeros(len(graph.sizes), 9).index_add(0, graph.frame[target], outer).view(-1, 3, 3)
        # The NaN of a structure without a volume is put in last, where no gradient passes through it.
        volumes = graph.volumes.unsqueeze(1)
        stress = (virial + virial.mT).flatten(1) / (2 * volumes.nan_to_num(1.0))
        return {
            "energy": graph.total(energies),
            "forces": forces,
            "stress": stress.masked_fill(volumes.isnan(), torch.nan),
        }

    def energies(self, element: Tensor, edge_index: Tensor, vectors: Tensor) -> Tensor:
        """``(atoms, 1)``."""
        energies = self._learned(element, edge_index, vectors)
        if any(energy is not None for energy in self.fit.isolated):
            energies = self._with_isolated_atoms(element, edge_index[1], vectors, energies)
        return energies if self.fit.core is None else self._with_core(element, edge_index, vectors, energies)

    def _with_core(self, element: Tensor, edge_index: Tensor, vectors: Tensor, energies: Tensor) -> Tensor:
        source, target = element[edge_index]
        radii = vectors.new_tensor(self.fit.core)[source, target]
        close = (vectors.detach().norm(dim=1) < radii).nonzero().squeeze(1)
        if not len(close):
            return energies
        numbers = vectors.new_tensor(self.fit.elements)
        pairs = repulsion(numbers[source[close]], numbers[target[close]], vectors[close].norm(dim=1), radii[close])
        return energies.index_add(0, edge_index[1, close], pairs.unsqueeze(1), alpha=0.5)

    def _with_isolated_atoms(self, element: Tensor, target: Tensor, vectors: Tensor, energies: Tensor) -> Tensor:
        """An atom's energy turns into the isolated one as its last neighbour leaves the cutoff's outer third."""
        nearness = smooth_step(3 * (1 - vectors.norm(dim=1, keepdim=True) / self.config.cutoff))
        bound = smooth_step(torch.zeros_like(energies).index_add(0, target, nearness))
        alone = energies.new_tensor([[np.nan if energy is None else energy] for energy in self.fit.isolated])[element]
        return energies + (1 - bound) * (alone.nan_to_num() - energies) * alone.isfinite()
