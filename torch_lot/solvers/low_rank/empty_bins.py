"""The potentials of points of weight 0, which give their weights a one-sided derivative."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_lot._runtime.device import fits_whole
from torch_lot.costs.factored import FactoredCost
from torch_lot.solvers.inputs import Inputs
from torch_lot.solvers.low_rank.pairing import Pairing
from torch_lot.solvers.low_rank.problem import LowRankProblem


@torch.no_grad()
def with_empty_bins(
    inputs: Inputs,
    problem: LowRankProblem,
    pairing: Pairing,
    potentials: Sequence[Tensor],
    multipliers: Tensor,
    is_own: bool,
) -> list[Tensor]:
    """A point of weight 0 would join its cheapest component or, with rank to spare, have one to itself."""
    found, weights = list(potentials), inputs.weights
    for side, other in (0, 1), (1, 0):
        if (empty := weights[side].empty) is None:
            continue
        # A point that is only padding may be very far.
        cost, partners = empty.cost.widened(), pairing.factors[other].dense() / pairing.g.mT
        # The multipliers are for the centred cost: give back what centring took from the other side.
        prices = multipliers[side].mT + problem.pool.sum(problem.sides[other].offsets.to(partners.dtype) @ partners)
        if problem.pool.group is None:
            costs = cost @ partners.to(cost.dtype)
        else:
            assert isinstance(cost, FactoredCost)
            rows, columns = cost.factors_about(problem.pool.first(cost.tensors[1][..., :1, :])[0], *cost.tensors)
            costs = rows @ problem.pool.sum(columns.mT @ partners.to(cost.dtype))
        f = problem.shut((prices - costs).mT).amax(-2, keepdim=True).neg()
        if problem.alive is not None and problem.pool.group is None and fits_whole(cost.shape):
            block = cost.to_dense()
            alone = (
                (block - potentials[other]).masked_fill(weights[other].shares[..., None, :] == 0, torch.inf).amin(-1)
            )
            if is_own:  # it could stay where it is
                stay = cost.over(cost.tensors[0], cost.tensors[0]).to_dense().diagonal(dim1=-2, dim2=-1)
                alone = alone.minimum(stay / 2)
            f = alone[..., None, :].where(problem.alive.sum(-2, keepdim=True) < problem.options.rank, f)
        found[side] = f.to(found[side].dtype).nan_to_num(0, 0, 0).where(empty.mask[..., None, :], found[side])
    return found
