"""The KL projection of a mirror step onto the feasible (Q, R, g), by three routes to one answer.

The softmax keeps the row sums right, so only 2r dual variables are left: the `correction` of each side's
bias. They must bring Q^T 1 and R^T 1 to g = max(floor, exp(log_target - both corrections)).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._records import select
from torch_lot.solvers.low_rank import tuning
from torch_lot.solvers.low_rank.logits import Assignment, Logits, assign
from torch_lot.solvers.low_rank.problem import Problem

# A bias that no cost can outweigh.
SHUT = -1e30
# Components lighter than this share of the mass do not count towards a projection's relative error.
NEGLIGIBLE = 1e-6


class Kernel(NamedTuple):
    """The paper's (xi1, xi2, xi3) in logarithms, and the step that led to it."""

    field_x: Tensor
    field_y: Tensor
    bias: Tensor
    log_target: Tensor
    sharpness: Tensor
    step: Tensor
    epsilon: Tensor
    multipliers: Tensor


def logits_of(problem: Problem, kernel: Kernel) -> tuple[Logits, Logits]:
    bias = kernel.bias if problem.alive is None else kernel.bias.where(problem.alive, SHUT)
    epsilon = problem.options.epsilon
    return (
        Logits(problem.x, kernel.field_x, bias[0], kernel.sharpness, epsilon),
        Logits(problem.y, kernel.field_y, bias[1], kernel.sharpness, epsilon),
    )


