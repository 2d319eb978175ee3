"""What changes the state: a step, or a fit."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lot.low_rank.tuning import NEGLIGIBLE
from torch_lot.running import tuning
from torch_lot.running.averages import Points
from torch_lot.running.recent import Place, images_of, standardised, with_radius_held
from torch_lot.running.renewal import renew_if_due, standard, summarise
from torch_lot.running.state import Clock, Options, State


def step(
    state: State, clock: Clock, batches: list[Points], moving: list[bool], valid: Tensor | None, options: Options
) -> tuple[Tensor, list[Tensor]]:
    """Take in a batch of x, and any of y, if they are `valid`.

    Returns the value and, for x and a y that is `moving`, each point less its image.
    """
    moves_y = any(moving[1:])
    if not clock.seen_y:
        state.origin.copy_(batches[1].rows.sort(0)[0][len(batches[1].rows) // 2])
    elif len(batches) > 1:
        _follow(state, clock, batches[0], batches[1], moves_y)
    batches, seen = [batch._replace(rows=batch.rows - state.origin) for batch in batches], [clock.seen_x, clock.seen_y]
    recent = [_with_past(state, side, batch, seen[side], options) for side, batch in enumerate(batches[: 1 + moves_y])]
    for side, batch in enumerate(batches):
        seen[side] += state.sides[side].memory.take_in(*batch, seen[side], options.seed, valid)
    clock.steps, (clock.seen_x, clock.seen_y) = clock.steps + 1, seen
    # Only the host can ask without a wait.
    is_lost = batches[0].labels is not None and batches[0].rows.is_cpu and not weights_of(state, batches[0]).any()
    renew_if_due(state, clock, [len(batch.rows) for batch in batches], is_lost, options)

    found = [standardised(state, side, points) for side, points in enumerate(recent)]
    places = [found[0].place, found[1].place if moves_y else Place.of(state.y.summary.frame)]
    has_grown, gradients = None, []
    if moves_y and moving[0]:
        has_grown = places[1].scales.sum() * (1 - tuning.MOST_SHRINKING) > state.placed_scale
    for side, (batch, points, own) in enumerate(zip(batches, recent, found, strict=False)):
        members, target = None if points.labels is None else points.members(options.classes), places[1 - side]
        images = with_radius_held(images_of(state, side, own.z, members), own, has_grown)[: len(batch.rows)]
        torch.addcmul(batch.each(target.centres), batch.each(target.scales), images, out=images)
        pulls = torch.sub(batch.rows, images, out=images)
        gradients.append(pulls if batch.labels is None else pulls.mul_(len(pulls) * weights_of(state, batch)))
    distances, x = places[0].distances(places[1], state.pulls.classes), batches[0]
    value = distances[0, 0] if x.labels is None else (x.each(distances) * weights_of(state, x)).sum()
    return value.relu_(), gradients


def weights_of(state: State, points: Points) -> Any:
    """Even ones, but 0 in a class that either side lacks. One point shows no spread, so it counts as a last resort."""
    if points.labels is None:
        return 1 / len(points.rows)
    counts = pad(torch.minimum(*(stream.summary.frame.centres.counts for stream in state.sides)).round_(), (0, 0, 0, 1))
    weights = (counts - 1).clamp_(0, 1).add_(counts.clamp_(max=1), alpha=NEGLIGIBLE)[points.labels]
    return weights / weights.sum().clamp_(min=NEGLIGIBLE)


def fit(state: State, clock: Clock, y: Points, options: Options) -> None:
    """Give a blank state the target of these points, which are in random order."""
    torch.mean(y.rows, 0, keepdim=True, out=state.origin)
    rows, length = y.rows - state.origin, len(state.y.memory.rows)
    for start in range(0, len(rows), length):
        part = Points(rows[start : start + length], None if y.labels is None else y.labels[start : start + length])
        if not start:
            clock.seen_y = clock.taken_y = clock.placed = state.y.memory.take_in(*part, 0, options.seed)
        found = standard(state, 1, part, math.inf, options)
        if not start:
            state.cells.place(*found, state.pulls.anchors[1], options.seed, options.backend)
        summarise(state, 1, part, found, math.inf, options)


def _with_past(state: State, side: int, batch: Points, seen: int, options: Options) -> Points:
    size, wanted = len(batch.rows), min(tuning.RECENT * options.points * options.classes, tuning.HISTORY * seen)
    if wanted <= size:
        return batch
    rows, labels = state.sides[side].memory.latest((math.ceil(wanted / size) - 1) * size, seen, size)
    return Points(torch.cat([batch.rows, rows]), None if batch.labels is None else torch.cat([batch.labels, labels]))


def _follow(state: State, clock: Clock, x: Points, y: Points, moves_y: bool) -> None:
    """Move the origin with y's batch, if that has left the held target by more than chance, and a second batch has gone
    the same way: x's, or else y's last. A y that is learnt is followed in any case."""
    if len(y.rows) == 1:
        return
    frame = state.y.summary.frame
    centres = frame.centres.values + state.origin

    def move_of(side: Points, centres: Tensor) -> Tensor:
        offsets = side.rows - side.each(centres)
        return offsets.mean(0) if side.labels is None else (offsets * weights_of(state, side)).sum(0)

    doubt = torch.dist(move := move_of(y, centres), move_of(x, centres))
    if not moves_y:
        rows, labels = state.y.memory.latest(len(y.rows), clock.seen_y)
        last = Points(rows, None if y.labels is None else labels)
        doubt = doubt.minimum(torch.dist(move, move_of(last, frame.centres.values)))
    spread = frame.scales if y.labels is None else (y.each(frame.variances) * weights_of(state, y)).sum().sqrt_()
    beyond_chance = torch.linalg.vector_norm(move).sub(spread, alpha=tuning.JUMP * (len(y.rows) - 1) ** -0.5)
    state.origin.addcmul_(move.nan_to_num_(0, 0, 0), beyond_chance > 2 * doubt)
