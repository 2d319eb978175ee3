"""The linear system that says how the potentials respond when the marginals are disturbed.

For a plan P with marginals p and q, and k = 1 + epsilon / rho on each side, a shortfall (r, s) in the marginals is made
up by multiplying P_ij by exp(u_i + v_j), where

    [diag(k p)  P        ] [u]   [r]
    [P^T        diag(k q)] [v] = [s].

The matrix is symmetric, so the same solve serves backward. Without `rho` it is singular along (1, -1).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_lot._backends.choice import Backend
from torch_lot._call.options import SolverOptions
from torch_lot._runtime.autograd import barred, refusal
from torch_lot._runtime.device import fits_whole
from torch_lot._runtime.precision import full_precision
from torch_lot._runtime.tuning import NOISE
from torch_lot.costs import tiling
from torch_lot.costs.operators import CostOperator
from torch_lot.sinkhorn import gibbs, tuning
from torch_lot.sinkhorn.gibbs import Gibbs
from torch_lot.solution import warn

Means = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Response:
    """The plan from each side, with rows that sum to 1, and its `masses`. All but `cost` are in the widest float."""

    cost: CostOperator
    conditionals: list[Gibbs]
    masses: list[Tensor]
    options: SolverOptions
    backend: Backend

    def to(self, shortfall: Tensor) -> Tensor:
        """(u, v), joined as the `shortfall` is. That must be zero, and matters only by its gradient."""
        return _LinearSolve.apply(self, shortfall)

    @torch.no_grad()
    def solve(self, shortfall: Tensor) -> Tensor:
        """Conjugate gradients on v, with u eliminated."""
        (p, q), options, (forth, back) = self.masses, self.options, self._means()
        noise = self._noise()
        stiff_x, stiff_y = (1 + noise + self.conditionals[0].epsilon / rho for rho in options.rhos)
        r, s = shortfall.split([p.shape[-1], q.shape[-1]], -1)
        r, s = _per_mass(r, p) / stiff_x, _per_mass(s, q)
        target = s - back(r)
        if options.balanced:
            target = target - (q * target).sum(-1, keepdim=True) / q.sum(-1, keepdim=True)
        size, rounding = (q * target.abs()).sum(-1, keepdim=True), noise * shortfall.abs().sum(-1, keepdim=True)
        aim = (tuning.RESPONSE_SHARE * options.tolerance * size).maximum(rounding)
        v, error = _conjugate_gradients(
            lambda v: stiff_y * v - back(forth(v)) / stiff_x, target, q, aim, options.budget, options.may_sync
        )
        if options.may_sync and (missed := error > (options.tolerance * size).maximum(rounding)).any():
            warn(
                f"The linear solve for a derivative of Sinkhorn's plan did not converge in max_iter={options.budget} "
                f"iterations: residual {(error / size)[missed].max().item():.0e}, tolerance tol={options.tolerance:g}. "
                "Raise max_iter or epsilon."
            )
        return torch.cat([r - forth(v) / stiff_x, v], -1)

    def _noise(self) -> Tensor:
        """The relative rounding error of the plan's entries. As a ridge, it keeps the matrix positive definite when
        the plan falls into blocks, each of which adds a singular direction."""
        (p, q), rows = self.masses, self.conditionals[0]
        sizes = _per_mass((p * rows.f.abs()).sum(-1, True) + (q * rows.g.abs()).sum(-1, True), p.sum(-1, True))
        wide = torch.finfo(p.dtype).eps
        precision = torch.finfo(self.cost.dtype if self.cost.calls_user else p.dtype).eps
        return NOISE * wide + max(NOISE * wide, precision) * sizes / rows.epsilon

    def _means(self) -> tuple[Means, Means]:
        """Each row's mean of a vector over its columns, and each column's over its rows."""
        cost, (p, q), (rows, columns), backend = self.cost, self.masses, self.conditionals, self.backend
        if not fits_whole(torch.Size((2, *cost.shape))):  # the widest float takes twice the room
            return (
                lambda v: gibbs.row_means(cost, rows, v[..., None], backend=backend)[..., 0],
                lambda u: gibbs.row_means(cost.T, columns, u[..., None], backend=backend)[..., 0],
            )
        matrix = tiling.fill(cost, _wide_entries, *rows.packed())
        return (
            lambda v: (matrix @ v[..., None])[..., 0],
            lambda u: _per_mass(((p * u)[..., None, :] @ matrix)[..., 0, :], q),
        )


def _wide_entries(block: Tensor, rows: Tensor, columns: Tensor, out: Tensor) -> Tensor:
    return gibbs.entries(block.to(rows.dtype), rows, columns, out)


def _per_mass(values: Tensor, masses: Tensor) -> Tensor:
    return (values / masses).where(masses > torch.finfo(masses.dtype).tiny ** 0.5, 0)


class _LinearSolve(torch.autograd.Function):
    @staticmethod
    def forward(response: Response, shortfall: Tensor) -> Tensor:
        return torch.zeros_like(shortfall)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.response = inputs[0]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(inputs[1])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> tuple[None, Tensor | None]:
        if gradient is None:
            return None, None
        with full_precision(gradient.device):
            found = ctx.response.solve(gradient)
        if torch.is_grad_enabled():  # the matrix depends on the inputs too
            found = barred(refusal("through a differentiable plan"), found, gradient, *ctx.saved_tensors)
        return None, found


def _conjugate_gradients(
    operator: Means, target: Tensor, masses: Tensor, aim: Tensor, budget: int, may_sync: bool
) -> tuple[Tensor, Tensor]:
    """The x with operator(x) nearest `target` `(..., m)`, and its weighted L1 error. An item stops at its `aim`.

    The operator is self-adjoint under the inner product that `masses` weigh.
    """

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
