"""Weights saved in format 1 mean what they meant: this pins the order of copies, and every basis and sign."""

import copy
import functools
import pickle
import pickletools
from pathlib import Path

import e3nn
import pytest
import torch

import eqlayers
from eqlayers import (
    BatchNorm,
    Bias,
    EdgeFrames,
    EquivariantLinear,
    EquivariantMLP,
    Gate,
    GatedActivation,
    GridConvolution,
    NormLayer,
    Space,
    SphereGrid,
    SymmetricPower,
    TensorProduct,
)
from tests.nn.layers import MAKERS
from tests.reference import close

SAVED = Path(__file__).parents[1] / "fixtures/layers_v1.pt"
MIXED = "2xT0+T0o+2xT1+2xT2+[ijk=ikj]+2e+(1*2)o"


@functools.cache
def read(file):
    return torch.load(SAVED.with_name(file), weights_only=True)


def linear(a, b, group="O3"):
    return lambda: EquivariantLinear(Space(a, group=group), b, bias="T0" in b)


LAYERS = {
    "mixed": linear(MIXED, MIXED),
    "staged": linear("T5+3o", "T5+5o"),
    "elastic": linear("T4", "[ijkl=jikl=klij]"),
    "third-order elastic": linear("[ijklmn=jiklmn=klijmn=ijmnkl]", "0e+2e+3e+4e+6e"),
    "paper": linear("(2*2*2)o+(1*3)o", "(3*4)o"),
    "SO3": linear("T2+T3", "T3", "SO3"),
    "SU2": linear("(1/2*1/2*3/2)+T1", "T3", "SU2"),
    **{group: linear("T1+T4", "T4+T1", group) for group in ("U2", "SU3", "U3", "O2", "SO2")},
    **{group: linear("T2+T3", "T3+T2", group) for group in ("O4", "SO4", "SO5", "SO6")},
    "gate": lambda: GatedActivation(MIXED),
    "gate on norms": lambda: GatedActivation("2xT1+T3"),
    "complex gate": lambda: GatedActivation(Space("2xT0+T2", group="SU2")),
    "norm": lambda: NormLayer(MIXED),
    "bias": lambda: Bias("T0+2xT4"),
    "norm bias": lambda: Bias(MIXED, "norm"),
    "product": lambda: TensorProduct("2xT1+2xT2", "T0+T1", "2xT1+2xT2"),
}


NAMES = ["ij,jk->ik", "2e,1o->1o", "i,j->ij", "ij,k->jik"]
LATER_LAYERS = {
    "irreducible": linear("2xS2+T3+S3", "T2+2xS3"),
    "batch norm": lambda: BatchNorm("2xT0+T0o+2xT2+S2").eval(),
    "named": lambda: TensorProduct("2xT1+2xT2+2xS2", "T1+T2", "2xT1+2xT2+2xS3", couplings=NAMES),
    "named and separate": lambda: TensorProduct("2xT1+3xT2", "T1+T2", "T1+T2+S3", True, couplings=NAMES),
    "mixing": lambda: TensorProduct("2xT1+3xT2", "T1+2xT0", "2xT1+4xT2", mix=True),
}


def on_one_space(make, spec, group):
    return lambda: make(Space(spec, group=group))


