"""A cost as the caller gave it, and calling a user's function on another device, in another type or a second time."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_lot._runtime.captures import Substitution
from torch_lot._runtime.device import converted
from torch_lot._runtime.storing import Stored
from torch_lot.costs.ground import Clouds
from torch_lot.costs.lazy import CostFunction, LazyCost
from torch_lot.costs.operator import CostOperator

Source = Clouds | CostOperator
# Each cost of a call, under the sides of its rows and of its columns: 0 for x and 1 for y.
Sources = dict[tuple[int, int], Source]
_Source = TypeVar("_Source", bound=Source)


@dataclass(frozen=True)
class Adapted(Stored, kind="cost in float32"):
    """`function`, called on the `device` and in the `dtype` of its parameters, or with a `substitution` of them.

    The default `dtype` is for the objects of format 2, which have the first field alone.
    """

    function: CostFunction
    dtype: torch.dtype | None = torch.float32
    device: torch.device | None = None
    substitution: Substitution | None = None

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        points = (converted(side, self.device or side.device, self.dtype or side.dtype) for side in (x, y))
        with self.substitution or nullcontext():
            block = self.function(*points)
        return block.to(x.device) if isinstance(block, Tensor) else block


def as_operator(source: Source) -> CostOperator:
    return source.lazily() if isinstance(source, Clouds) else source


def adapted(source: _Source, **changes: Any) -> _Source:
    """`source`, with these fields of `Adapted` set if it calls a user's function."""
    if not isinstance(source, Clouds | LazyCost) or not source.calls_user:
        return source
    function = source.function if isinstance(source.function, Adapted) else Adapted(source.function, None)
    found: Any = source.calling(replace(function, **changes))
    return found
