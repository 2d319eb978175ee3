"""From the caller's cost and weights to a clean problem: checked, broadcast, and free of NaN."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._backends.interface import Backend
from torch_lot._frontend.checks import batch_shape, check_tensor, working_dtype
from torch_lot._frontend.options import SolverOptions
from torch_lot._runtime.autograd import Gradients, wants_gradient
from torch_lot._runtime.pool import ALONE, Pool
from torch_lot.costs.operator import CostOperator


class Weights(NamedTuple):
    """One side's weights: `shares` `(..., n)` that sum to 1, and the `total` `(..., 1)` of the `given` ones."""

    shares: Tensor
    total: Tensor
    given: Tensor | None

    @property
    def needs_gradient(self) -> bool:
        return wants_gradient(self.given)

    def add_gradient(
        self, gradients: Gradients, potential: Tensor, scale: Tensor, normalised: bool, pool: Pool = ALONE
    ) -> None:
        """Add `scale` times `potential`, the gradient in the shares if `normalised`. Padding gets none."""
        assert self.given is not None
        if normalised:
            potential = (potential - pool.sum((self.shares * potential).sum(-1, keepdim=True))) / self.total
        gradients.of(self.given).add_((scale * potential).where((self.shares > 0) & (scale != 0), 0))


class Inputs(NamedTuple):
    """`valid` marks the batch items whose inputs were finite; the others hold harmless stand-ins."""

    cost: CostOperator
    a: Weights
    b: Weights
    valid: Tensor
    pool: Pool
    backend: Backend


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
        return Inputs(cost, x, y, valid, pool, backend)

    weights = [
        like.new_ones(*batch, count) if side is None else side.detach()
        for side, count in zip(given, shape[-2:], strict=True)
    ]
    cost = cost.take(*(None if side is None else _padding_index(side) for side in given))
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
        Weights((side / total).to(dtype), torch.ones_like(total) if raw is None else total, raw)
        for side, total, raw in zip(weights, totals, given, strict=True)
    )
    return Inputs(cost, x, y, valid, pool, backend)


def _probe(cost: CostOperator) -> Tensor:
    """Zero for each batch item, or NaN if anything in it is not finite."""
    with torch.no_grad():
        extremes = [end(tensor, (-2, -1)) for tensor in cost.tensors for end in (torch.amax, torch.amin)]
    stacked = torch.stack(extremes)
    return (stacked - stacked).sum(0)


def _with_stand_ins(cost: CostOperator, valid: Tensor) -> CostOperator:
    return cost.map(lambda tensor: tensor.nan_to_num(0, 0, 0) * valid[..., None, None])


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
