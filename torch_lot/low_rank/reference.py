"""The low-rank solver in torch. The compiled core and the Triton kernels make the same steps.

A point's *shares* of the r components are a softmax, at some temperature, of a price less its mean cost to each
component's points on the other side. So an iterate is no more than each component's two *means* and its *price*. One
pass over the points gives each side's `Sums`, and from those alone come both parts of the paper's Algorithm 3:

- The projection: one damped Newton step on the prices, towards giving each component one mass on both sides.
- The mirror step, once those masses are roughly equal: each mean moves most of the way to that of its points.

Each mirror step lowers the temperature, until the shares are crisp. A projection that stalls raises it, and a step that
loses ground halves the *pace* of those after it. When the steps gain nothing more, the means stay where they are, and
the projection is finished.

Batch items differ through flags. The host is read once a pass, or with `tol=None` never.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.device import decomposed
from torch_lot._runtime.records import Pair, select
from torch_lot._runtime.tuning import COOLING, LOG_ZERO
from torch_lot.low_rank import tuning
from torch_lot.low_rank.factor import Factor, Factors, Logits
from torch_lot.low_rank.problem import Problem, Sums, annealing_size
from torch_lot.low_rank.start import Block, Start


class Descent(NamedTuple):
    """Where a descent ended, on any backend.

    Attributes:
        multipliers: `(2, ..., r, 1)`, the duals of Q^T 1 = g and R^T 1 = g under the centred cost.
        slack: the descent stopped when a step gained less than this.
        residual: the last gain, over the size of the objective.
        noise: the rounding error of a cost.
        is_resolved: False if that error hid the objective, or the detail of the plan.
        is_useful: False if the independent plan costs less, as it can after a bad start and a short budget.
    """

    multipliers: Tensor
    temperature: Tensor
    slack: Tensor
    residual: Tensor
    steps: Tensor
    noise: Tensor
    converged: Tensor
    is_resolved: Tensor
    is_useful: Tensor


class Iterate(NamedTuple):
    """Component k pays x's points `within` / 2 + `prices`, and y's the rest. `correction` is to the prices, in
    temperatures, and is kept apart so that a small one is not rounded away. An empty `g` shuts its component."""

    means: Pair
    fields: Pair
    g: Tensor
    prices: Tensor
    correction: Tensor
    temperature: Tensor

    @property
    def within(self) -> Tensor:
        """Each component's mean centred cost."""
        return _dot(self.means[0], self.fields[0])

    def logits(self, problem: Problem) -> list[Logits]:
        pay, is_alive = (self.within - problem.options.epsilon * self.g.log()) / 2, self.g > 0
        return [
            Logits(
                side.features,
                field / -self.temperature,
                ((pay + sign * self.prices) / self.temperature).where(is_alive, LOG_ZERO),
                sign * self.correction,
            )
            for side, field, sign in zip(problem.sides, self.fields, (1, -1), strict=True)
        ]

    def prices_at(self, other: "Iterate", share: Tensor | float) -> Tensor:
        """As the means move a `share` of the way to another's, these keep each component's logits at its own means."""
        means, field = self.means[0], self.fields[0]
        turn = _dot(means, other.fields[0] - field) - _dot(other.means[0] - means, field)
        return self.prices + self.temperature * self.correction + share * turn / 2

    def towards(self, other: "Iterate", shares: Tensor, temperature: Tensor) -> "Iterate":
        """The mirror step, in which each component goes its share of the way."""
        pairs = zip(self.means + self.fields, other.means + other.fields, strict=True)
        x, y, field_x, field_y = (old.lerp(new, shares) for old, new in pairs)
        g = self.g * (other.g / self.g).pow(shares).nan_to_num(1.0, 1.0)
        return Iterate((x, y), (field_x, field_y), g, self.prices_at(other, shares), torch.zeros_like(g), temperature)


