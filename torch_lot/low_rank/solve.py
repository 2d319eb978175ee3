"""One low-rank solve, on whichever backend takes it; and from its result, the loss's term and its solution."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torch_lot._call.inputs import Inputs
from torch_lot._call.term import Fault, NeedsFloat64, Term, Tick, unresolved
from torch_lot._runtime.autograd import Gradients, Scale, wants_gradient
from torch_lot._runtime.records import Pair
from torch_lot._runtime.tuning import LOG_ZERO
from torch_lot.costs.adapted import as_solved
from torch_lot.costs.ground import Clouds
from torch_lot.costs.norms import SQUARED
from torch_lot.costs.operators import FactoredCost
from torch_lot.costs.sketch import Sketch
from torch_lot.low_rank import gpu, native, paper, reference, tuning
from torch_lot.low_rank.extension import AffineMaps, Extension
from torch_lot.low_rank.factor import Factors, Logits
from torch_lot.low_rank.forbidden import with_caps, with_floors
from torch_lot.low_rank.options import LowRankOptions
from torch_lot.low_rank.plan import LowRankPlan
from torch_lot.low_rank.problem import Problem, Sums, pose
from torch_lot.low_rank.reference import Descent
from torch_lot.low_rank.start import Start
from torch_lot.low_rank.value import Coupling, coupled, frozen_cost, weight_gradients, with_penalties
from torch_lot.solution import Solution

_STALLED = (
    "stopped before it met its tolerance, since no step gained anything. Try a larger tol or epsilon, or float64."
)


class _Steps:
    """Counts the steps for a progress bar and, with `history`, keeps each one's objective, delta, step and epsilon."""

    def __init__(self, options: LowRankOptions, tick: Tick) -> None:
        self.options, self.tick, self.shown = options, tick, 0
        self.count: Any = 0
        self.rows: Tensor | None = None
        self._last: tuple[list[Logits], list[Sums]] | None = None

    def __call__(
        self, logits: list[Logits], sums: list[Sums], objective: Tensor, step: Tensor, epsilon: Tensor, is_step: Tensor
    ) -> None:
        if self.options.history:
            delta = step + torch.inf if self._last is None else paper.delta(self._last, (logits, sums), step)
            row, self._last = torch.cat([objective, delta, step, epsilon], -1), (logits, sums)
            is_later = torch.arange(self.options.budget, device=row.device)[:, None] >= self.count
            self.rows = row.where(is_step & is_later, torch.nan if self.rows is None else self.rows)
        if self.options.history or self.options.progress:
            self.count = self.count + is_step
        if self.options.progress:
            self.show(self.count)

    def finish(self, descent: Descent) -> None:
        if self.options.progress:
            self.show(descent.steps)

    def show(self, counts: Tensor) -> None:
        before, self.shown = self.shown, max(self.shown, int(counts.max()))
        self.tick(self.shown - before)


