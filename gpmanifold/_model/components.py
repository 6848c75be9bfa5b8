"""A term as a fit holds it: how it reads a table, and the latent term that it becomes at given parameters."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpmanifold._field.blocks.store import BlockStore
from gpmanifold._field.densities.density import Function, SpectralDensity
from gpmanifold._field.field import gamma_of
from gpmanifold._inputs import as_array, read_column, require_finite
from gpmanifold._laplacian.domains import Domain
from gpmanifold._laplacian.matrices import is_sparse
from gpmanifold._laplacian.metrics import Metric
from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.changes import Freedom
from gpmanifold._latent.field import FieldTerm
from gpmanifold._latent.latent import Latent
from gpmanifold._latent.product import Product, ProductSites
from gpmanifold._model.axes import Labels, Times, Unseen
from gpmanifold._tables.table import Table


@dataclass(eq=False)
class Values:
    """One term's parameters. For `"ar1"`, rho is exp(−rate), which could underflow in a long unit of time."""

    variance: float = 1.0
    density: SpectralDensity | None = None
    metric: Metric | None = None
    rate: float | None = None

    def gamma(self, store: BlockStore) -> Function:
        gamma, scale = gamma_of(self.density, store), math.sqrt(self.variance)  # type: ignore[arg-type]
        return lambda eigenvalues: scale * gamma(eigenvalues)


class Placement(NamedTuple):
    """Where the observations meet a term. It has only the parts that the term has."""

    space: Sites | None
    codes: np.ndarray | None  # On the axis.
    by: np.ndarray | None

    def at(self, rows: np.ndarray) -> "Placement":
        return Placement(*(None if part is None else part[rows] for part in self))  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Component:
    """A field has a domain, groups have an axis, and a field over time has both. `name` is empty for a lone term."""

    name: str
    domain: Domain | None = None
    axis: Labels | Times | None = None
    at: str | list[str] | None = None
    by: str | None = None
    inputs: str = "coordinates"
    max_distance: float | None = None

    @property
    def prefix(self) -> str:
        return self.name and f"{self.name}."

    def _space(self, table: Table) -> Sites | None:
        if self.domain is None or self.at is None:
            return None
        try:
            return self.locate(table.points(self.at))
        except ValueError as error:
            term = f"the term {self.name!r}" if self.name else "the term"
            raise type(error)(f"In {term}, at {self.at!r}: {error}") from None

    def locate(self, x: Any) -> Sites:
        assert self.domain is not None
        if is_sparse(x):
            x = x.detach() if hasattr(x, "detach") else x
        else:
            x = as_array(x, "x")
            require_finite(x, "x")
            x = x[:, None] if x.ndim == 1 and self.inputs == "coordinates" else x
        return self.domain.sites(x, self.inputs, self.max_distance)

    def _by(self, table: Table) -> np.ndarray | None:
        if self.by is None:
            return None
        remedy = "`by` multiplies a term. For a field in each of a column's levels, use `over`."
        by = read_column(table.numbers(self.by, remedy), f"x[{self.by!r}]", len(table))
        require_finite(by, f"x[{self.by!r}]")
        return by

    def read(self, table: Table) -> tuple[Sites | None, np.ndarray | None]:
        """The rows' sites in space, and their factors."""
        return self._space(table), self._by(table)

    def place(self, table: Table) -> Placement:
        space, by = self.read(table)
        return Placement(space, None if self.axis is None else self.axis.codes(table), by)

    def sites(self, placement: Placement) -> Sites:
        space, codes, by = placement
        return _join(None if self.axis is None else Sites.at_vertices(codes, len(self.axis)), space, by)  # type: ignore[arg-type]

    def term(self, values: Values, store: BlockStore | None, noise: float, freedom: Freedom) -> Latent:
        if store is None:
            return self.axis.term(values.variance, None)  # type: ignore[union-attr]
        field = FieldTerm(store, values.gamma(store), None, noise, freedom)
        return field if self.axis is None else Product(self.axis.term(1.0, values.rate), field)

    def targets(
        self, table: Table, space: Sites | None, by: np.ndarray | None, values: Values, term: Latent
    ) -> tuple[Sites, Unseen | None]:
        """The sites of a table's rows on the fitted `term`, and what they have that it lacks."""
        if self.axis is None:
            return _join(None, space, by), None
        along, unseen = self.axis.targets(table, 1.0 if isinstance(term, Product) else values.variance, values.rate)
        if unseen is not None:
            rest = Product(unseen.term, term.space) if isinstance(term, Product) else unseen.term
            unseen = Unseen(rest, _join(unseen.sites, space, by))
        return _join(along, space, by), unseen

    def nowhere(self, count: int, term: Latent) -> Sites:
        """Sites that do not see the term."""
        if isinstance(term, Product):
            return ProductSites(Sites.nowhere(count, term.time.size), Sites.nowhere(count, term.space.size))
        return Sites.nowhere(count, term.size)


def _join(along: Sites | None, space: Sites | None, by: np.ndarray | None) -> Sites:
    scaled = space if space is not None else along
    assert scaled is not None
    scaled = scaled if by is None else scaled.scaled(by)
    return scaled if along is None or space is None else ProductSites(along, scaled)
