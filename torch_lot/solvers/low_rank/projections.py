"""The KL projection of a mirror step onto the feasible (Q, R, g), by three routes to one answer.

The softmax keeps the row sums right, so only 2r dual variables are left: the `correction` of each side's
bias. They must bring Q^T 1 and R^T 1 to g = exp(log_target - both corrections), kept above the floor.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.device import decomposed
from torch_lot._runtime.records import sent
from torch_lot.solvers.low_rank import tuning
from torch_lot.solvers.low_rank.logits import Logits, Relaxation, Tally, tally
from torch_lot.solvers.low_rank.problem import LowRankProblem
from torch_lot.solvers.tuning import RIDGE


class Xi(NamedTuple):
    """The paper's (xi1, xi2, xi3) in logarithms. `sharpness` is the inverse temperature of the first two."""

    field_x: Tensor
    field_y: Tensor
    bias: Tensor
    log_target: Tensor
    sharpness: Tensor


class Projected(NamedTuple):
    """An `Xi` with its projection: one (Q, R, g).

    Attributes:
        tilt: with `rho`, the cost moved from x to y that gives both sides one total mass.
        excess: R^T 1 - Q^T 1, which an exact projection would bring to 0.
        penalty: the entropy and marginal terms of the objective.
        error: how far the marginals are from g.
        effort: how many updates that took.
    """

    field_x: Tensor
    field_y: Tensor
    bias: Tensor
    sharpness: Tensor
    correction: Tensor
    tilt: Tensor
    g: Tensor
    means_x: Tensor
    means_y: Tensor
    excess: Tensor
    penalty: Tensor
    error: Tensor
    effort: Tensor


def logits_of(problem: LowRankProblem, xi: Xi | Projected, correction: Tensor) -> list[Logits]:
    features, fields = (problem.x.features, problem.y.features), (xi.field_x, xi.field_y)
    return [Logits(*parts) for parts in zip(features, fields, problem.shut(xi.bias), correction, strict=True)]


def relaxations_of(problem: LowRankProblem, sharpness: Tensor, tilt: Tensor) -> list[Relaxation]:
    tilts = tilt, tilt if problem.options.balanced else -tilt
    return [Relaxation(sharpness, side, problem.options.epsilon) for side in tilts]


class Scalings(NamedTuple):
    """These fields of a `Projected`, and each side's sums there."""

    correction: Tensor
    tilt: Tensor
    tallies: tuple[Tally, ...]
    error: Tensor
    effort: Tensor


def scale(problem: LowRankProblem, xi: Xi, tilt: Tensor, aim: Tensor, patience: int) -> Scalings:
    """Update each batch item at least once, and until its error is below `aim` or `patience` runs out."""
    dual = _Dual(problem, xi, tilt)
    is_newton = problem.options.projection == "newton"
    update, repeats = (dual.newton, 1) if is_newton else (dual.dykstra, tuning.DYKSTRA_SWEEPS)
    dual.measure(with_gram=is_newton, with_moments=False)
    is_open, effort = torch.ones_like(aim, dtype=torch.bool), torch.zeros_like(aim)
    for remaining in reversed(range(patience * repeats)):
        update(is_open)
        effort.add_(is_open, alpha=1 / repeats)
        may_end = remaining == 0 or (problem.options.may_sync and remaining % repeats == 0)
        dual.measure(with_gram=is_newton and remaining > 0, with_moments=may_end)
        error = dual.error()
        is_open = error > aim
        if may_end and (remaining == 0 or not is_open.any()):
            break
    return Scalings(dual.correction, dual.tilt, dual.tallies, error, effort)


