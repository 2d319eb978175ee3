"""What the kernels know of one batch item, and where they keep its arrays.

Arrays are in the *working type*, float32 or float64, unless they are marked. One with a number for each point has x's
points and then y's. A *term* is `CROSS`, or `OWN` for the self terms. D is the dimension, padded with zeros.
The components come last, so that a vector over them is within one warp.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from torch_lot._backends.gpu.team import Team

# The costs: <u, v>, |u - v|^2 and 1 - cos(u, v).
PRODUCT, SQUARED, COSINE = map(tl.constexpr, range(3))
CROSS, OWN = map(tl.constexpr, range(2))
# An item's `STATE`: its team broke; it has no value; or the type in which it is solved.
ABANDONED, INVALID, NARROW, WIDE = map(tl.constexpr, range(4))

# An item's float64 NUMBERS. Those from TEMPERATURE to IS_USEFUL are the fields of a `Descent`.
TEMPERATURE, SLACK, RESIDUAL, STEPS, NOISE, CONVERGED, IS_RESOLVED, IS_USEFUL, STATE = map(tl.constexpr, range(9))
# For each side: the sum of its given weights, and how many are positive, in the cloud and in its annealing sample.
WEIGHT, POINTS, SAMPLED = map(tl.constexpr, range(9, 15, 2))
# Half of the cost between the clouds' means: for the cross term, and for each self term.
HALF_MEANS = tl.constexpr(15)
# For each term and side, the plan's total mass; and the sums that `weigh` finds.
MASS, OFFSET, OWN_OFFSET, PENALTY = map(tl.constexpr, range(18, 34, 4))
# For each self term: its value, whether its steps came to an end, and whether it starts afresh.
OWN_VALUE, HAS_ENDED, RESTARTS = map(tl.constexpr, range(34, 40, 2))
# The centred costs of the cross plan, of (Q, Q) and of (R, R).
CENTRED, NUMBER_COUNT = tl.constexpr(40), tl.constexpr(43)
# An item's counters of meetings: its team's, and those of the two teams of a restart.
COUNTER_COUNT = tl.constexpr(3)
# The start's tries have at most this many clusters in all, with their padding.
MEMBER_ROWS = tl.constexpr(256)


class Given(NamedTuple):
    """The caller's points, `(n, d)` and `(m, d)`."""

    X: tl.tensor
    Y: tl.tensor
    n: tl.tensor
    m: tl.tensor
    d: tl.tensor
    D: tl.tensor
    cost: tl.tensor
    has_weights: tl.tensor
    has_rho: tl.tensor


class Saved(NamedTuple):
    """What is kept for backward."""

    CENTRES: tl.tensor  # (side, 2, D): a cloud's mean, and the rest that rounding it lost
    MEANS: tl.tensor  # (term, side, D, R): with BIAS and CORRECTION, these define the shares
    SLOPES: tl.tensor  # (term, side, D, R): what a share of each component adds to a point's gradient
    BIAS: tl.tensor  # (term, side, R)
    CORRECTION: tl.tensor  # (R,)
    G: tl.tensor  # (R,) at the start
    PRICES: tl.tensor  # (R,) at the start
    MULTIPLIERS: tl.tensor  # (side, R)
    MIXING: tl.tensor  # (side, 2, R): the share of its mass that a component keeps, and its share of what is freed
    WEIGHTS: tl.tensor  # (n + m,) if any are given. Each side's sum to 1
    LENGTHS: tl.tensor  # (n + m,) under the cosine: their inverses
    MASSES: tl.tensor  # (term, n + m) with rho
    end: tl.tensor


@triton.jit
def plan_at(CENTRES: tl.tensor, points: tl.tensor, D: tl.tensor, R: tl.tensor, has_weights: tl.tensor,
            is_cosine: tl.tensor, has_rho: tl.tensor) -> Saved:  # fmt: skip
    MEANS = CENTRES + 4 * D
    SLOPES = MEANS + 4 * R * D
    BIAS = SLOPES + 4 * R * D
    WEIGHTS = BIAS + 13 * R
    LENGTHS = WEIGHTS + has_weights * points
    MASSES = LENGTHS + is_cosine * points
    vectors = BIAS, BIAS + 4 * R, BIAS + 5 * R, BIAS + 6 * R, BIAS + 7 * R, BIAS + 9 * R
    return Saved(CENTRES, MEANS, SLOPES, vectors[0], vectors[1], vectors[2], vectors[3], vectors[4], vectors[5],
                WEIGHTS, LENGTHS, MASSES, MASSES + has_rho * 2 * points)  # fmt: skip


