"""GeomLoss's `SamplesLoss`, with its arguments and conventions, on this package's solvers."""

import inspect
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torch_lot import functional
from torch_lot._call import stages
from torch_lot._call.method import parsed
from torch_lot._call.options import DEFAULT_RANK
from torch_lot._runtime.checks import as_number, check_choice, check_flag, check_matrices, check_tensor, working_dtype
from torch_lot._runtime.precision import full_precision
from torch_lot._runtime.storing import FORMAT, Stored
from torch_lot._runtime.torch_private import uncompiled
from torch_lot.costs.norms import PNorm
from torch_lot.costs.on_points import CostFunction
from torch_lot.gaussians.method import LowRankWithMoments
from torch_lot.sinkhorn.method import SinkhornOnClouds, SinkhornOnMatrices

_OURS = ("sinkhorn", "lowrank")
_THEIRS = ("hausdorff", "energy", "gaussian", "laplacian")
# The share of the mass that stands in for a weight of 0.
_TRACE = 1e-20
# A negative weight within this share of the total is a rounded 0.
_ROUNDING = 1e-6
# Past this many pairs, up to this dimension, GeomLoss's "auto" is its multiscale backend.
_MULTISCALE_PAIRS, _MULTISCALE_DIMENSION = 10_000**2, 3
_BACKENDS = {"auto": "auto", "tensorized": "torch", "online": "auto", "multiscale": "auto"}


