"""Where the descent starts."""

import math

import torch
from torch import Tensor

from torch_lot._runtime.device import require_memory
from torch_lot._runtime.numbers import as_numbers
from torch_lot._runtime.records import Pair
from torch_lot._runtime.sampling import noise
from torch_lot.solvers.iterations import gibbs_kernel, sinkhorn_scalings
from torch_lot.solvers.low_rank import atoms, tuning
from torch_lot.solvers.low_rank.clustering import block_spread, cluster, pair, paired_clusters, positive, swap_costs
from torch_lot.solvers.low_rank.mirror import cost_gradients, slope_at
from torch_lot.solvers.low_rank.plan import LowRankPlan
from torch_lot.solvers.low_rank.problem import LowRankProblem
from torch_lot.solvers.low_rank.walk import Components
from torch_lot.solvers.scales import working_spread
from torch_lot.solvers.tuning import COOLING, LOG_ZERO


class Sample:
    """A few hundred points a side, their dense cost, its spread, and the masses that they will roughly carry."""

    def __init__(self, whole: LowRankProblem) -> None:
        size = max(tuning.START_POINTS, tuning.START_POINTS_PER_COMPONENT * whole.rank)
        entries = whole.floor.numel() // whole.rank * tuning.COPIES * min(size, max(whole.counts)) ** 2
        require_memory(entries, whole.floor, f"rank={whole.options.rank}", "Use a lower rank or a smaller batch.")
        self.problem = problem = atoms.subsample(whole, size, whole.options.seed)
        self.costs, self.a, self.b = problem.dense_cost(), problem.x.weights, problem.y.weights
        self.mass: Tensor | None = None
        self.spread = problem.backend[block_spread](self.costs, self.a, self.b)
        self.whole_spread = self.spread
        if not problem.options.balanced:
            self._relax()
            self.spread = problem.backend[block_spread](self.costs, self.a, self.b)

    def _relax(self) -> None:
        """Reweigh by a rough unbalanced Sinkhorn, so that no component is spent on what will be dropped."""
        x, y = self.problem.sides
        costs = self.costs + x.offsets.mT + y.offsets
        # As in the descent, no rho counts for less than the temperature.
        coldest = tuning.RELAXED_EPSILON * self.spread.clamp(max=max(x.rho, y.rho))
        self.rhos = rho_x, rho_y = coldest.clamp(min=x.rho), coldest.clamp(min=y.rho)
        g = costs.masked_fill(self.a.mT == 0, torch.inf).amin(-2, keepdim=True)
        for stage in reversed(range(tuning.RELAXED_STAGES)):
            epsilon = COOLING**stage * coldest
            kernel, peaks = gibbs_kernel(g.masked_fill(self.b == 0, LOG_ZERO) - costs, epsilon)
            # The potentials -peaks and g are in the kernel, so the weights take their share of the penalty.
            logs = self.a.log() + peaks.mT / (rho_x + epsilon), self.b.log() - g / (rho_y + epsilon)
            powers = 1 / (1 + epsilon / rho_x), 1 / (1 + epsilon / rho_y)
            a, b = logs[0].softmax(-1), logs[1].softmax(-1)
            u, v = sinkhorn_scalings(kernel, a, b, tuning.START_SWEEPS, powers)
            g = powers[1] * (g - epsilon * (u @ kernel).log())
        rows, columns = a * (v @ kernel.mT) ** (1 - powers[0]), v * (u @ kernel)
        mass = columns.sum(-1, keepdim=True)
        self.a, self.b = rows / rows.sum(-1, keepdim=True), columns / mass
        # The sweeps saw weights of unit mass. Their true masses scale the plan's.
        share_x, share_y = (1 / rho_y) / powers[0], (1 / rho_x) / powers[1]
        lost = share_x * logs[0].logsumexp(-1, keepdim=True) + share_y * logs[1].logsumexp(-1, keepdim=True)
        self.mass = (mass * (lost / (share_x + 1 / rho_x)).exp()).clamp(tuning.TRACE, 1 / tuning.TRACE)

    def _components(self, q: Tensor, r: Tensor, multipliers: Tensor) -> Components:
        problem = self.problem
        g = q.sum(-1, keepdim=True) if self.mass is None else q.sum(-1, keepdim=True) * self.mass
        means = means_of(problem, (q, r))
        if not problem.options.balanced:
            multipliers = _tilted(problem, self.rhos, (q, r), multipliers)
        if not problem.options.g_is_free:  # give the largest cluster the largest mass
            order = g.argsort(-2).gather(-2, problem.floor.argsort(-2).argsort(-2))
            means = means[0].take_along_dim(order, -2), means[1].take_along_dim(order, -2)
            g, multipliers = problem.floor, multipliers.take_along_dim(order[None], -2)
        return Components(problem, means, g.maximum(problem.floor), multipliers)

    def paired_clusters(self) -> Components:
        problem = self.problem
        spread, fine = as_numbers((self.spread, problem.fine), problem.options.may_sync)
        depth, deeper = working_spread(spread, fine) / spread, tuning.FIXED_DEEP_STAGES
        if problem.options.may_sync:
            deepest = float(depth.nan_to_num(1.0).min()) if isinstance(depth, Tensor) else depth
            deeper = math.ceil(-math.log(deepest, COOLING)) if 0 < deepest < 1 else 0
        block = self.costs, self.a, self.b, problem.rank, problem.alive, problem.options.seed, depth, deeper
        return self._components(*problem.backend[paired_clusters](*block))

    def kmeans(self) -> Components:
        """Cluster each cloud by its costs to the other, then match the clusters."""
        problem, costs = self.problem, self.costs / self.spread
        rows, columns = (
            cluster(swap_costs(-(block * other) @ block.mT), own, problem.rank, problem.alive, problem.options.seed)
            for block, own, other in ((costs, self.a, self.b), (costs.mT, self.b, self.a))
        )
        g, h = rows.sum(-1, keepdim=True), columns.sum(-1, keepdim=True)
        blocks = (rows / g) @ self.costs @ (columns / h).mT
        partners, potential = pair(blocks, g.mT, h.mT)
        price = partners @ potential.mT
        within = (partners * blocks).sum(-1, keepdim=True)
        return self._components(rows, partners @ (columns / h), torch.stack([price, within - price]))


