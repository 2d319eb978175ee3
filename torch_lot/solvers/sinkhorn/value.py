"""From the fixed point to the plan, the potentials and the differentiable objective."""

import math

import torch
from torch import Tensor

from torch_lot._autograd import gradient_only
from torch_lot._device import widest_float
from torch_lot._inputs import Inputs
from torch_lot.costs.dense import DenseCost
from torch_lot.costs.lazy import LazyCost
from torch_lot.costs.operator import CostOperator
from torch_lot.solvers.sinkhorn.iteration import Fixed, Problem
from torch_lot.solvers.sinkhorn.kernels import LOG_ZERO
from torch_lot.solvers.sinkhorn.plan import SinkhornPlan

Pair = tuple[Tensor, Tensor]


def plan_of(problem: Problem, fixed: Fixed, cost: CostOperator) -> SinkhornPlan:
    sweep, gibbs = fixed.sweep, fixed.kernel.gibbs
    log_a, log_b = problem.a.log().clamp(min=LOG_ZERO), problem.b.log().clamp(min=LOG_ZERO)
    rows = gibbs._replace(u=-sweep.row_log_sums, v=sweep.v + log_b)
    columns = gibbs._replace(u=sweep.u + log_a, v=-sweep.column_log_sums).T
    row_mass = problem.a * (sweep.u + sweep.row_log_sums).exp()
    return SinkhornPlan(
        cost, rows, columns, row_mass, problem.b * (sweep.v + sweep.column_log_sums).clamp(max=60).exp()
    )


def potentials_of(problem: Problem, fixed: Fixed) -> Pair:
    sweep, (f, g, _, _, epsilon) = fixed.sweep, fixed.kernel.gibbs
    wide = widest_float(f.device)
    f = f.to(wide) + problem.centred.row + epsilon * sweep.u.to(wide)
    g = g.to(wide) + problem.centred.column + epsilon * sweep.v.to(wide)
    rho_x, rho_y = problem.options.penalties
    if problem.options.balanced:
        shift = ((problem.b * g).sum(-1, keepdim=True) - (problem.a * f).sum(-1, keepdim=True)) / 2
    else:
        log_x, log_y = (
            (w.to(wide).log() - h / rho).logsumexp(-1, keepdim=True)
            for w, h, rho in ((problem.a, f, rho_x), (problem.b, g, rho_y))
        )
        shift = (log_x - log_y) / (1 / rho_x + 1 / rho_y)
    return f + shift, g - shift


def dual(problem: Problem, potentials: Pair) -> tuple[Tensor, Pair]:
    """The dual objective, whose error is of second order in the marginals', and its gradients in the weights."""
    weights = [side.to(potentials[0].dtype) for side in (problem.a, problem.b)]
    if problem.options.balanced:
        x, y = ((side * f).sum(-1) / side.sum(-1) for side, f in zip(weights, potentials, strict=True))
        return x + y, potentials
    value = torch.zeros_like(weights[0][..., 0])
    gradients, epsilon = [], problem.epsilon
    totals = [side.sum(-1, keepdim=True) for side in weights]
    for side, f, rho, other in zip(weights, potentials, problem.options.penalties, totals[::-1], strict=True):
        log_ratio = (-f / rho).clamp(max=600)
        worth = -rho * log_ratio.expm1() if math.isfinite(rho) else f
        value += (side * (worth + epsilon * (other - log_ratio.exp()) / 2)).sum(-1)
        gradients.append(worth + epsilon * (other - log_ratio.exp()))
    return value, (gradients[0], gradients[1])


def transport_cost_of(inputs: Inputs, problem: Problem, fixed: Fixed, plan: SinkhornPlan, symmetric: bool) -> Tensor:
    """<C, P>, differentiable in the cost with the plan frozen."""
    cost, sweep = inputs.cost, fixed.sweep
    row_mass, column_mass = plan._masses
    if isinstance(cost, DenseCost | LazyCost):
        _, row, column = problem.centred
        less_offsets = cost._less(row, column)._gibbs_cost(plan._rows)
        return (row_mass * (less_offsets + row)).sum(-1) + (column_mass * column).sum(-1)

    centred, row, column = cost._centred(inputs.a.shares, inputs.b.shares)
    left, right = centred._tensors
    with torch.no_grad():
        pull = row_mass[..., None] * fixed.kernel.average(0, sweep.v, sweep.row_log_sums, right.detach())
    product = (left * pull).sum((-2, -1))
    if symmetric:  # both factors are the same points, and pull alike
        product = product + gradient_only(product)
    elif right.requires_grad:
        with torch.no_grad():
            pull = column_mass[..., None] * fixed.kernel.average(1, sweep.u, sweep.column_log_sums, left.detach())
        product = product + (gradient_only(right) * pull).sum((-2, -1))
    # Weighing the offsets by the marginals that were asked for keeps the gradient of a translation exact.
    column_mass = row_mass if symmetric else problem.b if problem.options.balanced else column_mass
    return product + (row_mass * row).sum(-1) + (column_mass * column).sum(-1)
