"""Rows without which the others would be separated, such as the only catch in a level of zeros.

The other rows give such a row's trend no finite estimate. Leave-one-out does not see that, since it only takes the row
out of a normal approximation that the row itself has shaped.

Few rows need the exact test. At the mode, the scores α balance in every direction d of the coefficients: Σ αⱼ xⱼ · d is
about 0. If d raises the likelihood of all rows but one, that row's term offsets all the others, which have one sign.
Its leverage in the design with each row times |α| is then at least a half.
"""

import math

import numpy as np

from gpmanifold._fitting.record import Record
from gpmanifold._fitting.results.outcomes import outcome_named
from gpmanifold._inputs import list_rows, warn
from gpmanifold._likelihoods.prediction import Prediction
from gpmanifold._model.ranks import Ranks
from gpmanifold._model.separation import separate
from gpmanifold._model.subsets import used_table_numbers

# Below a half, since the scores of Laplace's approximation balance only nearly.
_LEAST_LEVERAGE = 0.3
_ROUNDING = 1e-6  # A row of the orthonormal design has less than this share in a direction only by rounding.


def without_separating_rows(record: Record, response: str | None, left_out: Prediction) -> Prediction:
    """The leave-one-out prediction of a response, with NaN and a warning in such rows."""
    if record.mode is None or "coefficients" in record.search.priors or record.options.distributed:
        return left_out
    data, outcome = record.data, outcome_named(record.data, response)
    numbers = np.arange(len(outcome.y)) if outcome.table_rows is None else np.flatnonzero(outcome.table_rows)
    found = []
    for index in outcome.responses:
        own, span = data.responses[index], data.stacking.spans[index]
        rows = own.log_likelihood(record.state.likelihoods[index])
        scores = rows.derivatives(record.mode[span])[0].numpy() * ~record.separation.rows[span]
        separating = _separating(own.design.numpy(), rows.saturating_side().numpy(), scores)
        found.append(used_table_numbers(own)[separating])
    if (is_new := np.isin(numbers, np.concatenate(found)) & ~left_out.mean.isnan().numpy()).any():
        warn(
            f"`leave_one_out` is NaN in {list_rows(numbers[is_new])}: the other rows give no finite estimate of a "
            "coefficient that is needed there, as when the rest of a level is all zeros. Scores leave those rows out."
        )
        left_out.mean[is_new] = left_out.variance[is_new] = math.nan
    return left_out


def _separating(design: np.ndarray, sides: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The numbers of such rows in one response."""
    found = []
    if sides.any() and design.shape[1]:
        # A row that does not saturate must also be the only such row with a share in some direction.
        is_alone = _leverages(design * (sides == 0)[:, None]) > 1 - _ROUNDING
        is_heavy = _leverages(design * np.abs(scores)[:, None]) > _LEAST_LEVERAGE
        for row in np.flatnonzero(np.where(sides == 0, is_alone, is_heavy)):
            directions = separate(np.delete(design, row, 0), np.delete(sides, row), Ranks()).directions.numpy()
            if np.linalg.norm(design[row] @ directions) > _ROUNDING * np.linalg.norm(design[row]):
                found.append(row)
    return np.array(found, dtype=int)


def _leverages(matrix: np.ndarray) -> np.ndarray:
    """The diagonal of the projection on the matrix's columns, which need not be independent."""
    left, sizes, _ = np.linalg.svd(matrix, full_matrices=False)
    return np.square(left[:, sizes > _ROUNDING * sizes.max()]).sum(1)
