"""What a fit needs to know of the distribution of y given the linear predictor η. Tensors are float64, on the CPU."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from gpmanifold._inputs import as_array, read_column, read_each, refuse_rows


class Observations(NamedTuple):
    """(m,) each. Exposure and trials are 1 where they were not given."""

    y: Tensor
    exposure: Tensor
    trials: Tensor

    def at(self, rows: Any) -> "Observations":
        return Observations(*(column[rows] for column in self))


class Limit(NamedTuple):
    """A parameter lies strictly between `floor` and `ceiling`. A search stays between `lower` and `upper`."""

    floor: float
    ceiling: float
    lower: float
    upper: float


class Likelihood(ABC):
    """Immutable. A built-in one is made from its values by name, and has defaults for them.

    Attributes:
        link: "identity", "logit", "log" or "own".
        module: The user's GPyTorch likelihood, if this wraps one.
        discrete: Whether new observations are whole numbers.
        support: The ends of their range, for one trial.
        log_slope: If it is known, the log of the slope of `survival` in η, up to modest terms that are free of η.
    """

    name: str
    link: str
    module: Any = None
    log_slope: Any = None
    discrete = False
    support = (0.0, math.inf)
    defaults: ClassVar[dict[str, float]] = {}
    ranges: ClassVar[dict[str, Limit]] = {}

    def __init__(self, **values: float) -> None:
        if unknown := sorted(values.keys() - self.defaults.keys()):
            raise ValueError(f"The {self.name} likelihood has no {unknown}. Its parameters are {list(self.defaults)}.")
        self._values = {name: float(value) for name, value in (self.defaults | values).items()}
        for name, value in self._values.items():
            floor, ceiling = self.ranges[name][:2]
            # A Gaussian fit may interpolate.
            if not (floor < value < ceiling or (self.name, value) == ("gaussian", 0)):
                within = "be positive and finite" if ceiling == math.inf else f"lie between {floor:g} and {ceiling:g}"
                raise ValueError(f"`{name}` of the {self.name} likelihood must {within}, not {value}.")

    @property
    def values(self) -> dict[str, float]:
        return dict(self._values)

    def with_values(self, **values: float) -> Self:
        return type(self)(**self._values | values)

    def frozen(self) -> "Likelihood":
        """This likelihood as it is now, whatever later happens to its module."""
        return self

    def limits(self, response: Observations) -> dict[str, Limit]:
        return dict(self.ranges)

    def read(self, y: Any, exposure: Any = None, trials: Any = None) -> tuple[Observations, np.ndarray]:
        """All rows, checked, and the mask of those to use: not those with NaN, or with no exposure or trials."""
        y = as_array(y, "y")
        y = read_column(y, "y", len(np.atleast_1d(y)))
        refuse_rows(np.isinf(y), "`y` is infinite", "Use NaN for a missing value.")
        seen = ~np.isnan(y)
        exposure, trials = self.read_sizes(exposure, trials, len(y), seen)
        remedy = "Correct those rows, or make `y` NaN there."
        refuse_rows(seen & (exposure == 0) & (y != 0), "`exposure` is 0, but `y` is not,", remedy)
        used = seen & (exposure > 0)
        self._check(np.where(used, y, np.nan), trials)
        return Observations(*map(torch.from_numpy, (y, exposure, trials))), used & (trials > 0)

    def read_sizes(self, exposure: Any, trials: Any, count: int, rows: Any = True) -> tuple[np.ndarray, np.ndarray]:
        """Exposure and trials as (count,), checked in the mask `rows`."""
        if exposure is not None and self.link != "log":
            raise ValueError(f"`exposure` needs a log link, which the {self.name} likelihood lacks. Use `offset`.")
        if trials is not None and self.name != "binomial":
            raise ValueError(f'`trials` needs likelihood="binomial", not the {self.name} likelihood. Leave it out.')
        exposure = read_each(1 if exposure is None else exposure, "exposure", count)
        trials = read_each(1 if trials is None else trials, "trials", count)
        for name, sizes in ("exposure", exposure), ("trials", trials):
            refuse_rows(rows & np.isnan(sizes), f"`{name}` is missing", "Remove those rows, or fill it in.")
        wrong = ~(np.isfinite(exposure) & (exposure >= 0))
        refuse_rows(rows & wrong, "`exposure` is negative or not finite", "It must be positive: give it without a log.")
        wrong = ~(np.isfinite(trials) & (trials >= 0) & (trials == np.round(trials)))
        refuse_rows(rows & wrong, "`trials` is negative, fractional or not finite", "Give the number of trials.")
        return exposure, trials

    def _check(self, y: np.ndarray, trials: np.ndarray) -> None:
        """Refuses values that cannot be observed. Rows that are left out are NaN."""
        low = self.support[0]
        refuse_rows(
            y < low, "`y` is negative", f"The {self.name} likelihood forbids that. Use NaN for a missing value."
        )

    @abstractmethod
    def start(self, response: Observations, offset: Tensor | float) -> tuple["Likelihood", Tensor]:
        """Starting values, and a rough η from y alone. The exposure is taken out of it; the offset is not."""

    @abstractmethod
    def kernel(self, eta: Tensor, response: Observations) -> Tensor:
        """The log density, up to terms that are free of η."""

    @abstractmethod
    def constant(self, response: Observations) -> Tensor:
        """Those terms."""

    def log_density(self, eta: Tensor, response: Observations) -> Tensor:
        return self.kernel(eta, response) + self.constant(response)

    @abstractmethod
    def derivatives(self, eta: Tensor, response: Observations) -> tuple[Tensor, Tensor, Tensor]:
        """The first three of the log density, in η."""

    def information(self, eta: Tensor, response: Observations) -> Tensor:
        """A positive weight for Newton's steps."""
        return (-self.derivatives(eta, response)[1]).clamp_min(1e-300)

    def mean(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        if self.link == "identity":
            return eta
        size = trials if self.link == "logit" else exposure
        size = torch.as_tensor(1 if size is None else size, dtype=torch.float64)
        return size * (eta.sigmoid() if self.link == "logit" else eta.exp())

    def variance_terms(self) -> list[tuple[float, float]]:
        """Under a log or identity link, the pairs (c, p) for which the variance of y is Σ c meanᵖ."""
        raise NotImplementedError

    @abstractmethod
    def sample(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        """New observations, of the shape of η, from torch's global stream."""

    @abstractmethod
    def survival(self, eta: Tensor, response: Observations) -> Tensor:
        """The probability of a new observation above y, which lies in the support, short of its upper end."""

    @abstractmethod
    def focus(self, response: Observations) -> tuple[Tensor, Tensor]:
        """Roughly the η about which the density and `survival` change, and the shortest scale on which they do."""

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(f'{name}={value:.6g}' for name, value in self._values.items())})"
