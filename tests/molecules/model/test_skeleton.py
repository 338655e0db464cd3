import ast
import inspect

import ase.build
import pytest
import torch

import eqlayers
from eqlayers.molecules import load
from eqlayers.molecules.config import ModelConfig
from eqlayers.molecules.model import network, skeleton
from eqlayers.molecules.model.molecular import molecular_model
from eqlayers.molecules.model.references import References
from tests.molecules.helpers import FIXTURES
from tests.reference import F64, close, randomized


@pytest.fixture
def energy():
    config = ModelConfig(2, 8, 8, 2, 4.0, 6, "skeleton")
    model = randomized(molecular_model(config, References("sum", (1, 6), (0.0, 0.0), 1.0))).double()

    def on_a_line(z, *xs):
        pos = torch.tensor([[x, 0, 0] for x in xs], dtype=F64)
        return model(torch.tensor(z), pos, torch.zeros(len(z), dtype=torch.long))

    return on_a_line


@pytest.mark.parametrize("module", [skeleton, network])
def test_a_copy_needs_only_torch_and_public_names(module):
    for node in ast.walk(ast.parse(inspect.getsource(module))):
        if isinstance(node, ast.Import):
            assert {name.name for name in node.names} <= {"math", "torch"}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level and node.module in ("collections.abc", "typing", "torch", "eqlayers")
            assert node.module != "eqlayers" or {name.name for name in node.names} <= set(eqlayers.__all__)


def test_a_hydrogen_fades_out_at_the_first_rounds_reach(energy):
    alone = energy([6], 0)
    close(energy([6, 1], 0, 3.1999), alone, 1e-6)
    close(energy([6, 1], 0, 3.5), alone, 1e-12)
    assert (energy([6, 1], 0, 2.5) - alone).abs() > 1e-6


def test_hydrogens_are_the_centres_of_a_molecule_without_heavy_atoms(energy):
    assert (energy([1, 1], 0, 0.74) - energy([1, 1], 0, 1.0)).abs() > 1e-6
    close(energy([1, 1], 0, 5), 2 * energy([1], 0), 1e-12)


def test_a_saved_model_predicts_as_it_did():
    expected = float((FIXTURES / "skeleton_v2/ethanol.txt").read_text())
    predicted = load(FIXTURES / "skeleton_v2/best.ckpt").predict(ase.build.molecule("CH3CH2OH"))
    assert predicted == pytest.approx(expected, abs=0.01)
