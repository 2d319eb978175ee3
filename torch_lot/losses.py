"""The losses as modules: each stores its options and calls its function in `functional`."""

from typing import Any

from torch import Tensor, nn

from torch_lot import functional
from torch_lot._call.method import options_among, parsed
from torch_lot._call.options import DEFAULT_RANK, DEFAULT_TOL, REDUCTIONS, Debias, Rho
from torch_lot._runtime.checks import check_choice
from torch_lot._runtime.storing import FORMAT, StoredModule
from torch_lot.assignment.emd import EMDOptions
from torch_lot.costs.ground import GroundCost
from torch_lot.gaussians.method import LowRankWithMoments
from torch_lot.gromov.method import Features, GromovOnClouds
from torch_lot.sinkhorn.method import SinkhornOnClouds
from torch_lot.solution import Solution


class _OptionsModule(StoredModule):
    """Keeps each option as an attribute, so that it can be changed, and a learnable cost is a submodule."""

    _version = FORMAT  # torch writes it into every state_dict

    def __init__(self, kind: type[Any], arguments: dict[str, Any]) -> None:
        super().__init__()
        options = options_among(arguments, but_for=("self", "__class__"))
        self.reduction = options.pop("reduction")
        parsed(kind, options)
        check_choice("reduction", self.reduction, REDUCTIONS)
        self._option_names = tuple(options)
        for name, value in options.items():
            setattr(self, name, value)

    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._option_names}

    def _starting_from(self, init: Solution | None) -> dict[str, Any]:
        return self._options() if init is None else {**self._options(), "init": init}

    def extra_repr(self) -> str:
        options = {**self._options(), "reduction": self.reduction}
        return ", ".join(f"{name}={value!r}" for name, value in options.items() if not isinstance(value, nn.Module))


class LowRankOTLoss(_OptionsModule, kind="low-rank loss"):
    """Low-rank optimal transport between two point clouds, in time and memory linear in their sizes.

    `L(x, y) = min <C, Q diag(1/g) R^T> - epsilon H(Q, R, g)`, over Q with marginals (a, g) and R with (b, g).
    C is the matrix of costs, and H the entropy.

    Args:
        rank: the number of components. The loss sees detail down to the size of one.
        cost: "sqeuclidean", "euclidean", "cosine", a `torch_lot.costs.PNorm`, or a callable or module from
            blocks `(..., k, d)` and `(..., l, d)` to their costs `(..., k, l)`. Time is linear for
            "sqeuclidean" and "cosine", or with `cost_rank`; memory always is.
        moments: 1 sees each component's mean. 2 sees its covariance too, and returns the sum over components of
            g times the W2^2 between its two Gaussians. That trains better, and needs "sqeuclidean" or "cosine".
        debias: return L(x, y) - L(x, x) / 2 - L(y, y) / 2, which is zero for equal clouds. With `moments=2` there
            is nothing to remove, and True is ignored. "split" compares halves of the clouds, as in `SinkhornLoss`.
        reduction: "mean", "sum" or "none", over the batch.
        cost_rank: replace a distance by its LR-Distance sketch of this rank: linear time, approximate.
        process_group: each process passes its own shard of x and y, and gets the loss of the pooled clouds,
            with gradients that suit `DistributedDataParallel`.
        epsilon: the weight of the entropy, in cost units. The rank regularises already, so 0 suits most uses.
        rho: the weight of KL(P 1, a) + KL(P^T 1, b) in place of the marginal constraints: one number, or one a side,
            where None keeps that side's constraint.
        backend: "native" (the compiled core), "triton", "keops", "torch", or "auto", which picks the fastest.
        tol: stop when a full step would gain less than about this share of the cost. None spends all of `max_iter`
            and reads nothing on the host.
        max_iter: the budget of mirror steps; None picks one that suits `tol`.
        seed: fixes the subsamples and the start.
        **solver_options: `init`, `progress`, `history` and the paper's variants, which `solve_low_rank` lists.

    Shape:
        x `(..., n, d)`, y `(..., m, d)`, a `(..., n)`, b `(..., m)`. Leading dimensions broadcast.
        The result is a scalar or, with `reduction="none"`, `(...)`.

    Example:
        >>> x, y = torch.randn(500, 3, requires_grad=True), torch.rand(400, 3)
        >>> LowRankOTLoss(rank=16)(x, y).backward()

    Scetbon, Cuturi and Peyré, Low-Rank Sinkhorn Factorization, 2021.
    """

    def __init__(
        self,
        rank: int = DEFAULT_RANK,
        *,
        cost: GroundCost = "sqeuclidean",
        epsilon: float = 0.0,
        debias: Debias = True,
        rho: Rho = None,
        reduction: str = "mean",
        cost_rank: int | None = None,
        backend: str = "auto",
        tol: float | None = DEFAULT_TOL,
        max_iter: int | None = None,
        seed: int = 0,
        process_group: Any = None,
        moments: int = 1,
        **solver_options: Any,
    ) -> None:
        super().__init__(LowRankWithMoments, locals())

    def forward(
        self,
        x: Tensor,
        y: Tensor,
        a: Tensor | None = None,
        b: Tensor | None = None,
        *,
        labels: Any = None,
        init: Solution | None = None,
    ) -> Tensor:
        """The loss between x and y, with the weights a and b, which are uniform by default.

        With `labels`, the classes `(..., n)` of x and `(..., m)` of y, transport stays within each class. The loss is
        the mean of the classes' own, weighted by x's mass in each. A class that either side lacks is left out.
        """
        options = self._starting_from(init)
        return functional.low_rank_ot_loss(x, y, a, b, labels=labels, reduction=self.reduction, **options)

    def solve(
        self, x: Tensor, y: Tensor, a: Tensor | None = None, b: Tensor | None = None, *, init: Solution | None = None
    ) -> Solution:
        """A `Solution`: values `(...)`, a plan `(..., n, m)`. `init` is an earlier one, of points since moved."""
        return functional.low_rank_ot_solution(x, y, a, b, **self._starting_from(init))


