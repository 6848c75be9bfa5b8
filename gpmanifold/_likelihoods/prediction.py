"""Predictions, and the checks that are made on them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from gpmanifold._inputs import as_array, as_tensor, read_column, require_choice, warn
from gpmanifold._likelihoods.continuous import Gaussian
from gpmanifold._likelihoods.distributions import normal_log_density
from gpmanifold._likelihoods.likelihood import Likelihood
from gpmanifold._likelihoods.mixture import Mixture


@dataclass(frozen=True)
class _Normal:
    """What a Mixture offers, in closed form."""

    mean: Tensor
    stddev: Tensor

    def quantile(self, probability: float) -> Tensor:
        return self.mean + ndtri(torch.tensor(probability, dtype=torch.float64)) * self.stddev

    def normal_scores(self, y: Tensor, uniform: Tensor | None = None) -> Tensor:
        return (y - self.mean) / self.stddev.clamp_min(1e-300)

    def survival(self, values: Tensor) -> Tensor:
        return ndtr(-self.normal_scores(values))

    def covers(self, y: Tensor, tail: float) -> Tensor:
        return (y >= self.quantile(tail)) & (y <= self.quantile(1 - tail))

    def log_density(self, y: Tensor) -> Tensor:
        return normal_log_density(self.normal_scores(y)) - self.stddev.clamp_min(1e-300).log()

    def crps(self, y: Tensor) -> float:
        z = self.normal_scores(y)
        spread = 2 * normal_log_density(z).exp() - 1 / math.sqrt(math.pi)
        return ((y - self.mean) * (2 * ndtr(z) - 1) + self.stddev * spread).nanmean().item()


class Prediction:
    """A distribution at each of m points. Scores skip the rows where `y` is NaN.

    `Fit.predict` returns one: a normal on the scale of the link, and otherwise the distribution that the likelihood
    implies. To score a GPyTorch posterior, wrap it as a normal: `Prediction(p.mean, p.variance)`.

    Attributes:
        mean: (m,), float64.
        variance: (m,), float64.
    """

    _mixture: Mixture | None = None
    _is_left_out = False  # It is of the fitted rows, which are without those where y was NaN.
    _is_of_rates = False  # The data are counts, but it is not of new counts.

    def __init__(self, mean: Any, variance: Any) -> None:
        count = as_tensor(mean, "mean").numel()
        self.mean = torch.from_numpy(read_column(mean, "mean", count))
        self.variance = torch.from_numpy(read_column(variance, "variance", count))

    @property
    def stddev(self) -> Tensor:
        """The square root of `variance`."""
        return self.variance.sqrt()

    @property
    def _distribution(self) -> Mixture | _Normal:
        return self._mixture or _Normal(self.mean, self.stddev)

    def interval(self, *, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The ends of the central intervals that hold this probability. For counts they hold at least that."""
        return self._distribution.quantile(_tail(level)), self._distribution.quantile(1 - _tail(level))

    def exceedance(self, threshold: Any) -> Tensor:
        """The probability, at each point by itself, of a value above `threshold`: a number, or one for each point."""
        values = as_tensor(threshold, "threshold").cpu()
        if values.shape == (len(self.mean), 1):
            values = values[:, 0]
        if values.ndim and values.shape[-1] != 1 and len(self.mean) not in (1, values.shape[-1]):
            raise ValueError(
                f"`threshold` needs one value, or one for each of the {len(self.mean)} points, not shape "
                f"{tuple(values.shape)}."
            )
        return self._distribution.survival(values)

    def rmse(self, y: Any) -> float:
        """The root mean square error of `mean`."""
        return (self._read(y) - self.mean).square().nanmean().sqrt().item()

    def crps(self, y: Any) -> float:
        """The mean continuous ranked probability score, in the units of `y`. Lower is better.

        Unless the prediction is normal, it is a quadrature, good to about 0.1%.
        """
        return self._distribution.crps(self._observed(y))

    def log_score(self, y: Any) -> float:
        """The mean of minus the log density at `y`, or of minus the log probability of a count. Lower is better."""
        return -self._distribution.log_density(self._observed(y)).nanmean().item()

    def coverage(self, y: Any, *, level: float = 0.95) -> float:
        """The share of `y` inside `interval`."""
        y = self._observed(y)
        return self._distribution.covers(y, _tail(level))[~y.isnan()].double().mean().item()

    def quantile_residuals(self, y: Any, *, seed: int = 0) -> Tensor:
        """The normal scores of `y`, (m,): standard normal if the predictions are right.

        A value that has a probability of its own, such as a count, gets a random place within it, set by `seed`.
        Unless the prediction is normal, scores stop at about ±8.
        """
        # A stream of its own: data that were simulated from the same seed must not line up with it.
        uniform = np.random.default_rng(seed).spawn(1)[0].random(len(self.mean))
        return self._distribution.normal_scores(self._observed(y), torch.from_numpy(uniform))

    def _read(self, y: Any) -> Tensor:
        y = as_array(y, "y")
        if self._is_left_out and y.size == len(np.atleast_1d(y)) and (~np.isnan(y)).sum() == len(self.mean):
            y = y[~np.isnan(y)]
        return torch.from_numpy(read_column(y, "y", len(self.mean)))

    def _observed(self, y: Any) -> Tensor:
        y = self._read(y)
        if self._is_of_rates and y.nan_to_num().any() and not (y % 1 > 0).any():
            warn('`y` looks like counts, but this predicts no counts. Use `predict(x, scale="response", noise=True)`.')
        return y

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_mixture": self._mixture and self._mixture.describe()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _mixture=Mixture.rebuild(state["_mixture"]) if state.get("_mixture") else None)

    def __repr__(self) -> str:
        return f"Prediction(at {len(self.mean)} points)"


