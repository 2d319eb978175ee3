"""The loss that adapts a model to a domain without labels."""

from typing import Any

import torch
from torch import Tensor

from torch_lot._frontend.classes import as_labels
from torch_lot._frontend.entry import loss_values
from torch_lot._frontend.stateful import Stateful
from torch_lot._runtime.checks import as_integer, check_choice, check_same_width, check_tensor, working_dtype
from torch_lot._runtime.device import least_log_share
from torch_lot._runtime.precision import full_precision
from torch_lot._runtime.torch_private import uncompiled
from torch_lot.running.batches import check_batches
from torch_lot.solvers.adaptation import tuning
from torch_lot.solvers.adaptation.joint import Counts, Domains, Labelled, joint_factors, products, variance_of
from torch_lot.solvers.memory import Memory
from torch_lot.solvers.options import BACKENDS


class AdaptationLoss(Stateful[Domains], kind="adaptation loss"):
    """Adapts a model to a domain without labels. Add it to the source's cross-entropy or mean squared error.

    It is unbalanced transport between the two domains' features. A pair also pays for the model's loss on the target
    point, had it the source point's label. Classes may be missing or uneven, and features may have any scale. In train
    mode the plan also sees the points of the last few batches. In eval mode it sees the batches given, and changes
    nothing.

    Args:
        memory: how many points of each domain the plan sees, with the batch. 0 keeps no state.
        dim: the dimension of the features. With it the state has its shapes from the start, as tools that load or
            average a checkpoint in place need.
        outputs: how many numbers are remembered of each prediction. A regression needs one for each of its outputs.
            Of more classes than this, the likeliest `outputs // 2` are kept.
        backend: as in `SinkhornLoss`.

    Shape:
        source `(n, d)`, target `(m, d)`. To classify, labels `(n,)` and logits `(m, classes)`. To regress, labels
        `(n,)` or `(n, k)`, and predictions `(m,)` or `(m, k)` as the logits. The result is a scalar.

    Example:
        >>> loss, encoder, head = AdaptationLoss(), torch.nn.Linear(8, 4), torch.nn.Linear(4, 3)
        >>> source, target, labels = encoder(torch.randn(16, 8)), encoder(torch.rand(16, 8)), torch.arange(16) % 3
        >>> supervised = torch.nn.functional.cross_entropy(head(source), labels)
        >>> (supervised + loss(source, target, labels, head(target))).backward()

    Fatras, Séjourné, Courty and Flamary, Unbalanced Minibatch Optimal Transport, 2021 (JUMBOT).
    """

    CLOCK = Counts

    def __init__(
        self,
        *,
        memory: int = tuning.DEFAULT_MEMORY,
        dim: int | None = None,
        outputs: int = tuning.DEFAULT_OUTPUTS,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.memory, self.dim, self.outputs, self.backend = memory, dim, outputs, backend
        check_choice("backend", backend, BACKENDS)
        self.reset()

    def extra_repr(self) -> str:
        return f"memory={self.memory}, dim={self.dim}, outputs={self.outputs}, backend={self.backend!r}"

    def reset(self) -> None:
        """Forget the earlier batches."""
        if as_integer("memory", self.memory, 0):
            super().reset()
        else:
            self._buffers.clear()

    reset_parameters = reset

    @uncompiled
    def forward(self, source: Tensor, target: Tensor, labels: Any, logits: Tensor) -> Tensor:
        """From each domain's features, the source's `labels`, and the model's `logits` for the target.

        Integer labels are classes, and float labels mean regression. A batch that is not finite gives NaN, and is
        forgotten. A label that is out of range raises on the CPU, and gives NaN on a device.
        """
        check_batches(source=source, target=target)
        check_same_width(source=source, target=target)
        labels = as_labels("labels", labels)
        with full_precision(source.device, whole=True):
            batches, is_regression = _checked(source, target, labels, logits), labels.is_floating_point()
            sides, count = batches, len(target)
            if self.memory and self.training:
                sides = self._with_memory(batches, is_regression)
                count = min(max(self.memory, count), len(sides[1].features))
            factors = joint_factors(sides[0], sides[1], count, is_regression)
            options = dict(epsilon=tuning.EPSILON, rho=tuning.RHO, cost=products, debias=False, backend=self.backend)
            value = loss_values("sinkhorn", (*factors, None, None), options)
        return value * (tuning.REGRESSION_SHARE * variance_of(sides[0].outputs)) if is_regression else value

    def _with_memory(self, batches: list[Labelled], is_regression: bool) -> list[Labelled]:
        """Each batch, followed by the points before it. The memory then takes the batches in."""
        (features, outputs), task = batches[0], (batches[0].outputs.shape[1], 1 + is_regression)
        if is_regression and task[0] > self.outputs:
            raise ValueError(f"outputs must be at least the {task[0]} of this regression, got {self.outputs}")
        self._refuse_to_lose_count(features.device)
        if not self._buffers:  # memory was 0
            self.reset()
        state, counts = self._held("source", features, features.dtype)
        if state.source.rows.shape != (self.memory, features.shape[1] + self.outputs):
            raise ValueError(
                f"memory and outputs must be those of the state, got {self!r}. Call reset() to start again."
            )
        if counts.source and (counts.outputs, counts.task) != task:
            raise ValueError(
                f"logits must have the {counts.outputs} columns of the earlier batches, and labels their type, got "
                f"{outputs.shape[1]} for {'regression' if is_regression else 'classes'}. Call reset() to start again."
            )
        seen = [counts.source, counts.target]
        found = [
            batch.followed_by(memory.latest(len(memory.rows) - len(batch.features), before)[0], self.memory)
            for batch, memory, before in zip(batches, state, seen, strict=True)
        ]
        with torch.no_grad():
            rows = [batch.summary(self.outputs, is_regression).to(state.source.rows.dtype) for batch in batches]
            valid = torch.cat(rows).isfinite().all()
            if counts.source or valid:
                for side, memory in enumerate(state):
                    seen[side] += memory.take_in(rows[side], None, seen[side], 0, valid)
                self._keep(state, Counts(seen[0], seen[1], *task), state.source.rows[:, : features.shape[1]])
        return found

    def _blank(self, dimension: int, like: Tensor) -> Domains:
        width = dimension + as_integer("outputs", self.outputs, 4)
        return Domains(
            Memory.blank(self.memory, width, like), Memory.blank(tuning.NEIGHBOURS * self.memory, width, like)
        )


def _checked(source: Tensor, target: Tensor, labels: Tensor, logits: Tensor) -> list[Labelled]:
    check_tensor("logits", logits)
    is_regression, dtype = labels.is_floating_point(), working_dtype(source, target, logits)
    if logits.device != source.device:
        raise ValueError(f"logits must be on the device of the features, {source.device}, got {logits.device}")
    guesses = logits[:, None] if is_regression and logits.ndim == 1 else logits
    if guesses.ndim != 2 or len(guesses) != len(target) or guesses.shape[1] < 2 - is_regression:
        wanted = "outputs" if is_regression else "classes), with at least 2 classes"
        raise ValueError(
            f"logits must have shape ({len(target)}, {wanted}{')' * is_regression}, got {tuple(logits.shape)}"
        )
    guesses, count = guesses.to(dtype), guesses.shape[1]
    if is_regression:
        known = labels[:, None] if labels.ndim == 1 else labels
        if known.shape != (len(source), count):
            raise ValueError(
                f"labels must have shape ({len(source)}, {count}), since float labels mean regression, got "
                f"{tuple(labels.shape)}. Classes are integers."
            )
    else:
        if labels.shape != (len(source),):
            raise ValueError(f"labels must have shape ({len(source)},), got {tuple(labels.shape)}")
        if labels.is_cpu and len(wrong := labels[(labels < 0) | (labels >= count)]):
            raise ValueError(f"labels must be from 0 to {count - 1}, one for each logit, got {int(wrong[0])}")
        known = labels.to(source.device)[:, None] == torch.arange(count, device=source.device)
        known = known / known.sum(1, keepdim=True)
        # A class that the model rules out, by a logit of -inf, costs a finite amount.
        guesses = guesses.log_softmax(1).clamp(min=least_log_share(dtype))
    return [Labelled(source.to(dtype), known.to(source.device, dtype)), Labelled(target.to(dtype), guesses)]
