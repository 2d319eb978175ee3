"""One factor of a plan, Q or R: from its logits to its shares, and products with it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lot._backends.choice import TORCH, Backend
from torch_lot._backends.library import run
from torch_lot._runtime.device import least_log_share, point_tiles, require_memory, widest_float
from torch_lot._runtime.pool import ALONE, Pool
from torch_lot._runtime.storing import Stored
from torch_lot.low_rank import tuning

# The shares `(..., r, n)` of a factor, or the `Logits` that they come from.
ShareSource = tuple[Any, ...]


class Logits(NamedTuple):
    """field @ features + bias + correction, of shape `(..., r, n)`. With no features, `field` is that large."""

    features: Tensor | None
    field: Tensor
    bias: Tensor
    correction: Tensor

    @property
    def is_storable(self) -> bool:
        return self.features is None or self.bias.numel() * self.features.shape[-1] <= tuning.STORED_LOGITS

    def tiles(self) -> list[tuple[slice, "Logits"]]:
        """Runs of points, each with its logits."""
        if self.features is None or self.is_storable:
            return [(slice(None), self)]
        runs = point_tiles(self.features.shape[-1], self.bias)
        return [(points, self._replace(features=self.features[..., points])) for points in runs]

    def uncorrected(self) -> Tensor:
        return self.field + self.bias if self.features is None else (self.field @ self.features).add_(self.bias)

    def softmax(self) -> tuple[Tensor, Tensor]:
        """Each point's shares of the components, free of denormals; and its log-sum-exp."""
        values = self.uncorrected()
        # The peak goes first, so that a small correction is not rounded away.
        peak = values.amax(-2, keepdim=True)
        shift = values.sub_(peak).add_(self.correction).amax(-2, keepdim=True)
        totals = values.sub_(shift).clamp_min_(least_log_share(values.dtype)).exp_().sum(-2, keepdim=True)
        return values.div_(totals), totals.log_().add_(shift).add_(peak)

    def shares(self, backend: Backend) -> Tensor:
        return run("softmax", self.bias.dtype, source=self)["shares"] if backend.has_core else self.softmax()[0]


@dataclass(frozen=True, eq=False)
class Factor(Stored, kind="low-rank factor"):
    """Q = diag(mass) shares^T mixing, where the r x r `mixing`, if any, is the rounding onto the marginal g.

    `source` holds the shares `(..., r, n)`, or for a large cloud the `Logits` from which they are recomputed.
    """

    source: ShareSource
    mass: Tensor
    mixing: Tensor | None = None
    pool: Pool = ALONE
    solved_on: Backend = TORCH

    @staticmethod
    def from_logits(logits: Logits, mass: Tensor, pool: Pool, backend: Backend) -> "Factor":
        """It keeps the shares if they are quicker to read than to make again. Under KeOps it keeps none."""
        is_kept = logits.features is None or (logits.is_storable and backend.name != "keops")
        return Factor((logits.shares(backend),) if is_kept else tuple(logits), mass, None, pool, backend)

    @property
    def rank(self) -> int:
        return self.source[min(len(self.source) - 1, 1)].shape[-2]

    def tiles(self) -> Iterator[tuple[slice, Tensor]]:
        """Runs of points, each with its shares before any mixing."""
        if len(self.source) == 1:
            return iter([(slice(None), self.source[0])])
        return ((points, tile.shares(self.solved_on)) for points, tile in Logits(*self.source).tiles())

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
        v = v.to(self.mass.dtype)
        total = sum((shares * self.mass[..., points]) @ v[..., points, :] for points, shares in self.tiles())
        return self.collected(self.pool.sum(torch.as_tensor(total, device=v.device)))

    def expand(self, values: Tensor) -> Tensor:
        """diag(1 / mass) Q `values`, for `values` `(..., r, k)`."""
        mixed = self.unmixed(values)
        return torch.cat([shares.mT @ mixed for _, shares in self.tiles()], -2)

    def dense(self) -> Tensor:
        remedy = "Use plan @ v or plan.barycenter(v)."
        require_memory(2 * self.mass.numel() * self.rank, self.mass, "A dense factor", remedy)
        return torch.cat([self.collected(shares * self.mass[..., points]).mT for points, shares in self.tiles()], -2)

    def means(self, features: Tensor | None) -> Tensor:
        """Each component's mean of `features` `(..., d, n)`, or with none its distribution over the points."""
        if features is None:
            factor = self.dense().mT
            return factor / factor.sum(-1, keepdim=True)
        moments = self.reduce(pad(features.mT, (0, 1), value=1.0))
        return moments[..., :-1] / moments[..., -1:]

    def entropies(self) -> Tensor:
        """Each point's mean of log Q over its shares, `(..., 1, n)`."""
        mixed = (self.collected(shares) for _, shares in self.tiles())
        of_shares = torch.cat([torch.xlogy(shares, shares).sum(-2, keepdim=True) for shares in mixed], -1)
        return of_shares + self.mass.where(self.mass > 0, 1).log()

    def moments(self, rows: Tensor, origin: Tensor) -> Tensor:
        """This process's sums `(..., r, d + 2)` of z, |z|^2 and 1 before any mixing, for z = rows - origin.

        They are in the widest float: <C, P> is a small difference of large terms when clusters are tight. For a large
        cloud only the sum over tiles is, since their rounding errors average out.
        """
        if self.solved_on.has_core:
            return run("moments", rows.dtype, source=self.source, mass=self.mass, rows=rows, origin=origin)["out"]
        wide = widest_float(rows.device)
        is_small = len(self.source) == 1 or Logits(*self.source).is_storable
        dtype, total = wide if is_small else rows.dtype, self.mass.new_zeros((), dtype=wide)
        for points, shares in self.tiles():
            z = rows[..., points, :].to(dtype) - origin
            lifted = pad(torch.cat([z, (z * z).sum(-1, keepdim=True)], -1), (0, 1), value=1.0)
            total = total + ((shares.to(dtype) * self.mass[..., points]) @ lifted).to(wide)
        return total

    def add_slopes(
        self, out: Tensor, rows: Tensor, origin: Tensor, curvature: float, slopes: Tensor, scale: Any
    ) -> None:
        """out_i += scale mass_i (curvature (row_i - origin) + the mean of `slopes` `(..., r, d)` under its shares)."""
        slopes, mass = self.unmixed(slopes).to(rows.dtype), (self.mass * scale).to(rows.dtype)
        if self.solved_on.has_core:
            line: dict[str, Any] = dict(origin=origin, curvature=curvature, slopes=slopes)
            run("add_slopes", rows.dtype, out=out, source=self.source, mass=mass, rows=rows, **line)
            return
        for points, shares in self.tiles():
            mean = (shares.mT.to(rows.dtype) @ slopes).add_(rows[..., points, :] - origin, alpha=curvature)
            out[..., points, :].addcmul_(mean, mass[..., points].mT)


Factors = tuple[Factor, Factor]
