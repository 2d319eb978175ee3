"""The Sinkhorn solver's constants. The *spread* is the standard deviation of the centred cost."""

# The default epsilon, in spreads: sharp enough to see detail, and converged in tens of iterations.
DEFAULT_EPSILON = 0.05
# When one cloud has collapsed the cross cost is flat, so this share of the self terms' spreads is a floor.
SELF_SPREAD = 0.1
# The spread is measured on at most this many points a side, and roughly if it only sets the first temperature.
SPREAD_POINTS, ROUGH_SPREAD_POINTS = 2048, 96

# Epsilon starts at this many spreads, and is divided by COOLING whenever the error is below STAGE_ERROR.
HOTTEST, COOLING, STAGE_ERROR = 0.15, 4.0, 0.003
# Whatever the error, the last temperature is reached within this share of the budget.
COOLING_BUDGET = 0.5
# Iterations between convergence checks.
CHECK_EVERY = 4
# Potentials converge later than the plan. So where they are the weights' gradient, or the problem has at most
# POLISHED_ENTRIES, the solve goes on towards POLISH times the tolerance for up to POLISH_CHECKS more checks.
POLISHED_ENTRIES, POLISH, POLISH_CHECKS = 128**2, 0.01, 12

# Scalings are absorbed into the kernel when their logarithm passes ABSORB; a kernel is good up to LARGEST.
ABSORB, LARGEST = 12.0, 25.0
# Anderson acceleration: its memory, its ridge, and how far it may jump beyond the plain step.
MEMORY, RIDGE, JUMP = 6, 1e-4, 4.0
# An accelerated step that multiplies the least error so far by this much is taken back.
SETBACK = 2.0
