"""The low-rank solver's kernels, for a cost that is a product of features.

A program makes the shares of TILE points in a `SCRATCH` of its own, `(r, TILE)`, uses them, and goes on to its next
tile. So no array has a number for each point and component. A side's points are dealt among `parts` programs, whose
sums are then added in a fixed order.
"""
