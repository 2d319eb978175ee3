"""Sinkhorn's passes by the kernels: the whole step, and for a solve in stages, the iteration at one temperature."""

import math

import torch
from torch import Tensor

from torch_lot._backends.gpu.launching import flat
from torch_lot._backends.gpu.sinkhorn import tiles
from torch_lot._backends.gpu.sinkhorn.workspace import Route, Workspace
from torch_lot._runtime.autograd import Gradients, wants_gradient
from torch_lot._runtime.backend import DECLINED
from torch_lot._runtime.curvature import with_constant_gradient
from torch_lot._runtime.device import fits_whole
from torch_lot._runtime.numbers import as_tensor, listed
from torch_lot._runtime.records import select
from torch_lot._runtime.sampling import take_rows
from torch_lot.costs import user_gradients
from torch_lot.costs.factored import FactoredCost
from torch_lot.costs.ground import is_factored
from torch_lot.costs.lazy import LazyCost
from torch_lot.costs.norms import SQUARED
from torch_lot.solvers.sinkhorn.fused import Step, Stepped
from torch_lot.solvers.sinkhorn.iteration import Aim, Progress, Sweep, sweep
from torch_lot.solvers.sinkhorn.problem import SinkhornProblem
from torch_lot.solvers.sinkhorn.sums import LazySums
from torch_lot.solvers.tuning import NOISE

# The sides of x and y in each term.
_TERMS = (0, 1), (0, 0), (1, 1)
# The sample's places are computed in 32 bits.
_MOST_POINTS = 2**24


def fused_step(step: Step, route: Route | None = None) -> Stepped | None:
    x, y, a, b, batch, function, debias, options = step
    is_narrow = all(side.is_floating_point() and side.dtype != torch.float64 for side in (x, y))
    is_symmetric = not debias or options.rhos[0] == options.rhos[1]
    # A broadcast cloud is copied for each of its partners.
    copies = torch.Size((batch.numel(), sum(side.shape[-2:].numel() for side in (x, y) if side.shape[:-2] != batch)))
    if (
        debias == "split"
        or not (is_narrow and is_symmetric and fits_whole(copies))
        or max(x.shape[-2], y.shape[-2]) > _MOST_POINTS
    ):
        return DECLINED
    if not (is_factored(function) or _suits_matrices(step)):
        return DECLINED
    clouds = [flat(side.resolve_neg(), batch, 2) for side in (x, y)]
    weights = [None if side is None else flat(side.resolve_neg(), batch, 1) for side in (a, b)]
    sizes = x.shape[-2], y.shape[-2], x.shape[-1] if is_factored(function) else 0
    work, gradients = Workspace(x, batch.numel(), *sizes, 3 if debias else 1, options, route), Gradients()
    for cloud, side in enumerate(weights):
        work.weigh(cloud, side)
    is_whole = (_on_points if is_factored(function) else _on_matrices)(work, step, clouds, gradients)
    values = gradients.attach(work.VALUES, None if options.may_sync else work.VALUES == work.VALUES)
    return Stepped(values.view(batch), is_whole)


def _on_points(work: Workspace, step: Step, clouds: list[Tensor], gradients: Gradients) -> bool:
    work.take_points([side.detach() for side in clouds], is_cosine=step.function != SQUARED)
    work.begin(step.options.epsilon, step.goals(torch.float32))
    is_whole = work.values()
    for cloud, side in enumerate(clouds):
        if wants_gradient(side):
            gradients.add(side, work.gradient(cloud))
    return is_whole


def _suits_matrices(step: Step) -> bool:
    """Autograd must be able to keep the graph of a whole matrix. Only reading the host tells of a forbidden pair."""
    if not step.options.may_sync:
        return False
    cost, (n, m) = (
        LazyCost.unchecked(step.function, step.x.float(), step.y.float()),
        (step.x.shape[-2], step.y.shape[-2]),
    )
    entries = step.batch.numel() * (max(n, m) ** 2 if step.debias else n * m)
    return entries <= cost.tiling().entries and not user_gradients.learns(cost)


