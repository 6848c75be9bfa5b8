"""The rows at which a fit is asked to predict or to draw, read as the fitted ones were."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from gpmanifold._fitting.conditioning.predictor import PredictorPosterior, Targets
from gpmanifold._fitting.record import Record
from gpmanifold._fitting.results.outcomes import Outcome, outcome_named
from gpmanifold._inputs import require_choice, warn
from gpmanifold._model.data import Data, ResponseData
from gpmanifold._model.rows import ROW_OPTIONS, Points, Rows
from gpmanifold._model.stacking import Stacking
from gpmanifold._tables.encoding import in_fitted_order
from gpmanifold._tables.table import Table


class Request:
    """Some outcomes, each at some rows. The rows of all their responses are stacked, so that draws are joint.

    Attributes:
        rows: For each outcome, those of each of its responses.
        names: The user's, if they asked for a list of responses, and so get a dict.
    """

    def __init__(
        self,
        data: Data,
        outcomes: Sequence[Outcome],
        rows: Sequence[Sequence[Rows]],
        *,
        scale: str = "response",
        with_trend: bool = True,
        names: list[str] | None = None,
    ) -> None:
        self.outcomes, self.rows, self.scale, self.names = outcomes, rows, scale, names
        parts = [
            pair
            for outcome, own in zip(outcomes, rows, strict=True)
            for pair in zip(outcome.responses, own, strict=True)
        ]
        self._is_fitted = parts == [(index, each.used_rows) for index, each in enumerate(data.responses)]
        self._stacking = Stacking(data.terms, parts)
        self._offset = torch.cat([own.offset for _, own in parts])
        self._design = data.design if self._is_fitted else data.design.new_zeros(len(self), data.design.shape[1])
        for span, (index, own) in zip(self._stacking.spans, [] if self._is_fitted else parts, strict=False):
            trend = data.responses[index].trend
            design = trend.design(own.covariates) if with_trend else trend.slopes_design(own.covariates)
            self._design[span, data.coefficient_spans[index]] = design

    def __len__(self) -> int:
        """The number of stacked rows."""
        return self._stacking.count

    def targets(self, posterior: PredictorPosterior) -> Targets:
        """For this posterior's parameters, on which the loadings and the sites of new times depend."""
        if self._is_fitted:
            return posterior.observed
        return Targets(*self._stacking.targets(posterior.state, posterior.system.prior), self._design, self._offset)

    def split(self, stacked: Tensor) -> list[list[Tensor]]:
        """From values (..., stacked rows), those of each response of each outcome."""
        parts = iter(stacked[..., span] for span in self._stacking.spans)
        return [[next(parts) for _ in outcome.responses] for outcome in self.outcomes]


def _outcomes(data: Data, response: Any, may_list: bool) -> tuple[list[Outcome], list[str] | None]:
    """The outcomes that `response` names, and their names if it is a list."""
    if not isinstance(response, list | tuple):
        return [outcome_named(data, response)], None
    if not may_list:
        raise ValueError("`response` must be one name here. Only `sample`, `simulate` and `total` take a list.")
    if not response or not all(isinstance(name, str) for name in response) or len(set(response)) < len(response):
        raise ValueError(f"`response` must list one or more different names, not {response!r}.")
    return [outcome_named(data, name) for name in response], list(response)


def fitted_request(record: Record, response: Any, *, may_list: bool = False) -> Request:
    """The rows at which the outcomes were observed."""
    outcomes, names = _outcomes(record.data, response, may_list)
    return Request(record.data, outcomes, [each.fitted_rows for each in outcomes], names=names)


def read_request(
    record: Record,
    x: Any,
    noise: bool = False,
    may_list: bool = False,
    /,
    *,
    response: Any = None,
    covariates: Any = None,
    terms: Any = None,
    without: Any = None,
    scale: str = "link",
    **given: Any,
) -> Request:
    """From the arguments of `predict` or `sample`. `noise` says that new observations will be predicted."""
    if unknown := sorted(given.keys() - set(ROW_OPTIONS)):
        raise TypeError(f"There is no option {unknown}. See `Fit.predict` and `Fit.sample` for those that there are.")
    require_choice(scale, "scale", ("link", "response"))
    data, (outcomes, names) = record.data, _outcomes(record.data, response, may_list)
    if terms is not None and scale == "response":
        raise ValueError(
            '`terms` gives a part of the linear predictor, which has no scale="response". To leave terms out of a map, '
            "use `without`."
        )
    for outcome in outcomes:
        if scale == "link" and len(outcome.responses) > 1:
            parts = " or ".join(repr(data.responses[index].name) for index in outcome.responses)
            raise ValueError(f'A hurdle has two linear predictors. Pass scale="response", or `response` as {parts}.')
    chosen = _chosen_terms(data, outcomes, terms, without)
    table = Points(in_fitted_order(x, data.coordinates)) if data.is_bare else Table(x)
    rows = []
    shares = _shared_out(record, outcomes, given | {"covariates": covariates})
    for outcome, own_given in zip(outcomes, shares, strict=True):
        own_covariates = own_given.get("covariates")
        own = []
        for index in outcome.responses:
            # The values that are given for a whole hurdle are those of its positive part, which comes last.
            of_response, values = data.responses[index], own_given if index == outcome.responses[-1] else {}
            _require_columns(table, data, of_response, chosen, terms is None and own_covariates is None)
            options, likelihood = of_response.reader.row_options(table, values), record.state.likelihoods[index]
            _warn_of_missing(of_response, options, noise, terms is None)
            reading = {"chosen": chosen, "with_trend": terms is None}
            own.append(of_response.reader.read(table, data.terms, likelihood, own_covariates, options, **reading))  # type: ignore[arg-type]
        rows.append(own)
    return Request(data, outcomes, rows, scale=scale, with_trend=terms is None, names=names)


