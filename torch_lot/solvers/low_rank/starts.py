"""Where the descent starts."""

import torch
from torch import Tensor

from torch_lot._device import require_memory
from torch_lot._sampling import noise
from torch_lot.solvers.low_rank import tuning
from torch_lot.solvers.low_rank.clustering import centre, cluster, pair, positive, swap_costs
from torch_lot.solvers.low_rank.mirror import Components
from torch_lot.solvers.low_rank.plan import LowRankPlan
from torch_lot.solvers.low_rank.problem import Pair, Problem

# The rough unbalanced solve: its stages divide epsilon by 4, down to this share of the spread or of rho.
RELAXED_EPSILON, RELAXED_STAGES, RELAXED_SWEEPS = 0.05, 3, 6
# Near-independent factors take this many turns at answering each other before annealing.
AMPLIFYING_TURNS = 8


class Sample:
    """A few hundred points a side, their dense cost, and the masses that they will roughly carry."""

    def __init__(self, problem: Problem) -> None:
        size = max(tuning.START_POINTS, tuning.START_POINTS_PER_COMPONENT * problem.rank)
        entries = problem.floor[..., 0, 0].numel() * 8 * min(size, max(problem.counts)) ** 2
        require_memory(entries, problem.floor, f"rank={problem.options.rank}", "Use a lower rank or a smaller batch.")
        self.problem = problem.subsample(size, problem.options.seed).gathered()
        self.costs = self.problem.dense_cost()
        self.a, self.b = self.problem.x.weights, self.problem.y.weights
        self.mass = torch.ones_like(self.a[..., :1])
        spread = centre(self.costs, self.a, self.b)[2]
        if not problem.options.balanced:
            self._relax(positive(spread))
            spread = centre(self.costs, self.a, self.b)[2]
        # What centring could not remove is still a floor under the rounding error.
        self.spread = problem.pool.first(positive(spread.maximum(self.a @ self.costs.abs() @ self.b.mT)))

    def _relax(self, spread: Tensor) -> None:
        """Reweigh by a rough unbalanced Sinkhorn, so that no component is spent on what will be dropped."""
        x, y = self.problem.sides
        costs, log_a, log_b = self.costs + x.offsets.mT + y.offsets, self.a.log().mT, self.b.log()
        g = torch.zeros_like(self.b)
        for stage in reversed(range(RELAXED_STAGES)):
            epsilon = RELAXED_EPSILON * 4**stage * spread.clamp(max=min(x.rho, y.rho))
            for _ in range(RELAXED_SWEEPS):
                f = -epsilon / (1 + epsilon / x.rho) * (log_b + (g - costs) / epsilon).logsumexp(-1, keepdim=True)
                g = -epsilon / (1 + epsilon / y.rho) * (log_a + (f - costs) / epsilon).logsumexp(-2, keepdim=True)
        log_a, log_b = (log_a - f / x.rho).mT, log_b - g / y.rho
        self.a, self.b = log_a.softmax(-1), log_b.softmax(-1)
        give_x, give_y = 1 / x.rho, 1 / y.rho
        log_mass = give_y * log_a.logsumexp(-1, keepdim=True) + give_x * log_b.logsumexp(-1, keepdim=True)
        self.mass = (log_mass / (give_x + give_y)).clamp(-25, 25).exp()

    def _components(self, factors: Pair, multipliers: Tensor) -> Components:
        problem = self.problem
        g = factors[0].sum(-1, keepdim=True) * self.mass
        means = means_of(problem, factors)
        if not problem.options.g_is_free:  # give the largest cluster the largest mass
            order = g.argsort(-2).gather(-2, problem.floor.argsort(-2).argsort(-2))
            means = means[0].take_along_dim(order, -2), means[1].take_along_dim(order, -2)
            g, multipliers = problem.floor, multipliers.take_along_dim(order[None], -2)
        return Components(problem, means, g.maximum(problem.floor), multipliers)

    def paired_clusters(self) -> Components:
        """Pair the points by a rough Sinkhorn, then cluster the pairs.

        The idea is Transport Clustering's (Schmidt, Halmos and Raphael 2026).
        """
        flip = self._should_flip()
        costs = self.costs.mT.where(flip, self.costs).contiguous()
        a, b = self.b.where(flip, self.a), self.a.where(flip, self.b)
        partners, potential = pair(costs, a, b)
        distances = swap_costs((costs - potential) @ partners.mT)
        rows = cluster(distances, a, self.problem.rank, self.problem.alive, self.problem.options.seed)
        sizes = rows.sum(-1, keepdim=True)
        columns = rows @ partners
        within = ((rows / sizes) @ costs * columns).sum(-1, keepdim=True) / sizes
        price = columns @ potential.mT / sizes
        multipliers = torch.stack([price, within - price])
        return self._components(
            (columns.where(flip, rows), rows.where(flip, columns)), multipliers.flip(0).where(flip, multipliers)
        )

    def _should_flip(self) -> Tensor:
        """Whether to cluster y rather than x, by a rule that makes the start symmetric in the two.

        The side with fewer points comes first: if the rank allows, each of them gets its own component.
        """
        costs = self.costs.abs() / self.spread
        rows, columns = self.a @ (costs @ self.b.mT).sqrt(), (self.a @ costs).sqrt() @ self.b.mT
        n, m = ((side.weights > 0).sum(-1, keepdim=True) for side in self.problem.sides)
        return (m < n) | ((m == n) & (columns < rows))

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
        return self._components((rows, partners @ (columns / h)), torch.stack([price, within - price]))


