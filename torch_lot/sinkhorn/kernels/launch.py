"""The kernel, and its launch.

A step is one launch in the points' type. After one in float32 comes a second in float64, which returns at once unless
an item has asked for it, by a value of infinity.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_lot._backends.gpu import launching, status
from torch_lot._backends.gpu import tuning as gpu_tuning
from torch_lot._backends.gpu.team import Team, fingerprint, is_broken, kernel, meet_inline
from torch_lot._runtime import tuning as limits
from torch_lot.costs import tuning as cost_tuning
from torch_lot.sinkhorn import tuning
from torch_lot.sinkhorn.kernels.costs import centre, weigh
from torch_lot.sinkhorn.kernels.iteration import COARSE_PARTS, GUESSED, LESS_OFFSETS, ZEROS, anneal, start_from
from torch_lot.sinkhorn.kernels.layout import (
    BLOCK,
    FACTORED,
    INFINITY,
    LOG_SUMS,
    MAILBOXES,
    MASSES,
    MATRIX,
    MESSAGE,
    NORM,
    NUMBER_COUNT,
    OFFSET_SIZES,
    OFFSETS,
    POTENTIALS,
    ROW_COUNT,
    SAMPLE,
    SPREADS,
    TOTAL,
    VALUES,
    VECTOR_COUNT,
    Aims,
    Arrays,
    Ground,
    Operands,
    Subproblem,
    Task,
    cloud_of,
    entries,
    is_relaxed,
    length_of,
    machine_epsilon,
    number,
    operand,
    put,
    real,
    wide,
)
from torch_lot.sinkhorn.kernels.problem import pose, working_spread
from torch_lot.sinkhorn.kernels.value import add_gradient, conclude, finish_gradient
from torch_lot.sinkhorn.options import Schedule

DIGITS, VALUE_DIGITS, NOISE = map(tl.constexpr, (limits.DIGITS, limits.VALUE_DIGITS, limits.NOISE))
LEAST_SPREAD = tl.constexpr(tuning.LEAST_SPREAD)
DEFAULT_EPSILON, SELF_SPREAD, HOTTEST = map(tl.constexpr, (tuning.DEFAULT_EPSILON, tuning.SELF_SPREAD, tuning.HOTTEST))
EQUAL_VALUES, EQUAL_SPREADS = tl.constexpr(tuning.EQUAL_VALUES), tl.constexpr(tuning.EQUAL_SPREADS)
POLISHED_ENTRIES = tl.constexpr(tuning.POLISHED_ENTRIES)
UNCONVERGED, UNRESOLVED, BROKEN_TEAM = map(tl.constexpr, (status.UNCONVERGED, status.UNRESOLVED, status.BROKEN_TEAM))
# The bits of `flags`. Those of the weights are for a and then for b, and `WANTED` has one for each operand's gradient.
HAS_WEIGHTS, MAY_BE_EMPTY, IS_SYMMETRIC, WARNS, IS_POSED, WANTED = map(tl.constexpr, (0, 2, 4, 5, 6, 7))
# A posed problem's numbers, which follow its eight vectors.
EPSILON, FIRST_EPSILON, ERROR, ITERATIONS = map(tl.constexpr, range(4))
_CONSTANTS = fingerprint(tuning, limits, cost_tuning, status)


@kernel
def sinkhorn(
    # For each item: the points (n, d) and (m, d), or its terms' matrices; their gradients; the weights; the value.
    x: tl.tensor, y: tl.tensor, z: tl.tensor, x_step: tl.int64, y_step: tl.int64, z_step: tl.int64,
    in_x: tl.tensor, in_y: tl.tensor, in_z: tl.tensor, in_x_step: tl.int64, in_y_step: tl.int64, in_z_step: tl.int64,
    a: tl.tensor, b: tl.tensor, a_step: tl.int64, b_step: tl.int64, values: tl.tensor,
    items: tl.tensor, n: tl.tensor, m: tl.tensor, d: tl.tensor, terms: tl.tensor, flags: tl.tensor,
    kind: tl.tensor, p: tl.float64, power: tl.float64, epsilon: tl.float64, rho_x: tl.float64, rho_y: tl.float64,
    tolerance: tl.float64, goal: tl.float64, polished_goal: tl.float64, budget: tl.tensor, most_stages: tl.tensor,
    rough: tl.float64, deep: tl.float64, self_budget: tl.tensor, coarse_points: tl.tensor,
    # For each team: its counter of meetings, and WORDS of float64 scratch memory.
    STATUS: tl.tensor, COUNTERS: tl.tensor, SCRATCH: tl.tensor, WORDS: tl.int64, team_size: tl.tensor, slots: tl.tensor,
    N: tl.tensor, M: tl.tensor, D: tl.tensor, STRIDE: tl.tensor, AREA: tl.tensor, PARTS: tl.tensor,
    FAMILY: tl.constexpr, REAL: tl.constexpr, WIDTH: tl.constexpr, DEPTH: tl.constexpr, CONSTANTS: tl.constexpr,
) -> None:  # fmt: skip
    """An `epsilon` of 0 asks for the default. For a posed problem, `in_z` is `(items, 8 P + 4)`."""
    place = tl.program_id(0) // team_size
    NUMBERS = SCRATCH + place * WORDS
    MAIL = NUMBERS + NUMBER_COUNT + SAMPLE + ROW_COUNT * D
    team = Team(COUNTERS + place, MAIL, team_size * MESSAGE, tl.program_id(0) % team_size, team_size)
    VECTORS = (MAIL + MAILBOXES * team.width).to(tl.pointer_type(REAL))
    arrays, ground = (
        Arrays(NUMBERS, VECTORS, N, M, D, PARTS, STRIDE, AREA, slots),
        Ground(n, m, d, kind, wide(p), wide(power)),
    )
    aims = Aims(
        wide(tolerance), wide(goal), wide(polished_goal), budget, most_stages, wide(rough), wide(deep), self_budget,
        wide(rho_x), wide(rho_y), coarse_points, _is_set(flags, IS_POSED),
    )  # fmt: skip
    for item in tl.range(place, items, tl.num_programs(0) // team_size, disable_licm=True):
        if x.dtype.element_ty == REAL or tl.load(values + item) == INFINITY:
            # Assigned to a name, the tuple would turn its constants into tensors.
            _solve(
                Task(team, Operands(x, y, z, x_step, y_step, z_step, item), ground, aims, arrays, FAMILY, WIDTH, DEPTH),
                Operands(a, b, b, a_step, b_step, b_step, item),
                Operands(in_x, in_y, in_z, in_x_step, in_y_step, in_z_step, item),
                values, terms, flags, wide(epsilon), STATUS,
            )  # fmt: skip


@triton.jit
def _is_set(flags: tl.tensor, bit: tl.tensor) -> tl.tensor:
    return flags >> bit & 1 != 0


@triton.jit
def _solve(
    work: Task, weights: Operands, out: Operands, OUT_VALUES: tl.tensor, terms: tl.tensor, flags: tl.tensor,
    given_epsilon: tl.tensor, STATUS: tl.tensor,
) -> None:  # fmt: skip
    """One batch item."""
    IS_NARROW: tl.constexpr = work.arrays.VECTORS.dtype.element_ty == tl.float32
    is_valid = _begin(work, weights, out, flags, STATUS)
    if work.FAMILY == FACTORED:  # noqa: SIM102 (the outer test is made by the compiler)
        if is_valid:
            centre(work)
    epsilon, is_resolved, has_converged = given_epsilon, is_valid, is_valid
    if work.aims.is_posed:
        epsilon = _take_posed(work, out)
    # Without an epsilon, a first round of turns measures each term. The self terms are solved before the cross term.
    is_default = epsilon == 0
    for turn in tl.range(tl.where(is_default, 0, terms), tl.where(is_valid, 2 * terms, 0), disable_licm=True):
        index = tl.where(turn < terms, turn, (turn + 1) % terms)
        term = _term(work, index, _is_set(flags, IS_SYMMETRIC) & ((index > 0) | work.aims.is_posed))
        if is_valid & ~(is_default & (turn >= terms) & (work.arrays.slots != 1)):
            pose(work, term)
            is_valid = work.aims.is_posed | (number(work, SPREADS + index) < INFINITY) | (work.FAMILY == MATRIX)
        if is_valid & (turn < terms):
            share = tl.where(index == 0, 1.0, wide(SELF_SPREAD)) * DEFAULT_EPSILON
            if share * number(work, SPREADS + index) > epsilon:
                epsilon = tl.maximum(epsilon, share * working_spread(work, term))
            # Past these, dividing a cost by epsilon could overflow.
            bound = wide(2.0**94 if IS_NARROW else 2.0**766)
            is_usable = (turn + 1 < terms) | ((epsilon * bound > DEFAULT_EPSILON) & (epsilon < bound * DEFAULT_EPSILON))
            epsilon = tl.where(is_usable, epsilon, DEFAULT_EPSILON)
        elif is_valid:
            if (index == 0) & ~work.aims.is_posed:
                is_resolved = _is_resolved(work, epsilon)
            if is_resolved | (not IS_NARROW):
                error = _solve_term(work, term, out, terms, flags, epsilon)
                has_converged, is_valid = has_converged & (error <= work.aims.tolerance), error < INFINITY
    if work.FAMILY == FACTORED:  # noqa: SIM102
        if is_valid & (is_resolved | (not IS_NARROW)) & (flags >> WANTED != 0):
            finish_gradient(work, out, flags >> WANTED, terms > 1)
    _end(work, out, OUT_VALUES, terms, flags, epsilon, is_valid, is_resolved, has_converged, STATUS)


@triton.jit(noinline=True)
def _begin(work: Task, weights: Operands, out: Operands, flags: tl.tensor, STATUS: tl.tensor) -> tl.tensor:
    """Returns whether the weights are valid."""
    for cloud in range(work.team.member, 2, work.team.size):
        has_weights, may_be_empty = _is_set(flags, HAS_WEIGHTS + cloud), _is_set(flags, MAY_BE_EMPTY + cloud)
        weigh(work, cloud, operand(weights, cloud), has_weights, may_be_empty, STATUS)
    _fill_gradients(work, out, flags, 0.0)
    meet_inline(work.team)
    return number(work, TOTAL) + number(work, TOTAL + 1) > 0


@triton.jit
def _fill_gradients(work: Task, out: Operands, flags: tl.tensor, value: tl.tensor) -> None:
    STEP: tl.constexpr = 8 * BLOCK
    for index in range(3):
        count = tl.where(index == 0, out.x_step, tl.where(index == 1, out.y_step, out.z_step))
        count = tl.where(_is_set(flags, WANTED + index), count, 0)
        for start in range(work.team.member.to(tl.int64) * STEP, count, work.team.size.to(tl.int64) * STEP):
            i = tl.arange(0, STEP) + start
            tl.store(operand(out, index) + i, value, i < count)


@triton.jit(noinline=True)
def _take_posed(work: Task, out: Operands) -> tl.tensor:
    """Its offsets and its first potentials. Returns its epsilon."""
    for index in range(4):
        _copy(work, tl.where(index < 2, OFFSETS, POTENTIALS) + index % 2, out, index, False)
    meet_inline(work.team)
    return tl.load(_posed(work, out, 8) + EPSILON).to(tl.float64)


@triton.jit(noinline=True)
def _give_posed(work: Task, out: Operands, error: tl.tensor, iterations: tl.tensor) -> None:
    """Its potentials, scalings and log sums."""
    for index in range(LOG_SUMS + 2 - POTENTIALS):
        _copy(work, POTENTIALS + index, out, 2 + index, True)
    tl.store(_posed(work, out, 8) + ERROR, error)
    tl.store(_posed(work, out, 8) + ITERATIONS, iterations)


@triton.jit
def _posed(work: Task, out: Operands, index: tl.tensor) -> tl.tensor:
    return operand(out, 2) + index * tl.maximum(work.arrays.N, work.arrays.M)


@triton.jit
def _copy(work: Task, own: tl.tensor, out: Operands, posed: tl.tensor, IS_WRITTEN: tl.constexpr) -> None:
    """Between one of the kernel's vectors and one of a posed problem's."""
    count = tl.where(posed % 2 == 0, work.arrays.N, work.arrays.M)
    for start in range(work.team.member * BLOCK, count, work.team.size * BLOCK):
        i = tl.arange(0, BLOCK) + start
        if IS_WRITTEN:
            tl.store(_posed(work, out, posed) + i, entries(work, own, i))
        else:
            put(work, own, i, tl.load(_posed(work, out, posed) + i))


@triton.jit
def _term(work: Task, index: tl.tensor, is_symmetric: tl.tensor) -> Subproblem:
    rows, columns = tl.maximum(index - 1, 0), tl.where(index == 1, 0, 1)
    return Subproblem(index, length_of(work, rows), length_of(work, columns), is_symmetric)


@triton.jit
def _is_resolved(work: Task, epsilon: tl.tensor) -> tl.tensor:
    """Whether the working type holds the cross term's costs. A norm is rounded before it is centred."""
    spread = number(work, SPREADS)
    found = machine_epsilon(work) * DIGITS * (spread + number(work, OFFSET_SIZES) * (work.FAMILY == NORM)) <= epsilon
    if work.arrays.VECTORS.dtype.element_ty == tl.float32:
        found = found & ((spread == 0) | (spread > LEAST_SPREAD))
    elif work.FAMILY == MATRIX:
        found = epsilon > 0
    return found


