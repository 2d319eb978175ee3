"""Transport under the joint cost, and what is remembered of the points."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lot._runtime.autograd import gradient_only
from torch_lot._runtime.device import point_tiles
from torch_lot._runtime.records import Pair
from torch_lot.adaptation import tuning
from torch_lot.costs.norms import squared_factors
from torch_lot.running.memory import Memory


class Domains(NamedTuple):
    """Each row has a point's features, and then the `summary` of its label or guess."""

    source: Memory
    target: Memory


@dataclass
class Counts:
    """The points seen, and the model's `outputs`. `task` is 1 for classification, and 2 for regression."""

    source: int = 0
    target: int = 0
    outputs: int = 0
    task: int = 0


class Labelled(NamedTuple):
    """`features` with their `outputs`: a label's probabilities, a guess's log ones, or a regression's numbers."""

    features: Tensor
    outputs: Tensor

    def summary(self, width: int, is_regression: bool) -> Tensor:
        """Rows to remember, whose length does not depend on the number of classes: only the likeliest are kept."""
        outputs = self.outputs
        if not is_regression and outputs.shape[1] > width:
            scores, classes = outputs.topk(width // 2)
            outputs = torch.cat([scores, classes.to(scores.dtype)], 1)
        return torch.cat([self.features, pad(outputs, (0, width - outputs.shape[1]))], 1)

    def followed_by(self, remembered: Tensor, length: int) -> "Labelled":
        """In a plan on `length` points, each is lighter than in its batch. So the batch's gradient is scaled up."""
        (count, dimension), outputs = self.features.shape, self.outputs.shape[1]
        features, past = remembered.flip(0).to(self.features.dtype).tensor_split([dimension], 1)
        if outputs > past.shape[1]:  # the other classes get the least score that was kept
            scores, classes = past[:, : past.shape[1] // 2 * 2].chunk(2, 1)
            past = scores[:, -1:].repeat(1, outputs).scatter_(1, classes.round().long().clamp_(0, outputs - 1), scores)
        gain = max(min(length, count + len(past)) / count, 1)
        own = (each.detach() + gain * gradient_only(each) for each in self)
        return Labelled(*map(torch.cat, zip(own, (features, past[:, :outputs]), strict=True)))


def joint_cost(
    source: Labelled, target: Labelled, count: int, is_regression: bool, transport: Callable[..., Tensor]
) -> Tensor:
    """Of the best plan of mass 1 to the first `count` target points. The others only smooth their guesses.

    The unbalanced plan of `transport` is the same one, at a mass of exp(-cost / K). Its value is K (1 - mass), which is
    flat once the domains are far apart.
    """
    totals = torch.ones_like(source.outputs[:, :1]) if is_regression else source.outputs.detach().sum(1, keepdim=True)
    is_labelled = totals != 0
    weights = is_labelled.where(is_labelled.any(), True).to(totals.dtype)
    weights = weights / weights.sum()
    left, right = _standardised(source.features, target.features, weights, count)
    with torch.no_grad():
        tiles, halves = point_tiles(count, right[:, 0]), right.square().sum(1) / 2
        gains = (right[:count][run] @ right.T - halves for run in tiles)
        nearest = torch.cat([each.topk(min(tuning.NEIGHBOURS, len(right)))[1] for each in gains])
    guesses, zero = target.outputs[nearest].mean(1), left.new_zeros(())
    of_features = squared_factors(zero, left, right[:count])
    of_labels = -source.outputs / totals.where(is_labelled, 1), guesses
    if is_regression:
        of_labels = squared_factors(zero, *_standardised(source.outputs, guesses, weights, count))
    rows = torch.cat([tuning.FEATURES * of_features[0], tuning.GUESSES * of_labels[0]], 1)
    columns = torch.cat([of_features[1], of_labels[1]], 1)
    # Less the least cost, the mass cannot underflow.
    with torch.no_grad():
        cheapest = torch.cat([(rows[run] @ columns.T).amin(1) for run in point_tiles(len(rows), columns[:, 0])])
        least = cheapest.where(weights[:, 0] != 0, torch.inf).amin()
    value = transport(pad(rows, (0, 1), value=1.0), torch.cat([columns, -least.expand(count, 1)], 1), weights[:, 0])
    k = 2 * tuning.RHO + tuning.EPSILON
    return tuning.WEIGHT * is_labelled.any() * (least - k * torch.log1p(-value / k))


def _standardised(left: Tensor, right: Tensor, weights: Tensor, count: int) -> Pair:
    """About one centre, and over the spread of the points in the plan. Its gradient counts, or shrinking would pay."""
    centre = (weights * left).sum(0)
    left, right = left - centre, right - centre
    variance = ((weights * left.square()).sum() + variance_of(right[:count])) / 2
    # Where neither side has any spread, the distance between them is the only scale.
    variance = variance.where(variance > 0, right[0].detach().square().sum())
    unit = variance.clamp(min=torch.finfo(left.dtype).tiny).sqrt()
    return left / unit, right / unit


def variance_of(rows: Tensor) -> Tensor:
    return rows.var(0, correction=0).sum()


def products(left: Tensor, right: Tensor) -> Tensor:
    return left @ right.mT
