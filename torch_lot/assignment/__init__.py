"""One-to-one matching.

    exact.py        `assign`: the assignment of a matrix. Read this first
    core/paths.hpp, kernels.py      its shortest augmenting paths, in C++ and in Triton. The first also solves full rank
    any_cost.py, emd.py     the matching of two clouds under any cost, and `EMDLoss`
    matching.py     `match`; under the squared cost by schedule.py, matcher.py and blocks.py, as follows

Each point of y has floor(n / m) *slots* that must hold a point of x and, if m does not divide n, one that may be
*vacant*. A *sweep* groups the slots into blocks of neighbours, and reassigns each block's points exactly, so the cost
never rises. The first sweeps take their blocks from large cells, which moves points over long distances.

Each slot keeps its *price*, the dual variable of its last solve. The next solve starts from it, and so has few paths
to find. The cost is taken as -<x, y>, which differs from half the squared distance by a term in x and a term in y.
"""
