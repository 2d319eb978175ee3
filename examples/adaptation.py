"""What both adaptation examples put in the cost, and the one setting that they use for all data.

Between two domains' raw features, an optimal plan mixes classes. It keeps them apart once the cost holds labels too:
the source's own, and guesses for the target (JDOT: Courty, Flamary, Habrard and Rakotomamonjy, 2017).
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize

# Rows have unit norm. With `rho`, the two domains' classes need not have the same shares.
RHO, SINKHORN_EPSILON = 0.5, 0.1
NEIGHBOURS, SMOOTHING_STEPS, OWN_SHARE = 15, 20, 0.1


def centred(x: Tensor) -> Tensor:
    return normalize(x - x.mean(0))


def mutual_neighbours(x: Tensor) -> Tensor:
    """Each unit row's nearest rows. One that does not count it among its own is replaced by the row itself."""
    nearest = torch.cat([(rows @ x.T).topk(min(NEIGHBOURS + 1, len(x)))[1] for rows in x.split(1024)])
    own = torch.arange(len(x), device=x.device)[:, None]
    return nearest.where((nearest[nearest] == own[..., None]).any(-1), own)


def smoothed(guesses: Tensor, neighbours: Tensor) -> Tensor:
    """Neighbours within one domain share a class far more often than neighbours across two do."""
    spread = guesses
    for _ in range(SMOOTHING_STEPS):
        spread = spread[neighbours].mean(1).lerp(guesses, OWN_SHARE)
    return spread


def joint(x: Tensor, labels: Tensor) -> Tensor:
    """Points whose squared distance is that of the features plus that of the labels."""
    return torch.cat([x, labels], 1)
