"""Epsilon-scaling: the temperatures that a Sinkhorn solve goes through, and how far it goes at each."""

import math
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.device import fits_whole
from torch_lot._runtime.numbers import Number, as_numbers, at_least, at_most, log, ratio, where
from torch_lot._runtime.records import Pair, select, with_tensors
from torch_lot.solvers.sinkhorn import tuning
from torch_lot.solvers.sinkhorn.iteration import Aim, Sweep, iterate
from torch_lot.solvers.sinkhorn.problem import SinkhornProblem
from torch_lot.solvers.term import Tick, unseen
from torch_lot.solvers.tuning import COOLING, NOISE


class FixedPoint(NamedTuple):
    """The last `sweep`, from the potentials `f` and `g`."""

    f: Tensor
    g: Tensor
    epsilon: Tensor
    sweep: Sweep
    iterations: int

    def potentials(self) -> Pair:
        """Those of the centred cost."""
        return torch.addcmul(self.f, self.epsilon, self.sweep.u), torch.addcmul(self.g, self.epsilon, self.sweep.v)


class Goals(NamedTuple):
    """Errors of the marginals: the `tolerance`, and what a solve aims at if it is `plain`, `polished`, or cooling.

    A stage of the cooling is `rough`, or `deep` if there are many: mass that one leaves in the wrong cluster, a much
    colder one cannot move.
    """

    tolerance: float
    plain: float
    polished: float
    rough: float
    deep: float

    @staticmethod
    def of(tolerance: float, dtype: torch.dtype) -> "Goals":
        noise, polish = (
            NOISE * torch.finfo(dtype).eps,
            tuning.FLOAT64_POLISH if dtype == torch.float64 else tuning.POLISH,
        )
        plain, polished = (min(tolerance, max(share * tolerance, noise)) for share in (tuning.MARGIN, polish))
        rough = max(tuning.STAGE_ERROR, tolerance)
        return Goals(tolerance, plain, polished, rough, min(rough, max(plain, tuning.DEEP_STAGE_ERROR)))


def _stage(problem: SinkhornProblem, f: Tensor, g: Tensor, epsilon: Tensor, aim: Aim, tick: Tick) -> FixedPoint:
    ticked = 0

    def report(count: int) -> None:
        nonlocal ticked
        tick(count - ticked)
        ticked = count

    sweep, taken = problem.backend[iterate](problem, f, g, epsilon, aim, report)
    report(taken if problem.options.may_sync else aim.limit)
    return FixedPoint(f, g, epsilon, sweep, ticked)


