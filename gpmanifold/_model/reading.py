"""From the table of `fit` to checked `Data`: which rows observe each response, and what the terms learn from them."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpmanifold._inputs import as_array, list_rows, read_column, read_each, refuse_rows, warn
from gpmanifold._likelihoods.log_likelihood import read_rows
from gpmanifold._model.data import Data, ResponseData
from gpmanifold._model.duplicates import warn_of_duplicates
from gpmanifold._model.layout import Layout, Part
from gpmanifold._model.offsets import check_offset
from gpmanifold._model.ranks import Ranks
from gpmanifold._model.rows import ROW_OPTIONS, Points, Reader, values_of
from gpmanifold._model.terms.bound import BoundTerm
from gpmanifold._model.terms.kind import Setup
from gpmanifold._model.trend import Trend
from gpmanifold._tables.encoding import Encoding
from gpmanifold._tables.table import Table, column_names


class _Observed(NamedTuple):
    """One part's checked values in all rows of the table.

    Attributes:
        options: The values of its `ROW_OPTIONS`.
        kept: The mask of the rows that the part holds.
        used: The mask of those that enter its likelihood.
    """

    y: Tensor
    weights: Tensor | None
    censored: Tensor | None
    options: dict[str, Any]
    kept: np.ndarray
    used: np.ndarray


def read_data(layout: Layout, x: Any, setup: Setup) -> Data:
    """The checked data, with warnings of whatever is doubtful in the table."""
    table = Points(x) if layout.is_bare else Table(x)
    observed = _observe_all(layout, table)
    terms = []
    for index, term in enumerate(layout.terms):
        masks = [each.kept for each, part in zip(observed, layout.parts, strict=True) if index in part.terms]
        terms.append(term.learn(table.ignoring(~np.any(masks, axis=0)), setup))
    responses = []
    for part, own in zip(layout.parts, observed, strict=True):
        with _naming(part.name):
            responses.append(_read_response(part, own, table, terms, setup.ranks))
            check_offset(responses[-1], part.likelihood)
        warn_of_duplicates(responses[-1], part.likelihood)
    coordinates = column_names(x) if layout.is_bare else None
    return Data(tuple(terms), tuple(responses), layout.hurdles, layout.is_bare, coordinates)


@contextmanager
def _naming(response: str) -> Iterator[None]:
    """Says in an error which of several responses it is about."""
    try:
        yield
    except ValueError as error:
        if not response:
            raise
        raise type(error)(f"In the response {response!r}: {error}") from None


def _refuse_wide(y: Any, count: int) -> None:
    """Raise if `y` has several values for each of the `count` rows, as an array of subjects × vertices does."""
    shape = as_array(y, "y").shape
    if len(shape) == 2 and count in shape and min(shape) > 1:
        raise ValueError(
            f"`y` needs one value for each of the {count} points, not shape {shape}. For several subjects or times, "
            "give a table with one row for each value, and name their column in `Term(mesh, at, over=...)`."
        )


def _observe_all(layout: Layout, table: Table) -> list[_Observed]:
    observed: list[_Observed] = []
    hurdles = {presence: name for name, (presence, _) in layout.hurdles.items()}
    while (index := len(observed)) < len(layout.parts):
        part = layout.parts[index]
        name = hurdles.get(index, part.name)
        with _naming(name):
            values = values_of(part.options.y, "y", table)
            _refuse_wide(values, len(table))
            y = read_column(values, "y", len(table))
            if index in hurdles:
                observed += _observe_hurdle(part, layout.parts[index + 1], y, table)
            else:  # The values keep their own type, by whose rounding counts are judged.
                observed.append(_observe(part, as_array(values, "y").reshape(len(y)), table))
            if (count := observed[index].used.sum()) < 2:
                raise ValueError(f"`y` has {count} values that are not NaN. A fit needs at least two.")
        if not name and (missing := np.isnan(y)).any():  # Among several responses, NaN is how a row says which it has.
            rows = list_rows(np.flatnonzero(missing))
            warn(f"`y` is NaN in {missing.sum()} of {len(y)} rows ({rows}): left out.", code="missing_rows")
    return observed


def _observe(part: Part, y: np.ndarray, table: Table, observes: np.ndarray | None = None) -> _Observed:
    """Columns are read in the rows of the mask `observes`, which by default are those where y is not NaN."""
    table = table.ignoring(np.isnan(y) if observes is None else ~observes)
    given = {
        name: values_of(getattr(part.options, name), name, table) for name in (*ROW_OPTIONS, "weights", "censored")
    }
    options = {name: given[name] for name in ROW_OPTIONS}
    rows, used = read_rows(part.likelihood, y, **{name: value for name, value in given.items() if name != "offset"})
    return _Observed(rows.observations.y, rows.weights, rows.censored, options, used, used)


def _observe_hurdle(presence: Part, positive: Part, y: np.ndarray, table: Table) -> list[_Observed]:
    """Both parts keep the same rows. The positive one uses those above 0."""
    refuse_rows(y < 0, "`y` is negative", "A hurdle forbids that. Use NaN for a missing value.")
    if (censored := values_of(positive.options.censored, "censored", table.ignoring(np.isnan(y)))) is not None:
        # "At least 0" says nothing, not even that the row is an absence.
        y = np.where((y == 0) & (read_each(censored, "censored", len(y)) > 0), np.nan, y)
    first = _observe(presence, np.where(np.isnan(y), np.nan, y > 0), table)
    if not (y[first.used] > 0).any():
        raise ValueError("`y` has only zeros, so a hurdle has no positive values to fit.")
    second = _observe(positive, np.where(y > 0, y, np.nan), table, first.used)
    if second.censored is not None:
        remedy = (
            "A value of at most `y` might be 0, which ties the two parts of a hurdle together. Use another likelihood."
        )
        refuse_rows(second.censored.numpy() < 0, "`censored` is −1", remedy)
    exposure = positive.likelihood.read_sizes(second.options["exposure"], None, len(y), first.used)[0]
    kept = first.used & (exposure > 0)
    if not (y[kept] == 0).any():
        raise ValueError("`y` has no zeros, so a hurdle has no absences to fit. Use its positive likelihood alone.")
    if second.used.sum() < 2:
        raise ValueError("`y` has fewer than two positive values, which a hurdle's positive part needs.")
    return [first._replace(kept=kept, used=kept), second._replace(y=torch.from_numpy(y), kept=kept)]


def _read_response(part: Part, observed: _Observed, table: Table, terms: list[BoundTerm], ranks: Ranks) -> ResponseData:
    options, kept, is_bare = part.options, observed.kept, isinstance(table, Points)
    encoding = Encoding.learn(
        table.covariates(options.covariates),
        numeric_text=is_bare,
        every_level=not options.intercept,
        rows=kept,
        beside=None if is_bare else table,
    )
    for index in part.terms:
        terms[index].refuse_covariates(encoding.names)
    columns = {name: value for name in ROW_OPTIONS if isinstance(value := getattr(options, name), str)}
    reader = Reader(part.terms, reduce(Encoding.union, ranks.gather(encoding)), columns)
    rows = reader.read(table, terms, part.likelihood, options.covariates, observed.options, used=kept)
    used = None if observed.used[kept].all() else np.flatnonzero(observed.used[kept])
    trend = Trend.learn(rows.covariates if used is None else rows.covariates[used], options.intercept, ranks)
    values = (None if column is None else column[kept] for column in (observed.y, observed.weights, observed.censored))
    return ResponseData(part.name, reader, trend, rows, kept, *values, used)  # type: ignore[call-arg, arg-type]
