"""Labels: their checks, and the points of each class. A negative label is no class."""

from typing import Any

import torch
from torch import Tensor

from torch_lot._runtime.checks import batch_shape, check_tensor

Labels = tuple[Tensor, Tensor]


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
