"""A loss that keeps its state as BatchNorm does: in buffers, which every framework saves, moves and averages."""

import operator
from collections.abc import Callable
from dataclasses import fields
from enum import IntEnum
from functools import lru_cache
from typing import Any, ClassVar, Generic, TypeVar

import torch
from torch import Tensor

from torch_lot._runtime.checks import as_integer, check_flag
from torch_lot._runtime.device import converted, is_capturing, require_memory
from torch_lot._runtime.records import flattened, listed, with_tensors
from torch_lot._runtime.storing import StoredModule
from torch_lot._runtime.torch_private import is_in_backward, is_replica, is_traced, under_torch_func, version_of

State = TypeVar("State", bound=tuple[Any, ...])
_WIDE = torch.float32, torch.float64


@lru_cache(maxsize=64)
def _on_device(numbers: tuple[int, ...], device: torch.device) -> Tensor:
    """Made there, since an upload is a wait."""
    found = torch.zeros(len(numbers), dtype=torch.long, device=device)
    for place, number in enumerate(numbers):
        if number:
            found[place].fill_(number)
    return found


def _aligned(tensor: Tensor) -> Tensor:
    return tensor.clone() if tensor.is_cpu and tensor.data_ptr() % 64 else tensor


class StateCost(IntEnum):
    """The cost under which a state was made. Files store these numbers."""

    SQUARED = 1
    COSINE = 2


