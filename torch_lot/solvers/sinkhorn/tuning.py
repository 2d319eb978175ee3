"""The Sinkhorn solver's constants. The *spread* is the standard deviation of the centred cost."""

# The default epsilon, in spreads: sharp enough to see detail, and converged in tens of iterations.
DEFAULT_EPSILON = 0.05
# When one cloud has collapsed the cross cost is flat, so the spread is at least this share of the self terms'.
SELF_SPREAD = 0.1
# A cost that is all row and column offsets has this share of their size as its spread.
OFFSET_SPREAD = 1e-6
# The spread is measured on at most this many points a side, and roughly if it only sets the first temperature.
SPREAD_POINTS, ROUGH_SPREAD_POINTS = 2048, 96
# Up to this many factors it is exact, from their covariances.
COVARIANCE_WIDTH = 512
# From this many factors on, a cost that fits in memory is multiplied out once.
WIDE = 128

# Under one scale, the reach of the near pairs is about this many spreads.
REACH_IN_SPREADS = 32
# Costs must round to within epsilon over this, or the plan cannot meet a tolerance of 1e-3.
DIGITS = 1000
# A matrix's cooling starts no hotter than where its potentials round to within epsilon over this.
OPAQUE_DIGITS = 30

# Epsilon starts at this many spreads, and is divided by about COOLING whenever the error is below STAGE_ERROR.
HOTTEST, COOLING, STAGE_ERROR = 0.15, 4.0, 0.003
# With more stages than ROUGH_STAGES, each reaches the solve's own goal, or DEEP_STAGE_ERROR if that is more.
ROUGH_STAGES, DEEP_STAGE_ERROR = 4, 1e-4
# Whatever the error, the last temperature is reached within this share of the budget.
COOLING_BUDGET = 0.5
# The fewest iterations that a stage of cooling is given. Under `tol=None`, a stored matrix is rebuilt this often.
LEAST_STAGE = 4
# Under `tol=None` the number of stages cannot follow the data, and is this.
FIXED_STAGES = 4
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
# No polish aims below this many machine epsilons.
NOISE = 32

# A cloud against itself moves these shares of the way in turn. Under a cost of negative type, 1/2 removes the smooth
# part of the error and 1 the rough part, and these two divide all of it by 10 at any epsilon.
SMOOTH_AVERAGING, ROUGH_AVERAGING = 0.5, 0.8
# It gets this many iterations beyond one for each bit of the float type.
SELF_ITERATIONS = 8
# The self terms' potentials are tried as the start if their values agree to these shares of value and spread,
# and are kept if they come within this factor of the tolerance.
EQUAL_VALUES, EQUAL_SPREADS, GOOD_GUESS = 1e-3, 1e-5, 4

# A derivative divides the error of its linear solve by epsilon, so that solve aims at this share of the tolerance.
RESPONSE_SHARE = 1e-3

# A second evaluation of the same plan may differ by this much in L1, through rounding alone.
LEAST_DRIFT = 1e-4

# A stored matrix is rebuilt when log v has moved by REBUILD, and is good up to LARGEST.
REBUILD, LARGEST = 12.0, 25.0
# The logarithm of a marginal's ratio to its weight is capped here, so that errors stay finite.
LARGEST_EXCESS = 30.0
# Stands for log 0 where an infinity would turn into NaN.
LOG_ZERO = -1e30

# Anderson acceleration: its memory, its relative and least ridge, and how far it may jump beyond the plain step.
MEMORY, RIDGE, LEAST_RIDGE, JUMP = 6, 1e-4, 1e-30, 4.0
# An accelerated step that multiplies the least error so far by this much is taken back.
SETBACK = 2.0
# In float32, torch starts with up to SCALING_ITERATIONS of plain scaling, and no more than half of those allowed.
SCALING_ITERATIONS = 128
# Its first two checks come after FIRST_CHECK iterations each, and the rest after CHECK_EVERY.
FIRST_CHECK, CHECK_EVERY = 3, 6
# The rates that it believes: that of the error, and that which plain steps would have.
LEAST_RATE, SLOWEST_RATE = 1e-3, 0.99
