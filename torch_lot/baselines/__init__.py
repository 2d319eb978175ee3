"""The methods that the paper compares with. They give no gradients: they are for comparison, not training."""

from torch_lot.baselines.forrow import factored_ot
from torch_lot.baselines.kernel_factors import nystrom_sinkhorn, positive_feature_sinkhorn

__all__ = ["factored_ot", "nystrom_sinkhorn", "positive_feature_sinkhorn"]
