"""The constants of Gromov-Wasserstein."""

# The start sees each space through this many principal coordinates, found by so many rounds of subspace iteration.
COORDINATES, COORDINATE_ROUNDS = 32, 3
# It tries every choice of signs for the first SIGNED_AXES, and TURNS random turns among the first TURNED_AXES.
SIGNED_AXES, TURNS, TURNED_AXES = 5, 32, 6
# A turn mixes two axes if the logarithms of their variances differ by less than about this.
ALIKE = 0.5
# Each trial has (points a side, the epsilon of each entropic step in spreads of its cost, alignments kept).
TRIALS = (128, (0.3, 0.2, 0.15, 0.1, 0.1), 10), (400, (0.1, 0.1, 0.07), 4)
# The budget and tolerance of each step's Sinkhorn solve.
STEP_ITERATIONS, STEP_TOLERANCE = 100, 0.02
# Two alignments are one if the cosine between them is above this.
SAME = 0.98
# Those that are left take low-rank steps, on at most so many points and components, within a budget and tolerance.
FINAL_STEPS, FINAL_POINTS, FINAL_RANK, FINAL_ITERATIONS, FINAL_TOLERANCE = 2, 800, 64, 32, 0.01
# Two clouds are copies if the order of their row means gives this share of the best entropic distortion, or less.
COPY = 0.1
# Coordinates below this share of the largest variance are rounding.
LEAST_VARIANCE = 1e-6

# The budget of one round. The next goes on from where it ends.
ROUND_ITERATIONS = 100
# Under `tol=None`, the budget is shared among this many rounds.
FIXED_ROUNDS = 4
# Once converged, rounds go on towards the descent's own slack, which the gradient needs: at most this many more.
POLISHING_ROUNDS = 30
# A round that raises the objective is tried again with half the change of cost, down to this share of it.
LEAST_SHARE = 2**-10
# Sums of squared costs are good to this many machine epsilons.
NOISE = 16
# With `rho`, the first plan's mass is found by this many bisections of its logarithm, within this range.
MASS_BISECTIONS, LOG_MASS_RANGE = 24, 60.0

# At full rank, up to this many points a side are solved on whole matrices.
DENSE_POINTS = 512
# Those start from every choice of signs for DENSE_AXES axes, and from signatures that are refined so many times.
DENSE_AXES, REFINEMENTS = 3, 3
# This many more starts break the signatures' ties by noise of this size.
DENSE_DRAWS, TIE_BREAKING = 4, 1e-3
# Spaces with ties get up to TIED_DRAWS more, of TIED_ENTRIES in all, under this much noise. This share of them is kept.
TIED_DRAWS, TIED_ENTRIES, SHAKING, TIED_KEPT = 128, 2**19, 10.0, 0.5
# After this many steps, only the DENSE_KEPT best go on.
DENSE_TRIAL_STEPS, DENSE_KEPT = 2, 3
# For up to DENSE_STEPS they aim at this share of the tolerance, since their gains fall slowly.
DENSE_STEPS, DENSE_POLISH = 100, 1e-3
