"""The arrays that Sinkhorn's kernels share, and their launches."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_lot._backends.gpu import kernel, tuning
from torch_lot._backends.gpu.launching import Launcher, strided
from torch_lot._backends.gpu.sinkhorn import clouds, gradient, iteration, temperature, tiles
from torch_lot._runtime.device import fits_whole
from torch_lot._runtime.numbers import listed
from torch_lot.solvers.options import SolverOptions
from torch_lot.solvers.sinkhorn.schedule import Goals
from torch_lot.solvers.sinkhorn.tuning import FIRST_ROUND, POLISHED_ENTRIES

TILE, DEPTH, FIELDS = kernel.TILE.value, kernel.DEPTH.value, tiles.FIELDS.value


class Route(NamedTuple):
    """Whether the costs are stored, and whether one program takes all of a problem's turns."""

    is_stored: bool
    is_whole: bool


def _padded(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


class Workspace(Launcher):
    """For a batch of `count` items with n and m points in d dimensions; or with d = 0, of matrices.

    The sizes N, M and D are padded, and P is the larger of N and M.

    Attributes:
        SHARES, TOTALS: `(count, 2, P)` and `(count, 2)`, each cloud's weights over their total; with rho, that total.
        SAMPLES: `(count, 2, 2 TILE)`, the points that the fine scale is measured on; at place TILE, their number.
        MEANS, POINTS: `(count, 2, 2, D)`, each mean in two parts; and `(count, N + M, D)`, the centred clouds.
        OFFSETS, POTENTIALS: `(count, terms, 2, P)`, for each side.
        COSTS: `(count, terms, 2, AREA)`, the centred cost and its transpose, if they are stored.
        SETTINGS, STATES: `(count, terms, FIELDS)`; and three times as many, for even turns, odd ones and the latest.
    """

    def __init__(
        self,
        like: Tensor,
        count: int,
        n: int,
        m: int,
        d: int,
        terms: int,
        options: SolverOptions,
        route: Route | None = None,
    ) -> None:
        super().__init__(like.device, count)
        self.sizes, self.terms, self.options = (n, m), terms, options
        self.N, self.M, self.D = _padded(n, TILE), _padded(m, TILE), _padded(d, DEPTH)
        self.P = max(self.N, self.M)
        area = self.N * self.M if terms == 1 else self.P**2
        is_stored = d == 0 or fits_whole(torch.Size((count, area)))
        self.route = route or Route(is_stored, is_stored and area <= tuning.WHOLE_POINTS**2)
        self.STORED, self.is_stored = self.route.is_stored, int(self.route.is_stored)
        self.AREA, self.parts = area if self.STORED else 0, 1 if self.route.is_whole else self.P // TILE
        self.rate_x, self.rate_y = (1 / rho for rho in options.rhos)
        self.may_sync, self.is_balanced = int(options.may_sync), int(options.balanced)
        # A turn is half of an iteration. Past FIRST_ROUND, Anderson's method in the next backend is the better.
        self.limit = 2 * (min(options.budget, FIRST_ROUND) if options.may_sync else options.budget)
        self.SHARES, self.TOTALS, self.VALUES = self.new(2, self.P), self.new(2), self.new()
        self.SAMPLES = self.new(2, 2 * TILE, dtype=torch.int32)
        self.MEANS, self.POINTS = self.new(2, 2, self.D), self.new(self.N + self.M, self.D)
        self.OFFSETS, self.POTENTIALS = self.new(terms, 2, self.P), self.new(terms, 2, self.P)
        self.COSTS, self.SPREADS = self.new(terms, 2, self.AREA), self.new(terms, self.P // TILE)
        self.SETTINGS, self.STATES = self.new(terms, FIELDS), self.new(terms, 3, FIELDS)
        self.SUMS = self.new(terms, 2, self.parts, 4)

    def weigh(self, cloud: int, weights: Tensor | None) -> None:
        given = self.TOTALS if weights is None else weights.float().contiguous()
        facts = dict(count=self.sizes[cloud], has_weights=int(weights is not None), keeps_mass=1 - self.is_balanced)
        self.launch(clouds.weigh, 1, given=given, cloud=cloud, **facts)

    def take_points(self, sides: list[Tensor], is_cosine: bool) -> None:
        """Each is `(count, n, d)`, with any strides and any float type up to float32."""
        self.is_cosine, self.inner, self.d = int(is_cosine), -1.0 if is_cosine else -2.0, sides[0].shape[-1]
        self.lengths = [
            torch.linalg.vector_norm(side, dim=-1, dtype=torch.float32).contiguous() if is_cosine else self.TOTALS
            for side in sides
        ]
        given = [self._of_cloud(cloud) | strided(side) | {"points": side} for cloud, side in enumerate(sides)]
        for each in given:
            self.launch(clouds.average, self.D // DEPTH, **each)
        for each, rows in zip(given, (self.N, self.M), strict=True):
            self.launch(clouds.centre, rows // TILE, **each)
        self.fill_costs(range(self.terms))

    def _of_cloud(self, cloud: int) -> dict[str, Any]:
        return dict(cloud=cloud, count=self.sizes[cloud], lengths=self.lengths[cloud])

    def fill_costs(self, terms: range, matrix: Tensor | None = None) -> None:
        """From the points, or for one term from its `matrix`."""
        source = self.POINTS if matrix is None else matrix
        given = dict(
            matrix=source, n=source.shape[1], m=source.shape[2], term=terms.start, FROM_MATRIX=matrix is not None
        )
        self.launch(temperature.fill_costs, self.P // TILE, len(terms), **given, **strided(source))

    def begin(self, epsilon: float | None, goals: Goals, symmetric: Tensor | None = None) -> None:
        """Of matrices, `symmetric` `(count, terms)` says which are."""
        (n, m), given = self.sizes, dict(given=epsilon or 0.0, rate=max(self.rate_x, self.rate_y), **goals._asdict())
        for name, entries in ("cross_goal", n * m), ("x_goal", n * n), ("y_goal", m * m):
            given[name] = goals.polished if entries <= POLISHED_ENTRIES else goals.plain
        of_matrices = dict(
            symmetric=self.TOTALS if symmetric is None else symmetric, rounds_offsets=int(symmetric is not None)
        )
        self.launch(temperature.begin, 1, warps=8, **given, **of_matrices)

    def solve(self, tolerance: float, needs_turns: Callable[[], bool]) -> None:
        """Take turns until every problem has stopped. `needs_turns` is called after each run of launches."""
        given = dict(tolerance=tolerance, WIDTH=2 * TILE if self.STORED else TILE, warps=8)
        taken, end = 0, self.limit + 1  # the last turn only sees how the one before it went
        while taken < end:
            if self.route.is_whole:
                self.launch(iteration.take_turns, self.terms, first=0, last=(taken := end), **given)
            else:
                run = max(tuning.TURNS_A_WAIT * (2 - bool(taken)), taken // 2) if self.options.may_sync else end
                for turn in range(taken, taken := min(taken + run, end)):
                    self.launch(iteration.take_turns, self.terms * self.parts, first=turn, last=turn + 1, **given)
            if not needs_turns():
                break

    def values(self) -> bool:
        """Solve for VALUES. Returns whether no item is known to be left."""
        found: list[float] = []

        def needs_turns() -> bool:
            self.launch(iteration.conclude, 1)
            found[:] = listed(self.VALUES) if self.options.may_sync else []
            return math.inf in found

        self.solve(self.options.tolerance, needs_turns)
        return not any(map(math.isnan, found))

    def gradient(self, cloud: int) -> Tensor:
        """In the points of this cloud, `(count, n, d)`."""
        rows, own = (self.N, self.M)[cloud], self._of_cloud(cloud)
        pulls, means, out = self.new(rows, self.D), self.new(2, 2, self.D), self.new(self.sizes[cloud], self.d)
        rate = (self.rate_x, self.rate_y)[cloud]
        self.launch(gradient.pull, rows // TILE * -(-self.D // TILE), warps=8, cloud=cloud, rate=rate, PULLS=pulls)
        self.launch(clouds.average, self.D // DEPTH, points=pulls, is_cosine=0, MEANS=means, **own, **strided(pulls))
        self.launch(clouds.write_gradient, rows // TILE, out=out, PULLS=pulls, MEAN_PULLS=means, **own)
        return out
