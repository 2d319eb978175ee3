"""The value in eval mode: of the batches alone, and differentiated by autograd.

It is the distance between the clouds' centres and scales, plus the split mixture distance between their shapes.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_lot._call.batch import by_stacking, over_windows, within_classes
from torch_lot._call.method import parsed
from torch_lot._call.operator import loss_solution
from torch_lot.costs.norms import SQUARED
from torch_lot.gaussians.value import less_overlaps
from torch_lot.low_rank.factor import Factor
from torch_lot.low_rank.method import LowRankOnClouds
from torch_lot.low_rank.options import LowRankOptions
from torch_lot.low_rank.tuning import TRACE
from torch_lot.running import tuning
from torch_lot.running.averages import Points
from torch_lot.running.memory import random_order
from torch_lot.running.recent import Place
from torch_lot.running.state import Clock, Options, State


def distance(x: Points, y: Points | None = None, *, held: tuple[State, Clock], options: Options) -> Tensor:
    """With no y, to the target that is `held`."""
    state, clock = held
    if y is None:
        rows, labels = state.y.memory.latest(clock.seen_y, clock.seen_y)
        y = Points(rows + state.origin, labels)
    orders = [random_order(side.rows.detach(), options.seed) for side in (x, y)]
    tensors = x.rows[orders[0]], y.rows[orders[1]], None, None
    rank = max(
        min(options.rank, len(x.rows) // (2 * tuning.CELL_POINTS), len(y.rows) // (2 * tuning.CELL_POINTS))
        // options.classes,
        1,
    )
    method = parsed(LowRankOnClouds, dict(rank=rank, debias="split", seed=options.seed))
    if x.labels is None or y.labels is None:
        return _between(method, *tensors)
    return within_classes(method, tensors, (x.labels[orders[0]], y.labels[orders[1]]), partial(_between, method))


def _between(method: LowRankOnClouds, *tensors: Any) -> Tensor:
    of_halves = partial(by_stacking, partial(_between_shapes, method))
    x, y = (_standardised(points, weights)[1] for points, weights in zip(tensors[:2], tensors[2:], strict=True))
    shapes = torch.zeros_like(x.scales)
    if min(tensors[0].shape[-2], tensors[1].shape[-2]) > 1:
        shapes = over_windows(method, tensors, of_halves)
    return x.distances(y, shapes.view(x.scales.shape))[..., 0, 0]


def _between_shapes(method: LowRankOnClouds, x: Tensor, y: Tensor, a: Tensor | None, b: Tensor | None) -> Tensor:
    """`moments=2` in standard units. The plan's shares are rounded, so that a small move leaves them as they are."""
    clouds, factors, moments, value = [_standardised(x, a)[0], _standardised(y, b)[0]], [], [], x.new_zeros(())
    keywords = dict(rank=method.rank, debias=False, seed=method.seed)
    plan: Any = loss_solution(LowRankOnClouds, keywords, (clouds[0].detach(), clouds[1].detach(), a, b)).plan
    for z, given in zip(clouds, plan.factors, strict=True):
        shares = given.collected(given.shares()).mul(tuning.CELL_POINTS).round().to(z.dtype) + TRACE
        factors.append(factor := Factor((shares / shares.sum(-2, keepdim=True),), given.mass.to(z.dtype)))
        moments.append(factor.reduce(z) / factor.reduce(torch.ones_like(z[..., :1])).sqrt())
        value = value + (factor.mass.mT * z.square()).sum((-2, -1))
    value = value - 2 * (moments[0] * moments[1]).sum((-2, -1))
    return less_overlaps(value, (factors[0], factors[1]), clouds, SQUARED, LowRankOptions(rank=method.rank))


def _standardised(points: Tensor, weights: Tensor | None) -> tuple[Tensor, Place]:
    shares = torch.ones_like(points[..., :1]) if weights is None else weights[..., None]
    shares = shares / shares.sum(-2, keepdim=True)
    centre, noise, limits = shares.mT @ points, shares.mT @ shares, torch.finfo(points.dtype)
    variance = (shares * (points - centre).square()).sum((-2, -1), keepdim=True) / (1 - noise).clamp(min=limits.eps)
    scale = variance.clamp(min=limits.tiny).sqrt()
    return (points - centre).where(shares > 0, 0) / scale, Place(centre, scale, noise)
