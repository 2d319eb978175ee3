"""The constants of the Triton kernels."""

# Up to this many points a side, one program passes over a Sinkhorn problem in about the time that a launch takes.
WHOLE_POINTS = 512
# Larger problems are read after twice this many turns, which few do without, and then after each such run.
TURNS_A_WAIT = 32
# Most projections need at most this many of Newton's updates, and most self terms this many of Lloyd's passes.
UPDATES_A_WAIT, PASSES_A_WAIT = 2, 8
# The multipliers of this many components fit in one program's registers.
LARGEST_RANK = 256
# Newton's step is damped, so it gains nothing from solving its system to less than this share of the residual.
NEWTON_RESIDUAL = 1e-4
# A pass has at most so many programs, a few for each of a GPU's processors, and so many partial sums: 64 MiB of them.
PROGRAMS, PARTIAL_SUMS = 1024, 2**24
# A program takes at least this many tiles, so that its sums are smaller than its points.
TILES_A_PROGRAM = 4
# The second moments of this many components repay making all the shares.
COMPONENTS_A_ROUND = 8
# On first use, a kernel's result must be this near its twin's. Both stop at the default tolerance.
AGREEMENT = 5e-3
