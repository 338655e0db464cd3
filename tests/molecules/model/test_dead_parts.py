"""The trainer's networks read their input and reach all of their output, and few of their weights are spare."""

import re

import numpy as np
import pytest
import torch
from torch import nn

from eqlayers import Space
from eqlayers.molecules.config import ModelConfig
from eqlayers.molecules.model.fit import Fit
from eqlayers.molecules.model.properties import Model
from eqlayers.testing import assert_no_dead_parts
from tests.graphs import ring

pytestmark = pytest.mark.long
ROWS = {"sum": "T0", "dipole": "T0 + T1", "polarizability": "2xT0 + T1 + S2"}
# Weights that cannot matter, and that stay because checkpoints hold them: gates of a rank that the target lacks,
# weights that meet the trace of a traceless tensor, and the last scalars where the target has none.
GATES = ["network.updates.2.gate.weight", "network.updates.2.gate.bias"]
TRACES = [f"network.interactions.{n}.send_tensors.weights.0e" for n in (1, 2)]
SCALARS = [
    f"{layer}.{name}" for layer in ("network.rounds.2.update.2", "head.scalars.0") for name in ("weight", "bias")
]


class Rows(nn.Module):
    """From the positions of a molecule's atoms to what the model learns for each."""

    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, pos):
        edges, elements = ring(len(pos)), nn.functional.one_hot(torch.arange(len(pos)) % 3)
        vectors = pos[edges[0]] - pos[edges[1]]
        vectors = vectors * (1 / vectors.norm(dim=1, keepdim=True) + 1 / (1 + vectors.norm(dim=1, keepdim=True)))
        centres = [torch.ones(len(pos), dtype=torch.bool)] * (self.model.config.name == "skeleton")
        return self.model.learned(elements, edges, vectors, *centres).float()


def findings(model, out_space):
    """A spare parameter's name, or the whole sentence for any other finding."""
    try:
        assert_no_dead_parts(Rows(model), "T1", out_space)
    except AssertionError as error:
        return [re.sub(r"- The parameter 'model.(.*)' .*", r"\1", line) for line in str(error).splitlines()[1:]]
    return []


def config(name):
    return ModelConfig(2, 4, 8, 3, 4.0, 6, name, tensors="irreducible", edge_hidden=4)


@pytest.mark.parametrize("readout", ROWS)
@pytest.mark.parametrize("name", ["skeleton", "manybody", "cartesian"])
def test_the_networks_for_qm9(name, readout):
    width = {"sum": 1, "dipole": 3, "polarizability": 9}[readout]
    fit = Fit([1, 6, 8], np.zeros((3, width)).tolist(), 1.0, readout)
    spare = TRACES if name == "cartesian" else GATES if (name, readout) == ("skeleton", "dipole") else []
    assert findings(Model(config(name), fit), ROWS[readout]) == spare


@pytest.mark.parametrize("space", ["T0", "T1", "T0o", "T2", "[ijk=ikj]", "[ijkl=jikl=klij]"])
def test_the_network_for_a_file_s_labels(space):
    fit = Fit([1, 6, 8], np.zeros((3, Space(space).dim)).tolist(), 1.0, space=space)
    spare = [] if "0e" in Space(space).multiplicities else SCALARS + ["head.mixtures.1.weights.2e"] * (space == "T0o")
    assert findings(Model(config("manybody"), fit), space) == spare
