"""The constants of matching."""

# Exact assignment takes up to cubic time. Up to this many points that is short, so the problem is one block.
EXACT_POINTS = 1024
# With as many points of y to spare, paths are shorter, and it is short up to SPARE_POINTS. Past those, a pass over all
# pairs also takes longer than sweeps. For each point of x, about CANDIDATES of y are in the running at a time.
SPARE_POINTS, CANDIDATES = 2048, 6
# With over WARM_RATIO slots a dimension its augmenting paths are long, so sweeps of a few blocks find its prices first.
WARM_RATIO, WARM_SWEEPS, WARM_BLOCKS = 16, 6, 4
# From WIDE dimensions on, the products are most of the time. So they keep the points' own type, unless they would round
# to more than a pair's cost over PAIR_DIGITS.
WIDE, PAIR_DIGITS = 32, 1e4
# Early sweeps mix distant points, and later ones neighbours. Their blocks are small, since a rough order is enough.
START_BLOCK = 64
# Then both clouds get the same cuts, into blocks of CUT_BLOCK. On a curve errors travel a block a sweep, so it takes
# CURVE_CUTS cuts. Points lie on one if the median cosine between three neighbours is above CURVE_COSINE.
CUT_BLOCK, CURVE_CUTS, CURVE_COSINE = 32, 64, 0.95
# Later blocks have about BLOCK slots, give or take this share, or the cuts of points on a line would never move.
BLOCK, BLOCK_JITTER = 256, 0.2
# Blocks of neighbours cannot bring a stray pair home. So in some sweeps, one block takes the oddest of each STRAY_RUN.
STRAYS_EVERY, STRAY_RUN = 2, 16
# One sweep's saving is noisy, so sweeps stop once the last WINDOW saved under this share of the cost each.
LEAST_SAVING, WINDOW, MOST_SWEEPS = 4e-4, 4, 200
# That rule needs only a rough cost: of this many pairs, less the share that is furthest out and would swamp it.
SAMPLE, TRIM = 2048, 0.01
# A cloud's median and size need only be rough: from about this many coordinates, of at least this many points.
MEDIAN_ENTRIES, MEDIAN_POINTS = 2**14, 15
# Points further out than this many times the median distance would round a float32's other costs away.
FAR = 300
# An auction takes a few dozen bids for each row. After this many, the exact solver takes over.
MOST_BIDS = 1000
# The batch items that are matched at once have at most this many costs, unless there is only one.
MATRIX_ENTRIES = 2**28
