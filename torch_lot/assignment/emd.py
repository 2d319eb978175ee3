"""The earth mover's distance between two clouds of one size."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_lot._call.method import check_backend, checked_clouds
from torch_lot._call.options import MATRIX_BACKENDS
from torch_lot._runtime.autograd import Batched, wants_gradient, with_gradients
from torch_lot._runtime.checks import as_number, broadcast, check_choice, working_dtype
from torch_lot._runtime.device import require_memory
from torch_lot._runtime.precision import full_precision
from torch_lot._runtime.sampling import take_rows
from torch_lot._runtime.torch_private import uncompiled
from torch_lot.assignment import exact, tuning
from torch_lot.assignment.any_cost import matrix_of
from torch_lot.costs.ground import GroundCost, is_built_in, resolve
from torch_lot.costs.norms import PNorm
from torch_lot.costs.on_points import CostFunction, LazyCost


@dataclass(kw_only=True)
class EMDOptions:
    cost: GroundCost
    tol: float
    backend: str

    def __post_init__(self) -> None:
        self.function, self.tolerance = resolve(self.cost), as_number("tol", self.tol, zero=True)
        check_choice("backend", self.backend, MATRIX_BACKENDS)


@uncompiled
def emd_values(x: Tensor, y: Tensor, cost: GroundCost, tol: float, backend: str) -> Tensor:
    """Each item's mean cost at a matching that is within `tol` of the best. It is NaN where there is none."""
    options = EMDOptions(cost=cost, tol=tol, backend=backend)
    function, tolerance = options.function, options.tolerance
    checked_clouds(function, x, y, debias=False)
    check_backend(backend, x.device, None)
    if x.shape[-2] != y.shape[-2]:
        raise ValueError(
            f"x and y must have the same number of points for a one-to-one matching, got {x.shape[-2]} and "
            f"{y.shape[-2]}. SinkhornLoss takes clouds of any sizes."
        )
    batch, dtype = broadcast(x.shape[:-2], y.shape[:-2]), working_dtype(x, y)
    x, y = (side.to(dtype).expand(*batch, -1, -1) for side in (x, y))
    require_memory(x.shape[-2] ** 2, x, f"EMDLoss on {x.shape[-2]:,} points", "SinkhornLoss takes linear memory.")
    with full_precision(x.device):
        partners = _Partners.apply(x.detach(), y.detach(), function, tolerance, backend)
        is_matched = partners[..., :1, None] >= 0
        costs = _between_pairs(
            function, x.where(is_matched, 0), take_rows(y, partners.clamp(min=0)).where(is_matched, 0)
        )
    # An item with no matching has NaN for its gradient too, unless the caller leaves it out.
    spoilers = torch.zeros_like(is_matched, dtype=dtype).masked_fill(~is_matched, torch.nan)
    gradients = [spoilers.expand_as(side) if wants_gradient(side) else None for side in (x, y)]
    return costs.mean(-1) + with_gradients(spoilers[..., 0, 0], (x, y), gradients)


class _Partners(Batched):
    @staticmethod
    def forward(x: Tensor, y: Tensor, function: CostFunction, tolerance: float, backend: str) -> Tensor:
        # A user's cost may hold a tensor for each batch item, and so gets the whole batch.
        n = x.shape[-2]
        items = max(tuning.MATRIX_ENTRIES // n**2, 1)
        runs = [(x, y)]
        if is_built_in(function) and x.shape[:-2].numel() > items:
            runs = [*zip(*(side.flatten(0, -3).split(items) for side in (x, y)), strict=True)]
        found = [exact.solve(matrix_of(function, *run), None, None, tolerance, backend, "EMDLoss") for run in runs]
        if all(each.failures is not None for each in found):
            failures: list[Any] = [each.failures for each in found]
            exact.report("EMDLoss", torch.cat([each.flatten() for each in failures]).view(x.shape[:-2]))
        return torch.cat([each.columns for each in found]).view(x.shape[:-1]).clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)


def _between_pairs(function: CostFunction, x: Tensor, y: Tensor) -> Tensor:
    """The cost `(..., n)` from each point of x to that of y at its place. It is differentiable."""
    if is_built_in(function):
        on_blocks: Callable[..., Tensor] = function.smoothly if isinstance(function, PNorm) else function
        # About a pair's own origin, no digit of its distance is lost.
        x, y = (x - y, torch.zeros_like(y)) if isinstance(function, PNorm) else (x, y)
        return on_blocks(x.unsqueeze(-2), y.unsqueeze(-2))[..., 0, 0]
    runs = zip(x.split(tuning.CUT_BLOCK, -2), y.split(tuning.CUT_BLOCK, -2), strict=True)
    return torch.cat([LazyCost.unchecked(function, *run).to_dense().diagonal(0, -2, -1) for run in runs], -1)
