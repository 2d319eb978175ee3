"""A search for the rotation R that best matches two clouds' third moments: the mean of <x R, y>^3 over all pairs.

That has many local maxima, most of them right in some axes and wrong in the rest. In the sum of two such rotations the
right parts add up and the wrong ones do not, so each generation climbs from sums of the last one's best.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lot._call.term import Tick
from torch_lot._runtime.algebra import nearest_rotation
from torch_lot._runtime.device import point_tiles, tile_entries
from torch_lot.alignment import tuning


def _third_moments(coordinates: Tensor) -> Tensor:
    """`(k, k, k)`, of unit norm."""
    deviations = coordinates.square().mean(0).sqrt()
    z = (coordinates * deviations ** (tuning.FLATTENING - 1)).nan_to_num(0, 0, 0)
    tiles = (z[run] for run in point_tiles(len(z), z.new_empty(z.shape[1] ** 2)))
    total = torch.stack([(part[:, :, None] * part[:, None]).flatten(1).T @ part for part in tiles]).sum(0)
    return (total / total.norm()).nan_to_num(0, 0, 0).view(3 * z.shape[1:])


def _climbed(x: Tensor, y: Tensor, starts: Tensor) -> tuple[Tensor, Tensor]:
    """Each step takes the rotation that is nearest to the gradient. Returns them with their scores."""
    k, rotations, scores = len(x), [], []
    for gradient in starts.split(max(tile_entries(x.device) // k**3, 1)):
        for _ in range(tuning.CLIMBING_STEPS):
            rotation = nearest_rotation(gradient)
            turned = rotation[:, None] @ (rotation @ y.view(k, -1)).view(-1, k, k, k)
            gradient = x.view(k, -1) @ turned.view(-1, k * k, k)
        rotations.append(rotation)
        scores.append((gradient * rotation).sum((1, 2)))
    return torch.cat(rotations), torch.cat(scores)


def _best_distinct(rotations: Tensor, scores: Tensor, count: int) -> tuple[Tensor, Tensor]:
    order = scores.argsort(descending=True, stable=True)
    flat = rotations[order].flatten(1)
    order = order[~((flat @ flat.T).triu(1) > tuning.SAME * rotations.shape[-1]).any(0)][:count]
    return rotations[order], scores[order]


def by_skewness(x: Tensor, y: Tensor) -> Tensor:
    """The signs that are right if y is a turned copy of x, so that the two have the same principal axes."""
    return torch.where((x**3).sum(0) * (y**3).sum(0) < 0, -1.0, 1.0).to(x.dtype).diag()


def best_rotations(
    x: Tensor, y: Tensor, mixing: float, stages: Sequence[tuple[int, int, int]], generator: torch.Generator, tick: Tick
) -> Tensor:
    """Between coordinates of one width, the best first."""

    def noise(count: int, k: int) -> Tensor:
        return torch.randn(count, k, k, generator=generator, dtype=x.dtype)

    found = None
    for axes, size, generations in stages:
        k = min(axes, x.shape[1])
        moments = _third_moments(x[:, :k]), _third_moments(y[:, :k])
        if found is None:
            ranks = torch.arange(2, k + 2, dtype=x.dtype).log()
            starts = noise(tuning.STARTS * size, k) * (-((ranks[:, None] - ranks) / mixing).square() / 2).exp()
        else:
            starts = pad(found, (0, k - found.shape[-1]) * 2)
        found, scores = _best_distinct(*_climbed(*moments, starts), size)
        for _ in range(generations):
            draws = torch.rand(2, size, generator=generator, dtype=torch.float64)
            draws[0].square_()  # one parent is most often among the best
            children = found[(draws * len(found)).long()].sum(0) + tuning.MUTATION / k**0.5 * noise(size, k)
            children, gains = _climbed(*moments, children)
            found, scores = _best_distinct(torch.cat([found, children]), torch.cat([scores, gains]), size)
            tick(1)
    assert found is not None
    return found