class Progress(NamedTuple):
    """The stop rule's state.

    Attributes:
        objective, change, size: at the last step: the objective, how far it moved, and what `tol` is relative to.
        pace: the share of a whole step that is taken.
        polished: the passes since the descent converged. Infinite if polishing was given up.
        is_settled: whether the means have stopped, so that only the projection is left.
        is_fresh: whether this is the first pass of an annealing.
    """

    objective: Tensor
    change: Tensor
    size: Tensor
    residual: Tensor
    pace: Tensor
    steps: Tensor
    polished: Tensor
    converged: Tensor
    is_settled: Tensor
    is_fresh: Tensor

    def after(self, seen: "Pass", floor: Tensor, may_stop: bool, may_settle: bool) -> "Progress":
        """After a mirror step. One small change may be chance, unless the motion or the last one is small too."""
        rise = seen.objective - self.objective
        gain = rise.abs().maximum(seen.motion.minimum(self.change))
        has_risen = rise > seen.slack.where(self.converged, seen.tolerated + seen.blur * ~seen.is_clear)
        pace = (
            (self.pace * tuning.RECOVERY).clamp(max=1).where(~seen.is_clear, self.pace).where(~has_risen, self.pace / 2)
        )
        size = (seen.objective.abs() / 4).minimum(seen.cost.abs()).maximum(floor)
        residual = self.residual.where(self.converged, gain / self.size)
        converged = self.converged | (seen.is_clear & (gain <= seen.tolerated) & may_stop)
        is_settled = converged & ((gain <= seen.slack) | ~seen.is_polishing) & may_settle
        return Progress(
            seen.objective,
            rise.abs(),
            size,
            residual,
            pace,
            self.steps + 1,
            self.polished,
            converged,
            is_settled,
            self.is_fresh,
        )


class Search(NamedTuple):
    """The projection's state.

    Attributes:
        move, slope: Newton's last step, in temperatures, and the dual's slope along it.
        least, waited: since the temperature changed, the least imbalance, and the passes that hardly lowered it.
        stalls: how often the temperature has been raised.
    """

    move: Tensor
    slope: Tensor
    least: Tensor
    waited: Tensor
    stalls: Tensor


