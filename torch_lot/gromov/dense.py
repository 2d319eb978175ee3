"""Gromov-Wasserstein at full rank, where every plan is allowed: Frank and Wolfe's method, from several starts.

A step solves exact OT on the distortion's gradient, and moves as far towards that plan as pays (Vayer et al. 2019).
All batch items and all starts take their steps together, on whole matrices.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._backends.library import run
from torch_lot._call.inputs import Inputs, Weights
from torch_lot._call.term import Fault, Term, Tick, unseen
from torch_lot._runtime.autograd import Gradients, Scale
from torch_lot._runtime.device import decomposed, fits_whole, least_log_share, widest_float
from torch_lot._runtime.records import listed
from torch_lot._runtime.sampling import noise
from torch_lot._runtime.tuning import NOISE
from torch_lot.assignment import exact
from torch_lot.costs.operators import DenseCost
from torch_lot.gromov import tuning
from torch_lot.gromov.copies import copy_between
from torch_lot.gromov.embedding import all_signs
from torch_lot.gromov.options import GromovOptions
from torch_lot.low_rank import solve as low_rank
from torch_lot.low_rank.factor import Factor
from torch_lot.low_rank.plan import LowRankPlan
from torch_lot.solution import Solution

_DOUBTFUL = (
    "may have stopped at a local minimum: the two spaces look alike from every point, but no plan without distortion "
    "was found. Give it features that tell points apart, or another seed."
)


class _Matrices(NamedTuple):
    """The costs within x and y, the linear term, and the weights `(..., 1, n)` and `(..., 1, m)`."""

    x: Tensor
    y: Tensor
    linear: Tensor
    a: Tensor
    b: Tensor
    is_symmetric: bool = False

    def map(self, function: Callable[[Tensor], Tensor]) -> "_Matrices":
        return _Matrices._make((*map(function, self[:5]), self.is_symmetric))

    def at(self, index: Tensor) -> "_Matrices":
        return self.map(lambda tensor: tensor.index_select(0, index))

    def coupled(self, plan: Tensor) -> Tensor:
        """The gradient of the distortion's last term. With the plan, its product is twice that term."""
        forth = self.x @ plan @ self.y.mT
        return -4 * forth if self.is_symmetric else -2 * (forth + self.x.mT @ plan @ self.y)

    def squares(self) -> tuple[Tensor, Tensor]:
        """The gradient of the first two terms in each side's weights."""
        x, y = (
            weights @ (costs.square() + costs.mT.square()) for weights, costs in ((self.a, self.x), (self.b, self.y))
        )
        return x, y

    def value(self, plan: Tensor) -> Tensor:
        x, y = self.squares()
        distortion = (_dot(x, self.a) + _dot(y, self.b) + _dot(self.coupled(plan), plan)) / 2
        return distortion - distortion.detach().clamp(max=0) + _dot(self.linear, plan)


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left.flatten(-2).unsqueeze(-2) @ right.flatten(-2).unsqueeze(-1))[..., 0, 0]


def suits(x: Inputs, y: Inputs, options: GromovOptions) -> bool:
    counts = x.a.shares.shape[-1], y.a.shares.shape[-1]
    is_plain = options.of_rounds.may_skip_descent and options.init == "auto" and x.a.empty is None and y.a.empty is None
    may_be_copies = counts[0] == counts[1] and fits_whole(x.cost.shape)
    return is_plain and min(counts) <= options.rank and (max(counts) <= tuning.DENSE_POINTS or may_be_copies)


