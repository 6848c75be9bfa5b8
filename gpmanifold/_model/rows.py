"""Reading what a response's linear predictor needs from a table. `fit` and every prediction use the same `Reader`."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpmanifold._geometry.geographic import coordinate_system
from gpmanifold._inputs import read_each, refuse_rows, require_finite
from gpmanifold._likelihoods.likelihood import Likelihood
from gpmanifold._model.terms.bound import BoundTerm, select_rows
from gpmanifold._model.terms.kind import Placement
from gpmanifold._tables.encoding import Encoding
from gpmanifold._tables.table import Table, count_points, read_points, warn_of_other_order

# The options that give a number for each row, in a fit and in a prediction alike.
ROW_OPTIONS = ("offset", "exposure", "trials", "known_noise")


class Points(Table):
    """The `x` of a bare domain, as a table that has those points and no columns."""

    def __init__(self, x: Any) -> None:
        super().__init__({})
        self.x, self._count, self._unused = x, count_points(x), np.zeros(count_points(x), bool)

    def ignoring(self, unused: np.ndarray) -> "Points":
        points = copy.copy(self)
        points._unused = self._unused | unused
        return points

    def points(self, columns: Any, **options: Any) -> Any:
        return read_points(self.x, unused=self._unused, **options)

    def coordinate_system(self, columns: Any) -> str | None:
        return coordinate_system(self.x)

    def covariates(self, covariates: Any) -> Any:
        return covariates


def _warn_of_other_order(value: Any, name: str, table: Table) -> None:
    warn_of_other_order(value, name, table.x if isinstance(table, Points) else table)


def values_of(value: Any, name: str, table: Table) -> Any:
    """The values of the argument `name`: those of the column that it names, or else itself."""
    if not isinstance(value, str):
        _warn_of_other_order(value, name, table)
        return value
    if isinstance(table, Points):
        raise ValueError(
            f"`{name}` can only name a column if `domain` is a Term or a dict of terms. Pass its values; or in place "
            "of the mesh, give `Term(mesh, at=[the columns of coordinates])`."
        )
    return table.numbers(value)


@dataclass(frozen=True, eq=False)
class Rows:
    """What m rows of a table hold for one response, apart from its observed values.

    Attributes:
        placements: By the index of each term that was read.
        covariates: (m, p): the user's, and then the terms' own columns of the trend.
        offset: (m,), like the rest. Where it was not given it is 0, as `known_noise` is, and the sizes are 1.
    """

    placements: dict[int, Placement]
    covariates: np.ndarray
    offset: Tensor
    exposure: Tensor
    trials: Tensor
    known_noise: Tensor

    def __len__(self) -> int:
        return len(self.offset)

    def at(self, rows: np.ndarray) -> "Rows":
        """The rows with these numbers."""
        placements = {term: select_rows(placement, rows) for term, placement in self.placements.items()}
        return Rows(placements, self.covariates[rows], *(getattr(self, name)[rows] for name in ROW_OPTIONS))


@dataclass(frozen=True)
class Reader:
    """How one response reads a table.

    Attributes:
        terms: The indices of the terms that it has.
        encoding: Of the user's covariates.
        columns: For each of the `ROW_OPTIONS` that the fit named a column for, that column.
    """

    terms: tuple[int, ...]
    encoding: Encoding
    columns: dict[str, str]

    def coefficient_names(self, terms: Sequence[BoundTerm]) -> list[str]:
        """One for each column of `Rows.covariates`."""
        return self.encoding.names + [name for term in self.terms for name in terms[term].trend_names]

    def row_options(self, table: Table, given: dict[str, Any]) -> dict[str, Any]:
        """The values of the `ROW_OPTIONS`: those `given`, or else the table's column of the fitted name, or None."""
        options = {}
        for name in ROW_OPTIONS:
            value = given.get(name)
            if value is None and name in self.columns and self.columns[name] in table:
                value = self.columns[name]
            options[name] = values_of(value, name, table)
        return options

    def read(
        self,
        table: Table,
        terms: Sequence[BoundTerm],
        likelihood: Likelihood,
        covariates: Any,
        options: dict[str, Any],
        *,
        used: np.ndarray | None = None,
        chosen: Sequence[int] | None = None,
        with_trend: bool = True,
    ) -> Rows:
        """The rows of the table, or those in the mask `used`. The others may hold anything.

        Args:
            covariates: Values or names. By default, the table's columns of the fitted names.
            options: From `row_options`.
            chosen: The terms to read, by default all. The others' columns of the trend are 0.
            with_trend: If false, the covariates and the offset are not read, and are 0.
        """
        count = len(table)
        used = np.ones(count, bool) if used is None else used
        table, chosen = table.ignoring(~used), self.terms if chosen is None else chosen
        placements = {term: terms[term].read(table) for term in self.terms if term in chosen}
        matrix, offset = np.zeros((count, len(self.encoding.names))), np.zeros(count)
        if with_trend:
            matrix[used] = self._covariates(table, covariates, used)
            offset = np.where(
                used, read_each(0.0 if options["offset"] is None else options["offset"], "offset", count), 0
            )
            require_finite(offset, "offset")
        own_columns = [
            column
            for term in self.terms
            for column in (
                terms[term].trend_columns(placements[term])
                if term in placements
                else np.zeros((len(terms[term].trend_names), count))
            )
        ]
        sizes = likelihood.read_sizes(options["exposure"], options["trials"], count, used)
        numbers = offset, *sizes, _read_known_noise(options["known_noise"], likelihood, used)
        rows = Rows(placements, np.column_stack([matrix, *own_columns]), *map(torch.from_numpy, numbers))
        return rows if used.all() else rows.at(np.flatnonzero(used))

    def _covariates(self, table: Table, covariates: Any, used: np.ndarray) -> np.ndarray:
        if covariates is None and not isinstance(table, Points):
            covariates = self.encoding.columns_of(table)
        else:
            _warn_of_other_order(covariates, "covariates", table)
        return self.encoding.matrix(table.covariates(covariates), len(table), rows=used)


def _read_known_noise(known_noise: Any, likelihood: Likelihood, used: np.ndarray) -> np.ndarray:
    if known_noise is not None and not likelihood.is_gaussian:
        raise ValueError(f'`known_noise` needs likelihood="gaussian", not the {likelihood.name} likelihood.')
    noise = read_each(0.0 if known_noise is None else known_noise, "known_noise", len(used))
    wrong = used & ~((noise >= 0) & np.isfinite(noise))
    refuse_rows(wrong, "`known_noise` is a variance, but is negative or not finite", "Correct those rows.")
    return noise
