"""The passes that KeOps does: products with a cost that it can express, and Sinkhorn's log-sum-exp."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lot._backends import lazy_tensors
from torch_lot._backends.declared import Backend
from torch_lot._backends.lazy_tensors import POINT_WIDTH, LazyMatrix, padded
from torch_lot._runtime.backend import DECLINED
from torch_lot._runtime.device import fits_whole, is_capturing
from torch_lot.costs import passes
from torch_lot.costs.adapted import Source, as_operator
from torch_lot.costs.ground import Clouds
from torch_lot.costs.on_points import LazyCost
from torch_lot.costs.operators import CostOperator, FactoredCost
from torch_lot.sinkhorn import gibbs
from torch_lot.sinkhorn.gibbs import Gibbs


def require(device: torch.device, source: Source | None) -> None:
    if source is not None and (source.calls_user if isinstance(source, Clouds) else source.is_opaque):
        raise ValueError(
            "backend='keops' needs a cost that KeOps can express (a built-in cost or a FactoredCost), got "
            f"{as_operator(source)!r}. Use backend='auto', which runs any cost on tiles."
        )
    lazy_tensors.require(device)


def _expressed(cost: CostOperator) -> LazyMatrix:
    if isinstance(cost, FactoredCost):
        left, right = cost.factors(*cost.tensors)
        return LazyMatrix(lazy_tensors.inner_product, padded(left, POINT_WIDTH), padded(right, POINT_WIDTH))
    assert isinstance(cost, LazyCost) and cost.norm is not None
    # The points and then their offsets, zero if there are none, so that one formula serves both cases.
    rows = cost.tensors if cost.has_offsets else [pad(points, (0, 1)) for points in cost.tensors]
    left, right = (torch.cat([padded(side[..., :-1], POINT_WIDTH), side[..., -1:]], -1) for side in rows)
    norm = partial(lazy_tensors.norm_power, cost.norm.p, cost.norm.power)
    return LazyMatrix(partial(lazy_tensors.less_offsets, norm), left, right)


def _can_express(cost: CostOperator) -> bool:
    # KeOps would compile a new formula for a side of one point, which needs no tiling anyway.
    return not cost.is_opaque and min(cost.shape[-2:]) > 1


def is_worth_it(cost: CostOperator) -> bool:
    """KeOps beats torch's tiles on narrow costs that are too large to store."""
    suits = _can_express(cost) and cost.tensors[0].shape[-1] <= lazy_tensors.WIDEST and not fits_whole(cost.shape)
    return suits and not is_capturing(cost.device) and lazy_tensors.is_usable(cost.device)


def _declared(devices: tuple[str, ...], takes: Callable[[CostOperator], bool]) -> Backend:
    backend = Backend(serves=lambda device: device in devices)

    @backend.replaces(passes.stores)
    def stores(cost: CostOperator) -> bool:
        return False if takes(cost) else DECLINED

    @backend.replaces(passes.stored)
    def stored(cost: CostOperator, is_read_often: bool = True) -> CostOperator:
        return cost if takes(cost) else DECLINED

    @backend.replaces(passes.product)
    def product(cost: CostOperator, v: Tensor) -> Tensor:
        return _expressed(cost).matmul(v.mT).mT.contiguous() if takes(cost) and not cost.is_factored else DECLINED

    @backend.replaces(passes.factor_cost)
    def factor_cost(cost: CostOperator, left: Tensor, right: Tensor) -> Tensor:
        found = product(cost, right.to(cost.dtype))
        return DECLINED if found is DECLINED else (found * left).sum((-2, -1))

    @backend.replaces(gibbs.log_sums)
    def log_sums(cost: CostOperator, matrix: Gibbs) -> Tensor:
        return _expressed(cost).logsumexp(*matrix.packed()) if takes(cost) else DECLINED

    @backend.replaces(gibbs.gibbs_product)
    def gibbs_product(cost: CostOperator, matrix: Gibbs, v: Tensor) -> Tensor:
        return _expressed(cost).gibbs_matmul(*matrix.packed(), v) if takes(cost) else DECLINED

    return backend


ON_DEMAND, FOR_LARGE_COSTS = _declared(("cpu", "cuda"), _can_express), _declared(("cuda",), is_worth_it)
