"""The covariance of noisy observations, whose solves and likelihood take our routes."""

from collections.abc import Callable
from itertools import product
from typing import Any

import torch
from linear_operator.operators import AddedDiagLinearOperator, DiagLinearOperator
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._eager import eager, to_host
from gpmanifold._gpytorch.batched import columns_by_member
from gpmanifold._gpytorch.context import is_tracked
from gpmanifold._gpytorch.keys import fingerprint
from gpmanifold._gpytorch.problems import Problem, RoutedProblem, problem_for, quadratics_and_logdet
from gpmanifold._gpytorch.stock import is_large
from gpmanifold._gpytorch.transformed import run_in_any_mode
from gpmanifold._inference.router import DENSE_OBSERVATIONS
from gpmanifold._inputs import warn
from gpmanifold._numerics.autograd import differentiable_once

_PAST_DENSE = 'the likelihood or a solve, except on the dense route (solver="dense")'


class NoisyMatrix(AddedDiagLinearOperator):
    """A `KernelMatrix` plus diagonal noise. It overrides the public solves, since small matrices skip the others."""

    def _size(self) -> torch.Size:
        return self._linear_op.shape

    def _parts(self) -> tuple[Any, Tensor]:
        """The kernel's matrix, and the noise's variances (*batch, m) on the host."""
        return self._linear_op, to_host(self._diag_tensor._diag).expand(self.shape[:-1])

    def __add__(self, other: Any) -> Any:
        return (
            super().__add__(other)
            if isinstance(other, DiagLinearOperator)
            else self._linear_op + other + self._diag_tensor
        )

    def key(self, member: tuple) -> bytes:
        """Equal for equal members of this matrix."""
        matrix, noise = self._parts()
        return fingerprint(*(arg[member] for arg in matrix._args), noise[member])

    def problem(self, member: tuple, rows: Any = slice(None), *, is_fixed: bool = False) -> Problem:
        """The problem of one member's observations in these rows."""
        matrix, noise = self._parts()
        x = matrix.inputs(member)[0][rows]
        return problem_for(matrix.formula(member), x, noise[member][rows], is_fixed=is_fixed)

    def _routed_problems(self) -> dict[tuple, Any] | None:
        """A routed problem for each member, or None if dense algebra must serve, as for gradients in the points."""
        matrix = self._linear_op
        moves = any(field.context.vertices_move for field in matrix.outline.fields)
        if moves or is_tracked(matrix.x1) or is_tracked(matrix.x2) or not matrix.is_symmetric:
            return None
        problems, first = {}, dict[bytes, RoutedProblem]()
        for member in product(*map(range, self.batch_shape)):
            problems[member] = problem = self.problem(member)
            if not isinstance(problem, RoutedProblem):
                return None
            if self.batch_shape:  # Equal members, such as replicates, share a system. Each keeps its own graph.
                problem.system = first.setdefault(self.key(member), problem).system
        return problems

    def _by_columns(self, rhs: Tensor, by_route: Callable, by_factor: Callable) -> Tensor:
        """A result for each column, from each member's route or else its Cholesky factor."""
        return run_in_any_mode(lambda noisy, plain: noisy._compute(plain, by_route, by_factor), self, rhs)

    def _compute(self, rhs: Tensor, by_route: Callable, by_factor: Callable) -> Tensor:
        problems = self._routed_problems()

        def exactly(rhs: Tensor, *tensors: Tensor) -> Tensor:
            factors = self.representation_tree()(*tensors)._factors()
            return columns_by_member(factors.shape[:-2], rhs, lambda at, columns: by_factor(factors[at], columns))

        if problems is None:
            return exactly(rhs, *self.representation())
        result = columns_by_member(self.batch_shape, rhs, lambda at, columns: by_route(problems[at], columns))
        if result.requires_grad and all(problem.is_dense for problem in problems.values()):
            return _ExactToAnyOrder.apply(result, exactly, rhs, *self.representation())
        return differentiable_once(result, _PAST_DENSE)

    def _factors(self) -> Tensor:
        """Each member's dense Cholesky factor, differentiable in everything."""
        matrix, noise = self._parts()
        _limits.require_dense_block(
            2 * self.shape[-1] ** 2,
            "Dense algebra, which gradients in the points and second derivatives need,",
            "Use fewer points.",
        )
        return psd_safe_cholesky(matrix.dense_on_host() + torch.diag_embed(noise))

    @eager
    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        solution = self._by_columns(
            right_tensor, RoutedProblem.solve, lambda root, rhs: torch.cholesky_solve(rhs, root)
        )
        return solution if left_tensor is None else left_tensor @ solution

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        return self.inv_quad_logdet(inv_quad_rhs, False, reduce_inv_quad)[0]

    @eager
    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor, Tensor]:
        rhs = self._linear_op.scale.new_zeros(self.shape[-1], 1) if inv_quad_rhs is None else inv_quad_rhs
        rhs = rhs[:, None] if rhs.ndim == 1 else rhs
        both = self._by_columns(rhs, RoutedProblem.quadratics_and_logdet, quadratics_and_logdet)
        quadratics = both[..., 0, :].contiguous()
        return quadratics.sum(-1) if reduce_inv_quad else quadratics, both[..., 1, 0]

    @eager
    def to_dense(self) -> Tensor:
        if is_large(self) and self._has_quicker_route():
            warn(
                "GPyTorch is forming the dense covariance of a large problem instead of using ManifoldKernel's "
                "solver. Importing BoTorch has that effect. Compute the loss inside "
                "`with gpytorch.settings.fast_computations(log_prob=True):`."
            )
        return super().to_dense()

    @torch.no_grad()
    def _has_quicker_route(self) -> bool:
        """Whether a route would be much quicker than the dense matrix, so that forming it deserves a warning."""
        try:
            problem = self.problem((0,) * len(self.batch_shape))
        except _limits.AccuracyError:
            return False
        if not isinstance(problem, RoutedProblem):
            return False
        # Within the dense limit, an exact route gives the same result and saves little.
        offer = problem.offer
        return not offer.is_dense and (self.shape[-1] > DENSE_OBSERVATIONS or not offer.is_exact)


class _ExactToAnyOrder(torch.autograd.Function):
    """Passes on a `result` whose own graph is quick, but right only to first order.

    If a gradient is itself to be differentiated, it comes from `exactly(*tensors)` instead.
    """

    @staticmethod
    def forward(ctx: Any, result: Tensor, exactly: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        ctx.exactly = exactly
        ctx.save_for_backward(*tensors)
        return result.clone()

    @staticmethod
    @eager
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        if not torch.is_grad_enabled():
            return gradient, *[None] * (1 + len(ctx.saved_tensors))
        tensors = [tensor.view_as(tensor) for tensor in ctx.saved_tensors]  # One may depend on another.
        wanted = [tensor for tensor in tensors if tensor.requires_grad]
        found = iter(torch.autograd.grad(ctx.exactly(*tensors), wanted, gradient, create_graph=True, allow_unused=True))
        return None, None, *(next(found) if tensor.requires_grad else None for tensor in tensors)
