"""The options of a Gromov-Wasserstein solve."""

from dataclasses import dataclass

from torch_lot._call.options import SolverOptions
from torch_lot._runtime.checks import as_number
from torch_lot.low_rank.options import LowRankOptions
from torch_lot.solution import Solution


@dataclass(kw_only=True)
class GromovOptions(SolverOptions):
    """See `solve_low_rank_gw` for what each one means."""

    CEILING = 5000

    rank: int
    fused: float = 1.0
    epsilon: float = 0.0
    seed: int = 0
    init: str | Solution = "auto"

    def __post_init__(self) -> None:
        if self.tol is None:
            raise ValueError("tol must be a number for Gromov-Wasserstein, which no fixed budget solves, got None")
        super().__post_init__()
        self.fused = as_number("fused", self.fused, zero=True)
        if not isinstance(self.init, Solution) and self.init != "auto":
            raise ValueError(f"init must be 'auto' or an earlier Solution, got {self.init!r}")
        self.of_rounds = LowRankOptions(
            rank=self.rank, epsilon=self.epsilon, seed=self.seed, init=self.init, rho=self.rho, tol=self.tol
        )
