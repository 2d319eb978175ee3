"""Conjugate gradients on a batch, for an operator that is self-adjoint under a weighted inner product."""

from collections.abc import Callable

import torch
from torch import Tensor


def solve(
    operator: Callable[[Tensor], Tensor], target: Tensor, masses: Tensor, aim: Tensor, budget: int, may_sync: bool
) -> tuple[Tensor, Tensor]:
    """The x with operator(x) nearest `target` `(..., m)`, and its weighted L1 error. An item stops at its `aim`."""

    def total(values: Tensor) -> Tensor:
        return (masses * values).sum(-1, keepdim=True)

    found, residual, direction, energy = torch.zeros_like(target), target, target, total(target * target)
    best, least = found, total(target.abs())
    for _ in range(budget):
        is_open = least > aim
        if may_sync and not is_open.any():
            break
        image = operator(direction)
        curvature = total(direction * image)
        is_open &= curvature > 0
        step = (energy / curvature).where(is_open, 0)
        found, residual = found + step * direction, residual - step * image
        last, energy = energy, total(residual * residual)
        direction = residual + (energy / last).where(is_open, 0) * direction
        error = total(residual.abs())
        best, least = found.where(error < least, best), error.where(error < least, least)
    return best, least
