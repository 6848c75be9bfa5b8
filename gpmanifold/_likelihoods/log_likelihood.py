"""The log-likelihood of one response's rows as a function of their linear predictor η, and a reader of those rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpmanifold._inputs import as_array, read_column, read_each, refuse_rows, warn
from gpmanifold._likelihoods.likelihood import LEAST_INFORMATION_SHARE, Likelihood, Observations
from gpmanifold._likelihoods.log_derivatives import log_cdf_with_derivatives
from gpmanifold._likelihoods.quadrature import expect


@dataclass(frozen=True, eq=False)
class LogLikelihood:
    """A likelihood bound to its data. Every method takes η as (..., m), and returns one value for each row.

    Attributes:
        weights: Multiply each row's log density.
        censored: −1, 0 or 1 for each row: the value is at most, exactly or at least `y`.
        known_noise: A variance for each row, which a Gaussian likelihood adds to its own.
    """

    likelihood: Likelihood
    observations: Observations
    weights: Tensor | None = None
    censored: Tensor | None = None
    known_noise: Tensor | None = None

    def at(self, rows: Any) -> "LogLikelihood":
        """The same for some of the rows."""
        columns = {name: getattr(self, name) for name in ("weights", "censored", "known_noise")}
        chosen = {name: column[rows] for name, column in columns.items() if column is not None}
        return replace(self, observations=self.observations.at(rows), **chosen)

    @property
    def is_gaussian(self) -> bool:
        """Whether it is −(y − η)² / (2 `gaussian_noise`) plus a constant, so that no approximation is needed."""
        return self.likelihood.is_gaussian and not self._has_censored_rows

    @property
    def gaussian_noise(self) -> Tensor:
        """The variance of each Gaussian row about η. A weight divides it."""
        return self._noise if self.weights is None else self._noise / self.weights

    def kernel(self, eta: Tensor) -> Tensor:
        """The log density, up to terms that are free of η."""
        if self.likelihood.is_gaussian:
            values = (self.observations.y - eta).square() / (-2 * self._noise)
        else:
            values = self.likelihood.kernel(eta, self.observations)
        return self._weighted(self._with_tails(values, eta, lambda tail, *_: tail[0]))

    def constant(self) -> Tensor:
        """The terms of the log density that `kernel` leaves out. A censored row has none."""
        if self.likelihood.is_gaussian:
            values = (2 * math.pi * self._noise).log() / -2
        else:
            values = self.likelihood.constant(self.observations)
        return self._weighted(values if self.censored is None else torch.where(self.censored == 0, values, 0))

    def log_density(self, eta: Tensor) -> Tensor:
        """The log density of each row, or the log probability of a censored one, times its weight."""
        return self.kernel(eta) + self.constant()

    def derivatives(self, eta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The first three derivatives of the log density in η."""
        if self.likelihood.is_gaussian:
            slope = (self.observations.y - eta) / self._noise
            values: Any = slope, -torch.ones_like(slope) / self._noise, torch.zeros_like(slope)
        else:
            values = self.likelihood.derivatives(eta, self.observations)
        if self._has_censored_rows:
            values = self._with_tails(torch.stack(values), eta, lambda tail, *_: tail[1:])
        first, second, third = map(self._weighted, values)
        return first, second, third

    def information(self, eta: Tensor) -> Tensor:
        """A positive stand-in for minus the second derivative, for Newton's steps."""
        if self.likelihood.is_gaussian:
            values = torch.ones_like(eta) / self._noise
        else:
            values = self.likelihood.information(eta, self.observations)

        def of_tail(tail: Tensor, exact: Tensor) -> Tensor:
            # The tails of a log-concave likelihood are log-concave. Others borrow from the row's own information.
            least = LEAST_INFORMATION_SHARE * torch.where(tail[2] >= 0, exact.minimum(tail[1].square()), 0)
            return (-tail[2]).maximum(least).clamp_min(1e-300)

        return self._weighted(self._with_tails(values, eta, of_tail))

    def saturating_side(self) -> Tensor:
        """For each row, the direction (−1 or 1) in which η can run to infinity while its log density rises, or 0."""
        sides = self.likelihood.saturating_side(self.observations)
        return sides if self.censored is None else torch.where(self.censored == 0, sides, self.censored.double())

    def expected(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """E[ℓ′] and E[−ℓ″] where η is normal, with (m,) means and variances.

        The second can be negative for a likelihood that is not log-concave.
        """
        variance = variance.clamp_min(0)
        if self.is_gaussian or not len(mean):
            first, second, _ = self.derivatives(mean)
            return first, -second
        if self.censored is None or not self._has_censored_rows:
            first, curvature = map(self._weighted, self.likelihood.expected(mean, variance, self.observations))
            return first, curvature
        values, is_exact = mean.new_empty(2, len(mean)), self.censored == 0
        values[:, is_exact] = torch.stack(self.at(is_exact).expected(mean[is_exact], variance[is_exact]))
        values[:, ~is_exact] = self.at(~is_exact)._expected_of_tails(mean[~is_exact], variance[~is_exact])
        return values[0], values[1]

    def _expected_of_tails(self, mean: Tensor, variance: Tensor) -> Tensor:
        def derivatives(eta: Tensor, rows: Tensor) -> Tensor:
            first, second, _ = self.at(rows).derivatives(eta)
            return torch.stack([first, -second])

        if self.likelihood.is_gaussian:
            return expect(derivatives, mean, variance.sqrt(), self.observations.y, self._noise.sqrt())
        focus, width = self.likelihood.focus(self.observations)
        # The curvature of a tail's log changes faster than the tail does.
        return expect(derivatives, mean, variance.sqrt(), focus, width / 2, growth=1)

    @cached_property
    def _has_censored_rows(self) -> bool:
        return self.censored is not None and bool(self.censored.any())

    @property
    def _noise(self) -> Tensor:
        """The variance of each Gaussian row about η, whatever its weight."""
        noise = torch.full_like(self.observations.y, self.likelihood.values["noise"])
        return noise if self.known_noise is None else noise + self.known_noise

    def _weighted(self, values: Tensor) -> Tensor:
        return values if self.weights is None else self.weights * values

    def _with_tails(self, values: Tensor, eta: Tensor, choose: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """`values`, with those of censored rows replaced by choose(the tail's log with its derivatives, the values)."""
        if self.censored is None or not self._has_censored_rows:
            return values
        places = torch.arange(self.censored.numel()).view_as(self.censored)
        eta, places, sides = torch.broadcast_tensors(eta, places, self.censored)
        values = values.clone()
        for side in (-1, 1):
            if (chosen := sides == side).any():
                values[..., chosen] = choose(self._log_tail(eta[chosen], places[chosen], side), values[..., chosen])
        return values

    def _log_tail(self, eta: Tensor, places: Tensor, side: int) -> Tensor:
        """The log probability of censored values with its derivatives. `places` index the flattened rows."""
        observations = Observations(*(column.reshape(-1)[places] for column in self.observations))
        if not self.likelihood.is_gaussian:
            return self.likelihood.log_tail(eta, observations, side)
        slope = side * self._noise.reshape(-1)[places].rsqrt()
        return log_cdf_with_derivatives(slope * (eta - observations.y)) * slope ** torch.arange(4)[:, None]


def read_rows(
    likelihood: Likelihood,
    y: Any,
    exposure: Any = None,
    trials: Any = None,
    weights: Any = None,
    censored: Any = None,
    known_noise: Any = None,
) -> tuple[LogLikelihood, np.ndarray]:
    """The log-likelihood of all rows, checked, and the mask of those to use.

    A row is left out if it says nothing: `y` is NaN; its weight, exposure or trials are 0; or it is censored to all
    that can happen, as a count of "at least 0" is. Nothing else is checked in a row with a NaN `y` or a weight of 0.
    """
    y = as_array(y, "y")
    count = len(np.atleast_1d(y))
    given = torch.from_numpy(read_column(y, "y", count))
    if weights is not None:
        weights = read_each(weights, "weights", count)
        wrong = ~given.isnan().numpy() & ~(np.isfinite(weights) & (weights >= 0))
        refuse_rows(wrong, "`weights` is negative, missing or infinite", "A weight of 0 leaves a row out.")
        y = np.where(weights > 0, y.reshape(count), np.nan)
    observations, used = likelihood.read(y, exposure, trials)
    observations = observations.with_y(torch.where(observations.y.isnan(), given, observations.y))
    if censored is not None:
        censored, used = _read_censored(censored, likelihood, observations, used)
    if known_noise is not None:
        if not likelihood.is_gaussian:
            raise ValueError(f'`known_noise` needs likelihood="gaussian", not the {likelihood.name} likelihood.')
        known_noise = read_each(known_noise, "known_noise", count)
        wrong = used & ~((known_noise >= 0) & np.isfinite(known_noise))
        refuse_rows(wrong, "`known_noise` is a variance, but is negative or not finite", "Correct those rows.")
    columns = (None if column is None else torch.from_numpy(column) for column in (weights, censored, known_noise))
    return LogLikelihood(likelihood, observations, *columns), used


def _read_censored(
    censored: Any, likelihood: Likelihood, observations: Observations, used: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The side of each row, which is 0 where the row is left out, and the mask of the rows that are still used."""
    censored = as_array(censored, "censored")
    sides = np.where(used, read_each(censored, "censored", len(used)), 0)
    remedy = "Give −1 where the value is at most `y`, 0 where it is `y`, and 1 where it is at least `y`."
    refuse_rows(~np.isin(sides, (-1, 0, 1)), "`censored` is not −1, 0 or 1", remedy)
    if not sides.any():
        return sides, used
    if not likelihood.can_be_censored:
        raise ValueError(
            f"`censored` needs a Gaussian, lognormal or gamma likelihood, or one of counts, not {likelihood.name}."
        )
    if sides[used].all():
        raise ValueError(f"`censored` marks every row, so that no value was observed. {remedy}")
    if censored.dtype == bool:
        warn("`censored` is True or False, and True is read as 1: at least `y`. For values of at most `y`, give −1.")
    y, (low, high) = observations.y.numpy(), likelihood.support
    is_certain = ((sides > 0) & (y <= low)) | ((sides < 0) & (y >= high * observations.trials.numpy().clip(1)))
    return np.where(is_certain, 0, sides), used & ~is_certain
