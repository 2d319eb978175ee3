"""The constants of alignment."""

# The centre is a mean in which a point counts as if it were at most FAR median distances away, found in CENTRE_ROUNDS.
FAR, CENTRE_ROUNDS = 3.0, 6
# A row is divided by the root of its squared length plus this share of the median one. So it keeps a little of it.
SOFTNESS = 0.25
# Axes with less than this share of the largest variance are rounding.
LEAST_VARIANCE = 1e-10
# The search sees each axis with its standard deviation raised to this power.
FLATTENING = 0.5
# Each attempt has a mixing, and stages of (axes, rotations kept, generations). The next is made only if it fails.
# Its starts mix axes whose ranks are within about exp(mixing) times of each other.
ATTEMPTS = (
    (0.5, ((12, 128, 2), (16, 128, 3), (24, 64, 4), (32, 24, 2))),
    (1.0, ((28, 96, 10), (40, 48, 8))),
    (1.5, ((20, 128, 4), (28, 64, 6), (36, 48, 6), (48, 24, 4))),
)
# The first stage starts from this many times as many rotations as it keeps.
STARTS = 4
# A child is the sum of two rotations and noise of this size. Each rotation then climbs for so many steps.
MUTATION, CLIMBING_STEPS = 0.5, 10
# Two rotations are one if the cosine between them is above this.
SAME = 0.75
# This many of the best are compared, by matching at most SAMPLE points a side.
FINALISTS, SAMPLE = 4, 1000
# Known pairs give a first rotation in this many axes.
KNOWN_AXES = 32
# The finish takes up to ROUNDS matchings in each of these numbers of axes, until this share of the pairs stays.
WIDTHS, ROUNDS, SETTLED = (32, 48, 64, 128, 256), 4, 0.97
# Agreement is of this many neighbours, or of one for each POINTS_PER_NEIGHBOUR if that is fewer, around SAMPLE points.
NEIGHBOURS, POINTS_PER_NEIGHBOUR = 10, 50
# Between language models on SAMPLE points, a right alignment keeps over 0.3 of them, and a wrong one under 0.15.
LEAST_AGREEMENT = 0.2
# Fewer points are easier to fit wrongly, so the bound grows by this power of their scarcity, up to MOST_DEMANDED.
SCARCITY_POWER, MOST_DEMANDED = 0.4, 0.75
