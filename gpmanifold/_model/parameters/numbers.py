"""Parameters that are plain numbers: a term's variance, its loadings, and a correlation in time."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from gpmanifold._likelihoods.likelihood import Limit
from gpmanifold._model.parameters import weak_priors
from gpmanifold._model.parameters.parameter import (
    LOG,
    LOG_VARIANCE,
    PLAIN,
    Coordinate,
    DefaultPrior,
    Parameter,
    Positive,
)
from gpmanifold._model.state import TermValues

# A search keeps a variance within this factor of the data's. Beyond it, the term vanishes or drowns all else.
VARIANCE_FACTOR = 1e7
# The least and the most that the log of a correlation may fall: over all the times, and over one typical gap.
_LEAST_DECAY, _MOST_DECAY = 1e-5, 10.0


class Variance(Positive):
    """A term's variance. `typical` is that at which the term alone would explain the data's spread."""

    scale = LOG_VARIANCE

    def __init__(self, values: TermValues, typical: float, change: Callable) -> None:
        super().__init__(values, "variance", Limit(0, math.inf, typical / VARIANCE_FACTOR, typical * VARIANCE_FACTOR))
        self._typical, self.change = typical, change

    def read(self) -> float:
        return self.owner.variance

    def set(self, value: Any) -> None:
        if not 0 < value < math.inf:
            raise ValueError(f"`fixed` holds a variance at {float(value)}, but it must be positive and finite.")
        self.owner.numbers["variance"] = float(value)

    def default_prior(self) -> DefaultPrior:
        return weak_priors.half_t_root(self._typical)


class Loading(Parameter):
    """The factor with which a later response sees a term. At `unit`, it explains the same share as in the first."""

    def __init__(self, values: TermValues, seen_by: int, unit: float) -> None:
        super().__init__(values, f"loading {seen_by}")
        self.name, self._seen_by, self._unit = "loading", seen_by, unit

    def read(self) -> float:
        return self.owner.loadings[self._seen_by]

    def set(self, value: Any) -> None:
        if not math.isfinite(value):
            raise ValueError(f"`fixed` holds a loading at {float(value)}, but it must be finite.")
        self.owner.loadings[self._seen_by] = float(value)

    def coordinates(self) -> list[Coordinate]:
        """The inverse hyperbolic sine, which passes through 0, and is a log far from it.

        If the first response says little, the data know only variance × loading². That ridge is then straight.
        """

        def write(entry: float) -> None:
            self.set(self._unit * math.sinh(entry))

        most = math.asinh(math.sqrt(VARIANCE_FACTOR))
        return [Coordinate(self, PLAIN, lambda: math.asinh(self.read() / self._unit), write, -most, most)]

    def default_prior(self) -> DefaultPrior:
        return weak_priors.normal(torch.tensor(2.5 * self._unit, dtype=torch.float64))


class Correlation(Parameter):
    """rho, the correlation of an AR(1) process after one unit of time.

    What is stored is the rate −log(rho), since rho itself underflows if the unit is long. The coordinate is log(rate).
    """

    support = (0.0, 1.0)

    def __init__(self, values: TermValues, gap: float, span: float, change: Callable) -> None:
        super().__init__(values, "rho")
        self._gap, self._span, self.change = gap, span, change

    @property
    def rate(self) -> float:
        return self.owner.numbers["rate"]

    def read(self) -> float:
        return math.exp(-self.rate)

    def set(self, value: Any) -> None:
        if not 0 < value < 1:
            raise ValueError(f"`rho` must lie strictly between 0 and 1, not {float(value)}.")
        self.owner.numbers["rate"] = -math.log(value)

    def coordinates(self) -> list[Coordinate]:
        def write(entry: float) -> None:
            self.owner.numbers["rate"] = math.exp(entry)

        lower, upper = min(_LEAST_DECAY / self._span, self.rate), max(_MOST_DECAY / self._gap, self.rate)
        return [Coordinate(self, LOG, lambda: math.log(self.rate), write, math.log(lower), math.log(upper))]

    def default_prior(self) -> DefaultPrior:
        prior = weak_priors.log_normal_between(self._gap / 4, 4 * self._span)
        return prior._replace(label="−1 / log({})", read=lambda: torch.tensor(1 / self.rate, dtype=torch.float64))

    def interval(self, errors: np.ndarray, score: float) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            factor = np.exp(score * errors / (self.read() * self.rate))
            return np.exp(-self.rate * factor), np.exp(-self.rate / factor)


class DecayTime(Parameter):
    """The time in which an AR(1) correlation falls to 1/e. It can be read where rho is 0 or 1 to rounding."""

    is_listed = False

    def __init__(self, correlation: Correlation, unit: str) -> None:
        super().__init__(correlation.owner, "decay_time")
        self.stands_for, self._correlation, self.label = correlation, correlation, f"{{}} (to 1/e{unit})"

    def read(self) -> float:
        return 1 / self._correlation.rate

    def set(self, value: Any) -> None:
        self.owner.numbers["rate"] = 1 / float(value)

    def coordinates(self) -> list[Coordinate]:
        return self._correlation.coordinates()

    def default_prior(self) -> DefaultPrior:
        return self._correlation.default_prior()
