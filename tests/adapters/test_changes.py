"""Whatever a program does, the next result is the original's. ``tests/tools`` runs this file under eqlayers-run too."""

import copy
import dataclasses
import functools
import io
import multiprocessing

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint, set_checkpoint_early_stop

from tests.adapters import models, twins
from tests.adapters.checks import assert_near, planned
from tests.adapters.twins import assert_alike, bend, build, crystal, model_of, results_of, speed_up

mace, tools = pytest.mark.mace, pytest.mark.tools
pytestmark = pytest.mark.filterwarnings("ignore:.*accelerator")


def of_packages(*names):
    return pytest.mark.parametrize("package", [pytest.param(n, marks=mace if n == "mace" else tools) for n in names])


@pytest.fixture
def served(package):
    with twins.precision_of(package), twins.counting_fast_calls() as calls:
        yield calls


@of_packages(*twins.PACKAGES)
def test_random_programs(package):
    twins.check_random_programs(package)


def average_the_weights(calculator):
    from torch_ema import ExponentialMovingAverage

    average = ExponentialMovingAverage(model_of(calculator).parameters(), 0.5)
    for shadow in average.shadow_params:
        shadow.mul_(1.1)
    average.copy_to()


def load_other_weights(calculator):
    model = model_of(calculator)
    model.load_state_dict(model.state_dict() | {name: 1.1 * weight for name, weight in model.named_parameters()})


def fine_tune(calculator):
    model = model_of(calculator)
    optimizer = torch.optim.Adam([weight for weight in model.parameters() if weight.requires_grad], 0.05, fused=True)
    batch = models.nequip_batch(twins.ELEMENTS, [crystal()])
    models.energy_and_forces(model, batch, training=True)[1].square().sum().backward()
    optimizer.step()
    model.eval()


def take_a_new_model(calculator):
    calculator.models = [model_of(build("mace", atomic_inter_scale=[3.0, 2.0]))]


def prune_the_neighbours(calculator):
    """This model does not vanish where its neighbours are cut off, and the cutoffs differ in either direction."""
    from nequip.data.transforms import NeighborListTransform

    cutoffs = {"H": 2.5, "C": {"H": 3.5, "C": 4.0, "O": 2.7, "Si": 3.0}, "O": 4.5, "Si": 6.0}
    calculator.transforms[1] = NeighborListTransform(6.0, cutoffs, ["H", "C", "O", "Si"])


def assign(path, value):
    """A change that sets an attribute of the model."""
    owner, _, name = path.rpartition(".")
    return lambda calculator: setattr(model_of(calculator).get_submodule(owner), name, value)


def write(path, how):
    owner, _, name = path.rpartition(".")
    return lambda calculator: twins.WRITES[how](model_of(calculator).get_submodule(owner), name)


CHANGES = {
    "mace": {
        "the E0s": write("atomic_energies_fn.atomic_energies", "in place"),
        "the shift": write("scale_shift.shift", "through data"),
        "a fused Adam step": write("products.0.linear.weight", "fused Adam"),
        "a weight's data": write("interactions.1.conv_tp_weights.layer0.weight", "through data"),
        "a coupling": write("products.0.symmetric_contractions.contractions.0.U_matrix_1", "through NumPy"),
        "torch_ema": average_the_weights,
        "load_state_dict": load_other_weights,
        "an attribute": assign("spherical_harmonics.normalization", "norm"),
        "a removed module": lambda calculator: delattr(model_of(calculator).radial_embedding, "distance_transform"),
        "a new model": take_a_new_model,
        "a unit": lambda calculator: setattr(calculator, "energy_units_to_eV", 2.0),
    },
    "nequip": {
        "load_state_dict": load_other_weights,
        "fine-tuning": fine_tune,
        "a removed module": lambda calculator: delattr(model_of(calculator).model.func, "pair_potential"),
        "pruned neighbours": prune_the_neighbours,
        "a shorter list": lambda calculator: setattr(calculator.transforms[1], "r_max", 3.0),
    },
    "allegro": {"fine-tuning": fine_tune, "pruned neighbours": prune_the_neighbours},
    "matgl": {
        "the scale": write("data_std", "through data"),
        "a radial weight": write("model.layers.0.linears_scalar.2.bias", "fused Adam"),
        "an attribute": assign("model.tensor_embedding.cutoff", 4.0),
    },
    "sevenn": {
        "the shift": write("rescale_atomic_energy.shift", "through data"),
        "load_state_dict": load_other_weights,
    },
}


