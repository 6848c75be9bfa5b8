"""Covariates as a matrix. The encoding is learnt once from the fitted data, and applied to those and any other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpmanifold._inputs import list_rows, require_finite, warn
from gpmanifold._limits import require_dense_block
from gpmanifold._tables.columns import as_numbers, as_series, in_days, plain_values
from gpmanifold._tables.dates import with_dates_parsed
from gpmanifold._tables.levels import Levels
from gpmanifold._tables.table import Table, column_names, is_table
from gpmanifold._tables.text_covariates import MANY_LEVELS, holds_labels


@dataclass(frozen=True)
class _Source:
    """One of the user's columns, and how it becomes columns of the matrix. Saved fits hold these fields by name.

    Attributes:
        name: The column's name.
        width: How many numbers it has in a row.
        dated: Whether it holds dates, which become days.
        is_duration: Whether it holds durations, which become days too.
        levels: Its levels, each of which gets an indicator. None for numbers and dates.
        first: The first level that has an indicator: 1 where the intercept stands for level 0.
        zone: The time zone of its dates, as `Table.time_zone` gives it.
        transformed: Whether the fitted table had a column of this name with other values.
    """

    name: str
    width: int = 1
    dated: bool = False
    levels: Levels | None = None
    first: int = 1
    zone: str | None = None
    transformed: bool = False
    is_duration: bool = False

    @property
    def title(self) -> str:
        """What messages call the column."""
        return f"covariates[{self.name!r}]"

    @property
    def names(self) -> list[str]:
        """A name for each of its columns in the matrix."""
        if self.levels is not None:
            return [f"{self.name}[{level}]" for level in self.levels.names[self.first :]]
        return [self.name] if self.width == 1 else [f"{self.name}[{j}]" for j in range(self.width)]

    def encode(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Its columns of the matrix, from plain values of shape (m, width). Labels count only in the mask `rows`."""
        if values.shape[1] != self.width:
            raise ValueError(
                f"`{self.title}` must have the {self.width} columns that the fit had, not {values.shape[1]}."
            )
        if self.levels is None:
            if self.is_duration and values.dtype.kind != "m" and len(values):
                warn(
                    f"`{self.title}` held durations in the fit, and holds plain numbers here. They are taken as days.",
                    code="column_type",
                )
            return self._numbers(values)
        codes = self.levels.codes(values[:, 0], self.title, rows=rows)
        if (unseen := rows & (codes < 0)).any():
            raise ValueError(
                f"`{self.title}` has levels that the fit never saw, {Levels.of(values[unseen, 0]).names[:5]}, in "
                f"{list_rows(np.flatnonzero(unseen))}. Use those that it saw: {self.levels.names[:20]}."
            )
        return codes[:, None] == np.arange(self.first, len(self.levels))

    def _numbers(self, values: np.ndarray) -> np.ndarray:
        values = with_dates_parsed(values) if self.dated else values
        if self.dated != (values.dtype.kind == "M") and len(values):
            kind = "dates, or text such as 2024-06-01" if self.dated else "numbers"
            raise ValueError(f"`{self.title}` must hold {kind}, as it did in the fit.")
        return as_numbers(in_days(values), self.title, "Correct or remove those rows.")

    def reads_alike(self, one: Table, other: Table, rows: np.ndarray) -> bool:
        """Whether its column holds the same values in both tables, in the mask `rows` and in whatever types."""
        try:
            first, second = _block(one, self.name), _block(other, self.name)
            if first.shape != second.shape:
                return False
            if self.levels is not None:
                return np.array_equal(self.levels.codes(first, rows=rows), self.levels.codes(second, rows=rows))
            dtype = np.float32 if np.float32 in (first.dtype, second.dtype) else np.float64
            return np.array_equal(self._numbers(first)[rows].astype(dtype), self._numbers(second)[rows].astype(dtype))
        except ValueError:  # The other column is not even of the same kind.
            return False


