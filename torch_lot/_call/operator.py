"""The operator behind `LowRankOTLoss` and `SinkhornLoss`: from two clouds to a value for each batch item.

`loss_values` checks a call once. `_values` then offers the whole step to a backend, and solves in stages what none
takes. Either way the gradient is known when forward ends, so `torch.func` and the compilers can treat the solve as one
opaque function: see `values_and_gradients`.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torch_lot._call import batch, stages
from torch_lot._call.batch import Grid, Values
from torch_lot._call.inputs import plan_shape
from torch_lot._call.method import Method, Tensors, check_backend, checked_clouds, on_one_batch, parsed, sharing_errors
from torch_lot._call.options import Debias
from torch_lot._runtime.autograd import (
    Batched,
    Variation,
    is_transformed,
    needs_a_rule,
    placed_at,
    pulled_back,
    scaled,
    variation_of,
    wants_gradient,
)
from torch_lot._runtime.checks import working_dtype
from torch_lot._runtime.curvature import Curvature, with_curvature
from torch_lot._runtime.torch_private import forward_mode_on, uncompiled
from torch_lot.costs.adapted import Sources
from torch_lot.costs.ground import Clouds, GroundCost, is_built_in, is_factored, resolve
from torch_lot.solution import Solution


class Step(NamedTuple):
    """A backend's `values`, with their gradients attached. Unless it `is_whole`, NaN marks the items that it left."""

    values: Tensor
    is_whole: bool = True


@dataclass(kw_only=True)
class OnClouds(Method):
    """A method whose operands are the points x and y. Exported programs store its `NAME`."""

    NAME: ClassVar[str]
    GRID: ClassVar[type[Grid]] = Grid
    MAY_BE_SHARDED: ClassVar[bool] = False

    cost: GroundCost = "sqeuclidean"
    debias: Debias = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.function = resolve(self.cost)
        if self.debias not in (True, False, "split"):
            error = ValueError if isinstance(self.debias, str) else TypeError
            raise error(f"debias must be True or False, or 'split', got {self.debias!r}")
        self.is_split, self.is_factored = self.debias == "split", is_factored(self.function)
        self.is_warm = isinstance(getattr(self, "init", None), Solution)

    @cached_property
    def plain(self) -> "OnClouds":
        """The same without debiasing."""
        return replace(self, debias=False)

    def sources(self, *operands: Tensor) -> Sources:
        return {(0, 1): checked_clouds(self.function, operands[0], operands[1], self.debias)}

    @abstractmethod
    def whole_step(self, tensors: Tensors, is_shuffled: bool) -> Step | None:
        """The whole step by the core or the kernels, if one takes it. `is_shuffled` is as in `batch.over_windows`."""

    @staticmethod
    @abstractmethod
    def is_capturable(keywords: dict[str, Any], has_kernels: bool) -> bool:
        """Whether a step with these options never waits for the host. A compiler can trace this."""


def checked(kind: type[OnClouds], keywords: dict[str, Any], tensors: Tensors) -> OnClouds:
    """The method with these options, once they and the types and shapes of x, y, a and b have passed."""
    x, y, a, b = tensors
    with sharing_errors(keywords.get("process_group") if kind.MAY_BE_SHARDED else None, x):
        method = parsed(kind, keywords)
        if not (a is None and b is None and _are_plain(x, y)):
            plan_shape(method.sources(x, y), (a, b), method)
        if method.backend != "auto":
            check_backend(method.backend, x.device, Clouds(method.function, (x, y)))
    return method


def _are_plain(x: Any, y: Any) -> bool:
    """Most calls have two such clouds, and then need none of the checks that name a fault."""
    if not (type(x) is type(y) is Tensor and x.layout == y.layout == torch.strided) or torch.jit.is_tracing():
        return False
    is_real = x.dtype == y.dtype and x.is_floating_point() and x.device == y.device and not x.is_meta
    is_paired = x.ndim == y.ndim > 1 and x.shape[:-2] == y.shape[:-2] and x.shape[-1] == y.shape[-1]
    return is_real and is_paired and x.numel() > 0 and y.numel() > 0


