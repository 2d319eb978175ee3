"""`debias="split"`: (L(x1, y1) + L(x2, y2) - L(x1, x2) - L(y1, y2)) / 2, for two random halves of each cloud.

If x and y come from one population, all four terms have one distribution. The mean value and gradient are then 0
(Salimans, Zhang, Radford and Metaxas 2018). That needs clouds of one size, with weights that are equally uneven. So a
larger cloud is seen through several *windows*, each with as many of its points as the smaller cloud has. And each
point's weight is multiplied by that of a point of the other cloud, which does not depend on where it lies.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torch_lot._call.inputs import checked_on_host, plan_shape
from torch_lot._call.method import Method, Tensors, on_one_batch, parsed
from torch_lot._runtime.checks import working_dtype
from torch_lot._runtime.device import is_capturing, refuse_capture
from torch_lot._runtime.pool import pool_of
from torch_lot._runtime.precision import full_precision
from torch_lot._runtime.records import sent
from torch_lot._runtime.sampling import added_at, uniform

Values = Callable[..., Tensor]


def over_windows(kind: type[Method], keywords: dict[str, Any], tensors: Tensors, of_halves: Values) -> Tensor:
    """The mean of `of_halves` over the windows. It takes x, y, a and b, with one even number of rows; and whether
    those are yet to be put in their `orders`. The halves are at the even and the odd places."""
    x, y, a, b = tensors
    pool = pool_of(keywords.get("process_group") if hasattr(kind, "process_group") else None, x)
    with pool.sharing_errors():
        method = parsed(kind, keywords)
        shape = plan_shape(method.sources(x, y), (a, b), method)
        (n, m), is_uniform = shape[-2:], a is None and b is None
        _require_two(n, m)
        if is_read := method.may_sync and not is_uniform:
            refuse_capture(x.device, "debias='split' with weights", "Use tol=None.")
            on_host = checked_on_host(**dict(zip("ab", _flattened(tensors)[2:], strict=True)))
            _require_two(*(int(side.count_nonzero(-1).max()) for side in on_host))
    if is_uniform and n == m and n % 2 == 0:
        return of_halves(tensors, True)
    x, y, *given = _flattened(tensors)
    real = [side != 0 for side in (on_host if is_read else given)]
    items, rows, is_used, windows = sent(_windows(real, is_read), x.device)
    own = [whole[items[:, None], rows[side]].where(is_used[side], 0) for side, whole in enumerate(given)]
    least = torch.finfo(own[0].dtype).tiny ** (1 / 3)  # so that no product underflows
    own = [each.where(each >= 0, torch.nan) for each in own]
    own = [(each / each.sum(-1, True)).clamp(min=least) * used for each, used in zip(own, is_used, strict=True)]
    # x's first half gets the weights of y's second, so that no term has the same on both sides.
    swapped = torch.arange(rows.shape[-1], device=x.device) ^ 1
    shares = own[0] * own[1][:, swapped]
    shares = shares / shares.sum(-1, keepdim=True).where(is_used[0, :, 1:2], torch.nan)  # each half needs a point
    weights = shares * given[0].sum(-1, True)[items], shares[:, swapped] * given[1].sum(-1, True)[items]
    values = of_halves((x[items[:, None], rows[0]], y[items[:, None], rows[1]], *weights), False)
    return (added_at(values, items, len(x)) / windows).view(shape[:-2])


def _flattened(tensors: Tensors) -> list[Tensor]:
    """With one batch dimension, and both sides' weights as floats."""
    x, y, *given = on_one_batch(tensors)
    dtype, clouds = working_dtype(x, y), [side.reshape(-1, *side.shape[-2:]) for side in (x, y)]
    return clouds + [
        z.new_full(z.shape[:2], 1 / z.shape[1], dtype=dtype) if side is None else side.reshape(z.shape[:2]).to(dtype)
        for z, side in zip(clouds, given, strict=True)
    ]


def _require_two(n: int, m: int) -> None:
    if min(n, m) < 2:
        raise ValueError(
            f"{'x' if n < 2 else 'y'} must have at least 2 points of positive weight with debias='split', one for each "
            f"half, got {min(n, m)}"
        )


