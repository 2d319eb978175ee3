"""From the descent's last pass to the loss: the rounding to a feasible plan, the self terms, and the gradient."""

from typing import NamedTuple

import triton
import triton.language as tl

from torch_lot._backends.gpu import status
from torch_lot._backends.gpu.team import LONG, SHORT, dot, meet, total
from torch_lot.low_rank import tuning
from torch_lot.low_rank.kernels import layout
from torch_lot.low_rank.kernels.layout import (
    CENTRED,
    COSINE,
    CROSS,
    MASS,
    OFFSET,
    OWN,
    OWN_OFFSET,
    OWN_VALUE,
    PENALTY,
    SQUARED,
    WEIGHT,
    Given,
    Saved,
    Work,
    components,
    flag,
    machine_epsilon,
    record,
    report,
    wide,
)
from torch_lot.low_rank.kernels.points import (
    BLOCK,
    block_of,
    component_masses,
    count_of,
    features,
    inverse_lengths,
    kl_density,
    masses_at,
    points_at,
    rows_of,
    scale_of,
    shares_of,
    slopes_at_mean,
    sums_of,
    sweep,
    whole,
)

TINY = tl.constexpr(2.0**-1022)


class Mixing(NamedTuple):
    """One side's `rounding`: each component keeps a share of its mass, and gets a share of all that is freed."""

    masses: tl.tensor
    kept: tl.tensor
    gets: tl.tensor


@triton.jit
def finish(work: Work, VALUE: tl.tensor, debias: tl.tensor, is_restart: tl.tensor) -> None:
    """Writes the loss, reports any fault, and leaves in the plan what `pull` needs.

    If a self term must start afresh, it marks that side and stops. It is called again once the new start is there.
    """
    NUMBERS, options = work.NUMBERS, work.options
    if ~is_restart:
        _round(work)
    restarts = 0
    for side in tl.range(2, disable_licm=True):
        if ~is_restart | (tl.load(NUMBERS + layout.RESTARTS + side) != 0):
            restarts += _self_term(work, side, debias, is_restart)
    meet(work.team)
    if restarts == 0:
        noise, converged = tl.load(NUMBERS + layout.NOISE), tl.load(NUMBERS + layout.CONVERGED) != 0
        has_stalled = ~converged & (tl.load(NUMBERS + layout.STEPS) < options.budget)
        converged &= tl.load(NUMBERS + layout.HAS_ENDED) * tl.load(NUMBERS + layout.HAS_ENDED + 1) != 0
        value = _cross_term(work)[1] - (tl.load(NUMBERS + OWN_VALUE) + tl.load(NUMBERS + OWN_VALUE + 1)) / 2
        value = tl.where(debias & (value < 0) & (value >= -noise), 0.0, value).to(VALUE.dtype.element_ty)
        is_hidden = flag(False)
        if (tl.load(NUMBERS + layout.IS_RESOLVED) == 0) & (work.clouds.cost == SQUARED):
            is_hidden = _hides_points(work, tuning.DIGITS * noise)
        if ~(tl.abs(value) < float("inf")):
            value = tl.full([], float("nan"), value.dtype)
            record(work, layout.STATE, layout.INVALID)
        elif options.has_tolerance & (is_hidden | ~converged):
            report(
                work, tl.where(has_stalled, status.STALLED, tl.where(is_hidden, status.UNRESOLVED, status.UNCONVERGED))
            )
        if work.team.member == 0:
            tl.store(VALUE, value)


