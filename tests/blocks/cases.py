"""Each block with its plain version, random arguments, and the spaces of its arguments and results."""

from typing import Any, NamedTuple

import torch

from eqlayers import Space
from examples.blocks import diffdock, egnn, equiformer, equiformer_v2, escn, esen, hotpp, painn, tensornet, transformer
from tests.blocks import plain, plain_frames

CUTOFF = 5.0
BLOCKS = {
    "HotPP": lambda channels: hotpp.HotPP(channels, CUTOFF),
    "TensorNet": lambda channels: tensornet.TensorNet(channels, CUTOFF),
    "PaiNN": lambda channels: painn.PaiNN(channels, CUTOFF),
    "Equiformer": lambda channels: equiformer.Equiformer(channels, CUTOFF),
    "DiffDock": lambda channels: diffdock.DiffDock(channels, CUTOFF),
    "EGNN": egnn.EGNN,
    "eSCN": lambda channels: escn.ESCN(channels, CUTOFF),
    "eSEN": lambda channels: esen.ESEN(channels, CUTOFF, radial=channels),
    "EquiformerV2": lambda channels: equiformer_v2.EquiformerV2(channels, CUTOFF, radial=channels),
    "Transformer": transformer.Transformer,
}


class Case(NamedTuple):
    plain: torch.nn.Module
    arguments: tuple[torch.Tensor, ...]
    inputs: list[Any]
    outputs: list[Any]


def case_of(block, nodes, edges):
    """Random edges between points in a cube, nearly all within the cutoff. An edge never joins a node to itself."""
    space, name = block.space, type(block).__name__
    scalars = Space(f"{space.terms[0].channels}xT0", group=space.group, layout="channels_last")
    inputs, outputs = {
        "PaiNN": ([*space.terms, "position"], list(space.terms)),
        "DiffDock": ([space, space, "position", "position"], [space]),
        "EGNN": ([scalars, space, "position"], [scalars, space, "position"]),
        "ESEN": ([space, scalars, "position"], [space]),
    }.get(name, ([space, "position"], [space]))
    tensors = [0.7 * CUTOFF * torch.rand(nodes, 3) if spec == "position" else spec.randn(nodes) for spec in inputs]
    source = torch.randint(nodes, (edges,))
    edge_index = torch.stack([source, (source + torch.randint(1, nodes, (edges,))) % nodes])
    arguments = tuple(tensors) if name == "Transformer" else (*tensors, edge_index)
    return Case(getattr(plain if hasattr(plain, name) else plain_frames, name)(block), arguments, inputs, outputs)
