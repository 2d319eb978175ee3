"""What the Triton kernel takes, and its results as the rest of the solver knows them. This imports no Triton."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from importlib import import_module
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lot._backends.gpu import launching
from torch_lot._backends.gpu.launching import Case
from torch_lot._call.term import Tick
from torch_lot._runtime.autograd import pulled_back, wants_gradient, with_gradients
from torch_lot._runtime.checks import working_dtype
from torch_lot._runtime.precision import full_precision
from torch_lot._runtime.records import Pair
from torch_lot._runtime.sampling import padding_index, take_rows
from torch_lot.costs import user_gradients
from torch_lot.costs.ground import Cosine, is_negative_type
from torch_lot.costs.norms import EUCLIDEAN, SQUARED, PNorm
from torch_lot.costs.on_points import CostFunction, LazyCost
from torch_lot.costs.operators import FactoredCost
from torch_lot.sinkhorn.options import Schedule, SinkhornOptions
from torch_lot.sinkhorn.problem import SinkhornProblem
from torch_lot.sinkhorn.reference import FixedPoint, Sweep

# The clouds of each term's rows and columns.
_TERMS = (0, 1), (0, 0), (1, 1)


@cache
def _kernels() -> Any:
    return import_module(f"{__package__}.kernels.launch")


@cache
def _cost(function: PNorm | Cosine | str) -> Any:
    layout = import_module(f"{__package__}.kernels.layout")
    if function == SQUARED or isinstance(function, Cosine) or function == "product":
        kind = layout.SQUARED if function == SQUARED else layout.PRODUCT if function == "product" else layout.COSINE
        return _kernels().Cost(layout.FACTORED.value, kind.value)
    if isinstance(function, PNorm):
        return _kernels().Cost(layout.NORM.value, 0, float(function.p), float(function.power))
    return _kernels().Cost(layout.MATRIX.value)


def _items(tensor: Tensor, trailing: int, dtype: torch.dtype) -> tuple[Tensor, int]:
    """Its memory in this type, where each batch item is contiguous; and the step from one item to the next."""
    if tensor.dtype != dtype or tensor.is_neg() or not tensor.is_contiguous():
        tensor = tensor.detach().resolve_neg().to(dtype).reshape(-1, *tensor.shape[-trailing:])
        if tensor[0].is_contiguous():  # such as one cloud that is broadcast
            return tensor, tensor.stride(0)
        tensor = tensor.contiguous()
    return tensor, tensor.shape[-trailing:].numel()


def step(
    tensors: Sequence[Any], function: CostFunction, debias: bool, options: SinkhornOptions, may_be_empty: Sequence[bool]
) -> Tensor | None:
    """The values, with their gradients attached, from x, y, a and b of one batch shape. It never reads the device.

    The tensors need not be clean. A cloud that `may_be_empty` is then the limit of a light one.
    """
    given = tensors, function, debias, options, may_be_empty

    def solved(device: torch.device) -> Any:
        if type(function) is PNorm or type(function) is Cosine:
            return _on_points(*given)
        with full_precision(device, whole=True):
            return _on_matrices(*given)

    return launching.attempt(options.backend, tensors, solved)


def _on_points(
    tensors: Sequence[Any], function: Any, debias: bool, options: SinkhornOptions, may_be_empty: Sequence[bool]
) -> Tensor:
    x, y = clouds = tensors[:2]
    dtype, wanted = working_dtype(x, y), [side.shape if wants_gradient(side) else None for side in clouds]
    operands = _items(x, 2, dtype), _items(y, 2, dtype)
    *batch, n, d = x.shape
    sizes = math.prod(batch), n, y.shape[-2], d
    route = _checked_route(function, sizes, 3 if debias else 1, dtype, x.device)
    values, gradients = _launched(route, function, operands, tensors[2:], wanted, options, may_be_empty)
    return with_gradients(values.view(batch), clouds, gradients)


def _on_matrices(
    tensors: Sequence[Any], function: CostFunction, debias: bool, options: SinkhornOptions, may_be_empty: Sequence[bool]
) -> Any:
    """A user's function is called on whole clouds, if autograd can hold the graph of that."""
    (n, m), dtype, terms = (
        (side.shape[-2] for side in tensors[:2]),
        working_dtype(*tensors[:2]),
        _TERMS[: 3 if debias else 1],
    )
    leaves = [side.detach().to(dtype).requires_grad_(wants_gradient(side)) for side in tensors[:2]]
    cost, batch = LazyCost.unchecked(function, *leaves), tensors[0].shape[:-2]
    if batch.numel() * (max(n, m) ** 2 if debias else n * m) > cost.tiling().entries or user_gradients.learns(cost):
        return None
    route, clouds = _checked_route("matrix", (batch.numel(), n, m, 1), len(terms), dtype, leaves[0].device), []
    for points, weights in zip(leaves, tensors[2:], strict=True):
        # Padding repeats a weighted point, so that the function never sees it.
        has_points = None if weights is None else weights.any(-1)[..., None, None]
        clouds.append(points if has_points is None else take_rows(points, padding_index(weights)).where(has_points, 0))
    matrices = [LazyCost.unchecked(function, clouds[i], clouds[j]).to_dense() for i, j in terms]
    operands, wanted = (
        [_items(each, 2, dtype) for each in matrices],
        [each.shape if each.requires_grad else None for each in matrices],
    )
    values, plans = _launched(route, function, operands, tensors[2:], wanted, options, may_be_empty)
    known = [(each, plan) for each, plan in zip(matrices, plans, strict=True) if plan is not None]
    moving = [leaf for leaf in leaves if leaf.requires_grad]
    found = iter(pulled_back([each for each, _ in known], moving, [plan for _, plan in known]))
    return with_gradients(
        values.view(batch), tensors[:2], [next(found) if leaf.requires_grad else None for leaf in leaves]
    )