@dataclass(frozen=True)
class Encoding:
    """How the user's covariates become the columns of a matrix.

    Attributes:
        sources: One for each of the user's columns.
        named: Whether the user named them. If not, they are matched by position.
    """

    sources: tuple[_Source, ...]
    named: bool

    @classmethod
    def learn(
        cls,
        covariates: Any,
        *,
        numeric_text: bool,
        every_level: bool = False,
        rows: np.ndarray | None = None,
        beside: Table | None = None,
    ) -> "Encoding":
        """The encoding in which categories and text become indicators, and dates become days.

        Args:
            covariates: A table, a single column, an array or None.
            numeric_text: Text that spells numbers stays numeric, with a warning.
            every_level: The first categorical keeps its first level too, in place of an intercept.
            rows: A mask of the rows that are fitted. The others may hold anything.
            beside: The fitted table. If it has a covariate's name for other values, `columns_of` will refuse it.
        """
        table, named = _as_table(covariates)
        rows = np.ones(len(table), bool) if rows is None else np.asarray(rows)
        _require_rows(table, len(rows))
        table, sources = table.ignoring(~rows), []
        for column in table.names:
            source = _learn_source(table, column, numeric_text, rows)
            if every_level and source.levels is not None:
                source, every_level = replace(source, first=0), False
            if named and beside is not None and column in beside:
                source = replace(source, transformed=not source.reads_alike(table, beside.ignoring(~rows), rows))
            sources.append(source)
        return cls(tuple(sources), named and bool(sources))

    @classmethod
    def numeric(cls, width: int) -> "Encoding":
        """The encoding in which every column is a number, and is matched by position."""
        return cls(tuple(_Source(f"covariate {j}") for j in range(width)), False)

    @property
    def names(self) -> list[str]:
        """A name for each column of the matrix."""
        return [name for source in self.sources for name in source.names]

    @property
    def columns(self) -> list[str] | None:
        """The user's names for the columns that are read, if they had any."""
        return [source.name for source in self.sources] if self.named else None

    def levels_within(self, matrix: np.ndarray, rows: np.ndarray) -> list[str]:
        """The names of the levels all of whose rows in this matrix of covariates lie in the mask `rows`."""
        names, start = [], 0
        for source in self.sources:
            indicators = matrix[:, start : (start := start + len(source.names))]
            if source.levels is not None:
                codes = (indicators @ np.arange(source.first, len(source.levels))).astype(int)
                names += [f"{source.name}[{source.levels.names[code]}]" for code in np.setdiff1d(codes, codes[~rows])]
        return names

    def columns_of(self, table: Table) -> Table | None:
        """The covariates of a prediction that was given none: the table's columns of the fitted names, if any."""
        if transformed := [source.name for source in self.sources if source.transformed]:
            raise ValueError(
                f"The fit's covariates {transformed} had other values than its table's columns of those names, as "
                "after a logarithm or standardising. Pass `covariates` here too, transformed in the same way. If this "
                f"table already holds the transformed values, pass `covariates={self.columns}`."
            )
        return table.select(self.columns) if self.columns else None

    def matrix(self, covariates: Any, count: int, *, rows: np.ndarray | None = None) -> np.ndarray:
        """The matrix, (count, p), or only its rows in the mask `rows`. The other rows may hold anything."""
        table, named = _as_table(covariates)
        _require_rows(table, count)
        rows = np.ones(count, bool) if rows is None else np.asarray(rows)
        table = table.ignoring(~rows)
        if self.named and named and all(source.name in table for source in self.sources):
            blocks = [_block(table, source.name) for source in self.sources]
            for source in self.sources:
                table.require_zone(source.name, source.zone)
        else:
            blocks = self._by_position(table, self.named and named)
        require_dense_block(count * len(self.names), "`covariates`", "Give a column of many levels to `Groups`.")
        encoded = [source.encode(block, rows) for source, block in zip(self.sources, blocks, strict=True)]
        matrix = np.column_stack([np.zeros((count, 0)), *encoded]).astype(np.float64)
        matrix[~rows] = 0
        self._require_finite(matrix)
        return matrix[rows]

    def _require_finite(self, matrix: np.ndarray) -> None:
        try:
            require_finite(matrix, "covariates")
        except ValueError as error:
            if not self.named:
                raise
            faulty = [self.names[column] for column in np.flatnonzero(~np.isfinite(matrix).all(axis=0))]
            raise ValueError(f"{error} They are in {faulty}.") from None

    def _by_position(self, table: Table, named: bool) -> list[np.ndarray]:
        """The values for each source, taken from the table's columns in their order."""
        numbered = table.by_position()
        # A column of the table that has several numbers in a row counts as several.
        singles = [(column, single) for column in numbered.names for single in _block(numbered, column).T]
        if len(singles) != (width := sum(source.width for source in self.sources)):
            names = f" The fit had {self.columns}, and these are {table.names}." if named else ""
            raise ValueError(
                f"`covariates` must have the {width} columns that the fit had, not {len(singles)}.{names} "
                "Give their values at `x`."
            )
        if named:
            _warn_of_position("covariates", table.names, self.columns or [])
        blocks, start = [], 0
        for source in self.sources:
            own = singles[start : start + source.width]
            numbered.require_zone(own[0][0], source.zone)
            blocks.append(np.column_stack([single for _, single in own]))
            start += source.width
        return blocks

    def union(self, other: "Encoding") -> "Encoding":
        """The encoding with the levels of both, for data that are split over processes."""

        def kinds(encoding: Encoding) -> list[tuple]:
            return [(each.name, each.width, each.dated, each.levels is None) for each in encoding.sources]

        if kinds(self) != kinds(other):
            raise ValueError(
                f"`covariates` must have the same columns, of the same kinds, in every process, not {self.names} and "
                f"{other.names}."
            )
        sources = []
        for own, theirs in zip(self.sources, other.sources, strict=True):
            if own.zone is not None and theirs.zone is not None and bool(own.zone) != bool(theirs.zone):
                raise ValueError(f"`{own.title}` has a time zone in only some processes. Give it one in all of them.")
            if own.levels is not None and theirs.levels is not None:
                own = replace(own, levels=own.levels.union(theirs.levels, own.title))
            sources.append(replace(own, transformed=own.transformed or theirs.transformed))
        return Encoding(tuple(sources), self.named)

    def describe(self) -> dict[str, Any]:
        """What `rebuild` needs, as JSON can hold it."""
        sources = [
            vars(source) | {"levels": None if source.levels is None else source.levels.describe()}
            for source in self.sources
        ]
        return {"sources": sources, "named": self.named}

    @classmethod
    def rebuild(cls, description: dict[str, Any]) -> "Encoding":
        """The encoding that `describe` described. Fields that an older description lacks take their defaults."""
        sources = []
        for fields in description["sources"]:
            levels = None if fields["levels"] is None else Levels.rebuild(fields["levels"])
            sources.append(_Source(**fields | {"levels": levels}))
        return cls(tuple(sources), description["named"])


