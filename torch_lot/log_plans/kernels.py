"""A fixed number of iterations in one Triton launch, and their gradient in another.

The scores are centred as in core/unrolled.hpp. With f_t and g_t the terms of the rows and the columns after iteration
t, and f_0 the rows' peaks, each half of an iteration makes exp(centred + f + g) meet one side's weights. Forward keeps
every f_t and g_t. Backward goes back through them, and so finds the gradients df_t and dg_t. That in the scores is then

    G - sum_t (df_t / a) exp(centred + f_t + g_t) - sum_t (dg_t / b) exp(centred + f_(t-1) + g_t).

A tile is `(ITEMS, rows, columns)`. Small matrices fill one with many batch items; a large one takes a team of programs.
"""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_lot._backends.gpu import launching
from torch_lot._backends.gpu import tuning as gpu_tuning
from torch_lot._backends.gpu.team import SHORT, STRIP, Team, is_broken, kernel, meet_inline

FAR = tl.constexpr(float("inf"))


class Axis(NamedTuple):
    """The rows or the columns. `TERMS` `(items, 1 + steps, count)` has the peaks, and then the term after each step.

    A masked point's peak is +infinity. `WEIGHTS` `(items, count)` may be None, and each weight is then `even`.
    """

    count: tl.tensor
    step: tl.tensor
    WEIGHTS: tl.tensor
    even: tl.tensor
    TERMS: tl.tensor


class Batch(NamedTuple):
    """The `items` of this program `(ITEMS, 1, 1)`, and their `SCORES` `(items, n, m)`."""

    team: Team
    SCORES: tl.tensor
    items: tl.tensor
    is_item: tl.tensor
    steps: tl.tensor


@triton.jit
def _place(batch: Batch, axis: Axis, slot: tl.tensor, i: tl.tensor) -> tl.tensor:
    return (batch.items * (1 + batch.steps) + slot) * axis.count + i


@triton.jit
def _vector(batch: Batch, axis: Axis, AT: tl.tensor, slot: tl.tensor, i: tl.tensor, beyond: tl.constexpr) -> tl.tensor:
    """Other programs write these, so they are read from beyond this processor's own cache."""
    return tl.load(AT + _place(batch, axis, slot, i), batch.is_item & (i < axis.count), beyond, cache_modifier=".cg")


@triton.jit
def _keep(batch: Batch, axis: Axis, AT: tl.tensor, slot: tl.tensor, i: tl.tensor, values: tl.tensor) -> None:
    tl.store(AT + _place(batch, axis, slot, i), values, batch.is_item & (i < axis.count))


@triton.jit
def _weights(batch: Batch, axis: Axis, i: tl.tensor) -> tl.tensor:
    is_inside = batch.is_item & (i < axis.count)
    if axis.WEIGHTS is not None:
        return tl.load(axis.WEIGHTS + batch.items * axis.count + i, is_inside, 0.0)
    else:
        return tl.where(is_inside, axis.even, 0.0).to(batch.SCORES.dtype.element_ty)


@triton.jit
def _tile(batch: Batch, AT: tl.tensor, own: Axis, other: Axis, i: tl.tensor, j: tl.tensor) -> tl.tensor:
    is_inside = batch.is_item & (i < own.count) & (j < other.count)
    return tl.load(AT + batch.items * own.count * other.count + i * own.step + j * other.step, is_inside, 0.0)


@triton.jit
def _centred(batch: Batch, own: Axis, other: Axis, i: tl.tensor, j: tl.tensor, OF_ROWS: tl.constexpr) -> tl.tensor:
    """`own` is the rows if the tile is `OF_ROWS`. The columns' peaks are always taken off first."""
    first, second = _vector(batch, other, other.TERMS, 0, j, FAR), _vector(batch, own, own.TERMS, 0, i, FAR)
    if not OF_ROWS:
        first, second = second, first
    return tl.where(
        (first == FAR) | (second == FAR), -FAR, (_tile(batch, batch.SCORES, own, other, i, j) - first) - second
    )