def _launched(
    route: Any, function: CostFunction, operands: Sequence[tuple[Tensor, int]], weights: Sequence[Any],
    wanted: Sequence[torch.Size | None], options: SinkhornOptions, may_be_empty: Sequence[bool],
) -> tuple[Tensor, list[Tensor | None]]:  # fmt: skip
    kernels, x = _kernels(), operands[0][0]
    if weights[0] is not None or weights[1] is not None:
        wide = working_dtype(x, *(side for side in weights if side is not None))
        weights = [None if side is None else _items(side, 1, wide) for side in weights]
    gradients = [None if shape is None else x.new_empty(shape) for shape in wanted]
    is_symmetric = options.rhos[0] == options.rhos[1] and is_negative_type(function)
    flags = kernels.flags_of(
        weights, may_be_empty, wanted, is_symmetric=is_symmetric, warns=options.may_sync, is_posed=False
    )
    schedules = [options.schedules[each] for each in (x.dtype, torch.float64)]
    return kernels.run(
        route, operands, weights, gradients, flags, options.epsilon or 0.0, options.rhos, schedules
    ), gradients


def anneal(
    problem: SinkhornProblem, start: Pair, epsilon: Tensor, hottest: Tensor, schedule: Schedule, tick: Tick
) -> FixedPoint | None:
    """For a centred problem under a factored or stored cost, or a norm."""
    cost, options, dtype = problem.cost, problem.options, epsilon.dtype
    function = "product" if type(cost) is FactoredCost else "matrix" if cost.matrix is not None else cost.norm
    if function is None:
        return None

    def launched(device: torch.device) -> FixedPoint:
        kernels, (n, m), has_offsets = _kernels(), cost.shape[-2:], getattr(cost, "has_offsets", False)
        operands = [_items(each[..., :-1] if has_offsets else each, 2, dtype) for each in cost.tensors]
        sizes = epsilon.numel(), n, m, 1 if function == "matrix" else operands[0][0].shape[-1]
        route, weights = (
            _checked_route(function, sizes, 1, dtype, device),
            [_items(each, 1, dtype) for each in (problem.a, problem.b)],
        )
        length = max(route.launches[0]["N"], route.launches[0]["M"])
        given = [pad(each, (0, length - each.shape[-1])) for each in (problem.row, problem.column, *start)]
        state = torch.cat([*given, *given, epsilon, hottest, epsilon, epsilon], -1)
        flags = kernels.flags_of(
            weights, (False, False), (), is_symmetric=problem.is_symmetric, warns=False, is_posed=True
        )
        kernels.run(route, operands, weights, (None, None, state), flags, 0.0, options.rhos, [schedule])
        vectors, (_, _, error, taken) = state[..., :-4].split(length, -1), state[..., -4:].split(1, -1)
        f, g, *sweep = (each[..., :count].clone() for each, count in zip(vectors[2:], (n, m) * 3, strict=True))
        tick(iterations := int(taken.max()) if options.may_sync else schedule.budget)
        return FixedPoint(f, g, epsilon, Sweep._make((*sweep, error)), iterations)

    return launching.attempt(problem.backend.name, [*cost.tensors, problem.a, problem.b], launched)


