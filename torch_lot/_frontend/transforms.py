"""A loss under `torch.func` and forward mode. `vmap` becomes a batch dimension of one solve."""

from itertools import compress
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torch_lot._frontend import pipeline, ragged
from torch_lot._frontend.whole import METHODS, Loss, Tensors, on_one_batch, scaled
from torch_lot._runtime.checks import working_dtype
from torch_lot._runtime.curvature import with_curvature
from torch_lot._runtime.variation import Variation, batched_in_front, is_transformed, needs_a_rule, variation_of
from torch_lot.costs.ground import is_built_in
from torch_lot.solution import Solution


@torch.compiler.disable
def value_of(solver: str, tensors: Tensors, keywords: dict[str, Any]) -> Tensor:
    if not is_transformed() and (value := ragged.value_of(solver, tensors, keywords)) is not None:
        return value
    if not is_transformed() or not _stands_alone(tensors, keywords):
        return pipeline.run(METHODS[solver], keywords, tensors[:2], tensors[2:]).value
    has_gradient = tuple(bool(variation_of(tensor) & (Variation.GRADIENT | Variation.TANGENT)) for tensor in tensors)
    loss, tensors = Loss(solver, keywords, has_gradient), on_one_batch(tensors)
    return with_curvature(_WholeSolve.apply(loss, *tensors)[0], loss.curvature, tensors)


def _stands_alone(tensors: Tensors, keywords: dict[str, Any]) -> bool:
    """Whether the call can be solved outside the transforms, since nothing of theirs reaches it but the tensors."""
    if not all(tensor is None or isinstance(tensor, Tensor) for tensor in tensors):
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


class _WholeSolve(torch.autograd.Function):
    """The values, and then the gradients that are needed, as constants."""

    @staticmethod
    def forward(loss: Loss, *tensors: Tensor | None) -> tuple[Tensor, ...]:
        return loss.with_gradients(tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.has_gradient, ctx.batch_dimensions = inputs[0].has_gradient, output[0].ndim
        ctx.mark_non_differentiable(*output[1:])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*output[1:])
        ctx.save_for_forward(*output[1:])

    @staticmethod
    def vmap(info: Any, dims: tuple[Any, ...], *inputs: Any) -> tuple[Any, int]:
        return _WholeSolve.apply(*batched_in_front(info, dims, inputs)), 0

    @staticmethod
    def backward(ctx: Any, upstream: Tensor | None, *_: None) -> tuple[Tensor | None, ...]:
        gradients = iter(ctx.saved_tensors)
        return None, *(
            scaled(upstream, next(gradients)) if flag and upstream is not None else None for flag in ctx.has_gradient
        )

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Any, ...]:
        with forward_ad._set_fwd_grad_enabled(True):  # for a jvp around this one
            change = sum(
                (gradient * tangent.where(gradient != 0, 0)).flatten(ctx.batch_dimensions).sum(-1).to(gradient.dtype)
                for gradient, tangent in zip(ctx.saved_tensors, compress(tangents, ctx.has_gradient), strict=True)
                if tangent is not None
            )
        return change, *(None for _ in ctx.saved_tensors)
