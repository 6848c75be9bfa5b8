"""Columns by name, from a frame of any library or a dict."""

import copy
from collections.abc import KeysView, Mapping, Sequence
from typing import Any

import narwhals as nw
import numpy as np
from narwhals.dependencies import get_pandas, get_pyarrow, is_pandas_like_dataframe

from gpmanifold._geometry.geographic import coordinate_system
from gpmanifold._geometry.mesh import Mesh
from gpmanifold._inputs import is_sparse, warn
from gpmanifold._tables.columns import as_numbers, declared_levels, in_days, plain_values
from gpmanifold._tables.dates import refuse_text_among_dates, require_comparable_zones, time_zone, with_dates_parsed
from gpmanifold._tables.points import as_points_on, count_rows, require_system, sparse_rows


class Table:
    """The user's table, whose columns are read only when they are asked for.

    Rows are counted by position: an index is never used.

    Attributes:
        name: The argument that errors speak of.
        names: The names of the columns, as text.
    """

    def __init__(self, x: Any, name: str = "x") -> None:
        pairs = _named_columns(x)
        if pairs is None:
            raise ValueError(f"`{name}` must be a data frame or a dict of columns, not {type(x).__name__}.")
        self.name, self.names = name, [label for label, _ in pairs]
        self._columns = [column for _, column in pairs]
        # xarray's coordinates are read by name alone, so that they never become covariates or points unasked.
        self._coordinates: dict[str, Any] = x._coordinates if isinstance(x, Table) else _xarray_coordinates(x)
        # For each row, the row that is read in its place: see `ignoring`.
        self._rows: np.ndarray | None = x._rows if isinstance(x, Table) else None
        self._values: dict[int, np.ndarray] = {}  # What `values` has converted, by the id of the column.
        lengths = {label: self._length(label, column) for label, column in [*pairs, *self._coordinates.items()]}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The columns of `{name}` must be equally long, but their lengths are {lengths}.")
        self._count: int = next(iter(lengths.values()), 0)
        if isinstance(x, Mapping):
            for label, column in pairs:
                warn_of_other_order(column, f"{name}[{label!r}]", self)

    def _length(self, label: str, column: Any) -> int:
        is_single = isinstance(column, str) or not hasattr(column, "__len__") or getattr(column, "ndim", 1) == 0
        if is_single and not is_sparse(column):
            raise ValueError(f"Column {label!r} of `{self.name}` is a single value. Repeat it for each row.")
        return count_rows(column)

    def __len__(self) -> int:
        return self._count

    def __contains__(self, column: object) -> bool:
        return str(column) in self.names or str(column) in self._coordinates

    def _title(self, column: str) -> str:
        return f"{self.name}[{column!r}]"

    def column(self, column: str) -> Any:
        """The column as the user gave it, with all of its rows."""
        if str(column) in self._coordinates:
            return self._coordinates[str(column)]
        if (count := self.names.count(str(column))) != 1:
            fault = f"{count} columns named" if count else "no column"
            names = self.names + [name for name in self._coordinates if name not in self.names]
            raise ValueError(f"`{self.name}` has {fault} {column!r}. Its columns are {names}.")
        return self._columns[self.names.index(str(column))]

    def ignoring(self, unused: np.ndarray) -> "Table":
        """The table with the rows in this mask replaced by a row that is used.

        Nothing that they held can then raise an error, and errors about other rows keep the user's row numbers.
        """
        table = copy.copy(self)
        if (rows := _stand_ins(unused)) is not None:
            table._rows = rows if self._rows is None else self._rows[rows]
            table._values = {}
        return table

    @property
    def rows_in_use(self) -> np.ndarray:
        """The mask of the rows that `ignoring` has not replaced."""
        return np.ones(len(self), bool) if self._rows is None else self._rows == np.arange(len(self))

    def select(self, columns: str | Sequence[str]) -> "Table":
        """The table with only these columns."""
        names = _listed(columns)
        if len(set(names)) < len(names):
            raise ValueError(f"{names} names a column twice. The columns of `{self.name}` are {self.names}.")
        table = copy.copy(self)
        table.names, table._columns, table._coordinates = names, [self.column(name) for name in names], {}
        return table

    def by_position(self) -> "Table":
        """The same columns, named by their places."""
        table = copy.copy(self)
        table.names = [str(place) for place in range(len(self.names))]
        return table

    def covariates(self, covariates: Any) -> Any:
        """The columns that the argument `covariates` names, or the argument itself if it holds values."""
        names = [covariates] if isinstance(covariates, str) else covariates
        pandas = get_pandas()
        if isinstance(names, KeysView) or (pandas is not None and isinstance(names, pandas.Index)):
            names = list(names)
        elif isinstance(names, np.ndarray) and names.dtype.kind in "UTO" and names.ndim == 1:
            names = names.tolist()
        if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
            return covariates
        if not isinstance(covariates, str) and len(names) == len(self):
            # One text for each row is a column of labels, unless it consists of names. In a list, one name is enough.
            found = [name in self for name in names]
            if not (any(found) if isinstance(covariates, list | tuple) else all(found)):
                return covariates
        return self.select(names) if names else None

    def values(self, column: str) -> np.ndarray:
        """Numbers, text, objects or datetime64, of shape (m,) or (m, k). The array is shared: do not write to it."""
        given = self.column(column)
        if is_sparse(given):
            raise ValueError(f"Column {column!r} of `{self.name}` is a sparse map, which can only locate a term.")
        try:
            if id(given) not in self._values:
                self._values[id(given)] = plain_values(given, self._rows)
            return self._values[id(given)]
        except (TypeError, ValueError) as error:
            raise ValueError(f"Column {column!r} of `{self.name}` must be a rectangular array ({error}).") from error

    def numbers(self, columns: str | Sequence[str], remedy: str = "Correct it, or make it NaN.") -> np.ndarray:
        """(m,) or (m, k) for one name, as the column is; (m, k) for a list of names. Missing values are NaN."""
        blocks = [as_numbers(self.values(column), self._title(column), remedy) for column in _listed(columns)]
        return blocks[0] if isinstance(columns, str | int) else np.column_stack([np.zeros((len(self), 0)), *blocks])

    def multiplier(self, column: str) -> np.ndarray:
        """The numbers of a term's `by`, with a warning if the column is a categorical."""
        remedy = "`by` multiplies a term. For a field in each of a column's levels, use `over`."
        numbers = self.numbers(column, remedy)
        if self.declared(column) is not None:
            warn(
                f"`{self._title(column)}` is categorical, but its levels are used as numbers. {remedy}",
                code="column_type",
            )
        return numbers

    def points(self, columns: str | Sequence[str], *, mesh: Mesh | None = None, system: str | None = None) -> Any:
        """As `numbers`, but a sparse map stays sparse.

        Args:
            columns: The name or names in a term's `at`.
            mesh: Points in another coordinate system are refused. If it is planar, shapely's points lose their heights.
            system: The coordinate system of the fitted points, which these must have too.
        """
        names = _listed(columns)
        if len(names) == 1:
            given, title = self.column(names[0]), self._title(names[0])
            if is_sparse(given):
                return sparse_rows(given, self._rows)
            require_system(given, title, mesh, system)
            values = self.values(names[0])
            if values.dtype.kind == "O" and any(hasattr(value, "geom_type") for value in values.flat):
                return as_points_on(values, title, mesh)
        return self.numbers(columns)

    def coordinate_system(self, columns: str | Sequence[str]) -> str | None:
        """The coordinate system of the points in these columns, as text, or None if they state none."""
        names = _listed(columns)
        return coordinate_system(self.column(names[0])) if len(names) == 1 else None

    def labels(self, column: str) -> np.ndarray:
        """The values of a column that must have one in each row, (m,)."""
        values = self.values(column)
        if values.shape not in ((len(self),), (len(self), 1)):
            raise ValueError(f"Column {column!r} of `{self.name}` needs one value a row, not shape {values.shape}.")
        return values.ravel()

    def declared(self, column: str) -> np.ndarray | None:
        """A categorical's levels in their declared order, which is empty if it has none. None for any other column."""
        return declared_levels(self.column(column))

    def is_dated(self, column: str) -> bool:
        """Whether the column holds dates, as such or as text in ISO 8601."""
        return with_dates_parsed(self.values(column)).dtype.kind == "M"

    def times(self, column: str) -> np.ndarray:
        """Numbers as they are; dates in days since 1970, in UTC; durations in days."""
        remedy = "Write dates as 2024-06-01, or parse them first, with `pandas.to_datetime` or polars' `str.to_date`."
        self.time_zone(column)  # This refuses a column in which only some times have a zone.
        values = with_dates_parsed(self.labels(column))
        refuse_text_among_dates(values, self._title(column))
        return as_numbers(in_days(values), self._title(column), remedy)

    def time_zone(self, column: str) -> str | None:
        """The name of the column's time zone, "" for dates without one, or None if it does not hold dates."""
        self.values(column)  # This refuses what is no array, in words that name the column.
        return time_zone(self.column(column), self._rows, self._title(column))

    def require_zone(self, column: str, fitted: str | None) -> None:
        """Refuse dates that cannot be compared with those of the fit, for which `time_zone` gave `fitted`."""
        if fitted is not None and len(self):
            require_comparable_zones(fitted, self.time_zone(column), self._title(column))


