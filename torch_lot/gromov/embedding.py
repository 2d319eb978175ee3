"""A space in a few coordinates, which is how the start sees it.

Centred, A is about Z diag(signs) Z^T, and its row means are u. Of a plan, the distortion then sees only the *alignment*
M = Z^T P Z', as -2 |M|^2 (with the signs) - 4 u^T P u'. All of this needs only products with A, and no coordinates.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.algebra import leading_subspace
from torch_lot._runtime.device import decomposed
from torch_lot._runtime.records import Pair
from torch_lot._runtime.sampling import draw, noise
from torch_lot.gromov import tuning
from torch_lot.gromov.spaces import Space


class Embedding(NamedTuple):
    """Z, its `signs` and the centred row `means` u, on points of these `weights`, which are the `rows` of a space."""

    coordinates: Tensor
    signs: Tensor
    means: Tensor
    weights: Tensor
    rows: Tensor

    @property
    def bordered(self) -> Tensor:
        """Z, with u as a last column."""
        return torch.column_stack([self.coordinates, self.means])

    @property
    def variances(self) -> Tensor:
        return self.weights @ self.coordinates.square()

    @property
    def squares(self) -> Tensor:
        """Its own part of any plan's distortion."""
        moments = self.coordinates.T @ (self.weights[:, None] * self.coordinates)
        return self.signs @ moments.square() @ self.signs + 2 * self.weights @ self.means.square()

    def sampled(self, count: int, seed: int) -> "Embedding":
        """Evenly along the first coordinate, which gives clusters nearer their true masses than chance would."""
        if len(self.rows) <= count:
            return self
        order = self.coordinates[:, 0].argsort(stable=True)
        rows = order[draw(self.weights[order], count, seed)]
        weights = self.weights.new_full((count,), 1 / count)
        return Embedding(self.coordinates[rows], self.signs, self.means[rows], weights, rows)


def embedded(space: Space, seed: int) -> Embedding:
    """Classical scaling, by subspace iteration on the weighted, centred cost."""
    a = space.shares
    roots = a.sqrt()[:, None]

    def centred_times(basis: Tensor) -> Tensor:
        product = space.both_ways(roots * basis - a[:, None] * (roots.T @ basis))
        return product - a @ product

    basis = noise(a, min(tuning.COORDINATES, len(a)), seed).T.to(a.dtype) - 0.5
    basis = leading_subspace(lambda basis: roots * centred_times(basis), basis, tuning.COORDINATE_ROUNDS)
    product = centred_times(basis)
    values, vectors = decomposed(torch.linalg.eigh, (basis.T @ (roots * product)).nan_to_num(0, 0, 0))
    sizes, order = values.abs().sort(descending=True)
    scales = sizes.rsqrt().where(sizes > tuning.LEAST_VARIANCE * sizes[0], 0)
    coordinates, means = product @ vectors[:, order] * scales, space.both_ways(a[:, None])[:, 0]
    # The third moment fixes each axis's direction, so that the guesses do not depend on the order of the points.
    coordinates = coordinates * torch.where(a @ coordinates**3 < 0, -1, 1)
    return Embedding(coordinates, values[order].sign(), means - a @ means, a, torch.arange(len(a), device=a.device))


def without_empty_axes(side: Embedding) -> Embedding:
    count = max(int((side.variances > 0).sum()), 1)
    return side._replace(coordinates=side.coordinates[:, :count], signs=side.signs[:count])


def all_signs(axes: int, device: torch.device) -> Tensor:
    """`(2^axes, axes)`: every choice of 1 or -1 for each axis."""
    return 1 - 2 * (torch.arange(2**axes, device=device)[:, None] >> torch.arange(axes, device=device) & 1)


def slope_at(alignments: Tensor, x: Embedding, y: Embedding) -> Pair:
    left = x.coordinates @ (x.signs[:, None] * alignments * y.signs)
    left = -4 * torch.cat([left, x.means[:, None].expand(*left.shape[:-1], 1)], -1)
    return left, y.bordered.expand(*left.shape[:-2], -1, -1)


def distortions_at(moments: Tensor, x: Embedding, y: Embedding) -> Tensor:
    """From M, bordered by the products with u and u'."""
    return x.squares + y.squares - 2 * x.signs @ moments[..., :-1, :-1].square() @ y.signs - 4 * moments[..., -1, -1]
