"""The loss that remembers: the mixture distance between two streams of batches."""

import zlib
from collections.abc import Iterable
from dataclasses import astuple, replace
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_lot._backends.choice import automatic
from torch_lot._call.labels import as_pair
from torch_lot._call.options import DEFAULT_RANK
from torch_lot._call.term import progress_of
from torch_lot._runtime.autograd import Gradients, first_order_only, wants_gradient
from torch_lot._runtime.checks import (
    as_integer,
    check_choice,
    check_flag,
    check_same_width,
    check_tensor,
    working_dtype,
)
from torch_lot._runtime.device import keep_tiles_in_heap, require_memory
from torch_lot._runtime.pool import ALONE, Pool, pool_of
from torch_lot._runtime.precision import full_precision
from torch_lot._runtime.records import flattened
from torch_lot._runtime.torch_private import uncompiled
from torch_lot.costs.ground import unit_rows
from torch_lot.low_rank.tuning import COPIES
from torch_lot.running import batches as streaming
from torch_lot.running import storing, streams, tuning, validation
from torch_lot.running.averages import Points
from torch_lot.running.recent import mapped
from torch_lot.running.state import Clock, Options, State, blank
from torch_lot.running.stateful import StateCost, Stateful

_CURVED = "through RunningOTLoss, whose maps move with the points"