class SamplesLoss(Stored, nn.Module, kind="GeomLoss's loss"):
    """A replacement for `geomloss.SamplesLoss`, called as `loss(x, y)` or `loss(a, x, b, y)`.

    The cost is `|x - y|^p / p`, epsilon is blur^p and rho is reach^p. Points are `(n, d)` or `(B, n, d)`, and
    the result is a scalar or `(B,)`; with `potentials=True`, the two dual potentials.

    Args:
        loss: "sinkhorn" gives the value that GeomLoss converges to, so `diameter`, `scaling` and `truncate`
            play no part. "lowrank" is `LowRankOTLoss(rank)`, in which `blur` plays none either. Kernel
            losses, `backend="multiscale"`, cluster labels and costs given as KeOps strings go to GeomLoss.
        rank: for `loss="lowrank"`.
        **solver_options: `tol`, `max_iter`, `moments` and the other keywords of the loss that does the work.

    Example:
        >>> value = SamplesLoss("sinkhorn", p=2, blur=0.05)(torch.rand(90, 2), torch.rand(80, 2))
    """

    _version = FORMAT  # torch writes it into every state_dict

    def __init__(
        self,
        loss: str = "sinkhorn",
        p: float = 2,
        blur: float = 0.05,
        reach: float | None = None,
        diameter: float | None = None,
        scaling: float = 0.5,
        truncate: float | None = 5,
        cost: Any = None,
        kernel: Any = None,
        cluster_scale: float | None = None,
        debias: bool = True,
        potentials: bool = False,
        verbose: bool = False,
        backend: str = "auto",
        *,
        rank: int = DEFAULT_RANK,
        **solver_options: Any,
    ) -> None:
        super().__init__()
        self.loss, self.p, self.blur, self.reach, self.cost, self.debias = loss, p, blur, reach, cost, debias
        self.diameter, self.scaling, self.truncate, self.cluster_scale = diameter, scaling, truncate, cluster_scale
        self.kernel, self.potentials, self.verbose, self.backend = kernel, potentials, verbose, backend
        self.rank, self.solver_options = rank, solver_options
        check_choice("loss", loss, _OURS + _THEIRS)
        check_choice("backend", backend, _BACKENDS)
        check_flag("potentials", potentials)
        if loss == "lowrank" and (potentials or self._needs_geomloss):
            raise ValueError(
                "loss='lowrank' needs potentials=False, a callable cost or none, and a backend other than "
                f"'multiscale', got potentials={potentials!r}, cost={cost!r}, backend={backend!r}"
            )
        if not self._needs_geomloss:
            parsed(LowRankWithMoments if loss == "lowrank" else SinkhornOnClouds, self._options())
        elif solver_options:
            raise TypeError(f"GeomLoss runs this loss and takes no solver options, got {solver_options}")

    @property
    def _needs_geomloss(self) -> bool:
        return self.loss in _THEIRS or self.backend == "multiscale" or not (self.cost is None or callable(self.cost))

    @property
    def _unit(self) -> float:
        """Our cost over GeomLoss's."""
        return self.p if self.cost is None else 1

    def _options(self) -> dict[str, Any]:
        p = as_number("p", self.p)
        if self.debias == "split":
            raise ValueError("debias must be True or False, as in GeomLoss, got 'split'. SinkhornLoss takes that.")
        options = {
            "cost": PNorm(2, power=p) if self.cost is None else _OnOneBatchDimension(self.cost),
            "rho": None if self.reach is None else self._unit * as_number("reach", self.reach, infinite=True) ** p,
            "debias": bool(self.debias),
            "backend": _BACKENDS[self.backend],
        }
        own = (
            {"rank": self.rank}
            if self.loss == "lowrank"
            else {"epsilon": self._unit * as_number("blur", self.blur) ** p}
        )
        return {**options, **own, **self.solver_options}

    def forward(self, *args: Any) -> Tensor | tuple[Tensor, Tensor]:
        """Takes `(x, y)`, `(a, x, b, y)`, or with cluster labels `(l_x, a, x, l_y, b, y)`."""
        if len(args) not in (2, 4, 6):
            raise ValueError(
                f"SamplesLoss takes (x, y), (a, x, b, y) or (l_x, a, x, l_y, b, y), got {len(args)} arguments"
            )
        if len(args) == 6 and args[0] is None and args[3] is None:
            args = args[1:3] + args[4:]
        if self._needs_geomloss or len(args) == 6:
            return self._call_geomloss(*args)
        a, x, b, y = args if len(args) == 4 else (None, args[0], None, args[1])
        a, b = _flat_weights("a", a, x), _flat_weights("b", b, y)
        options = self._options()
        if self.loss == "lowrank":
            value = functional.low_rank_ot_loss(x, y, a, b, reduction="none", **options)
            return value * (1 if self.reach is not None else _mass(a, b)) / self._unit
        if self.potentials:
            return self._potentials(x, y, a, b, options)
        if _takes_blocks(options["cost"], x, y):
            value = functional.sinkhorn_loss(x, y, a, b, reduction="none", **options)
        else:
            value = _sinkhorn(x, y, a, b, options).value
        return self._in_geomloss_convention(value, a, b, options["epsilon"]) / self._unit

    def _in_geomloss_convention(self, value: Tensor, a: Tensor | None, b: Tensor | None, epsilon: float) -> Tensor:
        """GeomLoss keeps the weights' total mass, and leaves constants out of KL(P, a x b)."""
        if self.reach is None:
            mass = _mass(a, b)
            return mass * (value if self.debias else value - epsilon * _log(mass))
        if self.debias:
            return value
        mass_a, mass_b = _mass(a, a), _mass(b, b)
        return value + epsilon * ((mass_a + mass_b) / 2 - mass_a * mass_b)

    def _potentials(
        self, x: Tensor, y: Tensor, a: Tensor | None, b: Tensor | None, options: dict[str, Any]
    ) -> tuple[Tensor, Tensor]:
        # A point of weight 0 has a potential too, so it must not be taken for padding.
        a, b = (
            None if side is None else side.detach().where(side != 0, _TRACE * side.detach().sum(-1, keepdim=True))
            for side in (a, b)
        )
        with torch.no_grad():
            value, _, solved = _sinkhorn(x, y, a, b, options)
            potentials = stages.moved(tuple(solved.potentials()), value.device)
        shift = 0 * value  # NaN for an item that is not finite
        if self.reach is None and not self.debias:
            shift = shift + options["epsilon"] / 2 * _log(_mass(a, b))
        f, g = (((side - shift[..., None]) / self._unit).to(value.dtype) for side in potentials)
        if f.ndim > 1 and len(f) > 1:
            return f, g
        # For a single pair of clouds, GeomLoss's multiscale backend gives no batch dimension, and the others give one.
        is_large = f.numel() * g.numel() > _MULTISCALE_PAIRS and x.shape[-1] <= _MULTISCALE_DIMENSION
        shape = (-1,) if is_large and self.backend == "auto" and self.p == 2 else (1, -1)
        return f.view(shape), g.view(shape)

    def _call_geomloss(self, *args: Any) -> Any:
        if self.loss == "lowrank":
            raise ValueError("loss='lowrank' takes (x, y) or (a, x, b, y), got cluster labels as well")
        import geomloss

        # GeomLoss switches gradients on, whatever the caller's mode.
        with torch.set_grad_enabled(has_graph := torch.is_grad_enabled()):
            names = inspect.signature(geomloss.SamplesLoss).parameters
            result = geomloss.SamplesLoss(**{name: getattr(self, name) for name in names if hasattr(self, name)})(*args)
        if has_graph:
            return result
        return result.detach() if isinstance(result, Tensor) else tuple(part.detach() for part in result)


