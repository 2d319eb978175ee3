"""The constants of cost operators."""

# A tile is this many times as wide as a square one, since its rows are what is reduced.
WIDENING = 4
# A callable may broadcast a tile to (rows, columns, d): past this d, tiles shrink.
BROADCAST_WIDTH = 32
# Backward keeps such an array for each tile of a group: past this d, groups shrink.
SAVED_WIDTH = 4
# On CUDA the backward of cdist allocates one. Past this d tiles shrink, which holds it to 256 MiB at most in float32.
CDIST_WIDTH = 2

# Squared distances from a float64 product are rounding noise below this share of the squared norms.
COINCIDENT = 1e-14
# Up to this dimension, direct differences are faster than that product.
DIRECT_WIDTH = 6
# Up to this dimension the core computes a distance about as fast as it reads one from memory.
CHEAP_DISTANCE = 16
# Two evaluations of a user's function agree to this share, even if their sums are ordered differently.
SAME = 1e-4

# A sketch's landmarks for each unit of rank, the paper's 1 / gamma. Time grows with it; the error has levelled off.
OVERSAMPLING = 4
# Its directions with less than this share of the largest singular value are float32 rounding noise.
CUTOFF = 1e-5
# A plan sees that such a function has changed by its costs between up to this many points a side.
WITNESSES = 32
# Under `rho` this stands for +inf, so that a point with no allowed partner loses its mass.
HUGE = 1e30
