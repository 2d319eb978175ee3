"""The self terms L(x, x) and L(y, y).

Each starts from the cross plan, (Q, Q) or (R, R), and only descends. For a cost of negative type that makes
the divergence non-negative however inexact the solves are.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torch_lot._runtime.numbers import Number, at_least, negated, ratio
from torch_lot.costs.ground import is_negative_type
from torch_lot.costs.passes import centred
from torch_lot.solvers.inputs import Inputs
from torch_lot.solvers.low_rank import tuning
from torch_lot.solvers.low_rank.descent import descend
from torch_lot.solvers.low_rank.factor import Factor
from torch_lot.solvers.low_rank.forbidden import forbidden_in
from torch_lot.solvers.low_rank.lloyd import lloyd, own_gradient
from torch_lot.solvers.low_rank.logits import Logits
from torch_lot.solvers.low_rank.pairing import Factors, pair_with_cost
from torch_lot.solvers.low_rank.problem import Problem, common_mass, pose
from torch_lot.solvers.low_rank.run import Run
from torch_lot.solvers.low_rank.solve import LowRankResult, conclude, solve
from torch_lot.solvers.low_rank.value import factors_of, potential, term_of
from torch_lot.solvers.low_rank.walk import Components, starting_iterate
from torch_lot.solvers.term import Term


class SelfTerm:
    """One cloud against itself. `inputs` holds that problem, and `side` says which cloud of `cross` it is."""

    def __init__(self, cross: LowRankResult, side: int, inputs: Inputs, negative_type: bool) -> None:
        forbidden = forbidden_in(inputs.cost) if cross.run.options.reads_host else None
        inputs = inputs if forbidden is None else inputs._replace(cost=forbidden.capped(inputs.cost))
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
            size = self.value.abs() if self.is_kmeans else (self.g * self.within.abs()).sum(-2, keepdim=True)
            spread = cross.run.spreads.maximum(size)
            self.run = Run(options, spread, cross.run.doomed, cross.run.tick)

    @property
    def start(self) -> Components:
        return Components(None, self.means, self.g, torch.zeros_like(self.cross.descent.iterate.multipliers))

    def at_start(self) -> Term:
        """The objective at (Q, Q), converged if the cross solve is."""
        return self._term(self.factor, self.gradient, self.within, *self.cross.descent[2:])

    def _term(self, factor: Factor, gradient: Tensor, within: Tensor, converged: Number, residual: Number) -> Term:
        inputs, problem = self.inputs, self.problem
        factor = factor.mixed(None)
        floor = None if problem.options.is_floorless else problem.floor
        pairing = pair_with_cost(inputs, (factor, factor), floor, self.is_symmetric)

        def potentials() -> tuple[list[Tensor], Tensor]:
            if self.is_kmeans:
                return [potential(problem.x, factor, gradient, within / 2, 0.0)] * 2, torch.stack([within, within]) / 2
            _, slope, multipliers, *_ = starting_iterate(problem, self.start, self.run.spreads)
            sides = zip(problem.sides, pairing.factors, (slope.gradient_x, slope.gradient_y), multipliers, strict=True)
            return [potential(*side, problem.options.epsilon) for side in sides], multipliers

        return term_of(inputs, problem, pairing, converged, residual, potentials, is_own=True)

    def descended(self) -> Term:
        problem, run = self.problem, self.run
        if self.is_kmeans:
            slack = at_least(self.cross.descent.slack, tuning.OBJECTIVE_NOISE * run.noise)
            found = problem.backend[lloyd](problem, self.gradient, self.within, self.value, slack, run.noise)
            if run.options.progress:
                run.tick(int(found.passes.max()) if run.options.reads_host else run.options.budget)
            logits = Logits(problem.x.features, found.field, found.bias, torch.zeros_like(found.bias))
            factor = Factor.from_logits(logits, problem.x.weights, problem.pool, problem.backend)
            (gain,) = run.numbers(found.gain)
            return self._term(
                factor, found.gradient, found.within, gain <= slack, ratio(gain, slack) * run.options.tolerance
            )
        with torch.no_grad():
            descent = descend(run.walk_from(problem, starting_iterate(problem, self.start, run.spreads)), run)
            factors = factors_of(self.inputs, problem, descent.iterate.point)
        term = conclude(self.inputs, problem, descent, factors, is_own=True)[1]
        if problem.x.is_relaxed != problem.y.is_relaxed:
            return term  # (Q, Q) need not have the marginal that must hold
        start = self.at_start()._replace(converged=term.converged, residuals=term.residuals)
        return start.where(start.value < term.value, term)


def _offset_cost(problem: Problem, factors: Factors) -> Tensor:
    """The part of <C, P> that centring took. It is the same for all plans of a balanced problem."""
    return problem.pool.sum(factors[0].mass @ problem.x.offsets.mT + factors[1].mass @ problem.y.offsets.mT)


def _has_spare_rank(problem: Problem, side: int) -> Tensor | bool:
    options, counts = problem.options, problem.counts
    if isinstance(options.fixed_g, Tensor):
        return False
    if problem.alive is None or not options.reads_host:
        return min(options.rank, counts[side]) > problem.rank
    own = problem.pool.sum(problem.sides[side].weights.count_nonzero((-2, -1))).clamp(max=options.rank)
    items = own > problem.alive.sum((-2, -1))
    return items if items.any() else False


def debiased(cross: LowRankResult) -> Term:
    """L(x, y) - L(x, x) / 2 - L(y, y) / 2.

    If the cross plan costs what (Q, Q) and (R, R) do, the clouds agree at this rank, and a descent could
    gain no more than the cross solve's `slack`. None is made, so equal clouds give 0 with zero gradient.
    """
    assert cross.inputs.clouds is not None
    if cross.is_exact and max(cross.posed.counts) <= cross.run.options.rank and cross.inputs.cost.power is not None:
        return cross.term.nonnegative(cross.run.noise)  # in a self term, each point stays where it is at no cost
    negative_type = is_negative_type(cross.inputs.clouds.function)
    terms = [SelfTerm(cross, side, cross.inputs.own(side), negative_type) for side in (0, 1)]
    run, g = cross.run, cross.pairing.g
    excess = cross.descent.iterate.slope.within.sub(terms[0].within + terms[1].within, alpha=0.5)
    mismatch, slack = (
        (g * excess).sum(-2, keepdim=True),
        at_least(cross.descent.slack, tuning.OBJECTIVE_NOISE * run.noise),
    )
    if not run.options.balanced:
        own_x, own_y = (_offset_cost(term.problem, (term.factor, term.factor)) for term in terms)
        mismatch = (mismatch + _offset_cost(cross.problem, cross.pairing.factors) - (own_x + own_y) / 2) / g.sum(
            -2, keepdim=True
        )
    agree = abs(run.numbers(mismatch)[0]) <= slack
    all_agree, none_agree = run.all_hold(agree, negated(agree))

    def settled(term: SelfTerm) -> Term:
        if all_agree or none_agree:
            return term.at_start() if all_agree else term.descended()
        return term.at_start().where(agree[..., 0, 0], term.descended())

    def at_own_rank(term: SelfTerm, side: int) -> Term:
        """Where the other cloud capped the rank, this one has components to spare, and is solved anew."""
        found, items = settled(term), _has_spare_rank(cross.posed, side)
        if items is False:
            return found
        anew = solve(term.inputs, replace(term.run.options, init="auto"), run.tick, is_own=True).term
        return anew.where((anew.value < found.value) & items, found)

    return cross.term.debiased(at_own_rank(terms[0], 0), at_own_rank(terms[1], 1), run.noise if negative_type else None)
