"""The low-rank solver's inner loops and passes in the compiled core."""

from typing import Any

from torch import Tensor

from torch_lot._backends.library import run
from torch_lot._backends.native import BACKEND, takes_as_they_are
from torch_lot._runtime.backend import DECLINED
from torch_lot._runtime.numbers import Number, listed
from torch_lot._runtime.records import Pair
from torch_lot._runtime.sampling import key_offset
from torch_lot.costs.factored import FactoredCost
from torch_lot.solvers.gaussians.quadratics import quadratic_forms, second_moments
from torch_lot.solvers.gaussians.tuning import WHOLE_DIMENSION
from torch_lot.solvers.low_rank import tuning
from torch_lot.solvers.low_rank.atoms import atom_radius
from torch_lot.solvers.low_rank.clustering import block_spread, paired_clusters, tries_at
from torch_lot.solvers.low_rank.full_rank import exact_shares
from torch_lot.solvers.low_rank.lloyd import Clusters, lloyd
from torch_lot.solvers.low_rank.logits import Logits, Relaxation, ShareSource, Tally, softmax, tally
from torch_lot.solvers.low_rank.mirror import Iterate, Slope, advance, assess
from torch_lot.solvers.low_rank.moments import CostSummary, Line, add_slopes, moments, summarise
from torch_lot.solvers.low_rank.problem import LowRankProblem
from torch_lot.solvers.low_rank.projections import Projected
from torch_lot.solvers.low_rank.side import Side
from torch_lot.solvers.low_rank.walk import Components, Report, Walk, start_walk, starting_iterate

takes_as_they_are(atom_radius, block_spread, moments)


@BACKEND.replaces(paired_clusters)
def _paired_clusters(
    costs: Tensor, a: Tensor, b: Tensor, rank: int, alive: Tensor | None, seed: int, depth: Number, deeper: int
) -> tuple[Tensor, Tensor, Tensor]:
    choices: dict[str, Any] = dict(rank=rank, tries=tries_at(rank), offset=key_offset(seed), depth=depth, deeper=deeper)
    found = run("paired_clusters", a.dtype, costs=costs, a=a, b=b, alive=alive, **choices)
    return found["q"], found["r"], found["multipliers"]


@BACKEND.replaces(exact_shares)
def _exact_shares(costs: Tensor, a: Tensor, b: Tensor, rank: int) -> tuple[Tensor, ...]:
    found = run("exact_shares", a.dtype, costs=costs, a=a, b=b, rank=rank)
    return found["shares_x"], found["shares_y"], found["multipliers"], found["is_solved"]


def _has_compiled_loop(problem: LowRankProblem) -> bool:
    """Exchanges between processes, and the paper's own sweeps, take the torch loop round the compiled passes."""
    return problem.pool.group is None and problem.options.projection == "newton"


def _run_on(problem: LowRankProblem, kernel: str, **arguments: Any) -> dict[str, Any]:
    return run(kernel, problem.floor.dtype, problem=problem, stored_logits=tuning.STORED_LOGITS, **arguments)


@BACKEND.replaces(advance)
def _advance(
    problem: LowRankProblem, iterate: Iterate, step: Tensor, epsilon: Tensor, aim: Tensor, patience: int
) -> Projected:
    if not _has_compiled_loop(problem):
        return DECLINED
    found = _run_on(problem, "advance", iterate=iterate, step=step, epsilon=epsilon, aim=aim, patience=patience)
    return Projected(**found)


@BACKEND.replaces(assess)
def _assess(
    problem: LowRankProblem,
    point: Projected,
    slope: Slope,
    last: Slope,
    multipliers: Tensor,
    step: Tensor,
    spread: Tensor,
) -> Iterate:
    found = _run_on(
        problem, "assess", point=point, slope=slope, last=last, multipliers=multipliers, step=step, spread=spread
    )
    return Iterate(point, slope, **found)


@BACKEND.replaces(start_walk)
def _start_walk(problem: LowRankProblem, start: Components, spread: Tensor) -> Walk:
    if problem.cost is not None or not _has_compiled_loop(problem):
        return DECLINED
    return _ProductWalk(problem, starting_iterate(problem, start, spread), spread)


