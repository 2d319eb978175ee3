"""The solver in Triton, for factored costs. A team of programs solves each batch item, and the host reads nothing.

    layout.py       what the kernels are told, and where they keep their arrays
    points.py       the passes over the points: `problem.py`
    start.py        `start.py` and `kmeans.cluster`
    descent.py      `reference.py`
    divergence.py   `value.py` and `debiasing.py`
    launch.py       the kernels themselves, and their launches

Names in capitals are pointers or compile-time constants. The components are padded to R, a power of 2, with empty ones.
"""
