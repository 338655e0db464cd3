"""Checks that need two processes. ``test_processes.py`` starts each rank as ``python -m tests.nn.processes``."""

import copy
import sys

import torch
from torch import distributed
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from eqlayers import BatchNorm, SymmetricPower, TensorProduct
from tests.nn.layers import MAKERS, Square, sample
from tests.reference import F64, close, elements, randomized

WIDE = {  # with enough weights to show their scale
    "mixing": lambda **k: Square(17, mix=True, **k),
    "summing": lambda **k: Square(301, **k),
    "separate": lambda **k: Square(301, True, couplings=["i,j->ij", ",i->i"], **k),
    "power": lambda **k: SymmetricPower("301xT0+301xT1", "301xT1", 3, **k),
    "kinds": lambda **k: SymmetricPower("101xT1", "101xT0", 4, 3, **k),
    "few weights": lambda **k: TensorProduct("T1", "T1", "T0", **k),
}


def sharded(make, mesh, seed):
    """As large models are built: on the meta device, then sharded, then initialized."""
    layer = fully_shard(make(device="meta", dtype=F64), mesh=mesh)
    layer.to_empty(device="cpu")
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter.fill_(torch.nan)
    torch.manual_seed(seed)
    for module in layer.modules():
        if hasattr(module, "reset_parameters"):
            module.reset_parameters()
    return layer


def fsdp(rank):
    mesh = init_device_mesh("cpu", (2,))
    for name, make in [*MAKERS.items(), *WIDE.items()]:
        torch.manual_seed(0)
        plain, layer = make(dtype=F64), sharded(make, mesh, 1 + rank)
        for (key, ours), usual in zip(layer.named_parameters(), plain.parameters(), strict=True):
            ours = ours.full_tensor()
            assert ours.isfinite().all() and ours.any() == usual.any(), (name, key)
            if usual.numel() >= 300 and usual.any():
                assert 0.75 < ours.norm() / usual.norm() < 1.33, (name, key)
            if ".weights." in f".{key}":
                close(ours.norm(dim=-1), usual.norm(dim=-1))
            usual.data.copy_(ours)
        if name in ("kinds", "few weights"):  # they take two inputs
            continue
        torch.manual_seed(0)
        x = sample(plain, 2, 3).requires_grad_()
        expected, found = plain(x), layer(x[rank])
        close(found, expected[rank], 1e-10)
        (expected.square().sum() / 2 + found.square().sum()).backward()
        for ours, usual in zip(layer.parameters(), plain.parameters(), strict=True):
            close(ours.grad.full_tensor(), usual.grad, 1e-9)


def batch_norm(rank):
    for sizes in ([3, 4], [0, 5], [1, 1]):
        torch.manual_seed(0)
        ours = randomized(BatchNorm("2xT0+T0o+2xT1+T2", sync=True, dtype=F64))
        whole = copy.deepcopy(ours)
        whole.sync, x = False, (2 + sample(ours, sum(sizes))).requires_grad_()
        # Turning all samples must turn the results, with the same statistics.
        g, own = elements("O3")[0], x.split(sizes)[rank]
        found, expected = ours.space.transform(ours(ours.space.transform(own, g)), g.T), whole(x)
        close([found, ours.state_dict()], [expected.split(sizes)[rank], whole.state_dict()], 1e-10)
        gradients = [torch.autograd.grad(y.sin().sum(), x)[0].split(sizes)[rank] for y in (found, expected)]
        close(*gradients, 1e-9)


if __name__ == "__main__":
    check, rank, path = sys.argv[1:]
    distributed.init_process_group("gloo", f"file://{path}", world_size=2, rank=int(rank))
    {"fsdp": fsdp, "batch_norm": batch_norm}[check](int(rank))
    distributed.barrier()
    distributed.destroy_process_group()
