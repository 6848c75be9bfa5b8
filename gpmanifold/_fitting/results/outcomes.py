"""What `response=` can name: one response, or a whole hurdle. Each turns linear predictors into observations."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpmanifold._fitting.conditioning.predictor import PredictorPosterior, Targets
from gpmanifold._likelihoods.log_likelihood import LogLikelihood
from gpmanifold._likelihoods.prediction import Prediction, as_left_out, hurdle_predictive, predictive
from gpmanifold._model.data import Data
from gpmanifold._model.responses import HURDLE_PARTS
from gpmanifold._model.rows import Rows
from gpmanifold._model.state import State

# The least share of a predictor's precision that is left without one row. Monte Carlo error could take it below 0.
_LEAST_PRECISION_LEFT = 1e-8


class Moments(NamedTuple):
    """Of an outcome's predictors at m rows: means and variances (parts, m), and the parts' covariance (m,)."""

    means: Tensor
    variances: Tensor
    covariance: Tensor

    @classmethod
    def of_one(cls, mean: Tensor, variance: Tensor) -> "Moments":
        """Those of an outcome with one part."""
        return cls(mean[None], variance[None], torch.zeros_like(mean))


class Outcome(ABC):
    """Methods take `rows` and predictors `etas` for each of its `responses`, in their order.

    Attributes:
        fitted_rows: Those at which it was observed, for each of its responses.
        y: What was observed there.
        censored: Their sides, if any were given.
        table_rows: Their mask in the user's table, if that is known.
    """

    name: str
    responses: tuple[int, ...]
    fitted_rows: list[Rows]
    y: Tensor
    censored: Tensor | None
    table_rows: np.ndarray | None

    @abstractmethod
    def moments(self, posterior: PredictorPosterior, targets: Targets) -> Moments:
        """At targets that hold the rows of its responses one after the other."""

    @abstractmethod
    def left_out(self, posterior: PredictorPosterior, targets: Targets) -> Moments:
        """At the fitted rows, which are these targets, each given all the others."""

    @abstractmethod
    def prediction(
        self,
        states: Sequence[State],
        moments: Sequence[Moments],
        rows: Sequence[Rows],
        scale: str,
        noise: bool,
        *,
        check_tail: bool = True,
    ) -> Prediction:
        """The equal mixture over some sets of parameters. `check_tail` warns of a mean that a far tail rules."""

    @abstractmethod
    def mean(self, state: State, etas: Sequence[Tensor], rows: Sequence[Rows]) -> Tensor:
        """The mean of y given the predictors."""

    @abstractmethod
    def sample(self, state: State, etas: Sequence[Tensor], rows: Sequence[Rows]) -> Tensor:
        """New observations given the predictors, from torch's global random stream."""

    @abstractmethod
    def log_density(self, state: State, etas: Sequence[Tensor]) -> Tensor:
        """That of `y` given the predictors at the fitted rows."""

    def as_observed(self, prediction: Prediction) -> Prediction:
        """A prediction at the fitted rows, whose scores then take `y` as the fit did."""
        return as_left_out(prediction, self.table_rows, None if self.censored is None else (self.censored, self.y))

    def is_discrete(self, state: State) -> bool:
        return state.likelihoods[self.responses[-1]].discrete


class Single(Outcome):
    """One response. As a part of a hurdle, the positive one is observed in the rows above 0."""

    def __init__(self, data: Data, index: int) -> None:
        self._index, self._response, self._span = index, data.responses[index], data.stacking.spans[index]
        self.name, self.responses, self.fitted_rows = self._response.name, (index,), [self._response.used_rows]
        self.y, self.table_rows = self._response.observations.y, self._response.table_rows
        self.censored = self._response.at_used(self._response.censored)
        if self.table_rows is not None:
            numbers = self._response.at_used(np.flatnonzero(self.table_rows))
            self.table_rows = np.isin(np.arange(len(self.table_rows)), numbers)

    def moments(self, posterior: PredictorPosterior, targets: Targets) -> Moments:
        mean, variance = posterior.moments(targets)
        return Moments.of_one(mean, variance)

    def left_out(self, posterior: PredictorPosterior, targets: Targets) -> Moments:
        mean, variance = (part[self._span] for part in posterior.left_out())
        return Moments.of_one(mean, variance)

    def prediction(
        self,
        states: Sequence[State],
        moments: Sequence[Moments],
        rows: Sequence[Rows],
        scale: str,
        noise: bool,
        *,
        check_tail: bool = True,
    ) -> Prediction:
        likelihoods, (own,) = [state.likelihoods[self._index] for state in states], rows
        means, variances = torch.cat([each.means for each in moments]), torch.cat([each.variances for each in moments])
        variances = variances + own.known_noise if noise else variances
        return predictive(
            likelihoods,
            means,
            variances,
            scale=scale,
            noise=noise,
            exposure=own.exposure,
            trials=own.trials,
            check_tail=check_tail,
        )

    def mean(self, state: State, etas: Sequence[Tensor], rows: Sequence[Rows]) -> Tensor:
        return state.likelihoods[self._index].mean(etas[0], rows[0].exposure, rows[0].trials)

    def sample(self, state: State, etas: Sequence[Tensor], rows: Sequence[Rows]) -> Tensor:
        y, known = state.likelihoods[self._index].sample(etas[0], rows[0].exposure, rows[0].trials), rows[0].known_noise
        return y + known.sqrt() * torch.randn_like(y) if known.any() else y

    def log_likelihood(self, state: State) -> LogLikelihood:
        return self._response.log_likelihood(state.likelihoods[self._index])

    def log_density(self, state: State, etas: Sequence[Tensor]) -> Tensor:
        return self.log_likelihood(state).log_density(etas[0])


