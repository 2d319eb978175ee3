"""Reductions as KeOps lazy tensors. The only file that imports KeOps, and it does so on first use.

Sizes, ranks and epsilon are data, never part of a formula, so changing them compiles nothing.
"""

import importlib
import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lot._runtime.autograd import recomputed
from torch_lot._runtime.checks import broadcast

Formula = Callable[[Any, Any], Any]
# A formula fixes the width of its vectors, so products go this many columns at a time.
COLUMNS = 16
# Points and factors are padded with zeros to a multiple of this, so that nearby widths share a formula.
POINT_WIDTH = 4
# Past this width a point no longer fits in registers, and a gradient takes a pass for each COLUMNS of it.
WIDEST = 100


def inner_product(x: Any, y: Any) -> Any:
    return (x * y).sum(-1)


def squared_distance(x: Any, y: Any) -> Any:
    return ((x - y) ** 2).sum(-1)


def norm_power(p: float, power: float, x: Any, y: Any) -> Any:
    if p == 2:
        total, root = squared_distance(x, y), 2.0
    elif p in (1, torch.inf):
        total, root = (x - y).abs().sum(-1) if p == 1 else (x - y).abs().max(-1), 1.0
    else:
        total, root = _safe_power((x - y).abs(), p).sum(-1), p
    if power == root:
        return total
    return total.sqrt() if 2 * power == root else _safe_power(total, power / root)


def less_offsets(formula: Formula, x: Any, y: Any) -> Any:
    last = x.ndim - 1
    return formula(x[:last], y[:last]) - (x[last] + y[last])


def _safe_power(base: Any, exponent: float) -> Any:
    """base^exponent for base >= 0, with a zero gradient at 0."""
    positive = base.sign()
    return positive * ((base + (1 - positive)).log() * float(exponent)).exp()


def _lazy_tensor() -> Any:
    with redirect_stdout(io.StringIO()):
        from pykeops.torch import LazyTensor
    return LazyTensor


@cache
def _trial_failure(device: torch.device) -> str | None:
    """Why KeOps cannot compile and run a small sum on `device`. A missing compiler shows only here."""
    try:
        ones = torch.ones(2, 1, dtype=torch.float32, device=device)
        reduce(lambda x, y: (x * y).sum(2), [ones], [ones])
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return None


def _refusal(device: torch.device) -> str | None:
    """KeOps does not check the pointers that it is given, and reading a device's on the CPU kills the process."""
    if device.type not in ("cpu", "cuda"):
        return "KeOps runs on CPUs and CUDA devices alone"
    if device.type == "cuda" and not getattr(importlib.import_module("pykeops.config"), "gpu_available", False):
        return "KeOps found no CUDA toolkit, and has fallen back to the CPU"
    return None


@cache
def _import_failure() -> str | None:
    try:
        _lazy_tensor()
    except (Exception, SystemExit) as error:
        return f"{type(error).__name__}: {error}"
    return None


def require(device: torch.device) -> None:
    if (failure := _import_failure() or _refusal(device) or _trial_failure(device)) is not None:
        raise RuntimeError(
            f"backend='keops' cannot run on {device} ({failure}). Install pykeops and a C++ compiler "
            "(on a GPU, the CUDA toolkit too), or use backend='auto' or 'torch'."
        )


def is_usable(device: torch.device) -> bool:
    try:
        require(device)
    except RuntimeError:
        return False
    return True


def _evaluate(reduction: Callable[..., Tensor], row_count: int, *tensors: Tensor) -> Tensor:
    lazy_tensor = _lazy_tensor()
    variables = [
        lazy_tensor(tensor[:, :, None] if index < row_count else tensor[:, None])
        for index, tensor in enumerate(tensors)
    ]
    with redirect_stdout(io.StringIO()), on_default_stream(tensors[0].device):
        return reduction(*variables)


@contextmanager
def on_default_stream(device: torch.device) -> Iterator[None]:
    """KeOps launches there, whatever torch's stream is. Autograd then keeps its backward in order too."""
    if device.type != "cuda" or torch.cuda.current_stream(device) == torch.cuda.default_stream(device):
        yield
        return
    own, default = torch.cuda.current_stream(device), torch.cuda.default_stream(device)
    default.wait_stream(own)
    with torch.cuda.stream(default):
        yield
    own.wait_stream(default)


def reduce(reduction: Callable[..., Tensor], rows: list[Tensor], columns: list[Tensor]) -> Tensor:
    """`reduction` over j of variables indexed by i, `(..., n, k)`, and by j, `(..., m, k)`."""
    tensors = [*rows, *columns]
    batch = broadcast(*(tensor.shape[:-2] for tensor in tensors))
    # KeOps gets one full batch dimension: its own broadcasting is not relied on.
    flat = [tensor.expand(*batch, -1, -1).reshape(-1, *tensor.shape[-2:]).contiguous() for tensor in tensors]
    result = recomputed(partial(_evaluate, reduction, len(rows)), *flat)
    return result.reshape(*batch, *result.shape[-2:])


def padded(vectors: Tensor, multiple: int) -> Tensor:
    return pad(vectors, (0, -vectors.shape[-1] % multiple))


def product(entry: Callable[..., Any], rows: list[Tensor], columns: list[Tensor], v: Tensor) -> Tensor:
    def reduction(*variables: Any) -> Tensor:
        return (entry(*variables[:-1]) * variables[-1]).sum(2)

    chunks = padded(v, COLUMNS).split(COLUMNS, -1)
    return torch.cat([reduce(reduction, rows, [*columns, chunk]) for chunk in chunks], -1)[..., : v.shape[-1]]


class LazyMatrix(NamedTuple):
    """The matrix of `formula` over the rows of `left` and `right`. `rows`, `columns` are a packed `Gibbs`."""

    formula: Formula
    left: Tensor
    right: Tensor

    def matmul(self, v: Tensor) -> Tensor:
        return product(self.formula, [self.left], [self.right], v)

    def logsumexp(self, rows: Tensor, columns: Tensor) -> Tensor:
        logits = partial(_logits, self.formula)
        operands = [self.left, rows], [self.right, columns]
        return reduce(lambda *variables: logits(*variables).logsumexp(2), *operands)[..., 0]

    def gibbs_matmul(self, rows: Tensor, columns: Tensor, v: Tensor) -> Tensor:
        logits = partial(_logits, self.formula)
        return product(lambda *variables: logits(*variables).exp(), [self.left, rows], [self.right, columns], v)


def _logits(formula: Formula, x: Any, row: Any, y: Any, column: Any) -> Any:
    return (row[0] + column[0] - formula(x, y)) / row[2] + column[1] + row[1]
