"""Clouds in the plane for the two flow examples, and the exact distance between them."""

import sys
from pathlib import Path

import numpy as np
import ot
import torch
from sklearn.datasets import make_moons
from torch import Tensor


def ring(count: int) -> Tensor:
    """Eight Gaussians."""
    angles = torch.randint(8, (count,)) * torch.pi / 4
    return 5 * torch.stack([angles.cos(), angles.sin()], 1) + 0.56 * torch.randn(count, 2)


def moons(count: int) -> Tensor:
    """The first half of the points is one moon, and the second half the other."""
    return 3 * torch.tensor(make_moons(count, shuffle=False)[0], dtype=torch.float32) + 0.6 * torch.rand(count, 1) - 1


def load_points(path: Path, width: int = 2) -> Tensor:
    try:
        points = torch.tensor(np.asarray(np.load(path), dtype=np.float32))
    except (OSError, ValueError, TypeError, EOFError) as error:
        sys.exit(f"--data {path}: cannot read it as one numeric array saved by numpy.save ({error})")
    if points.ndim != 2 or points.shape[1] != width or len(points) < 2:
        sys.exit(f"--data {path}: wanted an array of shape (n, {width}), got shape {tuple(points.shape)}")
    if not points.isfinite().all():
        sys.exit(f"--data {path}: the points hold NaN or infinity")
    return points


def exact_distance(x: Tensor, y: Tensor) -> float:
    return ot.emd2([], [], ot.dist(x.double().cpu().numpy(), y.double().cpu().numpy()), numItermax=10**7)
