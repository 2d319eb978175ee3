"""From the caller's cost and weights to a clean problem: checked, broadcast, and free of NaN."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_lot._autograd import gradient_only
from torch_lot._options import SolverOptions
from torch_lot._pool import ALONE, Pool
from torch_lot._tensors import batch_shape, check_tensor, working_dtype
from torch_lot.costs.operator import CostOperator


class Weights(NamedTuple):
    """One side's weights: `shares` `(..., n)` that sum to 1, and the `total` `(..., 1)` of the `given` ones."""

    shares: Tensor
    total: Tensor
    given: Tensor | None

    @property
    def needs_gradient(self) -> bool:
        return self.given is not None and self.given.requires_grad and torch.is_grad_enabled()

    def gradient_term(self, potential: Tensor, normalised: bool, pool: Pool = ALONE) -> Tensor:
        """Zero, with `potential` as its gradient in the weights. A weight of 0 is padding and gets none."""
        assert self.given is not None
        if normalised:
            potential = (potential - pool.sum((self.shares * potential).sum(-1, keepdim=True))) / self.total
        return pool.size * (potential.where(self.shares > 0, 0) * gradient_only(self.given)).sum(-1)


class Inputs(NamedTuple):
    """`valid` marks the batch items whose inputs were finite; the others hold harmless stand-ins."""

    cost: CostOperator
    a: Weights
    b: Weights
    valid: Tensor
    pool: Pool


def check_operator(cost: Any) -> None:
    if not isinstance(cost, CostOperator):
        hint = " Wrap a matrix as DenseCost(C)." if isinstance(cost, Tensor) else ""
        raise TypeError(f"cost must be a DenseCost, FactoredCost or LazyCost, got {type(cost).__name__}.{hint}")


def check_shapes(cost: CostOperator, a: Tensor | None, b: Tensor | None, options: SolverOptions) -> torch.Size:
    """The shape of the batch."""
    if cost.device.type == "meta" and options.reads_host:
        raise ValueError(f"tol must be None for meta tensors, which hold no values to check, got {options.tol!r}")
    batches = {"the points or cost": cost.shape[:-2]}
    for name, weights, count in zip("ab", (a, b), cost.shape[-2:], strict=True):
        if weights is None:
            continue
        check_tensor(name, weights)
        if weights.shape[-1:] != (count,):
            raise ValueError(f"{name} must have shape (..., {count}), a weight a point, got {tuple(weights.shape)}")
        if weights.device != cost.device:
            raise ValueError(f"{name} must be on the device of the points or cost, {cost.device}, got {weights.device}")
        batches[name] = weights.shape[:-1]
    return batch_shape(batches)


def prepare(
    cost: CostOperator,
    a: Tensor | None,
    b: Tensor | None,
    options: SolverOptions,
    pool: Pool = ALONE,
) -> Inputs:
    batch = check_shapes(cost, a, b, options)
    dtype = working_dtype(*cost._tensors)
    cost = cost._map(lambda tensor: tensor.to(dtype).expand(*batch, -1, -1))
    given = [
        None if side is None else side.to(working_dtype(side, *cost._tensors)).expand(*batch, -1) for side in (a, b)
    ]
    weights = [
        cost._tensors[0].new_ones(()).expand(*batch, count) if side is None else side.detach()
        for side, count in zip(given, cost.shape[-2:], strict=True)
    ]
    if a is not None or b is not None:
        cost = cost._take(*(None if side is None else _padding_index(side) for side in given))
        if pool.group is not None:  # a shard may be all padding
            pairs = zip(weights, cost._tensors, strict=True)
            cost = cost._with(*(points.where((side != 0).any(-1)[..., None, None], 0) for side, points in pairs))

    # Counts, so that one sum tells every process of a fault in any shard.
    faults = [(side < 0).any(-1) for side in weights] + [(side != 0).any(-1) for side in weights]
    faults.append(~torch.stack([_is_finite(tensor) for tensor in cost._tensors]).all(0))
    faults[-1] = faults[-1] | ~(weights[0].sum(-1) + weights[1].sum(-1)).isfinite()
    counts = pool.sum(torch.stack(faults).int()) > 0
    negative, empty, broken = counts[:2], ~counts[2:4], counts[4]
    valid = ~(broken | negative.any(0) | empty.any(0))

    if not (options.reads_host and _raise_or_all_valid(weights, negative & ~broken, empty, valid)):
        cost = cost._map(lambda tensor: tensor.nan_to_num(0, 0, 0) * valid[..., None, None])
        weights = [side.where(valid[..., None], 1) for side in weights]
        given = [None if side is None else side.nan_to_num(0, 0, 0) for side in given]

    totals = [pool.sum(side.sum(-1, keepdim=True)) for side in weights]
    sides = (
        Weights((side / total).to(dtype), torch.ones_like(total) if raw is None else total, raw)
        for side, total, raw in zip(weights, totals, given, strict=True)
    )
    return Inputs(cost, next(sides), next(sides), valid, pool)


def _padding_index(weights: Tensor) -> Tensor:
    """Sends each point of weight 0 to the heaviest point, so that whatever pads a cloud is never read."""
    index = torch.arange(weights.shape[-1], device=weights.device)
    return index.where(weights != 0, weights.detach().argmax(-1, keepdim=True))


def _is_finite(matrices: Tensor) -> Tensor:
    matrices = matrices.detach()
    return matrices.amax((-2, -1)).isfinite() & matrices.amin((-2, -1)).isfinite()


def _raise_or_all_valid(weights: list[Tensor], negative: Tensor, empty: Tensor, valid: Tensor) -> bool:
    if valid.all():
        return True
    for side, name in enumerate("ab"):
        if negative[side].any():
            least = weights[side].nan_to_num().min().item()
            found = f"{least:g}" if least < 0 else "a negative weight on another process"
            raise ValueError(f"{name} must be non-negative, got {found}")
        if empty[side].any():
            raise ValueError(f"{name} must have a positive weight in every batch item, got all zeros")
    return False
