"""Entropic optimal transport by Sinkhorn's algorithm: the paper's Algorithm 1, made stable and fast.

The algorithm as printed is in `torch_lot.baselines.as_printed`. Here it goes by these names:

    the paper                       here
    ---------------------------------------------------------------------------------------------------
    K                               a_i b_j exp((f_i + g_j - C_ij) / epsilon), for potentials found so far
    log u, log v                    `Sweep.u`, `Sweep.v`
    u <- a / K v, v <- b / K^T u    `iteration.sweep`
    the loop, and its delta         `iteration.iterate`, and `Aim.tolerance`

Vectors have shape `(..., n)` or `(..., m)`, and a number for each batch item has shape `(..., 1)`.
"""
