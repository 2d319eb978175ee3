"""The self terms L(x, x) and L(y, y).

Each starts from the cross plan, (Q, Q) or (R, R), and only descends. For a cost of negative type that makes
the divergence non-negative however inexact the solves are.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torch_lot._inputs import Inputs
from torch_lot.costs.factored import FactoredCost
from torch_lot.solvers.low_rank.descent import Run
from torch_lot.solvers.low_rank.factor import Factor
from torch_lot.solvers.low_rank.lloyd import lloyd
from torch_lot.solvers.low_rank.mirror import Components, Iterate, resume
from torch_lot.solvers.low_rank.problem import Problem, common_mass, pose
from torch_lot.solvers.low_rank.solve import Solved, conclude_descent, descend_from
from torch_lot.solvers.low_rank.value import penalties, potential, round_and_pair, weight_terms
from torch_lot.solvers.outcome import Term


class SelfTerm:
    """One cloud against itself. `inputs` holds that problem, and `side` says which cloud of `cross` it is."""

    def __init__(self, cross: Solved, side: int, inputs: Inputs, negative_type: bool) -> None:
        self.cross, self.inputs, self.factor = cross, inputs, cross.pairing.factors[side]
        options = replace(cross.run.options, history=False, step="adaptive")
        self.run = Run(options, cross.run.spread, cross.run.doomed, cross.run.tick)
        # With Q = R the marginal constraints hold for free, and the problem is kernel k-means.
        self.is_kmeans = negative_type and options.g_is_free and not options.is_smooth and options.alpha <= 1e-9
        # Then the centred factors of a factored cost differ only in sign, so one side's features do for both.
        own = cross.problem.sides[side]
        self.mirrors = self.is_kmeans and own.features is not None
        iterate = cross.descent.iterate
        with torch.no_grad():
            if self.mirrors:
                self.problem = replace(cross.problem, x=own, y=own)
                means = [(iterate.means_x, iterate.means_y)[side]] * 2
            else:
                self.problem = pose(inputs, options, like=cross.problem)
                means = [self.factor.means(own) for own in self.problem.sides]
            g = cross.pairing.g.to(iterate.g.dtype) / common_mass(inputs, options)[..., None]
            self.start = Components(self.problem, (means[0], means[1]), g, torch.zeros_like(iterate.multipliers))
            self.gradient = self._gradient(means[1])
            self.within = (means[0] * self.gradient).sum(-1, keepdim=True)
            self.run.spread = self.run.spread.maximum((g * self.within.abs()).sum(-2, keepdim=True))

    def _gradient(self, means: Tensor) -> Tensor:
        return -means if self.mirrors else self.problem.gradient_x(means)

    def starting_cost(self) -> Tensor:
        return _varying_cost(self.problem, (self.factor, self.factor), self.cross.pairing.g, self.within)

    def at_start(self) -> Term:
        """The objective at (Q, Q), converged if the cross solve is."""
        value = self._objective(self.factor, self.gradient, self.within)
        return replace(self.cross.term, value=value)

    def _objective(self, factor: Factor, gradient: Tensor, within: Tensor) -> Tensor:
        inputs, problem = self.inputs, self.problem
        pairing = round_and_pair(inputs, (factor, factor), problem.floor)
        value = pairing.transport_cost + penalties(inputs, pairing, self.run.options)
        if not inputs.a.needs_gradient:
            return value
        if not self.mirrors:
            return value + weight_terms(inputs, problem, self._starting_iterate(gradient, within), pairing.factors)
        assert isinstance(inputs.cost, FactoredCost)
        with torch.no_grad():
            offsets = inputs.cost._centred(inputs.a.shares, inputs.a.shares, inputs.pool).row[..., None, :]
        f = potential(replace(problem.x, offsets=offsets), factor, gradient, within / 2, 0.0)
        return value + inputs.a.gradient_term(2 * f[..., 0, :], True, inputs.pool)

    @torch.no_grad()
    def _starting_iterate(self, gradient: Tensor, within: Tensor) -> Iterate:
        iterate = resume(self.problem, self.start, self.run.spread)[0]
        if not self.is_kmeans:
            return iterate
        return iterate._replace(gradient_x=gradient, gradient_y=gradient, multipliers=torch.stack([within, within]) / 2)

    def descended(self) -> Term:
        if self.is_kmeans:
            slack = self.cross.descent.slack
            found = lloyd(self.problem, self._gradient, self.gradient, self.within, self.start.g, slack, self.run)
            return Term(self._objective(found.factor, found.gradient, found.within), found.converged, found.residual)
        with torch.no_grad():
            descent = descend_from(self.problem, self.start, self.run)
        term = conclude_descent(self.inputs, self.problem, self.run, descent).term
        if self.problem.x.is_relaxed != self.problem.y.is_relaxed:
            return term  # (Q, Q) need not have the marginal that must hold
        start = self.at_start().value
        return replace(term, value=start.where(start < term.value, term.value))


def _varying_cost(problem: Problem, factors: tuple[Factor, Factor], g: Tensor, within: Tensor) -> Tensor:
    """<C, P>, less the offsets if the marginals fix their sum."""
    cost = (g * within).sum(-2, keepdim=True)
    if problem.options.balanced:
        return cost
    for side, factor in zip(problem.sides, factors, strict=True):
        cost = cost + problem.pool.sum((factor.mass * side.offsets).sum(-1, keepdim=True))
    return cost


def self_terms(cross: Solved, own_inputs: Callable[[int], Inputs], negative_type: bool) -> tuple[Term, Term]:
    """L(x, x) and L(y, y).

    If the cross plan costs what (Q, Q) and (R, R) do, the clouds agree at this rank, and all that a descent
    could gain is the cross solve's own slack. None is made, so equal clouds give 0 with zero gradient.
    """
    terms = [SelfTerm(cross, side, own_inputs(side), negative_type) for side in (0, 1)]
    run, pairing = cross.run, cross.pairing
    with torch.no_grad():
        mismatch = _varying_cost(cross.problem, pairing.factors, pairing.g, cross.descent.iterate.within)
        mismatch = mismatch - (terms[0].starting_cost() + terms[1].starting_cost()) / 2
        slack = cross.descent.slack.maximum(run.noise / 8) * pairing.g.sum(-2, keepdim=True)
        agree = (mismatch.abs() <= slack)[..., 0, 0]
    some, every, _ = run.check(agree, agree)

    def settle(term: SelfTerm) -> Term:
        if every:
            return term.at_start()
        descended = term.descended()
        if not some:
            return descended
        value = term.at_start().value.where(agree, descended.value)
        return Term(value, descended.converged | agree, descended.residual.masked_fill(agree, 0))

    return settle(terms[0]), settle(terms[1])
