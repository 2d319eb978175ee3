"""From the fixed point to the plan, the potentials, the objective and its gradient."""

from functools import cached_property

import torch
from torch import Tensor

from torch_lot._call.inputs import Inputs
from torch_lot._call.term import Fault, Term, worth
from torch_lot._runtime.autograd import Gradients, Scale, wants_gradient
from torch_lot._runtime.device import least_scale, widest_float
from torch_lot._runtime.records import Pair
from torch_lot._runtime.tuning import LARGEST_EXPONENT
from torch_lot.costs import tiling
from torch_lot.costs.adapted import as_solved
from torch_lot.costs.ground import Clouds
from torch_lot.costs.norms import SQUARED
from torch_lot.costs.on_points import LazyCost
from torch_lot.costs.operators import FactoredCost
from torch_lot.sinkhorn import tuning
from torch_lot.sinkhorn.gibbs import Gibbs, entries, gibbs_cost, log_sums, log_weights, row_means
from torch_lot.sinkhorn.implicit import Implicit
from torch_lot.sinkhorn.plan import SinkhornExtension, SinkhornPlan
from torch_lot.sinkhorn.problem import SinkhornProblem
from torch_lot.sinkhorn.reference import FixedPoint
from torch_lot.solution import Solution

_UNREPEATABLE = (
    "found a plan that misses its marginals when the cost is evaluated again: the cost's rounding error, or its "
    "randomness, is too large beside epsilon. Raise epsilon, or use float64."
)


def _whole_potentials(problem: SinkhornProblem, fixed: FixedPoint) -> Pair:
    """Those of the cost with its offsets, in the widest float."""
    wide = widest_float(fixed.f.device)
    return (
        torch.addcmul(fixed.f.to(wide) + problem.row, fixed.epsilon, fixed.sweep.u.to(wide)),
        torch.addcmul(fixed.g.to(wide) + problem.column, fixed.epsilon, fixed.sweep.v.to(wide)),
    )


def _dual_value(problem: SinkhornProblem, fixed: FixedPoint) -> Tensor:
    """The dual objective of a balanced problem, whose error is of second order in the marginals'."""
    pairs = zip((problem.a, problem.b), _whole_potentials(problem, fixed), strict=True)
    x, y = ((side * f).sum(-1).div_(side.sum(-1, dtype=f.dtype)) for side, f in pairs)
    return x + y