def _learn_source(table: Table, column: str, numeric_text: bool, rows: np.ndarray) -> _Source:
    values, order = _block(table, column), table.declared(column)
    source = _Source(column, values.shape[1], zone=table.time_zone(column))
    if order is None and not holds_labels(table, column, numeric_text):
        return replace(source, dated=values.dtype.kind == "M", is_duration=values.dtype.kind == "m")
    levels = Levels.of(table.labels(column), source.title, rows=rows, order=() if order is None else order)
    if len(levels) > max(MANY_LEVELS, len(table) / 2):
        warn(
            f"`{source.title}` has {len(levels)} levels, each with a coefficient. Did you mean numbers, or `Groups`?",
            code="column_type",
        )
    return replace(source, levels=levels)


def _as_table(covariates: Any) -> tuple[Table, bool]:
    """The covariates as a table, and whether its names are the user's."""
    if covariates is None:
        return Table({}, "covariates"), False
    if is_table(covariates):
        return Table(covariates, "covariates"), True
    if (series := as_series(covariates)) is not None:
        named = series.name not in (None, "")
        return Table({series.name if named else "covariate 0": series.to_native()}, "covariates"), named
    if isinstance(covariates, list | tuple) and any(getattr(value, "tzinfo", None) for value in covariates[:1]):
        return Table({"covariate 0": covariates}, "covariates"), False  # An array would lose the time zone.
    try:
        values = plain_values(covariates)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`covariates` must be a table or a rectangular array ({error}).") from error
    if values.ndim not in (1, 2):
        raise ValueError(f"`covariates` needs one row for each row of `x`, not shape {values.shape}.")
    columns = [values] if values.ndim == 1 else values.T
    return Table({f"covariate {j}": column for j, column in enumerate(columns)}, "covariates"), False


def _block(table: Table, column: str) -> np.ndarray:
    """A column's plain values, always with two axes."""
    values = table.values(column)
    if values.ndim > 2:
        raise ValueError(f"Column {column!r} of `covariates` must be (m,) or (m, k), not of shape {values.shape}.")
    return values[:, None] if values.ndim == 1 else values


def _require_rows(table: Table, count: int) -> None:
    if table.names and len(table) != count:
        shape = (len(table), len(table.names))
        raise ValueError(f"`covariates` needs one row for each of the {count} rows of `x`, not shape {shape}.")


def in_fitted_order(x: Any, names: Sequence[str] | None, name: str = "x") -> Any:
    """A frame's coordinates in the order of the fitted `names`. Anything else, or without names, stays as it is."""
    given = column_names(x)
    if given is None or not names or given == list(names):
        return x
    table = Table(x, name)
    # Points in a plane may come with or without their third coordinate.
    could_go_by_position = len(given) == len(names) or {len(given), len(names)} == {2, 3}
    if could_go_by_position and not all(column in table for column in names):
        _warn_of_position(name, given, names)
        return x
    if len(names) == 1 and hasattr(table.column(names[0]), "geom_type"):
        return table.column(names[0])  # A GeoSeries keeps its coordinate system.
    return table.numbers(list(names))


def _warn_of_position(name: str, given: Sequence[str], fitted: Sequence[str]) -> None:
    warn(f"`{name}` has the columns {list(given)}, but the fit had {list(fitted)}: they are matched by position.")