def _checked_route(function: Any, sizes: tuple[int, ...], terms: int, dtype: torch.dtype, device: torch.device) -> Any:
    route = _kernels().route_of(cost := _cost(function), sizes, terms, dtype, device)
    launching.check(
        ("Sinkhorn", cost.family, route.holds_rows), partial(_cases, cost.family, route.holds_rows), device, dtype
    )
    return route


def _cases(family: int, may_store: bool) -> dict[str, Case]:
    """For the check on first use, against the plain iteration in float64."""
    function = next(each for each in (SQUARED, EUCLIDEAN, "matrix") if _cost(each).family == family)

    def costs(x: Tensor, y: Tensor) -> Tensor:
        return (SQUARED if function == "matrix" else function)(x, y)  # type: ignore[operator]

    def by_kernel(epsilon: float, x: Tensor, y: Tensor, a: Tensor) -> list[Tensor]:
        options, (n, d) = SinkhornOptions(epsilon=epsilon), x.shape
        operands = [_items(each, 2, x.dtype) for each in ([costs(x, y)] if function == "matrix" else (x, y))]
        route = _kernels().route_of(
            _cost(function), (1, n, len(y), d if operands[1:] else 1), 1, x.dtype, x.device, may_store
        )
        values, gradients = _launched(
            route, costs, operands, (a, None), [each.shape for each, _ in operands], options, (False, False)
        )
        return [values[0], *(each for each in gradients if each is not None)]

    def by_torch(epsilon: float, x: Tensor, y: Tensor, a: Tensor) -> list[Tensor]:
        matrix = costs(x.requires_grad_(), y.requires_grad_())
        logs = logits = matrix.detach() / -epsilon
        for _ in range(100):
            logs = (logs.log_softmax(0) - torch.tensor(len(y)).log()).log_softmax(1) + a.log()[:, None]
        value = epsilon * (logs.exp() * (logs - logits - (a[:, None] / len(y)).log())).sum()
        return [value, *([logs.exp()] if function == "matrix" else torch.autograd.grad(matrix, (x, y), logs.exp()))]

    def scaled(solve: Callable[..., list[Tensor]], scale: float, x: Tensor, y: Tensor, a: Tensor) -> list[Tensor]:
        power = 1 if function == EUCLIDEAN else 2
        return solve(0.3 * scale**power, (scale * x).contiguous(), (scale * y).contiguous(), a)

    scales = {"ordinary clouds": 1.0, "clouds that need float64": 2.0**-50 if function != EUCLIDEAN else 2.0**70}
    return {
        name: Case(partial(scaled, by_kernel, each), partial(scaled, by_torch, each)) for name, each in scales.items()
    }
