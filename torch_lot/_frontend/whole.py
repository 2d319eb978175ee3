"""A loss as one opaque step, from plain tensors to its values and their gradients.

`torch.func` and `torch.compile` cannot look into a solver, whose iterations depend on the data. They get this.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from torch_lot._call import stages
from torch_lot._call.inputs import with_traces
from torch_lot._call.method import TRAILING, Method, Tensors
from torch_lot._frontend import halves
from torch_lot._frontend.fused import low_rank_values, sinkhorn_values
from torch_lot._runtime.autograd import pulled_back
from torch_lot._runtime.checks import working_dtype
from torch_lot._runtime.curvature import Curvature
from torch_lot._runtime.torch_private import uncompiled
from torch_lot.low_rank.method import LowRankOnClouds
from torch_lot.sinkhorn.method import SinkhornOnClouds

# Exported programs store these names.
METHODS: dict[str, type[Method]] = {"low_rank": LowRankOnClouds, "sinkhorn": SinkhornOnClouds}


@dataclass
class Call:
    """A solver's name and options. Below, `has_gradient` says in which of x, y, a and b to differentiate."""

    solver: str
    keywords: dict[str, Any]

    @property
    def is_split(self) -> bool:
        return isinstance(debias := self.keywords.get("debias"), str) and debias == "split"

    @property
    def plain(self) -> "Call":
        return Call(self.solver, self.keywords | {"debias": False})

    @uncompiled
    def values(self, *tensors: Any, may_fuse: bool = True) -> Tensor:
        if self.is_split:
            filled = with_traces(tensors, self.keywords)
            return halves.over_windows(METHODS[self.solver], self.keywords, filled, partial(self._of_halves, may_fuse))
        if may_fuse and (values := self.fused(tensors)) is not None:
            return values
        x, y, *weights = with_traces(tensors, self.keywords)
        return stages.run(METHODS[self.solver], self.keywords, (x, y), weights).value

    @uncompiled
    def fused(self, tensors: Tensors) -> Tensor | None:
        step = low_rank_values if self.solver == "low_rank" else sinkhorn_values
        return step(self.keywords, tensors, partial(self.values, may_fuse=False))

    def _of_halves(self, may_fuse: bool, tensors: Tensors, is_shuffled: bool) -> Tensor:
        def stacked(*tensors: Any, may_fuse: bool = False) -> Tensor:
            return halves.by_stacking(partial(self.plain.values, may_fuse=may_fuse), tensors, is_shuffled)

        is_whole = may_fuse and self.solver == "sinkhorn"
        values = sinkhorn_values(self.keywords, tensors, stacked, is_shuffled) if is_whole else None
        return stacked(*tensors, may_fuse=may_fuse) if values is None else values

    def curvature(self, has_gradient: Sequence[bool]) -> Curvature:
        """Its second derivatives. The solve that gives them refuses those that would be wrong."""
        return Curvature(partial(self.values, may_fuse=False), tuple(has_gradient), refusals=(None,) * len(TRAILING))

    def with_gradients(self, tensors: Tensors, has_gradient: Sequence[bool]) -> tuple[Tensor, ...]:
        """For tensors of one batch shape: the values, and then each item's own gradients, in the values' type."""
        leaves = [
            None if tensor is None else tensor.detach().to(working_dtype(tensor)).requires_grad_(flag)
            for tensor, flag in zip(tensors, has_gradient, strict=True)
        ]
        with torch.set_grad_enabled(any(has_gradient)):
            value = self.values(*leaves)
        inputs: list[Any] = [*compress(leaves, has_gradient)]
        gradients = pulled_back([value], inputs, [torch.ones_like(value)])
        return value.detach().contiguous(), *(each.to(value.dtype).contiguous() for each in gradients)
