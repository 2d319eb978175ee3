"""The passes that a backend may replace, and how a backend says which ones it does."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch_lot._runtime import sampling
from torch_lot._runtime.backend import Pass
from torch_lot.assignment import blocks
from torch_lot.costs import passes
from torch_lot.sinkhorn import gibbs, scales

PASSES = {
    # Any cost
    *(passes.centre, passes.stores, passes.stored, passes.multiplied_out, passes.product, passes.factor_cost),
    *(sampling.subsample, scales.fine_scale),
    # Gibbs matrices
    *(gibbs.log_sums, gibbs.gibbs_product, gibbs.row_means, gibbs.gibbs_cost),
    # Matching
    *(blocks.assign, blocks.group_points, blocks.solve_blocks),
}


@dataclass(frozen=True, eq=False)
class Backend:
    """
    Attributes:
        serves: whether it works on a type of device, such as "cuda".
        needs_core: whether it is left out where the compiled core cannot be used.
        replacements: its own version of some `PASSES`. Each may decline a call.
    """

    serves: Callable[[str], bool]
    needs_core: bool = False
    replacements: dict[Any, Any] = field(default_factory=dict)

    def replaces(self, twin: Pass) -> Callable[[Pass], Pass]:
        """A decorator, under which mypy holds the replacement to the signature of `twin`."""
        assert twin in PASSES, f"{twin.__name__} is not listed as a pass"
        return lambda replacement: self.replacements.setdefault(twin, replacement)