@uncompiled
def loss_values(kind: type[OnClouds], keywords: dict[str, Any], tensors: Tensors, labels: Any = None) -> Tensor:
    method = checked(kind, keywords, tensors)
    if labels is None:
        return _under_any_transform(method, *tensors)
    return batch.within_classes(method, tensors, labels, partial(_under_any_transform, method))


@uncompiled
def loss_solution(
    kind: type[OnClouds], keywords: dict[str, Any], tensors: Tensors, differentiable: bool = False
) -> Solution:
    """A split loss has four plans. Its solution has its value, and the plan between the whole clouds."""
    method = checked(kind, keywords, tensors)
    x, y, *weights = method.with_traces(tensors)
    if not method.is_split:
        return stages.solution_of(kind, keywords, (x, y), weights, differentiable)
    solution = stages.solution_of(kind, keywords | {"debias": False}, (x, y), weights, differentiable)
    return replace(solution, value=_values(method, *tensors))


def _values(method: OnClouds, *tensors: Any) -> Tensor:
    if method.is_split:
        return batch.over_windows(method, method.with_traces(tensors), partial(_of_halves, method))
    in_stages = partial(_in_stages, method)
    if (values := _in_one_step(method, tensors, in_stages)) is not None:
        return values
    if _may_be_cut(method, tensors) and (values := batch.by_blocks(method, tensors, method.GRID)) is not None:
        return _with_hessian(values, tensors, in_stages)
    return in_stages(*tensors)


def _of_halves(method: OnClouds, tensors: Tensors, is_shuffled: bool) -> Tensor:
    def stacked(solve: Callable[..., Tensor], *windows: Any) -> Tensor:
        return batch.by_stacking(partial(solve, method.plain), windows, is_shuffled)

    values = _in_one_step(method, tensors, partial(stacked, _in_stages), is_shuffled)
    return stacked(_values, *tensors) if values is None else values


def _in_stages(method: OnClouds, *tensors: Any) -> Tensor:
    """The route that takes every call, and has its own second derivatives."""
    x, y, *weights = tensors = tuple(method.with_traces(tensors))
    if method.is_split:
        return batch.over_windows(method, tensors, partial(batch.by_stacking, partial(_in_stages, method.plain)))
    return stages.run(method, (x, y), weights).value


def _needs_stages(method: OnClouds, tensors: Tensors) -> bool:
    """Only a solve in stages shows progress, exchanges sums, differentiates in the weights or sees a transform."""
    has_odd_weights = any(side is not None and (wants_gradient(side) or not side.numel()) for side in tensors[2:])
    return has_odd_weights or method.progress or method.process_group is not None or is_transformed()


def _in_one_step(method: OnClouds, tensors: Tensors, in_stages: Values, is_shuffled: bool = False) -> Tensor | None:
    if _needs_stages(method, tensors) or (step := method.whole_step(tensors, is_shuffled)) is None:
        return None
    if step.is_whole:
        return _with_hessian(step.values, tensors, in_stages)
    if (is_left := step.values.isnan()).all():
        return in_stages(*tensors)
    x, y, a, b = method.with_traces([None if each is None else each[is_left] for each in on_one_batch(tensors)])
    # On their own, empty items would be taken for a bad call.
    weights = [side if side is None else side.where(side.any(-1, keepdim=True), torch.nan) for side in (a, b)]
    return _with_hessian(step.values, tensors, in_stages).masked_scatter(is_left, in_stages(x, y, *weights))


def _may_be_cut(method: OnClouds, tensors: Tensors) -> bool:
    """Whether the batch may be padded or broadcast. A user's cost and a warm start are of the whole batch."""
    x, y, a, b = tensors
    is_uneven = x.shape[:-2] != y.shape[:-2] or ((a is not None or b is not None) and on_one_batch(tensors)[0].ndim > 2)
    is_free = method.may_sync and not method.is_warm and is_built_in(method.function)
    return is_uneven and is_free and not _needs_stages(method, tensors)


