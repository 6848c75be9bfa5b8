"""The note on separation, which names the coefficients, the levels and the rows."""

import numpy as np

from gpmanifold._inputs import list_rows
from gpmanifold._model.data import Data, ResponseData
from gpmanifold._model.notes import FitWarning
from gpmanifold._model.separation import Separation
from gpmanifold._model.subsets import used_table_numbers

# A coefficient is named if the cosine between it and the separated directions is more than their rounding.
_LEAST_COSINE = 1e-7
_MOST_NAMES = 12  # More would hide the advice.


def separation_notes(data: Data, found: Separation) -> list[FitWarning]:
    """One note for each response that has separation."""
    notes, to_natural = [], data.to_natural
    is_moved = ((to_natural @ found.directions).norm(dim=1) > _LEAST_COSINE * to_natural.norm(dim=1)).numpy()
    names, start = np.array(data.coefficient_names, object), 0
    for response, span in zip(data.responses, data.stacking.spans, strict=True):
        own = slice(start, start := start + len(response.trend.mixing))
        if not is_moved[own].any():
            continue
        message = (
            f"The coefficients of {_listed(names[own][is_moved[own]].tolist())} are not identified: "
            f"{_cause(response, found.rows[span])}, so the likelihood rises for ever as they run to infinity. Such "
            "rows are predicted at that extreme, and these estimates and their errors mean nothing. Merge or drop what "
            'separates, or give the coefficients a prior: `priors={"coefficients": NormalPrior(0.0, 3.0)}`.'
        )
        notes.append(FitWarning(message, code="separation"))
    return notes


def _cause(response: ResponseData, rows: np.ndarray) -> str:
    """What is special about the separated rows, which are a mask of the response's used rows."""
    if not rows.any():
        return "they separate rows of another process from the rest"
    y = response.observations.y[rows]
    if response.censored is not None and response.censored.any():
        state = "censored, or at an end of its range,"
    elif not y.any():
        state = "all zeros"
    else:
        state = "all successes" if (y == response.observations.trials[rows]).all() else "at an end of its range"
    if rows.all():
        return f"`y` is {state} in every row" if y.min() == y.max() else "they separate the values of `y` completely"
    where = list_rows(used_table_numbers(response)[rows])
    if levels := response.reader.encoding.levels_within(response.used_rows.covariates, rows):
        return f"`y` is {state} in the levels {_listed(levels)} ({where})"
    return f"`y` is {state} in {where}, which they separate from the rest"


def _listed(names: list[str]) -> str:
    return f"{names[:_MOST_NAMES]} and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else str(names)