def column_names(x: Any) -> list[str] | None:
    """The names of a table's columns as text, or None if this is no table."""
    pairs = _named_columns(x)
    return None if pairs is None else [label for label, _ in pairs]


def is_table(x: Any) -> bool:
    """Whether this is a data frame or a dict of columns."""
    return column_names(x) is not None


def read_points(
    x: Any, name: str = "x", *, mesh: Mesh | None = None, system: str | None = None, unused: np.ndarray | None = None
) -> Any:
    """The `x` of a bare domain as an array, or as a sparse map. `mesh` and `system` are as for `Table.points`.

    Rows in the mask `unused` are replaced, as by `Table.ignoring`.
    """
    if is_table(x):
        table = Table(x, name)
        table = table if unused is None else table.ignoring(unused)
        table = table if len(set(table.names)) == len(table.names) else table.by_position()
        points = table.points(table.names, mesh=mesh, system=system)
        # Coordinates in float32 stay so, because they are located with a tolerance for their rounding.
        if not is_sparse(points) and all(table.values(column).dtype == np.float32 for column in table.names):
            return points.astype(np.float32)
        return points
    rows = None if unused is None else _stand_ins(unused)
    if is_sparse(x):
        return sparse_rows(x, rows)
    require_system(x, name, mesh, system)
    return as_points_on(x if rows is None else plain_values(x, rows), name, mesh)


