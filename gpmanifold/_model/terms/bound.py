"""A term as one fit holds it: a learnt kind of term under its name, times its column `by`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from gpmanifold._inputs import read_column, require_finite
from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.latent import Latent, Unseen
from gpmanifold._latent.product import Product, ProductSites
from gpmanifold._model.notes import FitWarning
from gpmanifold._model.parameters.parameter import Parameter
from gpmanifold._model.scales import TermScales
from gpmanifold._model.state import TermValues
from gpmanifold._model.terms.kind import Abscissa, Misfit, Placement, Residuals, Setup, TermKind, Workspace
from gpmanifold._tables.table import Table


@dataclass(frozen=True, eq=False)
class BoundTerm:
    """Each method passes on to the hook of the same name in `TermKind`, and adds what all kinds have in common.

    Attributes:
        name: The prefix of its parameters' names. It is empty for a lone term.
        given_name: The name that the user gave. The copies in the parts of a hurdle have the same one.
    """

    name: str
    given_name: str
    kind: TermKind

    @property
    def prefix(self) -> str:
        return self.name and f"{self.name}."

    @property
    def columns(self) -> list[str]:
        return self.kind._columns() + ([] if self.kind.by is None else [self.kind.by])

    def learn(self, table: Table, setup: Setup) -> "BoundTerm":
        kind: TermKind | None = self.kind._learn(table, setup)
        if kind is not None and setup.ranks.is_distributed:
            kind = kind._split(setup.ranks)
        if kind is None:
            raise ValueError(
                "With `process_group`, every term must split into independent replicates, and "
                f"{self.name or self.kind!r} does not. Only `Groups`, and a `Term` with `over`, can do so, with "
                'dynamics="independent". Otherwise, fit in one process.'
            )
        return replace(self, kind=kind)

    def read(self, table: Table) -> Placement:
        try:
            placement = self.kind._read(table)
        except ValueError as error:
            if not (columns := self.kind._columns()):  # On a bare domain there is no term to name.
                raise
            term = f"the term {self.given_name!r}" if self.given_name else "the term"
            raise type(error)(f"In {term}, at {columns!r}: {error}") from None
        if (by := self.kind.by) is not None:
            placement["by"] = read_column(table.multiplier(by), f"x[{by!r}]", len(table))
            require_finite(placement["by"], f"x[{by!r}]")
        return placement

    def sites(self, placement: Placement) -> Sites:
        return scale_rows(self.kind._sites(placement), placement.get("by"))

    def targets(self, placement: Placement, values: TermValues, latent: Latent) -> tuple[Sites, Unseen | None]:
        (sites, unseen), by = self.kind._targets(placement, values, latent), placement.get("by")
        return scale_rows(sites, by), unseen and Unseen(unseen.term, scale_rows(unseen.sites, by))

    @property
    def trend_names(self) -> list[str]:
        return [name if self.kind.by is None else f"{name}:{self.kind.by}" for name in self.kind._trend_names()]

    def refuse_covariates(self, names: list[str]) -> None:
        """Raise if one of the term's own columns of the trend is among a response's covariates, which have `names`."""
        if both := [name for name in self.trend_names if name in names]:
            raise ValueError(
                f"{both[0]!r} is in `covariates`, but {self.kind!r} has its own coefficient for that straight line. "
                "Leave it out of `covariates`."
            )

    def trend_columns(self, placement: Placement) -> list[np.ndarray]:
        return [column * placement.get("by", 1.0) for column in self.kind._trend_columns(placement)]

    def values(self, memo: dict) -> TermValues:
        return self.kind._values(memo)

    def measure(self, placement: Placement, residuals: Residuals) -> TermScales:
        variance, are_noisy = (
            residuals.variance / mean_square_factor(placement),
            residuals.are_noisy or "by" in placement,
        )
        return self.kind._measure(placement, Residuals(residuals.values, variance, are_noisy))

    def start(self, values: TermValues, scales: TermScales) -> None:
        self.kind._start(values, scales)

    def parameters(self, values: TermValues, scales: TermScales) -> list[Parameter]:
        return self.kind._parameters(values, scales)

    def latent(self, values: TermValues, workspace: Workspace) -> Latent:
        return self.kind._latent(values, workspace)

    def notes(self, values: TermValues, scales: TermScales, placement: Placement) -> list[FitWarning]:
        return self.kind._notes(self.name, values, scales, placement)

    def basis_notes(self, placement: Placement, misfit: Callable[[], Misfit]) -> list[FitWarning]:
        return self.kind._basis_notes(self.name, placement, misfit)

    def abscissa(self, placement: Placement) -> Abscissa | None:
        return self.kind._abscissa(placement)

    def summary(self, values: TermValues) -> str:
        return self.kind._summary(values) + ("" if self.kind.by is None else f", times {self.kind.by}")

    def restore(self, values: TermValues, placement: Placement) -> None:
        self.kind._restore(values, placement)

    def describe(self) -> dict[str, Any]:
        return self.kind._describe()

    @classmethod
    def rebuild(cls, name: str, given_name: str, kind: type[TermKind], description: dict[str, Any]) -> "BoundTerm":
        return cls(name, given_name, kind._rebuild(description))


def mean_square_factor(placement: Placement) -> float:
    """The mean square of `by`, by which it multiplies the term's variance. It is 1 if there is none, or only zeros."""
    return float(np.mean(placement.get("by", 1.0) ** 2)) or 1.0


def scale_rows(sites: Sites, factors: np.ndarray | None) -> Sites:
    """The sites with each row times its factor. Sites over time and space keep that form."""
    if factors is None:
        return sites
    return (
        ProductSites(sites.time, sites.space.scaled(factors))
        if isinstance(sites, ProductSites)
        else sites.scaled(factors)
    )


def nowhere(count: int, latent: Latent) -> Sites:
    """Sites of `count` rows that do not see the term."""
    if isinstance(latent, Product):
        return ProductSites(Sites.nowhere(count, latent.time.size), Sites.nowhere(count, latent.space.size))
    return Sites.nowhere(count, latent.size)


def select_rows(placement: Placement, rows: np.ndarray) -> Placement:
    return {name: part[rows] for name, part in placement.items()}


def concatenate(placements: list[Placement]) -> Placement:
    """The rows of several placements of one term, one after the other."""

    def join(parts: list[Any]) -> Any:
        if isinstance(parts[0], Sites):
            return Sites.from_scipy(
                sparse.csr_array(sparse.vstack([part.matrix.scipy for part in parts], format="csr"))
            )
        return np.concatenate(parts)

    first, *others = placements
    return {name: join([each[name] for each in placements]) for name in first} if others else first
