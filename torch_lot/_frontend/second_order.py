"""Which second derivatives of a solve are right, and the solve that is run again to give them."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_lot._frontend.method import Method
from torch_lot._runtime.autograd import wants_gradient
from torch_lot._runtime.captures import Substitution, leaves_of
from torch_lot._runtime.curvature import Curvature, with_constant_gradient, with_curvature
from torch_lot._runtime.records import Pair
from torch_lot._runtime.refusing import first_order_only, refusal
from torch_lot._runtime.torch_private import under_torch_func
from torch_lot.costs import user_gradients
from torch_lot.costs.adapted import Source, adapted, as_operator
from torch_lot.costs.factored import SquaredDistances
from torch_lot.costs.tuning import SAME
from torch_lot.solvers.inputs import Inputs, Weights
from torch_lot.solvers.term import unseen

_CHANGED = refusal("through a cost function that has changed since forward, or that hides its parameters from torch")
_MAPPED = refusal("under vmap of a graph that was made outside it. Use torch.func for the whole derivative")


class SecondOrder:
    """Solve on `inputs`, and then `attach` the value's second derivatives, or a refusal of them."""

    def __init__(self, inputs: Inputs, method: Method) -> None:
        self._given = self.inputs = inputs
        self._method, self._obstacle = method, method.second_order_obstacle()
        self._learnt: list[Tensor] = []
        if self._obstacle is not None or not torch.is_grad_enabled():
            return
        if under_torch_func():
            self._obstacle = "under torch.func with solve, init, a solver on a cost operator or your own cost"
        elif inputs.cost.calls_user and user_gradients.learns(inputs.cost):
            self._learnt = user_gradients.learnt_tensors(inputs.cost)
            self._obstacle = "through a batch under a cost that is being learnt" if inputs.valid.ndim else None
        # The gradients in the weights, and under the squared cost, are constants as they are.
        if self._obstacle is None and not isinstance(inputs.cost, SquaredDistances):
            self.inputs = inputs.over(inputs.source.map(with_constant_gradient))

    def attach(self, value: Tensor) -> Tensor:
        if not value.requires_grad:
            return value
        if self._obstacle is not None:
            return first_order_only(value, self._obstacle)
        (_, a, b, *rest, _), source, method = self._given, self._given.source, self._method
        # The graph frees the tensors that it saves, but not those that the model holds.
        tensors = [a.given, b.given, a.shares, b.shares, value.detach(), *source.tensors, *self._learnt]
        model = partial(_model, method, source.over(), (a.total, b.total), rest, self._learnt)
        refusals = _refusal_for(a, method), _refusal_for(b, method), *[None] * (len(tensors) - 2)
        return with_curvature(value, Curvature(model, tuple(map(wants_gradient, tensors)), refusals), tensors)


def _refusal_for(weights: Weights, method: Method) -> str | None:
    if not weights.needs_gradient:
        return None
    obstacle = method.WEIGHTS_OBSTACLE
    if obstacle is None and weights.empty is not None and (not method.may_sync or weights.empty.mask.any()):
        obstacle = "in weights that are 0 at a finite point, or that may be, under tol=None"
    return obstacle and refusal(obstacle)


def _model(
    method: Method, blank: Source, totals: Pair, rest: list[Any], learnt: list[Tensor], *tensors: Tensor
) -> Tensor:
    """`rest` has the fields of the `Inputs` from `valid` on, but for the clouds."""
    given_a, given_b, shares_a, shares_b, value, *others = tensors
    if value.shape != rest[0].shape:
        raise RuntimeError(_MAPPED)
    source, parameters = blank.over(*others[: len(others) - len(learnt)]), others[len(others) - len(learnt) :]
    if learnt:
        source = adapted(source, substitution=Substitution([*map(id, learnt)], parameters))
    a, b = Weights(shares_a, totals[0], given_a), Weights(shares_b, totals[1], given_b)
    inputs = Inputs(as_operator(source), a, b, *rest).over(source)
    term = method.term(method.solve([inputs], unseen))
    if source.calls_user:
        has_same_leaves = {*map(id, leaves_of(user_gradients.corner(inputs.cost)))} == {*map(id, parameters)}
        if not has_same_leaves or ((term.value.to(value.dtype) - value).abs() > SAME * value.abs()).any():
            raise RuntimeError(_CHANGED)
    return term.model()
