"""The descent of `reference.py`, under the same names. Every member takes its steps, in float64."""

from typing import NamedTuple

import triton
import triton.language as tl

from torch_lot._backends.gpu.team import SHORT, SLOTS, in_memory, meet, slot_of
from torch_lot._runtime import tuning as limits
from torch_lot.low_rank import tuning
from torch_lot.low_rank.kernels import layout
from torch_lot.low_rank.kernels.layout import (
    CROSS,
    OFFSET,
    PENALTY,
    Work,
    components,
    flag,
    machine_epsilon,
    record,
    wide,
)
from torch_lot.low_rank.kernels.points import BLOCK, TILE, block_of, component_masses, sums_of, sweep
from torch_lot.low_rank.kernels.start import sample_of

# The slot in which a member leaves its part of the `Target`.
PART = tl.constexpr(6)
# Up to this rank, the matrix of Newton's step stays in registers.
RESIDENT_RANK = tl.constexpr(64)


class Duals(NamedTuple):
    """Its means are in the plan."""

    g: tl.tensor
    prices: tl.tensor
    correction: tl.tensor
    within: tl.tensor
    temperature: tl.tensor


class StopRule(NamedTuple):
    objective: tl.tensor
    change: tl.tensor
    size: tl.tensor
    residual: tl.tensor
    pace: tl.tensor
    steps: tl.tensor
    converged: tl.tensor


class NewtonRule(NamedTuple):
    slope: tl.tensor
    least: tl.tensor
    waited: tl.tensor
    stalls: tl.tensor


class Stage(NamedTuple):
    """How far the descent is on one sample."""

    passes_left: tl.tensor
    polished: tl.tensor
    is_settled: tl.tensor
    is_over: tl.tensor


class Shares(NamedTuple):
    """What the Gram matrices show. Each component's `softness` is the mass that it shares with the others, and its
    `overlap` the greatest cosine that it has with one on both sides."""

    masses_x: tl.tensor
    masses_y: tl.tensor
    softness_x: tl.tensor
    softness_y: tl.tensor
    overlap: tl.tensor
    mixing: tl.tensor
    g: tl.tensor
    lack: tl.tensor


class Target(NamedTuple):
    """What the moments show: see `Pass._look_ahead`, `Iterate.prices_at` and `_rounding_cost`."""

    within: tl.tensor
    turn: tl.tensor
    curvatures: tl.tensor
    across: tl.tensor
    independent: tl.tensor


@triton.jit
def descend(work: Work, is_warm: tl.tensor) -> None:
    """`reference.solve`, from the start in the plan."""
    options, NUMBERS, never = work.options, work.NUMBERS, wide(float("inf"))
    noise, spread = tl.load(NUMBERS + layout.NOISE), tl.load(NUMBERS + layout.TEMPERATURE)
    temperature = tl.where(is_warm, wide(tuning.WARM), tuning.HOT) * spread
    temperature = tl.maximum(temperature, tl.maximum(noise, options.epsilon))
    _begin(work, temperature)
    progress = StopRule(never, never, tl.maximum(spread, temperature), never, wide(1), 0, flag(False))
    first = tl.where(work.sizes.annealing > 0, 0, 1)
    for level in range(first, 2):
        is_rough = level == 0
        sample = sample_of(work, is_rough)
        points = tl.minimum(tl.load(NUMBERS + layout.POINTS), tl.load(NUMBERS + layout.POINTS + 1)).to(tl.int32)
        points = tl.where(is_rough, tl.minimum(sample.n, sample.m), points)
        progress = StopRule(never, progress.change, progress.size, progress.residual, progress.pace, progress.steps,
                            progress.converged)  # fmt: skip
        passes = tuning.PASSES_A_STEP * options.budget + tuning.SPARE_PASSES
        is_small = (points <= tuning.POLISHED_POINTS) & options.has_tolerance
        search, stage = NewtonRule(wide(0), never, 0, 0), Stage(passes, 0, flag(False), flag(False))
        while not stage.is_over:
            is_new = stage.passes_left == passes
            entropy = sweep(work, sample, CROSS, temperature, 0, 2, is_new)
            temperature, progress, search, stage = _step(
                work, temperature, progress, search, stage, entropy, is_rough, is_small, is_new,
                is_new & (first == level) & ~is_warm,
            )  # fmt: skip


