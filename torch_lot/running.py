"""The loss that remembers: the mixture distance between two streams of batches."""

import zlib
from collections.abc import Callable, Iterable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torch_lot._backends.choice import automatic
from torch_lot._frontend import streaming
from torch_lot._frontend.outcome import progress_of
from torch_lot._runtime.autograd import Gradients, savable, wants_gradient
from torch_lot._runtime.checks import (
    as_integer,
    check_choice,
    check_flag,
    check_same_width,
    check_tensor,
    working_dtype,
)
from torch_lot._runtime.device import converted, point_tiles
from torch_lot._runtime.pool import ALONE, Pool, pool_of
from torch_lot._runtime.precision import full_precision
from torch_lot._runtime.records import flattened, rebuilt, with_tensors
from torch_lot._runtime.refusing import first_order_only
from torch_lot._runtime.storing import Stored
from torch_lot._runtime.torch_private import is_in_backward, is_traced, under_torch_func
from torch_lot.costs.ground import unit_rows
from torch_lot.solvers.options import DEFAULT_RANK
from torch_lot.solvers.running import streams, tuning
from torch_lot.solvers.running.streams import Options, State

# The version of the entries in a `state_dict`. Raise it when a field of `State` changes, and teach `_load` the step.
STATE_FORMAT = 1


def _moved(state: State, device: torch.device, dtype: torch.dtype) -> State:
    return with_tensors(lambda tensor: converted(tensor.clone(), device, dtype), state)


