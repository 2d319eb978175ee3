"""What the loops of one solve share."""

import math

import torch
from torch import Tensor

from torch_lot._runtime.numbers import Number, all_hold, any_holds, as_constant, as_numbers, as_tensor, ratio, where
from torch_lot.solvers.inputs import Inputs
from torch_lot.solvers.low_rank import tuning
from torch_lot.solvers.low_rank.mirror import delta
from torch_lot.solvers.low_rank.options import LowRankOptions
from torch_lot.solvers.low_rank.problem import LowRankProblem
from torch_lot.solvers.low_rank.walk import Components, Report, Walk, start_walk
from torch_lot.solvers.scales import require_precision, require_range
from torch_lot.solvers.term import Fault, Tick
from torch_lot.solvers.tuning import DIGITS, NOISE, ONE_SCALE


class Run:
    """A solve may take several walks, on several samples. They have one budget and one history.

    Attributes:
        spreads: the scale `(..., 1, 1)` of the centred cost; `spread` is the same as a number.
        noise: the rounding error of a sum of such costs.
        doomed: the batch items that will end as NaN, and so take as few steps as can be.
        is_deep: whether some batch item is known to have several scales.
        has_struggled: whether a projection of such a problem has used all its updates.
        fine: the spread among near pairs, once it is known.
        mean_cost: that of the independent plan, once the descent has begun.
        report: that of the walk's last iterate, once it has taken a step.
        records: for each step, with `history`, its objective, delta, step and epsilon.
    """

    def __init__(self, options: LowRankOptions, spreads: Tensor, doomed: Number, tick: Tick) -> None:
        self.options, self.doomed, self.tick = options, doomed, tick
        self.precision = NOISE * torch.finfo(spreads.dtype).eps
        self.patience = tuning.PATIENCE if options.may_sync else tuning.FIXED_PATIENCE
        # A fixed number of updates leaves errors that later steps repair.
        self.failed_error = tuning.FAILED if options.may_sync else torch.inf
        self.is_deep, self.has_struggled, self.iterations = False, False, 0
        self.records: list[Tensor] = []
        self.report: Report | None = None
        self.faults: tuple[Fault, ...] = ()
        self.mean_cost: Number = torch.inf
        self.fine: Number = torch.inf
        self.move_to(spreads)

    def move_to(self, spreads: Tensor) -> None:
        """Go on at this scale, and on its device."""
        self.spreads, (self.spread,) = spreads, self.numbers(spreads)
        self.noise = self.precision * self.spread
        self.doomed = self.doomed.to(spreads.device) if isinstance(self.doomed, Tensor) else self.doomed
        self.records = [row.to(spreads.device) for row in self.records]

    def fit_to(self, inputs: Inputs, whole_spread: Tensor, fine: Tensor) -> None:
        """Allow for a cost that has several scales."""
        whole, fine = self.numbers(whole_spread.to(fine.device), fine)
        self.fine = fine
        require_range(inputs, whole)
        digits = DIGITS if self.spreads.dtype == torch.float64 else tuning.FINE_DIGITS
        self.faults = require_precision(inputs, whole, fine, digits)
        self.is_deep = self.options.may_sync and any_holds(whole > ONE_SCALE * fine)

    def walk_from(self, problem: LowRankProblem, start: Components) -> Walk:
        self.report = None
        return problem.backend[start_walk](problem, start, self.spreads)

    def start(self, walk: Walk) -> Report:
        """Where a loop starts from. Its first step is a full one, and is compared with nothing."""
        report = self.report or walk.first_report()
        return report._replace(lagrangian=as_constant(torch.inf, report.mass), mean_gap=report.resolved_gap())

    def has_overshot(self, old: Report | None, new: Report) -> Number:
        """Whether an unguarded step has lost far more than its blur, which is at most log r temperatures a side.

        Q and R move at once. Where components tie, both can leave one in the same step, and so ruin a good plan.
        """
        if old is None or not (self.options.may_sync and self.options.balanced):
            return False
        blur = ratio(2 * math.log(self.options.rank), new.sharpness)
        return (new.lagrangian > old.lagrangian + blur + tuning.FAILED * self.spread) & (new.error <= tuning.FAILED)

    def numbers(self, *tensors: Tensor) -> list[Number]:
        return as_numbers(tensors, self.options.may_sync)

    def all_hold(self, *flags: Number) -> list[bool]:
        return all_hold(self.options.may_sync, *flags)

    def count(self) -> None:
        self.iterations += 1
        self.tick(1)

    def delta(self, walk: Walk, old: Report, step: Number) -> Number:
        """The paper's criterion, for the `step` from the walk's current iterate to its candidate."""
        (found,) = self.numbers(delta(walk.current.point, walk.candidate.point, as_tensor(step, self.spreads)))
        return where(old.lagrangian < torch.inf, found, torch.inf)

    def conclude_step(
        self, walk: Walk, old: Report, new: Report, step: Number, epsilon: Number, kept: Number
    ) -> Report:
        """Count a step, and move on to its candidate where that is `kept`. Returns the report of where the walk is."""
        self.count()
        if self.is_deep and not self.has_struggled:
            self.has_struggled = any_holds(new.effort >= self.patience)
        if self.options.history:
            numbers = new.lagrangian, self.delta(walk, old, step), step, epsilon
            row = torch.stack([as_tensor(number, self.spreads) for number in numbers])[..., 0, 0]
            last = self.records[-1] if self.records else torch.nan
            self.records.append(row.where(as_tensor(kept, self.spreads)[..., 0, 0], last))
        walk.keep(kept)
        self.report = new if kept is True else Report._make(where(kept, *pair) for pair in zip(new, old, strict=True))
        return self.report
