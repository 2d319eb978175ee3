"""A loss on a padded or broadcast batch, block by block: time and memory follow the real points, and the pairs."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_lot._call import stages, tuning
from torch_lot._call.inputs import plan_shape
from torch_lot._call.method import Method, Tensors, on_one_batch, parsed
from torch_lot._frontend.packing import Axes, Packed, packed, runs
from torch_lot._frontend.whole import METHODS, Call
from torch_lot._runtime.autograd import is_transformed, wants_gradient
from torch_lot._runtime.checks import broadcast, working_dtype
from torch_lot._runtime.curvature import with_constant_gradient, with_curvature
from torch_lot._runtime.device import converted, tile_entries
from torch_lot._runtime.precision import full_precision
from torch_lot._runtime.records import listed
from torch_lot._runtime.torch_private import uncompiled
from torch_lot._runtime.tuning import DIGITS, VALUE_DIGITS
from torch_lot.costs import ground
from torch_lot.low_rank.method import LowRankOnClouds
from torch_lot.sinkhorn.method import SinkhornOnBlocks, SinkhornOnClouds


def is_uneven(tensors: Tensors) -> bool:
    """Whether the call has a batch, and one that may be padded or broadcast."""
    x, y, a, b = tensors
    if not isinstance(x, Tensor) or not isinstance(y, Tensor):
        return False
    has_batch = x.ndim > 2 or y.ndim > 2 or getattr(a, "ndim", 1) > 1 or getattr(b, "ndim", 1) > 1
    return has_batch and (a is not None or b is not None or x.shape[:-2] != y.shape[:-2])


@uncompiled
def by_blocks(call: Call, tensors: Tensors) -> Tensor | None:
    """The values, or None if the batch is better solved whole, as one that is small, full or not well formed is."""
    (x, y, a, b), keywords = tensors, call.keywords
    if is_transformed() or keywords.get("process_group") is not None:
        return None
    method = parsed(METHODS[call.solver], keywords)
    shape = plan_shape(sources := method.sources(x, y), (a, b), method)
    if not _may_be_cut(method) or wants_gradient(a) or wants_gradient(b):
        return None
    (n, m), width, scale = shape[-2:], x.shape[-1], tile_entries(x.device)
    is_wide = n * m <= tuning.WIDE * width * (n + m)
    overhead = scale * tuning.BLOCK_OVERHEAD / (width + tuning.SOLVED_ENTRY)
    if shape.numel() < overhead or not (is_wide or isinstance(method, SinkhornOnClouds)):
        return None
    method.check(sources, shape, x.device)

    sides = [_with_weights(*side, len(shape) - 2) for side in ((x, a), (y, b))]
    axes = Axes.of(*(weights.shape[:-1] for _, weights in sides))
    sides = [(axes.folded(points), axes.folded(weights)) for points, weights in sides]
    rows, columns = (_counts(weights) for _, weights in sides)
    if not (rows.all() and columns.all()):
        return None
    if axes.sizes[1:] == [1, 1] and shape.numel() - (rows * columns).sum() < overhead:
        return None

    blocks = _Blocks(method, keywords, is_wide, scale * tuning.BLOCK_TILES)
    with full_precision(x.device):
        value = axes.unfolded(blocks.values(sides, (rows, columns), overhead, working_dtype(x, y)))
    if not value.requires_grad:
        return value.contiguous()
    return with_curvature(value.contiguous(), call.curvature([*map(wants_gradient, tensors)]), on_one_batch(tensors))


def _may_be_cut(method: Method) -> bool:
    """A user's cost, a warm start and a progress bar are all of the whole batch."""
    assert isinstance(method, SinkhornOnClouds | LowRankOnClouds)
    is_cold = isinstance(getattr(method, "init", ""), str)
    return method.may_sync and is_cold and not method.progress and ground.is_built_in(method.function)


def _with_weights(points: Tensor, weights: Tensor | None, dimensions: int) -> tuple[Tensor, Tensor]:
    """Both of one batch shape, of so many `dimensions`. The default weights sum to 1, which matters with `rho`."""
    if weights is None:
        weights = points.new_full(points.shape[-2:-1], 1 / points.shape[-2], dtype=working_dtype(points))
    batch = broadcast(points.shape[:-2], weights.shape[:-1], (1,) * dimensions)
    return with_constant_gradient(points).expand(*batch, -1, -1), weights.detach().expand(*batch, -1)


def _counts(weights: Tensor) -> Tensor:
    """On the host, each cloud's real points; 0 if its weights are not valid."""
    return ((weights > 0).sum(-1) * ((weights >= 0) & weights.isfinite()).all(-1)).cpu()


