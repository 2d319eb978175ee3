"""The low-rank solver's inner loops and passes in the compiled core. Each has the signature of its torch twin."""

from typing import Any

import torch
from torch import Tensor, empty_like

from torch_lot._backends.library import bound, constants, run
from torch_lot._backends.twins import atoms, clustering
from torch_lot._backends.twins import lloyd as torch_lloyd
from torch_lot._backends.twins.lloyd import Clusters
from torch_lot._backends.twins.logits import Logits, Relaxation, Tally
from torch_lot._backends.twins.moments import Summary
from torch_lot._runtime.device import exponent_floor
from torch_lot._runtime.numbers import Number
from torch_lot._runtime.records import Pair
from torch_lot._runtime.sampling import key_offset
from torch_lot.costs.factored import FactoredCost
from torch_lot.solvers.low_rank import mirror, tuning
from torch_lot.solvers.low_rank.mirror import Iterate
from torch_lot.solvers.low_rank.objective import Objective, Slope, TransportCost
from torch_lot.solvers.low_rank.problem import Problem, Side
from torch_lot.solvers.low_rank.projections import Projected
from torch_lot.solvers.low_rank.walk import Report, Walk
from torch_lot.solvers.scales import ONE_SCALE

_ATOMS = constants(atoms, "PROBE_EVERY WIDEST SHRINK TRIALS TIGHTNESS")
_START = constants(
    tuning,
    "PAIRING_STAGES PAIRING_SWEEPS PAIRING_HOT_SHARE PAIRING_LEAST_HOT PAIRING_EPSILON SHUT",
    "SEED_CANDIDATES PEELING_CANDIDATES LLOYD_STEPS TRACE LEAST_DISTANCE DEEP_COOLING",
)
_STEP = constants(
    tuning,
    "NEGLIGIBLE RADIUS RADIUS_IN_GAPS LEAST_RADIUS OVERSHOOT RETREAT RETREATS MASS_STEP RIDGE",
    "SHUT GROWTH ON_FLOOR LEAST_LEARNING_STEP NOISE FAR_GAP",
) | {"ONE_SCALE": ONE_SCALE}
# The core's names for the tensors of an iterate, and for those of the one before.
_NAMES = (*Projected._fields, *Slope._fields, *Iterate._fields[2:])
_OLD_NAMES = tuple(f"old_{name}" for name in _NAMES)


def _blank(like: Tensor) -> Tensor:
    return empty_like(like) if like.is_contiguous() else like.new_empty(like.shape)


def atom_radius(anchors: Tensor, weights: Tensor) -> Tensor:
    *batch, width, count = anchors.shape
    found = anchors.new_empty(*batch, 1, 1)
    arguments = dict(count=count, width=width, anchors=anchors, weights=weights, found=found)
    run("atom_radius", found.dtype, found.numel(), arguments | _ATOMS)
    return found


def spread(costs: Tensor, a: Tensor, b: Tensor) -> Tensor:
    *batch, n, m = costs.shape
    found = costs.new_empty(*batch, 1, 1)
    run("spread", costs.dtype, found.numel(), dict(n=n, m=m, costs=costs, a=a, b=b, spread=found))
    return found


