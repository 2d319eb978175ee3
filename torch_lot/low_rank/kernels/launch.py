"""The kernels, and their launches.

A solve is two launches: the start; and the descent with its value. The host cannot know what else an item needs, so it
enqueues all of it, and those launches return at once for the items that do not. They are the two again, for a self term
that must start afresh; and then all four in float64, where float32 has failed. Backward is one more launch.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_lot._backends.gpu import launching, status
from torch_lot._backends.gpu import tuning as gpu_tuning
from torch_lot._backends.gpu.team import SHORT, SLOTS, Team, broken_count, fingerprint, kernel, meet
from torch_lot._runtime import tuning as limits
from torch_lot._runtime.autograd import against, savable
from torch_lot._runtime.checks import working_dtype
from torch_lot._runtime.sampling import key_offset, level_offset
from torch_lot._runtime.torch_private import has_memory
from torch_lot.low_rank import tuning
from torch_lot.low_rank.factor import Factor, Factors
from torch_lot.low_rank.kernels import layout
from torch_lot.low_rank.kernels.descent import descend
from torch_lot.low_rank.kernels.divergence import finish, pull, write_factor
from torch_lot.low_rank.kernels.layout import (
    ABANDONED,
    COSINE,
    COUNTER_COUNT,
    INVALID,
    NARROW,
    NUMBER_COUNT,
    RESTARTS,
    STATE,
    WIDE,
    Given,
    Saved,
    Settings,
    Sizes,
    Work,
    plan_at,
    record,
    report,
    scratch_at,
    wide,
)
from torch_lot.low_rank.kernels.points import COLUMNS, TILE, centre
from torch_lot.low_rank.kernels.start import start
from torch_lot.low_rank.options import LowRankOptions
from torch_lot.low_rank.problem import annealing_size, start_size
from torch_lot.low_rank.reference import Descent
from torch_lot.low_rank.start import Start

_COSTS = {"product": layout.PRODUCT.value, "squared": layout.SQUARED.value, "cosine": COSINE.value}
_WARPS = 8
_CONSTANTS = fingerprint(tuning, limits, status)


@triton.jit
def _clouds_and_plan(x: tl.tensor, y: tl.tensor, n: tl.tensor, m: tl.tensor, d: tl.tensor, cost: tl.tensor,
                     has_weights: tl.tensor, has_rho: tl.tensor, PLAN: tl.tensor, REAL: tl.constexpr,
                     R: tl.constexpr) -> tuple[Given, Saved]:  # fmt: skip
    D = tl.multiple_of((d + SHORT - 1) // SHORT * SHORT, SHORT)
    plan = plan_at(PLAN.to(tl.pointer_type(REAL)), n + m, D, R, has_weights != 0, cost == COSINE, has_rho != 0)
    return Given(x, y, n, m, d, D, cost, has_weights, has_rho), plan


@kernel
def solve(
    # For all items: the points (n, d) and (m, d), and their weights; the plans, numbers and values.
    x: tl.tensor, y: tl.tensor, a: tl.tensor, b: tl.tensor,
    x_step: tl.int64, y_step: tl.int64, a_step: tl.int64, b_step: tl.int64,
    n: tl.tensor, m: tl.tensor, d: tl.tensor, cost: tl.tensor, has_weights: tl.tensor, has_rho: tl.tensor,
    PLANS: tl.tensor, plan_size: tl.int64, NUMBERS: tl.tensor, VALUES: tl.tensor, STATUS: tl.tensor,
    # For those of this launch, from the `first`: the teams' counters and their scratch memory.
    first: tl.tensor, team_size: tl.tensor, COUNTERS: tl.tensor, SCRATCH: tl.tensor,
    scratch_size: tl.int64, vectors: tl.tensor,
    start_points: tl.tensor, annealing: tl.tensor, chunk: tl.tensor, splits: tl.tensor,
    rank: tl.tensor, rho_x: tl.float64, rho_y: tl.float64, epsilon: tl.float64, tolerance: tl.float64,
    has_tolerance: tl.tensor, budget: tl.tensor, may_widen: tl.tensor, is_warm: tl.tensor,
    has_value: tl.tensor, debias: tl.tensor, is_restart: tl.tensor, first_side: tl.tensor,
    start_offset: tl.tensor, annealing_offset: tl.tensor, seed_offset: tl.tensor,
    IS_START: tl.constexpr, REAL: tl.constexpr, R: tl.constexpr, CONSTANTS: tl.constexpr,
) -> None:  # fmt: skip
    """The start or else the descent, by a team for each item. A restart has a team for each side of an item."""
    own = first_side + tl.program_id(1)
    place, width = (tl.program_id(0) // team_size).to(tl.int64), max(512, 8 * R)
    item, sizes = first + place, Sizes(start_points, annealing, chunk, splits)
    clouds, plan = _clouds_and_plan(
        x + item * x_step, y + item * y_step, n, m, d, cost, has_weights, has_rho, PLANS + item * plan_size, REAL, R
    )
    # An item's scratch memory is the teams' vectors, the sums, and then the arrays in the working type.
    VECTORS, SUMS = SCRATCH + place * scratch_size, SCRATCH + place * scratch_size + vectors * width
    COUNTER = COUNTERS + item * COUNTER_COUNT + (is_restart & IS_START) + own
    team = Team(COUNTER, VECTORS + own * vectors // 2 * width, width, tl.program_id(0) % team_size, team_size)
    ARRAYS, sums = (SUMS + splits * 2 * R * (clouds.D + R)).to(tl.pointer_type(REAL)), own * R * (clouds.D + R)
    options = Settings(
        rank, wide(rho_x), wide(rho_y), wide(epsilon), wide(tolerance), has_tolerance != 0, budget, may_widen != 0,
        start_offset.to(tl.uint32), annealing_offset.to(tl.uint32), seed_offset.to(tl.uint32),
    )  # fmt: skip
    scratch, NUMBERS = scratch_at(ARRAYS, n + m, clouds.D, R, cost == COSINE, sizes, own), NUMBERS + item * NUMBER_COUNT
    # Assigned to a name, the tuple would turn its R into a tensor.
    _stage(
        Work(team, clouds, plan, scratch, sizes, options, NUMBERS, SUMS + sums, STATUS, R), a + item * a_step,
        b + item * b_step, VALUES + item, own, is_restart != 0, is_warm != 0, has_value != 0, debias != 0, IS_START,
    )  # fmt: skip


@triton.jit
def _stage(work: Work, A: tl.tensor, B: tl.tensor, VALUE: tl.tensor, own: tl.tensor, is_restart: tl.tensor,
           is_warm: tl.tensor, has_value: tl.tensor, debias: tl.tensor, IS_START: tl.constexpr) -> None:  # fmt: skip
    REAL: tl.constexpr = work.plan.MEANS.dtype.element_ty
    NUMBERS, state = work.NUMBERS, wide(NARROW if tl.float32 == REAL else WIDE)
    is_first = ~is_restart & (IS_START and work.clouds.X.dtype.element_ty == REAL)
    is_wanted = tl.load(NUMBERS + STATE, ~is_first, state) == state
    if is_wanted & is_restart:
        is_wanted = tl.load(NUMBERS + RESTARTS + own) + tl.load(NUMBERS + RESTARTS + (own if IS_START else 1)) != 0
    if IS_START:
        if is_wanted & ~is_restart:
            is_wanted = centre(work, A, B)
            record(work, STATE, tl.where(is_wanted, state, INVALID))
            tl.store(VALUE, float("nan"))
        if is_wanted:
            start(work, tl.where(is_restart, own, -1), is_warm)
    else:
        if is_wanted & ~is_restart:
            descend(work, is_warm)
            meet(work.team)
            is_wanted = tl.load(NUMBERS + STATE) == state
        if is_wanted & has_value:
            finish(work, VALUE, debias, is_restart)
        _fail_if_broken(work, VALUE)


@triton.jit
def _fail_if_broken(work: Work, VALUE: tl.tensor) -> None:
    counters = tl.arange(0, 4)
    meetings = tl.max(tl.load(work.team.COUNTER + counters, counters < COUNTER_COUNT, 0, volatile=True), 0)
    if (meetings >= broken_count(tl.int32)) & (work.team.member == 0) & (tl.load(work.NUMBERS + STATE) != ABANDONED):
        report(work, status.BROKEN_TEAM)
        record(work, STATE, ABANDONED)
        tl.store(VALUE, float("nan"))


@kernel
def write_out(
    x: tl.tensor, y: tl.tensor, x_step: tl.int64, y_step: tl.int64,
    n: tl.tensor, m: tl.tensor, d: tl.tensor, cost: tl.tensor, has_weights: tl.tensor, has_rho: tl.tensor,
    PLANS: tl.tensor, plan_size: tl.int64, NUMBERS: tl.tensor,
    # Either the gradients (n, d) and (m, d), times `upstream`; or the factors (R + 1, n) and (R + 1, m), masses last.
    OUT_X: tl.tensor, OUT_Y: tl.tensor, tiles_x: tl.tensor, tiles_y: tl.tensor,
    upstream: tl.tensor, upstream_step: tl.int64,
    IS_GRADIENT: tl.constexpr, R: tl.constexpr, CONSTANTS: tl.constexpr,
) -> None:  # fmt: skip
    """A program for each tile of points, in the type that its item was solved in."""
    item, tile = (tl.program_id(0) // (tiles_x + tiles_y)).to(tl.int64), tl.program_id(0) % (tiles_x + tiles_y)
    side, NUMBERS = (tile >= tiles_x).to(tl.int32), NUMBERS + item * NUMBER_COUNT
    i, count = (tile - side * tiles_x) * (TILE // R) + tl.arange(0, TILE // R), tl.where(side == 0, n, m)
    columns = d if IS_GRADIENT else R + 1
    OUT, scale = tl.where(side == 0, OUT_X, OUT_Y) + item * count * columns, tl.load(upstream + item * upstream_step)
    for state in tl.static_range(NARROW if x.dtype.element_ty == tl.float32 else WIDE, WIDE + 1):
        if tl.load(NUMBERS + STATE) == state:
            clouds, plan = _clouds_and_plan(
                x + item * x_step, y + item * y_step, n, m, d, cost, has_weights, has_rho, PLANS + item * plan_size,
                tl.float32 if state == NARROW else tl.float64, R,
            )  # fmt: skip
            if IS_GRADIENT:
                pull(clouds, plan, NUMBERS, side, i, scale, OUT, R)
            else:
                write_factor(clouds, plan, NUMBERS, side, i, OUT, R)
    if tl.load(NUMBERS + STATE) <= INVALID:
        # A gradient scaler looks for NaN in gradients; an item that the caller left out must not spread it.
        for column in range(columns):
            tl.store(
                OUT + column * count.to(tl.int64) + i,
                tl.where(IS_GRADIENT & (scale != 0), float("nan"), 0.0),
                i < count,
            )


def _ceiling(number: int, step: int) -> int:
    return -(-number // step)


def _items(tensor: Tensor, trailing: int, dtype: torch.dtype) -> Tensor:
    """With one batch dimension, which alone may have any stride."""
    flat = tensor.resolve_neg().to(dtype).reshape(-1, *tensor.shape[-trailing:])
    return flat if flat.is_contiguous() or flat[0].is_contiguous() else flat.contiguous()


class Division(NamedTuple):
    """How a batch is shared out: `at_once` items a launch, with a `team` each, where there is `room` for programs."""

    sizes: Sizes
    at_once: int
    team: int
    room: int
    vectors: int
    scratch_size: int


@lru_cache(maxsize=256)
def _division(
    device: torch.device, items: int, rank: int, debias: bool, is_warm: bool, n: int, m: int, d: int, cost: int, R: int,
    **_: int,
) -> Division:  # fmt: skip
    longest, tile, depth = max(n, m), TILE.value // R, _ceiling(d, SHORT.value) * SHORT.value
    annealing = longest if is_warm else annealing_size(min(rank, n, m), d, longest)
    sizes = Sizes(
        start=_ceiling(min(start_size(rank), longest), SHORT.value) * SHORT.value,
        annealing=annealing if annealing < longest else 0,
        chunk=min(_ceiling(longest, tile) * tile, tuning.KERNEL_SHARES // R),
        splits=1,
    )
    arrays = int(scratch_at.fn(0, n + m, depth, R, cost == COSINE.value, sizes, debias).end)
    # A cooperative launch has at most a program for each processor.
    room = launching.processors(device) if device.type == "cuda" else 2**31
    most = min(gpu_tuning.SCRATCH_BYTES // (8 * arrays), room)
    at_once = _ceiling(items, _ceiling(items, max(most, 1)))
    worthwhile = _ceiling((n + m) * (depth + R), gpu_tuning.NUMBERS_A_MEMBER)
    team = max(min(launching.processors(device) // at_once, worthwhile, gpu_tuning.LARGEST_TEAM), 1)
    sizes = sizes._replace(splits=max(team // (R // SHORT.value * _ceiling(depth + R, COLUMNS.value)), 1))
    vectors = 2 * (2 + SLOTS.value * _ceiling(team, 2))
    scratch_size = vectors * max(512, 8 * R) + sizes.splits * 2 * R * (depth + R) + arrays
    return Division(sizes, at_once, team, room, vectors, scratch_size)


@lru_cache
def _offsets(seed: int) -> list[int]:
    """Of the start's, the annealing's and the clustering's draws, as int32."""
    return [(each + 2**31) % 2**32 - 2**31 for each in (level_offset(seed), level_offset(seed + 1), key_offset(seed))]


