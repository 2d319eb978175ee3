"""The mixture distance at a solved plan, its gradient with that plan frozen, and its maps."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torch_lot._call.term import Term
from torch_lot._runtime.autograd import Gradients, Scale, wants_gradient
from torch_lot._runtime.device import require_memory, widest_float
from torch_lot._runtime.pool import ALONE
from torch_lot.costs.ground import unit_rows
from torch_lot.costs.norms import SQUARED
from torch_lot.costs.on_points import CostFunction
from torch_lot.costs.operators import FactoredCost
from torch_lot.gaussians.bures import diagonal_overlap, overlap
from torch_lot.gaussians.map import posterior_temperature, tempered_slopes
from torch_lot.gaussians.mixture import Cloud, Slopes, head_directions, mixture_of, pulls
from torch_lot.gaussians.tuning import LEAST_SPREAD, POOLED_DIMENSION, WHOLE_DIMENSION
from torch_lot.low_rank.extension import AffineMaps
from torch_lot.low_rank.factor import Factor, Factors
from torch_lot.low_rank.options import LowRankOptions
from torch_lot.low_rank.solve import Result
from torch_lot.low_rank.tuning import SQUARE_ARRAYS
from torch_lot.low_rank.value import marginal_penalties


class Overlaps:
    """The two mixtures that a plan's `factors` define on the `rows` of a factored cost, and their overlaps.

    With a `basis`, a component has no covariances outside it. So each also loses its share of what the overlap of all
    the components together would lose by having them.
    """

    def __init__(
        self, factors: Factors, rows: list[Tensor], origins: list[Tensor], basis: Tensor | None, backend: str
    ) -> None:
        rank, like = factors[0].rank, rows[0].new_empty(0, dtype=widest_float(rows[0].device))
        entries = (
            SQUARE_ARRAYS * rows[0].shape[:-2].numel() * rank * (rows[0] if basis is None else basis).shape[-1] ** 2
        )
        require_memory(entries, like, f"moments=2 at rank={rank}", "Use a lower rank or a smaller batch.")
        self.clouds = [Cloud.of(rows[side], factors[side], origins[side], basis) for side in (0, 1)]
        self.mixtures = x, y = [mixture_of(cloud) for cloud in self.clouds]
        heads = overlap(torch.stack([x.scatters, y.scatters]), backend=backend)
        self.head_overlaps = self.overlaps = heads.value
        self.slopes = [Slopes(side, None) for side in heads.slopes]
        if x.tail_scatters is not None and y.tail_scatters is not None:
            # A cloud that the basis spans has tails of rounding alone, whose slopes would have no bound.
            least = (LEAST_SPREAD * torch.finfo(rows[0].dtype).eps) ** 2
            are_real = (x.tail_scatters.sum(-1) > least * x.traces) & (y.tail_scatters.sum(-1) > least * y.traces)
            tails = diagonal_overlap(torch.stack([x.tail_scatters, y.tail_scatters]) * are_real[..., None])
            self.overlaps = heads.value + tails.value
            self.slopes = [Slopes(*side) for side in zip(heads.slopes, tails.slopes, strict=True)]
        self.pooled: list[Overlaps] = []
        if basis is not None and rank > 1 and rows[0].shape[-1] <= POOLED_DIMENSION:
            residuals = [_less_means(factor, side) for factor, side in zip(factors, rows, strict=True)]
            x_all, y_all = (Factor((torch.ones_like(each.mass),), each.mass, None, each.pool) for each in factors)
            zeros = torch.zeros_like(torch.stack(origins))
            whole = head_directions((x_all, y_all), residuals, zeros.to(like), 0, factors[0].pool)
            self.pooled = [Overlaps((x_all, y_all), residuals, [*zeros], each, backend) for each in (whole, basis)]
            self.overlaps = self.overlaps + (self.pooled[0].overlaps - self.pooled[1].overlaps) / rank

    def pulls(self, side: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """See `mixture.pulls`."""
        own = pulls(self.clouds[side], self.mixtures[side], self.slopes[side])
        if not self.pooled:
            return own
        (pull, form), whole, block = (_joined(each) for each in (own, *(each.pulls(side) for each in self.pooled)))
        pull = pull + _less_means(self.clouds[side].factor, whole[0] - block[0])
        return iter([(slice(None), pull, form + whole[1] - block[1])])


def _less_means(factor: Factor, rows: Tensor) -> Tensor:
    masses = factor.reduce(torch.ones_like(rows[..., :1])).clamp(min=torch.finfo(rows.dtype).tiny)
    return rows - factor.expand(factor.reduce(rows) / masses).to(rows.dtype)


def _joined(runs: Iterator[tuple[slice, Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    _, of_pulls, forms = zip(*runs, strict=True)
    return torch.cat(of_pulls, -2), torch.cat(forms, -1)


class GaussianPairs(Overlaps):
    """Those of a solved `result`, with the term and the maps that they give."""

    @torch.no_grad()
    def __init__(self, result: Result) -> None:
        inputs, coupling, options = result.inputs, result.coupling, result.options
        assert isinstance(inputs.cost, FactoredCost) and coupling.means is not None
        self.result, self.cost, self.g, self.options = result, inputs.cost, coupling.g, options
        self.means, rows = coupling.means, [tensor.detach() for tensor in self.cost.tensors]
        origins = ((coupling.g * self.means).sum(-2, keepdim=True) / coupling.g.sum(-2, keepdim=True)).to(rows[0].dtype)
        basis = head_directions(coupling.factors, rows, self.means, options.seed, inputs.pool)
        super().__init__(coupling.factors, rows, [*origins], basis, inputs.backend.name)

    def term(self) -> Term:
        """Epsilon only softens the plan: with its entropy, equal clouds would not give 0."""
        result, cost, traces = self.result, self.cost, self.mixtures[0].traces + self.mixtures[1].traces
        between = (self.g * cost.entry(*self.means))[..., 0]
        value = (between + cost.CURVATURE * traces - abs(cost.INNER) * self.overlaps).sum(-1).relu()
        if not self.options.balanced:
            value = value + result.inputs.pool.sum(
                marginal_penalties(result.inputs, result.coupling.factors, self.options)
            )
        return result.term()._replace(value=value, differentiate=self._differentiate)

    def maps(self) -> list[AffineMaps]:
        """From the rows of x to those of y, and back."""
        temperature = posterior_temperature(self.mixtures, self.head_overlaps, self.g)
        softening = 1 / (abs(self.cost.INNER) * temperature / self.result.descent.temperature).clamp(min=1)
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
        inputs, g = self.result.inputs, self.g
        squares = inputs.pool.sum_all(*(side.shares.square().sum(-1) for side in inputs.weights))
        counts = g / (g.sum(-2, keepdim=True) * torch.maximum(*squares)[..., None, None])
        return tempered_slopes(self.mixtures, counts, g)

    def _differentiate(self, gradients: Gradients, scale: Scale) -> None:
        result, both = self.result, self.result.inputs.weights
        result.coupling.differentiate(gradients, scale)
        of_plan = result.weight_gradients() if any(side.needs_gradient for side in both) else []
        for side, (points, cloud, weights) in enumerate(zip(self.cost.tensors, self.clouds, both, strict=True)):
            if not (wants_gradient(points) or weights.needs_gradient):
                continue
            forms, masses = torch.empty_like(weights.shares), -abs(self.cost.INNER) * scale * cloud.factor.mass.mT
            for run, pull, form in self.pulls(side):
                forms[..., run] = form
                if wants_gradient(points):
                    gradients.of(points)[..., run, :].addcmul_(pull, masses[..., run, :])
            if weights.needs_gradient:
                found = self._weight_gradient(side, of_plan[side][..., 0, :], forms)
                weights.add_gradient(gradients, found, scale, self.options.balanced, result.inputs.pool)

    def _weight_gradient(self, side: int, of_plan: Tensor, forms: Tensor) -> Tensor:
        """Each point keeps its shares and, with `rho`, the ratio of its mass to its weight."""
        cloud, epsilon, half = self.clouds[side], self.options.epsilon, abs(self.cost.INNER) / 2
        saving = half * forms + (epsilon * cloud.factor.entropies()[..., 0, :] if epsilon > 0 else 0)
        if (empty := self.result.inputs.weights[side].empty) is not None:
            rows = empty.cost.tensors[0].to(cloud.rows.dtype)
            costs = self.cost.over(self.means[1 - side], rows.to(self.means.dtype)).to_dense()
            shares = (self.result.bias(side) - costs / self.result.descent.temperature).softmax(-2)
            bins = Cloud.of(rows, Factor((shares.to(rows.dtype),), cloud.factor.mass), cloud.origin, cloud.basis)
            of_bins = _joined(pulls(bins, self.mixtures[side], self._tempered[side]))[1]
            saving = (half * of_bins).to(saving.dtype).nan_to_num(0, 0, 0).where(empty.mask, saving)
        # The plan's own gradient is rho (1 - ratio).
        return of_plan - saving * (1 - of_plan / self.options.rhos[side])


def less_overlaps(
    values: Tensor, factors: Factors, clouds: Sequence[Tensor], function: CostFunction, options: LowRankOptions
) -> Tensor:
    """The mixture distance from the `values` of a plan that the kernels found, whose factors give padding no mass."""
    inner, rows = 2.0 if function == SQUARED else 1.0, []
    for factor, points in zip(factors, clouds, strict=True):
        points = points.to(values.dtype).where(factor.mass.mT > 0, 0)
        rows.append(points if function == SQUARED else unit_rows(points))
    with torch.no_grad():
        frozen, total, basis = [side.detach() for side in rows], factors[0].mass.sum(-1, keepdim=True), None
        if frozen[0].shape[-1] > WHOLE_DIMENSION:
            means = torch.stack([factor.means(side.mT) for factor, side in zip(factors, frozen, strict=True)])
            basis = head_directions(factors, frozen, means, options.seed, ALONE)
        origins = [factor.mass @ side / total for factor, side in zip(factors, frozen, strict=True)]
        found = Overlaps(factors, frozen, origins, basis, options.backend)
        saving = found.overlaps.sum(-1, dtype=values.dtype).clamp(max=values / inner)
    gradients = Gradients()
    for side, points in enumerate(rows):
        if wants_gradient(points):
            pull = _joined(found.pulls(side))[0]
            gradients.add(points, pull.mul_(factors[side].mass.mT))
    return values.sub(gradients.attach(saving, ~values.isnan()), alpha=inner)
