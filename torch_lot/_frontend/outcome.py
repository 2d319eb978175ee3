"""The setting that a solve runs in, and the steps from its result to the caller's."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor

from torch_lot._frontend.inputs import Inputs
from torch_lot._frontend.options import SolverOptions
from torch_lot._runtime.autograd import Gradients
from torch_lot._runtime.device import keep_tiles_in_heap
from torch_lot._runtime.precision import full_precision, suspend_selective_checkpointing
from torch_lot.solution import ConvergenceWarning, Solution
from torch_lot.solvers.term import Term, Tick, unseen

# With "potentials", the value and then its dual potentials. With "differentiable", a solution with such a plan.
Wanted = Literal["value", "solution", "differentiable", "potentials"]


@contextmanager
def solving(device: torch.device, options: SolverOptions, solver: str) -> Iterator[Tick]:
    """Full precision, and a function that advances the progress bar, if any."""
    keep_tiles_in_heap(device)
    with full_precision(device), ExitStack() as stack:
        suspend_selective_checkpointing(stack)
        yield stack.enter_context(progress_of(solver, options.progress))


@contextmanager
def progress_of(title: str, is_shown: bool) -> Iterator[Tick]:
    with _progress_bar(title) if is_shown else nullcontext() as bar:
        yield unseen if bar is None else bar.update


def _progress_bar(title: str) -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:  # torch.hub installs no requirements
        raise ImportError("progress=True needs tqdm: run `pip install tqdm`, or pass progress=False.") from error
    return tqdm(desc=title)


def loss_value(term: Term, inputs: Inputs, options: SolverOptions, solver: str) -> Tensor:
    """The differentiable value, with NaN for the items that were not finite. Warns once about the rest."""
    value = term.value.to(inputs.dtype)
    valid, converged = inputs.valid & (value.abs() < torch.inf), term.converged.view(value.shape)
    for fault in term.faults:  # a plan that cannot avoid a forbidden pair does cost infinity
        valid = valid | (inputs.valid & fault.items & (value == torch.inf))
    is_clean = options.reads_host and bool((valid & converged).all())
    if options.reads_host and not is_clean and (missed := valid & ~converged).any():
        residual = torch.stack(term.residuals).nan_to_num(0, torch.inf).amax(0).view(value.shape).where(missed, 0).max()
        causes = [f"{solver} {fault.cause}" for fault in term.faults if (fault.items & missed).any()]
        warn(
            causes[0]
            if causes
            else f"{solver} did not converge in max_iter={options.budget} iterations: residual "
            f"{residual.item():.0e}, tolerance tol={options.tolerance:g}. Raise max_iter, "
            "tol or epsilon, or pass float64 inputs."
        )
    gradients = Gradients()
    if torch.is_grad_enabled():
        # DistributedDataParallel divides by the number of processes.
        term.differentiate(gradients, inputs.a.shares.new_full((*value.shape, 1, 1), inputs.pool.size))
    return gradients.attach(value, None if is_clean else valid)


def reported(solution: Solution, value: Tensor, converged: Tensor) -> Solution:
    """A solver's `solution` with the loss's `value`, and NaN wherever that has it."""
    valid = ~value.isnan()
    return replace(
        solution,
        value=value,
        transport_cost=solution.transport_cost.to(value.dtype).where(valid, torch.nan),
        plan=solution.plan.spoiled(valid).reporting_in(value.dtype),
        epsilon=solution.epsilon.to(value.dtype),
        history=solution.history and {name: rows.to(value.dtype) for name, rows in solution.history.items()},
        converged=converged.view(value.shape) & valid,
        marginal_error=solution.marginal_error.to(value.dtype).where(valid, torch.nan),
    )


def warn(message: str) -> None:
    """A `ConvergenceWarning` that points at the caller's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in ("torch_lot", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ConvergenceWarning, stacklevel=level)
