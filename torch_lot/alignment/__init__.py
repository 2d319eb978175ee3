"""Aligning two spaces of embeddings, by a rotation between their principal axes.

Two models that embed the same items give clouds of about one shape. A rotation that matches their third moments is
searched for first: that is cheap, and takes no longer for more points. Then `match` and an orthogonal fit alternate,
in more and more axes. That is Wasserstein Procrustes (Grave, Joulin and Berthet 2019).
"""

# Stored files name `align` by this path.
from torch_lot.alignment.aligning import Alignment, align

__all__ = ["Alignment", "align"]
