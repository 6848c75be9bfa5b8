"""A formula's monomials as latent terms: their covariances, their sites, and the changes that autograd follows.

A field times other kernels k(t, t′) is the product T ⊗ Σ, where T is k between the distinct t that are observed: the
*times*, though they may be tasks. At another time, the field is its regression k(t, times) T⁺ on those, plus a
*remainder* that is independent of all data, with covariance k(t, t′) − k(t, times) T⁺ k(times, t′) in time.
"""

from collections.abc import Hashable, Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from gpmanifold._gpytorch.context import is_tracked
from gpmanifold._gpytorch.factors import FieldFactor
from gpmanifold._gpytorch.formula import ENTRIES_AT_ONCE, Formula, Monomial
from gpmanifold._laplacian.matrices import Matrix
from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.changes import Freedom, OfGeometry, OfPower
from gpmanifold._latent.effects import Effects
from gpmanifold._latent.explicit import Dense
from gpmanifold._latent.field import FieldTerm
from gpmanifold._latent.latent import Change, Latent
from gpmanifold._latent.product import OfTime, Product, ProductSites

_MOST_TIMES = 6000
_TIMES_AT_ONCE = 2048
# Smaller eigenvalues of T are dropped: their weights would be so large that rounding spoils the remainder.
_RANK_TOLERANCE = 1e-12


def _field_term(field: FieldFactor, weight: Tensor | float, noise: float, is_fixed: bool) -> FieldTerm:
    gamma = field.panels.function(field.own.detach() * weight**0.5)
    return FieldTerm(field.store, gamma, field.context.field.tol, noise, Freedom(False) if is_fixed else field.freedom)


def _field_changes(field: FieldFactor, weight: Tensor) -> Iterator[Change]:
    if field.own.requires_grad or weight.requires_grad:
        gamma = field.panels.function(field.own)
        yield OfPower(lambda eigenvalues: gamma(eigenvalues).square()[None] * weight)
    if field.tracked_store is not field.store:
        yield OfGeometry(lambda function: function(field.tracked_store.discretisation)[None])


class PlainSummand:
    """A field or a constant, times covariates."""

    def __init__(self, monomial: Monomial) -> None:
        self._monomial, self._field, self._covariates = monomial, monomial.field, monomial.rest.factors

    @property
    def key(self) -> Hashable:
        """Equal if equal inputs have equal sites."""
        field = self._field and (self._field.context.key, self._field.columns)
        return field, *(factor.columns for factor in self._covariates)

    def term(self, noise: float, is_fixed: bool) -> Latent:
        weight = self._monomial.weight.item()
        return Effects(1, weight) if self._field is None else _field_term(self._field, weight, noise, is_fixed)

    def sites(self, x: Tensor) -> Sites:
        sites = Sites.at_vertices(np.zeros(len(x), np.int64), 1) if self._field is None else self._field.sites(x)
        return sites.scaled(self._monomial.multiplier(x)) if self._covariates else sites

    def changes(self) -> Iterator[Change]:
        if self._field is not None:
            yield from _field_changes(self._field, self._monomial.weight)
        elif self._monomial.weight.requires_grad:
            yield self._monomial.weight[None]


