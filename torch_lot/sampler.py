"""Pairs for flow matching, behind torchcfm's interface."""

import dataclasses
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torch_lot._call.labels import Labels, members_of_classes
from torch_lot._runtime.checks import (
    as_integer,
    as_number,
    check_choice,
    check_flag,
    check_matrices,
    check_same_width,
    check_tensor,
)
from torch_lot._runtime.device import point_tiles, require_memory, widest_float
from torch_lot._runtime.sampling import columns_of, distinct_pairs, pairs_by_rows
from torch_lot._runtime.storing import Stored
from torch_lot.assignment.matching import checked_options, match
from torch_lot.costs import tiling
from torch_lot.costs.ground import operator_between
from torch_lot.costs.norms import SQUARED
from torch_lot.functional import sinkhorn_solution
from torch_lot.low_rank.tuning import EMPTY
from torch_lot.sinkhorn.plan import SinkhornPlan
from torch_lot.solution import warn


class OTPlanSampler(Stored, kind="plan sampler"):
    """Pairs noise with data. Assign it to a torchcfm matcher's `ot_sampler`: it has that class's arguments and methods.

    Args:
        method: "exact" pairs by `match`, and uses every point once; if the batches differ in size, the smaller one's
            points repeat evenly. "sinkhorn" and "unbalanced" draw pairs from an entropic plan, with torch's generator.
            "partial" is "sinkhorn", since torchcfm's moves all the mass.
        reg, reg_m: the entropic plan's epsilon and, if it is unbalanced, its rho.
        normalize_cost: take those two in units of the largest cost.
        num_threads, warn: ignored. The threads are torch's, and a plan that has not converged always warns.
        within_labels: in `sample_plan_with_labels`, keep pairs within a class, as a conditional model needs. If only
            one side has labels, the other side's points are dealt out among its classes. A point with a negative label
            is left out.
        sweeps, seed: those of `match`.

    Example:
        >>> noise, images = OTPlanSampler().sample_plan(torch.randn(64, 3, 8, 8), torch.rand(64, 3, 8, 8))
    """

    def __init__(
        self,
        method: str = "exact",
        reg: float = 0.05,
        reg_m: float = 1.0,
        normalize_cost: bool = False,
        num_threads: int | str = 1,
        warn: bool = True,
        *,
        within_labels: bool = True,
        sweeps: int | None = None,
        seed: int = 0,
    ) -> None:
        check_choice("method", method, ["exact", "sinkhorn", "unbalanced", "partial"])
        check_flag("normalize_cost", normalize_cost)
        check_flag("within_labels", within_labels)
        self.method, self.normalize_cost, self.within_labels = method, normalize_cost, within_labels
        self.reg, self.reg_m = as_number("reg", reg, zero=method == "exact"), as_number("reg_m", reg_m, infinite=True)
        self.sweeps, self.seed = checked_options(sweeps, seed)

    def sample_plan(self, x0: Tensor, x1: Tensor, replace: bool = True) -> tuple[Tensor, Tensor]:
        """`x0` and `x1`, each `(batch, ...)`, reordered into pairs. Without `replace`, no pair is drawn twice."""
        return self.sample_plan_with_labels(x0, x1, replace=replace)[:2]

    def sample_plan_with_labels(
        self, x0: Tensor, x1: Tensor, y0: Any = None, y1: Any = None, replace: bool = True
    ) -> tuple[Tensor, Tensor, Tensor | None, Tensor | None]:
        """The same, followed by the labels `y0` and `y1` in their points' new order, or None."""
        points = _clouds(x0, x1)
        for name, given, own in ("y0", y0, x0), ("y1", y1, x1):
            if given is not None and len(given) != len(own):
                raise ValueError(f"{name} must have a label for each of the {len(own)} points, got {len(given)}")
        labels = self._classes(x0, x1, y0, y1)
        rows, columns = self._pairs(points, replace) if labels is None else self._within(labels, points, replace)
        return x0[rows], x1[columns], _taken(y0, rows), _taken(y1, columns)

    def sample_plan_with_scipy(self, x0: Tensor, x1: Tensor) -> tuple[Tensor, Tensor]:
        """`x0` as it is, and each point's partner in `x1` by `match`, whatever the `method`."""
        return x0, x1[match(*_clouds(x0, x1), sweeps=self.sweeps, seed=self.seed)]

    def get_map(self, x0: Tensor, x1: Tensor) -> Any:
        """The whole plan `(len(x0), len(x1))`, as a NumPy array. One whose mass is negligible is scaled to sum to 1."""
        points, like = _clouds(x0, x1), torch.empty(0, dtype=torch.float64, device="cpu")
        require_memory(len(x0) * len(x1), like, f"get_map of {len(x0):,} and {len(x1):,} points", "Use sample_plan.")
        if self.method == "exact":
            rows, columns = (side.cpu() for side in self._exact_pairs(points))
            return like.new_zeros(len(x0), len(x1)).index_put_((rows, columns), like.new_ones(()) / len(rows)).numpy()
        plan = self._entropic_plan(points)
        plan = plan if plan.row_mass.sum() >= EMPTY else dataclasses.replace(plan, row_mass=plan.chances())
        return plan.to_dense().cpu().double().numpy()

    def sample_map(self, pi: Any, batch_size: int, replace: bool = True) -> tuple[Any, Any]:
        """The rows and the columns `(batch_size,)` of pairs that are drawn from the plan `pi`, as NumPy arrays."""
        plan, count = torch.as_tensor(pi).detach().cpu(), as_integer("batch_size", batch_size)
        if plan.ndim != 2 or not (plan.min() >= 0 and 0 < plan.sum() < torch.inf):
            raise ValueError(f"pi must be a non-negative matrix with a finite, positive sum, got {pi!r:.80}")
        if replace:
            levels = torch.rand(2, count, dtype=torch.float64, device="cpu")
            rows, columns = pairs_by_rows((plan.sum(1), plan[0]), levels, plan.__getitem__)
        else:
            rows, columns = distinct_pairs((plan[run].log() for run in point_tiles(len(plan), plan[0])), count)
        return rows.numpy(), columns.numpy()

    def sample_trajectory(self, X: Tensor) -> Any:
        """The populations `X` `(batch, times, ...)` as a NumPy array, with each row made a path through their plans."""
        check_matrices(X=X)
        index, path = torch.arange(len(X), device=X.device), [X[:, 0]]
        for earlier, later in pairwise(X.unbind(1)):
            if self.method == "exact":
                index = self._exact_pairs(_clouds(earlier, later))[1][index]
            else:
                plan = self._entropic_plan(_clouds(earlier, later))
                levels = torch.rand(len(X), dtype=widest_float(X.device), device=X.device)
                index = columns_of(index, levels, plan.rows_at, plan.column_mass)
            path.append(later[index])
        return torch.stack(path, 1).detach().cpu().numpy()

    def _within(self, labels: Labels, points: tuple[Tensor, Tensor], replace: bool) -> tuple[Tensor, Tensor]:
        """Each class's pairs, in the order of the side whose points are all used."""
        side, device = int(self.method == "exact" and len(points[0]) < len(points[1])), points[0].device
        found = [torch.empty(2, 0, dtype=torch.long, device=device)]
        for name, members in members_of_classes(*labels).items():
            if len(members[side]) and not len(members[1 - side]):
                raise ValueError(
                    f"y{1 - side} must have every class of y{side}, got no point of class {name}. To pair across "
                    "classes, pass within_labels=False."
                )
            if len(members[side]):
                i, j = (each.to(device) for each in members)
                rows, columns = self._pairs((points[0][i], points[1][j]), replace, side)
                found.append(torch.stack([i[rows], j[columns]]))
        pairs = torch.cat(found, 1)
        rows, columns = pairs[:, pairs[side].argsort(stable=True)]
        return rows, columns

    def _pairs(self, points: tuple[Tensor, Tensor], replace: bool, side: int | None = None) -> tuple[Tensor, Tensor]:
        if self.method == "exact":
            return self._exact_pairs(points, side)
        plan, count = self._entropic_plan(points), len(points[0])
        if replace:
            return plan.sample(count)
        everyone, logs = torch.arange(count, device=points[0].device), plan.log_row_mass[:, None]
        bands = (plan.rows_at(everyone[run]).log_() + logs[run] for run in point_tiles(count, plan.column_mass))
        return distinct_pairs(bands, count)

    def _exact_pairs(self, points: tuple[Tensor, Tensor], side: int | None = None) -> tuple[Tensor, Tensor]:
        """A partner for each point of this `side`, or else of the larger."""
        side = int(len(points[0]) < len(points[1])) if side is None else side
        partners = match(points[side], points[1 - side], sweeps=self.sweeps, seed=self.seed)
        everyone = torch.arange(len(partners), device=partners.device)
        return (partners, everyone) if side else (everyone, partners)

    @torch.no_grad()
    def _entropic_plan(self, points: tuple[Tensor, Tensor]) -> SinkhornPlan:
        unit = 1.0
        if self.normalize_cost:
            x, y = (side.float() for side in points)
            cost = operator_between(SQUARED, x, y)
            largest = tiling.reduce(cost, lambda block, *_: block.amax(-1, True), x[:, :0], y[:, :0], torch.maximum)
            unit = float(largest.max().relu()) or unit
        rho = self.reg_m * unit if self.method == "unbalanced" else None
        plan = sinkhorn_solution(*points, epsilon=self.reg * unit, rho=rho, debias=False).plan
        assert isinstance(plan, SinkhornPlan)
        return plan

    def _classes(self, x0: Tensor, x1: Tensor, y0: Any, y1: Any) -> Labels | None:
        if not self.within_labels or (y0 is None and y1 is None):
            return None
        sides = [side for side in (y0, y1) if side is not None]
        if isinstance(sides[0][0], str | bytes):
            codes: dict[object, int] = {}
            sides = [[codes.setdefault(name, len(codes)) for name in side] for side in sides]
        given = torch.cat([torch.as_tensor(side).cpu() for side in sides])
        is_continuous = given.is_floating_point() and bool(given.frac().any())
        # Of one-hot rows, embeddings or real numbers, each distinct one is a class.
        if given.shape[1:].numel() > 1 or is_continuous:
            given = given.reshape(len(given), -1).unique(dim=0, return_inverse=True)[1]
        first, *others = given.flatten().split([len(side) for side in sides])
        if is_continuous and 2 * (first.bincount() == 1).sum() > len(first):
            warn(
                "within_labels=True leaves most points unpaired, since each has a label of its own. For a continuous "
                'condition, append it to the points: see "A continuous condition" in the recipes.',
                RuntimeWarning,
            )
        if others:
            return first, others[0]
        dealt = first[torch.arange(len(x0 if y0 is None else x1)) % len(first)]
        return (dealt, first) if y0 is None else (first, dealt)


def _clouds(x0: Tensor, x1: Tensor) -> tuple[Tensor, Tensor]:
    points = _rows("x0", x0), _rows("x1", x1)
    check_matrices(x0=points[0], x1=points[1])
    check_same_width(x0=points[0], x1=points[1])
    return points


def _rows(name: str, points: Tensor) -> Tensor:
    check_tensor(name, points)
    if points.ndim == 0:
        raise ValueError(f"{name} must have shape (batch, ...), got a scalar")
    return points.unsqueeze(-1).flatten(1)


def _taken(labels: Any, index: Tensor) -> Any:
    if labels is None:
        return None
    if isinstance(labels, list | tuple):
        return [labels[place] for place in index.tolist()]
    return labels[index.to(labels.device) if isinstance(labels, Tensor) else index.cpu().numpy()]
