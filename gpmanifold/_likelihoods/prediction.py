"""Predictions, and the checks that are made on them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from gpmanifold._inputs import (
    as_array,
    as_tensor,
    list_rows,
    read_column,
    read_probability,
    require_choice,
    tail_of,
    warn,
)
from gpmanifold._likelihoods.continuous import Gaussian
from gpmanifold._likelihoods.far_tail import warn_of_far_tail
from gpmanifold._likelihoods.hurdle import log_expected_chance
from gpmanifold._likelihoods.joined import rebuild_mixture
from gpmanifold._likelihoods.likelihood import Likelihood, round_counts
from gpmanifold._likelihoods.links import LINKS, LOGIT
from gpmanifold._likelihoods.mixture import LEAST_PROBABILITY, Mixture
from gpmanifold._likelihoods.special import normal_log_density

# Values whose median distance from the predictor is more than this many standard deviations are on another scale.
_IMPLAUSIBLE_SCORE = 5


@dataclass(frozen=True)
class _Normal:
    """A normal distribution at each point, with the methods of a `Mixture` in closed form."""

    mean: Tensor
    stddev: Tensor

    def quantile(self, probability: float) -> Tensor:
        return self.mean + ndtri(torch.tensor(probability, dtype=torch.float64)) * self.stddev

    def normal_scores(self, y: Tensor, uniform: Tensor | None = None) -> Tensor:
        return (y - self.mean) / self.stddev.clamp_min(1e-300)

    def survival(self, values: Tensor) -> Tensor:
        return ndtr(-self.normal_scores(values))

    def tails(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return self.survival(y), self.survival(y)

    def covers(self, y: Tensor, tail: float) -> Tensor:
        return (y >= self.quantile(tail)) & (y <= self.quantile(1 - tail))

    def log_density(self, y: Tensor) -> Tensor:
        return normal_log_density(self.normal_scores(y)) - self.stddev.clamp_min(1e-300).log()

    def crps(self, y: Tensor) -> float:
        z = self.normal_scores(y)
        spread = 2 * normal_log_density(z).exp() - 1 / math.sqrt(math.pi)
        return ((y - self.mean) * (2 * ndtr(z) - 1) + self.stddev * spread).nanmean().item()


class Prediction:
    """A predictive distribution at each of m points, with scores that compare it with observed values.

    `Fit.predict` returns one. It is normal on the link scale, and on the response scale it is the distribution that the
    likelihood implies. To score a GPyTorch posterior `p`, build a normal one: `Prediction(p.mean, p.variance)`.

    Scores skip the rows where `y` or the prediction is NaN. For the result of `leave_one_out` or `cross_validate`, `y`
    may also be the table's whole column, with the rows that were not fitted. If such a `y` holds the limit of a
    censored row, `log_score` and `quantile_residuals` use the probability beyond that limit, and the other scores skip
    the row with a warning.

    Args:
        mean: The means of m normal distributions.
        variance: The variances of those distributions.

    Attributes:
        mean: The mean at each point, float64 (m,).
        variance: The variance at each point, float64 (m,).

    Examples:
        >>> prediction = gm.Prediction([0.0, 10.0], [1.0, 4.0])
        >>> lower, upper = prediction.interval(level=0.95)
        >>> upper.numpy().round(2).tolist()
        [1.96, 13.92]
        >>> prediction.rmse([3.0, 7.0]), prediction.coverage([3.0, 7.0])
        (3.0, 0.5)
    """

    _mixture: Mixture | None = None
    _is_left_out = False  # It is of the fitted rows, which are without those where y was NaN.
    _fitted_rows: Tensor | None = None  # The mask of those rows in the table, if it is known.
    _censoring: tuple[Tensor, Tensor] | None = None  # The sides and the values of those rows, if any is censored.
    _is_of_rates = False  # The data are counts, but it is not of new counts.
    _link: str | None = None  # The name of the link, if this is of a predictor that is not in the units of y.

    def __init__(self, mean: Any, variance: Any) -> None:
        count = as_tensor(mean, "mean").numel()
        self.mean = torch.from_numpy(read_column(mean, "mean", count))
        self.variance = torch.from_numpy(read_column(variance, "variance", count))

    @property
    def stddev(self) -> Tensor:
        """The standard deviation at each point, (m,)."""
        return self.variance.sqrt()

    @property
    def _distribution(self) -> Mixture | _Normal:
        return self._mixture or _Normal(self.mean, self.stddev)

    @property
    def _is_missing(self) -> Tensor:
        """The rows that have no prediction, as when a fold holds all of a level's rows."""
        return self.mean.isnan() | self.variance.isnan()

    def quantile(self, probability: float) -> Tensor:
        """Returns a quantile at each point, (m,): the least value q with P(value ≤ q) ≥ `probability`.

        Args:
            probability: One number strictly between 0 and 1. The median is at 0.5.
        """
        return torch.where(self._is_missing, math.nan, self._distribution.quantile(read_probability(probability)))

    def interval(self, *, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Returns the lower and the upper ends of the central interval at each point, as two tensors (m,).

        Args:
            level: The probability that each interval holds. An interval for a count holds at least this probability.
        """
        return self.quantile(tail_of(level)), self.quantile(1 - tail_of(level))

    def exceedance(self, threshold: Any) -> Tensor:
        """Returns the probability of a value above `threshold` at each point by itself, (m,).

        `Fit.excursion` gives the probability for many points together.

        Args:
            threshold: One number, or one for each point.
        """
        values = as_tensor(threshold, "threshold").cpu()
        if values.shape == (len(self.mean), 1):
            values = values[:, 0]
        if values.ndim and values.shape[-1] != 1 and len(self.mean) not in (1, values.shape[-1]):
            raise ValueError(
                f"`threshold` needs one value, or one for each of the {len(self.mean)} points, not shape "
                f"{tuple(values.shape)}."
            )
        return torch.where(self._is_missing, math.nan, self._distribution.survival(values))

    def rmse(self, y: Any) -> float:
        """Returns the root mean square difference between `mean` and `y`, as a float.

        Args:
            y: The observed values, (m,).
        """
        y = self._without_limits(self._read(y), "rmse")
        self._refuse_proportions(y, needs_counts=False)
        if self._link is not None:  # A mean on the response scale may be scored against counts.
            self._warn_of_wrong_scale(y)
        return (y - self.mean).square().nanmean().sqrt().item()

    def crps(self, y: Any) -> float:
        """Returns the continuous ranked probability score, averaged over the points, in the units of `y`.

        Lower is better. Unless the prediction is normal, the score is computed by quadrature, to about 0.1%.

        Args:
            y: The observed values, (m,).
        """
        return self._distribution.crps(self._without_limits(self._observed(y), "crps"))

    def log_score(self, y: Any) -> float:
        """Returns minus the log density at `y`, averaged over the points. Lower is better.

        For a count, the probability takes the place of the density.

        Args:
            y: The observed values, (m,).
        """
        y = self._observed(y)
        logs = self._distribution.log_density(y)
        if (sides := self._sides(y)).any():
            least, most = self._beyond_limits(y, sides)
            logs = torch.where(sides == 0, logs, (most - least).clamp_min(LEAST_PROBABILITY).log())
        return -logs.nanmean().item()

    def coverage(self, y: Any, *, level: float = 0.95) -> float:
        """Returns the share of the values of `y` that lie inside `interval`, from 0 to 1.

        Args:
            y: The observed values, (m,).
            level: The probability that each interval holds, between 0 and 1.
        """
        y = self._without_limits(self._observed(y), "coverage")
        return self._distribution.covers(y, tail_of(level))[~y.isnan()].double().mean().item()

    def quantile_residuals(self, y: Any, *, seed: int = 0) -> Tensor:
        """Returns the quantile residuals of `y`, (m,), which are standard normal if the predictions are right.

        A residual is Φ⁻¹(F(y)), where F is the predicted distribution function and Φ is the standard normal one. Where
        F jumps, as at a count, and for a censored value, F(y) is drawn uniformly from its possible values. Unless the
        prediction is normal, residuals are cut off at about ±8.

        Args:
            y: The observed values, (m,).
            seed: The seed of those uniform draws.
        """
        # A stream of its own: data that were simulated from the same seed must not line up with it.
        uniform = torch.from_numpy(np.random.default_rng(seed).spawn(1)[0].random(len(self.mean)))
        y = self._observed(y)
        scores = self._distribution.normal_scores(y, uniform)
        if (sides := self._sides(y)).any():
            survival = torch.lerp(*self._beyond_limits(y, sides), uniform)
            scores = torch.where(sides == 0, scores, -ndtri(survival.clamp(LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)))
        return scores

    def _sides(self, y: Tensor) -> Tensor:
        """−1 or 1 where `y` is the limit at which the fitted row was censored. Any other `y` is a value, and has 0."""
        if self._censoring is None:
            return torch.zeros_like(y)
        sides, limits = self._censoring
        return torch.where(torch.isclose(y, limits, rtol=1e-6, atol=0), sides, 0)

    def _beyond_limits(self, y: Tensor, sides: Tensor) -> tuple[Tensor, Tensor]:
        """The ends of the survival function's range over the values that a censored row can have."""
        above, from_here = self._distribution.tails(y)
        return torch.where(sides < 0, above, 0), torch.where(sides < 0, 1, from_here)

    def _without_limits(self, y: Tensor, score: str) -> Tensor:
        """`y` with NaN in the censored rows, for a score that needs the value itself."""
        if (is_limit := self._sides(y) != 0).any():
            warn(
                f"`y` is only a limit in {int(is_limit.sum())} censored rows, which `{score}` leaves out. The rest are "
                "not a fair sample, so prefer `log_score` and `quantile_residuals`, which use all rows."
            )
        return y.masked_fill(is_limit, math.nan)

    def _read(self, y: Any) -> Tensor:
        """`y` at the predicted rows, (m,), with NaN where there is no prediction."""
        y = as_array(y, "y")
        if self._mixture is not None and self._mixture.discrete:
            y = round_counts(y)
        is_column = y.size == len(np.atleast_1d(y))
        if self._fitted_rows is not None and is_column and y.size == len(self._fitted_rows):
            y = y.ravel()[self._fitted_rows.numpy()]
        elif self._is_left_out and is_column and (~np.isnan(y)).sum() == len(self.mean):
            y = y[~np.isnan(y)]
        return torch.where(self._is_missing, math.nan, torch.from_numpy(read_column(y, "y", len(self.mean))))

    def _observed(self, y: Any) -> Tensor:
        """The same, checked for being the kind of value whose distribution this is."""
        y = self._read(y)
        self._refuse_proportions(y, needs_counts=True)
        self._warn_of_wrong_scale(y)
        return y

    def _warn_of_wrong_scale(self, y: Tensor) -> None:
        if self._is_of_rates and y.nan_to_num().any() and not (y % 1 > 0).any():
            warn('`y` looks like counts, but this predicts no counts. Use `predict(x, scale="response", noise=True)`.')
        else:
            self._warn_of_link_scale(y)

    def _refuse_proportions(self, y: Tensor, needs_counts: bool) -> None:
        """Refuses shares of the trials in place of successes. A true chance may still be compared with a mean."""
        mixture = self._mixture
        if mixture is None or not mixture.likelihoods[0].takes_trials or (y > 1).any() or not (y % 1 > 0).any():
            return
        has_trials = (mixture.trials[~y.isnan()] > 1).any()
        if (mixture.discrete and (needs_counts or has_trials)) or self.mean[~y.isnan()].mean() > 1:
            raise ValueError(
                f"`y` holds proportions in {list_rows(np.flatnonzero((y % 1 > 0).numpy()))}, but this predicts the "
                "number of successes. Give the proportions times `trials`."
            )

    def _warn_of_link_scale(self, y: Tensor) -> None:
        """Warns if this is of the predictor, and `y` looks like observations and not like true values of it."""
        if self._link is None:
            return
        link = LINKS[self._link]
        linked = link.apply(y)
        if linked[~y.isnan()].isnan().any() or not (rows := linked.isfinite()).any():
            return
        errors = (y - self.mean)[rows].abs()
        is_nearer_once_linked = (linked - self.mean)[rows].abs().median() < errors.median()
        if is_nearer_once_linked or (errors / self.stddev[rows]).median() > _IMPLAUSIBLE_SCORE:
            warn(
                f"`y` looks like observations, but this predicts their mean on the scale of the {link.name} link. Use "
                '`predict(x, scale="response", noise=True)`.'
            )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_mixture": self._mixture and self._mixture.describe()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _mixture=rebuild_mixture(state["_mixture"]) if state.get("_mixture") else None)

    def __repr__(self) -> str:
        return f"Prediction(at {len(self.mean)} points)"


def predictive(
    likelihood: Likelihood | Sequence[Likelihood],
    mean: Tensor,
    variance: Tensor,
    *,
    scale: str,
    noise: bool,
    exposure: Any = None,
    trials: Any = None,
    check_tail: Any = True,
) -> Prediction:
    """The prediction that a normal linear predictor implies. A row with a NaN mean or variance is NaN in it.

    Args:
        likelihood: One, or one for each component.
        mean, variance: Those of the predictor: (m,), or (K, m) for a mixture of equally likely components.
        scale: "link" for the predictor; "response" for the mean of y, with its exposure and trials.
        noise: For a new observation.
        check_tail: Whether to warn of a mean that is ruled by the far tail of the predictor.
    """
    require_choice(scale, "scale", ("link", "response"))
    means, variances = (torch.atleast_2d(_as_double(moment)) for moment in (mean, variance))
    likelihoods = _for_each_component(likelihood, len(means))
    family = likelihoods[0]
    if noise and scale == "link" and not family.is_gaussian:
        raise ValueError(f'With the {family.name} likelihood, `noise=True` needs scale="response".')
    if scale == "link":
        exposure = trials = None
    exposure, trials = _read_sizes(family, exposure, trials, means.shape[1])
    if family.is_gaussian and noise:
        variances, noise = variances + means.new_tensor([[one.values["noise"]] for one in likelihoods]), False
    link = family.link_function
    is_linked = scale == "link" and link.is_known and not link.has_units
    marks = {"_is_of_rates": family.discrete and not noise, "_link": link.name if is_linked else None}
    is_missing = (means.isnan() | variances.isnan()).any(0)
    if not noise and (scale == "link" or link.has_units):
        if len(means) == 1:
            return _with(_from_moments(means[0], variances[0], is_missing), **marks)
        likelihoods = [Gaussian()] * len(means)
    elif check_tail:
        warn_of_far_tail(family, means, variances, exposure)
    mixture = Mixture(likelihoods, *_centres_and_stddevs(means, variances, is_missing), exposure, trials, noise)
    return _with(_from_moments(*mixture.moments(), is_missing), _mixture=mixture, **marks)


def hurdle_predictive(
    presence: Likelihood | Sequence[Likelihood],
    positive: Likelihood | Sequence[Likelihood],
    means: Tensor,
    variances: Tensor,
    covariance: Tensor,
    *,
    noise: bool,
    exposure: Any = None,
    check_tail: bool = True,
) -> Prediction:
    """The prediction for a hurdle's whole observation, on the scale of the response.

    Args:
        presence, positive: The likelihoods of the two parts: one each, or one for each of K components.
        means, variances: Those of the two jointly normal predictors, presence first: (2, K, m), or (2, m).
        covariance: That of the two predictors: (K, m), or (m,).
        noise: For a new observation, which may be 0. Otherwise, for the chance of presence times the positive mean.
        exposure: That of the positive part. Where it is 0, so is the prediction.
        check_tail: As in `predictive`.
    """
    if any(not one.takes_trials or one.link != LOGIT.name for one in _for_each_component(presence, 1)):
        raise ValueError("The presence of a hurdle must be binomial, with the logit link.")
    covariance = torch.atleast_2d(_as_double(covariance))
    means, variances = (_as_double(moment).reshape(2, *covariance.shape) for moment in (means, variances))
    likelihoods = _for_each_component(positive, len(covariance))
    exposure, trials = _read_sizes(likelihoods[0], exposure, None, covariance.shape[1])
    is_missing = (means.isnan() | variances.isnan() | covariance.isnan()).flatten(0, 1).any(0)
    centres, stddevs = _centres_and_stddevs(means, variances, is_missing)
    product = stddevs[0] * stddevs[1]
    correlation = torch.where(product > 0, covariance / product, 0).clamp(-1, 1)
    if check_tail:
        chance = log_expected_chance(centres[0], stddevs[0]).exp().mean(0)
        warn_of_far_tail(likelihoods, centres[1], stddevs[1].square(), exposure * chance * ~is_missing)
    of_presence = torch.stack([centres[0], stddevs[0], correlation], 1)
    mixture = Mixture(likelihoods, centres[1], stddevs[1], exposure, trials, noise, of_presence)
    is_of_rates = likelihoods[0].discrete and not noise
    return _with(_from_moments(*mixture.moments(), is_missing), _mixture=mixture, _is_of_rates=is_of_rates)


def as_left_out(prediction: Prediction, rows: Any = None, censoring: tuple[Tensor, Tensor] | None = None) -> Prediction:
    """The prediction of the fitted rows, whose scores now also take `y` as the fit did.

    They then take a column that is NaN in the rows that were not fitted. Given `rows`, the mask of the table's rows
    that were fitted, they take the table's whole column, whatever the other rows hold. `censoring` is the side and
    the value of each fitted row.
    """
    mask = None if rows is None else torch.from_numpy(np.array(as_array(rows, "rows"), dtype=bool))
    if mask is not None and mask.sum() != len(prediction.mean):
        raise ValueError(f"`rows` marks {int(mask.sum())} rows, but the prediction has {len(prediction.mean)}.")
    return _with(prediction, _is_left_out=True, _fitted_rows=mask, _censoring=censoring)


def _as_double(moment: Any) -> Tensor:
    return as_tensor(moment, "mean").detach().to("cpu", torch.float64)


def _for_each_component(likelihood: Likelihood | Sequence[Likelihood], count: int) -> list[Likelihood]:
    if isinstance(likelihood, Likelihood):
        return [likelihood.frozen()] * count
    return [one.frozen() for one in likelihood]


def _read_sizes(likelihood: Likelihood, exposure: Any, trials: Any, count: int) -> tuple[Tensor, Tensor]:
    # Ones say nothing, so they may be passed to a likelihood that takes no such column.
    exposure, trials = (None if a is None or (as_tensor(a, "exposure") == 1).all() else a for a in (exposure, trials))
    exposure, trials = map(torch.from_numpy, likelihood.read_sizes(exposure, trials, count))
    return exposure, trials


def _centres_and_stddevs(means: Tensor, variances: Tensor, is_missing: Tensor) -> tuple[Tensor, Tensor]:
    """The predictor's, with zeros in the missing rows, so that no quadrature meets a NaN."""
    return means.masked_fill(is_missing, 0), variances.masked_fill(is_missing, 0).clamp_min(0).sqrt()


def _from_moments(mean: Tensor, variance: Tensor, is_missing: Tensor) -> Prediction:
    # A mean that has overflowed in a quadrature is NaN, which must not pass for a missing row.
    mean = mean.nan_to_num(math.inf, math.inf, -math.inf)
    return Prediction(mean.masked_fill(is_missing, math.nan), variance.masked_fill(is_missing, math.nan))


def _with(prediction: Prediction, **attributes: Any) -> Prediction:
    vars(prediction).update(attributes)
    return prediction
