"""The constants that find the scales of a cost."""

# Up to this ratio of the whole spread to the fine one, the data has one scale. From twice it on, the fine one counts.
ONE_SCALE = 2.5
# Temperatures go down to 1e-6 of the spread, and a float32 inverts nothing below 1e-38.
LEAST_SPREAD = 1e-28
# A value must be this many machine epsilons of the spread, to be right to about a percent.
VALUE_DIGITS = 200

# The fine spread is measured on this many points a side, among those with at least this share of the mean weight.
SAMPLE, SIGNIFICANT = 64, 0.01
# Near pairs cost at most REACH times their own mean. That bound starts where the share COVERAGE of the points has a
# neighbour, and is updated REACH_STEPS times. Under one scale it grows until it has all pairs.
REACH, REACH_STEPS, COVERAGE = 16.0, 8, 0.75
# Their row and column means are fitted FIT_ROUNDS times, by FIT_SWEEPS each. Those TRIM deviations off are dropped.
FIT_SWEEPS, FIT_ROUNDS, TRIM = 2, 3, 5.0
# With fewer near pairs than this for each point, the fit would be exact and say nothing.
LEAST_PAIRS = 1.5
# Differences below this many machine epsilons of the inputs are ties.
ROUNDING = 8.0
