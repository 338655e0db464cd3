"""Imports eqlayers once for each private name of torch, in a forked process from whose torch that name is gone.

torch needs its own names, so each is put back after the import. Another test checks that none is used later.
"""

import importlib
import os
import pkgutil
import sys
import traceback
import warnings

import e3nn.o3
import torch
import torch.utils.checkpoint
import torch.utils.flop_counter


def import_without(name):
    path, _, inner = name.partition(":")
    owner, first = pkgutil.resolve_name(path), inner.partition(".")[0]
    value = getattr(owner, first)
    delattr(owner, first)
    try:
        return importlib.import_module("eqlayers")
    finally:
        setattr(owner, first, value)


def check(name):
    eq = import_without(name)
    from eqlayers import _torch

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        linear, product = eq.EquivariantLinear("20xT1", "20xT1"), eq.TensorProduct("8xT1", "8xT1", "8xT0")
        x = torch.randn(4, 20, 3, requires_grad=True)
        (weight,) = linear.parameters()
        torch.testing.assert_close(linear(x.flatten(1)), (weight @ x).flatten(1))
        a = x[:, :8].flatten(1)
        squares = torch.vmap(lambda row: product(row, row))(a)
        torch.testing.assert_close(squares, product.weight.flatten() * x[:, :8].square().sum(2) / 3**0.5)
        eq.GatedActivation("8xT0")(squares).sum().backward()
        assert x.grad[:, :8].any()
        eq.testing.assert_equivariant(linear, "20xT1", "20xT1")
        original = e3nn.o3.Linear("16x1o", "16x1o")
        torch.testing.assert_close(eq.accelerate(original)(x.flatten(1)[:, :48]), original(x.flatten(1)[:, :48]))
    said = [str(each.message) for each in caught if "eqlayers' kernels" in str(each.message)]
    assert len(said) == bool(_torch.missing) == (eq.backend() == "torch")
    assert all(_torch.missing[0] in message for message in said)

    weights = [torch.ones(2)]
    _torch.multiply_each(weights, 3)
    _torch.subtract_each(weights, [torch.ones(2)], alpha=0.5)
    assert weights[0].tolist() == [2.5, 2.5]
    print(name, eq.backend(), flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    e3nn.set_optimization_defaults(jit_script_fx=False)
    for name in sys.argv[1:]:
        if not os.fork():
            try:
                check(name)
            except BaseException:
                traceback.print_exc()
            os._exit(0)
        os.wait()
