"""From the caller's cost and weights to the clean problem that a solver gets: checked, broadcast, and free of NaN."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._backends.choice import Backend
from torch_lot._call.options import SolverOptions
from torch_lot._runtime.autograd import Gradients, Scale, is_transformed, needs_a_rule, wants_gradient
from torch_lot._runtime.checks import batch_shape, check_tensor, working_dtype
from torch_lot._runtime.device import widest_float
from torch_lot._runtime.pool import ALONE, Pool
from torch_lot._runtime.records import listed, sent
from torch_lot._runtime.sampling import padding_index
from torch_lot.costs import user_gradients
from torch_lot.costs.adapted import Source, Sources, adapted, as_operator, finite
from torch_lot.costs.ground import Clouds, operator_between
from torch_lot.costs.operators import CostOperator, DenseCost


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
        self, gradients: Gradients, potential: Tensor, scale: Scale, normalised: bool, pool: Pool = ALONE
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
        clouds: the points that `cost` is between, if the caller gave any.
        may_widen: whether a solver can ask for these inputs again in float64.
    """

    cost: CostOperator
    a: Weights
    b: Weights
    valid: Tensor
    pool: Pool
    backend: Backend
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


_Given = Sequence[Tensor | None]
_NAMES = {(0, 1): "the points or cost", (0, 0): "x", (1, 1): "y"}


def check_operator(name: str, cost: object) -> CostOperator:
    if not isinstance(cost, CostOperator):
        hint = " Wrap a matrix as DenseCost(C)." if isinstance(cost, Tensor) else ""
        raise TypeError(f"{name} must be a DenseCost, FactoredCost or LazyCost, got {type(cost).__name__}.{hint}")
    return cost


def plan_shape(sources: Sources, weights: _Given, options: SolverOptions) -> torch.Size:
    """`(..., n, m)`, after a check of the weights' types, shapes and devices."""
    batches, counts = {}, [0, 0]
    for sides, source in sources.items():
        cost = as_operator(source)
        shape, device = cost.shape, cost.device
        batches[_NAMES[sides]], counts[sides[0]], counts[sides[1]] = shape[:-2], shape[-2], shape[-1]
    if device.type == "meta" and options.may_sync:
        raise ValueError(f"tol must be None for meta tensors, which hold no values to check, got {options.tol!r}")
    for name, side, count in zip("ab", weights, counts, strict=True):
        if side is None:
            continue
        check_tensor(name, side)
        if side.shape[-1:] != (count,):
            raise ValueError(f"{name} must have shape (..., {count}), a weight a point, got {tuple(side.shape)}")
        if side.device != device:
            raise ValueError(f"{name} must be on the device of the points or cost, {device}, got {side.device}")
        batches[name] = side.shape[:-1]
    return torch.Size((*batch_shape(batches), *counts))


def prepare(
    sources: Sources, weights: _Given, shape: torch.Size, options: SolverOptions, backend: Backend, pool: Pool = ALONE
) -> list[Inputs]:
    """A clean problem for each of the `sources`, whose shapes `plan_shape` has passed. They have one `valid`."""
    problems = [_prepared(*entry, weights, shape, options, backend, pool) for entry in sources.items()]
    if len(problems) == 1:
        return problems
    valid = torch.stack([each.valid for each in problems]).all(0)
    return [each._replace(valid=valid) for each in problems]


def _prepared(
    sides: tuple[int, int],
    source: Source,
    weights: _Given,
    shape: torch.Size,
    options: SolverOptions,
    backend: Backend,
    pool: Pool,
) -> Inputs:
    batch, dtype, given = shape[:-2], working_dtype(*source.tensors), [weights[side] for side in sides]
    if is_transformed():
        _refuse_transforms(as_operator(source), *given)
    tensors = [_broadcast(tensor.to(dtype).resolve_neg(), batch, 2) for tensor in _contiguous(source)]
    source, like, counts = source.over(*tensors), tensors[0], [shape[side - 2] for side in sides]
    if sides == (0, 1) and not options.balanced:
        source = source.map(finite) if isinstance(source, DenseCost) else adapted(source, is_finite=True)
    if given[0] is None and given[1] is None and pool.group is None:
        # A sum is the cheapest check. One that overflows only sends the cost on to the exact one.
        is_valid = options.may_sync and math.isfinite(_total(tensors))
        valid = like.new_ones(batch, dtype=torch.bool) if is_valid else _probe(as_operator(source)) == 0
        total = like.new_ones(*batch, 1)
        a, b = (Weights(like.new_full((*batch, count), 1 / count), total, None) for count in counts)
    else:
        names = ["ab"[side] for side in sides]
        cost, a, b, valid = _weighted(as_operator(source), given, names, options, pool)
        source, is_valid = source.over(*cost.tensors), False
    if not (is_valid or (options.may_sync and valid.all())):
        source = source.over(*_zeroed_unless(as_operator(source), valid).tensors)
    may_widen = options.may_sync and dtype != widest_float(like.device)
    inputs = Inputs(as_operator(source), a, b, valid, pool, backend, may_widen).over(source)
    if source.calls_user:
        # The first call is in the caller's grad mode, since `parametrize.cached()` keeps what it computes.
        user_gradients.learns(inputs.cost)
    return inputs


def _contiguous(source: Source) -> Iterable[Tensor]:
    """Or every pass would copy the points."""
    return source.tensors if isinstance(source, DenseCost) else map(Tensor.contiguous, source.tensors)


def _total(tensors: list[Tensor]) -> float:
    first, *others = (tensor.detach().sum() for tensor in tensors)
    return sum(others, first).item()


