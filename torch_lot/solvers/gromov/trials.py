"""Improving and scoring many alignments at once, on samples."""

import torch
from torch import Tensor

from torch_lot._runtime.records import Pair
from torch_lot.costs.dense import DenseCost
from torch_lot.costs.factored import FactoredCost
from torch_lot.costs.operator import CostOperator
from torch_lot.solution import Plan
from torch_lot.solvers.gromov import tuning
from torch_lot.solvers.gromov.embedding import Embedding, distortions_at, slope_at
from torch_lot.solvers.gromov.objective import Linear
from torch_lot.solvers.gromov.options import GromovOptions
from torch_lot.solvers.inputs import Inputs, Weights
from torch_lot.solvers.low_rank import solve as low_rank
from torch_lot.solvers.low_rank.options import LowRankOptions
from torch_lot.solvers.sinkhorn import solve as sinkhorn
from torch_lot.solvers.term import unseen


class Trial:
    """Steps on many alignments in one batch, between two samples. Each method returns them with their distortions."""

    def __init__(self, x: Embedding, y: Embedding, linear: Linear | None, like: Inputs, options: GromovOptions) -> None:
        self.x, self.y, self.like, self.options = x, y, like, options
        self.block = None if linear is None else linear.block(x.rows, y.rows).to(x.means.dtype)
        # On factors of size 1, any scale suits float32.
        self.sizes = y.bordered.abs().amax(0).clamp(min=torch.finfo(x.means.dtype).tiny)

    def entropic(self, alignments: Tensor, temperatures: tuple[float, ...]) -> Pair:
        tolerance = tuning.TRIAL_TOLERANCE if self.options.may_sync else None
        for temperature in temperatures:
            own = sinkhorn.SinkhornOptions(epsilon=temperature, tol=tolerance, max_iter=tuning.ROUND_ITERATIONS)
            plan = sinkhorn.solve(self._inputs(alignments, torch.float32), own, unseen).solution()[0].plan
            alignments, distortions = self._at(plan)
        return alignments, distortions

    def low_rank(self, alignments: Tensor) -> Pair:
        tolerance = tuning.TRIAL_TOLERANCE if self.options.may_sync else None
        rank = min(self.options.rank, tuning.FINAL_RANK)
        own = LowRankOptions(rank=rank, seed=self.options.seed, tol=tolerance, max_iter=tuning.FINAL_ITERATIONS)
        for _ in range(tuning.FINAL_STEPS):
            plan = low_rank.solve(self._inputs(alignments, alignments.dtype), own, unseen).solution().plan
            alignments, distortions = self._at(plan)
        return alignments, distortions

    def _inputs(self, alignments: Tensor, dtype: torch.dtype) -> Inputs:
        """The problems whose costs are the gradients at `alignments`, each scaled to a spread of about 1."""
        x, y, batch, (left, right) = self.x, self.y, len(alignments), slope_at(alignments, self.x, self.y)
        left, right = left * self.sizes, right / self.sizes
        left, right = (rows - (side.weights @ rows)[:, None] for rows, side in ((left, x), (right, y)))
        variance = ((left.mT * x.weights) @ left * ((right.mT * y.weights) @ right)).sum((-2, -1), keepdim=True)
        cost: CostOperator
        if self.block is None:
            cost = FactoredCost.unchecked((left * variance.rsqrt()).nan_to_num(0, 0, 0).to(dtype), right.to(dtype))
        else:
            block = self.block - x.weights @ self.block
            block = block - (block @ y.weights)[:, None]
            scale = (variance + x.weights @ block.square() @ y.weights).rsqrt()
            cost = DenseCost.unchecked(((left @ right.mT + block) * scale).nan_to_num(0, 0, 0).to(dtype))
        # Given weights, so that the rank is capped at the weighted points.
        shares = (side.weights.to(dtype).repeat(batch, 1) for side in (x, y))
        a, b = (Weights(side, side.new_ones(batch, 1), side) for side in shares)
        valid = torch.ones_like(self.like.valid).repeat(batch)
        return self.like._replace(cost=cost, a=a, b=b, valid=valid)

    def _at(self, plan: Plan) -> Pair:
        product = (plan @ (self.y.bordered / self.sizes)).to(self.sizes.dtype) * self.sizes
        moments = self.x.bordered.T @ product
        linear = 0 if self.block is None else (plan.to_dense() * self.block).sum((-2, -1))
        return moments[..., :-1, :-1], distortions_at(moments, self.x, self.y) + linear
