"""A density on a Laplacian as a term: products by a series, blocks from the store, and a polynomial precision."""

import copy
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from gpmanifold._field import costs
from gpmanifold._field.blocks.store import BlockStore
from gpmanifold._field.densities.density import Function, squared
from gpmanifold._field.expansions.basis import Expansion, SeriesBasis
from gpmanifold._field.expansions.goal import Goal
from gpmanifold._field.expansions.passes import block_by_passes, diagonal_by_passes
from gpmanifold._field.expansions.planner import expand, pass_cost
from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.changes import Freedom, OfGeometry, OfPower
from gpmanifold._latent.latent import Block, Latent, Precision, PrecisionRequest, Prices
from gpmanifold._latent.markov_design import ROUNDING_ALLOWED, Designer, rounding_error
from gpmanifold._latent.polynomial import PolynomialPrecision
from gpmanifold._latent.whole_power import MarkovField, find_whole_power

_LOOSEST, _TIGHTEST = 1e-6, 1e-9  # Tolerances: the package's default, and what rounding still lets a series meet.
_ERROR_OVER_NOISE = 1e-4  # The error that a covariance may have, as a share of K's smallest eigenvalue.
_APPROXIMATE_DRAW = 100  # Times the tolerance, for a draw of which only the variance matters.
_MANY_COLUMNS = 64  # Past this, it pays to look whether the columns share a few rows.


