"""A *team* of programs that solves one problem within one launch.

Every member keeps the same scalars and short vectors in its registers, and so takes the same branches. The members
share out the work on matrices, which are in memory, and `meet` before they read what another has written. All sums are
in a fixed order, so a call repeats bit for bit. A team of more than one needs a cooperative launch.
"""

import inspect
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import triton
import triton.language as tl
from triton.language.target_info import cuda_capability_geq

from torch_lot._backends.gpu import tuning

LARGEST_TEAM, SPINS = tl.constexpr(tuning.LARGEST_TEAM), tl.constexpr(tuning.SPINS)
# How many vectors a member can have `in_memory`.
SLOTS = tl.constexpr(7)
# A block of a product has SHORT x LONG entries: from 64 rows up, Hopper's instruction is one that runs slowly in a
# kernel that makes calls. A *strip* of whole rows has this many entries in float32.
SHORT, LONG, STRIP = tl.constexpr(32), tl.constexpr(64), tl.constexpr(4096)


class Team(NamedTuple):
    """`COUNTER` starts at 0. `VECTORS` is float64 `(2 + SLOTS * size, width)`: two mailboxes, and each member's own."""

    COUNTER: tl.tensor
    VECTORS: tl.tensor
    width: tl.tensor
    member: tl.tensor
    size: tl.tensor


@triton.constexpr_function
def broken_count(dtype: tl.dtype) -> int:
    """A counter from here up marks a team that a member never joined."""
    return 1 << (dtype.primitive_bitwidth - 2)


