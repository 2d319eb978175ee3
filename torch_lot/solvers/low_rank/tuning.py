"""The low-rank solver's constants.

Temperatures are in units of the *gap*: the mean extra cost of sending a component's mass to its nearest
rival. The *spread* is the mean absolute centred cost. Both scale with the data and ignore its offset.
"""

# The start pairs this many points a side. Its time is quadratic in them; a few per component are enough.
START_POINTS = 320
START_POINTS_PER_COMPONENT = 6
# Pairing cools from the extreme costs, so that outliers find partners, to this share of the spread.
PAIRING_EPSILON = 0.01
PAIRING_STAGES = 6
PAIRING_SWEEPS = 8
# Clusterings are tried side by side, this many components in all: at low rank one draw is often unlucky.
CLUSTERING_COMPONENTS = 128
CLUSTERING_TRIES = 8
SEED_CANDIDATES = 3
LLOYD_STEPS = 4

# Annealing sees this many points a side, or a sixteenth of a larger cloud up to the ceiling.
ANNEALING_POINTS = 2048
ANNEALING_POINTS_PER_COMPONENT = 48
ANNEALING_POINTS_CEILING = 2**16
ANNEALING_STEPS = 14
# Hotter, and neighbouring components melt together; colder, and points no longer change sides.
HOT, COLD = 0.35, 1 / 50
# The share theta of the logits that a step replaces. Q and R move at once, and oscillate above about 0.7.
THETA = 0.6
# A rejected step is divided by SHRINK. If the least share of a full step still fails, no step can gain.
SHRINK, LEAST_STEP = 4.0, 1 / 64
# With entropy or rho the objective is smooth, so the gradient is only as exact as the root of the last gain.
SMOOTH_TOLERANCE = 1e-2

# Marginal errors at which a projection is good enough: while annealing, while descending, and at the end.
ROUGH, FINE, FINAL = 2e-2, 3e-3, 1e-4
# A projection is given up after this many iterations.
PATIENCE, FINAL_PATIENCE = 12, 6
# Updates in one iteration. Without a tolerance nothing adapts, so each iteration must do more.
NEWTON_STEPS, FIXED_NEWTON_STEPS, DYKSTRA_SWEEPS = 1, 3, 30
# Newton moves a component's logits by about its radius, which doubles while its residual keeps its sign.
RADIUS, LEAST_RADIUS, LARGEST_RADIUS = 3.0, 0.5, 1e4
# Newton changes log g by no more than this, since the exponential outruns its quadratic model.
MASS_STEP = 1.5

# Rounding error of a sum of costs, in machine epsilons of the spread. No temperature goes below it.
NOISE = 32
# Logits of a factored cost are kept up to this many entries, and recomputed in tiles past it.
STORED_LOGITS = 2**22
# Under KeOps, Newton's Hessian comes from at most about this many points.
HESSIAN_POINTS = 2**15
