"""Which second derivatives of a solve are right, and the solve that is run again to give them."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torch_lot._frontend.inputs import Inputs, Weights
from torch_lot._frontend.options import SolverOptions
from torch_lot._runtime.autograd import under_torch_func, wants_gradient
from torch_lot._runtime.captures import Substitution, leaves_of
from torch_lot._runtime.curvature import Curvature, with_constant_gradient, with_curvature
from torch_lot._runtime.refusing import first_order_only, refusal
from torch_lot.costs import user_gradients
from torch_lot.costs.lazy import CostFunction, LazyCost
from torch_lot.costs.norms import SQUARED
from torch_lot.solvers.term import Term

_CHANGED = refusal("through a cost function that has changed since forward, or that hides its parameters from torch")
_MAPPED = refusal("under vmap of a graph that was made outside it. Use torch.func for the whole derivative")


class SecondOrder:
    """Solve on `inputs`, and then `attach` the value's second derivatives.

    An `obstacle` says why there are none, and a `weights_obstacle` why there are none in the weights.
    """

    def __init__(
        self, inputs: Inputs, options: SolverOptions, obstacle: str | None, weights_obstacle: str | None
    ) -> None:
        self._given = self.inputs = inputs
        self._learnt: list[Tensor] = []
        if not torch.is_grad_enabled():
            return
        if under_torch_func():
            obstacle = obstacle or "under torch.func with solve, init, a solver on a cost operator or your own cost"
        elif inputs.cost.calls_user and user_gradients.learns(inputs.cost):
            self._learnt = user_gradients.learnt_tensors(inputs.cost)
            obstacle = obstacle or ("through a batch under a cost that is being learnt" if inputs.valid.ndim else None)
        self._obstacle = obstacle
        self._refusals = [_refusal_for(side, weights_obstacle, options) for side in (inputs.a, inputs.b)]
        # The gradients in the weights, and under the squared cost, are constants as they are.
        if obstacle is None and inputs.cost.norm != SQUARED:
            self.inputs = inputs._replace(cost=inputs.cost.map(with_constant_gradient))

    def attach(self, value: Tensor, solve: Callable[[Inputs], Term]) -> Tensor:
        if not value.requires_grad:
            return value
        if self._obstacle is not None:
            return first_order_only(value, self._obstacle)
        cost, a, b = self._given[:3]
        # The graph frees the tensors that it saves, but not those that the model holds.
        tensors = [a.given, b.given, a.shares, b.shares, value.detach(), *cost.tensors, *self._learnt]
        bare_a, bare_b = (Weights(side.total, side.total, None) for side in (a, b))
        bare = self._given._replace(cost=cost.over(), a=bare_a, b=bare_b)
        model = partial(_model, solve, bare, self._learnt)
        refusals = *self._refusals, *[None] * (len(tensors) - 2)
        return with_curvature(value, Curvature(model, tuple(map(wants_gradient, tensors)), refusals), tensors)


def _refusal_for(weights: Weights, obstacle: str | None, options: SolverOptions) -> str | None:
    if not weights.needs_gradient:
        return None
    if obstacle is None and weights.empty is not None and (not options.reads_host or weights.empty.mask.any()):
        obstacle = "in weights that are 0 at a finite point, or that may be, under tol=None"
    return obstacle and refusal(obstacle)


def _model(solve: Callable[[Inputs], Term], bare: Inputs, learnt: list[Tensor], *tensors: Tensor) -> Tensor:
    given_a, given_b, shares_a, shares_b, value, *rest = tensors
    if value.shape != bare.valid.shape:
        raise RuntimeError(_MAPPED)
    cost, parameters = bare.cost.over(*rest[: len(rest) - len(learnt)]), rest[len(rest) - len(learnt) :]
    if learnt and isinstance(cost, LazyCost):
        cost = cost.calling(partial(_substituted, Substitution([*map(id, learnt)], parameters), cost.function))
    a, b = bare.a._replace(shares=shares_a, given=given_a), bare.b._replace(shares=shares_b, given=given_b)
    term = solve(bare._replace(cost=cost, a=a, b=b))
    if cost.calls_user:
        has_same_leaves = {*map(id, leaves_of(user_gradients.corner(cost)))} == {*map(id, parameters)}
        if (
            not has_same_leaves
            or ((term.value.to(value.dtype) - value).abs() > user_gradients.SAME * value.abs()).any()
        ):
            raise RuntimeError(_CHANGED)
    return term.model()


def _substituted(substitution: Substitution, function: CostFunction, x: Tensor, y: Tensor) -> Tensor:
    with substitution:
        return function(x, y)