def count_points(x: Any) -> int:
    """The number of rows in the `x` of a bare domain, without reading them."""
    if is_table(x):
        return len(Table(x))
    try:
        return count_rows(x)
    except TypeError as error:
        raise ValueError(f"`x` must have one row for each point, but is a single {type(x).__name__}.") from error


def warn_of_other_order(value: Any, name: str, x: Any) -> None:
    """Warn if `value` has the pandas index of the table or points `x` in another order. Rows still go by position."""
    index, other = _pandas_index(value), _pandas_index(x)
    if index is None or other is None or len(index) != len(other) or index.equals(other):
        return
    if index.nlevels == other.nlevels and index.isin(other).all() and other.isin(index).all():
        warn(
            f"`{name}` has the index of the table in another order. Rows are matched by position, not by index. To "
            "match them by index, make it a column of the table first.",
            code="row_order",
        )


def _pandas_index(value: Any) -> Any:
    """The index of a Series or frame of pandas, or of a table's first column that has one. Otherwise None."""
    pandas = get_pandas()
    if pandas is None:
        return None
    columns = value._columns if isinstance(value, Table) else value.values() if isinstance(value, dict) else [value]
    return next((column.index for column in columns if isinstance(column, pandas.Series | pandas.DataFrame)), None)


def _stand_ins(unused: np.ndarray) -> np.ndarray | None:
    """For each row its own number, or that of the first used row if it is unused. None if nothing is to be replaced."""
    if unused.all() or not unused.any():
        return None
    return np.where(unused, np.argmin(unused), np.arange(len(unused)))


def _listed(columns: Any) -> list[str]:
    return [str(columns)] if isinstance(columns, str | int) else [str(column) for column in columns]


def _named_columns(x: Any) -> list[tuple[str, Any]] | None:
    """Each column of a table with its name, or None if this is no table."""
    if isinstance(x, Table):
        return list(zip(x.names, x._columns, strict=True))
    if is_sparse(x):  # One of SciPy's formats is a dict.
        return None
    if isinstance(x, Mapping) and hasattr(x, "coords") and not len(x):  # An xarray Dataset of coordinates alone.
        return [(label, column) for label, column in _xarray_coordinates(x).items() if label not in x.sizes]  # type: ignore[attr-defined]
    # These two are read directly, because narwhals refuses a repeated name even in columns that are never used.
    if isinstance(x, Mapping) or is_pandas_like_dataframe(x):
        return [(str(label), column) for label, column in x.items()]
    if (arrow := get_pyarrow()) is not None and isinstance(x, arrow.Table | arrow.RecordBatch):
        return list(zip(x.column_names, x.columns, strict=True))
    frame = nw.from_native(x, pass_through=True)
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    return [(name, frame[name].to_native()) for name in frame.columns] if isinstance(frame, nw.DataFrame) else None


def _xarray_coordinates(x: Any) -> dict[str, Any]:
    """The coordinates of an xarray Dataset that run along its rows, and its scalar ones repeated for each row."""
    if not (isinstance(x, Mapping) and hasattr(x, "coords")):
        return {}
    first_dimensions = {variable.dims[0] for variable in x.values() if variable.dims} or set(x.sizes)  # type: ignore[attr-defined]
    if len(first_dimensions) != 1:
        return {}
    (rows,) = first_dimensions
    coordinates = {}
    for label, coordinate in x.coords.items():
        if coordinate.dims[:1] == (rows,):
            coordinates[str(label)] = coordinate
        elif not coordinate.dims:
            coordinates[str(label)] = np.repeat(coordinate.values, x.sizes[rows])  # type: ignore[attr-defined]
    return coordinates
