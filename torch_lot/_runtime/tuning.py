"""The constants of memory, rounding and random draws."""

# An n x m array is kept whole only up to this many entries, batch included: 128 MiB in float32.
DENSE_LIMIT = 2**25
# A CPU tile and its temporaries should stay in cache. A GPU tile must take longer than its launch; and
# `cdist` launches a block of 256 threads an entry, of which ROCm allows under 2^32 threads.
CPU_TILE, ACCELERATOR_TILE = 2**19, 2**23
# Backward recomputes this many tiles under one graph node: a node for each would fragment the heap.
TILES_PER_GROUP = 8
# No tile is narrower than this, however large the batch.
LEAST_TILE = 64
# Just under the largest block whose release makes glibc keep blocks of that size in its heap.
HEAP_BLOCK_BYTES = 30 * 2**20

# exp of this is still a float64.
LARGEST_EXPONENT = 600
# exp of these is below rounding error, yet a product of two such is no denormal (those are slow).
LEAST_LOG_SHARE_32, LEAST_LOG_SHARE_64 = -30.0, -60.0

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

# 2^32 / golden ratio, whose multiples cover the circle evenly; and an odd multiplier that keeps products inside int64.
GOLDEN_STEP, MIXER = 2654435769, 73244475
# A float32 holds the top 23 of a word's 32 bits, and half a step more.
KEPT_BITS = 23
# A subsample aims at this share of its buffer, so that chance rarely overfills it.
FILL = 0.92

# These devices have no float64, and lack some matrix decompositions.
NARROW_DEVICES = ("mps",)
