"""FactoredOT: transport through a few hubs."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_lot._call.inputs import Weights
from torch_lot._call.options import DEFAULT_TOL
from torch_lot._call.term import unseen
from torch_lot._runtime.precision import full_precision
from torch_lot._runtime.sampling import draw, take_rows
from torch_lot.baselines.common import checked, finished
from torch_lot.costs.norms import SQUARED
from torch_lot.costs.operators import SquaredDistances
from torch_lot.low_rank.factor import Factor
from torch_lot.low_rank.plan import LowRankPlan
from torch_lot.low_rank.value import coupled
from torch_lot.sinkhorn.solve import solve
from torch_lot.solution import Solution


@torch.no_grad()
def factored_ot(
    x: Tensor,
    y: Tensor,
    a: Tensor | None = None,
    b: Tensor | None = None,
    *,
    rank: int,
    epsilon: float,
    tol: float = DEFAULT_TOL,
    max_iter: int = 200,
    seed: int = 0,
) -> Solution:
    """Find `rank` hubs of equal mass that are an entropic barycentre of the clouds, and send mass through them.

    For the squared Euclidean cost only. Each iteration solves Sinkhorn from each cloud to the hubs, and moves
    the hubs to the mean of their points; it stops when the barycentre's objective changes by less than the
    share `tol`. `value` is the plan's transport cost.

    Returns:
        A `Solution` with a plan `(..., n, m)`, for x `(..., n, d)`, y `(..., m, d)` and their weights a and b.

    Example:
        >>> solution = baselines.factored_ot(torch.rand(90, 2), torch.rand(80, 2), rank=8, epsilon=2.0)

    Forrow, Hütter, Nitzan, Rigollet, Schiebinger and Weed, Statistical Optimal Transport via Factored
    Couplings, 2019.
    """
    inputs, options = checked(SQUARED, x, y, a, b, rank, epsilon, seed, tol, max_iter)
    points = inputs.source.tensors
    rank = min(rank, *inputs.cost.shape[-2:])
    drawn_x, drawn_y = draw(inputs.a.shares, rank, seed), draw(inputs.b.shares, rank, seed)
    hubs = (take_rows(points[0], drawn_x) + take_rows(points[1], drawn_y)) / 2
    even = Weights(torch.full_like(hubs[..., 0], 1 / rank), torch.ones_like(inputs.a.total), None)
    inner = replace(options, max_iter=None)
    objective = torch.full_like(hubs[..., 0, 0], torch.inf)
    with full_precision(x.device):
        for iterations in range(1, max_iter + 1):  # noqa: B007 (reported below)
            sides = (
                inputs._replace(cost=SquaredDistances.unchecked(cloud, hubs), a=side, b=even, clouds=None)
                for cloud, side in zip(points, inputs.weights, strict=True)
            )
            legs = [solve(side, inner, unseen).solution()[0] for side in sides]
            hubs = (legs[0].plan.T.barycenter(points[0]) + legs[1].plan.T.barycenter(points[1])) / 2
            previous, objective = objective, legs[0].value + legs[1].value
            residual = (previous - objective).abs() / objective.abs().clamp(min=torch.finfo(hubs.dtype).tiny)
            if not (residual > tol).any():
                break
        identity = torch.eye(rank, dtype=hubs.dtype, device=hubs.device)
        q, r = (
            Factor((leg.plan.barycenter(identity).mT,), side.shares[..., None, :])
            for leg, side in zip(legs, inputs.weights, strict=True)
        )
        coupling = coupled(inputs, (q, r), even.shares[..., None])
        converged = (residual <= tol) & legs[0].converged & legs[1].converged
        plan, cost = LowRankPlan(coupling.factors, coupling.g.to(hubs.dtype)), coupling.transport_cost
        solution = Solution(cost, cost, plan, converged, iterations, coupling.marginal_error, legs[0].epsilon)
        return finished(solution, residual, inputs, options, "FactoredOT")
