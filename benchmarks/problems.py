"""Pairs of point clouds to measure on."""

import torch
from sklearn.datasets import load_digits, load_sample_images
from torch import Tensor

Clouds = tuple[Tensor, Tensor]


def _generator() -> torch.Generator:
    return torch.Generator().manual_seed(2021)


def gaussians(n: int, d: int) -> Clouds:
    """The paper's N(1, I) and N(0, I / 10)."""
    generator = _generator()
    return torch.randn(n, d, generator=generator).add_(1), torch.randn(n, d, generator=generator).div_(10**0.5)


def mixtures(n: int, d: int) -> Clouds:
    """The paper's three Gaussians and two, of covariance I / 20."""
    generator, clouds = _generator(), []
    for centres in [[0.0, 0], [0, 1], [1, 1]], [[0.5, 0.5], [-0.5, 0.5]]:
        cloud = torch.randn(n, d, generator=generator).div_(20**0.5)
        cloud[:, :2] += torch.tensor(centres)[torch.randint(len(centres), (n,), generator=generator)]
        clouds.append(cloud)
    return clouds[0], clouds[1]


def digits(n: int) -> Clouds:
    """scikit-learn's even digits and odd ones, at most n of each."""
    images, labels = (torch.tensor(array) for array in load_digits(return_X_y=True))
    return images[labels % 2 == 0][:n].float() / 16, images[labels % 2 == 1][:n].float() / 16


def pixels(n: int) -> Clouds:
    """Unscaled colours, with many repeats, from scikit-learn's two photographs."""
    generator = _generator()
    x, y = (torch.tensor(image).reshape(-1, 3).float() for image in load_sample_images().images)
    return x[torch.randint(len(x), (n,), generator=generator)], y[torch.randint(len(y), (n,), generator=generator)]


def features(n: int, d: int) -> Clouds:
    """What a random network makes of scikit-learn's digits, under little noise and under more."""
    generator, images = _generator(), torch.tensor(load_digits().data / 16, dtype=torch.float32)
    layers = torch.randn(64, d, generator=generator) / 4, torch.randn(d, d, generator=generator) * (2 / d) ** 0.5
    drawn = images[torch.randint(len(images), (2, n), generator=generator)] - images.mean(0)
    drawn += torch.tensor([0.05, 0.2]).view(2, 1, 1) * torch.randn(2, n, 64, generator=generator)
    x, y = ((drawn @ layers[0]).relu() @ layers[1]).relu()
    return x, y


def texts(count: int) -> tuple[Tensor, Tensor]:
    """Made-up token embeddings in 384-D, from 24 to 128 a text, padded; and their mask."""
    generator = _generator()
    words, topics = torch.randn(2000, 384, generator=generator), torch.randn(count, 1, 384, generator=generator)
    tokens = words[(2000 ** torch.rand(count, 128, generator=generator)).long() - 1] + topics / 2
    lengths = 24 * (128 / 24) ** torch.rand(count, 1, generator=generator)
    mask = torch.arange(128) < lengths
    return (tokens + torch.randn(tokens.shape, generator=generator) / 2) * mask[..., None], mask


def two_views(n: int, noise: float) -> tuple[Tensor, Tensor, Tensor]:
    """Skewed items in 64-D, each view with its own `noise`, turned into 384-D and 512-D; and x's partners in y."""
    generator = _generator()
    items = torch.randn(n, 64, generator=generator).mul_(0.6).exp_()
    order, spreads = torch.randperm(n, generator=generator), torch.arange(4, 68) ** -0.5
    x, y = (
        (items + noise * items.std() * torch.randn(n, 64, generator=generator))
        * spreads
        @ torch.linalg.qr(torch.randn(d, 64, generator=generator))[0].T
        for d in (384, 512)
    )
    return x, 5 * y[order], order.argsort()


def planted(n: int, d: int) -> tuple[Tensor, Tensor, Tensor]:
    """Normal points, their shuffled images under the gradient of a convex function, and the optimal matching."""
    generator = _generator()
    planes, offsets = torch.randn(d, 4 * d, generator=generator) / d**0.5, torch.randn(4 * d, generator=generator)
    x, order = torch.randn(n, d, generator=generator), torch.randperm(n, generator=generator)
    images = x / 5 + (4 * (x @ planes + offsets)).sigmoid() @ planes.T
    return x, images[order], order.argsort()


def embedded(clouds: tuple[Tensor, ...], d: int) -> Clouds:
    """Two clouds, each centred and of unit size, with the second turned into d dimensions."""
    x, y = ((side - side.mean(0)) / side.var(0).sum().sqrt() for side in clouds)
    return x, y @ torch.linalg.qr(torch.randn(d, d, generator=_generator()))[0][: y.shape[1]]