def _tilted(problem: LowRankProblem, rhos: Pair, factors: Pair, multipliers: Tensor) -> Tensor:
    """With `rho`, a side's mass is exp(-its part of the cost / rho). Split each component's so that they are alike."""
    g, rate = factors[0].sum(-1, keepdim=True), 1 / rhos[0] + 1 / rhos[1]
    sides = zip(problem.sides, rhos, factors, multipliers.flip(0), strict=True)
    x, y = ((factor @ side.offsets.mT / g + prices) / rho for side, rho, factor, prices in sides)
    # Within a modest disparity, the pairing's prices are the better guess.
    share = (tuning.RELAXED_DISPARITY / (x - y - g.mT @ (x - y)).abs().amax(-2, keepdim=True)).clamp(max=1)
    tilt = (x - y).lerp(g.mT @ (x - y), share) / rate
    return multipliers + torch.stack([tilt, -tilt])


def means_of(problem: LowRankProblem, factors: Pair) -> Pair:
    x, y = (
        (factor if side.features is None else factor @ side.features.mT) / factor.sum(-1, keepdim=True)
        for side, factor in zip(problem.sides, factors, strict=True)
    )
    return x, y


def _even_g(problem: LowRankProblem) -> Tensor:
    if not problem.options.g_is_free:
        return problem.floor
    g = torch.ones_like(problem.floor) if problem.alive is None else problem.alive.to(problem.floor) + tuning.TRACE
    return g / g.sum(-2, keepdim=True)


def _onto_marginals(factor: Tensor, weights: Tensor, g: Tensor) -> Tensor:
    u, v = sinkhorn_scalings(factor.mT, weights, g.mT, tuning.START_SWEEPS)
    return v.mT * factor * u


def random_factors(problem: LowRankProblem) -> Pair:
    """Random entries, scaled onto the marginals."""
    g, seed = _even_g(problem), 2 * problem.options.seed
    x, y = (
        _onto_marginals(noise(side.weights[..., 0, :], problem.rank, seed + index).to(g.dtype), side.weights, g)
        for index, side in enumerate(problem.sides)
    )
    return x, y


def rank2_factors(problem: LowRankProblem) -> Pair:
    """The paper's start, lambda a1 g1^T + (1 - lambda) a2 g2^T, with a1 and g1 rising linearly.

    Lambda is taken over positive weights only; with a zero among them the start would be the independent plan.
    """
    g = _even_g(problem).mT
    vectors = problem.x.weights, problem.y.weights, g if problem.alive is None else g * problem.alive.mT
    mix = torch.stack([vector.where(vector > 0, 1).amin(-1, keepdim=True) for vector in vectors]).amin(0) / 2

    def split(vector: Tensor, support: Tensor) -> Pair:
        ramp = ((support > 0).cumsum(-1) * (support > 0)).to(vector.dtype)
        first = ramp / ramp.sum(-1, keepdim=True)
        return first, (vector - mix * first) / (1 - mix)

    g1, g2 = split(g, vectors[2])
    x, y = (mix * g1.mT * first + (1 - mix) * g2.mT * second for first, second in (split(v, v) for v in vectors[:2]))
    return x, y


def amplified(problem: LowRankProblem, factors: Pair) -> Pair:
    """Update Q and R in turn, to move them away from the independent plan, at which all gaps are 0."""
    g, grown = _even_g(problem), list(factors)
    for turn in range(tuning.AMPLIFYING_TURNS):
        side = problem.sides[turn % 2]
        costs = cost_gradients(problem, means_of(problem, (grown[0], grown[1])))[turn % 2]
        costs = costs if side.features is None else costs @ side.features
        costs = costs - (g * costs).sum(-2, keepdim=True)
        shares = (-tuning.AMPLIFYING_SHARPNESS * costs / positive(g.mT @ costs.abs() @ side.weights.mT)).softmax(-2)
        grown[turn % 2] = _onto_marginals(shares + tuning.NEGLIGIBLE, side.weights, g)
    return grown[0], grown[1]


def earlier_components(problem: LowRankProblem, plan: LowRankPlan) -> Components:
    """The components of an earlier plan, over the points as they are now."""
    if plan.g.shape[-1] != problem.rank:
        raise ValueError(f"init must hold a plan of rank {problem.rank}, got rank {plan.g.shape[-1]}")
    like, sides = problem.floor, zip(plan.factors, problem.sides, strict=True)
    x, y = (factor.means(side.features).to(like).nan_to_num(0) for factor, side in sides)
    g = plan.g[..., None].to(like).nan_to_num(1.0)
    g = (g / g.sum(-2, keepdim=True)).maximum(problem.floor) if problem.options.g_is_free else problem.floor
    multipliers = torch.stack([0 * g, 0 * g]) if plan.multipliers is None else plan.multipliers.to(like).nan_to_num(0)
    if not problem.options.balanced:
        # Their sum sets the mass, exponentially, so it must be that of the cost as it is now.
        within = slope_at(problem, (x, y), g).within - problem.options.epsilon * g.clamp(min=tuning.EMPTY).log()
        multipliers = multipliers + (within - multipliers.sum(0)) / 2
    return Components(None, (x, y), g, multipliers)
