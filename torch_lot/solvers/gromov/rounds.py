"""One Gromov-Wasserstein solve: rounds of the linear descent, each on the gradient at the last one's plan."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.autograd import Gradients
from torch_lot._runtime.device import least_log_share
from torch_lot._runtime.numbers import Number, as_tensor
from torch_lot._runtime.records import Pair
from torch_lot.solution import Solution
from torch_lot.solvers.gromov import tuning
from torch_lot.solvers.gromov.objective import Distortion, Linear, with_linear_term
from torch_lot.solvers.gromov.options import GromovOptions
from torch_lot.solvers.gromov.spaces import Space
from torch_lot.solvers.gromov.start import first_slope
from torch_lot.solvers.inputs import Inputs
from torch_lot.solvers.low_rank import solve as low_rank
from torch_lot.solvers.low_rank.plan import LowRankPlan
from torch_lot.solvers.options import Rho
from torch_lot.solvers.term import Term, Tick
from torch_lot.solvers.tuning import NOISE


class Round(NamedTuple):
    """The linear solve on the cost with the factors `slope`, and at its plan the `distortion` and whole `objective`."""

    slope: Pair
    result: low_rank.LowRankResult
    distortion: Distortion
    transport_cost: Tensor
    objective: Tensor

    @property
    def slack(self) -> Tensor:
        return as_tensor(self.result.descent.slack, self.objective).view(())

    @property
    def converged(self) -> Tensor:
        return as_tensor(self.result.term.converged, self.objective).view(())


class Rounds:
    """One problem, with no batch. `like` gives the backend."""

    def __init__(
        self, spaces: tuple[Space, Space], linear: Linear | None, like: Inputs, options: GromovOptions, tick: Tick
    ) -> None:
        self.spaces, self.linear, self.options, self.tick, self.iterations = spaces, linear, options, tick, 0
        # Squared costs have twice the range of costs, so the rounds work in the widest float.
        a, b = (space.weights._replace(shares=space.shares, empty=None) for space in spaces)
        self.inputs = like._replace(a=a, b=b, clouds=None, may_widen=False)

    def solve(self, init: Solution | None) -> tuple[Round, Term]:
        """The last round, and the whole objective."""
        with torch.no_grad():
            last = self._first() if init is None else self._resumed(init)
            last, converged, residual = (self._until_converged if self.options.may_sync else self._fixed_rounds)(last)
        return last, Term(last.objective, converged, (residual,), lambda *given: self._differentiate(last, *given))

    def _first(self) -> Round:
        slope = first_slope(self.spaces, self.linear, self.inputs, self.options)
        # That cost has no offsets, which only a balanced solve can do without.
        first = self._round(slope, "auto", rho=None)
        if not self.options.balanced:
            return self._round(self._with_best_mass(first.distortion).slope(), "auto", self.options.rho)
        if self.iterations >= self.options.budget:
            return first
        return self._resumed(first.result.solution(), first.distortion)

    def _resumed(self, init: Solution, distortion: Distortion | None = None) -> Round:
        assert isinstance(init.plan, LowRankPlan)
        distortion = distortion or Distortion.at(self.spaces, self.linear, init.plan.factors)
        return self._round(distortion.slope(), init, self.options.rho)

    def _round(self, slope: Pair, init: str | Solution, rho: Rho) -> Round:
        options = self.options
        left = max(options.budget - self.iterations, 1)
        share = tuning.ROUND_ITERATIONS if options.may_sync else max(options.budget // tuning.FIXED_ROUNDS, 1)
        own = replace(options.of_rounds, init=init, rho=rho, max_iter=min(left, share))
        result = low_rank.solve(self.inputs._replace(cost=with_linear_term(slope, self.linear)), own, self.tick)
        self.iterations += result.run.iterations
        distortion = Distortion.at(self.spaces, self.linear, result.pairing.factors)
        cost = distortion.quadratic + distortion.linear_term()
        return Round(slope, result, distortion, cost, cost + (result.term.value - result.pairing.transport_cost))

    def _next(self, last: Round, share: float = 1.0) -> Round:
        """On a cost that is `share` of the way from the last one to the gradient at its plan."""
        left, right = (old.lerp(new, share) for old, new in zip(last.slope, last.distortion.slope(), strict=True))
        return self._round((left, right), last.result.solution(), self.options.rho)

    def _residual(self, old: Round, new: Round) -> Tensor:
        """The objective's change beyond rounding, over the transport cost."""
        noise = NOISE * torch.finfo(self.inputs.a.shares.dtype).eps * new.distortion.squares
        change = ((old.objective - new.objective).abs() - noise).relu()
        return (change / new.transport_cost.abs().maximum(new.slack + noise)).where(change != 0, 0)

    def _fixed_rounds(self, last: Round) -> tuple[Round, Tensor, Tensor]:
        residual = last.objective + torch.inf
        while self.iterations < self.options.budget:
            old, last = last, self._next(last, 1.0 if self.options.balanced else 0.5)
            residual = self._residual(old, last)
        return last, (residual <= self.options.tolerance) & last.converged, residual

    def _until_converged(self, best: Round) -> tuple[Round, Tensor, Tensor]:
        """Under costs of negative type the distortion is concave, and a full round never raises it. Others need shorter
        ones, and so does `rho`."""
        share, residual, polishing, converged = 1.0, math.inf, 0, False
        while self.iterations < self.options.budget and polishing < tuning.POLISHING_ROUNDS:
            found = self._next(best, share)
            gain, slack = float(best.objective - found.objective), float(found.slack)
            residual = float(self._residual(best, found)) / share
            is_spent = bool(found.converged) and (abs(gain) <= share * slack or residual == 0)
            if gain >= 0 or is_spent:
                best = found
            else:
                share /= 2
            is_stuck = share < tuning.LEAST_SHARE
            converged = converged or is_spent or is_stuck or residual <= self.options.tolerance
            if is_spent or is_stuck or (converged and gain < 0 and self.options.balanced):
                break
            polishing += converged
        of_descent = as_tensor(best.result.term.residuals[0], best.objective).view(())
        return best, best.converged & converged, of_descent.clamp(min=0 if converged else residual)

    def _with_best_mass(self, unit: Distortion) -> Distortion:
        """A plan of mass 1, scaled to the mass that the distortion and the penalties together like best."""
        totals, rhos = [space.weights.total[0].to(unit.g.dtype) for space in self.spaces], self.options.rhos
        if math.inf in rhos:
            mass = totals[rhos.index(math.inf)]
        else:
            quadratic, linear, log_mass = unit.quadratic, unit.linear_term(), totals[0].log()
            for count in range(1, tuning.MASS_BISECTIONS):
                penalties = sum(rho * (log_mass - total.log()) for rho, total in zip(rhos, totals, strict=True))
                derivative = 2 * log_mass.exp() * quadratic + linear + penalties
                log_mass = log_mass + derivative.sign() * least_log_share(torch.float64) / 2**count
            mass = log_mass.exp()
        return unit._replace(x=unit.x.scaled(mass), y=unit.y.scaled(mass), g=mass * unit.g)

    def _differentiate(self, last: Round, gradients: Gradients, scale: Number) -> None:
        """At a fixed point, the weights' gradient is that of the last round's linear problem."""
        last.distortion.differentiate(gradients, scale)
        if any(space.weights.needs_gradient for space in self.spaces):
            with torch.no_grad():
                inputs = last.result.inputs
                a, b = (side._replace(empty=last.distortion.empty_bins(k)) for k, side in enumerate(inputs.weights))
                potentials = last.result._replace(inputs=inputs._replace(a=a, b=b)).weight_gradients()
            for side, f in zip((a, b), potentials, strict=True):
                side.add_gradient(gradients, f[0], scale, self.options.balanced)
