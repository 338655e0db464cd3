"""The published blocks of ``examples/blocks``."""

import ast
import inspect
import logging

import pytest
import torch

import eqlayers
from eqlayers.backends.tensors import note_leaving
from eqlayers.testing import assert_equivariant_on, assert_no_dead_parts
from tests.blocks.cases import BLOCKS, case_of
from tests.graphs import OnRing
from tests.reference import F64, close, default_dtype, randomized


@pytest.fixture(params=BLOCKS)
def make(request):
    return BLOCKS[request.param]


def outputs_of(module, arguments):
    results = module(*arguments)
    return torch.cat(results, dim=1) if isinstance(results, tuple) else results


def test_it_is_equivariant_and_every_weight_gets_a_gradient(make, caplog):
    block = randomized(make(8))
    if hasattr(block, "grid"):  # so fine that its error is that of rounding
        block.grid = eqlayers.SphereGrid(block.frames, 127)
    case = case_of(block, 12, 70)
    note_leaving.cache_clear()
    with caplog.at_level(logging.INFO, "eqlayers"):
        y = outputs_of(block, case.arguments)
        y.backward(torch.randn_like(y))
    assert eqlayers.backend() == "torch" or not caplog.text
    assert_equivariant_on(block, case.arguments, case.inputs, case.outputs, trials=4)
    for name, parameter in block.named_parameters():
        # Behind a ReLU, a unit may be off for all of so few edges.
        least = 0.8 if name.startswith(("first.", "last.")) else 1
        assert (parameter.grad != 0).float().mean() >= least, name


def test_it_has_no_dead_parts(make):
    block = make(8)
    case = case_of(block, 2, 1)
    inputs, outputs = (
        [vector_for(block) if s == "position" else s for s in own] for own in (case.inputs, case.outputs)
    )
    assert_no_dead_parts(OnRing(block) if len(case.arguments) > len(inputs) else block, inputs, outputs)


def vector_for(block):
    return eqlayers.Space("T1", group=block.space.group)


def test_it_equals_its_plain_version_to_the_second_derivative(make):
    with default_dtype(F64):
        block = randomized(make(8))
        case = case_of(block, 6, 25)
        inputs = [x.requires_grad_() for x in case.arguments if x.is_floating_point()]
        positions = [x for x, spec in zip(inputs, case.inputs, strict=True) if spec == "position"]
        results = []
        for module in (block, case.plain):
            y = outputs_of(module, case.arguments)
            first = torch.autograd.grad(y.sin().sum(), inputs, create_graph=True)
            forces = sum(g.sin().sum() for g, spec in zip(first, case.inputs, strict=True) if spec == "position")
            results.append([y, *first, *torch.autograd.grad(forces, positions)])
    for ours, theirs in zip(*results, strict=True):
        close(ours / theirs.norm(), theirs / theirs.norm(), 1e-6)


@pytest.mark.long
@pytest.mark.parametrize("name", ["eSCN", "eSEN", "EquiformerV2"])
def test_it_learns_to_average_its_neighbours_vectors(name):
    """Each step draws new points, so nothing can be learned by heart. The transformer learns in its own example."""
    block, edge_index = BLOCKS[name](8), (1 - torch.eye(4)).nonzero().T
    space, optimizer, errors = block.space, torch.optim.Adam(block.parameters(), 0.01), []
    edge_index = torch.cat([edge_index + 4 * cloud for cloud in range(8)], dim=1)
    for _ in range(150):
        x, pos = space.randn(8, 4), torch.nn.functional.normalize(torch.randn(8, 4, 3), dim=2)
        vectors = space.split(x)[1]
        label = (vectors.sum(1, keepdim=True) - vectors) / 3
        embeddings = [torch.ones(32, 8)] * (name == "eSEN")
        y = block(x.flatten(0, 1), *embeddings, pos.flatten(0, 1), edge_index).view_as(x)
        y = y - x if name == "eSEN" else y  # it adds to its input
        errors.append((space.split(y)[1] - label).square().mean() / label.square().mean())
        optimizer.zero_grad()
        errors[-1].backward()
        optimizer.step()
    assert sum(errors[-10:]) / 10 < 0.2


def test_it_needs_only_torch_and_public_names(make):
    for node in ast.walk(ast.parse(inspect.getsource(inspect.getmodule(make(4))))):
        if isinstance(node, ast.Import):
            assert {name.name for name in node.names} == {"torch"}
        elif isinstance(node, ast.ImportFrom):
            assert node.module == "torch" or node.module == "eqlayers" and not node.level
            assert node.module == "torch" or {name.name for name in node.names} <= set(eqlayers.__all__)
