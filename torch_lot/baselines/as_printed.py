"""Algorithms 1 to 3 of Scetbon, Cuturi and Peyré (2021), line by line, in the paper's symbols.

They take dense matrices, with no batch, and overflow at small epsilon or large steps. They are for reading, and
are the tests' oracle. `low_rank` and `sinkhorn` map these symbols to those of the fast versions.
"""

from collections.abc import Iterable

import torch
from torch import Tensor


def algorithm_1_sinkhorn(K: Tensor, a: Tensor, b: Tensor, delta: float, u: Tensor) -> tuple[Tensor, Tensor]:
    """Sinkhorn(K, a, b, delta): the scalings u and v that give diag(u) K diag(v) the marginals a and b."""
    while True:
        v = b / (K.T @ u)
        u = a / (K @ v)
        if not (u * (K @ v) - a).abs().sum() + (v * (K.T @ u) - b).abs().sum() >= delta:
            return u, v


def algorithm_2_lr_dykstra(
    xi1: Tensor, xi2: Tensor, xi3: Tensor, p1: Tensor, p2: Tensor, alpha: float, delta: float
) -> tuple[Tensor, Tensor, Tensor]:
    """LR-Dykstra(xi, p1, p2, alpha, delta): the (Q, R, g) of the feasible set that is nearest to xi in KL."""
    g_old = xi3
    q1 = q2 = q3_1 = q3_2 = v1_old = v2_old = torch.ones_like(xi3)
    while True:
        u1, u2 = p1 / (xi1 @ v1_old), p2 / (xi2 @ v2_old)
        g = (g_old * q3_1).clamp(min=alpha)
        q3_1, g_old = g_old * q3_1 / g, g
        g = (g_old * q3_2 * (v1_old * q1 * (xi1.T @ u1)) * (v2_old * q2 * (xi2.T @ u2))) ** (1 / 3)
        v1, v2 = g / (xi1.T @ u1), g / (xi2.T @ u2)
        q1, q2, q3_2 = v1_old * q1 / v1, v2_old * q2 / v2, g_old * q3_2 / g
        v1_old, v2_old, g_old = v1, v2, g
        if not (u1 * (xi1 @ v1) - p1).abs().sum() + (u2 * (xi2 @ v2) - p2).abs().sum() >= delta:
            return u1[:, None] * xi1 * v1, u2[:, None] * xi2 * v2, g


def algorithm_3_lot(
    C: Tensor,
    a: Tensor,
    b: Tensor,
    gammas: Iterable[float],
    Q: Tensor,
    R: Tensor,
    g: Tensor,
    epsilon: float,
    alpha: float,
    delta: float,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """LOT(C, a, b, r, alpha, delta): <C, Q diag(1/g) R^T> after a mirror step for each gamma, and that (Q, R, g)."""
    for gamma in gammas:
        xi1 = torch.exp(-gamma * C @ R / g - (gamma * epsilon - 1) * Q.log())
        xi2 = torch.exp(-gamma * C.T @ Q / g - (gamma * epsilon - 1) * R.log())
        omega = (Q.T @ C @ R).diagonal()
        xi3 = torch.exp(gamma * omega / g**2 - (gamma * epsilon - 1) * g.log())
        Q, R, g = algorithm_2_lr_dykstra(xi1, xi2, xi3, a, b, alpha, delta)
    return (C * (Q / g @ R.T)).sum(), Q, R, g
