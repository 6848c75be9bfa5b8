"""A kernel as a weighted sum of products of factors. A lone `ManifoldKernel` is one product of one factor."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._gpytorch.factors import Covariate, FieldFactor, KernelFactor

ENTRIES_AT_ONCE = 2**24  # A block that is only needed piece by piece is formed 128 MiB at a time.


class Monomial(NamedTuple):
    """A weight times a product of factors."""

    weight: Tensor  # (*batch,), in float64 on the host.
    factors: tuple[KernelFactor, ...]

    @property
    def field(self) -> FieldFactor | None:
        """The factor that is a field, if any. Of several, it is the one on the largest domain."""
        fields = [factor for factor in self.factors if isinstance(factor, FieldFactor)]
        return max(fields, key=lambda field: field.store.discretisation.size, default=None)

    @property
    def rest(self) -> "Monomial":
        """The same monomial without that field."""
        place = len(self.factors) if self.field is None else self.factors.index(self.field)
        return Monomial(self.weight, self.factors[:place] + self.factors[place + 1 :])

    @property
    def is_plain(self) -> bool:
        """Whether it is a field or a constant, times covariates."""
        return all(isinstance(factor, Covariate) for factor in self.rest.factors)

    def multiplier(self, x: Tensor) -> Tensor:
        """The product of the covariates."""
        values = (factor.values(x) for factor in self.factors if isinstance(factor, Covariate))
        return math.prod(values, start=x.new_ones(len(x)))


class Formula:
    """A sum of monomials. It can be added and multiplied as a batch, but is evaluated for one member at a time."""

    def __init__(self, monomials: Sequence[Monomial]) -> None:
        self.monomials = tuple(monomials)
        self.factors = tuple(dict.fromkeys(factor for monomial in monomials for factor in monomial.factors))

    @classmethod
    def of(cls, *factors: KernelFactor) -> "Formula":
        """The product of these factors, with a weight of 1."""
        return cls([Monomial(torch.ones((), dtype=torch.float64), factors)])

    @property
    def fields(self) -> list[FieldFactor]:
        return [factor for factor in self.factors if isinstance(factor, FieldFactor)]

    @property
    def key(self) -> Hashable:
        """Equal for formulas that have equal values if their weights and their factors' tensors are equal."""
        products = tuple(tuple(map(self.factors.index, monomial.factors)) for monomial in self.monomials)
        return products, tuple(factor.key for factor in self.factors)

    def __add__(self, other: "Formula") -> "Formula":
        return Formula(self.monomials + other.monomials)

    def __mul__(self, other: "Formula") -> "Formula":
        return Formula(
            [Monomial(a * b, first + second) for a, first in self.monomials for b, second in other.monomials]
        )

    def scaled(self, scale: Tensor) -> "Formula":
        return Formula([Monomial(weight * scale, factors) for weight, factors in self.monomials])

    def rebuilt(self, weights: Sequence[Tensor], factors: Sequence[KernelFactor]) -> "Formula":
        """A formula of the same structure, with these weights and factors."""
        twins = dict(zip(self.factors, factors, strict=True))
        pairs = zip(weights, self.monomials, strict=True)
        return Formula([Monomial(weight, tuple(twins[factor] for factor in old.factors)) for weight, old in pairs])

    def shifted(self, count: int) -> "Formula":
        """The same formula for inputs with this many more columns in front."""
        factors = [replace(factor, columns=tuple(c + count for c in factor.columns)) for factor in self.factors]
        return self.rebuilt([weight for weight, _ in self.monomials], factors)

    def _combine(self, evaluate: Callable[[KernelFactor], Tensor], shape: tuple[int, ...]) -> Tensor:
        """The weighted sum of products of each factor's values. A factor that stands twice is evaluated once."""
        values = {factor: evaluate(factor) for factor in self.factors}
        first, *others = (
            math.prod(map(values.__getitem__, factors), start=weight) for weight, factors in self.monomials
        )
        return sum(others, first).expand(shape).contiguous()

    def block(self, x1: Tensor, x2: Tensor) -> Tensor:
        remedy = "Use products with it, or fewer points at a time."
        _limits.require_dense_block(len(x1) * len(x2), "This covariance matrix", remedy)
        return self._combine(lambda factor: factor.block(x1, x2), (len(x1), len(x2)))

    def diagonal(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self._combine(lambda factor: factor.diagonal(x1, x2), (len(x1),))

    def product(self, x1: Tensor, x2: Tensor, vectors: Tensor) -> Tensor:
        """The block times vectors. Only monomials that are not plain need their block, which is formed in pieces."""
        total = vectors.new_zeros(len(x1), vectors.shape[1])
        for monomial in (monomial for monomial in self.monomials if monomial.is_plain):
            field, loads = monomial.field, monomial.multiplier(x2)[:, None] * vectors
            spread = loads.sum(0) if field is None else field.product(x1, x2, loads)
            total = total + monomial.weight * monomial.multiplier(x1)[:, None] * spread
        if others := [monomial for monomial in self.monomials if not monomial.is_plain]:
            pieces = x1.split(1 + ENTRIES_AT_ONCE // max(len(x2), 1))
            total = total + torch.cat([Formula(others).block(piece, x2) @ vectors for piece in pieces])
        return total
