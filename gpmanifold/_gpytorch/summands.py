"""A formula's monomials as latent terms: their covariances, their sites, and the changes that autograd follows.

A field times other kernels k(t, t′) is the product T ⊗ Σ, where T is k between the distinct t that are observed: the
*times*, though they may be tasks. A `KernelAxis` holds T, and gives the field at other times.
"""

from collections.abc import Hashable, Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from gpmanifold._gpytorch.context import is_tracked
from gpmanifold._gpytorch.factors import FieldFactor
from gpmanifold._gpytorch.formula import ENTRIES_AT_ONCE, Formula, Monomial
from gpmanifold._inference.router import DENSE_OBSERVATIONS, MOST_ROTATED_TIMES
from gpmanifold._inference.time.timetable import LEAST_FILLED_SHARE
from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.changes import Freedom, OfGeometry, OfPower
from gpmanifold._latent.effects import Effects
from gpmanifold._latent.field import FieldTerm
from gpmanifold._latent.latent import Change, Latent
from gpmanifold._latent.normalised import LocallyNormalised
from gpmanifold._latent.product import OfTime, Product, ProductSites
from gpmanifold._latent.time_axis import KernelAxis, distinct_rows, noise_in_space

# The remainder among this many new times is a dense block of 32 MiB.
_TIMES_AT_ONCE = 2048
# With fewer rows for each time, T is nearly as large as the covariance of the rows themselves.
_LEAST_ROWS_PER_TIME = 4


def _field_term(field: FieldFactor, variance: float, noise: float, is_fixed: bool) -> Latent:
    """The field as a term, with its covariance times `variance`. If it `is_fixed`, no slope will be asked for."""
    table = field.panels.without_neighbours(field.own) if is_fixed else field.own
    gamma = field.panels.function(table.detach() * variance**0.5)
    term = FieldTerm(field.store, gamma, field.context.field.tol, noise, Freedom(False) if is_fixed else field.freedom)
    return LocallyNormalised(term, variance) if field.context.field.is_local else term


def _field_changes(field: FieldFactor, weight: Tensor) -> Iterator[Change]:
    """The changes of that term, each as a tensor or function whose graph leads to the parameters."""
    if field.context.field.is_local:
        # The scale of γ cancels in such a term, so its variance is a change of its own.
        if weight.requires_grad:
            yield weight[None]
        weight = weight.detach()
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
        firsts, self.when = distinct_rows(x[:, self._columns])
        self._times, self.units = x[firsts], x.new_ones(len(firsts))

    @property
    def key(self) -> Hashable:
        return self._field.context.key, self._field.columns, *self._columns

    @cached_property
    def _axis(self) -> KernelAxis:
        return KernelAxis(self._formula.block, self._times, self._columns, self.units)

    def term(self, noise: float, is_fixed: bool) -> Latent:
        return Product(self._axis, _field_term(self._field, 1.0, noise_in_space(self._axis, noise), is_fixed))

    def observed_sites(self, x: Tensor) -> Sites:
        """The sites of the observations, each divided by its time's unit."""
        return ProductSites(Sites.at_vertices(self.when, len(self._times)), self._field.sites(x))

    def changes(self) -> Iterator[Change]:
        yield from _field_changes(self._field, torch.ones((), dtype=torch.float64))
        if self._axis.tracked_covariance.requires_grad:
            yield OfTime(self._axis.tracked_covariance[None])

    def sites(self, x: Tensor) -> Sites:
        return ProductSites(self._axis.regression(x), self._field.sites(x))

    def remainder(self, term: Latent, x: Tensor) -> tuple[Latent, Sites] | None:
        """The term and the sites of what the field at x has beyond its regression on the observed times."""
        assert isinstance(term, Product)
        unseen = self._axis.targets(x)[1]
        if unseen is None:
            return None
        return Product(unseen.term, term.space), ProductSites(unseen.sites, self._field.sites(x))

    def points_at_once(self, x: Tensor) -> int:
        """How many points to predict together, since a new time has a weight for each old one."""
        if is_tracked(x) or len(distinct_rows(x[:, self._columns])[0]) > _TIMES_AT_ONCE:
            return _TIMES_AT_ONCE
        return ENTRIES_AT_ONCE // len(self._times)

    def is_worth_a_route(self, x: Tensor) -> bool:
        """Whether a route that works on T is better than a Cholesky factor of all the observations."""
        times = len(self._times)
        if times > MOST_ROTATED_TIMES:
            return False
        if times * _LEAST_ROWS_PER_TIME <= len(x):
            return True
        places = len(distinct_rows(x[:, list(self._field.columns)])[0])
        return len(x) > DENSE_OBSERVATIONS and times * places * LEAST_FILLED_SHARE <= len(x)


Summand = PlainSummand | TimedSummand


def summands_of(formula: Formula, x: Tensor) -> list[Summand] | None:
    """The formula as a sum of terms, or None if it has no structure that a route can use."""
    timed = dict.fromkeys(monomial.field for monomial in formula.monomials if not monomial.is_plain)
    summands: list[Summand] = [PlainSummand(each) for each in formula.monomials if each.field not in timed]
    for field in timed:
        if field is None:
            return None
        summand = TimedSummand(field, Formula([each.rest for each in formula.monomials if each.field is field]), x)
        if not summand.is_worth_a_route(x):
            return None
        summands.append(summand)
    return summands if formula.fields else None
