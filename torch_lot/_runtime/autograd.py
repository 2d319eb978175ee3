"""Gradients at a frozen plan, recomputed tiles, refusals of wrong derivatives, and what `torch.func` is doing."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from enum import Flag, auto
from functools import partial
from itertools import compress
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torch_lot._runtime.precision import full_precision
from torch_lot._runtime.torch_private import innermost_transform, may_be_in_forward_mode, under_torch_func

# A factor of a gradient: a number, or one for each batch item, `(..., 1, 1)`.
Scale = Tensor | float


class Function(torch.autograd.Function):
    """Outside `torch.func`, `apply` skips torch's binding of default arguments, which takes longer than a small op."""

    @classmethod
    def apply(cls, *inputs: Any) -> Any:
        base: Any = super() if under_torch_func() else super(torch.autograd.Function, cls)
        return base.apply(*inputs)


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

    def add(self, tensor: Tensor, gradient: Tensor) -> None:
        if id(tensor) in self._pairs:
            self.of(tensor).add_(gradient)
        else:
            self._pairs[id(tensor)] = tensor, gradient

    def add_term(self, term: Tensor, scale: Scale) -> None:
        """Add `scale` times the gradient that autograd finds for `term` `(...)`."""
        if term.requires_grad:
            self.of(term).add_(scale[..., 0, 0] if isinstance(scale, Tensor) else scale)

    def attach(self, value: Tensor, valid: Tensor | None = None) -> Tensor:
        """`value` with these gradients. Where not `valid`, both are NaN, which a gradient scaler looks for."""
        tensors, gradients = zip(*self._pairs.values(), strict=True) if self._pairs else ((), ())
        if valid is not None:
            value = value.where(valid, torch.nan)
            gradients = tuple(each.where(against(valid, each), torch.nan) for each in gradients)
        return with_gradients(value, tensors, gradients, may_be_nan=valid is not None)


def with_gradients(
    values: Tensor, tensors: Sequence[Tensor], gradients: Sequence[Tensor | None], may_be_nan: bool = True
) -> Tensor:
    """`values`, with the constant gradient in each tensor that has one. The result shares their memory."""
    if all(each is None for each in gradients):
        return values.detach()
    return _FirstOrder.apply(may_be_nan, values, *tensors, *gradients)


class _FirstOrder(Function):
    """Takes whether an item's gradient may be NaN, the values, some tensors, and then the gradient in each."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        return inputs[1].detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.may_be_nan = inputs[0]
        ctx.save_for_backward(*inputs[len(inputs) // 2 + 1 :])

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        gradients = ctx.saved_tensors
        return None, None, *scaled(upstream, gradients, ctx.may_be_nan), *(None for _ in gradients)


def scaled(upstream: Tensor, gradients: Sequence[Any], may_be_nan: bool = True) -> list[Any]:
    """An item that the caller left out gets zero, even if its gradient is NaN."""
    if may_be_nan:
        is_left_out = upstream == 0
        gradients = [each if each is None else each.masked_fill(against(is_left_out, each), 0) for each in gradients]
    return [each if each is None else against(upstream, each) * each for each in gradients]


def against(per_item: Tensor, tensor: Tensor) -> Tensor:
    """A number for each batch item, shaped to multiply `tensor`."""
    return per_item.reshape(*per_item.shape, *(1,) * (tensor.ndim - per_item.ndim)) if per_item.ndim else per_item


def placed_at(tensors: Iterable[Any], flags: Iterable[bool]) -> list[Any]:
    """The inverse of `itertools.compress`: the next tensor for each flag that is set, and None for the others."""
    each = iter(tensors)
    return [next(each) if flag else None for flag in flags]


def wants_gradient(tensor: Tensor | None) -> bool:
    return tensor is not None and tensor.requires_grad and torch.is_grad_enabled()


def savable(tensor: Tensor | None) -> Tensor | None:
    """Backward cannot save a tensor that was made in inference mode."""
    return tensor.clone() if tensor is not None and tensor.is_inference() else tensor


def gradient_only(term: Tensor) -> Tensor:
    """Zero, with the gradient of `term`."""
    return term - term.detach()


def _pull_back(function: Callable[..., Any], needs: tuple[bool, ...], *tensors: Tensor) -> tuple[Tensor, ...]:
    """`tensors` are the function's arguments, and then the gradient in each of its results."""
    is_nested, gradients = torch.is_grad_enabled(), tensors[len(needs) :]
    inputs = [
        tensor if is_nested and tensor.requires_grad else tensor.detach().requires_grad_(need)
        for tensor, need in zip(tensors, needs, strict=False)
    ]
    with torch.enable_grad(), full_precision(gradients[0].device):
        results = function(*inputs)
        chosen = [*compress(inputs, needs)]
        return pulled_back([results] if isinstance(results, Tensor) else results, chosen, gradients, is_nested)


