"""Labels: their checks, the points of each class, and a loss within each class. A negative label is no class."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_lot._call.inputs import checked_on_host, plan_shape
from torch_lot._call.method import Tensors, parsed
from torch_lot._frontend.packing import runs
from torch_lot._frontend.whole import METHODS, Call
from torch_lot._runtime.checks import batch_shape, check_tensor, working_dtype
from torch_lot._runtime.device import refuse_capture, tile_entries
from torch_lot._runtime.records import listed, sent
from torch_lot._runtime.sampling import added_at
from torch_lot._runtime.torch_private import uncompiled
from torch_lot.solution import Solution, warn

Labels = tuple[Tensor, Tensor]
# An error names at most this many classes.
NAMED_CLASSES = 10


def as_labels(name: str, labels: Any) -> Tensor:
    try:
        return labels if isinstance(labels, Tensor) else torch.as_tensor(labels, device="cpu")
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a tensor, an array or a list of numbers, got {labels!r:.60}") from None


def as_pair(labels: Any) -> Labels:
    if not isinstance(labels, tuple | list) or len(labels) != 2:
        raise TypeError(f"labels must be a pair of tensors, (of x, of y), got {type(labels).__name__}")
    return as_labels("labels[0]", labels[0]), as_labels("labels[1]", labels[1])


def checked_labels(labels: Labels, x: Tensor, y: Tensor) -> tuple[torch.Size, Labels]:
    """The batch shape of the call, and both sides' labels on the host, with one flat batch dimension."""
    labels = as_pair(labels)
    shapes = {"x": x.shape[:-2], "y": y.shape[:-2]}
    for side, (given, cloud) in enumerate(zip(labels, (x, y), strict=True)):
        check_tensor(name := f"labels[{side}]", given)
        if given.shape[-1:] != cloud.shape[-2:-1]:
            raise ValueError(f"{name} must have shape (..., {cloud.shape[-2]}), got {tuple(given.shape)}")
        if given.is_floating_point() and given.isnan().any():
            raise ValueError(f"{name} must name a class for each point, got NaN")
        shapes[name] = given.shape[:-1]
    batch = batch_shape(shapes)
    of_x, of_y = (side.detach().cpu().expand(*batch, -1).reshape(-1, side.shape[-1]) for side in labels)
    return batch, (of_x, of_y)


def members_of_classes(of_x: Tensor, of_y: Tensor) -> dict[Any, tuple[Tensor, Tensor]]:
    """Each class's points in x and in y."""
    names, codes = torch.cat([of_x, of_y]).unique(return_inverse=True)
    rows, columns = (
        side.argsort(stable=True).split(side.bincount(minlength=len(names)).tolist())
        for side in codes.split([len(of_x), len(of_y)])
    )
    return {name: (i, j) for name, i, j in zip(names.tolist(), rows, columns, strict=True) if name >= 0}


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


@uncompiled
def within_classes(call: Call, tensors: Tensors, labels: Any, values_of: Callable[[Tensors], Tensor]) -> Tensor:
    """The mean of the classes' own values, weighted by x's mass in each. Every class of every item is a batch item."""
    (x, y, a, b), method = tensors, parsed(METHODS[call.solver], call.keywords)
    if call.keywords.get("process_group") is not None or isinstance(call.keywords.get("init"), Solution):
        raise ValueError("labels must be None with a process_group or a Solution as init, got a pair of them")
    batch = plan_shape(method.sources(x, y), (a, b), method)[:-2]
    refuse_capture(x.device, "a loss with labels", "Give each class a batch item, with weights of 0 for padding.")
    batch, labels = checked_labels(labels, x.expand(*batch, -1, -1), y)
    clouds = [side.expand(*batch, -1, -1).reshape(-1, side.shape[-1]) for side in (x, y)]
    given = {name: side.expand(*batch, -1) for name, side in (("a", a), ("b", b)) if side is not None}
    on_host = dict(zip(given, checked_on_host(**given), strict=True)) if given else {}
    with torch.device("cpu"):
        items, sides = _classes(labels, [on_host.get(name) for name in "ab"], 2 if call.is_split else 1)
        rows, columns = (listed(side.sizes) for side in sides)
        groups = runs(rows, columns, tile_entries(x.device), sys.maxsize) if rows else []
        tables: list[Any] = [(items[group], *(side.table(group) for side in sides)) for group in groups]
        if len(items.unique()) < batch.numel():
            wanted = "two points" if call.is_split else "a point"
            warn(f"labels give no class {wanted} in both x and y, so the loss is 0", RuntimeWarning)
    dtype = working_dtype(x, y)
    # An item with no class still has a gradient, of 0.
    total = (clouds[0][:0].sum() + clouds[1][:0].sum()).to(dtype).expand(batch.numel())
    mass = torch.zeros_like(total)
    for own, *places in sent((*tables,), x.device):
        points = [cloud[rows] for cloud, (rows, _) in zip(clouds, places, strict=True)]
        weights = [
            given[name].reshape(-1)[rows].where(is_member, False) if name in given else is_member.to(dtype)
            for name, (rows, is_member) in zip("ab", places, strict=True)
        ]
        shares = weights[0].sum(-1).to(dtype)
        # With rho the total mass matters, and each class has that of its whole cloud.
        weights = [
            side / side.sum(-1, True) * (given[name].reshape(len(total), -1).sum(-1, True)[own] if name in given else 1)
            for name, side in zip("ab", weights, strict=True)
        ]
        total = total + added_at(shares * values_of((*points, *weights)), own, len(total))
        mass = mass + added_at(shares, own, len(mass))
    return (total / mass.where(mass != 0, 1)).view(batch)


class _Members(NamedTuple):
    """One side's points, in an `order` that has each class's `sizes` of them from its `starts` on."""

    order: Tensor
    starts: Tensor
    sizes: Tensor

    def table(self, classes: list[int]) -> tuple[Tensor, Tensor]:
        """A row of points for each class, padded with its first, and which of them are not padding."""
        sizes = self.sizes[classes, None]
        is_member = (places := torch.arange(int(sizes.max()))) < sizes
        return self.order[self.starts[classes, None] + places * is_member], is_member


def _classes(labels: Labels, weights: list[Tensor | None], least: int) -> tuple[Tensor, list[_Members]]:
    """Those that have at least `least` weighted points on both sides: their batch items, and each side's members."""
    names, codes = torch.cat(labels, -1).unique(return_inverse=True)
    keys, codes = (codes + len(names) * torch.arange(len(codes))[:, None]).unique(return_inverse=True)
    sides, is_kept = [], names[keys % len(names)] >= 0
    for own, given in zip(codes.split([side.shape[-1] for side in labels], -1), weights, strict=True):
        own, sizes = own.flatten(), own.flatten().bincount(minlength=len(keys))
        is_kept &= (sizes if given is None else own[given.flatten() != 0].bincount(minlength=len(keys))) >= least
        sides.append(_Members(own.argsort(stable=True), sizes.cumsum(0) - sizes, sizes))
    return keys[is_kept] // len(names), [
        _Members(order, starts[is_kept], sizes[is_kept]) for order, starts, sizes in sides
    ]
