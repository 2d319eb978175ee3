"""The constants of Gaussian components."""

# Up to this dimension, covariances are whole. Past it they are whole in DIRECTIONS only: the algebra is cubic.
WHOLE_DIMENSION, DIRECTIONS = 128, 64
# At rank 1 they are whole up to this one, so that the value is the Fréchet distance.
FRECHET_DIMENSION = 4096
# Rounds of subspace iteration. Any directions give a lower bound, so they need not converge.
DIRECTION_ROUNDS = 2
# Added to each scatter, in machine epsilons of its second moment about the cloud's mean: about its rounding error.
RIDGE = 16
# The algebra holds about this many arrays of the scatters' size.
SCATTER_COPIES = 16

# A map trusts no variance below (dimension / points in the component)^2 times this share of the feature's own,
SHRINKAGE = 1.0
# with that factor kept within these bounds.
SHRINKAGE_BOUNDS = 1e-7, 1.0
# Each variance of a tail is raised by this multiple of its mean over the components.
TAIL_SHRINKAGE = 1.0
# Scatters within this factor of their ridge are only rounding.
LEAST_SPREAD = 100