class Stateful(StoredModule, Generic[State]):
    """The buffers are the tensors of a record, which a subclass makes in `_blank`; and three more.

    `clock` has the fields of the dataclass `CLOCK`. The host decides by them, and so keeps a copy. `width` has an entry
    for each dimension. `meaning` holds the `StateCost`, which shapes do not show; any other value tells
    that the buffers were allocated and never filled. Without `dim`, the record is empty until the first call.

    The record holds training points. Unless the loss is to `save_points`, a file gets zeros in their place.
    """

    CLOCK: ClassVar[Any]
    SIZES: ClassVar[str] = "memory"  # the options that the state grows with
    dim: int | None
    save_points: bool
    clock: Tensor
    width: Tensor
    meaning: Tensor

    def _blank(self, dimension: int, like: Tensor) -> State:
        raise NotImplementedError

    def _state_cost(self) -> StateCost:
        return StateCost.SQUARED

    def _without_points(self) -> dict[str, Tensor]:
        """What to store in place of the buffers from which a point could be read."""
        raise NotImplementedError

    def _recover(self, clock: Any, is_stale: bool) -> None:
        """After other code has written the buffers. If it `is_stale`, it has left any points as they were."""

    def _to_store(self) -> dict[str, Any]:
        check_flag("save_points", self.save_points)
        is_safe = self.save_points or not self._buffers or self.clock.is_meta or not len(self.width)
        with torch.no_grad():
            return self._buffers | ({} if is_safe else self._without_points())

    def reset(self) -> None:
        """Forget all that earlier calls have left."""
        like = getattr(self, "meaning", torch.empty(0))
        self._install(0 if self.dim is None else as_integer("dim", self.dim), like)

    reset_parameters = reset  # what FSDP calls after it has allocated a module

    def _new(self, dimension: int, like: Tensor) -> State:
        layout = self._blank(dimension, like.to("meta"))
        entries = sum(each.numel() for each in flattened(layout).values()) if dimension else 0
        require_memory(2 * entries, like, f"{self!r} in dimension {dimension}", f"Lower {self.SIZES}.")
        with torch.inference_mode(False):
            if dimension:
                return self._blank(dimension, like)
            return with_tensors(lambda each: like.new_empty(0, dtype=each.dtype), layout)

    def _install(self, dimension: int, like: Tensor, record: State | None = None) -> None:
        with torch.inference_mode(False):
            like = like.new_empty(0, dtype=like.dtype if like.dtype in _WIDE else torch.float32)
            for name, tensor in flattened(self._new(dimension, like) if record is None else record).items():
                self.register_buffer(name, tensor)
            self.register_buffer("clock", like.new_zeros(len(fields(self.CLOCK)), dtype=torch.long))
            self.register_buffer("width", like.new_zeros(dimension))
            self.register_buffer("meaning", like.new_full((1,), self._state_cost().value))
        self._known: list[Any] = []  # the clock's tensor, its version and its numbers

    def _held(self, name: str, points: Tensor, dtype: torch.dtype) -> tuple[State, Any]:
        """The record and the clock, on the device of these points. While the state is blank, the record is a new one
        of their dimension and `dtype`. Change it in place, and then `_keep` it."""
        if self.meaning.device != points.device or self.meaning.dtype not in _WIDE:
            with torch.inference_mode(False):
                self._apply(lambda each: each.to(points.device))
        clock, dimension = self._read_clock(), len(self.width)
        is_blank = not any(vars(clock).values())
        if points.shape[-1:] != (dimension,) and not (is_blank and self.dim is None):
            wanted = f"dim={dimension}" if self.dim else f"of the earlier batches, {dimension}"
            remedy = "" if self.dim else " Call reset() to start again."
            raise ValueError(f"{name} must have the dimension {wanted}, got shape {tuple(points.shape)}.{remedy}")
        like = self.meaning.to(torch.promote_types(dtype, self.meaning.dtype)) if is_blank else None
        if like is not None and (self.dim is None or like.dtype != self.meaning.dtype):
            return self._new(points.shape[-1], like), clock
        return self._record(), clock

    def _keep(self, record: State, clock: Any, like: Tensor) -> None:
        """`like` has the record's dimension, device and dtype."""
        if record is not self._record():
            self._install(like.shape[-1], like, record)
        values = [*vars(clock).values()]
        before = self._known[2] if self._known else [0] * len(values)
        self.clock.add_(_on_device(tuple(map(operator.sub, values, before)), self.clock.device))
        self._known[:] = self.clock, version_of(self.clock), values

    def _record(self) -> State:
        """Of the buffers as they are now: moving or loading a module can replace them."""
        held, record = vars(self).get("_kept") or ({}, None)
        if record is None or any(self._buffers[name] is not each for name, each in held.items()):
            layout = self._blank(0, torch.empty(0, device="meta"))
            with torch.inference_mode(False):  # a file's own memory may be unaligned, and BLAS then rounds otherwise
                held = {name: _aligned(self.get_buffer(name)) for name in flattened(layout)}
            self._buffers.update(held)
            each = iter(held.values())
            self._kept = held, (record := with_tensors(lambda _: next(each), layout))
        return record

    def _read_clock(self) -> Any:
        clock, known = self.clock, self._known
        if clock.is_cpu or not (known and known[0] is clock and known[1] == version_of(clock)):
            (meaning,), numbers = listed(self.meaning), listed(clock)
            before, known[:] = known[2:], (clock, version_of(clock), numbers)
            # Averaging rounds it, and a module that was only allocated has anything there.
            if not abs(meaning - self._state_cost()) < 1 / 8:
                if any(numbers) and meaning in tuple(StateCost):
                    self._check_cost(self.meaning)
                self.reset()
                return self.CLOCK()
            if before != [numbers]:
                self._recover(self.CLOCK(*numbers), is_stale=bool(before) and not self.save_points)
        return self.CLOCK(*known[2])

    def _check_cost(self, meaning: Tensor) -> None:
        if round(meaning.tolist()[0]) != self._state_cost():
            raise ValueError(
                f"the state was made under another cost than that of {self!r}. Call reset() to start again."
            )

    def _refuse_to_lose_count(self, device: torch.device) -> None:
        """Wherever a call would be repeated, replayed or made on a copy."""
        if is_traced() or (self.training and under_torch_func()):
            cause = (
                "be traced or, in train mode, put under a torch.func transform. Use backward or torch.autograd.grad."
            )
        elif is_capturing(device):
            cause = "be captured in a CUDA graph, which would replay one step for ever. Capture the model alone."
        elif self.training and is_in_backward():
            cause = "train during backward, as in checkpointing it would count the batch twice. Call it outside that."
        elif self.training and is_replica(self):
            cause = "train inside DataParallel, whose copies forget every batch. Call it on the gathered output."
        else:
            return
        raise RuntimeError(f"{type(self).__name__} changes its state, so it cannot {cause}")

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """The state follows `to()`, but never below float32."""

        def widened(tensor: Tensor) -> Tensor:
            if not (found := fn(tensor)).is_floating_point() or found.dtype in _WIDE:
                return found
            if tensor.dtype in _WIDE:
                return converted(tensor, found.device, tensor.dtype)
            return found.nan_to_num().float()  # a checkpoint was cast to half, and may have overflowed

        return super()._apply(widened, recurse)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        destination.update({prefix + name: each.detach() for name, each in self._to_store().items()})

    def _load_from_state_dict(self, state_dict: Any, prefix: str, metadata: Any, strict: bool, *reports: Any) -> None:
        own = {key[len(prefix) :]: each for key, each in state_dict.items() if key.startswith(prefix)}
        if isinstance(width := own.get("width"), Tensor) and "meaning" in own:
            try:
                if len(width) and not width.is_meta:
                    self._check_cost(own["meaning"])
            except ValueError as error:
                reports[-1].append(str(error))
                return
            like = self.meaning.to(torch.promote_types(width.dtype, self.meaning.dtype))
            if (len(width), like.dtype) != (len(self.width), self.meaning.dtype):
                self._install(self.dim or len(width), like)
            if not len(width):  # it was blank
                self.reset()
                own |= {name: each for name, each in self._buffers.items() if name in own}
        self._known = []
        own = {name: each.nan_to_num() if each.dtype == torch.half else each for name, each in own.items()}
        super()._load_from_state_dict(
            {prefix + name: each for name, each in own.items()}, prefix, metadata, strict, *reports
        )

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_known": [], "_kept": None, "_buffers": self._to_store()}
