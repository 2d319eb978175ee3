"""The low-rank solver's constants. The compiled core is built with those that it names.

Temperatures are in units of the *gap*: the mean extra cost of sending a component's mass to its nearest
rival. The *spread* is the mean absolute centred cost. Both scale with the data and ignore its offset.
"""

# The start pairs this many points a side. Its time is quadratic in them; a few per component are enough.
START_POINTS, START_POINTS_PER_COMPONENT = 320, 6
# Columns of a cost that does not factor are probed, this many, to find the rows with extreme costs.
PROBES = 16
# Atoms are sought among about ANCHORS points of a subsample, by counting the neighbours of one in PROBE_EVERY.
ANCHORS, PROBE_EVERY = 320, 13
# The squared radii that are tried, as shares of the mean squared distance.
ATOM_RADII = 0.3, 0.03, 0.003
# Within an atom, the mean squared distance is under this share of the squared radius. On a curve it would be a third.
TIGHTNESS = 1 / 8
# Pairing cools from a share of the largest cost, so that outliers find partners, to a share of the spread.
PAIRING_HOT_SHARE, PAIRING_LEAST_HOT, PAIRING_EPSILON = 1 / 30, 0.25, 0.01
PAIRING_STAGES, PAIRING_SWEEPS = 5, 12
# Under several scales it goes on to that share of the fine spread, dividing by this; under `tol=None`, so often.
DEEP_COOLING, FIXED_DEEP_STAGES = 4.0, 2
# Clusterings are tried side by side, this many components in all: at low rank one draw is often unlucky.
CLUSTERING_COMPONENTS, CLUSTERING_TRIES = 128, 8
SEED_CANDIDATES, LLOYD_STEPS = 3, 4
# The first of several tries is seeded by the mean, and then by the best of this many candidates at each turn. In high
# dimension that isolates the heaviest of many tight clusters, which Lloyd's steps could never do.
PEELING_CANDIDATES = 48
# No two points are nearer than this share of the mean distance, so that each can have a cluster of its own.
LEAST_DISTANCE = 1e-7
# Every cluster holds this much of every point, so that an empty one stays defined.
TRACE = 1e-12
# The rough unbalanced solve of the start: its stages cool down to this share of the spread or of rho.
RELAXED_EPSILON, RELAXED_COOLING, RELAXED_STAGES, RELAXED_SWEEPS = 0.05, 4, 3, 6
# The mass that it finds is kept within this many powers of e from 1.
RELAXED_LOG_MASS = 25
# A component starts with masses on its two sides that are within this many powers of e.
RELAXED_DISPARITY = 2.0
# The paper's starts are scaled onto the marginals by this many sweeps.
SCALING_SWEEPS = 10
# These starts are near the independent plan, so Q and R are updated in turn to move away from it: this many times,
# at this inverse temperature, and with no share below the last number.
AMPLIFYING_TURNS, AMPLIFYING_SHARPNESS, AMPLIFYING_LEAST_SHARE = 8, 2, 1e-6

# At full rank, exact OT takes up to rank x (the larger side)^2 steps. Within these bounds it is the faster.
EXACT_WORK, EXACT_ENTRIES = 2**30, 2**20

