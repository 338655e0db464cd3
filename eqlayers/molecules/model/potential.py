"""An interatomic potential: a model of the energy, its derivatives, and its limits at short and long range."""

import numpy as np
import torch
from torch import Tensor

from ..data.graph import Graph
from .core import repulsion, smooth_step
from .properties import Model


class Potential(Model):
    """Forces and stress are derivatives of the energy by the bond vectors, on which alone it depends."""

    def forward(self, graph: Graph) -> dict[str, Tensor]:
        is_trained = torch.is_grad_enabled()
        element = torch.searchsorted(graph.numbers.new_tensor(self.fit.elements), graph.numbers)
        with torch.enable_grad():
            vectors = graph.vectors.detach().requires_grad_()
            energies = self.energies(element, graph.edge_index, vectors)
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
        """``(atoms, 1)``. ``element`` is each atom's place among the model's elements."""
        learned = self.learned(torch.nn.functional.one_hot(element, len(self.fit.elements)), edge_index, vectors)
        energies = learned.new_tensor(self.fit.references)[element] + self.fit.scale * learned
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
