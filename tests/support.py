"""Problems and references that the tests share."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from torch_lot._backends import library
from torch_lot._backends.gpu.status import status_of

ROOT = Path(__file__).parent.parent
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
NATIVE = pytest.mark.skipif(not library.is_built(), reason="the compiled core is not built")
# One worker takes every KeOps test, so that each formula is compiled once. Even so, that takes minutes.
KEOPS = [
    pytest.mark.xdist_group("keops"),
    pytest.mark.skipif(sys.platform == "win32", reason="no KeOps on Windows"),
    pytest.mark.left_out,
]


def normal(*shape, seed=0, device="cpu", dtype=torch.float32):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64).to(device, dtype)


def clouds(n=30, m=25, d=2, *, batch=(), seed=0, **where):
    return normal(*batch, n, d, seed=2 * seed, **where), 0.7 * normal(*batch, m, d, seed=2 * seed + 1, **where) + 0.5


def collapsed(y, places):
    """As many points as y has, at the means of its slices."""
    return torch.cat([part.mean(0).expand_as(part) for part in y[y[:, 0].argsort()].chunk(places)])


def weights(*shape, seed=0, **where):
    return normal(*shape, seed=1000 + seed, **where).mul(0.6).softmax(-1)


def line(*values, device="cpu"):
    return torch.tensor(values, dtype=torch.float32, device=device)[:, None]


def as_array(tensor):
    return tensor.detach().double().cpu().numpy()


def squared_distances(x, y):
    return (x[..., :, None, :] - y[..., None, :, :]).square().sum(-1)


def exact_cost(costs, a=None, b=None):
    import ot  # slow to import, and the distributed workers never need it

    a, b = ([] if side is None else as_array(side) / as_array(side).sum() for side in (a, b))
    return float(ot.emd2(a, b, as_array(costs), numItermax=10**7))


def value_and_gradients(loss, *inputs):
    """The loss, then its gradient in each input."""
    leaves = [tensor.detach().clone().requires_grad_() for tensor in inputs]
    value = loss(*leaves)
    return value.detach(), *torch.autograd.grad(value.sum(), leaves)


def results_of(function, *inputs):
    """Its result, and then the gradient in each input of a fixed random sum of the finite entries."""
    leaves = [tensor.detach().clone().requires_grad_() for tensor in inputs]
    result = function(*leaves)
    upstream = normal(*result.shape, seed=99).to(result).where(result.isfinite(), 0)
    return result.detach(), *torch.autograd.grad(result, leaves, upstream)


def plain_log_sinkhorn(scores, a=None, b=None, *, steps):
    n, m = scores.shape[-2:]
    a, b = scores.new_ones(n) if a is None else a, scores.new_ones(m) if b is None else b
    for _ in range(steps):
        scores = scores - scores.logsumexp(-2, keepdim=True) + b.log()[..., None, :]
        scores = scores - scores.logsumexp(-1, keepdim=True) + a.log()[..., None]
    return scores


def assert_near(found, wanted, tolerance=1e-3, scale=None):
    """Every entry is within `tolerance` of the largest wanted one, or of `scale`."""
    found = torch.as_tensor(found).detach().cpu().double()
    wanted = torch.as_tensor(wanted, dtype=torch.float64).detach().cpu()
    scale = wanted.abs().max() if scale is None else scale
    torch.testing.assert_close(
        found, wanted if wanted.ndim else wanted.expand_as(found), rtol=0, atol=float(tolerance * scale)
    )


def assert_matches_finite_differences(function, *inputs, tolerance=1e-3):
    """Along one random direction in each float64 input, relative to its gradient's norm."""
    _, *gradients = value_and_gradients(function, *inputs)
    for index, (tensor, gradient) in enumerate(zip(inputs, gradients, strict=True)):
        direction = normal(*tensor.shape, seed=77 + index, device=tensor.device, dtype=tensor.dtype)
        with torch.no_grad():
            ahead, behind = (
                function(*inputs[:index], tensor + step * direction, *inputs[index + 1 :]) for step in (1e-5, -1e-5)
            )
        assert_near((gradient * direction).sum(), (ahead - behind) / 2e-5, tolerance, scale=gradient.norm())


def await_faults(device):
    """The kernels' warnings would otherwise come in a later call, or another test."""
    for solver in ("Sinkhorn", "Low-rank OT", "assign", "EMDLoss") if device.type == "cuda" else ():
        status_of(solver, device).wait()


def run_python(*arguments, cwd=ROOT, env=None, check=True):
    environment = {**os.environ, "OMP_NUM_THREADS": "1", **(env or {})}
    result = subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=cwd, env=environment, capture_output=True, text=True, timeout=280
    )
    assert not check or result.returncode == 0, result.stdout + result.stderr
    return result


class Mahalanobis(torch.nn.Module):
    """A learnable cost. Stored files name it by this path, so it must stay here."""

    def __init__(self):
        super().__init__()
        self.map = torch.nn.Parameter(normal(2, 2, seed=3, dtype=torch.float64))

    def forward(self, x, y):
        return squared_distances(x @ self.map, y @ self.map)
