"""Sinkhorn's iteration with its cooling and its stop rule, all on the device; and the values that it ends on.

A *turn* fits one side's potentials to the other's, in the log domain. Between two clouds the step is over-relaxed, as
in `sinkhorn/scaling.py`. A symmetric problem averages instead, and keeps its latest potentials on the sides in turn.
Each program begins a turn by working out the problem's state from the last turn's state and sums. Those are kept twice,
for even and for odd turns, so no program writes what another may be reading.

A problem is RUNNING until its error meets its goal. It is then CLOSING, which is one exact fit. After that one side's
marginal holds, and the other's error is at most this turn's plus the LEFTOVER of the last, and must meet the tolerance.
"""

from typing import Any

import triton
import triton.language as tl

from torch_lot._backends.gpu.kernel import LOG_ZERO, TILE, TINY, kernel
from torch_lot._backends.gpu.sinkhorn import tiles as at
from torch_lot._backends.gpu.sinkhorn.tiles import (
    CLOSING,
    CONVERGED,
    FAILED,
    FIELDS,
    HUGE,
    RUNNING,
    clouds_of,
    log_of,
    products,
)
from torch_lot.solvers.sinkhorn import tuning

SMOOTH_AVERAGING, ROUGH_AVERAGING = tl.constexpr(tuning.SMOOTH_AVERAGING), tl.constexpr(tuning.ROUGH_AVERAGING)
LEAST_RATE, SLOWEST_RATE, SETBACK = map(tl.constexpr, (tuning.LEAST_RATE, tuning.SLOWEST_RATE, tuning.SETBACK))
LARGEST_EXCESS, LARGEST_SURPLUS = tl.constexpr(tuning.LARGEST_EXCESS), tl.constexpr(tuning.LARGEST_SURPLUS)
CHECK_EVERY, POLISH_TURNS = tl.constexpr(tuning.CHECK_EVERY), tl.constexpr(2 * tuning.POLISH_ITERATIONS)


@triton.jit
def _empty_sums() -> Any:
    return tl.full([], 0.0, tl.float32), tl.full([], LOG_ZERO, tl.float32), tl.full([], LOG_ZERO, tl.float32)


@triton.jit
def _last_sums(SUMS: tl.tensor, parts: tl.tensor) -> Any:
    """The error, the largest surplus and the log mass, over all the programs of a problem."""
    error, surplus, log_mass = _empty_sums()
    for start in range(0, parts, TILE):
        k = tl.arange(0, TILE) + start
        error += tl.sum(tl.load(SUMS + 4 * k, k < parts, 0.0), 0)
        surplus = tl.maximum(surplus, tl.max(tl.load(SUMS + 4 * k + 1, k < parts, LOG_ZERO), 0))
        log_mass = _log_sum(log_mass, tl.load(SUMS + 4 * k + 2, k < parts, LOG_ZERO))
    return error, surplus, log_mass


@triton.jit
def _log_sum(first: tl.tensor, others: tl.tensor) -> tl.tensor:
    peak = tl.maximum(first, tl.max(others, 0))
    return peak + tl.log(tl.exp(first - peak) + tl.sum(tl.exp(others - peak), 0))


