"""Copies of other packages' models."""

import copy
from typing import Any

import torch

from .._copies import copy_module
from .base import FIXED, Accelerated, Module


def _stand_ins(part: torch.nn.Module) -> dict[int, Any]:
    """For what refuses a copy: TorchScript's functions, which have no state, and matgl's record of its last call."""
    found = {id(value): value for value in vars(part).values() if isinstance(value, torch.jit.ScriptFunction)}
    return found | ({id(part.feature_dict): {}} if "feature_dict" in vars(part) else {})


def copy_of(module: Module) -> Module:
    """A deep copy that can be trained."""
    shared = {key: value for part in module.modules() for key, value in _stand_ins(part).items()}
    return copy_module(module, shared, "accelerate")


def private_copy(module: Module) -> Module:
    """A quick copy that needs no gradients. It shares the plans, and the generated code, which has no weights."""
    shared: dict[int, Any] = {}
    copied = []
    for part in module.modules():
        if isinstance(part, torch.jit.ScriptModule | torch.fx.GraphModule):
            shared[id(part)] = part
            continue
        copied.append(part)
        shared[id(part)] = object.__new__(type(part))
        if isinstance(part, Accelerated):
            plan = part.current_plan()
            shared |= {id(plan): plan, id(part._snapshot): part._snapshot and FIXED}
        shared |= _stand_ins(part)
    with torch.inference_mode(False):
        for part in copied:
            vars(shared[id(part)]).update(copy.deepcopy(vars(part), shared))
    return shared[id(module)].requires_grad_(False)