def _weighted(
    raw: CostOperator, given: list[Tensor | None], names: list[str], options: SolverOptions, pool: Pool
) -> tuple[CostOperator, Weights, Weights, Tensor]:
    """The cost without its padding, both sides' weights, and which batch items are valid."""
    like, batch = raw.tensors[0], raw.shape[:-2]
    given = [None if side is None else _broadcast(side.to(working_dtype(side, like)), batch, 1) for side in given]
    weights = [
        like.new_ones(*batch, count) if side is None else side.detach()
        for side, count in zip(given, raw.shape[-2:], strict=True)
    ]
    indices = [None if side is None or options.PADDING_REPEATS else padding_index(side) for side in given]
    cost = raw.take(*indices)
    if pool.group is not None:  # a shard may be all padding
        pairs = zip(weights, cost.tensors, strict=True)
        cost = cost.over(*(points.where((side != 0).any(-1)[..., None, None], 0) for side, points in pairs))
    sums = [side.sum(-1, keepdim=True) for side in weights] + [(side < 0).sum(-1).to(side.dtype) for side in weights]
    probe, *sums = pool.sum_all(_probe(cost), *sums)
    totals, valid = sums[:2], (probe == 0) & (sums[0] + sums[1])[..., 0].isfinite()
    faults = [(negatives > 0, total[..., 0] == 0) for negatives, total in zip(sums[2:], totals, strict=True)]
    if options.may_sync:
        _raise_for_bad_weights(names, weights, faults, valid)
    valid = valid & ~torch.stack([*faults[0], *faults[1]]).any(0)
    if not (options.may_sync and valid.all()):
        weights = [side.where(valid[..., None], 1) for side in weights]
        given = [None if side is None else side.nan_to_num(0, 0, 0) for side in given]
        totals = list(pool.sum_all(*(side.sum(-1, keepdim=True) for side in weights)))
    x, y = (
        Weights((side / total).to(like.dtype), torch.ones_like(total) if original is None else total, original)
        for side, total, original in zip(weights, totals, given, strict=True)
    )
    if x.needs_gradient:
        x = x._replace(empty=_empty_bins(raw.map(Tensor.detach), x, indices[0], indices[1], options, pool))
    if y.needs_gradient:
        y = y._replace(empty=_empty_bins(raw.map(Tensor.detach).T, y, indices[1], indices[0], options, pool))
    return cost, x, y, valid


def in_float64(inputs: Inputs) -> Inputs:
    """For a problem that came in float32, and that float32 cannot hold. A user's cost is still called in float32."""
    a, b = (
        side._replace(shares=side.shares.double() / inputs.pool.sum(side.shares.sum(-1, True, dtype=torch.float64)))
        for side in inputs.weights
    )
    source = inputs.source.map(Tensor.double)
    return inputs._replace(a=a, b=b, may_widen=False).over(adapted(source, dtype=inputs.a.shares.dtype))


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
    if rows is None or (options.may_sync and not pool.sum(is_empty.sum())):
        return None
    cost = raw.take(None, columns)
    own = cost.tensors[0]
    mask = is_empty & (own.amin(-1).isfinite() if cost.matrix is not None else own.isfinite().all(-1))
    cost = cost.take(torch.arange(rows.shape[-1], device=rows.device).where(mask, rows), None)
    return EmptyBins(cost, mask, None if cost.matrix is not None else cost.tensors[0])


def _probe(cost: CostOperator) -> Tensor:
    """Zero for each batch item, or NaN if anything in it is not finite. In a matrix, +inf forbids a pair."""
    with torch.no_grad():
        if cost.matrix is not None:
            return 0 * (cost.matrix.amin(-1).abs().amax(-1) + cost.matrix.amin(-2).abs().amax(-1))
        stacked = torch.stack([end((-2, -1)) for tensor in cost.tensors for end in (tensor.amin, tensor.amax)])
    return (stacked - stacked).sum(0)


def _zeroed_unless(cost: CostOperator, valid: Tensor) -> CostOperator:
    valid = valid[..., None, None]
    clean = cost.map(lambda tensor: tensor.nan_to_num(0, 0, 0) * valid)
    if cost.matrix is None:
        return clean
    return clean.over(clean.tensors[0].masked_fill(cost.matrix.isposinf() & valid, torch.inf))


def _broadcast(tensor: Tensor, batch: torch.Size, trailing: int) -> Tensor:
    return tensor if tensor.shape[:-trailing] == batch else tensor.expand(*batch, *tensor.shape[-trailing:])


def _raise_for_bad_weights(
    names: list[str], weights: list[Tensor], faults: list[tuple[Tensor, Tensor]], finite: Tensor
) -> None:
    """One empty item among others gets NaN."""
    found = listed(
        torch.stack([fault for negative, empty in faults for fault in ((negative & finite).any(), empty.all())])
    )
    for name, side, is_negative, is_empty in zip(names, weights, found[::2], found[1::2], strict=True):
        if is_negative:
            least = side.nan_to_num().min().item()
            what = f"{least:g}" if least < 0 else "a negative weight on another process"
            raise ValueError(f"{name} must be non-negative, got {what}")
        if is_empty:
            raise ValueError(f"{name} must have a positive weight, got all zeros")


def checked_on_host(**weights: Tensor) -> list[Tensor]:
    """Weights that decide how a call is cut up, read in one wait."""
    found = list(
        sent(
            tuple(side.detach().double() if side.is_cpu else side.detach().float() for side in weights.values()),
            torch.device("cpu"),
        )
    )
    faults = [((side < 0).any(-1), (side == 0).all(-1)) for side in found]
    _raise_for_bad_weights([*weights], found, faults, torch.ones((), dtype=torch.bool, device="cpu"))
    return found