@triton.jit
def _cross_term(work: Work) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Its transport cost at unit mass, its value, and its mass."""
    NUMBERS = work.NUMBERS
    cost = tl.load(NUMBERS + CENTRED) + tl.load(NUMBERS + OFFSET) + tl.load(NUMBERS + OFFSET + 1)
    value, mass = _with_penalties(work, cost, tl.load(NUMBERS + PENALTY) + tl.load(NUMBERS + PENALTY + 1), 0, 1)
    return cost, value, mass


@triton.jit
def _cost_at_start(work: Work, side: tl.tensor) -> tl.tensor:
    return tl.load(work.NUMBERS + CENTRED + 1 + side) + 2 * tl.load(work.NUMBERS + OWN_OFFSET + side)


@triton.jit
def _clouds_agree(work: Work) -> tl.tensor:
    """See `debiased`."""
    NUMBERS, cost_x, cost_y = work.NUMBERS, _cost_at_start(work, 0), _cost_at_start(work, 1)
    centred, slack = tl.load(NUMBERS + CENTRED), tl.load(NUMBERS + layout.SLACK)
    mismatch = centred - (tl.load(NUMBERS + CENTRED + 1) + tl.load(NUMBERS + CENTRED + 2)) / 2
    if work.clouds.has_rho != 0:
        mismatch = _cross_term(work)[0] - (cost_x + cost_y) / 2
    is_alike = tl.abs(cost_x - cost_y) <= tuning.LIKE_COSTS * tl.abs(cost_x + cost_y) + tl.load(NUMBERS + layout.NOISE)
    return (tl.abs(mismatch) <= slack) & is_alike & (tl.abs(centred) > slack)


@triton.jit
def _mixing(masses: tl.tensor, g: tl.tensor, is_useful: tl.tensor) -> Mixing:
    shares = masses / tl.sum(masses, 0)
    kept = tl.where(is_useful, tl.minimum(g / shares, 1.0), 0.0)
    missing = tl.maximum(g - kept * shares, TINY)
    return Mixing(masses, kept, missing / tl.sum(missing, 0))


@triton.jit
def _collected(mixing: Mixing, moments: tl.tensor) -> tl.tensor:
    kept, moments = mixing.kept[:, None], moments / tl.sum(mixing.masses, 0)
    return kept * moments + mixing.gets[:, None] * tl.sum((1 - kept) * moments, 0)[None, :]


@triton.jit
def _unmixed(mixing: Mixing, means: tl.tensor) -> tl.tensor:
    kept = mixing.kept[:, None]
    return kept * means + (1 - kept) * tl.sum(mixing.gets[:, None] * means, 0)[None, :]


@triton.jit(noinline=True)
def _round(work: Work) -> None:
    """`coupled`. It records the centred costs of the cross plan, of (Q, Q) and of (R, R).

    It leaves the means in FRESH; and in SLOPES, for each of those plans, the mean partner of a share before any mixing.
    """
    k, is_useful = components(work), tl.load(work.NUMBERS + layout.IS_USEFUL) != 0
    R: tl.constexpr = work.R
    masses_x, masses_y = component_masses(work, 0), component_masses(work, 1)
    g = (masses_x / tl.sum(masses_x, 0) + masses_y / tl.sum(masses_y, 0)) / 2
    mixing_x, mixing_y = _mixing(masses_x, g, is_useful), _mixing(masses_y, g, is_useful)
    is_real = k[:, None] < tl.minimum(work.options.rank, tl.minimum(work.clouds.n, work.clouds.m))
    cross, own_x, own_y = 0 * g, 0 * g, 0 * g
    for left in range(0, work.clouds.D, BLOCK // R):
        c = tl.arange(0, BLOCK // R) + left
        x = _collected(mixing_x, sums_of(work, 0, c)) / g[:, None]
        y = _collected(mixing_y, sums_of(work, 1, c)) / g[:, None]
        if work.team.member == 0:
            tl.store(block_of(work.scratch.FRESH, work, 0, c), tl.where(is_real, x, 0.0))
            tl.store(block_of(work.scratch.FRESH, work, 1, c), tl.where(is_real, y, 0.0))
            tl.store(block_of(work.plan.SLOPES, work, 0, c), _unmixed(mixing_x, y))
            tl.store(block_of(work.plan.SLOPES, work, 1, c), _unmixed(mixing_y, x))
            tl.store(block_of(work.plan.SLOPES, work, 2, c), _unmixed(mixing_x, x))
            tl.store(block_of(work.plan.SLOPES, work, 3, c), _unmixed(mixing_y, y))
        cross, own_x, own_y = cross + tl.sum(x * y, 1), own_x - tl.sum(x * x, 1), own_y - tl.sum(y * y, 1)
    if work.team.member == 0:
        tl.store(work.scratch.SOURCES + k, k)
        tl.store(work.scratch.SOURCES + R + k, k)
        tl.store(work.plan.MIXING + k, mixing_x.kept)
        tl.store(work.plan.MIXING + R + k, mixing_x.gets)
        tl.store(work.plan.MIXING + 2 * R + k, mixing_y.kept)
        tl.store(work.plan.MIXING + 3 * R + k, mixing_y.gets)
    record(work, CENTRED, tl.sum(g * cross, 0))
    record(work, CENTRED + 1, tl.sum(g * own_x, 0))
    record(work, CENTRED + 2, tl.sum(g * own_y, 0))
    meet(work.team)


@triton.jit(noinline=True)
def _with_penalties(
    work: Work, cost: tl.tensor, penalty: tl.tensor, first: tl.tensor, second: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """`with_penalties`, for a unit plan between two sides. Returns its value at the best mass, and that mass."""
    slope, constant, weight, log_mass, options = cost + penalty, wide(0), wide(0), wide(0), work.options
    for turn in tl.static_range(2):
        rho = options.rho_x if turn == 0 else options.rho_y
        given = tl.load(work.NUMBERS + WEIGHT + (first if turn == 0 else second))
        if rho < float("inf"):
            slope, constant, weight = slope - rho * tl.log(given), constant + rho * (given - 1), weight + rho
        elif work.clouds.has_rho != 0:
            log_mass = tl.log(given)
    if work.clouds.has_rho == 3:
        log_mass = -slope / weight
    return constant + slope * tl.exp(log_mass) + weight * kl_density(log_mass), tl.exp(log_mass)


@triton.jit
def _self_term(work: Work, side: tl.tensor, debias: tl.tensor, is_restart: tl.tensor) -> tl.tensor:
    """`SelfTerm`, which is 0 without `debias`. Returns 1 if some of its clusters must start afresh."""
    NUMBERS, never = work.NUMBERS, wide(float("inf"))
    cost, penalty, has_ended, must_restart = never, wide(0), flag(True), flag(False)
    if debias & ~_clouds_agree(work):
        # The clusters *explain* the sum of mass x |mean|^2, which is minus their centred cost.
        rank, at_start = (
            tl.minimum(work.options.rank, count_of(work.clouds, side)),
            -tl.load(NUMBERS + CENTRED + 1 + side),
        )
        slack = tl.maximum(tl.load(NUMBERS + layout.SLACK), tuning.NOISE / 4 * machine_epsilon(work) * at_start)
        explained, gain, steps = wide(0), never, 0
        while (gain > slack) & (steps < work.options.budget):  # `lloyd`
            _move_means(work, side, rank, steps == 0)
            sweep(work, whole(work.clouds, work.plan), OWN, wide(0), side, 1, steps == 0)
            before, explained = cost + penalty, _explained(work, side)
            cost, penalty = (
                2 * tl.load(NUMBERS + OFFSET + 2 + side) - explained,
                2 * tl.load(NUMBERS + PENALTY + 2 + side),
            )
            gain, steps = before - cost - penalty, steps + 1
        has_ended = ~(gain > slack)
        if ~is_restart:
            must_restart = _lacks_clusters(work, side, rank, at_start >= tuning.UNINFORMED * explained)
            if must_restart:
                _move_means(work, side, rank, flag(False))  # now, since the start writes over the sums
    if ~is_restart:
        record(work, layout.RESTARTS + side, must_restart)
    if ~must_restart:
        value, at_start, at_end = wide(0), wide(0), wide(0)
        if debias:
            start_penalty = 2 * tl.load(NUMBERS + PENALTY + side)
            value, at_start = _with_penalties(work, _cost_at_start(work, side), start_penalty, side, side)
            found, mass = _with_penalties(work, cost, penalty, side, side)
            if (cost < float("inf")) & (found <= value):
                value, at_start, at_end = found, wide(0), mass
        record(work, OWN_VALUE + side, value)
        record(work, layout.HAS_ENDED + side, has_ended)
        _write_slopes(work, side, _cross_term(work)[2], at_start, at_end)
    return must_restart.to(tl.int32)


@triton.jit(noinline=True)
def _explained(work: Work, side: tl.tensor) -> tl.tensor:
    R: tl.constexpr = work.R
    masses, squares = component_masses(work, side), tl.full([R, BLOCK // R], 0, tl.float64)
    for left in range(0, work.clouds.d, BLOCK // R):
        moments = sums_of(work, side, tl.arange(0, BLOCK // R) + left)
        squares += moments * moments
    return tl.sum(tl.where(masses > 0, tl.sum(squares, 1) / masses, 0.0), 0) / tl.sum(masses, 0)


@triton.jit(noinline=True)
def _lacks_clusters(work: Work, side: tl.tensor, rank: tl.tensor, is_informed: tl.tensor) -> tl.tensor:
    """`SelfTerm._clusters`. It says in SOURCES which would start afresh."""
    is_given = components(work) < tl.minimum(work.clouds.n, work.clouds.m)
    is_alive = (is_given & (component_masses(work, side) > tuning.EMPTY)).to(tl.int32)
    alive, points = (
        tl.where(is_informed, tl.sum(is_alive, 0), 0),
        tl.load(work.NUMBERS + layout.POINTS + side).to(tl.int32),
    )
    is_fresh = tl.where((2 * alive <= rank) | (points <= rank), 1, 1 - is_alive)
    if work.team.member == 0:
        tl.store(work.scratch.SOURCES + components(work) + side * work.R, tl.cumsum(is_fresh, 0) * is_fresh - 1)
    return alive < tl.minimum(points, rank)


@triton.jit(noinline=True)
def _move_means(work: Work, side: tl.tensor, rank: tl.tensor, is_start: tl.tensor) -> None:
    """To those of the last pass, where an empty cluster stays; or at the start, to their SOURCES. Then their bias."""
    team, clouds, k = work.team, work.clouds, components(work)
    R: tl.constexpr = work.R
    masses = tl.where(is_start, 0.0, component_masses(work, side))
    sources = tl.load(work.scratch.SOURCES + k + side * R, is_start, -1.0).to(tl.int32)
    meet(team)
    for left in range(team.member * (BLOCK // R), clouds.D, team.size * (BLOCK // R)):
        c, is_fresh = tl.arange(0, BLOCK // R) + left, (sources >= 0)[:, None]
        fresh = tl.load(work.scratch.FRESH + (c[None, :] + clouds.D * side) * R + sources[:, None], is_fresh, 0.0)
        means = tl.where(is_fresh, fresh.to(tl.float64), sums_of(work, side, c) / masses[:, None])
        tl.store(block_of(work.plan.MEANS, work, 2 + side, c), means, is_fresh | (masses > tuning.EMPTY)[:, None])
    meet(team)
    if team.member == 0:
        squares = tl.full([R, BLOCK // R], 0, tl.float64)
        for left in range(0, clouds.d, BLOCK // R):
            means = tl.load(block_of(work.plan.MEANS, work, 2 + side, tl.arange(0, BLOCK // R) + left)).to(tl.float64)
            squares += means * means
        tl.store(work.plan.BIAS + k + (2 + side) * R, tl.where(k < rank, -tl.sum(squares, 1) / 2, float("-inf")))


@triton.jit(noinline=True)
def _write_slopes(work: Work, side: tl.tensor, mass: tl.tensor, at_start: tl.tensor, at_end: tl.tensor) -> None:
    """From the masses of the cross plan and of the self term. One that is `at_start` has the cross term's shares."""
    team, clouds, plan = work.team, work.clouds, work.plan
    R: tl.constexpr = work.R
    masses, scale, other_scale = component_masses(work, side), scale_of(clouds, side), scale_of(clouds, 1 - side)
    for left in range(team.member * (BLOCK // R), clouds.D, team.size * (BLOCK // R)):
        c = tl.arange(0, BLOCK // R) + left
        _, to_other, to_own = slopes_at_mean(clouds, plan, side, c)
        cross = scale * tl.load(block_of(plan.SLOPES, work, side, c)) + to_other[None, :]
        own = other_scale * tl.load(block_of(plan.SLOPES, work, 2 + side, c)) + to_own[None, :]
        tl.debug_barrier()
        tl.store(block_of(plan.SLOPES, work, side, c), mass * cross - at_start * own)
        means = tl.where(masses[:, None] > 0, sums_of(work, side, c) / masses[:, None], 0.0)
        tl.store(block_of(plan.SLOPES, work, 2 + side, c), -at_end * (other_scale * means + to_own[None, :]))
    record(work, MASS + side, mass - at_start)
    record(work, MASS + 2 + side, -at_end)


@triton.jit(noinline=True)
def _hides_points(work: Work, least: tl.tensor) -> tl.tensor:
    """Whether two rows of x in a row differ, but by a cost of less than this."""
    team, clouds, plan, hidden = work.team, work.clouds, work.plan, 0
    for top in range(team.member * SHORT, clouds.n, team.size * SHORT):
        rows, weights = points_at(clouds, whole(clouds, plan), 0, tl.arange(0, SHORT) + top)
        others, other_weights = points_at(clouds, whole(clouds, plan), 0, (rows + 1) % clouds.n)
        is_real, costs = (weights > 0) & (other_weights > 0), tl.full([SHORT], 0, weights.dtype)
        for left in range(0, clouds.d, SHORT):
            c = tl.arange(0, SHORT) + left
            difference = rows_of(clouds, plan, 0, rows, is_real, c) - rows_of(clouds, plan, 0, others, is_real, c)
            costs += tl.sum(difference * difference, 1)
        hidden += tl.sum(((costs > 0) & (costs < least)).to(tl.int32), 0)
    return total(team, wide(hidden)) > 0


@triton.jit
def factor_of(clouds: Given, plan: Saved, NUMBERS: tl.tensor, term: tl.constexpr, side: tl.tensor,
              i: tl.tensor, R: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """The shares and the masses of these points in a term's unit plan, before any mixing."""
    rows, weights = points_at(clouds, whole(clouds, plan), side, i)
    shares = shares_of(clouds, plan, term, tl.load(NUMBERS + layout.TEMPERATURE), side, rows, weights > 0, R)[0]
    return shares, masses_at(clouds, plan, term, side, i, weights)


@triton.jit
def pull(clouds: Given, plan: Saved, NUMBERS: tl.tensor, side: tl.tensor, i: tl.tensor, upstream: tl.tensor,
         OUT: tl.tensor, R: tl.constexpr) -> None:  # fmt: skip
    """The gradient in these points: for each term, mass x (curvature x point + the mean slope under its shares)."""
    REAL: tl.constexpr = plan.MEANS.dtype.element_ty
    WIDTH: tl.constexpr = SHORT if R <= LONG and tl.float32 == REAL else 16
    k = tl.arange(0, R)
    is_real, own_mass = points_at(clouds, whole(clouds, plan), side, i)[1] > 0, tl.load(NUMBERS + MASS + 2 + side)
    cross, masses = factor_of(clouds, plan, NUMBERS, CROSS, side, i, R)
    cross, curvatures = cross * masses[:, None], masses * tl.load(NUMBERS + MASS + side).to(REAL)
    clusters, masses = 0 * i, 0 * masses
    if own_mass != 0:
        own, masses = factor_of(clouds, plan, NUMBERS, OWN, side, i, R)
        clusters, curvatures = tl.sum(tl.where(own > 0, k[None, :], 0), 1), curvatures + masses * own_mass.to(REAL)
    curvatures *= tl.where(clouds.cost == SQUARED, scale_of(clouds, side), 0.0).to(REAL)
    # Under the cosine, a first turn finds the gradient's part along each point, and the second takes it out.
    radial, scales = 0 * masses, upstream * inverse_lengths(clouds, plan, side, i, is_real)
    for turn in range(tl.where(clouds.cost == COSINE, 0, 1), 2):
        along = 0 * masses
        for left in range(0, clouds.d, WIDTH):
            c = tl.arange(0, WIDTH) + left
            found = dot(cross, tl.load(plan.SLOPES + (c[None, :] + clouds.D * side) * R + k[:, None]))
            found += masses[:, None] * tl.load(
                plan.SLOPES + (c[None, :] + clouds.D * (2 + side)) * R + clusters[:, None]
            )
            if clouds.cost == COSINE:
                directions = rows_of(clouds, plan, side, i, is_real, c)
                along += tl.sum(found * directions, 1)
                found -= radial[:, None] * directions
            else:
                found += curvatures[:, None] * features(clouds, plan, side, i, is_real, c)
            is_written = (i < count_of(clouds, side))[:, None] & (c < clouds.d)[None, :] & (turn == 1)
            tl.store(OUT + i.to(tl.int64)[:, None] * clouds.d + c[None, :], found * scales[:, None], is_written)
        radial = along


@triton.jit
def write_factor(
    clouds: Given, plan: Saved, NUMBERS: tl.tensor, side: tl.tensor, i: tl.tensor, OUT: tl.tensor, R: tl.constexpr
) -> None:
    """`(R + 1, points)`: their shares in the feasible plan, and then their masses."""
    k, count = tl.arange(0, R), count_of(clouds, side).to(tl.int64)
    shares, masses = factor_of(clouds, plan, NUMBERS, CROSS, side, i, R)
    kept, gets = (
        tl.load(plan.MIXING + 2 * side * R + k)[None, :],
        tl.load(plan.MIXING + (2 * side + 1) * R + k)[None, :],
    )
    shares = kept * shares + gets * tl.sum((1 - kept) * shares, 1)[:, None]
    tl.store(OUT + k[None, :] * count + i[:, None], shares, (i < count)[:, None])
    tl.store(OUT + R * count + i, masses * tl.load(NUMBERS + MASS + side), i < count)