class Pass:
    """One pass over the points at an iterate, and what its sums show."""

    def __init__(self, problem: Problem, iterate: Iterate, progress: Progress, noise: Tensor, is_small: Tensor) -> None:
        self.logits = iterate.logits(problem)
        x, y = self.sums = problem.sums(self.logits, iterate.temperature)
        # No price can mend a difference between the two totals, which is rounding.
        self.g, self.lack = (x.masses + y.masses) / 2, y.masses / _total(y.masses) - x.masses / _total(x.masses)
        self.links = _links(x.gram), _links(y.gram)

        # A gain of `tolerated` converges. A small problem goes on to a finer `slack`.
        self.is_polishing = is_small & (progress.polished < tuning.POLISH_PASSES)
        tolerated = problem.options.tolerance * progress.size
        self.slack = tolerated.where(~is_small, tuning.POLISH * tolerated).maximum(noise / 4)
        self.tolerated = tolerated.maximum(noise / 4)
        self._judge_temperature(problem, iterate.temperature, progress, tolerated, noise)
        self._judge_balance(iterate, progress, tolerated, noise)
        self._look_ahead(problem, iterate, progress)

    def _judge_temperature(
        self, problem: Problem, temperature: Tensor, progress: Progress, tolerated: Tensor, noise: Tensor
    ) -> None:
        """Soft shares cost about `blur` more than hard ones. Once that is small it `is_cold`, and cooling ends.

        A point that must be split for the masses to match is soft at no cost. So the descent may stop sooner, if it
        `is_clear`: when no two components share much mass on both sides. A start that `is_frozen` could not anneal.
        """
        (x, y), epsilon = self.sums, problem.options.epsilon
        softness = [links.sum(-1, keepdim=True) for links in self.links]
        self.blur = temperature * _total(softness[0] + softness[1]) / 2
        mixing = temperature * torch.minimum(*self.links).sum((-2, -1), keepdim=True)
        allowed = tuning.BLUR * tolerated - (temperature - min(problem.options.rhos) - epsilon).relu()
        is_crisp = _total(self.g * (softness[0] / x.masses).minimum(softness[1] / y.masses)) <= tuning.CRISP
        is_lowest = temperature <= (tuning.COLDEST * tolerated).clamp(min=epsilon).maximum(noise)
        self.is_cold, self.is_unmixed = is_lowest | (is_crisp & (self.blur <= allowed)), mixing <= allowed
        self.is_clear, self.is_frozen = self.is_unmixed | is_lowest, is_crisp & progress.is_fresh & ~is_lowest

    def _judge_balance(self, iterate: Iterate, progress: Progress, tolerated: Tensor, noise: Tensor) -> None:
        """Whether the projection `is_balanced` enough for a step, and `is_feasible` enough to be the last."""
        self.imbalance = _total(self.lack.abs())
        is_exact = self.imbalance <= tuning.NOISE * torch.finfo(noise.dtype).eps
        rounding = _rounding_cost(iterate, self.lack).masked_fill(is_exact, 0)
        blur = self.blur.maximum(tuning.COLDEST * tolerated)
        allowance = (tuning.ROUGH_ROUNDING * self.slack).maximum(progress.change)
        allowance = allowance.where(progress.converged, tuning.ROUGH_ROUNDING * blur)
        allowance = allowance.where(~progress.is_settled, tuning.SETTLED_ROUNDING * blur)
        self.is_balanced = (
            (self.imbalance < tuning.ROUGH) & (rounding <= allowance.maximum(noise / 4)) & ~self.is_frozen
        )
        final = (tuning.FINAL_ROUNDING * self.slack.where(self.is_polishing, self.tolerated)).maximum(noise / 4)
        self.is_feasible = (self.imbalance <= tuning.FINAL) & (rounding <= final)

    def _look_ahead(self, problem: Problem, iterate: Iterate, progress: Progress) -> None:
        """The `target` of a mirror step, which is the means of the points; the `objective` there, with the imbalance
        at its price; the `shares` of the way that each component goes; and the `motion`, about what that gains."""
        (x, y), options = self.sums, problem.options
        self.target, means = iterate, (x.moments / x.masses, y.moments / y.masses)
        # Unless a step may follow, it is not worth two products with a cost that does not factor.
        if problem.cost is None or not options.may_sync or (self.is_balanced | progress.is_settled).any():
            self.target = iterate._replace(means=means, fields=problem.fields(means), g=self.g)
        self.prices = iterate.prices_at(self.target, 1.0)
        self.cost = _total(self.g * self.target.within + self.lack * self.prices)
        self.objective = self.cost + x.penalty + y.penalty + options.epsilon * _total(self.g * self.g.log())

        # A component that overlaps another on both sides would merge with it, and waits for a lower temperature.
        norms = [(side.gram.diagonal(dim1=-2, dim2=-1)[..., None] + tuning.TRACE).rsqrt() for side in self.sums]
        cosines = [links * norm * norm.mT for links, norm in zip(self.links, norms, strict=True)]
        apart = tuning.MERGING_OVERLAP - torch.minimum(*cosines).amax(-1, keepdim=True)
        apart = (apart / (tuning.MERGING_OVERLAP - tuning.SAFE_OVERLAP)).clamp(tuning.WAITING_STEP, 1)
        shares = progress.pace * apart.masked_fill(self.is_cold, 1) * self.g / (self.g + tuning.EMPTY)
        curvatures = _dot(self.target.means[0] - iterate.means[0], self.target.fields[0] - iterate.fields[0])
        self.shares, self.motion = tuning.DAMPING * shares, _total(self.g * shares * curvatures.abs())


# Told of each pass: its logits, sums and objective, the step size and temperature, and which batch items took a step.
Observer = Callable[[list[Logits], list[Sums], Tensor, Tensor, Tensor, Tensor], None]


