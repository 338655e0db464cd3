"""``accelerate``: other libraries' models and calculators on our kernels."""

import sys
from typing import TypeVar

from torch import nn

from ..execution.kernels.library import survive_forks
from .models import accelerate_model

Subject = TypeVar("Subject")


def accelerate(model: Subject) -> Subject:
    """A faster copy of an ``nn.Module`` or an ASE calculator, which runs on our kernels.

    It knows e3nn, MACE, NequIP, Allegro, SevenNet, TACE and matgl's TensorNet. A **model** stays exact and trainable,
    with the same ``state_dict``. A **calculator** also gets radial tables and a kept neighbour list. Each is compared
    with its original, and what is unknown or disagrees runs the original's code.

    :doc:`Its page <accelerate>` has the tolerances, and what is replaced.
    """
    survive_forks()
    if isinstance(model, nn.Module):
        return accelerate_model(model)
    ase = sys.modules.get("ase.calculators.calculator")
    if ase is None or not isinstance(model, ase.BaseCalculator):
        raise TypeError(f"accelerate takes a torch.nn.Module or an ASE calculator, got {type(model).__name__}")
    from .calculators import accelerate_calculator

    return accelerate_calculator(model)
