"""Sinkhorn's constants. The compiled core and the Triton kernels are built with those that they name.

The *spread* is the standard deviation of the centred cost.
"""

# Epsilon

# The default, in spreads: sharp enough to see detail, and converged in tens of iterations.
DEFAULT_EPSILON = 0.05
# When one cloud has collapsed the cross cost is flat, so the spread is at least this share of the self terms'.
SELF_SPREAD = 0.1
# A cost that is all row and column offsets has no spread. This share of their size, a little over rounding, stands in.
OFFSET_SPREAD = 1e-6
# Under one scale, the reach of the near pairs is about this many spreads.
REACH_IN_SPREADS = 32
# Torch measures the spread of a cost that does not factor on this many points a side, since it takes quadratic time.
SPREAD_POINTS = 2048
# Up to this many factors their covariances are cheap, and give the spread exactly.
COVARIANCE_WIDTH = 512
# From this many factors on, reading an entry is cheaper than computing it, so a cost that fits is multiplied out.
WIDE = 128

# Several scales

# The *fine spread* is that of near pairs. In ordinary clouds the spread of all pairs is under 2.5 times that,
# so the spread is used up to there. From twice that on, the fine spread is used.
ONE_SCALE = 2.5
# Temperatures go down to 1e-6 of the spread, and a float32 inverts nothing below 1e-38.
LEAST_SPREAD = 1e-28
# The fine spread may be rough. It is measured on this many points a side, of at least this share of the mean weight.
SAMPLE, SIGNIFICANT = 64, 0.01
# Near pairs cost at most REACH times their own mean. That bound starts where the share COVERAGE of the points has a
# neighbour, and is updated REACH_STEPS times: enough that, under one scale, it grows to take in all pairs.
REACH, REACH_STEPS, COVERAGE = 16.0, 8, 0.75
# Row and column means are fitted to the near pairs FIT_ROUNDS times, by FIT_SWEEPS each. Pairs that are TRIM
# deviations off are dropped between rounds, since one far pair would set the spread.
FIT_SWEEPS, FIT_ROUNDS, TRIM = 2, 3, 5.0
# With fewer near pairs than this for each point, the fit would be exact and say nothing.
LEAST_PAIRS = 1.5
# Unless this share of all pairs cost under the mean over REACH. That shows two scales, even among three points a side.
NEAR_SHARE = 1 / 3
# Differences below this many machine epsilons of the inputs come from rounding them, and are ties.
ROUNDING = 8.0

# Annealing

# At this many spreads Sinkhorn converges in a few iterations, so annealing starts there. A stage ends at STAGE_ERROR.
HOTTEST, STAGE_ERROR = 0.15, 0.003
# One scale takes at most ROUGH_STAGES, which `tol=None` assumes. With more, mass must find its cluster while it still
# can, so each stage reaches the solve's own goal, or DEEP_STAGE_ERROR if that is more.
ROUGH_STAGES, DEEP_STAGE_ERROR = 4, 1e-4
# Annealing ends within this share of the budget, whatever the error, so that the plan is always for the epsilon asked.
ANNEALING_BUDGET = 0.5
# Each stage empties Anderson's memory, so a short budget has few stages, of at least this many iterations.
LEAST_STAGE = 10

# Stopping

# A solve goes on towards this share of the tolerance, since its error is concentrated in a few points' gradients.
MARGIN = 0.5
# Potentials converge later than the plan. So where they are the weights' gradient, or the problem has at most
# POLISHED_ENTRIES, the share is POLISH; or in float64, which finite differences are taken in, FLOAT64_POLISH.
POLISHED_ENTRIES, POLISH, FLOAT64_POLISH = 128**2, 0.01, 1e-5
# Once the tolerance is met, a solve takes at most this many more iterations.
POLISH_ITERATIONS = 48
# A light column can hold a whole row's mass within the tolerance, and if it is far, dominate the cost. So a solve also
# goes on while a column's sum is above exp(LARGEST_SURPLUS) times its weight. Plain steps may be far too short to mend
# that: after RELEASE_DELAY iterations, such columns' steps grow by RELEASE_GROWTH each, up to RELEASES times in a row.
LARGEST_SURPLUS, RELEASE_DELAY, RELEASE_GROWTH, RELEASES = 1.0, 8, 4.0, 9
# The logarithm of a marginal's ratio to its weight is capped here, so that errors stay finite.
LARGEST_EXCESS = 30.0

# The iteration

# The potentials absorb log u and log v when that has moved by this. A stored Gibbs matrix is then built again.
ABSORBING = 12.0
# Anderson acceleration. Older residuals than MEMORY are nearly dependent, and the ridges keep its system solvable even
# so. It extrapolates a linear model, so it may go only JUMP beyond the plain step.
MEMORY, ANDERSON_RIDGE, LEAST_RIDGE, JUMP = 6, 1e-4, 1e-30, 4.0
# Errors need not fall at every accelerated step, so one is taken back only if it multiplies the least so far by this.
SETBACK = 2.0
# In torch an extrapolation takes the time of this many plain iterations on a stored matrix, so it follows that many.
PLAIN_ITERATIONS = 8

# The coarse correction, for a cost that is too large to store and has at least COARSE_POINTS a side. Its Hessian on
# CELLS is estimated from COARSE_ROWS rows.
COARSE_POINTS, CELLS, COARSE_ROWS = 2048, 32, 512
# It is made at these two iterations of a stage: any sooner, the fast modes would mislead it. Unlike a plain step it
# need not converge, so it ends at the third.
COARSE_FIRST, COARSE_AGAIN, COARSE_END = 8, 32, 128
# The Hessian's ridge is this share of the error, and at least LEAST_COARSE_RIDGE. A cell moves by at most COARSE_STEP.
COARSE_RIDGE, LEAST_COARSE_RIDGE, COARSE_STEP = 0.3, 3e-3, 2.0

# The self terms

# A cloud against itself moves these shares of the way in turn. Under a cost of negative type, 1/2 removes the smooth
# part of the error and 1 the rough part, and these two divide all of it by 10 at any epsilon.
SMOOTH_AVERAGING, ROUGH_AVERAGING = 0.5, 0.8
# So each iteration gains over a bit, and this many more than the float type has bits are always enough.
SELF_ITERATIONS = 8
# Equal clouds converge slowly, but their self terms' potentials solve them. Those are tried if the self terms agree to
# these shares of value and spread, and are kept if they come within GOOD_GUESS times the tolerance.
EQUAL_VALUES, EQUAL_SPREADS, GOOD_GUESS = 1e-3, 1e-5, 4

# Derivatives and plans

# A derivative divides the error of its linear solve by epsilon, so that solve aims at this share of the tolerance.
RESPONSE_SHARE = 1e-3
# A second evaluation of the same plan may differ by this much in L1, through rounding alone.
LEAST_DRIFT = 1e-4

# The kernels

# A program holds whole rows of a stored cost in a strip of this many entries.
STRIP = 8192
# Float16 points move an exponent by about 2^-12 spreads over epsilon. From this many spreads up, that is harmless.
HALF_EPSILON = 1 / 200
