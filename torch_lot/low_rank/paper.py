"""The paper's own algorithms, as options: Algorithm 3 with a full projection at each step.

That projection is by LR-Dykstra (Algorithm 2), by LR-IBP or by Newton's method on their dual. It can hold g above a
floor, or fixed (LOT-F). The step is constant, the theorems', or annealed. `baselines.as_printed` has them line by line.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.algebra import leading_subspace, sinkhorn_scalings
from torch_lot._runtime.device import decomposed, widest_float
from torch_lot._runtime.records import Pair, select
from torch_lot._runtime.sampling import noise, uniform
from torch_lot._runtime.tuning import COOLING, LOG_ZERO, RIDGE
from torch_lot.costs.operators import CostOperator
from torch_lot.low_rank import tuning
from torch_lot.low_rank.factor import Factor, Factors, Logits
from torch_lot.low_rank.kmeans import cluster
from torch_lot.low_rank.problem import Problem, Sums
from torch_lot.low_rank.reference import Descent, Observer, solve_positive
from torch_lot.low_rank.start import Block, Start, pair, swap_costs


def _total(per_component: Tensor) -> Tensor:
    return per_component.sum(-2, keepdim=True)


def floor_of(problem: Problem) -> Tensor:
    """The least mass of each component. With `fixed_g`, its mass."""
    options, ones = problem.options, problem.x.weights.new_ones(*problem.x.weights.shape[:-2], problem.rank, 1)
    if isinstance(options.fixed_g, Tensor):
        g = options.fixed_g.detach().to(ones)[:, None]
        return ones * g / g.sum()
    return ones * (1 / problem.rank if options.fixed_g else 0.0 if options.projection == "ibp" else options.alpha)


class Projection:
    """The KL projection of xi onto the feasible (Q, R, g).

    The softmax keeps the row sums right, so only 2r duals are left: the `correction` of each side's logits. They must
    bring Q^T 1 and R^T 1 to g = exp(`log_target` - both corrections), kept above the floor.
    """

    def __init__(self, problem: Problem, logits: list[Logits], log_target: Tensor, floor: Tensor) -> None:
        self.problem, self.logits, self.log_target, self.floor = problem, logits, log_target, floor
        self.correction = torch.stack([side.correction for side in logits])
        self._last, self._slope = torch.zeros_like(self.correction), torch.zeros_like(floor[..., :1, :])
        self._measure()

    def run(self, aim: Tensor | float) -> "Projection":
        """Update until the `error` is below `aim`, or the budget is spent."""
        options = self.problem.options
        for _ in range(tuning.PAPER_PATIENCE if options.may_sync else tuning.PAPER_FIXED_PATIENCE):
            is_open = self.error > aim
            if options.may_sync and not is_open.any():
                break
            self.correction = (self._newton if options.projection == "newton" else self._dykstra)().where(
                is_open, self.correction
            )
            self._measure()
        return self

    def _g_at(self, correction: Tensor) -> Tensor:
        return (self.log_target - correction.sum(0)).exp().maximum(self.floor)

    def _measure(self) -> None:
        self.logits = [side._replace(correction=own) for side, own in zip(self.logits, self.correction, strict=True)]
        self.sums = self.problem.sums(self.logits, self._slope)
        self.masses, self.g = torch.stack([side.masses for side in self.sums]), self._g_at(self.correction)
        self.error = _total((self.masses - self.g).abs().sum(0)).nan_to_num(torch.inf, torch.inf)

    def _dykstra(self) -> Tensor:
        """Sweeps of Algorithm 2, LR-Dykstra. With no floor it is LR-IBP, and with a fixed g, Sinkhorn a side.

        Dykstra's correction for the floor is the factor by which the floor lifts g, so `_g_at` includes it.
        """
        problem, v = self.problem, torch.ones_like(self.correction)
        kernels = [side.shares(problem.backend) for side in self.logits]
        for _ in range(tuning.DYKSTRA_SWEEPS):
            sides = zip(kernels, v, problem.sides, strict=True)
            sums = [own * (kernel @ (side.weights / (own.mT @ kernel)).mT) for kernel, own, side in sides]
            masses, g = problem.pool.sum(torch.stack(sums)), self._g_at(self.correction + v.log())
            v = v * ((g.log() + masses.log().sum(0)).div(3).exp() if problem.options.g_is_free else g) / masses
        return self.correction + v.log().nan_to_num(0, 0, 0)

    def _newton(self) -> Tensor:
        """The reference's damped Newton step, on both sides' duals. Where g is free, it couples them."""
        masses, g, last = self.masses, self.g, self._last
        lack, grams = g - masses, torch.stack([side.gram for side in self.sums])
        radius = (tuning.GROWTH * last).where(lack * last > 0, last / 2).abs().clamp(min=tuning.RADIUS)
        coupling, ridge = g * (g > self.floor), RIDGE * torch.finfo(g.dtype).eps * masses
        blocks = (grams.sum(-1, keepdim=True) + coupling + lack.abs() / radius + ridge)[..., 0].diag_embed() - grams
        link = coupling[..., 0].diag_embed()
        hessian = torch.cat([torch.cat([blocks[0], link], -1), torch.cat([link, blocks[1]], -1)], -2)
        step = torch.stack(decomposed(solve_positive, hessian, torch.cat([*lack], -2)).chunk(2, -2))
        has_overshot = (self._slope > 0) & (_total((lack * last).sum(0)) < -self._slope / 2)
        retreat = (tuning.RETREAT - 1) * last, tuning.RETREAT * last, tuning.RETREAT * self._slope
        change, self._last, self._slope = select(has_overshot, retreat, (step, step, _total((lack * step).sum(0))))
        return self.correction + change


def delta(old: tuple[list[Logits], list[Sums]], new: tuple[list[Logits], list[Sums]], step: Tensor) -> Tensor:
    """The paper's criterion: the symmetric KL divergence between two iterates, over the squared step."""
    g_old, g_new = ((sums[0].masses + sums[1].masses) / 2 for _, sums in (old, new))
    divergence = (g_new - g_old) * (g_new / g_old).log()
    for before, had, after, has in zip(*old, *new, strict=True):
        divergence = divergence + ((after.field - before.field) * (has.moments - had.moments)).sum(-1, keepdim=True)
        divergence += (after.bias - before.bias + after.correction - before.correction) * (has.masses - had.masses)
    return _total(divergence).abs() / step / step


