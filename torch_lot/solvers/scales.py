"""Costs with several scales: which one a solver works at, and whether the float type can hold both."""

import torch
from torch import Tensor

from torch_lot._runtime.numbers import Number, any_holds, at_most, per_item, ratio, within
from torch_lot._runtime.records import sent
from torch_lot.solvers.fine_scale import FineScale, fine_scale, pooled_sample, sample_of
from torch_lot.solvers.inputs import Inputs
from torch_lot.solvers.term import Fault
from torch_lot.solvers.tuning import LEAST_SPREAD, ONE_SCALE, VALUE_DIGITS


class NeedsFloat64(Exception):
    """Raised for the front end to solve again in float64."""


def fine_scale_of(inputs: Inputs, may_sync: bool) -> FineScale:
    """Call it under `no_grad`. It is small work, so if the host `may_sync`, it is done there and may stay there."""
    cost, weights, pool = inputs.cost, (inputs.a.shares, inputs.b.shares), inputs.pool
    if pool.group is None and may_sync and not cost.tensors[0].is_cpu and not cost.is_opaque:
        (rows, a), (columns, b) = map(sample_of, weights)
        sample = cost.take(rows, columns)
        *tensors, a, b = sent((*sample.tensors, a.to(cost.dtype), b.to(cost.dtype)), torch.device("cpu"))
        return fine_scale(sample.over(*tensors), a, b, may_sync)
    if pool.group is None:
        return inputs.backend[fine_scale](cost, *weights, may_sync)
    (x, a), (y, b) = (pooled_sample(rows, side, pool) for rows, side in zip(cost.tensors, weights, strict=True))
    return FineScale(*pool.first(*inputs.backend[fine_scale](cost.over(x, y), a, b, may_sync)))


def working_spread(whole: Number, fine: Number) -> Number:
    """`whole` under one scale, `fine` under several, and continuous between them."""
    share = within(ratio(whole, fine) / ONE_SCALE - 1, 0, 1)
    return at_most(whole, 2 * ONE_SCALE * fine) * (1 - share) + at_most(fine, whole) * share


def require_range(inputs: Inputs, spread: Number) -> None:
    """Ask for float64 if an inverse temperature far below this `spread` would overflow."""
    if inputs.may_widen and any_holds((spread > 0) & (spread < LEAST_SPREAD)):
        raise NeedsFloat64


def require_precision(inputs: Inputs, largest: Number, smallest: Number, digits: float) -> tuple[Fault, ...]:
    """See to it that numbers of size `largest` round to within `smallest` / `digits`, or else give the fault."""
    is_lost = torch.finfo(inputs.a.shares.dtype).eps * digits * largest > smallest
    if is_lost is False:
        return ()
    is_lost = per_item(is_lost, inputs.valid) & inputs.valid
    if inputs.may_widen and is_lost.any():
        raise NeedsFloat64
    if inputs.may_widen:
        return ()
    return (unresolved(is_lost, inputs.a.shares.dtype),)


def unresolved(items: Tensor, dtype: torch.dtype) -> Fault:
    cause = (
        f"cannot resolve this problem in {dtype}: some costs are too large beside the differences "
        "that decide the plan. Use float64, raise epsilon, or bring outliers and class coordinates nearer."
    )
    return Fault(items, cause)


def require_resolved(inputs: Inputs, value: Tensor, spread: Number) -> None:
    """Ask for float64 if a solve's `value` is lost in the rounding of costs of this `spread`, unless it is plainly 0.

    A sample cannot foresee that when the near pairs are too few to measure.
    """
    if not inputs.may_widen or inputs.cost.is_opaque:
        return
    size = abs(value.view(spread.shape) if isinstance(spread, Tensor) else value.item())
    is_lost = size < VALUE_DIGITS * torch.finfo(inputs.a.shares.dtype).eps * spread
    is_lost = is_lost if isinstance(is_lost, bool) else any_holds(is_lost.view(value.shape) & inputs.valid)
    if is_lost and inputs.valid.any() and (value.any() or not torch.equal(*inputs.source.tensors)):
        raise NeedsFloat64
