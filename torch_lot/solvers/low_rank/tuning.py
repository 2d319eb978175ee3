"""The low-rank solver's constants.

Temperatures are in units of the *gap*: the mean extra cost of sending a component's mass to its nearest
rival. The *spread* is the mean absolute centred cost. Both scale with the data and ignore its offset.
"""

# The start pairs this many points a side. Its time is quadratic in them; a few per component are enough.
START_POINTS = 320
START_POINTS_PER_COMPONENT = 6
# Pairing cools from the extreme costs, so that outliers find partners, to this share of the spread.
PAIRING_EPSILON = 0.01
PAIRING_STAGES = 5
PAIRING_SWEEPS = 12
# Clusterings are tried side by side, this many components in all: at low rank one draw is often unlucky.
CLUSTERING_COMPONENTS = 128
CLUSTERING_TRIES = 8
SEED_CANDIDATES = 3
LLOYD_STEPS = 4

# Annealing sees this many points a side, or a sixteenth of a larger cloud up to the ceiling.
ANNEALING_POINTS = 1024
# A component's centre takes more points to pin down in more dimensions: so many each, within these bounds.
POINTS_PER_DIMENSION, POINTS_PER_COMPONENT = 5, (16, 48)
ANNEALING_POINTS_CEILING = 2**15
ANNEALING_STEPS = 11
# Hotter, and neighbouring components melt together; colder, and points no longer change sides.
HOT, COLD = 0.4, 1 / 50
# The share theta of the logits that a step replaces. Q and R move at once, and oscillate above about 0.7.
THETA = 0.6
# Annealing may raise the objective a little. A rise of this many gaps is an oscillation, and is taken back.
OSCILLATION = 0.15
# A rejected step is divided by SHRINK. If the least share of a full step still fails, no step can gain.
SHRINK, LEAST_STEP = 4.0, 1 / 64

# `tol` is relative to this share of the transport cost, kept within RESOLUTIONS gaps.
COST_RESOLUTION, RESOLUTIONS = 0.5, (0.05, 5.0)
# A step whose projection took more iterations than this must gain that much more to be worth another.
USUAL_EFFORT = 4
# Polishing multiplies `tol` by (points / POLISHED_POINTS) ** POLISH_FADING. A few dozen points can be solved
# exactly; among more, some are always about to change sides, to no visible effect.
POLISHED_POINTS, POLISH_FADING, FINEST_POLISH, POLISH_ITERATIONS = 128, 12, 1e-6, 100
# With entropy or rho the objective is smooth, so the gradient is only as exact as the root of the last gain.
SMOOTH_POLISH = 0.1

# Marginal errors at which a projection is good enough: while annealing, while descending, and at the end.
ROUGH, FINE, FINAL = 3e-2, 5e-3, 5e-4
# A step whose projection was given up is still kept if its error is within this factor of the aim.
USABLE = 30
# A projection is given up after this many iterations.
PATIENCE, FINAL_PATIENCE = 24, 8
# At most this many iterations at the end of the budget are kept for the final projection.
CLOSING = 4
# Updates in one iteration. Without a tolerance nothing adapts, so each iteration must do more.
NEWTON_STEPS, FIXED_NEWTON_STEPS, DYKSTRA_SWEEPS = 1, 3, 30
# Newton moves a component's logits by about its radius, which doubles while its residual keeps its sign.
RADIUS, RADIUS_IN_GAPS, LEAST_RADIUS = 3.0, 0.05, 0.5
# A step that ends on a slope this much steeper than it began on is cut back to the share RETREAT.
OVERSHOOT, RETREAT = 1.0, 0.35
# Newton changes log g by no more than this, since the exponential outruns its quadratic model.
MASS_STEP = 1.5

# Rounding error of a sum of costs, in machine epsilons of the spread. No temperature goes below it.
NOISE = 32
# Logits of a factored cost are kept up to this many entries, and recomputed in tiles past it.
STORED_LOGITS = 2**21
# Under KeOps, Newton's Hessian comes from at most about this many points.
HESSIAN_POINTS = 2**16