_plan_layout = lru_cache(maxsize=256)(plan_at.fn)


class Solve:
    """A batch of problems on x, y, a and b, with the rank padded to `width`."""

    def __init__(self, tensors: Sequence[Any], cost: str, options: LowRankOptions, width: int) -> None:
        self.batch, self.dtype, self.device = tensors[0].shape[:-2], working_dtype(*tensors[:2]), tensors[0].device
        self.x, self.y = (_items(side, 2, self.dtype) for side in tensors[:2])
        given = [side for side in tensors[2:] if side is not None]
        self.weights = [_items(side, 1, working_dtype(self.x, *given)) for side in given] or [self.x]
        (self.items, n, d), m, self.options, self.width = self.x.shape, self.y.shape[1], options, width
        has_weights = sum(2**side for side in (0, 1) if tensors[2 + side] is not None)
        has_rho = sum(2**side for side in (0, 1) if options.rhos[side] < torch.inf)
        self.depth = _ceiling(d, SHORT.value) * SHORT.value
        self.layout = _plan_layout(0, n + m, self.depth, width, has_weights > 0, cost == "cosine", has_rho > 0)
        self.shape = dict(n=n, m=m, d=d, cost=_COSTS[cost], has_weights=has_weights, has_rho=has_rho, R=width)
        self.plans = launching.scratch(self.items * self.layout.end, torch.float64, self.device)
        self.numbers = launching.scratch(self.items * NUMBER_COUNT.value, torch.float64, self.device)
        self.status = status.status_of("Low-rank OT", self.device)

    def loss(self, debias: bool) -> Tensor:
        values = self._run(has_value=True, may_widen=True, debias=debias)
        return _Loss.apply(self.shape, savable(self.x), savable(self.y), self.plans, self.numbers, [values]).view(
            self.batch
        )

    def factors(self) -> Factors:
        """After `loss` or `descent`."""
        rank = min(self.options.rank, self.shape["n"], self.shape["m"])
        found = [side.new_empty(*self.batch, self.width + 1, side.shape[1]) for side in (self.x, self.y)]
        _write_out(self.shape, self.x, self.y, self.plans, self.numbers, found, None)
        x, y = (Factor((side[..., :rank, :],), side[..., -1:, :]) for side in found)
        return x, y

    def descent(self, start: Start | None, may_widen: bool) -> tuple[Tensor, Tensor, Tensor, Descent]:
        """Both sides' means and biases, stacked in front; the correction; and how the descent ended."""
        rank, d, places = min(self.options.rank, self.shape["n"], self.shape["m"]), self.shape["d"], self.layout
        plans = self.plans.view(*self.batch, -1).view(self.dtype)

        def array(place: int, sides: int = 2, columns: int = 1) -> Tensor:
            found = plans[..., place : place + sides * self.width * columns]
            return found.unflatten(-1, (sides, columns, self.width)).movedim(-3, 0).mT[..., :rank, :]

        means = array(places.MEANS, columns=self.depth)[..., :d]
        if start is not None:
            plans[..., places.MEANS : places.MULTIPLIERS].zero_()
            for kept, given in zip((*means, *array(places.G)), (*start.means, start.g, start.prices), strict=True):
                kept.copy_(given)
        self._run(has_value=False, may_widen=may_widen, start=start)
        numbers = self.numbers.view(*self.batch, 1, -1)
        scales, flags = numbers[..., : layout.CONVERGED.value], numbers[..., layout.CONVERGED.value : STATE.value] != 0
        descent = Descent(array(places.MULTIPLIERS).clone(), *scales.to(self.dtype).split(1, -1), *flags.split(1, -1))
        # For `factors`: with no value there was no rounding, and no solve in float64.
        mixing = plans[..., places.MIXING : places.WEIGHTS].unflatten(-1, (2, 2, self.width))
        mixing.copy_(torch.eye(2, 1, device=self.device))
        numbers[..., layout.MASS.value : layout.MASS.value + 2] = 1
        numbers[..., STATE.value] = (WIDE if self.dtype == torch.float64 else NARROW).value
        return means, array(places.BIAS).clone(), array(places.CORRECTION, 1)[0], descent

    def _run(self, has_value: bool, may_widen: bool, debias: bool = False, start: Start | None = None) -> Tensor:
        """Returns the values, if it `has_value`. A batch whose scratch memory would not fit goes in rounds."""
        options, device, is_warm = self.options, self.device, start is not None
        sizes, at_once, team, room, vectors, scratch_size = _division(
            device, self.items, options.rank, debias, is_warm, **self.shape
        )
        x, y, values = self.x.detach(), self.y.detach(), self.x.new_empty(self.items)
        a, b = self.weights[0], self.weights[-1]  # a side with none reads none, but needs a pointer of their type
        start_offset, annealing_offset, seed_offset = _offsets(options.seed)
        arguments = dict(
            x=x, y=y, x_step=x.stride(0), y_step=y.stride(0), a_step=a.stride(0), b_step=b.stride(0), **self.shape,
            PLANS=self.plans, plan_size=self.layout.end, NUMBERS=self.numbers, VALUES=values, STATUS=self.status.counts,
            vectors=vectors, COUNTERS=torch.zeros(self.items * COUNTER_COUNT.value, dtype=torch.int32, device=device),
            SCRATCH=launching.scratch(at_once * scratch_size, torch.float64, device), scratch_size=scratch_size,
            start_points=sizes.start, annealing=sizes.annealing, chunk=sizes.chunk, splits=sizes.splits,
            rank=options.rank, rho_x=options.rhos[0], rho_y=options.rhos[1], epsilon=options.epsilon,
            tolerance=options.tolerance, has_tolerance=int(options.may_sync), budget=min(options.budget, 2**29),
            is_warm=int(is_warm), has_value=int(has_value), debias=int(debias),
            start_offset=start_offset, annealing_offset=annealing_offset, seed_offset=seed_offset,
            CONSTANTS=_CONSTANTS, num_warps=_WARPS,
        )  # fmt: skip
        reals = [tl.float64] if self.dtype == torch.float64 else [tl.float32, tl.float64][: 1 + has_value]
        for first, real, is_restart, is_start in product(
            range(0, self.items, at_once), reals, range(1 + debias), (True, False)
        ):
            size, sides = (max(team // 2, 1), 2) if is_restart and is_start else (team, 1)
            programs = min(at_once, self.items - first) * size
            together = min(room // programs, sides)
            for first_side in range(0, sides, together):
                launching.launch(
                    solve, (programs, together), device, **arguments, first=first, first_side=first_side,
                    team_size=size, may_widen=int(may_widen and real == tl.float32), is_restart=is_restart,
                    a=a if is_start else x, b=b if is_start else x,  # so the weights' type compiles no new descent
                    IS_START=is_start, REAL=real, is_team=True,
                )  # fmt: skip
        self.status.post()
        return values


def _write_out(
    shape: dict[str, int], x: Tensor, y: Tensor, plans: Tensor, numbers: Tensor, outs: Sequence[Tensor | None],
    upstream: Tensor | None,
) -> None:  # fmt: skip
    """The gradients if there is an `upstream`, and else the factors."""
    tile, items, x, y = TILE.value // shape["R"], len(x), x.detach(), y.detach()
    tiles = [0 if out is None else _ceiling(side.shape[1], tile) for out, side in zip(outs, (x, y), strict=True)]
    out_x, out_y = outs[0] if tiles[0] else outs[1], outs[1] if tiles[1] else outs[0]
    launching.launch(
        write_out, (items * sum(tiles),), x.device, x=x, y=y, x_step=x.stride(0), y_step=y.stride(0), **shape,
        PLANS=plans, plan_size=len(plans) // items, NUMBERS=numbers, OUT_X=out_x, OUT_Y=out_y,
        tiles_x=tiles[0], tiles_y=tiles[1], upstream=x if upstream is None else upstream,
        upstream_step=0 if upstream is None else upstream.stride(0),
        IS_GRADIENT=upstream is not None, CONSTANTS=_CONSTANTS, num_warps=_WARPS, is_team=False,
    )  # fmt: skip


class _Loss(torch.autograd.Function):
    """The gradient is made in backward, at the frozen plan, so nothing of its size is kept."""

    @staticmethod
    def forward(
        ctx: Any, shape: dict[str, int], x: Tensor, y: Tensor, plans: Tensor, numbers: Tensor, values: list[Tensor]
    ) -> Tensor:
        ctx.shape = shape
        ctx.save_for_backward(x, y, plans, numbers)
        return values[0]

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        (x, y, *solved), is_fused = ctx.saved_tensors, has_memory(upstream) and not upstream.requires_grad
        needs = zip((x, y), ctx.needs_input_grad[1:3], strict=True)
        outs = [side.new_empty(side.shape) if need else None for side, need in needs]
        _write_out(
            ctx.shape, x, y, solved[0], solved[1], outs, upstream.resolve_neg() if is_fused else x.new_ones(len(x))
        )
        if not is_fused:
            outs = [
                out if out is None else against(upstream, out) * out.where(against(upstream, out) != 0, 0)
                for out in outs
            ]
        return None, *outs, None, None, None
