"""What is known of one stream: a Gaussian for each cell."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._backends.choice import Backend
from torch_lot.gaussians.quadratics import second_moments
from torch_lot.low_rank.factor import Factor
from torch_lot.running import tuning
from torch_lot.running.averages import Frame, Means, Points, blend, squares
from torch_lot.running.cells import Cells


class Blocks(NamedTuple):
    """A symmetric matrix `(d, d)` for each cell, such as its covariance or its slope.

    Attributes:
        heads: `(cells, p, p)`.
        shared: `(1, q, q)`, of all cells together, in the basis. A slope is 0 among the heads: cells have their own.
        rest: `(cells, 1, 1)`, for all that is outside the basis: a total variance, or a factor.
    """

    heads: Tensor
    shared: Tensor
    rest: Tensor

    def without_shared_heads(self) -> "Blocks":
        self.shared[:, : tuning.HEAD, : tuning.HEAD].zero_()
        return self

    def times(self, rows: Tensor, index: Tensor, basis: Tensor) -> Tensor:
        """Each row times the slope of its cell, `index`."""
        turned = rows @ basis if basis.numel() else rows
        heads = turned[:, : tuning.HEAD].unsqueeze(1), self.heads.index_select(0, index)
        if not basis.numel():
            return torch.bmm(*heads).squeeze(1)
        rest = self.rest.index_select(0, index)[:, 0]
        inside = (turned @ self.shared[0]).addcmul_(turned, rest, value=-1)
        inside[:, : tuning.HEAD].unsqueeze(1).baddbmm_(*heads)
        return torch.addmm(rows * rest, inside, basis.T)


class Estimates(NamedTuple):
    """The cells' `means`, `covariances` and degrees of `freedom` in one run of points, in standard units."""

    means: Tensor
    covariances: Blocks
    freedom: Tensor


def _in_units(offsets: Tensor, scales: Tensor) -> Tensor:
    """What is too far out to be real is rounding, in a class that has collapsed and so has no scale. It counts as 0."""
    return offsets.div_(scales).masked_fill_(offsets.abs() > tuning.FAR**2, 0)


class Summary(NamedTuple):
    """The classes' `frame`; and of the cells, their `means`, their `covariances` in standard units with the degrees of
    `freedom` of the own and the shared ones, and their `masses` `(classes, k)` in points."""

    frame: Frame
    means: Means
    covariances: Blocks
    freedom: Tensor
    shared_freedom: Tensor
    masses: Tensor

    @property
    def g(self) -> Tensor:
        return self.masses / self.masses.sum(1, keepdim=True).clamp_(min=torch.finfo(self.masses.dtype).tiny)

    def standard(self, of_cells: Tensor) -> Tensor:
        offsets = of_cells.unflatten(0, self.masses.shape) - self.frame.centres.values[:, None]
        return _in_units(offsets, self.frame.scales[:, None]).flatten(0, 1)

    def forget_cells(self, kept: Tensor) -> None:
        """All but a share of each class's; and all covariances, since their basis changes."""
        self.masses.mul_(kept), self.means.counts.view(self.masses.shape).mul_(kept)
        self.freedom.zero_(), self.shared_freedom.zero_()

    def take_in(self, points: Points, shares: Tensor, cells: Cells, window: float, backend: Backend) -> Estimates:
        """In place, after the frame has. The `window` is that of a class."""
        (classes, k), counts, eps = self.masses.shape, shares.sum(1, keepdim=True), torch.finfo(shares.dtype).eps
        self.masses.mul_((window / self.masses.sum(1, keepdim=True)).clamp_(max=1)).add_(counts.view(classes, k))
        residuals, added = self.means.take_in(shares, points.rows, window / k)
        residuals = _in_units(residuals, points.each(self.frame.scales))
        turned = residuals @ cells.basis if cells.basis.numel() else residuals
        heads, counts = turned[:, : tuning.HEAD], counts.add_(eps)
        # Without its small shares a point is in few cells, and the core skips the rest.
        main = shares * (shares > shares.amax(0).mul_(tuning.SMALL))
        factor = Factor((main,), torch.ones_like(main[:1]), solved_on=backend)
        moments = second_moments(factor, heads, torch.zeros_like(heads[:1]))
        moments, outside = moments.to(heads.dtype), main @ (squares(residuals) - squares(turned)).relu_()
        added = added.mul_(moments[:, -1, -1:]).div_(counts).clamp_(min=tuning.SMALL)
        found = Blocks(
            moments[:, :-1, :-1] / added[:, None], (turned.T @ turned / added.sum())[None], (outside / added)[:, None]
        )
        blend(
            (self.covariances.heads, self.covariances.rest), self.freedom, (found.heads, found.rest), added, window / k
        )
        blend((self.covariances.shared,), self.shared_freedom, (found.shared,), added.sum(), classes * window)
        return Estimates(self.standard(shares @ points.rows / counts), found, added)

    def estimates(self) -> Estimates:
        return Estimates(self.standard(self.means.values), self.covariances, self.freedom)
