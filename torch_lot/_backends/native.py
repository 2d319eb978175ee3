"""The backend of the compiled core, for tensors in host memory. What the core does not cover falls to torch."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_lot._backends import native_low_rank
from torch_lot._backends.interface import Backend, Source
from torch_lot._backends.library import constants, run
from torch_lot._backends.twins import fine_scale
from torch_lot._backends.twins.fine_scale import FineScale
from torch_lot._backends.twins.gibbs import Gibbs
from torch_lot._backends.twins.kernels import log_weights
from torch_lot._runtime import sampling
from torch_lot._runtime.autograd import Gradients, wants_gradient
from torch_lot._runtime.device import fits_whole
from torch_lot._runtime.pool import ALONE, Pool
from torch_lot._runtime.records import Pair
from torch_lot.costs.dense import DenseCost
from torch_lot.costs.factored import FactoredCost
from torch_lot.costs.lazy import LazyCost
from torch_lot.costs.norms import EUCLIDEAN
from torch_lot.costs.operator import Centred, CostOperator
from torch_lot.solvers.matching.slots import Slots
from torch_lot.solvers.sinkhorn import tuning
from torch_lot.solvers.sinkhorn.problem import Scaling
from torch_lot.solvers.sinkhorn.sweeps import Aim, Sweep

# `CostView::Form` in core/cost.hpp.
MATRIX, TRANSPOSED_MATRIX, PRODUCT, DISTANCE = range(4)
# Up to this dimension a distance is computed about as fast as it is read from memory.
CHEAP_DISTANCE = 16
_FINE_SCALE = constants(fine_scale, "SAMPLE SIGNIFICANT REACH STEPS COVERAGE SWEEPS ROUNDS TRIM LEAST_PAIRS ROUNDING")
_SWEEPS = constants(
    tuning,
    "POLISH_ITERATIONS SMOOTH_AVERAGING ROUGH_AVERAGING",
    "REBUILD LARGEST_EXCESS MEMORY RIDGE LEAST_RIDGE JUMP SETBACK",
)


def _described(cost: CostOperator) -> dict[str, Any] | None:
    """A kernel's arguments for `cost`, if the core can compute it."""
    n, m = cost.shape[-2:]
    if (matrix := cost.matrix) is not None:
        form, left = (MATRIX, matrix) if matrix.is_contiguous() else (TRANSPOSED_MATRIX, matrix.mT)
        return dict(n=n, m=m, width=0, form=form, has_offsets=False, left=left, right=None)
    if cost.norm == EUCLIDEAN and isinstance(cost, LazyCost):
        form, has_offsets = DISTANCE, cost.has_offsets
    elif cost.factored is not None and not cost.factored.CURVATURE:
        form, has_offsets = PRODUCT, False
    else:
        return None
    left, right = cost.tensors
    return dict(
        n=n, m=m, width=left.shape[-1] - has_offsets, form=form, has_offsets=has_offsets, left=left.mT, right=right.mT
    )


def _entries(cost: CostOperator, described: dict[str, Any], is_symmetric: bool = False) -> Tensor:
    out = cost.tensors[0].new_empty(cost.shape)
    run("entries", out.dtype, out.shape[:-2].numel(), described | {"out": out, "is_symmetric": is_symmetric})
    return out


def _distance_cost(cost: CostOperator, plans: list[dict[str, Any]]) -> Tensor:
    """<C, P> with its gradient in both clouds, from the arguments for P and for its transpose."""
    gradients, total = Gradients(), None
    for side, (facing, plan) in enumerate(zip((cost, cost.T), plans, strict=True)):
        points, described = cost.tensors[side], _described(facing)
        assert described is not None
        if side == 0 or wants_gradient(points):
            gradient = points.new_empty(*points.shape[:-1], described["width"]) if wants_gradient(points) else None
            row_costs = points.new_empty(points.shape[:-1])
            unused = dict.fromkeys(["f", "g", "u", "v", "epsilon", "q", "r"]) | {"rank": 0}
            arguments = described | unused | plan | {"row_costs": row_costs, "gradient": gradient}
            run("distance_cost", points.dtype, points.shape[:-2].numel(), arguments)
            total = row_costs.sum(-1, dtype=torch.float64) if total is None else total
            if gradient is not None:
                gradients.of(points)[..., : described["width"]].add_(gradient)
    assert total is not None
    return gradients.attach(total)


