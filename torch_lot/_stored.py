"""The one place that knows old pickles.

Release 0.1.0 (format 1) named classes by their paths, private ones included, and every format names functions by path.
`OldPathLoader` serves those paths when a pickle asks for one. `_upgraded` turns an old object's fields into today's.
"""

import sys
from collections.abc import Callable
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import torch

from torch_lot import solving
from torch_lot._backends.choice import automatic
from torch_lot._call.options import DEFAULT_TOL
from torch_lot._runtime.pool import Pool
from torch_lot._runtime.storing import ON_OPENING
from torch_lot.assignment.matching import match
from torch_lot.costs.norms import SQUARED
from torch_lot.costs.on_points import LazyCost
from torch_lot.costs.operators import DenseCost, FactoredCost, SquaredDistances
from torch_lot.low_rank.extension import Extension
from torch_lot.low_rank.factor import Factor
from torch_lot.low_rank.plan import LowRankPlan
from torch_lot.sampler import OTPlanSampler
from torch_lot.sinkhorn.plan import SinkhornPlan

Fields = dict[str, Any]


class _OldGibbs(tuple[Any, ...]):
    """Was a named tuple."""

    def __new__(cls, *fields: Any) -> Any:
        return fields


class _Swapped:
    """Wrapped the function of a transposed `LazyCost`."""

    function: Any


class _LessOffsets:
    """Wrapped the function of a `LazyCost` whose rows end on an offset."""

    function: Any


# The modules that a release had and this one lacks, with what stored files name in them.
_OLD_MODULES: dict[str, dict[str, Any]] = {
    "torch_lot._pool": {"Pool": Pool},
    "torch_lot.costs.dense": {"DenseCost": DenseCost},
    "torch_lot.costs.factored": {"FactoredCost": FactoredCost, "SquaredDistances": SquaredDistances},
    "torch_lot.costs.lazy": {"LazyCost": LazyCost, "_Swapped": _Swapped, "_LessOffsets": _LessOffsets},
    "torch_lot.costs.operator": {"Gibbs": _OldGibbs},
    "torch_lot.matching": {"match": match, "OTPlanSampler": OTPlanSampler},
    "torch_lot.solvers": {},
    "torch_lot.solvers.api": {name: getattr(solving, name) for name in solving.__all__},
    "torch_lot.solvers.low_rank": {},
    "torch_lot.solvers.low_rank.extension": {"Extension": Extension},
    "torch_lot.solvers.low_rank.factor": {"Factor": Factor},
    "torch_lot.solvers.low_rank.plan": {"LowRankPlan": LowRankPlan},
    "torch_lot.solvers.sinkhorn": {},
    "torch_lot.solvers.sinkhorn.plan": {"SinkhornPlan": SinkhornPlan},
}


class OldPathLoader(Loader):
    """A finder and loader for `sys.meta_path`. No old module exists until a pickle imports it."""

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(fullname, self, is_package=True) if fullname in _OLD_MODULES else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module).update(_OLD_MODULES[module.__name__])


def _upgraded(blank: object, state: Fields, version: int) -> Fields:
    """Today's fields for the object `blank`, from those that format `version` stored."""
    names = [cls.__name__ for cls in type(blank).__mro__ if cls.__module__.startswith("torch_lot.")]
    for steps in (_FROM_FORMAT_1, _FROM_FORMAT_2, {}, _FROM_FORMAT_4)[version - 1 :]:
        if (step := next((steps[name] for name in names if name in steps), None)) is not None:
            state = step(state)
    return state


def _with_backend(blank: object, state: Fields, version: int) -> Fields:
    """No backend is stored: a plan gets the fastest one of the machine that opens it."""
    mass = state.get("mass", state.get("row_mass"))
    return state if mass is None or not hasattr(blank, "solved_on") else state | {"solved_on": automatic([mass])}


def _renamed(**new_names: str | None) -> Callable[[Fields], Fields]:
    """Gives fields their new names, and drops those that have None."""
    return lambda state: {new: value for old, value in state.items() if (new := new_names.get(old, old)) is not None}


def _paired_cost(state: Fields) -> Fields:
    return _renamed(_left=None, _right=None, _uses_keops=None)(state) | {"tensors": (state["_left"], state["_right"])}


def _lazy_cost(state: Fields) -> Fields:
    function, is_swapped = state["_function"], False
    while isinstance(function, _Swapped | _LessOffsets):
        function, is_swapped = function.function, is_swapped != isinstance(function, _Swapped)
    state = _renamed(_function=None, _has_offsets="has_offsets")(_paired_cost(state))
    return state | {"function": function, "is_swapped": is_swapped}


def _extension(state: Fields) -> Fields:
    """`between` was a sketch, or `operator_between` with its cost bound."""
    between, origin, partners, bias = state["between"], state["origin"], state["partners"], state["bias"]
    cost = between.args[0] if hasattr(between, "args") else between
    if origin is not None and cost == SQUARED:
        # For z = a point less the origin, x's partners held the means of (z, 1, |z|^2) and y's of (-2 z, |z|^2, 1).
        means, squares = (
            (partners[..., :-2] / -2, partners[..., -2:-1])
            if state["side"]
            else (partners[..., :-2], partners[..., -1:])
        )
        variances = squares - torch.linalg.vector_norm(means, dim=-1, keepdim=True).square()
        partners, bias = means + origin, bias - state["sharpness"] * variances
    changed = {"cost": cost, "partners": partners, "is_factored": origin is not None, "bias": bias}
    return _renamed(between=None, origin=None)(state) | changed


def _adaptation(state: Fields) -> Fields:
    """Float labels meant regression, and the clock's last entry says whether any came."""
    clock = state["_buffers"].get("clock")
    return state | {"save_points": False, "regression": clock is not None and bool(clock[-1] == 2)}


_FROM_FORMAT_1: dict[str, Callable[[Fields], Fields]] = {
    "DenseCost": lambda state: _renamed(_matrix=None)(state) | {"tensors": (state["_matrix"],)},
    "FactoredCost": _paired_cost,
    "LazyCost": _lazy_cost,
    "LowRankOTLoss": lambda state: state | {"moments": 1, "_option_names": (*state["_option_names"], "moments")},
    "Extension": _extension,
    "Factor": _renamed(width=None),
    "LowRankPlan": _renamed(_factors="factors", _g="g_column", _multipliers="multipliers", _extensions="extensions"),
    "SinkhornPlan": _renamed(
        _cost="cost", _rows="rows", _columns="columns", _row_mass="row_mass", _column_mass="column_mass"
    ),
    "KernelPlan": _renamed(_left="left", _right="right"),
}
_FROM_FORMAT_2: dict[str, Callable[[Fields], Fields]] = {
    "OTPlanSampler": lambda state: {"method": "exact", "reg": 0.05, "reg_m": 1.0, "normalize_cost": False} | state
}
_FROM_FORMAT_4: dict[str, Callable[[Fields], Fields]] = {
    "AdaptationLoss": _adaptation,
    "LowRankGWLoss": lambda state: state | ({"tol": DEFAULT_TOL} if state["tol"] is None else {}),
    "RunningOTLoss": lambda state: state | {"save_points": False},
}
ON_OPENING.extend([_upgraded, _with_backend])
sys.meta_path.append(OldPathLoader())