@triton.jit
def _steer(
    settings: tl.tensor, old: tl.tensor, new: tl.tensor, final: tl.tensor, writes: tl.tensor, sums: tl.tensor,
    parts: tl.tensor, turn: tl.tensor, limit: tl.tensor, tolerance: tl.tensor, rate_x: tl.tensor, rate_y: tl.tensor,
) -> Any:  # fmt: skip
    """The state for this `turn`. A rate is 1 / rho."""
    has_past, cold, is_symmetric = turn > 0, tl.load(settings + at.COLD), tl.load(settings + at.SYMMETRIC) > 0
    phase = tl.where(tl.load(settings + at.SOUND) > 0, tl.load(old + at.PHASE, has_past, RUNNING), FAILED)
    epsilon = tl.where(has_past, tl.load(old + at.EPSILON, has_past), tl.load(settings + at.HOT))
    relaxation, count = tl.load(old + at.RELAXATION, has_past, 1.0), tl.load(old + at.COUNT, has_past, 0.0)
    checked, polished = tl.load(old + at.CHECKED, has_past, HUGE), tl.load(old + at.POLISHED, has_past, 0.0)
    leftover, last_surplus = tl.load(old + at.LEFTOVER, has_past, HUGE), tl.load(old + at.SURPLUS, has_past, 0.0)
    tilt, log_mass = tl.load(old + at.TILT, has_past, 0.0), tl.load(old + at.LOG_MASS, has_past, 0.0)
    turns = tl.load(old + at.TURNS, has_past, 0.0)
    if has_past & (phase < CONVERGED):
        error, surplus, fitted_mass = _last_sums(sums, parts)
        count, turns, was_closing = count + 1, turns + 1, phase == CLOSING
        is_met = (error + tl.where(is_symmetric, 0.0, leftover) <= tolerance) & (epsilon == cold)
        is_met &= (tl.maximum(surplus, last_surplus) <= LARGEST_SURPLUS) | (rate_x + rate_y > 0)
        polished += ((error <= tolerance) & (epsilon == cold)).to(tl.float32)
        closes = (epsilon == cold) & ((error <= tl.load(settings + at.GOAL)) | (polished > POLISH_TURNS))
        phase = tl.where(closes | (turn + 1 >= limit), CLOSING, RUNNING)
        phase = tl.where((turn >= limit) | (error != error), FAILED, phase)
        phase = tl.where(was_closing & is_met, CONVERGED, phase).to(tl.float32)
        leftover, last_surplus = tl.where(was_closing, 0.0, (relaxation - 1) * error), surplus

        # Young's factor, from the rate at which the error has fallen over the last few iterations.
        is_check = count.to(tl.int32) % CHECK_EVERY == 0
        rate = tl.exp(tl.log(tl.maximum(error, TINY) / checked + TINY) * (2 / CHECK_EVERY))
        rate = tl.minimum(tl.maximum(rate, tl.maximum(relaxation - 1, LEAST_RATE)), 1.0)
        root = (rate + relaxation - 1) / relaxation
        young = 2 / (1 + tl.sqrt(1 - tl.minimum(root * root / rate, SLOWEST_RATE)))
        relaxation = tl.where(
            is_check, tl.where((error > checked * SETBACK) | (checked == HUGE), 1.0, young), relaxation
        )
        checked = tl.where(is_check, tl.maximum(error, TINY), checked)

        # With rho, move between the two potentials the cost that gives both sides one total mass.
        is_tilted = (rate_x + rate_y > 0) & (turn > 1) & ~is_symmetric & (phase < CONVERGED)
        shift = tl.where(is_tilted, (fitted_mass - log_mass) / tl.maximum(rate_x + rate_y, TINY), 0.0)
        tilt += tl.where(turn % 2 == 1, shift, -shift)
        log_mass = fitted_mass - shift * tl.where(turn % 2 == 1, rate_x, rate_y)

        is_rough = ((error <= tl.load(settings + at.ROUGH)) & (count > 1)) | (
            count >= tl.load(settings + at.STAGE_TURNS)
        )
        if (epsilon > cold) & (is_rough | (phase == CLOSING)):
            ratio = tl.load(settings + at.RATIO)
            # A last stage is told by half of one, since the ratios round.
            epsilon = tl.where((epsilon * ratio * tl.sqrt(ratio) < cold) | (phase == CLOSING), cold, epsilon * ratio)
            relaxation, count, checked, leftover = count * 0 + 1, count * 0, count * 0 + HUGE, count * 0 + HUGE
    field = tl.arange(0, FIELDS)
    state = tl.where(
        field == at.PHASE, phase, tl.where(field == at.EPSILON, epsilon, tl.where(field == at.COUNT, count, turns))
    )
    state = tl.where(field == at.RELAXATION, relaxation, tl.where(field == at.CHECKED, checked, state))
    state = tl.where(field == at.LEFTOVER, leftover, tl.where(field == at.SURPLUS, last_surplus, state))
    state = tl.where(
        field == at.POLISHED,
        polished,
        tl.where(field == at.TILT, tilt, tl.where(field == at.LOG_MASS, log_mass, state)),
    )
    tl.store(new + field, state, writes)
    tl.store(final + field, state, writes)
    averaging = tl.where(turn % 2 == 0, SMOOTH_AVERAGING, ROUGH_AVERAGING)
    share = tl.where(phase == CLOSING, 1.0, tl.where(is_symmetric, averaging, relaxation))
    return phase < CONVERGED, epsilon, share, tilt, log_mass, is_symmetric


