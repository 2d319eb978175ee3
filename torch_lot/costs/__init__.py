"""Ground costs for the losses, and cost operators for the solvers."""

from torch_lot.costs.dense import DenseCost
from torch_lot.costs.factored import FactoredCost
from torch_lot.costs.lazy import LazyCost
from torch_lot.costs.norms import PNorm

__all__ = ["DenseCost", "FactoredCost", "LazyCost", "PNorm"]
