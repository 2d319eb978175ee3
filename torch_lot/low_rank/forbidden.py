"""Pairs that a matrix or a user's cost forbids, by infinity or by a cost far above all the others.

The descent sees them capped. A plan of low rank may be unable to avoid them, and then says so. A cost far below all
the others compels its pair, and is seen capped too.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._call.inputs import Inputs
from torch_lot._call.term import Fault
from torch_lot.costs import tiling
from torch_lot.costs.on_points import LazyCost
from torch_lot.costs.operators import CostOperator
from torch_lot.costs.passes import factor_cost
from torch_lot.low_rank import tuning
from torch_lot.low_rank.factor import Factors
from torch_lot.low_rank.options import LowRankOptions

_CAUSE = (
    "puts mass on forbidden pairs, those whose cost is infinite or far above the rest: a plan of this rank cannot "
    "avoid them, or no plan can. Raise rank, or use Sinkhorn."
)


class Forbidden(NamedTuple):
    """For each batch item, the `level` from which entries are forbidden, NaN if none is; and their `cap`."""

    level: Tensor
    cap: Tensor

    def capped(self, cost: CostOperator, but_for: Tensor | None = None) -> CostOperator:
        level = self.level if but_for is None else self.level.masked_fill(but_for[..., None, None], torch.nan)
        return _entrywise(cost, lambda block: torch.where(block >= level, self.cap, block))

    @torch.no_grad()
    def fault(self, inputs: Inputs, factors: Factors, g: Tensor) -> Fault:
        marks = _entrywise(inputs.cost, lambda block: (block >= self.level).to(block.dtype))
        q, r = (factor.means(None).to(marks.dtype) for factor in factors)
        shares = (g / g.sum(-2, keepdim=True)).to(q.dtype)
        return Fault(factor_cost(marks, shares * q, r, backend=inputs.backend) > tuning.NEGLIGIBLE, _CAUSE)


@torch.no_grad()
def forbidden_in(cost: CostOperator) -> Forbidden | None:
    """Reads the host."""
    if not cost.is_opaque:
        return None
    largest, negated_least = largest_of(cost, lambda block: block), largest_of(cost, torch.neg)
    level = (largest / 2).where(largest > 0, torch.nan)
    top = largest_of(cost, lambda block: block.where(block < level, -torch.inf))
    size = top.abs().maximum(negated_least.abs())
    # Beside allowed costs that are all 0 there is no scale, and only a cost that swamps 1 forbids.
    size = size.where(size > 0, 1)
    is_forbidding = (largest > tuning.FORBIDDING * size) & top.isfinite()
    if not is_forbidding.any():
        return None
    return Forbidden(level.where(is_forbidding, torch.nan), tuning.FORBIDDING / 2 * size)


def with_caps(inputs: Inputs, may_sync: bool) -> tuple[Inputs, Forbidden | None]:
    """The problem as the descent sees it, and what it forbids. Only reading the host can tell."""
    forbidden = forbidden_in(inputs.cost) if may_sync else None
    return inputs if forbidden is None else inputs._replace(cost=forbidden.capped(inputs.cost)), forbidden


def with_floors(inputs: Inputs, options: LowRankOptions) -> Inputs:
    """The same best plan, with no cost so low that the rest round away. Its duals are no gradient in the weights."""
    cost, is_plain = inputs.cost, options.may_sync and options.balanced
    if not (cost.is_opaque and is_plain) or inputs.a.needs_gradient or inputs.b.needs_gradient:
        return inputs
    if (compelled := forbidden_in(_entrywise(cost, torch.neg))) is None:
        return inputs
    level, cap = compelled
    return inputs._replace(
        cost=_entrywise(cost, lambda block: torch.where(-block >= level, block * (cap / level), block))
    )


def largest_of(cost: CostOperator, function: Callable[[Tensor], Tensor]) -> Tensor:
    rows, columns = (cost.tensors[0].new_empty(count, 0) for count in cost.shape[-2:])
    found = tiling.reduce(cost, lambda block, *_: function(block).amax(-1, True), rows, columns, torch.maximum)
    return found.amax(-2, keepdim=True)


def _entrywise(cost: CostOperator, function: Callable[[Tensor], Tensor]) -> CostOperator:
    if cost.matrix is not None:
        return cost.map(function)
    return LazyCost.unchecked(lambda x, y: function(cost.block(x, y)), *cost.tensors)
