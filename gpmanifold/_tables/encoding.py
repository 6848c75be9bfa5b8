"""Covariates as a matrix: learnt once from the fitted data, and applied to any other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpmanifold._inputs import as_array, list_rows, require_finite, warn
from gpmanifold._limits import require_dense_block
from gpmanifold._tables.columns import as_series, in_days, plain_values
from gpmanifold._tables.levels import Levels
from gpmanifold._tables.table import Table, column_names, is_table


@dataclass(frozen=True)
class _Source:
    """A column of the user's: `width` numbers, or indicators of its levels from `first` on."""

    name: str
    width: int = 1
    dated: bool = False
    levels: Levels | None = None
    first: int = 1

    @property
    def names(self) -> list[str]:
        if self.levels is not None:
            return [f"{self.name}[{level}]" for level in self.levels.names[self.first :]]
        return [self.name] if self.width == 1 else [f"{self.name}[{j}]" for j in range(self.width)]

    def encode(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        name = f"covariates[{self.name!r}]"
        if values.shape[1] != self.width:
            raise ValueError(f"`{name}` must have the {self.width} columns that the fit had, not {values.shape[1]}.")
        if self.levels is None:
            if self.dated != (values.dtype.kind == "M") and len(values):
                raise ValueError(f"`{name}` must hold {'dates' if self.dated else 'numbers'}, as it did in the fit.")
            return _numbers(values, name)
        codes = self.levels.codes(values[:, 0], name)
        if (unseen := rows & (codes < 0)).any():
            raise ValueError(
                f"`{name}` has levels that the fit never saw, {Levels.of(values[unseen, 0]).names[:5]}, in "
                f"{list_rows(np.flatnonzero(unseen))}. Use those that it saw: {self.levels.names[:20]}."
            )
        return codes[:, None] == np.arange(self.first, len(self.levels))


def _numbers(values: np.ndarray, name: str) -> np.ndarray:
    return as_array(values.astype(object) if values.dtype.kind in "UST" else in_days(values), name)


def _as_table(covariates: Any) -> tuple[Table, bool]:
    """The covariates, and whether their names are the user's."""
    if covariates is None or is_table(covariates):
        return Table({} if covariates is None else covariates, "covariates"), covariates is not None
    if (series := as_series(covariates)) is not None:
        named = series.name not in (None, "")
        return Table({series.name if named else "covariate 0": series.to_native()}, "covariates"), named
    try:
        values = plain_values(covariates)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`covariates` must be a table or a rectangular array ({error}).") from error
    if values.ndim not in (1, 2):
        raise ValueError(f"`covariates` needs one row for each row of `x`, not shape {values.shape}.")
    columns = [values] if values.ndim == 1 else values.T
    return Table({f"covariate {j}": column for j, column in enumerate(columns)}, "covariates"), False


def _block(table: Table, column: str) -> np.ndarray:
    values = table.values(column)
    if values.ndim > 2:
        raise ValueError(f"Column {column!r} of `covariates` must be (m,) or (m, k), not of shape {values.shape}.")
    return values[:, None] if values.ndim == 1 else values


def _require_rows(table: Table, count: int) -> None:
    if table.names and len(table) != count:
        shape = (len(table), len(table.names))
        raise ValueError(f"`covariates` needs one row for each of the {count} rows of `x`, not shape {shape}.")


def _is_label(values: np.ndarray, column: str, numeric_text: bool) -> bool:
    kind = values.dtype.kind
    if kind not in "UST" and not (kind == "O" and any(isinstance(value, str | bytes) for value in values.flat)):
        return False
    if not numeric_text:
        return True
    try:
        _numbers(values, column)
    except ValueError:
        return True
    warn(f"`covariates[{column!r}]` is text that spells numbers: it gets one slope. For levels, make it categorical.")
    return False


@dataclass(frozen=True)
class Encoding:
    sources: tuple[_Source, ...]
    named: bool

    @classmethod
    def learn(
        cls, covariates: Any, *, numeric_text: bool, every_level: bool = False, rows: np.ndarray | None = None
    ) -> "Encoding":
        """Categories and text become indicators of the levels in the mask `rows`; dates become days.

        Args:
            numeric_text: Text that spells numbers stays numeric, with a warning.
            every_level: The first categorical keeps its first level too, in place of an intercept.
        """
        (table, named), sources = _as_table(covariates), []
        _require_rows(table, len(table) if rows is None else len(rows))
        for column in table.names:
            values, order = _block(table, column), table.declared(column)
            if order is None and not _is_label(values, column, numeric_text):
                sources.append(_Source(column, values.shape[1], values.dtype.kind == "M"))
                continue
            name = f"covariates[{column!r}]"
            levels = Levels.of(table.labels(column), name, rows=rows, order=() if order is None else order)
            if len(levels) > max(20, len(table) / 2):
                warn(f"`{name}` has {len(levels)} levels, each with a coefficient. Did you mean numbers, or `Groups`?")
            sources.append(_Source(column, levels=levels, first=0 if every_level else 1))
            every_level = False
        return cls(tuple(sources), named and bool(sources))

    @classmethod
    def numeric(cls, width: int) -> "Encoding":
        """Every column is a number, and goes by position."""
        return cls(tuple(_Source(f"covariate {j}") for j in range(width)), False)

    @property
    def names(self) -> list[str]:
        """One for each column of the matrix."""
        return [name for source in self.sources for name in source.names]

    @property
    def columns(self) -> list[str] | None:
        """The user's names for the columns that are read, if they had any."""
        return [source.name for source in self.sources] if self.named else None

    def matrix(self, covariates: Any, count: int, *, rows: np.ndarray | None = None) -> np.ndarray:
        """(count, p), or only the rows in the mask `rows`. A missing value is an error in any row."""
        table, named = _as_table(covariates)
        _require_rows(table, count)
        rows = np.ones(count, bool) if rows is None else np.asarray(rows)
        if self.named and named and all(source.name in table for source in self.sources):
            blocks = [_block(table, source.name) for source in self.sources]
        else:
            blocks = self._by_position(table, self.named and named)
        require_dense_block(count * len(self.names), "`covariates`", "Give a column of many levels to `Groups`.")
        encoded = [source.encode(block, rows) for source, block in zip(self.sources, blocks, strict=True)]
        matrix = np.column_stack([np.zeros((count, 0)), *encoded]).astype(np.float64)
        require_finite(matrix, "covariates")
        return matrix[rows]

    def _by_position(self, table: Table, named: bool) -> list[np.ndarray]:
        single = table.by_position()
        slots = [slot for column in single.names for slot in _block(single, column).T]
        if len(slots) != (width := sum(source.width for source in self.sources)):
            names = f" The fit had {self.columns}, and these are {table.names}." if named else ""
            raise ValueError(
                f"`covariates` must have the {width} columns that the fit had, not {len(slots)}.{names} "
                "Give their values at `x`."
            )
        if named:
            _warn_of_position("covariates", table.names, self.columns or [])
        ends = np.cumsum([source.width for source in self.sources], dtype=int)
        return [np.column_stack(slots[end - s.width : end]) for s, end in zip(self.sources, ends, strict=True)]

    def union(self, other: "Encoding") -> "Encoding":
        """With the levels of both."""
        mine, theirs = ([(s.name, s.width, s.dated, s.levels is None) for s in e.sources] for e in (self, other))
        if mine != theirs:
            raise ValueError(
                f"`covariates` must have the same columns, of the same kinds, in every process, not {self.names} and "
                f"{other.names}."
            )
        sources = (
            one if one.levels is None or two.levels is None else replace(one, levels=one.levels.union(two.levels))
            for one, two in zip(self.sources, other.sources, strict=True)
        )
        return Encoding(tuple(sources), self.named)

    def describe(self) -> dict[str, Any]:
        sources = [vars(s) | {"levels": None if s.levels is None else s.levels.describe()} for s in self.sources]
        return {"sources": sources, "named": self.named}

    @classmethod
    def rebuild(cls, description: dict[str, Any]) -> "Encoding":
        sources = (s | {"levels": s["levels"] and Levels.rebuild(s["levels"])} for s in description["sources"])
        return cls(tuple(_Source(**source) for source in sources), description["named"])


def in_fitted_order(x: Any, names: Sequence[str] | None, name: str = "x") -> Any:
    """A frame's coordinates in the order of the fitted `names`. Anything else, or without names, stays as it is."""
    given = column_names(x)
    if given is None or not names or given == list(names):
        return x
    # Points in a plane may come with or without their third coordinate.
    fits = len(given) == len(names) or {len(given), len(names)} == {2, 3}
    if set(names) <= set(given) or not fits:
        return Table(x, name).numbers(list(names))
    _warn_of_position(name, given, names)
    return x


def _warn_of_position(name: str, given: Sequence[str], fitted: Sequence[str]) -> None:
    warn(f"`{name}` has the columns {list(given)}, but the fit had {list(fitted)}: they are matched by position.")
