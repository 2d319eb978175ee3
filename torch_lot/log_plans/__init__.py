"""`log_sinkhorn`: the logarithm of Sinkhorn's plan for a matrix of scores.

call.py         the public call: its checks, the dustbin, and the operator that compilers record
unrolled.py     a fixed number of iterations, with that loop's gradient; in C++ in core/, and in Triton in kernels.py
converged.py    the limit, by `torch_lot.sinkhorn`, with the gradient of the implicit function theorem
"""