class _Point(NamedTuple):
    """(Q, R, g) by its `logits`, whose inverse temperature is `sharpness`; and the objective and gradient there."""

    logits: tuple[Pair, Pair]
    sharpness: Tensor
    g: Tensor
    means: Pair
    fields: Pair
    multipliers: Tensor
    objective: Tensor


def solve(
    problem: Problem, cost: CostOperator, start: Start | None, factors: Pair | None, observe: Observer
) -> tuple[Factors, Descent]:
    """Algorithm 3. A constant step goes on from the `factors` themselves, if the start has any."""
    options, block, floor = problem.options, Block(problem), floor_of(problem)
    means, g, prices, _ = start or block.paired_clusters()
    x, y, g, prices, spread, rounding = problem.pool.first(*means, g, prices, block.spread, block.noise)
    if start is None and not options.g_is_free:  # give the largest cluster the largest mass
        order = g.argsort(-2).gather(-2, floor.argsort(-2).argsort(-2))
        x, y = x.take_along_dim(order, -2), y.take_along_dim(order, -2)
    g, fields = g.clamp(min=tuning.TRACE).maximum(floor) if options.g_is_free else floor, problem.fields((x, y))
    within, zero = (x * fields[0]).sum(-1, keepdim=True), torch.zeros_like(spread)
    logs = fields if factors is None else [each.clamp(min=torch.finfo(g.dtype).tiny).log() for each in factors]
    multipliers = torch.stack([within / 2 + prices, within / 2 - prices])
    point = _Point(((logs[0], 0 * g), (logs[1], 0 * g)), zero, g, (x, y), fields, multipliers, zero + torch.inf)

    hot, cold = tuning.PAPER_TEMPERATURES
    constant = None if options.is_adaptive else _constant_step(cost, problem, floor, zero)
    heat, share, residual, steps, converged = zero + hot, zero + tuning.DAMPING, zero + torch.inf, zero, zero > 0
    is_over, last, slack = converged, None, zero
    for count in range(options.budget):
        temperature = (heat * _gap(point, spread, rounding)).maximum(rounding).clamp(min=options.epsilon)
        step = share.where(point.sharpness > 0, 1) / temperature
        if constant is not None and (count > 0 or factors is not None):  # the first step only projects those
            step, temperature = constant * (count > 0), zero + options.epsilon
        aim = tuning.FINAL * (options.tolerance if options.may_sync and constant is None else 0)
        projection = _mirror_step(problem, point, step, temperature, floor).run(aim**0.5 if aim else _exact(g))
        new = _assessed(problem, point, projection, step, temperature, spread)
        # A projection that fails is tried again at a higher temperature.
        is_kept = ~is_over & ((projection.error < tuning.ROUGH) | (constant is not None) | (not options.may_sync))
        observe(projection.logits, projection.sums, new.objective, step, temperature, is_kept)

        centred = _total(new.g * (new.means[0] * new.fields[0]).sum(-1, keepdim=True))
        size = (new.objective.abs() / 2).minimum(centred.abs()).maximum(temperature).maximum(rounding)
        rise, slack = new.objective - point.objective, (options.tolerance * size).maximum(rounding / 4)
        # A short step proves nothing by gaining little.
        length = 1 if constant is None else (step / new.sharpness.maximum(1 / spread)).clamp(max=1)
        gain = rise.abs().maximum(rounding / 4) / length
        measure, is_met = gain / size, gain <= slack
        if options.stop == "delta":
            measure = zero + torch.inf if last is None else delta(last, (projection.logits, projection.sums), step)
            is_met = measure <= options.tolerance
        is_annealed = (heat <= cold) | (temperature <= options.epsilon) | (constant is not None)
        residual, converged = measure.where(is_kept, residual), converged | (is_kept & is_met & is_annealed)
        steps, point, last = steps + ~is_over, select(is_kept, new, point), (projection.logits, projection.sums)
        share = share.where(~(is_kept & is_annealed & (rise > slack)), share / 2)
        heat = (heat * tuning.SLOW_COOLING).clamp(min=cold).where(is_kept, COOLING * heat)
        is_over = (converged & options.may_sync) | new.objective.isnan() | is_over
        if options.may_sync and is_over.all():
            break

    final = (slack / spread.maximum(rounding) / 10).clamp(_exact(g), tuning.FINAL)
    logits = _mirror_step(problem, point, zero, zero, floor).run(final).logits
    sides = zip(logits, problem.sides, strict=True)
    q, r = (Factor.from_logits(own, side.weights, problem.pool, problem.backend) for own, side in sides)
    temperature, is_resolved = (
        1 / point.sharpness.maximum(tuning.TRACE / spread.maximum(rounding)),
        ~(point.objective.abs() < tuning.DIGITS * rounding),
    )
    return (q, r), Descent(
        point.multipliers, temperature, slack, residual, steps, rounding, converged, is_resolved, zero == 0
    )


