"""Where the Triton kernels run under `pytest --triton=...`. A process can have only one of these.

interpreter: Triton's own, which runs the kernels' Python in NumPy.
compiler: they are compiled for a GPU that need not be there, and never run.
"""

import math
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import torch

# The targets that are compiled for, with the most shared memory that a program can have there, in KiB.
TARGETS = {"sm_75": 64, "sm_86": 99, "sm_90": 227, "gfx942": 64}


def compiled_for(name, kernel, *arguments, **options):
    import triton
    from triton.backends.compiler import GPUTarget

    from torch_lot._backends.gpu.launching import ON_AMD

    options |= {} if name.startswith("sm_") else ON_AMD
    target = GPUTarget("cuda", int(name[3:]), 32) if name.startswith("sm_") else GPUTarget("hip", name, 64)
    driver = SimpleNamespace(
        get_current_device=lambda: name, get_current_stream=lambda _: 0, get_current_target=lambda: target
    )
    triton.runtime.driver.set_active(driver)
    return kernel.warmup(*arguments, grid=(1,), **options)


def install(name):
    """Before Triton is imported."""
    os.environ["TRITON_INTERPRET"] = str(int(name == "interpreter"))
    from torch_lot._backends.gpu import launching

    if name != "interpreter":
        obstacle = launching.obstacle
        launching.obstacle = lambda _: obstacle(torch.device("cuda"))
    # Whatever a kernel reads before any has written it then spoils the result.
    scratch = launching.scratch
    launching.scratch = lambda *given: _poisoned(scratch(*given))


def _poisoned(array):
    getattr(array, "contents", array).numpy().view("u1").fill(255)
    return array


def run_side_by_side(monkeypatch, processors, module, name):
    """The interpreter runs a kernel's programs in threads from their call of this function, so that they can meet."""
    import numpy as np
    from triton.runtime import interpreter

    builder, stage, place, running = interpreter.interpreter_builder, getattr(module, name), threading.local(), []
    index = property(lambda _: getattr(place, "index", None), lambda _, index: setattr(place, "index", index))
    monkeypatch.setattr(type(builder), "grid_idx", index, raising=False)
    add = type(builder).create_atomic_rmw

    def taking_turns(*arguments):
        time.sleep(1e-4)  # or a waiting program would keep the lock from the others
        return add(*arguments)

    def program(index, arguments):
        place.index = index
        with np.errstate(all="ignore"):
            stage(*arguments)

    def in_a_thread(*arguments):
        running.append(pool.submit(program, place.index, arguments))
        if len(running) == math.prod(builder.grid_dim):
            while running:
                running.pop().result()

    pool = ThreadPoolExecutor(processors)
    monkeypatch.setattr(type(builder), "create_atomic_rmw", taking_turns)
    monkeypatch.setattr(module, name, in_a_thread)
    monkeypatch.setattr("torch_lot._backends.gpu.launching.processors", lambda _: processors)
