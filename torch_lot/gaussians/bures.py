"""The overlap of two scatters, and the slopes of the OT maps between their Gaussians."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._backends.gpu import launching
from torch_lot._runtime.algebra import nearest_rotation
from torch_lot._runtime.device import decomposed
from torch_lot._runtime.tuning import NOISE
from torch_lot.gaussians import tuning
from torch_lot.low_rank.tuning import TRACE


class Overlap(NamedTuple):
    """The `value` F(A, B), and T with T A T = B and then its inverse, stacked in front as `slopes`."""

    value: Tensor
    slopes: Tensor


def overlap(scatters: Tensor, least_ratio: float | None = None, backend: str = "torch") -> Overlap:
    """For A and B stacked in front, which are positive definite but for rounding.

    With A = K K^T, B = L L^T and U the orthogonal polar factor of L^T K, F is <U, L^T K> and T is L U K^-1. On a device
    that takes only products and Cholesky factors, and so never waits. It takes fewer products if no eigenvalue is below
    `least_ratio` times its matrix's trace.
    """
    width, rounding = scatters.shape[-1], torch.finfo(scatters.dtype).eps
    identity = torch.eye(width, dtype=scatters.dtype, device=scatters.device)
    traces = scatters.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]
    units = scatters / traces
    roots, failures = decomposed(torch.linalg.cholesky_ex, units)
    if least_ratio is None and (not scatters.is_cpu or failures.any()):
        safe = decomposed(torch.linalg.cholesky_ex, units.add(identity, alpha=rounding**0.5))[0]
        roots = roots.where((failures == 0)[..., None, None], safe)
    inverses, product = torch.linalg.solve_triangular(roots, identity, upper=False), roots[1].mT @ roots[0]
    # A device cannot read how far to go. Directions with under TRACE of both sides' variance count for nothing there.
    least = least_ratio or max(rounding, 0 if scatters.is_cpu else TRACE)
    rotation = _polar_factor(product, inverses, least, backend)
    slopes = roots.flip(0) @ torch.stack([rotation, rotation.mT]) @ inverses
    sizes = traces.sqrt()
    value = (rotation * product).sum((-2, -1)) * (sizes[0] * sizes[1])[..., 0, 0]
    return Overlap(value, (slopes + slopes.mT).mul_(sizes.flip(0) / (2 * sizes)))


def _polar_factor(product: Tensor, inverses: Tensor, least: float, backend: str) -> Tensor:
    """By the scaled Newton-Schulz iteration (Chen and Chow 2014), from a bound on the `least` singular value."""
    if product.is_cpu and product.shape[-1] > tuning.WHOLE_DIMENSION:  # there an SVD is the faster
        return nearest_rotation(product.nan_to_num(0, 0, 0))
    size = torch.linalg.matrix_norm(product, keepdim=True)
    if product.is_cpu and product.numel():  # reading a better bound costs no wait
        condition = size * torch.linalg.matrix_norm(inverses[0] @ inverses[1].mT, keepdim=True)
        least = max(least, 1 / float(condition.nan_to_num(1.0).max()))
    factor, goal = (product / size).reshape(-1, *product.shape[-2:]), NOISE * torch.finfo(product.dtype).eps
    if factor.dtype == torch.float64 and factor.shape[-1] <= tuning.KERNEL_DIMENSION:

        def by_kernel(device: torch.device) -> Tensor:
            from torch_lot.gaussians import kernels

            launching.check("Gaussians", lambda: kernels.CASES, device, torch.float64)
            return kernels.polar_factor(factor, least, goal)

        if (found := launching.attempt(backend, [factor], by_kernel)) is not None:
            return found.reshape(product.shape)
    while 1 - least > goal:
        bound = max(least, tuning.POLAR_BOUND)
        gain = (3 / (1 + bound + bound**2)) ** 0.5
        factor = torch.baddbmm(factor, factor, factor.mT.bmm(factor), beta=1.5 * gain, alpha=-0.5 * gain**3)
        least = gain * least * (3 - (gain * least) ** 2) / 2
    return factor.view(product.shape)


def diagonal_overlap(scatters: Tensor) -> Overlap:
    """The same for positive diagonal matrices, given as their diagonals."""
    roots = scatters.sqrt()
    return Overlap((roots[0] * roots[1]).sum(-1), (roots.flip(0) / roots).where(roots > 0, 0))
