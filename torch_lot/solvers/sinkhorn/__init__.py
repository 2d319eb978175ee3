"""Entropic optimal transport by Sinkhorn's algorithm.

Vectors have shape `(..., n)` or `(..., m)`, and a number for each batch item has shape `(..., 1)`.
"""
