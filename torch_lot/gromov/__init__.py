"""Low-rank Gromov-Wasserstein: min over P of the *distortion*, the sum of (A_ik - B_jl)^2 P_ij P_kl.

Write P as the sum of g_k mu_k nu_k^T, where mu_k and nu_k are component k's distributions over x and y, and let p and q
be its marginals. With the r x r *mean costs* A' = mu A mu^T and B' = nu B nu^T, the distortion is

    p^T A^2 p + q^T B^2 q - 2 g^T (A' * B') g,

where squares and * are entry by entry. For symmetric A and B its gradient in P is

    2 A^2 p + 2 (B^2 q)^T - 4 (A mu^T) diag(g) (B nu^T)^T,

a factored cost of rank r + 2, whatever A and B are. A *round* is the linear low-rank descent on that cost, from the
plan that it was taken at.

Scetbon, Peyré and Cuturi, Linear-Time Gromov Wasserstein Distances using Low Rank Couplings and Costs, 2022.
"""
