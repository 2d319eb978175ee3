"""The assignment of a matrix of costs, by shortest augmenting paths: in the core, in a Triton kernel, or by SciPy."""

from enum import IntEnum
from importlib import import_module
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_lot._backends import library
from torch_lot._backends.gpu import launching, status
from torch_lot._backends.gpu.tuning import RESIDENT_COLUMNS
from torch_lot._call.method import check_backend
from torch_lot._call.options import MATRIX_BACKENDS
from torch_lot._runtime.autograd import Batched
from torch_lot._runtime.checks import batch_shape, check_choice, check_tensor
from torch_lot._runtime.device import refuse_capture
from torch_lot._runtime.torch_private import uncompiled
from torch_lot.solution import warn

# A warning names at most this many batch items.
NAMED_ITEMS = 10


class Failure(IntEnum):
    NONE = 0
    NOT_A_NUMBER = 1
    INFEASIBLE = 2


CAUSES = {Failure.NOT_A_NUMBER: status.NOT_A_NUMBER_CAUSE, Failure.INFEASIBLE: status.INFEASIBLE_CAUSE}


class Assignment(NamedTuple):
    """Each row's column `(..., n)` or -1, and each item's `Failure` `(...)`. An item that fails has -1 throughout.

    The kernel reports its own `failures`, with no wait, and leaves None here.
    """

    columns: Tensor
    failures: Tensor | None


@uncompiled
def assign(cost: Tensor, rows: Tensor | None = None, columns: Tensor | None = None, *, backend: str = "auto") -> Tensor:
    """For each row of `cost`, its column in the cheapest one-to-one matching, or -1 if it has none.

    As in SciPy's `linear_sum_assignment`, every point of the smaller side is matched. The result is exact. On CUDA it
    takes one kernel and no wait. An item with NaN or -inf, or whose forbidden pairs leave no such matching, gets -1
    throughout and is named in a `RuntimeWarning`.

    Args:
        cost: `(..., n, m)`. An entry of +inf forbids its pair.
        rows, columns: boolean masks `(..., n)` and `(..., m)` of the real rows and columns. The others are not read.
        backend: "native" (the compiled core), "triton", "torch" (SciPy on the host), or "auto".

    Returns:
        Indices `(..., n)` on the device of `cost`. Batches broadcast.

    Example:
        >>> costs, counts = torch.rand(4, 100, 20), torch.tensor([3, 0, 20, 7])
        >>> targets = assign(costs, columns=torch.arange(20) < counts[:, None])

    Jonker and Volgenant, A Shortest Augmenting Path Algorithm for Dense and Sparse Linear Assignment Problems, 1987.
    """
    check_tensor("cost", cost)
    if cost.ndim < 2:
        raise ValueError(f"cost must have shape (..., n, m), got {tuple(cost.shape)}")
    check_choice("backend", backend, MATRIX_BACKENDS)
    check_backend(backend, cost.device, None)
    shapes = {"cost": cost.shape[:-2]}
    for name, mask, count in ("rows", rows, cost.shape[-2]), ("columns", columns, cost.shape[-1]):
        if mask is not None:
            _check_mask(name, mask, count, cost.device)
            shapes[name] = mask.shape[:-1]
    batch = batch_shape(shapes)
    masks = (None if mask is None else mask.expand(*batch, -1) for mask in (rows, columns))
    return Reported.apply(cost.detach().expand(*batch, -1, -1), *masks, 0.0, backend, "assign")


def _check_mask(name: str, mask: Tensor, count: int, device: torch.device) -> None:
    check_tensor(name, mask)
    if mask.dtype != torch.bool:
        raise TypeError(f"{name} must be a boolean mask, got {mask.dtype}. For 0s and 1s, pass {name}.bool().")
    if mask.shape[-1:] != (count,):
        raise ValueError(f"{name} must have shape (..., {count}), got {tuple(mask.shape)}")
    if mask.device != device:
        raise ValueError(f"{name} must be on the device of cost, {device}, got {mask.device}")


