"""The public call."""

import numbers
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lot._call.method import check_backend, parsed, sharing_errors
from torch_lot._call.options import DEFAULT_TOL, MATRIX_BACKENDS
from torch_lot._runtime.autograd import is_transformed, pulled_back, savable
from torch_lot._runtime.checks import batch_shape, check_choice, check_tensor, working_dtype
from torch_lot._runtime.device import READS_THE_HOST
from torch_lot._runtime.pool import ALONE, Pool, pool_of
from torch_lot._runtime.precision import full_precision
from torch_lot._runtime.torch_private import uncompiled
from torch_lot.log_plans.converged import converged, gradients_at
from torch_lot.log_plans.unrolled import unrolled
from torch_lot.sinkhorn.options import SinkhornOptions


def log_sinkhorn(
    scores: Tensor,
    a: Tensor | None = None,
    b: Tensor | None = None,
    *,
    dustbin: float | Tensor | None = None,
    tol: float | None = DEFAULT_TOL,
    max_iter: int | None = None,
    process_group: Any = None,
    backend: str = "auto",
) -> Tensor:
    """`log_softmax` in both directions: the scores plus a term for each row and a term for each column, such that the
    rows of the exponential sum to `a` and its columns to `b`.

    It is finite and differentiable however sharp the scores are, in the scores, the weights and the dustbin.

    Args:
        scores: `(..., n, m)`. A score of -inf forbids its pair.
        a: the rows' sums `(..., n)`, 1 by default. A weight of 0, or False, masks a row: its scores are not read, and
            its result is -inf.
        b: the same for the columns `(..., m)`, equal by default. They are scaled to the total of `a`.
        dustbin: the score of one more row and one more column, which take what is not matched, as in SuperGlue. The
            row's mass is the total of `b`, and the column's that of `a`. Then `b` is 1 by default, and is not scaled.
        tol: stop when the L1 error of the columns' sums is this share of the total. The gradient is that of the limit.
            None takes exactly `max_iter` plain iterations, columns then rows, and gives that loop's gradient.
        max_iter: the budget of iterations; None picks one that suits `tol`.
        process_group: each process passes some of the rows. The gradients suit `DistributedDataParallel`.
        backend: "native" (the compiled core), "triton", "torch", or "auto", which picks the fastest.

    Returns:
        `(..., n, m)`, or with a dustbin `(..., n + 1, m + 1)`, in at least float32. Batches broadcast.

    Example:
        >>> codes = functional.log_sinkhorn(torch.randn(64, 10) / 0.05, tol=None, max_iter=3).exp()
    """
    if process_group is not None:
        return _across_processes(scores, a, b, dustbin, tol, max_iter, process_group, backend)
    scores, a, b = _posed(*_checked(scores, a, b, dustbin), ALONE)
    if torch.compiler.is_compiling():
        return _recorded(scores, a, b, tol, max_iter, backend)
    return _solved(scores, a, b, _options(tol, max_iter, backend, scores), ALONE)


@uncompiled
def _across_processes(*arguments: Any) -> Tensor:
    scores, a, b, dustbin, tol, max_iter, group, backend = arguments
    with sharing_errors(group, scores):
        if dustbin is not None:
            raise ValueError(f"dustbin must be None with a process_group, got {dustbin!r}")
        (scores, a, b, _), options = _checked(scores, a, b, None), _options(tol, max_iter, backend, scores)
    shared = {"the batch shape": tuple(scores.shape[:-2]), "the number of columns": scores.shape[-1]}
    (pool := pool_of(group, scores)).agree(shared | {"dtype": str(scores.dtype), "tol": tol, "max_iter": max_iter})
    if scores.shape[-2]:
        return _solved(*_posed(scores, a, b, None, pool), options, pool)
    # A process with no rows takes part with a masked one.
    a = pad(scores.sum(-1) if a is None else a, (0, 1))
    return _solved(*_posed(pad(scores, (0, 0, 0, 1)), a, b, None, pool), options, pool)[..., :0, :]


def _options(tol: Any, max_iter: Any, backend: Any, scores: Tensor) -> SinkhornOptions:
    check_choice("backend", backend, MATRIX_BACKENDS)
    check_backend(backend, scores.device, None)
    return parsed(SinkhornOptions, {"tol": tol, "max_iter": max_iter, "backend": backend})


