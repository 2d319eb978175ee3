"""The low-rank solver's constants. The compiled core and the Triton kernels are built with those that they name.

The *spread* is the root mean square of the centred cost. The *softness* is the chance that two draws from a point's
shares differ. The *slack* is `tol` times the size of the objective.
"""

# Subsamples

# Annealing only places the components, so it sees this many points a side, or a share of a larger cloud.
ANNEALING_POINTS, ANNEALING_SHARE, ANNEALING_POINTS_CEILING = 1024, 1 / 16, 2**15
# A component's mean takes more points to pin down in more dimensions: so many each, within these bounds.
POINTS_PER_DIMENSION, POINTS_PER_COMPONENT = 5, (16, 48)
# The start pairs this many points a side. Its time is quadratic in them; a few per component are enough.
START_POINTS, START_POINTS_PER_COMPONENT = 320, 6
# A row with extreme costs has them in most columns, so this many columns of a cost are enough to find it.
PROBES = 16

# The start

# Each stage of the pairing has this share of the spread that the last one left as its epsilon. The first has at least
# a share of the largest cost, so that outliers find partners.
PAIRING_EPSILON, PAIRING_HOT_SHARE = 0.25, 1 / 30
# It needs only a rough plan: at most so many stages of so many sweeps, until a point has about so many partners.
PAIRING_STAGES, PAIRING_SWEEPS, PARTNERS = 16, 12, 4.0
# With rho, an error in a potential becomes one in a mass. So rho + epsilon starts at this share of the costs' range,
# and falls by at most COOLING a stage.
RELAXED_HOT_SHARE = 1 / 16
# Clusterings are tried side by side, this many components in all: at low rank one draw is often unlucky.
CLUSTERING_COMPONENTS, CLUSTERING_TRIES = 128, 8
# The first try within this share of the best is taken. Several often find one partition, and rounding must not choose.
TRY_MARGIN = 1e-4
# Greedy k-means++ draws this many candidates for a seed, and compares the first few. The first of several tries starts
# from the mean and compares them all: in high dimension, that isolates the heaviest of many tight clusters.
CANDIDATES, COMPARED_CANDIDATES = 32, 3
# The descent finishes what this many of Lloyd's steps leave.
LLOYD_STEPS = 8
# No two points are nearer than this share of the mean distance, so that each can have a cluster of its own.
LEAST_DISTANCE = 1e-7

# The mirror step

# The first temperature, in spreads: from the start's clusters, and from an earlier plan.
HOT, WARM = 0.3, 0.01
# A whole step moves the means this share of the way. Q and R move at once, and would oscillate at 1.
DAMPING = 0.75
# A step that raises the objective halves the pace. Until the shares are clear, any other raises it by this factor.
RECOVERY = 1.25
# Components whose shares have a cosine between these two are about to merge. They wait for a lower temperature, but
# for a share of the step that lets true duplicates part.
SAFE_OVERLAP, MERGING_OVERLAP, WAITING_STEP = 0.5, 0.65, 0.15
# A step cools by the first factor, or by the second if the means gained less than STILL temperatures.
SLOW_COOLING, FAST_COOLING, STILL = 0.7, 0.35, 0.003
# Cooling ends at this softness, once temperature x softness, the cost of the blur, is at most BLUR slacks.
CRISP, BLUR = 0.1, 3.0
# Duplicate components never get crisp, so it also ends at this many slacks.
COLDEST = 0.03

# The projection

# A step needs at most this L1 imbalance between the two sides, and one whose rounding costs so many blurs: the first
# number while the means move, and the second after.
ROUGH, ROUGH_ROUNDING, SETTLED_ROUNDING = 0.15, 20.0, 2.0
# The last iterate has at most this imbalance, whose rounding costs at most this many slacks.
FINAL, FINAL_ROUNDING = 1e-3, 0.5
# Newton's step moves a logit by at most about RADIUS, or GROWTH times its last move if that fell short.
RADIUS, GROWTH = 3.0, 3.0
# A step that ends on half the slope that it began on, but downhill, is cut back to this share.
RETREAT = 0.4
# The kernels solve Newton's system by conjugate gradients, in at most this many turns for each component.
CONJUGATE_TURNS = 2
# A pass makes headway if it leaves this share of the least imbalance so far. After STALL_PASSES that make none, the
# projection has stalled, and the temperature is raised by COOLING. Each stall allows STALL_GROWTH passes more.
HEADWAY, STALL_PASSES, STALL_GROWTH = 0.75, 8, 2

# Stopping

# A solve has this many passes for each step of its budget, and this many more. The last FINAL_PASSES only project.
PASSES_A_STEP, SPARE_PASSES, FINAL_PASSES = 2, 24, 8
# A few dozen points can be solved exactly, so that gradients match finite differences: `tol` is multiplied by POLISH
# for up to POLISH_PASSES more passes. Among more points, some are always about to change sides, to no visible effect.
POLISHED_POINTS, POLISH, POLISH_PASSES = 64, 1e-6, 300
# A cost rounds to about this many machine epsilons of its factors' sizes. No temperature goes below that noise.
NOISE = 8.0
# A float32 solve is repeated in float64 if its objective is under this many times the noise, or after more stalls.
DIGITS, NARROW_STALLS = 500.0, 4
# A component with less mass than this is empty.
EMPTY = 1e-11

# The self terms

# Two clouds that agree have self terms whose difference is at most this share of their sum.
LIKE_COSTS = 0.05
# The cross plan has shown nothing of a cloud if its components explain under this share of what k-means then does.
UNINFORMED = 0.01
# Lloyd's steps that part coinciding components before a descent that could not.
PARTING_STEPS = 2

# The paper's variants, whose temperatures are in *gaps*: what it costs to swap targets with the nearest component

# The adaptive step anneals from the first temperature to the second.
PAPER_TEMPERATURES = 0.4, 0.02
# A projection has this many of Newton's steps, or with `tol=None` this many. One of those counts as so many sweeps.
PAPER_PATIENCE, PAPER_FIXED_PATIENCE, DYKSTRA_SWEEPS = 24, 3, 30
# The paper's starts are near the independent plan, which is stationary. So Q and R are first updated in turn, this
# many times and at this inverse temperature.
AMPLIFYING_TURNS, AMPLIFYING_SHARPNESS = 8, 2
# The theorems' step needs the cost's spectral norm only roughly: the power method takes this many iterations.
POWER_ITERATIONS = 20

# Costs and memory

# At full rank, exact OT takes up to rank x (the larger side)^2 steps. Within these bounds it is the faster.
EXACT_WORK, EXACT_ENTRIES = 2**30, 2**20
# A cost of this many times all lesser ones forbids its pair. The descent sees half of that, which it can still resolve.
FORBIDDING = 2000.0
# A share of the mass that is near a float32's rounding. It counts on no forbidden pair.
NEGLIGIBLE = 1e-6
# Added to a weight to keep what is divided by it defined.
TRACE = 1e-12
# Shares are kept up to this many entries, 8 MiB. Past that, computing them in tiles is as fast as reading them.
STORED_LOGITS = 2**21
# The kernels keep a number for each component in registers, so up to this rank; and this many of a side's shares at
# once, which a GPU's cache can hold.
KERNEL_RANK, KERNEL_SHARES = 256, 2**20
# A solve holds about this many r x r arrays, and this many copies of each larger one.
SQUARE_ARRAYS, COPIES = 24, 8
