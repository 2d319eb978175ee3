"""What the kernel knows of one batch item, and where it keeps its arrays.

Arrays are in the *working type*, float32 or float64, unless they are marked. A *cloud* is x, 0, or y, 1. A *term* is
the cross term, 0, or the self term of x or y, 1 or 2. It has a *side* for its rows, 0, and one for its columns, 1.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from torch_lot._backends.gpu.team import LARGEST_TEAM, Team, meet_inline
from torch_lot._runtime import tuning as limits
from torch_lot.sinkhorn import tuning

# The points of a block; the numbers in a member's message; and the points a side of the fine scale's sample.
BLOCK, MESSAGE, SAMPLE = tl.constexpr(128), tl.constexpr(32), tl.constexpr(tuning.SAMPLE)
CELL_COUNT = tl.constexpr(tuning.CELLS)
LOG_ZERO, INFINITY = tl.constexpr(limits.LOG_ZERO), tl.constexpr(float("inf"))
# The families of costs, each of which is compiled apart; and the factored costs <u, v>, |u - v|^2 and 1 - cos(u, v).
FACTORED, NORM, MATRIX = map(tl.constexpr, range(3))
PRODUCT, SQUARED, COSINE = map(tl.constexpr, range(3))

# The vectors of each cloud. A point is read times its SCALE: 1, the cosine's inverse length, or 0 for padding.
SHARES, LOG_WEIGHTS, SCALES, GUESSES = map(tl.constexpr, range(0, 8, 2))
# Of each side of the current term: f or g; u or v; the log sums; those scalings plus the log weights; the mean costs.
POTENTIALS, SCALINGS, LOG_SUMS, LOGS, MEAN_COSTS = map(tl.constexpr, range(8, 18, 2))
# Of each side of each term.
OFFSETS = tl.constexpr(18)
# Of the columns. Anderson's method has six changes of the residual, and six of the image.
EXCESS, RESIDUAL, LAST_STEP, WAY_BACK, JUMPS, CELLS, RESIDUAL_CHANGES = map(tl.constexpr, range(24, 31))
IMAGE_CHANGES, VECTOR_COUNT = tl.constexpr(36), tl.constexpr(42)

# The float64 numbers of each cloud: its total mass, NaN if its weights are invalid; its points, padded to whole blocks;
# how many are in its sample; and its largest centred coordinate.
TOTAL, LENGTH, SAMPLED, EXTENT = map(tl.constexpr, range(0, 8, 2))
# Of each term, with room for four: its spread, the mean size of its offsets, its value and its plan's mass.
SPREADS, OFFSET_SIZES, VALUES, MASSES = map(tl.constexpr, range(8, 24, 4))
# Then come Anderson's (8, 8) Gram matrix, the coarse correction's inverse, and three blocks for the fine scale. Every
# member writes the same numbers.
GRAM, COARSE_INVERSE, SAMPLED_BLOCKS = map(tl.constexpr, (32, 96, 96 + tuning.CELLS**2))
NUMBER_COUNT = tl.constexpr(SAMPLED_BLOCKS.value + 3 * tuning.SAMPLE**2)
# The float64 rows of each cloud, with a number for each coordinate.
MEAN, REACH, GRADIENT_SUM, ROW_COUNT = map(tl.constexpr, range(0, 8, 2))
# Each exchange has a mailbox of its own. So by the time that one is written again, the team has met.
OF_SPREAD, OF_MASS, OF_ERROR, OF_LACKS, OF_DOTS, OF_JUMP, OF_VALUE, MAILBOXES = map(tl.constexpr, range(8))


class Operands(NamedTuple):
    """The points `(n, d)` and `(m, d)`, as X and Y; or the matrices of the three terms. Likewise their gradients."""

    X: tl.tensor
    Y: tl.tensor
    Z: tl.tensor
    x_step: tl.tensor
    y_step: tl.tensor
    z_step: tl.tensor
    item: tl.tensor


class Ground(NamedTuple):
    """The sizes, and the cost: one of the factored `kind`s, or |u - v|_p ^ power."""

    n: tl.tensor
    m: tl.tensor
    d: tl.tensor
    kind: tl.tensor
    p: tl.tensor
    power: tl.tensor


class Aims(NamedTuple):
    """The fields of a `Schedule`, and more. If the problem `is_posed`, its cost has come centred, with its offsets."""

    tolerance: tl.tensor
    goal: tl.tensor
    polished_goal: tl.tensor
    budget: tl.tensor
    most_stages: tl.tensor
    rough: tl.tensor
    deep: tl.tensor
    self_budget: tl.tensor
    rho_x: tl.tensor
    rho_y: tl.tensor
    coarse_points: tl.tensor
    is_posed: tl.tensor


class Arrays(NamedTuple):
    """A team's scratch memory. N, M and D are the clouds' lengths and dimension, all padded.

    What is derived from these is worked out where it is used: a kernel must keep each of its own values across a call.
    """

    NUMBERS: tl.tensor  # float64, and then the samples and the rows
    VECTORS: tl.tensor  # (VECTOR_COUNT, the longer length), and then the parts, the points and the costs
    N: tl.tensor
    M: tl.tensor
    D: tl.tensor
    PARTS: tl.tensor  # how many numbers the parts have
    STRIDE: tl.tensor
    AREA: tl.tensor
    slots: tl.tensor


class Task(NamedTuple):
    """A program holds rows of up to WIDTH stored costs, and DEPTH coordinates of streamed points. Either may be 0."""

    team: Team
    given: Operands
    ground: Ground
    aims: Aims
    arrays: Arrays
    FAMILY: tl.constexpr
    WIDTH: tl.constexpr
    DEPTH: tl.constexpr


class Subproblem(NamedTuple):
    """A term, and the padded lengths of its sides."""

    index: tl.tensor
    rows: tl.tensor
    columns: tl.tensor
    is_symmetric: tl.tensor


@triton.jit
def wide(number: tl.tensor) -> tl.tensor:
    return tl.full([], number, tl.float64)


@triton.jit
def real(work: Task, value: tl.tensor) -> tl.tensor:
    return tl.cast(value, work.arrays.VECTORS.dtype.element_ty)


@triton.jit
def machine_epsilon(work: Task) -> tl.tensor:
    return wide(2.0**-23 if work.arrays.VECTORS.dtype.element_ty == tl.float32 else 2.0**-52)


@triton.jit
def is_relaxed(work: Task) -> tl.tensor:
    return tl.minimum(work.aims.rho_x, work.aims.rho_y) < INFINITY


@triton.jit
def vector(work: Task, index: tl.tensor) -> tl.tensor:
    return work.arrays.VECTORS + index * tl.maximum(work.arrays.N, work.arrays.M)


@triton.jit
def samples_of(work: Task, cloud: tl.tensor) -> tl.tensor:
    """The rows of its SAMPLE."""
    return (work.arrays.NUMBERS + NUMBER_COUNT).to(tl.pointer_type(tl.int32)) + cloud * SAMPLE


@triton.jit
def row_of(work: Task, index: tl.tensor) -> tl.tensor:
    return work.arrays.NUMBERS + NUMBER_COUNT + SAMPLE + index * work.arrays.D


@triton.jit
def parts_of(work: Task) -> tl.tensor:
    """Each member's part of the column sums, or of the coarse correction's shares."""
    return vector(work, VECTOR_COUNT)


@triton.jit
def points_of(work: Task) -> tl.tensor:
    """(N + M, D), centred. In float32, a row is D float16 numbers and then their D remainders."""
    return parts_of(work) + work.arrays.PARTS


@triton.jit
def store_of(work: Task, term: Subproblem) -> tl.tensor:
    """Its centred costs, in rows of STRIDE. The terms have a slot each, or share one. With none, they are streamed."""
    arrays = work.arrays
    slot = tl.where(arrays.slots > 1, term.index, 0)
    return points_of(work) + (arrays.N + arrays.M).to(tl.int64) * arrays.D + slot * arrays.AREA


@triton.jit
def entries(work: Task, index: tl.tensor, i: tl.tensor) -> tl.tensor:
    return tl.load(vector(work, index) + i)


@triton.jit
def put(work: Task, index: tl.tensor, i: tl.tensor, values: tl.tensor) -> None:
    tl.store(vector(work, index) + i, values)


@triton.jit
def number(work: Task, index: tl.tensor) -> tl.tensor:
    return tl.load(work.arrays.NUMBERS + index)


@triton.jit
def record(work: Task, index: tl.tensor, value: tl.tensor) -> None:
    """Every member writes the same `value`, and may read it at once."""
    tl.debug_barrier()
    tl.store(work.arrays.NUMBERS + index, value)
    tl.debug_barrier()


@triton.jit
def length_of(work: Task, cloud: tl.tensor) -> tl.tensor:
    return number(work, LENGTH + cloud).to(tl.int32) // BLOCK * BLOCK


@triton.jit
def cloud_of(term: Subproblem, side: tl.tensor) -> tl.tensor:
    return tl.where(term.index == 0, side, term.index - 1)


@triton.jit
def count_of(term: Subproblem, side: tl.tensor) -> tl.tensor:
    return tl.where(side == 0, term.rows, term.columns)


@triton.jit
def offsets_of(term: Subproblem, side: tl.tensor) -> tl.tensor:
    return OFFSETS + 2 * term.index + side


@triton.jit
def operand(operands: Operands, index: tl.tensor) -> tl.tensor:
    step = tl.where(index == 0, operands.x_step, tl.where(index == 1, operands.y_step, operands.z_step))
    return tl.where(index == 0, operands.X, tl.where(index == 1, operands.Y, operands.Z)) + operands.item * step


@triton.jit
def exchange(work: Task, MAILBOX: tl.constexpr, message: tl.tensor, ABSENT: tl.constexpr = 0.0) -> tl.tensor:
    """Every member's `message`, as the rows of a matrix. The team meets."""
    team, k, members = work.team, tl.arange(0, message.shape[0]), tl.arange(0, LARGEST_TEAM)[:, None]
    BOX = (team.VECTORS + MAILBOX * team.width).to(tl.pointer_type(message.dtype))
    tl.store(BOX + team.member * message.shape[0] + k, message)
    meet_inline(team)
    return tl.load(BOX + members * message.shape[0] + k[None, :], members < team.size, ABSENT)


@triton.jit
def four(first: tl.tensor, second: tl.tensor, third: tl.tensor, fourth: tl.tensor) -> tl.tensor:
    """Numbers, or vectors of them, side by side."""
    k = tl.arange(0, 4)
    return tl.where(k == 0, first, tl.where(k == 1, second, tl.where(k == 2, third, fourth)))


@triton.jit
def entry(values: tl.tensor, index: tl.tensor) -> tl.tensor:
    return tl.sum(tl.where(tl.arange(0, values.shape[0]) == index, values, 0.0), 0)


@triton.jit
def total_of(block: tl.tensor) -> tl.tensor:
    return tl.sum(tl.sum(block, 1), 0)
