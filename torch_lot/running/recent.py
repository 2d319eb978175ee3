"""Where a stream is now, by its last few batches; and the images of its points."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import mse_loss, pad, softshrink

from torch_lot._runtime.device import least_scale, point_tiles
from torch_lot._runtime.records import with_tensors
from torch_lot.running import tuning
from torch_lot.running.averages import Frame, Points
from torch_lot.running.slopes import maps_between
from torch_lot.running.state import State


class Place(NamedTuple):
    """Each class's `centres` and `scales`, and the variance of its centre, which is `noise` times that of a point."""

    centres: Tensor
    scales: Tensor
    noise: Tensor | float

    @staticmethod
    def of(frame: Frame) -> "Place":
        return Place(frame.centres.values, frame.scales, frame.centres.noise)

    def distances(self, other: "Place", shapes: Tensor) -> Tensor:
        """Squared, `(classes, 1)`: between the centres, between the scales, and between the `shapes`."""
        growth = self.scales - other.scales
        found = mse_loss(self.centres, other.centres, reduction="none").sum(-1, keepdim=True).addcmul_(growth, growth)
        for _, scales, noise in self, other:
            factor, value = (scales * noise, -1.0) if isinstance(noise, Tensor) else (scales, -noise)
            found.addcmul_(scales, factor, value=value)
        return found.addcmul_(self.scales * other.scales, shapes)


class Recent(NamedTuple):
    """A stream's recent points `z` in standard units, the `size` of the part that is not left out, and its `place`."""

    z: Tensor
    size: Tensor | int
    place: Place


def standardised(state: State, side: int, points: Points) -> Recent:
    """The points are too few for each class, so all classes move and grow alike from their last renewal."""
    floor = least_scale(points.rows.dtype)
    if points.labels is None:
        z = points.rows - (centre := points.rows.mean(0, keepdim=True))
        scale = torch.rsub(torch.linalg.vector_norm(z), floor, alpha=-(max(len(z) - 1, 1) ** -0.5)).view(1, 1)
        return Recent(z.div_(scale), len(z), Place(centre, scale, 1 / len(z)))
    frame, other = (state.sides[each].summary.frame for each in (side, 1 - side))
    # A class that has shown no spread takes that of the other side. One that has not come yet is left out.
    scales = frame.scales.where(frame.variances > 0, other.scales)
    is_known = pad(frame.centres.counts, (0, 0, 0, 1))[points.labels] > 1
    z = ((points.rows - points.each(frame.centres.values)) / points.each(scales)).clamp_(-tuning.FAR, tuning.FAR)
    count = is_known.sum().clamp_(min=1)
    centre = z.mul_(is_known).sum(0, keepdim=True).div_(count)
    scale = torch.linalg.vector_norm(z.sub_(centre).mul_(is_known)).div_(count.sqrt()).add_(floor)
    place = Place(torch.addcmul(frame.centres.values, scales, centre), scales * scale, frame.centres.noise)
    return Recent(z.div_(scale), count, place)


def images_of(state: State, side: int, z: Tensor, members: Tensor | None) -> Tensor:
    """Of a stream's recent points, in standard units."""
    pulls, shares = state.pulls, state.cells.shares(side, z, members)
    # A point's own mean is that of the others in its cell. With itself among them, it would be drawn inwards.
    weights = shares / (shares.sum(1, keepdim=True).add_(tuning.SMALL) - shares)
    sums = torch.addmm(pulls.anchors[1 - side], shares, z, beta=tuning.SMALL)
    images = torch.addcmul(z, z, (weights * shares).sum(0)[:, None]).addmm_(weights.T, sums, alpha=-1)
    main = shares.max(0)[1]
    for run in point_tiles(len(z), pulls.slopes.heads[0]):
        part = images[run]
        part.add_(pulls.slopes.times(part, main[run], state.cells.basis), alpha=2 * side - 1)
    return images.addmm_(shares.T, pulls.anchors[1 - side])


def with_radius_held(images: Tensor, recent: Recent, has_grown: Tensor | None) -> Tensor:
    """Between equal shapes, the mean of <image, point> is 1. What it lacks would shrink the model, so that is bounded.

    If both sides move, nothing holds their common scale, and the noise of the pulls inflates it. So once that
    `has_grown`, the images are no wider than their target: no step towards them can then widen either side.
    """
    overlap, size = images.view(-1) @ recent.z.view(-1), recent.size
    shortfall = torch.rsub(overlap, 1, alpha=1 / size) if isinstance(size, int) else 1 - overlap / size
    held = images.addcmul(recent.z, softshrink(shortfall, tuning.MOST_SHRINKING))
    if has_grown is None:
        return held
    width = torch.linalg.vector_norm(images).div_(size**0.5)
    return images.div_(width.clamp_(min=1)).where(has_grown, held)


def mapped(state: State, points: Points) -> Tensor:
    """The images of any points, by the last renewal's OT maps. They are differentiable in the points."""
    used, found = maps_between(state.x.summary, state.y.summary, is_tempered=True)
    maps = with_tensors(torch.zeros_like, state.pulls.slopes)._replace(shared=found.shared).without_shared_heads()
    maps.heads[used], maps.rest[used] = found.heads, found.rest
    places = tuple(Place.of(stream.summary.frame) for stream in state.sides)
    # Copies, since a later step would change what backward needs.
    cells, anchors, (x, y) = with_tensors(Tensor.clone, (state.cells, state.pulls.anchors, places))
    z, images = (points.rows - points.each(x.centres + state.origin)) / points.each(x.scales), []
    for run in point_tiles(max(len(z), 1), maps.heads[0]):
        part = Points(z[run], None if points.labels is None else points.labels[run])
        # A blend of cells would lose some of the variance between them.
        shares = cells.shares(0, part.rows, part.members(len(x.scales)), tuning.MAP_SHARPNESS)
        residuals = torch.addmm(part.rows, shares.T, anchors[0], alpha=-1)
        # Blending the two main cells' maps keeps the images continuous.
        weights, main = shares.topk(min(2, cells.centroids.shape[1]), 0)
        moves = (
            weight[:, None] * maps.times(residuals, each, cells.basis)
            for weight, each in zip(weights / weights.sum(0), main, strict=True)
        )
        images.append(sum(moves, shares.T @ anchors[1]))
    return torch.addcmul(points.each(y.centres + state.origin), points.each(y.scales), torch.cat(images))