@triton.jit
def _term(batch: Batch, axis: Axis, slot: tl.tensor, i: tl.tensor) -> tl.tensor:
    """The rows' peaks serve as f_0."""
    found = _vector(batch, axis, axis.TERMS, slot, i, 0.0)
    return tl.where(found == FAR, 0.0, found)


@triton.jit
def _indices(SHAPE: tl.constexpr, OF_ROWS: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    rows, columns = tl.arange(0, SHAPE[0])[None, :, None], tl.arange(0, SHAPE[1])[None, None, :]
    if OF_ROWS:
        return rows.to(tl.int64), columns.to(tl.int64)
    else:
        return columns.to(tl.int64), rows.to(tl.int64)


@triton.jit
def _blank(batch: Batch, SHAPE: tl.constexpr, value: tl.constexpr) -> tl.tensor:
    return tl.full([batch.items.shape[0], SHAPE[0], SHAPE[1]], value, batch.SCORES.dtype.element_ty)


@triton.jit
def _find_peaks(batch: Batch, own: Axis, other: Axis, SHAPE: tl.constexpr, OF_ROWS: tl.constexpr) -> None:
    i, j = _indices(SHAPE, OF_ROWS)
    for top in range(batch.team.member * SHAPE[1 - OF_ROWS], own.count, batch.team.size * SHAPE[1 - OF_ROWS]):
        peaks = _blank(batch, SHAPE, -FAR)
        for left in range(0, other.count, SHAPE[OF_ROWS]):
            tile = _tile(batch, batch.SCORES, own, other, top + i, left + j)
            if OF_ROWS:
                taken = _vector(batch, other, other.TERMS, 0, left + j, FAR)
                tile = tl.where(taken == FAR, -FAR, tile - taken)
            else:
                tile = tl.where(_weights(batch, other, left + j) == 0, -FAR, tile)
            peaks = tl.maximum(peaks, tl.where(tile < FAR, tile, FAR))
        peak = tl.max(peaks, 1 + OF_ROWS, keep_dims=True)
        peak = tl.where(peak == FAR, float("nan"), tl.where(peak == -FAR, FAR, peak))
        _keep(batch, own, own.TERMS, 0, top + i, tl.where(_weights(batch, own, top + i) == 0, FAR, peak))
    meet_inline(batch.team)


@triton.jit
def _fit(batch: Batch, own: Axis, other: Axis, step: tl.tensor, SHAPE: tl.constexpr, OF_ROWS: tl.constexpr) -> None:
    """Half of iteration `step`. The last term keeps every exponent near its marginal, so no maximum is needed."""
    i, j = _indices(SHAPE, OF_ROWS)
    for top in range(batch.team.member * SHAPE[1 - OF_ROWS], own.count, batch.team.size * SHAPE[1 - OF_ROWS]):
        logs, sums = tl.log(_weights(batch, own, top + i)), _blank(batch, SHAPE, 0)
        before = tl.where(step > 1, _term(batch, own, step - 1, top + i) - logs, 0.0)
        before = tl.where(before == FAR, 0.0, before)
        for left in range(0, other.count, SHAPE[OF_ROWS]):
            terms = _term(batch, other, step - 1 + OF_ROWS, left + j)
            sums += tl.exp(_centred(batch, own, other, top + i, left + j, OF_ROWS) + terms + before)
        total = tl.sum(sums, 1 + OF_ROWS, keep_dims=True)
        _keep(batch, own, own.TERMS, step, top + i, tl.where(total == 0, 0.0, logs + before - tl.log(total)))
    meet_inline(batch.team)


@triton.jit
def _pull_back(batch: Batch, own: Axis, other: Axis, OWN: tl.tensor, OTHER: tl.tensor, UPSTREAM: tl.tensor,
               step: tl.tensor, SHAPE: tl.constexpr, OF_ROWS: tl.constexpr) -> None:  # fmt: skip
    """df_step / a or dg_step / b, into `OWN`, from the half of an iteration that came next. Slot 0 has their sums."""
    i, j = _indices(SHAPE, OF_ROWS)
    later, is_last = step + OF_ROWS, step == batch.steps
    for top in range(batch.team.member * SHAPE[1 - OF_ROWS], own.count, batch.team.size * SHAPE[1 - OF_ROWS]):
        term, sums = _term(batch, own, step, top + i), _blank(batch, SHAPE, 0)
        for left in range(0, other.count, SHAPE[OF_ROWS]):
            centred = _centred(batch, own, other, top + i, left + j, OF_ROWS)
            if is_last:
                sums += tl.where(centred == -FAR, 0.0, _tile(batch, UPSTREAM, own, other, top + i, left + j))
            if later <= batch.steps:
                plan = tl.exp(centred + _term(batch, other, later, left + j) + term)
                sums -= plan * _vector(batch, other, OTHER, later, left + j, 0.0)
        total, weights = tl.sum(sums, 1 + OF_ROWS, keep_dims=True), _weights(batch, own, top + i)
        _keep(batch, own, OWN, step, top + i, tl.where(weights == 0, 0.0, total / weights))
        so_far = tl.where(is_last, 0.0, _vector(batch, own, OWN, 0, top + i, 0.0))
        tl.debug_barrier()
        _keep(batch, own, OWN, 0, top + i, so_far + total)
    meet_inline(batch.team)


@kernel
def log_plan(
    # The scores, the gradient in the result or else None, and the result or the gradient in the scores: (items, n, m).
    SCORES: tl.tensor, UPSTREAM: tl.tensor, OUT: tl.tensor, items: tl.tensor, n: tl.tensor, m: tl.tensor,
    # Each side's weights and terms, as in `Axis`; and in backward, arrays like the terms for their gradients.
    A: tl.tensor, B: tl.tensor, F: tl.tensor, G: tl.tensor, IN_F: tl.tensor, IN_G: tl.tensor,
    steps: tl.tensor, team_size: tl.tensor, COUNTERS: tl.tensor,
    ITEMS: tl.constexpr, WIDE: tl.constexpr, TALL: tl.constexpr,
) -> None:  # fmt: skip
    """Sums along the rows take tiles of the shape `WIDE`, and those along the columns `TALL` ones."""
    group, one = tl.program_id(0) // team_size, tl.full([], 1, tl.int32)
    own = (group.to(tl.int64) * ITEMS + tl.arange(0, ITEMS))[:, None, None]
    team = Team(COUNTERS + group, COUNTERS, one, tl.program_id(0) % team_size, team_size)
    even = one.to(SCORES.dtype.element_ty)
    # Assigned to names, the tuples would turn their constants into tensors.
    _solve(
        Batch(team, SCORES, own, own < items, steps), Axis(n, m, A, even, F), Axis(m, 1, B, even * n / m, G),
        UPSTREAM, IN_F, IN_G, OUT, WIDE, TALL,
    )  # fmt: skip


@triton.jit
def _solve(batch: Batch, rows: Axis, columns: Axis, UPSTREAM: tl.tensor, IN_F: tl.tensor, IN_G: tl.tensor,
           OUT: tl.tensor, WIDE: tl.constexpr, TALL: tl.constexpr) -> None:  # fmt: skip
    team, steps, n, m, one = batch.team, batch.steps, rows.count, columns.count, tl.full([], 1, tl.int32)
    if UPSTREAM is None:
        _find_peaks(batch, columns, rows, TALL, 0)
        _find_peaks(batch, rows, columns, WIDE, 1)
    for turn in range(steps):
        if UPSTREAM is None:
            _fit(batch, columns, rows, turn + one, TALL, 0)
            _fit(batch, rows, columns, turn + one, WIDE, 1)
        else:
            _pull_back(batch, rows, columns, IN_F, IN_G, UPSTREAM, steps - turn, WIDE, 1)
            _pull_back(batch, columns, rows, IN_G, IN_F, UPSTREAM, steps - turn, TALL, 0)

    across, has_failed = (m + WIDE[1] - 1) // WIDE[1], is_broken(team)
    for job in range(team.member, across * ((n + WIDE[0] - 1) // WIDE[0]), team.size):
        i, j = _indices(WIDE, 1)
        i, j = i + job // across * WIDE[0], j + job % across * WIDE[1]
        centred = _centred(batch, rows, columns, i, j, 1)
        if UPSTREAM is None:
            found = centred + _term(batch, columns, steps, j) + _term(batch, rows, steps, i)
        else:
            found, before = (
                tl.where(centred == -FAR, 0.0, _tile(batch, UPSTREAM, rows, columns, i, j)),
                _term(batch, rows, 0, i),
            )
            for step in range(1, steps + 1):
                logits, f = centred + _term(batch, columns, step, j), _term(batch, rows, step, i)
                found -= tl.exp(logits + before) * _vector(batch, columns, IN_G, step, j, 0.0)
                found -= tl.exp(logits + f) * _vector(batch, rows, IN_F, step, i, 0.0)
                before = f
        tl.store(
            OUT + (batch.items * n + i) * m + j,
            tl.where(has_failed, float("nan"), found),
            batch.is_item & (i < n) & (j < m),
        )


def is_small(n: int, m: int) -> bool:
    return max(n, m) <= SHORT.value


def _launch(scores: Tensor, a: Tensor | None, b: Tensor | None, terms: Tensor, steps: int, **arrays: Any) -> Tensor:
    (n, m), items, device = scores.shape[-2:], scores.shape[:-2].numel(), scores.device
    entries = STRIP.value * 4 // scores.element_size()
    if is_small(n, m):
        wide = tall = tuple(1 << (side - 1).bit_length() for side in (n, m))
        together, team = max(entries // 4 // (wide[0] * wide[1]), 1), 1
    else:
        width = 512 if m > 256 else 64
        wide, tall, together = (entries // width, width), (entries // 32, 32), 1
        team = max(min(launching.processors(device) // items, n * m // entries, gpu_tuning.LARGEST_TEAM), 1)
    groups, out = -(-items // together), scores.new_empty(scores.shape)
    # A team of one never reads its counter.
    counters = (torch.zeros if team > 1 else torch.empty)(groups, dtype=torch.int32, device=device)
    f, g = _sides(terms, items, n, m)
    launching.launch(
        log_plan, (groups * team,), device, SCORES=scores.resolve_neg().contiguous(), OUT=out, items=items, n=n, m=m,
        A=a if a is None else a.contiguous(), B=b if b is None else b.contiguous(), F=f, G=g, steps=steps, **arrays,
        team_size=team, COUNTERS=counters, ITEMS=together, WIDE=wide, TALL=tall, num_warps=4 if is_small(n, m) else 8,
        is_team=team > 1,
    )  # fmt: skip
    return out


def _sides(terms: Tensor, items: int, n: int, m: int) -> tuple[Tensor, Tensor]:
    f, g = terms.split([len(terms) // (n + m) * count for count in (n, m)])
    return f.view(items, -1, n), g.view(items, -1, m)


def forward(scores: Tensor, a: Tensor | None, b: Tensor | None, steps: int) -> tuple[Tensor, Tensor]:
    count = scores.shape[:-2].numel() * (1 + steps) * sum(scores.shape[-2:])
    terms = launching.scratch(count, scores.dtype, scores.device)
    return _launch(scores, a, b, terms, steps, UPSTREAM=None, IN_F=None, IN_G=None), terms


def backward(upstream: Tensor, terms: Tensor, scores: Tensor, a: Any, b: Any, steps: int) -> list[Tensor]:
    batch = scores.shape[:-2]
    in_f, in_g = _sides(launching.scratch(len(terms), terms.dtype, terms.device), batch.numel(), *scores.shape[-2:])
    found = _launch(scores, a, b, terms, steps, UPSTREAM=upstream.contiguous(), IN_F=in_f, IN_G=in_g)
    return [found, in_f[:, 0].view(*batch, -1), in_g[:, 0].view(*batch, -1)]
