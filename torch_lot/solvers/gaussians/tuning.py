"""The constants of Gaussian components."""

# Up to this dimension, covariances are whole. Past it they are whole in DIRECTIONS only: the algebra is cubic.
WHOLE_DIMENSION, DIRECTIONS = 128, 64
# Rounds of subspace iteration. Any directions give a lower bound, so they need not converge.
DIRECTION_ROUNDS = 2
# Added to each scatter, in machine epsilons of its second moment about the cloud's mean: about its rounding error.
RIDGE = 16
# The algebra holds about this many arrays of the scatters' size.
SCATTER_COPIES = 16

# A map trusts no variance below (dimension / points in the component)^2 times this share of their mean,
SHRINKAGE = 1.0
# with that factor kept within these bounds.
SHRINKAGE_BOUNDS = 1e-7, 1.0
# No variance of a tail counts for less than this share of the mean variance.
TAIL_SHRINKAGE = 0.1
# Scatters within this factor of their ridge are only rounding.
LEAST_SPREAD = 100
