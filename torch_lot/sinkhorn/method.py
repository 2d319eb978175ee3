"""Sinkhorn's solver as a `Method`: on a cost operator, and as a loss on clouds or on the matrices of their costs."""

from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from torch_lot._backends import library
from torch_lot._call import stages
from torch_lot._call.batch import Grid, Padded, constant, orders
from torch_lot._call.inputs import Inputs, check_operator
from torch_lot._call.method import Method, Tensors, may_be_captured, on_one_batch, parsed
from torch_lot._call.operator import OnClouds, Step
from torch_lot._call.options import DEFAULT_TOL
from torch_lot._call.term import Term, Tick
from torch_lot._runtime.device import converted
from torch_lot._runtime.precision import full_precision
from torch_lot._runtime.tuning import DIGITS, VALUE_DIGITS
from torch_lot.costs.adapted import Sources
from torch_lot.costs.ground import Cosine, is_negative_type, operator_between
from torch_lot.costs.norms import SQUARED
from torch_lot.costs.operators import DenseCost
from torch_lot.sinkhorn import gpu, native
from torch_lot.sinkhorn.differentiable import differentiable
from torch_lot.sinkhorn.options import SinkhornOptions
from torch_lot.sinkhorn.solve import Divergence, solve, solve_with_self_terms
from torch_lot.solution import Solution


@dataclass(kw_only=True)
class SinkhornOnOperator(SinkhornOptions, Method):
    TITLE = "Sinkhorn"

    def sources(self, *operands: Any) -> Sources:
        return {(0, 1): check_operator("cost", *operands)}

    def solve(self, problems: list[Inputs], tick: Tick) -> Divergence:
        return Divergence(solve(problems[0], self, tick))

    def term(self, solved: Divergence) -> Term:
        return solved.term()

    def solution(self, solved: Divergence, term: Term, live: Inputs | None) -> tuple[Solution, Term]:
        solution, faults = solved.cross.solution()
        return solution if live is None else differentiable(solution, solved.cross, live), term.with_faults(faults)


class SinkhornGrid(Grid):
    """Wide clouds are solved on their matrices of costs, which one product gives for a whole block of pairs."""

    TAKES_NARROW = True

    def blocks(self, method: "SinkhornOnClouds", xs: list[Padded], ys: list[Padded]) -> list[list[Tensor]]:
        """At a fixed epsilon, a self term is the same for all of a cloud's partners."""
        has_partners = any(len(side) > 1 or side[0].weights.shape[1] > 1 for side in (xs, ys))
        if not (has_partners and method.epsilon is not None and method.balanced and method.debias):
            return super().blocks(method, xs, ys)

        def self_term(side: Padded) -> Tensor:
            each = Padded(*(tensor.flatten(0, 1).unsqueeze(1) for tensor in side))
            return self.block(method.plain, each, each).view(side.weights.shape[:2])

        def debiased(x: Padded, of_x: Tensor, y: Padded, of_y: Tensor) -> Tensor:
            cross = self.block(method.plain, x, y)
            values = cross - of_x.unsqueeze(2) / 2 - of_y.unsqueeze(1) / 2
            # Three solves that are not made together cancel only to about their tolerance.
            return self.with_pairs(method, x, y, values, ~(values > max(method.tolerance, DEFAULT_TOL) * cross))

        rows, columns = ([(each, self_term(each)) for each in side] for side in (xs, ys))
        return [[debiased(*row, *column) for column in columns] for row in rows]

    def block(self, method: Any, x: Padded, y: Padded) -> Tensor:
        if not self.is_wide or method.backend == "keops":
            return super().block(method, x, y)
        (shared, rows, n), (_, columns, m), function = x.weights.shape, y.weights.shape, method.function

        def matrix(u: Tensor, v: Tensor) -> Tensor:
            return operator_between(function, u, v).to_dense() if function == SQUARED else function(u, v)

        costs = matrix(x.points.flatten(1, 2), y.points.flatten(1, 2))
        largest = costs.detach().amax((1, 2)).clamp(min=isinstance(function, Cosine))
        if not largest.isfinite().all():
            return super().block(method, x, y)
        matrices = [costs.view(shared, rows, n, columns, m).transpose(2, 3).contiguous()]
        if method.debias:
            matrices += [matrix(z.points, z.points).unsqueeze(axis) for z, axis in ((x, 2), (y, 1))]
        on_matrices = parsed(SinkhornOnBlocks, {each.name: getattr(method, each.name) for each in fields(method)})
        values, _, solved = stages.run(on_matrices, matrices, (x.weights.unsqueeze(2), y.weights.unsqueeze(1)))
        # A matrix is rounded before it is centred, where clouds are centred first.
        rounding = torch.finfo(costs.dtype).eps * largest.view(-1, 1, 1)
        is_sound = converted(solved.cross.fixed.epsilon[..., 0], costs.device, costs.dtype) > DIGITS * rounding
        return self.with_pairs(method, x, y, values, ~(is_sound & (values.abs() > VALUE_DIGITS * rounding)))


@dataclass(kw_only=True)
class SinkhornOnClouds(OnClouds, SinkhornOnOperator):
    NAME, GRID = "sinkhorn", SinkhornGrid

    def whole_step(self, tensors: Tensors, is_shuffled: bool) -> Step | None:
        (x, y, *_), given = tensors, on_one_batch(tensors)
        if not x.is_cpu or self.backend == "triton":
            if self.is_split:  # the kernel takes the four terms as a batch
                return None
            values = gpu.step(given, self.function, bool(self.debias), self, self.may_be_empty(tensors))
            return None if values is None else Step(values)
        is_symmetric = self.debias is not True or self.rhos[0] == self.rhos[1]
        # A cloud that is broadcast is better solved by blocks, which do not copy it for each partner.
        is_paired = x.shape[:-2] == y.shape[:-2] == given[0].shape[:-2]
        if not (self.is_factored and is_symmetric and is_paired and library.serves(self.backend, tensors, x.device)):
            return None
        with full_precision(x.device, whole=True):
            shuffle = constant(orders, x.device, x.shape[-2]) if is_shuffled else None
            return Step(*native.step(given, self.function, self.debias, self, shuffle))

    @staticmethod
    def is_capturable(keywords: dict[str, Any], has_kernels: bool) -> bool:
        return has_kernels or may_be_captured(keywords)

    def solve(self, problems: list[Inputs], tick: Tick) -> Divergence:
        if not self.debias:
            return super().solve(problems, tick)
        cross, *own = problems
        own = own or [cross.own(0), cross.own(1)]
        return solve_with_self_terms([cross, *own], self, is_negative_type(self.function), tick)


class SinkhornOnMatrices(SinkhornOnClouds):
    """Its operands are the matrices of its `cost`: between the clouds and, to debias, within each."""

    def sources(self, *operands: Tensor) -> Sources:
        return dict(zip([(0, 1), (0, 0), (1, 1)], map(DenseCost, operands), strict=False))

    def second_order_obstacle(self) -> str:
        return "with a cost function that takes only whole clouds"


class SinkhornOnBlocks(SinkhornOnMatrices):
    """The same for clouds in a block of `SinkhornGrid`."""

    PADDING_REPEATS = True