class WholeHurdle(Outcome):
    """The product of a presence, which is 0 or 1, and a positive value."""

    def __init__(self, data: Data, name: str) -> None:
        self.name, self.responses = name, data.hurdles[name]
        self._presence, self._positive = (Single(data, index) for index in self.responses)
        presence, positive = (data.responses[index] for index in self.responses)
        self.fitted_rows, self.y, self.table_rows = [presence.rows, positive.rows], positive.y, positive.table_rows
        self._spans = [data.stacking.spans[index] for index in self.responses]
        # Those that the positive part uses. A count of "at least 1" is not among them, since it says only presence.
        self._positive_rows = positive.at_used(torch.arange(len(self.y)))
        self.censored = None
        if positive.censored is not None:
            self.censored = (self.y > 0).double()
            self.censored[self._positive_rows] = positive.censored[self._positive_rows]

    def moments(self, posterior: PredictorPosterior, targets: Targets) -> Moments:
        count, (means, variances) = len(targets.offset) // 2, posterior.moments(targets)
        covariance = posterior.cross(targets.at(slice(count)), targets.at(slice(count, 2 * count)))
        return Moments(means.reshape(2, count), variances.reshape(2, count), covariance)

    def left_out(self, posterior: PredictorPosterior, targets: Targets) -> Moments:
        """A row of the table is up to two stacked rows, which are taken out one after the other.

        Taking one out changes the normal of its own predictor by a known factor. The other predictor follows by its
        regression on that one, which the removal leaves as it is.
        """
        given, (alone_means, alone_variances) = self.moments(posterior, targets), posterior.left_out()
        means, variances, covariance = (part.clone() for part in given)
        for part, rows in ((1, self._positive_rows), (0, slice(None))):
            other, mean, variance = 1 - part, means[part, rows], variances[part, rows]
            alone_mean, alone_variance = alone_means[self._spans[part]], alone_variances[self._spans[part]]
            given_mean, given_variance = given.means[part, rows], given.variances[part, rows]
            # A part with no terms and no coefficients has a predictor that is known, and that no row changes.
            is_known = given_variance <= 0
            precision = torch.where(is_known, 0, 1 / given_variance - 1 / alone_variance)
            score = torch.where(
                is_known, 0, (given_mean - mean) / given_variance - (alone_mean - mean) / alone_variance
            )
            new_variance = variance / (1 - precision * variance).clamp_min(_LEAST_PRECISION_LEFT)
            new_mean = mean - new_variance * score
            slope = torch.where(is_known, 0, covariance[rows] / variance)
            means[other, rows] += slope * (new_mean - mean)
            variances[other, rows] += slope.square() * (new_variance - variance)
            means[part, rows], variances[part, rows], covariance[rows] = new_mean, new_variance, slope * new_variance
        return Moments(means, variances, covariance)

    def prediction(
        self,
        states: Sequence[State],
        moments: Sequence[Moments],
        rows: Sequence[Rows],
        scale: str,
        noise: bool,
        *,
        check_tail: bool = True,
    ) -> Prediction:
        presence, positive = ([state.likelihoods[index] for state in states] for index in self.responses)
        means, variances = (torch.stack([each[part] for each in moments], 1) for part in (0, 1))
        covariance = torch.stack([each.covariance for each in moments])
        return hurdle_predictive(
            presence,
            positive,
            means,
            variances,
            covariance,
            noise=noise,
            exposure=rows[1].exposure,
            check_tail=check_tail,
        )

    def mean(self, state: State, etas: Sequence[Tensor], rows: Sequence[Rows]) -> Tensor:
        mean = self._presence.mean(state, etas[:1], rows[:1]) * self._positive.mean(state, etas[1:], rows[1:])
        # Without exposure nothing is seen, though a truncated count would still be 1.
        return torch.where(rows[1].exposure > 0, mean, 0)

    def sample(self, state: State, etas: Sequence[Tensor], rows: Sequence[Rows]) -> Tensor:
        is_present = (self._presence.sample(state, etas[:1], rows[:1]) > 0) & (rows[1].exposure > 0)
        return torch.where(is_present, self._positive.sample(state, etas[1:], rows[1:]), 0)

    def log_density(self, state: State, etas: Sequence[Tensor]) -> Tensor:
        densities = self._presence.log_density(state, etas[:1])
        densities[..., self._positive_rows] += self._positive.log_density(state, [etas[1][..., self._positive_rows]])
        return densities


def whole_outcomes(data: Data) -> list[Outcome]:
    """One for each response that the user stated: a hurdle counts once."""
    hurdle_of = {index: name for name, parts in data.hurdles.items() for index in parts}
    return [
        WholeHurdle(data, hurdle_of[index]) if index in hurdle_of else Single(data, index)
        for index in range(len(data.responses))
        if index not in hurdle_of or index == data.hurdles[hurdle_of[index]][0]
    ]


def outcome_named(data: Data, name: Any) -> Outcome:
    """The outcome that `response=` names. None is allowed if the user stated only one."""
    if name is None and len(outcomes := whole_outcomes(data)) == 1:
        return outcomes[0]
    names = [each.name for each in data.responses]
    if isinstance(name, str) and name and name in (*data.hurdles, *names):
        return WholeHurdle(data, name) if name in data.hurdles else Single(data, names.index(name))
    # The parts of a model's only hurdle answer to their short names too.
    if isinstance(name, str) and name in HURDLE_PARTS and len(data.hurdles) == 1:
        (parts,) = data.hurdles.values()
        return Single(data, parts[HURDLE_PARTS.index(name)])
    if not (known := [each for each in (*data.hurdles, *names) if each]):
        raise ValueError(f"`response` is {name!r}, but this fit has only one response. Leave it out.")
    raise ValueError(f"`response` must name one of this fit's responses, {known}, not {name!r}.")
