"""The self terms L(x, x) and L(y, y).

Each starts from the cross plan, (Q, Q) or (R, R), and only descends. For a cost of negative type that makes
the divergence non-negative however inexact the solves are. Components that coincide would never part, as when the other
cloud has collapsed. So all but one of them start from single points, which loses nothing.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torch_lot._runtime.device import least_scale
from torch_lot._runtime.numbers import (
    Number,
    any_holds,
    as_numbers,
    as_tensor,
    at_least,
    at_most,
    negated,
    per_item,
    ratio,
)
from torch_lot._runtime.records import Pair
from torch_lot._runtime.sampling import draw, take_columns
from torch_lot.costs.ground import is_negative_type
from torch_lot.costs.passes import centred
from torch_lot.solvers.inputs import Inputs
from torch_lot.solvers.low_rank import tuning
from torch_lot.solvers.low_rank.descent import descend
from torch_lot.solvers.low_rank.factor import Factor
from torch_lot.solvers.low_rank.forbidden import with_caps
from torch_lot.solvers.low_rank.lloyd import lloyd, own_gradient
from torch_lot.solvers.low_rank.logits import Logits
from torch_lot.solvers.low_rank.pairing import Factors, pair_with_cost
from torch_lot.solvers.low_rank.problem import LowRankProblem, common_mass, pose
from torch_lot.solvers.low_rank.run import Run
from torch_lot.solvers.low_rank.solve import LowRankResult, conclude, solve, stall_of
from torch_lot.solvers.low_rank.value import factors_of, potential, potentials_at, term_of
from torch_lot.solvers.low_rank.walk import Components, starting_iterate
from torch_lot.solvers.term import Term


class SelfTerm:
    """One cloud against itself. `inputs` holds that problem, and `side` says which cloud of `cross` it is."""

    def __init__(self, cross: LowRankResult, side: int, inputs: Inputs, negative_type: bool) -> None:
        inputs, _ = with_caps(inputs, cross.run.options.may_sync)
        self.cross, self.inputs, self.factor = cross, inputs, cross.pairing.factors[side]
        options, point, own = cross.run.options, cross.descent.iterate.point, cross.posed.sides[side]
        if options.history or not options.is_adaptive:
            options = replace(options, history=False, step="adaptive")
        self.is_symmetric = negative_type
        # With Q = R the marginal constraints hold for free, and the problem is kernel k-means.
        self.is_kmeans = negative_type and options.is_floorless and not options.is_smooth
        # Then the centred factors of a factored cost differ only in sign, so one side's features do for both.
        self.shares_features = self.is_kmeans and own.features is not None
        needs_potentials = inputs.a.needs_gradient
        with torch.no_grad():
            if self.shares_features:
                if needs_potentials:  # only potentials read the offsets
                    shares, frozen = inputs.a.shares, inputs.cost.map(Tensor.detach)
                    own = own._replace(
                        offsets=centred(frozen, shares, shares, inputs.backend, inputs.pool).row[..., None, :]
                    )
                assert own.features is not None
                self.problem, mean = cross.posed._replace(x=own, y=own), (point.means_x, point.means_y)[side]
                mean = mean if cross.problem is cross.posed else mean @ own.features.mT
                self.means = mean, mean
            else:
                self.problem = pose(inputs, options, like=cross.problem)
                self.means = self.factor.means(self.problem.x.features), self.factor.means(self.problem.y.features)
            is_product = self.problem.cost is None and not self.shares_features
            self.gradient = self.means[1] if is_product else own_gradient(self.problem, self.means[1])
            self.within = (self.means[0] * self.gradient).sum(-1, keepdim=True)
            self.g = cross.pairing.g.to(point.g.dtype)
            self.g = self.g if options.balanced else self.g / common_mass(inputs, options)
            self.value = (self.g * self.within).sum(-2, keepdim=True)
            self.run = Run(options, self._spread(), cross.run.doomed, cross.run.tick)
            # What the plan (Q, Q) costs, about: the spread is the cloud's mean cost.
            self.cost = abs(self.run.spread + self.run.numbers(self.value)[0])
            self.repeats = self._repeats()

    def _spread(self) -> Tensor:
        """The cloud's own scale, which may be nothing like the cross term's."""
        own, options = self.problem.x, self.problem.options
        sizes = 2 * own.offsets.abs() if own.features is None else own.leverage
        spread = self.problem.pool.sum((own.weights * sizes).sum(-1, keepdim=True))
        if not self.is_kmeans:
            spread = spread.maximum((self.g * self.within.abs()).sum(-2, keepdim=True))
            spread = spread if options.balanced else spread.maximum(self.cross.run.spreads.clamp(max=min(options.rhos)))
        return spread.clamp_(min=least_scale(spread.dtype))

    def _repeats(self) -> Tensor | None:
        """Which components `(..., r, 1)` coincide with an earlier one. None if there are known to be none."""
        swaps, alive = self.means[0] @ self.gradient.mT - self.within, self.problem.alive
        is_same = (
            (swaps + swaps.mT).abs_() <= tuning.COINCIDING * self.cost + tuning.OBJECTIVE_NOISE * self.run.noise
        ).tril_(-1)
        is_same = is_same if alive is None else is_same & alive
        return None if self.problem.options.may_sync and not is_same.any() else is_same.any(-1, keepdim=True)

    def _parted(self) -> Pair:
        """The means, with those of the `repeats` at drawn points. Half of the draws go by leverage."""
        (x, y), pool = self.problem.sides, self.problem.pool
        chances = x.weights * (x.leverage + (x.weights * x.leverage).sum(-1, keepdim=True) + self.run.noise)
        index = draw(chances[..., 0, :], self.problem.rank, self.problem.options.seed)
        if x.features is None or y.features is None:
            points: tuple[Tensor, ...] = (torch.zeros_like(self.means[0]).scatter_(-1, index[..., None], 1.0),) * 2
        else:
            points = pool.first(take_columns(x.features, index).mT, take_columns(y.features, index).mT)
        assert self.repeats is not None
        return points[0].where(self.repeats, self.means[0]), points[1].where(self.repeats, self.means[1])

    def _start(self, means: Pair) -> Components:
        return Components(None, means, self.g, torch.zeros_like(self.cross.descent.iterate.multipliers))

    def at_start(self) -> Term:
        """The objective at (Q, Q), converged if the cross solve is."""
        descent = self.cross.descent
        return self._term(self.factor, self.gradient, self.within, descent.converged, descent.residual)

    def _term(self, factor: Factor, gradient: Tensor, within: Tensor, converged: Number, residual: Number) -> Term:
        inputs, problem = self.inputs, self.problem
        factor = factor.mixed(None)
        floor = None if problem.options.is_floorless else problem.floor
        pairing = pair_with_cost(inputs, (factor, factor), floor, self.is_symmetric)

        def potentials() -> tuple[list[Tensor], Tensor]:
            if self.is_kmeans:
                return [potential(problem.x, factor, gradient, within / 2, 0.0)] * 2, torch.stack([within, within]) / 2
            return potentials_at(
                problem, starting_iterate(problem, self._start(self.means), self.run.spreads), pairing.factors
            )

        return term_of(inputs, problem, pairing, converged, residual, potentials, is_own=True)

    def descended(self) -> Term:
        problem, run, means, gradient, within = self.problem, self.run, self.means, self.gradient, self.within
        if self.repeats is not None:
            means = self._parted()
            gradient = own_gradient(problem, means[1])
            within = (means[0] * gradient).sum(-1, keepdim=True)
        if self.is_kmeans:
            slack = at_most(self.cross.descent.slack, run.options.tolerance * run.spread)
            slack = at_least(slack, tuning.OBJECTIVE_NOISE * run.noise)
            found = problem.backend[lloyd](problem, gradient, within, self.value, slack, run.noise)
            if run.options.progress:
                run.tick(int(found.passes.max()) if run.options.may_sync else run.options.budget)
            logits = Logits(problem.x.features, found.field, found.bias, torch.zeros_like(found.bias))
            factor = Factor.from_logits(logits, problem.x.weights, problem.pool, problem.backend)
            (gain,) = run.numbers(found.gain)
            return self._term(
                factor, found.gradient, found.within, gain <= slack, ratio(gain, slack) * run.options.tolerance
            )
        with torch.no_grad():
            descent = descend(run.walk_from(problem, self._start(means)), run)
            factors = factors_of(self.inputs, problem, descent.iterate.point)
        term = conclude(self.inputs, problem, descent, factors, is_own=True)[1]
        term = term.with_faults(stall_of(run, descent, self.inputs))
        if problem.x.is_relaxed != problem.y.is_relaxed:
            return term  # (Q, Q) need not have the marginal that must hold
        start = self.at_start()._replace(converged=term.converged, residuals=term.residuals, faults=term.faults)
        return term.where(term.value <= start.value, start)


def _offset_cost(problem: LowRankProblem, factors: Factors) -> Tensor:
    """The part of <C, P> that centring took. It is the same for all plans of a balanced problem."""
    return problem.pool.sum(factors[0].mass @ problem.x.offsets.mT + factors[1].mass @ problem.y.offsets.mT)


def _has_spare_rank(problem: LowRankProblem, side: int) -> Tensor | bool:
    options, counts = problem.options, problem.counts
    if isinstance(options.fixed_g, Tensor):
        return False
    if problem.alive is None or not options.may_sync:
        return min(options.rank, counts[side]) > problem.rank
    own = problem.pool.sum(problem.sides[side].weights.count_nonzero((-2, -1))).clamp(max=options.rank)
    items = own > problem.alive.sum((-2, -1))
    return as_numbers((items[..., None, None],), may_sync=True)[0]


def debiased(cross: LowRankResult) -> Term:
    """L(x, y) - L(x, x) / 2 - L(y, y) / 2.

    If the cross plan, (Q, Q) and (R, R) all cost the same, the clouds agree at this rank, and a descent could
    gain no more than the cross solve's `slack`. None is made, so equal clouds give 0 with zero gradient.
    """
    assert cross.inputs.clouds is not None
    if cross.is_exact and max(cross.posed.counts) <= cross.run.options.rank and cross.inputs.cost.power is not None:
        return cross.term.nonnegative(cross.run.noise)  # in a self term, each point stays where it is at no cost
    negative_type = is_negative_type(cross.inputs.clouds.function)
    terms = [SelfTerm(cross, side, cross.inputs.own(side), negative_type) for side in (0, 1)]
    run, g = cross.run, cross.pairing.g
    excess = cross.descent.iterate.slope.within.sub(terms[0].within + terms[1].within, alpha=0.5)
    mismatch = (g * excess).sum(-2, keepdim=True)
    slack = at_least(cross.descent.slack, tuning.OBJECTIVE_NOISE * run.noise)
    if not run.options.balanced:
        own_x, own_y = (_offset_cost(term.problem, (term.factor, term.factor)) for term in terms)
        mismatch = mismatch + _offset_cost(cross.problem, cross.pairing.factors) - (own_x + own_y) / 2
        mismatch = mismatch / g.sum(-2, keepdim=True)
    x, y = (term.cost + term.run.noise for term in terms)
    agree = (abs(run.numbers(mismatch)[0]) <= slack) & (abs(x - y) <= tuning.LIKE_COSTS * (x + y))
    all_agree, none_agree = run.all_hold(agree, negated(agree))

    def settled(term: SelfTerm) -> Term:
        if none_agree or (all_agree and term.repeats is None):
            return term.descended() if none_agree else term.at_start()
        start, found, stays = term.at_start(), term.descended(), as_tensor(agree, run.spreads)
        if term.repeats is not None:  # coinciding components agree with anything, so the descent decides
            is_idle = (start.value - found.value)[..., None, None] <= run.options.tolerance * term.cost
            stays = stays & (is_idle | ~term.repeats.any(-2, keepdim=True))
        return start.where(stays[..., 0, 0], found)

    def at_own_rank(term: SelfTerm, side: int) -> Term:
        """Where the other cloud has no more places than components, the cross plan says little of this one's shape."""
        found, items = settled(term), _has_spare_rank(cross.posed, side)
        if run.options.may_sync and not isinstance(run.options.fixed_g, Tensor):
            items = items | (terms[1 - side].cost < tuning.COLLAPSED * term.cost)
        if not any_holds(items):
            return found
        anew = solve(term.inputs, replace(term.run.options, init="auto"), run.tick, is_own=True).term
        return anew.where((anew.value < found.value) & per_item(items, found.value), found)

    return cross.term.debiased(at_own_rank(terms[0], 0), at_own_rank(terms[1], 1), run.noise if negative_type else None)