def solve_annealed(
    problem: SinkhornProblem, target: Tensor, spread: Number, is_polished: bool, tick: Tick, guess: Pair | None = None
) -> FixedPoint:
    """Solve between two clouds. Each batch item has its own stages, and all have their last one together.

    `guess` is the start, at the last temperature, for the items that it nearly solves.
    """
    options = problem.options
    f, g = torch.zeros_like(problem.a), torch.zeros_like(problem.b)
    (last,) = as_numbers((target,), options.may_sync)
    hottest = ratio(tuning.HOTTEST * spread, last)
    log_range = log(where((hottest > 1) & (hottest < torch.inf), hottest, 1.0))
    if guess is not None:
        error = _stage(problem, *guess, target, Aim(0, 0, 1), unseen).sweep.error
        fits = error < tuning.GOOD_GUESS * options.tolerance
        f, g = guess[0].where(fits, f), guess[1].where(fits, g)
        log_range = where(as_numbers((fits,), options.may_sync)[0], 0.0, log_range)

    allowance = int(tuning.COOLING_BUDGET * options.budget)
    most = allowance // tuning.LEAST_STAGE
    most = most if options.may_sync else min(allowance // tuning.FIXED_STAGE, tuning.ROUGH_STAGES)
    stages = at_most((log_range / math.log(COOLING) + 0.5) // 1, most)
    most = int(stages.max() if isinstance(stages, Tensor) else stages) if options.may_sync else most
    goals = Goals.of(options.tolerance, f.dtype)
    spent, rough = 0, goals.deep if most > tuning.ROUGH_STAGES else goals.rough
    for stage in range(most, 0, -1):
        # A fixed budget is spent in any case, so there an item with fewer stages ends them early, and does not rest.
        own = stage if options.may_sync else at_least(stage - most + stages, 0)
        epsilon = target * math.e ** (log_range * at_most(ratio(own, at_least(stages, 1)), 1))
        aim = Aim(rough, rough, (allowance - spent) // stage, options.may_sync and stages < stage)
        fixed = _stage(problem, f, g, epsilon, aim, tick)
        if fixed.iterations == aim.limit:
            fixed = _without_surpluses(problem, fixed, allowance - spent - fixed.iterations, tick)
        (f, g), spent = fixed.potentials(), spent + fixed.iterations
    fixed = _finish(problem, f, g, target, goals.polished if is_polished else goals.plain, spent, tick)
    return _without_surpluses(problem, fixed, options.budget - fixed.iterations, tick)


def _finish(
    problem: SinkhornProblem, f: Tensor, g: Tensor, epsilon: Tensor, goal: float, spent: int, tick: Tick
) -> FixedPoint:
    """The last stage, in rounds of doubling length. Between them the potentials absorb u and v, which a long
    solve can make so large that their rounding error is above the tolerance."""
    options, length = problem.options, tuning.FIRST_ROUND
    best: tuple[Tensor, Tensor, Sweep] | None = None
    rests: Number = False
    while True:
        aim = Aim(options.tolerance, goal, min(length, options.budget - spent), rests)
        fixed = _stage(problem, f, g, epsilon, aim, tick)
        spent, length = spent + fixed.iterations, 2 * length
        found = f, g, fixed.sweep
        best = found if best is None else select(fixed.sweep.error < best[2].error, found, best)
        if spent >= options.budget or fixed.iterations < aim.limit:
            return FixedPoint(best[0], best[1], epsilon, best[2], spent)
        fixed = _without_surpluses(problem, fixed._replace(iterations=spent), options.budget - spent - 1, tick)
        (f, g), rests, spent = fixed.potentials(), ~(best[2].error > goal), fixed.iterations


def _without_surpluses(problem: SinkhornProblem, fixed: FixedPoint, limit: int, tick: Tick) -> FixedPoint:
    """A light column can hold many times its weight within the tolerance, and if it is far, dominate the cost.

    To move a row's whole mass off it, its potential must fall by far more than one Sinkhorn step. So such columns take
    steps of growing length, each followed by a plain iteration that corrects any overshoot.
    """
    options = problem.options
    for attempt in range(min(tuning.RELEASES, limit // 2) if options.balanced and options.may_sync else 0):
        surplus = fixed.sweep.v + fixed.sweep.column_log_sums
        if float(surplus.max()) <= tuning.LARGEST_SURPLUS:
            break
        is_over = (surplus > tuning.LARGEST_SURPLUS) & (problem.b > 0) & fixed.sweep.error.isfinite()
        if not is_over.any():
            break
        trial, rests = fixed, ~is_over.any(-1, keepdim=True)
        for beyond in (tuning.RELEASE_GROWTH**attempt - 1) * surplus.where(is_over, 0), 0:
            f, g = trial._replace(sweep=trial.sweep._replace(v=-trial.sweep.column_log_sums - beyond)).potentials()
            trial = _stage(problem, f, g, fixed.epsilon, Aim(0, 0, 1, rests), tick)
        is_kept = ~rests & ((trial.sweep.error <= options.tolerance) | (fixed.sweep.error > options.tolerance))
        f, g, sweep = select(is_kept, (trial.f, trial.g, trial.sweep), (fixed.f, fixed.g, fixed.sweep))
        fixed = FixedPoint(f, g, fixed.epsilon, sweep, fixed.iterations + 2)
    return fixed


def solve_symmetric(
    problems: list[SinkhornProblem], epsilon: Tensor, polished: list[bool], tick: Tick
) -> list[FixedPoint]:
    """Solve each of two clouds against itself under a cost of negative type, which needs no cooling."""

    def solved(problem: SinkhornProblem, epsilon: Tensor, is_polished: bool) -> FixedPoint:
        goals, f = Goals.of(problem.options.tolerance, epsilon.dtype), -problem.row
        goal, precision = goals.polished if is_polished else goals.plain, torch.finfo(epsilon.dtype).eps
        limit = min(problem.options.budget, tuning.SELF_ITERATIONS - int(math.log2(precision)))
        return _stage(problem, f, f, epsilon, Aim(goal, goal, limit, is_symmetric=True), tick)

    both = problems[0].backend[stack_self_terms](*problems) if polished[0] == polished[1] else None
    if both is None:
        return [solved(problems[k], epsilon, polished[k]) for k in (0, 1)]
    found = solved(both, epsilon.expand(2, *epsilon.shape), polished[0])
    return [with_tensors(itemgetter(k), found) for k in (0, 1)]


def stack_self_terms(one: SinkhornProblem, other: SinkhornProblem) -> SinkhornProblem | None:
    """Both problems as one batch, which takes half the tensor calls. None if they are better solved in turn."""
    cost = one.cost
    if cost.shape != other.cost.shape or not fits_whole(torch.Size((2, *cost.shape))):
        return None
    cost = cost.over(*map(torch.stack, zip(cost.tensors, other.cost.tensors, strict=True)))
    row, column, a = map(torch.stack, [(one.row, other.row), (one.column, other.column), (one.a, other.a)])
    return SinkhornProblem(cost, cost, row, column, a, a, one.options, one.backend)
