"""Sinkhorn on a low-rank approximation of the kernel exp(-C / epsilon)."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_lot._call.inputs import Inputs
from torch_lot._call.options import DEFAULT_TOL
from torch_lot._runtime.device import decomposed
from torch_lot._runtime.precision import full_precision
from torch_lot._runtime.sampling import draw, pairs_by_rows, take_rows, uniform
from torch_lot.baselines.common import checked, finished
from torch_lot.costs import ground
from torch_lot.costs.norms import SQUARED
from torch_lot.sinkhorn.options import SinkhornOptions
from torch_lot.solution import Plan, Solution, warn

# Eigenvalues below this many machine epsilons of the largest are rounding noise.
NOISE = 10
# Each check of the stop rule reads the host, so it is made once in this many iterations.
CHECK_EVERY = 10


@dataclass(frozen=True, eq=False, repr=False)
class KernelPlan(Plan, kind="kernel plan"):
    """`left @ right.mT`. Nyström's factors have both signs, so its entries can be negative."""

    left: Tensor
    right: Tensor

    def transposed(self) -> "KernelPlan":
        return KernelPlan(self.right, self.left)

    @property
    def marginals(self) -> tuple[Tensor, Tensor]:
        return _times(self.left, self.right.sum(-2)), _times(self.right, self.left.sum(-2))

    def row_means(self, v: Tensor) -> Tensor:
        mass = self.marginals[0][..., None]
        return self.left @ (self.right.mT @ v) / mass.where(mass != 0, 1)

    def entries(self) -> Tensor:
        return self.left @ self.right.mT

    def pairs_at(self, levels: Tensor) -> tuple[Tensor, Tensor]:
        """A negative entry is never drawn."""
        return pairs_by_rows(self.marginals, levels, lambda index: take_rows(self.left, index) @ self.right.mT)

    def spoiled(self, valid: Tensor) -> "KernelPlan":
        return replace(self, left=self.left.where(valid[..., None, None], torch.nan))


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]


def _scale(inputs: Inputs, left: Tensor, right: Tensor, options: SinkhornOptions, name: str) -> Solution:
    """Sinkhorn on the kernel `left @ right.mT`. Where a sum is not positive, it has broken down."""
    a, b = inputs.a.shares, inputs.b.shares
    v, broken = b, ~inputs.valid
    for iterations in range(1, options.budget + 1):
        rows = _times(left, _times(right.mT, v))
        u = a / rows
        columns = _times(right, _times(left.mT, u))
        broken = broken | ~((rows > 0).all(-1) & (columns > 0).all(-1) & columns.isfinite().all(-1))
        error = (v * columns - b).abs().sum(-1)
        is_checked = iterations % CHECK_EVERY == 0
        if iterations == options.budget or (is_checked and (broken | (error <= options.tolerance)).all()):
            break
        v = b / columns
    if (broken & inputs.valid).any():
        warn(
            f"{name} broke down at epsilon={options.epsilon:g}: its kernel has sums that are not positive, so the "
            "result is NaN. Raise epsilon or rank, or use solve_sinkhorn."
        )
    plan = KernelPlan(u[..., None] * left, v[..., None] * right)
    transport_cost = ((inputs.cost @ plan.right) * plan.left).sum((-2, -1))
    epsilon = torch.full_like(error, options.epsilon or 0.0)
    solution = Solution(transport_cost, transport_cost, plan, error <= options.tolerance, iterations, error, epsilon)
    return finished(solution, error, inputs._replace(valid=~broken), options, name)


