"""The cases that check Sinkhorn's kernels on first use."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torch_lot._backends.gpu.sinkhorn import passes
from torch_lot._backends.gpu.sinkhorn.workspace import Route
from torch_lot._backends.gpu.trial import Case
from torch_lot._runtime.autograd import Gradients
from torch_lot._runtime.backend import DECLINED, TORCH
from torch_lot._runtime.pool import ALONE
from torch_lot.costs.ground import Clouds, Cosine, operator_between
from torch_lot.costs.lazy import CostFunction
from torch_lot.costs.norms import SQUARED, PNorm
from torch_lot.solvers.inputs import Inputs, Weights
from torch_lot.solvers.sinkhorn.fused import Step
from torch_lot.solvers.sinkhorn.solve import SinkhornOptions, solve_with_self_terms
from torch_lot.solvers.term import unseen


def _results(loss: Callable[..., Tensor], x: Tensor, y: Tensor, a: Tensor) -> list[Tensor]:
    value = loss(x := x.detach().requires_grad_(), y := y.detach().requires_grad_(), a)
    return [value, *torch.autograd.grad(value, (x, y))]


def _fused(function: CostFunction, options: SinkhornOptions, route: Route, x: Tensor, y: Tensor, a: Tensor) -> Tensor:
    found = passes.fused_step(Step(x, y, a, None, torch.Size(), function, True, options), route)
    assert found is not None and found is not DECLINED
    return found.values


def _in_stages(function: CostFunction, options: SinkhornOptions, x: Tensor, y: Tensor, a: Tensor) -> Tensor:
    one, gradients = a.new_ones(1), Gradients()
    sides = Weights(a, one, None), Weights(a.new_full((len(y),), 1 / len(y)), one, None)
    cross = Inputs(operator_between(function, x, y), *sides, one[0] > 0, ALONE, TORCH, clouds=Clouds(function, (x, y)))
    term = solve_with_self_terms([cross, cross.own(0), cross.own(1)], options, True, unseen).debiased()
    term.differentiate(gradients, 1.0)
    return gradients.attach(term.value)


def _case(function: CostFunction, options: SinkhornOptions, route: Route) -> Case:
    losses = partial(_fused, function, options, route), partial(_in_stages, function, options)
    return Case(*(partial(_results, loss) for loss in losses))


# Together they launch every kernel that Triton compiles apart.
CASES = {
    "stored costs": _case(SQUARED, SinkhornOptions(), Route(is_stored=True, is_whole=True)),
    "streamed costs": _case(Cosine(), SinkhornOptions(epsilon=0.2, rho=1.0), Route(is_stored=False, is_whole=False)),
    "matrices": _case(PNorm(1), SinkhornOptions(epsilon=0.3), Route(is_stored=True, is_whole=False)),
}
