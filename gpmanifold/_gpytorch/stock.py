"""Where this library's matrices meet GPyTorch's own ("stock") operators and solvers.

Results stay exact where a method can be overridden. Elsewhere the user is warned.
"""

from typing import Any

from gpytorch import settings
from linear_operator.operators import (
    CholLinearOperator,
    DenseLinearOperator,
    KroneckerProductLinearOperator,
    LinearOperator,
    SumLinearOperator,
    TriangularLinearOperator,
    ZeroLinearOperator,
    to_linear_operator,
)
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from gpmanifold._inference.router import DENSE_OBSERVATIONS
from gpmanifold._inputs import warn

# GPyTorch rebuilds an operator for each call, so this many products with one of them are an iteration.
_PRODUCTS_IN_AN_ITERATION = 4


def warn_of_stock_solvers() -> None:
    warn(
        "GPyTorch's own iterative methods take over from ManifoldKernel's in this model, and their results are only "
        "approximate. Wrap the whole kernel in `gpmanifold.CompositeKernel`, which is exact, or raise "
        "`gpytorch.settings.max_cholesky_size` above the number of points. Leave out rows with NaN, and draw large "
        "samples of the prior from ManifoldPrior."
    )


def is_large(operator: LinearOperator) -> bool:
    """Whether it is square, and GPyTorch would iterate on it."""
    return operator.is_square and operator.shape[-1] > settings.max_cholesky_size.value()


class StockSolverGuard(LinearOperator):
    """An operator that is factored densely up to our limit, and warns when a stock solver iterates on it."""

    _products = 0

    def _note_product(self) -> None:
        self._products += 1
        if self._products == _PRODUCTS_IN_AN_ITERATION:
            warn_of_stock_solvers()

    @property
    def _is_factored(self) -> bool:
        """Whether it is factored although it is past GPyTorch's limit. A limit of 0 asks for iterations."""
        return 0 < settings.max_cholesky_size.value() < self.shape[-1] <= DENSE_OBSERVATIONS

    def _choose_root_method(self) -> str:
        return "cholesky" if self._is_factored else super()._choose_root_method()

    def _solver(self) -> Any:
        if not self._is_factored:
            return super()
        return CholLinearOperator(TriangularLinearOperator(psd_safe_cholesky(self.to_dense())))

    def solve(self, *args: Any, **kwargs: Any) -> Tensor:
        return self._solver().solve(*args, **kwargs)

    def inv_quad_logdet(self, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        return self._solver().inv_quad_logdet(*args, **kwargs)


class MixedSum(StockSolverGuard, SumLinearOperator):
    """A sum of one of our matrices and stock operators, whose structure no route can see."""

    def __add__(self, other: Any) -> LinearOperator:
        if isinstance(other, LinearOperator) and not isinstance(other, ZeroLinearOperator):
            return MixedSum(*self.linear_ops, other)
        return super().__add__(other)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return super().__reduce_ex__(protocol) if is_large(self) else (SumLinearOperator, self.linear_ops)

    def _mul_matrix(self, other: LinearOperator) -> LinearOperator:
        return mixed_product(self, other)

    def _matmul(self, rhs: Tensor) -> Tensor:
        self._note_product()
        return super()._matmul(rhs)

    def _solver(self) -> Any:
        # Posterior variances will be approximate, unless what was added is the noise of several tasks.
        if is_large(self) and not isinstance(self.linear_ops[-1], KroneckerProductLinearOperator):
            warn_of_stock_solvers()
        return super()._solver()


def mixed_product(ours: LinearOperator, other: LinearOperator) -> LinearOperator:
    """The elementwise product as a dense matrix, because the stock product of two lazy ones is approximate."""
    return MixedSum(DenseLinearOperator(ours.to_dense() * to_linear_operator(other).to_dense()))
