"""The costs within one cloud, and the few sums over them that a distortion needs. There is no batch."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torch_lot._backends.choice import Backend
from torch_lot._call.inputs import Inputs
from torch_lot._runtime.device import fits_whole, widest_float
from torch_lot._runtime.records import Pair
from torch_lot.costs import tiling
from torch_lot.costs.operators import CostOperator, FactoredCost
from torch_lot.costs.passes import stored


class Space(ABC):
    """A square cost A, with its points' `weights`. Arguments and results are in the widest float."""

    def __init__(self, inputs: Inputs, is_symmetric: bool) -> None:
        self.weights, self.is_symmetric, self._inputs = inputs.a, is_symmetric, inputs
        self.shares = inputs.a.shares.to(widest_float(inputs.valid.device))

    @abstractmethod
    def times(self, v: Tensor, transposed: bool = False) -> Tensor:
        """A v, or A^T v."""

    @abstractmethod
    def squares_times(self, p: Tensor, transposed: bool = False) -> Tensor:
        """The same for the squares of the entries, and a vector."""

    @abstractmethod
    def total(self, p: Tensor | None, left: Tensor, right: Tensor) -> Tensor:
        """p^T A^2 p, if there is a `p`, plus <A, left right^T>. Differentiable in the cost."""

    def both_ways(self, v: Tensor) -> Tensor:
        """The symmetric part of A, times v."""
        return self.times(v) if self.is_symmetric else (self.times(v) + self.times(v, True)) / 2

    def from_empty_bins(self) -> list["Space"]:
        """A and A^T, with the rows of the points of weight 0 as the caller gave them."""
        bins = self._inputs.a.empty, self._inputs.b.empty
        return [
            space_of(self._inputs._replace(cost=each.cost), is_symmetric=False) for each in bins if each is not None
        ]


def wide_factors(inputs: Inputs) -> Pair | None:
    """Those of the cost, if it has any, in the widest float. Differentiable."""
    if not isinstance(cost := inputs.cost, FactoredCost):
        return None
    left, right, shares = (each.to(widest_float(cost.device)) for each in (*cost.tensors, inputs.b.shares))
    return cost.factors_about(shares[None] @ right.detach(), left, right)


def space_of(inputs: Inputs, is_symmetric: bool) -> Space:
    factors = wide_factors(inputs)
    return _TiledSpace(inputs, is_symmetric) if factors is None else _FactoredSpace(inputs, is_symmetric, factors)


class _FactoredSpace(Space):
    def __init__(self, inputs: Inputs, is_symmetric: bool, factors: Pair) -> None:
        super().__init__(inputs, is_symmetric)
        self._live, self._factors = factors, [side.detach() for side in factors]

    def times(self, v: Tensor, transposed: bool = False) -> Tensor:
        return self._factors[transposed] @ (self._factors[not transposed].T @ v)

    def squares_times(self, p: Tensor, transposed: bool = False) -> Tensor:
        return _squares_times(self._factors[transposed], self._factors[not transposed], p)

    def total(self, p: Tensor | None, left: Tensor, right: Tensor) -> Tensor:
        found = ((left.T @ self._live[0]) * (right.T @ self._live[1])).sum()
        return found if p is None else found + p @ _squares_times(*self._live, p)


def _squares_times(left: Tensor, right: Tensor, p: Tensor) -> Tensor:
    """Through the matrix itself if that is smaller than the factors' second moments."""
    if len(left) < left.shape[1]:
        return (left @ right.T).square() @ p
    return (left @ (right.T @ (p[:, None] * right)) * left).sum(1)


class _TiledSpace(Space):
    """Entries are computed in the cost's own type, and summed in the widest."""

    def __init__(self, inputs: Inputs, is_symmetric: bool) -> None:
        super().__init__(inputs, is_symmetric)
        self._live = inputs.cost
        self._cost = _stored(inputs.cost.map(Tensor.detach), inputs.backend, self.shares.dtype)

    def _reduced(self, power: int, v: Tensor, transposed: bool) -> Tensor:
        def on_tile(block: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
            return (block.to(v.dtype) if power == 1 else block.to(v.dtype) ** power) @ columns

        return tiling.reduce(self._cost.T if transposed else self._cost, on_tile, v[:, :0], v)

    def times(self, v: Tensor, transposed: bool = False) -> Tensor:
        return self._reduced(1, v, transposed)

    def squares_times(self, p: Tensor, transposed: bool = False) -> Tensor:
        return self._reduced(2, p[:, None], transposed)[:, 0]

    def total(self, p: Tensor | None, left: Tensor, right: Tensor) -> Tensor:
        def on_tile(block: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
            block = block.to(rows.dtype)
            return rows * torch.cat([block.square() @ columns[:, :1], block @ columns[:, 1:]], 1)

        first = torch.zeros_like(left[:, :1]) if p is None else p[:, None]
        return self._live.total(on_tile, torch.cat([first, left], 1), torch.cat([first, right], 1))


@torch.no_grad()
def _stored(cost: CostOperator, backend: Backend, dtype: torch.dtype) -> CostOperator:
    cost = stored(cost, backend=backend)
    return cost.map(lambda matrix: matrix.to(dtype)) if cost.matrix is not None and fits_whole(cost.shape) else cost
