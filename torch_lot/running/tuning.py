"""The constants of the running loss. Lengths of time are in points, as shares of `memory`."""

# A cell needs about CELL_POINTS for a covariance. So the default gives each of 32 as many, and every class gets them.
DEFAULT_MEMORY, CELL_POINTS = 1024, 32
# A step's time and memory grow with the classes times the points, which has been tried up to this many.
MOST_CLASSES = 1000
# The target is remembered for longer, since it seldom moves. x's means lag, and so oscillate, unless they are recent.
TARGET_MEMORY, RECENT = 3, 1 / 8
# A young model changes fast, so it is remembered for no more than this share of its history.
HISTORY = 1 / 4
# A renewal costs as much as several steps, but stale slopes overshoot. These bound the steps between two.
RENEWAL_STEPS = 8, 32
# Cells are placed again as the target's memory fills, and then after this many memories, in case it has moved.
PLACING_PERIOD = 8
# The algebra is cubic, so cells have whole covariances in HEAD directions. The pooled one is whole up to SHARED
# dimensions. Past that, its basis has as many entries as there, so a step takes no longer; but at least twice HEAD.
HEAD, SHARED = 64, 512
# Any cells give a valid loss, so k-means and subspace iteration need not converge. This many steps find a far mode.
PLACING_STEPS = 8
# `fit` keeps a uniform sample of this many points, whose noise is far below that of x's memory.
FIT_POINTS = 2**16
# Shares are a softmax at this temperature, in root mean square logits: nearly hard, yet tied points are split.
# `map` has no masses to balance, and divides it by MAP_SHARPNESS.
TEMPERATURE, MAP_SHARPNESS = 0.05, 8.0
# For new cells, x's prices cool to it in enough stages to reach a mode that is far away.
PRICE_STAGES = 3
# So small a share of a point biases no estimate. It stands in for the points of an empty cell, and may be dropped.
SMALL = 0.1
# No file gets the Gaussian of fewer points than this.
FEW = 2.5
# A cell of x has fewer points than its covariance has entries, so it counts the target's shape as this many points.
COVARIANCE_PRIOR = 16.0
# Each covariance gets this share of its mean variance, which keeps a float32's Cholesky factor sound.
RIDGE = 5e-3
# The furthest point in a memory counts as at most FAR times as far as the next, or it would swamp the rest.
FAR = 16.0
# A batch's mean that is this many standard errors off has moved: chance does that once in a million steps.
JUMP = 5.0
# A model that cannot match the target's shape gains by shrinking. Past this share of its scale, it no longer does.
MOST_SHRINKING = 0.07