class FieldTerm(Latent):
    """A field on the free vertices with the covariance γ²(S). A change is an `OfPower` or an `OfGeometry`.

    Attributes:
        power: γ², with the tolerance that its approximations must meet.
        whole_power: Its form as a Matérn with a whole 2β, if it has that form and keeps it under every change.
    """

    def __init__(self, store: BlockStore, gamma: Function, tol: float | None, noise: float, freedom: Freedom) -> None:
        """`gamma` includes the field's scale, and nothing carries gradients. Without `tol`, one is chosen that suits
        a typical variance of the `noise` on the observations."""
        self.store, self.discretisation, self.gamma, self.freedom = store, store.discretisation, gamma, freedom
        self.size = self.discretisation.size
        self.power = Goal(squared(gamma), self.discretisation.spectrum, tol or _LOOSEST)
        if tol is None:
            self.power.tol = self._needed_tolerance(noise)
        self._expansions: dict[tuple[float | None, int], Expansion] = {}
        self._planned_columns = 0
        self.whole_power = None if freedom.exponent else find_whole_power(self.discretisation, self.power)
        self.rounding = math.inf
        if self.whole_power is not None:
            error = rounding_error(
                self.discretisation, self.power, self.whole_power.coefficients(self.discretisation), None
            )
            self.rounding = error if error <= ROUNDING_ALLOWED else math.inf

    def _needed_tolerance(self, noise: float) -> float:
        """A tolerance well below K's smallest eigenvalues, which are the noise plus the field's finest detail."""
        spectrum = self.discretisation.spectrum
        finest = self.power.profile[0, spectrum.nodes <= 3 * spectrum.typical].min() * self.size / spectrum.volume
        ratio = _ERROR_OVER_NOISE * (noise + finest) / self.power.variance.item()
        return min(_LOOSEST, 10 ** math.floor(math.log10(max(ratio, _TIGHTEST))))

    def tightened(self, factor: float) -> "FieldTerm":
        """The same field with its tolerance times a factor below 1, as far as rounding allows."""
        tol = max(factor * self.power.tol, _TIGHTEST)
        return FieldTerm(self.store, self.gamma, tol, 0.0, self.freedom) if tol < self.power.tol else self

    def _expansion(self, columns: int, *, root_tol: float | None = None) -> Expansion:
        """The series of γ², or that of γ to `root_tol`, planned for about this many columns."""
        columns = columns if root_tol else self._planned_columns or columns
        key = root_tol, 8 ** math.ceil(math.log(max(columns, 1), 8))
        if key not in self._expansions:
            goal = Goal(self.gamma, self.power.spectrum, root_tol, "sample") if root_tol else self.power
            with torch.no_grad():
                self._expansions[key] = expand(self.discretisation, goal, key[1])
        return self._expansions[key]

    def _moved(self, other: Discretisation, columns: int) -> Expansion:
        """The same series for slightly changed matrices, so that its own error drops out of a difference."""
        basis, coefficients = self._expansion(columns)
        if not isinstance(basis, SeriesBasis):
            return expand(other, self.power, columns)
        return Expansion(SeriesBasis(other, basis.nodes, basis.counts, basis.project), coefficients)

    def multiply(self, loads: Tensor) -> Tensor:
        if loads.shape[1] > _MANY_COLUMNS and not loads.requires_grad:  # Many times at few stations.
            support = loads.any(1).nonzero()[:, 0]
            if 2 * len(support) < loads.shape[1]:
                units = Sites.at_vertices(support.numpy(), self.size).dense().T
                return self._expansion(len(support)).multiply(units) @ loads[support]
        return self._expansion(loads.shape[1]).multiply(loads)

    def slope(self, change: OfPower | OfGeometry, loads: Tensor) -> Tensor:
        if isinstance(change, OfGeometry):
            return change.of(lambda other: self._moved(other, loads.shape[1]).multiply(loads))
        basis = self._expansion(loads.shape[1]).basis
        return Expansion(basis, basis.coefficients(change.function)).multiply(loads)

    def slope_form(self, change: OfPower | OfGeometry, left: Tensor, right: Tensor) -> Tensor:
        if isinstance(change, OfGeometry):
            return change.of(lambda other: (left * self._moved(other, left.shape[1]).multiply(right)).sum())
        # It is linear in the coefficients, so one pass gives it for every change at once.
        basis = self._expansion(left.shape[1]).basis
        return basis.coefficients(change.function) @ basis.moments(left, right)

    def draw(self, white: Tensor, *, approximate: bool = False) -> Tensor:
        root = self._expansion(white.shape[1], root_tol=_APPROXIMATE_DRAW * self.power.tol if approximate else _LOOSEST)
        return root.multiply(self.discretisation.load(white))

    def block(self, sites: Sites, *, repeated: bool) -> Block:
        value, of = self.store.linear_block(self.power, sites, sites, repeated=repeated and not self.freedom.geometry)

        def slope(change: OfPower | OfGeometry) -> Tensor:
            if isinstance(change, OfPower):
                return of(change.function)
            return change.of(lambda other: block_by_passes(self._moved(other, len(sites)), sites, sites))

        return Block(value, slope)

    def cross(self, rows: Sites, columns: Sites) -> Tensor:
        return self.store.block(self.power, rows, columns, repeated=False)

    def variance(self, sites: Sites) -> Tensor:
        rows = np.flatnonzero(sites.has_entries)
        if 0 < len(rows) < len(sites):  # An empty row would cost a pass like any other.
            variances = torch.zeros(len(sites), dtype=torch.float64)
            return variances.index_copy(0, torch.from_numpy(rows), self.variance(sites[rows]))
        return self.store.variance(self.power, sites, enough=_LOOSEST)

    def variances_by_passes(self, sites: Sites) -> Block:
        """The variances at the sites and their slopes, at the cost of one product for each site."""
        expansion = self._expansion(len(sites))

        def slope(change: OfPower | OfGeometry) -> Tensor:
            if isinstance(change, OfGeometry):
                return change.of(lambda other: diagonal_by_passes(self._moved(other, len(sites)), sites))
            return diagonal_by_passes(Expansion(expansion.basis, expansion.basis.coefficients(change.function)), sites)

        return Block(diagonal_by_passes(expansion, sites), slope)

    def precisions(self, request: PrecisionRequest) -> Iterator[Precision]:
        designer = Designer(self.discretisation, self.power, request.observed)
        for design in designer.designs(request.least_degree, request.relative_factor_cost):
            yield PolynomialPrecision(
                self, self.discretisation, self.power, design, designer, self.freedom, request.memo
            )

    def prices(self, sites: Sites) -> Prices:
        discretisation, anchors = self.discretisation, len(sites.reduced[0])
        factor = 3 * costs.factorisation(discretisation)
        if discretisation.diagonal:
            return Prices(5 * anchors**2, math.inf, next_block=1e-10 * self.size * anchors**2)
        entries = 2 * costs.RATIONAL_TERMS * anchors**2
        if self.freedom.geometry:
            return Prices(entries / 5, factor, passes=4 * costs.rational_pass(discretisation, anchors))
        return Prices(entries, factor, costs.RATIONAL_TERMS * costs.solve(discretisation, anchors), 1e-9 * entries)

    def product_price(self, columns: int) -> float:
        return pass_cost(self._expansion(columns), columns)

    def planned_for(self, columns: int) -> Latent:
        if self.whole_power is not None and math.isfinite(self.rounding):
            return MarkovField(self, self.discretisation, self.whole_power, self.freedom)
        if self._planned_columns:
            return self
        twin = copy.copy(self)
        twin._planned_columns = columns
        return twin
