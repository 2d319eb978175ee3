"""Where the maps send points."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot.solvers.running import tuning
from torch_lot.solvers.running.components import Cells, shared_out
from torch_lot.solvers.running.slopes import RunningSlopes
from torch_lot.solvers.running.summary import Summary


class Maps(NamedTuple):
    """Between the summaries of `x`, which is side 0, and `y`. They are functions of points in standard units."""

    components: Cells
    x: Summary
    y: Summary
    slopes: RunningSlopes

    def of_points(self, z: Tensor) -> Tensor:
        """From x's side, by the summaries alone."""
        shares = self.x.rule.shares(self.components.products(z))
        return self._images(0, z, shares.T, self.x.means)

    def of_batch(self, side: int, z: Tensor, count: int) -> Tensor:
        """For the first `count` of a stream's recent points, with the means of them all."""
        own, other = (self.y, self.x) if side else (self.x, self.y)
        shares, _ = shared_out(self.components.products(z), self.components.g, own.rule, tuning.STEP_SWEEPS)
        means = torch.addmm(other.means, shares, z, beta=tuning.MEAN_PRIOR)
        means = means.div_(shares.sum(1, keepdim=True).add_(tuning.MEAN_PRIOR))
        return self._images(side, z[:count], shares[:, :count].T, means)

    def _images(self, side: int, z: Tensor, shares: Tensor, means: Tensor) -> Tensor:
        basis, tails, targets = self.components.basis, self.slopes.tails, (self.y, self.x)[side].means
        residuals = torch.addmm(z, shares, means, alpha=-1)
        turned = residuals if basis is None else residuals @ basis
        heads = turned if basis is None else turned[:, : tuning.HEAD]
        each = shares.contiguous().unsqueeze(2) * heads.unsqueeze(1)
        moved = each.flatten(1) @ self.slopes.heads[side].flatten(0, 1)
        if basis is not None and tails is not None:
            factors = shares @ tails.factors[side]
            inside = (turned @ tails.shared[side]) * factors
            inside[:, : tuning.HEAD].add_(moved)
            moved = torch.addmm(residuals * (factors * tails.rest[side]), inside, basis.T)
        return torch.addmm(moved, shares, targets)
