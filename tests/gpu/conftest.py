import sys

import pytest
import torch
from support import await_faults


@pytest.fixture
def place(request, accelerator):
    """The device that the kernels run on: a GPU, or with `--triton` the host or the stand-in."""
    if request.config.getoption("--triton") == "interpreter":
        yield torch.device("cpu" if accelerator is None else "remote:0")
        return
    if not torch.cuda.is_available():
        pytest.skip("needs a CUDA device, or --triton=interpreter")
    pytest.importorskip("triton")
    yield (device := torch.device("cuda:0"))
    await_faults(device)


@pytest.fixture
def staged(monkeypatch):
    """The batch shapes that were left to a solve in stages."""
    from torch_lot._call import stages

    found, run = [], stages.run

    def listing(method, operands, *others):
        if method.backend == "triton":
            found.append(operands[0].shape[:-2])
        return run(method, operands, *others)

    monkeypatch.setattr(stages, "run", listing)
    return found


@pytest.fixture
def remote(accelerator, request):
    if accelerator is None or request.config.getoption("--triton") != "interpreter":
        pytest.skip("needs --stand-in --triton=interpreter")
    return accelerator


@pytest.fixture(autouse=True)
def fresh_launch_plans():
    """Tests change the constants that a cached plan was made from."""
    if launch := sys.modules.get("torch_lot.low_rank.kernels.launch"):
        launch._division.cache_clear()
