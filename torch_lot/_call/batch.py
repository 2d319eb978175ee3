"""The one batcher: classes, halves and uneven batches all become padded batches of plain problems.

Each of the three says which rows of the caller's clouds make up each problem, as a `Table`. Problems of similar sizes
share a table, `gathered` reads the rows, and the caller's value is a weighted sum of the problems' values.
"""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, product
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torch_lot._call import stages, tuning
from torch_lot._call.inputs import checked_on_host, plan_shape
from torch_lot._call.labels import Labels, checked_labels
from torch_lot._call.method import Method, Tensors, on_one_batch, sharing_errors
from torch_lot._runtime.checks import broadcast, working_dtype
from torch_lot._runtime.curvature import with_constant_gradient
from torch_lot._runtime.device import is_capturing, refuse_capture, tile_entries
from torch_lot._runtime.precision import full_precision
from torch_lot._runtime.records import listed, sent
from torch_lot._runtime.sampling import added_at, take_rows, uniform
from torch_lot.solution import Solution, warn

Values = Callable[..., Tensor]  # from x, y, a and b
Group = list[int]


class Padded(NamedTuple):
    """`points` `(..., k, d)` with their `weights` `(..., k)`, which are 0 for padding."""

    points: Tensor
    weights: Tensor


class Table(NamedTuple):
    """Each problem's `rows` `(..., k)` among all the points of one side, and which of them are not padding."""

    rows: Tensor
    is_member: Tensor


class Members(NamedTuple):
    """Sets of one side's rows, on the host. The `order` has `sizes[k]` rows of set k, from `starts[k]` on."""

    order: Tensor
    starts: Tensor
    sizes: Tensor

    def table(self, sets: Any) -> Table:
        """Each of these sets is padded with its first row."""
        sizes = self.sizes[sets][..., None]
        is_member = (places := torch.arange(int(sizes.max()), device="cpu")) < sizes
        return Table(self.order[self.starts[sets][..., None] + places * is_member], is_member)


def _padded(points: Tensor, weights: Tensor | None, batch: torch.Size) -> Padded:
    """Broadcast to a `batch`. The default weights sum to 1, which matters with `rho`."""
    if weights is None:
        weights = points.new_full(points.shape[-2:-1], 1 / points.shape[-2], dtype=working_dtype(points))
    return Padded(points.expand(*batch, -1, -1), weights.to(working_dtype(points, weights)).expand(*batch, -1))


def _flattened(tensors: Tensors, batch: torch.Size) -> list[Padded]:
    """Both sides, with one batch dimension."""
    sides = (_padded(*side, batch) for side in zip(tensors[:2], tensors[2:], strict=True))
    return [Padded(z.reshape(-1, *z.shape[-2:]), weights.reshape(-1, z.shape[-2])) for z, weights in sides]


def gathered(side: Padded, tables: Sequence[Table]) -> list[Padded]:
    """In one read of the points, so that backward fills one gradient of their size."""
    index, sizes = torch.cat([rows.flatten() for rows, _ in tables]), [rows.numel() for rows, _ in tables]
    points, weights = (
        take_rows(each.flatten(0, -2), index).split(sizes) for each in (side.points, side.weights[..., None])
    )
    return [
        Padded(own.view(*rows.shape, -1), given.view(rows.shape).where(is_member, 0))
        for own, given, (rows, is_member) in zip(points, weights, tables, strict=True)
    ]


def size_groups(rows: list[int], columns: list[int], overhead: float, most: float) -> list[Group]:
    """Groups of items, of `rows` by `columns` entries each, that are padded to one shape.

    A group is cut where that saves more than `overhead` entries, and has at most `most` of them or a single item.
    """
    pending, found = [sorted(range(len(rows)), key=lambda k: (-max(rows[k], columns[k]), -rows[k] * columns[k]))], []

    def areas(items: Group) -> list[int]:
        heights, widths = (accumulate([sizes[k] for k in items], max) for sizes in (rows, columns))
        return [count * height * width for count, (height, width) in enumerate(zip(heights, widths, strict=True), 1)]

    while pending:
        items = pending.pop()
        heads, tails = areas(items), areas(items[::-1])[::-1]
        least, cut = min(((heads[k - 1] + tails[k], k) for k in range(1, len(items))), default=(math.inf, 0))
        if least + overhead < heads[-1]:
            pending += [items[cut:], items[:cut]]
        else:
            length = math.ceil(len(items) / math.ceil(heads[-1] / most))
            found += [items[start : start + length] for start in range(0, len(items), length)]
    return found


