"""``accelerate``: other libraries' models and calculators on our kernels."""

import sys
from typing import TypeVar

from torch import nn

from ..execution.kernels.library import survive_forks
from .models import accelerate_model

Subject = TypeVar("Subject")


def accelerate(model: Subject) -> Subject:
    """A faster copy of a model, or of an ASE calculator, of e3nn, MACE, NequIP, SevenNet or matgl's TensorNet.

    A **model** stays exact and trainable: outputs and gradients agree to rounding, and the ``state_dict`` is the same.
    Each module that is replaced is checked against its original; one that is unknown or disagrees is left alone. The
    logger ``"eqlayers"`` lists both at level INFO.

    A **calculator**'s radial networks become tables where those pay, and its neighbour list is kept. Forces agree to
    1e-4 of the largest in float32, and 1e-8 in float64. That is checked on small structures; a calculator that fails,
    or is of an unknown form, runs its own code on the accelerated model, and logs why.

    Whatever a program changes in the copy, the next result is the one that the original would give after that change.
    """
    survive_forks()
    if isinstance(model, nn.Module):
        return accelerate_model(model)
    ase = sys.modules.get("ase.calculators.calculator")
    if ase is None or not isinstance(model, ase.BaseCalculator):
        raise TypeError(f"accelerate takes a torch.nn.Module or an ASE calculator, got {type(model).__name__}")
    from .calculators import accelerate_calculator

    return accelerate_calculator(model)
