"""What a fit needs to know of the distribution of y given the linear predictor η. Tensors are float64, on the CPU."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from gpmanifold._inputs import as_array, read_column, read_each, refuse_rows
from gpmanifold._likelihoods.links import LOG, Link
from gpmanifold._likelihoods.log_derivatives import log_tail
from gpmanifold._likelihoods.quadrature import expect

# The standard deviation of a default prior's log: 95% of the prior lies within a factor of 50 of its median.
PRIOR_LOG_STDDEV = 2.0
# Where a log density is not concave, Newton's weight stays above this share of a weight that is always positive.
# A larger share slows the last steps, and a smaller one lets the first ones overshoot.
LEAST_INFORMATION_SHARE = 0.1
# A count that was computed, as proportion × trials is, may miss a whole number by this many units in its last place.
_ROUNDING_UNITS = 16


class Observations(NamedTuple):
    """The observed values with their sizes, (m,) each. Exposure and trials are 1 where they were not given."""

    y: Tensor
    exposure: Tensor
    trials: Tensor

    def at(self, rows: Any) -> "Observations":
        """The same for some of the rows."""
        return Observations(*(column[rows] for column in self))

    def with_y(self, y: Tensor) -> "Observations":
        """Other values with the same sizes."""
        return self._replace(y=y)


class Limit(NamedTuple):
    """A parameter lies strictly between `floor` and `ceiling`. A search stays between `lower` and `upper`."""

    floor: float
    ceiling: float
    lower: float
    upper: float


def round_counts(values: np.ndarray) -> np.ndarray:
    """The values, with those that miss a whole number only by rounding error made whole."""
    if values.dtype.kind != "f":
        return values
    whole = values.round()
    # Text with 15 digits is coarser than float64. The cap keeps the halves of large numbers in float32.
    tolerance = np.minimum(
        _ROUNDING_UNITS * max(float(np.finfo(values.dtype).eps), 1e-14) * np.abs(whole).clip(1), 0.01
    )
    with np.errstate(invalid="ignore"):
        return np.where(np.abs(values - whole) <= tolerance, whole + 0.0, values)


def as_size(size: Any) -> Tensor:
    """An exposure or a number of trials as a tensor, which is 1 if none was given."""
    return torch.as_tensor(1 if size is None else size, dtype=torch.float64)


class Likelihood(ABC):
    """A family of distributions of y given η, with values for its parameters. It is immutable.

    A subclass states the attributes that differ from the defaults, and writes the abstract methods.

    Attributes:
        links: The links that it can have. The first is the default.
        defaults: The names of its parameters, with the values that they have unless others are given.
        ranges: The limits of each parameter.
        noise_name: The name of its parameter that is a variance in the units of η, if it has one.
        support: The ends of the range of a new observation, for one trial.
        discrete: Whether new observations are whole numbers.
        takes_trials: Whether y is a number of successes.
        is_gaussian: Whether y is η plus normal noise, so that a fit needs no approximation.
        can_be_censored: Whether it has `log_tail`, which by default needs `log_survival_slope`, or is Gaussian.
        survival_slope_kernel: If it is cheaper than `survival`, a method that returns the log of the slope of
            `survival` in η, up to modest terms that are free of η. Predictions then integrate by parts.
        module: The user's GPyTorch likelihood, if this wraps one.
    """

    name: str
    links: ClassVar[tuple[Link, ...]]
    defaults: ClassVar[dict[str, float]] = {}
    ranges: ClassVar[dict[str, Limit]] = {}
    noise_name: str | None = None
    support = (0.0, math.inf)
    discrete = False
    takes_trials = False
    is_gaussian = False
    can_be_censored = False
    survival_slope_kernel: Any = None
    module: Any = None

    def __init__(self, link: str | None = None, **values: float) -> None:
        links = {each.name: each for each in self.links}
        if link is not None and (not isinstance(link, str) or link not in links):
            choices = " or ".join(map(repr, links))
            raise ValueError(f"`link` of the {self.name} likelihood must be {choices}, not {link!r}.")
        self.link_function: Any = self.links[0] if link is None else links[link]
        if unknown := sorted(values.keys() - self.defaults.keys()):
            raise ValueError(f"The {self.name} likelihood has no {unknown}. Its parameters are {list(self.defaults)}.")
        self._values = {name: float(value) for name, value in (self.defaults | values).items()}
        for name, value in self._values.items():
            floor, ceiling = self.ranges[name][:2]
            # A Gaussian fit may interpolate.
            if not (floor < value < ceiling or (self.is_gaussian and value == 0)):
                within = "be positive and finite" if ceiling == math.inf else f"lie between {floor:g} and {ceiling:g}"
                raise ValueError(f"`{name}` of the {self.name} likelihood must {within}, not {value}.")

    def __repr__(self) -> str:
        link = [] if self.link == self.links[0].name else [f"link={self.link}"]
        return f"{self.name}({', '.join(link + [f'{name}={value:.6g}' for name, value in self._values.items()])})"

    # The link and the parameters.

    @property
    def link(self) -> str:
        """The name of the link."""
        return self.link_function.name

    @property
    def predictor_has_units(self) -> bool:
        """Whether η is in the units of y, so that the variances of terms scale with the data."""
        return self.link_function.has_units

    @property
    def values(self) -> dict[str, float]:
        """The parameters by name."""
        return dict(self._values)

    def with_values(self, **values: float) -> Self:
        """The same family and link, with these parameters changed."""
        return type(self)(self.link, **self._values | values)

    def frozen(self) -> "Likelihood":
        """This likelihood as it is now, whatever later happens to its module."""
        return self

    def limits(self, observations: Observations) -> dict[str, Limit]:
        """The limits of each parameter for these data. A fit narrows those of a noise that has the units of y."""
        return dict(self.ranges)

    def default_prior(self, name: str, observations: Observations, offset: Tensor | float) -> tuple[float, float]:
        """The median, and the standard deviation of the log, of a log-normal prior for a parameter with no ceiling."""
        return self.defaults[name], PRIOR_LOG_STDDEV

    @abstractmethod
    def start(self, observations: Observations, offset: Tensor | float) -> tuple["Likelihood", Tensor]:
        """Starting values, and an estimate of η from y alone. The exposure is taken out of it; the offset is not."""

    # Reading data.

    @property
    def needs_whole_numbers(self) -> bool:
        """Whether the data must be whole numbers."""
        return self.discrete

    def read(self, y: Any, exposure: Any = None, trials: Any = None) -> tuple[Observations, np.ndarray]:
        """All rows, checked, and the mask of those to use: not those with NaN, or with no exposure or trials."""
        y = as_array(y, "y")
        y = read_column(round_counts(y) if self.needs_whole_numbers else y, "y", len(np.atleast_1d(y)))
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
        if exposure is not None and not self.link_function.takes_exposure:
            raise ValueError(f"`exposure` needs a log link, which the {self.name} likelihood lacks. Use `offset`.")
        if trials is not None and not self.takes_trials:
            raise ValueError(f'`trials` needs likelihood="binomial", not the {self.name} likelihood. Leave it out.')
        exposure = read_each(1 if exposure is None else exposure, "exposure", count)
        trials = read_each(1 if trials is None else round_counts(as_array(trials, "trials")), "trials", count)
        for name, sizes in ("exposure", exposure), ("trials", trials):
            refuse_rows(rows & np.isnan(sizes), f"`{name}` is missing", "Remove those rows, or fill it in.")
        wrong = ~(np.isfinite(exposure) & (exposure >= 0))
        refuse_rows(rows & wrong, "`exposure` is negative or not finite", "It must be positive: give it without a log.")
        wrong = ~(np.isfinite(trials) & (trials >= 0) & (trials == np.round(trials)))
        refuse_rows(rows & wrong, "`trials` is negative, fractional or not finite", "Give the number of trials.")
        return exposure, trials

    def _check(self, y: np.ndarray, trials: np.ndarray) -> None:
        """Refuses values that cannot be observed. Rows that are left out are NaN."""
        if self.support[0] >= 0:
            remedy = f"The {self.name} likelihood forbids that. Use NaN for a missing value."
            refuse_rows(y < 0, "`y` is negative", remedy)

    # The log density.

    @abstractmethod
    def kernel(self, eta: Tensor, observations: Observations) -> Tensor:
        """The log density, up to terms that are free of η."""

    @abstractmethod
    def constant(self, observations: Observations) -> Tensor:
        """The terms of the log density that `kernel` leaves out."""

    def log_density(self, eta: Tensor, observations: Observations) -> Tensor:
        """The log density, or the log probability of a count."""
        return self.kernel(eta, observations) + self.constant(observations)

    @abstractmethod
    def derivatives(self, eta: Tensor, observations: Observations) -> tuple[Tensor, Tensor, Tensor]:
        """The first three derivatives of the log density in η."""

    def log_density_with_derivatives(self, eta: Tensor, observations: Observations) -> Tensor:
        """The log density and its three derivatives, stacked."""
        return torch.stack([self.log_density(eta, observations), *self.derivatives(eta, observations)])

    def information(self, eta: Tensor, observations: Observations) -> Tensor:
        """A positive weight for Newton's steps: −ℓ″. A likelihood that is not log-concave overrides it."""
        return (-self.derivatives(eta, observations)[1]).clamp_min(1e-300)

    def saturating_side(self, observations: Observations) -> Tensor:
        """For each row, the direction (−1 or 1) in which the log density rises for ever with η, or else 0."""
        return torch.zeros_like(observations.y)

    def expected(self, mean: Tensor, variance: Tensor, observations: Observations) -> tuple[Tensor, Tensor]:
        """E[ℓ′] and E[−ℓ″] for a normal η, (m,) each. Unless a subclass has closed forms, they are quadratures."""

        def derivatives(eta: Tensor, rows: Tensor) -> Tensor:
            return torch.stack(self.derivatives(eta, observations.at(rows))[:2])

        # Behind a link, the derivatives may grow as exp |η|.
        growth = 0 if self.predictor_has_units else 1
        first, second = expect(derivatives, mean, variance.sqrt(), *self.derivative_focus(observations), growth=growth)
        return first, -second

    def derivative_focus(self, observations: Observations) -> tuple[Tensor, Tensor]:
        """The η about which `derivatives` bend, and the shortest scale on which they do. By default, `focus`."""
        return self.focus(observations)

    # Censoring.

    def log_survival_slope(self, eta: Tensor, observations: Observations) -> Tensor:
        """The log of the slope of `survival` in η, with all its constants, and its three derivatives, stacked."""
        raise NotImplementedError

    def log_tail(self, eta: Tensor, observations: Observations, side: int) -> Tensor:
        """log P(value ≥ y) for the side 1, or log P(value ≤ y) for −1, and its three derivatives, as (4, m)."""
        if self.discrete and side > 0:
            observations = observations.with_y(observations.y - 1)
        above = self.survival(eta, observations)
        log_probability = above.log() if side > 0 else (-above).log1p()
        return log_tail(
            log_probability, lambda eta, rows: self.log_survival_slope(eta, observations.at(rows)), eta, side
        )

    # Predictions.

    @property
    def of_new_observations(self) -> "Likelihood":
        """The likelihood whose density scores a new observation. Only a point process has another than itself."""
        return self

    @property
    def mean_factor(self) -> float:
        """What multiplies the inverse link in the mean of y, beside the exposure or the trials."""
        return 1.0

    def _mean_scale(self, exposure: Any, trials: Any) -> Tensor:
        if self.link_function.takes_exposure:
            return self.mean_factor * as_size(exposure)
        return self.mean_factor * as_size(trials if self.takes_trials else None)

    def mean(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        """The mean of y given η."""
        return self._mean_scale(exposure, trials) * self.link_function.inverse(eta)

    def predictor_at(self, mean: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        """The η at which y has this mean. It needs a known link."""
        return self.link_function.apply(mean / self._mean_scale(exposure, trials))

    def log_mean_slope(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        """The log of the derivative of `mean` in η. It needs a known link."""
        return self._mean_scale(exposure, trials).log() + self.link_function.log_slope(eta)

    @abstractmethod
    def variance(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        """The variance of y given η."""

    def scatter(self, eta: Tensor, exposure: Tensor, trials: Tensor) -> Tensor:
        """A typical distance of y from its mean, from which the search for a quantile starts."""
        return self.variance(eta, exposure, trials).sqrt()

    @property
    def mean_growth(self) -> float:
        """A rate g such that the mean of y grows no faster than exp(g |η|)."""
        return self.link_function.growth

    def moments(
        self, centre: Tensor, stddev: Tensor, exposure: Tensor, trials: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """For a normal η: the expectation and the variance of the mean of y, and the expected variance of y."""
        zeros = torch.zeros_like(centre)
        if not len(zeros):
            return zeros, zeros, zeros
        # Deviations from the mean at the centre keep the digits of a small variance.
        middle = self.mean(centre, exposure, trials)

        def terms(eta: Tensor, rows: Tensor) -> Tensor:
            deviation = self.mean(eta, exposure[rows], trials[rows]) - middle[rows]
            return torch.stack([deviation, deviation.square(), self.variance(eta, exposure[rows], trials[rows])])

        width = zeros + self.link_function.width
        shift, square, noise = expect(terms, centre, stddev, -exposure.log(), width, growth=2 * self.mean_growth)
        return middle + shift, (square - shift.square()).clamp_min(0), noise

    @abstractmethod
    def sample(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        """New observations, of the shape of η, from torch's global stream."""

    @abstractmethod
    def survival(self, eta: Tensor, observations: Observations) -> Tensor:
        """The probability of a new observation above y, which lies in the support, short of its upper end."""

    @abstractmethod
    def focus(self, observations: Observations) -> tuple[Tensor, Tensor]:
        """Roughly the η about which the density and `survival` change, and the shortest scale on which they do."""


class LogLinear(Likelihood):
    """A likelihood whose mean is proportional to exp η, and whose variance is a sum of powers of its mean."""

    links = (LOG,)

    @abstractmethod
    def variance_terms(self) -> list[tuple[float, float]]:
        """The pairs (c, p) for which the variance of y is Σ c meanᵖ."""

    def variance(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        mean = self.mean(eta, exposure)
        return torch.stack([factor * mean**power for factor, power in self.variance_terms()]).sum(0)

    def moments(
        self, centre: Tensor, stddev: Tensor, exposure: Tensor, trials: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        log_median = self.log_mean_slope(centre, exposure)

        def moment(power: float) -> Tensor:
            return (power * log_median + (power * stddev).square() / 2).exp()

        noise = torch.stack([factor * moment(power) for factor, power in self.variance_terms()]).sum(0)
        return moment(1), moment(2) * -(-stddev.square()).expm1(), noise
