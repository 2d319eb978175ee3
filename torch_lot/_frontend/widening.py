"""Solving in float64 a problem that came in float32, and that float32 cannot hold."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from torch_lot._frontend.inputs import Inputs
from torch_lot._frontend.options import SolverOptions
from torch_lot._runtime.device import widest_float
from torch_lot._runtime.storing import Stored
from torch_lot.costs.lazy import CostFunction, LazyCost
from torch_lot.solvers.scales import NeedsFloat64

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class _InFloat32(Stored, kind="cost in float32"):
    """A user's cost, called in the type that its parameters have."""

    function: CostFunction

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        return self.function(x.float(), y.float())


def in_enough_precision(solve: Callable[[Inputs], _Result], inputs: Inputs, options: SolverOptions) -> _Result:
    """`solve(inputs)`, again in float64 if it asks for that. To ask, it must be free to read the host."""
    if not options.reads_host or inputs.dtype == widest_float(inputs.valid.device):
        return solve(inputs)
    try:
        return solve(inputs._replace(may_widen=True))
    except NeedsFloat64:
        pass  # leaving the handler frees what the first try held
    cost = inputs.cost.map(Tensor.double)
    if isinstance(cost, LazyCost) and cost.calls_user:
        cost = cost.calling(_InFloat32(cost.function))
    a, b = (side._replace(shares=_renormalised(side.shares, inputs)) for side in (inputs.a, inputs.b))
    return solve(inputs._replace(cost=cost, a=a, b=b))


def _renormalised(shares: Tensor, inputs: Inputs) -> Tensor:
    return shares.double() / inputs.pool.sum(shares.sum(-1, keepdim=True, dtype=torch.float64))
