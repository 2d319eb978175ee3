"""A low-rank descent whose passes over the points are on an accelerator, and all else on the host.

Whatever is of the rank's size would be many small launches there. So the host runs the usual step.
"""

from typing import Any

import torch
from torch import Tensor

from torch_lot._backends.declared import Backend
from torch_lot._backends.native_low_rank import BACKEND as CORE
from torch_lot._runtime.backend import DECLINED, Chain
from torch_lot._runtime.numbers import Number
from torch_lot._runtime.pool import ALONE
from torch_lot._runtime.records import Pair, sent
from torch_lot.costs.factored import FactoredCost
from torch_lot.solvers.low_rank.lloyd import Clusters, lloyd
from torch_lot.solvers.low_rank.mirror import Iterate, assess
from torch_lot.solvers.low_rank.moments import CostSummary, summarise
from torch_lot.solvers.low_rank.problem import LowRankProblem
from torch_lot.solvers.low_rank.projections import scale
from torch_lot.solvers.low_rank.side import Side
from torch_lot.solvers.low_rank.walk import Components, Report, Walk, start_walk, starting_iterate

BACKEND = Backend(serves=lambda device: device != "cpu", needs_core=True)
_HOST = torch.device("cpu")


def _hosted(problem: LowRankProblem, *others: Any) -> tuple[LowRankProblem, tuple[Any, ...]]:
    """The problem with all but its points in host memory, and the `others` there."""
    (floor, alive, fine), moved = sent(((problem.floor, problem.alive, problem.fine), others), _HOST)
    return problem._replace(floor=floor, alive=alive, fine=fine), moved


def _without_points(problem: LowRankProblem) -> LowRankProblem:
    """For the core, which can read none of them: each side has one point, and the scalings are the real problem's."""
    host, features = problem.backend.on_host, problem.x.features
    assert host is not None and features is not None
    point, one = problem.floor.new_zeros(*features.shape[:-1], 1), torch.ones_like(problem.fine)
    x, y = (Side(one, one, one, point, side.rho) for side in problem.sides)
    backend = Chain({assess: host[assess], scale: lambda _, *others: problem.backend[scale](problem, *others)})
    return problem._replace(x=x, y=y, counts=(1, 1), pool=ALONE, backend=backend)


class _HostedWalk(Walk):
    def __init__(self, problem: LowRankProblem, start: Components, spread: Tensor) -> None:
        hosted, (start, on_host) = _hosted(problem, start._replace(sample=None), spread)
        hosted, self.problem, self.spread, self._has_moved = _without_points(hosted), problem, spread, True
        self._walk = Walk(hosted, starting_iterate(hosted, start, on_host), on_host)

    def first_report(self) -> Report:
        return sent(self._walk.first_report(), self.spread.device)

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
def _start_walk(problem: LowRankProblem, start: Components, spread: Tensor) -> Walk:
    return _HostedWalk(problem, start, spread) if problem.cost is None else DECLINED


@BACKEND.replaces(lloyd)
def _lloyd(
    problem: LowRankProblem, gradient: Tensor, within: Tensor, value: Number, slack: Number, noise: Number
) -> Clusters:
    if problem.cost is not None:
        return DECLINED
    hosted, arguments = _hosted(problem, gradient, within, value, slack, noise)
    return sent(lloyd(hosted, *arguments), gradient.device)


@BACKEND.replaces(summarise)
def _summarise(cost: FactoredCost, moments: Pair, floor: Tensor | None) -> CostSummary:
    if moments[0].dtype != torch.float64:  # the core's sums are in nothing less
        return DECLINED
    on_host, floor = sent((moments, floor if floor is None else floor.double()), _HOST)
    points = on_host[0][..., :1, :-2].to(cost.dtype)
    found = CORE.replacements[summarise](
        cost.over(points, points), on_host, floor if floor is None else floor.to(cost.dtype)
    )
    return sent(found, moments[0].device)