class SinkhornLoss(_OptionsModule, kind="Sinkhorn loss"):
    """Entropic optimal transport between two point clouds, solved to a tolerance in bounded memory.

    `L(x, y) = min <C, P> + epsilon KL(P, a x b)`, over plans P with marginals a and b.

    Args:
        epsilon: in cost units. None picks one from the spread of the cost, for all three terms of `debias`;
            the solution reports it, and the gradient treats it as a constant.
        cost: "sqeuclidean", "euclidean", "cosine", a `torch_lot.costs.PNorm`, or a callable or module from
            blocks `(..., k, d)` and `(..., l, d)` to their costs `(..., k, l)`.
        debias: return L(x, y) - L(x, x) / 2 - L(y, y) / 2, which is zero for equal clouds. "split" returns
            (L(x1, y1) + L(x2, y2) - L(x1, x2) - L(y1, y2)) / 2 for random halves of each cloud. That is zero on
            average for two samples of one population, so small batches do not shrink a model. It can be negative.
        rho: the weight of KL(P 1, a) + KL(P^T 1, b) in place of the marginal constraints: one number, or one a side,
            where None keeps that side's constraint.
        reduction: "mean", "sum" or "none", over the batch.
        backend: "native" (the compiled core), "triton", "keops", "torch", or "auto", which picks the fastest.
        tol: stop when the L1 error of the marginals is at most this. None spends all of `max_iter` and reads nothing
            on the host.
        max_iter: the budget of iterations; None picks one that suits `tol`.
        progress: show a progress bar.

    Shape:
        x `(..., n, d)`, y `(..., m, d)`, a `(..., n)`, b `(..., m)`. Leading dimensions broadcast.
        The result is a scalar or, with `reduction="none"`, `(...)`.

    Example:
        >>> x, y = torch.randn(500, 3, requires_grad=True), torch.rand(400, 3)
        >>> SinkhornLoss()(x, y).backward()

    Feydy et al., Interpolating between Optimal Transport and MMD using Sinkhorn Divergences, 2019.
    """

    def __init__(
        self,
        epsilon: float | None = None,
        *,
        cost: GroundCost = "sqeuclidean",
        debias: Debias = True,
        rho: Rho = None,
        reduction: str = "mean",
        backend: str = "auto",
        tol: float | None = DEFAULT_TOL,
        max_iter: int | None = None,
        progress: bool = False,
    ) -> None:
        super().__init__(SinkhornOnClouds, locals())

    def forward(
        self, x: Tensor, y: Tensor, a: Tensor | None = None, b: Tensor | None = None, *, labels: Any = None
    ) -> Tensor:
        """The loss between x and y, with the weights a and b, and `labels` as in `LowRankOTLoss`."""
        return functional.sinkhorn_loss(x, y, a, b, labels=labels, reduction=self.reduction, **self._options())

    def solve(
        self, x: Tensor, y: Tensor, a: Tensor | None = None, b: Tensor | None = None, *, differentiable: bool = False
    ) -> Solution:
        """A `Solution`: values `(...)`, a plan `(..., n, m)`.

        If `differentiable`, gradients reach the points, weights and cost through the plan and `transport_cost` too.
        Each backward then makes a linear solve, within `max_iter` iterations.
        """
        return functional.sinkhorn_solution(x, y, a, b, differentiable=differentiable, **self._options())


