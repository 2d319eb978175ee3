"""`log_sinkhorn`, against the plain loop."""

from functools import partial

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import NATIVE, assert_near, normal, plain_log_sinkhorn, results_of, weights
from test_properties import quick
from torch.nn.functional import pad

from torch_lot import ConvergenceWarning
from torch_lot.log_plans.call import log_sinkhorn

often = settings(quick, max_examples=25)
sizes, seeds, DOUBLE = st.integers(1, 45), st.integers(0, 10**6), {"dtype": torch.float64}
both_modes = pytest.mark.parametrize(
    "mode", [{"tol": None, "max_iter": 4}, {"tol": 1e-9}], ids=["unrolled", "converged"]
)


@pytest.fixture(params=[pytest.param("native", marks=NATIVE), "torch", "auto"])
def solve(request):
    return partial(log_sinkhorn, backend=request.param)


@often
@given(sizes, sizes, seeds, st.integers(1, 12), st.sampled_from([(), (3,), (2, 9)]), st.sampled_from([1, 30]))
def test_a_fixed_count_is_the_plain_loop(solve, device, n, m, seed, steps, batch, sharpness):
    inputs = sharpness * normal(*batch, n, m, seed=seed), weights(*batch, n, seed=seed), weights(m, seed=seed + 1)
    for count in 1, 3:
        wanted = results_of(partial(plain_log_sinkhorn, steps=steps), *(each.double() for each in inputs[:count]))
        found = results_of(partial(solve, tol=None, max_iter=steps), *(each.to(device) for each in inputs[:count]))
        for ours, theirs in zip(found, wanted, strict=True):
            assert_near(ours, theirs, 2e-4, scale=theirs.abs().max() + n * m)


@often
@given(st.integers(1, 12), st.integers(1, 12), seeds)
def test_the_limit_is_that_of_the_plain_loop(solve, device, n, m, seed):
    inputs = normal(2, n, m, seed=seed, **DOUBLE), weights(n, seed=seed, **DOUBLE), weights(2, m, seed=1, **DOUBLE)
    found = results_of(partial(solve, tol=1e-10), *(each.to(device) for each in inputs))
    for ours, theirs in zip(found, results_of(partial(plain_log_sinkhorn, steps=300), *inputs), strict=True):
        assert_near(ours, theirs, 1e-6, scale=theirs.abs().max() + 1)


@pytest.mark.parametrize("sharpness", [1, 30, 1e3, 1e6, 1e9])
@pytest.mark.parametrize("shape", [(20, 25), (9, 4, 4), (150, 150)], ids=str)
def test_sharp_scores_meet_both_marginals(device, shape, sharpness):
    logs, gradient = results_of(log_sinkhorn, sharpness * normal(*shape, device=device))
    assert logs.isfinite().all() and gradient.abs().max() < 10 * shape[-1] * shape[-2]
    assert_near(logs.exp().sum(-1), 1, 1e-5)
    assert (logs.exp().sum(-2) * shape[-1] / shape[-2] - 1).abs().mean(-1).max() < 2e-3


@pytest.mark.parametrize("sharpness", [1e4, 1e12, 1e30])
def test_any_sharpness_is_finite(solve, sharpness, recwarn):
    for mode in {"tol": None, "max_iter": 7}, {"max_iter": 200}:
        logs, gradient = results_of(partial(solve, **mode), sharpness * normal(9, 11, 13))
        assert logs.isfinite().all() and gradient.isfinite().all()
        assert_near(logs.exp().sum(-1), 1, 1e-5)


@both_modes
@pytest.mark.parametrize("fill", [-torch.inf, -1e9, torch.finfo(torch.float32).min])
def test_forbidden_pairs(solve, mode, fill):
    scores, is_allowed = normal(12, 10), normal(12, 10, seed=1) > -0.7
    mode = mode | ({"tol": 1e-5} if mode["tol"] else {})
    logs = solve(scores.where(is_allowed, fill), **mode)
    wanted = plain_log_sinkhorn(scores.double().where(is_allowed, -torch.inf), steps=mode.get("max_iter", 500))
    assert_near(logs.exp(), wanted.exp(), 1e-4)


@both_modes
@pytest.mark.parametrize("dustbin", [None, 0.5])
@pytest.mark.parametrize("copies", [1, 10])
def test_masks(solve, device, mode, dustbin, copies):
    scores, rows, columns = normal(7, 6, device=device, **DOUBLE), torch.arange(7) % 3 > 0, torch.arange(6) != 2
    rows, columns, call = rows.to(device), columns.to(device), partial(solve, dustbin=dustbin, **mode)
    padded = scores.where(rows[:, None] & columns, torch.nan).repeat(copies, 1, 1).requires_grad_()
    real = scores[rows][:, columns].requires_grad_()
    logs, wanted = call(padded, rows, columns), call(real)
    is_real = pad(rows, (0, bool(dustbin)), value=True)[:, None] & pad(columns, (0, bool(dustbin)), value=True)
    assert (logs[:, ~is_real] == -torch.inf).all()
    assert_near(logs[-1, is_real], wanted.flatten(), 1e-7)
    logs.exp().square().sum().backward(), wanted.exp().square().sum().backward()
    assert_near(padded.grad[-1][rows][:, columns], real.grad, 1e-6)
    assert not padded.grad[:, ~(rows[:, None] & columns)].any()


