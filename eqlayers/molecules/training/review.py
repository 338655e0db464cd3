"""Asking a network what the forces predict, where no simpler comparison of a potential's labels could tell."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import nn

from ..data.consistency import Comparison
from ..data.frames import Labels
from .problem import Problem
from .soap import Soap

FIRST_STEP = 60  # by then a network knows the forces, and has bent little towards the other labels
_ROUNDS, _WARMUP = 3, 10  # of FIRST_STEP steps each, and steps, for a network that learns the forces alone


@torch.no_grad()
def slopes_over(model: nn.Module, problem: Problem, comparison: Comparison) -> dict[str, float]:
    items, size = comparison.items, problem.evaluation_batch_size
    predicted: list[Labels] = []
    for start in range(0, len(items), size):
        predicted += problem.predict(model, problem.batch("train", items[start : start + size]))
    return comparison.slopes_over(predicted)


def learning_forces(problem: Problem, items: list[int], device: torch.device) -> Iterator[nn.Module]:
    """A new network after each round. In small cells the run's own can fit the forces and wrong energies at once."""
    settings, random = problem.config.trainer, np.random.default_rng(problem.config.seed)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(problem.config.seed)
        model = problem.make_model().to(device)
    optimizer = Soap.of(model.parameters(), replace(settings, weight_decay=0.0))
    size = min(problem.batch_size // problem.config.processes, len(items))
    for step in range(1, _ROUNDS * FIRST_STEP + 1):
        graph, labels = problem.batch("train", random.choice(items, size, replace=False).tolist())
        labels |= {key: torch.full_like(labels[key], torch.nan) for key in labels.keys() & {"energy", "stress"}}
        optimizer.zero_grad()
        problem.loss(model, (graph, labels))[0].float().backward()
        if not nn.utils.clip_grad_norm_(model.parameters(), settings.gradient_clip).isfinite():
            return
        for group in optimizer.param_groups:
            group["lr"] = settings.lr * min(1, step / _WARMUP)
        optimizer.step()
        if step % FIRST_STEP == 0:
            yield model
