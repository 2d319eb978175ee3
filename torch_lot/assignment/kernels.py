"""core/assign.hpp as one Triton kernel, with a program for each batch item and all of its state in registers."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_lot._backends.gpu import launching, status
from torch_lot._backends.gpu.launching import Case
from torch_lot._backends.gpu.team import kernel
from torch_lot._runtime import tuning as limits
from torch_lot.assignment import tuning

FAR = tl.constexpr(float("inf"))
COOLING, NOISE, MOST_BIDS = map(tl.constexpr, (limits.COOLING, limits.NOISE, tuning.MOST_BIDS))
NOT_A_NUMBER, INFEASIBLE, KINDS = map(tl.constexpr, (status.NOT_A_NUMBER, status.INFEASIBLE, status.KINDS))


class Costs(NamedTuple):
    """With the side that has fewer real points as its rows. Row i is at `AT + i * step + offsets`, where `is_real`."""

    AT: tl.tensor
    step: tl.tensor
    offsets: tl.tensor
    is_real: tl.tensor


@triton.jit
def _row(costs: Costs, i: tl.tensor, REAL: tl.constexpr) -> tl.tensor:
    return tl.where(costs.is_real, tl.load(costs.AT + i * costs.step + costs.offsets, costs.is_real, 0.0).to(REAL), FAR)


@triton.jit
def _least(values: tl.tensor, owners: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """The least value, its column, and that column's row or -1. Among equals, a free column comes first."""
    WIDTH: tl.constexpr = values.shape[0]
    least = tl.min(values, 0)
    key = tl.min(tl.where(values == least, (owners + 1) * WIDTH + tl.arange(0, WIDTH), 2**30), 0)
    return least, key % WIDTH, key // WIDTH - 1


@triton.jit
def _next(is_row: tl.tensor, row: tl.tensor) -> tl.tensor:
    j = tl.arange(0, is_row.shape[0])
    return tl.min(tl.where(is_row & (j > row), j, is_row.shape[0]), 0)


