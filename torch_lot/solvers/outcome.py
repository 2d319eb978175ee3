"""A solver's raw outcome, and the steps from it to the caller's `Solution`."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_lot._autograd import first_order, gradient_only
from torch_lot._device import full_precision, keep_tiles_in_heap
from torch_lot._options import SolverOptions
from torch_lot.solution import ConvergenceWarning, Plan, Solution

Tick = Callable[[int], object]


@dataclass(frozen=True)
class Term:
    """A differentiable value, in the widest float type, and how near its solve came to the stop rule."""

    value: Tensor
    converged: Tensor
    residual: Tensor


@dataclass(frozen=True)
class Outcome:
    term: Term
    transport_cost: Tensor
    plan: Plan
    iterations: int
    marginal_error: Tensor
    epsilon: Tensor
    history: dict[str, Tensor] | None = None

    def debiased(self, own_x: Term, own_y: Term, extra: Tensor | float = 0.0) -> "Outcome":
        cross = self.term
        value = cross.value - (own_x.value + own_y.value) / 2 + extra
        residual = cross.residual.maximum(own_x.residual).maximum(own_y.residual)
        return replace(self, term=Term(value, cross.converged & own_x.converged & own_y.converged, residual))

    def without_negative_rounding(self, noise: Tensor) -> "Outcome":
        """A divergence that is below zero by no more than `noise` is zero. The gradient is kept."""
        value = self.term.value
        value = gradient_only(value).where((value < 0) & (value >= -noise), value)
        return replace(self, term=replace(self.term, value=value))


def conclude(outcome: Outcome, valid: Tensor, options: SolverOptions, solver: str) -> Solution:
    """Put NaN in the items that were not finite, warn once about the rest, and guard the gradient."""
    term, dtype = outcome.term, outcome.epsilon.dtype
    value = term.value.to(dtype)
    valid = valid & value.isfinite()
    if options.reads_host and (missed := valid & ~term.converged).any():
        warn(
            f"{solver} did not converge in max_iter={options.budget} iterations: residual "
            f"{term.residual[missed].max().item():.0e}, tolerance tol={options.tolerance:g}. Raise max_iter, "
            "tol or epsilon, or pass float64 inputs."
        )
    return Solution(
        value=first_order(value, valid),
        transport_cost=outcome.transport_cost.detach().to(dtype).where(valid, torch.nan),
        plan=outcome.plan._spoiled(valid),
        converged=term.converged & valid,
        iterations=outcome.iterations,
        marginal_error=outcome.marginal_error.to(dtype).where(valid, torch.nan),
        epsilon=outcome.epsilon,
        history=outcome.history,
    )


def warn(message: str) -> None:
    """A `ConvergenceWarning` that points at the caller's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in ("torch_lot", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ConvergenceWarning, stacklevel=level)


@contextmanager
def solving(device: torch.device, options: SolverOptions, solver: str) -> Iterator[Tick]:
    """The setting of one call: full precision, and a function that advances the progress bar, if any."""
    keep_tiles_in_heap(device)
    with full_precision(device):
        if not options.progress:
            yield lambda iterations: None
            return
        from tqdm.auto import tqdm

        with tqdm(desc=solver) as bar:
            yield bar.update
