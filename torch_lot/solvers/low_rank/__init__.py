"""Low-rank optimal transport by mirror descent on (Q, R, g).

Factors are held transposed, `(..., r, n)`, so that the long axis is last. A number for each component has
shape `(..., r, 1)`, one for each batch item `(..., 1, 1)`, and the two sides stack in front.
"""