class Sizes(NamedTuple):
    """`start` and `annealing` are the most points a side in each sample, and `chunk` the most whose shares are held
    at once. A sum over those is made in up to `splits` parts."""

    start: tl.tensor
    annealing: tl.tensor
    chunk: tl.tensor
    splits: tl.tensor


class Scratch(NamedTuple):
    """What only the solve needs. S is the start's size."""

    LEVERAGE: tl.tensor  # (n + m,): a point's squared features
    LINEAR: tl.tensor  # (term, n + m): the part of its offset that is linear. Only the cosine's self terms have one
    SAMPLES: tl.tensor  # (side, annealing) and then (side, S): the weights of the points drawn
    ROWS: tl.tensor  # the same, as integers: their rows
    FRESH: tl.tensor  # (side, D, R): means for a self term to start from
    SOURCES: tl.tensor  # (side, R): which of those each cluster takes, or -1 to keep its own
    SHARES: tl.tensor  # (side, chunk, R). The start's arrays are in the same place
    FEATURES: tl.tensor  # (side, S, D)
    MATRICES: tl.tensor  # (3, S, S)
    MEMBERS: tl.tensor  # (2, MEMBER_ROWS, S): each cluster's distribution over the points, and its field
    end: tl.tensor


@triton.jit
def scratch_at(LEVERAGE: tl.tensor, points: tl.tensor, D: tl.tensor, R: tl.tensor, is_cosine: tl.tensor,
               sizes: Sizes, own: tl.tensor) -> Scratch:  # fmt: skip
    """The starts of the two self terms run at once, so that of y has its `own` matrices behind those of x."""
    S = sizes.start
    SAMPLES = LEVERAGE + (2 + is_cosine) * points
    ROWS = SAMPLES + 2 * (sizes.annealing + S)
    FRESH = ROWS + 2 * (sizes.annealing + S)
    SHARES = FRESH + 2 * R * (D + 1)
    MATRICES = SHARES + S * (2 * D + own * (3 * S + 2 * MEMBER_ROWS))
    MEMBERS = MATRICES + 3 * S * S
    end = SHARES + max(2 * sizes.chunk * R, S * (2 * D + (1 + own) * (3 * S + 2 * MEMBER_ROWS)))
    return Scratch(
        LEVERAGE, LEVERAGE + points, SAMPLES, ROWS, FRESH, SHARES - 2 * R, SHARES, SHARES, MATRICES, MEMBERS, end
    )


class Settings(NamedTuple):
    """`rank` is as asked for. The `offsets` are those of `sampling`, for the seed."""

    rank: tl.tensor
    rho_x: tl.tensor
    rho_y: tl.tensor
    epsilon: tl.tensor
    tolerance: tl.tensor
    has_tolerance: tl.tensor
    budget: tl.tensor
    may_widen: tl.tensor
    start_offset: tl.tensor
    annealing_offset: tl.tensor
    key_offset: tl.tensor


class Work(NamedTuple):
    """`SUMS` is `(splits, side, D + R, R)` in float64, and a pass leaves its moments and Gram matrices in the first
    part."""

    team: Team
    clouds: Given
    plan: Saved
    scratch: Scratch
    sizes: Sizes
    options: Settings
    NUMBERS: tl.tensor
    SUMS: tl.tensor
    STATUS: tl.tensor
    R: tl.constexpr


@triton.jit
def components(work: Work) -> tl.tensor:
    return tl.arange(0, work.R)


@triton.jit
def record(work: Work, number: tl.tensor, value: tl.tensor) -> None:
    """For the next launch, or for the team once it has met."""
    if work.team.member == 0:
        tl.store(work.NUMBERS + number, wide(value))


@triton.jit
def report(work: Work, fault: tl.tensor) -> None:
    if work.team.member == 0:
        tl.atomic_add(work.STATUS + fault, 1)


@triton.jit
def wide(number: tl.tensor) -> tl.tensor:
    return tl.full([], number, tl.float64)


@triton.jit
def flag(value: tl.constexpr) -> tl.tensor:
    return tl.full([], value, tl.int1)


@triton.jit
def machine_epsilon(work: Work) -> tl.tensor:
    return wide(2.0**-23 if work.plan.MEANS.dtype.element_ty == tl.float32 else 2.0**-52)