def _exact(like: Tensor) -> float:
    """The least marginal error that a projection can aim at."""
    return RIDGE * tuning.NOISE * torch.finfo(like.dtype).eps


def _mirror_step(problem: Problem, point: _Point, step: Tensor, temperature: Tensor, floor: Tensor) -> Projection:
    """log xi = (1 - step temperature) log (Q, R, g) - step gradient. The multipliers start the projection."""
    keep, options = 1 - step * temperature, problem.options
    logits = [
        Logits(side.features, keep * field - step * gradient, keep * bias + step * multipliers, torch.zeros_like(bias))
        for side, (field, bias), gradient, multipliers in zip(
            problem.sides, point.logits, point.fields, point.multipliers, strict=True
        )
    ]
    within = (point.means[0] * point.fields[0]).sum(-1, keepdim=True)
    log_target = point.g.log() + step * (within - options.epsilon * point.g.log() - point.multipliers.sum(0))
    return Projection(problem, logits, log_target if options.g_is_free else log_target * 0 + LOG_ZERO, floor)


def _assessed(
    problem: Problem, old: _Point, projection: Projection, step: Tensor, temperature: Tensor, spread: Tensor
) -> _Point:
    """The point that a projection reached. Its objective has the projection's error at the multipliers' price."""
    options, (x, y), floor = problem.options, projection.sums, projection.floor
    g, means = ((x.masses + y.masses) / 2).maximum(floor), (x.moments / x.masses, y.moments / y.masses)
    fields, sharpness = problem.fields(means), step + (1 - step * temperature) * old.sharpness
    within = (means[0] * fields[0]).sum(-1, keepdim=True)
    # A short step's correction mostly repairs the last projection, and says little about the multipliers.
    multipliers = old.multipliers + projection.correction / step.maximum(sharpness / 2).maximum(tuning.FINAL / spread)
    # As a component's partner moves, its multiplier follows the change in its own mean cost.
    multipliers += within - torch.stack(
        [(own * field).sum(-1, True) for own, field in zip(means, old.fields, strict=True)]
    )
    # They share the rest of the gradient in g, unless a bound on g takes it.
    rest = within - options.epsilon * g.log() - multipliers.sum(0)
    multipliers += options.g_is_free * rest.where(projection.g > floor, rest.relu()) / 2
    objective = _total(g * within + (y.masses - x.masses) * (multipliers[0] - multipliers[1]) / 2)
    objective = objective + x.penalty + y.penalty + options.epsilon * _total(g * g.log())
    x_logits, y_logits = ((side.field, side.bias + side.correction) for side in projection.logits)
    return _Point((x_logits, y_logits), sharpness, g, means, fields, multipliers, objective)