def project(problem: LowRankProblem, xi: Xi, tilt: Tensor, aim: Tensor, patience: int) -> Projected:
    correction, tilt, sides, error, effort = problem.backend[scale](problem, xi, tilt, aim, patience)
    (sums_x, _, moments_x, _), (sums_y, _, moments_y, _) = sides
    assert moments_x is not None and moments_y is not None
    g = ((sums_x + sums_y) / 2).maximum(problem.floor)
    penalty = sum((side.penalty for side in sides if side.penalty is not None), torch.zeros_like(aim))
    if problem.options.epsilon > 0:
        penalty = penalty + problem.options.epsilon * g.mT @ (g.log() - 1)
    kept = xi.field_x, xi.field_y, xi.bias, xi.sharpness, correction, tilt
    return Projected(*kept, g, moments_x / sums_x, moments_y / sums_y, sums_y - sums_x, penalty, error, effort)


class _Dual:
    """The dual variables of one projection, and the marginals that they give."""

    def __init__(self, problem: LowRankProblem, xi: Xi, tilt: Tensor) -> None:
        self.problem, self.xi, self.tilt = problem, xi, tilt
        self.correction = torch.zeros_like(xi.bias)
        self._radius = torch.full_like(xi.bias, tuning.RADIUS)
        self._live_rank = problem.rank if problem.alive is None else problem.alive.sum(-2, keepdim=True)
        self._last: tuple[Tensor, Tensor] | None = None
        self._log_floor = problem.floor.log()

    def measure(self, with_gram: bool, with_moments: bool) -> None:
        problem, xi = self.problem, self.xi
        logits = logits_of(problem, xi, self.correction)
        relaxations = relaxations_of(problem, xi.sharpness, self.tilt)
        self.tallies = tallies(problem, logits, relaxations, with_gram, with_moments)
        self.sums = torch.stack([side.sums for side in self.tallies])
        self._log_free_g = xi.log_target - self.correction.sum(0)
        self._log_g = self._log_free_g.maximum(self._log_floor)
        self.g = self._log_g.exp()

    def _residual(self, sums: Tensor) -> Tensor:
        residual = self.g - sums
        return residual if self.problem.alive is None else residual * self.problem.alive

    def error(self) -> Tensor:
        """The L1 error, plus the mean relative one: a light component may hold a heavy tail."""
        mass, misfit = self.g.sum(-2, keepdim=True), self._residual(self.sums).abs_().sum(0)
        scale = torch.add(self.g, mass, alpha=tuning.NEGLIGIBLE) * self._live_rank
        return torch.addcdiv(misfit / mass, misfit, scale).sum(-2, keepdim=True).nan_to_num_(torch.inf, torch.inf)

    def dykstra(self, is_open: Tensor) -> None:
        """One sweep of Algorithm 2, LR-Dykstra. With no floor it is LR-IBP, and with a fixed g, Sinkhorn a side.

        Dykstra's correction for the floor is the factor by which the floor lifts g, so `self.g` includes it.
        """
        g = self.g if not self.problem.options.g_is_free else (self.g.log() + self.sums.log().sum(0)).div(3).exp()
        moves = is_open if self.problem.alive is None else is_open & self.problem.alive
        self.correction = self.correction + (g / self.sums).log().where(moves, 0)

    def newton(self, is_open: Tensor) -> None:
        """A damped Newton step on Dykstra's dual, or a retreat along the last one if it overshot.

        The Hessian is a graph Laplacian, so adding |residual| / radius to its diagonal bounds each move by
        about the radius. That keeps the step finite where assignments are hard and the Hessian vanishes.
        """
        sums, grams = self.sums, torch.stack([side.gram for side in self.tallies if side.gram is not None])
        degrees = grams.sum(-1, keepdim=True)
        if not self.problem.options.balanced:
            sums, grams, degrees = self._equal_masses(sums, grams, degrees, is_open)
        residual, radius = self._residual(sums), self._radius
        if self._last is not None:
            last_step, last_slope = self._last
            agreement = residual * last_step
            overshot = agreement.sum((0, -2), keepdim=True)[0] < -last_slope
            shrunk = (last_step.abs().clamp(radius / 4, radius) / 2).clamp_min_(tuning.LEAST_RADIUS)
            radius = shrunk.where((agreement < 0) | overshot, torch.addcmul(radius, radius, agreement.sign()))

        # An excess falls exponentially with the bias, so it is Newton's method on its logarithm that removes it.
        change = residual.minimum(sums * (self._log_g - sums.log()).where(residual < 0, torch.inf))
        coupling = self.g * (self._log_g == self._log_free_g)
        diagonal = torch.addcdiv(degrees + coupling, change.abs(), radius)
        diagonal.add_(sums, alpha=RIDGE * torch.finfo(sums.dtype).eps)
        step = _solve_coupled(grams, diagonal, coupling, change)

        move, slope = step, (residual * step).sum((0, -2), keepdim=True)[0].abs_()
        if self._last is not None:
            move = ((tuning.RETREAT - 1) * last_step).where(overshot, step)
            step, slope = (last_step + move).where(overshot, step), (tuning.RETREAT * last_slope).where(overshot, slope)
        self._radius, self._last = radius, (step, slope)
        self.correction = (self.correction + move).where(is_open, self.correction)

    def _equal_masses(self, sums: Tensor, grams: Tensor, degrees: Tensor, is_open: Tensor) -> tuple[Tensor, ...]:
        """Tilt to one total mass. A point's mass is its weight times exp(rate x its gain), which the Hessian sees."""
        relaxation = Relaxation(self.xi.sharpness, self.tilt, self.problem.options.epsilon)
        rate_x, rate_y = (relaxation.rate(side.rho) for side in self.problem.sides)
        totals = sums.sum(-2, keepdim=True)
        tilt = (totals[1] / totals[0]).log() / (rate_x + rate_y)
        self.tilt = (self.tilt + tilt).where(is_open, self.tilt)
        scale = torch.stack([tilt * rate_x, -tilt * rate_y]).exp()
        rates = torch.stack([rate_x / self.xi.sharpness, rate_y / self.xi.sharpness])
        return sums * scale, grams * (scale * (1 - rates)), degrees * scale


