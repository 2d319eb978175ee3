"""A Gromov-Wasserstein call from its arguments to its result. Batch items are solved one after another."""

import itertools
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_lot._backends import choice
from torch_lot._frontend import hosting, items
from torch_lot._frontend.checks import (
    batch_shape,
    check_flag,
    check_matrices,
    check_same_width,
    working_dtype,
)
from torch_lot._frontend.clouds import Clouds
from torch_lot._frontend.inputs import Inputs, check_operator, check_weights, prepare
from torch_lot._frontend.loss_options import checked_cost_rank
from torch_lot._frontend.outcome import loss_value, reported, solving
from torch_lot._runtime.precision import full_precision
from torch_lot._runtime.refusing import first_order_only
from torch_lot.costs import ground, user_gradients
from torch_lot.costs.lazy import LazyCost
from torch_lot.costs.norms import SQUARED
from torch_lot.costs.operator import CostOperator
from torch_lot.solution import Solution
from torch_lot.solvers.gromov.debiasing import debiased
from torch_lot.solvers.gromov.objective import Linear
from torch_lot.solvers.gromov.options import GromovOptions
from torch_lot.solvers.gromov.rounds import Rounds
from torch_lot.solvers.gromov.spaces import Space, space_of
from torch_lot.solvers.term import Tick

GROMOV = "Low-rank Gromov-Wasserstein"
Features = tuple[Tensor, Tensor]


@dataclass(kw_only=True)
class GromovLossOptions(GromovOptions):
    cost: ground.GroundCost | tuple[ground.GroundCost, ground.GroundCost] = "sqeuclidean"
    debias: bool = True
    cost_rank: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        sides = self.cost if isinstance(self.cost, tuple | list | torch.nn.ModuleList) else (self.cost, self.cost)
        if len(sides) != 2:
            raise ValueError(f"cost must be one cost or a pair, one a side, got {len(sides)} of them")
        self.functions = [ground.resolve(side) for side in sides]
        check_flag("debias", self.debias)
        self.cost_rank = checked_cost_rank(self.cost_rank, self.cost, all(map(ground.is_factored, self.functions)))


class Call(NamedTuple):
    """The costs within x and within y, any cost between them, and the weights."""

    costs: list[CostOperator]
    weights: tuple[Tensor | None, Tensor | None]

    def item(self, batch: torch.Size, index: tuple[int, ...]) -> "Call":
        a, b = (None if side is None else side.expand(*batch, -1)[index] for side in self.weights)
        return Call([cost.map(lambda tensor: tensor.expand(*batch, -1, -1)[index]) for cost in self.costs], (a, b))


@torch.compiler.disable
def on_clouds(
    x: Tensor, y: Tensor, a: Tensor | None, b: Tensor | None, features: Features | None, keywords: dict[str, Any]
) -> Solution:
    options = GromovLossOptions.from_keywords(**keywords)
    check_matrices(x=x, y=y)
    costs: list[CostOperator] = [LazyCost.unchecked(options.functions[k], side, side) for k, side in enumerate((x, y))]
    if features is not None:
        if not isinstance(features, tuple | list) or len(features) != 2:
            raise TypeError(f"features must be a pair of tensors, (of x, of y), got {type(features).__name__}")
        named = {"features[0]": features[0], "features[1]": features[1]}
        check_matrices(x=x, y=y, **named)
        check_same_width(**named)
        for (name, given), cloud in zip(named.items(), (x, y), strict=True):
            if given.shape[-2] != cloud.shape[-2]:
                raise ValueError(f"{name} must have shape (..., {cloud.shape[-2]}, k), got {tuple(given.shape)}")
        costs.append(LazyCost.unchecked(SQUARED, *features))

    def space(points: Inputs) -> Space:
        clouds = Clouds.of(points)
        if options.cost_rank is not None and not ground.is_factored(clouds.cost):
            clouds = clouds.sketched(options.cost_rank, options.seed, debias=False)
        return space_of(clouds.cross(), is_symmetric=ground.is_built_in(clouds.cost))

    def linear_terms(points: Inputs) -> list[Inputs]:
        clouds = Clouds.of(points)
        return [clouds.cross(), clouds.own(0), clouds.own(1)]

    return _solved(Call(costs, (a, b)), options, space, linear_terms, options.debias)