@triton.jit(noinline=True)
def _begin(work: Work, temperature: tl.tensor) -> None:
    g = tl.load(work.plan.G + components(work)).to(tl.float64)
    prices = tl.load(work.plan.PRICES + components(work)).to(tl.float64)
    _keep(work, Duals(tl.where(g > tuning.EMPTY, g, 0.0), prices, 0 * g, _within(work), temperature), 0 * g)


@triton.jit(noinline=True)
def _step(work: Work, temperature: tl.tensor, progress: StopRule, search: NewtonRule, stage: Stage, entropy: tl.tensor,
          is_rough: tl.tensor, is_small: tl.tensor, is_new: tl.tensor,
          is_fresh: tl.tensor) -> tuple[tl.tensor, StopRule, NewtonRule, Stage]:  # fmt: skip
    """The body of `reference.descend`, after its pass."""
    options, NUMBERS, never = work.options, work.NUMBERS, wide(float("inf"))
    noise, epsilon = tl.load(NUMBERS + layout.NOISE), options.epsilon
    passes_left, polished, is_settled, floor = (
        stage.passes_left - 1,
        stage.polished,
        stage.is_settled,
        tl.maximum(noise, epsilon),
    )
    iterate = Duals(_kept(work, 1), _kept(work, 2), _kept(work, 3), _kept(work, 4), temperature)
    move = tl.where(is_new, 0.0, _kept(work, 5))
    shares = _shares(work)
    target, g, lack = _target(work, shares), shares.g, shares.lack

    is_polishing, tolerated = is_small & (polished < tuning.POLISH_PASSES), options.tolerance * progress.size
    slack = tl.maximum(tl.where(is_small, tuning.POLISH * tolerated, tolerated), noise / 4)

    # Pass._judge_temperature
    blur = temperature * tl.sum(shares.softness_x + shares.softness_y, 0) / 2
    allowed = tuning.BLUR * tolerated - tl.maximum(temperature - tl.minimum(options.rho_x, options.rho_y) - epsilon, 0)
    softness = tl.minimum(shares.softness_x / shares.masses_x, shares.softness_y / shares.masses_y)
    is_crisp = tl.sum(g * softness, 0) <= tuning.CRISP
    is_lowest = temperature <= tl.maximum(tuning.COLDEST * tolerated, floor)
    is_cold, is_unmixed = is_lowest | (is_crisp & (blur <= allowed)), temperature * shares.mixing <= allowed
    is_clear, is_frozen = is_unmixed | is_lowest, is_crisp & is_fresh & ~is_lowest

    # Pass._judge_balance
    imbalance, prices = tl.sum(tl.abs(lack), 0), iterate.prices + temperature * iterate.correction
    rounding = target.across / imbalance - tl.sum(tl.abs(lack) * iterate.within / 2 + lack * prices, 0)
    rounding = tl.where(imbalance <= tuning.NOISE * machine_epsilon(work), 0.0, tl.abs(rounding))
    blurs = tl.where(is_settled, tuning.SETTLED_ROUNDING, tuning.ROUGH_ROUNDING)
    allowance = blurs * tl.maximum(blur, tuning.COLDEST * tolerated)
    if progress.converged & ~is_settled:
        allowance = tl.maximum(tuning.ROUGH_ROUNDING * slack, progress.change)
    is_balanced = (imbalance < tuning.ROUGH) & (rounding <= tl.maximum(allowance, noise / 4)) & ~is_frozen
    tolerated = tl.maximum(tolerated, noise / 4)
    final = tl.maximum(tuning.FINAL_ROUNDING * tl.where(is_polishing, slack, tolerated), noise / 4)
    is_feasible = (imbalance <= tuning.FINAL) & (rounding <= final)

    # Pass._look_ahead
    cost, logs = tl.sum(g * target.within + lack * (prices + target.turn / 2), 0), tl.log(g)
    objective = cost + epsilon * (entropy + tl.sum(g * logs, 0))
    for side in tl.static_range(2):
        objective += tl.load(NUMBERS + OFFSET + side) + tl.load(NUMBERS + PENALTY + side)
    apart = (tuning.MERGING_OVERLAP - shares.overlap) / (tuning.MERGING_OVERLAP - tuning.SAFE_OVERLAP)
    apart = tl.where(is_cold, 1.0, tl.minimum(tl.maximum(apart, tuning.WAITING_STEP), 1.0))
    ways = progress.pace * apart * g / (g + tuning.EMPTY)
    motion = tl.sum(g * ways * tl.abs(target.curvatures), 0)

    # The stop rule: StopRule.after, and descend.
    is_step = is_balanced & ~is_settled
    if is_step:
        rise = objective - progress.objective
        gain = tl.maximum(tl.abs(rise), tl.minimum(motion, progress.change))
        has_risen = rise > tl.where(progress.converged, slack, tolerated + tl.where(is_clear, 0.0, blur))
        pace = tl.where(is_clear, progress.pace, tl.minimum(progress.pace * tuning.RECOVERY, 1.0))
        size = tl.maximum(tl.minimum(tl.abs(objective) / 4, tl.abs(cost)), floor)
        residual = tl.where(progress.converged, progress.residual, gain / progress.size)
        converged = progress.converged | (is_clear & (gain <= tolerated) & ~is_rough)
        is_settled = converged & ((gain <= slack) | ~is_polishing) & options.has_tolerance
        pace = tl.where(has_risen, progress.pace / 2, pace)
        progress = StopRule(objective, tl.abs(rise), size, residual, pace, progress.steps + 1, converged)
    is_spent = (progress.steps + is_rough >= options.budget) | (passes_left < 2 * tuning.FINAL_PASSES)
    is_settled |= is_spent & ~is_rough
    waited = search.waited + ~(imbalance < tuning.HEADWAY * search.least)
    is_stalled = ~is_step & (waited >= tuning.STALL_PASSES + tuning.STALL_GROWTH * search.stalls)
    polished = tl.where(is_spent | (is_stalled & is_settled), tuning.POLISH_PASSES, polished + progress.converged)
    is_done = tl.where(is_rough, is_spent | is_stalled | (is_step & is_cold), is_settled & is_clear & is_feasible)
    is_faint = tl.abs(objective) < tuning.DIGITS * noise
    is_lost = (search.stalls > tuning.NARROW_STALLS) | (is_step & is_faint)
    is_over = is_done | ~(tl.abs(objective) < never) | (is_lost & options.may_widen) | (passes_left == 0)

    if is_over:
        is_resolved = (is_unmixed | (temperature > noise)) & ~is_faint & (tl.abs(objective) < never)
        MULTIPLIERS, pay = work.plan.MULTIPLIERS + components(work), (target.within - epsilon * logs) / 2
        if work.team.member == 0:
            tl.store(MULTIPLIERS, pay + prices + target.turn / 2)
            tl.store(MULTIPLIERS + work.R, pay - prices - target.turn / 2)
        if ~is_rough:
            record(work, layout.TEMPERATURE, temperature)
            record(work, layout.SLACK, slack)
            record(work, layout.RESIDUAL, progress.residual)
            record(work, layout.STEPS, progress.steps)
            record(work, layout.CONVERGED, progress.converged & is_feasible)
            record(work, layout.IS_RESOLVED, is_resolved)
            record(work, layout.IS_USEFUL, ~(cost > target.independent + noise))
            has_stalled = ~(progress.converged & is_feasible) & (progress.steps < options.budget)
            if options.may_widen & (~is_resolved | has_stalled):
                record(work, layout.STATE, layout.WIDE)
    else:
        # Newton's step on the prices. Then a mirror step and a lower temperature, or after a stall a higher one.
        may_change = passes_left >= tuning.FINAL_PASSES
        moves_on = is_balanced & ~(is_settled & is_clear) & may_change
        reheats = (is_stalled | is_frozen) & ~moves_on & may_change
        change, move, slope = _newton(work, shares, temperature, move, tl.where(moves_on, 0.0, search.slope))
        iterate = Duals(iterate.g, iterate.prices, iterate.correction + change, iterate.within, temperature)
        if moves_on | reheats:
            is_still = is_settled | (tl.minimum(motion, progress.change) < tuning.STILL * temperature)
            cooling = tl.where(is_still, wide(tuning.FAST_COOLING), wide(tuning.SLOW_COOLING))
            if is_polishing & progress.converged & ~is_settled:
                cooling = 1 - progress.pace * (1 - cooling)
            elif is_cold & ~is_feasible:
                cooling = wide(1)
            cooled = tl.maximum(temperature * tl.where(moves_on, cooling, limits.COOLING), floor)
            ways = tl.where(moves_on & ~is_settled, tuning.DAMPING * ways, 0.0)
            iterate = _towards(work, iterate, shares, target, ways, cooled)
            move, search = (
                tl.where(reheats, move / limits.COOLING, 0.0),
                NewtonRule(wide(0), never, 0, search.stalls + reheats),
            )
        else:
            search = NewtonRule(slope, tl.minimum(search.least, imbalance), waited, search.stalls)
        _keep(work, iterate, move)
    return iterate.temperature, progress, search, Stage(passes_left, polished, is_settled, is_over)