@both_modes
def test_empty_and_bad_items_spoil_no_other(solve, mode):
    scores, b = normal(9, 5, 4, **DOUBLE), torch.ones(9, 4)
    b[0], scores[1, 2, 3], scores[2, 0] = 0, torch.nan, -torch.inf
    logs, gradient = results_of(lambda each: solve(each, b=b, **mode), scores)
    assert (logs[0] == -torch.inf).all() and not gradient[0].any() and logs[1].isnan().all()
    assert (logs[2, 0] == -torch.inf).all() and logs[2, 1:].isfinite().all() and gradient[2:].isfinite().all()
    assert_near(logs[3:], solve(scores[3:], **mode), 1e-7)
    assert solve(torch.zeros(2, 0, 3), **mode).shape == (2, 0, 3)
    assert_near(solve(torch.zeros(0, 3), dustbin=1.0, **mode).exp(), [[1, 1, 1, 0]], 1e-5)


@both_modes
def test_the_dustbin_is_superglues(solve, mode):
    def by_hand(scores, dustbin):
        whole = pad(scores - dustbin, (0, 1, 0, 1)) + dustbin
        a, b = (pad(torch.ones(own, **DOUBLE), (0, 1), value=other) for own, other in ((6, 8), (8, 6)))
        return plain_log_sinkhorn(whole, a, b, steps=mode.get("max_iter", 400))

    inputs = normal(2, 6, 8, **DOUBLE), torch.ones(1, **DOUBLE)
    found = results_of(lambda scores, dustbin: solve(scores, dustbin=dustbin, **mode), *inputs)
    for ours, theirs in zip(found, results_of(by_hand, *inputs), strict=True):
        assert_near(ours, theirs, 1e-6)


@both_modes
def test_second_derivatives_and_transforms(solve, mode):
    call = partial(solve, **mode | ({"tol": 1e-13} if mode["tol"] else {}))
    inputs = [each.requires_grad_() for each in (normal(3, 4, **DOUBLE), weights(3, **DOUBLE), weights(4, **DOUBLE))]
    assert torch.autograd.gradgradcheck(call, inputs)
    plain, kept = (
        torch.autograd.grad(call(*inputs, dustbin=0.3)[0, 0], inputs, create_graph=flag) for flag in (False, True)
    )
    for ours, theirs in zip(kept, plain, strict=True):
        assert_near(ours, theirs, 1e-9)
    scores = normal(5, 3, 4, **DOUBLE).requires_grad_()
    found = torch.vmap(torch.func.grad(lambda each: call(each)[0, 0]))(scores)
    assert_near(found, torch.autograd.grad(call(scores)[:, 0, 0].sum(), scores)[0], 1e-7)


@both_modes
def test_it_compiles_whole(device, mode):
    def call(scores, a, dustbin):
        return log_sinkhorn(2 * scores, a, dustbin=dustbin, **mode) + log_sinkhorn(scores, **mode).mean()

    torch.compiler.reset()
    compiled = torch.compile(call, fullgraph=True, backend="aot_eager")
    for n in 5, 7:
        inputs = [each.to(device, **DOUBLE) for each in (normal(2, n, 4), weights(n), torch.ones(()))]
        for ours, theirs in zip(results_of(compiled, *inputs), results_of(call, *inputs), strict=True):
            assert_near(ours, theirs, 1e-7)


def test_the_limit_saves_nothing_for_each_iteration():
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(lambda each: saved.append(each.numel()) or each, lambda each: each):
        log_sinkhorn((30 * normal(20, 25)).requires_grad_(), tol=1e-5)
    assert saved == [20 * 25]


def test_half_precision_and_autocast():
    scores = normal(8, 6).bfloat16()
    with torch.autocast("cpu"):
        logs, gradient = results_of(log_sinkhorn, scores)
    assert logs.equal(log_sinkhorn(scores.float())) and gradient.dtype == torch.bfloat16


def test_a_budget_that_runs_out_is_reported():
    with pytest.warns(ConvergenceWarning, match="log_sinkhorn did not converge in max_iter=2"):
        log_sinkhorn(30 * normal(20, 25), max_iter=2)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"scores": torch.ones(3)}, ValueError, r"scores must have shape \(..., n, m\)"),
        ({"a": torch.ones(4)}, ValueError, r"a must have shape \(..., 3\), got \(4,\)"),
        ({"b": -torch.ones(4)}, ValueError, "b must be non-negative, got -1"),
        ({"b": [1, 1, 1, 1]}, TypeError, "b must be a torch.Tensor"),
        ({"dustbin": True}, TypeError, "dustbin must be a number"),
        ({"tol": -1}, ValueError, "tol must be"),
        ({"max_iter": 0}, ValueError, "max_iter must be"),
        ({"process_group": 1}, TypeError, "process_group must be"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        log_sinkhorn(**{"scores": torch.ones(3, 4)} | arguments)
