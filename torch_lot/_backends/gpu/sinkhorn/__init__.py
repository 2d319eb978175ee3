"""Sinkhorn's kernels, which share a `Workspace`.

A *problem* is one term of one batch item: the cross term is number 0, and the self terms of x and y are 1 and 2. It has
a `side` for its rows, 0, and one for its columns, 1. A *cloud* is x, 0, or y, 1.
"""