@triton.jit
def _kept(work: Work, slot: tl.constexpr) -> tl.tensor:
    return tl.load(slot_of(work.team, slot, tl.float64) + components(work))


@triton.jit
def _keep(work: Work, iterate: Duals, move: tl.tensor) -> None:
    """The iterate and Newton's last step, for the next step; and in the plan `Iterate.logits`, for the next pass."""
    vectors = iterate.g, iterate.prices, iterate.correction, iterate.within, move
    for index in tl.static_range(5):
        in_memory(work.team, 1 + index, vectors[index])
    plan, k, pay = work.plan, components(work), (iterate.within - work.options.epsilon * tl.log(iterate.g)) / 2
    if work.team.member == 0:
        for side in tl.static_range(2):
            bias = (pay + iterate.prices * (1 - 2 * side)) / iterate.temperature
            tl.store(plan.BIAS + k + side * work.R, tl.where(iterate.g > 0, bias, limits.LOG_ZERO))
        tl.store(plan.CORRECTION + k, iterate.correction)


@triton.jit
def _means(work: Work, side: tl.tensor, c: tl.tensor) -> tl.tensor:
    return tl.load(block_of(work.plan.MEANS, work, side, c)).to(tl.float64)


@triton.jit
def _within(work: Work) -> tl.tensor:
    R: tl.constexpr = work.R
    within = tl.full([R], 0, tl.float64)
    for left in range(0, work.clouds.d, BLOCK // R):
        c = tl.arange(0, BLOCK // R) + left
        within += tl.sum(_means(work, 0, c) * _means(work, 1, c), 1)
    return within


@triton.jit
def _links(work: Work, side: tl.tensor, others: tl.tensor) -> tl.tensor:
    return tl.where(components(work)[:, None] == others[None, :], 0.0, sums_of(work, side, work.clouds.D + others))


@triton.jit
def _inverse_norms(work: Work, side: tl.tensor, k: tl.tensor) -> tl.tensor:
    R: tl.constexpr = work.R
    return 1 / tl.sqrt(tl.load(work.SUMS + (k + work.clouds.D + (work.clouds.D + R) * side) * R + k) + tuning.TRACE)


@triton.jit
def _shares(work: Work) -> Shares:
    k, masses_x, masses_y = components(work), component_masses(work, 0), component_masses(work, 1)
    R: tl.constexpr = work.R
    softness_x, softness_y, overlap, mixing = 0 * masses_x, 0 * masses_x, 0 * masses_x, 0 * masses_x
    for left in range(0, R, BLOCK // R):
        others = tl.arange(0, BLOCK // R) + left
        x, y = _links(work, 0, others), _links(work, 1, others)
        softness_x, softness_y, mixing = (
            softness_x + tl.sum(x, 1),
            softness_y + tl.sum(y, 1),
            mixing + tl.sum(tl.minimum(x, y), 1),
        )
        x *= _inverse_norms(work, 0, k)[:, None] * _inverse_norms(work, 0, others)[None, :]
        y *= _inverse_norms(work, 1, k)[:, None] * _inverse_norms(work, 1, others)[None, :]
        overlap = tl.maximum(overlap, tl.max(tl.minimum(x, y), 1))
    lack = masses_y / tl.sum(masses_y, 0) - masses_x / tl.sum(masses_x, 0)
    return Shares(
        masses_x, masses_y, softness_x, softness_y, overlap, tl.sum(mixing, 0), (masses_x + masses_y) / 2, lack
    )


@triton.jit
def _target(work: Work, shares: Shares) -> Target:
    """The first few members share out the coordinates."""
    R: tl.constexpr = work.R
    team, k, WIDTH = work.team, components(work), BLOCK // R
    parts = tl.minimum(tl.minimum(team.size, SHORT), (work.clouds.d + WIDTH - 1) // WIDTH)
    if team.member < parts:
        over, under = tl.maximum(-shares.lack, 0.0)[:, None], tl.maximum(shares.lack, 0.0)[:, None]
        zero = tl.full([R, BLOCK // R], 0, tl.float64)
        within, turn, curvatures, across, independent = zero, zero, zero, zero, zero
        for left in range(team.member * WIDTH, work.clouds.d, parts * WIDTH):
            c = tl.arange(0, BLOCK // R) + left
            x, new_x = _means(work, 0, c), sums_of(work, 0, c) * (1 / shares.masses_x)[:, None]
            y, new_y = _means(work, 1, c), sums_of(work, 1, c) * (1 / shares.masses_y)[:, None]
            within += new_x * new_y
            turn += x * (new_y - y) - (new_x - x) * y
            curvatures += (new_x - x) * (new_y - y)
            across += x * (over * tl.sum(under * y, 0)[None, :] + under * tl.sum(over * y, 0)[None, :])
            independent += shares.g[:, None] * new_x * tl.sum(shares.g[:, None] * new_y, 0)[None, :]
        sums = within, turn, curvatures, across, independent
        for index in tl.static_range(5):
            tl.store(slot_of(team, PART, tl.float64) + index * R + k, tl.sum(sums[index], 1))
    meet(team)
    return Target(_of_parts(work, parts, 0), _of_parts(work, parts, 1), _of_parts(work, parts, 2),
                  tl.sum(_of_parts(work, parts, 3), 0), tl.sum(_of_parts(work, parts, 4), 0))  # fmt: skip


@triton.jit
def _of_parts(work: Work, parts: tl.tensor, index: tl.constexpr) -> tl.tensor:
    team, members = work.team, tl.arange(0, SHORT)[None, :]
    FIRST = slot_of(team, PART, tl.float64) + index * work.R + components(work)[:, None]
    return tl.sum(tl.load(FIRST + (members - team.member) * SLOTS * team.width, members < parts, 0.0), 1)


@triton.jit
def _towards(
    work: Work, iterate: Duals, shares: Shares, target: Target, ways: tl.tensor, temperature: tl.tensor
) -> Duals:
    """The mirror step, in which each component goes its share of the way."""
    team, clouds = work.team, work.clouds
    WIDTH: tl.constexpr = BLOCK // work.R
    for job in range(team.member, 2 * clouds.D // WIDTH, team.size):
        side, c = job % 2, tl.arange(0, WIDTH) + job // 2 * WIDTH
        new = sums_of(work, side, c) * (1 / tl.where(side == 0, shares.masses_x, shares.masses_y))[:, None]
        old = _means(work, side, c)
        tl.store(block_of(work.plan.MEANS, work, side, c), old + ways[:, None] * (new - old))
    g = tl.where(iterate.g > 0, iterate.g * tl.exp(ways * tl.log(shares.g / iterate.g)), 0.0)
    prices = iterate.prices + iterate.temperature * iterate.correction + ways * target.turn / 2
    within = iterate.within + ways * (target.within - iterate.within - (1 - ways) * target.curvatures)
    return Duals(g, prices, 0 * g, within, temperature)


@triton.jit
def _newton(
    work: Work, shares: Shares, temperature: tl.tensor, last: tl.tensor, slope: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    agreement = shares.lack * last
    if (slope > 0) & (tl.sum(agreement, 0) < -slope / 2):
        change, move, slope = (tuning.RETREAT - 1) * last, tuning.RETREAT * last, tuning.RETREAT * slope
    else:
        radius = tl.maximum(tl.abs(last) * tl.where(agreement > 0, tuning.GROWTH, 0.5), tuning.RADIUS)
        damping = tl.abs(shares.lack) / radius + tuning.NOISE * machine_epsilon(work) * 2 * shares.g
        move = _solve_laplacian(work, shares, temperature, damping)
        change, slope = move, tl.sum(shares.lack * move, 0)
    return change, move, slope


@triton.jit
def _solve_laplacian(work: Work, shares: Shares, temperature: tl.tensor, damping: tl.tensor) -> tl.tensor:
    """By conjugate gradients, with the diagonal as preconditioner. They need no factor, and only a few products."""
    options, x, y = work.options, shares.masses_x, shares.masses_y
    R: tl.constexpr = x.shape[0]
    REAL: tl.constexpr = work.plan.MEANS.dtype.element_ty
    # Under rho, this share of a side's links is masses x masses^T.
    free_x = temperature / tl.maximum(temperature, options.rho_x + options.epsilon)
    free_y = temperature / tl.maximum(temperature, options.rho_y + options.epsilon)
    damping += free_x * x * tl.sum(x, 0) + free_y * y * tl.sum(y, 0)
    diagonal = damping + (1 - free_x) * shares.softness_x + (1 - free_y) * shares.softness_y
    diagonal, damping, x, y = diagonal.to(REAL), damping.to(REAL), x.to(REAL), y.to(REAL)
    # Scaled to a largest entry of 1, so that no square underflows.
    scale = tl.max(tl.abs(shares.lack), 0)
    found, residual, inverse = 0 * x, (shares.lack / scale).to(REAL), 1 / diagonal
    direction, turns = residual * inverse, 0
    size = tl.sum(residual * direction, 0)
    goal = size * machine_epsilon(work).to(REAL)
    if R <= RESIDENT_RANK:
        links = _weighted_links(work, 1 - free_x, 1 - free_y, components(work))
    while (size > goal) & (turns < tuning.CONJUGATE_TURNS * R):
        product = damping * direction
        if work.clouds.has_rho != 0:
            product -= free_x.to(REAL) * x * tl.sum(x * direction, 0) + free_y.to(REAL) * y * tl.sum(y * direction, 0)
        if R <= RESIDENT_RANK:
            product += tl.sum(links * (direction[:, None] - direction[None, :]), 1)
        else:
            DIRECTION, sums = in_memory(work.team, 0, direction), tl.full([R, TILE // R], 0, REAL)
            for left in range(0, R, TILE // R):
                others = tl.arange(0, TILE // R) + left
                block = _weighted_links(work, 1 - free_x, 1 - free_y, others)
                sums += block * (direction[:, None] - tl.load(DIRECTION + others)[None, :])
            product += tl.sum(sums, 1)
        length = size / tl.sum(direction * product, 0)
        found, residual = found + length * direction, residual - length * product
        last, size, turns = size, tl.sum(residual * residual * inverse, 0), turns + 1
        direction = residual * inverse + size / last * direction
    return tl.where(tl.abs(found * scale) < float("inf"), found * scale, 0.0)


@triton.jit
def _weighted_links(work: Work, of_x: tl.tensor, of_y: tl.tensor, others: tl.tensor) -> tl.tensor:
    links = of_x * sums_of(work, 0, work.clouds.D + others) + of_y * sums_of(work, 1, work.clouds.D + others)
    return links.to(work.plan.MEANS.dtype.element_ty)
