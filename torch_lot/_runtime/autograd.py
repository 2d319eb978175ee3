"""Gradients at a frozen plan, and recomputation in place of saved tiles."""

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import torch
from torch import Tensor

from torch_lot._runtime.precision import full_precision


class Gradients:
    """The gradient of a batch of values in each tensor that they depend on, gathered during the forward pass.

    Backward then only scales what is here. Each tensor starts with the dimensions of the batch.
    """

    def __init__(self) -> None:
        self._pairs: dict[int, tuple[Tensor, Tensor]] = {}

    def of(self, tensor: Tensor) -> Tensor:
        """The contiguous gradient in `tensor`, to be added to in place."""
        if id(tensor) not in self._pairs:
            self._pairs[id(tensor)] = tensor, torch.zeros_like(tensor, memory_format=torch.contiguous_format)
        return self._pairs[id(tensor)][1]

    def add_term(self, term: Tensor, scale: Tensor) -> None:
        """Add `scale` `(..., 1, 1)` times the gradient that autograd finds for `term` `(...)`."""
        if term.requires_grad:
            self.of(term).add_(scale[..., 0, 0])

    def attach(self, value: Tensor, valid: Tensor | None = None) -> Tensor:
        """`value` with these gradients. Where not `valid`, both are NaN. A second backward raises."""
        if not self._pairs:
            return value if valid is None else value.where(valid, torch.nan)
        tensors, gradients = zip(*self._pairs.values(), strict=True)
        # The copy leaves the caller free to change the value in place.
        return _FirstOrder.apply(value, valid, *tensors, *gradients).clone()


class _FirstOrder(torch.autograd.Function):
    """Takes a value, its validity, some tensors, and then the gradient in each."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        value, valid = inputs[:2]
        return value.clone() if valid is None else value.where(valid, torch.nan)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(output, inputs[1], *inputs[len(inputs) // 2 + 1 :])

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        value, valid, *gradients = ctx.saved_tensors
        if valid is not None:
            # A gradient scaler looks for NaN in gradients; an item the caller left out must not spread it.
            upstream = upstream.where(valid | (upstream == 0), torch.nan)
            gradients = [each.where(_against(valid, each), 0) for each in gradients]
        if torch.is_grad_enabled():
            upstream = _RefuseBackward.apply(upstream, value)
        return None, None, *(_against(upstream, each) * each for each in gradients), *(None for _ in gradients)


def _against(per_item: Tensor, tensor: Tensor) -> Tensor:
    return per_item.reshape(*per_item.shape, *(1,) * (tensor.ndim - per_item.ndim)) if per_item.ndim else per_item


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


def under_torch_func() -> bool:
    return torch._C._are_functorch_transforms_active()


def wants_gradient(tensor: Tensor | None) -> bool:
    return tensor is not None and tensor.requires_grad and torch.is_grad_enabled()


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
