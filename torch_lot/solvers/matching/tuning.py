"""The constants of matching."""

# Up to this many points, the whole problem is one block, in float64.
EXACT_POINTS = 1024
# With more than WARM_RATIO slots a dimension its paths are long, unless sweeps of a few blocks find its prices first.
WARM_RATIO, WARM_SWEEPS, WARM_BLOCKS = 16, 6, 4
# With no more, it is solved on its matrix of products, a batch of about this many entries at a time.
WHOLE_ENTRIES = 2**24
# From WIDE dimensions on those are in the points' own type, unless they round to more than a pair's cost over DIGITS.
WIDE, DIGITS = 32, 1e4
# The first sweeps have blocks of START_BLOCK slots, from cells that shrink by this factor each time.
START_BLOCK, SHRINKING = 64, 2.0
# Then both clouds get the same cuts, into blocks of CUT_BLOCK: once or, on a curve, CURVE_CUTS times. They lie on
# one if the median cosine of the angle between three neighbours is above CURVE_COSINE.
CUT_BLOCK, CURVE_CUTS, CURVE_COSINE = 32, 64, 0.95
# Later blocks have about BLOCK slots, give or take this share, or the cuts of points on a line would never move.
BLOCK, BLOCK_JITTER = 256, 0.2
# Every so many sweeps, one more block takes the oddest pair from some runs of STRAY_RUN neighbours.
STRAYS_EVERY, STRAY_RUN = 2, 16
# By default, sweeps stop once the last WINDOW saved less than this share of the cost each, or at MOST_SWEEPS.
LEAST_SAVING, WINDOW, MOST_SWEEPS = 4e-4, 4, 200
# The cost is measured on this many pairs, less the share that is furthest out.
SAMPLE, TRIM = 2048, 0.01
# A cloud's median and size are taken from about this many coordinates, of at least this many points.
MEDIAN_ENTRIES, MEDIAN_POINTS = 2**14, 15
# Points further out than this many times the median distance would round a float32's other costs away.
FAR = 300
