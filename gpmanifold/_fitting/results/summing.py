"""Sums of a response over the rows of a table. Draws are summed as they are made, a bounded number at a time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._fitting.conditioning.predictor import PredictorPosterior, Targets
from gpmanifold._fitting.record import Record
from gpmanifold._fitting.results.answers import require_whole_number
from gpmanifold._fitting.results.outcomes import Outcome, outcome_named
from gpmanifold._fitting.results.request import Request, read_request
from gpmanifold._fitting.results.total import Total, label_text
from gpmanifold._inputs import read_each, refuse_rows, require_finite, warn
from gpmanifold._likelihoods.far_tail import warn_of_far_tail
from gpmanifold._model.rows import Rows
from gpmanifold._model.state import State
from gpmanifold._tables.levels import Levels
from gpmanifold._tables.table import Table, count_points, is_table, warn_of_other_order

_BATCH_ENTRIES = 2**23  # Numbers in one batch of draws: 64 MiB, of which a few copies live at once.
_FEWEST_IN_BATCH = 8  # Fewer columns than this make poor use of a sparse solve.
# The rows whose moments are found together. Each takes some hundred numbers where there is a sparse factor, or a lone
# field whose vertices the rows share. Otherwise it takes its covariance with every observation, several times over.
_ROWS_AT_ONCE, _DENSE_ROWS_AT_ONCE = 2**17, 2**12


class _Sums(NamedTuple):
    """How the rows are summed.

    Attributes:
        by: The names of the labels' columns.
        matrix: (labels, rows), with each row's area at its label.
        averaged: The same times the values of `average`, if there are any.
    """

    labels: list[Any]
    by: list[str]
    area: Tensor
    matrix: sparse.csr_array
    averaged: sparse.csr_array | None

    def of(self, values: Tensor) -> Tensor:
        """From values (draws, rows), the sums (draws, labels). Under them lie those with `averaged`, if it is there."""
        columns = values.T.numpy()
        matrices = [self.matrix] if self.averaged is None else [self.matrix, self.averaged]
        return torch.from_numpy(np.stack([(matrix @ columns).T for matrix in matrices]))


def _table(x: Any, argument: str) -> Table:
    if not is_table(x):
        raise ValueError(f"`{argument}` names a column, but `x` is not a table. Pass its values.")
    return Table(x)


def _numbers(x: Any, value: Any, argument: str, count: int) -> np.ndarray:
    """One finite number for each row, from a number, a column's name or values."""
    warn_of_other_order(value, argument, x)
    numbers = read_each(_table(x, argument).numbers(value) if isinstance(value, str) else value, argument, count)
    require_finite(numbers, argument)
    return numbers


def _labels(x: Any, by: Any, count: int) -> tuple[list[Any], list[str], np.ndarray]:
    """The sorted labels, the names of their columns, and each row's place among them."""
    if by is None:
        return ["all"], ["label"], np.zeros(count, int)
    names = [by] if isinstance(by, str) else by
    is_text = isinstance(names, list | tuple) and len(names) > 0 and all(isinstance(name, str) for name in names)
    # One text for each row is a column of labels, unless it consists of names.
    if isinstance(by, str) or (is_text and is_table(x) and (len(by) != count or all(name in Table(x) for name in by))):
        table = _table(x, "by").select(names)
        columns = {name: table.labels(name) for name in table.names}
    else:
        warn_of_other_order(by, "by", x)
        if isinstance(by, int | float) or count_points(by) != count:
            raise ValueError(f"`by` must name columns of `x`, or have one label for each of its {count} rows.")
        columns = {"label": Table({"label": by}, "by").labels("label")}
    levels = [Levels.of(column, "by") for column in columns.values()]
    codes = [own.codes(column) for own, column in zip(levels, columns.values(), strict=True)]
    if len(levels) == 1:
        return list(levels[0].keys), list(columns), codes[0]
    found, places = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    labels = [tuple(own.keys[code] for own, code in zip(levels, row, strict=True)) for row in found]
    return labels, list(columns), places.ravel()


def _read_sums(x: Any, area: Any, by: Any, average: Any, count: int) -> _Sums:
    if not count:
        raise ValueError("`x` has no rows to sum.")
    areas, (labels, names, places) = _numbers(x, area, "area", count), _labels(x, by, count)
    refuse_rows(areas < 0, "`area` is negative", "For a difference, give `by` and subtract the columns of `draws`.")

    def by_label(factors: np.ndarray) -> sparse.csr_array:
        rows = np.flatnonzero(factors)  # A row without any area adds nothing, even if its mean has overflowed.
        return sparse.csr_array((factors[rows], (places[rows], rows)), shape=(len(labels), count))

    matrix = by_label(areas)
    if average is not None and len(empty := np.flatnonzero(np.diff(matrix.indptr) == 0)):
        raise ValueError(
            f"`area` is 0 in all the rows of {label_text(labels[empty[0]])!r}, which so have no `average`. Remove them."
        )
    averaged = None if average is None else by_label(areas * _numbers(x, average, "average", count))
    return _Sums(labels, names, torch.from_numpy(areas), matrix, averaged)


def _read_request(record: Record, x: Any, options: dict[str, Any]) -> Request:
    """As for `sample`, but on the response scale by default, and without the table's own exposure."""
    if "known_noise" in options:
        raise TypeError("There is no option ['known_noise']: a total has no noise.")
    names = options.get("response")
    outcomes = [outcome_named(record.data, name) for name in (names if isinstance(names, list | tuple) else [names])]
    has_column = any("exposure" in record.data.responses[each.responses[-1]].reader.columns for each in outcomes)
    if has_column and options.get("exposure") is None:
        options = options | {"exposure": 1.0}
    return read_request(record, x, False, True, **{"scale": "response"} | options)


