"""The Gaussians that one factor of a plan defines on its cloud, and the directions in which they are whole."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.algebra import leading_subspace
from torch_lot._runtime.device import decomposed, point_tiles
from torch_lot._runtime.pool import Pool
from torch_lot._runtime.tuning import RIDGE
from torch_lot.gaussians import tuning
from torch_lot.gaussians.quadratics import narrowed, quadratic_forms, second_moments
from torch_lot.low_rank.factor import Factor, Factors


class Cloud(NamedTuple):
    """A cost's `rows` with their `factor`, an `origin` among them, and in high dimension the `basis` of their heads."""

    rows: Tensor
    factor: Factor
    origin: Tensor
    basis: Tensor | None
    heads: Tensor
    head_origin: Tensor

    @staticmethod
    def of(rows: Tensor, factor: Factor, origin: Tensor, basis: Tensor | None) -> "Cloud":
        if basis is None:
            return Cloud(rows, factor, origin, None, rows, origin)
        heads = torch.cat([(rows[..., run, :] - origin) @ basis for run in point_tiles(rows.shape[-2], origin)], -2)
        return Cloud(rows, factor, origin, basis, heads, torch.zeros_like(heads[..., :1, :]))

    def tails(self, dtype: torch.dtype) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Runs of points, with their shares and their tails."""
        assert self.basis is not None
        for run, shares in narrowed(self.factor.tiles(), self.origin):
            tails = (self.rows[..., run, :] - self.origin).sub_(self.heads[..., run, :] @ self.basis.mT)
            yield run, shares.to(dtype), tails.to(dtype)


class Slopes(NamedTuple):
    """Of each component's map: `(..., r, p, p)` on the heads, and the diagonal `(..., r, d)` on any tails."""

    heads: Tensor
    tails: Tensor | None


class Mixture(NamedTuple):
    """In the widest float, about the cloud's origin. Each scatter has had its `ridge` `(..., r, 1)` added.

    Attributes:
        means, scatters: of the heads, `(..., r, p)` and `(..., r, p, p)`.
        tail_means, tail_scatters: `(..., r, d)`, or None if the heads are all there is.
    """

    means: Tensor
    scatters: Tensor
    ridge: Tensor
    tail_means: Tensor | None = None
    tail_scatters: Tensor | None = None

    @property
    def traces(self) -> Tensor:
        """`(..., r)`."""
        of_heads = self.scatters.diagonal(dim1=-2, dim2=-1).sum(-1)
        return of_heads if self.tail_scatters is None else of_heads + self.tail_scatters.sum(-1)


def mixture_of(cloud: Cloud) -> Mixture:
    factor = cloud.factor
    raw = second_moments(factor, cloud.heads, cloud.head_origin)
    moments = factor.collected(factor.pool.sum(raw).flatten(-2)).view(raw.shape)
    rounding, tiny = RIDGE * torch.finfo(raw.dtype).eps, torch.finfo(raw.dtype).tiny
    mass, squares, sums = moments[..., -1, -1:].clamp(min=tiny), moments[..., :-1, :-1], moments[..., -1, :-1]
    means = sums / mass
    ridge = rounding * squares.diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True) + tiny**0.5
    scatters = squares - sums.unsqueeze(-1) * means.unsqueeze(-2)
    scatters.diagonal(dim1=-2, dim2=-1).add_(ridge)
    if cloud.basis is None:
        return Mixture(means, scatters, ridge)

    totals = raw.new_zeros(2, *mass.shape[:-1], cloud.rows.shape[-1])
    masses = torch.zeros_like(mass)
    for run, shares, tails in cloud.tails(raw.dtype):
        weights = shares * factor.mass[..., run]
        masses += weights.sum(-1, keepdim=True)
        totals[0] += weights @ tails
        totals[1] += weights @ tails.square_()
    totals, masses = map(factor.collected, factor.pool.sum_all(totals, masses))
    tail_means = totals[0] / masses.clamp(min=tiny)
    tail_scatters = (totals[1] - totals[0] * tail_means).maximum(rounding * totals[1])
    return Mixture(means, scatters, ridge, tail_means, tail_scatters)


