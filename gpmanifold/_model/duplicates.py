"""The check for rows that are copies of others, as a join with another table leaves them.

A measurement that is repeated with the same result looks like one without noise. Rounded values also repeat by chance.
But then a repeated measurement falls on the next value up at least as often as on the same one, which copies do not.
"""

import numpy as np
from scipy.special import bdtrc

from gpmanifold._inputs import list_rows, warn
from gpmanifold._laplacian.sites import Sites
from gpmanifold._likelihoods.likelihood import Likelihood
from gpmanifold._model.data import ResponseData
from gpmanifold._model.subsets import used_table_numbers

_CHANCE = 1e-3  # Of a false alarm from rounding. It takes copies of at least ten different values to reach it.
_FEWEST_VALUES = 10
_ODD_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # Knuth's, for hashing: 2⁶⁴ over the golden ratio.


def copied_rows(response: ResponseData, likelihood: Likelihood) -> np.ndarray:
    """The used rows that repeat an earlier one in `y` and in all that the model reads, unless chance explains them.

    Counts often agree, so they are not judged.
    """
    none = np.zeros(0, int)
    if likelihood.discrete:
        return none
    values, ranks = np.unique(response.observations.y.numpy(), return_inverse=True)
    if not _FEWEST_VALUES <= len(values) <= len(ranks) - _FEWEST_VALUES:
        return none
    # Keys of rows with the same predictors differ by the difference in the rank of their values.
    keys = _predictor_keys(response) + ranks.astype(np.uint64)
    distinct, firsts, counts = np.unique(keys, return_index=True, return_counts=True)
    # Each value counts once, so that a pile at 0 or at a detection limit counts for little.
    repeated = len(np.unique(ranks[firsts[counts > 1]]))
    adjacent = len(np.unique(ranks[firsts[:-1][np.diff(distinct) == 1]]))
    is_copied_whole = np.gcd.reduce(counts) > 1
    if repeated and (is_copied_whole or bdtrc(repeated - 1, repeated + adjacent, 0.5) < _CHANCE):
        return np.setdiff1d(np.arange(len(keys)), firsts)
    return none


def warn_of_duplicates(response: ResponseData, likelihood: Likelihood) -> None:
    if not len(copies := used_table_numbers(response)[copied_rows(response, likelihood)]):
        return
    subject = f"the response {response.name!r}" if response.name else "`y`"
    warn(
        f"{len(copies):,} of {len(response.used_rows):,} rows ({list_rows(copies)}) are copies of earlier ones, in "
        f"{subject} and in every column of the model. The fit takes them for repeated measurements that agree exactly, "
        "which distorts the noise, the variances and all standard errors. If they come from a join, drop them.",
        code="duplicate_rows",
    )


def _predictor_keys(response: ResponseData) -> np.ndarray:
    """A hash for each used row, which is the same for rows that have the same linear predictor."""
    rows = response.used_rows
    columns = [*rows.covariates.T, rows.offset.numpy(), rows.exposure.numpy()]
    for placement in rows.placements.values():
        for part in placement.values():
            if isinstance(part, Sites):
                columns.append(part.matrix.scipy @ np.random.default_rng(0).random(part.size))
            else:
                columns += list(part.reshape(len(rows), -1).T)
    keys = np.zeros(len(rows), np.uint64)
    for column in columns:
        keys ^= (column.astype(np.float64) + 0.0).view(np.uint64)  # Adding 0 turns −0 into 0.
        for _ in range(2):
            keys = (keys ^ (keys >> np.uint64(32))) * _ODD_MULTIPLIER
    return keys
