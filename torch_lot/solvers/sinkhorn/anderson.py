"""Anderson acceleration of a fixed-point iteration, with a safeguard, for each batch item on its own."""

import torch
from torch import Tensor

from torch_lot._runtime.device import decomposed
from torch_lot.solvers.sinkhorn import tuning


class Anderson:
    """Extrapolates from the last few steps. Plain Sinkhorn never raises its error, so it is the fallback."""

    def __init__(self, weights: Tensor) -> None:
        self._weights = weights[..., None, :]
        self._residual_changes = weights.new_zeros(*weights.shape[:-1], tuning.MEMORY, weights.shape[-1])
        self._image_changes = torch.zeros_like(self._residual_changes)
        self._residual, self._image, self._best_image = (torch.zeros_like(weights) for _ in range(3))
        self._best_error = torch.full_like(weights[..., :1], torch.inf)
        self._has_past = torch.zeros_like(self._best_error, dtype=torch.bool)
        self._identity = torch.eye(tuning.MEMORY, dtype=weights.dtype, device=weights.device)
        self._slot = 0

    def step(self, point: Tensor, image: Tensor, error: Tensor) -> Tensor:
        """The next point, given that the map sends `point`, whose error is `error`, to `image`."""
        residual = image - point
        is_setback = self._has_past & (error > tuning.SETBACK * self._best_error)
        is_best = (error < self._best_error) | ~self._has_past
        self._best_error = error.where(is_best, self._best_error)
        self._best_image = image.where(is_best, self._best_image)

        self._residual_changes[..., self._slot, :] = residual - self._residual
        self._image_changes[..., self._slot, :] = image - self._image
        self._residual_changes *= self._has_past[..., None]
        self._slot = (self._slot + 1) % tuning.MEMORY
        self._residual, self._image, self._has_past = residual, image, ~is_setback

        weighted = self._residual_changes * self._weights
        gram = weighted @ self._residual_changes.mT
        gram = torch.addcmul(gram, self._identity, gram * tuning.ANDERSON_RIDGE + tuning.LEAST_RIDGE)
        mix = decomposed(torch.linalg.solve_ex, gram, weighted @ residual[..., None])[0].nan_to_num(0, 0, 0)
        jump = ((mix.mT @ self._image_changes) * (self._weights > 0))[..., 0, :]
        jump *= (tuning.JUMP / jump.abs().amax(-1, keepdim=True)).clamp(max=1)
        # Where the residual barely changes, extrapolation can lower the dual objective. It is then reversed.
        is_uphill = (self._weights[..., 0, :] * residual * (residual - jump)).sum(-1, keepdim=True) > 0
        return self._best_image.where(is_setback, image - jump.where(is_uphill, -jump))