class TimedSummand:
    """A field times any formula of the columns that hold the times.

    Attributes:
        when: The number of each observation's time.
        units: The field at each time is this multiple of the term's vector.
    """

    def __init__(self, field: FieldFactor, formula: Formula, x: Tensor) -> None:
        self._field, self._formula = field, formula
        self._columns = sorted({column for factor in formula.factors for column in factor.columns})
        firsts, self.when = self._distinct(x)
        self._times, self.units = x[firsts], x.new_ones(len(firsts))

    @property
    def key(self) -> Hashable:
        return self._field.context.key, self._field.columns, *self._columns

    def _distinct(self, x: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Where each time first stands, and each row's number among those."""
        numbers = np.zeros(len(x), np.int64)
        for column in x.detach().numpy().T[self._columns]:
            ranks = np.unique(column, return_inverse=True)[1]
            _, firsts, numbers = np.unique(numbers * len(x) + ranks, return_index=True, return_inverse=True)
        return firsts, numbers

    @cached_property
    def _covariance(self) -> Tensor:
        return self._formula.block(self._times, self._times) / torch.outer(self.units, self.units)

    def term(self, noise: float, is_fixed: bool) -> Latent:
        covariance = self._covariance.detach()
        noise /= covariance.diagonal().mean().item() or 1.0
        return Product(Dense(covariance), _field_term(self._field, 1.0, noise, is_fixed))

    def observed_sites(self, x: Tensor) -> Sites:
        """Of the observations, each divided by its time's unit."""
        return ProductSites(Sites.at_vertices(self.when, len(self._times)), self._field.sites(x))

    def changes(self) -> Iterator[Change]:
        yield from _field_changes(self._field, torch.ones((), dtype=torch.float64))
        if self._covariance.requires_grad:
            yield OfTime(self._covariance[None])

    @cached_property
    def _inverse_root(self) -> Tensor:
        values, vectors = torch.linalg.eigh(self._covariance.detach())
        kept = values > _RANK_TOLERANCE * values[-1]
        return vectors[:, kept] * values[kept].rsqrt()

    def _regression(self, x: Tensor) -> tuple[Tensor, np.ndarray, Sites, Tensor]:
        """The distinct times of x, each row's number among them, their weights, and which of them are new."""
        count = len(self._times)
        firsts, places = (np.arange(len(x)),) * 2 if is_tracked(x) else self._distinct(x)
        times, numbers = x[firsts], np.full(count + len(firsts), -1)
        joint = self._distinct(torch.cat([self._times, times]))[1]
        numbers[joint[:count]] = -1 if is_tracked(x) else np.arange(count)
        known = numbers[joint[count:]]
        old, new = np.flatnonzero(known >= 0), np.flatnonzero(known < 0)
        values = self.units[known[old]]
        if len(new):
            cross = self._formula.block(times[new], self._times) / self.units
            values = torch.cat([values, (cross @ self._inverse_root @ self._inverse_root.T).flatten()])
        rows = np.concatenate([old, new.repeat(count)])
        columns = np.concatenate([known[old], np.tile(np.arange(count), len(new))])
        weights = Sites(Matrix.from_entries(rows, columns, values, (len(times), count)))
        return times, places, weights, torch.from_numpy(known < 0)

    def sites(self, x: Tensor) -> Sites:
        _, places, weights, _ = self._regression(x)
        return ProductSites(weights[places], self._field.sites(x))

    def remainder(self, term: Latent, x: Tensor) -> tuple[Latent, Sites] | None:
        assert isinstance(term, Product)
        times, places, weights, is_new = self._regression(x)
        if not is_new.any():
            return None
        covariance = self._formula.block(times, times) - term.time.cross(weights, weights)
        sites = ProductSites(Sites.at_vertices(places, len(times)), self._field.sites(x))
        return Product(Dense(covariance * torch.outer(is_new, is_new)), term.space), sites

    def points_at_once(self, x: Tensor) -> int:
        """A new time has a weight for each old one, and a remainder with each other new one."""
        if is_tracked(x) or len(self._distinct(x)[0]) > _TIMES_AT_ONCE:
            return _TIMES_AT_ONCE
        return ENTRIES_AT_ONCE // len(self._times)


Summand = PlainSummand | TimedSummand


def summands_of(formula: Formula, x: Tensor) -> list[Summand] | None:
    """None if the formula has no structure that a route can use."""
    timed = dict.fromkeys(monomial.field for monomial in formula.monomials if not monomial.is_plain)
    summands: list[Summand] = [PlainSummand(each) for each in formula.monomials if each.field not in timed]
    for field in timed:
        if field is None:
            return None
        summand = TimedSummand(field, Formula([each.rest for each in formula.monomials if each.field is field]), x)
        if len(summand.units) > min(len(x) / 4, _MOST_TIMES):
            return None
        summands.append(summand)
    return summands if formula.fields else None