def _gap(point: _Point, spread: Tensor, rounding: Tensor) -> Tensor:
    """The median extra cost of swapping a component's targets with those of its nearest rival."""
    swaps = swap_costs(point.means[0] @ point.fields[0].mT)
    nearest = swaps.where(swaps > rounding, torch.inf).amin(-1, keepdim=True)
    nearest = nearest.where(nearest < torch.inf, spread)
    return nearest.where((nearest.mT <= nearest).to(spread.dtype) @ point.g >= 0.5, torch.inf).amin(-2, keepdim=True)


def _constant_step(cost: CostOperator, problem: Problem, floor: Tensor, zero: Tensor) -> Tensor:
    """The user's, or the theorems': 1 / (2 L) for a free g and 1 / L for LOT-F, where L is the relative smoothness."""
    options = problem.options
    if not isinstance(options.step, str):
        return zero + options.step
    *batch, _, m = cost.shape
    vector = uniform(torch.arange(m, device=cost.device), 0).to(cost.dtype)[:, None].expand(*batch, m, 1)
    vector = leading_subspace(lambda vector: cost.T @ (cost @ vector), vector, tuning.POWER_ITERATIONS)
    norm = torch.linalg.vector_norm(cost @ vector, dim=-2, keepdim=True).to(widest_float(cost.device))
    if options.g_is_free:
        in_factors, in_g = math.sqrt(2) * norm / options.alpha**2, (options.epsilon + 2 * norm) / options.alpha**3
        bound = 2 * math.sqrt(3) * torch.hypot(in_factors, in_g)
    else:
        bound = math.sqrt(2) * ((norm / floor.amin(-2, keepdim=True)).square() + options.epsilon**2).sqrt()
    return bound.where(bound > 0, 1).reciprocal().to(cost.dtype).clamp(min=torch.finfo(cost.dtype).tiny)


