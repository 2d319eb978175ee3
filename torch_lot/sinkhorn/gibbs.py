"""Matrices of the form exp(-C / epsilon), scaled, and their reductions: in the core, in KeOps or on tiles."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lot._backends.choice import TORCH, Backend
from torch_lot._backends.library import can_read, run
from torch_lot._runtime.autograd import wants_gradient
from torch_lot._runtime.device import least_log_share
from torch_lot._runtime.tuning import LOG_ZERO
from torch_lot.costs import tiling
from torch_lot.costs.norms import EUCLIDEAN
from torch_lot.costs.operators import CostOperator
from torch_lot.costs.passes import computable, distance_cost, goes_to_keops, lazy_matrix


class Gibbs(NamedTuple):
    """Stands for the matrix exp((f_i + g_j - C_ij) / epsilon + u_i + v_j).

    `u` and `v` stay apart from `f` and `g` because at small epsilon they are below the potentials' rounding error.
    """

    f: Tensor
    g: Tensor
    u: Tensor
    v: Tensor
    epsilon: Tensor

    @property
    def T(self) -> "Gibbs":
        return Gibbs(self.g, self.f, self.v, self.u, self.epsilon)

    def packed(self) -> tuple[Tensor, Tensor]:
        """The numbers of each row, `(..., n, 3)`, and of each column, `(..., m, 2)`, as the functions below take."""
        return torch.stack([self.f, self.u, self.epsilon.expand_as(self.f)], -1), torch.stack([self.g, self.v], -1)


def log_weights(weights: Tensor) -> Tensor:
    return weights.log().clamp_(min=LOG_ZERO)


def logits(block: Tensor, rows: Tensor, columns: Tensor, out: Tensor | None = None) -> Tensor:
    """The logarithm of a tile, without its `u`."""
    potentials = torch.add(rows[..., :1], columns[..., None, :, 0].contiguous(), out=out)
    return potentials.sub_(block.detach()).mul_(rows[..., 2:].reciprocal()).add_(columns[..., None, :, 1].contiguous())


def entries(block: Tensor, rows: Tensor, columns: Tensor, out: Tensor | None = None) -> Tensor:
    """A tile of a matrix whose rows sum to about 1. What is below rounding error is exactly 0."""
    least = least_log_share(block.dtype)
    exponents = logits(block, rows, columns, out).add_(rows[..., 1:2])
    return torch.threshold_(exponents.clamp_(least - 1, -least).exp_(), math.exp(least), 0.0)


def _log_row_sums(block: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    exponents = logits(block, rows, columns)
    peak = exponents.amax(-1, keepdim=True)
    sums = exponents.sub_(peak).clamp_(min=least_log_share(block.dtype)).exp_().sum(-1, keepdim=True)
    return sums.log_() + peak + rows[..., 1:2]


def _product(block: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """The tile times the vectors that follow each column's own numbers."""
    return entries(block, rows, columns.detach()) @ columns[..., 2:]


def _row_costs(block: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Each row's cost, times the mass that follows its own numbers."""
    masses = entries(block, rows[..., :3], columns)
    # A forbidden pair has 0 times infinity.
    return rows[..., 3:] * (masses * block.where(masses != 0, 0)).sum(-1, keepdim=True)


def log_sums(cost: CostOperator, matrix: Gibbs, *, backend: Backend = TORCH) -> Tensor:
    """The logarithms of the row sums of `matrix`."""
    if goes_to_keops(cost, backend):
        return lazy_matrix(cost).logsumexp(*matrix.packed())
    return tiling.reduce(cost, _log_row_sums, *matrix.packed(), merge=torch.logaddexp)[..., 0]


def gibbs_product(cost: CostOperator, matrix: Gibbs, v: Tensor, *, backend: Backend = TORCH) -> Tensor:
    """`matrix`, whose rows sum to about 1, times `v` `(..., m, k)`. Differentiable in `v`."""
    rows, columns = matrix.packed()
    if goes_to_keops(cost, backend):
        return lazy_matrix(cost).gibbs_matmul(rows, columns, v)
    return tiling.reduce(cost, _product, rows, tiling.side_by_side(columns, v))


def row_means(cost: CostOperator, matrix: Gibbs, v: Tensor, *, backend: Backend) -> Tensor:
    """`gibbs_product`, with each row of `matrix` scaled to sum to 1 exactly."""
    batch = matrix.f.shape[:-1]
    is_plain = v.numel() > 0 and v.shape[:-2] in (batch, ()) and not wants_gradient(v)
    if backend.has_core and is_plain and (computed := computable(cost)) is not None and can_read([v]):
        return run("row_means", v.dtype, cost=computed, matrix=matrix, v=v.expand(*batch, -1, -1))["out"]
    sums = gibbs_product(cost, matrix, pad(v, (0, 1), value=1.0), backend=backend)
    return sums[..., :-1] / sums[..., -1:].detach().clamp(min=torch.finfo(v.dtype).tiny)


def gibbs_cost(cost: CostOperator, matrix: Gibbs, mass: Tensor, *, backend: Backend) -> Tensor:
    """<C, diag(mass) matrix>, whose rows sum to about 1. Differentiable in the cost, with `matrix` frozen."""
    if backend.has_core and cost.norm == EUCLIDEAN:
        plan = matrix._replace(u=matrix.u + log_weights(mass))
        return distance_cost(cost, [dict(matrix=plan, q=None), dict(matrix=plan.T, q=None)]).to(mass.dtype)
    rows, columns = matrix.packed()
    return cost.total(_row_costs, torch.cat([rows, mass[..., None]], -1), columns)
