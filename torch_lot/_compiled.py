"""The losses as the operator `torch_lot::loss`, which `torch.compile` and `torch.export` record as one node.

Exported programs store its schema and its `options`, so neither may change. The options are JSON, in which
{"integer": k} and {"real": k} stand for entry k of `integers` and `reals`: a new value then needs no new graph.

`torch_lot::captured_loss` is the same for a call that a CUDA graph can hold. Its reals are written in its options.
"""

import json
import math
from collections.abc import Sequence
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from torch_lot._backends.gpu import launching
from torch_lot._backends.gpu.status import status_of
from torch_lot._call.method import TRAILING, Tensors
from torch_lot._call.operator import OnClouds, checked, values_and_gradients
from torch_lot._runtime.autograd import barred, placed_at, refusal, savable, scaled, wants_gradient
from torch_lot._runtime.checks import working_dtype
from torch_lot._runtime.device import READS_THE_HOST
from torch_lot._runtime.torch_private import constant_when_compiled
from torch_lot.costs.norms import PNorm
from torch_lot.gaussians.method import LowRankWithMoments
from torch_lot.sinkhorn.method import SinkhornOnClouds

_METHODS: dict[str, type[OnClouds]] = {kind.NAME: kind for kind in (LowRankWithMoments, SinkhornOnClouds)}


def recorded(kind: type[OnClouds], keywords: dict[str, Any], tensors: Tensors) -> Tensor | None:
    """The values, or None if the schema cannot hold the call."""
    x, y, a, b = tensors
    if not all(isinstance(each, Tensor) for each in (x, y, x if a is None else a, y if b is None else b)):
        return None
    numbers = _Numbers(writes_reals=_is_capturable(kind, keywords, tensors))
    options, flags = numbers.encoded(keywords), [wants_gradient(tensor) for tensor in tensors]
    if not numbers.is_complete:
        return None
    if numbers.writes_reals and len(numbers.reals) == 1:
        return _captured_loss(x, y, a, b, None, numbers.integers, kind.NAME, options, flags)[0]
    return _loss(x, y, a, b, torch.stack(numbers.reals), numbers.integers, kind.NAME, options, flags)[0]


def _is_capturable(kind: type[OnClouds], keywords: dict[str, Any], tensors: Tensors) -> bool:
    x, _, a, b = tensors
    # A split loss keeps its shuffle from call to call, which must not be made in a graph's own memory.
    is_split = isinstance(debias := keywords.get("debias"), str) and debias == "split"
    if not READS_THE_HOST or x.is_cpu or is_split or torch.compiler.is_exporting():
        return False
    is_offered = not (keywords.get("progress") or wants_gradient(a) or wants_gradient(b))
    has_kernels = is_offered and keywords.get("backend", "auto") in ("auto", "triton") and _has_kernels(x.device)
    return kind.is_capturable(keywords, has_kernels)


@constant_when_compiled
def _has_kernels(device: torch.device) -> bool:
    """A compiler asks this once, as it traces. So what the kernels keep is made then, and not in a graph's memory."""
    if is_usable := launching.is_usable(device):
        for kind in _METHODS.values():
            status_of(kind.TITLE, device)
    return is_usable


class _Numbers:
    """Takes the numbers out of options, in Python that a compiler can trace."""

    def __init__(self, writes_reals: bool) -> None:
        self.writes_reals = writes_reals
        self.integers: list[int] = []
        self.reals = [torch.ones((), dtype=torch.float64, device="cpu")]
        self.is_complete = True

    def encoded(self, value: Any) -> str:
        if isinstance(value, bool):
            return "true" if value else "false"
        if isinstance(value, str) and value.isidentifier():
            return '"' + value + '"'
        if isinstance(value, int) and abs(value) >= 2**63:  # beyond the schema's integers
            return str(value)
        if isinstance(value, int):
            self.integers.append(value)
            return '{"integer": ' + str(len(self.integers) - 1) + "}"
        if self.writes_reals and isinstance(value, float):
            from torch.fx.experimental.symbolic_shapes import has_static_value  # slow to import

            if has_static_value(value) and math.isfinite(value):  # one that changes would need a new graph each time
                return repr(value)
        if isinstance(value, float) or (isinstance(value, Tensor) and value.ndim == 0 and not value.requires_grad):
            self.reals.append(self.reals[0] * (value.cpu() if isinstance(value, Tensor) else value))
            return '{"real": ' + str(len(self.reals) - 1) + "}"
        if isinstance(value, (tuple, list)):
            return "[" + ", ".join([self.encoded(each) for each in value]) + "]"
        if isinstance(value, dict):
            return "{" + ", ".join(['"' + name + '": ' + self.encoded(each) for name, each in value.items()]) + "}"
        if type(value) is PNorm:
            return self.encoded({"norm": (value.p, value.power)})
        if not (value is None or callable(value) or isinstance(value, Tensor)) and getattr(value, "ndim", None) == 0:
            number = torch.as_tensor(value)  # from a NumPy scalar
            return self.encoded(number if number.is_floating_point() else {"whole": number})
        self.is_complete = self.is_complete and value is None
        return "null"


