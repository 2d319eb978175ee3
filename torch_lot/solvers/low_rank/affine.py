"""The map of a plan with Gaussian components: their own OT maps, which are affine, blended."""

from dataclasses import dataclass

from torch import Tensor

from torch_lot._runtime.storing import Stored
from torch_lot._runtime.tuning import LEAST_LOG_SHARE_32


@dataclass(frozen=True, eq=False)
class AffineMaps(Stored, kind="affine maps"):
    """Component k sends a row to `offsets`_k + T_k (row - `origin`), and has a share softmax(`softening` logits).

    T_k is `slopes`_k, or with a `basis` that on the head and the diagonal `tail_slopes`_k on the tail.
    """

    origin: Tensor
    basis: Tensor | None
    slopes: Tensor
    tail_slopes: Tensor | None
    offsets: Tensor
    softening: Tensor

    @property
    def entries(self) -> int:
        """How many numbers mapping one row takes."""
        return self.slopes.shape[-3] * self.slopes.shape[-1] + self.offsets.shape[-1]

    def shares(self, logits: Tensor) -> Tensor:
        # Denormal shares would make the products slow.
        logits = (self.softening * logits).log_softmax(-1).clamp(min=LEAST_LOG_SHARE_32)
        return logits.exp().to(self.slopes.dtype)

    def __call__(self, rows: Tensor, shares: Tensor) -> Tensor:
        z = rows - self.origin
        heads = z if self.basis is None else z @ self.basis
        moved = (shares.unsqueeze(-1) * heads.unsqueeze(-2)).flatten(-2) @ self.slopes.flatten(-3, -2)
        if self.tail_slopes is not None:
            moved = self._with_tails(moved, z, heads, shares @ self.tail_slopes)
        return moved + shares @ self.offsets

    def of_own(self, rows: Tensor) -> Tensor:
        """T_k (row_k - origin), for a row of each component."""
        z = rows - self.origin
        heads = z if self.basis is None else z @ self.basis
        moved = (heads.unsqueeze(-2) @ self.slopes).squeeze(-2)
        return moved if self.tail_slopes is None else self._with_tails(moved, z, heads, self.tail_slopes)

    def _with_tails(self, moved: Tensor, z: Tensor, heads: Tensor, tail_slopes: Tensor) -> Tensor:
        assert self.basis is not None
        tails = (z - heads @ self.basis.mT) * tail_slopes
        return tails + (moved - tails @ self.basis) @ self.basis.mT
