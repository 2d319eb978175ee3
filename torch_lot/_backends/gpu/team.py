"""A *team* of programs that solves one problem within one launch.

Every member keeps the same scalars and short vectors in its registers, and so takes the same branches. The members
share out the work on matrices, which are in memory, and `meet` before they read what another has written. All sums are
in a fixed order, so a call repeats bit for bit. A team of more than one needs a cooperative launch.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from triton.language.target_info import cuda_capability_geq

from torch_lot._backends.gpu import tuning

LARGEST_TEAM, SPINS = tl.constexpr(tuning.LARGEST_TEAM), tl.constexpr(tuning.SPINS)
# How many vectors a member can have `in_memory`.
SLOTS = tl.constexpr(6)
# A counter from here up marks a team that a member never joined.
BROKEN = tl.constexpr(2**30)
# A block of a matrix has SHORT x LONG entries.
SHORT, LONG = tl.constexpr(32), tl.constexpr(64)


class Team(NamedTuple):
    """`COUNTER` starts at 0. `VECTORS` is float64 `(2 + SLOTS * size, width)`: two mailboxes, and each member's own."""

    COUNTER: tl.tensor
    VECTORS: tl.tensor
    width: tl.tensor
    member: tl.tensor
    size: tl.tensor


@triton.jit(noinline=True)
def meet(team: Team) -> None:
    """A barrier. The counter only grows. The wait is bounded, so that a fault cannot hang the device."""
    tl.debug_barrier()
    if team.size > 1:
        seen = tl.atomic_add(team.COUNTER, 1, sem="acq_rel") + 1
        target, spins = tl.minimum((seen + team.size - 1) // team.size * team.size, BROKEN), 0
        while (seen < target) & (spins < SPINS):
            seen, spins = tl.atomic_add(team.COUNTER, 0, sem="acquire"), spins + 1
        if seen < target:
            tl.atomic_max(team.COUNTER, BROKEN)
        tl.debug_barrier()


@triton.jit
def mailbox(team: Team, DTYPE: tl.constexpr) -> tl.tensor:
    """Memory to write before the next meeting, and to read after it. Two alternate, so one meeting is enough."""
    tl.debug_barrier()
    meetings = tl.atomic_add(team.COUNTER, 0, sem="relaxed") // team.size
    return (team.VECTORS + meetings % 2 * team.width).to(tl.pointer_type(DTYPE))


@triton.jit
def gather(team: Team, number: tl.tensor, absent: tl.constexpr = 0.0) -> tl.tensor:
    """Every member's `number`, in float64. The team meets."""
    BOX, members = mailbox(team, tl.float64), tl.arange(0, LARGEST_TEAM)
    tl.store(BOX + team.member, number)
    meet(team)
    return tl.load(BOX + members, members < team.size, absent)


@triton.jit(noinline=True)
def total(team: Team, number: tl.tensor) -> tl.tensor:
    return tl.sum(gather(team, number), 0)


@triton.jit(noinline=True)
def largest(team: Team, number: tl.tensor) -> tl.tensor:
    return tl.max(gather(team, number, float("-inf")), 0)


@triton.jit
def slot_of(team: Team, slot: tl.constexpr, DTYPE: tl.constexpr) -> tl.tensor:
    return (team.VECTORS + (2 + team.member * SLOTS + slot) * team.width).to(tl.pointer_type(DTYPE))


@triton.jit
def in_memory(team: Team, slot: tl.constexpr, vector: tl.tensor) -> tl.tensor:
    """A pointer to a copy of `vector`, since registers cannot be sliced."""
    COPY = slot_of(team, slot, vector.dtype)
    tl.debug_barrier()
    tl.store(COPY + tl.arange(0, vector.shape[0]), vector)
    tl.debug_barrier()
    return COPY


@triton.jit
def dot(left: tl.tensor, right: tl.tensor) -> tl.tensor:
    """Three TF32 products are about as exact as one in float32. NVIDIA has them from Ampere on."""
    if left.dtype == tl.float32 and cuda_capability_geq(8):
        found = tl.dot(left, right, input_precision="tf32x3")
    else:
        found = tl.dot(left, right, input_precision="ieee", out_dtype=left.dtype)
    return found


class Matrix(NamedTuple):
    """Entry (i, j) is at `AT + i * step + j * stride`."""

    AT: tl.tensor
    rows: tl.tensor
    columns: tl.tensor
    step: tl.tensor
    stride: tl.tensor


@triton.jit
def transposed(matrix: Matrix) -> Matrix:
    return Matrix(matrix.AT, matrix.columns, matrix.rows, matrix.stride, matrix.step)


@triton.jit
def read(matrix: Matrix, i: tl.tensor, j: tl.tensor) -> tl.tensor:
    """Rows `i` and columns `j`, with 0 beyond the edges."""
    is_inside = (i < matrix.rows)[:, None] & (j < matrix.columns)[None, :]
    return tl.load(matrix.AT + i[:, None] * matrix.step + j[None, :] * matrix.stride, is_inside, 0.0)


@triton.jit
def write(matrix: Matrix, i: tl.tensor, j: tl.tensor, block: tl.tensor) -> None:
    is_inside = (i < matrix.rows)[:, None] & (j < matrix.columns)[None, :]
    tl.store(matrix.AT + i[:, None] * matrix.step + j[None, :] * matrix.stride, block, is_inside)


@triton.jit
def times(team: Team, matrix: Matrix, vector: tl.tensor) -> tl.tensor:
    """matrix @ vector, with 1 beyond the last row. The team meets."""
    BOX, rows = _times(team, matrix, in_memory(team, 0, vector)), tl.arange(0, vector.shape[0])
    return tl.load(BOX + rows, rows < matrix.rows, 1.0)


@triton.jit(noinline=True)
def _times(team: Team, matrix: Matrix, VECTOR: tl.tensor) -> tl.tensor:
    BOX = mailbox(team, VECTOR.dtype.element_ty)
    for top in range(team.member * SHORT, matrix.rows, team.size * SHORT):
        i, sums = tl.arange(0, SHORT) + top, tl.full([SHORT, LONG], 0, VECTOR.dtype.element_ty)
        for left in range(0, matrix.columns, LONG):
            j = tl.arange(0, LONG) + left
            sums += read(matrix, i, j) * tl.load(VECTOR + j, j < matrix.columns, 0.0)[None, :]
        tl.store(BOX + i, tl.sum(sums, 1))
    meet(team)
    return BOX


@triton.jit(noinline=True)
def multiply(team: Team, left: Matrix, right: Matrix, out: Matrix) -> None:
    """out = left @ right. The team meets before and after."""
    meet(team)
    across = (out.columns + LONG - 1) // LONG
    for job in range(team.member, across * ((out.rows + SHORT - 1) // SHORT), team.size):
        i, j = tl.arange(0, SHORT) + job // across * SHORT, tl.arange(0, LONG) + job % across * LONG
        block = tl.full([SHORT, LONG], 0, out.AT.dtype.element_ty)
        for start in range(0, left.columns, SHORT):
            inner = tl.arange(0, SHORT) + start
            block += dot(read(left, i, inner), read(right, inner, j))
        write(out, i, j, block)
    meet(team)
