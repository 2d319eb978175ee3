"""What the front end needs to know of one kind of solve."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import fields
from functools import lru_cache
from typing import Any, ClassVar, TypeVar

import torch

from torch_lot._backends import keops, library
from torch_lot._backends.gpu import launching
from torch_lot._call.inputs import Inputs
from torch_lot._call.options import Debias, SolverOptions
from torch_lot._call.term import Term, Tick
from torch_lot._runtime.checks import batch_shape, check_matrices, check_same_width, check_tensor
from torch_lot._runtime.device import refuse_capture
from torch_lot.costs.adapted import Source, Sources, as_operator
from torch_lot.costs.ground import Clouds, is_built_in
from torch_lot.costs.norms import PNorm
from torch_lot.costs.on_points import CostFunction
from torch_lot.solution import Solution

_Method = TypeVar("_Method", bound="Method")
# How many dimensions follow the batch, in x, y, a and b.
TRAILING = 2, 2, 1, 1
Tensors = Sequence[Any]  # x, y, a and b, of which the weights may be None


class Method(SolverOptions, ABC):
    """A solver's checked options, with the steps that differ between solvers. Calls may share one: never change it."""

    TITLE: ClassVar[str]
    # Why the value has no second derivative in the weights, if it has none.
    WEIGHTS_OBSTACLE: ClassVar[str | None] = None

    @abstractmethod
    def sources(self, *operands: Any) -> Sources:
        """The costs that the caller's `operands` stand for, after a check of their types and shapes."""

    def check(self, sources: Sources, shape: torch.Size, device: torch.device) -> None:
        """Raise if the options do not suit these costs, whose plan has this `shape`."""
        self.check_device(device, sources[0, 1])

    def check_device(self, device: torch.device, source: Source | None) -> None:
        check_backend(self.backend, device, source)
        if not may_be_captured(vars(self)):
            remedy = "Only the Triton kernels can be, or torch with tol=None; with no progress bar or process_group."
            refuse_capture(device, f"this call of {self.TITLE}", remedy)

    def second_order_obstacle(self) -> str | None:
        """Why the value has no second derivative, if it has none."""
        return None

    @abstractmethod
    def solve(self, problems: list[Inputs], tick: Tick) -> Any:
        """The solver's result, from a clean problem for each of the `sources`."""

    @abstractmethod
    def term(self, solved: Any) -> Term:
        """The loss, debiased if the options ask for that."""

    @abstractmethod
    def solution(self, solved: Any, term: Term, live: Inputs | None) -> tuple[Solution, Term]:
        """With `term`, and any fault that only the plan shows. The plan's gradients follow any `live` inputs."""


def check_backend(name: str, device: torch.device, source: Source | None) -> None:
    """Raise, with the cause and the remedy, if the backend of this name cannot work there, or on this `source`."""
    if (
        name == "keops"
        and source is not None
        and (source.calls_user if isinstance(source, Clouds) else source.is_opaque)
    ):
        raise ValueError(
            "backend='keops' needs a cost that KeOps can express (a built-in cost or a FactoredCost), got "
            f"{as_operator(source)!r}. Use backend='auto', which runs any cost on tiles."
        )
    for each, backend in ("keops", keops), ("native", library), ("triton", launching):
        if name == each:
            backend.require(device)


def may_be_captured(options: dict[str, Any]) -> bool:
    """Whether a step neither waits for the host nor leaves the current stream. A compiler can trace this."""
    is_fixed = options.get("tol", 0) is None and not options.get("progress") and options.get("process_group") is None
    return is_fixed and options.get("backend", "auto") in ("auto", "triton", "torch")


def checked_clouds(function: CostFunction, x: torch.Tensor, y: torch.Tensor, debias: Debias) -> Clouds:
    check_matrices(x=x, y=y)
    if debias or is_built_in(function):
        check_same_width(x=x, y=y)
    return Clouds(function, (x, y))


def check_debias(debias: object) -> None:
    if debias not in (True, False, "split"):
        error = ValueError if isinstance(debias, str) else TypeError
        raise error(f"debias must be True or False, or 'split', got {debias!r}")


def _parse(kind: Any, /, **keywords: Any) -> Any:
    known = [field.name for field in fields(kind)]
    for name, value in keywords.items():
        if name not in known:
            raise TypeError(f"got the unknown option {name}={value!r}; the solver takes {', '.join(known)}")
    return kind(**keywords)


_parse_once = lru_cache(typed=True)(_parse)
# Options of these types cannot change, and hold nothing of the caller's alive.
_PLAIN = {type(None), bool, int, float, str, PNorm}


def parsed(kind: type[_Method], keywords: dict[str, Any]) -> _Method:
    return (_parse_once if _PLAIN.issuperset(map(type, keywords.values())) else _parse)(kind, **keywords)


def on_one_batch(tensors: Tensors) -> list[Any]:
    """Broadcast to one batch shape, after a check that they are tensors whose batch shapes allow that."""
    check_matrices(x=tensors[0], y=tensors[1])
    shapes = {}
    for name, tensor, count in zip("xyab", tensors, TRAILING, strict=True):
        if tensor is not None:
            check_tensor(name, tensor)
            shapes[name] = tensor.shape[:-count]
    batch = batch_shape(shapes)
    pairs = zip(tensors, TRAILING, strict=True)
    return [None if tensor is None else tensor.expand(batch + tensor.shape[-count:]) for tensor, count in pairs]
