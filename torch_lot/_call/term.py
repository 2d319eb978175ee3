"""What a solve gives to a loss: its term, its faults, and the ticks of a progress bar."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.autograd import Gradients, Scale
from torch_lot._runtime.records import select
from torch_lot._runtime.tuning import LARGEST_EXPONENT

# Told how many more iterations are done.
Tick = Callable[[int], object]


def unseen(iterations: int) -> None:
    """The tick of steps that are not the solve's own."""


class Fault(NamedTuple):
    """The batch `items` that have not converged for a `cause` that more iterations would not remove."""

    items: Tensor
    cause: str


def worth(potential: Tensor, rho: float) -> Tensor:
    """What a unit of weight adds to a dual objective: rho (1 - exp(-potential / rho)), or with no `rho` its limit."""
    return -rho * (-potential / rho).clamp(max=LARGEST_EXPONENT).expm1() if math.isfinite(rho) else potential


def _no_model() -> Tensor:
    raise RuntimeError("this objective has no second derivative")


class Term(NamedTuple):
    """A value in the widest float type, and how near its solves came to the stop rule.

    Attributes:
        converged, residual: like the value, these have an entry for each batch item.
        differentiate: adds a multiple of the value's gradient at the frozen plan to the `Gradients`.
        model: the value up to a constant, with its second derivatives, if the solver knows them.
    """

    value: Tensor
    converged: Tensor
    residual: Tensor
    differentiate: Callable[[Gradients, Scale], None]
    faults: tuple[Fault, ...] = ()
    model: Callable[[], Tensor] = _no_model

    def with_faults(self, faults: tuple[Fault, ...]) -> "Term":
        converged = self.converged
        for items, _ in faults:
            converged = converged & ~items
        return self._replace(converged=converged, faults=self.faults + faults)

    def debiased(self, own_x: "Term", own_y: "Term", noise: Tensor | None) -> "Term":
        """L(x, y) - L(x, x) / 2 - L(y, y) / 2. Below zero by no more than any `noise`, it is 0, with its gradient."""

        def differentiate(gradients: Gradients, scale: Scale) -> None:
            self.differentiate(gradients, scale)
            half = scale / -2
            own_x.differentiate(gradients, half)
            own_y.differentiate(gradients, half)

        def model() -> Tensor:
            return self.model() - (own_x.model() + own_y.model()) / 2

        value = self.value.sub(own_x.value + own_y.value, alpha=0.5)
        if noise is not None:
            value = value.where(value < -noise.view(value.shape), value.relu())
        converged = self.converged & own_x.converged & own_y.converged
        residual = self.residual.maximum(own_x.residual).maximum(own_y.residual)
        return Term(value, converged, residual, differentiate, self.faults + own_x.faults + own_y.faults, model)

    def where(self, mask: Tensor, other: "Term") -> "Term":
        """This term for the batch items in `mask`, and `other` for the rest."""
        items = mask[..., None, None]

        def differentiate(gradients: Gradients, scale: Scale) -> None:
            self.differentiate(gradients, scale * items)
            other.differentiate(gradients, scale * ~items)

        value, converged, residual = select(mask, self[:3], other[:3])
        sides = (self, mask), (other, ~mask)
        faults = tuple(Fault(each.items & kept, each.cause) for term, kept in sides for each in term.faults)
        return Term(value, converged, residual, differentiate, faults, lambda: self.model().where(mask, other.model()))


class NeedsFloat64(Exception):
    """Raised for `stages.run` to solve again in float64."""


def unresolved(items: Tensor, dtype: torch.dtype) -> Fault:
    cause = (
        f"cannot resolve this problem in {dtype}: some costs are too large beside the differences "
        "that decide the plan. Use float64, raise epsilon, or bring outliers and class coordinates nearer."
    )
    return Fault(items, cause)


def progress_of(title: str, is_shown: bool) -> AbstractContextManager[Tick]:
    """Gives a function that advances the progress bar, if any."""
    return _progress_bar(title) if is_shown else nullcontext(unseen)


@contextmanager
def _progress_bar(title: str) -> Iterator[Tick]:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:  # torch.hub installs no requirements
        raise ImportError("progress=True needs tqdm: run `pip install tqdm`, or pass progress=False.") from error
    with tqdm(desc=title) as bar:
        yield bar.update