def _tail(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"`level` must lie strictly between 0 and 1, not {level}.")
    return (1 - level) / 2


def predictive(
    likelihood: Likelihood | Sequence[Likelihood],
    mean: Tensor,
    variance: Tensor,
    *,
    scale: str,
    noise: bool,
    exposure: Any = None,
    trials: Any = None,
    weights: Any = None,
) -> Prediction:
    """From the mean and variance of a normal linear predictor: (m,), or (K, m) for a mixture with these weights.

    Args:
        likelihood: One, or one for each component.
        scale: "link" for the predictor; "response" for the mean of y, with its exposure and trials.
        noise: For a new observation.
    """
    require_choice(scale, "scale", ("link", "response"))
    means, variances = (
        torch.atleast_2d(as_tensor(a, "mean").detach().to("cpu", torch.float64)) for a in (mean, variance)
    )
    each = (
        [likelihood.frozen()] * len(means) if isinstance(likelihood, Likelihood) else [a.frozen() for a in likelihood]
    )
    if noise and scale == "link" and each[0].name != "gaussian":
        raise ValueError(f'With the {each[0].name} likelihood, `noise=True` needs scale="response".')
    # Ones say nothing, so they may be passed to a likelihood that takes no such column.
    sizes = (None if a is None or (as_tensor(a, "exposure") == 1).all() else a for a in (exposure, trials))
    exposure, trials = sizes if scale == "response" else (None, None)
    exposure, trials = map(torch.from_numpy, each[0].read_sizes(exposure, trials, means.shape[1]))
    if each[0].name == "gaussian" and noise:
        variances, noise = variances + means.new_tensor([[one.values["noise"]] for one in each]), False
    marks = {"_is_of_rates": each[0].discrete and not noise}
    if not noise and (scale == "link" or each[0].link == "identity"):
        if len(means) == 1:
            return _with(Prediction(means[0], variances[0]), **marks)
        each = [Gaussian()] * len(means)
    shares = means.new_ones(len(means)) if weights is None else as_tensor(weights, "weights").detach().double()
    kept = shares > 0
    each = [one for one, keep in zip(each, kept, strict=True) if keep]
    stddevs = variances[kept].clamp_min(0).sqrt()
    mixture = Mixture(each, means[kept], stddevs, shares[kept] / shares.sum(), exposure, trials, noise)
    return _with(Prediction(*mixture.moments()), _mixture=mixture, **marks)


def as_left_out(prediction: Prediction) -> Prediction:
    """Its scores then also take `y` as the fit did, with NaN in the rows that were not fitted."""
    return _with(prediction, _is_left_out=True)


def _with(prediction: Prediction, **attributes: Any) -> Prediction:
    vars(prediction).update(attributes)
    return prediction