def _on_matrices(work: Workspace, step: Step, clouds: list[Tensor], gradients: Gradients) -> bool:
    shares = [work.SHARES[:, cloud, :size] for cloud, size in enumerate(work.sizes)]
    for cloud, given in enumerate((step.a, step.b)):
        clouds[cloud] = with_constant_gradient(clouds[cloud].float())
        if given is not None:  # padding repeats a weighted point, so that the cost never sees it
            places = torch.arange(work.sizes[cloud], device=work.device)
            clouds[cloud] = take_rows(clouds[cloud], places.where(shares[cloud] > 0, shares[cloud].argmax(-1, True)))
    unflat, terms = [side.view(*step.batch, *side.shape[1:]) for side in clouds], _TERMS[: work.terms]
    matrices = [
        flat(LazyCost.unchecked(step.function, unflat[i], unflat[j]).to_dense(), step.batch, 2) for i, j in terms
    ]
    symmetric, work.inner = work.new(work.terms), -1.0
    with torch.no_grad():
        work.OFFSETS.zero_()
        for term, ((i, j), matrix) in enumerate(zip(terms, matrices, strict=True)):
            row, column = (shares[j][:, None] @ matrix.mT)[:, 0], (shares[i][:, None] @ matrix)[:, 0]
            mean = torch.linalg.vecdot(row, shares[i])[:, None]
            for side, means in enumerate((row, column)):
                work.OFFSETS[:, term, side, : means.shape[1]] = means.sub_(mean, alpha=0.5)
            if term:
                asymmetry, size = (
                    torch.linalg.vector_norm(each, math.inf, (1, 2)) for each in (matrix - matrix.mT, matrix)
                )
                symmetric[:, term] = asymmetry <= size.mul_(NOISE * torch.finfo(size.dtype).eps)
            work.fill_costs(range(term, term + 1), matrix.detach())
        work.begin(step.options.epsilon, step.goals(torch.float32), symmetric)
        is_whole = work.values()
        epsilon, logs = work.SETTINGS[:, :1, tiles.COLD.value, None], (work.SHARES * work.TOTALS[..., None]).log_()
    for term, ((i, j), matrix) in enumerate(zip(terms, matrices, strict=True)):
        if wants_gradient(matrix):
            (n, m), (rows, columns) = matrix.shape[1:], ((work.N, work.M)[each] for each in (i, j))
            costs = work.COSTS[:, term, 0, : rows * columns].unflatten(1, (rows, columns))[:, :n, :m]
            exponents = (work.POTENTIALS[:, term, 0, :n, None] + work.POTENTIALS[:, term, 1, None, :m]).sub_(costs)
            plan = torch.addcdiv(logs[:, i, :n, None], exponents, epsilon).add_(logs[:, j, None, :m]).exp_()
            plan = plan if is_whole else plan.where(~work.VALUES.isnan()[:, None, None], 0)
            gradients.add(matrix, plan.mul_(-0.5) if term else plan)
    return is_whole


def iterate(
    problem: SinkhornProblem,
    f: Tensor,
    g: Tensor,
    epsilon: Tensor,
    aim: Aim,
    report: Progress,
    route: Route | None = None,
) -> tuple[Sweep, int]:
    """The kernels find the potentials, and one sweep of the next backend checks them."""
    cost, options, batch = problem.cost, problem.options, f.shape[:-1]
    is_product = type(cost) is FactoredCost
    is_stored = cost.matrix is not None and fits_whole(cost.shape)
    if f.dtype != torch.float32 or not options.may_sync or aim.limit < 2 or not (is_product or is_stored):
        return DECLINED
    sizes = f.shape[-1], g.shape[-1]
    work = Workspace(f, batch.numel(), *sizes, cost.tensors[0].shape[-1] if is_product else 0, 1, options, route)
    work.limit, work.inner = min(work.limit, 2 * (aim.limit - 1)), float(is_product)
    sides = (problem.a, problem.row, f), (problem.b, problem.column, g)
    for cloud, (weights, *numbers) in enumerate(sides):
        work.weigh(cloud, flat(weights, batch, 1))
        for array, own in zip((work.OFFSETS, work.POTENTIALS), numbers, strict=True):
            array[:, 0, cloud] = torch.nn.functional.pad(flat(own, batch, 1), (0, work.P - sizes[cloud]))
    if is_product:
        for first, points in zip((0, work.N), cost.tensors, strict=True):
            (work.POINTS if first else work.POINTS.zero_())[:, first : first + points.shape[-2], : points.shape[-1]] = (
                flat(points, batch, 2)
            )
    if work.STORED:
        work.fill_costs(range(1), None if is_product else flat(cost.tensors[0], batch, 2))
    rests, settings = as_tensor(aim.rests, epsilon), work.SETTINGS[:, 0].fill_(aim.goal)
    for field, value in (tiles.HOT, epsilon), (tiles.COLD, epsilon), (tiles.SOUND, ~rests):
        settings[:, field.value] = value.reshape(-1)
    settings[:, tiles.SYMMETRIC.value].fill_(aim.is_symmetric)
    states, turns = work.STATES[:, 0, 2], []

    def needs_turns() -> bool:
        rows = listed(states)
        turns.append(max(row[tiles.TURNS.value] for row in rows))
        return any(row[tiles.PHASE.value] < tiles.CONVERGED.value for row in rows)

    tolerance = options.tolerance if aim.is_symmetric else aim.tolerance
    work.solve(tolerance, needs_turns)
    found = work.POTENTIALS[:, 0, 1, : sizes[1]] - states[:, tiles.TILT.value, None]
    v = ((found.reshape(g.shape) - g) / epsilon).where(~rests, 0)
    best, _ = sweep(sums := LazySums(problem, f, g, epsilon), v, aim.is_symmetric)
    if not (rests | (best.error <= tolerance)).all():
        return DECLINED
    u, zero = sums.gibbs.u, sums.gibbs.v
    return select(rests, Sweep(u, zero, u, zero, epsilon + math.inf), best), min(int(turns[-1]) // 2 + 1, aim.limit - 1)