@pytest.mark.parametrize(
    "package, name", [pytest.param(p, n, marks=mace if p == "mace" else tools) for p in CHANGES for n in CHANGES[p]]
)
def test_a_change_is_followed_at_once_and_then_at_full_speed(package, name, served):
    source, original = build(package), build(package)
    twin = speed_up(source)
    before = results_of(twin, crystal())["energy"]
    CHANGES[package][name](twin)
    with twins.without_the_command():
        CHANGES[package][name](original)
    for count in (1, 2):
        assert_alike(twin, original, crystal())
        assert len(served) == count
    assert abs(twin.results["energy"] - before) > 1e-4
    if twin is not source:
        assert results_of(source, crystal())["energy"] == pytest.approx(before, rel=1e-6)


@of_packages("mace", "nequip", "sevenn")
def test_hooks_see_the_program_s_calls_alone_and_keep_the_exact_path(package, served):
    twin, original, calls = speed_up(build(package)), build(package), ([], [])
    assert_alike(twin, original, crystal())
    handles = []
    for calculator, seen in zip((twin, original), calls, strict=True):
        for name, module in model_of(calculator).named_modules():
            if not isinstance(module, torch.jit.ScriptModule):
                handles.append(module.register_forward_hook(lambda *_, name=name, seen=seen: seen.append(name)))
    for _ in range(3):
        assert_alike(twin, original, crystal())
    assert calls[0] == calls[1] and len(served) == 1
    for handle in handles:
        handle.remove()
    for _ in range(2):
        assert_alike(twin, original, crystal())
    assert len(served) == 2


@of_packages("mace")
@pytest.mark.parametrize("path", ["interactions.1.conv_tp", "products.0.symmetric_contractions.contractions.0"])
@pytest.mark.parametrize("how", ["hook", "forward", "global hook"])
def test_a_module_that_we_would_pass_over_is_called(package, path, how, served, request):
    twin, original = speed_up(build(package)), build(package)
    before, modules = results_of(twin, crystal())["energy"], [model_of(c).get_submodule(path) for c in (twin, original)]
    for module in modules:
        if how == "hook":
            module.register_forward_hook(bend)
        elif how == "forward":
            module.forward = lambda *inputs, forward=module.forward: bend(None, inputs, forward(*inputs))
    if how == "global hook":
        handle = nn.modules.module.register_module_forward_hook(
            lambda m, *rest: bend(m, *rest) if m in modules else None
        )
        request.addfinalizer(handle.remove)
    for _ in range(2):
        assert_alike(twin, original, crystal())
    assert abs(twin.results["energy"] - before) > 1e-5


@of_packages("mace", "nequip", "sevenn")
def test_calculate_is_wrapped_on_the_instance(package, served):
    twin, original = speed_up(build(package)), build(package)
    twin.count, calculate = 0, twin.calculate

    def counting(*arguments, **options):
        twin.count += 1
        return calculate(*arguments, **options)

    twin.calculate = counting
    for _ in range(3):
        assert_alike(twin, original, crystal())
    assert twin.count == len(served) == 3


@of_packages("nequip")
def test_other_methods_of_the_instance_and_of_the_class(package, served, monkeypatch):
    pair = speed_up(build(package)), build(package)
    assert_alike(*pair, crystal())
    for calculator in pair:
        calculator.save_extra_outputs = lambda _, calculator=calculator: calculator.results.update(extra=1.0)
    for _ in range(2):
        assert_alike(*pair, crystal())
    assert_alike(speed_up(pair[1]), pair[0], crystal())
    for calculator in pair:
        del calculator.save_extra_outputs
    for _ in range(2):
        assert_alike(*pair, crystal())
    count, gate = len(served), type(model_of(pair[1]).model.func.layer0_convnet.equivariant_nonlin)
    monkeypatch.setattr(gate, "forward", lambda self, x, forward=gate.forward: 2 * forward(self, x))
    for _ in range(2):
        assert_alike(*pair, crystal())
    assert len(served) == count


@pytest.fixture
def warned(caplog, monkeypatch):
    """Gives our warnings so far, also under eqlayers-run, whose logger keeps them to itself."""
    monkeypatch.setattr("logging.Logger.callHandlers", lambda _, record: caplog.handler.handle(record))
    return lambda: [each.getMessage() for each in caplog.records if each.name == "eqlayers" and each.levelno > 20]


