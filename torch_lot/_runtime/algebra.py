"""The textbook routines that several solvers share. The iterations run a fixed number of rounds."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torch_lot._runtime.device import decomposed, least_log_share
from torch_lot._runtime.records import Pair


def gibbs_kernel(gains: Tensor, epsilon: Tensor | float) -> Pair:
    """exp((gains - peaks) / epsilon) in place of `gains`, with no denormals; and those row `peaks` `(..., n, 1)`."""
    peaks = gains.amax(-1, keepdim=True)
    return gains.sub_(peaks).div_(epsilon).clamp_min_(least_log_share(gains.dtype)).exp_(), peaks


def sinkhorn_scalings(
    kernel: Tensor, a: Tensor, b: Tensor, sweeps: int, powers: Pair | None = None, start: Tensor | None = None
) -> Pair:
    """Rows u and v for which diag(u) kernel diag(v) has column sums `b`, and row sums near `a`. Those are rows too.

    With `powers`, each rho / (rho + epsilon), the marginals are only penalised. v starts at `start`, or at `b`.
    """
    v = b if start is None else start
    for _ in range(sweeps):
        u = a / (v @ kernel.mT if powers is None else (v @ kernel.mT) ** powers[0])
        v = b / (u @ kernel if powers is None else (u @ kernel) ** powers[1])
    return u, v


def leading_subspace(times: Callable[[Tensor], Tensor], basis: Tensor, rounds: int) -> Tensor:
    """Subspace iteration: an orthonormal basis near the leading eigenvectors of the symmetric map `times`."""
    for _ in range(rounds):
        basis = decomposed(torch.linalg.qr, times(basis))[0]
    return basis


def nearest_rotation(matrices: Tensor) -> Tensor:
    """The orthogonal polar factor, by an SVD."""
    left, _, right = decomposed(partial(torch.linalg.svd, full_matrices=False), matrices)
    return left @ right
