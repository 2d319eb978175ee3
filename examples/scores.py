"""Scores of a generator's samples against held-out data. Unlike W2^2, the first two do not reward blur."""

import statistics
from typing import NamedTuple

import torch
from torch import Tensor


def two_sample_accuracy(samples: Tensor, real: Tensor) -> float:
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


class Scores(NamedTuple):
    frechet: float
    two_sample_accuracy: float
    coverage: float
    variance: float

    @staticmethod
    def of(runs: list[Tensor], real: Tensor) -> "Scores":
        """The means over several runs' samples."""
        found = [
            (
                frechet_distance(x, real),
                two_sample_accuracy(x, real),
                coverage(x, real),
                float(x.var(0).sum() / real.var(0).sum()),
            )
            for x in runs
        ]
        return Scores(*map(statistics.mean, zip(*found, strict=True)))

    def __str__(self) -> str:
        return "Fréchet distance {:.3f}, two-sample accuracy {:.3f}, coverage {:.2f}, variance kept {:.0%}".format(
            *self
        )