def sleeping(forward, state):
    """A wrapper that changes nothing until ``state`` says so. So it passes every trial, as a cap on the forces does."""

    @functools.wraps(forward)
    def scaled(self, *arguments, **options):
        result = forward(self, *arguments, **options)
        if isinstance(result, torch.Tensor):
            return result * state.scale
        result["edge_embedding"] = result["edge_embedding"] * state.scale
        return result

    return scaled


@dataclasses.dataclass
class State:
    scale: float = 1.0


BYPASSED = [
    ("mace", "interactions.1.linear"),
    ("mace", "interactions.1.conv_tp_weights.layer1"),
    ("mace", "products.0.symmetric_contractions.contractions.0"),
    ("nequip", "model.func.layer1_convnet.conv.edge_mlp"),
    ("nequip", "model.func.bessel_encode"),
    ("sevenn", "edge_embedding"),
    ("sevenn", "1_convolution.weight_nn"),
    ("matgl", "model.layers.0.linears_tensor.0"),
]


@pytest.mark.parametrize("how", ["a subclass", "a class patched before", "a class patched after"])
@pytest.mark.parametrize(
    "package, path", [pytest.param(*case, marks=mace if case[0] == "mace" else tools) for case in BYPASSED]
)
def test_a_program_s_code_always_runs(package, path, how, served, warned, monkeypatch):
    source, original, state = build(package), build(package), State()
    cls = type(model_of(original).get_submodule(path))
    forward = sleeping(cls.forward, state)
    if how == "a subclass":  # with the same name
        subclass = type(cls.__name__, (cls,), {"forward": forward})
        for calculator in (source, original):
            model_of(calculator).get_submodule(path).__class__ = subclass
    elif how == "a class patched before":
        monkeypatch.setattr(cls, "forward", forward)
    twin = speed_up(source)
    before = results_of(twin, crystal())["energy"]
    if how == "a class patched after":
        monkeypatch.setattr(cls, "forward", forward)
    served.clear()
    for state.scale in (1, 1, 1, 0.5, 0.5):
        assert_alike(twin, original, crystal())
    assert abs(twin.results["energy"] - before) > 1e-6 * abs(before)
    assert not served and len(warned()) == 1 and cls.__name__ in warned()[0]


@dataclasses.dataclass
class Activation(State):
    def __call__(self, x):
        return self.scale * nn.functional.silu(x)


@of_packages("mace", "sevenn")
def test_a_field_of_a_record_that_a_module_holds(package, served, warned):
    source, original = build(package), build(package)
    path = "interactions.0.conv_tp_weights" if package == "mace" else "0_convolution.weight_nn"
    for calculator in (source, original):
        model_of(calculator).get_submodule(path).layer0.act.f = Activation()
    pair = speed_up(source), original
    before = results_of(pair[0], crystal())["energy"]
    for calculator in pair:
        model_of(calculator).get_submodule(path).layer0.act.f.scale = 2
    for _ in range(3):
        assert_alike(*pair, crystal())
    assert abs(pair[0].results["energy"] - before) > 1e-4
    assert not served and len(warned()) == 1 and "Activation.__call__" in warned()[0]


@of_packages("mace")
def test_a_patched_block_gets_its_radial_network_s_own_weights(package, served, monkeypatch):
    twin, original = speed_up(build(package)), build(package)
    cls = type(model_of(original).interactions[1])

    def damped(self, forward=cls.forward, **inputs):
        message, skip = forward(self, **inputs)
        return message / (1 + self.conv_tp_weights(inputs["edge_feats"]).square().mean()), skip

    monkeypatch.setattr(cls, "forward", damped)
    for _ in range(2):
        assert_alike(twin, original, crystal())


@of_packages("mace")
def test_a_cap_among_the_layers_that_are_folded(package, served, warned):
    source = build(package)
    block = model_of(source).interactions[1]
    block.linear = nn.Sequential(block.linear, nn.Hardtanh(-1e3, 1e3))
    results_of(speed_up(source), crystal())
    assert not served and "it has a Sequential" in warned()[0]


