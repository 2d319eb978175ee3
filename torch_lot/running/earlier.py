"""The state of release 0.3.0, which kept its streams newest first and its Gaussians in standard units."""

import torch
from torch import Tensor

from torch_lot._runtime.records import with_tensors
from torch_lot.running.state import Clock, State


def take_over(old: dict[str, Tensor], state: State) -> Clock:
    """Fill a blank `state` from the entries of that release, and return its clock."""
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