def tallies(
    problem: LowRankProblem,
    logits: Sequence[Logits],
    relaxations: Sequence[Relaxation],
    with_gram: bool,
    with_moments: bool,
) -> tuple[Tally, ...]:
    """Of x and, if it has logits, of y: over all processes, in one exchange. They end where the logits are."""
    if (home := logits[0].bias.device) != (away := problem.x.weights.device):
        return sent(tallies(problem, *sent((tuple(logits), tuple(relaxations)), away), with_gram, with_moments), home)
    sides = zip(problem.sides, logits, relaxations, strict=False)
    found = tuple(problem.backend[tally](*side, with_gram, with_moments) for side in sides)
    if problem.pool.group is None:
        return found
    totals = iter(problem.pool.sum_all(*(part for side in found for part in side if part is not None)))
    return tuple(Tally._make(None if part is None else next(totals) for part in side) for side in found)


def _solve_coupled(grams: Tensor, diagonal: Tensor, coupling: Tensor, residual: Tensor) -> Tensor:
    """Solve with the blocks diag(diagonal) - grams, coupled by diag(coupling). A failed item gets no step."""
    blocks = torch.diag_embed(diagonal[..., 0]).sub_(grams).unbind()
    link = torch.diag_embed(coupling[..., 0])
    hessian = torch.cat([torch.cat([blocks[0], link], -1), torch.cat([link, blocks[1]], -1)], -2)
    factor, failed = decomposed(torch.linalg.cholesky_ex, hessian)
    half = torch.linalg.solve_triangular(factor, torch.cat(residual.unbind(), -2), upper=False)
    solution = torch.linalg.solve_triangular(factor.mT, half, upper=True)
    return torch.stack(solution.nan_to_num_(0, 0, 0).masked_fill_(failed.bool()[..., None, None], 0).chunk(2, -2))
