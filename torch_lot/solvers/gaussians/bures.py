"""The overlap of two scatters, and the slopes of the OT maps between their Gaussians."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.device import decomposed


class Overlap(NamedTuple):
    """The `value` F(A, B), and T with T A T = B and then its inverse, stacked in front as `slopes`."""

    value: Tensor
    slopes: Tensor


def overlap(scatters: Tensor, least: Tensor, may_sync: bool) -> Overlap:
    """For A and B stacked in front, whose eigenvalues are at least `least` `(2, ..., 1)` but for rounding.

    With A = L L^T and B = M M^T, F is the nuclear norm of L^T M. Unlike a matrix square root, that has a gradient
    at repeated eigenvalues.
    """
    roots, failures = torch.linalg.cholesky_ex(scatters)
    if not may_sync or failures.any():
        values, vectors = decomposed(torch.linalg.eigh, scatters)
        roots = vectors * values.maximum(least).sqrt().unsqueeze(-2)
    left, singular, right = decomposed(torch.linalg.svd, roots[0].mT @ roots[1])
    halves = torch.stack([roots[1] @ right.mT, roots[0] @ left])
    noise = singular[..., :1] * torch.finfo(singular.dtype).eps
    inverses = singular.maximum(noise).reciprocal().where(noise > 0, 0)
    return Overlap(singular.sum(-1), (halves * inverses.unsqueeze(-2)) @ halves.mT)


def diagonal_overlap(scatters: Tensor) -> Overlap:
    """The same for positive diagonal matrices, given as their diagonals."""
    roots = scatters.sqrt()
    return Overlap((roots[0] * roots[1]).sum(-1), (roots.flip(0) / roots).where(roots > 0, 0))
