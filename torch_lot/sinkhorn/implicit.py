"""A solved Sinkhorn problem as a function of its cost and weights, by the implicit function theorem.

A *live* tensor has its value from the solve, and a gradient. A *change* is a live tensor of zeros. With the potentials
frozen, a change of the inputs leaves the marginals short by (r, s), and `Response` gives the change that makes that up.
The objective's second derivative is that of the dual at frozen potentials, plus that of epsilon (r . u + s . v) / 2.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lot._backends.choice import TORCH
from torch_lot._call.inputs import Inputs, Weights
from torch_lot._call.term import worth
from torch_lot._runtime.autograd import gradient_only
from torch_lot._runtime.device import least_log_share, widest_float
from torch_lot._runtime.records import Pair, with_tensors
from torch_lot.costs import tiling
from torch_lot.costs.operators import CostOperator, FactoredCost
from torch_lot.sinkhorn import tuning
from torch_lot.sinkhorn.gibbs import Gibbs, log_weights
from torch_lot.sinkhorn.problem import SinkhornProblem
from torch_lot.sinkhorn.reference import FixedPoint
from torch_lot.sinkhorn.response import Response


def entries(block: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """exp(rows_i0 + columns_j0 - rows_i1 block_ij), differentiable any number of times."""
    exponents = torch.addcmul(rows[..., :1] + columns[..., None, :, 0], block, rows[..., 1:].detach(), value=-1)
    return exponents.masked_fill_(exponents < least_log_share(rows.dtype), -torch.inf).exp_()


def _product(block: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    return entries(block, rows, columns) @ columns[..., 1:]


def sums(cost: CostOperator, rows: Tensor, logs: Tensor, v: Tensor) -> Tensor:
    """The row sums of `entries` for the columns' `logs` `(..., m)`, and then its product with `v`."""
    columns = tiling.side_by_side(logs[..., None], pad(v.to(logs.dtype), (1, 0), value=1.0))
    return tiling.reduce(cost, _product, rows, columns)


def live_weights(weights: Weights, frozen: Tensor, is_normalised: bool) -> Tensor:
    """A weight of 0 stays 0."""
    if weights.given is None or not weights.needs_gradient:
        return frozen
    given = weights.given.to(frozen.dtype).where(frozen > 0, 0)
    return frozen + gradient_only(given / given.sum(-1, keepdim=True) if is_normalised else given)


def _centred(inputs: Inputs, problem: SinkhornProblem) -> tuple[CostOperator, Pair]:
    """The problem's cost, live, and the changes of its row and column offsets.

    A large offset would round the rest of a derivative away. As a shift of the potentials, it cancels exactly.
    """
    wide, cost = widest_float(problem.a.device), inputs.cost.widened()
    if not isinstance(cost, FactoredCost):
        return cost.less(problem.row, problem.column), (0 * problem.a.to(wide), 0 * problem.b.to(wide))
    (x, y), shares = cost.tensors, (side.shares.to(wide) for side in inputs.weights)
    mean_x, mean_y = (
        side.unsqueeze(-2) @ rows.detach() / side.sum(-1)[..., None, None]
        for side, rows in zip(shares, cost.tensors, strict=True)
    )
    row, column = (gradient_only(cost.entry(*pair))[..., 0] for pair in ((x, mean_y), (mean_x, y)))
    return FactoredCost.unchecked(cost.INNER * (x - mean_x), y - mean_y), (row, column)


class Implicit:
    """`inputs` are those of `problem`, live, and `potentials` those of `fixed` in the caller's units.
    Each list has a tensor for each side, in the widest float.

    Attributes:
        cost, offsets: the live centred cost, and the change of what centring took.
        weights, ratios: the live weights, and those over their values.
        rows, logs: the plan from side k, at frozen potentials, is `entries` of rows[k] and logs[1 - k].
        masses, totals: the plan's marginals, and the live row sums of each such plan, which are 1.
    """

    def __init__(self, inputs: Inputs, problem: SinkhornProblem, fixed: FixedPoint, potentials: Pair) -> None:
        wide = widest_float(problem.a.device)
        self.options, self.potentials = problem.options, potentials
        f, g, self.epsilon, (u, v, *log_sums, _), _ = with_tensors(lambda each: each.to(wide), fixed)
        cost, self.offsets = _centred(inputs, problem)
        self.cost, frozen = cost.smooth(), [problem.a.to(wide), problem.b.to(wide)]
        self.weights = [live_weights(*pair, self.options.balanced) for pair in zip(inputs.weights, frozen, strict=True)]
        self.ratios = [
            (live / side.where(side > 0, 1)).where(side > 0, 1) for live, side in zip(self.weights, frozen, strict=True)
        ]

        scalings = u + log_weights(frozen[0]), v + log_weights(frozen[1])
        self.logs = [
            h / self.epsilon + each + ratio.log() for h, each, ratio in zip((f, g), scalings, self.ratios, strict=True)
        ]
        self.rows, self.totals, self.masses, conditionals = [], [], [], []
        for side, (own, other, facing) in enumerate([(f, g, self.cost), (g, f, self.cost.T)]):
            rows = torch.stack([own / self.epsilon - log_sums[side], self.epsilon.reciprocal().expand_as(own)], -1)
            # The solver's sums were rounded. Derivatives cancel only if the marginals are those of these entries.
            total = sums(facing, rows, self.logs[1 - side], other.new_empty(other.shape[-1], 0))[..., 0]
            size = total.detach().clamp(min=math.exp(least_log_share(wide)))
            log_size = log_sums[side] + size.log()
            self.rows.append(rows)
            self.totals.append(total / size)
            self.masses.append((scalings[side] + log_size).clamp(max=2 * tuning.LARGEST_EXCESS).exp())
            conditionals.append(Gibbs(own, other, -log_size, scalings[1 - side], self.epsilon))
        backend = problem.backend if cost.dtype == wide else TORCH
        self.response = Response(cost.map(Tensor.detach), conditionals, self.masses, self.options, backend)

    def shortfall(self) -> Tensor:
        """(r, s), joined."""
        sides = zip(self.masses, self.ratios, self.offsets, self.options.rhos, self.totals, strict=True)
        return torch.cat(
            [mass * ratio * ((-offset / rho).exp() - total) for mass, ratio, offset, rho, total in sides], -1
        )

    def model(self) -> Tensor:
        """The objective up to a constant, with its first and second derivatives."""
        (a, b), shortfall = self.weights, self.shortfall()
        value = a.sum(-1) * b.sum(-1) - (self.masses[0] * self.ratios[0] * self.totals[0]).sum(-1)
        value = self.epsilon[..., 0] * (value + _HalfSquare.apply(shortfall, self.response.to(shortfall)))
        for side, frozen, offset, rho in zip(
            self.weights, self.potentials, self.offsets, self.options.rhos, strict=True
        ):
            value = value + (side * worth(frozen + offset, rho)).sum(-1)
        return value


class _HalfSquare(torch.autograd.Function):
    """r . M r / 2, from the changes r and M r. Written as a product, it would take two solves with M."""

    @staticmethod
    def forward(change: Tensor, response: Tensor) -> Tensor:
        return change.new_zeros(change.shape[:-1])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[1])

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        return upstream[..., None] * ctx.saved_tensors[0], None
