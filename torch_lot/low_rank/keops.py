"""The reference's pass over a factored cost, as KeOps lazy tensors. Nothing here is of size n x r.

A point is indexed by i and a component by j. KeOps sums over j, so sums over the points swap the two.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_lot._backends.keops import COLUMNS, POINT_WIDTH, padded, product, reduce
from torch_lot._runtime.device import least_log_share
from torch_lot.low_rank.factor import Logits


def _uncorrected(point: Any, field: Any, terms: Any) -> Any:
    """`terms` are a component's bias, its correction and its number."""
    return (point * field).sum(-1) + terms[0]


def _corrected(point: Any, scales: Any, field: Any, terms: Any) -> Any:
    """`scales` are a point's peak and its log-sum-exp less that."""
    return _uncorrected(point, field, terms) - scales[0] + terms[1]


def _share(least: float, field: Any, terms: Any, point: Any, scales: Any) -> Any:
    return ((_corrected(point, scales, field, terms) - scales[1] - least).relu() + least).exp()


def _operands(logits: Logits) -> tuple[Tensor, list[Tensor]]:
    assert logits.features is not None
    numbers = torch.arange(logits.bias.shape[-2], dtype=logits.bias.dtype, device=logits.bias.device)
    terms = torch.cat([logits.bias, logits.correction, numbers[:, None].expand_as(logits.bias)], -1)
    return padded(logits.features.mT, POINT_WIDTH), [padded(logits.field, POINT_WIDTH), terms]


def _scales(points: Tensor, components: list[Tensor]) -> Tensor:
    peaks = reduce(lambda *variables: _uncorrected(*variables).max(2), [points], components)
    rest = reduce(
        lambda *variables: _corrected(*variables).logsumexp(2), [points, peaks.repeat_interleave(2, -1)], components
    )
    return torch.cat([peaks, rest], -1)


def log_totals(logits: Logits) -> Tensor:
    """Each point's log-sum-exp, `(..., 1, n)`."""
    return _scales(*_operands(logits)).sum(-1).unsqueeze(-2)


def sums(logits: Logits, masses: Tensor, is_hard: bool, with_entropy: bool) -> list[Tensor]:
    """Q^T 1, Q^T features, the Gram matrix, and the sum of mass x share x log share."""
    (points, components), masses, nothing = _operands(logits), masses.mT, masses.new_zeros(())
    lifted = torch.cat([masses, masses * points[..., : logits.field.shape[-1]]], -1)
    if is_hard:
        nearest = reduce(lambda *variables: _uncorrected(*variables).argmax(2), [points], components).to(points.dtype)
        found = product(lambda terms, label: 1 - (terms[2] - label).abs().sign(), components[1:], [nearest], lifted)
        return [found[..., :1], found[..., 1:], nothing, nothing]

    scales, least = _scales(points, components), least_log_share(points.dtype)
    times = partial(product, partial(_share, least), components, [points, scales])
    found, grams, entropy = times(lifted), [], nothing
    for field, terms in zip(*(each.split(COLUMNS, -2) for each in components), strict=True):
        logs = points @ field.mT + terms[..., :1].mT - scales[..., :1] + terms[..., 1:2].mT - scales[..., 1:]
        band = logs.clamp_(least, 0).exp().mul_(masses)
        grams.append(times(band))
        entropy = entropy + (band * logs).sum((-2, -1), keepdim=True) if with_entropy else entropy
    gram = torch.cat(grams, -1)
    return [found[..., :1], found[..., 1:], (gram + gram.mT) / 2, entropy]
