"""The Triton backend. Only `backend.py` is imported with the package; it imports the rest, and Triton, on first use.

Each solver has a package of kernels, whose `passes` launch them and whose `trial` checks them on first use.

The kernels are written plainly, so that the tests can prove them without a GPU: no atomics, no autotuning, and a
barrier round whatever a program both writes and reads. Names in capitals are constants, or arrays and sizes that are
aligned. Triton compiles for no property of any other argument, so a new size needs no compiling.
"""