class Result:
    """A finished solve. Its `coupling` is made on first use, since a backend may have given the `divergence` whole.

    Attributes:
        inputs: the problem as the descent saw it, with any forbidden pairs capped.
        divergence: the debiased value and what adds its gradient in the points, if the backend found those too.
    """

    def __init__(
        self,
        inputs: Inputs,
        options: LowRankOptions,
        descent: Descent,
        couple: Callable[[], Coupling],
        problem: Problem | None = None,
        divergence: tuple[Tensor, Callable[[Gradients, Scale], None]] | None = None,
    ) -> None:
        self.inputs, self.options, self.descent, self.divergence = inputs, options, descent, divergence
        self._couple, self._problem = couple, problem
        self.faults: tuple[Fault, ...] = ()
        self.history: Tensor | None = None

    @cached_property
    def coupling(self) -> Coupling:
        return self._couple()

    @property
    def problem(self) -> Problem:
        with torch.no_grad():
            self._problem = self._problem or pose(self.inputs, self.options)
        return self._problem

    @cached_property
    def iterations(self) -> int:
        return int(self.descent.steps.max()) if self.options.may_sync else self.options.budget

    def term(self, is_own: bool = False) -> Term:
        """The objective. The problem `is_own` if it is a cloud against itself."""
        found = term_of(self.inputs, self.coupling, partial(self.weight_gradients, is_own=is_own), self.options)
        return self.reporting(found.value, found.differentiate, found.model)

    def reporting(
        self, value: Tensor, differentiate: Callable[[Gradients, Scale], None], model: Callable[[], Tensor]
    ) -> Term:
        """A term that has converged where this solve has."""
        converged, residual = self.descent.converged[..., 0, 0], self.descent.residual[..., 0, 0]
        return Term(value, converged, residual, differentiate, model=model).with_faults(self.faults)

    def weight_gradients(self, inputs: Inputs | None = None, is_own: bool = False) -> list[Tensor]:
        return weight_gradients(inputs or self.inputs, self.problem, self.coupling, self.descent.multipliers, is_own)

    def solution(self, maps: Sequence[AffineMaps] = ()) -> Solution:
        """If the cost was between clouds, the plan can place unseen points."""
        coupling, extensions, error = self.coupling, None, self.coupling.marginal_error
        if (clouds := self.inputs.clouds) is not None:
            x, y = (self._extension(side, clouds, maps[side] if maps else None) for side in (0, 1))
            extensions = x, y
        g = coupling.g.to(coupling.factors[0].mass.dtype)
        plan = LowRankPlan(coupling.factors, g, self.descent.multipliers, extensions)
        converged, epsilon = self.term().converged, torch.full_like(error, self.options.epsilon)
        history = None
        if self.history is not None:
            objective, delta, step, temperature = self.history[..., : self.iterations, :].movedim((-1, -2), (0, 1))
            # The descent leaves out constants, and works at unit mass.
            objective = (objective - objective[-1]) * g.sum((-2, -1)) + coupling.value
            history = {"objective": objective, "delta": delta, "step": step, "epsilon": temperature}
        costs = coupling.value, coupling.transport_cost
        return Solution(*costs, plan, converged, self.iterations, error, epsilon, history)

    def bias(self, side: int) -> Tensor:
        """A point's logits are this, less its cost to each component's mean row or points over the temperature."""
        coupling, cost, other = self.coupling, self.inputs.cost, 1 - side
        # The multipliers are for the centred cost: give back what centring took from the other side.
        if isinstance(cost, FactoredCost) and coupling.means is not None:
            weights = self.inputs.weights[side].shares.to(coupling.g.dtype).unsqueeze(-2)
            if self.options.balanced:
                centre = coupling.g.mT @ coupling.means[side]
            else:
                centre = self.inputs.pool.sum(weights @ cost.tensors[side].detach().to(weights.dtype))
            offsets = cost.entry(centre, coupling.means[other])
        else:
            offsets = coupling.factors[other].reduce(self.problem.sides[other].offsets.mT) / coupling.g
        return ((self.descent.multipliers[side] + offsets) / self.descent.temperature).where(
            coupling.is_alive, LOG_ZERO
        )

    def _extension(self, side: int, given: Clouds, maps: AffineMaps | None) -> Extension:
        cost, clouds = given
        coupling, other, targets = self.coupling, clouds[1 - side].detach(), None
        if coupling.means is not None and cost != SQUARED:
            values = other if maps is None else torch.linalg.vector_norm(other, dim=-1, keepdim=True)
            targets = (coupling.factors[1 - side].reduce(values) / coupling.g).to(other.dtype)
        partners = other.clone() if coupling.means is None else coupling.means[1 - side]
        if isinstance(cost, Sketch):
            cost = replace(cost, distance=as_solved(cost.distance, cost.rows, cost.columns))
        else:
            cost = as_solved(cost, *clouds)
        rule = coupling.means is not None, self.bias(side), 1 / self.descent.temperature
        return Extension(cost, side, clouds[side].shape[-1], partners, *rule, targets, maps)


def term_of(
    inputs: Inputs, coupling: Coupling, in_weights: Callable[[], list[Tensor]], options: LowRankOptions
) -> Term:
    def differentiate(gradients: Gradients, scale: Scale) -> None:
        coupling.differentiate(gradients, scale)
        if any(side.needs_gradient for side in inputs.weights):
            for side, f in zip(inputs.weights, in_weights(), strict=True):
                side.add_gradient(gradients, f[..., 0, :], scale, options.balanced, inputs.pool)

    zeros = torch.zeros_like(coupling.value)
    return Term(coupling.value, zeros == 0, zeros, differentiate, model=partial(frozen_cost, inputs, coupling))


