"""A `Method` is a solver with its checked options. Each subject's folder has its own in `method.py`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import fields
from functools import lru_cache
from itertools import compress
from typing import Any, ClassVar, TypeVar

import torch

from torch_lot._backends import keops, library
from torch_lot._backends.gpu import launching
from torch_lot._call.inputs import Inputs
from torch_lot._call.options import Debias, SolverOptions
from torch_lot._call.term import Term, Tick
from torch_lot._runtime.checks import (
    broadcast,
    check_matrices,
    check_same_width,
    working_dtype,
)
from torch_lot._runtime.device import refuse_capture
from torch_lot._runtime.pool import pool_of
from torch_lot._runtime.tuning import TRACE_WEIGHT
from torch_lot.costs.adapted import Source, Sources, as_operator
from torch_lot.costs.ground import Clouds, is_built_in
from torch_lot.costs.norms import PNorm
from torch_lot.costs.on_points import CostFunction
from torch_lot.solution import Solution

_Method = TypeVar("_Method")
# How many dimensions follow the batch, in x, y, a and b.
TRAILING = 2, 2, 1, 1
Tensors = Sequence[Any]  # x, y, a and b, of which the weights may be None


class Method(SolverOptions, ABC):
    """A solver's checked options, with the steps that differ between solvers. Calls may share one: never change it."""

    TITLE: ClassVar[str]
    # Why the value has no second derivative in the weights, if it has none.
    WEIGHTS_OBSTACLE: ClassVar[str | None] = None
    # Only some methods have these options.
    process_group: Any = None
    is_split = False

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

    def may_be_empty(self, tensors: Tensors) -> list[bool]:
        """For x and y: whether it is in a batch with weights, and the other side may lose all its mass."""
        pairs = zip(self.rhos[::-1], tensors[2:], strict=True)
        return [self.process_group is None and rho < math.inf and getattr(side, "ndim", 0) > 1 for rho, side in pairs]

    def with_traces(self, tensors: Tensors) -> Tensors:
        """x, y, a and b, where an empty cloud that `may_be_empty` is the limit of a light one."""
        found = list(tensors)
        for side in compress((0, 1), self.may_be_empty(tensors)):
            is_empty = (tensors[2 + side] == 0).all(-1, keepdim=True)
            found[side] = tensors[side].where(~is_empty[..., None], 0)
            found[2 + side] = tensors[2 + side].to(working_dtype(tensors[2 + side])).where(~is_empty, TRACE_WEIGHT)
        return found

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
    parse: Any = _parse_once if _PLAIN.issuperset(map(type, keywords.values())) else _parse
    return parse(kind, **keywords)


def options_among(arguments: dict[str, Any], but_for: tuple[str, ...]) -> dict[str, Any]:
    """From the `locals()` of a public call, so that its signature alone lists its options."""
    named = {name: value for name, value in arguments.items() if name not in (*but_for, "solver_options")}
    return named | arguments.get("solver_options", {})


def sharing_errors(group: Any, near: Any) -> AbstractContextManager[None]:
    """Round a call's checks. Bad input on one process of a `group` must not leave the others waiting."""
    return nullcontext() if group is None else pool_of(group, near).sharing_errors()


def on_one_batch(tensors: Tensors) -> Tensors:
    """Checked tensors, broadcast to one batch shape."""
    pairs = [*zip(tensors, TRAILING, strict=True)]
    shapes = {tensor.shape[:-count] for tensor, count in pairs if tensor is not None}
    if len(shapes) == 1:
        return tensors
    batch = broadcast(*shapes)
    return [None if tensor is None else tensor.expand(batch + tensor.shape[-count:]) for tensor, count in pairs]
