"""Weights of the right shape that would mean something else are refused."""

import io

import pytest
import torch
from e3nn import o3
from torch import nn

from eqlayers import (
    BatchNorm,
    Bias,
    Convolution,
    EquivariantLinear,
    GatedActivation,
    NormLayer,
    Space,
    SymmetricPower,
    TensorProduct,
)
from tests.reference import close, randomized

NAMES = ["ij,jk->ik", "ij,kj->ik"]


def product(couplings, **options):
    return TensorProduct("T2", "T2", "T2", couplings=couplings, **options)


def from_e3nn(normalization):
    return TensorProduct.from_e3nn(o3.FullyConnectedTensorProduct("1o", "1o", "2e", irrep_normalization=normalization))


DIFFERENT = {
    "order of couplings": (lambda: product(NAMES), lambda: product(NAMES[::-1]), "couplings"),
    "other couplings": (lambda: product(["1e,1e->2e"]), lambda: product(["2e,2e->2e"]), "1e,1e->2e .*2e,2e->2e"),
    "separate": (lambda: product(NAMES, separate=True), lambda: product(NAMES[::-1], separate=True), "couplings"),
    "normalize": (lambda: product(NAMES), lambda: product(NAMES, normalize=True), "normalize"),
    "e3nn's factors": (lambda: from_e3nn("norm"), lambda: from_e3nn("component"), "couplings"),
    "blocks": (
        lambda: TensorProduct("2xT1", "3xT1", "T0", mix=True),
        lambda: TensorProduct("3xT1", "2xT1", "T0", mix=True),
        "2x3x1",
    ),
    "terms of a formula": (
        lambda: TensorProduct("T2+[ij=ji]", "T1", "T1", couplings=["ij,j->i"]),
        lambda: TensorProduct("[ij=ji]+T2", "T1", "T1", couplings=["ij,j->i"]),
        "order of the terms of the first factor",
    ),
    "convolution": (
        lambda: Convolution("T2", "T2", "T2", couplings=NAMES),
        lambda: Convolution("T2", "T2", "T2", couplings=NAMES[::-1]),
        "couplings",
    ),
    "copies": (
        lambda: EquivariantLinear("T0+T2", "T0"),
        lambda: EquivariantLinear("T2+T0", "T0"),
        "input that hold 0e",
    ),
    "group": (
        lambda: EquivariantLinear(Space("T2", group="O4"), "T2"),
        lambda: EquivariantLinear(Space("T2", group="O5"), "T2"),
        "group",
    ),
    "power": (lambda: SymmetricPower("T1", "T0", 2), lambda: SymmetricPower("T0", "T0", 1), "degree"),
    "gate": (lambda: GatedActivation("2xT1"), lambda: GatedActivation("2xT1", norms=True), "norms"),
    "norm": (lambda: NormLayer("T0+T1"), lambda: NormLayer("T0+T1", shared=True), "shared"),
    "gains": (lambda: NormLayer("T0+2xT1"), lambda: NormLayer("2xT1+T0"), "order of the terms"),
    "statistics": (lambda: BatchNorm("T0+2xT1"), lambda: BatchNorm("2xT1+T0"), "order of the terms"),
    "bias": (lambda: Bias("2xT0"), lambda: Bias("2xT0", "norm"), "mode"),
}


def saved(module):
    file = io.BytesIO()
    torch.save(module.state_dict(), file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize("name", DIFFERENT)
def test_another_meaning_is_refused_and_a_file_without_the_record_loads(name):
    first, second, reason = DIFFERENT[name]
    source, target = nn.Sequential(randomized(first())), nn.Sequential(second())
    before, state = saved(target), saved(source)
    with pytest.raises(RuntimeError, match=f"mean something else in '0', which is .* differ in the .*{reason}"):
        target.load_state_dict(state, strict=False)
    close(target.state_dict(), before)
    nn.Sequential(first()).load_state_dict(state)
    del state._metadata["0"]["meaning"]
    target.load_state_dict(state)
    close(target.state_dict(), source.state_dict())


@pytest.mark.parametrize(
    "first, second",
    [
        (product(NAMES), product(["ab, bc -> ac", "xy,zy->xz"])),
        (TensorProduct("T1", "T1", "T0+T1e"), TensorProduct("1o", "S1", "0e+1e", couplings=["1o,1o->0e", "1o,1o->1e"])),
        (TensorProduct("T1", "T1", "T2"), TensorProduct("1o", "1o", "0e+1e+2e")),
        (EquivariantLinear("2xT2", "T2"), EquivariantLinear("2x0e+2x1e+2x2e", "0e+1e+2e")),
        (EquivariantLinear("T0+2xT1", "T0+T1"), EquivariantLinear(Space("T1+T1+T0", layout="channels_last"), "T1+T0")),
        (SymmetricPower("T0+T1", "T1", 2), SymmetricPower("1o+0e", "S1", 2)),
        (NormLayer("T1+S2"), NormLayer("1o+2e", eps=1)),
    ],
)
def test_another_spelling_of_the_same_meaning_loads(first, second):
    second.load_state_dict(saved(randomized(first)))
    close(second.state_dict(), first.state_dict())


def test_a_layer_whose_weights_are_left_out_may_be_replaced():
    old = nn.Sequential(nn.Linear(2, 2), product(NAMES), Convolution("T1", "T1", "T0"))
    new = nn.Sequential(nn.Linear(2, 2), product(NAMES[::-1]), Convolution("T1", "T1", "T2"))
    state = saved(old)
    del state["1.weight"]
    assert new.load_state_dict(state, strict=False).missing_keys == ["1.weight"]
    close(new[0].weight, old[0].weight)
