"""The passes and inner loops that the solvers are made of, in torch.

This is what a GPU and a machine without the compiled core run, and the twin that each compiled kernel is tested
against. The longer ones are written elsewhere, and named here. Nothing is differentiable unless it says so.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lot._backends.twins import atoms, blocks, clustering, fine_scale, gibbs, lloyd, logits, moments, quadratics
from torch_lot._backends.twins.gibbs import Gibbs
from torch_lot._backends.twins.logits import Logits
from torch_lot._runtime import sampling
from torch_lot._runtime.device import fits_whole, widest_float
from torch_lot._runtime.pool import ALONE, Pool
from torch_lot._runtime.records import Pair
from torch_lot.costs import tiling
from torch_lot.costs.dense import DenseCost
from torch_lot.costs.factored import FactoredCost
from torch_lot.costs.operator import Centred, CostOperator
from torch_lot.solvers.low_rank import mirror
from torch_lot.solvers.low_rank.walk import Walk
from torch_lot.solvers.sinkhorn import problem, sweeps

# The shares `(..., r, n)` of a factor, or the `Logits` that they come from.
Source = tuple[Tensor, ...]


class Backend:
    """`on_host`, if any, is the backend that would rather take a small problem in host memory."""

    def __init__(self, on_host: "Backend | None" = None) -> None:
        self.on_host = on_host

    @property
    def for_subsamples(self) -> "Backend":
        return self

    fine_scale = staticmethod(fine_scale.fine_scale)
    group_points = staticmethod(blocks.group_points)
    solve_blocks = staticmethod(blocks.solve_blocks)
    # The inner loops of the low-rank solver, and its passes over a cloud's logits.
    atom_radius = staticmethod(atoms.atom_radius)
    spread = staticmethod(clustering.spread)
    paired_clusters = staticmethod(clustering.paired_clusters)
    advance = staticmethod(mirror.advance)
    assess = staticmethod(mirror.assess)
    walk: Callable[..., Walk] = staticmethod(Walk)
    lloyd = staticmethod(lloyd.lloyd)
    tally = staticmethod(logits.tally)
    softmax = staticmethod(logits.softmax)
    summarise = staticmethod(moments.summarise)
    # Shares of both sides, multipliers and success, for exact OT on a block. It has no torch form.
    exact_shares: Callable[[Tensor, Tensor, Tensor, int], tuple[Tensor, ...]] | None = None
    # Sinkhorn's inner loop, and the scale of its problem.
    factored_spread = staticmethod(problem.factored_spread)
    sweeps = staticmethod(sweeps.sweeps)

    # Passes over one cloud.

    def centre(self, cost: FactoredCost, a: Tensor, b: Tensor, pool: Pool = ALONE) -> Centred:
        """The centred cost as a product of features, each stored with the points along its last dimension."""
        weights, wide = (a.unsqueeze(-2), b.unsqueeze(-2)), widest_float(a.device)
        rough = pool.sum_all(*(side @ rows for side, rows in zip(weights, cost.tensors, strict=True)))
        features = [(rows - mean).mT.contiguous() for rows, mean in zip(cost.tensors, rough, strict=True)]
        # What a far offset rounded away.
        rests = pool.sum_all(*(side @ own.mT for side, own in zip(weights, features, strict=True)))
        means = [mean.to(wide) + rest for mean, rest in zip(rough, rests, strict=True)]
        offsets, norms, half_mean = [], [], cost.entry(*means).to(a.dtype) / 2
        for own, rest, mean, other, scale in zip(features, rests, means, means[::-1], cost.scales, strict=True):
            norms.append(own.sub_(rest.mT).mul_(scale).square().sum(-2, keepdim=True))
            linear = (cost.slope(mean, other) / scale).to(a.dtype) @ own
            offsets.append(linear.add_(half_mean).add_(norms[-1], alpha=cost.CURVATURE / scale**2).squeeze(-2))
        return Centred(
            FactoredCost.unchecked(features[0].mT, features[1].mT), offsets[0], offsets[1], (norms[0], norms[1])
        )

    def subsample(
        self, weights: Tensor, leverage: Tensor, size: int, length: int, seed: int, pool: Pool = ALONE
    ) -> Pair:
        """Indices and weights of about `size` points, padded to `length`, from a `(..., 1, n)` of each."""
        return sampling.compact(sampling.thin(weights[..., 0, :], leverage[..., 0, :], size, seed, pool), length)

    def share_tiles(self, source: Source) -> Iterator[tuple[slice, Tensor]]:
        """Runs of points, each with its shares."""
        if len(source) == 1:
            return iter([(slice(None), source[0])])
        return ((run, self.softmax(tile)[0]) for run, tile in Logits(*source).tiles())

    def moments(self, source: Source, mass: Tensor, rows: Tensor, origin: Tensor) -> Tensor:
        """The sums `(..., r, d + 2)` of z, |z|^2 and 1 under the shares and masses, for z = rows - origin.

        For a large cloud only the sum over tiles is in the widest float: their rounding errors average out.
        """
        wide = widest_float(rows.device)
        dtype, total = wide if len(source) == 1 else rows.dtype, mass.new_zeros((), dtype=wide)
        for run, shares in self.share_tiles(source):
            z = rows[..., run, :].to(dtype) - origin
            lifted = pad(torch.cat([z, (z * z).sum(-1, keepdim=True)], -1), (0, 1), value=1.0)
            total = total + ((shares.to(dtype) * mass[..., run]) @ lifted).to(wide)
        return total

    def add_slopes(
        self, out: Tensor, source: Source, mass: Tensor, rows: Tensor, origin: Tensor, curvature: float, slopes: Tensor
    ) -> None:
        """out_i += mass_i (curvature (rows_i - origin) + sum_k shares_ik slopes_k)."""
        for run, shares in self.share_tiles(source):
            mean = (shares.mT @ slopes).add_(rows[..., run, :] - origin, alpha=curvature)
            out[..., run, :].addcmul_(mean, mass[..., run].mT)

    def second_moments(self, source: Source, mass: Tensor, rows: Tensor, origin: Tensor) -> Tensor:
        return quadratics.second_moments(self.share_tiles(source), mass, rows, origin)

    def quadratic_forms(self, source: Source, rows: Tensor, origin: Tensor, forms: Tensor) -> Tensor:
        return quadratics.quadratic_forms(self.share_tiles(source), rows, origin, forms)

    # Passes over a cost.

    def stores(self, cost: CostOperator) -> bool:
        """Whether to keep an array of this cost's shape."""
        return fits_whole(cost.shape)

    def stored(self, cost: CostOperator, for_kernels: bool = False) -> CostOperator:
        """`cost` in the form that is fastest for many products or, if `for_kernels`, for a few Sinkhorn kernels."""
        if cost.factored is not None or cost.matrix is not None or not self.stores(cost):
            return cost
        return DenseCost.unchecked(tiling.fill(cost, lambda block, rows, columns, out: out.copy_(block), *cost.tensors))

    def inner_products(self, left: Tensor, right: Tensor, is_symmetric: bool = False) -> Tensor:
        """The matrix `(..., n, m)` of the features `(..., d, n)` and `(..., d, m)`."""
        return left.mT @ right

    def product(self, cost: CostOperator, v: Tensor) -> Tensor:
        """(C v^T)^T of shape `(..., k, n)`, for `v` `(..., k, m)`."""
        return (cost @ v.mT).mT.contiguous() if cost.matrix is None else v @ cost.matrix.mT

    def factor_cost(self, cost: CostOperator, left: Tensor, right: Tensor) -> Tensor:
        """<C, left^T right>, in the type of these `(..., r, n)` and `(..., r, m)`. Differentiable in the cost."""
        if cost.matrix is not None:
            return ((cost @ right.to(cost.dtype).mT).mT * left).sum((-2, -1))
        return cost.total(lambda block, rows, columns: rows * (block @ columns), left.mT, right.to(cost.dtype).mT)

    def log_sums(self, cost: CostOperator, matrix: Gibbs) -> Tensor:
        """The logarithms of the row sums of `matrix`."""
        return tiling.reduce(cost, gibbs.log_row_sums, *matrix.packed(), merge=torch.logaddexp)[..., 0]

    def gibbs_product(self, cost: CostOperator, matrix: Gibbs, v: Tensor) -> Tensor:
        """`matrix`, whose rows sum to about 1, times `v` `(..., m, k)`. Differentiable in `v`."""
        rows, columns = matrix.packed()
        batch = torch.broadcast_shapes(columns.shape[:-2], v.shape[:-2])
        columns = torch.cat([columns.expand(*batch, -1, -1), v.expand(*batch, -1, -1)], -1)
        return tiling.reduce(cost, gibbs.product, rows, columns)

    def row_means(self, cost: CostOperator, matrix: Gibbs, v: Tensor) -> Tensor:
        """`gibbs_product`, with each row of `matrix` scaled to sum to 1 exactly."""
        sums = self.gibbs_product(cost, matrix, pad(v, (0, 1), value=1.0))
        return sums[..., :-1] / sums[..., -1:].detach().clamp(min=torch.finfo(v.dtype).tiny)

    def gibbs_cost(self, cost: CostOperator, matrix: Gibbs, mass: Tensor) -> Tensor:
        """<C, diag(mass) matrix>, whose rows sum to about 1. Differentiable in the cost, with `matrix` frozen."""
        rows, columns = matrix.packed()
        return cost.total(gibbs.row_costs, torch.cat([rows, mass[..., None]], -1), columns)
