"""Aligning two models' embeddings."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_lot._backends.choice import automatic
from torch_lot._call.term import progress_of
from torch_lot._runtime.checks import as_integer, check_finite, check_flag, check_matrices, check_tensor, working_dtype
from torch_lot._runtime.device import converted, refuse_capture, require_memory
from torch_lot._runtime.precision import full_precision
from torch_lot._runtime.storing import Stored
from torch_lot._runtime.torch_private import uncompiled
from torch_lot.alignment.pairs import Aligner
from torch_lot.alignment.shapes import linear_map, shape_of
from torch_lot.alignment.tuning import COPIES
from torch_lot.solution import warn


@dataclass(frozen=True, eq=False, repr=False)
class Alignment(Stored, kind="alignment"):
    """What `align` found.

    Attributes:
        partners: `(n,)`, for each point of x an index into y. No index is repeated unless x has the more points.
        agreement: from 0 to 1, the share of near neighbours that the pairs keep.
    """

    partners: Tensor
    agreement: float
    _centres: tuple[Tensor, Tensor]
    _matrix: Tensor
    _basis: Tensor | None = None  # the map's second factor. Release 0.3.0 stored the product of the two

    def map(self, z: Tensor) -> Tensor:
        """Send any points `z` `(..., d)` of x's space to y's, `(..., e)`: a shift, a rotation and one scale.

        Differentiable in `z`.
        """
        check_tensor("z", z)
        if z.shape[-1:] != self._matrix.shape[:1]:
            raise ValueError(f"z must have shape (..., {len(self._matrix)}), got {tuple(z.shape)}")
        dtype = working_dtype(z)
        source, target, matrix = (converted(each, z.device, dtype) for each in (*self._centres, self._matrix))
        with full_precision(z.device):
            found = (z.to(dtype) - source) @ matrix
            return (found if self._basis is None else found @ converted(self._basis, z.device, dtype)) + target

    def __repr__(self) -> str:
        return f"Alignment(points={len(self.partners)}, agreement={self.agreement:.2f})"


@uncompiled
def align(
    x: Tensor, y: Tensor, *, known: tuple[Any, Any] | None = None, seed: int = 0, progress: bool = False
) -> Alignment:
    """Find which embedding in y is of the same item as each one in x, when two models made them.

    The clouds may differ in scale, dimension and number. The work is done on the host. Its time is about linear in the
    larger of the number and the dimension, and quadratic in the smaller. If the pairs keep too few neighbours to be
    right, it gives a `ConvergenceWarning`.

    Args:
        x, y: `(n, d)` and `(m, e)`, the raw embeddings.
        known: `(indices into x, indices into y)` of pairs that are known. Twenty are usually enough for a hard case.
        seed: fixes the result.
        progress: count the steps on a progress bar.

    Returns:
        An `Alignment`, with the `partners` `(n,)`, their `agreement`, and a `map` for any points.

    Example:
        >>> x, order = torch.rand(300, 8) ** 2, torch.randperm(300)
        >>> y = 5 * x[order] @ torch.linalg.qr(torch.randn(12, 8))[0].T
        >>> found = align(x, y)
        >>> assert torch.equal(order[found.partners], torch.arange(300))
    """
    check_matrices(x=x, y=y)
    for name, cloud in ("x", x), ("y", y):
        if cloud.ndim != 2:
            raise ValueError(f"{name} must have shape (points, dimension), with no batch, got {tuple(cloud.shape)}")
    seed, host = as_integer("seed", seed, 0) % 2**64, torch.device("cpu")
    check_flag("progress", progress)
    refuse_capture(x.device, "align")
    what, wide = f"align on {tuple(x.shape)} and {tuple(y.shape)}", torch.empty(0, dtype=torch.float64, device=host)
    require_memory(COPIES * (x.numel() + y.numel()), wide, what, "Pass fewer points, or their principal components.")
    with host, torch.no_grad(), full_precision(host), progress_of("align", progress) as tick:
        pairs, clouds = _checked_pairs(known, len(x), len(y)), [side.detach().to(host) for side in (x, y)]
        check_finite(x=clouds[0], y=clouds[1])
        source, target = map(shape_of, clouds)
        aligner = Aligner(source.coordinates, target.coordinates, pairs, seed, automatic(clouds), tick)
        found = aligner.solve()
        partners, factors = aligner.partners(found), linear_map(source, target, found.rows, found.columns)
    if found.agreement < aligner.least_agreement:
        warn(
            f"align found no alignment: its pairs keep {found.agreement:.0%} of near neighbours, and a right one keeps "
            f"at least {aligner.least_agreement:.0%}. Pass {'more' if pairs.numel() else 'about twenty'} pairs as "
            "known=(indices into x, indices into y), or check that x and y embed the same items."
        )
    return Alignment(partners.to(x.device), found.agreement, (source.centre, target.centre), *factors)


def _checked_pairs(known: Any, n: int, m: int) -> Tensor:
    """As `(2, k)` on the host."""
    if known is None:
        return torch.zeros(2, 0, dtype=torch.int64)
    try:
        rows, columns = (torch.as_tensor(side).cpu() for side in known)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"known must be a pair (indices into x, indices into y), got {known!r:.80}") from None
    if rows.ndim != 1 or rows.shape != columns.shape:
        raise ValueError(f"known must hold two lists of one length, got {tuple(rows.shape)} and {tuple(columns.shape)}")
    for place, (side, count) in enumerate([(rows, n), (columns, m)]):
        if len(side) and (side.is_floating_point() or side.is_complex() or side.dtype == torch.bool):
            raise TypeError(f"known[{place}] must hold integers, got {side.dtype}")
        if len(wrong := side[(side < 0) | (side >= count)]):
            raise ValueError(f"known[{place}] must hold indices from 0 to {count - 1}, got {int(wrong[0])}")
        if len(side.unique()) < len(side):
            raise ValueError(f"known[{place}] must name each point once, got {int(side.mode().values)} again")
    return torch.stack([rows.long(), columns.long()])
