"""The first cost, from the best of many guesses at how the two spaces lie against each other."""

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torch_lot._call.inputs import Inputs, Weights
from torch_lot._call.term import unseen
from torch_lot._runtime.algebra import nearest_rotation
from torch_lot._runtime.records import Pair
from torch_lot._runtime.sampling import draw, running_shares
from torch_lot.costs.operators import CostOperator, DenseCost, FactoredCost
from torch_lot.gromov import tuning
from torch_lot.gromov.embedding import (
    Embedding,
    all_signs,
    distortions_at,
    embedded,
    slope_at,
    without_empty_axes,
)
from torch_lot.gromov.objective import Linear
from torch_lot.gromov.options import GromovOptions
from torch_lot.gromov.spaces import Space
from torch_lot.low_rank import solve as low_rank
from torch_lot.low_rank.options import LowRankOptions
from torch_lot.sinkhorn import solve as sinkhorn
from torch_lot.solution import Plan


def first_slope(spaces: tuple[Space, Space], linear: Linear | None, like: Inputs, options: GromovOptions) -> Pair:
    """The two factors of the distortion's gradient, but for offsets. `like` gives the backend."""
    x, y = (without_empty_axes(embedded(space, options.seed)) for space in spaces)
    in_order, its_distortion = _by_order_of_means(x, y, linear)
    alignments = torch.cat([_guesses(x, y, options.seed), in_order[None]])

    def trial(count: int) -> Trial:
        return Trial(x.sampled(count, options.seed), y.sampled(count, options.seed + 1), linear, like, options)

    is_small = max(len(x.rows), len(y.rows)) <= tuning.TRIALS[0][0]
    for count, temperatures, kept in tuning.TRIALS[:1] if is_small else tuning.TRIALS:
        alignments, distortions = trial(count).entropic(alignments, temperatures)
        alignments, least = _best_distinct(alignments, distortions, kept)
    # Which alignment is best depends on the rank.
    best = _best_distinct(*trial(tuning.FINAL_POINTS).low_rank(alignments), 1)[0][0]
    # A sample cannot tell the true alignment of two copies from one that fits its own noise.
    return slope_at(in_order.where(its_distortion <= tuning.COPY * least, best), x, y)


def _best_distinct(alignments: Tensor, distortions: Tensor, count: int) -> Pair:
    """`count` of them, with those that repeat a better one last; and the least distortion."""
    distortions, order = distortions.nan_to_num(torch.inf).sort(stable=True)
    units = normalize(alignments[order].flatten(1), eps=torch.finfo(alignments.dtype).tiny)
    repeats = (units @ units.T > tuning.SAME).tril(-1).any(1)
    return alignments[order[repeats.int().argsort(stable=True)[:count]]], distortions[0]


