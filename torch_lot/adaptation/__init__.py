"""The cost between a labelled source and an unlabelled target (JDOT: Courty, Flamary, Habrard and Rakotomamonjy 2017).

A pair costs the squared distance of its features, plus the loss of the model's *guess* at the target point against the
source point's label. Features are in units of their own variance, and so are a regression's labels.
"""
