"""The state of a matching: which point of x each slot holds."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot.solvers.matching import tuning

VACANT = -1


class Slots(NamedTuple):
    """Slot s is at `y`[s], which is point s % m of y, and holds `x`[`sources`[s]]. Vacant, it costs `vacancy`[s]."""

    x: Tensor
    y: Tensor
    sources: Tensor
    vacancy: Tensor
    prices: Tensor

    def partners(self, m: int) -> Tensor:
        """For each point of x, its point of y."""
        return self.sources.argsort()[-len(self.x) :] % m


def _standardised(points: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor, float]:
    """Points less their centre, over their size, in their own type; then that centre and size."""
    count = max(tuning.MEDIAN_ENTRIES // points.shape[1], tuning.MEDIAN_POINTS)
    sample = points[torch.randint(len(points), (count,), generator=generator)] if len(points) > count else points
    centre = sample.median(0)[0]
    distances = (sample - centre).abs().amax(1)
    typical = distances[distances > 0].median().double().nan_to_num(1.0)
    # A power of two rounds nothing.
    size = float(typical.log2().round().exp2())
    return (points - centre).div_(size), centre.double(), size


def slots_of(x: Tensor, y: Tensor, generator: torch.Generator) -> Slots:
    """A random matching, and the prices that would be right if y were a scaled and shifted x."""
    n, m = len(x), len(y)
    (left, x_centre, x_size), (right, y_centre, y_size) = (_standardised(side, generator) for side in (x, y))
    if x.dtype != torch.float64 and not max(left.abs().max(), right.abs().max()) <= tuning.FAR:
        return slots_of(x.double(), y.double(), generator)
    copies, required = -(-n // m), n // m * m
    halves = torch.linalg.vector_norm(right, dim=1).double().square_() / 2
    vacancy = torch.full((copies * m,), torch.inf, dtype=torch.float64)
    if required < n:
        # A slot that is vacant is spared the term in y.
        vacancy[required:] = right.double() @ ((x_centre - y_centre) / x_size) - halves * (y_size / x_size)
    sources = torch.full((copies * m,), VACANT)
    spare = vacancy[required:].argsort(descending=True, stable=True)[: n - required] + required
    sources[torch.cat([torch.arange(required), spare])] = torch.randperm(n, generator=generator)
    return Slots(left, right.repeat(copies, 1), sources, vacancy, halves.neg_().repeat(copies))
