"""Scores of a generator's samples against held-out data. Unlike W2^2, the first two do not reward blur."""

import torch
from torch import Tensor


def told_apart(samples: Tensor, real: Tensor) -> float:
    """A two-sample test: the share of points whose nearest neighbour is from their own set. 0.5 is ideal."""
    both = torch.cat([samples, real])
    is_real = torch.arange(len(both), device=both.device) >= len(samples)
    nearest = torch.cdist(both, both).fill_diagonal_(torch.inf).argmin(1)
    return (is_real[nearest] == is_real).float().mean().item()


def frechet_distance(samples: Tensor, real: Tensor) -> float:
    """W2^2 between the Gaussians that have the two sets' means and covariances."""
    x, y = (side.cpu().double() for side in (samples, real))
    roots = [torch.linalg.qr((side - side.mean(0)) / (len(side) - 1) ** 0.5, mode="r")[1] for side in (x, y)]
    overlap = torch.linalg.matrix_norm(roots[0] @ roots[1].T, "nuc")
    return ((x.mean(0) - y.mean(0)).square().sum() + x.var(0).sum() + y.var(0).sum() - 2 * overlap).item()


def coverage(samples: Tensor, real: Tensor) -> float:
    """The share of real points that have a sample nearer than their fifth real neighbour (Naeem et al. 2020)."""
    radii = torch.cdist(real, real).fill_diagonal_(torch.inf).kthvalue(5)[0]
    return (torch.cdist(real, samples).amin(1) < radii).float().mean().item()


def scores(samples: Tensor, real: Tensor) -> str:
    return (
        f"Fréchet distance {frechet_distance(samples, real):.3f}, told apart {told_apart(samples, real):.3f}, "
        f"coverage {coverage(samples, real):.2f}, variance kept {samples.var(0).sum() / real.var(0).sum():.0%}"
    )