# Classes


def within_classes(method: Method, tensors: Tensors, labels: Any, values_of: Values) -> Tensor:
    """The mean of the classes' own values, weighted by x's mass in each. Every class of every item is a problem."""
    x, y, a, b = on_one_batch(tensors)
    if method.process_group is not None or isinstance(getattr(method, "init", None), Solution):
        raise ValueError("labels must be None with a process_group or a Solution as init, got a pair of them")
    refuse_capture(x.device, "a loss with labels", "Give each class a batch item, with weights of 0 for padding.")
    batch, labels = checked_labels(labels, x, y)
    sides, dtype = _flattened((x, y, a, b), batch), working_dtype(x, y)
    given = {name: side.weights for name, side, own in zip("ab", sides, (a, b), strict=True) if own is not None}
    on_host = dict(zip(given, checked_on_host(**given), strict=True)) if given else {}
    with torch.device("cpu"):
        items, members = _classes(labels, [on_host.get(name) for name in "ab"], 2 if method.is_split else 1)
        if len(items.unique()) < batch.numel():
            wanted = "two points" if method.is_split else "a point"
            warn(f"labels give no class {wanted} in both x and y, so the loss is 0", RuntimeWarning)
        # An item with no class still has a gradient, of 0.
        total = (x[..., :0, :].sum() + y[..., :0, :].sum()).to(dtype).expand(batch.numel())
        if not len(items):
            return total.clone().view(batch)
        groups = size_groups(listed(members[0].sizes), listed(members[1].sizes), tile_entries(x.device), sys.maxsize)
        on_host_tables = tuple((items[group], *(side.table(group) for side in members)) for group in groups)
    owners, *tables = zip(*sent(on_host_tables, x.device), strict=True)
    mass, wholes = torch.zeros_like(total), [side.weights.sum(-1, keepdim=True) for side in sides]
    for own, *classes in zip(owners, *map(gathered, sides, tables), strict=True):
        shares = classes[0].weights.sum(-1).to(dtype)
        # With rho the total mass matters, and each class has that of its whole cloud.
        weights = [each / each.sum(-1, True) * whole[own] for (_, each), whole in zip(classes, wholes, strict=True)]
        total = total + added_at(shares * values_of(classes[0].points, classes[1].points, *weights), own, len(total))
        mass = mass + added_at(shares, own, len(mass))
    return (total / mass.where(mass != 0, 1)).view(batch)


def _classes(labels: Labels, weights: list[Tensor | None], least: int) -> tuple[Tensor, list[Members]]:
    """Those that have at least `least` weighted points on both sides: their batch items, and each side's members."""
    names, codes = torch.cat(labels, -1).unique(return_inverse=True)
    keys, codes = (codes + len(names) * torch.arange(len(codes))[:, None]).unique(return_inverse=True)
    sides, is_kept = [], names[keys % len(names)] >= 0
    for own, given in zip(codes.split([side.shape[-1] for side in labels], -1), weights, strict=True):
        own, sizes = own.flatten(), own.flatten().bincount(minlength=len(keys))
        is_kept &= (sizes if given is None else own[given.flatten() != 0].bincount(minlength=len(keys))) >= least
        sides.append(Members(own.argsort(stable=True), sizes.cumsum(0) - sizes, sizes))
    return keys[is_kept] // len(names), [
        Members(order, starts[is_kept], sizes[is_kept]) for order, starts, sizes in sides
    ]


# Halves


