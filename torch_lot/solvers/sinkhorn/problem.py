"""The centred problem that Sinkhorn's iteration works on, and the scale of its cost."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.backend import Chain
from torch_lot._runtime.device import fits_whole, widest_float
from torch_lot._runtime.sampling import draw, subsample
from torch_lot.costs import tiling
from torch_lot.costs.dense import DenseCost
from torch_lot.costs.operator import CostOperator
from torch_lot.costs.passes import Centred, centred, multiplied_out, stored, stores
from torch_lot.solvers.inputs import Inputs
from torch_lot.solvers.options import SolverOptions
from torch_lot.solvers.sinkhorn import tuning


class SinkhornProblem(NamedTuple):
    """C_ij = cost_ij + row_i + column_j, between weights `a` and `b` as the objective has them.

    `cost` is `lean`, which takes linear memory if the caller's cost did, or its stored entries.
    """

    cost: CostOperator
    lean: CostOperator
    row: Tensor
    column: Tensor
    a: Tensor
    b: Tensor
    options: SolverOptions
    backend: Chain


def pose(inputs: Inputs, options: SolverOptions, is_symmetric: bool = False) -> SinkhornProblem:
    """A problem that `is_symmetric` is a self term, which needs no plan or lean cost. Call it under `no_grad`."""
    backend, frozen = inputs.backend, inputs.cost
    if not frozen.is_factored:  # a plan may keep it, and must not keep its graph
        frozen = frozen.map(Tensor.detach)
    fast = frozen if frozen.is_factored else backend[stored](frozen, is_read_often=False)
    if not frozen.is_opaque:
        cost, row, column, _ = centred(fast, inputs.a.shares, inputs.b.shares, backend)
    elif is_symmetric:  # minima would be taken from one side first, and the two sides' offsets must be equal
        cost, row, column = fast, torch.zeros_like(inputs.a.shares), torch.zeros_like(inputs.a.shares)
    else:
        cost, row, column, _ = _less_minima(fast)
    lean = cost if fast is frozen else frozen.less(row, column)
    if cost.is_factored and cost.tensors[0].shape[-1] >= tuning.WIDE and backend[stores](cost):
        cost = DenseCost.unchecked(backend[multiplied_out](cost, is_symmetric))
    a, b = (side.shares if options.balanced else side.shares * side.total.to(row.dtype) for side in inputs.weights)
    return SinkhornProblem(cost, cost if is_symmetric else lean, row, column, a, b, options, backend)


def _less_minima(cost: CostOperator) -> Centred:
    """Means would carry the huge cost of a forbidden pair into all the others."""

    def minima(facing: CostOperator, less: Tensor) -> Tensor:
        rows = less.new_empty(facing.shape[-2], 0)
        return tiling.reduce(
            facing, lambda block, _, part: (block - part.mT).amin(-1, True), rows, less[..., None], torch.minimum
        )[..., 0]

    *batch, _, m = cost.shape
    row = minima(cost, cost.tensors[0].new_zeros(*batch, m))
    column = minima(cost.T, row)
    return Centred(cost.less(row, column), row, column)


def offset_size(problem: SinkhornProblem, a: Tensor, b: Tensor) -> Tensor:
    return ((a * problem.row.abs()).sum(-1) + (b * problem.column.abs()).sum(-1)).unsqueeze(-1)


def _least_spread(problem: SinkhornProblem, a: Tensor, b: Tensor) -> Tensor:
    """A cost that is all offsets still has a scale."""
    return tuning.OFFSET_SPREAD * offset_size(problem, a, b)


def factored_spread(problem: SinkhornProblem, a: Tensor, b: Tensor) -> Tensor:
    """`spread_of`, exactly and in linear time: its square is the inner product of the features' covariances."""
    pairs = zip(problem.cost.tensors, (a, b), strict=True)
    left, right = ((rows.mT * side.unsqueeze(-2)) @ rows for rows, side in pairs)
    spread = (left.to(widest_float(a.device)) * right).sum((-2, -1)).relu_().sqrt_()
    return spread.to(a.dtype).unsqueeze(-1).maximum(_least_spread(problem, a, b))


def has_exact_spread(problem: SinkhornProblem) -> bool:
    return problem.cost.is_factored and problem.cost.tensors[0].shape[-1] <= tuning.COVARIANCE_WIDTH


def spread_of(inputs: Inputs, problem: SinkhornProblem, is_rough: bool) -> Tensor:
    """The standard deviation `(..., 1)` of the cost without its row and column means."""
    cost, a, b, backend = problem.cost, inputs.a.shares, inputs.b.shares, problem.backend
    if has_exact_spread(problem):
        return backend[factored_spread](problem, a, b)
    least = _least_spread(problem, a, b)
    if is_rough and cost.shape[-2:].numel() > 2 * tuning.ROUGH_SPREAD_POINTS**2:
        count = tuning.ROUGH_SPREAD_POINTS
        cost, a = cost.take(draw(a, count, 0), draw(b, count, 0)), a.new_full((*a.shape[:-1], count), 1 / count)
        b = a
    elif max(cost.shape[-2:]) > tuning.SPREAD_POINTS or not fits_whole(cost.shape):
        size = tuning.SPREAD_POINTS
        (rows, a), (columns, b) = (
            backend[subsample](side, torch.ones_like(side), size, min(size, side.shape[-1]), 0)
            for side in (a[..., None, :], b[..., None, :])
        )
        cost = cost.take(rows, columns)
    block = backend[stored](cost).to_dense()
    if cost is not problem.cost or inputs.cost.is_opaque:
        block = centred(DenseCost.unchecked(block), a, b, backend).cost.to_dense()
    largest = torch.maximum(block.amax((-2, -1)), -block.amin((-2, -1))).clamp(min=torch.finfo(a.dtype).tiny)[..., None]
    variance = a[..., None, :] @ (block / largest[..., None]).square_() @ b[..., None]
    # A forbidden pair leaves infinity, or NaN.
    return (largest * variance[..., 0].sqrt()).nan_to_num(torch.inf, torch.inf).maximum(least)
