"""Differentiation rules that store no iterates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from gpmanifold._numerics.pencil import Pencil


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
    @staticmethod
    def forward(ctx: Any, pencil: Pencil, coefficients: Tensor, vectors: Tensor, *entries: Any) -> Tensor:
        ctx.pencil, ctx.pattern = pencil, entries[:2]
        ctx.save_for_backward(coefficients, vectors)
        return pencil.apply(coefficients.detach(), vectors.detach())

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        coefficients, vectors = (saved.detach() for saved in ctx.saved_tensors)
        _, wants_coefficients, wants_vectors, _, _, *wants_entries = ctx.needs_input_grad
        by_coefficients = by_vectors = None
        by_entries = (None, None)
        if wants_coefficients:
            # The operator is symmetric, so one pass over the gradient serves both.
            by_coefficients, by_vectors = ctx.pencil.moments(
                gradient, vectors, len(coefficients), coefficients if wants_vectors else None
            )
            if coefficients.ndim == 1:
                by_coefficients = by_coefficients.sum(1)
        elif wants_vectors:
            by_vectors = ctx.pencil.apply(coefficients, gradient)
        if any(wants_entries):
            by_entries = ctx.pencil.matrix_gradients(coefficients, gradient, vectors, *ctx.pattern)
        return None, by_coefficients, by_vectors if wants_vectors else None, None, None, *by_entries


def apply_linear(
    forward: Callable[[Tensor], Tensor], vectors: Tensor, transpose: Callable[[Tensor], Tensor] | None = None
) -> Tensor:
    """A constant linear map that autograd cannot see into. Without `transpose` it is symmetric."""
    return _Linear.apply(vectors, forward, transpose or forward)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, vectors: Tensor, forward: Callable, transpose: Callable) -> Tensor:
        ctx.maps = transpose, forward
        return forward(vectors.detach())

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        return _Linear.apply(gradient, *ctx.maps), None, None


def through_numpy(function: Callable[[np.ndarray], np.ndarray]) -> Callable[[Tensor], Tensor]:
    """A float64 NumPy function as one of tensors, which keep their dtype and device."""
    return lambda tensor: torch.from_numpy(function(tensor.to("cpu", torch.float64).numpy())).to(tensor)


def with_gradient_of(value: Tensor | float, surrogate: Tensor, what: str = "this result") -> Tensor:
    """`value`, with the gradient of `surrogate`. A second derivative raises."""
    return value + (differentiable_once(surrogate, what) - surrogate.detach())


def differentiable_once(result: Tensor, what: str = "this result") -> Tensor:
    """`result`, whose graph is right only to first order. A second derivative through it raises, naming `what`."""
    return _Once.apply(result, what) if result.requires_grad and torch.is_grad_enabled() else result


class _Once(torch.autograd.Function):
    """Torch's `once_differentiable` is not tied to the inputs, so `autograd.grad` passes it by and finds 0."""

    @staticmethod
    def forward(ctx: Any, result: Tensor, what: str) -> Tensor:
        ctx.what, ctx.source = what, result
        return result.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        return gradient + _Refusal.apply(ctx.what, ctx.source) if torch.is_grad_enabled() else gradient, None


class _Refusal(torch.autograd.Function):
    """A zero that cannot be differentiated in any of its sources."""

    @staticmethod
    def forward(ctx: Any, what: str, *sources: Tensor) -> Tensor:
        ctx.what = what
        return sources[0].new_zeros(())

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        raise NotImplementedError(
            f"gpmanifold offers no second derivatives of {ctx.what}. Take finite differences of the gradient."
        )
