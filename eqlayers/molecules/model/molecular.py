"""The models of QM9's targets."""

import numpy as np
import torch
from torch import Tensor, nn

from ..config import ModelConfig
from .cartesian import CartesianMPNN
from .graph import close_pairs
from .network import Network, space
from .readout import Readout, assemble
from .references import References, centered

_NEIGHBOURS = 10.0  # in QM9, within some 3.5 Å
_RANKS = {"dipole": 1, "extent": 1, "polarizability": 2}


class MolecularNetwork(nn.Module):
    """Atomic numbers, positions in Å and each atom's molecule, to one float64 row a molecule, on the CPU."""

    def __init__(self, config: ModelConfig, references: References) -> None:
        super().__init__()
        self.config, self.references = config, references
        rank = min(config.max_rank, _RANKS.get(references.readout, 0))
        self.network = Network(config.size, len(references.elements), _NEIGHBOURS, range(1, rank + 1))
        tensors = space(*self.network.out_terms or ["0e"])
        self.readout = Readout(references.readout, tensors, rank, config.hidden, config.hidden)

    def forward(self, z: Tensor, pos: Tensor, batch: Tensor) -> Tensor:
        baseline, like = self.references.baseline(z, pos, batch), self.network.embedding.weight
        pos = centered(z, pos, batch)  # before the cast, so that a far origin costs no precision
        pairs = close_pairs(pos, batch, self.config.cutoff)
        edge_index = torch.from_numpy(np.concatenate([pairs, pairs[:, ::-1]]).T.copy()).to(like.device)
        pos = pos.to(like)
        # A small training split can lack an element of the other splits, which then embeds as zero.
        elements = (z.unsqueeze(1) == z.new_tensor(self.references.elements)).to(like)
        x, h = self.network(
            elements, pos.index_select(0, edge_index[0]) - pos.index_select(0, edge_index[1]), edge_index
        )
        learned = self.readout(x, h, pos, batch.to(like.device))
        return assemble(baseline, self.references.scale * learned.cpu().double())


def molecular_model(config: ModelConfig, references: References) -> CartesianMPNN | MolecularNetwork:
    return (CartesianMPNN if config.name == "cartesian" else MolecularNetwork)(config, references)