def solve(problems: list[Inputs], options: GromovOptions, tick: Tick) -> tuple[Solution, Term] | None:
    """From the costs within x, within y and, if there is one, between them. None for large spaces that differ."""
    (x, y, *between), wide = problems, widest_float(problems[0].valid.device)
    within_x, within_y, *given = (each.cost.widened().to_dense().to(wide) for each in problems)
    a, b = (side.a.shares.to(wide).unsqueeze(-2) for side in (x, y))
    a, b = a / a.sum(-1, keepdim=True), b / b.sum(-1, keepdim=True)
    live = _Matrices(within_x, within_y, options.fused * given[0] if between else 0 * a.mT * b, a, b)
    like = x._replace(clouds=None, may_widen=False)
    with torch.no_grad():
        flat = live.map(lambda tensor: tensor.reshape(-1, *tensor.shape[-2:]))
        rounding = NOISE * torch.finfo(wide).eps
        is_symmetric = all((costs - costs.mT).abs().max() <= rounding * costs.abs().max() for costs in (flat.x, flat.y))
        plans, is_copy, is_doubtful = _copies(flat, given_rounding := NOISE * torch.finfo(x.a.shares.dtype).eps)
        residuals, iterations = torch.zeros_like(plans[:, 0, 0]), 1
        if len(rest := (~is_copy).nonzero()[:, 0]):
            if max(plans.shape[1:]) > tuning.DENSE_POINTS:
                return None
            items = flat.at(rest)._replace(is_symmetric=is_symmetric)
            plans[rest], residuals[rest], iterations = _descend(items, like, options, tick)
        if is_doubtful.any():
            is_doubtful &= flat.value(plans) > given_rounding * flat.value(0 * plans)
        plan, residual = plans.view(live.linear.shape), residuals.view(x.valid.shape)
    value = live.value(plan)

    def differentiate(gradients: Gradients, scale: Scale) -> None:
        gradients.add_term(value, scale)
        if x.a.needs_gradient or y.a.needs_gradient:  # their gradient is that of the linear problem at the plan
            with torch.no_grad():
                rows, columns = live.squares()
                costs = live.coupled(plan) + live.linear + rows.mT + columns
                potentials = _exact_solve(costs, a, b, like, options).weight_gradients()
            for side, f in zip((x.a, y.a), potentials, strict=True):
                side.add_gradient(gradients, f[..., 0, :], scale, normalised=True)

    converged, zero = residual <= options.tolerance, torch.zeros_like(residual)
    error = (plan.sum(-2, True) - b).abs().sum((-2, -1)) + (plan.sum(-1, True).mT - a).abs().sum((-2, -1))
    solution = Solution(value.detach(), value.detach(), _as_low_rank(plan, a, b), converged, iterations, error, zero)
    term = Term(value.detach(), converged, residual, differentiate)
    return solution, term.with_faults((Fault(is_doubtful.view(x.valid.shape), _DOUBTFUL),))


def _copies(items: _Matrices, rounding: float) -> tuple[Tensor, Tensor, Tensor]:
    """The plans of the items that are two copies with no linear term; which those are; and which others may be."""
    x, y = (side @ weights.mT for side, weights in zip(items.squares(), (items.a, items.b), strict=True))
    is_alike = ((x - y).abs() <= rounding * (x + y))[:, 0, 0] & ~items.linear.flatten(1).any(1)
    plans, is_copy, is_doubtful = (
        torch.zeros_like(items.linear),
        *torch.zeros(2, len(x), dtype=torch.bool, device="cpu"),
    )
    for item in listed(is_alike.nonzero()[:, 0]):
        x, y, _, (a,), (b,) = (each[item].cpu() for each in items[:5])
        if len(rows := a.nonzero()[:, 0]) == len(columns := b.nonzero()[:, 0]):
            costs = x[rows][:, rows], y[columns][:, columns]
            partners, is_certain = copy_between(costs, (a[rows], b[columns]), rounding)
            is_copy[item], is_doubtful[item] = partners is not None, not is_certain
            if partners is not None:
                plans[item, rows, columns[partners]] = a[rows].to(plans.device)
    return plans, is_copy.to(plans.device), is_doubtful.to(plans.device)


