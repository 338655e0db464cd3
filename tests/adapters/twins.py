"""An original calculator and its twin, to which a program does the same things."""

import contextlib
import copy
import importlib
import io
import pickle
import sys
from unittest import mock

import numpy as np
import torch
from ase import Atoms
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule, run_state_machine_as_test
from torch import nn

import eqlayers_run
from eqlayers import accelerate
from tests.adapters import models
from tests.adapters.simulations import with_tables
from tests.reference import F64, default_dtype

ELEMENTS = [1, 6, 8, 14]


def mace(**options):
    settings = {"max_ell": 1, "correlation": 2, "r_max": 3.5, "radial_MLP": [8], "avg_num_neighbors": 4.0}
    settings |= {"heads": ["a", "b"], "atomic_energies": np.arange(8.0).reshape(2, 4)}
    settings |= {"atomic_inter_scale": [1.0, 2.0], "atomic_inter_shift": [0.5, -1.0]}
    return models.mace_calculator(models.make_foundation_mace(ELEMENTS, "3x0e+3x1o", **settings | options), head="a")


def nequip(**options):
    repulsion = {
        "_target_": "nequip.nn.pair_potential.ZBL",
        "units": "metal",
        "chemical_species": ["H", "C", "O", "Si"],
    }
    settings = {"num_layers": 2, "l_max": 1, "num_features": 3, "radial_mlp_width": 8, "avg_num_neighbors": 4.0}
    model = models.make_nequip(ELEMENTS, "float64", **settings, pair_potential=repulsion, **options)
    return models.nequip_calculator(model)


def allegro():
    widths = {"num_tensor_features": 3, "num_scalar_features": 4, "allegro_mlp_hidden_layers_width": 8}
    return models.nequip_calculator(models.make_allegro(ELEMENTS, "float64", l_max=1, **widths))


def sevenn():
    sizes = {"channel": 3, "lmax": 1, "num_convolution_layer": 2, "weight_nn_hidden_neurons": [8], "cutoff": 3.5}
    return models.sevennet_calculator(models.make_sevennet(ELEMENTS, **sizes), file_type="model_instance", modal="a")


def tace():
    from tace.interface.ase import TACEAseCalc

    return TACEAseCalc(models.make_tace(ELEMENTS, num_channel=2, lmax=1, Lmax=1, cutoff=3.5), device="cpu")


def matgl():
    return models.matgl_calculator(models.make_tensornet(ELEMENTS, units=3, nblocks=1))


PACKAGES = {make.__name__: make for make in (mace, nequip, allegro, sevenn, tace, matgl)}


def precision_of(package):
    return default_dtype(torch.float32 if package == "sevenn" else F64)


def build(package, **options):
    torch.manual_seed(0)
    return PACKAGES[package](**options)


def model_of(calculator):
    return (
        calculator.models[0]
        if hasattr(calculator, "models")
        else getattr(calculator, "potential", None) or calculator.model
    )


def crystal():
    positions = [[0, 0, 0], [1.25, 0.75, 0.25], [0.5, 1.75, 1.5], [2.25, 2, 2.5]]
    return Atoms("COCH", positions, cell=[[3.75, 0.25, 0], [0, 4, 0.25], [0.5, 0, 3.5]], pbc=True)


def bend(module, inputs, output):
    """A hook. It is not linear, so it also tells an edge's message from a sum of them."""
    return output + 0.3 * output.sin().square() if isinstance(output, torch.Tensor) else None


def _fused_step(owner, name):
    weight = getattr(owner, name)
    weight.grad = torch.ones_like(weight)
    torch.optim.Adam([weight], lr=0.1, fused=True).step()
    weight.grad = None


# Each changes a module's tensor. Only the first raises its version.
WRITES = {
    "in place": lambda owner, name: getattr(owner, name).detach().mul_(1.25),
    "through data": lambda owner, name: getattr(owner, name).data.mul_(0.75),
    "other data": lambda owner, name: setattr(getattr(owner, name), "data", getattr(owner, name).data * 1.25),
    "through NumPy": lambda owner, name: getattr(owner, name).detach().numpy().__imul__(0.75),
    "fused Adam": _fused_step,
}


def is_under_the_command():
    return any(type(finder).__name__ == "_Finder" for finder in sys.meta_path)


def speed_up(subject):
    return subject if is_under_the_command() else accelerate(subject)


@contextlib.contextmanager
def without_the_command():
    """Take the hooks of ``eqlayers-run`` out of the packages' classes."""
    with contextlib.ExitStack() as stack:
        for module, name in (eqlayers_run.MODELS | eqlayers_run.CALCULATORS).items():
            cls = getattr(sys.modules.get(module), name, object)
            if "__call__" in vars(cls):
                stack.enter_context(mock.patch.object(cls, "__call__", nn.Module.__call__))
            if hasattr(getattr(cls, "calculate", None), "__wrapped__"):
                stack.enter_context(mock.patch.object(cls, "calculate", cls.calculate.__wrapped__))
        yield


def results_of(calculator, atoms):
    calculator.reset()
    with torch.jit.optimized_execution(False):
        calculator.get_forces(atoms.copy())
    return calculator.results


