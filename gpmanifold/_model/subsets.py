"""Where a fit's rows lie in the user's table, and the same model for only some of them."""

from dataclasses import replace

import numpy as np

from gpmanifold._model.data import Data, ResponseData
from gpmanifold._model.ranks import Ranks
from gpmanifold._model.trend import Trend


def table_mask(response: ResponseData) -> np.ndarray:
    """The mask of the response's rows in the table. A fit of an earlier release knows of no other rows."""
    return np.ones(len(response.rows), bool) if response.table_rows is None else response.table_rows


def used_table_numbers(response: ResponseData) -> np.ndarray:
    """The number in the table of each row that the response uses."""
    return response.at_used(np.flatnonzero(table_mask(response)))


def at_stacked_rows(data: Data, kept: np.ndarray) -> Data:
    """The data with only the stacked rows in a mask. The terms stay as they were learnt, and each trend is new."""
    responses = []
    for response, span in zip(data.responses, data.stacking.spans, strict=True):
        used = response.at_used(np.arange(len(response.rows)))[kept[span]]
        trend = Trend.learn(response.rows.covariates[used], response.trend.intercept, Ranks())
        responses.append(replace(response, used=used, trend=trend))
    return replace(data, responses=tuple(responses))


def at_used_rows(response: ResponseData, numbers: np.ndarray) -> ResponseData:
    """A response with only these of its used rows, which forgets the table and all the others."""
    numbers = numbers if response.used is None else response.used[numbers]
    rows, columns = response.rows.at(numbers), {name: getattr(response, name) for name in ("y", "weights", "censored")}
    chosen = {name: column[numbers] for name, column in columns.items() if column is not None}
    trend = Trend.learn(rows.covariates, response.trend.intercept, Ranks())
    return replace(response, rows=rows, trend=trend, table_rows=None, used=None, **chosen)
