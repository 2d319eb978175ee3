"""The limit of Sinkhorn's iteration on a matrix of scores, and its gradient by the implicit function theorem."""

from typing import Any

import torch
from torch import Tensor

from torch_lot._backends.choice import TORCH, choose
from torch_lot._runtime.autograd import Batched
from torch_lot._runtime.device import decomposed, refuse_capture, widest_float
from torch_lot._runtime.pool import Pool
from torch_lot._runtime.precision import full_precision
from torch_lot._runtime.tuning import NOISE
from torch_lot.costs.operators import DenseCost
from torch_lot.log_plans.unrolled import even_weights
from torch_lot.sinkhorn import tuning
from torch_lot.sinkhorn.options import SinkhornOptions
from torch_lot.sinkhorn.problem import SinkhornProblem
from torch_lot.sinkhorn.solve import anneal
from torch_lot.solution import warn


def converged(scores: Tensor, a: Tensor | None, b: Tensor | None, options: SinkhornOptions, pool: Pool) -> Tensor:
    refuse_capture(scores.device, "log_sinkhorn with a tolerance", "Use tol=None.")
    a, b = even_weights(scores) if a is None or b is None else (a, b)
    return _Limit.apply(scores, a, b, options, pool)


class _Limit(Batched):
    @staticmethod
    def forward(scores: Tensor, a: Tensor, b: Tensor, options: SinkhornOptions, pool: Pool) -> Tensor:
        return _limit(scores, a, b, options, pool)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.pool = inputs[4]
        ctx.save_for_backward(output)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        in_scores, in_a, in_b = gradients_at(ctx.saved_tensors[0], upstream, ctx.pool)
        return in_scores, in_a, in_b / ctx.pool.size, None, None


def _limit(scores: Tensor, a: Tensor, b: Tensor, options: SinkhornOptions, pool: Pool) -> Tensor:
    """Sinkhorn's solver at epsilon 1, on the costs -scores less their rows' and columns' least."""
    wide = widest_float(scores.device)
    costs = scores.to(wide).neg().masked_fill_((a == 0)[..., None] | (b == 0)[..., None, :], torch.inf)
    faults = (~(costs > -torch.inf)).any(-1).logical_or_(~(a >= 0)).any(-1) | ~(b >= 0).all(-1)
    is_bad = pool.largest(faults.to(wide))[..., None, None] > 0
    costs = costs.masked_fill_(is_bad, 0)
    least = costs.amin(-1, keepdim=True)
    is_row = least[..., 0] < torch.inf
    least = -pool.largest(-costs.sub_(least.nan_to_num_(posinf=0)).amin(-2, keepdim=True))
    is_column = least[..., 0, :] < torch.inf
    costs = costs.sub_(least.nan_to_num_(posinf=0))

    # A point that has no allowed pair is left out. Its costs and those of padding only have to be finite.
    shares = [side.where(is_live, 0).masked_fill_(is_bad[..., 0], 1) for side, is_live in ((a, is_row), (b, is_column))]
    totals = pool.sum(shares[0].sum(-1, keepdim=True)), shares[1].sum(-1, keepdim=True)
    shares = [(side / total).where(total > 0, 1 / side.shape[-1]) for side, total in zip(shares, totals, strict=True)]
    is_live = is_row[..., None] & is_column[..., None, :]
    costs = costs.masked_fill_(~is_live, 0)
    reach = pool.largest(costs.nan_to_num(posinf=0).amax((-2, -1))[..., None])
    # The potentials grow as large as the hottest epsilon, and must round to well within the tolerance.
    narrow, widest = (options.tolerance / (NOISE * torch.finfo(each).eps) for each in (scores.dtype, wide))
    dtype = scores.dtype if (reach < narrow).all() else wide
    hottest = (tuning.HOTTEST * reach).clamp(max=widest).clamp(min=1).to(dtype)
    cost, (rows, columns) = DenseCost.unchecked(costs.to(dtype)), (side.to(dtype) for side in shares)
    start = torch.zeros_like(rows), torch.zeros_like(columns)
    backend = choose(options.backend, [costs], costs.device) if pool.group is None else TORCH
    problem = SinkhornProblem(cost, cost, *start, rows, columns, options, backend, pool=pool)
    fixed = anneal(problem, start, torch.ones_like(hottest), hottest, options.schedules[dtype])
    if (missed := fixed.sweep.error > options.tolerance).any():
        warn(
            f"log_sinkhorn did not converge in max_iter={options.budget} iterations: residual "
            f"{fixed.sweep.error[missed].max().item():.0e}, tolerance tol={options.tolerance:g}. Raise max_iter or "
            "tol, and check that the forbidden pairs leave a plan."
        )
    terms = fixed.g.to(wide) + fixed.sweep.v + columns.log()
    logs = (terms[..., None, :] - costs).log_softmax(-1).add_(a.to(wide).log()[..., None])
    return logs.masked_fill_(~is_live, -torch.inf).masked_fill_(is_bad, torch.nan).to(scores.dtype)


def gradients_at(logs: Tensor, upstream: Tensor, pool: Pool) -> tuple[Tensor, Tensor, Tensor]:
    """In the scores, a and b, for the plan P = exp(`logs`) with marginals p and q. It is differentiable itself.

    They are G - P (u_i + v_j), u and v, where p u + P v = G 1 and P^T u + q v = G^T 1. Without u, the matrix of that
    system is the Laplacian of the graph P^T diag(1/p) P. A direct solve takes the same time however sharp P is.
    """
    if pool.group is None and logs.shape[-2] < logs.shape[-1]:
        in_scores, in_b, in_a = gradients_at(logs.mT, upstream.mT, pool)
        return in_scores.mT, in_a, in_b
    wide = widest_float(logs.device)
    precision = torch.finfo(wide).eps
    with full_precision(logs.device):
        plan, given = logs.to(wide).exp(), upstream.where(logs != -torch.inf, 0).to(wide)
        p = plan.sum(-1, keepdim=True)
        p = p.where(p > 0, 1)
        # Shares below rounding error would be denormal numbers in the product, and those are slow.
        shares = (plan / p).where(~(plan < precision**4 * p), 0)
        rows = given.sum(-1, keepdim=True)
        graph = pool.joint_sum(shares.mT @ (shares * p))
        target = pool.joint_sum(given.sum(-2).unsqueeze(-1) - shares.mT @ rows)
        q = graph.sum(-1)
        # The diagonal is summed from the links, where subtracting would cancel. The ridge is for parts with no link.
        links = graph - graph.diagonal(0, -2, -1).diag_embed()
        laplacian = (links.sum(-1) + precision ** (2 / 3) * q + (q == 0)).diag_embed() - links
        v = decomposed(torch.cholesky_solve, target, decomposed(torch.linalg.cholesky_ex, laplacian)[0])
        u = rows / p - shares @ v
        in_scores = given - shares * p * (u + v.mT)
    return in_scores.to(logs.dtype), u[..., 0].to(logs.dtype), v[..., 0].to(logs.dtype)
