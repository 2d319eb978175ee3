"""The spread of a cost, and the default epsilon that follows from it."""

import torch
from torch import Tensor

from torch_lot._inputs import Inputs
from torch_lot._sampling import compact, draw, thin
from torch_lot.costs.factored import FactoredCost
from torch_lot.solvers.sinkhorn import tuning


def _largest(matrices: Tensor) -> Tensor:
    return matrices.abs().amax((-2, -1), keepdim=True).clamp(min=torch.finfo(matrices.dtype).tiny)


@torch.no_grad()
def spread_of(inputs: Inputs, epsilon: float | None) -> Tensor:
    """The standard deviation `(..., 1)` of the cost without its row and column means."""
    cost, a, b = inputs.cost._map(Tensor.detach), inputs.a.shares, inputs.b.shares
    size = tuning.SPREAD_POINTS
    is_narrow = epsilon is None and isinstance(cost, FactoredCost) and cost._left.shape[-1] <= size // 4
    if epsilon is not None:
        rows, columns = draw(a, tuning.ROUGH_SPREAD_POINTS, 0), draw(b, tuning.ROUGH_SPREAD_POINTS, 0)
        cost, a = cost._take(rows, columns), torch.full_like(rows, 1 / tuning.ROUGH_SPREAD_POINTS, dtype=a.dtype)
        b = a
    elif not is_narrow and max(cost.shape[-2:]) > size:
        (rows, a), (columns, b) = (
            compact(thin(side, torch.ones_like(side), size, 0), min(size, side.shape[-1])) for side in (a, b)
        )
        cost = cost._take(rows, columns)
    centred, row, column = cost._cached()._centred(a, b)
    if is_narrow:
        left, right = (rows * weights[..., None].sqrt() for rows, weights in zip(centred._tensors, (a, b), strict=True))
        scale = _largest(left) * _largest(right)
        left, right = left / _largest(left), right / _largest(right)
        squares = (left.mT @ left) * (right.mT @ right)
    else:
        block = centred.to_dense() * a[..., None].sqrt() * b[..., None, :].sqrt()
        scale = _largest(block)
        squares = block.div_(scale).square_()
    spread = scale[..., 0] * squares.sum((-2, -1)).clamp(min=0).sqrt()[..., None]
    # A cost that is all offsets still has a scale.
    offsets = (a * row.abs()).sum(-1, keepdim=True) + (b * column.abs()).sum(-1, keepdim=True)
    return spread.maximum(1e-6 * offsets)


def choose_epsilon(epsilon: float | None, cross: Tensor, *own: Tensor) -> Tensor:
    """The user's epsilon, or the default from the spreads of the cross term and of any self terms."""
    if epsilon is not None:
        return torch.full_like(cross, epsilon)
    spread = torch.stack([cross, *(tuning.SELF_SPREAD * spread for spread in own)]).amax(0)
    return tuning.DEFAULT_EPSILON * spread.where(spread > torch.finfo(spread.dtype).tiny ** 0.75, 1)