def solve(problem: Problem, start: Start | None, observe: Observer) -> tuple[Factors, Descent]:
    """Anneal on a subsample, and finish on all points. The factors have unit mass, and are not yet on one g."""
    width = None if problem.x.features is None else problem.x.features.shape[-2]
    size, options, coarse = annealing_size(problem.rank, width, max(problem.counts)), problem.options, problem
    if start is None and not options.history and (size < max(problem.counts) or problem.pool.group is not None):
        coarse = problem.subsample(size, options.seed + 1)
    block = Block(coarse)
    means, g, prices, heat = start or block.paired_clusters()
    x, y, g, prices, spread, noise = problem.pool.first(*means, g, prices, block.spread, block.noise)
    temperature, zero = (heat * spread).maximum(noise).clamp(min=options.epsilon), torch.zeros_like(noise)
    iterate = Iterate((x, y), coarse.fields((x, y)), g.where(g > tuning.EMPTY, 0), prices, 0 * g, temperature)
    never, no = zero + torch.inf, zero > 0
    progress = Progress(
        never, never, spread.maximum(temperature), never, zero + 1, zero, zero, no, no, no | (heat == tuning.HOT)
    )

    if coarse is not problem:
        is_rough = size < max(problem.counts)
        iterate, progress, *_ = descend(coarse, iterate, progress, noise, observe, is_rough)
        means = problem.lifted(coarse, iterate.means)
        iterate, progress = (
            iterate._replace(means=means, fields=problem.fields(means)),
            progress._replace(objective=never),
        )
    iterate, progress, last, is_feasible = descend(problem, iterate, progress, noise, observe)
    if problem.is_lazy:  # the plan's own products round otherwise, so the projection ends in their arithmetic
        problem, progress = problem._replace(is_lazy=False), progress._replace(is_settled=~no)
        iterate, progress, last, is_feasible = descend(problem, iterate, progress, noise, observe)

    q, r = (
        Factor.from_logits(logits, problem.masses(side, logits, iterate.temperature)[0], problem.pool, problem.backend)
        for side, logits in zip(problem.sides, last.logits, strict=True)
    )
    pay = (last.target.within - options.epsilon * last.g.log()) / 2
    independent = _dot(last.g.mT @ last.target.means[0], last.g.mT @ last.target.fields[0])
    return (q, r), Descent(
        multipliers=torch.stack([pay + last.prices, pay - last.prices]),
        temperature=iterate.temperature,
        slack=last.slack,
        residual=progress.residual,
        steps=progress.steps,
        noise=noise,
        converged=progress.converged & is_feasible,
        is_resolved=(last.is_unmixed | (iterate.temperature > noise)) & ~(last.objective.abs() < tuning.DIGITS * noise),
        is_useful=~(last.cost > independent + noise),
    )


def descend(
    problem: Problem, iterate: Iterate, progress: Progress, noise: Tensor, observe: Observer, is_rough: bool = False
) -> tuple[Iterate, Progress, Pass, Tensor]:
    """Iterate until the stop rule holds or, if it `is_rough`, until the shares are crisp or the projection stalls.

    Returns the last iterate with its pass, and whether that was feasible.
    """
    options, floor, zero = problem.options, noise.clamp(min=problem.options.epsilon), torch.zeros_like(noise)
    points = torch.minimum(*(problem.total(side.weights.sign()) for side in problem.sides))
    is_small, is_over = (points <= tuning.POLISHED_POINTS) & options.may_sync, zero > 0
    search = Search(torch.zeros_like(iterate.g), zero, zero + torch.inf, zero, zero)
    for passes_left in reversed(range(tuning.PASSES_A_STEP * options.budget + tuning.SPARE_PASSES)):
        seen, temperature = Pass(problem, iterate, progress, noise, is_small), iterate.temperature
        is_step = seen.is_balanced & ~(progress.is_settled | is_over)
        step_size = progress.pace * tuning.DAMPING / temperature
        observe(seen.logits, seen.sums, seen.objective, step_size, temperature, is_step)

        # The stop rule. A subsample leaves the last step of the budget to all the points.
        progress = select(is_step, progress.after(seen, floor, not is_rough, options.may_sync), progress)
        is_spent = (progress.steps + is_rough >= options.budget) | (passes_left < 2 * tuning.FINAL_PASSES)
        is_settled = progress.is_settled | (is_spent & (not is_rough))
        waited = search.waited + ~(seen.imbalance < tuning.HEADWAY * search.least)
        is_stalled = ~is_step & (waited >= tuning.STALL_PASSES + tuning.STALL_GROWTH * search.stalls)
        polished = (progress.polished + progress.converged).masked_fill(is_spent | (is_stalled & is_settled), torch.inf)
        progress = select(
            is_over, progress, progress._replace(is_settled=is_settled, polished=polished, is_fresh=zero > 0)
        )
        is_annealed = is_spent | is_stalled | (is_step & seen.is_cold)
        is_done = is_annealed if is_rough else is_settled & seen.is_clear & seen.is_feasible
        is_lost = (search.stalls > tuning.NARROW_STALLS) | (is_step & (seen.objective.abs() < tuning.DIGITS * noise))
        is_over = is_over | is_done | seen.objective.isnan() | (is_lost & problem.may_widen)
        if passes_left == 0 or (options.may_sync and is_over.all()):
            break

        # Newton's step on the prices. Then a mirror step and a lower temperature, or after a stall a higher one.
        may_change = passes_left >= tuning.FINAL_PASSES
        moves_on = seen.is_balanced & ~(is_settled & seen.is_clear) & may_change
        reheats = (is_stalled | seen.is_frozen) & ~moves_on & may_change
        change, move, slope = _newton(problem, seen, temperature, search.move, search.slope * ~moves_on)
        projected = iterate._replace(correction=iterate.correction + change)
        cooled = temperature * _cooling(seen, progress, temperature).where(moves_on, COOLING)
        stepped = projected.towards(seen.target, seen.shares * (moves_on & ~is_settled), cooled.maximum(floor))
        iterate = select(is_over, iterate, select(moves_on | reheats, stepped, projected))
        afresh = Search(move / COOLING * reheats, zero, zero + torch.inf, zero, search.stalls + reheats)
        onward = Search(move, slope, search.least.minimum(seen.imbalance), waited, search.stalls)
        search = select(moves_on | reheats, afresh, onward)
    return iterate, progress, seen, seen.is_feasible


