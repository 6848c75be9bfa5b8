"""The values of a column that a term has one copy for: labels that are unrelated, or times.

A value that the fit never saw needs no new fit. A new label has its prior. Both processes in time are Markov, so a new
time is a mix of the fitted times on either side of it, plus a remainder that is independent of all the data.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from gpmanifold._inputs import refuse_rows, require_finite
from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.chain import Chain
from gpmanifold._latent.effects import Effects
from gpmanifold._latent.latent import Latent, Unseen
from gpmanifold._latent.product import OfTime, Product, ProductSites
from gpmanifold._model.parameters.numbers import Correlation, DecayTime
from gpmanifold._model.parameters.parameter import Parameter
from gpmanifold._model.ranks import Ranks
from gpmanifold._model.state import TermValues
from gpmanifold._model.terms.kind import Abscissa, Differences
from gpmanifold._tables.levels import Levels
from gpmanifold._tables.table import Table

DYNAMICS = ("independent", "ar1", "walk")
# The rate of an AR(1) process starts at this over the typical gap, for a correlation of 0.6 between neighbours.
_STARTING_DECAY = 0.5


class Axis(ABC):
    """A process with unit variance over the values of a column. A row's *position* is a number for its value.

    Attributes:
        mean_variance: The process's typical variance, which for a random walk is not 1.
    """

    column: str
    mean_variance = 1.0

    @abstractmethod
    def __len__(self) -> int:
        """The number of fitted values."""

    @abstractmethod
    def read(self, table: Table) -> np.ndarray:
        """Each row's position, for fitted and new values alike."""

    @abstractmethod
    def codes(self, positions: np.ndarray) -> np.ndarray:
        """For fitted positions, their places among the fitted values."""

    @abstractmethod
    def latent(self, values: TermValues) -> Latent:
        """The process at the fitted values."""

    @abstractmethod
    def targets(self, positions: np.ndarray, values: TermValues) -> tuple[Sites, Unseen | None]:
        """The sites of any positions on `latent`, and the part of them that is independent of it."""

    @abstractmethod
    def abscissa(self, positions: np.ndarray) -> Abscissa:
        """The axis for a plot, with these fitted positions on it."""

    @abstractmethod
    def summary(self) -> str: ...

    @abstractmethod
    def describe(self) -> dict[str, Any]: ...

    def split(self, ranks: Ranks) -> "Axis | None":
        """The axis as one process of several holds it, or None if its values are tied together."""
        return None

    def start(self, values: TermValues) -> None:
        """Give its parameters their starting values."""
        return None

    def parameters(self, values: TermValues) -> list[Parameter]:
        return []

    def product_sites(self, positions: np.ndarray, within: Sites) -> Sites:
        """The sites on `Product(self.latent(values), inner)` of fitted rows that see the inner term by `within`."""
        return ProductSites(Sites.at_vertices(self.codes(positions), len(self)), within)

    def product_targets(
        self, positions: np.ndarray, within: Sites, values: TermValues, product: Latent
    ) -> tuple[Sites, Unseen | None]:
        """The same for any rows, with the part that the `product` lacks."""
        assert isinstance(product, Product)
        along, unseen = self.targets(positions, values)
        if unseen is not None:
            unseen = Unseen(Product(unseen.term, product.space), ProductSites(unseen.sites, within))
        return ProductSites(along, within), unseen


@dataclass(frozen=True)
class Labels(Axis):
    """Independent values. A position is a place among the `levels`, or beyond them for a new label.

    Attributes:
        elsewhere: The levels that other processes hold.
        zone: The column's time zone, if it held dates with one.
    """

    column: str
    levels: Levels
    elsewhere: Levels | None = None
    zone: str | None = None

    def __len__(self) -> int:
        return len(self.levels)

    def read(self, table: Table) -> np.ndarray:
        table.require_zone(self.column, self.zone)
        labels = table.labels(self.column)
        codes = self.levels.codes(labels, f"x[{self.column!r}]")
        if self.elsewhere is not None:
            fault = f"`x[{self.column!r}]` has values whose data another process holds"
            refuse_rows((codes < 0) & (self.elsewhere.codes(labels) >= 0), fault, "Predict those there.")
        if (is_new := codes < 0).any():
            codes = np.where(is_new, len(self) + Levels.of(labels, rows=is_new).codes(labels, rows=is_new), codes)
        return codes

    def codes(self, positions: np.ndarray) -> np.ndarray:
        return positions

    def latent(self, values: TermValues) -> Latent:
        return Effects(len(self), 1.0)

    def targets(self, positions: np.ndarray, values: TermValues) -> tuple[Sites, Unseen | None]:
        new = positions - len(self)
        fitted, count = Sites.picking(np.where(new < 0, positions, -1), len(self)), new.max(initial=-1) + 1
        return fitted, Unseen(Effects(int(count), 1.0), Sites.picking(new, int(count))) if count else None

    def split(self, ranks: Ranks) -> "Labels":
        others = [levels for rank, levels in enumerate(ranks.gather(self.levels)) if rank != ranks.rank]
        elsewhere = reduce(Levels.union, others, Levels(()))
        if both := self.levels.shared(elsewhere, f"x[{self.column!r}]"):
            raise ValueError(
                f"The values {both[:5]} of `x[{self.column!r}]` occur in several processes. Keep all the rows of a "
                "replicate in one, and give different replicates different labels."
            )
        return replace(self, elsewhere=elsewhere)

    def abscissa(self, positions: np.ndarray) -> Abscissa:
        return Abscissa(self.column, positions, lambda places: {"positions": places}, labels=self.levels.names)

    def summary(self) -> str:
        return f"independent over {len(self):,} values of {self.column}"

    def describe(self) -> dict[str, Any]:
        elsewhere = self.elsewhere.describe() if self.elsewhere else None
        return {"column": self.column, "levels": self.levels.describe(), "elsewhere": elsewhere, "zone": self.zone}


