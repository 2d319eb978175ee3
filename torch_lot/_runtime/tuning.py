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

# 2^32 / golden ratio, whose multiples cover the circle evenly; and an odd multiplier that keeps products inside int64.
GOLDEN_STEP, MIXER = 2654435769, 73244475
# A float32 holds the top 23 of a word's 32 bits, and half a step more.
KEPT_BITS = 23
# A subsample aims at this share of its buffer, so that chance rarely overfills it.
FILL = 0.92

# These devices have no float64, and lack some matrix decompositions.
NARROW_DEVICES = ("mps",)