def pulled_back(
    results: Sequence[Tensor], inputs: Sequence[Tensor], gradients: Sequence[Tensor], create_graph: bool = False
) -> tuple[Tensor, ...]:
    """`torch.autograd.grad`, with zeros for what does not depend on an input."""
    pairs = [pair for pair in zip(results, gradients, strict=True) if pair[0].requires_grad]
    if not pairs or not inputs:
        return tuple(map(torch.zeros_like, inputs))
    results, gradients = zip(*pairs, strict=True)
    return torch.autograd.grad(results, inputs, gradients, create_graph=create_graph, materialize_grads=True)


class _Recomputed(Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(function: Callable[..., Any], *tensors: Tensor) -> Any:
        return function(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.function = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        needs = ctx.needs_input_grad[1:]
        gradients = _Recomputed.apply(partial(_pull_back, ctx.function, needs), *ctx.saved_tensors, *upstream)
        return None, *placed_at(gradients, needs)


def recomputed(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """`function(*tensors)`, saving only its arguments for backward, at every order.

    Unlike `torch.utils.checkpoint` it works under `torch.func.grad`, and hands `function` plain tensors
    there, which KeOps needs. It does not differentiate what `function` captures.
    """
    return _Recomputed.apply(function, *tensors)


@contextmanager
def saving_plainly() -> Iterator[None]:
    """For a graph that is used at once: under a caller's checkpoint, using it would rerun their whole forward."""
    with ExitStack() as stack:
        with suppress(RuntimeError):  # torch.func forbids these hooks
            stack.enter_context(torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda tensor: tensor))
        yield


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


class Variation(Flag):
    NONE = 0
    GRADIENT = auto()
    TANGENT = auto()
    MAPPED = auto()


def is_transformed() -> bool:
    return under_torch_func() or may_be_in_forward_mode()


def variation_of(tensor: Tensor | None) -> Variation:
    """Over all the nested transforms, each of which wraps the tensor that the next one sees."""
    if tensor is None:
        return Variation.NONE
    found = Variation.GRADIENT if tensor.requires_grad and torch.is_grad_enabled() else Variation.NONE
    if not under_torch_func():
        return found | _tangent_of(tensor)
    is_jvp, is_mapped, inner, next_transform = innermost_transform(tensor)
    found |= (_tangent_of(tensor) if is_jvp else Variation.NONE) | (Variation.MAPPED if is_mapped else Variation.NONE)
    with next_transform:
        return found | variation_of(inner)


def _tangent_of(tensor: Tensor) -> Variation:
    return Variation.NONE if forward_ad.unpack_dual(tensor).tangent is None else Variation.TANGENT


def needs_a_rule(tensor: Tensor | None) -> bool:
    """Whether `vmap` or forward mode acts on it. A solver's own operations can follow neither."""
    return bool(variation_of(tensor) & (Variation.TANGENT | Variation.MAPPED))


class Batched(Function):
    """Its tensors all start with the batch, so `vmap` only puts one more dimension in front."""

    @classmethod
    def vmap(cls, info: Any, dims: tuple[Any, ...], *inputs: Any) -> tuple[Any, int]:
        def in_front(each: Any, dim: int | None) -> Any:
            if not isinstance(each, Tensor):
                return each
            return each.expand(info.batch_size, *each.shape) if dim is None else each.movedim(dim, 0)

        return cls.apply(*map(in_front, inputs, dims)), 0