@kernel
def take_turns(
    first: tl.tensor, last: tl.tensor, parts: tl.tensor, limit: tl.tensor, tolerance: tl.tensor,
    rate_x: tl.tensor, rate_y: tl.tensor, inner: tl.tensor, terms: tl.tensor,
    SHARES: tl.tensor, TOTALS: tl.tensor, POINTS: tl.tensor, OFFSETS: tl.tensor, COSTS: tl.tensor,
    POTENTIALS: tl.tensor, SETTINGS: tl.tensor, STATES: tl.tensor, SUMS: tl.tensor,
    N: tl.tensor, M: tl.tensor, P: tl.tensor, D: tl.tensor, AREA: tl.tensor,
    STORED: tl.constexpr, WIDTH: tl.constexpr, PRECISION: tl.constexpr,
) -> None:  # fmt: skip
    """The turns from `first` to before `last`. A problem has one program, or `parts` of them for a single turn."""
    problem, part = (tl.program_id(0) // parts).to(tl.int64), tl.program_id(0) % parts
    item, term, goes_on = problem // terms, (tl.program_id(0) // parts) % terms, first >= 0
    states, sums, points = STATES + problem * (3 * FIELDS), SUMS + problem * 2 * parts * 4, POINTS + item * (N + M) * D
    for turn in range(first, last):
        if goes_on:
            side = turn % 2
            goes_on, epsilon, share, tilt, log_mass, is_symmetric = _steer(
                SETTINGS + problem * FIELDS, states + (1 - side) * FIELDS, states + side * FIELDS, states + 2 * FIELDS,
                part == 0, sums + (1 - side) * parts * 4, parts, turn, limit, tolerance, rate_x, rate_y,
            )  # fmt: skip
            own, other = clouds_of(term, side)
            rows, columns, rate = (
                tl.where(own == 0, N, M),
                tl.where(other == 0, N, M),
                tl.where(side == 0, rate_x, rate_y),
            )
            ours, theirs = POTENTIALS + (problem * 2 + side) * P, POTENTIALS + (problem * 2 + 1 - side) * P
            log_total, log_other = tl.log(tl.load(TOTALS + item * 2 + own)), tl.log(tl.load(TOTALS + item * 2 + other))
            error, surplus, fitted_mass = _empty_sums()
            for top in range(part * TILE, tl.where(goes_on, rows, 0), parts * TILE):
                i = tl.arange(0, TILE) + top
                peaks, totals = tl.full([TILE], LOG_ZERO, tl.float32), tl.full([TILE], 0.0, tl.float32)
                for start in range(0, columns, WIDTH):
                    j = tl.arange(0, WIDTH) + start
                    if STORED:
                        places = (problem * 2 + side) * AREA + i[:, None] * columns + j[None, :]
                        costs = tl.load(COSTS + places, (j < columns)[None, :], 0.0)
                    else:
                        costs = inner * products(
                            points + own.to(tl.int64) * N * D, points + other.to(tl.int64) * N * D, i, j, D, PRECISION
                        )
                    logs = log_of(tl.load(SHARES + (item * 2 + other) * P + j, j < columns, 0.0))
                    logits = (tl.load(theirs + j, j < columns, 0.0)[None, :] - costs) * (1 / epsilon) + logs[None, :]
                    highest = tl.maximum(peaks, tl.max(logits, 1))
                    peaks, totals = (
                        highest,
                        totals * tl.exp(peaks - highest) + tl.sum(tl.exp(logits - highest[:, None]), 1),
                    )
                soft_minima = -epsilon * (peaks + tl.log(totals) + log_other)

                current = tl.load(POTENTIALS + (problem * 2 + tl.where(is_symmetric, 1 - side, side)) * P + i)
                offsets = tl.load(OFFSETS + (problem * 2 + side) * P + i) + tl.where(side == 0, tilt, -tilt)
                shares = tl.load(SHARES + (item * 2 + own) * P + i)
                # The logarithm of each marginal over what it should be.
                excess = (current - soft_minima) / epsilon + (current + offsets) * rate
                masses = shares * tl.exp(tl.minimum(log_total - (current + offsets) * rate - log_mass, LARGEST_EXCESS))
                error += tl.sum(masses * tl.abs(tl.exp(tl.minimum(excess, LARGEST_EXCESS)) - 1) + 0 * excess, 0)
                surplus = tl.maximum(surplus, tl.max(tl.where(shares > 0, excess, LOG_ZERO), 0))
                fitted = (soft_minima - epsilon * rate * offsets) / (1 + epsilon * rate)
                beyond = (share - 1) * (fitted - current)
                if share > 1:  # far from the fixed point, over-relaxation would overshoot without bound
                    beyond = tl.minimum(tl.maximum(beyond, -epsilon * LARGEST_SURPLUS), epsilon * LARGEST_SURPLUS)
                fitted_mass = _log_sum(fitted_mass, log_of(shares) + log_total - (fitted + beyond + offsets) * rate)
                tl.debug_barrier()
                tl.store(ours + i, fitted + beyond)
            field = tl.arange(0, 4)
            tl.store(
                sums + (side * parts + part) * 4 + field,
                tl.where(field == 0, error, tl.where(field == 1, surplus, fitted_mass)),
            )
            tl.debug_barrier()


@triton.jit
def _worth(potentials: tl.tensor, rate: tl.tensor) -> tl.tensor:
    """`term.worth` over its argument: (1 - exp(-t)) / t, by its series where that would cancel."""
    t = tl.maximum(potentials * rate, -2 * LARGEST_EXCESS)
    series = 1 - t / 2 * (1 - t / 3 * (1 - t / 4 * (1 - t / 5 * (1 - t / 6 * (1 - t / 7)))))
    return tl.where(tl.abs(t) < 0.25, series, (1 - tl.exp(-t)) / t)


@kernel
def conclude(
    rate_x: tl.tensor, rate_y: tl.tensor, terms: tl.tensor, may_sync: tl.tensor,
    SHARES: tl.tensor, TOTALS: tl.tensor, OFFSETS: tl.tensor, POTENTIALS: tl.tensor, SETTINGS: tl.tensor,
    STATES: tl.tensor, VALUES: tl.tensor, N: tl.tensor, M: tl.tensor, P: tl.tensor,
) -> None:  # fmt: skip
    """A program an item: its dual objective, in float64. NaN if it is left, and infinity if it needs more turns."""
    item, lanes = tl.program_id(0).to(tl.int64), tl.arange(0, TILE)
    settings = SETTINGS + item * terms * FIELDS
    epsilon, excess = tl.load(settings + at.COLD), tl.load(TOTALS + item * 2) - tl.load(TOTALS + item * 2 + 1)
    value = tl.where(terms > 1, epsilon / 2 * excess * excess, 0.0).to(tl.float64)  # as in `_with_mass_term`
    is_left, is_running, mass = tl.load(settings + at.SOUND) == 0, terms < 0, 1.0
    for index in range(2 * terms):
        term, side = index // 2, index % 2
        problem = item * terms + term
        own, other = clouds_of(term, side)
        state, rate = STATES + (problem * 3 + 2) * FIELDS, tl.where(side == 0, rate_x, rate_y)
        phase, tilt = tl.load(state + at.PHASE), tl.load(state + at.TILT) * (1 - 2 * side)
        is_left, is_running = is_left | ((phase == FAILED) & (may_sync != 0)), is_running | (phase < CONVERGED)
        worths, weights = tl.full([TILE], 0.0, tl.float64), tl.full([TILE], 0.0, tl.float64)
        for start in range(0, tl.where(own == 0, N, M), TILE):
            place = (problem * 2 + side) * P + lanes + start
            whole = tl.load(POTENTIALS + place).to(tl.float64) + tl.load(OFFSETS + place) + tilt
            shares = tl.load(SHARES + (item * 2 + own) * P + lanes + start)
            worths, weights = worths + whole * _worth(whole.to(tl.float32), rate) * shares, weights + shares
        total = tl.load(TOTALS + item * 2 + own).to(tl.float64)
        found = total * tl.sum(worths, 0) / tl.sum(weights, 0)
        # The side that was fitted last has the plan's mass.
        entropy = epsilon * (total * tl.load(TOTALS + item * 2 + other) - total + rate * found)
        mass = tl.where(index == 0, (total - rate * found).to(tl.float32), mass)
        found += tl.where(tl.load(state + at.TURNS).to(tl.int32) % 2 != side, entropy, 0.0)
        value += tl.where(term == 0, found, -found / 2)
    result = value.to(tl.float32)
    is_small = (terms > 1) & (tl.abs(result) < mass * tl.load(settings + at.LEAST_VALUE))
    is_left |= (is_small & (may_sync != 0)) | ~(tl.abs(result) < float("inf"))
    result = tl.where(is_small, tl.maximum(result, 0.0), result)
    tl.store(VALUES + item, tl.where(is_running, float("inf"), tl.where(is_left, float("nan"), result)))
