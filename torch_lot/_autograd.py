"""The autograd glue: first-order values, and recomputation in place of saved tiles."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, NoReturn

import torch
from torch import Tensor

from torch_lot._device import full_precision


class _RefuseBackward(torch.autograd.Function):
    """Passes a gradient on. Through `value` it lies on every path of a second backward."""

    generate_vmap_rule = True

    @staticmethod
    def forward(gradient: Tensor, value: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> NoReturn:
        raise RuntimeError(
            "torch_lot does not support a second backward (double backward): its losses are differentiated "
            "at a frozen plan, which is exact to first order only."
        )


class _FirstOrder(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, valid: Tensor) -> Tensor:
        return value.where(valid, torch.nan)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        value, valid = ctx.saved_tensors
        # A gradient scaler looks for NaN in gradients; an item the caller left out must not spread it.
        gradient = gradient.where(valid | (gradient == 0), torch.nan)
        return _RefuseBackward.apply(gradient, value), None


def first_order(value: Tensor, valid: Tensor) -> Tensor:
    """`value`, with NaN in value and gradient where not `valid`, and a second backward that raises."""
    return _FirstOrder.apply(value, valid)


def outside_autograd() -> AbstractContextManager[Any]:
    """For loops of small operations, which inference mode speeds up by a fifth. Clone what is to be kept."""
    return torch.no_grad() if under_torch_func() else torch.inference_mode()


def under_torch_func() -> bool:
    return torch._C._are_functorch_transforms_active()


def gradient_only(term: Tensor) -> Tensor:
    """Zero, with the gradient of `term`."""
    return term - term.detach()


def _pull_back(function: Callable[..., Tensor], wanted: list[int], gradient: Tensor, *tensors: Tensor) -> Any:
    inputs = [tensor.detach().requires_grad_(index in wanted) for index, tensor in enumerate(tensors)]
    with torch.enable_grad(), full_precision(gradient.device):
        output = function(*inputs)
    if not output.requires_grad:
        return tuple(torch.zeros_like(inputs[index]) for index in wanted)
    return torch.autograd.grad(output, [inputs[index] for index in wanted], gradient, materialize_grads=True)


class _Recomputed(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(function: Callable[..., Any], *tensors: Tensor) -> Any:
        return function(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.function = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        needs = ctx.needs_input_grad[1:]
        pull_back = partial(_pull_back, ctx.function, [index for index, need in enumerate(needs) if need])
        gradients = iter(_Recomputed.apply(pull_back, gradient, *ctx.saved_tensors))
        return None, *(next(gradients) if need else None for need in needs)


def recomputed(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """`function(*tensors)`, saving only its arguments for backward.

    Unlike `torch.utils.checkpoint` it works under `torch.func.grad`, and hands `function` plain tensors
    there, which KeOps needs. It does not differentiate what `function` captures.
    """
    return _Recomputed.apply(function, *tensors)
