"""The mixture distance of `moments=2` between two streams of batches.

Each stream's latest points are kept. Every few steps they are summarised: the target's points give the components,
each stream is shared out among those, and each component gets the OT map between its two Gaussians. A step then
only renews what moves fast, which is x's centre, its scale and its components' means, and pulls x towards its image.

Each stream is in its own *standard units*: less its centre, and over its root mean square distance from that.
In high dimension, a point's *head* is its part in the target's leading directions, and its *tail* is the rest.
Components have Gaussians of their own in the heads, and share one for the tails.

Rank 1 is the loss of "Representation Fréchet Loss for Visual Generation" (2026).
"""
