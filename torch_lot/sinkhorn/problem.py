"""The centred problem that Sinkhorn's iteration works on, the scale of its cost, and its epsilon."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._backends.choice import Backend
from torch_lot._call.inputs import Inputs
from torch_lot._call.term import Fault
from torch_lot._runtime.device import fits_whole, least_scale, widest_float
from torch_lot._runtime.pool import ALONE, Pool
from torch_lot._runtime.tuning import NOISE
from torch_lot.costs import tiling
from torch_lot.costs.operators import CostOperator, DenseCost
from torch_lot.costs.passes import Centred, centred, multiplied_out, stored, stores, subsample
from torch_lot.sinkhorn import tuning
from torch_lot.sinkhorn.options import SinkhornOptions
from torch_lot.sinkhorn.scales import fine_scale_of, require_precision, require_range, working_spread


class SinkhornProblem(NamedTuple):
    """C_ij = cost_ij + row_i + column_j, between weights `a` and `b` as the objective has them.

    `cost` is `lean`, which takes linear memory if the caller's cost did, or its stored entries. The problem
    `is_symmetric` if it is a cloud against itself under a cost of negative type: its rows then stand for its columns.
    The processes of a `pool` each have some rows of a balanced problem, which only the reference solves.
    """

    cost: CostOperator
    lean: CostOperator
    row: Tensor
    column: Tensor
    a: Tensor
    b: Tensor
    options: SinkhornOptions
    backend: Backend
    is_symmetric: bool = False
    pool: Pool = ALONE


def pose(inputs: Inputs, options: SinkhornOptions, is_symmetric: bool = False) -> SinkhornProblem:
    """Call it under `no_grad`."""
    backend, frozen = inputs.backend, inputs.cost
    if not frozen.is_factored:  # a plan may keep it, and must not keep its graph
        frozen = frozen.map(Tensor.detach)
    fast = frozen if frozen.is_factored else stored(frozen, is_read_often=False, backend=backend)
    if not frozen.is_opaque:
        cost, row, column, _ = centred(fast, inputs.a.shares, inputs.b.shares, backend)
    elif is_symmetric:  # minima would be taken from one side first, and the two sides' offsets must be equal
        cost, row, column = fast, torch.zeros_like(inputs.a.shares), torch.zeros_like(inputs.a.shares)
    else:
        cost, row, column, _ = _less_minima(fast)
    lean = cost if fast is frozen or is_symmetric else frozen.less(row, column)
    if cost.is_factored and cost.tensors[0].shape[-1] >= tuning.WIDE and stores(cost, backend=backend):
        cost = DenseCost.unchecked(multiplied_out(cost, is_symmetric, backend=backend))
    a, b = (side.shares if options.balanced else side.shares * side.total.to(row.dtype) for side in inputs.weights)
    return SinkhornProblem(cost, cost if is_symmetric else lean, row, column, a, b, options, backend, is_symmetric)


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


def _offset_size(problem: SinkhornProblem, a: Tensor, b: Tensor) -> Tensor:
    return ((a * problem.row.abs()).sum(-1) + (b * problem.column.abs()).sum(-1)).unsqueeze(-1)


def spread_of(inputs: Inputs, problem: SinkhornProblem) -> Tensor:
    """The standard deviation `(..., 1)` of the cost without its row and column means."""
    cost, a, b, backend = problem.cost, inputs.a.shares, inputs.b.shares, problem.backend
    least = tuning.OFFSET_SPREAD * _offset_size(problem, a, b)
    if cost.is_factored and cost.tensors[0].shape[-1] <= tuning.COVARIANCE_WIDTH:
        # Its square is the inner product of the features' covariances.
        left, right = ((rows.mT * side.unsqueeze(-2)) @ rows for rows, side in zip(cost.tensors, (a, b), strict=True))
        spread = (left.to(widest_float(a.device)) * right).sum((-2, -1)).relu_().sqrt_()
        return spread.to(a.dtype).unsqueeze(-1).maximum(least)
    if max(cost.shape[-2:]) > tuning.SPREAD_POINTS or not fits_whole(cost.shape):
        size = tuning.SPREAD_POINTS
        (rows, a), (columns, b) = (
            subsample(side, torch.ones_like(side), size, min(size, side.shape[-1]), 0, backend=backend)
            for side in (a[..., None, :], b[..., None, :])
        )
        cost = cost.take(rows, columns)
    block = tiling.fill(
        stored(cost, backend=backend), lambda tile, _, __, out: out.copy_(tile), a[..., None], b[..., None]
    )
    if cost is not problem.cost or inputs.cost.is_opaque:
        block = centred(DenseCost.unchecked(block), a, b, backend).cost.to_dense()
    largest = torch.maximum(block.amax((-2, -1)), -block.amin((-2, -1))).clamp(min=torch.finfo(a.dtype).tiny)[..., None]
    variance = a[..., None, :] @ (block / largest[..., None]).square_() @ b[..., None]
    # A forbidden pair leaves infinity, or NaN.
    return (largest * variance[..., 0].sqrt()).nan_to_num(torch.inf, torch.inf).maximum(least)


class Temperature(NamedTuple):
    """The `epsilon` that a solve ends on, and the `spreads` that annealing goes by: of each problem that needs one."""

    epsilon: Tensor
    spreads: list[Tensor]
    faults: tuple[Fault, ...]


def temperature_of(inputs: list[Inputs], problems: list[SinkhornProblem]) -> Temperature:
    """For a cross term, followed by its two self terms if it has any."""
    cross, options = inputs[0], problems[0].options
    count = 1 if problems[-1].is_symmetric and options.epsilon is not None else len(inputs)
    spreads = [spread_of(inputs[k], problems[k]) for k in range(count)]
    require_range(cross, spreads[0])
    if options.epsilon is None:
        epsilon = _default_epsilon(inputs, spreads, options.may_sync)
    else:
        epsilon = torch.full_like(spreads[0], options.epsilon)
    if not cross.cost.is_opaque:
        # A norm is rounded before it is centred.
        offsets = 0 if cross.cost.is_factored else _offset_size(problems[0], cross.a.shares, cross.b.shares)
        return Temperature(epsilon, spreads, require_precision(cross, spreads[0] + offsets, epsilon))
    if cross.may_widen and cross.cost.matrix is not None:
        require_precision(cross, spreads[0], epsilon)
    # Its entries are exact as they are. But potentials from a far hotter stage would round the differences away.
    hottest = epsilon / (NOISE * torch.finfo(epsilon.dtype).eps)
    return Temperature(epsilon, [spread.minimum(hottest) for spread in spreads], ())


def _default_epsilon(inputs: list[Inputs], spreads: list[Tensor], may_sync: bool) -> Tensor:
    dtype, device = spreads[0].dtype, spreads[0].device
    limit = torch.finfo(dtype).max

    def working(k: int) -> Tensor:
        fine, reach = torch.cat(fine_scale_of(inputs[k], may_sync), -1).to(device).unbind(-1)
        # Beside forbidden pairs, too few may be left to measure a spread on.
        is_unknown = spreads[k].minimum(fine) == torch.inf
        return (reach / tuning.REACH_IN_SPREADS).where(is_unknown, working_spread(spreads[k].clamp(max=limit), fine))

    spread = working(0)
    if len(spreads) > 1 and not (may_sync and (tuning.SELF_SPREAD * spreads[1].maximum(spreads[2]) <= spread).all()):
        spread = spread.maximum(tuning.SELF_SPREAD * working(1).maximum(working(2)))
    # Past these, dividing a cost by epsilon could overflow.
    return tuning.DEFAULT_EPSILON * spread.where((spread > least_scale(dtype)) & (spread < limit ** (3 / 4)), 1.0)
