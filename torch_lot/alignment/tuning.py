"""The constants of alignment."""

# Outliers would move a mean, so a point counts as at most FAR median distances away. That takes a few rounds to settle.
FAR, CENTRE_ROUNDS = 3.0, 6
# Rows are normalised with this share of the median squared length added, since a short row's direction is noise.
SOFTNESS = 0.25
# Axes with less than this share of the largest variance are rounding.
LEAST_VARIANCE = 1e-10
# The search raises each axis's deviation to this power, or the first few axes would decide alone.
FLATTENING = 0.5
# Each attempt has a mixing, and stages of (axes, rotations kept, generations). The next is made only if it fails.
# Its starts mix axes whose ranks are within about exp(mixing) times of each other.
ATTEMPTS = (
    (0.5, ((12, 128, 2), (16, 128, 3), (24, 64, 4), (32, 24, 2))),
    (1.0, ((28, 96, 10), (40, 48, 8))),
    (1.5, ((20, 128, 4), (28, 64, 6), (36, 48, 6), (48, 24, 4))),
)
# Most random starts lead nowhere, so the first stage has this many for each rotation that it keeps.
STARTS = 4
# A child is the sum of two rotations, with noise to leave their peaks. It then climbs far enough to be ranked.
MUTATION, CLIMBING_STEPS = 0.5, 10
# Rotations with a cosine above this climb the same peak, so only one is kept.
SAME = 0.75
# The search's score can mislead, so this many of the best are matched, on as many points as are solved exactly.
FINALISTS, SAMPLE = 4, 1000
# Pairs found in few axes fix the rotation of a few more. Each width gets up to ROUNDS, until SETTLED of the pairs stay.
WIDTHS, ROUNDS, SETTLED = (32, 48, 64, 128, 256), 4, 0.97
# Agreement is of this many neighbours; of fewer among few points, or many would agree by chance.
NEIGHBOURS, POINTS_PER_NEIGHBOUR = 10, 50
# Between language models on SAMPLE points, a right alignment keeps over 0.3 of them, and a wrong one under 0.15.
LEAST_AGREEMENT = 0.2
# Fewer points are easier to fit wrongly, so the bound grows by this power of their scarcity, up to MOST_DEMANDED.
SCARCITY_POWER, MOST_DEMANDED = 0.4, 0.75
# The principal axes and the map hold about this many copies of each cloud, in float64.
COPIES = 5
