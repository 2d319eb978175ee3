"""The Triton backend. Only `backend.py` is imported with the package; it imports the rest, and Triton, on first use.

Sinkhorn's kernels are here, and low rank's in `low_rank/kernels`. `team.py` lets the programs of one launch meet, and
`status.py` reports their faults with no wait.

Names in capitals are constants, or arrays and sizes that are aligned. Triton compiles for no property of any other
argument, so a new size needs no compiling.
"""
