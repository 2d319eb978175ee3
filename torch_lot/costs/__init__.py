"""Ground costs for the losses, and cost operators for the solvers."""

from torch_lot.costs.dense import DenseCost
from torch_lot.costs.factored import FactoredCost
from torch_lot.costs.ground import PNorm
from torch_lot.costs.lazy import LazyCost

__all__ = ["DenseCost", "FactoredCost", "LazyCost", "PNorm"]