@triton.jit
def meet_inline(team: Team) -> None:
    """A barrier. The counter only grows. The wait is bounded, so that a fault cannot hang the device."""
    tl.debug_barrier()
    if team.size > 1:
        BROKEN: tl.constexpr = broken_count(team.COUNTER.dtype.element_ty)
        seen = tl.atomic_add(team.COUNTER, 1, sem="acq_rel") + 1
        target, spins = tl.minimum((seen + team.size - 1) // team.size * team.size, BROKEN), 0
        while (seen < target) & (spins < SPINS):
            seen, spins = tl.atomic_add(team.COUNTER, 0, sem="acquire"), spins + 1
        if seen < target:
            tl.atomic_max(team.COUNTER, BROKEN)
        tl.debug_barrier()


@triton.jit(noinline=True)
def meet(team: Team) -> None:
    """The same as a call, for code that meets in many places."""
    meet_inline(team)


@triton.jit
def is_broken(team: Team) -> tl.tensor:
    return tl.load(team.COUNTER, team.size > 1, 0, volatile=True) >= broken_count(team.COUNTER.dtype.element_ty)


@triton.jit
def mailbox(team: Team, DTYPE: tl.constexpr) -> tl.tensor:
    """Memory to write before the next meeting, and to read after it. Two alternate, so one meeting is enough."""
    tl.debug_barrier()
    meetings = tl.load(team.COUNTER, volatile=True) // team.size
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


@triton.constexpr_function
def has_tensor_cores(dtype: tl.dtype) -> bool:
    """Without them, a product holds its whole depth in registers, and so must be shallow."""
    return bool(dtype == tl.float32 and cuda_capability_geq(8))


@triton.jit
def dot(left: tl.tensor, right: tl.tensor) -> tl.tensor:
    """Three TF32 products are about as exact as one in float32. NVIDIA has them from Ampere on."""
    if has_tensor_cores(left.dtype):
        # Triton's "tf32x3" also guards against infinities, which takes as long as the products.
        high_left, high_right = _in_tf32(left), _in_tf32(right)
        found = tl.dot(high_left, right - high_right, input_precision="tf32")
        found = tl.dot(left - high_left, high_right, found, input_precision="tf32")
        found = tl.dot(high_left, high_right, found, input_precision="tf32")
    else:
        found = tl.dot(left, right, input_precision="ieee", out_dtype=left.dtype)
    return found


@triton.jit
def _in_tf32(block: tl.tensor) -> tl.tensor:
    """Rounded to 10 of the mantissa's 23 bits."""
    return ((block.to(tl.int32, bitcast=True) + 2**12) & -(2**13)).to(tl.float32, bitcast=True)


class Matrix(NamedTuple):
    """Entry (i, j) is at `AT + i * step + j`. Loads are slow unless the compiler sees which index is contiguous."""

    AT: tl.tensor
    rows: tl.tensor
    columns: tl.tensor
    step: tl.tensor


@triton.jit
def read(matrix: Matrix, i: tl.tensor, j: tl.tensor, IS_TRANSPOSED: tl.constexpr = False) -> tl.tensor:
    """Rows `i` and columns `j` of the matrix or of its transpose, with 0 beyond the edges."""
    if IS_TRANSPOSED:
        i, j = j, i
    is_inside = (i < matrix.rows)[:, None] & (j < matrix.columns)[None, :]
    block = tl.load(matrix.AT + i[:, None] * matrix.step + j[None, :], is_inside, 0.0)
    return tl.trans(block) if IS_TRANSPOSED else block


@triton.jit
def write(matrix: Matrix, i: tl.tensor, j: tl.tensor, block: tl.tensor) -> None:
    is_inside = (i < matrix.rows)[:, None] & (j < matrix.columns)[None, :]
    tl.store(matrix.AT + i[:, None] * matrix.step + j[None, :], block, is_inside)


@triton.constexpr_function
def strip_length(width: int, dtype: tl.dtype) -> int:
    return STRIP.value * 32 // (width * dtype.primitive_bitwidth)


@triton.jit
def times(team: Team, matrix: Matrix, vector: tl.tensor, IS_TRANSPOSED: tl.constexpr = False) -> tl.tensor:
    """matrix @ vector, with 1 beyond the last row. The team meets."""
    HEIGHT: tl.constexpr = strip_length(vector.shape[0], vector.dtype)
    BOX, j = mailbox(team, vector.dtype), tl.arange(0, vector.shape[0])
    rows = matrix.columns if IS_TRANSPOSED else matrix.rows
    vector = tl.where(j < (matrix.rows if IS_TRANSPOSED else matrix.columns), vector, 0.0)
    for top in range(team.member * HEIGHT, rows, team.size * HEIGHT):
        i = tl.arange(0, HEIGHT) + top
        tl.store(BOX + i, tl.sum(read(matrix, i, j, IS_TRANSPOSED) * vector[None, :], 1))
    meet(team)
    return tl.load(BOX + j, j < rows, 1.0)


@triton.jit(noinline=True)
def multiply(
    team: Team, left: Matrix, right: Matrix, out: Matrix, LEFT_TRANSPOSED: tl.constexpr, RIGHT_TRANSPOSED: tl.constexpr
) -> None:
    """out = left @ right, with either of them transposed. The team meets before and after."""
    DEPTH: tl.constexpr = LONG if has_tensor_cores(out.AT.dtype.element_ty) else 16
    meet(team)
    across = (out.columns + LONG - 1) // LONG
    for job in range(team.member, across * ((out.rows + SHORT - 1) // SHORT), team.size):
        i, j = tl.arange(0, SHORT) + job // across * SHORT, tl.arange(0, LONG) + job % across * LONG
        block = tl.full([SHORT, LONG], 0, out.AT.dtype.element_ty)
        for start in range(0, left.rows if LEFT_TRANSPOSED else left.columns, DEPTH):
            inner = tl.arange(0, DEPTH) + start
            block += dot(read(left, i, inner, LEFT_TRANSPOSED), read(right, inner, j, RIGHT_TRANSPOSED))
        write(out, i, j, block)
    meet(team)


def kernel(function: Callable[..., None]) -> Any:
    varying = [name for name in inspect.signature(function).parameters if name.islower()]
    return triton.jit(function, do_not_specialize=varying, do_not_specialize_on_alignment=varying)


def fingerprint(*modules: ModuleType) -> int:
    """Of their numbers. Triton's cache of compiled kernels does not see the constants that come from other modules."""
    return hash(tuple(each for module in modules for each in vars(module).values() if type(each) in (int, float)))