@triton.jit
def _may_be_equal(work: Task) -> tl.tensor:
    of_x, of_y = number(work, VALUES + 1), number(work, VALUES + 2)
    found = tl.abs(of_x - of_y) <= number(work, SPREADS) * EQUAL_SPREADS + tl.abs(of_x) * EQUAL_VALUES
    if work.FAMILY == FACTORED:
        found &= (
            tl.abs(number(work, SPREADS + 1) - number(work, SPREADS + 2)) <= number(work, SPREADS + 1) * EQUAL_VALUES
        )
    return found


@triton.jit
def _solve_term(
    work: Task, term: Subproblem, out: Operands, terms: tl.tensor, flags: tl.tensor, epsilon: tl.tensor
) -> tl.tensor:
    """Records its value, adds its gradient, and returns its error."""
    aims, ground, hottest = work.aims, work.ground, number(work, SPREADS + term.index) * HOTTEST
    if work.FAMILY == MATRIX:  # its entries are exact, but potentials from a far hotter stage would not be
        hottest = tl.minimum(hottest, epsilon * HOTTEST / (machine_epsilon(work) * NOISE))
    pairs = tl.where(term.index == 2, ground.m, ground.n).to(tl.int64) * tl.where(term.index == 1, ground.n, ground.m)
    is_polished = ((pairs <= POLISHED_ENTRIES) | (epsilon >= tl.minimum(aims.rho_x, aims.rho_y))) & ~aims.is_posed
    is_own, is_guessed = term.is_symmetric & ~aims.is_posed, (term.index == 0) & (terms > 1) & _may_be_equal(work)
    if aims.is_posed:
        hottest = tl.load(_posed(work, out, 8) + FIRST_EPSILON).to(tl.float64)
    else:
        start_from(
            work, term, tl.where(is_own, LESS_OFFSETS, tl.where(is_guessed, GUESSED, ZEROS)), real(work, epsilon)
        )
    ratio = tl.where(is_own, 1.0, hottest / epsilon).to(tl.float32)
    error, shift, iterations = anneal(work, term, real(work, epsilon), ratio, is_polished, is_own, is_guessed)
    conclude(work, term, real(work, epsilon), shift)
    if aims.is_posed:
        _give_posed(work, out, error, iterations)
    for side in range(tl.where(term.is_symmetric | (work.FAMILY == MATRIX), 1, 2)):
        if _is_set(flags, WANTED + (term.index if work.FAMILY == MATRIX else cloud_of(term, side))):
            # A symmetric term's rows stand for its columns too, which cancels its factor of a half.
            scale = tl.where(term.index == 0, 1.0, tl.where(term.is_symmetric & (work.FAMILY != MATRIX), -1.0, -0.5))
            add_gradient(work, term, side, real(work, epsilon), real(work, scale), out)
    return error


