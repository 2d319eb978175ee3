"""The constants of adaptation. Costs are in the units of the cross-entropy that the loss is added to.

They are JUMBOT's for unit vectors (Fatras, Séjourné, Courty and Flamary 2021), but with twice its weight on the
features: a memory offers nearer partners than one batch does, and guesses that weigh more confirm their own errors.
"""

# So many points of each side give every one of ten or twenty classes some partners, and are still recent.
DEFAULT_MEMORY = 256
# The weights of the features' squared distance over their variance, and of the guess's loss.
FEATURES, GUESSES = 2.0, 0.5
# Two random points cost about 2 FEATURES. A point with no partner far nearer than that loses most of its mass.
EPSILON, RHO = 0.2, 1.0
# A guess is the mean of this many, at the nearest target points among this many memories. More blur the classes.
NEIGHBOURS = 4
# Of each guess, this many numbers are remembered: a regression's outputs, or half as many classes with their scores.
DEFAULT_OUTPUTS = 32
