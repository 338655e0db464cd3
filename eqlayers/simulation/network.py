"""What a package's model is translated to, and its energies, forces and virial."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .bonds import Bonds, Ghosts, first
from .neighbours import Edges
from .radial import Filters


class Kinds(NamedTuple):
    present: tuple[int, ...]  # the model's types that the structure has
    kind: Tensor  # each atom's place among them
    types: Tensor  # each atom's type

    def first(self, atoms: int) -> "Kinds":
        return Kinds(self.present, first(self.kind, atoms), first(self.types, atoms))


class Outcome(NamedTuple):
    """In float64."""

    atoms: int
    energies: np.ndarray  # of each atom that counts
    edges: Edges
    pulls: Tensor  # (edges, 3): the energy's derivative by each edge's vector

    def at_atoms(self, values: Tensor, ends: Tensor) -> np.ndarray:
        """The sum of ``(edges, n)`` at one end of each edge."""
        index, atoms = ends.numpy(), self.atoms
        return np.column_stack([np.bincount(index, column, atoms) for column in values.numpy().T]).astype(np.float64)

    def forces(self) -> np.ndarray:
        return self.at_atoms(self.pulls, self.edges.target) - self.at_atoms(self.pulls, self.edges.source)

    def by_strain(self) -> np.ndarray:
        """The energy's derivative by a strain, ``(3, 3)``: the stress times the volume."""
        outer = (self.edges.vectors.T @ self.pulls).numpy()
        return (outer + outer.T) / 2

    def by_strain_of_atoms(self) -> np.ndarray:
        """``(atoms, 3, 3)``. Half of each edge's share goes to either end."""
        outer = self.by_strain_of_edges()
        shares = np.reshape(sum(self.at_atoms(outer, ends) for ends in self.edges[:2]), (-1, 3, 3))
        return (shares + shares.transpose(0, 2, 1)) / 4

    def by_strain_of_edges(self) -> Tensor:
        """``(edges, 9)``, not symmetrized."""
        return (self.edges.vectors.unsqueeze(2) * self.pulls.unsqueeze(1)).flatten(1)


class Potential(ABC):
    """Gives each atom an energy, from the edges around it."""

    cutoff: float
    dtype: torch.dtype
    types: Mapping[int, int]  # of each atomic number that it knows
    reach: Tensor | None = None  # (target's type, source's type): the length beyond which an edge is left out
    offset = 0.0  # an energy of the whole structure, which no atom has
    _kinds: tuple[np.ndarray, Kinds] | None = None

    @abstractmethod
    def _energies(
        self, kinds: Kinds, edges: Edges, ghosts: Ghosts | None
    ) -> tuple[Tensor, Edges, Tensor, Tensor | None]:
        """``(atoms,)``; the edges that it used; and their vectors, and perhaps lengths, to differentiate by."""

    def given(self, totals: Mapping[str, float]) -> "Potential":
        """The potential of a structure with this ``"charge"`` or ``"spin"``."""
        if totals:
            raise ValueError(f"the model takes no {' and no '.join(totals)}")
        return self

    def expect_many_calls(self, many: bool = True) -> None:  # noqa: B027
        """Whether to prepare at once whatever pays in a long simulation."""

    def evaluate(self, numbers: np.ndarray, edges: Edges, ghosts: Ghosts | None = None) -> Outcome:
        """With ``ghosts``, the own atoms' energies alone count."""
        with torch.inference_mode(False), torch.enable_grad(), torch.autocast("cpu", enabled=False):
            edges = Edges(*(values.clone() if values.is_inference() else values for values in edges))
            kinds = self.kinds_of(numbers)
            if self.reach is not None:
                edges = edges.select(edges.lengths <= self.reach[kinds.types[edges.target], kinds.types[edges.source]])
            energies, edges, vectors, lengths = self._energies(kinds, edges, ghosts)
            energies = energies if ghosts is None else first(energies, ghosts.own)
            sources = [vectors] if lengths is None else [vectors, lengths]
            by_vector, *by_length = torch.autograd.grad(energies.sum(), sources, materialize_grads=True)
        pulls = by_vector.double()
        if by_length:
            pulls = pulls.addcmul(edges.vectors, (by_length[0] / edges.lengths).unsqueeze(1))
        return Outcome(len(numbers), energies.detach().double().numpy(), edges, pulls)

    def kinds_of(self, numbers: np.ndarray) -> Kinds:
        if self._kinds is None or not np.array_equal(numbers, self._kinds[0]):
            elements, element = np.unique(numbers, return_inverse=True)
            with torch.inference_mode(False):
                types = torch.tensor([self.types[z] for z in elements.tolist()])[torch.from_numpy(element)]
                present, kind = types.unique(return_inverse=True)
            self._kinds = numbers.copy(), Kinds(tuple(present.tolist()), kind, types)
        return self._kinds[1]


class Network(Potential):
    """A potential whose convolutions take their weights from :class:`Filters`."""

    filters: Filters

    @abstractmethod
    def forward(self, kinds: Kinds, bonds: Bonds) -> Tensor:
        """Each atom's energy, ``(atoms,)``."""

    def expect_many_calls(self, many: bool = True) -> None:
        self.filters.expect_many_calls(many)

    def _energies(
        self, kinds: Kinds, edges: Edges, ghosts: Ghosts | None
    ) -> tuple[Tensor, Edges, Tensor, Tensor | None]:
        bonds = self.filters.bonds(edges, kinds.present, kinds.kind)
        bonds.ghosts = ghosts
        return self.forward(kinds, bonds), bonds.edges, bonds.vectors, bonds.lengths


def pass_messages(
    layers: Sequence[Any], h: Tensor, harmonics: Tensor | Sequence[Tensor], kinds: Kinds, bonds: Bonds
) -> list[Tensor]:
    """The features after each layer. The harmonics serve all layers, or there are some for each.

    A layer has ``send(h, kinds)`` and ``update(h, sent, summed, kinds, bonds)``.
    """
    hidden, ghosts = [], bonds.ghosts
    for number, layer in enumerate(layers):
        sent = everyone = layer.send(h, kinds)
        if ghosts is not None and number:  # at first, a ghost's features follow from its element
            everyone = ghosts.share(sent)
        y = harmonics if isinstance(harmonics, Tensor) else harmonics[number]
        summed = bonds.weights.convolve(number, everyone, y, len(h) if ghosts is None else ghosts.own)
        kinds = kinds.first(len(summed))
        hidden.append(h := layer.update(first(h, len(summed)), first(sent, len(summed)), summed, kinds, bonds))
        del summed  # the largest tensor, which no gradient needs
    return hidden
