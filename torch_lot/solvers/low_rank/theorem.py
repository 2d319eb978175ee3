"""The step size of the paper's convergence theorems."""

import math

import torch
from torch import Tensor

from torch_lot._runtime.device import widest_float
from torch_lot._runtime.sampling import uniform
from torch_lot.costs.operator import CostOperator
from torch_lot.solvers.iterations import leading_subspace
from torch_lot.solvers.low_rank import tuning
from torch_lot.solvers.low_rank.problem import LowRankProblem


def spectral_norm(cost: CostOperator) -> Tensor:
    """`(..., 1, 1)`, by the power method."""
    *batch, _, m = cost.shape
    vector = uniform(torch.arange(m, device=cost.device), 0).to(cost.dtype)[:, None].expand(*batch, m, 1)
    vector = leading_subspace(lambda vector: cost.T @ (cost @ vector), vector, tuning.POWER_ITERATIONS)
    return torch.linalg.vector_norm(cost @ vector, dim=-2, keepdim=True)


def theorem_step(cost: CostOperator, problem: LowRankProblem) -> Tensor:
    """1 / (2 L) for a free g, and 1 / L for LOT-F, with each one's constant L of relative smoothness."""
    options = problem.options
    norm = spectral_norm(cost).to(widest_float(cost.device))
    if options.g_is_free:
        in_factors, in_g = math.sqrt(2) * norm / options.alpha**2, (options.epsilon + 2 * norm) / options.alpha**3
        bound = 2 * math.sqrt(3) * torch.hypot(in_factors, in_g)
    else:
        bound = math.sqrt(2) * ((norm / problem.floor.amin(-2, keepdim=True)).square() + options.epsilon**2).sqrt()
    return bound.where(bound > 0, 1).reciprocal().to(cost.dtype).clamp(min=torch.finfo(cost.dtype).tiny)