def _decoded(options: str, integers: Sequence[int], reals: Tensor | None) -> dict[str, Any]:
    readers: dict[str, Any] = {
        "integer": integers.__getitem__,
        "real": ([] if reals is None else reals.tolist()).__getitem__,
    }
    readers |= {"norm": lambda pair: PNorm(*pair), "whole": int}

    def read(fields: dict[str, Any]) -> Any:
        return next((readers[name](each) for name, each in fields.items() if name in readers), fields)

    return json.loads(options, object_hook=read)


def _solve(
    x: Tensor,
    y: Tensor,
    a: Tensor | None,
    b: Tensor | None,
    reals: Tensor | None,
    integers: Sequence[int],
    solver: str,
    options: str,
    wanted: Sequence[bool],
) -> tuple[Tensor, ...]:
    """The values, and each item's gradient in x, y, a and b. A gradient whose flag in `wanted` is False is empty."""
    method = checked(_METHODS[solver], _decoded(options, integers, reals), (x, y, a, b))
    with torch.inference_mode(False):  # an operator runs below autograd, and this brings it back
        value, *gradients = values_and_gradients(method, [savable(each) for each in (x, y, a, b)], wanted)
    return value, *(gradients.pop(0) if flag else value.new_empty(0) for flag in wanted)


def _shapes(x: Tensor, y: Tensor, a: Tensor | None, b: Tensor | None, *others: Any) -> tuple[Tensor, ...]:
    pairs, wanted = [*zip((x, y, a, b), TRAILING, strict=True)], others[-1]
    batch = torch.broadcast_shapes(*(tensor.shape[:-count] for tensor, count in pairs if tensor is not None))
    value = x.new_empty(batch, dtype=working_dtype(x, y))
    return value, *(
        value.new_empty((*batch, *tensor.shape[-count:]) if flag and tensor is not None else 0)
        for (tensor, count), flag in zip(pairs, wanted, strict=True)
    )


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    """A program may have been exported with no gradient in some input, and now need one. Backward then solves again."""
    ctx.needs = [tensor is not None and tensor.requires_grad for tensor in inputs[:4]]
    ctx.shapes = [None if tensor is None else tensor.shape for tensor in inputs[:4]]
    is_known = all(flag or not need for flag, need in zip(inputs[-1], ctx.needs, strict=True))
    ctx.options = None if is_known else inputs[5:-1]
    ctx.mark_non_differentiable(*output[1:])
    ctx.save_for_backward(output[0], *(output[1:] if is_known else inputs[:5]))


def _backward(ctx: Any, upstream: Tensor, *_: Tensor) -> tuple[Any, ...]:
    value, *gradients = ctx.saved_tensors
    if ctx.options is not None:
        with torch.no_grad():
            _, *gradients = (_captured_loss if gradients[4] is None else _loss)(*gradients, *ctx.options, ctx.needs)
    if torch.is_grad_enabled():
        upstream = barred(refusal("through a compiled or exported loss"), upstream, value)
    pairs = zip(scaled(upstream, placed_at(compress(gradients, ctx.needs), ctx.needs)), ctx.shapes, strict=True)
    found = (each if each is None else each.sum_to_size(shape) for each, shape in pairs)
    return *found, None, None, None, None, None


def _registered(name: str, reals: str, **tags: Any) -> Any:
    schema = (
        f"(Tensor x, Tensor y, Tensor? a, Tensor? b, {reals} reals, SymInt[] integers, str solver, str options, "
        "bool[] wanted) -> (Tensor, Tensor, Tensor, Tensor, Tensor)"
    )
    operator = torch.library.custom_op(f"torch_lot::{name}", _solve, mutates_args=(), schema=schema, **tags)
    operator.register_fake(_shapes)
    operator.register_autograd(_backward, setup_context=_save)
    return operator


_loss = _registered("loss", "Tensor", **READS_THE_HOST)
_captured_loss = _registered("captured_loss", "Tensor?")