def solve(
    inputs: Inputs, options: LowRankOptions, tick: Tick, debias: bool = False, earlier: LowRankPlan | None = None
) -> Result:
    """With `debias`, a backend that can does the self terms too. An `earlier` plan is a warm start, as `init`'s is."""
    if isinstance(options.init, Solution) and isinstance(options.init.plan, LowRankPlan):
        earlier = earlier or options.init.plan
    is_cold = earlier is None and options.init == "auto"
    debias = debias and not any(side.needs_gradient for side in inputs.weights)
    (capped, forbidden), steps, divergence = with_caps(inputs, options.may_sync), _Steps(options, tick), None
    wanted = [wants_gradient(tensor) for tensor in inputs.cost.tensors]
    factors: Factors | Callable[[], Factors]
    with torch.no_grad():
        seen = with_floors(capped, options)
        # A constant step starts from factors of any form, which features cannot express.
        problem, start, explicit = pose(seen, options, with_features=options.is_adaptive), None, None
        if not is_cold:
            start, explicit = paper.named_start(problem) if earlier is None else _resumed(problem, earlier)
        if options.is_papers:
            factors, descent = paper.solve(problem, seen.cost.map(Tensor.detach), start, explicit, steps)
        elif (found := gpu.solve(capped, problem, start)) is not None:
            factors, descent = found
            steps.finish(descent)
        elif native.takes(problem):
            factors, descent, divergence = native.solve(capped, problem, start, debias, wanted, steps.show)
            steps.finish(descent)
        else:
            factors, descent = reference.solve(problem, start, steps)
    floor = paper.floor_of(problem) if options.has_floor else None

    def couple(inputs: Inputs) -> Coupling:
        found = factors() if callable(factors) else factors
        return with_penalties(inputs, options, coupled(inputs, found, floor, descent.is_useful))

    result = Result(capped, options, descent, partial(couple, capped), problem, divergence)
    result.faults, result.history = _faults(inputs, options, descent), steps.rows
    if forbidden is not None:
        fault = forbidden.fault(inputs, result.coupling.factors, result.coupling.g)
        result.faults += (fault,)
        if fault.items.any():
            result.coupling = couple(inputs._replace(cost=forbidden.capped(inputs.cost, but_for=fault.items)))
    return result


def _resumed(problem: Problem, plan: LowRankPlan) -> tuple[Start, Pair | None]:
    """The components of an earlier plan, over the points as they are now; and for a constant step, its factors."""
    if plan.g.shape[-1] != problem.rank:
        raise ValueError(f"init must hold a plan of rank {problem.rank}, got rank {plan.g.shape[-1]}")
    like, sides = problem.x.weights, zip(plan.factors, problem.sides, strict=True)
    x, y = (factor.means(side.features).to(like).nan_to_num(0) for factor, side in sides)
    g = (plan.g_column / plan.g_column.sum(-2, keepdim=True)).to(like).nan_to_num(1.0)
    prices = 0 * g if plan.multipliers is None else (plan.multipliers[0] - plan.multipliers[1]).to(like) / 2
    return Start((x, y), g, prices.nan_to_num(0), tuning.WARM), None if problem.options.is_adaptive else (x * g, y * g)


def _faults(inputs: Inputs, options: LowRankOptions, descent: Descent) -> tuple[Fault, ...]:
    """Why the descent failed, where more steps would not help. It asks for float64 if that may."""
    if options.may_sync and (descent.is_resolved & descent.converged).all():
        return ()
    is_lost = ~descent.is_resolved[..., 0, 0] & inputs.valid
    has_stalled = (~descent.converged & (descent.steps < options.budget))[..., 0, 0] & inputs.valid
    if inputs.may_widen and (is_lost | has_stalled).any():
        raise NeedsFloat64
    stalled = Fault(has_stalled, _STALLED)
    if inputs.cost.power is None or (options.may_sync and not is_lost.any()):
        return (stalled,)
    # An objective that is lost in rounding may simply be 0. It is not if distinct points are lost in it too.
    rows = inputs.cost.tensors[0].detach()
    costs = torch.linalg.vector_norm(rows - rows.roll(1, -2), dim=-1) ** inputs.cost.power
    is_hidden = inputs.pool.sum(((costs > 0) & (costs < tuning.DIGITS * descent.noise[..., 0])).sum(-1)) > 0
    return unresolved(is_lost & is_hidden, rows.dtype), stalled
