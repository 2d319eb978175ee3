"""Each solver, prepared so that calling it does the solve alone. A low-rank one returns (Q, R, g) as arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ot
import torch
from torch import Tensor, nn

from benchmarks.measuring import training_step
from torch_lot import LowRankOTLoss

Solve = Callable[[], Any]


def ours(x: Tensor, y: Tensor, rank: int, device: str, kind: type = LowRankOTLoss) -> Solve:
    loss, x, y = kind(rank, debias=False), x.to(device), y.to(device)
    loss(x[:20], y[:20])

    def solve() -> list[np.ndarray]:
        plan = loss.solve(x, y).plan
        return [factor.cpu().numpy() for factor in (plan.q, plan.r, plan.g)]

    return solve


def pot(x: Tensor, y: Tensor, rank: int, device: str) -> Solve:
    """At its defaults, on NumPy arrays."""
    return lambda: ot.lowrank.lowrank_sinkhorn(x.double().numpy(), y.double().numpy(), rank=rank, warn=False)


def jitted(factors: Callable[[Any, Any], Any], x: Tensor, y: Tensor, device: str) -> Solve:
    import jax

    arrays = jax.device_put((x.numpy(), y.numpy()), jax.devices("cpu" if device == "cpu" else "gpu")[0])
    compiled = jax.jit(factors).lower(*arrays).compile()
    return lambda: [np.asarray(factor) for factor in compiled(*arrays)]


def ott(x: Tensor, y: Tensor, rank: int, device: str, **options: float) -> Solve:
    """At its defaults, compiled beforehand."""
    from ott.geometry.pointcloud import PointCloud
    from ott.problems.linear.linear_problem import LinearProblem
    from ott.solvers.linear.sinkhorn_lr import LRSinkhorn

    def factors(x: Any, y: Any) -> Any:
        output = LRSinkhorn(rank=rank, **options)(LinearProblem(PointCloud(x, y)))
        return output.q, output.r, output.g

    return jitted(factors, x, y, device)


def ott_tuned(x: Tensor, y: Tensor, rank: int, device: str) -> Solve:
    """Each cloud centred, the mean cost scaled to 1, and a threshold 100 times tighter. The plan is the same."""
    x, y = x - x.mean(0), y - y.mean(0)
    scale = (x.square().sum(1).mean() + y.square().sum(1).mean()).sqrt()
    return ott(x / scale, y / scale, rank, device, threshold=1e-5)


def geomloss(blur: float = 0.05) -> nn.Module:
    from geomloss import SamplesLoss

    return SamplesLoss(blur=blur, backend="tensorized")


def step_of(make_loss: Callable[[], nn.Module], x: Tensor, y: Tensor, device: str) -> Callable[[], object]:
    loss, x, y = make_loss(), x.to(device), y.to(device)
    training_step(loss, x[:20], y[:20])
    return lambda: training_step(loss, x, y).cpu().numpy()


def ott_step(x: Tensor, y: Tensor, device: str) -> Solve:
    """The value and gradient of OTT's Sinkhorn divergence at its defaults, compiled beforehand."""
    import jax
    from ott.geometry.pointcloud import PointCloud
    from ott.tools.sinkhorn_divergence import sinkhorn_divergence

    return jitted(jax.value_and_grad(lambda x, y: sinkhorn_divergence(PointCloud, x, y)[0]), x, y, device)


def plan_of(factors: list[np.ndarray]) -> tuple[Tensor, str]:
    """The plan in float64, and a remark if it misses its uniform marginals."""
    q, r, g = (torch.tensor(factor).double() for factor in factors)
    plan = q / g @ r.T
    error = (plan.sum(0) - 1 / len(r)).abs().sum() + (plan.sum(1) - 1 / len(q)).abs().sum()
    return plan, "" if error < 1e-2 else f" (marginals off by {error:.2f})"


SOLVERS = {"torch_lot (float32)": ours, "POT (float64)": pot, "OTT (float32)": ott, "OTT tuned (float32)": ott_tuned}