def on_operators(
    cost_x: Any, cost_y: Any, a: Tensor | None, b: Tensor | None, cost: Any, options: GromovOptions
) -> Solution:
    named = {"cost_x": cost_x, "cost_y": cost_y} | ({} if cost is None else {"cost": cost})
    for name, given in named.items():
        check_operator(name, given)
        if given.device != cost_x.device:
            raise ValueError(f"{name} must be on the device of cost_x, {cost_x.device}, got {given.device}")
        n, m = (cost_x.shape[-2], cost_y.shape[-2]) if name == "cost" else (given.shape[-2],) * 2
        if given.shape[-2:] != (n, m):
            raise ValueError(f"{name} must have shape (..., {n}, {m}), got {tuple(given.shape)}")
        if (
            options.reads_host
            and a is None
            and b is None
            and given.matrix is not None
            and given.matrix.isposinf().any()
        ):
            raise ValueError(
                f"{name} must be finite, got infinity. Give a graph's unconnected points a large, finite distance."
            )

    def space(inputs: Inputs) -> Space:
        matrix = inputs.cost.matrix
        return space_of(inputs, options.reads_host and matrix is not None and torch.equal(matrix, matrix.T))

    return _solved(Call(list(named.values()), (a, b)), options, space, lambda inputs: [inputs], debias=False)


def _solved(
    call: Call,
    options: GromovOptions,
    space: Callable[[Inputs], Space],
    linear_terms: Callable[[Inputs], list[Inputs]],
    debias: bool,
) -> Solution:
    """`space` and `linear_terms` make those from one item's clean inputs: the cross term's, then the self terms'."""
    (a, b), device = call.weights, call.costs[0].device
    shapes = {"x": check_weights(call.costs[0], a, None, options), "y": check_weights(call.costs[1], None, b, options)}
    if len(call.costs) > 2:
        shapes["the linear term"] = call.costs[2].shape
    batch, (n, m) = (
        batch_shape({name: shape[:-2] for name, shape in shapes.items()}),
        (shapes["x"][-1], shapes["y"][-1]),
    )
    options.of_rounds.check_init(torch.Size((*batch, n, m)), device)
    dtype = working_dtype(*(tensor for cost in call.costs for tensor in cost.tensors))
    choice.check(options.backend, ground.operator_between(SQUARED, *torch.zeros(2, 1, 1, device=device)))

    def solve(own: Call, init: Solution | None, tick: Tick) -> Solution:
        if own.weights[1] is not None:  # so that an error in these calls them b
            prepare(own.costs[1].map(Tensor.detach), None, own.weights[1], torch.Size((m, m)), options, backend)
        sides = [*((side, side) for side in own.weights), own.weights]
        clean = [
            prepare(cost, *given, cost.shape[-2:], options, backend)
            for cost, given in zip(own.costs, sides, strict=False)
        ]
        for inputs in clean:
            if inputs.cost.calls_user:
                user_gradients.learns(inputs.cost)
        like = clean[0]._replace(valid=torch.stack([inputs.valid for inputs in clean]).all(), dtype=dtype)
        linear: list[Linear | None] = [None] * 3
        if len(clean) > 2:
            linear = [Linear(each, options.fused) for each in linear_terms(clean[2])]
        rounds = Rounds((space(clean[0]), space(clean[1])), linear[0], like, options, tick)
        last, term = rounds.solve(init)
        term = debiased(rounds, last, term, linear[1:]) if debias else term
        solution = replace(last.result.solution(), transport_cost=last.transport_cost, iterations=rounds.iterations)
        value = first_order_only(loss_value(term, like, options, GROMOV), "for Gromov-Wasserstein")
        return reported(solution, value, term.converged)

    with solving(device, options, GROMOV) as tick, ExitStack() as stack:
        backend = choice.choose(options.backend, call.costs[0].tensors[0], options.reads_host)
        init = options.init if isinstance(options.init, Solution) else None
        work = hosting.pass_size(torch.Size((n, m)), options.rank, options.rank)
        if (host := hosting.host_backend(backend, options, work)) is not None:
            call = Call(
                [hosting.on_host(cost) for cost in call.costs], hosting.moved(call.weights, torch.device("cpu"))
            )
            backend, init = host, hosting.moved(init, torch.device("cpu"))
            stack.enter_context(full_precision(torch.device("cpu")))
        found = [
            solve(call.item(batch, index), init and items.item_of(init, index), tick)
            for index in itertools.product(*map(range, batch))
        ]
        solution = items.stacked(found, batch) if batch else found[0]
    return solution if call.costs[0].device == device else hosting.moved(solution, device)
