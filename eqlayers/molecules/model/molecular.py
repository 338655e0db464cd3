"""The models of QM9's targets: a network between the references and the readout."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor, nn

from ..config import ModelConfig
from .cartesian import CartesianMPNN
from .graph import close_pairs
from .network import Network, space
from .readout import Readout, assemble, gather, needs
from .references import References, centered, molecule_sum
from .skeleton import SkeletonNetwork

_NEIGHBOURS = 10.0  # in QM9, within some 3.5 Å


class _Model(nn.Module, ABC):
    """Atomic numbers, positions in Å and each atom's molecule, to one float64 row a molecule, on the CPU."""

    def __init__(self, config: ModelConfig, references: References) -> None:
        super().__init__()
        self.config, self.references = config, references

    @abstractmethod
    def learned(self, z: Tensor, elements: Tensor, pos: Tensor, batch: Tensor, edge_index: Tensor) -> Tensor:
        """What the references leave, in units of their scale."""

    def forward(self, z: Tensor, pos: Tensor, batch: Tensor) -> Tensor:
        baseline, like = self.references.baseline(z, pos, batch), next(self.parameters())
        pos = centered(z, pos, batch)  # before the cast, so that a far origin costs no precision
        pairs = close_pairs(pos, batch, self.config.cutoff)
        edge_index = torch.from_numpy(np.concatenate([pairs, pairs[:, ::-1]]).T.copy())
        z, batch, edge_index = (tensor.to(like.device) for tensor in (z, batch, edge_index))
        # A small training split can lack an element of the other splits, which then embeds as zero.
        elements = (z.unsqueeze(1) == z.new_tensor(self.references.elements)).to(like)
        learned = self.learned(z, elements, pos.to(like), batch, edge_index)
        return assemble(baseline, self.references.scale * learned.cpu().double())


class SkeletonModel(_Model):
    def __init__(self, config: ModelConfig, references: References) -> None:
        super().__init__(config, references)
        scalars, rank = needs(references.readout, config.max_rank)
        self.widths = [scalars, 3, 9][: rank + 1]
        out = "+".join([f"{scalars}xT0", "T1", "[ij=ji]"][: rank + 1])
        names = "max_rank", "sent_rank", "channels", "hidden", "layers", "cutoff", "radial"
        self.network = SkeletonNetwork(len(references.elements), out, **{name: getattr(config, name) for name in names})

    def learned(self, z: Tensor, elements: Tensor, pos: Tensor, batch: Tensor, edge_index: Tensor) -> Tensor:
        heavy = z > 1
        is_centre = heavy | (molecule_sum(heavy.long(), batch) == 0)[batch]  # H₂ needs centres too
        parts = self.network(elements, is_centre, pos, edge_index).split(self.widths, dim=1)
        scalars, vector, tensor = (*parts, None, None)[:3]
        return gather(self.references.readout, scalars, vector, tensor, pos[is_centre], batch[is_centre])


class ManyBodyModel(_Model):
    def __init__(self, config: ModelConfig, references: References) -> None:
        super().__init__(config, references)
        rank = needs(references.readout, config.max_rank)[1]
        self.network = Network(config.size, len(references.elements), _NEIGHBOURS, range(1, rank + 1))
        tensors = space(*self.network.out_terms or ["0e"])
        self.readout = Readout(references.readout, tensors, rank, config.hidden, config.hidden)

    def learned(self, z: Tensor, elements: Tensor, pos: Tensor, batch: Tensor, edge_index: Tensor) -> Tensor:
        vectors = pos.index_select(0, edge_index[0]) - pos.index_select(0, edge_index[1])
        return self.readout(*self.network(elements, vectors, edge_index), pos, batch)


def molecular_model(config: ModelConfig, references: References) -> nn.Module:
    models = {"skeleton": SkeletonModel, "manybody": ManyBodyModel, "cartesian": CartesianMPNN}
    return models[config.name](config, references)