def _windows(real: list[Tensor], is_read: bool) -> tuple[Tensor, ...]:
    """Each window's batch item; both sides' rows in it, and which of those are used; and each item's number of windows.

    Unless the masks of `real` points are `is_read`, their shapes say how many windows there are.
    """
    (count, n), m, device = real[0].shape, real[1].shape[1], real[0].device
    counts = torch.stack([side.sum(-1) for side in real]).clamp_(min=1)
    least = counts.amin(0)
    windows = -(-counts.amax(0) // least) if is_read else torch.full_like(least, each := -(-max(n, m) // min(n, m)))
    total, length = (int(windows.sum()), int(least.max())) if is_read else (count * each, min(n, m))
    ends, numbers = windows.cumsum(0), torch.arange(total, device=device)
    items = torch.searchsorted(ends, numbers, right=True)
    turns, size = (numbers - (ends - windows)[items])[:, None], least[items, None]
    places = torch.arange(length + length % 2, device=device)
    places = torch.stack([places, places ^ 1])[:, None]  # of an odd number, x's larger half is its first
    ranks = (places * counts[:, items, None] // size + turns) % counts[:, items, None]
    # A key goes by a point's place among the real ones, so padding changes nothing.
    keys = [own[side.cumsum(-1) - 1].where(side, 2) for own, side in zip(_keys(max(n, m), device), real, strict=True)]
    rows = [own.argsort(dim=-1, stable=True)[items[:, None], rank] for own, rank in zip(keys, ranks, strict=True)]
    return items, torch.stack(rows), places < size, windows


def _keys(count: int, device: torch.device) -> Tensor:
    """For each side, numbers in (0, 1) whose order shuffles the rows."""
    return uniform(torch.arange(2 * count, device=device), 0).view(count, 2).T


def orders(device: torch.device, count: int) -> Tensor:
    """Each side's rows `(2, count)` in the one window that two clouds of this even size have."""
    x, y = _keys(count, device).argsort(dim=-1, stable=True)
    return torch.stack([x, y.reshape(-1, 2).flip(1).flatten()])


def by_stacking(plain: Values, tensors: Tensors, is_shuffled: bool) -> Tensor:
    """From one batched call of the `plain` loss, on the four pairs of halves."""
    x, y, a, b = on_one_batch(tensors)
    places = constant(_pairings, x.device, x.shape[-2], is_shuffled)
    # Each row is taken twice, and a sum of two does not depend on their order.
    clouds = torch.stack([x, y], -2).flatten(-3, -2).index_select(-2, places).unflatten(-2, (4, 2, -1)).unbind(-3)
    weights: Any = None, None
    if a is not None:
        weights = torch.stack([*map(_with_the_whole_mass, (a, b))], -1).flatten(-2).index_select(-1, places)
        weights = weights.unflatten(-1, (4, 2, -1)).unbind(-2)
    values = plain(*clouds, *weights)
    with full_precision(x.device):
        return values @ constant(_signs, x.device, values.dtype)


def _with_the_whole_mass(weights: Tensor) -> Tensor:
    halves = weights.unflatten(-1, (-1, 2))
    return (halves * (weights.sum(-1)[..., None, None] / halves.sum(-2, keepdim=True))).flatten(-2)


def _pairings(device: torch.device, count: int, is_shuffled: bool) -> Tensor:
    """Among the interleaved rows of x and y, those of (x1, y1), (x2, y2), (x1, x2) and (y1, y2)."""
    x, y = orders(device, count) if is_shuffled else torch.arange(count, device=device).expand(2, -1)
    (x1, x2), (y1, y2) = (2 * x).view(-1, 2).T, (2 * y + 1).view(-1, 2).T
    return torch.cat([x1, y1, x2, y2, x1, x2, y1, y2])


def _signs(device: torch.device, dtype: torch.dtype) -> Tensor:
    return 0.5 - (torch.arange(4, device=device) // 2).to(dtype)


def constant(make: Callable[..., Tensor], device: torch.device, *arguments: Any) -> Tensor:
    """`make` on the host, once, and uploaded with no wait. A CUDA graph must make a tensor of its own."""
    return make(device, *arguments) if is_capturing(device) else _uploaded(make, device, *arguments)


@lru_cache(maxsize=32)
def _uploaded(make: Callable[..., Tensor], device: torch.device, *arguments: Any) -> Tensor:
    with torch.inference_mode(False):
        found = make(torch.device("cpu"), *arguments)
        return (found.pin_memory() if device.type == "cuda" else found).to(device, non_blocking=True)
