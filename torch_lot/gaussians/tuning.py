"""The constants of Gaussian components."""

# Up to this dimension, covariances are whole. Past it they are whole in DIRECTIONS only: the algebra is cubic.
WHOLE_DIMENSION, DIRECTIONS = 128, 64
# The covariance of all the components together is whole up to this one.
POOLED_DIMENSION = 1024
# At rank 1 they are whole up to this one, so that the value is the Fréchet distance.
FRECHET_DIMENSION = 4096
# Rounds of subspace iteration. Any directions give a lower bound, so they need not converge.
DIRECTION_ROUNDS = 2
# Newton-Schulz is scaled for singular values of at least this. For less, it would round the largest ones to near 0.
POLAR_BOUND = 0.1
# Up to this dimension, one program of a GPU makes all of a matrix's steps in less time than their launches would take.
KERNEL_DIMENSION = 64
# Scatters within this factor of their ridge are only rounding.
LEAST_SPREAD = 100
