"""The solver in Triton. One launch takes a whole batch from the points to the gradients, and the host reads nothing.

    layout.py       what the kernel is told, and where it keeps its arrays
    costs.py        the weights, the centred clouds, and a tile of the cost
    problem.py      `problem.py`: offsets, spread and the default epsilon
    iteration.py    `reference.py`
    value.py        `value.py`
    launch.py       `solve.py`; the kernel itself, and its launch

A team of programs solves one batch item after another. The members share out each vector by blocks, and all hold the
same scalars. Names in capitals are pointers, aligned sizes or compile-time constants.
"""
