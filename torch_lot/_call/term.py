"""What a solve gives to a loss."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.autograd import Gradients
from torch_lot._runtime.numbers import Number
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
        converged, residuals: these have a number for each batch item. As tensors, they are all of one shape.
        differentiate: adds `scale` times the value's gradient at the frozen plan to `gradients`. As a tensor,
            `scale` is `(..., 1, 1)`.
        model: the value up to a constant, with its second derivatives, if the solver knows them.
    """

    value: Tensor
    converged: Number
    residuals: tuple[Number, ...]
    differentiate: Callable[[Gradients, Number], None]
    faults: tuple[Fault, ...] = ()
    model: Callable[[], Tensor] = _no_model

    def with_faults(self, faults: tuple[Fault, ...]) -> "Term":
        converged = self.converged
        for items, _ in faults:
            converged = converged & ~(items.view(converged.shape) if isinstance(converged, Tensor) else items)
        return self._replace(converged=converged, faults=self.faults + faults) if faults else self

    def debiased(self, own_x: "Term", own_y: "Term", noise: Number | None) -> "Term":
        """L(x, y) - L(x, x) / 2 - L(y, y) / 2. With `noise`, it is `nonnegative`."""

        def differentiate(gradients: Gradients, scale: Number) -> None:
            self.differentiate(gradients, scale)
            half = scale / -2
            own_x.differentiate(gradients, half)
            own_y.differentiate(gradients, half)

        def model() -> Tensor:
            return self.model() - (own_x.model() + own_y.model()) / 2

        value = self.value.sub(own_x.value + own_y.value, alpha=0.5)
        converged = self.converged & own_x.converged & own_y.converged
        residuals = self.residuals + own_x.residuals + own_y.residuals
        term = Term(value, converged, residuals, differentiate, self.faults + own_x.faults + own_y.faults, model)
        return term if noise is None else term.nonnegative(noise)

    def nonnegative(self, noise: Number) -> "Term":
        """Below zero by no more than `noise`, the value is 0 and keeps its gradient."""
        value = self.value
        if not isinstance(noise, Tensor) and value.item() >= 0:
            return self
        is_negative = value < -(noise.view(value.shape) if isinstance(noise, Tensor) else noise)
        return self._replace(value=value.where(is_negative, value.relu()))

    def where(self, mask: Tensor, other: "Term") -> "Term":
        """This term for the batch items in `mask`, and `other` for the rest."""
        items = mask[..., None, None]

        def differentiate(gradients: Gradients, scale: Number) -> None:
            self.differentiate(gradients, scale * items)
            other.differentiate(gradients, scale * ~items)

        residuals = [each * items for each in self.residuals] + [each * ~items for each in other.residuals]
        value, converged = self.value.where(mask, other.value), (items & self.converged) | (~items & other.converged)
        sides = (self, mask), (other, ~mask)
        faults = tuple(Fault(each.items & kept, each.cause) for term, kept in sides for each in term.faults)
        return Term(
            value, converged, (*residuals,), differentiate, faults, lambda: self.model().where(mask, other.model())
        )


class NeedsFloat64(Exception):
    """Raised for the front end to solve again in float64."""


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
