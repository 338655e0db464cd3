"""``accelerate``: other libraries' models and calculators on our kernels."""

import sys
from typing import TypeVar

from torch import nn

from ..backends.cpu.library import survive_forks
from .models import accelerate_model

Subject = TypeVar("Subject")


def accelerate(model: Subject) -> Subject:
    """Returns a faster copy of another package's model or ASE calculator, which runs on our kernels.

    It knows e3nn, MACE, NequIP, Allegro, SevenNet, TACE and matgl's TensorNet. Each part is compared with its original,
    and what is unknown or disagrees runs the original's code. :doc:`Its page <accelerate>` has the tolerances, and says
    what is replaced.

    Args:
        model: An ``nn.Module``, whose copy stays exact and trainable and has the same ``state_dict``. Or an ASE
            calculator, whose copy also gets tables for its radial networks, and keeps its neighbour list between steps.

    Examples:
        >>> import torch
        >>> from e3nn import o3
        >>> model, x = o3.Linear("16x1o", "16x1o"), torch.randn(5, 48)
        >>> torch.allclose(accelerate(model)(x), model(x), atol=1e-5)
        True
    """
    survive_forks()
    if isinstance(model, nn.Module):
        return accelerate_model(model)
    ase = sys.modules.get("ase.calculators.calculator")
    if ase is None or not isinstance(model, ase.BaseCalculator):
        raise TypeError(f"accelerate takes a torch.nn.Module or an ASE calculator, got {type(model).__name__}")
    from .calculators import accelerate_calculator

    return accelerate_calculator(model)