class Reported(Batched):
    """`solve`, with a warning in the name of the public `call` for the items that fail. `vmap` adds to its batch."""

    @staticmethod
    def forward(cost: Tensor, rows: Any, columns: Any, tolerance: float, backend: str, call: str) -> Tensor:
        found = solve(cost, rows, columns, tolerance, backend, call)
        report(call, found.failures)
        return found.columns

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)


def report(call: str, failures: Tensor | None) -> None:
    if failures is not None and failures.any():
        for failure, cause in CAUSES.items():
            if items := [
                each[0] if len(each) == 1 else tuple(each) for each in (failures == failure).nonzero().tolist()
            ]:
                named = ", ".join(map(str, items[:NAMED_ITEMS])) + (", ..." if len(items) > NAMED_ITEMS else "")
                warn(f"{call} {cause}" + (f", in batch item {named}" if failures.ndim else ""), RuntimeWarning)


def solve(
    cost: Tensor, rows: Any = None, columns: Any = None, tolerance: float = 0.0, backend: str = "auto", call: str = ""
) -> Assignment:
    """The masks have the batch shape of `cost`. A square matrix may be solved only to within a relative `tolerance`.

    The kernel is tried if there is a public `call` for it to name in its warnings.
    """
    if not cost.numel() or cost.is_meta:
        return Assignment(torch.full(cost.shape[:-1], -1, device=cost.device), None)
    if not cost.is_floating_point():
        cost = cost.cpu().double() if cost.is_mps else cost.double()

    def by_kernel(device: torch.device) -> Assignment:
        kernels = import_module(f"{__package__}.kernels")
        launching.check(("assignment", tolerance > 0), lambda: kernels.cases(tolerance > 0), device, cost.dtype)
        return Assignment(kernels.assign(cost.resolve_neg(), rows, columns, tolerance, call), None)

    fits = bool(call) and max(cost.shape[-2:]) <= RESIDENT_COLUMNS
    if fits and (found := launching.attempt(backend, [cost, rows, columns], by_kernel)) is not None:
        return found
    refuse_capture(cost.device, "an assignment on the host", "Only the Triton kernel can be captured.")
    matrix, rows, columns = (None if each is None else each.cpu() for each in (cost, rows, columns))
    assert matrix is not None
    matrix = (matrix if matrix.dtype == torch.float64 else matrix.float()).resolve_neg()
    if library.serves(backend, [matrix, rows, columns], matrix.device):
        solved = library.run("assign", matrix.dtype, costs=matrix, rows=rows, columns=columns, tolerance=tolerance)
        found = Assignment(solved["columns"], solved["failures"])
    else:
        found = by_scipy(matrix, rows, columns)
    return found._replace(columns=found.columns.to(cost.device))


def by_scipy(cost: Tensor, rows: Tensor | None, columns: Tensor | None) -> Assignment:
    """The reference, which is always exact. The tensors are on the host."""
    try:
        from scipy.optimize import linear_sum_assignment
    except ImportError as error:  # torch.hub installs no requirements
        raise ImportError("Without the compiled core, matching needs SciPy: run `pip install scipy`.") from error
    n, m = cost.shape[-2:]
    with torch.device("cpu"):
        matrices = cost.reshape(-1, n, m)
        found, failures = torch.full((len(matrices), n), -1), torch.zeros(len(matrices), dtype=torch.int64)
        for item, matrix in enumerate(matrices):
            i, j = (
                torch.arange(count) if mask is None else mask.reshape(-1, count)[item].nonzero()[:, 0]
                for mask, count in ((rows, n), (columns, m))
            )
            real = matrix if rows is None and columns is None else matrix[i[:, None], j]
            try:
                matched, partners = linear_sum_assignment(real.numpy())
                found[item, i[matched]] = j[partners]
            except ValueError:
                failures[item] = Failure.INFEASIBLE if (real > -torch.inf).all() else Failure.NOT_A_NUMBER
    return Assignment(found.view(cost.shape[:-1]), failures.view(cost.shape[:-2]))