def named_start(problem: Problem) -> tuple[Start, Pair | None]:
    """For `init` "kmeans", "random" or "rank2". The last two are factors, which come too."""
    options = problem.options
    if options.init == "kmeans":
        return _matched_clusters(problem), None
    g = torch.full_like(floor_of(problem), 1 / problem.rank) if options.g_is_free else floor_of(problem)
    factors = _random_factors(problem, g) if options.init == "random" else _rank2_factors(problem, g.mT)
    factors = _amplified(problem, factors, g) if options.is_adaptive else factors
    means = problem.x.means(factors[0]), problem.y.means(factors[1])
    return Start(means, g, 0 * g, tuning.HOT), None if options.is_adaptive else factors


def _matched_clusters(problem: Problem) -> Start:
    """Cluster each cloud by its costs to the other, then match the clusters."""
    block = Block(problem)
    costs, a, b = block.costs / block.spread.maximum(block.noise), block.sample.x.weights, block.sample.y.weights
    (rows, g), (columns, h) = (
        cluster(swap_costs(-(each * other) @ each.mT), own, problem.rank, problem.options.seed)
        for each, own, other in ((costs, a, b), (costs.mT, b, a))
    )
    partners = pair(rows @ block.costs @ columns.mT, g.mT, h.mT, block.noise, problem.options.may_sync)[0]
    return block.start_from((rows, partners @ columns), g)


def _onto_marginals(factor: Tensor, weights: Tensor, g: Tensor) -> Tensor:
    u, v = sinkhorn_scalings(factor.mT, weights, g.mT, tuning.PAIRING_SWEEPS)
    return v.mT * factor * u


def _random_factors(problem: Problem, g: Tensor) -> Pair:
    seed = 2 * problem.options.seed
    x, y = (
        _onto_marginals(noise(side.weights[..., 0, :], problem.rank, seed + index).to(g.dtype), side.weights, g)
        for index, side in enumerate(problem.sides)
    )
    return x, y


def _rank2_factors(problem: Problem, g: Tensor) -> Pair:
    """The paper's start, lambda a1 g1^T + (1 - lambda) a2 g2^T, with a1 and g1 rising linearly.

    Lambda is taken over positive weights only; with a zero among them the start would be the independent plan.
    """
    vectors = problem.x.weights, problem.y.weights, g
    mix = torch.stack([vector.where(vector > 0, 1).amin(-1, keepdim=True) for vector in vectors]).amin(0) / 2

    def split(vector: Tensor) -> Pair:
        ramp = ((vector > 0).cumsum(-1) * (vector > 0)).to(vector.dtype)
        first = ramp / ramp.sum(-1, keepdim=True)
        return first, (vector - mix * first) / (1 - mix)

    g1, g2 = split(g)
    x, y = (mix * g1.mT * first + (1 - mix) * g2.mT * second for first, second in map(split, vectors[:2]))
    return x, y


def _amplified(problem: Problem, factors: Pair, g: Tensor) -> Pair:
    """Update Q and R in turn, to move them away from the independent plan."""
    grown = list(factors)
    for turn in range(tuning.AMPLIFYING_TURNS):
        own, side, other = turn % 2, problem.sides[turn % 2], problem.sides[1 - turn % 2]
        costs = problem.field(own, other.means(grown[1 - own]))
        costs = costs if side.features is None else costs @ side.features
        costs = costs - _total(g * costs)
        unit = g.mT @ costs.abs() @ side.weights.mT
        shares = (-tuning.AMPLIFYING_SHARPNESS * costs / unit.where(unit > 0, 1)).softmax(-2)
        grown[own] = _onto_marginals(shares + tuning.NEGLIGIBLE, side.weights, g)
    return grown[0], grown[1]
