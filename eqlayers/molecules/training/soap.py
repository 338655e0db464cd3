"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight matrix's gradient covariances.

Matrices of one shape are updated together, and so are all other parameters: with a model this small, a loop
over the parameters would take a large share of a training step.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, Self

import torch
from torch import Tensor

from ..._torch import multiply_each, subtract_each
from ..config import TrainerConfig

_COVARIANCE_EVERY = 2  # steps; the covariances change slowly


class Soap(torch.optim.Optimizer):
    """The eigenbases are renewed every ``refresh`` steps. Parameters that are not matrices get plain Adam.

    With ``nesterov``, a step uses the mean that the next step would have, if the gradient stayed as it is.
    """

    def __init__(
        self,
        params: Iterable[Tensor],
        lr: float,
        betas: tuple[float, float] = (0.95, 0.99),
        weight_decay: float = 0.0,
        refresh: int = 40,
        nesterov: bool = False,
    ) -> None:
        self.nesterov = nesterov
        by_shape = defaultdict(list)
        for parameter in params:
            by_shape[parameter.shape if parameter.ndim == 2 else None].append(parameter)
        defaults = {"lr": lr, "betas": betas, "weight_decay": weight_decay, "refresh": refresh, "step": 0}
        super().__init__([{"params": group} for group in by_shape.values()], defaults)

    @classmethod
    def of(cls, params: Iterable[Tensor], settings: TrainerConfig) -> Self:
        betas = settings.momentum, settings.beta2
        return cls(params, settings.lr, betas, settings.weight_decay, settings.refresh, settings.nesterov)

    def step(self, closure: Any = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                self._update(group)
        return loss

    def _update(self, group: dict[str, Any]) -> None:
        parameters, (beta1, beta2) = group["params"], group["betas"]
        grads = [torch.zeros_like(p) if p.grad is None else p.grad for p in parameters]
        is_matrix = parameters[0].ndim == 2
        grad = torch.stack(grads) if is_matrix else torch.cat([grad.flatten() for grad in grads])
        state = self.state[parameters[0]]
        group["step"] = step = group["step"] + 1
        if not state:
            state.update(mean=torch.zeros_like(grad), square=torch.zeros_like(grad))
            for side, size in zip(("left", "right"), grad.shape[1:] if is_matrix else (), strict=False):
                state[side] = torch.eye(size).to(grad).repeat(len(grad), 1, 1)
                state[f"{side}_covariance"] = torch.zeros_like(state[side])

        rotated = state["left"].mT @ grad @ state["right"] if is_matrix else grad
        state["mean"].lerp_(rotated, 1 - beta1)
        state["square"].mul_(beta2).addcmul_(rotated, rotated, value=1 - beta2)
        mean = state["mean"].lerp(rotated, 1 - beta1) if self.nesterov else state["mean"]
        update = mean / state["square"].sqrt().add_(1e-10)
        if is_matrix:
            update = state["left"] @ update @ state["right"].mT
            if step % _COVARIANCE_EVERY == 0:
                keep = beta2**_COVARIANCE_EVERY
                state["left_covariance"].baddbmm_(grad, grad.mT, beta=keep, alpha=1 - keep)
                state["right_covariance"].baddbmm_(grad.mT, grad, beta=keep, alpha=1 - keep)
            if step % group["refresh"] == 0 or step in (4, 8, 16):  # early on, the covariances change fast
                _refresh(state)
        rate = group["lr"] * (1 - beta2**step) ** 0.5 / (1 - beta1**step)
        if is_matrix and group["weight_decay"]:
            multiply_each(parameters, 1 - group["lr"] * group["weight_decay"])
        parts = update.unbind() if is_matrix else update.split([p.numel() for p in parameters])
        changes = [part if p.ndim in (1, 2) else part.view_as(p) for part, p in zip(parts, parameters, strict=True)]
        subtract_each(parameters, changes, alpha=rate)


def _refresh(state: dict[str, Tensor]) -> None:
    """One step of subspace iteration on each side, carrying Adam's moments into the new bases."""
    turns = []
    for side in ("left", "right"):
        basis = state[side]
        image = basis.mT @ state[f"{side}_covariance"]  # transposed, so that sorting moves whole rows
        order = (basis.mT * image).sum(2).argsort(dim=1, descending=True, stable=True)
        image = image[torch.arange(len(order), device=order.device).unsqueeze(1), order].mT
        state[side] = torch.linalg.qr(image.cpu()).Q.to(basis.device)  # not every device has QR
        turns.append(basis.mT @ state[side])
    left, right = turns
    state["mean"] = left.mT @ state["mean"] @ right
    state["square"] = left.square().mT @ state["square"] @ right.square()
