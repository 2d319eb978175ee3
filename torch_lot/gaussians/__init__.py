"""`moments=2`: each component of a low-rank plan is a pair of Gaussians, and pays the W2^2 between them.

A component's *scatter* is its mass times its covariance. For scatters A and B,

    g W2^2 = g |mean_x - mean_y|^2 + tr A + tr B - 2 F(A, B),    F(A, B) = tr (A^1/2 B A^1/2)^1/2.

The plan's own cost is the same without F, the *overlap*. So the value and the gradient are those of `moments=1`
with no debiasing, less those of the overlap. The gradient of F in A is T / 2, where T is the slope of the OT map
between the two Gaussians.

In high dimension, a point's *head* is its part in a few leading directions and its *tail* is the rest. The heads
have a full scatter, and the tails only its diagonal.

Delon and Desolneux, A Wasserstein-type Distance in the Space of Gaussian Mixture Models, 2020.
"""
