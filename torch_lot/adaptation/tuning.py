"""The constants of adaptation. Costs are in the units of the cross-entropy that the loss is added to.

They started from JUMBOT's for unit vectors (Fatras, Séjourné, Courty and Flamary 2021), and were chosen on image
features and digits. A smaller RHO helps where classes are missing, and a larger one where none is.
"""

# So many points of each side give every one of ten or twenty classes some partners, and are still recent.
DEFAULT_MEMORY = 256
# The weights of the features' squared distance over their variance, and of the guess's loss. Guesses that weigh more
# confirm their own errors; those that weigh less leave points that lie between two classes there.
FEATURES, GUESSES = 2.0, 0.7
# Two random points cost about 2 FEATURES. A point with no partner far nearer than that loses most of its mass.
EPSILON, RHO = 0.1, 1.0
# The loss's own weight beside the cross-entropy.
WEIGHT = 0.5
# Soft labels in half precision sum to 1 within this.
LABEL_ROUNDING = 0.02
# A guess is the mean of this many, at the nearest target points among this many memories. More blur the classes.
NEIGHBOURS = 4
# Of each guess, this many numbers are remembered: a regression's outputs, or half as many classes with their scores.
DEFAULT_OUTPUTS = 32
# A regression's loss is in units of this share of the labels' variance. A mean squared error falls far below that
# variance, and a loss that outweighed it would stretch a narrower target over all the source's labels.
REGRESSION_SHARE = 0.1