PLANE = "2xT0+T1+[ij=ji]+[ij=-ji]+S3+T3"
PLANE_LAYERS = {  # from release 3c3e364
    f"{name} under {group}": make
    for group in ("O2", "SO2")
    for name, make in {
        "linear": linear(PLANE, PLANE, group),
        "staged": linear("T7+T8", "T4+T3+T0", group),
        "gate": on_one_space(GatedActivation, PLANE, group),
        "norm bias": on_one_space(lambda space: Bias(space, "norm"), PLANE, group),
    }.items()
}
SUBGROUP_LAYERS = {
    f"{name} under {group}": make
    for group, own in {
        "O2": "0o+T1e+3",
        "SO2": "[ijk=ikj]+3",
        "D6_2d": "{B2}+{E2}",
        "-4": "regular",
        "mmm": "{B2u}",
        "-6m2": "{A1''}+{E''}",
        "3m@(10,20,30)": "regular",
        "m-3": "{Eu}+{Tg}",
        "-43m": "{A2}+{E}+{T1}",
        "I": "{T2}+{G}",
        "Cinf": "{m3}",
        "Dinfh": "{m0-u}+{m2u}",
    }.items()
    for name, make in {
        "linear": linear(f"T1+T2+3o+{own}", f"T0+[ijk=ikj]+2e+{own}", group),
        "product": on_one_space(lambda space: TensorProduct(space, space, "T1+T2"), f"T1+{own}", group),
        "power": on_one_space(lambda space: SymmetricPower(space, "T0+T2", 2), f"T1+{own}", group),
        "mlp": on_one_space(lambda space: EquivariantMLP(space, "T2", channels=1, layers=2), "T1", group),
    }.items()
    if name != "mlp" or group in ("O2", "-43m", "Cinf")
}
SUBGROUP_LAYERS["regular mlp"] = lambda: EquivariantMLP(Space("T1", group="3m"), "T2", hidden="3xregular")


class InFrames(torch.nn.Module):
    """It pins the order and the signs of the local components and of the gates, and the frame's other axes."""

    def __init__(self, spec, group, layout):
        super().__init__()
        self.frames = EdgeFrames(Space(spec, group=group, layout=layout), 2)
        self.gate, local = Gate(self.frames), self.frames.local_space
        self.linear = EquivariantLinear(local + local, self.gate.in_space)
        self.grid = SphereGrid(self.frames) if "T" not in spec else None

    def forward(self, x, bonds, edge_index):
        h = self.gate(self.linear(self.frames.gather(x, bonds, edge_index)))
        return self.frames.scatter(self.grid.activate(h) if self.grid else h, bonds, edge_index[1], len(x))


FRAME_LAYERS = {
    f"{spec} under {group}": functools.partial(InFrames, spec, group, layout)
    for spec, layout in (("2xT1+T0+T2+3e", "channels_first"), ("2x0e+2x1o+2x3o", "channels_last"))
    for group in ("O3", "SO3")
}
GRID_LAYERS = {
    f"{kernel} under {group}": functools.partial(
        GridConvolution,
        Space("2xT1+T0+S2", group=group),
        "T0+T2+2xT1",
        kernel,
        padding="valid",
        spacing=spacing,
        bias=True,
    )
    for group, spacing in (("O3", None), ("SO3", (1, 1, 2)), ("Oh", None), ("23", None), ("6mm", None), ("O2", None))
    + (("SO2", (1, 3)), ("D4_2d", None), ("C4_2d", None), ("C8_2d", None))
    for kernel in ((2, 3) if group in ("Oh", "23", "6mm") else (4, 5))
}
FILES = {
    "grid_layers_v1.pt": GRID_LAYERS,
    "frame_layers_v1.pt": FRAME_LAYERS,
    "layers_v1.pt": LAYERS,
    "later_layers_v1.pt": LATER_LAYERS,
    "plane_layers_v1.pt": PLANE_LAYERS,
    "subgroup_layers_v1.pt": SUBGROUP_LAYERS,
}


@pytest.mark.filterwarnings("ignore:nothing in")
@pytest.mark.parametrize("file, name", [(file, name) for file, layers in FILES.items() for name in layers])
def test_format_one(file, name):
    saved, layer = read(file)[name], FILES[file][name]()
    layer.load_state_dict(saved["state_dict"])
    close(layer(*saved["inputs"]), saved["output"], 2e-5)


@pytest.mark.skipif(e3nn.__version__ < "0.6", reason="e3nn 0.6 pickled its part of them")
@pytest.mark.parametrize("folder", ["modules_v2", "modules_v3"], ids=["a6085c6", "bf73c31"])
def test_whole_modules_that_a_release_saved(folder):
    for module, inputs, expected in torch.load(SAVED.parent / folder / "e3nn_and_layers.pt", weights_only=False):
        torch.testing.assert_close(module(*inputs), expected, atol=1e-5, rtol=1e-5)
        assert repr(module)


