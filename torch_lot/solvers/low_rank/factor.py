"""One finished factor of a plan, Q or R."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lot._autograd import recomputed
from torch_lot._device import TILES_PER_GROUP, require_memory, widest_float
from torch_lot._pool import ALONE, Pool
from torch_lot.solvers.low_rank.logits import Logits, peaked_logits, softmax_, tile_width
from torch_lot.solvers.low_rank.side import Side


def _recompute_shares(features: Tensor, field: Tensor, bias: Tensor, correction: Tensor) -> Tensor:
    return softmax_(peaked_logits(features, field, bias)[0].add_(correction))[0]


@dataclass(frozen=True, eq=False)
class Factor:
    """Q = diag(mass) shares^T mixing, where the r x r `mixing` is the rounding onto the marginal g.

    `source` holds the shares `(..., r, n)`, or for a large cloud the features, field, bias and correction
    from which they are recomputed `width` points at a time.
    """

    source: tuple[Tensor, ...]
    width: int
    mass: Tensor
    mixing: Tensor
    pool: Pool = ALONE

    @staticmethod
    def from_shares(shares: Tensor, mass: Tensor, pool: Pool = ALONE) -> "Factor":
        identity = torch.eye(shares.shape[-2], dtype=widest_float(mass.device), device=mass.device)
        return Factor((shares,), shares.shape[-1], mass, identity, pool)

    @staticmethod
    def from_logits(logits: Logits, correction: Tensor, tilt: Tensor) -> tuple["Factor", Tensor | None]:
        """The factor before rounding, and for a relaxed side the log-ratio of mass to weight."""
        side, width = logits.side, tile_width(logits.bias)
        if logits.is_stored:
            (tile,) = logits.tiles(correction, tilt)
            return Factor.from_shares(tile.shares, tile.mass, side.pool), tile.log_ratio
        assert side.features is not None
        log_ratio = None
        if side.is_relaxed:
            log_ratio = torch.cat(
                [tile.log_ratio for tile in logits.tiles(correction, tilt) if tile.log_ratio is not None], -1
            )
        source = side.features, logits.field, logits.bias, correction
        return replace(Factor.from_shares(logits.bias, side.weights, side.pool), source=source, width=width), log_ratio

    def tiles(self, *matrices: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """The shares of each tile of points, with the matching columns of each of `matrices` `(..., k, n)`."""
        parts = (matrix.split(self.width, -1) for matrix in (self.source[0], *matrices))
        for first, *rest in zip(*parts, strict=True):
            yield first if len(self.source) == 1 else _recompute_shares(first, *self.source[1:]), *rest

    def rounded(self, sums: Tensor, g: Tensor) -> "Factor":
        """Scale down the components whose `sums` exceed g, and hand the freed mass to those below it."""
        kept = (g / sums).clamp(max=1)
        missing = (g - sums).clamp(min=0) + torch.finfo(g.dtype).tiny
        return replace(
            self, mixing=torch.diag_embed(kept[..., 0]) + (1 - kept) * (missing / missing.sum(-2, keepdim=True)).mT
        )

    def reduce(self, v: Tensor) -> Tensor:
        """Q^T v, for `v` `(..., n, k)`."""
        total = sum((shares * mass) @ part.mT for shares, mass, part in self.tiles(self.mass, v.mT))
        return self.mixing.to(v.dtype).mT @ self.pool.sum(torch.as_tensor(total, device=v.device))

    def spread(self, per_component: Tensor) -> Tensor:
        """diag(1 / mass) Q u, for u `(..., r, k)`."""
        mixed = self.mixing.to(per_component.dtype) @ per_component
        return torch.cat([shares.mT @ mixed for (shares,) in self.tiles()], -2)

    def dense(self) -> Tensor:
        rank = self.mixing.shape[-1]
        require_memory(2 * self.mass.numel() * rank, self.mass, "A dense factor", "Use plan @ v or plan.barycenter(v).")
        mixing = self.mixing.to(self.mass.dtype)
        return torch.cat([(shares * mass).mT @ mixing for shares, mass in self.tiles(self.mass)], -2)

    def means(self, side: Side) -> Tensor:
        """Each component's mean of the features of `side`, or with none its distribution over the points."""
        if side.features is None:
            factor = self.dense().mT
            return factor / factor.sum(-1, keepdim=True)
        moments = self.reduce(pad(side.features.mT.to(self.mass.dtype), (0, 1), value=1.0))
        return moments[..., :-1] / moments[..., -1:]

    def lifted_moments(self, lift: Callable[..., Tensor], origin: Tensor, *rows: Tensor) -> Tensor:
        """[lift(origin, *rows), 1] summed under the shares and masses, before mixing, in the type of `origin`.

        Differentiable in `rows`, each `(..., n, d)`. For a large cloud nothing of size n x r is saved, and
        only the sum over tiles is in the wide type: their rounding errors average out.
        """
        if len(self.source) == 1:
            wide = (tensor.to(origin.dtype) for tensor in (self.source[0], self.mass, *rows))
            return self.pool.sum(_lifted_moments(lift, origin, *wide))

        width, narrow = self.width, self.mass.dtype

        def on_group(origin: Tensor, field: Tensor, bias: Tensor, correction: Tensor, *points: Tensor) -> Tensor:
            total = origin.new_zeros(())
            for features, *rest in _split(width, *points):
                shares = _recompute_shares(features, field, bias, correction)
                total = total + _lifted_moments(lift, origin.to(narrow), shares, *rest).to(origin.dtype)
            return total

        groups = _split(2 * TILES_PER_GROUP * width, self.source[0], self.mass, *rows)
        moments = [recomputed(on_group, origin, *self.source[1:], *group) for group in groups]
        return self.pool.sum(torch.stack(moments).sum(0))


def _split(width: int, features: Tensor, mass: Tensor, *rows: Tensor) -> Iterator[tuple[Tensor, ...]]:
    return zip(features.split(width, -1), mass.split(width, -1), *(part.split(width, -2) for part in rows), strict=True)


def _lifted_moments(lift: Callable[..., Tensor], origin: Tensor, shares: Tensor, mass: Tensor, *rows: Tensor) -> Tensor:
    weighted = torch.cat([lift(origin, *rows).mT * mass, mass], -2)
    return (weighted @ shares.mT).mT
