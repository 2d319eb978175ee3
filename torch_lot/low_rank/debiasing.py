"""The self terms L(x, x) and L(y, y).

Each starts from the cross plan, (Q, Q) or (R, R), and is kept only if it descends. For a cost of negative type that
makes the divergence non-negative however inexact the solves are. With Q = R the marginals hold for free, and the
descent is k-means. Components that coincide, as when the other cloud has collapsed, start again from the cloud's own
clusters.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lot._call.term import Term, unseen
from torch_lot._runtime.records import select
from torch_lot.costs.ground import is_negative_type
from torch_lot.costs.passes import centred
from torch_lot.low_rank import tuning
from torch_lot.low_rank.factor import Factor
from torch_lot.low_rank.forbidden import with_caps
from torch_lot.low_rank.kmeans import Clusters, cluster, lloyd
from torch_lot.low_rank.plan import LowRankPlan
from torch_lot.low_rank.problem import Problem, pose, start_size
from torch_lot.low_rank.solve import Result, solve, term_of
from torch_lot.low_rank.start import swap_costs
from torch_lot.low_rank.value import coupled, weight_gradients, with_penalties


class SelfTerm:
    """One `side` of a solved `cross` term, against itself.

    Attributes:
        means, centred, cost: at the start (Q, Q), the components' means; its centred cost; and its whole cost.
    """

    def __init__(self, cross: Result, side: int, is_symmetric: bool) -> None:
        # With rho, the cross plan may have next to no mass. The self term's own best mass is found from a unit.
        factor, total = cross.coupling.factors[side], cross.coupling.g.sum(-2, keepdim=True)
        self.cross, self.is_symmetric = cross, is_symmetric
        self.factor = factor if cross.options.balanced else replace(factor, mass=(factor.mass / total).to(factor.mass))
        self.inputs = with_caps(cross.inputs.own(side), cross.options.may_sync)[0]._replace(may_widen=False)
        # The paper's variants are of the cross term, but for their bounds on g.
        self.options = replace(cross.options, history=False, progress=False, step="adaptive", init="auto")
        with torch.no_grad():
            self.problem = problem = self._posed(side)
            self.means = self.factor.means(problem.x.features).to(problem.x.weights.dtype)
            g, mass = cross.coupling.g / total, factor.mass / total
            self.centred = g.mT @ (self.means * problem.field(0, self.means)).sum(-1, keepdim=True).to(g.dtype)
            self.cost = self.centred + problem.total(mass * (problem.x.offsets + problem.y.offsets))

    def _posed(self, side: int) -> Problem:
        """Under a symmetric factored cost, the two factors differ only in sign, so the cross term's features do."""
        inputs, cross = self.inputs, self.cross.problem
        if not (self.is_symmetric and cross.x.features is not None):
            return pose(inputs, self.options, with_features=False)
        shares, frozen = inputs.a.shares, inputs.cost.map(Tensor.detach)
        offsets = centred(frozen, shares, shares, inputs.backend, inputs.pool).row[..., None, :]
        own, count = cross.sides[side]._replace(offsets=offsets), cross.counts[side]
        rank = cross.rank if self.options.is_papers else min(self.options.rank, count)
        x, y = (own._replace(rho=rho) for rho in self.options.rhos)
        return cross._replace(x=x, y=y, counts=(count, count), rank=rank, options=self.options, sign=-1.0)

    def _term(self, factor: Factor) -> Term:
        inputs, options = self.inputs, self.options
        coupling = with_penalties(inputs, options, coupled(inputs, (factor, factor), is_symmetric=self.is_symmetric))
        return term_of(inputs, coupling, partial(weight_gradients, inputs, self.problem, coupling, None, True), options)

    def at_start(self) -> Term:
        return self._term(self.factor)

    def descended(self) -> Term:
        problem, options, descent = self.problem, self.options, self.cross.descent
        is_kmeans = self.is_symmetric and options.epsilon == 0 and options.rhos[0] == options.rhos[1]
        is_kmeans = is_kmeans and not options.has_floor
        rounding = tuning.NOISE / 4 * torch.finfo(descent.slack.dtype).eps * self.centred.abs()
        slack = descent.slack.maximum(rounding.to(descent.slack.dtype))
        # As a softmax, the assignment is so cold that only equal costs tie.
        limits = torch.finfo(slack.dtype)
        coldest = (limits.eps * slack.maximum(limits.eps * descent.noise)).clamp(min=limits.tiny)
        steps = options.budget if is_kmeans else tuning.PARTING_STEPS
        clusters = self._clusters(partial(lloyd, problem, temperature=coldest, slack=slack, steps=steps))
        masses = problem.masses(problem.x, clusters.logits, coldest)[0]
        factor = Factor.from_logits(clusters.logits, masses, problem.pool, problem.backend)
        if is_kmeans:
            gain, slack = clusters.gain[..., 0, 0], slack[..., 0, 0]
            residual = gain * options.tolerance / (slack + limits.tiny)
            return self._term(factor)._replace(converged=gain <= slack, residual=residual)
        # Empty components live on, while there are points for them.
        is_empty = clusters.masses <= tuning.EMPTY
        is_wanted = is_empty.cumsum(-2) + (~is_empty).sum(-2, keepdim=True) <= problem.total(problem.x.weights.sign())
        earlier = LowRankPlan((factor, factor), clusters.masses + 2 * tuning.EMPTY * is_wanted)
        return solve(self.inputs, replace(options, rank=problem.rank), unseen, earlier=earlier).term(is_own=True)

    def _clusters(self, descend: Callable[[Tensor], Clusters]) -> Clusters:
        """From the cross term's means. Clusters that have none, or that fall empty, start afresh if points remain."""
        problem, rank = self.problem, self.problem.rank
        found = descend(pad(self.means, (0, 0, 0, rank - self.means.shape[-2])))
        is_given = torch.arange(rank, device=self.means.device)[:, None] < self.means.shape[-2]
        centred = found.masses.mT @ (found.means * problem.field(0, found.means)).sum(-1, keepdim=True)
        is_informed = is_given & (self.centred.abs() >= tuning.UNINFORMED * centred.abs())
        is_alive, points = (found.masses > tuning.EMPTY) & is_informed, problem.total(problem.x.weights.sign())
        alive = is_alive.sum(-2, keepdim=True)
        is_lacking = alive < points.clamp(max=rank)
        if self.options.may_sync and not is_lacking.any():
            return found
        sample = problem.subsample(start_size(rank), self.options.seed)
        members = cluster(swap_costs(sample.dense_cost()), sample.x.weights, rank, self.options.seed)[0]
        fresh = problem.lifted(sample, (sample.x.means(members),) * 2)[0]
        # All do, if most are empty or if each point can have its own.
        is_kept = is_alive & (2 * alive > rank) & (points > rank)
        fresh = fresh.take_along_dim(((~is_kept).cumsum(-2) - 1).relu(), -2)
        return select(is_lacking, descend(found.means.where(is_kept, fresh)), found)