@of_packages("mace", "nequip", "sevenn")
def test_weights_are_offloaded_between_calls(package, served):
    pair = speed_up(build(package)), build(package)
    assert_alike(*pair, crystal())
    for factor in (1, 1.1):
        for weight in (weight.data for calculator in pair for weight in model_of(calculator).parameters()):
            saved, storage = weight.clone(), weight.untyped_storage()
            if storage.resizable() and storage.nbytes() == saved.nbytes:
                storage.resize_(0)
                storage.resize_(saved.nbytes)
            weight.copy_(factor * saved)
        for _ in range(2):
            assert_alike(*pair, crystal())
    assert len(served) == 4


@of_packages("sevenn")
def test_an_element_that_the_first_comparison_lacked_is_compared(package, served, caplog, monkeypatch):
    """The calculator's table of types is not its model's, for hydrogen and carbon alone."""
    monkeypatch.setattr("logging.Logger.callHandlers", lambda _, record: caplog.handler.handle(record))
    source, original, atoms = build(package), build(package), crystal()
    source.type_map = source.type_map | {1: source.type_map[6], 6: source.type_map[1]}
    twin, atoms.numbers = speed_up(source), [8, 14, 8, 8]
    assert_alike(twin, original, atoms)
    assert_alike(twin, original, crystal())
    assert len(served) == 1 and caplog.text.count("would differ") == 1


class Checkpointed(nn.Module):
    def __init__(self, module):
        super().__init__()
        self.module = module

    def forward(self, *inputs, **options):
        return checkpoint(self.module, *inputs, use_reentrant=False, **options)


@of_packages("mace")
def test_checkpoints_within_a_model(package, served):
    pair = [model_of(build(package)).requires_grad_() for _ in range(2)]
    for model in pair:
        model.products = nn.ModuleList(map(Checkpointed, model.products))
        model.interactions = nn.ModuleList(map(Checkpointed, model.interactions))
    batch = models.mace_batch(pair[0], [crystal()])
    with torch.jit.optimized_execution(False), set_checkpoint_early_stop(False):  # as TorchScript needs
        gradients = models.training_gradients(speed_up(pair[0]), batch)
        with twins.without_the_command():
            expected = models.training_gradients(pair[1], batch)
    assert_near(*([torch.cat([g.flatten() for g in each])] for each in (gradients, expected)), 1e-10)


COPIES = []


def copy_the_model(model, *_):
    if not COPIES:
        COPIES.extend([copy.deepcopy(model), io.BytesIO(), planned(model)])
        torch.save(model, COPIES[1])


@of_packages("mace", "nequip")
def test_a_copy_that_is_made_during_a_call(package, served):
    twin, original = speed_up(build(package)), build(package)
    COPIES.clear()
    model_of(twin).register_forward_hook(copy_the_model)
    results_of(twin, crystal())
    model, file, replaced = COPIES
    is_clean = not planned(model) and b"eqlayers." not in file.getvalue()
    assert replaced and is_clean == twins.is_under_the_command()
    for other in (model, torch.load(io.BytesIO(file.getvalue()), weights_only=False)):
        vars(twin).update({"models": [other]} if package == "mace" else {"model": other})
        assert_alike(twin, original, crystal())


@of_packages("nequip")
def test_a_compiled_calculator_is_not_called_accelerated(package, served, capfd, caplog, monkeypatch):
    from nequip.nn.compile import DictInputOutputWrapper

    monkeypatch.setattr("logging.Logger.callHandlers", lambda _, record: caplog.handler.handle(record))
    source = build(package)
    source.model = DictInputOutputWrapper(torch.jit.script(Harmonic()), ["pos"], ["total_energy", "forces"])
    np.testing.assert_allclose(results_of(speed_up(source), crystal())["forces"], -2 * crystal().positions)
    assert "its model is compiled" in caplog.text and "accelerated" not in caplog.text + capfd.readouterr().err


class Harmonic(nn.Module):
    def forward(self, inputs: list[torch.Tensor]) -> list[torch.Tensor]:
        return [inputs[0].square().sum(), -2 * inputs[0]]


def energy_in_a_worker(number):
    return results_of(COPIES[0], models.silicon((2, 2, 1), (14, 8 - 2 * number)))["energy"]


@of_packages("mace", "nequip")
def test_a_forked_pool(package, served, request):
    request.addfinalizer(functools.partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(2)
    COPIES[:] = [speed_up(build(package))]
    expected = [*map(energy_in_a_worker, range(2))]
    torch.ones(10**6).sum()  # the threads have started, whatever this model's size
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert pool.map_async(energy_in_a_worker, range(2)).get(120) == pytest.approx(expected)
