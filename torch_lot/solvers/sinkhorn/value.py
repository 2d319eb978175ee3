"""From the fixed point to the plan, the potentials, the objective and its gradient."""

from functools import cached_property

import torch
from torch import Tensor

from torch_lot._backends.choice import TORCH
from torch_lot._backends.twins.gibbs import Gibbs
from torch_lot._backends.twins.kernels import log_weights
from torch_lot._frontend.inputs import Inputs
from torch_lot._runtime.autograd import Gradients, wants_gradient
from torch_lot._runtime.device import LARGEST_EXPONENT, widest_float
from torch_lot._runtime.records import Pair
from torch_lot.costs.factored import FactoredCost
from torch_lot.costs.lazy import CostFunction
from torch_lot.costs.norms import SQUARED
from torch_lot.solution import Solution
from torch_lot.solvers.sinkhorn import tuning
from torch_lot.solvers.sinkhorn.extension import SinkhornExtension
from torch_lot.solvers.sinkhorn.implicit import Implicit
from torch_lot.solvers.sinkhorn.plan import SinkhornPlan
from torch_lot.solvers.sinkhorn.problem import Scaling
from torch_lot.solvers.sinkhorn.schedule import FixedPoint
from torch_lot.solvers.term import Fault, Term, worth

_UNREPEATABLE = (
    "found a plan that misses its marginals when the cost is evaluated again: the cost's rounding error, or its "
    "randomness, is too large beside epsilon. Raise epsilon, or use float64."
)