def _by_order_of_means(x: Embedding, y: Embedding, linear: Linear | None) -> Pair:
    """The alignment and distortion of the plan that keeps the order of the row means: between copies, the true one."""
    orders = [side.means.argsort(stable=True) for side in (x, y)]
    sums = [running_shares(side.weights[order]) for side, order in zip((x, y), orders, strict=True)]
    ends = torch.cat(sums).sort()[0]
    masses = ends.diff(prepend=ends.new_zeros(1))
    rows, columns = (
        order[torch.searchsorted(own, ends - masses // 2).clamp(max=len(own) - 1)]
        for order, own in zip(orders, sums, strict=True)
    )
    masses = masses.to(x.weights.dtype) / ends[-1]
    moments = x.bordered[rows].T @ (masses[:, None] * y.bordered[columns])
    distortion = distortions_at(moments, x, y)
    if linear is not None:
        pairs = draw(masses, tuning.TRIALS[-1][0], 0)
        distortion = distortion + linear.block(rows[pairs], columns[pairs]).diagonal().mean()
    return moments[:-1, :-1], distortion


def _guesses(x: Embedding, y: Embedding, seed: int) -> Tensor:
    """Principal axes on each other with every choice of signs; turns among axes of like length; and none at all."""
    sizes = [side.variances for side in (x, y)]
    count, like = min(tuning.TURNED_AXES, *map(len, sizes)), sizes[0]
    signed = min(tuning.SIGNED_AXES, count)
    flips = pad(all_signs(signed, like.device), (0, count - signed)).to(like.dtype).diag_embed()
    logs = torch.stack([side[:count] for side in sizes]).clamp(min=torch.finfo(like.dtype).tiny).log().mean(0)
    mixing = (-((logs[:, None] - logs) / tuning.ALIKE).square() / 2).exp()
    generator = torch.Generator().manual_seed(seed)
    draws = torch.randn(tuning.TURNS, count, count, generator=generator, dtype=torch.float32, device="cpu").to(like)
    guesses = like.new_zeros(len(flips) + tuning.TURNS + 1, *map(len, sizes))
    guesses[:-1, :count, :count] = torch.cat([flips, nearest_rotation(draws * mixing)])
    return sizes[0].sqrt()[:, None] * guesses * sizes[1].sqrt()


class Trial:
    """Steps on many alignments in one batch, between two samples. Each method returns them with their distortions."""

    def __init__(self, x: Embedding, y: Embedding, linear: Linear | None, like: Inputs, options: GromovOptions) -> None:
        self.x, self.y, self.like, self.options = x, y, like, options
        self.block = None if linear is None else linear.block(x.rows, y.rows).to(x.means.dtype)
        # On factors of size 1, any scale suits float32.
        self.sizes = y.bordered.abs().amax(0).clamp(min=torch.finfo(x.means.dtype).tiny)

    def entropic(self, alignments: Tensor, temperatures: tuple[float, ...]) -> Pair:
        for temperature in temperatures:
            own = sinkhorn.SinkhornOptions(
                epsilon=temperature, tol=tuning.TRIAL_TOLERANCE, max_iter=tuning.ROUND_ITERATIONS
            )
            plan = sinkhorn.solve(self._inputs(alignments, torch.float32), own, unseen).solution()[0].plan
            alignments, distortions = self._at(plan)
        return alignments, distortions

    def low_rank(self, alignments: Tensor) -> Pair:
        rank = min(self.options.rank, tuning.FINAL_RANK)
        own = LowRankOptions(
            rank=rank, seed=self.options.seed, tol=tuning.TRIAL_TOLERANCE, max_iter=tuning.FINAL_ITERATIONS
        )
        for _ in range(tuning.FINAL_STEPS):
            plan = low_rank.solve(self._inputs(alignments, alignments.dtype), own, unseen).solution().plan
            alignments, distortions = self._at(plan)
        return alignments, distortions

    def _inputs(self, alignments: Tensor, dtype: torch.dtype) -> Inputs:
        """The problems whose costs are the gradients at `alignments`, each scaled to a spread of about 1."""
        x, y, batch, (left, right) = self.x, self.y, len(alignments), slope_at(alignments, self.x, self.y)
        left, right = left * self.sizes, right / self.sizes
        left, right = (rows - (side.weights @ rows)[:, None] for rows, side in ((left, x), (right, y)))
        variance = ((left.mT * x.weights) @ left * ((right.mT * y.weights) @ right)).sum((-2, -1), keepdim=True)
        cost: CostOperator
        if self.block is None:
            cost = FactoredCost.unchecked((left * variance.rsqrt()).nan_to_num(0, 0, 0).to(dtype), right.to(dtype))
        else:
            block = self.block - x.weights @ self.block
            block = block - (block @ y.weights)[:, None]
            scale = (variance + x.weights @ block.square() @ y.weights).rsqrt()
            cost = DenseCost.unchecked(((left @ right.mT + block) * scale).nan_to_num(0, 0, 0).to(dtype))
        # Given weights, so that the rank is capped at the weighted points.
        shares = (side.weights.to(dtype).repeat(batch, 1) for side in (x, y))
        a, b = (Weights(side, side.new_ones(batch, 1), side) for side in shares)
        valid = torch.ones_like(self.like.valid).repeat(batch)
        return self.like._replace(cost=cost, a=a, b=b, valid=valid)

    def _at(self, plan: Plan) -> Pair:
        product = (plan @ (self.y.bordered / self.sizes)).to(self.sizes.dtype) * self.sizes
        moments = self.x.bordered.T @ product
        linear = 0 if self.block is None else (plan.to_dense() * self.block).sum((-2, -1))
        return moments[..., :-1, :-1], distortions_at(moments, self.x, self.y) + linear
