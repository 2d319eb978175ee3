"""A loss by a backend that takes the whole step, from the caller's own tensors.

Each function returns None if no backend does. `in_stages` maps x, y, a and b to the same values, and has their Hessian.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_lot._backends import choice
from torch_lot._frontend.cleaning import plan_shape
from torch_lot._frontend.low_rank import LowRankOnClouds
from torch_lot._frontend.method import Tensors, on_one_batch, parsed
from torch_lot._frontend.sinkhorn import SinkhornOnClouds
from torch_lot._runtime.autograd import wants_gradient
from torch_lot._runtime.curvature import Curvature, with_curvature
from torch_lot._runtime.precision import full_precision
from torch_lot._runtime.variation import is_transformed
from torch_lot.gaussians.value import less_overlaps
from torch_lot.low_rank import gpu
from torch_lot.solvers.sinkhorn.fused import Step, fused_step


def _curved(values: Tensor, tensors: Tensors, in_stages: Callable[..., Tensor]) -> Tensor:
    if not values.requires_grad:
        return values
    return with_curvature(values, Curvature(in_stages, tuple(map(wants_gradient, tensors)), (None,) * 4), tensors)


def low_rank_values(keywords: dict[str, Any], tensors: Tensors, in_stages: Callable[..., Tensor]) -> Tensor | None:
    if keywords.get("process_group") is not None or is_transformed():
        return None
    (x, y, a, b), method = tensors, parsed(LowRankOnClouds, keywords)
    shape = plan_shape(sources := method.sources(x, y), (a, b), method)
    choice.check(method.backend, x.device, sources[0, 1])
    if wants_gradient(a) or wants_gradient(b) or not shape.numel():
        return None
    tensors = on_one_batch(tensors)
    with full_precision(x.device, whole=True):
        found = gpu.loss(tensors, method.function, method, method.has_self_terms, with_factors=method.moments == 2)
        if found is None:
            return None
        values, factors = found
        if factors is not None:
            values = less_overlaps(values, factors, tensors[:2], method.function, method)
    return _curved(values, tensors, in_stages)


def sinkhorn_values(keywords: dict[str, Any], tensors: Tensors, in_stages: Callable[..., Tensor]) -> Tensor | None:
    """The items that the backend leaves are solved `in_stages`."""
    (x, y, a, b), method = tensors, parsed(SinkhornOnClouds, keywords)
    if method.progress or is_transformed():
        return None
    shape = plan_shape(sources := method.sources(x, y), (a, b), method)
    method.check(sources, shape, x.device)
    if wants_gradient(a) or wants_gradient(b):
        return None
    backend = choice.choose(method.backend, tensors, x.device)
    if fused_step not in backend:
        return None
    with full_precision(x.device, whole=True):
        found = backend[fused_step](Step(x, y, a, b, shape[:-2], method.function, method.debias, method))
    if found is None:
        return None
    tensors = on_one_batch(tensors)
    values = _curved(found.values, tensors, in_stages)
    if found.is_whole:
        return values
    if (is_left := values.isnan()).all():
        return in_stages(*tensors)
    x, y, *given = (None if each is None else each[is_left] for each in tensors)
    # On their own, empty items would be taken for a bad call.
    given = [side if side is None else side.where(side.any(-1, keepdim=True), torch.nan) for side in given]
    return values.masked_scatter(is_left, in_stages(x, y, *given))
