"""The values of a column that a term has one copy for: labels that are unrelated, or times.

A value that the fit never saw needs no new fit. A new label has its prior. Both processes in time are Markov, so a new
time is a mix of the fitted times on either side of it, plus a remainder that is independent of all the data.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpmanifold._inputs import refuse_rows, require_finite
from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.chain import Chain
from gpmanifold._latent.effects import Effects
from gpmanifold._latent.latent import Latent, Unseen
from gpmanifold._tables.levels import Levels
from gpmanifold._tables.table import Table


@dataclass(frozen=True)
class Labels:
    column: str
    levels: Levels
    elsewhere: Levels | None = None  # Those that other processes hold.

    @classmethod
    def learn(cls, table: Table, column: str, rows: np.ndarray) -> "Labels":
        return cls(column, Levels.of(table.labels(column), f"x[{column!r}]", rows=rows))

    def __len__(self) -> int:
        return len(self.levels)

    def codes(self, table: Table) -> np.ndarray:
        return self.levels.codes(table.labels(self.column), f"x[{self.column!r}]")

    def term(self, scale: float, rate: float | None) -> Latent:
        return Effects(len(self), scale)

    def targets(self, table: Table, scale: float, rate: float | None) -> tuple[Sites, Unseen | None]:
        codes, labels = self.codes(table), table.labels(self.column)
        if self.elsewhere is not None:
            fault = f"`x[{self.column!r}]` has values whose data another process holds"
            refuse_rows(self.elsewhere.codes(labels) >= 0, fault, "Predict those there.")
        if (codes >= 0).all():
            return Sites.picking(codes, len(self)), None
        new = Levels.of(labels, rows=codes < 0)
        return Sites.picking(codes, len(self)), Unseen(
            Effects(len(new), scale), Sites.picking(new.codes(labels), len(new))
        )

    def describe(self) -> dict[str, Any]:
        elsewhere = self.elsewhere.describe() if self.elsewhere else None
        return {"column": self.column, "levels": self.levels.describe(), "elsewhere": elsewhere}


@dataclass(frozen=True, eq=False)
class Times:
    column: str
    values: np.ndarray  # Distinct and rising.
    dated: bool
    walks: bool

    @classmethod
    def learn(cls, table: Table, column: str, rows: np.ndarray, walks: bool) -> "Times":
        return cls(column, np.unique(_read_times(table, column)[rows]), table.is_dated(column), walks)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def gap(self) -> float:
        return float(np.median(np.diff(self.values))) if len(self) > 1 else 1.0

    def _elapsed(self, times: np.ndarray) -> np.ndarray:
        return times - self.values[0] + self.gap

    def codes(self, table: Table) -> np.ndarray:
        return np.searchsorted(self.values, _read_times(table, self.column))

    def term(self, scale: float, rate: float | None) -> Chain:
        return Chain(self._elapsed(self.values), rate)

    def targets(self, table: Table, scale: float, rate: float | None) -> tuple[Sites, Unseen | None]:
        name, chain = f"x[{self.column!r}]", self.term(scale, rate)
        if len(table) and table.is_dated(self.column) != self.dated:
            raise ValueError(f"`{name}` must hold {'dates' if self.dated else 'numbers'}, as it did in the fit.")
        elapsed = self._elapsed(_read_times(table, self.column))
        refuse_rows(self.walks & (elapsed < 0), f"`{name}` lies before the walk's start", "Give later times.")
        return chain.targets(elapsed)

    def describe(self) -> dict[str, Any]:
        return vars(self) | {"values": self.values.tolist()}


def _read_times(table: Table, column: str) -> np.ndarray:
    times = table.times(column)
    require_finite(times, f"x[{column!r}]")
    return times


def rebuild_axis(description: dict[str, Any]) -> Labels | Times:
    if "levels" not in description:
        return Times(**description | {"values": np.array(description["values"], dtype=float)})
    elsewhere = description["elsewhere"] and Levels.rebuild(description["elsewhere"])
    return Labels(description["column"], Levels.rebuild(description["levels"]), elsewhere)
