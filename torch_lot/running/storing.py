"""What a file gets of the state; and from that, or from an earlier release's, a whole state again."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lot._runtime.device import decomposed, point_tiles
from torch_lot._runtime.records import with_tensors
from torch_lot._runtime.sampling import draw, noise
from torch_lot.low_rank.tuning import TRACE
from torch_lot.running import tuning
from torch_lot.running.averages import Frame
from torch_lot.running.slopes import with_ridge
from torch_lot.running.state import Clock, State, Stream, shared_width
from torch_lot.running.summary import Blocks


def without_points(state: State) -> State:
    """With empty memories. The mean and covariance of one or two points give them away too, so those cells and classes
    are as if they had had none. What needs no change is not copied."""

    def without(is_few: Tensor, record: Any) -> Any:
        def cleared(each: Tensor) -> Tensor:
            found = each.reshape(len(is_few), -1).masked_fill(is_few, 0).view(each.shape)
            return each if torch.equal(found, each) else found

        return with_tensors(cleared, record)

    sides, few = [], [stream.summary.means.counts < tuning.FEW for stream in state.sides]
    for (memory, own), is_few in zip(state.sides, few, strict=True):
        means, heads = without(is_few, (own.means, own.covariances.heads))
        frame = Frame._make((*without(own.frame.centres.counts < tuning.FEW, own.frame[:-1]), own.frame.scales))
        own = own._replace(frame=frame, means=means, covariances=own.covariances._replace(heads=heads))
        sides.append(Stream(with_tensors(torch.zeros_like, memory), own))
    cells = state.cells._replace(centroids=without(few[1], state.cells.centroids))
    pulls = state.pulls._replace(anchors=without(torch.cat(few), state.pulls.anchors))
    return state._replace(x=sides[0], y=sides[1], cells=cells, pulls=pulls)


def refill(state: State, side: int, seed: int) -> None:
    """Fill a stream's memory with draws from its Gaussians."""
    (memory, summary), basis = state.sides[side], state.cells.basis
    (count, d), (heads, shared, rest) = memory.rows.shape, summary.covariances
    own, pooled = (decomposed(torch.linalg.cholesky_ex, with_ridge(each.clone()))[0].mT for each in (heads, shared))
    spreads = Blocks(own, pooled, (rest / max(d - shared.shape[-1], 1)).sqrt()).without_shared_heads()
    uniform = noise(memory.rows.new_ones(d + 1), count, seed).to(rest.dtype)
    cells = draw(summary.masses.flatten() + TRACE, count, seed)[uniform[:, -1].argsort(stable=True)]
    memory.labels.copy_(cells // summary.masses.shape[1])
    for run in point_tiles(count, heads[0]):
        own, classes = cells[run], memory.labels[run]
        means = summary.means.values[own].where(summary.means.counts[own] > 0, summary.frame.centres.values[classes])
        offsets = spreads.times(torch.special.ndtri(uniform[run, :-1]), own, basis).nan_to_num_(0, 0, 0)
        memory.rows[run] = means.addcmul_(offsets, summary.frame.scales[classes])


def from_format_4(entries: dict[str, Any], prefix: str) -> dict[str, Any]:
    """Its basis had fewer directions. The new ones are any others, and get their share of the `rest`."""
    old = entries.get(f"{prefix}cells_basis", torch.empty(0))
    if not old.numel() or (added := shared_width(len(old)) - old.shape[1]) <= 0:
        return entries
    others = decomposed(torch.linalg.qr, torch.cat([old, noise(old.new_ones(added), len(old), 0)], 1).float())[0]
    found, outside = {"cells_basis": torch.cat([old, others[:, -added:].to(old.dtype)], 1)}, len(old) - old.shape[1]
    for name in "x_summary_covariances", "y_summary_covariances", "pulls_slopes", "pulls_critics":
        rest, shared = entries[f"{prefix}{name}_rest"], pad(entries[f"{prefix}{name}_shared"], (0, added, 0, added))
        is_total = "covariances" in name
        shared[0].diagonal()[-added:] = rest.mean() / (outside if is_total else 1)
        found |= {f"{name}_shared": shared, f"{name}_rest": rest * (1 - added / outside) if is_total else rest}
    return entries | {prefix + name: each for name, each in found.items()}


def from_format_3(old: dict[str, Tensor], state: State) -> Clock:
    """Fill a blank `state`, and return its clock. Streams were newest first, and Gaussians in standard units."""
    cells, clock = state.cells, Clock(steps=int(old["steps"]))
    cells.centroids.copy_(old["components.centroids"])
    cells.temperature.copy_(old["y.summary.rule.temperature"])
    if cells.basis.numel():
        cells.basis.copy_(old["components.basis"][:, : cells.basis.shape[1]])
    for side, name in enumerate("xy"):
        if f"{name}.summary.centre" not in old:  # only a target was fitted
            continue
        (memory, summary), seen = state.sides[side], int(old[f"{name}.seen"])
        own = {key.removeprefix(f"{name}.summary."): each for key, each in old.items()}
        memory.rows.copy_(old[f"{name}.rows"].flip(0).roll(seen, 0))
        setattr(clock, f"seen_{name}", seen)
        setattr(clock, f"taken_{name}", int(old[f"{name}.summarised"]))
        cells.prices[side] = own["rule.prices"] * own["rule.temperature"] / cells.temperature
        counts, total, heads = own["counts"], own["counts"].sum(), own["scatters"] / own["counts"][:, None]
        shared, rest, width = own["scatters"].sum(0) / total, 0 * counts, summary.covariances.shared.shape[-1]
        if cells.basis.numel():
            shared = own["tails.covariance"][:width, :width]
            rest = (own["tails.rest"] + own["tails.covariance"].diagonal()[width:].sum()) * own["tails.spreads"]
        frame = (own["centre"], total, 1 / total), own["scale"].square(), total, own["scale"]
        means = torch.addcmul(own["centre"], own["scale"], own["means"]), counts, 1 / counts.clamp(min=1)
        with_tensors(Tensor.copy_, summary, (frame, means, (heads, shared, rest[:, None]), counts, total, counts.T))
    clock.placed = clock.seen_y
    state.placed_scale.copy_(old["y.summary.scale"])
    if "slopes.distance" in old:
        state.pulls.renew(state.x.summary, state.y.summary, is_whole=True)
        with_tensors(lambda each: each.copy_(old["slopes.distance"]), (state.pulls.distances, state.pulls.classes))
        clock.renewed = clock.measured = int(old["renewed"]) + 1
    return clock
