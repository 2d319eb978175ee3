"""One Gromov-Wasserstein solve: rounds of the linear descent, each on the gradient at the last one's plan.

The distortion is convex in the marginals, so under a small `rho` a full round would throw all mass onto a few points.
Each round therefore also pays for its KL from the last marginals, as a mirror step does. That is the same linear
problem, with a larger `rho` and other weights.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._call.inputs import Inputs
from torch_lot._call.options import Rho
from torch_lot._call.term import Term, Tick, worth
from torch_lot._runtime.autograd import Gradients, Scale
from torch_lot._runtime.device import least_log_share
from torch_lot._runtime.records import Pair
from torch_lot._runtime.tuning import NOISE
from torch_lot.gromov import tuning
from torch_lot.gromov.objective import Distortion, Linear, with_linear_term
from torch_lot.gromov.options import GromovOptions
from torch_lot.gromov.spaces import Space
from torch_lot.gromov.start import first_slope
from torch_lot.low_rank import solve as low_rank
from torch_lot.low_rank.plan import LowRankPlan
from torch_lot.low_rank.tuning import NEGLIGIBLE
from torch_lot.low_rank.value import marginal_penalties
from torch_lot.solution import Solution


class Round(NamedTuple):
    """The linear solve on the cost with the factors `slope`, and at its plan the `distortion` and whole `objective`."""

    slope: Pair
    result: low_rank.Result
    distortion: Distortion
    transport_cost: Tensor
    objective: Tensor

    @property
    def slack(self) -> Tensor:
        return self.result.descent.slack.view(())

    @property
    def converged(self) -> Tensor:
        return self.result.term().converged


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
            last, converged, residual = self._until_converged(last)
        return last, Term(last.objective, converged, residual, lambda *given: self._differentiate(last, *given))

    def _first(self) -> Round:
        slope = first_slope(self.spaces, self.linear, self.inputs, self.options)
        # That cost has no offsets, which only a balanced solve can do without.
        first = self._round(slope, "auto", None)
        if not self.options.balanced:
            scaled = self._with_best_mass(first.distortion)
            return self._round(scaled.slope(), "auto", scaled)
        if self.iterations >= self.options.budget:
            return first
        return self._resumed(first.result.solution(), first.distortion)

    def _resumed(self, init: Solution, distortion: Distortion | None = None) -> Round:
        assert isinstance(init.plan, LowRankPlan)
        distortion = distortion or Distortion.at(self.spaces, self.linear, init.plan.factors)
        return self._round(distortion.slope(), init, distortion)

    def _round(self, slope: Pair, init: str | Solution, last: Distortion | None, damping: float = 1.0) -> Round:
        """With no `last` plan, it is balanced."""
        options, inputs = self.options, self.inputs._replace(cost=with_linear_term(slope, self.linear))
        left = max(options.budget - self.iterations, 1)
        damped, rho = (inputs, None) if last is None or options.balanced else self._damped(inputs, last, damping)
        own = replace(options.of_rounds, init=init, rho=rho, max_iter=min(left, tuning.ROUND_ITERATIONS))
        result = low_rank.solve(damped, own, self.tick)
        self.iterations += result.iterations
        distortion = Distortion.at(self.spaces, self.linear, factors := result.coupling.factors)
        cost, rest = (
            distortion.quadratic + distortion.linear_term(),
            result.coupling.value - result.coupling.transport_cost,
        )
        if rho is not None:
            rest = (
                rest + marginal_penalties(inputs, factors, options.of_rounds) - marginal_penalties(damped, factors, own)
            )
        return Round(slope, result, distortion, cost, cost + rest)

    def _damped(self, inputs: Inputs, last: Distortion, damping: float) -> tuple[Inputs, Rho]:
        """rho KL(p, a) + tau KL(p, last p) is one such penalty. At a `damping` of 1, tau is about the curvature."""
        tau, sides = damping * float((last.squares / last.g.sum()).nan_to_num(0, 0)), []
        for weights, own, rho in zip(inputs.weights, (last.x, last.y), self.options.rhos, strict=True):
            if math.isfinite(rho):
                # A point that has lost its mass must be able to win it back.
                marginal = own.marginal.maximum(NEGLIGIBLE * last.g.sum() * weights.shares)
                mean = (weights.shares * weights.total) ** (rho / (rho + tau)) * marginal ** (tau / (rho + tau))
                weights = weights._replace(shares=mean / mean.sum(), total=mean.sum(-1, keepdim=True))
            sides.append(weights)
        return inputs._replace(a=sides[0], b=sides[1]), (self.options.rhos[0] + tau, self.options.rhos[1] + tau)

    def _next(self, last: Round, share: float = 1.0, damping: float = 1.0) -> Round:
        """On a cost that is `share` of the way from the last one to the gradient at its plan."""
        left, right = (old.lerp(new, share) for old, new in zip(last.slope, last.distortion.slope(), strict=True))
        return self._round((left, right), last.result.solution(), last.distortion, damping)

    def _residual(self, old: Round, new: Round) -> Tensor:
        """The objective's change beyond rounding, over the transport cost."""
        noise = NOISE * torch.finfo(self.inputs.a.shares.dtype).eps * new.distortion.squares
        change = ((old.objective - new.objective).abs() - noise).relu()
        return (change / new.transport_cost.abs().maximum(new.slack + noise)).where(change != 0, 0)

    def _until_converged(self, best: Round) -> tuple[Round, Tensor, Tensor]:
        """Under costs of negative type the distortion is concave, and a full round never raises it. Others need shorter
        ones. With `rho`, the damping halves while rounds gain, and grows again when one does not."""
        share, residual, polishing, converged = 1.0, math.inf, 0, False
        damping, has_failed = 1.0, self.options.balanced
        while self.iterations < self.options.budget and polishing < tuning.POLISHING_ROUNDS:
            found = self._next(best, share, damping)
            gain, slack = float(best.objective - found.objective), float(found.slack)
            residual = float(self._residual(best, found)) / share
            # A round that is damped more than it need be says nothing by gaining little.
            is_slight = min(found.result.options.rhos) < 2 * min(self.options.rhos)
            is_free = has_failed or is_slight or damping < tuning.LEAST_SHARE
            is_spent = is_free and bool(found.converged) and (abs(gain) <= share * slack or residual == 0)
            if gain >= 0 or is_spent:
                best, damping = found, damping / 2
            elif damping < 1 and not self.options.balanced:
                damping, has_failed = 4 * damping, True
            else:
                share, has_failed = share / 2, True
            is_stuck = share < tuning.LEAST_SHARE
            converged = converged or is_spent or is_stuck or (is_free and residual <= self.options.tolerance)
            if is_spent or is_stuck or (converged and gain < 0 and self.options.balanced):
                break
            polishing += converged
        of_descent = best.result.term().residual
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

    def _differentiate(self, last: Round, gradients: Gradients, scale: Scale) -> None:
        """At a fixed point, the weights' gradient is that of the last round's linear problem."""
        last.distortion.differentiate(gradients, scale)
        if any(space.weights.needs_gradient for space in self.spaces):
            with torch.no_grad():
                inputs = last.result.inputs
                a, b = (side._replace(empty=last.distortion.empty_bins(k)) for k, side in enumerate(inputs.weights))
                potentials = last.result.weight_gradients(inputs._replace(a=a, b=b))
            for k, (side, f) in enumerate(zip((a, b), potentials, strict=True)):
                side.add_gradient(gradients, self._undamped(last, k, f[0]), scale, self.options.balanced)

    def _undamped(self, last: Round, side: int, gradient: Tensor) -> Tensor:
        """rho (1 - mass / weight). For a weight of 0, the damped round's `gradient` gives that ratio."""
        if math.isinf(rho := self.options.rhos[side]):
            return gradient
        weights, damped = self.inputs.weights[side], last.result.options.rhos[side]
        of_empty = worth(-damped * (-gradient / damped).log1p(), rho).nan_to_num(rho)
        ratios = (last.distortion.x, last.distortion.y)[side].marginal / (weights.shares * weights.total)
        return (rho * (1 - ratios)).where(weights.shares > 0, of_empty)
