"""Where the Triton kernels run under `pytest --triton=...`. A process can have only one of these.

interpreter: Triton's own, which runs the kernels' Python in NumPy.
sm_75, sm_86: the code that Triton compiles for that GPU, on `emulator.py`.
"""

import os
from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

import torch

# The targets that are compiled for, with the most shared memory that a program can have there, in KiB.
TARGETS = {"sm_75": 64, "sm_86": 99, "sm_90": 227, "gfx942": 64}


def precision_for(name):
    return "tf32x3" if name in ("sm_86", "sm_90") else "ieee"


def compiled_for(name, kernel, *arguments, **options):
    import triton
    from triton.backends.compiler import GPUTarget

    target = GPUTarget("cuda", int(name[3:]), 32) if name.startswith("sm_") else GPUTarget("hip", name, 64)
    driver = SimpleNamespace(
        get_current_device=lambda: name, get_current_stream=lambda _: 0, get_current_target=lambda: target
    )
    triton.runtime.driver.set_active(driver)
    options |= {"PRECISION": precision_for(name)} if "PRECISION" in options else {}
    return kernel.warmup(*arguments, grid=(1,), **options)


def install(name):
    """Before Triton is imported."""
    os.environ["TRITON_INTERPRET"] = str(int(name == "interpreter"))
    import triton

    from torch_lot._backends.gpu import availability, backend, launching

    if name == "interpreter":
        interpret_faster()
    else:
        backend.obstacle = lambda _: availability.obstacle(torch.device("cuda"))
        triton.JITFunction.__getitem__ = lambda kernel, grid: (
            lambda *given, **options: _emulate(name, kernel, grid, given, options)
        )
    # Whatever a kernel reads before any has written it then spoils the result.
    new = launching.Launcher.new
    launching.Launcher.new = lambda *given, **named: _poisoned(new(*given, **named))


def _poisoned(array):
    getattr(array, "contents", array).numpy().view("u1").fill(255)
    return array


def _emulate(name, kernel, grid, arguments, options):
    from gpu import emulator

    emulator.launch(
        compiled_for(name, kernel, *arguments, **options), grid, dict(zip(kernel.arg_names, arguments, strict=False))
    )


def interpret_faster():
    """The interpreter patches its language again at every call within a kernel, which is much of its time."""
    from triton.runtime import interpreter

    # It computes every integer sum twice, for an assertion that is off.
    interpreter.interpreter_builder.options = replace(interpreter.interpreter_builder.options, sanitize_overflow=False)
    run, call = interpreter.InterpretedFunction.run, interpreter.InterpretedFunction.__call__

    def patching_once(kernel, *arguments, **options):
        patched = set()

        def inner(function, *given, **named):
            if function.fn.__module__ in patched:
                return function.rewrite()(*given, **named)
            patched.add(function.fn.__module__)
            return call(function, *given, **named)

        with mock.patch.object(interpreter.InterpretedFunction, "__call__", inner):
            return run(kernel, *arguments, **options)

    interpreter.InterpretedFunction.run = patching_once