def paired_clusters(
    costs: Tensor, a: Tensor, b: Tensor, rank: int, alive: Tensor | None, seed: int, depth: Number, deeper: int
) -> tuple[Tensor, Tensor, Tensor]:
    *batch, n, m = costs.shape
    q, r, multipliers = a.new_empty(*batch, rank, n), a.new_empty(*batch, rank, m), a.new_empty(2, *batch, rank, 1)
    arguments: dict[str, Any] = dict(
        n=n, m=m, rank=rank, tries=clustering.tries_at(rank), offset=key_offset(seed), alive=alive
    )
    arguments |= dict(
        depth=depth,
        deeper=deeper,
        floor=exponent_floor(a.dtype),
        costs=costs,
        a=a,
        b=b,
        q=q,
        r=r,
        multipliers=multipliers,
    )
    run("paired_clusters", a.dtype, a.numel() // n, arguments | _START)
    return q, r, multipliers


def exact_shares(costs: Tensor, a: Tensor, b: Tensor, rank: int) -> tuple[Tensor, ...]:
    *batch, n, m = costs.shape
    found = dict(shares_x=a.new_empty(*batch, rank, n), shares_y=a.new_empty(*batch, rank, m))
    found |= dict(multipliers=a.new_empty(2, *batch, rank, 1), is_solved=a.new_empty(*batch, 1, 1, dtype=torch.bool))
    arguments = dict(n=n, m=m, rank=rank, floor=exponent_floor(a.dtype), costs=costs, a=a, b=b, **found)
    run("exact_shares", a.dtype, a.numel() // n, arguments)
    return tuple(found.values())


def _problem_arguments(problem: Problem) -> dict[str, Any]:
    options, (x, y) = problem.options, problem.sides
    # fmt: off
    return dict(
        rank=problem.rank, width=0 if x.features is None else x.features.shape[-2], alive=problem.alive,
        fine=problem.fine, floor=problem.floor, g_is_free=options.g_is_free, user_epsilon=options.epsilon,
        count_x=x.weights.shape[-1], rho_x=x.rho, weights_x=x.weights, offsets_x=x.offsets, features_x=x.features,
        count_y=y.weights.shape[-1], rho_y=y.rho, weights_y=y.weights, offsets_y=y.offsets, features_y=y.features,
        exponent_floor=exponent_floor(problem.floor.dtype), STORED_LOGITS=tuning.STORED_LOGITS, **_STEP,
    )
    # fmt: on


def _tensors(iterate: Iterate) -> tuple[Tensor, ...]:
    return (*iterate.point, *iterate.slope, *iterate[2:])


def _has_compiled_loop(problem: Problem) -> bool:
    """Exchanges between processes, and the paper's own sweeps, take the torch loop round the compiled passes."""
    return problem.pool.group is None and problem.options.projection == "newton"


def advance(
    problem: Problem,
    iterate: Iterate,
    step: Tensor,
    epsilon: Tensor,
    aim: Tensor,
    patience: int,
    stopped: Tensor | None,
) -> Projected:
    if not _has_compiled_loop(problem):
        return mirror.advance(problem, iterate, step, epsilon, aim, patience, stopped)
    new = Projected._make(map(_blank, iterate.point))
    arguments = _problem_arguments(problem) | dict(zip(_OLD_NAMES, _tensors(iterate), strict=True)) | new._asdict()
    orders = dict(step=step, epsilon=epsilon, aim=aim, patience=patience, stopped=stopped)
    run("advance", step.dtype, step.numel(), arguments | orders)
    return new


def assess(
    problem: Problem, point: Projected, slope: Slope, last: Slope, multipliers: Tensor, step: Tensor, spread: Tensor
) -> Iterate:
    new = Iterate(point, slope, *map(_blank, (multipliers, point.g, step, point.g, step)))
    arguments = _problem_arguments(problem) | dict(zip(_NAMES, _tensors(new), strict=True))
    arguments |= dict(length_x=point.means_x.shape[-1], length_y=point.means_y.shape[-1], step=step, spread=spread)
    arguments |= dict(old_gradient_x=last.gradient_x, old_gradient_y=last.gradient_y, old_multipliers=multipliers)
    run("assess", step.dtype, step.numel(), arguments)
    return new


def walk(problem: Problem, objective: Objective, start: Iterate, spread: Tensor) -> Walk:
    is_product = isinstance(objective, TransportCost) and problem.cost is None
    return (_ProductWalk if is_product and _has_compiled_loop(problem) else Walk)(problem, objective, start, spread)


class _ProductWalk(Walk):
    """For the transport cost of a product of features: an attempt is one call, on tensors that it reuses."""

    def __init__(self, problem: Problem, objective: Objective, start: Iterate, spread: Tensor) -> None:
        super().__init__(problem, objective, start, spread)
        self._current, self.candidate, self._kept = self._blank_like(start), self._blank_like(start), False
        self._is_single = problem.options.reads_host and spread.numel() == 1
        self._reports = spread.new_empty(len(Report._fields), *(() if self._is_single else spread.shape))
        length = start.point.means_x.shape[-1]
        shared = _problem_arguments(problem) | dict(
            length_x=length, length_y=length, spread=spread, reports=self._reports
        )
        shared |= dict(zip(_OLD_NAMES, _tensors(self._current), strict=True))
        self._run = bound(
            spread.dtype, spread.numel(), shared | dict(zip(_NAMES, _tensors(self.candidate), strict=True))
        )
        self._run("keep", dict(zip(_NAMES, _tensors(start), strict=True), kept=True))

    @staticmethod
    def _blank_like(iterate: Iterate) -> Iterate:
        point, (value, _, _, within) = Projected._make(map(_blank, iterate.point)), iterate.slope
        return Iterate(
            point, Slope(_blank(value), point.means_y, point.means_x, _blank(within)), *map(_blank, iterate[2:])
        )

    @property
    def current(self) -> Iterate:
        if self._kept is not False:
            self._run("keep", {"kept": self._kept})
            self._kept = False
        return self._current

    def attempt(self, step: Number, epsilon: Number, aim: Number, patience: int, stopped: Number | None) -> Report:
        self._run(
            "attempt", dict(step=step, epsilon=epsilon, aim=aim, patience=patience, stopped=stopped, kept=self._kept)
        )
        self._kept = False
        return Report._make(self._reports.tolist() if self._is_single else self._reports.clone().unbind())

    def keep(self, kept: Number) -> None:
        """The copy waits for the next call, which makes it on the thread that will read it."""
        self._kept = kept


def summarise(cost: FactoredCost, moments: Pair, floor: Tensor | None) -> Summary:
    *batch, rank, length = moments[0].shape
    blank, each = moments[0].new_empty, (2, *batch, rank)
    mixing, slopes = None if floor is None else blank(*each, rank), blank(*each, length - 2, dtype=cost.dtype)
    found = Summary(
        blank(*batch, rank, 1), mixing, blank(*each, 1), blank(*each, length - 2), blank(*each, 1), slopes, blank(batch)
    )
    arguments = dict(rank=rank, dimension=length - 2, curvature=cost.CURVATURE, inner=cost.INNER, floor=floor)
    run(
        "summarise",
        cost.dtype,
        found.transport_cost.numel(),
        dict(arguments, moments_x=moments[0], moments_y=moments[1], **found._asdict()),
    )
    return found


def lloyd(problem: Problem, gradient: Tensor, within: Tensor, value: Tensor, slack: Tensor, noise: Tensor) -> Clusters:
    features = problem.x.features
    if features is None or problem.pool.group is not None:
        return torch_lloyd.lloyd(problem, gradient, within, value, slack, noise)
    found = Clusters._make(map(_blank, (gradient, within, gradient, within, slack, slack)))
    arguments: dict[str, Any] = dict(count=features.shape[-1], width=features.shape[-2], rank=problem.rank)
    arguments |= dict(budget=problem.options.budget, floor=exponent_floor(slack.dtype), SHUT=tuning.SHUT)
    arguments |= dict(weights=problem.x.weights, features=features, alive=problem.alive, slack=slack, noise=noise)
    arguments |= dict(first_gradient=gradient, first_within=within, value=value, **found._asdict())
    run("lloyd", slack.dtype, slack.numel(), arguments)
    return found


def source_arguments(source: tuple[Any, ...]) -> dict[str, Any]:
    """For `Logits`, or for shares in their place."""
    features, field, bias, correction = source if len(source) > 1 else (None, source[0], None, None)
    width, count = (0, field.shape[-1]) if features is None else features.shape[-2:]
    sizes = dict(count=count, width=width, rank=field.shape[-2], floor=exponent_floor(field.dtype))
    return dict(sizes, features=features, field=field, bias=bias, correction=correction)


def tally(side: Side, logits: Logits, relaxation: Relaxation, with_gram: bool, with_moments: bool) -> Tally:
    bias, (sharpness, tilt, epsilon) = logits.bias, relaxation
    gram = bias.new_empty(*bias.shape[:-1], bias.shape[-2]) if with_gram else None
    found = Tally(_blank(bias), gram, _blank(logits.field) if with_moments else None, _blank(tilt))
    arguments = dict(weights=side.weights, offsets=side.offsets, rho=side.rho, sharpness=sharpness, tilt=tilt)
    run(
        "tally", bias.dtype, tilt.numel(), source_arguments(logits) | arguments | found._asdict() | {"epsilon": epsilon}
    )
    return found if with_moments and (side.is_relaxed or epsilon > 0) else found._replace(penalty=None)


def softmax(logits: Logits, with_totals: bool = False) -> tuple[Tensor, Tensor | None]:
    arguments, bias = source_arguments(logits), logits.bias
    batch: torch.Size = bias.shape[:-2]
    shares = bias.new_empty(*batch, arguments["rank"], arguments["count"])
    totals = bias.new_empty(*batch, 1, arguments["count"]) if with_totals else None
    run("softmax", bias.dtype, batch.numel(), arguments | {"shares": shares, "log_totals": totals})
    return shares, totals
