"""What the Triton kernels take, and their results as the rest of the solver knows them. This imports no Triton."""

from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_lot._backends.gpu import launching
from torch_lot._backends.gpu.launching import Case
from torch_lot._call.inputs import Inputs
from torch_lot._runtime.checks import working_dtype
from torch_lot._runtime.device import fits_whole
from torch_lot.costs.norms import SQUARED
from torch_lot.costs.on_points import CostFunction
from torch_lot.costs.operators import FactoredCost, SquaredDistances
from torch_lot.low_rank import tuning
from torch_lot.low_rank.factor import Factor, Factors, Logits
from torch_lot.low_rank.options import LowRankOptions
from torch_lot.low_rank.problem import Problem
from torch_lot.low_rank.reference import Descent
from torch_lot.low_rank.start import Start


class Loss(NamedTuple):
    """The `values`, differentiable in the points; and if they were asked for, the `factors` of the feasible plan."""

    values: Tensor
    factors: Factors | None


def loss(
    tensors: Sequence[Any], function: CostFunction, options: LowRankOptions, debias: bool, with_factors: bool
) -> Loss | None:
    """A whole step from a cold start, under the squared or cosine cost. It never reads the device.

    x, y, a and b have one batch shape, and need not be clean.
    """
    if options.epsilon > 0 or (debias and options.rhos[0] != options.rhos[1]):
        return None
    cost = "squared" if function == SQUARED else "cosine"

    def step(launches: Any, width: int) -> Loss:
        solve = launches.Solve(tensors, cost, options, width)
        return Loss(solve.loss(debias), solve.factors() if with_factors else None)

    return _attempt(tensors, options, step)


def solve(inputs: Inputs, problem: Problem, start: Start | None) -> tuple[Factors, Descent] | None:
    """The descent alone, for a caller that wants the plan, or more than `loss` gives."""
    cost = inputs.cost
    is_on_host = cost.device.type == "cpu" and problem.backend.name != "triton"
    if is_on_host or not isinstance(cost, FactoredCost) or problem.pool.group is not None:
        return None
    tensors = [*(rows.detach() for rows in cost.tensors), inputs.a.shares, inputs.b.shares]
    name = "squared" if isinstance(cost, SquaredDistances) else "product"

    def descend(launches: Any, width: int) -> tuple[Factors, Descent]:
        solved = launches.Solve(tensors, name, problem.options, width)
        means, biases, correction, descent = solved.descent(start, inputs.may_widen)
        # Cold shares magnify rounding, so the kernels' own are kept where they fit.
        if fits_whole(torch.Size((*biases.shape[1:-1], sum(problem.counts)))):
            return solved.factors(), descent
        factors, temperature = [], descent.temperature
        for side, partners, bias, sign in zip(problem.sides, means.flip(0), biases, (1, -1), strict=True):
            logits = Logits(side.features, partners / -temperature, bias, sign * correction)
            masses = problem.masses(side, logits, temperature)[0]
            factors.append(Factor.from_logits(logits, masses, problem.pool, problem.backend))
        return (factors[0], factors[1]), descent

    return _attempt(tensors, problem.options, descend, problem.backend.name)


def _attempt(tensors: Sequence[Any], options: LowRankOptions, run: Callable[[Any, int], Any], name: str = "") -> Any:
    """`run` gets the module of launches, and the `width` to which the kernels pad the rank."""
    if options.rank > tuning.KERNEL_RANK or options.is_papers or options.history:
        return None
    width, dtype = max(32, 1 << (options.rank - 1).bit_length()), working_dtype(*tensors[:2])

    def checked(device: torch.device) -> Any:
        launches = import_module(f"{__package__}.kernels.launch")
        launching.check(f"low rank {width}", partial(_cases, launches, width), device, dtype)
        return run(launches, width)

    return launching.attempt(name or options.backend, tensors, checked)


def _cases(launches: Any, width: int) -> dict[str, Case]:
    """For the check on first use: clusters far apart, whose divergence is that of their means."""
    count, rank = 60, 3

    def results(loss: Callable[..., Tensor], spread: float, x: Tensor, y: Tensor, a: Tensor) -> list[Tensor]:
        centres = 8 * torch.eye(rank, x.shape[-1], dtype=x.dtype, device=x.device).repeat(count // rank, 1)
        # Few digits, so that every type holds the same points.
        x, y = ((centres + spread / 16 * (16 * z[:count]).round()).requires_grad_() for z in (x, y))
        value = loss(x, y, a[:count])
        return [value, *torch.autograd.grad(value, (x, y))]

    def by_kernels(x: Tensor, y: Tensor, a: Tensor) -> Tensor:
        return launches.Solve((x, y, a, a), "squared", LowRankOptions(rank=rank), width).loss(debias=True)

    def closed_form(x: Tensor, y: Tensor, a: Tensor) -> Tensor:
        a = a.view(-1, rank, 1) / a.sum()
        return ((a * (x - y).view(len(a), rank, -1)).sum(0).square() / a.sum(0)).sum()

    spreads = {"loose clusters": 1.0, "clusters that need float64": 2.0**-12}
    return {
        name: Case(partial(results, by_kernels, spread), partial(results, closed_form, spread))
        for name, spread in spreads.items()
    }
