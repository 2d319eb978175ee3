"""One finished factor of a plan, Q or R."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lot._runtime.backend import TORCH, Chain
from torch_lot._runtime.device import require_memory
from torch_lot._runtime.pool import ALONE, Pool
from torch_lot._runtime.storing import Stored
from torch_lot.solvers.low_rank.logits import Logits, share_source, share_tiles


@dataclass(frozen=True, eq=False)
class Factor(Stored, kind="low-rank factor"):
    """Q = diag(mass) shares^T mixing, where the r x r `mixing`, if any, is the rounding onto the marginal g.

    `source` holds the shares `(..., r, n)`, or for a large cloud the `Logits` from which they are recomputed.
    """

    source: tuple[Tensor, ...]
    mass: Tensor
    mixing: Tensor | None = None
    pool: Pool = ALONE
    solved_on: Chain = TORCH

    @staticmethod
    def from_logits(logits: Logits, mass: Tensor, pool: Pool, backend: Chain) -> "Factor":
        return Factor(backend[share_source](logits, backend), mass, None, pool, backend)

    def mixed(self, mixing: Tensor | None) -> "Factor":
        return self if mixing is self.mixing else Factor(self.source, self.mass, mixing, self.pool, self.solved_on)

    def tiles(self) -> Iterator[tuple[slice, Tensor]]:
        """Runs of points, each with its shares."""
        return share_tiles(self.source, self.solved_on)

    def shares(self) -> Tensor:
        """All of them, `(..., r, n)`, before any mixing."""
        return torch.cat([shares for _, shares in self.tiles()], -1)

    def collected(self, sums: Tensor) -> Tensor:
        """Sums `(..., r, k)` under the shares, as sums under Q."""
        return sums if self.mixing is None else self.mixing.to(sums.dtype).mT @ sums

    def unmixed(self, values: Tensor) -> Tensor:
        """Values `(..., r, k)` of the components of Q, as values of those of the shares."""
        return values if self.mixing is None else self.mixing.to(values.dtype) @ values

    def reduce(self, v: Tensor) -> Tensor:
        """Q^T v, for `v` `(..., n, k)`."""
        total = sum((shares * self.mass[..., run]) @ v[..., run, :] for run, shares in self.tiles())
        return self.collected(self.pool.sum(torch.as_tensor(total, device=v.device)))

    def expand(self, values: Tensor) -> Tensor:
        """diag(1 / mass) Q `values`, for `values` `(..., r, k)`."""
        mixed = self.unmixed(values)
        return torch.cat([shares.mT @ mixed for _, shares in self.tiles()], -2)

    def dense(self) -> Tensor:
        rank = self.source[min(len(self.source) - 1, 1)].shape[-2]
        require_memory(2 * self.mass.numel() * rank, self.mass, "A dense factor", "Use plan @ v or plan.barycenter(v).")
        return torch.cat([self.collected(shares * self.mass[..., run]).mT for run, shares in self.tiles()], -2)

    def means(self, features: Tensor | None) -> Tensor:
        """Each component's mean of `features` `(..., d, n)`, or with none its distribution over the points."""
        if features is None:
            factor = self.dense().mT
            return factor / factor.sum(-1, keepdim=True)
        moments = self.reduce(pad(features.mT.to(self.mass.dtype), (0, 1), value=1.0))
        return moments[..., :-1] / moments[..., -1:]
