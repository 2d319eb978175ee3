"""The state of a descent. The schedule chooses its steps from a few numbers for each batch item."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.numbers import Number, as_numbers, as_tensor, at_least, ratio, where
from torch_lot._runtime.records import Pair, select
from torch_lot.solvers.low_rank import tuning
from torch_lot.solvers.low_rank.mirror import Iterate, advance, assess, cost_gradients, slope_at
from torch_lot.solvers.low_rank.problem import LowRankProblem
from torch_lot.solvers.low_rank.projections import Projected


class Report(NamedTuple):
    """These fields of an `Iterate` and its point. `mass` is the sum of g."""

    lagrangian: Number
    mean_gap: Number
    value: Number
    sharpness: Number
    error: Number
    effort: Number
    mass: Number

    def resolved_gap(self) -> Number:
        """The mean gap, but not far below the logits' temperature: components that have nearly merged make it tiny."""
        return at_least(self.mean_gap, where(self.sharpness > 0, ratio(tuning.LEAST_GAP, self.sharpness), 0.0))

    def has_failed(self, error: float) -> Number:
        """Whether the projection is further off than `error`. That of an empty plan does not matter."""
        return (self.error > error) & (self.mass >= tuning.EMPTY)


class Components(NamedTuple):
    """All that is needed to go on from a solve on `sample` to one on the points that it was drawn from.

    With no `sample`, they are on those points already.
    """

    sample: LowRankProblem | None
    means: Pair
    g: Tensor
    multipliers: Tensor


def starting_iterate(problem: LowRankProblem, components: Components, spread: Tensor) -> Iterate:
    """On the points of `problem`. It has no logits yet, so only a full step (theta = 1) can leave from it."""
    sample, means, g, multipliers = components
    slope, zero, blanks = slope_at(sample or problem, means, g), torch.zeros_like(spread), torch.zeros_like(multipliers)
    fields = torch.zeros_like(means[0]), torch.zeros_like(means[1])
    point = Projected(*fields, blanks, zero, blanks, zero, g, *means, blanks[0], zero, zero, zero)
    start = problem.backend[assess](problem, point, slope, slope, multipliers, zero, spread)
    if sample is None or problem.cost is None:
        return start
    gradient_x, gradient_y = cost_gradients(problem, means, sample)
    x, y = torch.zeros_like(gradient_x), torch.zeros_like(gradient_y)
    point = point._replace(field_x=x, field_y=y, means_x=x, means_y=y)
    return start._replace(point=point, slope=slope._replace(gradient_x=gradient_x, gradient_y=gradient_y))


class Walk:
    """Holds the `current` iterate, and the `candidate` that the last attempt led to."""

    def __init__(self, problem: LowRankProblem, start: Iterate, spread: Tensor) -> None:
        self.problem, self.spread = problem, spread
        self._current = self._candidate = start

    @property
    def current(self) -> Iterate:
        return self._current

    @property
    def candidate(self) -> Iterate:
        return self._candidate

    def first_report(self) -> Report:
        return self.report(self.current)

    def report(self, iterate: Iterate) -> Report:
        point, slope, _, _, lagrangian, mean_gap = iterate
        mass = point.g.sum(-2, keepdim=True)
        rows = lagrangian, mean_gap, slope.value, point.sharpness, point.error, point.effort, mass
        return Report._make(as_numbers(rows, self.problem.options.may_sync))

    def attempt(self, step: Number, epsilon: Number, aim: Number, patience: int, stopped: Number) -> Report:
        """A mirror step from the current iterate. It means nothing for the batch items that have `stopped`."""
        problem, current, backend = self.problem, self.current, self.problem.backend
        step, epsilon, aim = (as_tensor(each, self.spread) for each in (step, epsilon, aim))
        aim = where(stopped, aim + torch.inf, aim)
        point = backend[advance](problem, current, step, epsilon, aim, patience)
        slope = slope_at(problem, (point.means_x, point.means_y), point.g)
        self._candidate = backend[assess](problem, point, slope, current.slope, current.multipliers, step, self.spread)
        return self.report(self.candidate)

    def keep(self, kept: Number) -> None:
        """Make the candidate current, for the batch items that are `kept`."""
        if isinstance(kept, Tensor):
            self._current = select(kept, self.candidate, self.current)
        elif kept:
            self._current = self.candidate


def start_walk(problem: LowRankProblem, start: Components, spread: Tensor) -> Walk:
    """A pass, since a backend may keep a walk's iterates in memory of its own."""
    return Walk(problem, starting_iterate(problem, start, spread), spread)