class RunningOTLoss(Stored, nn.Module, kind="running loss"):
    """The OT loss for small batches: it compares the two streams of batches, and not one batch with another.

    A loss on one small batch rewards a model for shrinking. This one keeps a low-rank plan from step to step, and
    estimates the distance of `LowRankOTLoss(rank, moments=2)` between the two populations. Like BatchNorm, it takes
    in each batch in train mode, and changes nothing in eval mode. Use one module for each pair of streams.

    Args:
        rank: the number of components.
        memory: how many of x's latest points count; of y, three times as many do. Keep it at least 32 times the rank.
        cost: "sqeuclidean" or "cosine".
        seed: fixes which points the components start from, and the sample that `fit` takes.
        process_group: in train mode, each process passes its own batches, and all hold the state of the pooled ones.
            The gradients suit `DistributedDataParallel`.

    Shape:
        x `(n, d)` and y `(m, d)` give a scalar. n and m may change from call to call.

    Example:
        >>> loss, model = RunningOTLoss(), torch.nn.Linear(8, 3)
        >>> for real in torch.rand(10, 32, 3):
        ...     loss(model(torch.randn(32, 8)), real).backward()
    """

    def __init__(
        self,
        rank: int = DEFAULT_RANK,
        *,
        memory: int = tuning.DEFAULT_MEMORY,
        cost: str = "sqeuclidean",
        seed: int = 0,
        process_group: Any = None,
    ) -> None:
        super().__init__()
        self.rank, self.memory, self.cost, self.seed, self.process_group = rank, memory, cost, seed, process_group
        self._checked_options()
        pool_of(process_group)
        # Not buffers: their shapes are unknown yet, `half()` would round them, and DDP would send them at each step.
        self._state: State | None = None

    def extra_repr(self) -> str:
        return f"rank={self.rank}, memory={self.memory}, cost={self.cost!r}, seed={self.seed}"

    def reset(self) -> None:
        """Forget both streams, and any fitted target."""
        self._state = None

    @torch.compiler.disable
    def forward(self, x: Tensor, y: Tensor | None = None) -> Tensor:
        """The distance between the streams. Its gradient moves each point of x, and of y, towards its image.

        With no y, the target stays as `fit` or earlier calls left it. A batch that is not finite gives NaN, and is
        forgotten.
        """
        pool, given = pool_of(self.process_group) if self.training else ALONE, [x] if y is None else [x, y]
        state, options, sizes = self._checked(pool, x, y)
        dtype = working_dtype(*given)
        with full_precision(x.device, whole=True):
            own = [self._rows(batch, dtype if state is None else state.y.rows.dtype) for batch in given]
            with torch.inference_mode() if x.is_cpu else torch.no_grad():  # the first makes small operations faster
                batches = own if pool.group is None else streaming.gathered(pool, own, sizes)
                step, valid = self._step(state, batches, y is not None and y.requires_grad, options)
            gradients, unit = Gradients(), 0.5 if self.cost == "cosine" else 1.0
            for side, (rows, images) in enumerate(zip(own, step.images, strict=False)):
                if wants_gradient(rows):
                    start = sum(each[side] for each in sizes[: dist.get_rank(pool.group)]) if pool.group else 0
                    # DistributedDataParallel divides by the number of processes.
                    factor = 2 * unit * pool.size / len(images)
                    gradients.add(rows, (rows.detach() - images[start : start + len(rows)]).mul_(factor))
            value = gradients.attach((step.value if unit == 1 else step.value * unit).to(dtype), savable(valid))
        if self.training:
            self._state = step.state
        return first_order_only(value, "through RunningOTLoss, whose maps move with the points")

    @torch.compiler.disable
    def fit(self, y: Tensor | Iterable[Any], *, progress: bool = False) -> "RunningOTLoss":
        """Take the target from a whole data set, in one pass, so that later calls need no y. Returns the loss.

        Args:
            y: a tensor `(n, d)`, or an iterable of such batches, in any order. Of a tuple or list, as a DataLoader
                gives, the first entry is taken. A uniform sample stands for more than 65,536 points, or for more than
                2^25 numbers. With a `process_group`, each process passes its own part.
            progress: count the points on a progress bar.
        """
        check_flag("progress", progress)
        (rank, memory, seed), pool = self._checked_options(), pool_of(self.process_group)
        least, place = tuning.TARGET_MEMORY * memory, dist.get_rank(pool.group) if pool.group else 0
        with torch.no_grad():
            try:
                with progress_of("RunningOTLoss.fit", progress) as tick:
                    rows, keys = streaming.drawn_from(y, least, (seed + place) % 2**64, tick)
                state = self._state_for("y", rows)
            except Exception as error:
                pool.agree(error)
                raise
            pool.agree({"the dimension and dtype of y": (rows.shape[1], rows.dtype)})
            if pool.group is not None:
                sizes = streaming.agreed_sizes(pool, rows.device, [len(rows), 0], 0)
                (keyed,) = streaming.gathered(pool, [torch.cat([rows, keys.to(rows)[:, None]], 1)], sizes)
                rows, _ = streaming.least_keyed(
                    keyed[:, :-1], keyed[:, -1], streaming.sample_size(rows.shape[1], least)
                )
            with full_precision(rows.device):
                rows = self._rows(rows, rows.dtype if state is None else state.y.rows.dtype)
                self._state = streams.fitted(state, rows, Options(rank, memory, seed, automatic([rows])))
        return self

    def map(self, z: Tensor) -> Tensor:
        """The images `(..., d)` in y's space of any points `(..., d)` in x's, differentiable in them alone.

        Under the cosine cost they are unit vectors.
        """
        check_tensor("z", z)
        state = self._state_for("z", z)
        if state is None or state.slopes is None:
            raise RuntimeError(
                "map needs a batch of x since the last fit or reset, got none. Call the loss in train mode."
            )
        maps = with_tensors(savable, state.maps) if wants_gradient(z) else state.maps
        with full_precision(z.device):
            rows = self._rows(z.reshape(-1, z.shape[-1]), state.y.rows.dtype)
            runs = point_tiles(max(len(rows), 1), maps.components.centroids)
            images = torch.cat([maps.of_points((rows[run] - maps.x.centre) / maps.x.scale) for run in runs])
            return self._rows(torch.addcmul(maps.y.centre, maps.y.scale, images), working_dtype(z)).view(z.shape)

    def _checked_options(self) -> tuple[int, int, int]:
        check_choice("cost", self.cost, ("sqeuclidean", "cosine"))
        return as_integer("rank", self.rank), as_integer("memory", self.memory), as_integer("seed", self.seed, 0)

    def _checked(self, pool: Pool, x: Tensor, y: Tensor | None) -> tuple[State | None, Options, list[list[int]]]:
        """With each process's numbers of points. Bad input on one raises on all, or the others would wait for it."""
        try:
            named = {"x": x} if y is None else {"x": x, "y": y}
            streaming.check_batches(**named)
            check_same_width(**named)
            state, numbers = self._state_for("x", x), self._checked_options()
            if y is None and state is None:
                raise ValueError("y must be given until the loss holds a target, got None. Pass y, or call fit(y).")
            self._refuse_repeated_calls()
        except Exception:
            if pool.group is not None and isinstance(x, Tensor):
                streaming.agreed_sizes(pool, x.device, None, 1)
            raise
        sizes = [[len(x), 0 if y is None else len(y)]]
        if pool.group is not None:
            dtype = working_dtype(*named.values()) if state is None else state.y.rows.dtype
            facts = numbers, self.cost, state and state.steps, x.shape[1], dtype, y is not None and (y.requires_grad,)
            sizes = streaming.agreed_sizes(pool, x.device, [*sizes[0], zlib.crc32(repr(facts).encode())], 1)
        return state, Options(*numbers, automatic([*named.values()])), sizes

    def _refuse_repeated_calls(self) -> None:
        if self.training and is_in_backward():
            raise RuntimeError(
                "RunningOTLoss cannot be called in train mode during backward, as activation checkpointing does: it "
                "would count the batch twice. Checkpoint the model alone, and call the loss outside."
            )
        if is_traced() or (self.training and under_torch_func()):
            raise RuntimeError(
                "RunningOTLoss changes its state, so it cannot be traced or, in train mode, put under a torch.func "
                "transform. Use backward or torch.autograd.grad."
            )

    def _state_for(self, name: str, points: Tensor) -> State | None:
        """The state on the device of these points, if it suits them and the options."""
        if (state := self._state) is None:
            return None
        assert state.components is not None
        length, dimension = state.y.rows.shape
        if points.shape[-1:] != (dimension,):
            raise ValueError(
                f"{name} must have the dimension of the earlier batches, {dimension}, got shape {tuple(points.shape)}. "
                "Call reset() to start again."
            )
        if (held := (len(state.components.g), length // tuning.TARGET_MEMORY)) != (self.rank, self.memory):
            raise ValueError(
                f"rank and memory must be those of the state, {held}, got {self.rank, self.memory}. Call reset() to "
                "start again."
            )
        return state if points.device == state.y.rows.device else _moved(state, points.device, state.y.rows.dtype)

    def _rows(self, points: Tensor, dtype: torch.dtype) -> Tensor:
        return unit_rows(points.to(dtype)) if self.cost == "cosine" else points.to(dtype)

    @staticmethod
    def _step(
        state: State | None, batches: list[Tensor], moves_y: bool, options: Options
    ) -> tuple[streams.Step, Tensor | None]:
        """The step, and whether the batches were finite; None if they are known to be.

        An accelerator is not waited for. It takes the step in any case, and keeps the old state if they were not.
        """
        valid = torch.linalg.vector_norm(torch.cat(batches)) < torch.inf
        is_read = valid.is_cpu or state is None or state.slopes is None
        if is_read and valid:
            return streams.step(state, batches, moves_y, options), None
        if is_read:
            return streams.Step(batches[0].new_zeros(()), batches, state), valid
        step = streams.step(state, [batch.where(valid, 0) for batch in batches], moves_y, options)
        kept = with_tensors(lambda new, old: new if new is old else new.where(valid, old), step.state, state)
        return step._replace(state=kept), valid

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "RunningOTLoss":
        """The state follows `to()`, but never below float32."""
        if self._state is not None:
            like = fn(self._state.y.rows.new_empty(0))
            dtype = like.dtype if like.dtype in (torch.float32, torch.float64) else self._state.y.rows.dtype
            self._state = _moved(self._state, like.device, dtype)
        return super()._apply(fn, recurse)

    def _entries(self) -> dict[str, Tensor]:
        fields = {"format": STATE_FORMAT, "is_cosine": self.cost == "cosine"} | flattened(self._state)
        return {name: torch.as_tensor(each, device=getattr(each, "device", "cpu")) for name, each in fields.items()}

    def _load(self, entries: dict[str, Tensor]) -> list[str]:
        """Returns the names of the entries that are not this module's."""
        if (version := int(entries.pop("format"))) > STATE_FORMAT:
            raise ValueError(f"it is in format {version}, and this release of torch_lot reads up to {STATE_FORMAT}")
        is_cosine = bool(entries.pop("is_cosine"))
        if entries and is_cosine != (self.cost == "cosine"):
            raise ValueError(f"it was stored under another cost than {self.cost!r}")
        self._state = rebuilt(State, entries) if any(name.startswith("y.") for name in entries) else None
        return list(entries)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update(
            {
                f"{prefix}state.{name}": each.clone(memory_format=torch.contiguous_format)
                for name, each in self._entries().items()
            }
        )

    def _load_from_state_dict(self, state_dict: Any, prefix: str, metadata: Any, strict: bool, *reports: Any) -> None:
        (missing, unexpected, errors), own, before = reports, f"{prefix}state.", self._state
        others = {key: value for key, value in state_dict.items() if not key.startswith(own)}
        super()._load_from_state_dict(others, prefix, metadata, strict, *reports)
        entries = {
            key.removeprefix(own): value.detach().clone() for key, value in state_dict.items() if key not in others
        }
        try:
            unexpected += [own + name for name in self._load(entries)]
            if self._state is not None:
                self._state_for("its points", self._state.y.rows)
        except KeyError as error:
            missing.append(own + error.args[0])
        except ValueError as error:
            self._state = before
            errors.append(f"The state of the RunningOTLoss at {prefix!r} cannot be loaded: {error}")

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_state": self._entries()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._load(dict(state["_state"]))
