"""Run by test_distributed.py as each of two gloo processes. Every check compares with one pooled process."""

import copy
import sys
from datetime import timedelta
from functools import partial
from itertools import product
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from support import assert_near, clouds, normal, value_and_gradients, weights

from torch_lot import LowRankOTLoss, RunningOTLoss
from torch_lot.log_plans.call import log_sinkhorn

RANK = int(sys.argv[1])


def shard(tensor, cut):
    return (tensor[:cut], tensor[cut:])[RANK]


def pooled(rank=6, **options):
    return LowRankOTLoss(rank, process_group=dist.group.WORLD, **options)


def check_ddp_gradients():
    for n, options in [
        (90, {}),
        (3000, {}),
        (90, {"cost": "cosine"}),
        (90, {"rho": 2.0}),
        (90, {"epsilon": 0.05}),
        (90, {"moments": 2}),
        (90, {"moments": 2, "rho": 2.0}),
        (90, {"tol": None, "max_iter": 20}),
    ]:
        x, y = clouds(n, n - 10, dtype=torch.float64)
        x[: n // 3] += 6  # the shards hold different clusters
        torch.manual_seed(0)
        model = torch.nn.Linear(2, 2).double()
        wanted = LowRankOTLoss(6, **options)(model(x), y)
        gradients = torch.autograd.grad(wanted, list(model.parameters()))
        parallel = torch.nn.parallel.DistributedDataParallel(model)
        value = pooled(**options)(parallel(shard(x, n // 3)), shard(y, n - 12))
        value.backward()
        assert_near(value, wanted, 1e-6)
        for parameter, gradient in zip(model.parameters(), gradients, strict=True):
            assert_near(parameter.grad, gradient, 1e-5)


def check_weights_and_plan():
    (x, y), a = clouds(60, 50, dtype=torch.float64), weights(60, dtype=torch.float64)
    for cut in 25, 5:
        a[:5], x[:5] = 0, torch.nan  # with a cut at 5, one shard is all padding
        shards = shard(x, cut), shard(y, 30), shard(a, cut)
        value, gradient, _, gradient_a = value_and_gradients(pooled(), *shards)
        wanted, wanted_gradient, _, wanted_a = value_and_gradients(LowRankOTLoss(6), x, y, a)
        assert_near(value, wanted, 1e-6)
        assert_near(gradient / 2, shard(wanted_gradient, cut), 1e-5, scale=wanted_gradient.abs().max())
        assert_near(gradient_a / 2, shard(wanted_a, cut), 1e-4, scale=1)
    mapped = pooled().solve(*shards).plan.barycenter(shards[1], at=x[10:])
    assert_near(mapped, LowRankOTLoss(6).solve(x, y, a).plan.barycenter(y, at=x[10:]))


def check_gaussians_in_high_dimension():
    (x, y), a = clouds(200, 190, 140, dtype=torch.float64), weights(200, dtype=torch.float64)
    shards, alone = (shard(x, 70), shard(y, 100), shard(a, 70)), LowRankOTLoss(2, moments=2)
    value, gradient, _, gradient_a = value_and_gradients(pooled(2, moments=2), *shards)
    wanted, wanted_gradient, _, wanted_a = value_and_gradients(alone, x, y, a)
    assert_near(value, wanted, 1e-6)
    assert_near(gradient / 2, shard(wanted_gradient, 70), 1e-4)
    assert_near(gradient_a / 2, shard(wanted_a, 70), 1e-4)
    assert_near(pooled(2, moments=2).solve(*shards).plan.map(x + 0.1), alone.solve(x, y, a).plan.map(x + 0.1))


def check_exchange_is_bounded():
    sizes = []
    with pytest.MonkeyPatch.context() as patch:
        reduce, gather = dist.all_reduce, dist.all_gather
        patch.setattr(dist, "all_reduce", lambda tensor, **rest: sizes.append(tensor.numel()) or reduce(tensor, **rest))
        patch.setattr(
            dist,
            "all_gather",
            lambda parts, tensor, **rest: sizes.append(tensor.numel()) or gather(parts, tensor, **rest),
        )
        patch.setattr("torch_lot.low_rank.tuning.STORED_LOGITS", 6 * 5000)
        totals = []
        for n in 2000, 12_000 if RANK else 3000:  # one process streams its shard, the other stores it
            sizes.clear()
            pooled(tol=None, max_iter=4)(*clouds(n, n, seed=RANK))
            totals.append(sum(sizes))
    assert totals[0] == totals[1]


def check_collectives_are_few():
    calls = []
    with pytest.MonkeyPatch.context() as patch:
        for name in "all_reduce", "all_gather", "all_gather_object":
            real = getattr(dist, name)
            patch.setattr(dist, name, lambda *given, real=real, **rest: calls.append(1) or real(*given, **rest))
        value_and_gradients(pooled(32), *clouds(2048, 2048, 16, seed=RANK))
    print("collectives:", len(calls))
    assert 0 < len(calls) <= 103


def check_faults_hang_nobody():
    x, y = clouds(seed=RANK)
    value, gradient, _ = value_and_gradients(pooled(), x * (torch.nan if RANK else 1), y)
    assert value.isnan()
    assert gradient.isnan().all()
    for bad, message in [
        ((x[:0], y), "x must not be empty"),
        ((x[:, :1], y[:, :1]), "the dimension of x and y must be the same on every process"),
        ((x.double(), y), "dtype"),
        ((x, y, torch.ones(3)), "a must have shape"),
        ((x, y, torch.ones(30)), "whether a and b are given"),
    ]:
        with pytest.raises(ValueError, match=message):
            pooled()(*(bad if RANK else (x, y)))
    with pytest.raises(ValueError, match="a must be non-negative"):
        pooled()(x, y, torch.ones(30) - 2 * RANK)
    with pytest.raises(ValueError, match="rank must be the same on every process"):
        pooled(3 + RANK)(x, y)
    earlier = pooled().solve(x, y)
    with pytest.raises(ValueError, match="init must hold a plan of shape"):
        pooled()(x[RANK:], y, init=earlier)
    assert_near(pooled()(x, y, init=earlier), earlier.value, 1e-2)


def check_the_running_loss():
    torch.manual_seed(0)
    model = torch.nn.Linear(3, 3)
    shared = torch.nn.parallel.DistributedDataParallel(copy.deepcopy(model))
    alone, loss = RunningOTLoss(4, memory=64), RunningOTLoss(4, memory=64, process_group=dist.group.WORLD)
    for step in range(12):
        x, y = clouds(20, 17, 3, seed=step)
        y[3] = torch.nan if step == 5 else y[3]
        wanted = alone(x, y)
        with mock.patch.object(dist, "all_gather", wraps=dist.all_gather) as exchanges:
            assert loss(shard(x, 3 + step), shard(y, 9)).nan_to_num(-1) == wanted.nan_to_num(-1)
        assert exchanges.call_count == 2
    assert all(map(torch.equal, loss.state_dict().values(), alone.state_dict().values()))
    alone(model(x), y).backward()
    loss(shared(shard(x, 7)), shard(y, 9)).backward()
    assert_near(shared.module.weight.grad, model.weight.grad, 1e-3)

    for bad, message in [
        ((x[0], y), "x must have at least" if RANK else "process 1"),
        ((x,), "must be the same on every"),
    ]:
        with pytest.raises(ValueError, match=message):
            loss(*(bad if RANK else (x, y)))
    if RANK:  # eval mode exchanges nothing
        assert loss.eval()(x, y).isfinite()
    data = clouds(900, 1, 3)[0].sort(0).values
    assert_near(loss.train().fit(shard(data, 200)).origin[0], data.mean(0), 1e-5, scale=1)


def check_the_running_loss_on_uneven_processes():
    """Each holds one class of two: first with no labels, and then with them."""
    group, generator = dist.group.WORLD, torch.Generator().manual_seed(RANK)
    for labels in None, [torch.full((128,), RANK)] * 2:
        loss = RunningOTLoss(classes=labels and 2, process_group=group)
        values = [loss(*torch.randn(2, 128, 2, generator=generator) + 10 * RANK, labels=labels) for _ in range(60)]
        assert torch.stack(values[30:]).mean() < 0.15
    assert copy.deepcopy(loss).process_group is copy.deepcopy(pooled()).process_group is group


def check_log_sinkhorn():
    scores, a = 3 * normal(11, 6, dtype=torch.float64), weights(11, dtype=torch.float64)
    upstream, b = normal(11, 6, seed=1, dtype=torch.float64), weights(6, dtype=torch.float64)
    for mode, cut in product([{"tol": None, "max_iter": 3}, {"tol": 1e-11}], [4, 0]):

        def loss(scores, a, b, part, group=None, mode=mode):
            return (part * log_sinkhorn(scores, a, b, process_group=group, **mode)).sum()

        own = [shard(each, cut) for each in (scores, a, upstream)]
        value, *found = value_and_gradients(partial(loss, part=own[2], group=dist.group.WORLD), *own[:2], b)
        whole, *wanted = value_and_gradients(partial(loss, part=upstream), scores, a, b)
        dist.all_reduce(value), dist.all_reduce(found[2])
        for ours, theirs in zip(
            [value, *found], [whole, *(shard(each, cut) for each in wanted[:2]), wanted[2]], strict=True
        ):
            assert_near(ours, theirs, 1e-7, scale=wanted[1].abs().max())
    with pytest.raises(ValueError, match="the number of columns must be the same"):
        log_sinkhorn(scores[:, RANK:], process_group=dist.group.WORLD)


def check_refusals():
    for options in {"cost": "euclidean"}, {"cost": "euclidean", "cost_rank": 5}, {"step": 1.0}, {"init": "rank2"}:
        with pytest.raises(ValueError, match="with a process_group"):
            pooled(**options)


if __name__ == "__main__":
    dist.init_process_group("gloo", f"file://{sys.argv[2]}", timedelta(seconds=60), world_size=2, rank=RANK)
    for check in (
        check_ddp_gradients,
        check_weights_and_plan,
        check_gaussians_in_high_dimension,
        check_exchange_is_bounded,
        check_collectives_are_few,
        check_faults_hang_nobody,
        check_the_running_loss,
        check_the_running_loss_on_uneven_processes,
        check_log_sinkhorn,
        check_refusals,
    ):
        check()
        print(check.__name__, "passed")
    dist.destroy_process_group()
