"""What every solver returns."""

import copy
import inspect
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_lot._runtime.autograd import recomputed
from torch_lot._runtime.checks import as_integer, broadcast, check_finite, check_matrices
from torch_lot._runtime.device import require_memory, tile_entries, widest_float
from torch_lot._runtime.precision import full_precision
from torch_lot._runtime.storing import Stored
from torch_lot._runtime.tuning import LEAST_TILE

_Self = TypeVar("_Self", bound="Plan")


class ConvergenceWarning(UserWarning):
    """A solver stopped before it met its tolerance, or broke down."""


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """A warning that points at the caller's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in ("torch_lot", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class Placement(NamedTuple):
    """`function(points, values)` places a run of points of this `width`, and holds about `entries` numbers for each.

    If it `is_live`, what it captures has a gradient too, and it bounds its own memory in backward.
    """

    width: int
    entries: int
    function: Callable[[Tensor, Tensor], Tensor]
    values: Tensor
    is_live: bool = False


class Plan(Stored, ABC):
    """A transport plan of shape `(..., n, m)` that is never stored whole.

    By default a plan is frozen: no gradient reaches the points, weights or cost through it. A Sinkhorn solve with
    `differentiable=True` gives one that follows them. Users rely on `shape`, `T`, `@`, `barycenter`, `map`, `sample`,
    `potentials` and `to_dense`; the rest is for this package.
    """

    result_dtype: torch.dtype | None = None

    @property
    @abstractmethod
    def marginals(self) -> tuple[Tensor, Tensor]:
        """The row sums `(..., n)` and the column sums `(..., m)`."""

    @abstractmethod
    def row_means(self, v: Tensor) -> Tensor:
        """The row-normalised plan times `v` `(..., m, k)`."""

    @abstractmethod
    def entries(self) -> Tensor:
        """The whole matrix, whatever its size."""

    @abstractmethod
    def pairs_at(self, levels: Tensor) -> tuple[Tensor, Tensor]:
        """A row and a column `(..., count)` for each pair of uniform `levels` `(2, ..., count)`."""

    @abstractmethod
    def spoiled(self, valid: Tensor) -> "Plan":
        """This plan, with NaN for the batch items that are not `valid`."""

    @abstractmethod
    def transposed(self: _Self) -> _Self: ...

    def reporting_in(self: _Self, dtype: torch.dtype | None) -> _Self:
        """This plan, with results of this type even if it had to be solved in a wider one."""
        if dtype in (None, self.marginals[0].dtype):
            return self
        copied = copy.copy(self)
        vars(copied).update(vars(self), result_dtype=dtype)
        return copied

    def as_result(self, tensor: Tensor) -> Tensor:
        return tensor if self.result_dtype is None else tensor.to(self.result_dtype)

    @property
    def T(self: _Self) -> _Self:
        """The plan from the target back to the source."""
        return self.transposed().reporting_in(self.result_dtype)

    @property
    def shape(self) -> torch.Size:
        """`(..., n, m)`."""
        rows, columns = self.marginals
        return torch.Size((*rows.shape, columns.shape[-1]))

    def __matmul__(self, v: Tensor) -> Tensor:
        """P v, for `v` of shape `(m,)` or `(..., m, k)`; a batched plan also takes `(..., m)`.

        Differentiable in `v` alone, unless the plan is from a Sinkhorn solve with `differentiable=True`.
        """
        matrix, is_vector = self.as_matrix(v)
        with full_precision(v.device):
            product = self.marginals[0][..., None] * self.row_means(matrix)
        return self.as_result(product[..., 0] if is_vector else product)

    def barycenter(self, v: Tensor, at: Tensor | None = None) -> Tensor:
        """For each source point, the mean of `v` over its targets: maps points, carries one-hot labels.

        Differentiable in `v` alone, unless the plan is from a Sinkhorn solve with `differentiable=True`.

        Args:
            v: `(m,)` or `(..., m, k)`, a value for each target point.
            at: `(..., l, d)`, new source points to use in place of the plan's own. Each gets its targets by the rule
                that the solve ended on. They are constants here: `map` is differentiable in its points.

        Returns:
            `(..., n, k)`, or with `at` `(..., l, k)`; without k for a vector.
        """
        matrix, is_vector = self.as_matrix(v)
        with full_precision(v.device):
            if at is None:
                mean = self.row_means(matrix).where(~self.marginals[0][..., None].isnan(), torch.nan)
            else:
                mean = self._placed("at", at.detach() if isinstance(at, Tensor) else at, matrix)
        return self.as_result(mean[..., 0] if is_vector else mean)

    def map(self, z: Tensor) -> Tensor:
        """Send any points `z` `(..., l, d)` of the source's space to the target's, `(..., l, d)`.

        Under `moments=2` this blends the components' affine maps. Otherwise it is `barycenter(y, at=z)`.
        Differentiable in `z` alone, unless the plan is from a Sinkhorn solve with `differentiable=True`.
        """
        with full_precision(self.marginals[0].device):
            return self.as_result(self._placed("z", z, None))

    def placement(self, v: Tensor | None) -> Placement | None:
        """How new points get their mean of `v`, or with no `v` their image. None if the plan knows no points."""
        return None

    def choosing(self) -> Placement | None:
        """How new points draw a column each. Its function takes uniform levels `(2, ..., l)` in place of the values."""
        return None

    def _placed(self, name: str, points: Tensor, v: Tensor | None) -> Tensor:
        placement, tiles = self._tiles(name, points, self.placement(v))
        place = placement.function if placement.is_live else partial(recomputed, placement.function)
        found = torch.cat([place(tile, placement.values) for tile in tiles], -2)
        return found.masked_fill_(self.marginals[0][..., :1, None].isnan(), torch.nan)

    def _tiles(self, name: str, points: Tensor, placement: Placement | None) -> tuple[Placement, tuple[Tensor, ...]]:
        """New points, checked, on the plan's batch, and in runs that the `placement` can hold."""
        mass = self.marginals[0][..., :1, None]
        check_matrices(**{name: points, "the plan": mass})
        if placement is None:
            raise ValueError(
                f"{name} needs a plan from a loss's solve on point clouds, got one that knows no points: it is from a "
                "cost operator, a baseline or Gromov-Wasserstein, or is a Sinkhorn plan stored by torch_lot 0.1.0"
            )
        if points.shape[-1] != placement.width:
            raise ValueError(f"{name} must have shape (..., l, {placement.width}), got {tuple(points.shape)}")
        batch = broadcast(points.shape[:-2], mass.shape[:-2])
        length = max(tile_entries(mass.device) // (batch.numel() * placement.entries), LEAST_TILE)
        return placement, points.to(mass.dtype).expand(*batch, -1, -1).split(length, -2)

    @property
    def potentials(self) -> tuple[Tensor, Tensor]:
        """Sinkhorn's f `(..., n)` and g `(..., m)`, in the cost's units.

        P_ij = a_i b_j exp((f_i + g_j - C_ij) / epsilon). Without `rho`, f and g have one mean under the weights.
        """
        raise AttributeError(
            f"potentials needs a plan from a Sinkhorn solve of torch_lot 0.5.0 or later, got {self!r}. Solve with "
            "SinkhornLoss or solve_sinkhorn."
        )

    def chances(self) -> Tensor:
        """In proportion to the row sums."""
        return self.marginals[0]

    def sample(
        self, count: int | None = None, generator: torch.Generator | None = None, *, at: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """`count` independent pairs (i, j), each with a chance in proportion to P_ij: rows and columns `(..., count)`.

        Args:
            generator: by default torch's own, as for `torch.rand`.
            at: in place of `count`, new source points `(..., l, d)`. Each draws one column, by the rule that the solve
                ended on. The rows are then 0 to l - 1.
        """
        if (count is None) == (at is None):
            raise TypeError(f"sample needs either count or at, got {'neither' if at is None else 'both'}")
        count, mass = 0 if count is None else as_integer("count", count, 0), self.chances()
        if generator is not None and not isinstance(generator, torch.Generator):
            raise TypeError(f"generator must be a torch.Generator or None, got {type(generator).__name__}")
        if not ((totals := mass.sum(-1)) > 0).all():
            raise ValueError(f"sample needs a plan of positive mass, got a mass of {totals.tolist()}")

        def levels(*shape: int) -> Tensor:
            device = mass.device if generator is None else generator.device
            found = torch.rand((2, *shape), generator=generator, dtype=widest_float(mass.device), device=device)
            return found.to(mass.device)

        with torch.no_grad(), full_precision(mass.device):
            if at is None:
                drawn = levels(*mass.shape[:-1], count)
                return self.pairs_at(drawn) if count else (drawn[0].long(), drawn[1].long())
            placement, tiles = self._tiles("at", at, self.choosing())
            check_finite(at=at)
            columns = torch.cat([placement.function(tile, levels(*tile.shape[:-1])) for tile in tiles], -1)
            return torch.arange(columns.shape[-1], device=mass.device).expand_as(columns).contiguous(), columns

    def to_dense(self) -> Tensor:
        """The whole `(..., n, m)` matrix. A constant, unless it is from a Sinkhorn solve with `differentiable=True`."""
        rows = self.marginals[0]
        what = f"to_dense() of a plan of shape {tuple(self.shape)}"
        require_memory(self.shape.numel(), rows, what, "Use plan @ v or plan.barycenter(v).")
        with full_precision(rows.device):
            return self.as_result(self.entries())

    def as_matrix(self, v: Tensor) -> tuple[Tensor, bool]:
        """`v` checked and shaped `(..., m, k)`, and whether it came as a vector."""
        columns = self.marginals[1]
        if not isinstance(v, Tensor):
            raise TypeError(f"v must be a torch.Tensor, got {type(v).__name__}")
        if v.device != columns.device:
            raise ValueError(f"v must be on the plan's device, {columns.device}, got {v.device}")
        m = columns.shape[-1]
        is_vector = v.shape == (m,) or (v.shape == columns.shape and v.shape[-2] != m)
        if not is_vector and (v.ndim < 2 or v.shape[-2] != m):
            raise ValueError(f"v must have shape ({m},) or (..., {m}, k), got {tuple(v.shape)}")
        matrix = (v[..., None] if is_vector else v).to(columns.dtype)
        # Whatever pads the target has no mass, but 0 times NaN is NaN.
        is_padding = (columns == 0)[..., None]
        is_padding = is_padding if matrix.ndim > 2 else is_padding.reshape(-1, m, 1).all(0)
        return matrix.where(~is_padding | matrix.isfinite(), 0), is_vector

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={tuple(self.shape)})"


@dataclass(frozen=True, eq=False)
class Solution(Stored, kind="solution"):
    """The result of one solve. Tensors have the shape of the batch.

    Attributes:
        value: the objective, debiased if that was asked for. Differentiable.
        transport_cost: <C, P> of `plan`, in the units of the cost. For Gromov-Wasserstein, the plan's distortion.
            A constant, unless it is from a Sinkhorn solve with `differentiable=True`.
        plan: the plan from x to y.
        converged: whether the stop rule was met, by the debiasing terms too.
        iterations: the iterations spent on `plan`; in a batch, by the slowest item.
        marginal_error: L1 distance of the plan's marginals from the weights. With `rho`, from the
            marginals that the optimality conditions ask for, over the plan's mass.
        epsilon: the regularisation that was used.
        history: with `history=True`, the low-rank solver's "objective", "delta", "step" and "epsilon"
            after each step, each of shape `(steps, ...)`.
    """

    value: Tensor
    transport_cost: Tensor
    plan: Plan
    converged: Tensor
    iterations: int
    marginal_error: Tensor
    epsilon: Tensor
    history: dict[str, Tensor] | None = None
