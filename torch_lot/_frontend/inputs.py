"""From the caller's cost and weights to a clean problem: checked, broadcast, and free of NaN."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._backends.interface import Backend
from torch_lot._frontend.checks import batch_shape, check_tensor, working_dtype
from torch_lot._frontend.options import SolverOptions
from torch_lot._runtime.autograd import Gradients, wants_gradient
from torch_lot._runtime.device import widest_float
from torch_lot._runtime.pool import ALONE, Pool
from torch_lot._runtime.variation import is_transformed, needs_a_rule
from torch_lot.costs import user_gradients
from torch_lot.costs.operator import CostOperator


class EmptyBins(NamedTuple):
    """The `cost` from this side's points, with those of weight 0 as they came, to the other side's; and a `mask`
    `(..., n)` of those among them that are finite. Mass could grow there. The others are only padding."""

    cost: CostOperator
    mask: Tensor

    def exact_cost(self) -> CostOperator:
        """In the widest float if it can be, since a point that is only padding may be very far."""
        return self.cost if self.cost.is_opaque else self.cost.map(lambda rows: rows.to(widest_float(rows.device)))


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
        return wants_gradient(self.given)

    def add_gradient(
        self, gradients: Gradients, potential: Tensor, scale: Tensor, normalised: bool, pool: Pool = ALONE
    ) -> None:
        """Add `scale` times `potential`, the gradient in the shares if `normalised`. Padding gets none."""
        assert self.given is not None
        if normalised:
            potential = (
                potential - pool.sum((self.shares * potential.where(self.shares > 0, 0)).sum(-1, keepdim=True))
            ) / self.total
        is_real = self.shares > 0 if self.empty is None else (self.shares > 0) | self.empty.mask
        gradients.of(self.given).add_((scale * potential).where(is_real & (scale != 0), 0))


class Inputs(NamedTuple):
    """`valid` marks the batch items whose inputs were finite; the others hold harmless stand-ins.

    `dtype` is that of the results. A solver `may_widen` if it can ask for these inputs again in float64.
    """

    cost: CostOperator
    a: Weights
    b: Weights
    valid: Tensor
    pool: Pool
    backend: Backend
    dtype: torch.dtype
    may_widen: bool = False


def check_operator(name: str, cost: object) -> None:
    if not isinstance(cost, CostOperator):
        hint = " Wrap a matrix as DenseCost(C)." if isinstance(cost, Tensor) else ""
        raise TypeError(f"{name} must be a DenseCost, FactoredCost or LazyCost, got {type(cost).__name__}.{hint}")


def check_weights(cost: CostOperator, a: Tensor | None, b: Tensor | None, options: SolverOptions) -> torch.Size:
    """The shape `(..., n, m)` of the plan."""
    if cost.device.type == "meta" and options.reads_host:
        raise ValueError(f"tol must be None for meta tensors, which hold no values to check, got {options.tol!r}")
    shape = cost.shape
    batches = {"the points or cost": shape[:-2]}
    for name, weights, count in zip("ab", (a, b), shape[-2:], strict=True):
        if weights is None:
            continue
        check_tensor(name, weights)
        if weights.shape[-1:] != (count,):
            raise ValueError(f"{name} must have shape (..., {count}), a weight a point, got {tuple(weights.shape)}")
        if weights.device != cost.device:
            raise ValueError(f"{name} must be on the device of the points or cost, {cost.device}, got {weights.device}")
        batches[name] = weights.shape[:-1]
    return batch_shape(batches) + shape[-2:]


def prepare(
    cost: CostOperator,
    a: Tensor | None,
    b: Tensor | None,
    shape: torch.Size,
    options: SolverOptions,
    backend: Backend,
    pool: Pool = ALONE,
) -> Inputs:
    """Check the values of arguments whose shapes `check_weights` has passed."""
    batch, dtype = shape[:-2], working_dtype(*cost.tensors)
    if is_transformed():
        _refuse_transforms(cost, a, b)
    if cost.matrix is None:  # or every pass would copy the points
        cost = cost.map(Tensor.contiguous)
    cost = cost.map(lambda tensor: _broadcast(tensor.to(dtype), batch, 2))
    like = cost.tensors[0]
    given = [None if side is None else _broadcast(side.to(working_dtype(side, like)), batch, 1) for side in (a, b)]
    if a is None and b is None and pool.group is None:
        valid = _probe(cost) == 0
        if not (options.reads_host and valid.all()):
            cost = _with_stand_ins(cost, valid)
        x, y = (
            Weights(like.new_full((*batch, count), 1 / count), like.new_ones(*batch, 1), None) for count in shape[-2:]
        )
        return Inputs(cost, x, y, valid, pool, backend, dtype)

    weights = [
        like.new_ones(*batch, count) if side is None else side.detach()
        for side, count in zip(given, shape[-2:], strict=True)
    ]
    raw, indices = cost, [None if side is None else _padding_index(side) for side in given]
    cost = cost.take(*indices)
    if pool.group is not None:  # a shard may be all padding
        pairs = zip(weights, cost.tensors, strict=True)
        cost = cost.over(*(points.where((side != 0).any(-1)[..., None, None], 0) for side, points in pairs))
    sums = [side.sum(-1, keepdim=True) for side in weights] + [(side < 0).sum(-1).to(side.dtype) for side in weights]
    probe, *sums = pool.sum_all(_probe(cost), *sums)
    totals, valid = sums[:2], (probe == 0) & (sums[0] + sums[1])[..., 0].isfinite()
    faults = [(negatives > 0, total[..., 0] == 0) for negatives, total in zip(sums[2:], totals, strict=True)]
    if options.reads_host:
        _raise_for_bad_weights(weights, faults, valid)
    valid = valid & ~torch.stack([*faults[0], *faults[1]]).any(0)
    if not (options.reads_host and valid.all()):
        cost, weights = _with_stand_ins(cost, valid), [side.where(valid[..., None], 1) for side in weights]
        given = [None if side is None else side.nan_to_num(0, 0, 0) for side in given]
        totals = list(pool.sum_all(*(side.sum(-1, keepdim=True) for side in weights)))
    x, y = (
        Weights((side / total).to(dtype), torch.ones_like(total) if original is None else total, original)
        for side, total, original in zip(weights, totals, given, strict=True)
    )
    if x.needs_gradient:
        x = x._replace(empty=_empty_bins(raw.map(Tensor.detach), x, indices[0], indices[1], options, pool))
    if y.needs_gradient:
        y = y._replace(empty=_empty_bins(raw.map(Tensor.detach).T, y, indices[1], indices[0], options, pool))
    return Inputs(cost, x, y, valid, pool, backend, dtype)


def _refuse_transforms(cost: CostOperator, a: Tensor | None, b: Tensor | None) -> None:
    """The calls that have a rule for `vmap` and forward mode hand plain tensors on to here."""
    dtype = working_dtype(*cost.tensors)
    corner = user_gradients.corner(cost.map(lambda tensor: tensor.to(dtype))) if cost.calls_user else None
    if any(map(needs_a_rule, (*cost.tensors, a, b, corner))):
        raise RuntimeError(
            "vmap and forward mode (jvp) need the value of LowRankOTLoss or SinkhornLoss, with no init or "
            "process_group and no cost that is being learnt, got another call. Use batch dimensions, and backward."
        )


def _empty_bins(
    raw: CostOperator, weights: Weights, rows: Tensor | None, columns: Tensor | None, options: SolverOptions, pool: Pool
) -> EmptyBins | None:
    """`rows` and `columns` send the points of weight 0 to weighted ones."""
    is_empty = weights.shares == 0
    if rows is None or (options.reads_host and not pool.sum(is_empty.sum())):
        return None
    cost = raw.take(None, columns)
    own = cost.tensors[0]
    mask = is_empty & (own.amin(-1).isfinite() if cost.matrix is not None else own.isfinite().all(-1))
    return EmptyBins(cost.take(torch.arange(rows.shape[-1], device=rows.device).where(mask, rows), None), mask)


def _probe(cost: CostOperator) -> Tensor:
    """Zero for each batch item, or NaN if anything in it is not finite. In a matrix, +inf forbids a pair."""
    with torch.no_grad():
        if cost.matrix is not None:
            return 0 * (cost.matrix.amin(-1).abs().amax(-1) + cost.matrix.amin(-2).abs().amax(-1))
        extremes = [end for tensor in cost.tensors for end in _extremes(tensor)]
    stacked = torch.stack(extremes)
    return (stacked - stacked).sum(0)


def _extremes(tensor: Tensor) -> tuple[Tensor, Tensor]:
    # `aminmax` takes one pass, but is slow along a dimension.
    return tensor.aminmax() if tensor.ndim == 2 else (tensor.amin((-2, -1)), tensor.amax((-2, -1)))


def _with_stand_ins(cost: CostOperator, valid: Tensor) -> CostOperator:
    clean, valid = cost.map(lambda tensor: tensor.nan_to_num(0, 0, 0) * valid[..., None, None]), valid[..., None, None]
    return (
        clean
        if cost.matrix is None
        else clean.map(lambda matrix: matrix.masked_fill(cost.tensors[0].isposinf() & valid, torch.inf))
    )


def _broadcast(tensor: Tensor, batch: torch.Size, trailing: int) -> Tensor:
    return tensor if tensor.shape[:-trailing] == batch else tensor.expand(*batch, *tensor.shape[-trailing:])


def _padding_index(weights: Tensor) -> Tensor:
    """Sends each point of weight 0 to the heaviest point, so that whatever pads a cloud is never read."""
    index = torch.arange(weights.shape[-1], device=weights.device)
    return index.where(weights != 0, weights.detach().argmax(-1, keepdim=True))


def _raise_for_bad_weights(weights: list[Tensor], faults: list[tuple[Tensor, Tensor]], finite: Tensor) -> None:
    found = torch.stack([fault.any() for negative, empty in faults for fault in (negative & finite, empty)]).tolist()
    for name, side, is_negative, is_empty in zip("ab", weights, found[::2], found[1::2], strict=True):
        if is_negative:
            least = side.nan_to_num().min().item()
            what = f"{least:g}" if least < 0 else "a negative weight on another process"
            raise ValueError(f"{name} must be non-negative, got {what}")
        if is_empty:
            raise ValueError(f"{name} must have a positive weight in every batch item, got all zeros")