class Projection:
    """A projection in progress. Each batch item is at its own stage, and nothing is read on the host.

    Attributes:
        error: how far the marginals are from g after the last `improve`.
        age: how many times each item's kernel has been improved.
        tilt: with `rho`, the cost moved from x to y that gives both sides one total mass.
    """

    error: Tensor
    sums: Tensor
    assignments: tuple[Assignment, Assignment]

    def __init__(self, problem: Problem, kernel: Kernel, gaps: Tensor, tilt: Tensor) -> None:
        """`gaps` is each component's cost gap to its nearest rival: its bias may have that far to go."""
        self.problem, self.kernel, self.tilt, self._gaps = problem, kernel, tilt, gaps
        self.correction = self._last_step = torch.zeros_like(kernel.bias)
        self.age = self._last_slope = torch.zeros_like(kernel.step)
        self._radius = (kernel.sharpness * gaps * tuning.RADIUS_IN_GAPS).clamp_min_(tuning.RADIUS)
        self._logits = logits_of(problem, kernel)
        self._is_measured = self._has_stepped = False

    @property
    def is_stored(self) -> bool:
        """Whether a cloud of the pooled size is stored, which all processes see alike."""
        return self.kernel.bias[0].numel() * max(self.problem.counts) <= tuning.STORED_LOGITS

    def moved_on(self, kernel: Kernel, correction: Tensor, fresh: Tensor | None) -> "Projection":
        """The projection of `kernel` from `correction` for the items that are `fresh` (None: all of them)."""
        new = Projection(
            self.problem, kernel if fresh is None else select(fresh, kernel, self.kernel), self._gaps, self.tilt
        )
        new.correction = correction
        if fresh is not None:
            for name in ("correction", "age", "_radius", "_last_step", "_last_slope"):
                setattr(new, name, getattr(new, name).where(fresh, getattr(self, name)))
            new._has_stepped = True
        return new

    def improve(self, enough: Tensor | float) -> None:
        """One iteration's updates. After the first, items whose error is below `enough` rest."""
        options = self.problem.options
        if options.projection == "newton":
            update, needs = self._newton, "gram"
            count = tuning.NEWTON_STEPS if options.reads_host else tuning.FIXED_NEWTON_STEPS
        else:
            update, needs, count = self._dykstra, "sums", tuning.DYKSTRA_SWEEPS
        if not self._is_measured:
            self._measure(needs)
        for index in range(count):
            change = update()
            if index > 0:
                change = change.masked_fill(self._error() < enough, 0)
            self.correction = self.correction + change
            self._measure("moments" if index == count - 1 else needs)
        self.error = self._error()
        self.age = self.age + 1

    def _measure(self, expected: str) -> None:
        x, y = self._logits
        self.assignments = (
            assign(x, self.correction[0], self.tilt, expected),
            assign(y, self.correction[1], -self.tilt, expected),
        )
        self.sums = torch.stack([assignment["sums"] for assignment in self.assignments])
        self._log_free_g = self.kernel.log_target - self.correction.sum(0)
        self.g = self._log_free_g.exp().maximum(self.problem.floor)
        self._is_measured = True

    def _residual(self, sums: Tensor) -> Tensor:
        residual = self.g - sums
        return residual if self.problem.alive is None else residual * self.problem.alive

    def _error(self) -> Tensor:
        """The L1 error, plus the mean relative one: a light component may hold a heavy tail."""
        mass, misfit = self.g.sum(-2, keepdim=True), self._residual(self.sums).abs_().sum(0)
        scale = torch.add(self.g, mass, alpha=NEGLIGIBLE) * self.problem.live_rank
        return torch.addcdiv(misfit / mass, misfit, scale).sum(-2, keepdim=True).nan_to_num_(0.0)

    def _dykstra(self) -> Tensor:
        """One sweep of LR-Dykstra. With no floor it is LR-IBP, and with a fixed g it is Sinkhorn on each side.

        Dykstra's correction for the floor is the factor by which the floor lifts g, so `self.g` includes it.
        """
        g = self.g if not self.problem.options.g_is_free else (self.g.log() + self.sums.log().sum(0)).div(3).exp()
        change = (g / self.sums).log()
        return change if self.problem.alive is None else change.where(self.problem.alive, 0)

    def _newton(self) -> Tensor:
        """A damped Newton step on Dykstra's dual, or a retreat along the last one if it overshot.

        The Hessian is a graph Laplacian, so adding |residual| / radius to its diagonal bounds each move by
        about the radius. That keeps the step finite where assignments are hard and the Hessian vanishes.
        """
        sums, grams = self.sums, torch.stack([assignment["gram"] for assignment in self.assignments])
        degrees = grams.sum(-1, keepdim=True)
        if not self.problem.options.balanced:
            sums, grams, degrees = self._relax(sums, grams, degrees)
        residual, last, radius = self._residual(sums), self._last_step, self._radius
        if self._has_stepped:
            agreement = residual * last
            overshot = _sum_both(agreement) < -tuning.OVERSHOOT * self._last_slope
            shrunk = (last.abs().clamp(radius / 4, radius) / 2).clamp_min_(tuning.LEAST_RADIUS)
            radius = shrunk.where((agreement < 0) | overshot, torch.addcmul(radius, radius, agreement.sign()))

        is_free = self.g > self.problem.floor
        slope = self.g * is_free
        diagonal = torch.addcdiv(degrees + slope, residual.abs(), radius).add_(
            sums, alpha=16 * torch.finfo(sums.dtype).eps
        )
        step = _solve_coupled(grams, diagonal, slope, residual)
        both = step.sum(0)
        allowed = both.maximum(self._log_free_g - self.g.log() - tuning.MASS_STEP)
        step.add_(allowed.clamp(max=tuning.MASS_STEP).where(is_free, allowed) - both, alpha=0.5)

        last_slope = _sum_both(residual * step).abs()
        self._last_step = step
        if self._has_stepped:
            self._last_step = (tuning.RETREAT * last).where(overshot, step)
            last_slope = (tuning.RETREAT * self._last_slope).where(overshot, last_slope)
            step = (self._last_step - last).where(overshot, step)
        self._radius, self._last_slope, self._has_stepped = radius, last_slope, True
        return step

    def _relax(self, sums: Tensor, grams: Tensor, degrees: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Equal the two total masses in closed form, and let the Hessian know that masses give way."""
        give_x, give_y = (1 / (side.rho + self.problem.options.epsilon) for side in self.problem.sides)
        totals = sums.sum(-2, keepdim=True)
        tilt = (totals[1] / totals[0]).log() / (give_x + give_y)
        self.tilt = self.tilt + tilt
        scale = torch.stack([tilt * give_x, -tilt * give_y]).exp()
        give = torch.stack([give_x / self.kernel.sharpness, give_y / self.kernel.sharpness])
        return sums * scale, grams * (scale * (1 - give)), degrees * scale


def _sum_both(per_component: Tensor) -> Tensor:
    return per_component.sum(0).sum(-2, keepdim=True)


def _solve_coupled(grams: Tensor, diagonal: Tensor, coupling: Tensor, residual: Tensor) -> Tensor:
    """Solve with the blocks diag(diagonal) - grams, coupled by diag(coupling). A failed item gets no step."""
    blocks = torch.diag_embed(diagonal[..., 0]).sub_(grams).unbind()
    link = torch.diag_embed(coupling[..., 0])
    hessian = torch.cat([torch.cat([blocks[0], link], -1), torch.cat([link, blocks[1]], -1)], -2)
    factor, failed = torch.linalg.cholesky_ex(hessian)
    half = torch.linalg.solve_triangular(factor, torch.cat(residual.unbind(), -2), upper=False)
    solution = torch.linalg.solve_triangular(factor.mT, half, upper=True)
    return torch.stack(solution.nan_to_num_(0, 0, 0).masked_fill_(failed.bool()[..., None, None], 0).chunk(2, -2))