@triton.jit(noinline=True)
def _end(
    work: Task, out: Operands, OUT_VALUES: tl.tensor, terms: tl.tensor, flags: tl.tensor, epsilon: tl.tensor,
    is_valid: tl.tensor, is_resolved: tl.tensor, has_converged: tl.tensor, STATUS: tl.tensor,
) -> None:  # fmt: skip
    """Writes the value, or asks for float64, and counts any fault."""
    IS_NARROW: tl.constexpr = work.arrays.VECTORS.dtype.element_ty == tl.float32
    value, excess = number(work, VALUES), number(work, TOTAL) - number(work, TOTAL + 1)
    if terms > 1:
        value += epsilon / 2 * excess * excess - (number(work, VALUES + 1) + number(work, VALUES + 2)) / 2
        size, rounding = number(work, SPREADS), machine_epsilon(work) * NOISE / 2
        noise = rounding * size + (rounding + work.aims.tolerance) * epsilon
        # The mass can be far from 1, and its own rounding is multiplied by epsilon.
        size = tl.where(is_relaxed(work), (size + epsilon) * number(work, MASSES), size)
        if IS_NARROW and work.FAMILY != MATRIX:
            is_resolved = is_resolved & ~(tl.abs(value) < machine_epsilon(work) * VALUE_DIGITS * size)
        value = tl.where(_is_set(flags, IS_SYMMETRIC) & (value < 0) & (value >= -noise), 0.0, value)
    meet_inline(work.team)
    has_broken = is_broken(work.team)
    is_valid = is_valid & ~has_broken & (tl.abs(value.to(OUT_VALUES.dtype.element_ty)) < INFINITY)
    needs_float64 = (excess == excess) & ~(is_valid & is_resolved) & ~has_broken & ~work.aims.is_posed & IS_NARROW
    if ~is_valid:
        _fill_gradients(work, out, flags, float("nan"))
    if work.team.member == 0:
        tl.store(OUT_VALUES + out.item, tl.where(needs_float64, INFINITY, tl.where(is_valid, value, float("nan"))))
        if has_broken | (_is_set(flags, WARNS) & is_valid & ~needs_float64 & ~(has_converged & is_resolved)):
            tl.atomic_add(STATUS + tl.where(has_broken, BROKEN_TEAM, tl.where(is_resolved, UNCONVERGED, UNRESOLVED)), 1)


