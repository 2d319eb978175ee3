"""Sinkhorn's iteration in few tensor calls: plain products with a stored matrix, and a check only every several.

Between two clouds the steps are over-relaxed, by the factor that is best at the rate just seen (Lehmann, von Renesse,
Sambale and Uschmajew 2022). That takes about twice the iterations of Anderson's method, at a twentieth of the calls.
What it cannot finish is left to Anderson's.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.numbers import Number, all_hold, as_numbers, as_tensor, at_least, negated, ratio, where, within
from torch_lot.solvers.sinkhorn import tuning
from torch_lot.solvers.sinkhorn.sums import StoredSums


class Scaled(NamedTuple):
    """The fields of a `Sweep` but u; the iterations that were taken; and the items for which no more are needed."""

    v: Tensor
    rows: Tensor
    columns: Tensor
    error: Tensor
    taken: int
    is_done: Number


def _relaxation(last: Number, rate: Number) -> Number:
    """Young's factor, from the `rate` at which the error fell under the `last` one. The rate is at least last - 1."""
    rate = within(at_least(rate, last - 1), tuning.LEAST_RATE, 1)
    plain_rate = within((rate + last - 1) ** 2 / (last * last * rate), 0, tuning.SLOWEST_RATE)
    return 2 / (1 + (1 - plain_rate) ** 0.5)


def between_clouds(sums: StoredSums, tolerance: float, goal: float, limit: int, rests: Number) -> Scaled:
    """The plan is diag(u) matrix diag(w). An item that has stopped has a factor of 0, and so stays where it is."""
    matrix, (row_peaks, column_peaks) = sums.matrix, sums.peaks
    a, b, shift = sums.problem.a.unsqueeze(-2), sums.problem.b.unsqueeze(-2), (column_peaks + sums.log_b).unsqueeze(-2)
    w = kept = shift.exp().where(b > 0, 0)
    u = a / (w @ matrix.mT)
    factor, last, polished, count, is_stopped, is_done = 1.0, torch.inf, 0, 0, rests, rests
    while True:
        steps = tuning.CHECK_EVERY // (1 if count >= tuning.CHECK_EVERY else 2)  # a rate takes two checks
        weight = where(is_stopped, 0.0, factor if isinstance(is_stopped, bool) else as_tensor(factor, a[..., 0, :1]))
        weight = weight.unsqueeze(-1).to(w.dtype) if isinstance(weight, Tensor) else weight
        for _ in range(steps):
            w = w.lerp(b / (u @ matrix), weight)
            row_sums = w @ matrix.mT
            u = u.lerp(fitted := a / row_sums, weight)
        column_sums, count = fitted @ matrix, count + steps
        error = torch.linalg.vector_norm(torch.addcmul(b, w, column_sums, value=-1), 1, -1)
        (found,) = as_numbers((error,), may_sync=True)
        polished = polished + steps * (found <= tolerance)
        is_done = is_done | (negated(is_stopped) & ((found <= goal) | (polished > tuning.POLISH_ITERATIONS)))
        has_failed = negated(is_stopped | (found <= tuning.SETBACK * last))
        is_stopped = is_stopped | is_done | has_failed
        kept = where(has_failed if isinstance(has_failed, bool) else has_failed.unsqueeze(-1), kept, w)
        if all_hold(True, is_stopped)[0] or count + tuning.CHECK_EVERY > limit:
            break
        factor, last, w = _relaxation(factor, ratio(found, last) ** (1 / steps)), found, kept
        u = u if isinstance(has_failed, bool) else u.where(~has_failed.unsqueeze(-1), a / (w @ matrix.mT))
    rows, columns = row_sums.log_()[..., 0, :].add_(row_peaks), column_sums.log_()[..., 0, :].add_(column_peaks)
    return Scaled(
        (kept.log() - shift)[..., 0, :].where(sums.problem.b > 0, -columns), rows, columns, error, count, is_done
    )


def within_a_cloud(sums: StoredSums, goal: float, limit: int) -> Scaled:
    """The averaged steps of the usual loop, with a check after every second one."""
    b, v, count, is_done = sums.problem.b, sums.gibbs.v, 0, False
    shift, peaks = (sums.peaks[1] + sums.log_b).where(b > 0, -torch.inf), -sums.peaks[0]
    while True:
        image = peaks - ((v + shift).exp_().unsqueeze(-2) @ sums.matrix.mT)[..., 0, :].log_()
        count += 1
        if count % 2:
            error = torch.linalg.vector_norm((v - image).expm1_().mul_(b), 1, -1, keepdim=True)
            is_done = as_numbers((error,), may_sync=True)[0] <= goal
            if all_hold(True, is_done)[0] or count + 2 > limit:
                rows = -image
                return Scaled(v, rows, rows, error, count, is_done)
        v = where(is_done, v, v.lerp(image, tuning.SMOOTH_AVERAGING if count % 2 else tuning.ROUGH_AVERAGING))