def pulls(cloud: Cloud, mixture: Mixture, slopes: Slopes) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """For runs of points, the means of T z and of z^T T z over their components, where z is a point less the mean.

    These are the overlap's gradient in a point for each unit of its mass, and twice its derivative in that mass.
    """
    factor = cloud.factor
    offsets = -(slopes.heads @ mixture.means.unsqueeze(-1))
    constants = -(mixture.means.unsqueeze(-2) @ offsets)
    forms = torch.cat([torch.cat([slopes.heads, offsets], -1), torch.cat([offsets.mT, constants], -1)], -2)
    forms = factor.unmixed(forms.flatten(-2)).view(forms.shape)
    found = quadratic_forms(factor, cloud.heads, cloud.head_origin, forms)
    if cloud.basis is None:
        yield slice(None), found[..., :-1], found[..., -1]
        return

    assert slopes.tails is not None and mixture.tail_means is not None
    centres = slopes.tails * mixture.tail_means
    linear = torch.cat([centres, (centres * mixture.tail_means).sum(-1, keepdim=True)], -1)
    tail_slopes, linear = factor.unmixed(slopes.tails), factor.unmixed(linear)
    for run, shares, tails in cloud.tails(forms.dtype):
        offset = shares.mT @ linear
        pull = (shares.mT @ tail_slopes).mul_(tails).sub_(offset[..., :-1])
        values = tails.mul_(pull - offset[..., :-1]).sum(-1) + offset[..., -1] + found[..., run, -1]
        pull = pull.to(found.dtype)
        yield run, pull.add_((found[..., run, :-1] - pull @ cloud.basis) @ cloud.basis.mT), values


def head_directions(factors: Factors, rows: list[Tensor], means: Tensor, seed: int, pool: Pool) -> Tensor | None:
    """An orthonormal basis of the directions in which covariances are whole, or None for all of them."""
    dimension, rank = rows[0].shape[-1], means.shape[-2]
    if dimension <= tuning.WHOLE_DIMENSION:
        return None
    if (
        rank == 1
        and pool.group is None
        and 2 * min(side.shape[-2] for side in rows) < min(dimension, tuning.FRECHET_DIMENSION)
    ):
        # The overlap sees only the span of the smaller cloud, and its gradient only the other's scatter times that.
        side = int(rows[1].shape[-2] < rows[0].shape[-2])
        few, many = ((rows[each] - means[each]) * factors[each].mass.mT.sqrt() for each in (side, 1 - side))
        return decomposed(torch.linalg.qr, torch.cat([few, few @ many.mT @ many], -2).mT)[0].to(rows[0].dtype)
    if rank == 1 and dimension <= tuning.FRECHET_DIMENSION:
        return None
    return _leading_directions(factors, rows, means, seed, pool)


def _leading_directions(factors: Factors, rows: list[Tensor], means: Tensor, seed: int, pool: Pool) -> Tensor:
    """An orthonormal basis `(..., d, DIRECTIONS)`, by subspace iteration. `means` are the components', stacked."""
    like, generator = rows[0], torch.Generator().manual_seed(seed)
    basis = torch.randn(like.shape[-1], tuning.DIRECTIONS, generator=generator, dtype=torch.float32, device="cpu")
    basis, centre = basis.to(like), means.mean(-2, keepdim=True).to(like.dtype)
    offsets = (means - centre).to(like.dtype)

    def scatter_times(basis: Tensor) -> Tensor:
        product = like.new_zeros(*like.shape[:-2], *basis.shape[-2:])
        for side, factor in enumerate(factors):
            for run, shares in narrowed(factor.tiles(), centre[side]):
                residuals = (rows[side][..., run, :] - centre[side]).sub_(shares.mT @ offsets[side])
                product += residuals.mT @ (residuals @ basis.to(like)).mul_(factor.mass[..., run].mT)
        return pool.sum(product).to(means.dtype)

    return pool.first(leading_subspace(scatter_times, basis, tuning.DIRECTION_ROUNDS).to(like))[0]
