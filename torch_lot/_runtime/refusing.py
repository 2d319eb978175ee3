"""Raising, and only when it is asked for, on a derivative that would be wrong."""

from typing import Any

import torch
from torch import Tensor

from torch_lot._runtime.autograd import Function


def refusal(what: str) -> str:
    return f"torch_lot does not support a second backward (double backward) {what}."


class _Barrier(Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(message: str, tensor: Tensor, *sources: Tensor) -> Tensor:
        return tensor.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.message = inputs[0]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        raise RuntimeError(ctx.message)

    jvp = backward


def barred(message: str, tensor: Tensor, *sources: Tensor) -> Tensor:
    """`tensor`. A derivative of it, in what it or the `sources` depend on, raises `message`."""
    return _Barrier.apply(message, tensor, *sources)


class _FirstOrderOnly(_Barrier):
    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.message = inputs[0]
        ctx.save_for_backward(inputs[1])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        # Through the saved tensor, the barrier lies on every path of a second backward.
        return None, barred(ctx.message, *gradients, *ctx.saved_tensors) if torch.is_grad_enabled() else gradients[0]


def first_order_only(tensor: Tensor, what: str) -> Tensor:
    """`tensor`, through which a second backward raises. `what` completes the message."""
    return _FirstOrderOnly.apply(refusal(what), tensor) if tensor.requires_grad else tensor
