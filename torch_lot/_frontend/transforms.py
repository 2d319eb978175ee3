"""A loss under `torch.func` and forward mode. `vmap` becomes a batch dimension of one solve."""

from itertools import compress
from typing import Any

import torch
from torch import Tensor

from torch_lot._call.method import Tensors, on_one_batch
from torch_lot._frontend.whole import Call
from torch_lot._runtime.autograd import (
    Batched,
    Variation,
    is_transformed,
    needs_a_rule,
    placed_at,
    scaled,
    variation_of,
)
from torch_lot._runtime.checks import working_dtype
from torch_lot._runtime.curvature import Curvature, with_curvature
from torch_lot._runtime.torch_private import forward_mode_on, uncompiled
from torch_lot.costs.ground import is_built_in
from torch_lot.solution import Solution


@uncompiled
def by_rules(call: Call, tensors: Tensors) -> Tensor:
    has_gradient = tuple(bool(variation_of(tensor) & (Variation.GRADIENT | Variation.TANGENT)) for tensor in tensors)
    curvature, tensors = call.curvature(has_gradient), on_one_batch(tensors)
    return with_curvature(_WholeSolve.apply(call, curvature, *tensors)[0], curvature, tensors)


@uncompiled
def has_rules_for(call: Call, tensors: Tensors) -> bool:
    """Whether a transform is active, and reaches the call only through the tensors, so that it can be solved apart."""
    keywords = call.keywords
    if not is_transformed() or not all(tensor is None or isinstance(tensor, Tensor) for tensor in tensors):
        return False
    if keywords.get("process_group") is not None or isinstance(keywords.get("init"), Solution):
        return False
    if not callable(cost := keywords.get("cost")) or is_built_in(cost):
        return True
    if not any(map(needs_a_rule, tensors)):
        return False
    clouds = on_one_batch(tensors)[:2]
    like = {"dtype": working_dtype(*clouds), "device": clouds[0].device}
    corner = cost(*(torch.zeros(*cloud.shape[:-2], 1, cloud.shape[-1], **like) for cloud in clouds))
    return isinstance(corner, Tensor) and not variation_of(corner)


class _WholeSolve(Batched):
    """The values, and then the gradients that are needed, as constants."""

    @staticmethod
    def forward(call: Call, curvature: Curvature, *tensors: Tensor | None) -> tuple[Tensor, ...]:
        return call.with_gradients(tensors, curvature.has_gradient)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.has_gradient, ctx.batch_dimensions = inputs[1].has_gradient, output[0].ndim
        ctx.mark_non_differentiable(*output[1:])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*output[1:])
        ctx.save_for_forward(*output[1:])

    @staticmethod
    def backward(ctx: Any, upstream: Tensor | None, *_: None) -> tuple[Tensor | None, ...]:
        found = [None] * len(ctx.saved_tensors) if upstream is None else scaled(upstream, ctx.saved_tensors)
        return None, None, *placed_at(found, ctx.has_gradient)

    @staticmethod
    def jvp(ctx: Any, _call: None, _curvature: None, *tangents: Tensor | None) -> tuple[Any, ...]:
        with forward_mode_on():
            change = sum(
                (gradient * tangent.where(gradient != 0, 0)).flatten(ctx.batch_dimensions).sum(-1).to(gradient.dtype)
                for gradient, tangent in zip(ctx.saved_tensors, compress(tangents, ctx.has_gradient), strict=True)
                if tangent is not None
            )
        return change, *(None for _ in ctx.saved_tensors)
