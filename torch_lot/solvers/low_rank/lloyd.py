"""Lloyd's kernel k-means: the low-rank descent for a cloud against itself, where Q = R needs no projection."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot.solvers.low_rank.descent import Run
from torch_lot.solvers.low_rank.factor import Factor
from torch_lot.solvers.low_rank.logits import Logits, assign
from torch_lot.solvers.low_rank.problem import Problem
from torch_lot.solvers.low_rank.projections import SHUT


class Clusters(NamedTuple):
    factor: Factor
    gradient: Tensor
    within: Tensor
    converged: Tensor
    residual: Tensor


@torch.no_grad()
def lloyd(
    problem: Problem,
    gradient_of: Callable[[Tensor], Tensor],
    gradient: Tensor,
    within: Tensor,
    g: Tensor,
    slack: Tensor,
    run: Run,
) -> Clusters:
    """Reassign points, from components with this `gradient`, `within` and `g`, until a pass gains only `slack`."""
    sharpness, slack = run.noise.reciprocal(), slack.maximum(run.noise / 8)
    zero, stopped, residual = torch.zeros_like(within), slack < 0, torch.full_like(slack, torch.inf)
    used, objective = (gradient, within), (g * within).sum(-2, keepdim=True)

    def logits_at(gradient: Tensor, within: Tensor) -> Logits:
        bias = sharpness * within / 2
        bias = bias if problem.alive is None else bias.where(problem.alive, SHUT)
        return Logits(problem.x, -sharpness * gradient, bias, sharpness, 0.0)

    for _ in range(run.options.budget):
        used = used[0].where(stopped, gradient), used[1].where(stopped, within)
        assignment = assign(logits_at(*used), zero, zero, "moments")
        means = assignment["moments"] / assignment["sums"]
        gradient = gradient_of(means)
        within = (means * gradient).sum(-1, keepdim=True)
        previous, objective = objective, (assignment["sums"] * within).sum(-2, keepdim=True)
        gain = (previous - objective).nan_to_num(0.0)
        residual = residual.where(stopped, run.options.tolerance * gain.clamp(min=0) / slack)
        stopped = stopped | (gain <= slack)
        run.count()
        if run.check(stopped, stopped)[2]:
            break
    factor = Factor.from_logits(logits_at(*used), zero, zero)[0]
    return Clusters(factor, gradient, within, stopped[..., 0, 0], residual[..., 0, 0])
