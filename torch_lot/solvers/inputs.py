"""The clean problem that a solver gets: checked, broadcast, and free of NaN."""

from typing import NamedTuple

from torch import Tensor

from torch_lot._runtime.autograd import Gradients, wants_gradient
from torch_lot._runtime.backend import Chain
from torch_lot._runtime.numbers import Number
from torch_lot._runtime.pool import ALONE, Pool
from torch_lot.costs.adapted import Source
from torch_lot.costs.ground import Clouds, operator_between
from torch_lot.costs.operator import CostOperator


class EmptyBins(NamedTuple):
    """The `cost` from this side's points, with those of weight 0 as they came, to the other side's; and a `mask`
    `(..., n)` of those among them that are finite. Mass could grow there. The others are only padding.

    Unless the cost is a matrix, `points` has its rows for this side.
    """

    cost: CostOperator
    mask: Tensor
    points: Tensor | None = None


class Weights(NamedTuple):
    """One side's weights: `shares` `(..., n)` that sum to 1, and the `total` `(..., 1)` of the `given` ones.

    If they need a gradient and some are 0, `empty` has those points as the caller gave them.
    """

    shares: Tensor
    total: Tensor
    given: Tensor | None
    empty: EmptyBins | None = None

    @property
    def needs_gradient(self) -> bool:
        return self.given is not None and wants_gradient(self.given)

    def add_gradient(
        self, gradients: Gradients, potential: Tensor, scale: Number, normalised: bool, pool: Pool = ALONE
    ) -> None:
        """Add `scale` times `potential`, the gradient in the shares if `normalised`. Padding gets none."""
        if self.given is None or not self.needs_gradient:
            return
        if normalised:
            mean = pool.sum((self.shares * potential.where(self.shares > 0, 0)).sum(-1, keepdim=True))
            potential = (potential - mean) / self.total
        scale = scale[..., 0] if isinstance(scale, Tensor) else scale
        is_real = self.shares > 0 if self.empty is None else (self.shares > 0) | self.empty.mask
        gradients.of(self.given).add_((scale * potential).where(is_real & (scale != 0), 0))


class Inputs(NamedTuple):
    """
    Attributes:
        valid: the batch items whose inputs were finite. The others hold zeros, and will end as NaN.
        is_valid: whether that is known to be all of them.
        clouds: the points that `cost` is between, if the caller gave any.
        may_widen: whether a solver can ask for these inputs again in float64.
    """

    cost: CostOperator
    a: Weights
    b: Weights
    valid: Tensor
    pool: Pool
    backend: Chain
    is_valid: bool = False
    may_widen: bool = False
    clouds: Clouds | None = None

    @property
    def weights(self) -> tuple[Weights, Weights]:
        return self.a, self.b

    @property
    def source(self) -> Source:
        return self.cost if self.clouds is None else self.clouds

    def over(self, source: Source) -> "Inputs":
        """The same weights under another cost, or on other clouds."""
        _, a, b, *rest, _ = self
        if not isinstance(source, Clouds):
            return self._replace(cost=source)
        function, (x, y) = source
        if a.empty is not None and a.empty.points is not None:
            a = a._replace(empty=a.empty._replace(cost=operator_between(function, a.empty.points.to(y), y.detach())))
        if b.empty is not None and b.empty.points is not None:
            b = b._replace(empty=b.empty._replace(cost=operator_between(function, x.detach(), b.empty.points.to(x)).T))
        return Inputs._make((operator_between(function, x, y), a, b, *rest, source))

    def own(self, side: int) -> "Inputs":
        """The cloud of this side against itself."""
        assert self.clouds is not None
        points, weights = self.clouds.tensors[side], self.weights[side]
        return self._replace(a=weights, b=weights).over(self.clouds.over(points, points))
