"""What the solvers' Triton kernels share. Triton itself is imported on first use.

`launching.py` decides whether a call gets the kernels, `team.py` lets the programs of one launch meet, and `status.py`
reports their faults with no wait.

Names in capitals are constants, or arrays and sizes that are aligned. Triton compiles for no property of any other
argument.
"""