# Annealing sees this many points a side, or a share of a larger cloud up to the ceiling.
ANNEALING_POINTS, ANNEALING_SHARE, ANNEALING_POINTS_CEILING = 1024, 1 / 16, 2**15
# A component's centre takes more points to pin down in more dimensions: so many each, within these bounds.
POINTS_PER_DIMENSION, POINTS_PER_COMPONENT = 5, (16, 48)
ANNEALING_STEPS = 11
# Under several scales, a gap of more than this many fine spreads belongs to a coarser one.
FAR_GAP = 16.0
# Costs must round to within the fine spread over this: the coldest step is far below it. In float64, from
# which there is no way on, the second is enough for a plan that is slightly soft.
DIGITS, LEAST_DIGITS = 2e5, 1e3
# If a projection fails under several scales, other descents start with epsilon at these shares of the spread, at
# which mass can move between clusters.
COARSE = 0.06, 0.015
# Annealing's first and last epsilon. At a larger one neighbouring components merge; at a smaller, no point moves.
HOT, COLD = 0.4, 1 / 50
# The gap counts as at least this share of the temperature that the logits have reached.
LEAST_GAP = 0.1
# The share theta of the logits that a step replaces. Q and R move at once, and oscillate above about 0.7.
THETA = 0.6
# A step whose projection fails is tried again with epsilon this many times larger, at most so often in one annealing.
REHEATING, REHEATS = 4.0, 12
# A rejected step is divided by SHRINK. If the least share of a full step still fails, no step can gain.
SHRINK, LEAST_STEP = 4.0, 1 / 64
# The theorems' step needs the cost's spectral norm only roughly: the power method takes this many iterations.
POWER_ITERATIONS = 20
# Multipliers learn from a projection as if its step were at least this long, in inverse spreads.
LEAST_LEARNING_STEP = 1e-3
# Two components coincide if swapping their targets costs less than this share of the cost within them.
COINCIDING = 1e-4
# Two clouds that agree have self terms whose difference is at most this share of their sum.
LIKE_COSTS = 0.05
# A cloud has collapsed if its self term is under this share of the other's.
COLLAPSED = 1e-3
# A component is on its floor up to this factor.
ON_FLOOR = 1.01
# Up to this `alpha`, the floor cannot bind a cluster that has a point.
IDLE_FLOOR = 1e-9

# `tol` is relative to this share of the transport cost, kept within RESOLUTIONS gaps. For the lower bound, a gap
# counts for no more than the fine spread.
COST_RESOLUTION, RESOLUTIONS = 0.5, (0.05, 5.0)
# With rho, a plan that moves less than this share of the mass is as good as the empty one.
EMPTY = 1e-9
# Polishing multiplies `tol` by (points / POLISHED_POINTS) ** POLISH_FADING. A few dozen points can be solved
# exactly; among more, some are always about to change sides, to no visible effect.
POLISHED_POINTS, POLISH_FADING, FINEST_POLISH, POLISH_EFFORT = 128, 12, 1e-6, 100

# Marginal errors at which a projection is good enough: while annealing, and at most while descending and at the end.
ROUGH, FINE, FINAL = 3e-2, 5e-3, 5e-4
# Past this error a projection has failed.
FAILED = 0.1
# Below those, a step aims at STEP_SLACKS x slack / gap, and the last one at FINAL_SLACKS x slack / spread.
STEP_SLACKS, FINAL_SLACKS = 10, 0.1
# A step whose projection was given up is still kept if its error is within this factor of the aim.
USABLE = 30
# A projection is given up after this many updates. Under `tol=None` it always makes the second number of them.
PATIENCE, FIXED_PATIENCE = 24, 3
# One update is one Newton step, or this many sweeps of LR-Dykstra.
DYKSTRA_SWEEPS = 30
# Components lighter than this share of the mass do not count towards a projection's relative error.
NEGLIGIBLE = 1e-6
# Newton moves a component's logits by about its radius, which doubles while its residual keeps its sign.
RADIUS, LEAST_RADIUS = 3.0, 0.5
# A step that ends on a steeper slope than it began on is cut back to this share.
RETREAT = 0.35
# Added to the Hessian's diagonal, in machine epsilons of each component's mass, against rounding.
RIDGE = 16

# A cost of this many times all lesser ones forbids its pair. The descent sees it at the second multiple, and a plan
# avoids such pairs if they have at most the last share of its mass.
FORBIDDING, FORBIDDEN_CAP, FORBIDDEN_MASS = 2000.0, 1000.0, 1e-6

# Rounding error of a sum of costs, in machine epsilons of the spread. No temperature goes below it.
NOISE = 32
# The objective is a mean of such sums, and has this share of their error.
OBJECTIVE_NOISE = 1 / 8
# The bias of a component that must get no point.
SHUT = -1e30

# Shares of a factored cost are kept up to this many entries, and recomputed in tiles past it.
STORED_LOGITS = 2**21
# A solve holds about this many r x r arrays, and this many copies of each larger one.
SQUARE_ARRAYS, COPIES = 24, 8
