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
    assert_no_dead_parts(OnRing(block), inputs, outputs)


def vector_for(block):
    return eqlayers.Space("T1", group=block.space.group)


def test_it_equals_its_plain_version_to_the_second_derivative(make):
    with default_dtype(F64):
        block = randomized(make(8))
        case = case_of(block, 6, 25)
        inputs = [x.requires_grad_() for x in case.arguments[:-1]]
        positions = [x for x, spec in zip(inputs, case.inputs, strict=True) if spec == "position"]
        results = []
        for module in (block, case.plain):
            y = outputs_of(module, case.arguments)
            first = torch.autograd.grad(y.sin().sum(), inputs, create_graph=True)
            forces = sum(g.sin().sum() for g, spec in zip(first, case.inputs, strict=True) if spec == "position")
            results.append([y, *first, *torch.autograd.grad(forces, positions)])
    for ours, theirs in zip(*results, strict=True):
        close(ours / theirs.norm(), theirs / theirs.norm(), 1e-6)


def test_it_needs_only_torch_and_public_names(make):
    for node in ast.walk(ast.parse(inspect.getsource(inspect.getmodule(make(4))))):
        if isinstance(node, ast.Import):
            assert {name.name for name in node.names} == {"torch"}
        elif isinstance(node, ast.ImportFrom):
            assert node.module == "torch" or node.module == "eqlayers" and not node.level
            assert node.module == "torch" or {name.name for name in node.names} <= set(eqlayers.__all__)