class LowRankGWLoss(_OptionsModule, kind="Gromov-Wasserstein loss"):
    """Low-rank Gromov-Wasserstein: a loss between clouds that share no features, from the costs within each.

    `L(x, y) = min sum (A_ik - B_jl)^2 P_ij P_kl + fused <|u - v|^2, P> - epsilon H(Q, R, g)`,
    for `P = Q diag(1/g) R^T`.

    Args:
        rank: the number of components.
        cost: what gives A from x and B from y: any cost of `LowRankOTLoss`, or a pair, one a side. Time is linear for
            "sqeuclidean" and "cosine", or with `cost_rank`.
        fused: the weight of the linear term, if a call has `features=(u, v)`: attributes that both sides share.
        debias: return L(x, y) - L(x, x) / 2 - L(y, y) / 2, which is zero for a turned, mirrored or shifted copy.
        epsilon: the weight of the entropy. Like `rho` and `fused`, it is in the units of a squared cost.
        rho: the weight of KL(P 1, a) + KL(P^T 1, b) in place of the marginal constraints: one number, or one a side,
            where None keeps that side's constraint.
        reduction: "mean", "sum" or "none", over the batch.
        seed: fixes the subsamples and the starts.
        cost_rank: replace a distance by its LR-Distance sketch of this rank: linear time, approximate.
        backend: "native" (the compiled core), "triton", "keops", "torch", or "auto", which picks the fastest.
        tol: stop when a round gains less than this share of the distortion.
        max_iter: the budget of mirror steps, over all rounds.
        progress: show a progress bar.

    Shape:
        x `(..., n, d)`, y `(..., m, e)`, a `(..., n)`, b `(..., m)`, u `(..., n, k)`, v `(..., m, k)`. Leading
        dimensions broadcast. The result is a scalar or, with `reduction="none"`, `(...)`.

    Example:
        >>> x, y = torch.randn(300, 2, requires_grad=True), torch.rand(200, 5)
        >>> LowRankGWLoss(rank=8)(x, y).backward()

    Scetbon, Peyré and Cuturi, Linear-Time Gromov Wasserstein Distances using Low Rank Couplings and Costs, 2022.
    """

    def __init__(
        self,
        rank: int = DEFAULT_RANK,
        *,
        cost: GroundCost | tuple[GroundCost, GroundCost] = "sqeuclidean",
        fused: float = 1.0,
        debias: bool = True,
        epsilon: float = 0.0,
        rho: Rho = None,
        reduction: str = "mean",
        seed: int = 0,
        cost_rank: int | None = None,
        backend: str = "auto",
        tol: float | None = DEFAULT_TOL,
        max_iter: int | None = None,
        progress: bool = False,
    ) -> None:
        super().__init__(GromovOnClouds, locals())

    def __setattr__(self, name: str, value: Any) -> None:
        """The modules in a pair of costs become the submodules `cost_x` and `cost_y`."""
        if name == "cost":
            sides = value if isinstance(value, tuple | list) else (None, None)
            for own in "cost", "cost_x", "cost_y":
                if isinstance(getattr(self, own, None), nn.Module):
                    delattr(self, own)
            for own, side in zip(("cost_x", "cost_y"), sides, strict=False):
                if isinstance(side, nn.Module):
                    self.add_module(own, side)
        super().__setattr__(name, value)

    def forward(
        self,
        x: Tensor,
        y: Tensor,
        a: Tensor | None = None,
        b: Tensor | None = None,
        *,
        features: Features | None = None,
        init: Solution | None = None,
    ) -> Tensor:
        """The loss between x and y, with the weights a and b, and any `features` that they share."""
        options = self._starting_from(init)
        return functional.low_rank_gw_loss(x, y, a, b, features=features, reduction=self.reduction, **options)

    def solve(
        self,
        x: Tensor,
        y: Tensor,
        a: Tensor | None = None,
        b: Tensor | None = None,
        *,
        features: Features | None = None,
        init: Solution | None = None,
    ) -> Solution:
        """A `Solution`: values `(...)`, a plan `(..., n, m)`. `init` is an earlier one, of points since moved."""
        return functional.low_rank_gw_solution(x, y, a, b, features=features, **self._starting_from(init))


class EMDLoss(_OptionsModule, kind="EMD loss"):
    """The earth mover's distance between clouds of one size: the mean cost of their best one-to-one matching.

    The gradient, in both clouds and in a learnt cost, is that of the matched pairs. Time and memory are at least
    quadratic in the number of points.

    Args:
        cost: as in `LowRankOTLoss`.
        tol: the value is above the exact one by at most this share, as a duality gap proves. 0 is exact, and slower.
        reduction: "mean", "sum" or "none", over the batch.
        backend: as in `assign`.

    Shape:
        x `(..., n, d)`, y `(..., n, d)`. Leading dimensions broadcast.
        The result is a scalar or, with `reduction="none"`, `(...)`.

    Example:
        >>> x, y = torch.randn(8, 256, 3, requires_grad=True), torch.rand(8, 256, 3)
        >>> EMDLoss()(x, y).backward()

    Bertsekas, The Auction Algorithm, 1988. Fan, Su and Guibas, A Point Set Generation Network, 2017.
    """

    def __init__(
        self,
        cost: GroundCost = "euclidean",
        *,
        tol: float = DEFAULT_TOL,
        reduction: str = "mean",
        backend: str = "auto",
    ) -> None:
        super().__init__(EMDOptions, locals())

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        """The loss between the clouds `x` and `y`."""
        return functional.emd_loss(x, y, reduction=self.reduction, **self._options())
