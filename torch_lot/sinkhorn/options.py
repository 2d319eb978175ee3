"""Sinkhorn's options, and the schedule that they give every backend."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch

from torch_lot._call.options import SolverOptions
from torch_lot._runtime.checks import as_number
from torch_lot._runtime.tuning import NOISE
from torch_lot.sinkhorn import tuning


class Schedule(NamedTuple):
    """Within `budget` iterations, bring the marginals' L1 error to `tolerance`; then go on for a while towards `goal`.

    Attributes:
        polished_goal: the goal of a problem whose potentials are wanted too.
        most_stages: of the annealing. Each ends at the `rough` error, or if there are many at the `deep` one.
        self_budget: the budget of a symmetric problem.
    """

    tolerance: float
    goal: float
    polished_goal: float
    budget: int
    most_stages: int
    rough: float
    deep: float
    self_budget: int


@dataclass(kw_only=True)
class SinkhornOptions(SolverOptions):
    """See `solve_sinkhorn` for what each one means."""

    CEILING = 5000
    FIXED_BUDGET = 100

    epsilon: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.epsilon is not None:
            self.epsilon = as_number("epsilon", self.epsilon)
        self.schedules = {
            torch.float32: self._schedule(torch.finfo(torch.float32).eps, tuning.POLISH),
            torch.float64: self._schedule(torch.finfo(torch.float64).eps, tuning.FLOAT64_POLISH),
        }

    def _schedule(self, precision: float, polish: float) -> Schedule:
        tolerance, budget = self.tolerance, min(self.budget, 2**30)
        goal, polished = (
            min(tolerance, max(share * tolerance, NOISE * precision)) for share in (tuning.MARGIN, polish)
        )
        stages = int(tuning.ANNEALING_BUDGET * budget) // tuning.LEAST_STAGE
        rough = max(tuning.STAGE_ERROR, tolerance)
        return Schedule(
            tolerance=tolerance,
            goal=goal,
            polished_goal=polished,
            budget=budget,
            most_stages=stages if self.may_sync else min(stages, tuning.ROUGH_STAGES),
            rough=rough,
            deep=min(rough, max(goal, tuning.DEEP_STAGE_ERROR)),
            self_budget=min(budget, tuning.SELF_ITERATIONS - int(math.log2(precision))),
        )
