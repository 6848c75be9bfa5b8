"""Where our matrices meet GPyTorch's own operators and solvers: exact if a hook allows, and otherwise with a
warning."""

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
        "rough. Wrap the whole kernel in `gpmanifold.CompositeKernel`, which is exact, or raise "
        "`gpytorch.settings.max_cholesky_size` above the number of points. Leave out rows with NaN, and draw large "
        "samples of the prior from ManifoldPrior."
    )


def is_large(operator: LinearOperator) -> bool:
    """Whether it is square, and GPyTorch would iterate on it."""
    return operator.is_square and operator.shape[-1] > settings.max_cholesky_size.value()


class Watched(LinearOperator):
    """It notices when a stock solver iterates on it, and is factored up to the dense limit."""

    _products = 0

    def _note_product(self) -> None:
        self._products += 1
        if self._products == _PRODUCTS_IN_AN_ITERATION:
            warn_of_stock_solvers()

    @property
    def _is_factored(self) -> bool:
        """In spite of GPyTorch's limit, unless that is 0, which asks for iterations."""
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


class MixedSum(Watched, SumLinearOperator):
    """Our matrix among stock operators, which do not tell their structure."""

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
        # Posterior variances will be rough, unless what was added is the noise of several tasks.
        if is_large(self) and not isinstance(self.linear_ops[-1], KroneckerProductLinearOperator):
            warn_of_stock_solvers()
        return super()._solver()


def mixed_product(ours: LinearOperator, other: LinearOperator) -> LinearOperator:
    """The stock product of two lazy matrices is only approximate."""
    return MixedSum(DenseLinearOperator(ours.to_dense() * to_linear_operator(other).to_dense()))