class _ProductWalk(Walk):
    """For a product of features: the core holds the iterates, and an attempt is one call."""

    def __init__(self, problem: LowRankProblem, start: Iterate, spread: Tensor) -> None:
        super().__init__(problem, start, spread)
        self._walk = _run_on(problem, "start_walk", start=start, spread=spread)["walk"]
        self._is_single = problem.options.may_sync and spread.numel() == 1
        self._kept: Number = False
        self._has_moved = False

    def _run(self, kernel: str, **arguments: Any) -> dict[str, Any]:
        kept, self._kept = self._kept, False
        return run(kernel, self.spread.dtype, walk=self._walk, kept=kept, **arguments)

    def _iterate(self, is_candidate: bool) -> Iterate:
        found = self._run("walk_iterate", is_candidate=is_candidate)
        return Iterate(
            Projected._make(map(found.pop, Projected._fields)), Slope._make(map(found.pop, Slope._fields)), **found
        )

    @property
    def current(self) -> Iterate:
        if self._has_moved:
            self._current, self._has_moved = self._iterate(is_candidate=False), False
        return self._current

    @property
    def candidate(self) -> Iterate:
        return self._iterate(is_candidate=True)

    def attempt(self, step: Number, epsilon: Number, aim: Number, patience: int, stopped: Number) -> Report:
        report = self._run("attempt", step=step, epsilon=epsilon, aim=aim, patience=patience, stopped=stopped)["report"]
        if self._is_single:
            return Report._make(listed(report if report.ndim == 1 else report.view(-1)))
        return Report._make(report.unsqueeze(-2).split(1, -1))

    def keep(self, kept: Number) -> None:
        """The core moves on at its next call."""
        self._kept, self._has_moved = kept, True


@BACKEND.replaces(lloyd)
def _lloyd(
    problem: LowRankProblem, gradient: Tensor, within: Tensor, value: Number, slack: Number, noise: Number
) -> Clusters:
    if problem.x.features is None or problem.pool.group is not None:
        return DECLINED
    found = _run_on(problem, "lloyd", gradient=gradient, within=within, value=value, slack=slack, noise=noise)
    return Clusters(**found)


@BACKEND.replaces(tally)
def _tally(side: Side, logits: Logits, relaxation: Relaxation, with_gram: bool, with_moments: bool) -> Tally:
    parts: dict[str, Any] = dict(with_gram=with_gram, with_moments=with_moments)
    found = Tally(**run("tally", logits.bias.dtype, source=logits, side=side, relaxation=relaxation, **parts))
    return found if with_moments and (side.is_relaxed or relaxation.epsilon > 0) else found._replace(penalty=None)


@BACKEND.replaces(softmax)
def _softmax(logits: Logits, with_totals: bool = False) -> tuple[Tensor, Tensor | None]:
    found = run("softmax", logits.bias.dtype, source=logits, with_totals=with_totals)
    return found["shares"], found.get("log_totals")


@BACKEND.replaces(summarise)
def _summarise(cost: FactoredCost, moments: Pair, floor: Tensor | None) -> CostSummary:
    found = run("summarise", cost.dtype, cost=cost, moments=moments, floor=floor)
    return CostSummary(mixing=found.pop("mixing", None), **found)


@BACKEND.replaces(add_slopes)
def _add_slopes(out: Tensor, source: ShareSource, mass: Tensor, rows: Tensor, line: Line, scale: Number) -> None:
    scale = scale.to(rows.dtype) if isinstance(scale, Tensor) else scale
    run("add_slopes", rows.dtype, out=out, source=source, mass=mass, rows=rows, scale=scale, **line._asdict())


@BACKEND.replaces(second_moments)
def _second_moments(source: ShareSource, mass: Tensor, rows: Tensor, origin: Tensor) -> Tensor:
    if rows.shape[-1] > WHOLE_DIMENSION:  # one large product, which BLAS does faster
        return DECLINED
    return run("second_moments", rows.dtype, source=source, mass=mass, rows=rows, origin=origin)["out"]


@BACKEND.replaces(quadratic_forms)
def _quadratic_forms(source: ShareSource, rows: Tensor, origin: Tensor, forms: Tensor) -> Tensor:
    if rows.shape[-1] > WHOLE_DIMENSION:
        return DECLINED
    return run("quadratic_forms", rows.dtype, source=source, rows=rows, origin=origin, forms=forms)["out"]
