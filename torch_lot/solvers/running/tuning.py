"""The constants of the running loss. Lengths of time are in points, as shares of `memory`."""

DEFAULT_MEMORY = 1024
# The target is remembered for longer, since it seldom moves. x's means lag, and so oscillate, unless they are recent.
TARGET_MEMORY, RECENT = 3, 1 / 8
# A young model changes fast, so x and y are remembered for no more than these shares of their history.
HISTORY, TARGET_HISTORY = 1 / 4, 3 / 4
# x is summarised again once all its points are new, but within these bounds on the steps; the lower is for each side
# that moves. So it is once the steps have doubled. The target then is too, if this share of its points is new.
RENEWAL_STEPS, TARGET_RENEWAL = (8, 32), 1 / 2
# Components have whole covariances in HEAD directions, and their shared Gaussian in SHARED.
HEAD, SHARED = 64, 256
# From no earlier summary, and from a data set, k-means and subspace iteration take this many steps in place of one.
FIRST_STEPS, FIT_STEPS = 2, 8
# `fit` keeps a uniform sample of this many points, or of this many numbers if that is fewer.
FIT_POINTS, FIT_ENTRIES = 2**16, 2**25
# A component with less than this share of an even mass starts again, halfway to some point.
LEAST_MASS = 0.1
# Shares are a softmax at this temperature, in standard deviations of the logits. None is below LEAST_SHARE.
TEMPERATURE, LEAST_SHARE = 0.05, 1e-11
# Covariances leave out the shares below this.
SMALL_SHARE = 0.25
# Sinkhorn's sweeps on the prices: in each step, and in each of a summary's rounds.
STEP_SWEEPS, SUMMARY_SWEEPS, SUMMARY_ROUNDS = 2, 6, 2
# Estimates are shrunk as if by so many more points: x's means and each covariance towards the target's, and the
# target's covariances and each component's spread towards the mean over the components.
MEAN_PRIOR, COVARIANCE_PRIOR, TARGET_PRIOR, SPREAD_PRIOR = 0.5, 4.0, 1.0, 2.0
# Each side's covariance gets these shares of both sides', which bounds the slopes: in a component, and in the tails.
RIDGE, SHARED_RIDGE = 5e-3, 1e-1
# No variance is below this, in standard units.
LEAST_VARIANCE = 1e-7
# Slopes count as noise up to this multiple of what normal points would give.
NOISE_MARGIN = 2.0
# The margin on what sampling adds to the distance, as a share of it.
SAMPLING_BIAS_MARGIN = 0.25
# The bias of the images is averaged over this long.
BIAS_MEMORY = 1 / 2
