"""The Sinkhorn solver's constants. The *spread* is the standard deviation of the centred cost."""

# The default epsilon, in spreads: sharp enough to see detail, and converged in tens of iterations.
DEFAULT_EPSILON = 0.05
# When one cloud has collapsed the cross cost is flat, so the spread is at least this share of the self terms'.
SELF_SPREAD = 0.1
# A cost that is all row and column offsets has no spread. This share of their size, a little over rounding, stands in.
OFFSET_SPREAD = 1e-6
# The spread takes quadratic time, so it is measured on this many points a side: fewer if it only starts the cooling.
SPREAD_POINTS, ROUGH_SPREAD_POINTS = 2048, 96
# Up to this many factors their covariances are cheap, and give it exactly.
COVARIANCE_WIDTH = 512
# From this many factors on, reading an entry is cheaper than computing it, so a cost that fits is multiplied out.
WIDE = 128

# Under one scale, the reach of the near pairs is about this many spreads.
REACH_IN_SPREADS = 32
# A matrix's cooling starts no hotter than where its potentials round to within epsilon over this.
OPAQUE_DIGITS = 30

# At this many spreads Sinkhorn converges in a few iterations, so cooling starts there. A stage ends at STAGE_ERROR.
HOTTEST, STAGE_ERROR = 0.15, 0.003
# One scale takes at most ROUGH_STAGES, which `tol=None` assumes. With more, mass must find its cluster while it still
# can, so each stage reaches the solve's own goal, or DEEP_STAGE_ERROR if that is more.
ROUGH_STAGES, DEEP_STAGE_ERROR = 4, 1e-4
# Cooling ends within this share of the budget, whatever the error, so that the plan is always for the epsilon asked.
COOLING_BUDGET = 0.5
# A stage of fewer iterations gains nothing. Under `tol=None`, a stored matrix is also rebuilt this often.
LEAST_STAGE = 4
# Each stage empties Anderson's memory, so a fixed budget gives each at least this many.
FIXED_STAGE = 10
# The iterations of the last stage's first round. Most solves need no second.
FIRST_ROUND = 256
# Potentials converge later than the plan. So where they are the weights' gradient, or the problem has at most
# POLISHED_ENTRIES, the solve goes on towards POLISH times the tolerance for up to POLISH_ITERATIONS more.
POLISHED_ENTRIES, POLISH, POLISH_ITERATIONS = 128**2, 0.01, 48
# float64 is what finite differences are taken in, and has the digits for this share in its place.
FLOAT64_POLISH = 1e-5
# Any other solve goes on towards this share, since its error is concentrated in a few points' gradients.
MARGIN = 0.5
# While a column's sum is above exp(LARGEST_SURPLUS) times its weight, a stage that stalls, and the last, ends
# with up to RELEASES steps on such columns, each RELEASE_GROWTH times as long as the last.
LARGEST_SURPLUS, RELEASES, RELEASE_GROWTH = 1.0, 6, 8.0

# A cloud against itself moves these shares of the way in turn. Under a cost of negative type, 1/2 removes the smooth
# part of the error and 1 the rough part, and these two divide all of it by 10 at any epsilon.
SMOOTH_AVERAGING, ROUGH_AVERAGING = 0.5, 0.8
# So each iteration gains over a bit, and this many more than the float type has bits are always enough.
SELF_ITERATIONS = 8
# Equal clouds converge slowly, but their self terms' potentials solve them. Those are tried if the self terms agree to
# these shares of value and spread, and are kept if they come within GOOD_GUESS times the tolerance.
EQUAL_VALUES, EQUAL_SPREADS, GOOD_GUESS = 1e-3, 1e-5, 4

# A derivative divides the error of its linear solve by epsilon, so that solve aims at this share of the tolerance.
RESPONSE_SHARE = 1e-3

# A second evaluation of the same plan may differ by this much in L1, through rounding alone.
LEAST_DRIFT = 1e-4

# A stored matrix is rebuilt when log v has moved by this. Up to twice as far, its rounded entries are still negligible.
REBUILD = 12.0
# The logarithm of a marginal's ratio to its weight is capped here, so that errors stay finite.
LARGEST_EXCESS = 30.0

# Anderson acceleration. Older residuals than MEMORY are nearly dependent, and the ridges keep its system solvable even
# so. It extrapolates a linear model, so it may go only JUMP beyond the plain step.
MEMORY, ANDERSON_RIDGE, LEAST_RIDGE, JUMP = 6, 1e-4, 1e-30, 4.0
# Errors need not fall at every accelerated step, so one is taken back only if it multiplies the least so far by this.
SETBACK = 2.0
# With rho, the error stays at 1 while the mass is on other points than it should be, however near the potentials come.
# Above this it shows no progress, so the last iterate counts as the best.
SATURATED = 0.5
# Plain scaling checks its error only this often, since a check is a wait and costs as much as an iteration.
CHECK_EVERY = 6
# Bounds on its estimated rates of convergence, which keep the over-relaxation finite and safely under 2.
LEAST_RATE, SLOWEST_RATE = 1e-3, 0.99
