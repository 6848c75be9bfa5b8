"""Autograd rules for computations that run outside torch: Chebyshev series, linear maps and log-determinants.

No rule stores the iterates of its forward pass. Where a second derivative is not available, asking for it raises an
error and never gives a silent 0.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpmanifold._eager import to_format, to_host, untraced
from gpmanifold._numerics.pencil import Pencil

# How an error names the things in which there is no second derivative.
GEOMETRY = "anything in the metric, the vertices or the matrices"


class PencilEntries(NamedTuple):
    """The entries of a pencil's two matrices, as tensors that gradients should reach."""

    rows: np.ndarray
    columns: np.ndarray
    b: Tensor
    e: Tensor


def apply_series(pencil: Pencil, coefficients: Tensor, vectors: Tensor, entries: PencilEntries | None) -> Tensor:
    """`pencil.apply`, differentiable in the coefficients, the vectors and the entries."""
    return _Series.apply(pencil, coefficients, vectors, *(entries or (None,) * 4))


class _Series(torch.autograd.Function):
    """Σ cₖ Tₖ(X) B⁻¹ v. The form ⟨u, Σ cₖ Tₖ(X) B⁻¹ v⟩ is linear in each of c, u and v. Its derivative in u or v is a
    series, and that in c is the moments, so these two classes supply each other's derivatives to any order.
    """

    @staticmethod
    def forward(ctx: Any, pencil: Pencil, coefficients: Tensor, vectors: Tensor, *entries: Any) -> Tensor:
        ctx.pencil, ctx.entries = pencil, entries
        ctx.save_for_backward(coefficients, vectors)
        return pencil.apply(coefficients.detach(), vectors.detach())

    @staticmethod
    @untraced
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        coefficients, vectors = ctx.saved_tensors
        _, wants_coefficients, wants_vectors, *_ = ctx.needs_input_grad
        by_coefficients = by_vectors = None
        if wants_coefficients and not torch.is_grad_enabled():
            # The operator is symmetric, so one pass over the gradient serves both.
            by_coefficients, by_vectors = ctx.pencil.moments(
                gradient, vectors, len(coefficients), coefficients if wants_vectors else None
            )
        elif wants_coefficients:
            by_coefficients = _Moments.apply(ctx.pencil, len(coefficients), gradient, vectors, *ctx.entries)
        if wants_vectors and by_vectors is None:
            by_vectors = _Series.apply(ctx.pencil, coefficients, gradient, *ctx.entries)
        if by_coefficients is not None and coefficients.ndim == 1:
            by_coefficients = by_coefficients.sum(1)
        by_entries = _entry_gradients(ctx, coefficients, gradient, vectors)
        return None, by_coefficients, by_vectors if wants_vectors else None, *by_entries


class _Moments(torch.autograd.Function):
    """⟨right, Tₖ(X) B⁻¹ left⟩ for each term k and each column."""

    @staticmethod
    def forward(ctx: Any, pencil: Pencil, count: int, left: Tensor, right: Tensor, *entries: Any) -> Tensor:
        ctx.pencil, ctx.entries = pencil, entries
        ctx.save_for_backward(left, right)
        return pencil.moments(left.detach(), right.detach(), count, None)[0]

    @staticmethod
    @untraced
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        left, right = ctx.saved_tensors
        by_sides = (
            _Series.apply(ctx.pencil, gradient, other, *ctx.entries) if is_wanted else None
            for other, is_wanted in zip((right, left), ctx.needs_input_grad[2:4], strict=True)
        )
        return None, None, *by_sides, *_entry_gradients(ctx, gradient, left, right)


def _entry_gradients(ctx: Any, *operands: Tensor) -> tuple:
    """The gradients in the four fields of `PencilEntries`. They cannot be differentiated again."""
    if not any(ctx.needs_input_grad[-2:]):
        return (None,) * 4
    gradients = ctx.pencil.matrix_gradients(*operands, *ctx.entries[:2])
    guard = _Undifferentiable.apply(GEOMETRY, *ctx.entries[2:], *operands)
    return None, None, *(gradient + guard for gradient in gradients)


def apply_linear(
    forward: Callable[[Tensor], Tensor], vectors: Tensor, transpose: Callable[[Tensor], Tensor] | None = None
) -> Tensor:
    """`forward(vectors)`, differentiable in the vectors, for a constant linear map that autograd cannot see into.

    Without `transpose`, the map is taken to be symmetric.
    """
    return _Linear.apply(vectors, forward, transpose or forward)


class _Linear(torch.autograd.Function):
    """A linear map, whose backward rule is its transpose."""

    @staticmethod
    def forward(ctx: Any, vectors: Tensor, forward: Callable, transpose: Callable) -> Tensor:
        ctx.maps = transpose, forward
        return forward(vectors.detach())

    @staticmethod
    @untraced
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        return _Linear.apply(gradient, *ctx.maps), None, None


def through_numpy(function: Callable[[np.ndarray], np.ndarray]) -> Callable[[Tensor], Tensor]:
    """A float64 NumPy function as one of tensors, which keep their dtype and device."""
    return lambda tensor: to_format(torch.from_numpy(function(to_host(tensor).numpy())), tensor)


def with_gradient_of(value: Tensor | float, surrogate: Tensor, what: str = "this result") -> Tensor:
    """`value`, with the gradient of `surrogate`. A second derivative raises."""
    return value + (differentiable_once(surrogate, what) - surrogate.detach())


def with_slopes(x: Tensor, value: float, slope: float, curvature: Callable[[], float]) -> Tensor:
    """`value` as a function of the scalar x, with these two derivatives there. The second is computed only on need."""
    return _Scalar.apply(x, value, lambda x: _Scalar.apply(x, slope, lambda x: _last_derivative(x, curvature())))


def _last_derivative(x: Tensor, value: float) -> Tensor:
    """`value`, as a tensor that raises if it is differentiated in x."""
    return value + _Undifferentiable.apply("the gradient of `log_prob`", x)


class _Scalar(torch.autograd.Function):
    """A given value, whose derivative in x is `slope(x)`."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, value: float, slope: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.slope = slope
        ctx.save_for_backward(x)
        return x.new_tensor(value)

    @staticmethod
    @untraced
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        return gradient * ctx.slope(*ctx.saved_tensors), None, None


def differentiable_once(result: Tensor, what: str = "this result") -> Tensor:
    """`result`, whose graph is right only to first order. A second derivative through it raises, naming `what`."""
    return _DifferentiableOnce.apply(result, what) if result.requires_grad and torch.is_grad_enabled() else result


class _DifferentiableOnce(torch.autograd.Function):
    """The identity, with a gradient that raises if it is differentiated.

    Torch's own `once_differentiable` is not tied to the inputs, so `autograd.grad` passes it by and returns 0.
    """

    @staticmethod
    def forward(ctx: Any, result: Tensor, what: str) -> Tensor:
        ctx.what, ctx.source = what, result
        return result.clone()

    @staticmethod
    @untraced
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        return gradient + _Undifferentiable.apply(ctx.what, ctx.source) if torch.is_grad_enabled() else gradient, None


class _Undifferentiable(torch.autograd.Function):
    """A zero that raises if it is differentiated in any of its sources. It is added to a result as a guard."""

    @staticmethod
    def forward(ctx: Any, what: str, *sources: Tensor) -> Tensor:
        ctx.what = what
        return sources[0].new_zeros(())

    @staticmethod
    @untraced
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        raise NotImplementedError(
            f"gpmanifold offers no second derivatives of {ctx.what}. Take finite differences of the gradient."
        )
