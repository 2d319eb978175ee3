"""The state of the two streams, and one step. No function changes a state: each gives a new one."""

import math
import random
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.backend import Chain
from torch_lot.solvers.running import tuning
from torch_lot.solvers.running.components import Cells, components_of, standard
from torch_lot.solvers.running.images import Maps
from torch_lot.solvers.running.slopes import RunningSlopes, slopes_between
from torch_lot.solvers.running.summary import Summary, summary_of


class Options(NamedTuple):
    rank: int
    memory: int
    seed: int
    backend: Chain


class Stream(NamedTuple):
    """Its latest `rows`, the newest first; how many it has `seen`; and its `summary`, which is of `size` points.

    That was made when it had seen `summarised`. `bias` `(1, 1)` is how far too far out its images are, on average.
    """

    rows: Tensor
    bias: Tensor
    seen: int
    size: int = 0
    summarised: int = 0
    summary: Summary | None = None

    def after(self, batch: Tensor) -> "Stream":
        kept = batch[:: math.ceil(len(batch) / len(self.rows))]  # not its first rows, since it may be sorted
        return self._replace(
            rows=torch.cat([kept, self.rows[: len(self.rows) - len(kept)]]), seen=self.seen + len(kept)
        )

    def measuring(self, z: Tensor, images: Tensor, overlap: Tensor, memory: int) -> "Stream":
        """With the `bias` of this batch's `images` averaged in.

        In standard units, an OT map has a mean <z, image> of `overlap`. An estimated one misses that: noisy
        slopes push outwards, and a point that is part of its own Gaussian is drawn inwards. The model would follow.
        """
        weight = len(z) / (len(z) + min(tuning.BIAS_MEMORY * memory, tuning.HISTORY * self.seen))
        excess = torch.addcmul(images, z, overlap, value=-1).view(-1, 1)
        return self._replace(bias=torch.addmm(self.bias, z.view(1, -1), excess, beta=1 - weight, alpha=weight / len(z)))

    def latest(self, batch: Tensor, past: int, history: float) -> Tensor:
        """The `batch`, and then up to `past` earlier rows."""
        return torch.cat([batch, self.rows[: max(min(past, int(history * self.seen)), 0)]])


def _stream(batch: Tensor, length: int) -> Stream:
    """Of its full length from the start. What fills it is read only in place of a batch that was not finite."""
    return Stream(batch[:length].repeat(math.ceil(length / len(batch)), 1)[:length].clone(), batch.new_zeros(1, 1), 0)


class State(NamedTuple):
    """`steps` counts the batches of x. `renewed` is that count when the slopes were made."""

    y: Stream
    x: Stream | None = None
    components: Cells | None = None
    slopes: RunningSlopes | None = None
    steps: int = 0
    renewed: int = 0

    @property
    def maps(self) -> Maps:
        assert self.x is not None and self.x.summary and self.y.summary and self.components and self.slopes
        return Maps(self.components, self.x.summary, self.y.summary, self.slopes)


def _with_target(state: State, rows: Tensor, steps: int, is_young: bool, options: Options) -> State:
    points, offset = standard(rows), random.Random(f"{options.seed} {state.steps}").getrandbits(32)
    components = components_of(points.z, options.rank, None if is_young else state.components, steps, offset)
    y = state.y._replace(
        size=len(rows), summarised=state.y.seen, summary=summary_of(points, components, options.backend)
    )
    return state._replace(y=y, components=components)


def fitted(state: State | None, rows: Tensor, options: Options) -> State:
    """With the target of these `rows`, which are in random order."""
    y = _stream(rows, tuning.TARGET_MEMORY * options.memory)._replace(seen=round(len(rows) / tuning.TARGET_HISTORY))
    state = State(y) if state is None else state._replace(y=y, slopes=None)
    return _with_target(state, rows, tuning.FIT_STEPS, True, options)


def _is_due(state: State, x: Stream, memory: int, sides: int) -> bool:
    age = state.steps - state.renewed
    least, most = tuning.RENEWAL_STEPS
    is_old = age >= most or (age >= sides * least and x.seen - x.summarised >= memory)
    return state.slopes is None or is_old or age >= state.renewed + 1


def _renewed(state: State, stream: Stream, x: Tensor, y: Tensor | None, options: Options) -> State:
    is_stale = state.y.seen - state.y.summarised >= tuning.TARGET_RENEWAL * min(state.y.size, len(state.y.rows))
    if y is not None and is_stale:
        rows = state.y.latest(y, len(state.y.rows) - len(y), tuning.TARGET_HISTORY)
        # Components from a few points say little, so they are not built on.
        is_young = 2 * state.y.size < len(rows) or state.y.size < len(state.y.rows) / 2
        state = _with_target(state, rows, tuning.FIRST_STEPS if is_young else 1, is_young, options)
    assert state.components is not None and state.y.summary is not None
    rows = stream.latest(x, options.memory - len(x), tuning.HISTORY)
    summary = summary_of(standard(rows), state.components, options.backend)
    slopes = slopes_between(summary, state.y.summary, state.components.g)
    stream = stream._replace(size=len(rows), summarised=stream.seen, summary=summary)
    return state._replace(x=stream, slopes=slopes, renewed=state.steps)


class Step(NamedTuple):
    """The squared distance between the streams, and the images of the batches that need them."""

    value: Tensor
    images: list[Tensor]
    state: State | None


def step(state: State | None, given: list[Tensor], moves_y: bool, options: Options) -> Step:
    """Take in a batch of x, and any of y. If it `moves_y`, y's centre and scale are as recent as x's."""
    x, y = given[0], given[1] if len(given) > 1 else None
    if state is None:
        assert y is not None
        state = State(_stream(y, tuning.TARGET_MEMORY * options.memory))
    source, batches = state.x or _stream(x, options.memory), given if moves_y else [x]
    if _is_due(state, source, options.memory, len(batches)):
        state = _renewed(state, source, x, y, options)
    assert state.x is not None
    maps, past, streams = state.maps, int(tuning.RECENT * options.memory), [state.x, state.y]
    recent = [standard(streams[side].latest(batch, past, tuning.HISTORY)) for side, batch in enumerate(batches)]
    frames = recent[0], recent[1] if len(recent) > 1 else maps.y
    images = []
    for side, batch in enumerate(batches):
        z, found = recent[side].z[: len(batch)], maps.of_batch(side, recent[side].z, len(batch))
        streams[side] = streams[side].measuring(z, found, maps.slopes.overlap, options.memory)
        found = found.addcmul_(z, streams[side].bias, value=-1)
        images.append(torch.addcmul(frames[1 - side].centre, frames[1 - side].scale, found))

    source_frame, target_frame = frames
    value = torch.dist(source_frame.centre, target_frame.centre).square_()
    growth = source_frame.scale - target_frame.scale
    value = value.addcmul_(growth, growth)
    value = value.addcmul_(source_frame.scale * target_frame.scale, maps.slopes.distance)
    target = streams[1] if y is None else streams[1].after(y)
    return Step(value, images, state._replace(x=streams[0].after(x), y=target, steps=state.steps + 1))