def assert_alike(twin, original, atoms):
    with without_the_command():
        expected = results_of(original, atoms)
    results = results_of(twin, atoms)
    assert results.keys() == expected.keys()
    tolerance = 2e-8 if next(model_of(original).parameters()).dtype == F64 else 2e-4
    for name, value in expected.items():
        scale = np.nan_to_num(np.abs(value), posinf=0).max() + (10 if "energ" in name else 1e-2)
        pair = (np.where(np.isinf(each), np.nan, each) for each in (results[name], value))  # a stress with no volume
        np.testing.assert_allclose(*pair, rtol=0, atol=tolerance * scale, err_msg=name)


@contextlib.contextmanager
def counting_fast_calls():
    """Gives a list that grows by one with each result of the fast path."""
    upkeep, served = importlib.import_module("eqlayers.adapters.calculators.upkeep"), []
    calculate = upkeep.Upkeep.calculate

    def counted(*arguments):
        is_served = calculate(*arguments)
        served.extend([None] * is_served)
        return is_served

    with (
        mock.patch.object(upkeep.Upkeep, "calculate", counted),
        mock.patch.object(upkeep, "PATIENCE", 1),
        with_tables(),
    ):
        yield served


def check_random_programs(package, examples=4, steps=14):
    class Twins(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            self.pair, self.atoms, self.handles = [speed_up(build(package)), build(package)], crystal(), []

        def each(self, data, find):
            """The same member of either model, as its owner and its name. e3nn's copies rename generated members."""
            names = [name for name, _ in find(model_of(self.pair[1])) if name and "_compiled" not in name]
            path, _, name = data.draw(st.sampled_from(names)).rpartition(".")
            return [(model_of(calculator).get_submodule(path), name) for calculator in self.pair]

        @rule(data=st.data(), how=st.sampled_from(list(WRITES)))
        def change_a_weight(self, data, how):
            for owner, name in self.each(data, lambda m: (p for p in m.named_parameters() if p[1].numel())):
                WRITES[how](owner, name)

        @precondition(lambda self: package != "sevenn")  # which has none
        @rule(data=st.data(), how=st.sampled_from(list(WRITES)[:-1]))
        def change_a_buffer(self, data, how):
            def find(model):
                found = ((name, b) for name, b in model.named_buffers() if b.is_floating_point() and b.numel())
                return ((name, b) for name, b in found if not name.endswith("output_mask"))

            for owner, name in self.each(data, find):
                WRITES[how](owner, name)

        @precondition(lambda self: package in ("mace", "sevenn"))
        @rule(head=st.sampled_from("ab"))
        def choose_a_head(self, head):
            for calculator in self.pair:
                setattr(calculator, "head" if package == "mace" else "modal", head)

        @rule(assign=st.booleans())
        def load(self, assign):
            for model in map(model_of, self.pair):
                weights = {name: 0.9 * weight.detach() for name, weight in model.named_parameters()}
                model.load_state_dict(weights, strict=False, assign=assign)

        @rule()
        def cast(self):
            """MACE's calculator can go on in the other precision. The others' models are cast there and back."""
            for calculator in self.pair:
                model = model_of(calculator)
                dtype = next(model.parameters()).dtype
                other = torch.float32 if dtype == F64 else F64
                model.to(other)
                if package == "mace":
                    calculator.default_dtype = str(other).removeprefix("torch.")
                else:
                    model.to(dtype)

        @rule(how=st.sampled_from([copy.copy, copy.deepcopy, pickled]))
        def duplicate(self, how):
            if package == "matgl":  # the record of its last call refuses a copy
                for calculator in self.pair:
                    calculator.potential.model.feature_dict = {}
            try:
                original = how(self.pair[1])
            except pickle.PickleError:  # it holds a function of TorchScript or of SymPy
                return
            self.pair = [how(self.pair[0]), original]

        @rule(data=st.data())
        def hook(self, data):
            for owner, name in self.each(data, nn.Module.named_modules):
                if not isinstance(getattr(owner, name), torch.jit.ScriptModule):
                    getattr(owner, name).register_forward_hook(bend)

        @rule()
        def remove_the_hooks(self):
            for module in (module for calculator in self.pair for module in model_of(calculator).modules()):
                module._forward_hooks.clear()

        @rule(atom=st.integers(0, 3), axis=st.integers(0, 2), step=st.sampled_from([-0.25, 0.125]))
        def move(self, atom, axis, step):
            self.atoms.positions = crystal().positions
            self.atoms.positions[atom, axis] += step

        @rule(numbers=st.lists(st.sampled_from(ELEMENTS), min_size=4, max_size=4))
        def change_the_elements(self, numbers):
            self.atoms.numbers = numbers

        @rule(pbc=st.tuples(*[st.booleans()] * 3), size=st.sampled_from([1, 1.25]))
        def change_the_cell(self, pbc, size):
            self.atoms.pbc, self.atoms.cell = pbc, size * crystal().cell.array

        @invariant()
        def agree(self):
            for _ in range(2):  # after a change, on the exact path and then on a new translation
                assert_alike(*self.pair, self.atoms)

    options = {"derandomize": True, "database": None, "deadline": None, "suppress_health_check": list(HealthCheck)}
    options |= {"max_examples": examples, "stateful_step_count": steps, "phases": [Phase.generate]}
    with precision_of(package), counting_fast_calls() as served:
        run_state_machine_as_test(Twins, settings=settings(**options))
    assert served or package == "tace"  # which has the exact path alone


def pickled(calculator):
    torch.save(calculator, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)
