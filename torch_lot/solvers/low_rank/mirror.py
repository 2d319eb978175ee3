"""One step of mirror descent, the body of Algorithm 3: to xi, to its projection, to the next iterate.

The objective here is <C, Q diag(1/g) R^T> for the centred cost; entropy and `rho` are the projection's. It sees a
component only through its *means*: of a side's features or, where there are none, its distribution over the points.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.records import Pair
from torch_lot.costs.passes import product
from torch_lot.solvers.low_rank import tuning
from torch_lot.solvers.low_rank.problem import LowRankProblem
from torch_lot.solvers.low_rank.projections import Projected, Xi, project
from torch_lot.solvers.tuning import NOISE, ONE_SCALE


class Slope(NamedTuple):
    """The objective's `value`, and its gradient in (Q, R, g).

    The gradient in Q is `gradient_x` times x's features, if there are any; that in g is minus `within`.
    """

    value: Tensor
    gradient_x: Tensor
    gradient_y: Tensor
    within: Tensor


def slope_at(problem: LowRankProblem, means: Pair, g: Tensor) -> Slope:
    gradient_x, gradient_y = cost_gradients(problem, means)
    within = (means[0] * gradient_x).sum(-1, keepdim=True)
    return Slope((g * within).sum(-2, keepdim=True), gradient_x, gradient_y, within)


def cost_gradients(problem: LowRankProblem, means: Pair, sample: LowRankProblem | None = None) -> Pair:
    """C R diag(1/g) and C^T Q diag(1/g) on the points of `problem`, from means on its own or on a `sample`'s."""
    if problem.cost is None:
        return means[1], means[0]
    rows, columns = (None, None) if sample is None else (sample.x.drawn, sample.y.drawn)
    times = problem.backend[product]
    return times(problem.cost.take(None, columns), means[1]), times(problem.cost.take(rows, None).T, means[0])


class Iterate(NamedTuple):
    """A point (Q, R, g), and all that the next step needs to know of it.

    Attributes:
        multipliers: the duals of Q^T 1 = g and R^T 1 = g, in cost units. They warm-start the next projection.
        floor_dual: the gradient in g that the multipliers leave over; zero unless g is on its floor.
        lagrangian: the whole objective, plus the multipliers' price of the projection's error. That error then
            changes it only to second order.
        mean_gap: the unit of temperature. A component's *gap* is the extra cost of swapping targets with its nearest
            rival. The mean is of roots, so that a few outliers do not raise it.
    """

    point: Projected
    slope: Slope
    multipliers: Tensor
    floor_dual: Tensor
    lagrangian: Tensor
    mean_gap: Tensor


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1, keepdim=True)


def _total(per_component: Tensor) -> Tensor:
    return per_component.sum(-2, keepdim=True)


def mirror_step(problem: LowRankProblem, iterate: Iterate, step: Tensor, epsilon: Tensor) -> Xi:
    """log xi = (1 - step epsilon) log (Q, R, g) - step gradient, at the working `epsilon`.

    What the working epsilon adds to the user's is entropy relative to a g^T and b g^T, which unlike the
    paper's does not push g towards uniform.
    """
    options, old, slope = problem.options, iterate.point, iterate.slope
    keep, log_g = 1 - step * epsilon, old.g.log()
    prior = log_g if options.balanced else log_g - _total(old.g * log_g) / _total(old.g)
    prices = torch.addcmul(iterate.multipliers, epsilon - options.epsilon, prior)
    return Xi(
        field_x=torch.addcmul(keep * old.field_x, step, slope.gradient_x, value=-1),
        field_y=torch.addcmul(keep * old.field_y, step, slope.gradient_y, value=-1),
        bias=torch.addcmul(keep * (old.bias + old.correction), step, prices),
        log_target=torch.addcmul(log_g, step, iterate.floor_dual) if options.g_is_free else log_g - torch.inf,
        sharpness=torch.addcmul(step, keep, old.sharpness),
    )


def advance(
    problem: LowRankProblem, iterate: Iterate, step: Tensor, epsilon: Tensor, aim: Tensor, patience: int
) -> Projected:
    """A mirror step and its projection."""
    xi = mirror_step(problem, iterate, step, epsilon)
    return project(problem, xi, iterate.point.tilt, aim, patience)


def assess(
    problem: LowRankProblem,
    point: Projected,
    slope: Slope,
    last: Slope,
    multipliers: Tensor,
    step: Tensor,
    spread: Tensor,
) -> Iterate:
    """The iterate at `point`, which a `step` reached from one with the slope `last` and these `multipliers`."""
    options, g = problem.options, point.g
    # A short step's correction mostly repairs the last projection, and says little about the multipliers.
    learning_step = step.maximum(point.sharpness / 2).maximum(tuning.LEAST_LEARNING_STEP / spread)
    multipliers = torch.addcdiv(multipliers, point.correction, learning_step)
    prices = point.tilt.add(multipliers[0] - multipliers[1], alpha=0.5)
    lagrangian = slope.value + point.penalty + _total(point.excess * prices)

    # As a component's partner moves, its multiplier follows the change in its own mean cost.
    before = torch.stack([_dot(point.means_x, last.gradient_x), _dot(point.means_y, last.gradient_y)])
    multipliers += slope.within - before
    # They share the rest of the gradient in g. Where g is on its floor, the floor takes it.
    rest = slope.within - multipliers.sum(0)
    if options.epsilon > 0:
        rest -= options.epsilon * g.log()
    floor_dual = rest.clamp(max=0) * (g <= tuning.ON_FLOOR * problem.floor) if options.g_is_free else 0 * rest
    multipliers.add_(rest - floor_dual, alpha=0.5)

    gaps = _gaps(problem, point.means_x @ slope.gradient_x.mT, spread)
    # Under several scales, the mean leaves out the components with no near rival, unless that is all of them.
    counts = g * ((gaps <= tuning.FAR_GAP * problem.fine) | (spread <= ONE_SCALE * problem.fine))
    counts = counts.where(_total(counts) > tuning.NEGLIGIBLE * _total(g), g)
    mean_gap = (_total(counts * gaps.sqrt()) / _total(counts)).square_()
    return Iterate(point, slope, multipliers, floor_dual, lagrangian, mean_gap)


def _gaps(problem: LowRankProblem, costs: Tensor, spread: Tensor) -> Tensor:
    """From the mean `costs` between the sources of each component and the targets of each."""
    within = costs.diagonal(dim1=-2, dim2=-1)[..., None]
    swaps = costs - within
    swaps = (swaps + swaps.mT).abs_()
    is_same = swaps <= within.abs().maximum(spread).mul_(NOISE * torch.finfo(costs.dtype).eps)
    if problem.alive is not None:
        is_same |= ~problem.alive.mT
    nearest = swaps.masked_fill_(is_same, torch.inf).amin(-1, keepdim=True)
    nearest = spread.where(nearest == torch.inf, nearest)
    return nearest if problem.options.balanced else nearest.clamp(max=max(problem.options.rhos))


def delta(old: Projected, new: Projected, step: Tensor) -> Tensor:
    """The paper's criterion: the symmetric KL divergence between two iterates, over the squared step."""
    divergence = _dot(new.field_x - old.field_x, new.means_x * new.g - old.means_x * old.g)
    divergence += _dot(new.field_y - old.field_y, new.means_y * new.g - old.means_y * old.g)
    bias_change = (new.bias - old.bias + new.correction - old.correction).sum(0)
    divergence += (bias_change + (new.g / old.g).log()) * (new.g - old.g)
    return _total(divergence).abs() / step / step
