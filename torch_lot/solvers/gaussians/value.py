"""The mixture distance at a solved plan, its gradient with that plan frozen, and its maps."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torch_lot._runtime.autograd import Gradients, wants_gradient
from torch_lot._runtime.device import require_memory
from torch_lot._runtime.numbers import Number
from torch_lot.costs.factored import FactoredCost
from torch_lot.solvers.gaussians.bures import diagonal_overlap, overlap
from torch_lot.solvers.gaussians.map import posterior_temperature, tempered_slopes
from torch_lot.solvers.gaussians.mixture import Cloud, Slopes, head_directions, mixture_of, pulls
from torch_lot.solvers.low_rank.extension import AffineMaps
from torch_lot.solvers.low_rank.factor import Factor
from torch_lot.solvers.low_rank.solve import LowRankResult
from torch_lot.solvers.low_rank.tuning import SQUARE_ARRAYS
from torch_lot.solvers.low_rank.value import entropies, marginal_penalties
from torch_lot.solvers.term import Term


class GaussianPairs:
    """The two mixtures of a plan for a factored cost, and their overlaps."""

    @torch.no_grad()
    def __init__(self, result: LowRankResult) -> None:
        inputs, pairing, options = result.inputs, result.pairing, result.problem.options
        assert isinstance(inputs.cost, FactoredCost) and pairing.summary is not None and pairing.origin is not None
        self.result, self.cost, self.summary, self.options = result, inputs.cost, pairing.summary, options
        self.means, rows = self.summary.means + pairing.origin, [tensor.detach() for tensor in self.cost.tensors]
        origins = ((pairing.g * self.means).sum(-2, keepdim=True) / pairing.g.sum(-2, keepdim=True)).to(rows[0].dtype)
        basis = head_directions(pairing.factors, rows, self.means, options.seed, inputs.pool)
        entries = SQUARE_ARRAYS * pairing.g.numel() * (rows[0] if basis is None else basis).shape[-1] ** 2
        require_memory(entries, pairing.g, f"moments=2 at rank={options.rank}", "Use a lower rank or a smaller batch.")

        self.clouds = [Cloud.of(rows[side], pairing.factors[side], origins[side], basis) for side in (0, 1)]
        self.mixtures = x, y = [mixture_of(cloud, inputs.backend) for cloud in self.clouds]
        heads = overlap(torch.stack([x.scatters, y.scatters]))
        self.head_overlaps = self.overlaps = heads.value
        self.slopes = [Slopes(side, None) for side in heads.slopes]
        if x.tail_scatters is not None and y.tail_scatters is not None:
            tails = diagonal_overlap(torch.stack([x.tail_scatters, y.tail_scatters]))
            self.overlaps = heads.value + tails.value
            self.slopes = [Slopes(*side) for side in zip(heads.slopes, tails.slopes, strict=True)]

    def term(self) -> Term:
        """Epsilon only softens the plan: with its entropy, equal clouds would not give 0."""
        result, cost, traces = self.result, self.cost, self.mixtures[0].traces + self.mixtures[1].traces
        between = (self.summary.g * cost.entry(*self.summary.means))[..., 0]
        value = (between + cost.CURVATURE * traces - abs(cost.INNER) * self.overlaps).sum(-1).relu()
        if not self.options.balanced:
            value = value + result.inputs.pool.sum(marginal_penalties(result.inputs, result.pairing, self.options))
        return result.term._replace(value=value, differentiate=self._differentiate)

    def maps(self) -> list[AffineMaps]:
        """From the rows of x to those of y, and back."""
        temperature = posterior_temperature(self.mixtures, self.head_overlaps, self.summary.g)
        sharpness = self.result.descent.iterate.point.sharpness
        softening = 1 / (abs(self.cost.INNER) * temperature * sharpness).clamp(min=1)
        # Under a cost of +<u, v>, a row is sent against its own direction.
        sign, found = -1 if self.cost.INNER > 0 else 1, []
        for side, (cloud, slopes) in enumerate(zip(self.clouds, self._tempered, strict=True)):
            heads, tails = (None if part is None else (sign * part).to(cloud.rows.dtype) for part in slopes)
            assert heads is not None
            means = self.means[side].to(heads.dtype)
            linear = AffineMaps(cloud.origin, cloud.basis, heads, tails, torch.zeros_like(means), softening)
            found.append(replace(linear, offsets=self.means[1 - side].to(heads.dtype) - linear.of_own(means)))
        return found

    @cached_property
    def _tempered(self) -> list[Slopes]:
        inputs, g = self.result.inputs, self.summary.g
        squares = inputs.pool.sum_all(*(side.shares.square().sum(-1) for side in inputs.weights))
        counts = g / (g.sum(-2, keepdim=True) * torch.maximum(*squares)[..., None, None])
        return tempered_slopes(self.mixtures, counts, g)

    def _pulls(self, side: int, cloud: Cloud, slopes: Slopes) -> Iterator[tuple[slice, Tensor, Tensor]]:
        return pulls(cloud, self.mixtures[side], slopes, self.result.inputs.backend)

    def _differentiate(self, gradients: Gradients, scale: Number) -> None:
        result, both = self.result, self.result.inputs.weights
        result.pairing.differentiate(gradients, scale)
        of_plan = result.weight_gradients() if any(side.needs_gradient for side in both) else []
        for side, (points, cloud, weights) in enumerate(zip(self.cost.tensors, self.clouds, both, strict=True)):
            if not (wants_gradient(points) or weights.needs_gradient):
                continue
            forms, masses = torch.empty_like(weights.shares), -abs(self.cost.INNER) * scale * cloud.factor.mass.mT
            for run, pull, form in self._pulls(side, cloud, self.slopes[side]):
                forms[..., run] = form
                if wants_gradient(points):
                    gradients.of(points)[..., run, :].addcmul_(pull, masses[..., run, :])
            if weights.needs_gradient:
                found = self._weight_gradient(side, of_plan[side][..., 0, :], forms)
                weights.add_gradient(gradients, found, scale, self.options.balanced, result.inputs.pool)

    def _weight_gradient(self, side: int, of_plan: Tensor, forms: Tensor) -> Tensor:
        """Each point keeps its shares and, with `rho`, the ratio of its mass to its weight."""
        cloud, epsilon, half = self.clouds[side], self.options.epsilon, abs(self.cost.INNER) / 2
        saving = half * forms + (epsilon * entropies(cloud.factor)[..., 0, :] if epsilon > 0 else 0)
        if (empty := self.result.inputs.weights[side].empty) is not None:
            rows = empty.cost.tensors[0].to(cloud.rows.dtype)
            costs = self.cost.over(self.means[1 - side], rows.to(self.means.dtype)).to_dense()
            shares = (self.result.bias(side) - self.result.descent.iterate.point.sharpness * costs).softmax(-2)
            bins = Cloud.of(rows, Factor((shares.to(rows.dtype),), cloud.factor.mass), cloud.origin, cloud.basis)
            of_bins = torch.cat([form for *_, form in self._pulls(side, bins, self._tempered[side])], -1)
            saving = (half * of_bins).to(saving.dtype).nan_to_num(0, 0, 0).where(empty.mask, saving)
        # The plan's own gradient is rho (1 - ratio).
        return of_plan - saving * (1 - of_plan / self.options.rhos[side])
