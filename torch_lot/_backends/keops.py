"""The passes that KeOps does: those over a cost that it can express and, on demand, over a cloud's logits."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lot._backends import lazy_tensors
from torch_lot._backends.lazy_tensors import POINT_WIDTH, Matrix, padded
from torch_lot._runtime.backend import Backend
from torch_lot._runtime.device import fits_whole, least_log_share
from torch_lot.costs import passes
from torch_lot.costs.adapted import Source, as_operator
from torch_lot.costs.factored import FactoredCost
from torch_lot.costs.ground import Clouds
from torch_lot.costs.lazy import LazyCost
from torch_lot.costs.operator import CostOperator
from torch_lot.solvers.low_rank import tuning
from torch_lot.solvers.low_rank.logits import Logits, Relaxation, Tally, masses, softmax, tally
from torch_lot.solvers.low_rank.side import Side
from torch_lot.solvers.sinkhorn import gibbs
from torch_lot.solvers.sinkhorn.gibbs import Gibbs


def require(device: torch.device, source: Source | None) -> None:
    if source is not None and (source.calls_user if isinstance(source, Clouds) else source.is_opaque):
        raise ValueError(
            "backend='keops' needs a cost that KeOps can express (a built-in cost or a FactoredCost), got "
            f"{as_operator(source)!r}. Use backend='auto', which runs any cost on tiles."
        )
    lazy_tensors.require(device)


def _expressed(cost: CostOperator) -> Matrix | None:
    if isinstance(cost, FactoredCost):
        left, right = cost.factors(*cost.tensors)
        return Matrix(lazy_tensors.inner_product, padded(left, POINT_WIDTH), padded(right, POINT_WIDTH))
    if not isinstance(cost, LazyCost) or cost.norm is None:
        return None
    # The points and then their offsets, zero if there are none, so that one formula serves both cases.
    rows = cost.tensors if cost.has_offsets else [pad(points, (0, 1)) for points in cost.tensors]
    left, right = (torch.cat([padded(side[..., :-1], POINT_WIDTH), side[..., -1:]], -1) for side in rows)
    norm = partial(lazy_tensors.norm_power, cost.norm.p, cost.norm.power)
    return Matrix(partial(lazy_tensors.less_offsets, norm), left, right)


def backend(is_demanded: bool, on_host: Backend | None) -> Backend:
    own = _Passes(is_demanded)
    replaced: list[Callable[..., Any]] = [passes.stores, passes.stored, passes.product, passes.factor_cost, tally]
    replaced += [gibbs.log_sums, gibbs.gibbs_product, gibbs.gibbs_cost]
    return Backend(on_host, Backend(on_host), replacements={each: getattr(own, each.__name__) for each in replaced})


class _Passes:
    """Unless it `is_demanded`, KeOps gets only narrow costs that are too large to store, and only if it works."""

    def __init__(self, is_demanded: bool) -> None:
        self.is_demanded = is_demanded

    def _takes(self, cost: CostOperator) -> bool:
        # KeOps would compile a new formula for a side of one point, which needs no tiling anyway.
        if cost.is_opaque or min(cost.shape[-2:]) == 1:
            return False
        suits = cost.tensors[0].shape[-1] <= lazy_tensors.WIDEST and not fits_whole(cost.shape)
        return self.is_demanded or (suits and lazy_tensors.is_usable(cost.device))

    def _matrix(self, cost: CostOperator) -> Matrix | None:
        return _expressed(cost) if self._takes(cost) else None

    def stores(self, cost: CostOperator) -> bool:
        return not self._takes(cost) and passes.stores(cost)

    def stored(self, cost: CostOperator, is_read_often: bool = True) -> CostOperator:
        return cost if self._takes(cost) else passes.stored(cost)

    def product(self, cost: CostOperator, v: Tensor) -> Tensor:
        lazy = None if cost.is_factored else self._matrix(cost)
        return passes.product(cost, v) if lazy is None else lazy.matmul(v.mT).mT.contiguous()

    def factor_cost(self, cost: CostOperator, left: Tensor, right: Tensor) -> Tensor:
        if not self._takes(cost):
            return passes.factor_cost(cost, left, right)
        return (self.product(cost, right.to(cost.dtype)) * left).sum((-2, -1))

    def log_sums(self, cost: CostOperator, matrix: Gibbs) -> Tensor:
        lazy = self._matrix(cost)
        return gibbs.log_sums(cost, matrix) if lazy is None else lazy.logsumexp(*matrix.packed())

    def gibbs_product(self, cost: CostOperator, matrix: Gibbs, v: Tensor) -> Tensor:
        lazy = self._matrix(cost)
        return gibbs.gibbs_product(cost, matrix, v) if lazy is None else lazy.gibbs_matmul(*matrix.packed(), v)

    def gibbs_cost(self, cost: CostOperator, matrix: Gibbs, mass: Tensor) -> Tensor:
        lazy = self._matrix(cost)
        return (
            gibbs.gibbs_cost(cost, matrix, mass) if lazy is None else (mass * lazy.gibbs_cost(*matrix.packed())).sum(-1)
        )

    def tally(self, side: Side, logits: Logits, relaxation: Relaxation, with_gram: bool, with_moments: bool) -> Tally:
        """KeOps gives one thread to each output row, and these sums have only r: so "auto" leaves them to torch."""
        features, field, bias, correction = logits
        if features is None or not self.is_demanded:
            return tally(side, logits, relaxation, with_gram, with_moments)
        cost, zeros = FactoredCost.unchecked(features.mT, -field), torch.zeros_like(side.weights[..., 0, :])
        matrix = Gibbs(zeros, bias[..., 0], zeros, torch.zeros_like(bias[..., 0]), torch.ones_like(zeros[..., :1]))
        # The uncorrected total goes first, so that a small correction is not rounded away.
        peak = self.log_sums(cost, matrix)
        matrix = matrix._replace(f=-peak, v=correction[..., 0])
        rest = self.log_sums(cost, matrix)
        log_totals = (peak + rest)[..., None, :]
        mass, penalty = masses(side, log_totals, relaxation, slice(None))
        totals = self.gibbs_product(cost.T, matrix._replace(u=-rest).T, pad(features.mT, (0, 1), value=1.0) * mass.mT)
        moments, sums = totals[..., :-1], totals[..., -1:].clamp(min=math.exp(least_log_share(totals.dtype)))
        if relaxation.epsilon > 0:
            of_points = (torch.xlogy(mass, mass) - mass * (log_totals + 1)).sum(-1, keepdim=True)
            of_logits = (field * moments).sum(-1, keepdim=True) + (bias + correction) * totals[..., -1:]
            entropy = relaxation.epsilon * (of_points + of_logits.sum(-2, keepdim=True))
            penalty = entropy if penalty is None else penalty + entropy
        gram = None
        if with_gram:
            stride = math.ceil(features.shape[-1] / tuning.HESSIAN_POINTS)
            shares = softmax(logits._replace(features=features[..., ::stride]))[0]
            gram = (shares * (stride * mass[..., ::stride])) @ shares.mT
        return Tally(sums, gram, moments, penalty) if with_moments else Tally(sums, gram)
