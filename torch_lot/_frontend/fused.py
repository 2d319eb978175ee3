"""Sinkhorn's loss by a backend's fused step, with the items that it leaves solved in stages."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torch_lot._backends import choice
from torch_lot._frontend import hosting
from torch_lot._frontend.cleaning import plan_shape
from torch_lot._frontend.method import Tensors, on_one_batch, parsed
from torch_lot._frontend.sinkhorn import SinkhornOnClouds
from torch_lot._runtime.autograd import wants_gradient
from torch_lot._runtime.curvature import Curvature, with_curvature
from torch_lot._runtime.precision import full_precision
from torch_lot._runtime.variation import is_transformed
from torch_lot.solvers.sinkhorn.fused import Step, fused_step


def fused_values(keywords: dict[str, Any], tensors: Tensors, in_stages: Callable[..., Tensor]) -> Tensor | None:
    """None if no backend takes the step. `in_stages` maps x, y, a and b to the same values, and has their Hessian."""
    (x, y, a, b), method = tensors, parsed(SinkhornOnClouds, keywords)
    if method.progress or is_transformed():
        return None
    shape = plan_shape(sources := method.sources(x, y), (a, b), method)
    method.check(sources, shape, x.device)
    if wants_gradient(a) or wants_gradient(b):
        return None
    backend = choice.choose(method.backend, tensors, x.device, method.may_sync)
    if fused_step not in backend or hosting.is_asked_to_host(backend, method, sources[0, 1], shape):
        return None
    with full_precision(x.device, whole=True):
        found = backend[fused_step](Step(x, y, a, b, shape[:-2], method.function, method.debias, method))
    if found is None:
        return None
    values, tensors = found.values, on_one_batch(tensors)
    if values.requires_grad:
        curvature = Curvature(in_stages, tuple(map(wants_gradient, tensors)), (None,) * len(tensors))
        values = with_curvature(values, curvature, tensors)
    if found.is_whole:
        return values
    if (is_left := values.isnan()).all():
        return in_stages(*tensors)
    return values.masked_scatter(is_left, in_stages(*(None if each is None else each[is_left] for each in tensors)))
