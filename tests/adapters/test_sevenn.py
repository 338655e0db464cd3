"""With the pretrained weights that SevenNet's wheel ships."""

import runpy
from pathlib import Path

import pytest
import torch

from eqlayers import accelerate
from tests.adapters import models
from tests.adapters.checks import assert_near, planned
from tests.adapters.simulations import assert_follows_changes, assert_same_results, energy_spread

pytestmark = [pytest.mark.tools, pytest.mark.filterwarnings("ignore:.*accelerator")]


def test_sevennet_0():
    original = models.sevennet_calculator(compute_atomic_virial=True)
    fast, atoms = accelerate(original), models.oxide(1)
    assert_follows_changes(fast, original, (12, 8), 1e-4)
    spreads = [energy_spread(calculator, atoms, 10) for calculator in (fast, original)]
    assert spreads[0] < 1.05 * spreads[1]


def test_modalities_and_training():
    from sevenn.atom_graph_data import AtomGraphData
    from sevenn.train.dataload import unlabeled_atoms_to_graph

    original, atoms, energies = models.sevennet_calculator("7net-mf-0", modal="PBE"), models.oxide(1), set()
    fast = accelerate(original)
    for modality in original.model.modal_map:
        for calculator in (fast, original):
            calculator.modal = modality
            calculator.reset()
        assert_same_results(fast, original, atoms, 1e-4)
        assert fast.simulation() is not None
        energies.add(round(fast.results["energy"], 2))
    assert len(energies) == 2

    results = []
    assert {f"{number}_convolution" for number in range(5)} <= planned(fast.model)
    for model in (fast.model, original.model):
        data = AtomGraphData.from_numpy_dict(unlabeled_atoms_to_graph(atoms, original.cutoff))
        data["data_modality"] = "PBE"
        with torch.jit.optimized_execution(False):
            forces = model.train().requires_grad_()(data)["inferred_force"]
        gradients = torch.autograd.grad(
            forces.square().sum(), [p for p in model.parameters() if p.numel()], materialize_grads=True
        )
        results.append([forces, torch.cat([gradient.flatten() for gradient in gradients])])
    assert_near(*results, 1e-3)


def test_the_example(capsys):
    runpy.run_path(str(Path(__file__).parents[2] / "examples/sevennet/relaxation.py"))
    assert capsys.readouterr().out.count("a = 4.2") == 2


def test_paths_that_nothing_reads_are_dropped():
    model = models.make_omni([8, 12], "4x0e+3x1o+2x2e+2x3o", layers=2)
    original = models.sevennet_calculator(model, file_type="model_instance", modal="a")
    fast = accelerate(original)
    kernel = fast.simulation().potentials[0].layers[1].paths.kernel
    assert len(original.model.get_submodule("1_convolution").convolution.instructions) == 34
    assert len(kernel.form.operands[3].channels) == 23
    assert_same_results(fast, original, models.oxide(1), 1e-4)