@torch.no_grad()
def nystrom_sinkhorn(
    x: Tensor,
    y: Tensor,
    a: Tensor | None = None,
    b: Tensor | None = None,
    *,
    rank: int,
    epsilon: float,
    cost: ground.GroundCost = "sqeuclidean",
    tol: float = DEFAULT_TOL,
    max_iter: int = 2000,
    seed: int = 0,
) -> Solution:
    """Sinkhorn on the Nyström approximation of the kernel, through `rank` landmarks drawn from both clouds.

    `value` is the plan's transport cost. At small epsilon the approximate kernel stops being positive: the
    solution is then NaN and not converged, and a `ConvergenceWarning` says so.

    Returns:
        A `Solution` with a plan `(..., n, m)`, for x `(..., n, d)`, y `(..., m, d)` and their weights a and b.

    Example:
        >>> solution = baselines.nystrom_sinkhorn(torch.rand(90, 2), torch.rand(80, 2), rank=8, epsilon=2.0)

    Altschuler, Bach, Rudi and Niles-Weed, Massively Scalable Sinkhorn Distances via the Nyström Method, 2019.
    """
    function = ground.resolve(cost)
    inputs, options = checked(function, x, y, a, b, rank, epsilon, seed, tol, max_iter)
    with full_precision(x.device):
        weights = torch.cat([inputs.a.shares, inputs.b.shares], -1)
        landmarks = take_rows(torch.cat(inputs.source.tensors, -2), draw(weights, min(rank, weights.shape[-1]), seed))
        core, to_x, to_y = (
            (-ground.operator_between(function, points, landmarks).to_dense() / epsilon).exp()
            for points in (landmarks, *inputs.source.tensors)
        )
        strengths, basis = decomposed(torch.linalg.eigh, core)
        is_sound = strengths > NOISE * torch.finfo(core.dtype).eps * strengths[..., -1:]
        whitening = basis * strengths.rsqrt().where(is_sound, 0)[..., None, :]
        return _scale(inputs, to_x @ whitening, to_y @ whitening, options, "Nyström Sinkhorn")


@torch.no_grad()
def positive_feature_sinkhorn(
    x: Tensor,
    y: Tensor,
    a: Tensor | None = None,
    b: Tensor | None = None,
    *,
    rank: int,
    epsilon: float,
    tol: float = DEFAULT_TOL,
    max_iter: int = 2000,
    seed: int = 0,
) -> Solution:
    """Sinkhorn on `rank` positive random features of the Gaussian kernel, for the squared Euclidean cost.

    The kernel is, up to a constant, the integral over z of `exp(-2 (|x - z|^2 + |y - z|^2) / epsilon)`.
    It is estimated by drawing z from a Gaussian fitted to the clouds' midpoints. `value` is the
    plan's transport cost. At small epsilon the features underflow: the solution is then NaN or not
    converged, and a `ConvergenceWarning` says so.

    Returns:
        A `Solution` with a plan `(..., n, m)`, for x `(..., n, d)`, y `(..., m, d)` and their weights a and b.

    Example:
        >>> solution = baselines.positive_feature_sinkhorn(torch.rand(90, 2), torch.rand(80, 2), rank=8, epsilon=2.0)

    Scetbon and Cuturi, Linear Time Sinkhorn Divergences using Positive Features, 2020.
    """
    inputs, options = checked(SQUARED, x, y, a, b, rank, epsilon, seed, tol, max_iter)
    with full_precision(x.device):
        weights = inputs.a.shares[..., None, :], inputs.b.shares[..., None, :]
        # Moving either cloud changes only the scalings, so both can be centred.
        centred = [points - side @ points for points, side in zip(inputs.source.tensors, weights, strict=True)]
        deviations = [(side @ points.square()).sqrt() for points, side in zip(centred, weights, strict=True)]
        deviation = (deviations[0] + deviations[1]) / 2
        keys = torch.arange(rank * x.shape[-1], device=x.device).reshape(rank, -1)
        normal = math.sqrt(2) * torch.erfinv(2 * uniform(keys, seed).to(deviation.dtype) - 1)
        anchors = normal * (deviation.square() + epsilon / 4).sqrt()
        logits = (
            normal.square().sum(-1) / 4 - 2 * ground.operator_between(SQUARED, points, anchors).to_dense() / epsilon
            for points in centred
        )
        left, right = (side.softmax(-1) for side in logits)
        return _scale(inputs, left, right, options, "Positive-feature Sinkhorn")
