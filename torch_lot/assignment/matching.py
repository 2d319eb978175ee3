"""Point-to-point matching."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lot._backends.choice import automatic
from torch_lot._call.labels import Labels, checked_labels, members_of_classes
from torch_lot._call.method import checked_clouds
from torch_lot._call.term import progress_of
from torch_lot._runtime.checks import (
    as_integer,
    broadcast,
    check_finite,
    check_flag,
    working_dtype,
)
from torch_lot._runtime.device import refuse_capture
from torch_lot._runtime.precision import full_precision
from torch_lot._runtime.torch_private import uncompiled
from torch_lot.assignment.any_cost import match_under
from torch_lot.assignment.schedule import match_all, match_whole
from torch_lot.costs.ground import Cosine, GroundCost, is_factored, resolve, unit_rows

# An error names at most this many classes.
NAMED_CLASSES = 10


@uncompiled
def match(
    x: Tensor,
    y: Tensor,
    *,
    cost: GroundCost = "sqeuclidean",
    labels: Labels | None = None,
    sweeps: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Tensor:
    """For each point of x, the index of its partner in y, so that the sum of the costs is least, or near it.

    Equal sizes give a permutation. With n > m, each point of y is used floor(n / m) or ceil(n / m) times. With n < m,
    none is used twice. Up to 1,024 points the matching is exact. Beyond, it takes O(n log n) time and linear memory.
    The work is done on the host.

    Args:
        cost: any that the losses take. A cost other than "sqeuclidean" and "cosine" is evaluated on the device of x,
            and is matched exactly up to a few thousand points. It may give +inf to forbid a pair.
        labels: the classes of x and of y, `(..., n)` and `(..., m)`. Pairs then stay within a class. A point with a
            negative label is left out, and in x its partner is -1.
        sweeps: how many times to improve the first matching; more never give a costlier one. None stops when they no
            longer pay.
        seed: fixes the result.
        progress: count the sweeps on a progress bar.

    Returns:
        Indices `(..., n)` on the device of x, for x `(..., n, d)` and y `(..., m, d)`. Batches broadcast.

    Example:
        >>> noise, data = torch.randn(5000, 2), torch.rand(5000, 2)
        >>> partners = data[match(noise, data)]
    """
    function = checked_clouds(resolve(cost), x, y, debias=False).function
    sweeps, seed = checked_options(sweeps, seed)
    check_flag("progress", progress)
    refuse_capture(x.device, "match")
    batch = broadcast(x.shape[:-2], y.shape[:-2])
    if labels is not None:
        batch, labels = checked_labels(labels, x, y)
    clouds = [side.detach().to("cpu").to(working_dtype(x, y)) for side in (x, y)]
    with torch.device("cpu"), progress_of("match", progress) as tick, full_precision(torch.device("cpu")):
        points = map(_on_the_sphere, clouds, (0, 1)) if isinstance(function, Cosine) else clouds
        xs, ys = (side.expand(*batch, -1, -1).reshape(-1, *side.shape[-2:]) for side in points)
        backend = automatic(clouds)

        def under_the_cost(u: Tensor, v: Tensor) -> Tensor:
            def start() -> Tensor:
                if u.shape[1] != v.shape[1]:
                    return torch.arange(len(u)) % len(v)
                return match_all([(u, v)], None, seed, backend, tick)[0]

            with full_precision(x.device):
                return match_under(function, u.to(x.device), v.to(x.device), start, sweeps, seed, tick)

        def each_of(problems: list[tuple[Tensor, Tensor]]) -> list[Tensor]:
            check_finite(x=clouds[0], y=clouds[1])
            if is_factored(function):
                return match_all(problems, sweeps, seed, backend, tick)
            return [under_the_cost(*pair) for pair in problems]

        if labels is None:
            found = match_whole(xs, ys, backend) if is_factored(function) else None  # None if not finite, too
            found = torch.stack(each_of([*zip(xs, ys, strict=True)])) if found is None else found
        else:
            classes, found = classes_to_match(labels), torch.full(xs.shape[:-1], -1)
            solved = each_of([(xs[item, rows], ys[item, columns]) for item, rows, columns in classes])
            for (item, rows, columns), own in zip(classes, solved, strict=True):
                found[item, rows] = columns[own]
    return found.view(*batch, x.shape[-2]).to(x.device)


def _on_the_sphere(points: Tensor, side: int) -> Tensor:
    """Half their squared distance is the cosine cost. Each side's zero vectors go to an axis of their own."""
    return torch.cat([unit_rows(points), pad((points == 0).all(-1, keepdim=True), (side, 1 - side))], -1)


def checked_options(sweeps: int | None, seed: int) -> tuple[int | None, int]:
    return None if sweeps is None else as_integer("sweeps", sweeps, 0), as_integer("seed", seed, 0) % 2**64


def classes_to_match(labels: Labels) -> list[tuple[int, Tensor, Tensor]]:
    """For each class of each batch item: the item, and the class's points in x and in y."""
    found = []
    for item, both in enumerate(zip(*labels, strict=True)):
        classes, (n, m) = members_of_classes(*both), (max(int((side >= 0).sum()), 1) for side in both)
        least, most = n // m, -(-n // m)
        wrong = [
            f"class {name} has {len(rows)} in x and {len(columns)} in y"
            for name, (rows, columns) in classes.items()
            if not least * len(columns) <= len(rows) <= most * len(columns)
        ]
        if wrong:
            times = f"{least} times " if least == most else f"{least} to {most} times "
            ratio = "" if n == m else "at most " if n < m else times
            where = f" in batch item {item}" if len(labels[0]) > 1 else ""
            listed = "; ".join(wrong[:NAMED_CLASSES]) + ("; ..." if len(wrong) > NAMED_CLASSES else "")
            raise ValueError(f"labels must give each class {ratio}as many points in x as in y, but{where} {listed}")
        found += [(item, *pair) for pair in classes.values() if len(pair[0])]
    return found
