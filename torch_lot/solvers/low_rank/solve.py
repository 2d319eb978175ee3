"""One low-rank solve, coarse to fine: start on a sample, anneal on a larger one, descend on all points."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.numbers import Number, any_holds, as_numbers, as_tensor, negated, per_item, where
from torch_lot._runtime.records import Pair, select, sent
from torch_lot.costs.ground import Clouds
from torch_lot.costs.norms import SQUARED
from torch_lot.solution import Solution
from torch_lot.solvers.inputs import Inputs
from torch_lot.solvers.low_rank import atoms, starts, tuning
from torch_lot.solvers.low_rank.descent import Descent, anneal, descend
from torch_lot.solvers.low_rank.extension import AffineMaps, Extension
from torch_lot.solvers.low_rank.fallback import factors_where, strict_value, trivial_value, trivial_where
from torch_lot.solvers.low_rank.forbidden import with_caps
from torch_lot.solvers.low_rank.full_rank import exact_items, solve_exactly
from torch_lot.solvers.low_rank.mirror import Iterate
from torch_lot.solvers.low_rank.options import LowRankOptions
from torch_lot.solvers.low_rank.pairing import Factors, Pairing, pair_with_cost
from torch_lot.solvers.low_rank.plan import LowRankPlan
from torch_lot.solvers.low_rank.problem import LowRankProblem, common_mass, in_smaller_form, pose
from torch_lot.solvers.low_rank.run import Run
from torch_lot.solvers.low_rank.theorem import theorem_step
from torch_lot.solvers.low_rank.value import factors_of, potentials_at, term_of, weight_gradients
from torch_lot.solvers.low_rank.walk import Components, Walk, starting_iterate
from torch_lot.solvers.scales import fine_scale_of
from torch_lot.solvers.term import Fault, Term, Tick, unseen

_STALLED = (
    "stopped before it met its tolerance, since no step gained anything. Try a larger tol or epsilon, or float64."
)


class LowRankResult(NamedTuple):
    """A solve with its working state. The descent ran on `problem`, which is `posed` or its smaller form."""

    inputs: Inputs
    posed: LowRankProblem
    problem: LowRankProblem
    run: Run
    descent: Descent
    pairing: Pairing
    term: Term
    is_exact: bool

    def solution(self, maps: Sequence[AffineMaps] = ()) -> Solution:
        """If the cost was between clouds, the plan can place unseen points."""
        run, pairing, term, extensions = self.run, self.pairing, self.term, None
        if (clouds := self.inputs.clouds) is not None:
            x, y = (self._extension(side, clouds, maps[side] if maps else None) for side in (0, 1))
            extensions = x, y
        g = pairing.g.to(run.spreads.dtype)
        plan = LowRankPlan(pairing.factors, g, self.descent.iterate.multipliers, extensions)
        epsilon, error = torch.full_like(run.spreads[..., 0, 0], run.options.epsilon), pairing.marginal_error
        history = self._history() if run.options.history else None
        converged = per_item(term.converged, error)
        return Solution(term.value, pairing.transport_cost, plan, converged, run.iterations, error, epsilon, history)

    def _history(self) -> dict[str, Tensor]:
        objective, delta, step, epsilon = torch.stack(self.run.records, 1)
        # The descent leaves out constants and works at unit mass.
        objective = (objective - objective[-1]) * common_mass(self.inputs, self.run.options)[..., 0, 0]
        objective = objective + self.term.value.to(objective.dtype)
        return {"objective": objective, "delta": delta, "step": step, "epsilon": epsilon}

    def weight_gradients(self) -> list[Tensor]:
        potentials = potentials_at(self.problem, self.descent.iterate, self.pairing.factors)
        return weight_gradients(self.inputs, self.problem, self.pairing, *potentials, is_own=False)

    def bias(self, side: int) -> Tensor:
        """A point's logits are this, less the sharpness times its cost to each component's mean row or points."""
        problem, iterate, pairing, other = self.problem, self.descent.iterate, self.pairing, 1 - side
        sharpness = iterate.point.sharpness
        # The multipliers are for the centred cost: give back what centring took from the other side.
        prices = iterate.multipliers[side] + pairing.factors[other].reduce(problem.sides[other].offsets.mT) / pairing.g
        prices = prices if pairing.summary is None else prices - pairing.summary.variances[other]
        return problem.shut(sharpness * prices + (1 - sharpness * problem.options.epsilon) * iterate.point.g.log())

    def _extension(self, side: int, given: Clouds, maps: AffineMaps | None) -> Extension:
        cost, clouds = given
        pairing, other, targets = self.pairing, clouds[1 - side].detach(), None
        if pairing.summary is None or pairing.origin is None:
            partners = other.clone()
        else:
            partners = pairing.summary.means[1 - side] + pairing.origin
            if cost != SQUARED:
                values = other if maps is None else torch.linalg.vector_norm(other, dim=-1, keepdim=True)
                targets = (pairing.factors[1 - side].reduce(values) / pairing.g).to(other.dtype)
        rule = pairing.summary is not None, self.bias(side), self.descent.iterate.point.sharpness
        return Extension(cost, side, clouds[side].shape[-1], partners, *rule, targets, maps)


def solve(inputs: Inputs, options: LowRankOptions, tick: Tick, is_own: bool = False) -> LowRankResult:
    """The problem `is_own` if it is a cloud against itself."""
    capped, forbidden = with_caps(inputs, options.may_sync)
    # A relaxed problem must do as well as the strict one. With entropy, their costs cannot be compared alone.
    has_rival = not options.balanced and options.may_sync and options.epsilon == 0 and not options.history
    with torch.no_grad():
        strict = _solve(capped, replace(options, rho=None), unseen) if has_rival and options.init == "auto" else None
    result, factors, faults = _solve(capped, options, tick, is_own, strict and strict[0])
    if forbidden is not None:
        faults = (*faults, fault := forbidden.fault(inputs, result.pairing.factors, result.pairing.g))
        if fault.items.any():
            uncapped = inputs._replace(cost=forbidden.capped(inputs.cost, but_for=fault.items))
            pairing, term = conclude(uncapped, result.problem, result.descent, factors, is_own)
            result = result._replace(pairing=pairing, term=term)
    return result._replace(term=result.term.with_faults(faults))


def _solve(
    inputs: Inputs, options: LowRankOptions, tick: Tick, is_own: bool = False, strict: LowRankResult | None = None
) -> tuple[LowRankResult, Factors, tuple[Fault, ...]]:
    """For a finite cost. The plan is no worse than the `strict` one, or than the independent one."""
    with torch.no_grad():
        posed = pose(inputs, options, fine=fine_scale_of(inputs, options.may_sync).spread.to(inputs.valid.device))
        problem = in_smaller_form(posed)
        doomed, exact = _doomed(inputs, problem), exact_items(problem)
        if exact is True:
            run, descent, factors = solve_exactly(inputs, problem, exact, doomed, tick)
        else:
            run, descent = _descended(inputs, problem, doomed, tick, strict)
            factors = factors_of(inputs, problem, descent.iterate.point)
        if isinstance(exact, Tensor):
            solved = solve_exactly(inputs, problem, exact, doomed, unseen)
            descent, factors = select(exact, solved[1], descent), factors_where(exact, solved[2], factors)
    pairing, term = conclude(inputs, problem, descent, factors, is_own)
    if strict is not None:
        bound = strict_value(inputs, problem, strict.term.value[..., None, None])
        if any_holds(worse := _is_worse(run, term.value, run.numbers(bound)[0], options.tolerance)):
            descent, mass = select(worse, strict.descent, descent), common_mass(inputs, options)
            factors = factors_where(as_tensor(worse, mass), strict.pairing.factors, factors, mass)
            pairing, term = conclude(inputs, problem, descent, factors, is_own)
    # The paper's scheme is unguarded.
    if exact is not True and options.is_adaptive and (options.epsilon == 0 or options.balanced):
        value = pairing.transport_cost if options.balanced else term.value
        worse = _is_worse(run, value, trivial_value(inputs, problem, run.mean_cost), run.precision)
        if not run.all_hold(negated(worse))[0]:
            factors = trivial_where(as_tensor(worse, run.spreads), inputs, problem, factors)
            pairing, term = conclude(inputs, problem, descent, factors, is_own)
    result = LowRankResult(inputs, posed, problem, run, descent, pairing, term, exact is True)
    return result, factors, run.faults + stall_of(run, descent, inputs)


def stall_of(run: Run, descent: Descent, inputs: Inputs) -> tuple[Fault, ...]:
    """The fault of a descent that gave up with iterations to spare, if it did."""
    if descent.converged is True or run.iterations >= run.options.budget:
        return ()
    return (Fault(~per_item(descent.converged, inputs.valid), _STALLED),)


def _doomed(inputs: Inputs, problem: LowRankProblem) -> Number:
    """The batch items that are not finite. A NaN that a cost function returns anywhere is in the row means."""
    if inputs.is_valid and inputs.cost.is_factored:
        return False
    doomed = ~(inputs.valid[..., None, None] & problem.x.offsets.sum(-1, keepdim=True).isfinite())
    return as_numbers((doomed,), problem.options.may_sync)[0]


def _is_worse(run: Run, value: Tensor, bound: Number, margin: float) -> Number:
    (found,) = run.numbers(value.view(run.spreads.shape))
    return negated((found <= bound + margin * abs(bound)) | run.doomed)


def _descended(
    inputs: Inputs, problem: LowRankProblem, doomed: Number, tick: Tick, strict: LowRankResult | None
) -> tuple[Run, Descent]:
    options = problem.options
    if options.is_adaptive and not isinstance(options.init, Solution) and options.budget > 1:
        walk, run = _annealed(inputs, problem, doomed, tick)
        best = descend(walk, run)
        for components, epsilon in _other_starts(problem, run, best, strict):
            if run.iterations < options.budget:
                best = _better_of(inputs, problem, run, best, components, epsilon)
        return run, best
    sample = starts.Sample(problem)
    components, factors = _start(problem, sample)
    components, spread = _shared(problem, components, sample.spread)
    run = Run(options, spread, doomed, tick)
    run.fit_to(inputs, problem.pool.first(sample.whole_spread)[0], problem.fine)
    if options.is_adaptive:
        return run, descend(run.walk_from(problem, components), run)
    return run, _descend_by_constant_steps(inputs, problem, starting_iterate(problem, components, spread), factors, run)


def _other_starts(
    problem: LowRankProblem, run: Run, best: Descent, strict: LowRankResult | None
) -> Iterator[tuple[Components, Tensor]]:
    """Starts that may do better than `best`, each with the epsilon of its first step."""
    if run.has_struggled:
        # A descent at the fine scale keeps the detail within clusters, but cannot route the mass between them.
        sample = starts.Sample(problem)
        components, spread = _shared(problem, _start(problem, sample)[0], sample.spread)
        yield from ((components, share * spread) for share in tuning.COARSE)
    if strict is not None:
        point, _, multipliers, _, value, gap = strict.descent.iterate
        offsets = torch.stack([side.weights @ side.offsets.mT for side in problem.sides if side.is_relaxed]).sum(0)
        if not (best.iterate.lagrangian <= value + problem.pool.sum(offsets)).all():
            yield Components(None, (point.means_x, point.means_y), point.g, multipliers), tuning.COLD * gap


def _better_of(
    inputs: Inputs, problem: LowRankProblem, run: Run, best: Descent, start: Components, epsilon: Tensor
) -> Descent:
    """For each batch item, `best` or the descent from `start`."""

    def objective_of(descent: Descent) -> Number:
        factors = factors_of(inputs, problem, descent.iterate.point)
        return run.numbers(conclude(inputs, problem, descent, factors)[1].value[..., None, None])[0]

    epsilon, recorded = epsilon.clamp(min=run.options.epsilon), len(run.records)
    found = descend(run.walk_from(problem, start), run, (1 / epsilon, epsilon))
    is_better = where(
        best.converged == found.converged, negated(objective_of(best) <= objective_of(found)), found.converged
    )
    run.records = run.records if any_holds(is_better) else run.records[:recorded]
    return select(is_better, found, best)


def conclude(
    inputs: Inputs, problem: LowRankProblem, descent: Descent, factors: Factors, is_own: bool = False
) -> tuple[Pairing, Term]:
    pairing = pair_with_cost(inputs, factors, problem.floor)
    potentials = partial(potentials_at, problem, descent.iterate, pairing.factors)
    return pairing, term_of(inputs, problem, pairing, descent.converged, descent.residual, potentials, is_own)


def _start(problem: LowRankProblem, sample: starts.Sample) -> tuple[Components, Pair | None]:
    """The first components and, for a start that names them, the factors themselves."""
    init = problem.options.init
    if isinstance(init, Solution):
        assert isinstance(init.plan, LowRankPlan)
        components = starts.earlier_components(problem, init.plan)
        return components, (components.means[0] * components.g, components.means[1] * components.g)
    if init in ("auto", "kmeans"):
        return sample.paired_clusters() if init == "auto" else sample.kmeans(), None
    factors = starts.random_factors(problem) if init == "random" else starts.rank2_factors(problem)
    if problem.options.is_adaptive:
        factors = starts.amplified(problem, factors)
    g = factors[0].sum(-1, keepdim=True)
    return Components(None, starts.means_of(problem, factors), g, torch.stack([0 * g, 0 * g])), factors


def _shared(problem: LowRankProblem, components: Components, spread: Tensor) -> tuple[Components, Tensor]:
    """What was found on a subsample, on the device of `problem` and alike on every process."""
    found = sent((spread, *components.means, components.g, components.multipliers), problem.floor.device)
    spread, means_x, means_y, g, multipliers = problem.pool.first(*found)
    return Components(components.sample, (means_x, means_y), g, multipliers), spread


def _is_quick_to_copy(problem: LowRankProblem) -> bool:
    features = [side.features for side in problem.sides if side.features is not None]
    return problem.pool.group is None and 0 < sum(map(Tensor.numel, features)) <= tuning.COPIED_FEATURES


def _annealed(inputs: Inputs, problem: LowRankProblem, doomed: Number, tick: Tick) -> tuple[Walk, Run]:
    """Start and anneal on a subsample. Each process has all of it, and an accelerator may leave it to the host."""
    options, (least, most) = problem.options, tuning.POINTS_PER_COMPONENT
    each = most if problem.x.features is None else tuning.POINTS_PER_DIMENSION * problem.x.features.shape[-2]
    size = max(tuning.ANNEALING_POINTS, min(max(each, least), most) * problem.rank)
    size = max(size, min(int(tuning.ANNEALING_SHARE * max(problem.counts)), tuning.ANNEALING_POINTS_CEILING))
    size = size if 4 * size < 3 * max(problem.counts) else max(size, *problem.counts)  # or the copy would not pay
    subsample = atoms.subsample(problem.on_host() if _is_quick_to_copy(problem) else problem, size, options.seed + 1)
    coarse = subsample.on_host()
    sample = starts.Sample(coarse)
    run = Run(options, sample.spread, doomed, tick)
    run.fit_to(inputs, problem.pool.first(sample.whole_spread.to(problem.fine.device))[0], problem.fine)
    walk = run.walk_from(coarse, _start(coarse, sample)[0])
    anneal(walk, run)
    if coarse.x.drawn is None and coarse.backend is problem.backend:  # it had all the points already
        return walk, run

    point, _, multipliers, *_ = walk.current
    components = Components(subsample, (point.means_x, point.means_y), point.g, multipliers)
    components, spread = _shared(problem, components, sample.spread)
    run.move_to(spread)
    return run.walk_from(problem, components), run


def _descend_by_constant_steps(
    inputs: Inputs, problem: LowRankProblem, start: Iterate, factors: Pair | None, run: Run
) -> Descent:
    """Algorithm 3 as it is written: no annealing, no subsample and no guard."""
    if isinstance(problem.options.step, str):
        step = theorem_step(inputs.cost.map(Tensor.detach), problem)
    else:
        step = torch.full_like(run.spreads, problem.options.step)
    if factors is None:
        hot = (tuning.HOT * start.mean_gap).clamp(min=run.noise).clamp(min=problem.options.epsilon)
        first = hot.reciprocal(), hot
    else:  # the first step only projects them
        log_x, log_y = (factor.clamp(min=torch.finfo(factor.dtype).tiny).log() for factor in factors)
        start, first = start._replace(point=start.point._replace(field_x=log_x, field_y=log_y)), (0 * step, 0 * step)
    return descend(Walk(problem, start, run.spreads), run, first, step)
