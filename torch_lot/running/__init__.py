"""The mixture distance of `moments=2` between two streams of batches, within each class.

k-means cuts each class of the target into *cells*. Both streams are shared out among the cells, and keep a Gaussian for
each by moving averages. A *renewal*, every few steps, takes in the points that came since the last one and makes the
slopes between the Gaussians. A step only follows what moves fast, which is x's centre, its scale and its cells' means.

Each class of each stream has its own *standard units*: less its centre, over its root mean square distance from that.
In high dimension, a point's *head* is its part in the target's leading directions. Cells have their own covariances of
the heads, and share one in a wider basis.

Sampling noise neither shrinks the model nor adds to the value, since both are odd under swapping x and y, and no point
is judged by an estimate that it is part of.

Rank 1 is the loss of "Representation Fréchet Loss for Visual Generation" (2026).
"""
