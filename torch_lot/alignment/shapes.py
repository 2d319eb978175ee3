"""A cloud without its place and scale, in its principal axes; and what two paired clouds have in common."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.device import point_tiles
from torch_lot._runtime.records import Pair
from torch_lot.alignment import tuning


class Shape(NamedTuple):
    """The `rows` are the points less the `centre`, over the `size`. `coordinates` are those of their directions."""

    centre: Tensor
    size: float
    rows: Tensor
    coordinates: Tensor


def directions(rows: Tensor) -> Tensor:
    return rows / (rows.square().sum(1, keepdim=True) + tuning.SOFTNESS).sqrt()


def shape_of(points: Tensor) -> Shape:
    points = points.double()
    centre = points.mean(0)
    for _ in range(tuning.CENTRE_ROUNDS):
        distances = torch.linalg.vector_norm(points - centre, dim=1)
        size = float(distances[distances > 0].median().nan_to_num(1.0))
        weights = (tuning.FAR * size / distances).clamp(max=1)
        centre = weights @ points / weights.sum()
    rows = (points - centre) / size
    z = directions(rows)
    z = z - z.mean(0)
    is_tall = len(z) > z.shape[1]
    variances, vectors = (each.flip(-1) for each in torch.linalg.eigh(z.T @ z if is_tall else z @ z.T))
    count = min(max(int((variances > tuning.LEAST_VARIANCE * variances[0]).sum()), 1), tuning.WIDTHS[-1])
    coordinates = z @ vectors[:, :count] if is_tall else vectors[:, :count] * variances[:count].relu().sqrt()
    return Shape(centre, size, rows, coordinates.float())


def linear_map(x: Shape, y: Shape, rows: Tensor, columns: Tensor) -> Pair:
    """The best rotation for these pairs, in the clouds' own axes and units, as a product of two thin matrices.

    It drops what the pairs do not span.
    """
    sides = directions(x.rows[rows]).T, directions(y.rows[columns]).T
    # A side with more dimensions than points is taken in a basis of its points.
    (of_x, u), (of_y, v) = (torch.linalg.qr(z) if len(z) > len(rows) else (None, z) for z in sides)
    left, singular, right = torch.linalg.svd(u @ v.T, full_matrices=False)
    left = left * (singular > tuning.LEAST_VARIANCE * singular[0]) * (y.size / x.size)
    return left if of_x is None else of_x @ left, right if of_y is None else right @ of_y.T


def agreement(x: Tensor, y: Tensor) -> float:
    """The share of a row's nearest neighbours in x that are also its nearest in y."""
    count = min(max(len(x) // tuning.POINTS_PER_NEIGHBOUR, 1), tuning.NEIGHBOURS, len(x) - 1)
    if count == 0:
        return 1.0
    asked = torch.arange(0, len(x), max(len(x) // tuning.SAMPLE, 1))
    kept = 0
    halves = [z.square().sum(1) / 2 for z in (x, y)]
    for run in point_tiles(len(asked), halves[0]):
        of_x, of_y = (
            (half - z[asked[run]] @ z.T).scatter_(1, asked[run, None], torch.inf)
            for z, half in zip((x, y), halves, strict=True)
        )
        nearest, others = (each.topk(count, largest=False).indices for each in (of_x, of_y))
        kept += int((nearest[:, :, None] == others[:, None]).sum())
    return kept / (count * len(asked))