class NativeBackend(Backend):
    atom_radius = staticmethod(native_low_rank.atom_radius)
    spread = staticmethod(native_low_rank.spread)
    paired_clusters = staticmethod(native_low_rank.paired_clusters)
    advance = staticmethod(native_low_rank.advance)
    assess = staticmethod(native_low_rank.assess)
    walk = staticmethod(native_low_rank.walk)
    summarise = staticmethod(native_low_rank.summarise)
    exact_shares = staticmethod(native_low_rank.exact_shares)
    lloyd = staticmethod(native_low_rank.lloyd)
    tally = staticmethod(native_low_rank.tally)
    softmax = staticmethod(native_low_rank.softmax)

    @staticmethod
    def sweeps(
        problem: Scaling,
        f: Tensor,
        g: Tensor,
        epsilon: Tensor,
        aim: Aim,
        rests: Tensor | None,
        symmetric: bool,
        report: Callable[[int], object],
    ) -> tuple[Sweep, Tensor]:
        described = _described(problem.cost)
        if described is None:
            return Backend.sweeps(problem, f, g, epsilon, aim, rests, symmetric, report)
        best = Sweep._make(side.new_empty(side.shape) for side in (f, g, f, g, epsilon))
        taken, (rho_x, rho_y) = torch.empty_like(best.error), problem.options.rhos
        # Each thread has a kernel of its own.
        held = torch.Size((min(epsilon.numel(), torch.get_num_threads()), f.shape[-1], g.shape[-1]))
        described |= dict(a=problem.a, b=problem.b, row=problem.row, column=problem.column, rho_x=rho_x, rho_y=rho_y)
        described |= dict(f=f, g=g, epsilon=epsilon, rests=rests, symmetric=symmetric, stores=fits_whole(held))
        run(
            "sweeps",
            f.dtype,
            epsilon.numel(),
            dict(described, taken=taken, **aim._asdict(), **best._asdict(), **_SWEEPS),
            report,
        )
        return best, taken

    @staticmethod
    def fine_scale(cost: CostOperator, a: Tensor, b: Tensor) -> FineScale:
        found = FineScale(a.new_empty(*a.shape[:-1], 1, 1), a.new_empty(*a.shape[:-1], 1, 1))
        if cost.factored is not None and cost.power == 2:
            given = dict(width=cost.tensors[0].shape[-1], x=cost.tensors[0], y=cost.tensors[1], block=None, noise=None)
        else:
            block, noise, rows, columns = fine_scale.sampled_block(cost, a, b)
            given, a, b = dict(width=0, x=None, y=None, block=block, noise=noise), rows.to(a.dtype), columns.to(a.dtype)
        arguments = dict(given, n=a.shape[-1], m=b.shape[-1], a=a, b=b, **found._asdict(), **_FINE_SCALE)
        run("fine_scale", a.dtype, found.spread.numel(), arguments)
        return found

    def centre(self, cost: FactoredCost, a: Tensor, b: Tensor, pool: Pool = ALONE) -> Centred:
        if pool.group is not None:
            return super().centre(cost, a, b, pool)
        (x, y), (*batch, n), m = cost.tensors, a.shape, b.shape[-1]
        width, (scale_x, scale_y) = x.shape[-1], cost.scales
        left, right = a.new_empty(*batch, width, n), a.new_empty(*batch, width, m)
        row, column = a.new_empty(a.shape), a.new_empty(b.shape)
        norms = a.new_empty(*batch, 1, n), a.new_empty(*batch, 1, m)
        # fmt: off
        run("centre", a.dtype, a.numel() // n, dict(
            width=width, curvature=cost.CURVATURE, inner=cost.INNER,
            count_x=n, rows_x=x, weights_x=a, scale_x=scale_x, features_x=left, norms_x=norms[0], offsets_x=row,
            count_y=m, rows_y=y, weights_y=b, scale_y=scale_y, features_y=right, norms_y=norms[1], offsets_y=column,
        ))
        # fmt: on
        return Centred(FactoredCost.unchecked(left.mT, right.mT), row, column, norms)

    @staticmethod
    def factored_spread(problem: Scaling, a: Tensor, b: Tensor) -> Tensor:
        (left, right), spread = problem.cost.tensors, a.new_empty(*a.shape[:-1], 1)
        arguments: dict[str, Any] = dict(
            n=a.shape[-1], m=b.shape[-1], width=left.shape[-1], OFFSET_SPREAD=tuning.OFFSET_SPREAD
        )
        arguments |= dict(left=left.mT, right=right.mT, a=a, b=b, row=problem.row, column=problem.column, spread=spread)
        run("factored_spread", a.dtype, spread.numel(), arguments)
        return spread

    def subsample(
        self, weights: Tensor, leverage: Tensor, size: int, length: int, seed: int, pool: Pool = ALONE
    ) -> Pair:
        if pool.group is not None:
            return super().subsample(weights, leverage, size, length, seed, pool)
        kept = weights.new_empty(*weights.shape[:-2], length)
        index = torch.empty_like(kept, dtype=torch.int64)
        arguments: dict[str, Any] = dict(count=weights.shape[-1], size=size, length=length, FILL=sampling.FILL)
        arguments |= dict(
            offset=sampling.level_offset(seed), weights=weights, leverage=leverage, index=index, kept=kept
        )
        run("subsample", kept.dtype, kept.numel() // length, arguments)
        return index, kept

    def moments(self, source: Source, mass: Tensor, rows: Tensor, origin: Tensor) -> Tensor:
        arguments, batch, dimension = native_low_rank.source_arguments(source), rows.shape[:-2], rows.shape[-1]
        found = rows.new_empty(*batch, arguments["rank"], dimension + 2, dtype=torch.float64)
        arguments |= dict(dimension=dimension, mass=mass, rows=rows, origin=origin, moments=found)
        run("moments", rows.dtype, batch.numel(), arguments)
        return found

    def add_slopes(
        self, out: Tensor, source: Source, mass: Tensor, rows: Tensor, origin: Tensor, curvature: float, slopes: Tensor
    ) -> None:
        arguments = native_low_rank.source_arguments(source) | dict(dimension=rows.shape[-1], curvature=curvature)
        arguments |= dict(out=out, mass=mass, rows=rows, origin=origin, slopes=slopes)
        run("add_slopes", rows.dtype, rows.shape[:-2].numel(), arguments)

    def second_moments(self, source: Source, mass: Tensor, rows: Tensor, origin: Tensor) -> Tensor:
        arguments, batch, dimension = native_low_rank.source_arguments(source), rows.shape[:-2], rows.shape[-1]
        found = rows.new_empty(*batch, arguments["rank"], dimension + 1, dimension + 1, dtype=torch.float64)
        arguments |= dict(dimension=dimension, mass=mass, rows=rows, origin=origin, moments=found)
        run("second_moments", rows.dtype, batch.numel(), arguments)
        return found

    def quadratic_forms(self, source: Source, rows: Tensor, origin: Tensor, forms: Tensor) -> Tensor:
        out = rows.new_empty(*rows.shape[:-1], rows.shape[-1] + 1)
        arguments = native_low_rank.source_arguments(source) | dict(dimension=rows.shape[-1])
        arguments |= dict(rows=rows, origin=origin, forms=forms, out=out)
        run("quadratic_forms", rows.dtype, rows.shape[:-2].numel(), arguments)
        return out

    def stored(self, cost: CostOperator, for_kernels: bool = False) -> CostOperator:
        described = _described(cost) if cost.norm is not None and self.stores(cost) else None
        if described is None:
            return super().stored(cost, for_kernels)
        is_cheap = for_kernels and described["width"] <= CHEAP_DISTANCE
        return cost if is_cheap else DenseCost.unchecked(_entries(cost, described))

    def inner_products(self, left: Tensor, right: Tensor, is_symmetric: bool = False) -> Tensor:
        cost = FactoredCost.unchecked(left.mT, right.mT)
        described = _described(cost)
        assert described is not None
        return _entries(cost, described, is_symmetric)

    def product(self, cost: CostOperator, v: Tensor) -> Tensor:
        described = None if cost.norm is None else _described(cost)
        if described is None:
            return super().product(cost, v)
        out = v.new_empty(*v.shape[:-1], described["n"])
        run("product", v.dtype, v.shape[:-2].numel(), described | dict(count=v.shape[-2], v=v, out=out))
        return out

    def factor_cost(self, cost: CostOperator, left: Tensor, right: Tensor) -> Tensor:
        if cost.norm != EUCLIDEAN:
            return super().factor_cost(cost, left, right)
        q, r, rank = left.to(cost.dtype), right.to(cost.dtype), left.shape[-2]
        return _distance_cost(cost, [dict(q=q, r=r, rank=rank), dict(q=r, r=q, rank=rank)]).to(left.dtype)

    def row_means(self, cost: CostOperator, matrix: Gibbs, v: Tensor) -> Tensor:
        described, batch = _described(cost), matrix.f.shape[:-1]
        if described is None or wants_gradient(v) or v.numel() == 0 or v.shape[:-2] not in (batch, ()):
            return super().row_means(cost, matrix, v)
        out = v.new_empty(*matrix.f.shape, v.shape[-1])
        arguments = dict(count=v.shape[-1], values=v.expand(*batch, -1, -1), out=out)
        run("row_means", v.dtype, batch.numel(), described | matrix._asdict() | arguments)
        return out

    def gibbs_cost(self, cost: CostOperator, matrix: Gibbs, mass: Tensor) -> Tensor:
        if cost.norm != EUCLIDEAN:
            return super().gibbs_cost(cost, matrix, mass)
        plan = matrix._replace(u=matrix.u + log_weights(mass))
        return _distance_cost(cost, [plan._asdict(), plan.T._asdict()]).to(mass.dtype)

    @staticmethod
    def group_points(points: Tensor, blocks: int, draws: Tensor) -> Tensor:
        order, sizes = torch.empty_like(draws, dtype=torch.int64), dict(count=len(points), dimension=points.shape[1])
        run("group_points", points.dtype, 1, dict(points=points, blocks=blocks, draws=draws, order=order) | sizes)
        return order

    @staticmethod
    def solve_blocks(slots: Slots, order: Tensor, slices: Tensor) -> Tensor:
        savings = slots.prices.new_empty(len(slices))
        sizes = dict(
            n=len(slots.x), count=len(slots.y), dimension=slots.y.shape[1], blocks=len(slices), length=len(order)
        )
        run(
            "solve_blocks",
            slots.x.dtype,
            1,
            slots._asdict() | dict(order=order, slices=slices, savings=savings) | sizes,
        )
        return savings