def _cooling(seen: Pass, progress: Progress, temperature: Tensor) -> Tensor:
    """The temperature's factor after a step. Once it is cold, it falls further only if that costs the projection no
    passes; or in polishing, at the steps' pace so that they stay stable."""
    is_still = progress.is_settled | (seen.motion.minimum(progress.change) < tuning.STILL * temperature)
    factor = torch.full_like(temperature, tuning.SLOW_COOLING).masked_fill(is_still, tuning.FAST_COOLING)
    is_polishing = seen.is_polishing & progress.converged & ~progress.is_settled
    return (1 - progress.pace * (1 - factor)).where(
        is_polishing, factor.masked_fill(seen.is_cold & ~seen.is_feasible, 1)
    )


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1, keepdim=True)


def _total(per_component: Tensor) -> Tensor:
    return per_component.sum(-2, keepdim=True)


def _links(gram: Tensor) -> Tensor:
    """The mass that each two components share."""
    return gram - gram.diagonal(dim1=-2, dim2=-1).diag_embed()


def _rounding_cost(iterate: Iterate, lack: Tensor) -> Tensor:
    """What it would cost, beyond the prices, to hand the components' excess to those that lack it."""
    over, under, (means, _), (field, _) = (-lack).relu().mT, lack.relu().mT, iterate.means, iterate.fields
    across = _dot(over @ means, under @ field) + _dot(under @ means, over @ field)
    across = across / _total(lack.abs()).clamp(min=torch.finfo(lack.dtype).tiny)
    prices = iterate.prices + iterate.temperature * iterate.correction
    return (across - _total(lack.abs() * iterate.within / 2 + lack * prices)).abs()


def _newton(
    problem: Problem, seen: Pass, temperature: Tensor, last: Tensor, slope: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The change of the prices, in temperatures; the step that they have then made; and the dual's slope along it.

    The Hessian is a graph Laplacian, so adding |lack| / radius to its diagonal bounds each move by about the radius.
    That keeps the step finite where the shares are hard. If the `last` step overshot, it is cut back instead.
    """
    links: Any = 0
    for side, (masses, _, gram, _) in zip(problem.sides, seen.sums, strict=True):
        if side.is_relaxed:  # a price then draws mass from all the other components too
            gram = gram.lerp(masses * masses.mT, temperature * problem.rate(side, temperature))
        links = links + gram
    links, lack, agreement = _links(links), seen.lack, seen.lack * last
    radius = (tuning.GROWTH * last).where(agreement > 0, last / 2).abs().clamp(min=tuning.RADIUS)
    ridge = tuning.NOISE * torch.finfo(lack.dtype).eps * 2 * seen.g
    hessian = (links.sum(-1, keepdim=True) + lack.abs() / radius + ridge)[..., 0].diag_embed() - links
    step = decomposed(solve_positive, hessian, lack)
    has_overshot = (slope > 0) & (_total(agreement) < -slope / 2)
    retreat = (tuning.RETREAT - 1) * last, tuning.RETREAT * last, tuning.RETREAT * slope
    return select(has_overshot, retreat, (step, step, _total(lack * step)))


def solve_positive(matrix: Tensor, vector: Tensor) -> Tensor:
    """With no wait for a device. An item whose factor fails gets 0."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    return torch.cholesky_solve(vector, factor).nan_to_num(0, 0, 0).masked_fill(failed.bool()[..., None, None], 0)