def test_whole_layers_that_release_0195a90_saved():
    for module, inputs, expected in torch.load(SAVED.parent / "modules_v1/layers.pt", weights_only=False).values():
        torch.testing.assert_close(module(*inputs), expected, atol=1e-5, rtol=1e-5)
        assert repr(module) and {name.split()[1] for name in names_in_pickle(module)} <= {*eqlayers.__all__}


def names_in_pickle(value):
    operations = pickletools.genops(pickle.dumps(value, protocol=2))
    return {name for operation, name, _ in operations if operation.name == "GLOBAL" and name.startswith("eqlayers")}


@pytest.mark.parametrize("name", MAKERS)
def test_a_pickle_names_only_public_classes_and_rebuilds_the_rest(name):
    layer = MAKERS[name]().eval()
    x = layer.in_space.randn(3) if hasattr(layer, "in_space") else layer.space.randn(3)
    expected, random_state = layer(x), torch.get_rng_state()
    classes = {found.split()[1] for found in names_in_pickle(layer)}
    assert classes <= {*eqlayers.__all__, "Block", "RegularBlock", "gentle_sigmoid"}  # the last three are the MLP's

    before = eqlayers.set_memory_limit(1)  # it may have been built under a higher limit
    try:
        loaded = pickle.loads(pickle.dumps(layer))
    finally:
        assert eqlayers.set_memory_limit(before) == 1
    assert torch.equal(torch.get_rng_state(), random_state) and torch.equal(loaded(x), expected)
    assert dict(loaded.named_buffers()).keys() == dict(layer.named_buffers()).keys()
    assert not any(module.training for module in loaded.modules())


def test_separate_results_of_one_formula_keep_their_order():
    """The first pair of terms has no antisymmetric result, so `out_space` lists the two kinds in another order."""
    product = TensorProduct("S0+T1", "S2+T1", "[ij=-ji]+[ij=ji]", True, couplings=[",ij->ij", "i,j->ij"])
    assert [str(term) for term in product.out_space.terms] == ["[ij=ji]", "[ij=-ji]", "[ij=ji]"]
    a, b = product.a_space.randn(2), product.b_space.randn(2)
    for layer in (product, pickle.loads(pickle.dumps(product))):
        outer = a[:, 1:, None] * b[:, None, 9:]
        close(layer(a, b)[:, 9:18], product.weight[1] * (outer - outer.mT).flatten(1) / 2, 1e-5)


@pytest.mark.parametrize("name", ["layers.pt", "e3nn.pt"])
def test_each_kind_of_module_that_release_3c3e364_saved_whole(name):
    if name == "e3nn.pt" and e3nn.__version__ < "0.6":
        pytest.skip("e3nn 0.6 pickled its part of them")
    for kind, (module, inputs, expected) in torch.load(SAVED.parent / "modules_v4" / name, weights_only=False).items():
        for each in (module, copy.deepcopy(module) if "pruned" not in kind else module):  # torch copies no pruned one
            torch.testing.assert_close(each(*inputs), expected, atol=1e-5, rtol=1e-5, msg=kind)
        assert repr(module)
        module.load_state_dict(module.state_dict())


def test_what_a_program_did_to_its_saved_layers_is_kept():
    saved = torch.load(SAVED.parent / "modules_v4/layers.pt", weights_only=False)
    network, (x,), _ = saved["shared, frozen, pruned and annotated"]
    assert network[0] is network[2] and network[1].note == "mine" and network[3].count == 7 and not network.training
    network(x).sum().backward()
    assert [name for name, weight in network.named_parameters() if weight.grad is None] == ["1.weight_orig"]
    network[1].weight_mask.zero_()  # the hook applies it
    assert not network(x).any()


@pytest.mark.skipif(e3nn.__version__ < "0.6", reason="e3nn 0.6 pickled its part of the file")
def test_separate_couplings_keep_the_order_of_release_bf73c31():
    saved, inputs, expected = torch.load(SAVED.parent / "modules_v3/e3nn_and_layers.pt", weights_only=False)[0]
    product = TensorProduct("2xT2+3x[ij=ji]", "T1+2e", "T2+T1", separate=True)
    product.load_state_dict(saved.state_dict())
    assert product.out_space == saved.out_space
    close(product(*inputs), expected, 1e-5)
