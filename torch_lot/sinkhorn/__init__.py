"""Entropic optimal transport by Sinkhorn's algorithm: the paper's Algorithm 1, made stable and fast.

    reference.py    the algorithm in torch. Read this first
    problem.py, sums.py     its centred problem and its epsilon; and the sums over its Gibbs matrix
    core/, native.py        the same in C++
    kernels/, gpu.py        the same in Triton
    solve.py        picks one of those, for each term of a divergence
    value.py, plan.py       from the potentials to the value, its gradient and the plan
    implicit.py, response.py, differentiable.py     derivatives through the plan
    method.py       the solver as `_call` knows it

The algorithm as printed is in `torch_lot.baselines.as_printed`. Its symbols go by these names:

    K                               a_i b_j exp((f_i + g_j - C_ij) / epsilon), for the potentials found so far
    log u, log v                    `Sweep.u`, `Sweep.v`
    u <- a / K v, v <- b / K^T u    `reference.sweep`
    delta                           `Schedule.tolerance`

Vectors have shape `(..., n)` or `(..., m)`, and a number for each batch item has shape `(..., 1)`.
"""
