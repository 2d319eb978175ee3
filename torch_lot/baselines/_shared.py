"""The inputs that every baseline starts from."""

from torch import Tensor

from torch_lot._clouds import Clouds, check_clouds, clouds_of
from torch_lot._options import as_integer, as_number
from torch_lot.costs.lazy import CostFunction
from torch_lot.solvers.sinkhorn.solve import SinkhornOptions


def checked(
    cost: CostFunction,
    x: Tensor,
    y: Tensor,
    a: Tensor | None,
    b: Tensor | None,
    rank: int,
    epsilon: float,
    seed: int,
    tol: float,
    max_iter: int,
) -> tuple[Clouds, SinkhornOptions]:
    as_integer("rank", rank)
    as_integer("seed", seed, least=0)
    options = SinkhornOptions(
        epsilon=as_number("epsilon", epsilon), tol=as_number("tol", tol), max_iter=max_iter, backend="torch"
    )
    check_clouds(cost, x, y, a, b, True, options)
    return clouds_of(cost, x, y, a, b, options), options