def _change_of_rate(differences: Differences) -> OfTime:
    return OfTime(differences.of(lambda values: values.numbers["rate"]))


@dataclass(frozen=True, eq=False)
class Times(Axis):
    """An AR(1) process or a random walk. A position is the time itself.

    Attributes:
        values: The fitted times, distinct and rising.
        dated: Whether the column held dates, which are counted in days.
        walks: Whether it is a random walk, which is 0 one typical gap before the first time.
        zone: The dates' time zone, if they had one.
    """

    column: str
    values: np.ndarray
    dated: bool
    walks: bool
    zone: str | None = None

    def __len__(self) -> int:
        return len(self.values)

    @property
    def gap(self) -> float:
        """The typical time from one fitted value to the next."""
        return float(np.median(np.diff(self.values))) if len(self) > 1 else 1.0

    @property
    def mean_variance(self) -> float:  # type: ignore[override]
        return self.gap + float(np.ptp(self.values)) / 2 if self.walks else 1.0

    def _elapsed(self, times: np.ndarray) -> np.ndarray:
        return times - self.values[0] + self.gap

    def read(self, table: Table) -> np.ndarray:
        name = f"x[{self.column!r}]"
        if len(table) and table.is_dated(self.column) != self.dated:
            raise ValueError(f"`{name}` must hold {'dates' if self.dated else 'numbers'}, as it did in the fit.")
        table.require_zone(self.column, self.zone)
        times = read_times(table, self.column)
        refuse_rows(
            self.walks & (self._elapsed(times) < 0), f"`{name}` lies before the walk's start", "Give later times."
        )
        return times

    def codes(self, positions: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.values, positions)

    def latent(self, values: TermValues) -> Chain:
        return Chain(self._elapsed(self.values), None if self.walks else values.numbers["rate"])

    def targets(self, positions: np.ndarray, values: TermValues) -> tuple[Sites, Unseen | None]:
        return self.latent(values).targets(self._elapsed(positions))

    def start(self, values: TermValues) -> None:
        if not self.walks:
            values.numbers["rate"] = _STARTING_DECAY / self.gap

    def parameters(self, values: TermValues) -> list[Parameter]:
        if self.walks:
            return []
        rho = Correlation(values, self.gap, float(np.ptp(self.values)) + self.gap, _change_of_rate)
        return [rho, DecayTime(rho, ", in days" if self.dated else "")]

    def abscissa(self, positions: np.ndarray) -> Abscissa:
        def placement(times: np.ndarray) -> dict[str, np.ndarray]:
            if self.walks and self._elapsed(times).min() < 0:
                raise ValueError("`limits` begin before the walk's start. Give later ones.")
            return {"positions": times}

        return Abscissa(self.column, positions, placement, dated=self.dated)

    def summary(self) -> str:
        return f"{'a random walk' if self.walks else 'AR(1)'} over {len(self):,} values of {self.column}"

    def describe(self) -> dict[str, Any]:
        return vars(self) | {"values": self.values.tolist()}


def read_times(table: Table, column: str) -> np.ndarray:
    """A column's finite numbers, or its dates in days."""
    times = table.times(column)
    require_finite(times, f"x[{column!r}]")
    return times


def learn_axis(table: Table, column: str, dynamics: str) -> Axis:
    """The axis of the values that a column holds, for one of the `DYNAMICS`."""
    zone = table.time_zone(column)
    if dynamics == "independent":
        return Labels(column, Levels.of(table.labels(column), f"x[{column!r}]"), zone=zone)
    return Times(column, np.unique(read_times(table, column)), table.is_dated(column), dynamics == "walk", zone)


def rebuild_axis(description: dict[str, Any]) -> Axis:
    if "levels" not in description:
        return Times(**description | {"values": np.array(description["values"], dtype=float)})
    elsewhere = description["elsewhere"] and Levels.rebuild(description["elsewhere"])
    return Labels(description["column"], Levels.rebuild(description["levels"]), elsewhere, description.get("zone"))
