"""The log-likelihood of one response's rows as a function of their linear predictor η."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from gpmanifold._likelihoods.likelihood import Likelihood, Observations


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
        return self.likelihood.name == "gaussian" and (self.censored is None or not self.censored.any())

    @property
    def gaussian_noise(self) -> Tensor:
        """The variance of each Gaussian row about η. A weight divides it."""
        noise = torch.full_like(self.observations.y, self.likelihood.values["noise"])
        noise = noise if self.known_noise is None else noise + self.known_noise
        return noise if self.weights is None else noise / self.weights

    def _weighted(self, values: Tensor) -> Tensor:
        return values if self.weights is None else self.weights * values

    def kernel(self, eta: Tensor) -> Tensor:
        """The log density, up to terms that are free of η."""
        return self._weighted(self.likelihood.kernel(eta, self.observations))

    def log_density(self, eta: Tensor) -> Tensor:
        return self._weighted(self.likelihood.log_density(eta, self.observations))

    def derivatives(self, eta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The first three derivatives of the log density in η."""
        first, second, third = map(self._weighted, self.likelihood.derivatives(eta, self.observations))
        return first, second, third

    def information(self, eta: Tensor) -> Tensor:
        """A positive stand-in for minus the second derivative, for Newton's steps."""
        return self._weighted(self.likelihood.information(eta, self.observations))
