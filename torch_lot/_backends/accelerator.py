"""A low-rank descent whose passes over the points are on an accelerator, and all else on the host.

Whatever is of the rank's size would be many small launches there. So the host runs the usual step, on a problem whose
sides have one point each and whose `tallies` are those of the real one.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_lot._backends.declared import Backend
from torch_lot._runtime.backend import DECLINED, Chain
from torch_lot._runtime.numbers import Number
from torch_lot._runtime.pool import ALONE
from torch_lot._runtime.records import sent
from torch_lot.solvers.low_rank.lloyd import Clusters, lloyd
from torch_lot.solvers.low_rank.logits import Logits, Relaxation, Tally
from torch_lot.solvers.low_rank.mirror import Iterate, assess
from torch_lot.solvers.low_rank.problem import LowRankProblem
from torch_lot.solvers.low_rank.projections import tallies
from torch_lot.solvers.low_rank.side import Side
from torch_lot.solvers.low_rank.walk import Report, Walk, start_walk

BACKEND = Backend(serves=lambda device: device != "cpu", needs_core=True)
_HOST = torch.device("cpu")


def _tallies_of(
    real: LowRankProblem, _: LowRankProblem, logits: Sequence[Logits], relaxations: Sequence[Relaxation], *parts: bool
) -> tuple[Tally, ...]:
    logits, relaxations = sent(
        (tuple(each._replace(features=None) for each in logits), (*relaxations,)), real.floor.device
    )
    logits = [each._replace(features=side.features) for each, side in zip(logits, real.sides, strict=False)]
    return sent(tallies(real, logits, relaxations, *parts), _HOST)


def _hosted(problem: LowRankProblem, *others: Any) -> tuple[LowRankProblem, tuple[Any, ...]]:
    """The host's problem, and the `others` in its memory."""
    host, features = problem.backend.on_host, problem.x.features
    assert host is not None and features is not None
    (floor, alive, fine), moved = sent(((problem.floor, problem.alive, problem.fine), others), _HOST)
    point, one = floor.new_zeros(*features.shape[:-1], 1), torch.ones_like(fine)
    x, y = (Side(one, one, one, point, side.rho) for side in problem.sides)
    backend = Chain({assess: host[assess], tallies: partial(_tallies_of, problem)})
    return LowRankProblem(x, y, None, floor, alive, (1, 1), problem.options, ALONE, backend, fine), moved


class _HostedWalk(Walk):
    def __init__(self, problem: LowRankProblem, start: Iterate, spread: Tensor) -> None:
        super().__init__(problem, start, spread)
        hosted, (start, spread) = _hosted(problem, start, spread)
        self._walk, self._has_moved = Walk(hosted, start, spread), False

    @property
    def current(self) -> Iterate:
        if self._has_moved:
            self._current, self._has_moved = sent(self._walk.current, self.spread.device), False
        return self._current

    @property
    def candidate(self) -> Iterate:
        return sent(self._walk.candidate, self.spread.device)

    def attempt(self, step: Number, epsilon: Number, aim: Number, patience: int, stopped: Number) -> Report:
        return sent(self._walk.attempt(*sent((step, epsilon, aim, patience, stopped), _HOST)), self.spread.device)

    def keep(self, kept: Number) -> None:
        self._walk.keep(*sent((kept,), _HOST))
        self._has_moved = True


@BACKEND.replaces(start_walk)
def _start_walk(problem: LowRankProblem, start: Iterate, spread: Tensor) -> Walk:
    return _HostedWalk(problem, start, spread) if problem.cost is None else DECLINED


@BACKEND.replaces(lloyd)
def _lloyd(
    problem: LowRankProblem, gradient: Tensor, within: Tensor, value: Number, slack: Number, noise: Number
) -> Clusters:
    if problem.cost is not None:
        return DECLINED
    hosted, arguments = _hosted(problem, gradient, within, value, slack, noise)
    return sent(lloyd(hosted, *arguments), gradient.device)
