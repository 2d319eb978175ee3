"""The low-rank solver's constants. The compiled core is built with those that it names.

Temperatures are in units of the *gap*: the mean extra cost of sending a component's mass to its nearest
rival. The *spread* is the mean absolute centred cost. Both scale with the data and ignore its offset.
"""

# The start pairs this many points a side. Its time is quadratic in them; a few per component are enough.
START_POINTS, START_POINTS_PER_COMPONENT = 320, 6
# A row with extreme costs has them in most columns, so this many columns of a cost are enough to find it.
PROBES = 16
# Atoms are sought by counting the neighbours of one point in this many: a prime, since rows may repeat in a cycle.
PROBE_EVERY = 13
# An atom's size is not known, so ATOM_SIZES squared radii are tried: tenths of this share of the mean squared distance.
WIDEST_ATOM, ATOM_SIZES = 0.3, 3
# Within an atom, the mean squared distance is under this share of the squared radius. On a curve it would be a third.
TIGHTNESS = 1 / 8
# Pairing cools from a share of the largest cost, so that outliers find partners, to a share of the spread.
PAIRING_HOT_SHARE, PAIRING_LEAST_HOT, PAIRING_EPSILON = 1 / 30, 0.25, 0.01
# The start needs only a rough plan: this many stages, and this many sweeps in each of its Sinkhorn loops.
PAIRING_STAGES, START_SWEEPS = 5, 12
# Under several scales it cools on to the fine spread. `tol=None` cannot read how far that is, and adds so many stages.
FIXED_DEEP_STAGES = 2
# Clusterings are tried side by side, this many components in all: at low rank one draw is often unlucky.
CLUSTERING_COMPONENTS, CLUSTERING_TRIES = 128, 8
# Greedy k-means++ gains most from its first few candidates, and the descent finishes what Lloyd's steps leave.
SEED_CANDIDATES, LLOYD_STEPS = 3, 4
# The first of several tries is seeded by the mean, and then by the best of this many candidates at each turn. In high
# dimension that isolates the heaviest of many tight clusters, which Lloyd's steps could never do.
PEELING_CANDIDATES = 48
# No two points are nearer than this share of the mean distance, so that each can have a cluster of its own.
LEAST_DISTANCE = 1e-7
# Every cluster holds this much of every point, so that an empty one stays defined.
TRACE = 1e-12
# The start's unbalanced solve need only tell which points are dropped. It cools to this share of the spread or of rho.
RELAXED_EPSILON, RELAXED_STAGES = 0.05, 3
# A component's masses on its two sides start within this many powers of e, from where Newton's method converges.
RELAXED_DISPARITY = 2.0
# The paper's starts are near the independent plan, which is stationary. So Q and R are first updated in turn, this
# many times and at this inverse temperature.
AMPLIFYING_TURNS, AMPLIFYING_SHARPNESS = 8, 2

# At full rank, exact OT takes up to rank x (the larger side)^2 steps. Within these bounds it is the faster.
EXACT_WORK, EXACT_ENTRIES = 2**30, 2**20