def means_of(problem: Problem, factors: Pair) -> Pair:
    x, y = (
        side.moments(factor / factor.sum(-1, keepdim=True)) for side, factor in zip(problem.sides, factors, strict=True)
    )
    return x, y


def _even_g(problem: Problem) -> Tensor:
    if not problem.options.g_is_free:
        return problem.floor
    g = torch.ones_like(problem.floor) if problem.alive is None else problem.alive.to(problem.floor.dtype) + 1e-12
    return g / g.sum(-2, keepdim=True)


def _onto_marginals(factor: Tensor, weights: Tensor, g: Tensor) -> Tensor:
    for _ in range(10):
        factor = factor * (weights / positive(factor.sum(-2, keepdim=True)))
        factor = factor * (g / factor.sum(-1, keepdim=True))
    return factor


def random_factors(problem: Problem) -> Pair:
    """Random entries, scaled onto the marginals."""
    g, seed = _even_g(problem), 2 * problem.options.seed
    x, y = (
        _onto_marginals(noise(side.weights[..., 0, :], problem.rank, seed + index).to(g.dtype), side.weights, g)
        for index, side in enumerate(problem.sides)
    )
    return x, y


def amplified(problem: Problem, factors: Pair) -> Pair:
    """Grow what little tells near-independent factors' components apart, until there is a gap to anneal by."""
    g, grown = _even_g(problem), list(factors)
    for turn in range(AMPLIFYING_TURNS):
        side = problem.sides[turn % 2]
        costs = problem.gradients(means_of(problem, (grown[0], grown[1])))[turn % 2]
        costs = costs if side.features is None else costs @ side.features
        costs = costs - (g * costs).sum(-2, keepdim=True)
        costs = costs / positive(g.mT @ costs.abs() @ side.weights.mT)
        grown[turn % 2] = _onto_marginals((-2 * costs).softmax(-2) + 1e-6, side.weights, g)
    return grown[0], grown[1]


def rank2_factors(problem: Problem) -> Pair:
    """The paper's start, lambda a1 g1^T + (1 - lambda) a2 g2^T, with a1 and g1 rising linearly.

    Lambda is taken over positive weights only; with a zero among them the start would be the independent plan.
    """
    g = _even_g(problem).mT
    vectors = problem.x.weights, problem.y.weights, g.where(g > 1e-9, 0)
    mix = torch.stack([vector.where(vector > 0, 1).amin(-1, keepdim=True) for vector in vectors]).amin(0) / 2

    def split(vector: Tensor, support: Tensor) -> Pair:
        ramp = ((support > 0).cumsum(-1) * (support > 0)).to(vector.dtype)
        first = ramp / ramp.sum(-1, keepdim=True)
        return first, (vector - mix * first) / (1 - mix)

    g1, g2 = split(g, vectors[2])
    x, y = (mix * g1.mT * first + (1 - mix) * g2.mT * second for first, second in (split(v, v) for v in vectors[:2]))
    return x, y


def earlier_components(problem: Problem, plan: LowRankPlan) -> Components:
    """The components of an earlier plan, over the points as they are now."""
    if plan.g.shape[-1] != problem.rank:
        raise ValueError(f"init must hold a plan of rank {problem.rank}, got rank {plan.g.shape[-1]}")
    like = problem.floor
    x, y = (
        factor.means(side).to(like).nan_to_num(0) for factor, side in zip(plan._factors, problem.sides, strict=True)
    )
    g = plan.g[..., None].to(like).nan_to_num(1.0)
    g = (g / g.sum(-2, keepdim=True)).maximum(problem.floor) if problem.options.g_is_free else problem.floor
    multipliers = torch.stack([0 * g, 0 * g]) if plan._multipliers is None else plan._multipliers.to(like).nan_to_num(0)
    return Components(problem, (x, y), g, multipliers)
