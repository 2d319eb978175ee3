"""The processes that share one problem. With no group, every method is the identity."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from torch_lot._runtime.autograd import gradient_only
from torch_lot._runtime.storing import Stored


@dataclass(frozen=True)
class Pool(Stored, kind="processes"):
    group: Any = None
    # NCCL exchanges objects on the current GPU, which before `set_device` is not the tensors'. -1 changes nothing.
    gpu: int = -1

    @property
    def size(self) -> int:
        return 1 if self.group is None else dist.get_world_size(self.group)

    def device_for(self, wanted: torch.device) -> torch.device:
        """`wanted`, unless it is the host and the group can exchange only a GPU's tensors."""
        if wanted.type != "cpu" or self.group is None or "cpu:" in dist.get_backend_config(self.group):
            return wanted
        return torch.device("cuda", torch.cuda.current_device())

    def sum(self, local: Tensor) -> Tensor:
        """The sum over processes. Its gradient is scaled by their number, which DDP's average undoes."""
        if self.group is None:
            return local
        total = _buffer_like(local).copy_(local.detach())
        dist.all_reduce(total, group=self.group)
        return total + self.size * gradient_only(local) if local.requires_grad else total

    def joint_sum(self, local: Tensor) -> Tensor:
        """The sum over processes that each go on to a loss of their own. Its gradient is that of all the losses."""
        return local if self.group is None else _JointSum.apply(local, self)

    def largest(self, local: Tensor) -> Tensor:
        if self.group is None:
            return local
        found = _buffer_like(local).copy_(local.detach())
        dist.all_reduce(found, dist.ReduceOp.MAX, group=self.group)
        return found

    def sum_all(self, *local: Tensor) -> tuple[Tensor, ...]:
        """The sum of each tensor, in one exchange."""
        return local if self.group is None else _unpacked(self.sum(_packed(local)), local)

    def gather(self, local: Tensor, dim: int) -> Tensor:
        """Every process's tensor, all of one shape, joined along `dim`."""
        if self.group is None:
            return local
        local = local.contiguous()
        parts = [_buffer_like(local) for _ in range(self.size)]
        dist.all_gather(parts, local, group=self.group)
        return torch.cat(parts, dim)

    def running_sum(self, local: Tensor) -> tuple[Tensor, Tensor]:
        """The sum over the processes of lower rank, and over all."""
        if self.group is None:
            return torch.zeros_like(local), local
        parts = self.gather(local[None], 0)
        return parts[: dist.get_rank(self.group)].sum(0), parts.sum(0)

    def first(self, *local: Tensor) -> tuple[Tensor, ...]:
        """The first process's tensors, so that processes that round differently still take the same decisions."""
        return local if self.group is None else _unpacked(self.gather(_packed(local)[None], 0)[0], local)

    def count(self, n: int, m: int) -> tuple[int, int]:
        """The numbers of points a side over all processes."""
        counts = [(n, m)] if self.group is None else self._exchange((n, m))
        return sum(n for n, _ in counts), sum(m for _, m in counts)

    @contextmanager
    def sharing_errors(self) -> Iterator[None]:
        """An error raises on the other processes too, when they next `agree`. Otherwise they would wait for ever."""
        try:
            yield
        except Exception as error:
            if self.group is not None:
                self._exchange(f"{type(error).__name__}: {error}")
            raise

    def agree(self, facts: dict[str, Any]) -> None:
        """Raise on every process if one has met an error in its input, or if their `facts` differ."""
        if self.group is None:
            return
        reports = self._exchange(facts)
        for rank, report in enumerate(reports):
            if isinstance(report, str):
                raise ValueError(f"process {rank} of process_group got bad input. {report}")
        for name in facts:
            seen = [report[name] for report in reports]
            if any(value != seen[0] for value in seen):
                raise ValueError(f"{name} must be the same on every process of process_group, got {seen}")

    def _exchange(self, report: object) -> list[Any]:
        reports: list[Any] = [None] * self.size
        with torch.cuda.device(self.gpu):
            dist.all_gather_object(reports, report, group=self.group)
        return reports


class _JointSum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, local: Tensor, pool: Pool) -> Tensor:
        ctx.pool = pool
        return pool.sum(local.detach())

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        return ctx.pool.joint_sum(upstream), None


def _buffer_like(tensor: Tensor) -> Tensor:
    """Collectives write from other threads, which may not touch a tensor made in inference mode."""
    with torch.inference_mode(False):
        return torch.empty(tensor.shape, dtype=tensor.dtype, device=tensor.device)


def _packed(tensors: tuple[Tensor, ...]) -> Tensor:
    return parameters_to_vector(tensor.contiguous() for tensor in tensors)


def _unpacked(packed: Tensor, like: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    parts = packed.split([tensor.numel() for tensor in like])
    return tuple(part.view(tensor.shape).to(tensor.dtype) for part, tensor in zip(parts, like, strict=True))


ALONE = Pool()


def pool_of(group: Any, near: Any = None) -> Pool:
    """`near` is an input of the call, not yet checked."""
    if group is not None and not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
        raise TypeError(f"process_group must be a torch.distributed.ProcessGroup or None, got {group!r}")
    return ALONE if group is None else Pool(group, near.device.index if getattr(near, "is_cuda", False) else -1)
