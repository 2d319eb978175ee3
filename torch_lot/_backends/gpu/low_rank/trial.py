"""The cases that check the low-rank kernels on first use."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_lot._backends.gpu.low_rank import passes
from torch_lot._backends.gpu.trial import Case
from torch_lot._runtime.backend import TORCH
from torch_lot._runtime.pool import ALONE
from torch_lot.solvers.gaussians.quadratics import quadratic_forms, second_moments
from torch_lot.solvers.low_rank.lloyd import lloyd
from torch_lot.solvers.low_rank.logits import Logits, softmax
from torch_lot.solvers.low_rank.moments import Line, add_slopes, moments
from torch_lot.solvers.low_rank.options import LowRankOptions
from torch_lot.solvers.low_rank.problem import LowRankProblem
from torch_lot.solvers.low_rank.projections import Xi, scale
from torch_lot.solvers.low_rank.side import Side

_Choice = Callable[[Any], Any]


def _problem(x: Tensor, y: Tensor, a: Tensor, **options: Any) -> LowRankProblem:
    settings, weights = LowRankOptions(rank=5, tol=None, max_iter=2, **options), (a[None], a[None, : len(y)])
    sides = (
        Side(w / w.sum(), z.mT[:1], w, z.mT, rho) for w, z, rho in zip(weights, (x, y), settings.rhos, strict=True)
    )
    floor = x.new_full((5, 1), settings.alpha)
    return LowRankProblem(next(sides), next(sides), None, floor, None, (len(x), len(y)), settings, ALONE, TORCH, floor)


def _projection(options: dict[str, Any], own: _Choice, x: Tensor, y: Tensor, a: Tensor) -> list[Tensor]:
    one, bias = x.new_ones(1, 1), torch.stack([x[:5, :1], y[:5, :1]])
    xi = Xi(3 * y[:5], 3 * x[:5], bias, x[:5, 1:2] - 1.5, 3 * one)
    found = own(scale)(_problem(x, y, a, **options), xi, one / 10, 0 * one, 2)
    return [found.correction, found.tilt, *(part for side in found.tallies for part in (side.sums, side.moments))]


def _clusters(own: _Choice, x: Tensor, y: Tensor, a: Tensor) -> list[Tensor]:
    return [*own(lloyd)(_problem(x, y, a), -x[:5], -x[:5].square().sum(-1, keepdim=True), 0.0, -torch.inf, 0.2)]


def _factor(own: _Choice, x: Tensor, y: Tensor, a: Tensor) -> list[Tensor]:
    logits, origin, out = Logits(x.mT, 3 * y[:5], y[:5, :1], y[:5, 1:2]), y[:1], x / len(x)
    own(add_slopes)(out, logits, a[None], x, Line(origin, 2.0, y[5:10]), 0.5)
    squares = own(second_moments)(logits, a[None], x, origin)
    found = own(moments)(logits, a[None], x, origin), own(quadratic_forms)(logits, x, origin, squares)
    return [out, squares, *found, *own(softmax)(logits, True)]


def _case(results: Callable[..., list[Tensor]]) -> Case:
    return Case(partial(results, lambda twin: getattr(passes, twin.__name__)), partial(results, lambda twin: twin))


CASES = {
    "Newton's method": _case(partial(_projection, {})),
    "Newton's method with rho": _case(partial(_projection, {"rho": 2.0, "epsilon": 0.1})),
    "Lloyd's steps": _case(_clusters),
    "a factor": _case(_factor),
}
