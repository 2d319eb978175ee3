"""Matrices of the form exp(-C / epsilon), scaled, and their reductions on tiles."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.device import exponent_floor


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


def logits(block: Tensor, rows: Tensor, columns: Tensor, out: Tensor | None = None) -> Tensor:
    """The logarithm of a tile, without its `u`."""
    potentials = torch.add(rows[..., :1], columns[..., None, :, 0].contiguous(), out=out)
    return potentials.sub_(block.detach()).mul_(rows[..., 2:].reciprocal()).add_(columns[..., None, :, 1].contiguous())


def entries(block: Tensor, rows: Tensor, columns: Tensor, out: Tensor | None = None) -> Tensor:
    """A tile of a matrix whose rows sum to about 1. What is below rounding error is exactly 0."""
    floor = exponent_floor(block.dtype)
    exponents = logits(block, rows, columns, out).add_(rows[..., 1:2])
    return torch.threshold_(exponents.clamp_(floor - 1, -floor).exp_(), math.exp(floor), 0.0)


def log_row_sums(block: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    exponents = logits(block, rows, columns)
    peak = exponents.amax(-1, keepdim=True)
    sums = exponents.sub_(peak).clamp_(min=exponent_floor(block.dtype)).exp_().sum(-1, keepdim=True)
    return sums.log_() + peak + rows[..., 1:2]


def product(block: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """The tile times the vectors that follow each column's own numbers."""
    return entries(block, rows, columns.detach()) @ columns[..., 2:]


def row_costs(block: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Each row's cost, times the mass that follows its own numbers."""
    masses = entries(block, rows[..., :3], columns)
    # A forbidden pair has 0 times infinity.
    return rows[..., 3:] * (masses * block.where(masses != 0, 0)).sum(-1, keepdim=True)
