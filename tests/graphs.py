"""A graph network as a function of its nodes' features alone, as ``assert_no_dead_parts`` takes it."""

import torch
from torch import nn


def ring(nodes):
    """Edges both ways between each node and the next three."""
    source = torch.arange(nodes).repeat(3)
    target = (source + torch.arange(1, 4).repeat_interleave(nodes)) % nodes
    return torch.stack([torch.cat([source, target]), torch.cat([target, source])])


class OnRing(nn.Module):
    def __init__(self, network):
        super().__init__()
        self.network = network

    def forward(self, *features):
        return self.network(*features, ring(len(features[0])))
