"""Predictions and draws, mixed over one or more sets of parameters. A fit has one set, and a posterior up to 32."""

from collections.abc import Callable, Iterator, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._fitting.conditioning.predictor import PredictorPosterior
from gpmanifold._fitting.record import Record
from gpmanifold._fitting.results.outcomes import Moments
from gpmanifold._fitting.results.regressed import is_worth_regressing, regressed_moments
from gpmanifold._fitting.results.request import Request, fitted_request, read_request
from gpmanifold._inputs import list_rows, read_each, require_finite, warn
from gpmanifold._likelihoods.prediction import Prediction
from gpmanifold._model.state import State

_BATCH_ENTRIES = 2**24  # Numbers in one batch of draws: 128 MiB.
_FEWEST_IN_BATCH = 16  # Fewer columns than this make poor use of a sparse solve.


def require_whole_number(value: Any, name: str, least: int) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"`{name}` must be a whole number, {least} or more, not {value!r}.")


class Answers:
    """The work behind the methods of `Fit` and `Posterior`, which document their arguments.

    `posterior_at(k)` gives the predictor's posterior at `states[k]`. It holds a factor, so only one lives at a time.
    """

    def __init__(
        self, record: Record, states: Sequence[State], posterior_at: Callable[[int], PredictorPosterior]
    ) -> None:
        self.record, self.states, self._posterior_at = record, states, posterior_at

    def _prediction(
        self, request: Request, noise: bool, *, left_out: bool = False, check_tail: bool = False
    ) -> Prediction:
        (outcome,), (rows,) = request.outcomes, request.rows

        def posterior_at(place: int) -> PredictorPosterior:
            posterior, likelihood = self._posterior_at(place), self.states[place].likelihoods[outcome.responses[0]]
            adds_noise = noise and not left_out and likelihood.is_gaussian
            return posterior.adding(likelihood.values["noise"]) if adds_noise else posterior

        def moments_at(place: int) -> Moments:
            posterior = posterior_at(place)
            return (outcome.left_out if left_out else outcome.moments)(posterior, request.targets(posterior))

        if not left_out and len(outcome.responses) == 1 and is_worth_regressing(len(self.states), len(request)):
            moments = regressed_moments(posterior_at, len(self.states), request)
        else:
            moments = [moments_at(place) for place in range(len(self.states))]
        return outcome.prediction(self.states, moments, rows, request.scale, noise, check_tail=check_tail)

    def predict(self, x: Any, noise: bool, options: dict[str, Any]) -> Prediction:
        return self._prediction(read_request(self.record, x, noise, **options), noise, check_tail=True)

    def leave_one_out(self, response: str | None) -> Prediction:
        request = fitted_request(self.record, response)
        (outcome,), prediction = request.outcomes, self._prediction(request, True, left_out=True)
        if len(rows := np.flatnonzero(prediction.mean.isnan().numpy())):
            rows = rows if outcome.table_rows is None else np.flatnonzero(outcome.table_rows)[rows]
            warn(
                f"`leave_one_out` is NaN in {list_rows(rows)}: the other rows say nothing of a coefficient that is "
                "needed there, as for a level with one row. Scores leave those rows out."
            )
        return outcome.as_observed(prediction)

    def batches(self, request: Request, count: int) -> Iterator[tuple[Tensor, State, list[list[Tensor]]]]:
        """Joint draws of the predictors, a bounded number at a time, from torch's global random stream.

        Each batch is the numbers of its draws among all `count`, their parameters, and `request.split` of them.
        """
        places = torch.zeros(count, dtype=torch.long)
        if len(self.states) > 1:
            places = torch.randperm(len(self.states))[torch.randperm(count) % len(self.states)]
        batch_size = max(_FEWEST_IN_BATCH, _BATCH_ENTRIES // max(len(request), 1))
        for place in places.unique().tolist():
            posterior = self._posterior_at(place)
            targets = request.targets(posterior)
            for numbers in (places == place).nonzero()[:, 0].split(batch_size):
                yield numbers, posterior.state, request.split(posterior.draws(targets, len(numbers)))
            del posterior, targets  # Before the next one is built.

    def _values(self, request: Request, count: int, observe: bool) -> Iterator[tuple[Tensor, list[Tensor]]]:
        """The numbers of each batch's draws, and each outcome's values: on the request's scale, or new observations."""
        for numbers, state, etas in self.batches(request, count):
            triples = zip(request.outcomes, etas, request.rows, strict=True)
            if observe:
                yield numbers, [outcome.sample(state, own, rows) for outcome, own, rows in triples]
            elif request.scale == "response":
                yield numbers, [outcome.mean(state, own, rows) for outcome, own, rows in triples]
            else:
                yield numbers, [eta for (eta,) in etas]

    def _collect(self, request: Request, count: int, observe: bool) -> Any:
        require_whole_number(count, "count", 0)
        widths = [len(rows[0]) for rows in request.rows]
        _limits.require_dense_block(
            int(count) * sum(widths), f"{count:,} draws at {sum(widths):,} rows", "Draw fewer at a time."
        )
        results = [torch.empty(count, width, dtype=torch.float64) for width in widths]
        for numbers, values in self._values(request, count, observe):
            for result, own in zip(results, values, strict=True):
                result[numbers] = own
        return results[0] if request.names is None else dict(zip(request.names, results, strict=True))

    def sample(self, x: Any, count: int, options: dict[str, Any]) -> Any:
        return self._collect(read_request(self.record, x, False, True, **_without_noise(options)), count, observe=False)

    def simulate(self, count: int, response: Any) -> Any:
        return self._collect(fitted_request(self.record, response, may_list=True), count, observe=True)

    def excursion(self, x: Any, threshold: Any, above: bool, count: int, options: dict[str, Any]) -> Tensor:
        """Points join the set in the order of their own chances, as in Bolin and Lindgren (2015).

        That order owes nothing to the draws, so the share of draws that hold up to each point is an unbiased estimate.
        """
        request = read_request(self.record, x, **_without_noise(options))
        require_whole_number(count, "count", 1)
        if above not in (True, False):
            raise ValueError(f"`above` must be True or False, not {above!r}.")
        require_finite(levels := read_each(threshold, "threshold", len(request.rows[0][0])), "threshold")
        limits, sign = torch.tensor(levels), 1 if above else -1
        order = (sign * self._prediction(request, False).exceedance(limits)).argsort(descending=True, stable=True)
        held = torch.zeros_like(limits)
        for _, (values,) in self._values(request, count, observe=False) if len(limits) else ():
            held[order] += (sign * (values - limits) > 0)[:, order].cummin(1).values.sum(0)
        return held / count


def _without_noise(options: dict[str, Any]) -> dict[str, Any]:
    if "known_noise" in options:
        raise TypeError("There is no option ['known_noise']: draws have no noise.")
    return options
