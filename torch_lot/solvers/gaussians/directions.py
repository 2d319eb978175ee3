"""The directions in which a plan's components spread the most, over both clouds."""

import torch
from torch import Tensor

from torch_lot._runtime.device import decomposed
from torch_lot._runtime.pool import Pool
from torch_lot.solvers.gaussians import tuning
from torch_lot.solvers.gaussians.quadratics import narrowed
from torch_lot.solvers.iterations import leading_subspace
from torch_lot.solvers.low_rank.pairing import Factors


def head_directions(factors: Factors, rows: list[Tensor], means: Tensor, seed: int, pool: Pool) -> Tensor | None:
    """An orthonormal basis of the directions in which covariances are whole, or None for all of them."""
    dimension, rank = rows[0].shape[-1], means.shape[-2]
    if dimension <= tuning.WHOLE_DIMENSION:
        return None
    if (
        rank == 1
        and pool.group is None
        and sum(side.shape[-2] for side in rows) < min(dimension, tuning.FRECHET_DIMENSION)
    ):
        centred = torch.cat([side - mean for side, mean in zip(rows, means, strict=True)], -2)
        return decomposed(torch.linalg.qr, centred.mT)[0].to(rows[0].dtype)  # they span all the points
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