@triton.jit
def _shortest_paths(costs: Costs, is_row: tl.tensor, prices: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Each column's row or -1, and whether every row found a column."""
    WIDTH: tl.constexpr = prices.shape[0]
    j, owners, first = tl.arange(0, WIDTH), tl.full([WIDTH], -1, tl.int32), _next(is_row, -1)
    while first < WIDTH:
        # Dijkstra's search, from this row to the nearest free column.
        distances, via = _row(costs, first, tl.float64) - prices, tl.full([WIDTH], 0, tl.int32) + first
        least, column, row = _least(distances, owners)
        is_settled = j == column
        while (row >= 0) & (least < FAR):
            reduced = _row(costs, row, tl.float64) - prices
            through = reduced + (least - tl.sum(tl.where(j == column, reduced, 0.0), 0))
            is_nearer = (through < distances) & ~is_settled
            distances, via = tl.where(is_nearer, through, distances), tl.where(is_nearer, row, via)
            least, column, row = _least(tl.where(is_settled, FAR, distances), owners)
            is_settled |= j == column
        prices -= tl.where(is_settled, least - distances, 0.0)
        while (column >= 0) & (least < FAR):
            row = tl.max(tl.where(j == column, via, -1), 0)
            before = tl.max(tl.where(owners == row, j, -1), 0)
            owners, column = tl.where(j == column, row, owners), before
        first = tl.where(least < FAR, _next(is_row, first), WIDTH + 1)
    return owners, first == WIDTH


@triton.jit
def _auction(costs: Costs, n: tl.tensor, tolerance: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Each column's row, and whether that is proven to be within `tolerance` of the least cost."""
    WIDTH: tl.constexpr = costs.is_real.shape[0]
    REAL: tl.constexpr = tl.float64 if costs.AT.dtype.element_ty == tl.float64 else tl.float32
    EPSILON: tl.constexpr = 2.0**-52 if tl.float64 == REAL else 2.0**-23
    j, bound, heights = tl.arange(0, WIDTH), tl.full([], 0, tl.float64), tl.full([WIDTH], 0, REAL)
    for i in range(n):
        entries = _row(costs, i, REAL)
        least = tl.min(entries, 0)
        bound, heights = bound + least.to(tl.float64), heights + tl.where(costs.is_real, entries - least, 0.0)
    step, rounding = tl.sum(heights, 0) / n / n / COOLING, tl.full([], 0, REAL)
    prices, owners, budget, is_proven = tl.full([WIDTH], 0, REAL), j, n * MOST_BIDS, n < 0
    while (step > rounding * NOISE) & (step < FAR) & (budget > 0) & ~is_proven:
        owners = tl.full([WIDTH], -1, tl.int32)
        for first in range(n):
            row = tl.full([], 0, tl.int32) + first
            while (row >= 0) & (budget > 0):
                offers = _row(costs, row, REAL) - prices
                best, column, outbid = _least(offers, owners)
                second = tl.min(tl.where(j == column, FAR, offers), 0)
                prices -= tl.where(j == column, second - best + step, 0.0)
                owners, row, budget = tl.where(j == column, row, owners), outbid, budget - 1
        prices = tl.where(costs.is_real, prices - tl.max(tl.where(costs.is_real, prices, -FAR), 0), 0.0)
        rounding, dual = tl.maximum(rounding, -EPSILON * tl.min(prices, 0)), tl.sum(prices.to(tl.float64), 0)
        for i in range(n):
            least = tl.min(_row(costs, i, REAL) - prices, 0)
            dual += (least - EPSILON * tl.abs(least)).to(tl.float64)
        cost = tl.sum(tl.load(costs.AT + owners * costs.step + costs.offsets, owners >= 0, 0.0).to(tl.float64), 0)
        bound, step = tl.maximum(bound, dual), step / COOLING
        is_proven = (cost - bound <= tolerance * tl.minimum(tl.abs(cost), tl.abs(bound))) & (budget > 0)
    return owners, is_proven


@kernel
def assignment(
    # The costs (items, n, m); the masks (items, n) and (items, m), or None; and the result (items, n).
    cost: tl.tensor, item_step: tl.int64, row_step: tl.int64, column_step: tl.int64, n: tl.tensor, m: tl.tensor,
    ROWS: tl.tensor, COLUMNS: tl.tensor, OUT: tl.tensor, STATUS: tl.tensor, tolerance: tl.float64,
    WIDTH: tl.constexpr, MAY_BID: tl.constexpr,
) -> None:  # fmt: skip
    item, j = tl.program_id(0).to(tl.int64), tl.arange(0, WIDTH)
    rows, columns = j < n, j < m
    if ROWS is not None:
        rows &= tl.load(ROWS + item * n + j, rows, 0) != 0
    if COLUMNS is not None:
        columns &= tl.load(COLUMNS + item * m + j, columns, 0) != 0
    surplus = tl.sum(rows.to(tl.int32) - columns.to(tl.int32), 0)
    is_turned = surplus > 0
    is_row = tl.where(is_turned, columns, rows)
    costs = Costs(
        cost + item * item_step, tl.where(is_turned, column_step, row_step).to(tl.int64),
        j * tl.where(is_turned, row_step, column_step).to(tl.int64), tl.where(is_turned, rows, columns),
    )  # fmt: skip

    minima, are_valid, i = tl.full([WIDTH], FAR, tl.float64), j >= 0, _next(is_row, -1)
    while i < WIDTH:
        entries = _row(costs, i, tl.float64)
        minima, are_valid, i = tl.minimum(minima, entries), are_valid & (entries > -FAR), _next(is_row, i)
    is_valid = tl.min(are_valid.to(tl.int32), 0) > 0
    owners, is_solved = j, n < 0
    if MAY_BID:  # noqa: SIM102 (the outer test is made when compiling)
        if is_valid:
            owners, is_solved = _auction(costs, n, tl.full([], tolerance, tl.float64))
    if is_valid & ~is_solved:
        # Columns that may stay free must start level.
        owners, is_solved = _shortest_paths(costs, is_row, tl.where((surplus == 0) & (minima < FAR), minima, 0.0))

    tl.store(OUT + item * n + j, tl.where(is_turned & is_solved, owners, -1), j < n)
    tl.debug_barrier()
    tl.store(OUT + item * n + owners, j, (owners >= 0) & is_solved & ~is_turned)
    if ~is_solved:
        FAULT = STATUS + tl.where(is_valid, INFEASIBLE, NOT_A_NUMBER)
        tl.store(FAULT + KINDS, tl.program_id(0) + 1)
        tl.atomic_add(FAULT, 1)


def assign(cost: Tensor, rows: Tensor | None, columns: Tensor | None, tolerance: float, call: str) -> Tensor:
    (n, m), faults = cost.shape[-2:], status.status_of(call, cost.device)
    matrices, found = cost.reshape(-1, n, m), cost.new_empty(cost.shape[:-1], dtype=torch.int64)
    width = max(1 << (max(n, m) - 1).bit_length(), 32)
    launching.launch(
        assignment, (len(matrices),), cost.device, cost=matrices, item_step=matrices.stride(0),
        row_step=matrices.stride(1), column_step=matrices.stride(2), n=n, m=m,
        ROWS=None if rows is None else rows.contiguous(), COLUMNS=None if columns is None else columns.contiguous(),
        OUT=found, STATUS=faults.counts, tolerance=tolerance, WIDTH=width,
        MAY_BID=tolerance > 0 and n == m and rows is None and columns is None,
        # One warp finds a minimum with no barrier.
        num_warps=max(width // 256, 1),
    )  # fmt: skip
    faults.post()
    return found


def cases(may_bid: bool) -> dict[str, Case]:
    """For the check on first use. On a line, the cheapest matching under the squared cost is that of the ranks."""
    # They are small integers, which every type holds.
    u, v = torch.tensor([[3, 0, 6, 1, 5, 2, 4], [4, 8, 2, 7, 3, 6, 5]], device="cpu")

    def by_kernel(x: Tensor, *_: Tensor) -> list[Tensor]:
        return [assign((u[:, None] - v).square().to(x), None, None, 1e-2 * may_bid, "assign").float()]

    return {"points on a line": Case(by_kernel, lambda *_: [v.argsort()[u].float()])}
