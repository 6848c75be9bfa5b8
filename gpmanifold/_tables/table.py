"""Columns by name, from a frame of any library or a dict."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import narwhals as nw
import numpy as np
from narwhals.dependencies import is_pandas_like_dataframe, is_pyarrow_table

from gpmanifold._inputs import as_array, is_sparse, refuse_rows
from gpmanifold._tables.columns import declared_levels, in_days, plain_values


def _pairs(x: Any) -> list[tuple[Any, Any]] | None:
    """The labels and columns. narwhals refuses a repeated name even in columns that are never read."""
    if isinstance(x, Table):
        return x._pairs
    if isinstance(x, Mapping) or is_pandas_like_dataframe(x):
        return list(x.items())
    if is_pyarrow_table(x):
        return list(zip(x.column_names, x.columns, strict=True))
    frame = nw.from_native(x, pass_through=True)
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    return [(name, frame[name].to_native()) for name in frame.columns] if isinstance(frame, nw.DataFrame) else None


def is_table(x: Any) -> bool:
    return column_names(x) is not None


def column_names(x: Any) -> list[str] | None:
    pairs = None if is_sparse(x) else _pairs(x)
    return None if pairs is None else [str(label) for label, _ in pairs]


def _listed(columns: Any) -> list[str]:
    return [str(columns)] if isinstance(columns, str | int) else [str(column) for column in columns]


def _is_word(value: Any) -> bool:
    """Whether this is text that spells no number."""
    try:
        float(value if isinstance(value, str) else 0)
    except ValueError:
        return True
    return False


class Table:
    """Rows are counted by position: an index is never used. `name` is the argument that errors speak of."""

    def __init__(self, x: Any, name: str = "x") -> None:
        pairs = _pairs(x)
        if pairs is None:
            raise ValueError(f"`{name}` must be a data frame or a dict of columns, not {type(x).__name__}.")
        self._pairs: list[tuple[Any, Any]] = pairs
        self._rows: np.ndarray | None = x._rows if isinstance(x, Table) else None
        self.name, self.names = name, [str(label) for label, _ in pairs]
        lengths = {str(label): self._length(label, column) for label, column in pairs}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The columns of `{name}` must be equally long, but their lengths are {lengths}.")
        self._count: int = next(iter(lengths.values()), 0)

    def _length(self, label: Any, column: Any) -> int:
        if is_sparse(column):
            return column.shape[0] if hasattr(column, "shape") else column.size(0)
        if isinstance(column, str) or not hasattr(column, "__len__") or getattr(column, "ndim", 1) == 0:
            raise ValueError(f"Column {label!r} of `{self.name}` is a single value. Repeat it for each row.")
        return len(column)

    def __len__(self) -> int:
        return self._count

    def __contains__(self, column: object) -> bool:
        return str(column) in self.names

    def column(self, column: str) -> Any:
        """The column as the user gave it."""
        if (count := self.names.count(str(column))) != 1:
            fault = f"{count} columns named" if count else "no column"
            raise ValueError(f"`{self.name}` has {fault} {column!r}. Its columns are {self.names}.")
        return self._pairs[self.names.index(str(column))][1]

    def ignoring(self, unused: np.ndarray) -> "Table":
        """The table with the rows in this mask replaced by a row that is used.

        Nothing that they held can then raise an error, and errors about other rows keep the user's row numbers.
        """
        table = copy.copy(self)
        if unused.any() and not unused.all():
            rows = np.where(unused, np.argmin(unused), np.arange(len(self)))
            table._rows = rows if self._rows is None else self._rows[rows]
        return table

    def by_position(self) -> "Table":
        """The same columns, named by their places."""
        table = Table({place: column for place, (_, column) in enumerate(self._pairs)}, self.name)
        table._rows = self._rows
        return table

    def values(self, column: str) -> np.ndarray:
        """Numbers, text, objects or datetime64, of shape (m,) or (m, k)."""
        given = self.column(column)
        if is_sparse(given):
            raise ValueError(f"Column {column!r} of `{self.name}` is a sparse map, which can only locate a term.")
        try:
            return plain_values(given) if self._rows is None else plain_values(given)[self._rows]
        except (TypeError, ValueError) as error:
            raise ValueError(f"Column {column!r} of `{self.name}` must be a rectangular array ({error}).") from error

    def numbers(self, columns: str | Sequence[str], remedy: str = "Correct it, or make it NaN.") -> np.ndarray:
        """(m,) or (m, k) for one name, as the column is; (m, k) for a list of names. Missing values are NaN."""
        blocks = [self._numbers(self.values(column), column, remedy) for column in _listed(columns)]
        return blocks[0] if isinstance(columns, str | int) else np.column_stack([np.zeros((len(self), 0)), *blocks])

    def _numbers(self, values: np.ndarray, column: str, remedy: str) -> np.ndarray:
        values = values.astype(object) if values.dtype.kind in "UST" else values
        name = f"{self.name}[{column!r}]"
        try:
            return as_array(values, name).astype(np.float64)
        except ValueError:
            if values.ndim == 1 and (words := np.array([_is_word(value) for value in values])).any():
                refuse_rows(words, f"`{name}` must hold numbers, but has text such as {values[words][0]!r}", remedy)
            raise

    def points(self, columns: str | Sequence[str]) -> Any:
        """As `numbers`, but a sparse map is returned as it is."""
        names = _listed(columns)
        return self.column(names[0]) if len(names) == 1 and is_sparse(self.column(names[0])) else self.numbers(columns)

    def labels(self, column: str) -> np.ndarray:
        values = self.values(column)
        if values.shape not in ((len(self),), (len(self), 1)):
            raise ValueError(f"Column {column!r} of `{self.name}` needs one value a row, not shape {values.shape}.")
        return values.ravel()

    def declared(self, column: str) -> np.ndarray | None:
        """A categorical's levels in their declared order, if it has one; None for any other column."""
        return declared_levels(self.column(column))

    def is_dated(self, column: str) -> bool:
        return self.values(column).dtype.kind == "M"

    def times(self, column: str) -> np.ndarray:
        """Numbers as they are; dates in days since 1970, in UTC; durations in days."""
        remedy = "Parse dates first, with `pandas.to_datetime` or polars' `str.to_date`."
        return self._numbers(in_days(self.labels(column)), column, remedy)

    def select(self, columns: str | Sequence[str]) -> "Table":
        names = _listed(columns)
        if len(set(names)) < len(names):
            raise ValueError(f"{names} names a column twice. The columns of `{self.name}` are {self.names}.")
        table = Table({column: self.column(column) for column in names}, self.name)
        table._count, table._rows = self._count, self._rows
        return table