@dataclass
class _Blocks:
    """If the clouds are wide, their matrices of costs are the smaller. A block has about `most` entries."""

    method: Any
    keywords: dict[str, Any]
    is_wide: bool
    most: int

    def values(
        self, sides: list[tuple[Tensor, Tensor]], counts: tuple[Tensor, Tensor], overhead: float, dtype: torch.dtype
    ) -> Tensor:
        """Along the three axes."""
        most, own = self.most if self.is_wide else self.most * tuning.NARROW_GROWTH, []
        for side, other in counts, counts[::-1]:
            reach = min(float(other.sum(1).max()), most**0.5)
            lengths = listed(side.amax(0))
            own.append(runs(lengths, [1] * len(lengths), overhead / (reach * len(side)), most / reach))
        pairs = max(map(len, own[0])) * max(map(len, own[1]))
        shared = runs(listed(counts[0].amax(1)), listed(counts[1].amax(1)), overhead / pairs, most / pairs)
        xs, ys = (packed(*sides[k], counts[k], shared, own[k], dtype) for k in (0, 1))
        found = torch.cat([self._grid(*row) for row in zip(xs, ys, strict=True)])
        for dimension, axis in enumerate((shared, *own)):
            order = torch.tensor([item for run in axis for item in run], device="cpu").argsort()
            found = found.index_select(dimension, order.to(found.device))
        return found

    def _grid(self, xs: list[Packed], ys: list[Packed]) -> Tensor:
        """Every x against every y. At a fixed epsilon, a self term is the same for all of a cloud's partners."""
        method = self.method
        has_partners = any(len(side) > 1 or side[0].weights.shape[1] > 1 for side in (xs, ys))
        is_fixed = isinstance(method, SinkhornOnClouds) and method.epsilon is not None and method.balanced
        if has_partners and is_fixed and method.debias:
            rows, columns = ([(each, self._halved_self_term(each)) for each in side] for side in (xs, ys))
            blocks = [[self._debiased(*row, *column) for column in columns] for row in rows]
        else:
            blocks = [[self._block(x, y, self.keywords) for y in ys] for x in xs]
        return torch.cat([torch.cat(row, 2) for row in blocks], 1)

    def _halved_self_term(self, side: Packed) -> Tensor:
        each = Packed(*(tensor.flatten(0, 1).unsqueeze(1) for tensor in side))
        return self._block(each, each, self.keywords | {"debias": False}).view(side.weights.shape[:2]) / 2

    def _debiased(self, x: Packed, of_x: Tensor, y: Packed, of_y: Tensor) -> Tensor:
        cross = self._block(x, y, self.keywords | {"debias": False})
        value = cross - of_x.unsqueeze(2) - of_y.unsqueeze(1)
        # Three solves that are not made together cancel only to about their tolerance.
        is_sound = value > max(self.method.tolerance, tuning.CANCELLING) * cross
        return self._mended(value, ~is_sound, x, y, self.keywords)

    def _block(self, x: Packed, y: Packed, keywords: dict[str, Any]) -> Tensor:
        """The values `(both, x's own, y's own)`."""
        (shared, rows, n), (_, columns, m) = x.weights.shape, y.weights.shape
        if self.is_wide and isinstance(self.method, SinkhornOnClouds) and self.method.backend != "keops":
            costs = self._matrix(x.points.flatten(1, 2), y.points.flatten(1, 2))
            largest = costs.detach().amax((1, 2)).clamp(min=isinstance(self.method.function, ground.Cosine))
            if largest.isfinite().all():
                matrices = [costs.view(shared, rows, n, columns, m).transpose(2, 3).contiguous()]
                if keywords.get("debias", True):
                    matrices += [self._matrix(z.points, z.points).unsqueeze(axis) for z, axis in ((x, 2), (y, 1))]
                weights = x.weights.unsqueeze(2), y.weights.unsqueeze(1)
                value, _, solved = stages.run(SinkhornOnBlocks, keywords, matrices, weights)
                # A matrix is rounded before it is centred, where clouds are centred first.
                rounding = torch.finfo(costs.dtype).eps * largest.view(-1, 1, 1)
                is_sound = converted(solved.cross.fixed.epsilon[..., 0], costs.device, costs.dtype) > DIGITS * rounding
                return self._mended(value, ~(is_sound & (value.abs() > VALUE_DIGITS * rounding)), x, y, keywords)
        unsolved = x.points.new_zeros(shared, rows, columns)
        return self._mended(unsolved, unsolved == 0, x, y, keywords)

    def _matrix(self, x: Tensor, y: Tensor) -> Tensor:
        function = self.method.function
        return ground.operator_between(function, x, y).to_dense() if function == ground.SQUARED else function(x, y)

    def _mended(self, values: Tensor, is_open: Tensor, x: Packed, y: Packed, keywords: dict[str, Any]) -> Tensor:
        """With the open pairs solved on their clouds, a few at a time."""
        size = (x.weights.shape[-1] + y.weights.shape[-1]) * x.points.shape[-1]
        for pairs in is_open.nonzero().split(max(self.most // size, 1)):
            if len(pairs):
                shared, rows, columns = pairs.unbind(1)
                clouds, weights = ((u[shared, rows], v[shared, columns]) for u, v in zip(x, y, strict=True))
                found = stages.run(type(self.method), keywords, clouds, weights).value
                values = values.index_put((shared, rows, columns), found)
        return values
