"""The KL projection of a mirror step onto the feasible (Q, R, g), by three routes to one answer.

The softmax keeps the row sums right, so only 2r dual variables are left: the `correction` of each side's
bias. They must bring Q^T 1 and R^T 1 to g = max(floor, exp(log_target - both corrections)).
"""

from typing import NamedTuple

import torch
from torch import Tensor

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

    def __init__(self, problem: Problem, kernel: Kernel) -> None:
        self.problem, self.kernel = problem, kernel
        self.correction = torch.zeros_like(kernel.bias)
        self.tilt = torch.zeros_like(kernel.step)
        self.age = torch.zeros_like(kernel.step)
        self._radius = torch.full_like(kernel.bias, tuning.RADIUS)
        self._last_step = torch.zeros_like(kernel.bias)
        self._logits = logits_of(problem, kernel)
        self._is_measured = False

    def load(self, kernel: Kernel, correction: Tensor, fresh: Tensor) -> None:
        """Go on with `kernel`, which is new for the items that are `fresh`."""
        self.kernel, self.correction = kernel, correction
        self.age = self.age.masked_fill(fresh, 0)
        self._radius = self._radius.masked_fill(fresh, tuning.RADIUS)
        self._last_step = self._last_step.masked_fill(fresh, 0)
        self._logits = logits_of(self.problem, kernel)
        self._is_measured = False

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
        mass = self.g.sum(-2, keepdim=True)
        count = self.problem.rank if self.problem.alive is None else self.problem.alive.sum(-2, keepdim=True)
        weights = mass.reciprocal() + (count * torch.add(self.g, mass, alpha=NEGLIGIBLE)).reciprocal()
        return (self._residual(self.sums).abs() * weights).sum(0).sum(-2, keepdim=True).nan_to_num(0.0)

    def _dykstra(self) -> Tensor:
        """One sweep of LR-Dykstra. With no floor it is LR-IBP, and with a fixed g it is Sinkhorn on each side.

        Dykstra's correction for the floor is the factor by which the floor lifts g, so `self.g` includes it.
        """
        g = self.g if not self.problem.options.g_is_free else (self.g.log() + self.sums.log().sum(0)).div(3).exp()
        change = (g / self.sums).log()
        return change if self.problem.alive is None else change.where(self.problem.alive, 0)

    def _newton(self) -> Tensor:
        """A damped Newton step on Dykstra's dual.

        The Hessian is a graph Laplacian, so adding |residual| / radius to its diagonal bounds each move by
        about the radius. That keeps the step safe where assignments are hard and the Hessian vanishes.
        """
        sums, grams = self.sums, torch.stack([assignment["gram"] for assignment in self.assignments])
        degrees = grams.sum(-1, keepdim=True)
        if not self.problem.options.balanced:
            sums, grams, degrees = self._relax(sums, grams, degrees)
        residual = self._residual(sums)
        shrunk = (
            self._radius.minimum(self._last_step.abs()).maximum(self._radius / 4).div(2).clamp(min=tuning.LEAST_RADIUS)
        )
        agreement = residual * self._last_step
        grown = (self._radius * (1 + agreement.sign())).clamp(max=tuning.LARGEST_RADIUS)
        self._radius = shrunk.where(agreement < 0, grown)

        slack = (self.problem.floor.log() - self._log_free_g).clamp(min=0)
        is_free = slack == 0
        slope = self.g * is_free
        ridge = 16 * torch.finfo(sums.dtype).eps * sums
        diagonal = torch.diag_embed((degrees + slope + ridge + residual.abs() / self._radius)[..., 0]) - grams
        coupling = torch.diag_embed(slope[..., 0])
        hessian = torch.cat([torch.cat([diagonal[0], coupling], -1), torch.cat([coupling, diagonal[1]], -1)], -2)
        step = _solve_positive(hessian, torch.cat(residual.unbind(), -2))
        step = torch.stack(step.chunk(2, -2))

        both = step.sum(0)
        allowed = both.maximum(-tuning.MASS_STEP - slack)
        allowed = allowed.clamp(max=tuning.MASS_STEP).where(is_free, allowed)
        self._last_step = step + (allowed - both) / 2
        return self._last_step

    def _relax(self, sums: Tensor, grams: Tensor, degrees: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Equal the two total masses in closed form, and let the Hessian know that masses give way."""
        give_x, give_y = (1 / (side.rho + self.problem.options.epsilon) for side in self.problem.sides)
        totals = sums.sum(-2, keepdim=True)
        tilt = (totals[1] / totals[0]).log() / (give_x + give_y)
        self.tilt = self.tilt + tilt
        scale = torch.stack([tilt * give_x, -tilt * give_y]).exp()
        give = torch.stack([give_x / self.kernel.sharpness, give_y / self.kernel.sharpness])
        return sums * scale, grams * (scale * (1 - give)), degrees * scale


def _solve_positive(matrix: Tensor, vector: Tensor) -> Tensor:
    """Solve a positive definite system with no host check; an item that fails gets no step."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    half = torch.linalg.solve_triangular(factor, vector, upper=False)
    solution = torch.linalg.solve_triangular(factor.mT, half, upper=True)
    return solution.nan_to_num(0, 0, 0).masked_fill(failed[..., None, None] > 0, 0)
