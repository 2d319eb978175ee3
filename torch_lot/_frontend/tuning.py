"""The constants that place a problem, and that cut a padded or broadcast batch into blocks."""

# Assumed of an accelerator: the seconds of a launch and of a wait, and the bytes a second of a copy to or from it.
LAUNCH, WAIT, BANDWIDTH = 8e-6, 20e-6, 1e10
# For passes over all pairs of points, and over points and components: a step's launches and waits on an accelerator,
# whose arithmetic is taken to be free; and on the core, the multiply-adds a pass that add a second to a step.
# benchmarks/devices.py measures all three.
OVER_PAIRS, OVER_COMPONENTS = (860, 30, 6e9), (1100, 110, 1.5e9)
# The same with the Triton kernels. One of their launches takes twice the time, and counts twice.
FUSED_OVER_COMPONENTS = 480, 50, 1.5e9
# In one pass, the exponential and the sums of an entry cost about this many multiply-adds.
PASSED_ENTRY = 32

# Clouds are wide if their cost matrix has at most this many times their own numbers, so that storing it is cheap.
WIDE = 2
# A block computes each entry once, and then passes over it many times: that costs this many multiply-adds more.
SOLVED_ENTRY = 128
# One more block costs this many multiply-adds for each entry of a tile.
BLOCK_OVERHEAD = 64
# A block has this many tiles of entries. Narrow clouds store none of theirs, and have NARROW_GROWTH times as many.
BLOCK_TILES, NARROW_GROWTH = 2, 32
# A divergence below this share of its cross term would be lost in shared self terms' error, so it solves its own.
CANCELLING = 1e-3
