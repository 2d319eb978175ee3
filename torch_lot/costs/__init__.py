"""Ground costs for the losses, and cost operators for the solvers."""

from torch_lot.costs.norms import PNorm
from torch_lot.costs.on_points import LazyCost
from torch_lot.costs.operators import DenseCost, FactoredCost

__all__ = ["DenseCost", "FactoredCost", "LazyCost", "PNorm"]