# Annealing only places the components, so it sees this many points a side, or a share of a larger cloud.
ANNEALING_POINTS, ANNEALING_SHARE, ANNEALING_POINTS_CEILING = 1024, 1 / 16, 2**15
# An accelerator copies this many features to the host in the time that it would take to draw the subsample itself.
COPIED_FEATURES = 2**21
# A component's centre takes more points to pin down in more dimensions: so many each, within these bounds.
POINTS_PER_DIMENSION, POINTS_PER_COMPONENT = 5, (16, 48)
# With this many steps from HOT to COLD, epsilon falls by a quarter in each, which one projection can follow.
ANNEALING_STEPS = 11
# Under several scales, a gap of more than this many fine spreads belongs to a coarser one.
FAR_GAP = 16.0
# The coldest step is far below the fine spread, so a float32's costs must round to within that spread over this.
FINE_DIGITS = 2e5
# If a projection fails under several scales, other descents start with epsilon at these shares of the spread, at
# which mass can move between clusters.
COARSE = 0.06, 0.015
# Annealing's first and last epsilon. At a larger one neighbouring components merge; at a smaller, no point moves.
HOT, COLD = 0.4, 1 / 50
# Merged components have no gap, so it counts as at least this share of the logits' temperature.
LEAST_GAP = 0.1
# The share theta of the logits that a step replaces. Q and R move at once, and oscillate above about 0.7.
THETA = 0.6
# A step whose projection fails is tried again hotter, at most so often: by then epsilon has grown 1e7 times.
REHEATS = 12
# A rejected step is divided by SHRINK. If the least share of a full step still fails, no step can gain.
SHRINK, LEAST_STEP = 4.0, 1 / 64
# The theorems' step needs the cost's spectral norm only roughly: the power method takes this many iterations.
POWER_ITERATIONS = 20
# Multipliers are a projection's duals over its step, so the step counts as at least this long, in inverse spreads.
LEAST_LEARNING_STEP = 1e-3
# Two components coincide if swapping their targets costs less than this share of the cost within them.
COINCIDING = 1e-4
# Two clouds that agree have self terms whose difference is at most this share of their sum.
LIKE_COSTS = 0.05
# A cloud has collapsed if its self term is under this share of the other's.
COLLAPSED = 1e-3
# A projection is not exact, so a component is on its floor up to this factor.
ON_FLOOR = 1.01

# `tol` is relative to this share of the transport cost, kept within RESOLUTIONS gaps. For the lower bound, a gap
# counts for no more than the fine spread.
COST_RESOLUTION, RESOLUTIONS = 0.5, (0.05, 5.0)
# This share of the mass is less than one point has. A plan that moves less is empty, and such an `alpha` never binds.
EMPTY = 1e-9
# Polishing multiplies `tol` by (points / POLISHED_POINTS) ** POLISH_FADING. A few dozen points can be solved
# exactly; among more, some are always about to change sides, to no visible effect.
POLISHED_POINTS, POLISH_FADING, FINEST_POLISH, POLISH_EFFORT = 128, 12, 1e-6, 100

# Marginal errors at which a projection is good enough: while annealing, and at most while descending and at the end.
ROUGH, FINE, FINAL = 3e-2, 5e-3, 5e-4
# Past this error a projection has failed: the plan's cost would say nothing.
FAILED = 0.1
# Marginal errors bias the cost. A step aims at STEP_SLACKS x slack / gap, the last at FINAL_SLACKS x slack / spread.
STEP_SLACKS, FINAL_SLACKS = 10, 0.1
# An unfinished projection is kept within this factor of its aim, since the next one goes on from it.
USABLE = 30
# From a warm start Newton's method needs a few updates, which `tol=None` makes. After PATIENCE it is given up.
PATIENCE, FIXED_PATIENCE = 24, 3
# LR-Dykstra converges only linearly, so this many of its sweeps count as one update.
DYKSTRA_SWEEPS = 30
# A share of the mass that is near a float32's rounding. It counts in no relative error, and on no forbidden pair.
NEGLIGIBLE = 1e-6
# Newton moves a component's logits by about its radius, which doubles while its residual keeps its sign.
RADIUS, LEAST_RADIUS = 3.0, 0.5
# A step that ends on a steeper slope than it began on went over twice too far, and is cut back to this share.
RETREAT = 0.35

# A cost of this many times all lesser ones forbids its pair. The descent sees half of that, which it can still resolve.
FORBIDDING = 2000.0
# The objective is a mean of sums of costs, and has this share of their rounding error.
OBJECTIVE_NOISE = 1 / 8

# Shares are kept up to this many entries, 8 MiB. Past that, computing them in tiles is as fast as reading them.
STORED_LOGITS = 2**21
# A solve holds about this many r x r arrays, and this many copies of each larger one.
SQUARE_ARRAYS, COPIES = 24, 8
