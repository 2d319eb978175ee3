"""One step of the paper's mirror descent: from an iterate to a kernel, and from its projection to an iterate."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot.solvers.low_rank import tuning
from torch_lot.solvers.low_rank.problem import Pair, Problem
from torch_lot.solvers.low_rank.projections import Kernel, Projection


class Components(NamedTuple):
    """All that is needed to go on from a solve on `source` to one on other points of the same clouds."""

    source: Problem
    means: Pair
    g: Tensor
    multipliers: Tensor


class Iterate(NamedTuple):
    """A projected kernel, with the objective and its gradient there.

    Attributes:
        within: the mean cost inside each component, the paper's omega / g^2.
        multipliers: the duals of Q^T 1 = g and R^T 1 = g, in cost units. They warm-start the next projection.
        pull: the gradient in g that the multipliers leave over; zero unless g is on its floor.
    """

    kernel: Kernel
    correction: Tensor
    tilt: Tensor
    g: Tensor
    means_x: Tensor
    means_y: Tensor
    gradient_x: Tensor
    gradient_y: Tensor
    within: Tensor
    multipliers: Tensor
    pull: Tensor
    objective: Tensor

    def components(self, problem: Problem) -> Components:
        return Components(problem, (self.means_x, self.means_y), self.g, self.multipliers)


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1, keepdim=True)


def _total(per_component: Tensor) -> Tensor:
    return per_component.sum(-2, keepdim=True)


def _balance(problem: Problem, multipliers: Tensor, within: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
    """Share the gradient in g between the multipliers. Where g is on its floor, the floor takes it."""
    pull = within - multipliers.sum(0)
    if problem.options.epsilon > 0:
        pull -= problem.options.epsilon * g.log()
    if not problem.options.g_is_free:
        return multipliers + pull / 2, torch.full_like(pull, -torch.inf)
    held = (g <= 1.01 * problem.floor) & (pull < 0)
    return multipliers + pull.masked_fill(held, 0) / 2, pull * held


def gaps_between(problem: Problem, means_x: Tensor, gradient_x: Tensor, spread: Tensor) -> Tensor:
    """For each component, the extra cost of swapping targets with its nearest rival."""
    costs = means_x @ gradient_x.mT
    within = costs.diagonal(dim1=-2, dim2=-1)[..., None]
    swaps = costs - within
    swaps = (swaps + swaps.mT).abs_()
    is_twin = swaps <= within.abs().maximum(spread).mul_(tuning.NOISE * torch.finfo(costs.dtype).eps)
    if problem.alive is not None:
        is_twin |= ~problem.alive.mT
    nearest = swaps.masked_fill_(is_twin, torch.inf).amin(-1, keepdim=True)
    nearest = spread.where(nearest.isinf(), nearest)
    return nearest if problem.options.balanced else nearest.clamp(max=min(problem.options.penalties))


def mean_gap(gaps: Tensor, g: Tensor) -> Tensor:
    """The unit of temperature. The mean is of roots, so that a few outliers do not melt the bulk."""
    return (_total(g * gaps.sqrt()) / _total(g)).square_()


def resume(problem: Problem, components: Components, spread: Tensor) -> tuple[Iterate, Tensor]:
    """An iterate on `problem` that a full step (theta = 1) can leave from, and its gaps."""
    source, means, g, multipliers = components
    own = source.gradients(means)
    gradients = own if source is problem else problem.gradients(means, source)
    within = _dot(means[0], own[0])
    multipliers, pull = _balance(problem, multipliers, within, g)
    zero, blank = torch.zeros_like(spread), [torch.zeros_like(gradient) for gradient in gradients]
    bias = torch.zeros_like(multipliers)
    kernel = Kernel(blank[0], blank[1], bias, g.log(), zero, zero, zero, multipliers)
    iterate = Iterate(
        kernel, bias, zero, g, blank[0], blank[1], *gradients, within, multipliers, pull, zero + torch.inf
    )
    return iterate, gaps_between(problem, means[0], own[0], spread)


def mirror_step(problem: Problem, iterate: Iterate, step: Tensor, epsilon: Tensor) -> Kernel:
    """The kernels after a step of size `step` at the working `epsilon`.

    What the working epsilon adds to the user's is entropy relative to a g^T and b g^T, which unlike the
    paper's does not push g towards uniform.
    """
    old, log_g = iterate.kernel, iterate.g.log()
    keep = 1 - step * epsilon
    prior = log_g if problem.options.balanced else log_g - _total(iterate.g * log_g) / _total(iterate.g)
    push = torch.addcmul(iterate.multipliers, epsilon - problem.options.epsilon, prior)
    return Kernel(
        field_x=torch.addcmul(keep * old.field_x, step, iterate.gradient_x, value=-1),
        field_y=torch.addcmul(keep * old.field_y, step, iterate.gradient_y, value=-1),
        bias=torch.addcmul(keep * (old.bias + iterate.correction), step, push),
        log_target=torch.addcmul(log_g, step, iterate.pull),
        sharpness=torch.addcmul(step, keep, old.sharpness),
        step=step,
        epsilon=epsilon,
        multipliers=iterate.multipliers,
    )


def evaluate(projection: Projection, previous: Iterate, spread: Tensor) -> Iterate:
    """The iterate at which `projection` stands."""
    problem, kernel, sums = projection.problem, projection.kernel, projection.sums
    options = problem.options
    moments = [assignment["moments"] for assignment in projection.assignments]
    means = moments[0] / sums[0], moments[1] / sums[1]
    gradients = problem.gradients(means)
    within = _dot(means[0], gradients[0])
    g = sums.mean(0).maximum(problem.floor)

    # A short step's correction mostly repairs the last projection, and says little about the multipliers.
    reach = kernel.step.maximum(kernel.sharpness / 2).maximum(1e-3 / spread)
    multipliers = kernel.multipliers + projection.correction / reach
    # The Lagrangian, so that an inexact projection changes the objective only to second order.
    prices = (multipliers[0] - multipliers[1]) / 2 + projection.tilt
    objective = _total(torch.addcmul(g * within, sums[1] - sums[0], prices))
    if options.is_smooth:
        objective += projection.assignments[0]["penalty"] + projection.assignments[1]["penalty"]
    if options.epsilon > 0:
        logit_sums = _dot(kernel.field_x, moments[0]) + _dot(kernel.field_y, moments[1])
        logit_sums += ((kernel.bias + projection.correction) * sums).sum(0)
        objective += options.epsilon * _total(logit_sums + g * (g.log() - 1))

    # As a component's partner moves, its multiplier follows the change in its own mean cost.
    before = torch.stack([_dot(means[0], previous.gradient_x), _dot(means[1], previous.gradient_y)])
    multipliers, pull = _balance(problem, multipliers + (within - before), within, g)
    return Iterate(
        kernel, projection.correction, projection.tilt, g, *means, *gradients, within, multipliers, pull, objective
    )


def delta(old: Iterate, new: Iterate) -> Tensor:
    """The paper's criterion: the symmetric KL divergence between two iterates, over the squared step."""
    old_g, new_g = old.g, new.g
    divergence = _dot(new.kernel.field_x - old.kernel.field_x, new.means_x * new_g - old.means_x * old_g)
    divergence += _dot(new.kernel.field_y - old.kernel.field_y, new.means_y * new_g - old.means_y * old_g)
    bias_change = (new.kernel.bias - old.kernel.bias + new.correction - old.correction).sum(0)
    divergence += (bias_change + (new_g / old_g).log()) * (new_g - old_g)
    criterion = _total(divergence).abs() / new.kernel.step / new.kernel.step
    return criterion.where(old.objective < torch.inf, torch.inf)
