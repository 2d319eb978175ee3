"""Streams of batches, for the tests of the losses that keep a state."""

import torch
from support import normal

from torch_lot import RunningOTLoss


def batches(steps, size, d, seed=0, **where):
    """Pairs of independent normal batches."""
    return normal(steps, 2, size, d, seed=seed, **where)


def streamed(loss, pairs, of_x=lambda x: x, of_y=lambda y: y):
    """The values, stacked."""
    return torch.stack([loss(of_x(x), of_y(y)).detach() for x, y in pairs])


def trained(loss=None, d=5, steps=12):
    loss = RunningOTLoss(4, memory=128, save_points=True) if loss is None else loss
    streamed(loss, batches(steps, 16, d), of_y=lambda y: 2 * y + 1)
    return loss


def same_state(one, other):
    return one.keys() == other.keys() and all(torch.equal(one[name], other[name]) for name in one)


def state_of(module):
    """A copy of the buffers, with the points that a `state_dict` leaves out."""
    return {name: each.clone() for name, each in module.named_buffers()}


def picker(data, size, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return lambda: data[torch.randperm(len(data), generator=generator)[:size]]


def values_of(loss, next_x, next_y, steps):
    return torch.stack([loss(next_x(), next_y()).detach() for _ in range(steps)])


def pulls_on(loss, x, y, **labels):
    """Each point less its image."""
    x = x.detach().requires_grad_()
    return torch.autograd.grad(loss(x, y, **labels), x)[0] * (len(x) / 2)


def flow(x, y, rate, size, steps, moves_y=False):
    """Free particles, each moved this share of the way to its image whenever it is in a batch."""
    loss, clouds = RunningOTLoss(), [x.clone(), y.clone()]
    pickers = [picker(torch.arange(len(cloud)), size, seed) for seed, cloud in enumerate(clouds)]
    for _ in range(steps):
        rows = [pick() for pick in pickers]
        pair = clouds[0][rows[0]].requires_grad_(), clouds[1][rows[1]].requires_grad_(moves_y)
        loss(*pair).backward()
        for side in range(1 + moves_y):
            clouds[side][rows[side]] -= rate * size / 2 * pair[side].grad
    return clouds


def variance(points):
    return points.var(0).sum()
