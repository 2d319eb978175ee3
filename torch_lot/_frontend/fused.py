"""A loss by a backend that takes the whole step, from the caller's own tensors.

Each function returns None if no backend does. `in_stages` maps x, y, a and b to the same values, and has their Hessian.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_lot._backends import choice
from torch_lot._call.inputs import may_be_empty, plan_shape, with_traces
from torch_lot._call.method import Tensors, check_backend, on_one_batch, parsed
from torch_lot._frontend import halves
from torch_lot._runtime.autograd import is_transformed, wants_gradient
from torch_lot._runtime.curvature import Curvature, with_curvature
from torch_lot._runtime.precision import full_precision
from torch_lot.costs.ground import Clouds, is_factored
from torch_lot.gaussians.value import less_overlaps
from torch_lot.low_rank import gpu
from torch_lot.low_rank.method import LowRankOnClouds
from torch_lot.low_rank.tuning import KERNEL_RANK
from torch_lot.sinkhorn import gpu as sinkhorn_gpu
from torch_lot.sinkhorn import native
from torch_lot.sinkhorn.method import SinkhornOnClouds

_PLAIN_OPTIONS = (
    *("rank", "moments", "cost", "epsilon", "debias", "rho", "cost_rank"),
    *("backend", "tol", "max_iter", "seed", "process_group"),
)


def _curved(values: Tensor, tensors: Tensors, in_stages: Callable[..., Tensor]) -> Tensor:
    if not values.requires_grad:
        return values
    return with_curvature(values, Curvature(in_stages, tuple(map(wants_gradient, tensors)), (None,) * 4), tensors)


def takes_whole_step(options: dict[str, Any]) -> bool:
    """Whether the low-rank kernels are sure to, by its keywords. A compiler can trace this."""
    extras = [name for name in options if name not in _PLAIN_OPTIONS]
    is_default = (
        options.get("moments", 1) == 1 and options.get("epsilon", 0) == 0 and options.get("process_group") is None
    )
    is_factored = options.get("cost", "sqeuclidean") in ("sqeuclidean", "cosine")
    return (
        not extras
        and is_default
        and is_factored
        and options["rank"] <= KERNEL_RANK
        and not isinstance(options.get("rho"), (tuple, list))
    )


def low_rank_values(keywords: dict[str, Any], tensors: Tensors, in_stages: Callable[..., Tensor]) -> Tensor | None:
    is_on_host = keywords.get("backend") != "triton" and all(getattr(each, "is_cpu", True) for each in tensors[:2])
    if is_on_host or keywords.get("process_group") is not None or is_transformed():
        return None
    x, y, a, b = tensors = with_traces(tensors, keywords)
    method = parsed(LowRankOnClouds, keywords)
    shape = plan_shape(sources := method.sources(x, y), (a, b), method)
    check_backend(method.backend, x.device, sources[0, 1])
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


def sinkhorn_values(
    keywords: dict[str, Any], tensors: Tensors, in_stages: Callable[..., Tensor], is_shuffled: bool = False
) -> Tensor | None:
    """The items that the core leaves are solved `in_stages`. `is_shuffled` is as in `halves.over_windows`."""
    (x, y, a, b), method = tensors, parsed(SinkhornOnClouds, keywords)
    if method.progress or is_transformed():
        return None
    function, given = method.function, on_one_batch_checked(tensors, method)
    if wants_gradient(a) or wants_gradient(b) or not given[0].numel():
        return None
    check_backend(method.backend, x.device, Clouds(function, (x, y)))
    if not x.is_cpu or method.backend == "triton":
        if method.debias == "split":
            return None
        values = sinkhorn_gpu.step(given, function, bool(method.debias), method, may_be_empty(tensors, keywords))
        return None if values is None else _curved(values, given, in_stages)

    is_symmetric = method.debias is not True or method.rhos[0] == method.rhos[1]
    # A cloud that is broadcast is better solved by blocks, which do not copy it for each partner.
    is_paired = x.shape[:-2] == y.shape[:-2] == given[0].shape[:-2]
    if not (
        is_factored(function)
        and is_symmetric
        and is_paired
        and choice.choose(method.backend, tensors, x.device).has_core
    ):
        return None
    with full_precision(x.device, whole=True):
        orders = halves.constant(halves.orders, x.device, x.shape[-2]) if is_shuffled else None
        values, is_whole = native.step(given, function, method.debias, method, orders)
    if is_whole:
        return _curved(values, given, in_stages)
    if (is_left := values.isnan()).all():
        return in_stages(*tensors)
    x, y, a, b = with_traces([None if each is None else each[is_left] for each in given], keywords)
    # On their own, empty items would be taken for a bad call.
    weights = [side if side is None else side.where(side.any(-1, keepdim=True), torch.nan) for side in (a, b)]
    return _curved(values, given, in_stages).masked_scatter(is_left, in_stages(x, y, *weights))


def on_one_batch_checked(tensors: Tensors, method: SinkhornOnClouds) -> Tensors:
    """Most calls have two plain clouds of one batch shape and no weights, and need few of the checks."""
    x, y, a, b = tensors
    if a is None and b is None and type(x) is type(y) is Tensor and x.layout == y.layout == torch.strided:
        is_real = x.dtype == y.dtype and x.is_floating_point() and x.device == y.device and not x.is_meta
        is_paired = x.ndim == y.ndim > 1 and x.shape[:-2] == y.shape[:-2] and x.shape[-1] == y.shape[-1]
        if is_real and is_paired and x.numel() and y.numel() and not torch.jit.is_tracing():
            return tensors
    plan_shape(method.sources(x, y), (a, b), method)
    return on_one_batch(tensors)
