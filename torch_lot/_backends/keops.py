"""The passes that KeOps does: those over a cost that it can express and, on demand, over a cloud's logits."""

import math
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lot._backends import lazy_tensors
from torch_lot._backends.interface import Backend
from torch_lot._backends.lazy_tensors import POINT_WIDTH, Matrix, padded
from torch_lot._backends.twins.gibbs import Gibbs
from torch_lot._backends.twins.logits import Logits, Relaxation, Tally, masses, softmax, tally
from torch_lot._runtime.device import exponent_floor, fits_whole
from torch_lot.costs.factored import FactoredCost
from torch_lot.costs.lazy import LazyCost
from torch_lot.costs.operator import CostOperator
from torch_lot.solvers.low_rank import tuning
from torch_lot.solvers.low_rank.problem import Side


def require(cost: CostOperator) -> None:
    if cost.factored is None and cost.norm is None:
        raise ValueError(
            f"backend='keops' needs a cost that KeOps can express (a built-in cost or a FactoredCost), "
            f"got {cost!r}. Use backend='auto', which runs any cost on tiles."
        )
    lazy_tensors.require(cost.device)


def _expressed(cost: CostOperator) -> Matrix | None:
    if cost.factored is not None:
        left, right = cost.factored.factors(*cost.tensors)
        return Matrix(lazy_tensors.inner_product, padded(left, POINT_WIDTH), padded(right, POINT_WIDTH))
    if not isinstance(cost, LazyCost) or cost.norm is None:
        return None
    # The points and then their offsets, zero if there are none, so that one formula serves both cases.
    rows = cost.tensors if cost.has_offsets else [pad(points, (0, 1)) for points in cost.tensors]
    left, right = (torch.cat([padded(side[..., :-1], POINT_WIDTH), side[..., -1:]], -1) for side in rows)
    norm = partial(lazy_tensors.norm_power, cost.norm.p, cost.norm.power)
    return Matrix(partial(lazy_tensors.less_offsets, norm), left, right)


class KeOpsBackend(Backend):
    """Unless it `is_demanded`, KeOps gets only the costs that are too large to store, and only if it works."""

    def __init__(self, is_demanded: bool, on_host: Backend | None = None) -> None:
        super().__init__(on_host)
        self.is_demanded = is_demanded

    @property
    def for_subsamples(self) -> Backend:
        return Backend(self.on_host)

    def _takes(self, cost: CostOperator) -> bool:
        # KeOps would compile a new formula for a side of one point, which needs no tiling anyway.
        if (cost.factored is None and cost.norm is None) or min(cost.shape[-2:]) == 1:
            return False
        return self.is_demanded or (not fits_whole(cost.shape) and lazy_tensors.is_usable(cost.device))

    def _matrix(self, cost: CostOperator) -> Matrix | None:
        return _expressed(cost) if self._takes(cost) else None

    def stores(self, cost: CostOperator) -> bool:
        return not self._takes(cost) and super().stores(cost)

    def product(self, cost: CostOperator, v: Tensor) -> Tensor:
        lazy = None if cost.factored is not None else self._matrix(cost)
        return super().product(cost, v) if lazy is None else lazy.matmul(v.mT).mT.contiguous()

    def factor_cost(self, cost: CostOperator, left: Tensor, right: Tensor) -> Tensor:
        if not self._takes(cost):
            return super().factor_cost(cost, left, right)
        return (self.product(cost, right.to(cost.dtype)) * left).sum((-2, -1))

    def log_sums(self, cost: CostOperator, matrix: Gibbs) -> Tensor:
        lazy = self._matrix(cost)
        return super().log_sums(cost, matrix) if lazy is None else lazy.logsumexp(*matrix.packed())

    def gibbs_product(self, cost: CostOperator, matrix: Gibbs, v: Tensor) -> Tensor:
        lazy = self._matrix(cost)
        return super().gibbs_product(cost, matrix, v) if lazy is None else lazy.gibbs_matmul(*matrix.packed(), v)

    def gibbs_cost(self, cost: CostOperator, matrix: Gibbs, mass: Tensor) -> Tensor:
        lazy = self._matrix(cost)
        return (
            super().gibbs_cost(cost, matrix, mass)
            if lazy is None
            else (mass * lazy.gibbs_cost(*matrix.packed())).sum(-1)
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
        moments, sums = totals[..., :-1], totals[..., -1:].clamp(min=math.exp(exponent_floor(totals.dtype)))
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
