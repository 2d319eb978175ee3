"""From a solver's result to the caller's: progress, warnings, NaN for what was not finite, and gradients."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace

import torch
from torch import Tensor

from torch_lot._runtime.autograd import Gradients
from torch_lot._runtime.numbers import Number, per_item
from torch_lot.solution import Solution, warn
from torch_lot.solvers.inputs import Inputs
from torch_lot.solvers.options import SolverOptions
from torch_lot.solvers.term import Term, Tick, unseen


def progress_of(title: str, is_shown: bool) -> AbstractContextManager[Tick]:
    """Gives a function that advances the progress bar, if any."""
    return _progress_bar(title) if is_shown else nullcontext(unseen)


@contextmanager
def _progress_bar(title: str) -> Iterator[Tick]:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:  # torch.hub installs no requirements
        raise ImportError("progress=True needs tqdm: run `pip install tqdm`, or pass progress=False.") from error
    with tqdm(desc=title) as bar:
        yield bar.update


def loss_value(term: Term, inputs: Inputs, dtype: torch.dtype, options: SolverOptions, solver: str) -> Tensor:
    """The differentiable value, with NaN for the items that were not finite. Warns once about the rest."""
    value, gradients = term.value.to(dtype), Gradients()
    is_clean = term.converged is True and inputs.is_valid and math.isfinite(value.item())
    valid = None if is_clean else _valid_items(term, value, inputs, options, solver)
    if torch.is_grad_enabled():
        term.differentiate(gradients, inputs.pool.size)  # DistributedDataParallel divides by the number of processes
    return gradients.attach(value, valid)


def _valid_items(term: Term, value: Tensor, inputs: Inputs, options: SolverOptions, solver: str) -> Tensor | None:
    """None if all are known to be valid, and to have converged."""
    valid, converged = inputs.valid & (value.abs() < torch.inf), per_item(term.converged, value)
    for fault in term.faults:  # a plan that cannot avoid a forbidden pair does cost infinity
        valid = valid | (inputs.valid & fault.items & (value == torch.inf))
    if options.may_sync and (valid & converged).all():
        return None
    if options.may_sync and (missed := valid & ~converged).any():
        residuals = torch.stack([per_item(each, value) for each in term.residuals]).nan_to_num(0, torch.inf)
        causes = [f"{solver} {fault.cause}" for fault in term.faults if (fault.items & missed).any()]
        warn(
            causes[0]
            if causes
            else f"{solver} did not converge in max_iter={options.budget} iterations: residual "
            f"{residuals.where(missed, 0).max().item():.0e}, tolerance tol={options.tolerance:g}. Raise max_iter, "
            "tol or epsilon, or pass float64 inputs."
        )
    return valid


def reported(solution: Solution, value: Tensor, converged: Number) -> Solution:
    """A solver's `solution` with the loss's `value`, and NaN wherever that has it."""
    valid = ~value.isnan()
    return replace(
        solution,
        value=value,
        transport_cost=solution.transport_cost.to(value.dtype).where(valid, torch.nan),
        plan=solution.plan.spoiled(valid).reporting_in(value.dtype),
        epsilon=solution.epsilon.to(value.dtype),
        history=solution.history and {name: rows.to(value.dtype) for name, rows in solution.history.items()},
        converged=per_item(converged, value) & valid,
        marginal_error=solution.marginal_error.to(value.dtype).where(valid, torch.nan),
    )