def _shared_out(record: Record, outcomes: list[Outcome], given: dict[str, Any]) -> list[dict[str, Any]]:
    """The options for each outcome. Those that only some outcomes can take go to those alone, if there are any."""
    likelihoods = [record.state.likelihoods[outcome.responses[-1]] for outcome in outcomes]
    takers = {
        "covariates": [
            bool(record.data.responses[outcome.responses[-1]].reader.encoding.names) for outcome in outcomes
        ],
        "exposure": [likelihood.link_function.takes_exposure for likelihood in likelihoods],
        "trials": [likelihood.takes_trials for likelihood in likelihoods],
    }
    shares = [dict(given) for _ in outcomes]
    for name, takes in takers.items():
        for share, does_take in zip(shares, takes, strict=True):
            if any(takes) and not does_take:
                share.pop(name, None)
    return shares


def _chosen_terms(data: Data, outcomes: list[Outcome], terms: Any, without: Any) -> list[int]:
    """The indices of the terms to sum. The copies in a hurdle answer to their own names, and to the user's."""
    own = sorted(
        {term for outcome in outcomes for index in outcome.responses for term in data.responses[index].reader.terms}
    )
    if terms is not None and without is not None:
        raise ValueError(
            "Pass `terms`, for some terms alone, or `without`, for the trend and all the others; not both."
        )
    if terms is None and without is None:
        return own
    argument, names = ("terms", terms) if without is None else ("without", without)
    names = [names] if isinstance(names, str) else list(names)
    # A term that the response lacks is already left out, but cannot be predicted alone.
    allowed = own if without is None else range(len(data.terms))
    known = [name for term in allowed for name in (data.terms[term].given_name, data.terms[term].name) if name]
    if not all(name in known for name in names) or (data.is_bare and not known):
        whose = "this fit's" if len(data.responses) == 1 or without is not None else "this response's"
        there_are = list(dict.fromkeys(known)) or "unnamed. Fit a dict of terms"
        raise ValueError(f"`{argument}` names {names}, but {whose} terms are {there_are}.")
    if without is None and not names:
        warn("`terms=[]` is a sum of no terms, which is 0. For the trend alone, name all the terms in `without`.")
    return [
        term
        for term in own
        if bool({data.terms[term].given_name, data.terms[term].name} & set(names)) == (without is None)
    ]


def _require_columns(
    table: Table, data: Data, response: ResponseData, chosen: list[int], with_covariates: bool
) -> None:
    needed = [column for term in response.reader.terms if term in chosen for column in data.terms[term].columns]
    needed += (with_covariates and not data.is_bare and response.reader.encoding.columns) or []
    if absent := [column for column in dict.fromkeys(needed) if column not in table]:
        raise ValueError(
            f"`x` has no column {' or '.join(map(repr, absent))}. Its columns are {table.names}. Add the values to "
            "predict for: one that is the same in all rows will do, and a group or time may be new. Or leave a term "
            "out, by `without`."
        )


def _warn_of_missing(response: ResponseData, options: dict[str, Any], noise: bool, with_trend: bool) -> None:
    """The fit cannot find values in a new table unless it was given their column's name."""
    rows = response.rows
    lacking = {name for name, values in options.items() if values is None and name not in response.reader.columns}
    if with_trend and "offset" in lacking and rows.offset.any():
        warn("The fit had an `offset`, but this prediction has none. Pass `offset` here too, or `offset=0`.")
    for name in ("exposure", "trials"):
        if noise and name in lacking and (getattr(rows, name) != 1).any():
            warn(f"The fit had `{name}`, but these new observations have 1. Pass `{name}` here too, or `{name}=1`.")
    if noise and options["known_noise"] is None and rows.known_noise.any():
        warn("The fit had `known_noise`, but this prediction adds only the fitted noise. Pass `known_noise` here too.")
