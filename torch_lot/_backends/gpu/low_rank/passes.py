"""The low-rank solver's passes by the kernels."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_lot._backends.gpu import tuning
from torch_lot._backends.gpu.kernel import TILE
from torch_lot._backends.gpu.launching import Launcher, flat
from torch_lot._backends.gpu.low_rank import scaling, shares
from torch_lot._runtime.backend import DECLINED
from torch_lot._runtime.numbers import Number, as_tensor
from torch_lot.solvers.gaussians.tuning import WHOLE_DIMENSION
from torch_lot.solvers.low_rank.lloyd import Clusters
from torch_lot.solvers.low_rank.logits import Logits, ShareSource, Tally
from torch_lot.solvers.low_rank.moments import Line
from torch_lot.solvers.low_rank.problem import LowRankProblem
from torch_lot.solvers.low_rank.projections import Scalings, Xi
from torch_lot.solvers.low_rank.tuning import DYKSTRA_SWEEPS, RADIUS

_BLOCK, _TILE = shares.BLOCK.value, TILE.value


class _Points(Launcher):
    """Deals `n` points among programs that each leave `entries` sums."""

    def __init__(self, features: Tensor, rank: int, n: int, entries: int, rounds: int) -> None:
        self.batch, self.rank, self.depth, self.rounds = features.shape[:-2], rank, features.shape[-2], rounds
        super().__init__(features.device, self.batch.numel())
        most = min(tuning.PROGRAMS // rounds, tuning.PARTIAL_SUMS // max(entries, 1)) // self.items
        self.parts = max(min(-(-n // (_TILE * tuning.TILES_A_PROGRAM * -(-rounds // 2))), most), 1)
        self.SCRATCH = self.new(rounds, self.parts, -(-rank // _BLOCK) * _BLOCK, _TILE)

    def flat(self, tensor: Tensor) -> Tensor:
        return flat(tensor.detach(), self.batch, 2).contiguous()

    def packed(self, field: Tensor, bias: Tensor, correction: Tensor) -> list[Tensor]:
        return [flat(each, self.batch, 2).flatten(1) for each in (bias, correction, field)]


def _over_factor(
    kernel: Any, source: ShareSource, sums: tuple[int, ...] = (), is_by_component: bool = False, **given: Any
) -> Any:
    """Launch a kernel of `shares.py`. Returns the `sums` of this shape for each item, if it makes any."""
    features, field, *others = source
    n, rank = features.shape[-1], field.shape[-2]
    work = _Points(features, rank, n, math.prod(sums), -(-rank // tuning.COMPONENTS_A_ROUND) if is_by_component else 1)
    given = {name: work.flat(each) if isinstance(each, Tensor) else each for name, each in given.items()}
    given |= {"out": work.new(work.parts, *sums, dtype=torch.float64)} if sums else {}
    given |= {"d": given["rows"].shape[-1]} if "rows" in given else {}
    logits = torch.cat(work.packed(field, *others), 1)
    work.launch(kernel, work.parts, work.rounds, features=work.flat(features), logits=logits, n=n, warps=8, **given)
    return given["out"].sum(1).view(*work.batch, *sums) if sums else None


def share_source(logits: Logits, _: object) -> ShareSource:
    return tuple(logits)


def softmax(logits: Logits, with_totals: bool = False) -> tuple[Tensor, Tensor | None]:
    assert logits.features is not None
    out = logits.bias.new_empty(*logits.features.shape[:-2], logits.bias.shape[-2] + 1, logits.features.shape[-1])
    _over_factor(shares.write_shares, logits, out=out)
    return out[..., :-1, :], out[..., -1:, :] if with_totals else None


def moments(source: ShareSource, mass: Tensor, rows: Tensor, origin: Tensor) -> Tensor:
    sums = source[1].shape[-2], rows.shape[-1] + 2
    return _over_factor(shares.sum_moments, source, sums, mass=mass, rows=rows, origin=origin)


def add_slopes(out: Tensor, source: ShareSource, mass: Tensor, rows: Tensor, line: Line, scale: Number) -> None:
    if not out.is_contiguous():
        return DECLINED
    given: dict[str, Any] = dict(origin=line.origin, curvature=float(line.curvature), slopes=line.slopes)
    return _over_factor(shares.add_slopes, source, out=out, mass=(mass * scale).to(out.dtype), rows=rows, **given)


def second_moments(source: ShareSource, mass: Tensor, rows: Tensor, origin: Tensor) -> Tensor:
    if rows.shape[-1] > WHOLE_DIMENSION:  # at rank 1 only, where it is one product
        return DECLINED
    sums = source[1].shape[-2], rows.shape[-1] + 1, rows.shape[-1] + 1
    return _over_factor(shares.sum_squares, source, sums, True, mass=mass, rows=rows, origin=origin)


def quadratic_forms(source: ShareSource, rows: Tensor, origin: Tensor, forms: Tensor) -> Tensor:
    if rows.shape[-1] > WHOLE_DIMENSION:
        return DECLINED
    out = rows.new_empty(*rows.shape[:-1], rows.shape[-1] + 1)
    _over_factor(shares.apply_forms, source, out=out, forms=forms.double().flatten(-2), rows=rows, origin=origin)
    return out


class _Descent(_Points):
    """Passes over some sides of a problem, each followed by an update. All that is of the rank's size is in one array,
    so that it goes to the device, and comes back, in one copy. `scaling.py` has its layout.
    """

    def __init__(self, problem: LowRankProblem, count: int, has_gram: bool) -> None:
        x, y = sides = problem.sides[0], problem.sides[count - 1]
        assert x.features is not None and y.features is not None
        self.problem, self.width = problem, 2 + x.features.shape[-2] + has_gram * problem.rank
        n = max(side.weights.shape[-1] for side in sides)
        super().__init__(x.features, problem.rank, n, count * problem.rank * self.width, count)
        self.epsilon = float(problem.options.epsilon) if count == 2 else 0.0
        for name, side, features in zip("xy", sides, (x.features, y.features), strict=True):
            rho = float(side.rho) if side.is_relaxed and count == 2 else 0.0
            own: dict[str, Any] = dict(weights=self.flat(side.weights), offsets=self.flat(side.offsets))
            own |= dict(
                features=self.flat(features), n=features.shape[-1], rho=rho, rate=rho and 1 / (rho + self.epsilon)
            )
            vars(self).update({f"{key}_{name}": each for key, each in own.items()})

    def run(
        self,
        kernel: Any,
        logits: list[Tensor],
        state: Sequence[Tensor],
        vectors: list[Tensor],
        runs: range,
        **given: Any,
    ) -> list[Tensor]:
        """Returns the logits, state and sums, on the device that they came on. It reads at each of `runs`."""
        home, problem = logits[0].device, self.problem
        parts = [torch.cat([flat(each, self.batch, 2).flatten(1) for each in group], 1) for group in (state, vectors)]
        parts = [torch.cat(logits, 1), *parts, logits[0].new_empty(self.items, self.rounds * self.rank * self.width)]
        sizes, whole = [each.numel() for each in parts], torch.cat([each.flatten() for each in parts]).to(self.device)
        arrays = dict(zip(("logits", "state", "vectors", "sums"), whole.split(sizes), strict=True))
        sums = arrays["sums"].view(self.items, self.rounds, -1)
        out, found = self.new(self.rounds, self.parts, sums.shape[-1]), whole
        for passes in range(1, runs.stop + 1):
            self.launch(scaling.tally, self.parts, self.rounds, out=out, **arrays)
            torch.sum(out, 2, out=sums)
            if problem.pool.group is not None:
                sums.copy_(problem.pool.sum(sums))
            self.launch(kernel, 1, warps=8, **arrays, **given)
            if passes == runs.stop or (problem.options.may_sync and passes in runs):
                is_done = (found := whole.to(home)).split(sizes)[1][scaling.DONE.value :: scaling.FIELDS.value]
                if passes == runs.stop or is_done.cpu().all():
                    break
        logits_found, state_found, _, sums = found.split(sizes)
        rows = state_found.view(*self.batch, -1, 1, 1).movedim(-3, 0)
        return [
            logits_found.view(*self.batch, self.rounds, -1),
            rows,
            sums.view(*self.batch, self.rounds, self.rank, -1),
        ]


def scale(problem: LowRankProblem, xi: Xi, tilt: Tensor, aim: Tensor, patience: int) -> Scalings:
    options, rank, is_newton = problem.options, problem.rank, problem.options.projection == "newton"
    work, zero, blank = _Descent(problem, 2, is_newton), torch.zeros_like(aim), torch.zeros_like(xi.log_target)
    bias, repeats = problem.shut(xi.bias), 1 if is_newton else DYKSTRA_SWEEPS
    logits = [*work.packed(xi.field_x, bias[0], blank), *work.packed(xi.field_y, bias[1], blank)]
    alive, radius = blank + (1 if problem.alive is None else problem.alive), blank + RADIUS
    vectors = [xi.log_target, problem.floor.log(), alive, radius, radius, *[blank] * 4]
    state, run = [xi.sharpness, tilt, aim, *[zero] * 4], tuning.UPDATES_A_WAIT if is_newton else repeats
    given = dict(g_is_free=int(options.g_is_free), limit=patience * repeats)
    runs = range(run + 1, patience * repeats + 1, run)
    found, rows, sums = work.run(scaling.update_scalings, logits, state, vectors, runs, **given)
    tallies = [
        Tally(side[..., :1], None, side[..., 2 : 2 + work.depth], side[..., 1:2].sum(-2, keepdim=True))
        for side in sums.unbind(-3)
    ]
    correction, effort = found[..., rank : 2 * rank, None].movedim(-3, 0), rows[scaling.UPDATES.value] / repeats
    return Scalings(
        correction.contiguous(), rows[scaling.TILT.value], tuple(tallies), rows[scaling.ERROR.value], effort
    )


def lloyd(
    problem: LowRankProblem, gradient: Tensor, within: Tensor, value: Number, slack: Number, noise: Number
) -> Clusters:
    work, rank, like = _Descent(problem, 1, has_gram=False), problem.rank, within[..., :1, :]
    blank, (value, slack, noise) = torch.zeros_like(within), (as_tensor(each, like) for each in (value, slack, noise))
    logits, zero = work.packed(gradient / -noise, problem.shut(within / (2 * noise)), blank), blank[..., :1, :]
    vectors = [blank, blank, blank + (1 if problem.alive is None else problem.alive), *[blank] * 6]
    runs = range(tuning.PASSES_A_WAIT, problem.options.budget, tuning.PASSES_A_WAIT // 2)
    state = [zero, noise, slack, zero, value, zero, zero]
    found, rows, sums = work.run(scaling.update_centres, logits, state, vectors, runs, limit=problem.options.budget)
    gradient, found = sums[..., 0, :, 2:] / -sums[..., 0, :, :1], found[..., 0, :]
    field, within = found[..., 2 * rank :].unflatten(-1, (rank, -1)), -gradient.square().sum(-1, keepdim=True)
    return Clusters(
        field, found[..., :rank, None], gradient, within, rows[scaling.ERROR.value], rows[scaling.UPDATES.value]
    )