class Cost(NamedTuple):
    """A family of costs and which one of it, as `layout.Ground` has them."""

    family: int
    kind: int = 0
    p: float = 2.0
    power: float = 2.0


class Route(NamedTuple):
    """How a batch is shared out: the grid, the float64 `words` of scratch memory, and each launch's arguments."""

    programs: int
    teams: int
    words: int
    launches: tuple[dict[str, Any], ...]

    @property
    def holds_rows(self) -> bool:
        return self.launches[0]["WIDTH"] > 0


def _padded(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def route_of(
    cost: Cost,
    sizes: tuple[int, int, int, int],
    terms: int,
    dtype: torch.dtype,
    device: torch.device,
    may_store: bool = True,
) -> Route:
    """For so many items, with n and m points in d dimensions."""
    budget = gpu_tuning.SCRATCH_BYTES if may_store and limits.DENSE_LIMIT else 0
    return _route(cost, sizes, terms, dtype, launching.processors(device), budget, tuning.COARSE_POINTS)


@lru_cache(maxsize=256)
def _route(
    cost: Cost,
    sizes: tuple[int, int, int, int],
    terms: int,
    dtype: torch.dtype,
    processors: int,
    budget: int,
    coarse: int,
) -> Route:
    (items, n, m, d), is_factored = sizes, cost.family == FACTORED.value
    rows, columns = _padded(n, BLOCK.value), _padded(m, BLOCK.value)
    longest = max(rows, columns)
    stride, area = (longest, longest**2) if terms > 1 else (columns, rows * columns)
    teams = min(items, processors)
    # Narrow factors are computed about as fast as they are read. Any other cost is worth storing for fewer teams.
    if not is_factored or d >= tuning.WIDE:
        teams = min(teams, budget // (2 * dtype.itemsize * area) or budget // (dtype.itemsize * area) or teams)
    worthwhile = area * (1 + d // tuning.WIDE) // (2 * tuning.STRIP)
    size = max(min(processors // teams, worthwhile, gpu_tuning.LARGEST_TEAM), 1)

    launches, words = [], 0
    for real_type in dict.fromkeys((dtype, torch.float64)):
        depth = _padded(d, 64) if is_factored else 0
        width = (
            1 << (stride - 1).bit_length()
            if real_type == torch.float32 and stride <= gpu_tuning.RESIDENT_COLUMNS
            else 0
        )
        fixed = NUMBER_COUNT.value + ROW_COUNT.value * depth + SAMPLE.value + MAILBOXES.value * size * MESSAGE.value
        parts, linear = size * (width + 16), VECTOR_COUNT.value * longest + (rows + columns) * depth
        room = (budget // teams - 8 * fixed) // real_type.itemsize - parts - linear
        slots = terms if room >= terms * area else int(room >= area)
        if not slots:
            width, depth = 0, 16 if is_factored and d <= 16 else depth
            parts = COARSE_PARTS.value * tuning.COARSE_ROWS * tuning.CELLS if min(n, m) >= coarse else 0
        numbers = VECTOR_COUNT.value * longest + parts + (rows + columns) * depth + slots * area
        words = max(words, _padded(fixed + numbers * real_type.itemsize // 8, 16))
        is_half = is_factored and not width and real_type == torch.float32
        launches.append(
            dict(
                items=items, n=n, m=m, d=d, terms=terms, kind=cost.kind, p=cost.p, power=cost.power, team_size=size,
                coarse_points=coarse, slots=slots, N=rows, M=columns, D=depth, STRIDE=stride, AREA=area if slots else 0,
                PARTS=parts, FAMILY=cost.family, REAL=tl.float32 if real_type == torch.float32 else tl.float64,
                WIDTH=width, DEPTH=depth if is_half and depth <= 64 else 0, CONSTANTS=_CONSTANTS, num_warps=8,
            )
        )  # fmt: skip
    return Route(teams * size, teams, teams * words, tuple(each | {"WORDS": words} for each in launches))


def flags_of(
    weights: Sequence[Any],
    may_be_empty: Sequence[bool],
    wanted: Sequence[Any],
    is_symmetric: bool,
    warns: bool,
    is_posed: bool,
) -> int:
    """The bits, in their order."""
    bits = weights[0] is not None, weights[1] is not None, *may_be_empty, is_symmetric, warns, is_posed
    return _packed((*bits, *[each is not None for each in wanted]))


@lru_cache
def _packed(bits: tuple[bool, ...]) -> int:
    return sum(bit << place for place, bit in enumerate(bits))


def run(
    route: Route, operands: Sequence[tuple[Tensor, int]], weights: Sequence[tuple[Tensor, int] | None],
    outs: Sequence[Tensor | None], flags: int, epsilon: float, rhos: tuple[float, float], schedules: Sequence[Schedule],
) -> Tensor:  # fmt: skip
    """The values. Operands and weights come with the step from one item to the next. Each schedule is a launch."""
    # What is not read still needs a pointer of its type.
    (x, x_step), (y, y_step), (z, z_step) = (*operands, operands[0], operands[0])[:3]
    (a, a_step), (b, b_step) = weights[0] or weights[1] or operands[0], weights[1] or weights[0] or operands[0]
    device, items, is_alone = x.device, route.launches[0]["items"], route.programs == route.teams
    values, faults = x.new_empty(items), status.status_of("Sinkhorn", device)
    in_x, in_y, in_z = [values if each is None else each for each in (*outs, None, None)[:3]]
    scratch = launching.scratch(route.words, torch.float64, device)
    counters = faults.unused if is_alone else torch.zeros(route.teams, dtype=torch.int64, device=device)
    for shape, schedule in zip(route.launches, schedules, strict=False):
        launching.launch(
            sinkhorn, (route.programs,), device, is_team=not is_alone,
            x=x, y=y, z=z, x_step=x_step, y_step=y_step, z_step=z_step, in_x=in_x, in_y=in_y, in_z=in_z,
            in_x_step=in_x.numel() // items, in_y_step=in_y.numel() // items, in_z_step=in_z.numel() // items,
            a=a, b=b, a_step=a_step, b_step=b_step, values=values, flags=flags, epsilon=epsilon,
            rho_x=rhos[0], rho_y=rhos[1], STATUS=faults.counts, COUNTERS=counters, SCRATCH=scratch,
            **schedule._asdict(), **shape,
        )  # fmt: skip
    faults.post()
    return values
