"""What is done every few steps: the summaries take in the new points, and the pulls are made from them."""

import torch
from torch import Tensor

from torch_lot._runtime.records import Pair
from torch_lot.running import tuning
from torch_lot.running.averages import Points
from torch_lot.running.state import Clock, Options, State
from torch_lot.running.summary import Estimates


def renew_if_due(state: State, clock: Clock, sizes: list[int], is_lost: bool, options: Options) -> None:
    """Once x's memory is all new, whenever the step count doubles, and if a batch `is_lost` among unknown classes.

    Only some renewals take in y, and with that measure the distances.
    """
    age, (least, most) = clock.steps - clock.renewed, tuning.RENEWAL_STEPS
    is_new = age >= least and clock.seen_x - clock.taken_x >= options.memory
    if not (is_lost or is_new or age > clock.renewed or age >= most):
        return
    target = tuning.TARGET_MEMORY * options.points
    # x's earlier points weigh half as much as a memory of new ones, since a class that lags oscillates.
    earlier = max(options.memory / options.classes / 2, tuning.RECENT * tuning.CELL_POINTS)
    windows = min(earlier, tuning.HISTORY * clock.seen_x / options.classes / 2), target
    is_young = clock.placed < len(state.y.memory.rows)
    period = clock.placed if is_young else tuning.PLACING_PERIOD * options.classes * target
    is_misplaced = clock.seen_y - clock.placed >= period
    takes_y = clock.steps - clock.measured > min(clock.measured, most - 1)
    takes_y = takes_y or is_lost or is_misplaced or clock.seen_y - clock.taken_y >= len(state.y.memory.rows)

    def latest(side: int, taken: int) -> Points:
        memory, seen = state.sides[side].memory, clock.seen_y if side else clock.seen_x
        rows, labels = memory.latest(seen - taken, seen, sizes[min(side, len(sizes) - 1)])
        return Points(_capped(rows, labels, *memory.latest(seen, seen), options.classes), labels)

    x = latest(0, clock.taken_x)
    if is_misplaced or not clock.renewed:
        start_over(state, x, latest(1, 0) if is_misplaced else None, windows, options.seed + clock.steps, options)
        # `with_radius_held` resists any growth of y's scale beyond `placed_scale`. So a scale below placed_scale /
        # (1 - 3 MOST_SHRINKING) is noise: as the new bound, it would let the scale creep up at every placing.
        scale = state.y.summary.frame.scales.sum()
        is_held = (scale > state.placed_scale) & (scale * (1 - 3 * tuning.MOST_SHRINKING) < state.placed_scale)
        state.placed_scale.copy_(scale if is_young else state.placed_scale.where(is_held, scale))
        clock.placed = clock.seen_y
    else:
        _take_in(state, x, latest(1, clock.taken_y) if takes_y else None, windows, takes_y, options)
    clock.renewed, clock.taken_x = clock.steps, clock.seen_x
    if takes_y:
        clock.measured, clock.taken_y = clock.steps, clock.seen_y


def _capped(rows: Tensor, labels: Tensor, held: Tensor, of_held: Tensor, classes: int) -> Tensor:
    """With a point drawn in if it is far from its class, and no other that is `held` is as far from its own."""
    if len(held) < 3:
        return rows
    by_class, order = of_held.sort(stable=True)
    bounds = torch.searchsorted(by_class, torch.arange(-1, classes + 1, device=rows.device))[:, None]
    thirds = bounds[:-1] + bounds.diff(dim=0) * torch.arange(3, device=rows.device) // 3
    centres = held[order[thirds.clamp_(max=len(held) - 1)]].sort(1)[0][:, 1]  # a median of three
    bound = torch.linalg.vector_norm(held - centres[of_held + 1], dim=1).topk(2)[0][1]
    centres = centres[labels + 1]
    excess = torch.rsub(bound / torch.linalg.vector_norm(rows - centres, dim=1, keepdim=True), 1, alpha=tuning.FAR)
    return rows.lerp(centres, excess.nan_to_num_(0).relu_())


def start_over(
    state: State, x: Points, y: Points | None, windows: tuple[float, float], seed: int, options: Options
) -> None:
    """One half of the points places the cells and gives the first critics, by which the other half is measured."""
    if y is not None:
        # A class keeps its cells unless both sides have points to fill new ones.
        in_x, in_y = (side.members(options.classes).sum(1, keepdim=True) for side in (x, y))
        is_placed = (in_y > 0) & ((in_x > 0) | (state.x.summary.masses.sum(1, keepdim=True) == 0))
        # y's points are taken in again, and must not count twice.
        frame = state.y.summary.frame
        kept = (1 - in_y / frame.centres.counts).nan_to_num_(0).relu_()
        frame.centres.counts.mul_(kept), frame.freedom.mul_(kept)
        state.x.summary.forget_cells(~is_placed), state.y.summary.forget_cells(kept * ~is_placed)
    first_x, second_x = x.halves(seed)
    first_y, second_y = (None, None) if y is None else y.halves(seed)
    of_x = standard(state, 0, first_x, windows[0], options)
    if first_y is not None:
        of_y = standard(state, 1, first_y, windows[1], options)
        state.cells.place(of_y[0], of_y[1] * is_placed, state.pulls.anchors[1], seed, options.backend)
        summarise(state, 1, first_y, of_y, windows[1], options)
    state.cells.price(*of_x, state.y.summary.masses, tuning.PRICE_STAGES, options.backend)
    summarise(state, 0, first_x, of_x, windows[0], options)
    state.pulls.renew(state.x.summary, state.y.summary, is_whole=True)
    _take_in(state, second_x, second_y, (max(windows[0], len(x.rows)), windows[1]), True, options)


def _take_in(
    state: State, x: Points, y: Points | None, windows: tuple[float, float], is_whole: bool, options: Options
) -> None:
    of_y = None
    if y is not None and len(y.rows):
        of_y = summarise(state, 1, y, standard(state, 1, y, windows[1], options), windows[1], options)
    if len(x.rows):
        found = standard(state, 0, x, windows[0], options)
        state.cells.price(*found, state.y.summary.masses, 0, options.backend)
        of_x = summarise(state, 0, x, found, windows[0], options)
        if is_whole:
            state.pulls.measure(of_x, of_y or state.y.summary.estimates(), state.y.summary.g)
    state.pulls.renew(state.x.summary, state.y.summary, is_whole)


def standard(state: State, side: int, points: Points, window: float, options: Options) -> Pair:
    """Take the points into their side's frame. Returns them in standard units, and their members of each class."""
    frame, members = state.sides[side].summary.frame, points.members(options.classes)
    return frame.take_in(members, points.rows, window).div_(points.each(frame.scales)), members


def summarise(
    state: State, side: int, points: Points, standardised: Pair, window: float, options: Options
) -> Estimates:
    shares = state.cells.shares(side, *standardised)
    return state.sides[side].summary.take_in(points, shares, state.cells, window, options.backend)