class SinkhornResult:
    """One solve. If it `is_symmetric`, the gradient through the cost's columns is that through its rows."""

    def __init__(
        self,
        inputs: Inputs,
        problem: Scaling,
        fixed: FixedPoint,
        is_symmetric: bool = False,
        faults: tuple[Fault, ...] = (),
    ) -> None:
        self._faults = faults
        self.inputs, self.problem, self.fixed, self.is_symmetric = inputs, problem, fixed, is_symmetric
        wide, sweep = widest_float(fixed.f.device), fixed.sweep
        self._unshifted = (
            torch.addcmul(fixed.f.to(wide) + problem.row, fixed.epsilon, sweep.u.to(wide)),
            torch.addcmul(fixed.g.to(wide) + problem.column, fixed.epsilon, sweep.v.to(wide)),
        )

    @cached_property
    def potentials(self) -> Pair:
        """In the caller's units, shifted so that both sides have one mean or, with `rho`, one total mass."""
        (f, g), problem, (rho_x, rho_y) = self._unshifted, self.problem, self.problem.options.rhos
        if problem.options.balanced:
            shift = ((problem.b * g).sum(-1, keepdim=True) - (problem.a * f).sum(-1, keepdim=True)) / 2
        else:
            log_x = (problem.a.to(f.dtype).log() - f / rho_x).logsumexp(-1, keepdim=True)
            log_y = (problem.b.to(f.dtype).log() - g / rho_y).logsumexp(-1, keepdim=True)
            shift = (log_x - log_y) / (1 / rho_x + 1 / rho_y)
        return f + shift, g - shift

    def _dual(self, potentials: Pair) -> tuple[Tensor, Pair]:
        """The dual objective, whose error is of second order in the marginals', and its gradients in the weights."""
        problem = self.problem
        if problem.options.balanced:
            pairs = zip((problem.a, problem.b), potentials, strict=True)
            x, y = ((side * f).sum(-1).div_(side.sum(-1, dtype=f.dtype)) for side, f in pairs)
            return x + y, potentials
        weights = [side.to(self._unshifted[0].dtype) for side in (problem.a, problem.b)]
        value, gradients, epsilon = torch.zeros_like(weights[0][..., 0]), [], self.fixed.epsilon
        for side, f, rho, other in zip(weights, potentials, problem.options.rhos, weights[::-1], strict=True):
            entropy = epsilon * (other.sum(-1, keepdim=True) - (-f / rho).clamp(max=LARGEST_EXPONENT).exp())
            gradients.append(worth(f, rho) + entropy)
            value += (side * (gradients[-1] - entropy / 2)).sum(-1)
        return value, (gradients[0], gradients[1])

    @torch.no_grad()
    def _with_empty_bins(self) -> Pair:
        """The potentials, with what each point of weight 0 would have if it had a trace of mass."""
        found, problem = list(self.potentials), self.problem
        for side, weights in enumerate((self.inputs.a, self.inputs.b)):
            if weights.empty is not None:
                cost = weights.empty.exact_cost()
                other, epsilon = self.potentials[1 - side].to(cost.dtype), self.fixed.epsilon.to(cost.dtype)
                zero, logs = (
                    other.new_zeros(weights.shares.shape),
                    log_weights(problem.a if side else problem.b).to(cost.dtype),
                )
                f = (
                    -epsilon
                    * TORCH.log_sums(cost, Gibbs(zero, other, zero, logs, epsilon))
                    / (1 + epsilon / problem.options.rhos[side])
                )
                found[side] = f.to(found[side].dtype).nan_to_num(0, 0, 0).where(weights.empty.mask, found[side])
        return found[0], found[1]

    def term(self) -> Term:
        value, in_weights = self._dual(self._unshifted if self.problem.options.balanced else self.potentials)
        inputs, options, error = self.inputs, self.problem.options, self.fixed.sweep.error

        def differentiate(gradients: Gradients, scale: Tensor) -> None:
            through_cost = scale + scale if self.is_symmetric else scale
            if inputs.cost.factored is not None:
                self._differentiate_factors(inputs.cost.factored, gradients, through_cost)
            # Only built-in costs are symmetric, so the points tell whether such a term has a gradient.
            elif not self.is_symmetric or wants_gradient(inputs.cost.tensors[0]):
                gradients.add_term(self._centred_cost, through_cost)
            sides = inputs.a, inputs.b
            is_filled = all(side.empty is None for side in sides)
            for side, gradient in zip(
                sides, in_weights if is_filled else self._dual(self._with_empty_bins())[1], strict=True
            ):
                if side.needs_gradient:
                    side.add_gradient(gradients, gradient, scale[..., 0], options.balanced)

        term = Term(
            value, error <= options.tolerance, (error,), differentiate, model=lambda: Implicit(self, inputs).model()
        )
        return term.with_faults(self._faults)

    def _normalised(self, side: int) -> Gibbs:
        """The plan from `side`, with rows that sum to 1."""
        f, g, epsilon, sweep, _ = self.fixed
        if side == 0:
            return Gibbs(f, g, -sweep.row_log_sums, sweep.v + log_weights(self.problem.b), epsilon)
        return Gibbs(g, f, -sweep.column_log_sums, sweep.u + log_weights(self.problem.a), epsilon)

    def _mass(self, side: int) -> Tensor:
        sweep = self.fixed.sweep
        log_ratio = sweep.v + sweep.column_log_sums if side else sweep.u + sweep.row_log_sums
        return (self.problem.b if side else self.problem.a) * log_ratio.clamp_(max=2 * tuning.LARGEST_EXCESS).exp_()

    @cached_property
    def _centred_cost(self) -> Tensor:
        """<C, P> less its offsets. Unless the cost is factored, it is differentiable in the cost, with P frozen."""
        problem, cost, row_mass = self.problem, self.inputs.cost, self._mass(0)
        if cost.factored is None:
            cost = cost.over(cost.tensors[0], cost.tensors[1].detach()) if self.is_symmetric else cost
            return problem.backend.gibbs_cost(cost.less(problem.row, problem.column), self._normalised(0), row_mass)
        left, right = problem.lean.tensors
        means = problem.backend.row_means(problem.cost, self._normalised(0), right)
        return (row_mass * (left * means).sum(-1)).sum(-1)

    def _transport_cost(self) -> Tensor:
        """The columns' offsets are weighed by the plan itself: they can be far larger than what they cancel to."""
        problem = self.problem
        columns = problem.backend.row_means(problem.cost, self._normalised(0), problem.column[..., None])[..., 0]
        cost = self._centred_cost.detach() + (self._mass(0) * (problem.row + columns)).sum(-1)
        is_distance = self.inputs.cost.power is not None  # distances that are all 0 leave a residue of rounding
        return cost.where(cost > torch.finfo(cost.dtype).tiny ** (3 / 4), 0) if is_distance else cost

    def _differentiate_factors(self, cost: FactoredCost, gradients: Gradients, scale: Tensor) -> None:
        """Row i gets mass_i slope(row_i, the mean of the rows that it is sent to)."""
        wanted = [side for side in range(1 if self.is_symmetric else 2) if wants_gradient(cost.tensors[side])]
        problem, shares = self.problem, (self.inputs.a.shares, self.inputs.b.shares)
        for side in wanted:
            own, other = cost.tensors[side].detach(), cost.tensors[1 - side].detach()
            origin = shares[1 - side].unsqueeze(-2) @ other
            other = other - origin
            means = problem.backend.row_means(problem.cost.T if side else problem.cost, self._normalised(side), other)
            mass = shares[side] if problem.options.balanced else self._mass(side)
            if problem.options.balanced:  # as if both marginals were met, so that a translation's gradient is exact
                means += shares[1 - side].unsqueeze(-2) @ other - mass.unsqueeze(-2) @ means
            out, mass = gradients.of(cost.tensors[side]), mass.unsqueeze(-1) * scale
            if cost.CURVATURE:  # such a cost depends on differences alone
                out.addcmul_(own - origin, mass, value=2 * cost.CURVATURE)
            out.addcmul_(means if cost.CURVATURE else means.add_(origin), mass, value=cost.INNER)

    def _extension(self, side: int, cost: CostFunction, clouds: tuple[Tensor, ...]) -> SinkhornExtension:
        potential, weights = self._unshifted[1 - side], self.problem.a if side else self.problem.b
        epsilon, partners = self.fixed.epsilon.to(potential.dtype), clouds[1 - side].detach().clone()
        if cost == SQUARED:  # between far clouds, the problem's offsets have rounded away more than epsilon
            shares, offsets = (
                (self.inputs.a, self.inputs.b)[side].shares.to(potential.dtype),
                (self.problem.column, self.problem.row)[side],
            )
            mean = shares.unsqueeze(-2) @ clouds[side].detach().to(shares.dtype) / shares.sum(-1)[..., None, None]
            potential = potential - offsets + (partners - mean).square().sum(-1)
        prices = potential + epsilon * weights.to(potential.dtype).log()
        return SinkhornExtension(cost, side, clouds[side].shape[-1], partners, prices[..., None], epsilon[..., None])

    def solution(
        self, ground: CostFunction | None = None, clouds: tuple[Tensor, ...] = ()
    ) -> tuple[Solution, tuple[Fault, ...]]:
        """With the marginal error of the plan as it is returned, and a fault if that is not the solver's.

        With the `ground` cost and the `clouds` that it was between, the plan can place unseen points.
        """
        fixed, problem, term, rows = self.fixed, self.problem, self.term(), self._normalised(0)
        masses, error = (self._mass(0), self._mass(1)), fixed.sweep.error[..., 0]
        faults: tuple[Fault, ...] = ()
        extensions = (
            None if ground is None else (self._extension(0, ground, clouds), self._extension(1, ground, clouds))
        )
        plan = SinkhornPlan(problem.lean, tuple(rows), tuple(self._normalised(1)), *masses, problem.backend, extensions)
        cost = self._transport_cost()
        with torch.no_grad():
            if problem.lean is not problem.cost and self.inputs.cost.is_opaque:  # a function may not repeat itself
                rows = rows._replace(u=rows.u - problem.backend.log_sums(problem.lean, rows) + log_weights(masses[0]))
                columns = problem.backend.log_sums(problem.lean.T, rows.T).exp()
                drift = (columns - masses[1]).abs().sum(-1) / masses[1].sum(-1).clamp(min=torch.finfo(error.dtype).tiny)
                error = (columns - problem.b).abs().sum(-1) if problem.options.balanced else error + drift
                faults = (Fault(drift > max(problem.options.tolerance, tuning.LEAST_DRIFT), _UNREPEATABLE),)
        return Solution(term.value, cost, plan, term.converged, fixed.iterations, error, fixed.epsilon[..., 0]), faults
