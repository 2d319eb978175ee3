"""Costs with several scales: which one the solver works at, and whether the float type can hold both.

An outlier, a class coordinate or a forbidden pair makes some costs far larger than those between which a plan
chooses. The spread of all costs then says nothing of the detail that a solver must resolve. So the *fine scale* is
measured among the pairs that are near each other, on a small sample.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._backends.choice import TORCH, Backend
from torch_lot._backends.library import run
from torch_lot._call.inputs import Inputs
from torch_lot._call.term import Fault, NeedsFloat64, unresolved
from torch_lot._runtime.device import widest_float
from torch_lot._runtime.records import sent
from torch_lot._runtime.tuning import DIGITS, VALUE_DIGITS
from torch_lot.costs.operators import CostOperator
from torch_lot.sinkhorn import tuning


class FineScale(NamedTuple):
    """Each is `(..., 1, 1)`. `spread` is the standard deviation of the near pairs' centred cost, or infinity if they
    are too few or all tie; `reach` is the most by which a near pair costs more than its points' best."""

    spread: Tensor
    reach: Tensor


def sample_of(weights: Tensor) -> tuple[Tensor, Tensor]:
    """Evenly spaced indices `(..., k)`, and which of them are not padding."""
    is_significant = weights * (weights > 0).sum(-1, keepdim=True) >= tuning.SIGNIFICANT
    places = is_significant.cumsum(-1)
    count, size = places[..., -1:], min(tuning.SAMPLE, weights.shape[-1])
    slots = torch.arange(size, device=count.device)
    return torch.searchsorted(places, (slots * count.clamp(min=size) // size + 1).minimum(count)), slots < count


def sampled_block(cost: CostOperator, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Raw costs, as exact as can be; what the inputs' rounding could change each by; and the two sides' masks."""
    (rows, row_mask), (columns, column_mask) = sample_of(a), sample_of(b)
    cost, wide = cost.take(rows, columns), widest_float(cost.device)
    rounding = tuning.ROUNDING * torch.finfo(cost.dtype).eps
    if cost.is_opaque:
        block = cost.to_dense().to(wide)
        # A row's least entry is taken from itself exactly, however large it is.
        sizes = block.abs().where(block > block.amin(-1, keepdim=True), 0)
        return block, rounding * sizes.nan_to_num_(0, 0, 0), row_mask, column_mask
    x, y = (points.abs().amax(-1, keepdim=True).to(wide) for points in cost.tensors)
    block, power = cost.widened().to_dense(), cost.power
    noise = x * y.mT if power is None else x.maximum(y.mT) * block.abs().pow(max(1 - 1 / power, 0))
    return block, rounding * noise, row_mask, column_mask


def fine_scale(
    cost: CostOperator, a: Tensor, b: Tensor, may_sync: bool = False, *, backend: Backend = TORCH
) -> FineScale:
    """If it `may_sync` tensors in host memory, each loop ends as soon as another round would change nothing."""
    if backend.has_core and cost.is_factored and cost.power == 2:
        return FineScale(**run("fine_scale", a.dtype, x=cost.tensors[0], y=cost.tensors[1], a=a, b=b))
    block, noise, rows, columns = sampled_block(cost, a, b)
    if backend.has_core:
        return FineScale(**run("fine_scale", a.dtype, x=None, block=block, noise=noise, a=rows.to(a), b=columns.to(a)))
    may_sync = may_sync and a.is_cpu
    rows, columns = rows[..., None], columns[..., None, :]
    is_real = rows & columns
    by_rows, by_columns = block - block.amin(-1, keepdim=True), block - block.amin(-2, keepdim=True)
    excess = (by_rows - by_rows.amin(-2, keepdim=True) + (by_columns - by_columns.amin(-1, keepdim=True))) / 2
    excess = excess.nan_to_num_(torch.inf, torch.inf).where(is_real, torch.inf)
    untied = excess.where(excess > noise, torch.inf)

    reach = _covering(untied.amin(-1), rows[..., 0]).maximum(_covering(untied.amin(-2), columns[..., 0, :]))
    raised, count = (block - block.amin((-2, -1), keepdim=True)).where(is_real, 0), _total(is_real)
    bound = _total(raised) / count / tuning.REACH
    is_split = _total(is_real & (raised < bound)) > tuning.NEAR_SHARE * count
    reach = reach.minimum(bound).where(is_split, reach).clamp(max=torch.finfo(cost.dtype).max / tuning.REACH**2)
    for _ in range(tuning.REACH_STEPS):
        is_near, last = untied <= reach, reach
        reach = reach.maximum(tuning.REACH * _total(untied.where(is_near, 0)) / _total(is_near).clamp(min=1))
        if may_sync and torch.equal(reach, last):
            break

    is_near, points = excess <= reach, _total(rows) + _total(columns)
    for _ in range(tuning.FIT_ROUNDS):
        excess, counts = excess.where(is_near, 0), [is_near.sum(dim, keepdim=True).clamp(min=1) for dim in (-1, -2)]
        near, pairs = (is_near, counts), _total(is_near).clamp(min=1)
        is_whole = may_sync and bool(is_near.all())
        for _ in range(1 if is_whole else tuning.FIT_SWEEPS):
            # Both orders, so that neither side comes first.
            excess = (
                _centred(_centred(excess, 0, *near), 1, *near) + _centred(_centred(excess, 1, *near), 0, *near)
            ) / 2
        spread, tie = (_total(excess.square()) / pairs).sqrt(), _total(noise.where(is_near, 0)) / pairs
        is_near = is_near & (excess.abs() <= tuning.TRIM * spread)
        if is_whole and is_near.all():
            break
    spread = spread.where((is_split | (pairs >= tuning.LEAST_PAIRS * points)) & (spread > tie), torch.inf)
    return FineScale(spread.to(cost.dtype), reach.to(cost.dtype))


def _centred(values: Tensor, side: int, is_near: Tensor, counts: list[Tensor]) -> Tensor:
    return torch.addcmul(values, values.sum(-1 - side, keepdim=True) / counts[side], is_near, value=-1)


def _total(values: Tensor) -> Tensor:
    return values.sum((-2, -1), keepdim=True)


def _covering(nearest: Tensor, is_real: Tensor) -> Tensor:
    place = (tuning.COVERAGE * (is_real.sum(-1, keepdim=True) - 1)).long()
    return nearest.sort(-1).values.gather(-1, place)[..., None]


def fine_scale_of(inputs: Inputs, may_sync: bool) -> FineScale:
    """Call it under `no_grad`. It is small work, so if the host `may_sync`, it is done there and may stay there."""
    cost, weights = inputs.cost, (inputs.a.shares, inputs.b.shares)
    if not may_sync or cost.tensors[0].is_cpu or cost.is_opaque:
        return fine_scale(cost, *weights, may_sync, backend=inputs.backend)
    (rows, a), (columns, b) = map(sample_of, weights)
    sample = cost.take(rows, columns)
    *tensors, a, b = sent((*sample.tensors, a.to(cost.dtype), b.to(cost.dtype)), torch.device("cpu"))
    return fine_scale(sample.over(*tensors), a, b, may_sync)


def working_spread(whole: Tensor, fine: Tensor) -> Tensor:
    """`whole` under one scale, `fine` under several, and continuous between them."""
    share = (whole / fine / tuning.ONE_SCALE - 1).clamp(0, 1)
    return whole.clamp(max=2 * tuning.ONE_SCALE * fine) * (1 - share) + fine.clamp(max=whole) * share


def require_range(inputs: Inputs, spread: Tensor) -> None:
    """Ask for float64 if an inverse temperature far below this `spread` would overflow."""
    if inputs.may_widen and ((spread > 0) & (spread < tuning.LEAST_SPREAD)).any():
        raise NeedsFloat64


def require_precision(inputs: Inputs, largest: Tensor, epsilon: Tensor) -> tuple[Fault, ...]:
    """Ask for float64 unless costs of size `largest` round to well within `epsilon`. With no wider type, a fault."""
    dtype = inputs.a.shares.dtype
    is_lost = (torch.finfo(dtype).eps * DIGITS * largest > epsilon)[..., 0] & inputs.valid
    if inputs.may_widen and is_lost.any():
        raise NeedsFloat64
    return () if inputs.may_widen else (unresolved(is_lost, dtype),)


def require_resolved(inputs: Inputs, value: Tensor, spread: Tensor) -> None:
    """Ask for float64 if a solve's `value` is lost in the rounding of costs of this `spread`, unless it is plainly 0.

    A sample cannot foresee that when the near pairs are too few to measure.
    """
    if not inputs.may_widen or inputs.cost.is_opaque:
        return
    is_lost = value.abs() < VALUE_DIGITS * torch.finfo(inputs.a.shares.dtype).eps * spread[..., 0]
    if (is_lost & inputs.valid).any() and (value.any() or not torch.equal(*inputs.source.tensors)):
        raise NeedsFloat64
