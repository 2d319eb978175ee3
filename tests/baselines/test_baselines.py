import numpy as np
import ot
import pytest
import torch
from support import as_array, assert_near, clouds, squared_distances, weights

from torch_lot import ConvergenceWarning, Solution
from torch_lot.baselines import factored_ot, nystrom_sinkhorn, positive_feature_sinkhorn

DOUBLE = {"dtype": torch.float64}


@pytest.mark.parametrize(
    ("method", "rank", "tolerance"), [(nystrom_sinkhorn, 100, 1e-2), (positive_feature_sinkhorn, 5000, 0.1)]
)
def test_kernel_methods_near_pots_sinkhorn(device, method, rank, tolerance):
    (x, y), a = clouds(70, 60, device=device, **DOUBLE), weights(70, device=device, **DOUBLE)
    costs = as_array(squared_distances(x, y))
    plan = ot.sinkhorn(as_array(a), ot.unif(60), costs, 3.0)
    solution = method(x, y, a, rank=rank, epsilon=3.0)
    assert isinstance(solution, Solution)
    assert solution.converged
    assert np.abs(as_array(solution.plan.to_dense()) - plan).sum() < tolerance
    assert_near(solution.transport_cost, (plan * costs).sum(), tolerance / 5)
    assert_near(solution.plan.barycenter(y), solution.plan.to_dense() @ y / a[:, None])


@pytest.mark.parametrize("method", [nystrom_sinkhorn, positive_feature_sinkhorn])
def test_kernel_methods_say_when_they_break_down(device, method):
    with pytest.warns(ConvergenceWarning, match="epsilon"):
        solution = method(*clouds(200, 200, device=device), rank=20, epsilon=1e-4)
    assert not solution.converged


def test_factored_ot_is_a_fixed_point_of_pots(device):
    x, y = clouds(80, 70, device=device, **DOUBLE)
    solution = factored_ot(x, y, rank=5, epsilon=0.3, tol=1e-8)
    plan = solution.plan
    hubs = (plan.q.T @ x + plan.r.T @ y) / (2 * plan.g[:, None])
    q, r, _ = ot.factored_optimal_transport(as_array(x), as_array(y), reg=0.3, r=5, X0=as_array(hubs))
    assert_near(plan.to_dense(), 5 * q @ r, 1e-2)
    assert_near(solution.value, (plan.to_dense() * squared_distances(x, y)).sum(), 1e-9)
