"""The target's components, and how a stream's points are shared among them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.device import decomposed
from torch_lot.solvers.running import tuning


class Cells(NamedTuple):
    """The `centroids` `(r, p)` of the heads and their masses `g` `(r, 1)`; in high dimension, a `basis` `(d, q)` whose
    first p directions are the heads'."""

    centroids: Tensor
    g: Tensor
    basis: Tensor | None = None

    def products(self, z: Tensor) -> Tensor:
        return self.centroids @ self.heads(z).T

    def heads(self, z: Tensor) -> Tensor:
        return z if self.basis is None else z @ self.basis[:, : tuning.HEAD]


class Standard(NamedTuple):
    """Points `z` in standard units, with their `centre` `(1, d)` and `scale`."""

    z: Tensor
    centre: Tensor
    scale: Tensor


def standard(rows: Tensor) -> Standard:
    z = rows - (centre := rows.mean(0, keepdim=True))
    scale = torch.linalg.vector_norm(z).div_(math.sqrt(len(z))).add_(torch.finfo(z.dtype).tiny)
    return Standard(z.div_(scale), centre, scale)


def _spaced(z: Tensor, count: int, offset: int) -> Tensor:
    """`count` rows, evenly spaced from the `offset` on. They repeat if there are too few."""
    stride = max(len(z) // count, 1)
    rows = z[offset % stride :: stride]
    return (rows if len(rows) >= count else rows.repeat(math.ceil(count / len(rows)), 1))[:count]


def components_of(z: Tensor, rank: int, earlier: Cells | None, steps: int, offset: int) -> Cells:
    """By `steps` of subspace iteration and of k-means, from the `earlier` ones or from some of the points."""
    basis = None
    if z.shape[1] > tuning.HEAD:
        basis = _spaced(z, min(z.shape[1], tuning.SHARED), offset).T if earlier is None else earlier.basis
        for _ in range(steps):
            assert basis is not None
            product = torch.addmm(basis, z.T, z @ basis, beta=tuning.LEAST_VARIANCE, alpha=1 / len(z))
            basis = decomposed(torch.linalg.qr, product)[0]
    heads = z if basis is None else z @ basis[:, : tuning.HEAD]
    centroids = _spaced(heads, rank, offset)
    if earlier is not None:
        kept = earlier.centroids
        if basis is not None and earlier.basis is not None:
            kept = kept @ (earlier.basis[:, : tuning.HEAD].T @ basis[:, : tuning.HEAD])
        centroids = kept.where(earlier.g > tuning.LEAST_MASS / rank, centroids / 2)
    for _ in range(steps):
        logits = torch.addmm(centroids.square().sum(1, keepdim=True), centroids, heads.T, beta=-0.5)
        members = (logits == logits.amax(0)).to(z.dtype)
        counts = members.div_(members.sum(0)).sum(1, keepdim=True)  # ties share a point
        centroids = torch.addmm(centroids, members, heads, beta=tuning.LEAST_MASS) / (counts + tuning.LEAST_MASS)
    return Cells(centroids, (counts + 1) / (len(z) + rank), basis)


class Rule(NamedTuple):
    """A point's shares are the softmax of `prices` `(r, 1)` + <centroid, its head> / `temperature`."""

    prices: Tensor
    temperature: Tensor

    def shares(self, products: Tensor) -> Tensor:
        # Denormal shares would make every product slow.
        return torch.addcdiv(self.prices, products, self.temperature).softmax(0).clamp(min=tuning.LEAST_SHARE)


def shared_out(products: Tensor, g: Tensor, rule: Rule, sweeps: int) -> tuple[Tensor, Tensor]:
    """The rule's shares `(r, n)`, after Sinkhorn's `sweeps` towards the masses `g`; and each component's scaling."""
    kernel = rule.shares(products)
    scaling = g / kernel.sum(1, keepdim=True)
    for _ in range(sweeps - 1):
        scaling = g / (kernel @ (kernel.T @ scaling).reciprocal_())
    return kernel.mul_(scaling).div_(kernel.sum(0)), scaling


def fitted_rule(heads: Tensor, components: Cells) -> tuple[Tensor, Rule]:
    """The shares and the rule that give each component about its mass. The prices start as those of k-means."""
    products, (centroids, g, _) = components.centroids @ heads.T, components
    temperature = torch.linalg.vector_norm(products).mul_(tuning.TEMPERATURE / math.sqrt(products.numel()))
    temperature = temperature.add_(tuning.LEAST_VARIANCE)
    rule = Rule(centroids.square().sum(1, keepdim=True).div_(-2 * temperature), temperature)
    for _ in range(tuning.SUMMARY_ROUNDS):
        shares, scaling = shared_out(products, g, rule, tuning.SUMMARY_SWEEPS)
        rule = Rule(rule.prices + scaling.log_(), temperature)
    return shares, rule
