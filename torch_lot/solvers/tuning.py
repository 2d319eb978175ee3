"""The constants that the solvers share, and those that find the scales of a cost."""

# A sum of a thousand costs rounds to about this many machine epsilons. No temperature or tolerance goes below it.
NOISE = 32
# Added to a matrix's diagonal, in machine epsilons of its size, so that rounding cannot make it indefinite.
RIDGE = 16
# Epsilon changes by this factor between stages: the potentials of one stage are still a good start for the next.
COOLING = 4.0
# Stands for log 0 where an infinity would turn into NaN.
LOG_ZERO = -1e30
# The weight of a point in an empty cloud. The plan's mass goes as its root, which is far below rounding.
TRACE_WEIGHT = 1e-30
# Costs must round to within the temperature over this, or a plan cannot meet a tolerance of 1e-3.
DIGITS = 1000
# A value must be this many machine epsilons of the spread, to be right to about a percent.
VALUE_DIGITS = 200

# The *spread* is that of all pairs' costs, and the *fine spread* that of near pairs. Ordinary clouds have a ratio of
# under 2.5 between them, so the spread is used up to there. From twice that on, the fine spread is used.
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