def _checked(scores: Tensor, a: Any, b: Any, dustbin: Any) -> tuple[Tensor, Any, Any, Tensor | None]:
    """On one batch, and in one type."""
    check_tensor("scores", scores)
    if scores.ndim < 2:
        raise ValueError(f"scores must have shape (..., n, m), got {tuple(scores.shape)}")
    shapes, dtype = {"scores": scores.shape[:-2]}, working_dtype(scores)
    for name, side, count in ("a", a, scores.shape[-2]), ("b", b, scores.shape[-1]):
        if side is None:
            continue
        check_tensor(name, side)
        if side.shape[-1:] != (count,):
            raise ValueError(f"{name} must have shape (..., {count}), got {tuple(side.shape)}")
        if side.device != scores.device:
            raise ValueError(f"{name} must be on the device of scores, {scores.device}, got {side.device}")
        if side.is_cpu and not (torch.compiler.is_compiling() or is_transformed()) and (side < 0).any():
            raise ValueError(f"{name} must be non-negative, got {side.min().item():g}")
        shapes[name] = side.shape[:-1]
    if isinstance(dustbin, Tensor):
        dustbin = (dustbin.reshape(()) if dustbin.numel() == 1 else dustbin).to(scores.device, dtype)
        shapes["dustbin"] = dustbin.shape
    elif isinstance(dustbin, numbers.Real) and not isinstance(dustbin, bool):
        dustbin = scores.new_full((), float(dustbin), dtype=dtype)
    elif dustbin is not None:
        raise TypeError(f"dustbin must be a number, a tensor or None, got {dustbin!r}")
    batch = batch_shape(shapes)
    a, b = (None if side is None else side.to(dtype).expand(*batch, -1) for side in (a, b))
    return scores.to(dtype).expand(*batch, -1, -1), a, b, dustbin


def _posed(scores: Tensor, a: Any, b: Any, dustbin: Tensor | None, pool: Pool) -> tuple[Tensor, Any, Any]:
    """With the dustbin in the scores. Either both sides have weights, of one total, or neither has."""
    if a is None and b is None and dustbin is None and pool.group is None:
        return scores, None, None
    a = scores.new_ones(scores.shape[:-1]) if a is None else a
    b = scores.new_ones((*scores.shape[:-2], scores.shape[-1])) if b is None else b
    of_a, of_b = pool.joint_sum(a.sum(-1, keepdim=True)), b.sum(-1, keepdim=True)
    if dustbin is None:
        return scores, a * (of_b != 0), b * (of_a / of_b.where(of_b != 0, 1))
    edge, (n, m) = dustbin[..., None, None], scores.shape[-2:]
    scores = torch.cat([scores, edge.expand(*scores.shape[:-2], n, 1)], -1)
    scores = torch.cat([scores, edge.expand(*scores.shape[:-2], 1, m + 1)], -2)
    return scores, torch.cat([a, of_b], -1), torch.cat([b, of_a], -1)


def _solved(scores: Tensor, a: Any, b: Any, options: SinkhornOptions, pool: Pool) -> Tensor:
    if not scores.numel() and pool.group is None:
        return scores.clone()
    with full_precision(scores.device):
        return (converged if options.may_sync else unrolled)(scores, a, b, options, pool)


# A compiler traces nothing of a solve. Exported programs store these schemas.
_ARGUMENTS = "Tensor scores, Tensor? a, Tensor? b, float? tol, int? max_iter, str backend"


def _forward(scores: Tensor, a: Any, b: Any, *options: Any) -> Tensor:
    return _solved(scores, a, b, _options(options[0], options[1], options[2], scores), ALONE).contiguous()


def _gradients(upstream: Tensor, logs: Tensor, scores: Tensor, a: Any, b: Any, *options: Any) -> list[Tensor]:
    """In the scores, and in any weights. A fixed number of iterations is taken again."""
    if options[0] is not None:
        return [each.contiguous() for each in gradients_at(logs, upstream, ALONE)[: 1 if a is None else 3]]
    with torch.inference_mode(False), torch.enable_grad():  # an operator runs below autograd
        leaves: list[Any] = [each if each is None else savable(each.detach()) for each in (scores, a, b)]
        given = [each.requires_grad_() for each in leaves if each is not None]
        return [each.contiguous() for each in pulled_back([_forward(*leaves, *options)], given, [upstream])]


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.options = inputs[3:]
    ctx.save_for_backward(output, *inputs[:3])


def _backward(ctx: Any, upstream: Tensor) -> tuple[Any, ...]:
    found = _recorded_gradients(upstream, *ctx.saved_tensors, *ctx.options)
    return *found, *[None] * (6 - len(found))


def _like(*tensors: Any) -> list[Tensor]:
    return [each.new_empty(each.shape) for each in tensors if each is not None]


_recorded = torch.library.custom_op(
    "torch_lot::log_sinkhorn", _forward, mutates_args=(), schema=f"({_ARGUMENTS}) -> Tensor", **READS_THE_HOST
)
_recorded_gradients = torch.library.custom_op(
    "torch_lot::log_sinkhorn_backward",
    _gradients,
    mutates_args=(),
    schema=f"(Tensor upstream, Tensor logs, {_ARGUMENTS}) -> Tensor[]",
    **READS_THE_HOST,
)
_recorded.register_fake(lambda scores, *_: _like(scores)[0])
_recorded_gradients.register_fake(lambda _, __, scores, a, b, *options: _like(scores, a, b))
_recorded.register_autograd(_backward, setup_context=_save)
