"""The loss that adapts a model to a domain without labels."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lot._call.labels import as_labels
from torch_lot._call.operator import loss_values
from torch_lot._call.options import BACKENDS
from torch_lot._runtime.checks import (
    as_integer,
    check_choice,
    check_flag,
    check_same_width,
    check_tensor,
    working_dtype,
)
from torch_lot._runtime.device import least_log_share
from torch_lot._runtime.precision import full_precision
from torch_lot._runtime.torch_private import uncompiled
from torch_lot.adaptation import tuning
from torch_lot.adaptation.joint import Counts, Domains, Labelled, joint_cost, products, variance_of
from torch_lot.running.batches import check_batches
from torch_lot.running.memory import Memory
from torch_lot.running.stateful import Stateful
from torch_lot.sinkhorn.method import SinkhornOnClouds

_REGRESSION = "To predict numbers, pass regression=True."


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
        regression: the labels are numbers to predict, and not classes.
        save_points: let `state_dict` and pickle store the remembered points, so that a run resumes bit for bit.
        backend: as in `SinkhornLoss`.

    Shape:
        source `(n, d)`, target `(m, d)`. To classify, logits `(m, classes)` and labels `(n,)` or `(n, classes)`; or one
        logit and labels of 0 and 1. To regress, labels `(n,)` or `(n, k)`, and predictions `(m,)` or `(m, k)` as the
        logits. The result is a scalar.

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
        regression: bool = False,
        save_points: bool = False,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.memory, self.dim, self.outputs, self.backend = memory, dim, outputs, backend
        self.regression, self.save_points = regression, save_points
        check_choice("backend", backend, BACKENDS)
        check_flag("regression", regression)
        check_flag("save_points", save_points)
        self.reset()

    def extra_repr(self) -> str:
        names = "memory", "dim", "outputs", "regression", "save_points", "backend"
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)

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

        Labels are as `cross_entropy` takes them, and a negative one leaves its point out. A batch that is not finite
        gives NaN, and is forgotten. A label that is out of range raises on the CPU, and gives NaN on a device.
        """
        check_batches(source=source, target=target)
        check_same_width(source=source, target=target)
        labels = as_labels("labels", labels)
        with full_precision(source.device, whole=True):
            sides, count = _checked(source, target, labels, logits, self.regression), len(target)
            if self.memory and self.training:
                sides = self._with_memory(sides, self.regression)
                count = min(max(self.memory, count), len(sides[1].features))
            value = joint_cost(sides[0], sides[1], count, self.regression, self._transport)
        return value * (tuning.REGRESSION_SHARE * variance_of(sides[0].outputs.detach())) if self.regression else value

    def _transport(self, rows: Tensor, columns: Tensor, weights: Tensor) -> Tensor:
        options = dict(epsilon=tuning.EPSILON, rho=tuning.RHO, cost=products, debias=False, backend=self.backend)
        return loss_values(SinkhornOnClouds, options, (rows, columns, weights, None))

    def _without_points(self) -> dict[str, Tensor]:
        return {name: torch.zeros_like(each) for name, each in self.named_buffers() if name not in ("width", "meaning")}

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
                f"logits must have the {counts.outputs} columns of the earlier batches, and regression its value, got "
                f"{outputs.shape[1]} and regression={is_regression}. Call reset() to start again."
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


def _checked(source: Tensor, target: Tensor, labels: Tensor, logits: Tensor, is_regression: bool) -> list[Labelled]:
    check_tensor("logits", logits)
    dtype, guesses = working_dtype(source, target, logits), logits[:, None] if logits.ndim == 1 else logits
    if logits.device != source.device:
        raise ValueError(f"logits must be on the device of the features, {source.device}, got {logits.device}")
    if guesses.ndim != 2 or len(guesses) != len(target) or not guesses.shape[1]:
        wanted = "outputs" if is_regression else "classes"
        raise ValueError(f"logits must have shape ({len(target)}, {wanted}), got {tuple(logits.shape)}")
    known, guesses, count = labels[:, None] if labels.ndim == 1 else labels, guesses.to(dtype), guesses.shape[1]
    is_index = not is_regression and (count == 1 or (labels.ndim == 1 and not labels.is_floating_point()))
    if known.shape != (len(source), 1 if is_index else count):
        indices = "" if is_regression or count == 1 else f"be integers of shape ({len(source)},) or "
        found = f"{labels.dtype} of shape {tuple(labels.shape)}"
        raise ValueError(f"labels must {indices}have shape ({len(source)}, {count}), got {found}")
    if not is_regression:
        known = _from_indices(known, count) if is_index else _probabilities(known.to(dtype))
        # One logit is that of class 1 against class 0. A class that a logit of -inf rules out costs a finite amount.
        guesses = pad(guesses, (int(count == 1), 0)).log_softmax(1).clamp(min=least_log_share(dtype))
    return [Labelled(source.to(dtype), known.to(source.device, dtype)), Labelled(target.to(dtype), guesses)]


def _from_indices(labels: Tensor, logits: int) -> Tensor:
    """One-hot rows, with zeros for an unlabelled point."""
    rows = labels == torch.arange(max(logits, 2), device=labels.device)
    is_right = rows.any(1, keepdim=True) | ((labels < 0) & (labels == labels.long()))
    if labels.is_cpu and not is_right.all():
        wanted = "0 or 1 with one logit" if logits == 1 else f"from 0 to {logits - 1}, one for each logit"
        raise ValueError(f"labels must be {wanted}, got {labels[~is_right][0].item():g}. {_REGRESSION}")
    return rows / is_right


def _probabilities(labels: Tensor) -> Tensor:
    totals = labels.sum(1, keepdim=True)
    is_right = (labels.amin(1, keepdim=True) >= 0) & (((totals - 1).abs() <= tuning.LABEL_ROUNDING) | (totals == 0))
    if labels.is_cpu and len(wrong := labels[~is_right[:, 0] & labels.isfinite().all(1)]):
        raise ValueError(f"labels must be probabilities that sum to 1, got {wrong[0].tolist()!r:.80}. {_REGRESSION}")
    return labels.where(is_right, torch.nan)
