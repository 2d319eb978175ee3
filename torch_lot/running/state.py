"""All that the running loss keeps. Its shapes follow from the options and the dimension alone."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torch_lot._backends.choice import Backend
from torch_lot.running import tuning
from torch_lot.running.averages import Frame, Means
from torch_lot.running.cells import Cells
from torch_lot.running.memory import Memory
from torch_lot.running.slopes import Pulls
from torch_lot.running.summary import Blocks, Summary


class Options(NamedTuple):
    rank: int
    memory: int
    classes: int
    seed: int
    backend: Backend

    @property
    def points(self) -> float:
        """How many of x's count in each class."""
        return max(self.memory / self.classes, tuning.CELL_POINTS)


class Stream(NamedTuple):
    memory: Memory
    summary: Summary


class State(NamedTuple):
    """Points are kept less the `origin`, which follows the two streams when they move together.

    `placed_scale` is the sum of y's scales when the cells were placed.
    """

    x: Stream
    y: Stream
    cells: Cells
    pulls: Pulls
    origin: Tensor
    placed_scale: Tensor

    @property
    def sides(self) -> tuple[Stream, Stream]:
        return self.x, self.y


@dataclass
class Clock:
    """What the host decides by.

    Attributes:
        steps, renewed, measured: the batches of x: now, at the last renewal, and at the last one that took in y.
        seen_x, seen_y, taken_x, taken_y: the points that each memory has seen, and that each summary has taken in.
        placed: `seen_y` when the cells were placed.
    """

    steps: int = 0
    seen_x: int = 0
    seen_y: int = 0
    renewed: int = 0
    measured: int = 0
    taken_x: int = 0
    taken_y: int = 0
    placed: int = 0


def shared_width(dimension: int) -> int:
    return min(dimension, max(tuning.SHARED**2 // max(dimension, 1), 2 * tuning.HEAD))


def blank(rank: int, memory: int, classes: int, dimension: int, like: Tensor) -> State:
    k, p = max(rank // classes, 1), min(dimension, tuning.HEAD)
    cells, q, zeros = classes * k, shared_width(dimension), like.new_zeros

    def means(groups: int) -> Means:
        return Means(zeros(groups, dimension), zeros(groups, 1), zeros(groups, 1))

    def blocks() -> Blocks:
        return Blocks(zeros(cells, p, p), zeros(1, q, q), zeros(cells, 1, 1))

    def stream(length: int) -> Stream:
        frame = Frame(means(classes), zeros(classes, 1), zeros(classes, 1), zeros(classes, 1))
        summary = Summary(frame, means(cells), blocks(), zeros(cells, 1), zeros(1), zeros(classes, k))
        return Stream(Memory.blank(length, dimension, like), summary)

    return State(
        stream(memory),
        stream(tuning.TARGET_MEMORY * memory),
        Cells(
            zeros(classes, k, p), zeros(2, classes, k, 1), like.new_ones(1), zeros(dimension, q if dimension > p else 0)
        ),
        Pulls(zeros(2, cells, dimension), blocks(), blocks(), zeros(cells, 1), zeros(classes, 1)),
        zeros(1, dimension),
        zeros(1),
    )
