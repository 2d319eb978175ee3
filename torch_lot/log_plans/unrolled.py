"""A fixed number of Sinkhorn's iterations on a matrix of scores, with that loop's gradient.

The core and the kernels keep two vectors for each iteration, where autograd keeps two matrices.
"""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from torch_lot._backends import library
from torch_lot._backends.gpu import launching
from torch_lot._backends.gpu.launching import Case
from torch_lot._runtime.autograd import Function, is_transformed, placed_at
from torch_lot._runtime.pool import ALONE, Pool
from torch_lot._runtime.torch_private import has_memory
from torch_lot.sinkhorn.options import SinkhornOptions


def even_weights(scores: Tensor) -> tuple[Tensor, Tensor]:
    """Rows that sum to 1, and equal columns of the same total."""
    (n, m), batch = scores.shape[-2:], scores.shape[:-2]
    return scores.new_ones(*batch, n), scores.new_full((*batch, m), n / m)


def reference(scores: Tensor, a: Tensor | None, b: Tensor | None, steps: int, pool: Pool = ALONE) -> Tensor:
    """The plain loop. A point that is masked, or that has no allowed pair, stays at -inf and gets no gradient."""
    a, b = even_weights(scores) if a is None or b is None else (a, b)
    is_allowed = (a != 0)[..., None] & (b != 0)[..., None, :] & (scores != -torch.inf)
    logs, (log_a, log_b) = scores.where(is_allowed, -torch.inf), (side.where(side != 0, 1).log() for side in (a, b))
    for _ in range(steps):
        logs = _log_softmax(logs, -2, pool) + log_b[..., None, :]
        logs = _log_softmax(logs, -1, ALONE) + log_a[..., None]
    return logs.where(is_allowed, -torch.inf)


def _log_softmax(logs: Tensor, dim: int, pool: Pool) -> Tensor:
    logs = logs - pool.largest(logs.detach().amax(dim, keepdim=True)).nan_to_num(neginf=0)
    sums = pool.joint_sum(logs.exp().sum(dim, keepdim=True))
    return logs - sums.where(sums != 0, 1).log()


def unrolled(scores: Tensor, a: Tensor | None, b: Tensor | None, options: SinkhornOptions, pool: Pool) -> Tensor:
    tensors, steps = (scores, a, b), options.budget

    def by_kernels(device: torch.device) -> Tensor:
        kernels = import_module(f"{__package__}.kernels")
        is_small = kernels.is_small(*scores.shape[-2:])
        launching.check(("log-plan", is_small), partial(_cases, kernels, is_small), device, scores.dtype)
        return _Unrolled.apply(kernels.forward, kernels.backward, steps, *tensors)

    if pool.group is None and not is_transformed():
        if (found := launching.attempt(options.backend, tensors, by_kernels)) is not None:
            return found
        place = torch.device("cpu") if options.backend == "native" else scores.device
        if library.serves(options.backend, tensors, place):
            on_host = (each if each is None else each.to(place) for each in tensors)
            return _Unrolled.apply(_in_core, _back_in_core, steps, *on_host).to(scores.device)
    return reference(*tensors, steps, pool)


def _in_core(scores: Tensor, a: Tensor | None, b: Tensor | None, steps: int) -> tuple[Tensor, Tensor]:
    found = library.run("log_plan", scores.dtype, scores=scores.resolve_neg(), a=a, b=b, steps=steps)
    return found["logs"], found["saved"]


def _back_in_core(upstream: Tensor, saved: Tensor, scores: Tensor, a: Any, b: Any, steps: int) -> list[Tensor]:
    given = {"upstream": upstream, "saved": saved, "scores": scores.resolve_neg(), "a": a, "steps": steps}
    found = library.run("log_plan_gradients", scores.dtype, **given)
    return [found["in_scores"], found["in_a"], found["in_b"]]


class _Unrolled(Function):
    """From a backend's `forward`, and its `backward`, which gives the gradients in the scores, log a and log b."""

    @staticmethod
    def forward(ctx: Any, forward: Callable[..., Any], backward: Callable[..., Any], steps: int, *tensors: Any) -> Any:
        logs, saved = forward(*tensors, steps)
        ctx.go_back, ctx.steps = backward, steps
        ctx.save_for_backward(saved, *tensors)
        return logs

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        (saved, *tensors), needs = ctx.saved_tensors, ctx.needs_input_grad[3:]
        if torch.is_grad_enabled() or not has_memory(upstream):  # a second derivative, or a batch of gradients
            with torch.enable_grad():  # views, since b was made from a, and that path is not this function's
                tensors = [each if each is None else each.view_as(each) for each in tensors]
                logs = reference(*tensors, ctx.steps)  # type: ignore[call-arg]
            inputs = [each for each, need in zip(tensors, needs, strict=True) if need]
            found = torch.autograd.grad(logs, inputs, upstream, create_graph=torch.is_grad_enabled())
            return None, None, None, *placed_at(found, needs)
        in_scores, *in_logs = ctx.go_back(upstream.resolve_neg(), saved, *tensors, ctx.steps)
        sides = zip(in_logs, tensors[1:], needs[1:], strict=True)
        in_weights = ((each / side).where(side != 0, 0) if need else None for each, side, need in sides)
        return None, None, None, in_scores, *in_weights


def _cases(kernels: Any, is_small: bool) -> dict[str, Case]:
    """For the check on first use."""

    def results(solve: Callable[..., Tensor], x: Tensor, y: Tensor, a: Tensor) -> list[Tensor]:
        count = 5 if is_small else len(x)
        scores, a = (8 * x[:count] @ y[:count].mT).requires_grad_(), a[:count].clone().requires_grad_()
        logs = solve(scores, a, a[: scores.shape[1]].detach(), 2)
        return [logs, *torch.autograd.grad(logs.diagonal().sum(), (scores, a))]

    def by_kernels(*given: Any) -> Tensor:
        return _Unrolled.apply(kernels.forward, kernels.backward, given[3], *given[:3])

    return {"two iterations": Case(partial(results, by_kernels), partial(results, reference))}