def _with_hessian(values: Tensor, tensors: Tensors, in_stages: Values) -> Tensor:
    """Of `values` whose gradient is a constant. It costs nothing until it is asked for, and then solves again."""
    if not values.requires_grad:
        return values
    return with_curvature(values, Curvature(in_stages, tuple(map(wants_gradient, tensors))), on_one_batch(tensors))


def values_and_gradients(method: OnClouds, tensors: Tensors, has_gradient: Sequence[bool]) -> tuple[Tensor, ...]:
    """The values; and then each item's own gradient in those of x, y, a and b that have one, in the values' type."""
    leaves = [
        None if tensor is None else tensor.detach().to(working_dtype(tensor)).requires_grad_(flag)
        for tensor, flag in zip(on_one_batch(tensors), has_gradient, strict=True)
    ]
    with torch.set_grad_enabled(any(has_gradient)):
        value = _values(method, *leaves)
    inputs: list[Any] = [*compress(leaves, has_gradient)]
    gradients = pulled_back([value], inputs, [torch.ones_like(value)])
    return value.detach().contiguous(), *(each.to(value.dtype).contiguous() for each in gradients)


def _under_any_transform(method: OnClouds, *tensors: Any) -> Tensor:
    """`torch.func` and forward mode see one function with a rule for each. `vmap` becomes a batch dimension."""
    if not (is_transformed() and _is_self_contained(method, tensors)):
        return _values(method, *tensors)
    has_gradient = tuple(bool(variation_of(tensor) & (Variation.GRADIENT | Variation.TANGENT)) for tensor in tensors)
    curvature, given = Curvature(partial(_in_stages, method), has_gradient), on_one_batch(tensors)
    return with_curvature(_WholeSolve.apply(method, has_gradient, *given)[0], curvature, given)


def _is_self_contained(method: OnClouds, tensors: Tensors) -> bool:
    """Whether a transform reaches the call only through the tensors, so that it can be solved apart."""
    if method.process_group is not None or method.is_warm:
        return False
    if is_built_in(method.function):
        return True
    if not any(map(needs_a_rule, tensors)):
        return False
    clouds = on_one_batch(tensors)[:2]
    like = {"dtype": working_dtype(*clouds), "device": clouds[0].device}
    corner = method.function(*(torch.zeros(*cloud.shape[:-2], 1, cloud.shape[-1], **like) for cloud in clouds))
    return isinstance(corner, Tensor) and not variation_of(corner)


class _WholeSolve(Batched):
    """The values, and then the gradients that are needed, as constants."""

    @staticmethod
    def forward(method: OnClouds, has_gradient: tuple[bool, ...], *tensors: Tensor | None) -> tuple[Tensor, ...]:
        return values_and_gradients(method, tensors, has_gradient)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.has_gradient, ctx.batch_dimensions = inputs[1], output[0].ndim
        ctx.mark_non_differentiable(*output[1:])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*output[1:])
        ctx.save_for_forward(*output[1:])

    @staticmethod
    def backward(ctx: Any, upstream: Tensor | None, *_: None) -> tuple[Tensor | None, ...]:
        found = [None] * len(ctx.saved_tensors) if upstream is None else scaled(upstream, ctx.saved_tensors)
        return None, None, *placed_at(found, ctx.has_gradient)

    @staticmethod
    def jvp(ctx: Any, _method: None, _has_gradient: None, *tangents: Tensor | None) -> tuple[Any, ...]:
        with forward_mode_on():
            change = sum(
                (gradient * tangent.where(gradient != 0, 0)).flatten(ctx.batch_dimensions).sum(-1).to(gradient.dtype)
                for gradient, tangent in zip(ctx.saved_tensors, compress(tangents, ctx.has_gradient), strict=True)
                if tangent is not None
            )
        return change, *(None for _ in ctx.saved_tensors)
