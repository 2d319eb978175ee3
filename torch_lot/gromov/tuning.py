"""The constants of Gromov-Wasserstein."""

# Leading axes carry most of a distortion, so the start sees each space through this many, from a rough subspace.
COORDINATES, COORDINATE_ROUNDS = 32, 3
# An axis has no sign of its own, so all 2^SIGNED_AXES choices are tried. Axes of like variance have no order either,
# so TURNS random turns among the first TURNED_AXES are tried too.
SIGNED_AXES, TURNS, TURNED_AXES = 5, 32, 6
# Sampling can mix two axes whose log variances differ by less than about this, so a turn does too.
ALIKE = 0.5
# Trials spend little on many alignments, then more on few: (points a side, each step's epsilon in spreads, kept).
TRIALS = (128, (0.3, 0.2, 0.15, 0.1, 0.1), 10), (400, (0.1, 0.1, 0.07), 4)
# A trial only ranks alignments, so its solves are rough.
TRIAL_TOLERANCE = 0.02
# Alignments with a cosine above this lead to the same minimum, so only one is kept.
SAME = 0.98
# Entropy blurs the ranking of the last few. Two unblurred steps decide it, on a problem that is still small.
FINAL_STEPS, FINAL_POINTS, FINAL_RANK, FINAL_ITERATIONS = 2, 800, 64, 32
# Sorted row means pair copies exactly, and other clouds badly. So this share of the best distortion shows a copy.
COPY = 0.1
# Coordinates below this share of the largest variance are rounding.
LEAST_VARIANCE = 1e-6

# The budget of one linear solve. It need not converge, since the next goes on from where it ends.
ROUND_ITERATIONS = 100
# Once converged, rounds go on towards the descent's own slack, which the gradient needs: at most this many more.
POLISHING_ROUNDS = 30
# A round that raises the objective is tried again with half the change of cost. Below this share, none can gain.
LEAST_SHARE = 2**-10
# With `rho`, this many bisections of its logarithm find the first plan's mass to a float32's last digits.
MASS_BISECTIONS = 24

# At full rank, up to this many points a side are solved on whole matrices. A step's time is cubic in them.
DENSE_POINTS = 512
# Each start costs such steps, so signs are tried for DENSE_AXES only. REFINEMENTS tell apart nodes with like degrees.
DENSE_AXES, REFINEMENTS = 3, 3
# This many more starts break the signatures' ties, by noise too small to reorder the rest.
DENSE_DRAWS, TIE_BREAKING = 4, 1e-3
# Symmetric spaces have many local minima, so they get up to TIED_DRAWS more starts, of TIED_ENTRIES in all, under this
# much noise. Their first steps say little, so all of their starts go on.
TIED_DRAWS, TIED_ENTRIES, SHAKING = 128, 2**19, 10.0
# After FINAL_STEPS only the DENSE_KEPT best go on. They aim at this share of the tolerance, since gains fall slowly.
DENSE_KEPT, DENSE_POLISH = 3, 1e-3
# A cloud has collapsed if its self term is under this share of the other's.
COLLAPSED = 1e-3
