"""Second derivatives that cost nothing until they are asked for.

A value's own graph gives its gradient, as a constant. A backward that builds a graph adds zeros to that, whose
derivative is the Hessian of upstream . value in (upstream, tensors). A product with that Hessian solves again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torch_lot._runtime.autograd import Batched, barred, placed_at, pulled_back, savable
from torch_lot._runtime.precision import full_precision
from torch_lot._runtime.torch_private import forward_mode_on

_THIRD = "torch_lot does not support a third derivative: its losses are exact to second order only."
MaybeTensors = Sequence[Any]  # Tensor | None


@dataclass(frozen=True)
class Curvature:
    """`model` maps tensors, which start with the batch, to values with the right first and second derivatives.

    For each tensor, whether it `has_gradient`; and the message to raise if its second derivative is wrong.
    """

    model: Callable[..., Tensor]
    has_gradient: tuple[bool, ...]
    refusals: tuple[str | None, ...] = (None,) * 4

    def product(self, point: MaybeTensors, vectors: MaybeTensors, needs: Sequence[bool]) -> list[Tensor | None]:
        """The Hessian at `point`, which is the upstream gradient and the tensors, times `vectors`."""
        for vector, message in zip(vectors[1:], self.refusals, strict=True):
            if vector is not None and message is not None:
                raise RuntimeError(message)
        leaves: list[Any] = [
            None if tensor is None else tensor.detach().requires_grad_(flag)
            for tensor, flag in zip(point, (True, *self.has_gradient), strict=True)
        ]
        is_given = [vector is not None for vector in vectors]
        with torch.enable_grad(), full_precision(point[0].device):
            total = (leaves[0] * self.model(*leaves[1:])).sum()
            firsts = pulled_back([total], _chosen(leaves, is_given), [torch.ones_like(total)], create_graph=True)
            return placed_at(pulled_back(firsts, _chosen(leaves, needs), _chosen(vectors, is_given)), needs)

    def times(self, point: MaybeTensors, vectors: MaybeTensors, needs: Sequence[bool]) -> list[Tensor | None]:
        """`product`, for autograd: it is differentiable in the vectors."""
        needs = [need and flag for need, flag in zip(needs, (True, *self.has_gradient), strict=True)]
        if all(vector is None for vector in vectors) or not any(needs):
            return [None] * len(needs)
        barrier = barred(_THIRD, *(tensor for tensor in point if tensor is not None))
        frozen = [None if tensor is None else tensor.detach() for tensor in point]
        return placed_at(_Product.apply(self, tuple(needs), barrier, *frozen, *vectors), needs)

    def zeros(self, upstream: Tensor, tensors: MaybeTensors) -> list[Tensor | None]:
        """For each tensor, zeros to add to its constant gradient, whose derivative is the Hessian."""
        pairs = zip(tensors, self.refusals, strict=True)
        guarded = [tensor if message is None else barred(message, tensor) for tensor, message in pairs]
        return placed_at(_Zeros.apply(self, upstream, *guarded), self.has_gradient)


def _chosen(slots: MaybeTensors, flags: Sequence[bool]) -> list[Tensor]:
    return list(compress(slots, flags))


def _save(ctx: Any, curvature: Curvature, tensors: MaybeTensors) -> None:
    ctx.curvature = curvature
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*tensors)
    ctx.save_for_forward(*tensors)


def _primals(tensors: MaybeTensors) -> list[Tensor | None]:
    return [None if tensor is None else forward_ad.unpack_dual(tensor).primal for tensor in tensors]


class _Value(Batched):
    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        return inputs[1].detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _save(ctx, inputs[0], inputs[2:])

    @staticmethod
    def backward(ctx: Any, upstream: Tensor | None) -> tuple[Tensor | None, ...]:
        if upstream is None or not torch.is_grad_enabled():
            return None, upstream, *(None for _ in ctx.curvature.has_gradient)
        return None, upstream.detach(), *ctx.curvature.zeros(upstream, ctx.saved_tensors)

    @staticmethod
    def jvp(ctx: Any, _: None, change: Tensor, *tangents: Tensor | None) -> Tensor:
        with forward_mode_on():
            zeros = ctx.curvature.zeros(torch.ones_like(change), _primals(ctx.saved_tensors))
            for zero, tangent in zip(zeros, tangents, strict=True):
                if zero is not None and tangent is not None:
                    change = change + (zero * tangent.detach()).flatten(change.ndim).sum(-1).to(change.dtype)
        return change


class _Zeros(Batched):
    @staticmethod
    def forward(*inputs: Any) -> tuple[Tensor, ...]:
        return tuple(map(torch.zeros_like, _chosen(inputs[2:], inputs[0].has_gradient)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        _save(ctx, inputs[0], inputs[1:])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        vectors = None, *placed_at(gradients, ctx.curvature.has_gradient)
        return None, *ctx.curvature.times(ctx.saved_tensors, vectors, ctx.needs_input_grad[1:])

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor, ...]:
        needs = False, *ctx.curvature.has_gradient
        with forward_mode_on():
            return (*_chosen(ctx.curvature.times(_primals(ctx.saved_tensors), tangents, needs), needs),)


class _Product(Batched):
    """Takes a curvature, which results are needed, a barrier, the point, and then the vectors."""

    @staticmethod
    def forward(*inputs: Any) -> tuple[Tensor, ...]:
        curvature, needs, _, *slots = inputs
        return (*_chosen(curvature.product(slots[: len(needs)], slots[len(needs) :], needs), needs),)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.needs = inputs[1]
        _save(ctx, inputs[0], inputs[2 : 3 + len(ctx.needs)])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        """The Hessian is symmetric. The barrier stands for the point, so that what follows depends on it too."""
        (barrier, _, *tensors), count = ctx.saved_tensors, len(ctx.needs)
        found = ctx.curvature.times([barrier, *tensors], placed_at(gradients, ctx.needs), ctx.needs_input_grad[-count:])
        return None, None, torch.zeros_like(barrier), *[None] * count, *found


def with_curvature(value: Tensor, curvature: Curvature, tensors: MaybeTensors) -> Tensor:
    """`value`, whose gradient in `tensors` must be a constant, with its second derivatives."""
    return _Value.apply(curvature, value, *map(savable, tensors))


def with_constant_gradient(tensor: Tensor) -> Tensor:
    """`tensor`, with the gradient that reaches it cut from the graph that made it."""
    if not tensor.requires_grad:
        return tensor
    alias = tensor.view_as(tensor)
    alias.register_hook(_cut)
    return alias


@torch.utils.hooks.unserializable_hook
def _cut(gradient: Tensor | None) -> Tensor | None:
    return gradient.detach() if gradient is not None and gradient.requires_grad else gradient
