"""The epsilon that a solve ends on, and the spread that its cooling starts from."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.device import least_scale
from torch_lot._runtime.numbers import Number, all_hold, as_numbers, as_tensor, at_least, at_most, where
from torch_lot.solvers.inputs import Inputs
from torch_lot.solvers.scales import fine_scale_of, require_precision, require_range, working_spread
from torch_lot.solvers.sinkhorn import tuning
from torch_lot.solvers.sinkhorn.problem import SinkhornProblem, offset_size, spread_of
from torch_lot.solvers.term import Fault
from torch_lot.solvers.tuning import DIGITS


class Temperature(NamedTuple):
    """`spreads` has one for each problem that was measured."""

    epsilon: Tensor
    spreads: list[Number]
    faults: tuple[Fault, ...]


def temperature_of(
    inputs: list[Inputs], problems: list[SinkhornProblem], given: float | None, is_symmetric: bool
) -> Temperature:
    """For a cross term, followed by its two self terms if it has any."""
    cross, may_sync = inputs[0], problems[0].options.may_sync
    count = 1 if is_symmetric and given is not None else len(inputs)
    measured = tuple(spread_of(inputs[k], problems[k], is_rough=given is not None) for k in range(count))
    spreads = as_numbers(measured, may_sync)
    require_range(cross, spreads[0])
    epsilon = _default(inputs, spreads, may_sync) if given is None else given
    faults: tuple[Fault, ...] = ()
    if cross.cost.is_opaque:
        # Its entries are exact as they are. But potentials from a far hotter stage would round the differences away.
        hottest = epsilon / (tuning.OPAQUE_DIGITS * torch.finfo(measured[0].dtype).eps)
        if cross.may_widen and cross.cost.matrix is not None:
            require_precision(cross, spreads[0], epsilon, DIGITS)
        spreads = [at_most(spread, hottest) for spread in spreads]
    else:
        size = spreads[0]
        if not cross.cost.is_factored:  # a norm is rounded before it is centred
            size = size + as_numbers((offset_size(problems[0], cross.a.shares, cross.b.shares),), may_sync)[0]
        faults = require_precision(cross, size, epsilon, DIGITS)
    return Temperature(as_tensor(epsilon, measured[0]), spreads, faults)


def _default(inputs: list[Inputs], whole: list[Number], may_sync: bool) -> Number:
    def working(k: int) -> Number:
        fine, reach = (
            each.squeeze(-1).to(inputs[k].valid.device) if isinstance(each, Tensor) else each
            for each in as_numbers(fine_scale_of(inputs[k], may_sync), may_sync)
        )
        # Beside forbidden pairs, too few may be left to measure a spread on.
        is_unknown = (whole[k] == torch.inf) & (fine == torch.inf)
        return where(is_unknown, reach / tuning.REACH_IN_SPREADS, working_spread(at_most(whole[k], limit), fine))

    dtype = inputs[0].a.shares.dtype
    limit = torch.finfo(dtype).max
    spread = working(0)
    for k in range(1, len(whole)):
        if not all_hold(may_sync, tuning.SELF_SPREAD * whole[k] <= spread)[0]:
            spread = at_least(spread, tuning.SELF_SPREAD * working(k))
    # Past these, dividing a cost by epsilon could overflow.
    is_usable = (spread > least_scale(dtype)) & (spread < limit ** (3 / 4))
    return tuning.DEFAULT_EPSILON * where(is_usable, spread, 1.0)
