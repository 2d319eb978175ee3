"""A loss as one opaque step, from plain tensors to its values and their gradients.

`torch.func` and `torch.compile` cannot look into a solver, whose iterations depend on the data. They get this.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from torch_lot._frontend import pipeline
from torch_lot._frontend.low_rank import LowRankOnClouds
from torch_lot._frontend.method import Method
from torch_lot._frontend.sinkhorn import SinkhornOnClouds
from torch_lot._runtime.autograd import against, pulled_back
from torch_lot._runtime.checks import batch_shape, check_matrices, check_tensor, working_dtype
from torch_lot._runtime.curvature import Curvature

# Exported programs store these names.
METHODS: dict[str, type[Method]] = {"low_rank": LowRankOnClouds, "sinkhorn": SinkhornOnClouds}
# How many dimensions follow the batch, in x, y, a and b.
TRAILING = 2, 2, 1, 1
Tensors = Sequence[Any]  # x, y, a and b, of which the weights may be None


@dataclass
class Call:
    """A solver's name and options. Below, `has_gradient` says in which of x, y, a and b to differentiate."""

    solver: str
    keywords: dict[str, Any]

    @torch.compiler.disable
    def values(self, *tensors: Any) -> Tensor:
        return pipeline.run(METHODS[self.solver], self.keywords, tensors[:2], tensors[2:]).value

    def curvature(self, has_gradient: Sequence[bool]) -> Curvature:
        """Its second derivatives. The solve that gives them refuses those that would be wrong."""
        return Curvature(self.values, tuple(has_gradient), refusals=(None,) * len(TRAILING))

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


def on_one_batch(tensors: Tensors) -> list[Any]:
    """Broadcast to one batch shape, after a check that they are tensors whose batch shapes allow that."""
    check_matrices(x=tensors[0], y=tensors[1])
    shapes = {}
    for name, tensor, count in zip("xyab", tensors, TRAILING, strict=True):
        if tensor is not None:
            check_tensor(name, tensor)
            shapes[name] = tensor.shape[:-count]
    batch = batch_shape(shapes)
    pairs = zip(tensors, TRAILING, strict=True)
    return [None if tensor is None else tensor.expand(batch + tensor.shape[-count:]) for tensor, count in pairs]


def scaled(upstream: Tensor, gradient: Tensor) -> Tensor:
    """An item that the caller left out gets zero, even if it is NaN."""
    upstream = against(upstream, gradient)
    return upstream * gradient.where(upstream != 0, 0)