class _RowMeans:
    """One outcome's mean in each row, gathered over equally likely sets of parameters."""

    def __init__(self, outcome: Outcome, rows: Sequence[Rows], start: int, scale: str) -> None:
        """`start` is the first of the outcome's stacked rows."""
        self._outcome, self._start, self._scale = outcome, start, scale
        self._rows = [replace(own, placements={}) for own in rows]  # The targets stand for those.
        self._states: list[State] = []
        # Sums over the sets: of the mean, of the last predictor's mean, and of the chance of presence at its median.
        self._mean, self._centre, self._chance = torch.zeros(3, len(rows[0]), dtype=torch.float64)
        self._log_exponential = torch.full_like(self._mean, -math.inf)  # The log of the sum of E exp(η).

    def add(self, posterior: PredictorPosterior, targets: Targets) -> None:
        self._states.append(posterior.state)
        count, parts = len(self._mean), len(self._rows)
        prior = posterior.system.prior
        is_light = posterior.system.degrees or (len(prior.terms) == 1 and prior.copies == 1)
        most = _ROWS_AT_ONCE if is_light else _DENSE_ROWS_AT_ONCE
        for numbers in np.array_split(np.arange(count), math.ceil(count / most)):
            stacked = np.concatenate([self._start + part * count + numbers for part in range(parts)])
            own = targets if len(stacked) == len(targets.offset) else targets.at(stacked)
            moments, rows = self._outcome.moments(posterior, own), [each.at(numbers) for each in self._rows]
            self._mean[numbers] += self._outcome.prediction(
                [posterior.state], [moments], rows, self._scale, False, check_tail=False
            ).mean
            self._centre[numbers] += moments.means[-1]
            self._chance[numbers] += 1.0 if parts == 1 else moments.means[0].sigmoid()
            log_exponential = moments.means[-1] + moments.variances[-1] / 2
            self._log_exponential[numbers] = self._log_exponential[numbers].logaddexp(log_exponential)

    @property
    def mean(self) -> Tensor:
        return self._mean / len(self._states)

    def warn_of_far_tail(self, area: Tensor) -> None:
        """One normal stands for the mixture of the predictors. It has the same mean of η, and of exp(η)."""
        if self._scale == "response":
            count, likelihood = len(self._states), self._states[0].likelihoods[self._outcome.responses[-1]]
            centre, size = self._centre / count, area * self._rows[-1].exposure * self._chance / count
            warn_of_far_tail(likelihood, centre, 2 * (self._log_exponential - math.log(count) - centre), size)


def total_of(
    record: Record,
    states: Sequence[State],
    posterior_at: Callable[[int], PredictorPosterior],
    x: Any,
    *,
    area: Any,
    by: Any,
    average: Any,
    draws: int,
    seed: int,
    options: dict[str, Any],
) -> Any:
    """What `Fit.total` returns, mixed over these sets of parameters. The first three arguments are as for `Answers`."""
    require_whole_number(draws, "draws", 2)
    require_whole_number(seed, "seed", 0)
    request = _read_request(record, x, options)
    count = len(request.rows[0][0])
    sums, outcomes = _read_sums(x, area, by, average, count), list(zip(request.outcomes, request.rows, strict=True))
    shape = len(outcomes), 1 + (average is not None), int(draws), len(sums.labels)
    _limits.require_dense_block(math.prod(shape), f"{draws:,} draws of {shape[-1]:,} totals", "Ask for fewer `draws`.")
    starts = np.cumsum([0] + [count * len(rows) for _, rows in outcomes])
    row_means = [_RowMeans(*pair, start, request.scale) for pair, start in zip(outcomes, starts, strict=False)]

    generator, drawn = torch.Generator().manual_seed(int(seed)), torch.empty(shape, dtype=torch.float64)
    places = torch.randperm(len(states), generator=generator)[torch.randperm(draws, generator=generator) % len(states)]
    for place, state in enumerate(states):
        posterior = posterior_at(place)
        targets = request.targets(posterior)
        for each in row_means:
            each.add(posterior, targets)
        draw = posterior.sampler(targets, generator)
        for numbers in (places == place).nonzero()[:, 0].split(max(_FEWEST_IN_BATCH, _BATCH_ENTRIES // len(request))):
            for own, (outcome, rows), etas in zip(drawn, outcomes, request.split(draw(len(numbers))), strict=True):
                own[:, numbers] = sums.of(etas[0] if request.scale == "link" else outcome.mean(state, etas, rows))
        del posterior, targets, draw  # Before the next one is built.

    totals = []
    for (outcome, _), means, own in zip(outcomes, row_means, drawn, strict=True):
        means.warn_of_far_tail(sums.area)
        if average is None:
            mean, values = sums.of(means.mean[None])[0, 0], own[0].clone()
        else:
            values = _weighted_means(*own)
            mean = values.mean(0)
        totals.append(Total(sums.labels, mean, values, sums.by, _quantity(outcome.name, average)))
    return totals[0] if request.names is None else dict(zip(request.names, totals, strict=True))


def _weighted_means(weights: Tensor, weighted: Tensor) -> Tensor:
    if (weights <= 0).any():
        warn(
            "`average` is weighted by the response, whose total is not positive in some draws, so the result means "
            "little. Fit a likelihood with a positive mean, such as the Tweedie."
        )
    return weighted / weights


def _quantity(response: str, average: Any) -> str:
    if average is None:
        return f"total of {response}" if response else "total"
    return f"average {average}" if isinstance(average, str) else "average"
