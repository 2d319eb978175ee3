"""Entry points for `torch.hub.load`. They need torch and nothing else."""

from typing import Any as _Any

import torch_lot as _torch_lot
from torch_lot._backends import library as _library

dependencies = ["torch"]
_library.is_expected = False


def low_rank_ot_loss(*args: _Any, **options: _Any) -> _torch_lot.LowRankOTLoss:
    """Low-rank optimal transport as a loss, linear in the number of points: `loss(x, y, a=None, b=None)`.

    Takes the arguments of `torch_lot.LowRankOTLoss`, such as `rank`, `moments`, `cost`, `epsilon`, `debias`,
    `rho`, `reduction`, `tol` and `max_iter`.
    """
    return _torch_lot.LowRankOTLoss(*args, **options)


def running_ot_loss(*args: _Any, **options: _Any) -> _torch_lot.RunningOTLoss:
    """The OT loss for small batches, which keeps its plan from step to step: `loss(x, y)`.

    Takes the arguments of `torch_lot.RunningOTLoss`: `rank`, `dim`, `classes`, `memory`, `cost` and the rest.
    """
    return _torch_lot.RunningOTLoss(*args, **options)


def sinkhorn_loss(*args: _Any, **options: _Any) -> _torch_lot.SinkhornLoss:
    """The Sinkhorn divergence as a loss, solved to a tolerance: `loss(x, y, a=None, b=None)`.

    Takes the arguments of `torch_lot.SinkhornLoss`, such as `epsilon`, `cost`, `debias`, `rho`, `reduction`,
    `tol` and `max_iter`.
    """
    return _torch_lot.SinkhornLoss(*args, **options)


def adaptation_loss(**options: _Any) -> _torch_lot.AdaptationLoss:
    """Adapts a model to a domain without labels: `loss(source, target, labels, logits)`.

    Takes the arguments of `torch_lot.AdaptationLoss`, such as `memory` and `dim`.
    """
    return _torch_lot.AdaptationLoss(**options)


def low_rank_gw_loss(*args: _Any, **options: _Any) -> _torch_lot.LowRankGWLoss:
    """Low-rank Gromov-Wasserstein, a loss between different spaces: `loss(x, y, a=None, b=None, features=None)`.

    Takes the arguments of `torch_lot.LowRankGWLoss`, such as `rank`, `cost`, `fused`, `debias`, `epsilon` and `rho`.
    """
    return _torch_lot.LowRankGWLoss(*args, **options)


def emd_loss(*args: _Any, **options: _Any) -> _torch_lot.EMDLoss:
    """The earth mover's distance between clouds of one size: `loss(x, y)`. On a CPU it needs SciPy here.

    Takes the arguments of `torch_lot.EMDLoss`, such as `cost` and `tol`.
    """
    return _torch_lot.EMDLoss(*args, **options)
