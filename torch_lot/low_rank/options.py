"""The low-rank solver's options."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_lot._call.options import SolverOptions
from torch_lot._runtime.checks import as_integer, as_number, check_choice, check_flag
from torch_lot.low_rank import tuning
from torch_lot.low_rank.plan import LowRankPlan
from torch_lot.solution import Solution


@dataclass(kw_only=True)
class LowRankOptions(SolverOptions):
    """See `solve_low_rank` for what each one means."""

    CEILING = 500
    FIXED_BUDGET = 20

    rank: int
    epsilon: float = 0.0
    seed: int = 0
    alpha: float = 1e-20
    init: str | Solution = "auto"
    projection: str = "newton"
    fixed_g: bool | Tensor = False
    step: str | float = "adaptive"
    stop: str = "objective"
    history: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self.rank = as_integer("rank", self.rank)
        self.seed = as_integer("seed", self.seed, least=0)
        self.epsilon = as_number("epsilon", self.epsilon, zero=True)
        self.alpha = as_number("alpha", self.alpha)
        if self.alpha * self.rank > 1:
            raise ValueError(f"alpha must be at most 1 / rank = {1 / self.rank:g}, got {self.alpha!r}")
        if not isinstance(self.init, Solution):
            check_choice("init", self.init, ("auto", "kmeans", "random", "rank2"))
        elif not isinstance(self.init.plan, LowRankPlan):
            raise TypeError(f"init must be a solution with a low-rank plan, got one with {self.init.plan!r}")
        check_choice("projection", self.projection, ("newton", "dykstra", "ibp"))
        if isinstance(self.step, str):
            check_choice("step", self.step, ("adaptive", "theorem"))
        else:
            self.step = as_number("step", self.step)
            if self.step * self.epsilon > 1:
                raise ValueError(f"step must be at most 1 / epsilon = {1 / self.epsilon:g}, got {self.step!r}")
        check_choice("stop", self.stop, ("objective", "delta"))
        check_flag("history", self.history)
        if not isinstance(self.fixed_g, Tensor):
            check_flag("fixed_g", self.fixed_g)
        elif self.fixed_g.shape != (self.rank,):
            raise ValueError(f"fixed_g must have shape ({self.rank},), got {tuple(self.fixed_g.shape)}")
        elif self.may_sync and not (self.fixed_g.isfinite() & (self.fixed_g > 0)).all():
            raise ValueError(f"fixed_g must be positive and finite, got {self.fixed_g.tolist()}")
        self.g_is_free = not isinstance(self.fixed_g, Tensor) and not self.fixed_g
        self.is_adaptive = self.step == "adaptive"
        self.is_smooth = self.epsilon > 0 or not self.balanced
        is_default = self.g_is_free and self.is_adaptive and self.projection == "newton" and self.stop == "objective"
        # A floor below the mass of an empty component never binds.
        self.has_floor = not self.g_is_free or self.alpha > tuning.EMPTY
        self.is_papers = not is_default or (self.has_floor and self.balanced)
        # A short or fixed budget, or a record of the steps, asks for the descent itself.
        wants_steps = self.history or not self.may_sync or self.budget < self.FIXED_BUDGET // 2
        self.may_skip_descent = not (self.is_papers or self.is_smooth or wants_steps)
        if self.is_papers and not self.balanced:
            raise ValueError(
                f"rho must be None with fixed_g, step, projection or stop, which are the paper's balanced "
                f"variants, got {self.rho!r}"
            )

    def check_init(self, shape: torch.Size, device: torch.device) -> None:
        """An earlier solution must be one for the same points."""
        plan = self.init.plan if isinstance(self.init, Solution) else None
        if isinstance(plan, LowRankPlan) and (plan.shape != shape or plan.g.device != device):
            found = f"shape {tuple(plan.shape)} on {plan.g.device}"
            raise ValueError(f"init must hold a plan of shape {tuple(shape)} on {device}, got {found}")
