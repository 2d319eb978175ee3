"""Optimal transport as a PyTorch training loss, in time and memory linear in the number of points."""

from torch_lot import _stored, costs, functional  # noqa: F401 (importing _stored lets old files open)
from torch_lot._runtime.storing import restore
from torch_lot.adaptation.loss import AdaptationLoss
from torch_lot.alignment.aligning import Alignment, align
from torch_lot.assignment.exact import assign
from torch_lot.assignment.matching import match
from torch_lot.losses import EMDLoss, LowRankGWLoss, LowRankOTLoss, SinkhornLoss
from torch_lot.running.loss import RunningOTLoss
from torch_lot.sampler import OTPlanSampler
from torch_lot.samples_loss import SamplesLoss
from torch_lot.solution import ConvergenceWarning, Solution
from torch_lot.solving import solve_low_rank, solve_low_rank_gw, solve_sinkhorn

__version__ = "0.4.0"
__all__ = [
    "AdaptationLoss",
    "Alignment",
    "ConvergenceWarning",
    "EMDLoss",
    "LowRankGWLoss",
    "LowRankOTLoss",
    "OTPlanSampler",
    "RunningOTLoss",
    "SamplesLoss",
    "SinkhornLoss",
    "Solution",
    "align",
    "assign",
    "costs",
    "functional",
    "match",
    "restore",
    "solve_low_rank",
    "solve_low_rank_gw",
    "solve_sinkhorn",
]
