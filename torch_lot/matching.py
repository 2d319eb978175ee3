"""Point-to-point matching, and pairs for flow matching."""

from typing import Any

import torch
from torch import Tensor

from torch_lot._backends.choice import automatic
from torch_lot._frontend.classes import Labels, checked_labels, members_of_classes
from torch_lot._frontend.outcome import progress_of
from torch_lot._runtime.checks import (
    as_integer,
    check_choice,
    check_flag,
    check_matrices,
    check_same_width,
    check_tensor,
    working_dtype,
)
from torch_lot._runtime.precision import full_precision
from torch_lot._runtime.storing import Stored
from torch_lot.solvers.matching.schedule import match_all, match_whole


@torch.compiler.disable
def match(
    x: Tensor,
    y: Tensor,
    *,
    labels: Labels | None = None,
    sweeps: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Tensor:
    """For each point of x, the index of its partner in y, so that the sum of squared distances is near its least.

    Equal sizes give a permutation. With n > m, each point of y is used floor(n / m) or ceil(n / m) times. Up to 1,024
    points the matching is exact. Beyond, it takes O(n log n) time and linear memory. The work is done on the host.

    Args:
        labels: the classes of x and of y, `(..., n)` and `(..., m)`. Pairs then stay within a class.
        sweeps: how many times to improve the first matching; more never give a dearer one. None stops when they no
            longer pay.
        seed: fixes the result.
        progress: count the sweeps on a progress bar.

    Shape:
        x `(..., n, d)` and y `(..., m, d)`, with n >= m, give `(..., n)`. Batch dimensions broadcast.

    Example:
        >>> noise, data = torch.randn(5000, 2), torch.rand(5000, 2)
        >>> partners = data[match(noise, data)]
    """
    check_matrices(x=x, y=y)
    check_same_width(x=x, y=y)
    sweeps, seed = _checked_options(sweeps, seed)
    check_flag("progress", progress)
    n, m = x.shape[-2], y.shape[-2]
    if n < m:
        raise ValueError(
            f"x must have at least as many points as y, got {n} and {m}. Call match(y, x), which gives each point of "
            f"y a partner in x, or pass {n} points of y."
        )
    batch = torch.broadcast_shapes(x.shape[:-2], y.shape[:-2])
    if labels is not None:
        batch, labels = checked_labels(labels, x, y)
    clouds = [side.detach().to("cpu").to(working_dtype(x, y)) for side in (x, y)]
    for name, cloud in zip("xy", clouds, strict=True):
        if not cloud.sum().isfinite() and not (is_finite := cloud.isfinite().all(-1)).all():
            raise ValueError(f"{name} must be finite, got NaN or infinity at {(~is_finite).nonzero()[0].tolist()}")

    with torch.device("cpu"), progress_of("match", progress) as tick, full_precision(torch.device("cpu")):
        xs, ys = (cloud.expand(*batch, -1, -1).reshape(-1, *cloud.shape[-2:]) for cloud in clouds)
        backend = automatic(clouds)
        if labels is None:
            whole = match_whole(xs, ys, backend)
            found = (
                torch.stack(match_all([*zip(xs, ys, strict=True)], sweeps, seed, backend, tick))
                if whole is None
                else whole
            )
        else:
            classes = members_of_classes(labels)
            problems = [(xs[item, rows], ys[item, columns]) for item, rows, columns in classes]
            found = torch.empty(xs.shape[:-1], dtype=torch.int64)
            for (item, rows, columns), own in zip(
                classes, match_all(problems, sweeps, seed, backend, tick), strict=True
            ):
                found[item, rows] = columns[own]
    return found.view(*batch, n).to(x.device)


def _checked_options(sweeps: int | None, seed: int) -> tuple[int | None, int]:
    return None if sweeps is None else as_integer("sweeps", sweeps, 0), as_integer("seed", seed, 0) % 2**64


class OTPlanSampler(Stored, kind="plan sampler"):
    """Pairs noise with data by `match`. Assign it to a torchcfm matcher's `ot_sampler`.

    Every point is used exactly once. If the two batches differ in size, the larger one's points are, and the smaller
    one's repeat evenly.

    Args:
        method: "exact", as in torchcfm.
        within_labels: in `sample_plan_with_labels`, keep pairs within a class, as a conditional model needs. If only
            one side has labels, the other side's points are dealt out among its classes.
        sweeps, seed: those of `match`.

    Example:
        >>> noise, images = OTPlanSampler().sample_plan(torch.randn(64, 3, 8, 8), torch.rand(64, 3, 8, 8))
    """

    def __init__(
        self, method: str = "exact", *, within_labels: bool = False, sweeps: int | None = None, seed: int = 0
    ) -> None:
        check_choice("method", method, ["exact"])
        check_flag("within_labels", within_labels)
        self.within_labels = within_labels
        self.sweeps, self.seed = _checked_options(sweeps, seed)

    def sample_plan(self, x0: Tensor, x1: Tensor, replace: bool = True) -> tuple[Tensor, Tensor]:
        """`x0` and `x1`, each `(batch, ...)`, reordered into pairs. `replace` is torchcfm's, and is ignored."""
        return self.sample_plan_with_labels(x0, x1)[:2]

    def sample_plan_with_labels(
        self, x0: Tensor, x1: Tensor, y0: Any = None, y1: Any = None, replace: bool = True
    ) -> tuple[Tensor, Tensor, Tensor | None, Tensor | None]:
        """The same, followed by the labels `y0` and `y1` in their points' new order, or None."""
        points = _rows("x0", x0), _rows("x1", x1)
        check_matrices(x0=points[0], x1=points[1])
        check_same_width(x0=points[0], x1=points[1])
        for name, given, own in ("y0", y0, x0), ("y1", y1, x1):
            if given is not None and len(given) != len(own):
                raise ValueError(f"{name} must have a label for each of the {len(own)} points, got {len(given)}")
        sides = slice(None, None, 1 if len(x0) >= len(x1) else -1)
        (larger, smaller), labels = points[sides], self._classes(x0, x1, y0, y1)
        partners = match(larger, smaller, labels=labels and labels[sides], sweeps=self.sweeps, seed=self.seed)
        rows, columns = (torch.arange(len(larger), device=partners.device), partners)[sides]
        return x0[rows], x1[columns], _taken(y0, rows), _taken(y1, columns)

    def _classes(self, x0: Tensor, x1: Tensor, y0: Any, y1: Any) -> Any:
        if not self.within_labels or (y0 is None and y1 is None):
            return None
        if (y0 is None or y1 is None) and len(x0) != len(x1):
            raise ValueError(
                f"with labels for one side only, x0 and x1 must be of one size, got {len(x0)} and {len(x1)}"
            )
        given = [torch.as_tensor(side).cpu() for side in (y1 if y0 is None else y0, y0 if y1 is None else y1)]
        if given[0].ndim == 1:
            return tuple(given)
        # One-hot rows, or embeddings: each distinct row is a class.
        return torch.cat(given).flatten(1).unique(dim=0, return_inverse=True)[1].split([len(x0), len(x1)])


def _rows(name: str, points: Tensor) -> Tensor:
    check_tensor(name, points)
    if points.ndim == 0:
        raise ValueError(f"{name} must have shape (batch, ...), got a scalar")
    return points.unsqueeze(-1).flatten(1)


def _taken(labels: Any, index: Tensor) -> Any:
    if labels is None:
        return None
    if isinstance(labels, list | tuple):
        return [labels[place] for place in index.tolist()]
    return labels[index.to(labels.device) if isinstance(labels, Tensor) else index.cpu().numpy()]