class SinkhornResult:
    """One solve. If it is symmetric, the gradient through the cost's columns is that through its rows."""

    def __init__(
        self, inputs: Inputs, problem: SinkhornProblem, fixed: FixedPoint, faults: tuple[Fault, ...] = ()
    ) -> None:
        self.inputs, self.problem, self.fixed = inputs, problem, fixed
        self.is_symmetric, self.faults = problem.is_symmetric, faults
        self.value = _dual_value(problem, fixed) if problem.options.balanced else self._relaxed_dual()

    @cached_property
    def potentials(self) -> Pair:
        """In the caller's units, shifted so that both sides have one mean or, with `rho`, one total mass."""
        problem, (rho_x, rho_y) = self.problem, self.problem.options.rhos
        f, g = _whole_potentials(problem, self.fixed)
        if problem.options.balanced:
            shift = ((problem.b * g).sum(-1, keepdim=True) - (problem.a * f).sum(-1, keepdim=True)) / 2
        else:
            log_x = (problem.a.to(f.dtype).log() - f / rho_x).logsumexp(-1, keepdim=True)
            log_y = (problem.b.to(f.dtype).log() - g / rho_y).logsumexp(-1, keepdim=True)
            shift = (log_x - log_y) / (1 / rho_x + 1 / rho_y)
        return f + shift, g - shift

    @cached_property
    def total_mass(self) -> Tensor:
        """The plan's, `(..., 1)`, in the widest float."""
        sweep, wide = self.fixed.sweep, widest_float(self.fixed.f.device)
        log_ratios = (sweep.u.to(wide) + sweep.row_log_sums).clamp_(max=2 * tuning.LARGEST_EXCESS)
        return (self.problem.a * log_ratios.exp_()).sum(-1, keepdim=True)

    def _relaxed_dual(self) -> Tensor:
        """The dual objective under `rho`. With the plan's own mass, its error is of second order in the marginals'."""
        a, b = (side.to(self.total_mass.dtype) for side in (self.problem.a, self.problem.b))
        sides = zip((a, b), self.potentials, self.problem.options.rhos, strict=True)
        entropy = self.fixed.epsilon * (a.sum(-1, keepdim=True) * b.sum(-1, keepdim=True) - self.total_mass)
        return sum(((side * worth(f, rho)).sum(-1) for side, f, rho in sides), entropy[..., 0])

    def _relaxed_gradients(self, potentials: Pair) -> list[Tensor]:
        """Those of the dual objective in the weights."""
        problem, found = self.problem, []
        for f, rho, other in zip(potentials, problem.options.rhos, (problem.b, problem.a), strict=True):
            entropy = other.sum(-1, keepdim=True, dtype=f.dtype) - (-f / rho).clamp(max=LARGEST_EXPONENT).exp()
            found.append(worth(f, rho) + self.fixed.epsilon * entropy)
        return found

    @torch.no_grad()
    def _with_empty_bins(self) -> Pair:
        """The potentials, with what each point of weight 0 would have if it had a trace of mass."""
        found, problem = list(self.potentials), self.problem
        for side, weights in enumerate(self.inputs.weights):
            if weights.empty is not None:
                cost = weights.empty.cost.widened()  # a point that is only padding may be very far
                other, epsilon = self.potentials[1 - side].to(cost.dtype), self.fixed.epsilon.to(cost.dtype)
                zero, logs = other.new_zeros(weights.shares.shape), log_weights(problem.a if side else problem.b)
                sums = log_sums(cost, Gibbs(zero, other, zero, logs.to(cost.dtype), epsilon))
                f = -epsilon * sums / (1 + epsilon / problem.options.rhos[side])
                found[side] = f.to(found[side].dtype).nan_to_num(0, 0, 0).where(weights.empty.mask, found[side])
        return found[0], found[1]

    def term(self) -> Term:
        error, tolerance = self.fixed.sweep.error[..., 0], self.problem.options.tolerance
        term = Term(self.value, error <= tolerance, error, self._differentiate, model=self._model)
        return term.with_faults(self.faults)

    def _model(self) -> Tensor:
        return Implicit(self.inputs, self.problem, self.fixed, self.potentials).model()

    def _differentiate(self, gradients: Gradients, scale: Scale) -> None:
        cost, sides, problem = self.inputs.cost, self.inputs.weights, self.problem
        through_cost, is_balanced = 2 * scale if self.is_symmetric else scale, problem.options.balanced
        if isinstance(cost, FactoredCost):
            for side in range(1 if self.is_symmetric else 2):
                if wants_gradient(cost.tensors[side]):
                    self._add_factored_gradient(gradients.of(cost.tensors[side]), cost, side, through_cost)
        elif cost.matrix is not None:
            if wants_gradient(cost.matrix):
                plan_entries = tiling.fill(problem.cost, entries, *self._normalised(0).packed())
                gradients.add(cost.matrix, plan_entries.mul_(self._mass(0).unsqueeze(-1) * scale))
        # Only built-in costs are symmetric, so the points tell whether such a term has a gradient.
        elif not self.is_symmetric or wants_gradient(cost.tensors[0]):
            gradients.add_term(self._centred_cost, through_cost)
        if sides[0].needs_gradient or sides[1].needs_gradient:
            found = self._with_empty_bins()
            for each, gradient in zip(sides, found if is_balanced else self._relaxed_gradients(found), strict=True):
                each.add_gradient(gradients, gradient, scale, is_balanced)

    def _add_factored_gradient(self, out: Tensor, cost: FactoredCost, side: int, scale: Scale) -> None:
        """out_i += scale mass_i slope(row_i, the mean of the rows that the plan sends it to)."""
        problem, own, other = self.problem, cost.tensors[side].detach(), cost.tensors[1 - side].detach()
        mass = self.inputs.weights[side].shares if problem.options.balanced else self._mass(side)
        mass, shares = mass.unsqueeze(-2), self.inputs.weights[1 - side].shares.unsqueeze(-2)
        origin = shares @ other
        other, facing = other - origin, problem.cost.T if side else problem.cost
        means = row_means(facing, self._normalised(side), other, backend=problem.backend)
        if problem.options.balanced:  # as if both marginals were met, so that a translation's gradient is exact
            means = means + (shares @ other - mass @ means)
        mass = mass.mT * scale
        if cost.CURVATURE:  # such a cost depends on differences alone
            out.addcmul_(own - origin, mass, value=2 * cost.CURVATURE)
        out.addcmul_(means if cost.CURVATURE else means.add_(origin), mass, value=cost.INNER)

    def _row_means(self, v: Tensor) -> Tensor:
        return row_means(self.problem.cost, self._normalised(0), v, backend=self.problem.backend)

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
        if not cost.is_factored:
            cost = cost.over(cost.tensors[0], cost.tensors[1].detach()) if self.is_symmetric else cost
            return gibbs_cost(
                cost.less(problem.row, problem.column), self._normalised(0), row_mass, backend=problem.backend
            )
        left, right = problem.lean.tensors
        return (row_mass * (left * self._row_means(right)).sum(-1)).sum(-1)

    def _transport_cost(self) -> Tensor:
        """The columns' offsets are weighed by the plan itself: they can be far larger than what they cancel to."""
        problem = self.problem
        columns = self._row_means(problem.column[..., None])[..., 0]
        cost = self._centred_cost.detach() + (self._mass(0) * (problem.row + columns)).sum(-1)
        is_distance = self.inputs.cost.power is not None  # distances that are all 0 leave a residue of rounding
        return cost.where(cost > least_scale(cost.dtype), 0) if is_distance else cost

    def _extension(self, side: int, given: Clouds) -> SinkhornExtension:
        (cost, clouds), weights = given, self.problem.a if side else self.problem.b
        potential = _whole_potentials(self.problem, self.fixed)[1 - side]
        epsilon, partners = self.fixed.epsilon.to(potential.dtype), clouds[1 - side].detach().clone()
        if cost == SQUARED:  # between far clouds, the problem's offsets have rounded away more than epsilon
            shares = self.inputs.weights[side].shares.to(potential.dtype)
            offsets = (self.problem.column, self.problem.row)[side]
            mean = shares.unsqueeze(-2) @ clouds[side].detach().to(shares.dtype) / shares.sum(-1)[..., None, None]
            potential = potential - offsets + (partners - mean).square().sum(-1)
        prices = potential + epsilon * weights.to(potential.dtype).log()
        return SinkhornExtension(
            as_solved(cost, *clouds), side, clouds[side].shape[-1], partners, prices[..., None], epsilon[..., None]
        )

    def solution(self) -> tuple[Solution, tuple[Fault, ...]]:
        """With the marginal error of the plan as it is returned, and a fault if that is not the solver's."""
        fixed, problem, clouds, rows = self.fixed, self.problem, self.inputs.clouds, self._normalised(0)
        masses, error = (self._mass(0), self._mass(1)), fixed.sweep.error[..., 0]
        faults: tuple[Fault, ...] = ()
        converged = error <= problem.options.tolerance
        extensions = None if clouds is None else (self._extension(0, clouds), self._extension(1, clouds))
        lean, given = problem.lean, self.inputs.cost
        if isinstance(lean, LazyCost):
            lean = lean.calling(as_solved(lean.function, *(given.T if lean.is_swapped else given).tensors))
        sides = tuple(rows), tuple(self._normalised(1))
        plan = SinkhornPlan(lean, *sides, *masses, problem.backend, extensions, self.potentials)
        cost = self._transport_cost()
        with torch.no_grad():
            if problem.lean is not problem.cost and self.inputs.cost.is_opaque:  # a function may not repeat itself
                rows = rows._replace(
                    u=rows.u - log_sums(problem.lean, rows, backend=problem.backend) + log_weights(masses[0])
                )
                columns = log_sums(problem.lean.T, rows.T, backend=problem.backend).exp()
                drift = (columns - masses[1]).abs().sum(-1) / masses[1].sum(-1).clamp(min=torch.finfo(error.dtype).tiny)
                error = (columns - problem.b).abs().sum(-1) if problem.options.balanced else error + drift
                faults = (Fault(drift > max(problem.options.tolerance, tuning.LEAST_DRIFT), _UNREPEATABLE),)
        return Solution(self.value, cost, plan, converged, fixed.iterations, error, fixed.epsilon[..., 0]), faults