def _descend(items: _Matrices, like: Inputs, options: GromovOptions, tick: Tick) -> tuple[Tensor, Tensor, int]:
    """For each item, its best plan and the last relative gain of that; and the number of steps."""
    is_tied = _has_ties(items.x, items.a) | _has_ties(items.y, items.b)
    spare = min(tuning.TIED_DRAWS, tuning.TIED_ENTRIES // items.linear[0].numel()) if is_tied.any() else 0
    guesses = _guesses(items, options.seed, spare)
    count, starts = guesses.shape[:2]
    places = torch.arange(starts, device=guesses.device)
    active = ((places < starts - spare) | is_tied[:, None]).flatten().nonzero()[:, 0]
    own, squares = items.at(active // starts), items.value(0 * items.linear).repeat_interleave(starts)
    plan = _vertex(guesses.flatten(0, 1)[active], own, like, options)
    plan[active % starts == 0] = items.a.mT * items.b
    slopes, rounding = own.coupled(plan) + own.linear, NOISE * torch.finfo(plan.dtype).eps * squares
    plans, values = torch.empty_like(guesses.flatten(0, 1)), torch.full_like(squares, torch.inf)
    values[active] = squares[active] + _dot(slopes + own.linear, plan) / 2
    residuals, iterations = torch.full_like(values, torch.inf), 0
    while len(active) and iterations < options.budget:
        change = _vertex(slopes, own, like, options).sub_(plan)
        turn = own.coupled(change)
        slope, curvature = _dot(slopes, change), _dot(turn, change) / 2
        step = (-slope / (2 * curvature)).clamp(0, 1).where(curvature > 0, slope + curvature < 0)
        gain, step = -step * (slope + step * curvature), step[:, None, None]
        plans[active], values[active] = plan.addcmul_(step, change), values[active] - gain
        residuals[active] = ((gain - rounding[active]).relu() / values[active].abs()).nan_to_num(0)
        iterations += 1
        tick(1)
        is_open = residuals > options.tolerance * (tuning.DENSE_POLISH if iterations < tuning.ROUND_ITERATIONS else 1)
        if iterations >= tuning.FINAL_STEPS:  # only the best go on, and the start from the independent plan
            places = values.view(count, starts).argsort(stable=True).argsort()
            places[:, 0] = 0
            is_open &= ((places < tuning.DENSE_KEPT) | is_tied[:, None]).flatten()
        slopes.addcmul_(step, turn)
        if len(kept := is_open[active].nonzero()[:, 0]) < len(active):
            active, own, plan, slopes = active[kept], own.at(kept), plan[kept], slopes[kept]
    firsts = starts * torch.arange(count, device=plans.device)
    best = firsts + values.view(count, starts).nan_to_num(torch.inf).argmin(1)
    return plans[best], residuals[best], iterations


def _has_ties(costs: Tensor, weights: Tensor) -> Tensor:
    """Whether some points have one mean cost, as in a graph. Such spaces have far more local minima."""
    means = (weights @ costs)[:, 0].where(weights[:, 0] > 0, torch.nan).sort().values
    return (means.diff() <= NOISE * torch.finfo(costs.dtype).eps * means[:, 1:].abs()).any(-1)


def _guesses(items: _Matrices, seed: int, spare: int) -> Tensor:
    """Costs `(items, starts, n, m)`, whose exact plans are the starts. The first stands for the independent plan.

    The last `spare` are for spaces with ties.
    """
    sides = (items.x, items.a), (items.y, items.b)
    axes = min(tuning.DENSE_AXES, *items.linear.shape[-2:])
    x, y = (_principal_coordinates(*side, axes) for side in sides)
    signs = all_signs(axes, x.device)[:, None]
    turned = -4 * (x[:, None] * signs) @ y[:, None].mT * (x.square().sum(-1, True).mT @ items.a.mT)[:, None]
    x, y = (_signatures(*side, items.x.abs().amax((-2, -1), keepdim=True)) for side in sides)
    x_draws, y_draws = (
        noise(side[:, 0], 4 * (tuning.DENSE_DRAWS + spare), seed + k).to(x.dtype) - 0.5
        for k, (_, side) in enumerate(sides)
    )
    drawn = x_draws.unflatten(1, (-1, 4)).mT @ y_draws.unflatten(1, (-1, 4))
    alike, linear = -(x @ y.mT)[:, None], items.linear[:, None]
    # The draws break the ties of the signatures, and of their first numbers alone, which are the mean costs.
    tied = torch.cat([alike, -(x[..., :4] @ y[..., :4].mT)[:, None]] * (tuning.DENSE_DRAWS // 2), 1)
    tied = tied + tuning.TIE_BREAKING * drawn[:, : tuning.DENSE_DRAWS]
    shaken = tied[:, -1:] + tuning.SHAKING * drawn[:, tuning.DENSE_DRAWS :]
    return torch.cat([linear, alike, turned + linear, tied, shaken], 1).nan_to_num(0, 0, 0)


def _principal_coordinates(costs: Tensor, weights: Tensor, count: int) -> Tensor:
    """Classical scaling of the symmetric part."""
    centred, roots = (costs + costs.mT) / 2, weights.sqrt()
    centred = centred - weights @ centred
    centred = centred - centred @ weights.mT
    values, vectors = decomposed(torch.linalg.eigh, (roots.mT * centred * roots).nan_to_num(0, 0, 0))
    sizes, order = values.abs().topk(count)
    return (centred * roots) @ vectors.take_along_dim(order[:, None], -1) * sizes[:, None].rsqrt().nan_to_num(0, 0)


def _signatures(costs: Tensor, weights: Tensor, size: Tensor) -> Tensor:
    """Numbers that a point and its copy share, and few others: its mean costs, the means of those, and so on.

    That is Weisfeiler and Leman's refinement. It tells apart the nodes of a graph that have one degree.
    """
    unit = costs / size
    layers = torch.stack([unit, unit.mT, unit.square(), unit.mT.square()], 1)
    found, latest = [], torch.ones_like(weights.mT)
    for _ in range(tuning.REFINEMENTS):
        means = (layers @ (weights.mT * latest)[:, None])[..., 0].mT
        means = means - weights @ means
        found.append(means / (weights @ means.square()).sqrt().clamp(min=tuning.LEAST_VARIANCE))
        latest = (found[-1] / torch.arange(1, 5, device=costs.device)).sum(-1, keepdim=True).tanh()
    return torch.cat(found, -1)


def _vertex(costs: Tensor, own: _Matrices, like: Inputs, options: GromovOptions) -> Tensor:
    """The exact OT plans."""
    if not like.backend.has_core:
        return _exact_solve(costs, own.a, own.b, like, options).solution().plan.entries()
    if own.a.shape == own.b.shape and own.a.min() == own.a.max() and own.b.min() == own.b.max():
        return torch.zeros_like(costs).scatter_(-1, exact.solve(costs).columns.clamp(min=0)[..., None], own.a.mT)
    found = run("exact_shares", costs.dtype, costs=costs, a=own.a, b=own.b, rank=min(costs.shape[-2:]))
    q = found["shares_x"] * own.a
    return q.mT @ (found["shares_y"] * own.b / q.sum(-1, keepdim=True))


def _exact_solve(costs: Tensor, a: Tensor, b: Tensor, like: Inputs, options: GromovOptions) -> low_rank.Result:
    x, y = (Weights(side[..., 0, :], side.sum(-1), side[..., 0, :]) for side in (a, b))
    valid = torch.ones_like(a[..., 0, 0], dtype=torch.bool)
    return low_rank.solve(
        like._replace(cost=DenseCost.unchecked(costs), a=x, b=y, valid=valid), options.of_rounds, unseen
    )


def _as_low_rank(plan: Tensor, a: Tensor, b: Tensor) -> LowRankPlan:
    """With a component for each point of the smaller side. A trace keeps those of weight 0 defined."""
    if plan.shape[-2] > plan.shape[-1]:
        return _as_low_rank(plan.mT, b, a).transposed()
    rank, trace = plan.shape[-2], math.exp(least_log_share(plan.dtype))
    own = torch.eye(rank, dtype=a.dtype, device=a.device).expand(*a.shape[:-2], -1, -1) + trace
    others = (plan.clamp(min=0) / b).where(b > 0, a.mT) + trace
    return LowRankPlan((Factor((own,), a), Factor((others,), b)), own @ a.mT)
