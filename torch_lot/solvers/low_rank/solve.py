"""One low-rank solve, coarse to fine: start on a sample, anneal on a larger one, descend on all points."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_lot._autograd import outside_autograd
from torch_lot._inputs import Inputs
from torch_lot._records import cloned
from torch_lot.costs.operator import CostOperator
from torch_lot.solution import Solution
from torch_lot.solvers.low_rank import starts, tuning
from torch_lot.solvers.low_rank.descent import Descent, Run, anneal, descend, full_step
from torch_lot.solvers.low_rank.mirror import Components, mean_gap, resume
from torch_lot.solvers.low_rank.options import LowRankOptions
from torch_lot.solvers.low_rank.plan import LowRankPlan
from torch_lot.solvers.low_rank.problem import Pair, Problem, common_mass, pose
from torch_lot.solvers.low_rank.theorem import theorem_step
from torch_lot.solvers.low_rank.value import Pairing, factors_of, penalties, round_and_pair, weight_terms
from torch_lot.solvers.outcome import Outcome, Term, Tick


@dataclass(frozen=True)
class Solved:
    """A solve with its working state, from which debiasing and unseen points go on."""

    inputs: Inputs
    problem: Problem
    run: Run
    descent: Descent
    pairing: Pairing
    term: Term

    @property
    def plan(self) -> LowRankPlan:
        return LowRankPlan(
            self.pairing.factors, self.pairing.g.to(self.problem.floor.dtype), self.descent.iterate.multipliers
        )

    def outcome(self) -> Outcome:
        epsilon = torch.full_like(self.run.spread[..., 0, 0], self.run.options.epsilon)
        pairing = self.pairing
        return Outcome(
            self.term,
            pairing.transport_cost,
            self.plan,
            self.run.iterations,
            pairing.marginal_error,
            epsilon,
            self._history(),
        )

    def _history(self) -> dict[str, Tensor] | None:
        if not self.run.options.history:
            return None
        objective, delta, step, epsilon = torch.stack(self.run.records, 1)
        # The descent leaves out constants and works at unit mass.
        objective = (objective - objective[-1]) * common_mass(self.inputs, self.run.options)[..., 0]
        objective = objective + self.term.value.detach().to(objective.dtype)
        return {"objective": objective, "delta": delta, "step": step, "epsilon": epsilon}


def solve(inputs: Inputs, options: LowRankOptions, tick: Tick) -> Solved:
    with torch.no_grad():
        problem = pose(inputs, options)
    with outside_autograd():
        sample = starts.Sample(problem)
        # A cost function that returns NaN anywhere leaves it in the row means.
        doomed = ~(inputs.valid[..., None, None] & problem.pool.sum(problem.x.offsets.sum(-1, keepdim=True)).isfinite())
        run = Run(options, sample.spread, doomed, tick)
        components, factors = _start(problem, sample)
        if not options.is_adaptive:
            descent = _descend_by_constant_steps(inputs.cost._map(Tensor.detach), problem, components, factors, run)
        else:
            if not isinstance(options.init, Solution) and options.budget > 1:
                components = _anneal(problem, components, run)
            descent = descend_from(problem, components, run)
    return conclude_descent(inputs, problem, run, descent)


def descend_from(problem: Problem, components: Components, run: Run) -> Descent:
    iterate, gaps = resume(problem, components, run.spread)
    return descend(
        problem,
        iterate,
        full_step(problem, iterate, run.working_epsilon(tuning.COLD * mean_gap(gaps, iterate.g))),
        gaps,
        run,
    )


def conclude_descent(inputs: Inputs, problem: Problem, run: Run, descent: Descent) -> Solved:
    descent = cloned(descent)
    pairing = round_and_pair(inputs, factors_of(inputs, problem, descent.iterate), problem.floor)
    value = pairing.transport_cost + penalties(inputs, pairing, run.options)
    value = value + weight_terms(inputs, problem, descent.iterate, pairing.factors)
    return Solved(
        inputs, problem, run, descent, pairing, Term(value, descent.converged[..., 0, 0], descent.residual[..., 0, 0])
    )


def _start(problem: Problem, sample: starts.Sample) -> tuple[Components, Pair | None]:
    """The first components and, for a start that names them, the factors themselves."""
    init = problem.options.init
    if isinstance(init, Solution):
        assert isinstance(init.plan, LowRankPlan)
        components = starts.earlier_components(problem, init.plan)
        if problem.options.is_adaptive:
            return components, None
        return components, (components.means[0] * components.g, components.means[1] * components.g)
    if init in ("auto", "kmeans"):
        source, means, g, multipliers = sample.paired_clusters() if init == "auto" else sample.kmeans()
        first = problem.pool.first
        return Components(source, (first(means[0]), first(means[1])), first(g), first(multipliers)), None
    factors = starts.random_factors(problem) if init == "random" else starts.rank2_factors(problem)
    if problem.options.is_adaptive:
        factors = starts.amplified(problem, factors)
    g = factors[0].sum(-1, keepdim=True)
    return Components(problem, starts.means_of(problem, factors), g, torch.stack([0 * g, 0 * g])), factors


def _anneal(problem: Problem, components: Components, run: Run) -> Components:
    largest = max(problem.counts)
    least, most = tuning.POINTS_PER_COMPONENT
    each = most if problem.x.features is None else tuning.POINTS_PER_DIMENSION * problem.x.features.shape[-2]
    size = max(tuning.ANNEALING_POINTS, min(max(each, least), most) * problem.rank)
    size = max(size, min(largest // 16, tuning.ANNEALING_POINTS_CEILING))
    is_whole = largest <= size and not problem.x.uses_keops
    coarse = problem if is_whole else problem.subsample(size, run.options.seed + 1)
    iterate, gaps = resume(coarse, components, run.spread)
    return anneal(coarse, iterate, gaps, run, run.options.budget // 2).components(coarse)


def _descend_by_constant_steps(
    cost: CostOperator, problem: Problem, components: Components, factors: Pair | None, run: Run
) -> Descent:
    """The paper's scheme as it is written: no annealing, no subsample and no guard."""
    options = run.options
    iterate, gaps = resume(problem, components, run.spread)
    unit = mean_gap(gaps, iterate.g)
    step = theorem_step(cost, problem) if isinstance(options.step, str) else torch.full_like(unit, options.step)
    first = full_step(problem, iterate, run.working_epsilon(tuning.HOT * unit))
    if factors is not None:
        log_x, log_y = (factor.clamp(min=torch.finfo(factor.dtype).tiny).log() for factor in factors)
        zero = torch.zeros_like(unit)
        first = first._replace(
            field_x=log_x, field_y=log_y, bias=0 * first.bias, sharpness=zero, step=step, epsilon=zero
        )
    return descend(problem, iterate, first, gaps, run, step)