@dataclass(frozen=True)
class _OnOneBatchDimension:
    """A GeomLoss cost function expects blocks of shape (B, n, d)."""

    function: CostFunction

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        block = self.function(x.reshape(-1, *x.shape[-2:]), y.reshape(-1, *y.shape[-2:]))
        return block.reshape(*x.shape[:-2], *block.shape[-2:])

    def takes_blocks(self, x: Tensor, y: Tensor) -> bool:
        """GeomLoss only ever passes whole clouds, so its users' functions may return a matrix that they hold."""
        check_matrices(x=x, y=y)
        corners = (cloud[..., :1, :].to(working_dtype(x, y)) for cloud in (x, y))
        try:
            with full_precision(x.device):
                return self(*corners).shape[-2:] == (1, 1)
        except RuntimeError:  # if the block was not the cause, it comes again
            return False

    def whole(self, x: Tensor, y: Tensor) -> Tensor:
        matrix = self.function(*(cloud if cloud.ndim > 2 else cloud[None] for cloud in (x, y)))
        if matrix.shape[-2:] != (x.shape[-2], y.shape[-2]):
            raise ValueError(
                f"cost must give a matrix of shape {(x.shape[-2], y.shape[-2])} for clouds of these sizes, got "
                f"{tuple(matrix.shape)}. With debias=True, it is called within each cloud too."
            )
        return matrix.expand(*(x.shape[:-2] or (1,)), -1, -1).reshape(*x.shape[:-1], -1)


def _takes_blocks(cost: CostFunction, x: Tensor, y: Tensor) -> bool:
    return not isinstance(cost, _OnOneBatchDimension) or cost.takes_blocks(x, y)


@uncompiled
def _sinkhorn(x: Tensor, y: Tensor, a: Tensor | None, b: Tensor | None, options: dict[str, Any]) -> stages.Outcome:
    if _takes_blocks(options["cost"], x, y):
        return stages.run(parsed(SinkhornOnClouds, options), (x, y), (a, b))
    pairs = [(x, y), (x, x), (y, y)] if options["debias"] else [(x, y)]
    return stages.run(parsed(SinkhornOnMatrices, options), [options["cost"].whole(*pair) for pair in pairs], (a, b))


def _flat_weights(name: str, weights: Tensor | None, points: Tensor) -> Tensor | None:
    if weights is None:
        return None
    check_tensor(name, weights)
    weights = weights[..., 0] if torch.is_tensor(points) and weights.shape == (*points.shape[:-1], 1) else weights
    weights = weights.to(working_dtype(weights))
    total = weights.detach().sum(-1, keepdim=True)
    is_rounded = (weights < 0) & (weights >= -_ROUNDING * total)
    # GeomLoss takes a cloud of no mass, as the limit of a light one.
    return weights - weights.detach() * is_rounded + _TRACE * (weights == 0).all(-1, keepdim=True)


def _mass(a: Tensor | None, b: Tensor | None) -> Tensor | float:
    """The total mass of a balanced problem."""
    return sum(1.0 if side is None else side.sum(-1) for side in (a, b)) / 2


def _log(mass: Tensor | float) -> Tensor | float:
    return mass.log() if isinstance(mass, Tensor) else 0.0
