"""A cost as the caller gave it, and calling a user's function on another device, in another type or a second time."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_lot._runtime.device import converted
from torch_lot._runtime.storing import Stored
from torch_lot.costs.ground import Clouds
from torch_lot.costs.norms import BuiltIn
from torch_lot.costs.on_points import CostFunction, LazyCost
from torch_lot.costs.operators import CostOperator
from torch_lot.costs.tuning import HUGE, SAME, WITNESSES
from torch_lot.costs.user_gradients import Substitution

Source = Clouds | CostOperator
# Each cost of a call, under the sides of its rows and of its columns: 0 for x and 1 for y.
Sources = dict[tuple[int, int], Source]
_Source = TypeVar("_Source", bound=Source)


@dataclass(frozen=True)
class Adapted(Stored, kind="cost in float32"):
    """`function`, called on the `device` and in the `dtype` of its parameters, or with a `substitution` of them.

    If it `is_finite`, a huge cost stands for +inf. The default `dtype` is for the objects of format 2, which have the
    first field alone.
    """

    function: CostFunction
    dtype: torch.dtype | None = torch.float32
    device: torch.device | None = None
    substitution: Substitution | None = None
    is_finite: bool = False

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        points = (converted(side, self.device or side.device, self.dtype or side.dtype) for side in (x, y))
        with self.substitution or nullcontext():
            block = self.function(*points)
        if not isinstance(block, Tensor):
            return block
        return finite(block.to(x)) if self.is_finite else block.to(x.device)


def finite(costs: Tensor) -> Tensor:
    return costs.masked_fill(costs.isposinf(), HUGE)


@dataclass(frozen=True, eq=False)
class AsSolved(Stored, kind="cost as it was solved"):
    """A user's `function` in a plan. It refuses to be called once its `costs` between a few points have changed."""

    function: CostFunction
    x: Tensor
    y: Tensor
    costs: Tensor

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        with torch.no_grad():
            change, size = (
                each.nan_to_num(0, 0, 0).abs() for each in (self.function(self.x, self.y) - self.costs, self.costs)
            )
        if not change.is_meta and (change > SAME * (size + size.median())).any():
            raise RuntimeError(
                "the cost function gives other values than it gave in the solve, so this plan would not be the one "
                "that was solved. Use the plan before the cost's parameters change, or solve again."
            )
        return self.function(x, y)


def as_solved(function: CostFunction, x: Tensor, y: Tensor) -> CostFunction:
    """For a plan that calls `function` later."""
    if isinstance(function, BuiltIn):
        return function
    x, y = (side.detach()[..., :: -(-side.shape[-2] // WITNESSES), :].clone() for side in (x, y))
    with torch.no_grad():
        return AsSolved(function, x, y, function(x, y).clone())


def as_operator(source: Source) -> CostOperator:
    return source.lazily() if isinstance(source, Clouds) else source


def adapted(source: _Source, **changes: Any) -> _Source:
    """`source`, with these fields of `Adapted` set if it calls a user's function."""
    if not isinstance(source, Clouds | LazyCost) or not source.calls_user:
        return source
    function = source.function if isinstance(source.function, Adapted) else Adapted(source.function, None)
    found: Any = source.calling(replace(function, **changes))
    return found