def over_windows(method: Method, tensors: Tensors, of_halves: Callable[[Tensors, bool], Tensor]) -> Tensor:
    """`debias="split"`: (L(x1, y1) + L(x2, y2) - L(x1, x2) - L(y1, y2)) / 2, for two random halves of each cloud.

    If x and y come from one population, all four terms have one distribution. The mean value and gradient are then 0
    (Salimans, Zhang, Radford and Metaxas 2018). That needs clouds of one size, with weights that are equally uneven.
    So a larger cloud is seen through several *windows*, each with as many of its points as the smaller cloud has. And
    each point's weight is multiplied by that of a point of the other cloud, which does not depend on where it lies.

    `of_halves` takes the windows, whose halves are at the even and the odd places; and whether their rows are yet to be
    put in their `orders`.
    """
    x, y, a, b = on_one_batch(tensors)
    n, m, is_uniform = x.shape[-2], y.shape[-2], a is None and b is None
    if is_uniform and n == m and n % 2 == 0:
        return of_halves(tensors, True)
    sides, is_read = _flattened((x, y, a, b), x.shape[:-2]), method.may_sync and not is_uniform
    given = [side.weights for side in sides]
    with sharing_errors(method.process_group, x):
        _require_two(n, m)
        if is_read:
            refuse_capture(x.device, "debias='split' with weights", "Use tol=None.")
            on_host = checked_on_host(a=given[0], b=given[1])
            _require_two(*(int(side.count_nonzero(-1).max()) for side in on_host))
    items, windows, *tables = sent(_windows([side != 0 for side in (on_host if is_read else given)], is_read), x.device)
    (points_x, of_x), (points_y, of_y) = (gathered(side, [table])[0] for side, table in zip(sides, tables, strict=True))
    least = torch.finfo(working_dtype(x, y)).tiny ** (1 / 3)  # so that no product underflows
    of_x, of_y = (
        (own.where(own >= 0, torch.nan) / own.sum(-1, True)).clamp(min=least) * table.is_member
        for own, table in zip((of_x, of_y), tables, strict=True)
    )
    # x's first half gets the weights of y's second, so that no term has the same on both sides.
    swapped = torch.arange(of_x.shape[-1], device=x.device) ^ 1
    shares = of_x * of_y[:, swapped]
    shares = shares / shares.sum(-1, True).where(tables[0].is_member[:, 1:2], torch.nan)  # each half needs a point
    weights = shares * given[0].sum(-1, True)[items], shares[:, swapped] * given[1].sum(-1, True)[items]
    values = of_halves((points_x, points_y, *weights), False)
    return (added_at(values, items, len(given[0])) / windows).view(x.shape[:-2])


def _require_two(n: int, m: int) -> None:
    if min(n, m) < 2:
        raise ValueError(
            f"{'x' if n < 2 else 'y'} must have at least 2 points of positive weight with debias='split', one for each "
            f"half, got {min(n, m)}"
        )


def _windows(real: list[Tensor], is_read: bool) -> tuple[Tensor, Tensor, Table, Table]:
    """Each window's batch item; each item's number of windows; and both sides' rows in each window.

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
    x, y = map(Table, (rows[0] + n * items[:, None], rows[1] + m * items[:, None]), places < size)
    return items, windows, x, y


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


# Padded and broadcast batches


class Axes(NamedTuple):
    """The dimensions of a `batch` as three axes: the items that both sides have, x's own, and y's own.

    A *block* is a group of items along each axis. So no cloud is copied for the partners that it is broadcast to.
    """

    batch: torch.Size
    dimensions: tuple[list[int], list[int], list[int]]

    @staticmethod
    def of(x: torch.Size, y: torch.Size) -> "Axes":
        """From each side's batch shape, of one length."""
        kinds = [0 if p == q else 1 if q == 1 else 2 for p, q in zip(x, y, strict=True)]
        both, of_x, of_y = ([place for place, kind in enumerate(kinds) if kind == k] for k in range(3))
        return Axes(torch.Size(map(max, x, y)), (both, of_x, of_y))

    @property
    def sizes(self) -> list[int]:
        return [math.prod(self.batch[place] for place in axis) for axis in self.dimensions]

    @property
    def _order(self) -> list[int]:
        return [place for axis in self.dimensions for place in axis]

    def folded(self, tensor: Tensor) -> Tensor:
        """One side's `tensor`, with its batch as (both, its own)."""
        rest = range(len(self.batch), tensor.ndim)
        return tensor.permute(*self._order, *rest).reshape(self.sizes[0], -1, *tensor.shape[len(self.batch) :])

    def unfolded(self, values: Tensor) -> Tensor:
        """From the three axes to the batch."""
        order = self._order
        return values.view([self.batch[place] for place in order]).permute([*map(order.index, range(len(order)))])


