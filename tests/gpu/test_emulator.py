"""The emulator finds the faults that Triton's interpreter misses. Each is planted in a sound kernel."""

import pytest
import torch

from gpu import emulator
from gpu.machines import compiled_for

pytestmark = pytest.mark.triton
triton = pytest.importorskip("triton")
tl = triton.language


@triton.jit
def mirror(values, scratch, out, count, FAULT: tl.constexpr):
    """Each program reverses its own 128 values, by way of memory."""
    first, lanes = tl.program_id(0) * 128, tl.arange(0, 128)
    tl.store(scratch + first + lanes, tl.load(values + first + lanes))
    if FAULT != "no barrier":
        tl.debug_barrier()
    found = tl.load(scratch + (0 if FAULT == "another program's" else first) + 127 - lanes)
    places = (0 if FAULT == "one place" else first) + lanes
    tl.store(out + places, found, places < count + (FAULT == "past the end"))


def run(request, fault):
    if (target := request.config.getoption("--triton")) == "interpreter":
        pytest.skip("a process either interprets or compiles")
    arguments = dict(values=torch.arange(256.0), scratch=torch.zeros(256), out=torch.zeros(250), count=250)
    emulator.launch(compiled_for(target, mirror, *arguments.values(), FAULT=fault), (2,), arguments)
    return arguments["out"]


def test_the_sound_kernel_passes(request):
    assert torch.equal(run(request, "none"), torch.arange(256.0).view(2, 128).flip(1).flatten()[:250])


@pytest.mark.parametrize("fault", ["no barrier", "another program's", "one place", "past the end"])
def test_a_planted_fault_is_found(request, fault):
    with pytest.raises(emulator.OutOfBounds if fault == "past the end" else emulator.Race):
        run(request, fault)