class RunningOTLoss(Stateful[State], kind="running loss"):
    """The OT loss for small batches: it compares the two streams of batches, and not one batch with another.

    A loss on one small batch rewards a model for shrinking. This one keeps a low-rank plan from step to step, and
    estimates the distance of `LowRankOTLoss(rank, moments=2)` between the two populations. Like BatchNorm, it takes
    in each batch in train mode. In eval mode it changes nothing, and its value is that of the batches given. Use one
    module for each pair of streams.

    Args:
        rank: the number of components. Classes share them out, and each has at least one.
        dim: the dimension of the points. With it the state has its shapes from the start, as tools that load or
            average a checkpoint in place need.
        classes: the number of classes, up to 1,000, if points have `labels`. Transport is then within each class.
        memory: how many of x's latest points count; of y, three times as many do. Keep it at least 32 times the rank.
        cost: "sqeuclidean" or "cosine".
        seed: fixes which points the components start from, and the sample that `fit` takes.
        process_group: in train mode, each process passes its own batches, and all hold the state of the pooled ones.
            The gradients suit `DistributedDataParallel`.
        save_points: let `state_dict` and pickle store the remembered points, so that a run resumes bit for bit.

    Shape:
        x `(n, d)` and y `(m, d)` give a scalar. n and m may change from call to call.

    Example:
        >>> loss, model = RunningOTLoss(), torch.nn.Linear(8, 3)
        >>> for real in torch.rand(10, 32, 3):
        ...     loss(model(torch.randn(32, 8)), real).backward()
    """

    CLOCK = Clock
    SIZES = "memory or rank"

    def __init__(
        self,
        rank: int = DEFAULT_RANK,
        *,
        dim: int | None = None,
        classes: int | None = None,
        memory: int = tuning.DEFAULT_MEMORY,
        cost: str = "sqeuclidean",
        seed: int = 0,
        process_group: Any = None,
        save_points: bool = False,
    ) -> None:
        super().__init__()
        self.rank, self.dim, self.classes, self.memory = rank, dim, classes, memory
        self.cost, self.seed, self.process_group = cost, seed, process_group
        self.save_points = save_points
        pool_of(process_group)
        check_flag("save_points", save_points)
        self.reset()

    def extra_repr(self) -> str:
        given = "".join(f"{name}={value}, " for name in ("dim", "classes") if (value := getattr(self, name)))
        return f"rank={self.rank}, {given}memory={self.memory}, cost={self.cost!r}, seed={self.seed}"

    @uncompiled
    def forward(self, x: Tensor, y: Tensor | None = None, *, labels: Any = None) -> Tensor:
        """The distance between the streams. Its gradient moves each point of x, and of y, towards its image.

        With no y, the target stays as `fit` or earlier calls left it. A batch that is not finite gives NaN, and is
        forgotten.

        Args:
            labels: with `classes`, the pair (of x, of y) of integers under that number; with no y, those of x alone.
                A negative label leaves its point out. One that is too large raises on the CPU, and gives NaN on a
                device.
        """
        pool, given = pool_of(self.process_group, x) if self.training else ALONE, [x] if y is None else [x, y]
        state, clock, labels, sizes = self._checked(pool, given, labels)
        keep_tiles_in_heap()
        with full_precision(x.device, whole=True):
            own, options = [self._rows(batch, state.origin.dtype) for batch in given], self._options(x)
            if not self.training:
                value = validation.distance(*map(Points, own, labels), held=(state, clock), options=options)
                value = (value / 2 if self.cost == "cosine" else value).to(working_dtype(*given))
                return first_order_only(value, _CURVED)
            with torch.inference_mode() if x.is_cpu else torch.no_grad():  # the first makes small operations faster
                batches = [*map(Points, own, labels)]
                if pool.group is not None:
                    shards = streaming.gathered(pool, [streaming.packed(*batch) for batch in batches], sizes)
                    batches = [streaming.unpacked(each, self.classes) for each in shards]
                moving = [each.requires_grad for each in given]
                value, found, valid = self._step(state, clock, batches, moving, options)
            # 0 / 0 puts NaN in the gradients too, where a gradient scaler looks for it.
            gradients, unit = Gradients(), 1.0 if valid is None else valid / valid
            unit = unit / 2 if self.cost == "cosine" else unit
            for side, (rows, pulls) in enumerate(zip(own, found, strict=False)):
                if wants_gradient(rows):
                    start = sum(each[side] for each in sizes[: dist.get_rank(pool.group)]) if pool.group else 0
                    # DistributedDataParallel divides by the number of processes.
                    gradients.add(rows, pulls[start : start + len(rows)] * (unit * (2 * pool.size / len(pulls))))
            value = gradients.attach((value * unit).to(working_dtype(*given)))
        return first_order_only(value, _CURVED)

    @uncompiled
    def fit(self, y: Tensor | Iterable[Any], *, labels: Any = None, progress: bool = False) -> "RunningOTLoss":
        """Start again with a whole data set as the target, in one pass, so that calls need no y. Returns the loss.

        Args:
            y: a tensor `(n, d)`, or an iterable of such batches, in any order. Of a tuple or list, as a DataLoader
                gives, the first entry is taken, and with `classes` the second as its labels. Larger data sets are
                subsampled to 65,536 points, or to 2^25 numbers. With a `process_group`, each process passes its part.
            labels: with `classes`, those of the tensor y.
            progress: count the points on a progress bar.
        """
        check_flag("progress", progress)
        _, memory, _, seed = self._numbers()
        pool = pool_of(self.process_group, y if isinstance(y, Tensor) else self.meaning)
        least, place = tuning.TARGET_MEMORY * memory, dist.get_rank(pool.group) if pool.group else 0
        with torch.no_grad():
            with pool.sharing_errors():
                with progress_of("RunningOTLoss.fit", progress) as tick:
                    batches = streaming.batches_of(y, labels, self.classes)
                    rows, keys = streaming.drawn_from(batches, least, (seed + place) % 2**64, tick)
                # A DataLoader gives batches on the host, wherever the loss is.
                rows = rows.to(pool.device_for(self.meaning.device)) if rows.is_cpu else rows
                like = self._state_for("y", streaming.unpacked(rows, self.classes).rows)[0].origin
            pool.agree({"the dimension and dtype of y": (rows.shape[1], rows.dtype)})
            if pool.group is not None:
                sizes = streaming.agreed_sizes(pool, rows.device, [len(rows), 0], 0)
                (keyed,) = streaming.gathered(pool, [streaming.packed(rows, keys.to(rows))], sizes)
                size = streaming.sample_size(rows.shape[1], least)
                rows, _ = streaming.least_keyed(keyed[:, :-1], keyed[:, -1], size)
            with full_precision(rows.device):
                state, clock = self._new(like.shape[1], like), Clock()
                rows, labels = streaming.unpacked(rows, self.classes)
                streams.fit(state, clock, Points(self._rows(rows, like.dtype), labels), self._options(rows))
                self._keep(state, clock, like)
        return self

    def map(self, z: Tensor, *, labels: Any = None) -> Tensor:
        """The images `(..., d)` in y's space of any points `(..., d)` in x's, differentiable in them alone.

        Under the cosine cost they are unit vectors. With `classes`, the points need `labels` `(...)`, and those of a
        class that either stream has not shown give NaN.
        """
        check_tensor("z", z)
        labels, (state, clock) = streaming.checked_labels("labels", labels, z, self.classes), self._state_for("z", z)
        if not clock.renewed:
            raise RuntimeError(
                "map needs a batch of x since the last fit or reset, got none. Call the loss in train mode."
            )
        with full_precision(z.device):
            rows = self._rows(z.reshape(-1, z.shape[-1]), state.origin.dtype)
            points = Points(rows, None if labels is None else labels.flatten().clamp(0, self._numbers()[2] - 1))
            images = mapped(state, points)
            if labels is not None:
                is_known = (labels.flatten() == points.labels)[:, None] & (streams.weights_of(state, points) > 0)
                images = images.where(is_known, torch.nan)
            return self._rows(images, working_dtype(z)).view(z.shape)

    def _numbers(self) -> tuple[int, int, int, int]:
        classes = 1 if self.classes is None else as_integer("classes", self.classes)
        if classes > tuning.MOST_CLASSES:
            raise ValueError(f"classes must be at most {tuning.MOST_CLASSES:,}, got {classes:,}")
        rank, memory = as_integer("rank", self.rank), as_integer("memory", self.memory)
        return rank, memory, classes, as_integer("seed", self.seed, 0)

    def _options(self, points: Tensor) -> Options:
        return Options(*self._numbers(), automatic([points]))

    def _state_cost(self) -> StateCost:
        check_choice("cost", self.cost, ("sqeuclidean", "cosine"))
        return StateCost.COSINE if self.cost == "cosine" else StateCost.SQUARED

    def _blank(self, dimension: int, like: Tensor) -> State:
        rank, memory, classes, _ = self._numbers()
        shares = COPIES * max(rank, classes) * tuning.TARGET_MEMORY * memory
        require_memory(shares if dimension else 0, like, f"{self!r}", "Lower memory or rank.")
        return blank(rank, memory, classes, dimension, like)

    def _checked(self, pool: Pool, given: list[Tensor], labels: Any) -> tuple[State, Clock, list[Any], list[list[int]]]:
        """With each process's numbers of points. Bad input on one raises on all, or the others would wait for it."""
        x, has_y = given[0], len(given) > 1
        try:
            named = dict(zip("xy", given, strict=False))
            streaming.check_batches(**named)
            check_same_width(**named)
            self._refuse_to_lose_count(x.device)
            both = as_pair(labels) if has_y and self.classes and labels is not None else (labels, labels)
            names = ("labels[0]", "labels[1]") if has_y and both[0] is not labels else ("labels", "labels")
            labels = [streaming.checked_labels(*each, self.classes) for each in zip(names, both, given, strict=False)]
            state, clock = self._state_for("x", *given)
            if not (has_y or clock.seen_y):
                raise ValueError("y must be given until the loss holds a target, got None. Pass y, or call fit(y).")
        except Exception:
            if pool.group is not None and isinstance(x, Tensor):
                streaming.agreed_sizes(pool, x.device, None, 1)
            raise
        sizes = [[len(x), len(given[1]) if has_y else 0]]
        if pool.group is not None:
            moving = [each.requires_grad for each in given]
            facts = self._numbers(), self.cost, clock, x.shape[1], state.origin.dtype, moving
            sizes = streaming.agreed_sizes(pool, x.device, [*sizes[0], zlib.crc32(repr(facts).encode())], 1)
        return state, clock, labels, sizes

    def _state_for(self, name: str, *points: Tensor) -> tuple[State, Clock]:
        state, clock = self._held(name, points[0], working_dtype(*points))
        rank, memory, classes, _ = self._numbers()
        if (*state.cells.centroids.shape[:2], len(state.x.memory.rows)) != (classes, max(rank // classes, 1), memory):
            raise ValueError(
                f"rank, classes and memory must be those of the state, got {self!r}. Call reset() to start again."
            )
        return state, clock

    def _rows(self, points: Tensor, dtype: torch.dtype) -> Tensor:
        rows = points.to(dtype).contiguous()
        return unit_rows(rows) if self.cost == "cosine" else rows

    def _step(
        self, state: State, clock: Clock, batches: list[Points], moving: list[bool], options: Options
    ) -> tuple[Tensor, list[Tensor], Tensor | None]:
        """The value, its gradients, and whether the batches were valid: None if they are known to be.

        An accelerator is not waited for. It takes the step in any case, and an invalid batch enters no memory.
        """
        size = torch.linalg.vector_norm(torch.cat([batch.rows for batch in batches]))
        valid: Any = size < torch.inf
        for side, (rows, labels) in enumerate(batches):
            if labels is not None and not labels.is_cpu:
                batches[side] = Points(rows, inside := labels.clamp(max=options.classes - 1))
                valid = valid & (labels == inside).all()
        if valid.is_cpu or not clock.steps:
            if not valid:
                return size, [batch.rows for batch in batches], valid
            valid = None
        value, gradients = streams.step(state, clock, batches, moving, valid, options)
        self._keep(state, clock, state.origin)
        return value, gradients, valid

    def _without_points(self) -> dict[str, Tensor]:
        found, clock = flattened(storing.without_points(self._record())), self._read_clock()
        # The draws that refill the memories must not count as new points.
        taken = replace(clock, taken_x=clock.seen_x, taken_y=clock.seen_y)
        return found | (
            {} if taken == clock else {"clock": torch.tensor(astuple(taken), device="cpu").to(self.clock.device)}
        )

    def _recover(self, clock: Clock, is_stale: bool) -> None:
        for side, seen in enumerate((clock.seen_x, clock.seen_y)):
            if seen and (is_stale or not self._record().sides[side].memory.rows.any()):
                with torch.no_grad():
                    storing.refill(self._record(), side, self._numbers()[3] + seen)

    def _take_over(self, entries: dict[str, Tensor]) -> None:
        """From the entries that release 0.3.0 stored."""
        if "y.rows" not in entries:
            self.reset()
        else:
            self._check_cost(entries["is_cosine"].view(1) + 1)
            rows = entries["y.rows"]
            held = len(entries["components.g"]), None, len(rows) // tuning.TARGET_MEMORY, self.dim and rows.shape[1]
            if held != (self.rank, self.classes, self.memory, self.dim):
                raise ValueError(f"rank, classes, memory and dim must be those of the state, {held}, got {self!r}")
            like = self.meaning.to(torch.promote_types(rows.dtype, self.meaning.dtype))
            entries = {name: each.to(like) if each.is_floating_point() else each for name, each in entries.items()}
            with torch.no_grad(), full_precision(like.device):
                state = self._new(rows.shape[1], like)
                self._keep(state, storing.from_format_3(entries, state), state.origin)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, metadata: Any, strict: bool, *reports: Any) -> None:
        if (old := f"{prefix}state.") + "format" not in state_dict:
            return super()._load_from_state_dict(
                storing.from_format_4(state_dict, prefix), prefix, metadata, strict, *reports
            )
        try:
            self._take_over({key[len(old) :]: each for key, each in state_dict.items() if key.startswith(old)})
        except (KeyError, ValueError) as error:
            reports[-1].append(f"the state at {old!r} cannot be loaded: {error!r}")

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"dim": None, "classes": None} | state)
        self._buffers = storing.from_format_4(self._buffers, "")
        if (entries := vars(self).pop("_state", None)) is not None:
            self._install(0, entries.get("y.rows", torch.empty(0)))
            self._take_over(entries)