def debiased(cross: Result) -> Term:
    """L(x, y) - L(x, x) / 2 - L(y, y) / 2.

    If the cross plan, (Q, Q) and (R, R) all cost the same, the clouds *agree* at this rank, and a descent could gain no
    more than the cross solve's slack. None is made, so equal clouds give 0 with zero gradient.
    """
    if cross.divergence is not None:
        return cross.reporting(*cross.divergence, model=lambda: _in_stages(cross).model())
    return _in_stages(cross)


def _in_stages(cross: Result) -> Term:
    assert cross.inputs.clouds is not None
    options, descent, problem, coupling = cross.options, cross.descent, cross.problem, cross.coupling
    is_symmetric = is_negative_type(cross.inputs.clouds.function)
    x, y = (SelfTerm(cross, side, is_symmetric) for side in (0, 1))
    with torch.no_grad():
        mass = coupling.g.sum(-2, keepdim=True)
        means = [
            factor.means(side.features).to(x.means)
            for factor, side in zip(coupling.factors, problem.sides, strict=True)
        ]
        centred = coupling.g.mT @ (means[0] * problem.field(0, means[1])).sum(-1, keepdim=True).to(mass.dtype) / mass
    # A balanced plan does not see the clouds' means.
    mismatch = centred - (x.centred + y.centred) / 2
    if not options.balanced:
        mismatch = coupling.transport_cost[..., None, None] / mass - (x.cost + y.cost) / 2
    # A plan that is no better than the independent one, or that sees one cloud's shape alone, agrees with anything.
    is_alike = (x.cost - y.cost).abs() <= tuning.LIKE_COSTS * (x.cost + y.cost).abs() + descent.noise
    agree = ((mismatch.abs() <= descent.slack) & is_alike & (centred.abs() > descent.slack))[..., 0, 0]
    has_start = problem.x.is_relaxed == problem.y.is_relaxed  # or (Q, Q) lacks the marginal that must hold
    all_agree = has_start and options.may_sync and bool(agree.all())

    def settled(term: SelfTerm) -> Term:
        if all_agree or not has_start:
            return term.at_start() if all_agree else term.descended()
        start, found = term.at_start(), term.descended()
        start = start._replace(converged=agree | found.converged)
        return start.where(agree | (start.value < found.value), found)

    return cross.term().debiased(settled(x), settled(y), descent.noise if is_symmetric else None)