@dataclass
class Grid:
    """Solves each block of x against each block of y. Blocks are `(both, own, k, d)`, of about `most` entries.

    Clouds are wide if their matrices of costs are smaller than they are. Only then does skipping the padding pay here.
    """

    TAKES_NARROW: ClassVar[bool] = False
    is_wide: bool
    most: int

    def blocks(self, method: Any, xs: list[Padded], ys: list[Padded]) -> list[list[Tensor]]:
        return [[self.block(method, x, y) for y in ys] for x in xs]

    def block(self, method: Any, x: Padded, y: Padded) -> Tensor:
        """The values `(both, x's own, y's own)`."""
        unsolved = x.points.new_zeros(*x.weights.shape[:2], y.weights.shape[1])
        return self.with_pairs(method, x, y, unsolved, unsolved == 0)

    def with_pairs(self, method: Method, x: Padded, y: Padded, values: Tensor, is_open: Tensor) -> Tensor:
        """`values`, with the open pairs solved on copies of their clouds, a few at a time."""
        size = (x.weights.shape[-1] + y.weights.shape[-1]) * x.points.shape[-1]
        for pairs in is_open.nonzero().split(max(self.most // size, 1)):
            if len(pairs):
                shared, rows, columns = pairs.unbind(1)
                clouds, weights = ((u[shared, rows], v[shared, columns]) for u, v in zip(x, y, strict=True))
                values = values.index_put((shared, rows, columns), stages.run(method, clouds, weights).value)
        return values


def by_blocks(method: Method, tensors: Tensors, grid_kind: type[Grid]) -> Tensor | None:
    """The values, in time and memory that follow the real points and the pairs. Their gradient is a constant.

    None if the batch is better solved whole, as one is that is small or full, or that has a bad weight.
    """
    x, y, a, b = tensors
    shape = plan_shape(sources := method.sources(x, y), (a, b), method)
    (n, m), width, tile = shape[-2:], x.shape[-1], tile_entries(x.device)
    grid = grid_kind(is_wide=n * m <= tuning.WIDE * width * (n + m), most=tile * tuning.BLOCK_TILES)
    overhead = tile * tuning.BLOCK_OVERHEAD / (width + tuning.SOLVED_ENTRY)
    if shape.numel() < overhead or not (grid.is_wide or grid.TAKES_NARROW):
        return None
    method.check(sources, shape, x.device)

    sides = []
    for points, weights in (x, a), (y, b):
        own = broadcast(points.shape[:-2], () if weights is None else weights.shape[:-1], (1,) * len(shape[:-2]))
        sides.append(_padded(with_constant_gradient(points), weights, own))
    axes = Axes.of(*(side.weights.shape[:-1] for side in sides))
    sides = [Padded(*map(axes.folded, side)) for side in sides]
    members = [_weighted_rows(side.weights) for side in sides]
    rows, columns = (each.sizes for each in members)
    is_full = axes.sizes[1:] == [1, 1] and shape.numel() - (rows * columns).sum() < overhead
    if is_full or not (rows.all() and columns.all()):
        return None

    shared, *own_groups = groups = _block_groups(rows, columns, overhead, grid)
    blocks, dtype = [], working_dtype(x, y)
    for side, clouds, own_side in zip(sides, members, own_groups, strict=True):
        with torch.device("cpu"):
            tables = tuple(
                clouds.table((torch.tensor(i)[:, None], torch.tensor(j))) for i, j in product(shared, own_side)
            )
        found = [Padded(points.to(dtype), weights) for points, weights in gathered(side, sent(tables, x.device))]
        blocks.append([found[start : start + len(own_side)] for start in range(0, len(found), len(own_side))])
    with full_precision(x.device):
        grids = (grid.blocks(method, xs, ys) for xs, ys in zip(*blocks, strict=True))
        values = torch.cat([torch.cat([torch.cat(row, 2) for row in each], 1) for each in grids])
    for dimension, axis in enumerate(groups):
        order = torch.tensor([item for group in axis for item in group], device="cpu").argsort()
        values = values.index_select(dimension, order.to(values.device))
    return axes.unfolded(values).contiguous()


def _weighted_rows(weights: Tensor) -> Members:
    """Each cloud's points of positive weight. It has none if its weights are not valid."""
    is_real = ((weights > 0) & ((weights >= 0) & weights.isfinite()).all(-1, keepdim=True)).cpu()
    sizes = is_real.sum(-1)
    return Members(is_real.flatten().nonzero()[:, 0], sizes.flatten().cumsum(0).view(sizes.shape) - sizes, sizes)


def _block_groups(rows: Tensor, columns: Tensor, overhead: float, grid: Grid) -> list[list[Group]]:
    """Along each of the three axes, from each cloud's number of points `(both, own)`."""
    most, own = grid.most if grid.is_wide else grid.most * tuning.NARROW_GROWTH, []
    for side, other in (rows, columns), (columns, rows):
        reach, lengths = min(float(other.sum(1).max()), most**0.5), listed(side.amax(0))
        own.append(size_groups(lengths, [1] * len(lengths), overhead / (reach * len(side)), most / reach))
    pairs = max(map(len, own[0])) * max(map(len, own[1]))
    return [size_groups(listed(rows.amax(1)), listed(columns.amax(1)), overhead / pairs, most / pairs), *own]
