"""What one normal linear predictor implies: the distribution of the mean of y, and that of a new y."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.special import log_ndtr, ndtri

from gpmanifold._likelihoods.likelihood import Likelihood, Observations
from gpmanifold._likelihoods.quadrature import (
    FOCUS_STEPS,
    NORMAL_STEPS,
    bisect,
    blocks,
    expect,
    expect_by_parts,
    panels,
    steps_to,
)
from gpmanifold._likelihoods.special import normal_log_density

# Where a link is not known, the normal score of a mean is sought within this range, by 18 halvings. They end within
# this step of it, which also serves for differences.
_SCORE_RANGE, _SCORE_STEP = 12, 1e-4
# From this ratio of the predictor's width to the likelihood's, Gauss–Hermite's rule no longer serves, and integrating
# the slope by parts is cheaper than the many values of the survival function that the other rules need.
_BY_PARTS_RATIO = 0.75
# The peak of a predictive density's integrand is sought up to the sinh of this many standard deviations: 2e8.
_PEAK_RANGE = 20
# A normal density underflows a little short of this many standard deviations.
_UNDERFLOW_SCORE = 40


class Component(ABC):
    """A distribution at each of m points, of which a `Mixture` is made. `rows` index the points."""

    exposure: Tensor
    trials: Tensor

    @property
    @abstractmethod
    def support(self) -> tuple[float, float]:
        """The ends of its range, for one trial."""

    @property
    def discrete(self) -> bool:
        """Whether its values are whole numbers."""
        return False

    @property
    def needs_whole_numbers(self) -> bool:
        """Whether any other value has a density of 0."""
        return self.discrete

    @abstractmethod
    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance."""

    @abstractmethod
    def survival(self, values: Tensor, rows: Tensor) -> Tensor:
        """P(value > t), for t in the support and short of its upper end."""

    @abstractmethod
    def log_density(self, y: Tensor, rows: Tensor) -> Tensor:
        """The log density at values in the support, or the log probability of one that has its own."""

    @abstractmethod
    def mean_at(self, z: Any) -> Tensor:
        """The mean of y where the predictor is z standard deviations above its centre, to start a search from."""

    def scatter(self) -> Tensor:
        """A typical distance of the values from `mean_at(0)`, apart from what the predictor causes."""
        return torch.zeros_like(self.exposure)

    def exact_quantile(self, probability: float) -> Tensor | None:
        """The quantile, if it has a closed form."""
        return None


class Weight(Protocol):
    """A factor of an integrand, as a function of the predictor's normal score z.

    Attributes:
        focus, width: The z about which it changes in each row, and the scale on which it does.
        shift: About how far it moves the peak of the normal density.
    """

    focus: Tensor
    width: Tensor
    shift: Tensor

    def log_weight(self, z: Tensor, rows: Tensor) -> Tensor: ...


@dataclass(frozen=True, eq=False)
class _OfPredictor(Component):
    """A distribution that follows from a likelihood and a normal η, whose `centre` and `stddev` are (m,)."""

    likelihood: Likelihood
    centre: Tensor
    stddev: Tensor
    exposure: Tensor
    trials: Tensor

    @property
    def support(self) -> tuple[float, float]:
        return self.likelihood.support

    def mean_at(self, z: Any, rows: Any = slice(None)) -> Tensor:
        eta = self.centre[rows] + self.stddev[rows] * z
        return self.likelihood.mean(eta, self.exposure[rows], self.trials[rows])

    def _moments(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.likelihood.moments(self.centre, self.stddev, self.exposure, self.trials)


class Mean(_OfPredictor):
    """The mean of y, which is a monotone function of η."""

    def moments(self) -> tuple[Tensor, Tensor]:
        return self._moments()[:2]

    @cached_property
    def _direction(self) -> int:
        """1 if the mean rises with η, and −1 if it falls."""
        if self.likelihood.link_function.is_known:
            return 1
        means = torch.stack([self.mean_at(z) for z in range(-6, 7)])
        steps, rounding = means.diff(dim=0), 1e-12 * means[1:].abs()
        if (steps > rounding).any() and (steps < -rounding).any():
            raise ValueError(f"The mean of a {self.likelihood.name} is not monotone in the predictor. Use samples.")
        return -1 if (steps < -rounding).any() else 1

    def _normal_score(self, values: Tensor, rows: Tensor) -> Tensor:
        """The inverse of `mean_at`."""
        if self.likelihood.link_function.is_known:
            eta = self.likelihood.predictor_at(values, self.exposure[rows], self.trials[rows])
            return (eta - self.centre[rows]) / self.stddev[rows].clamp_min(1e-300)
        ends = torch.full_like(values, _SCORE_RANGE)
        z = bisect(lambda z: self._direction * (values - self.mean_at(z, rows)), -ends, ends, 18)
        below, above = self.mean_at(torch.stack([z - _SCORE_STEP, z + _SCORE_STEP]), rows)
        return z + _SCORE_STEP * ((2 * values - below - above) / (above - below)).nan_to_num(0).clamp(-1, 1)

    def exact_quantile(self, probability: float) -> Tensor:
        return self.mean_at(self._direction * ndtri(torch.tensor(probability, dtype=torch.float64)))

    def survival(self, values: Tensor, rows: Tensor) -> Tensor:
        return log_ndtr(-self._direction * self._normal_score(values, rows)).exp()

    def log_density(self, y: Tensor, rows: Tensor) -> Tensor:
        z, likelihood = self._normal_score(y, rows), self.likelihood
        if not likelihood.link_function.is_known:
            change = self.mean_at(z + _SCORE_STEP, rows) - self.mean_at(z - _SCORE_STEP, rows)
            return normal_log_density(z) - (change.abs() / (2 * _SCORE_STEP)).log()
        sizes = self.exposure[rows], self.trials[rows]
        log_slope = likelihood.log_mean_slope(likelihood.predictor_at(y, *sizes), *sizes)
        return normal_log_density(z) - log_slope - self.stddev[rows].clamp_min(1e-300).log()


class NewObservation(_OfPredictor):
    """A new y. Its probabilities are those of the likelihood, integrated over η."""

    @property
    def discrete(self) -> bool:
        return self.likelihood.discrete

    @property
    def needs_whole_numbers(self) -> bool:
        return self.likelihood.needs_whole_numbers

    def moments(self) -> tuple[Tensor, Tensor]:
        mean, variance, noise = self._moments()
        return mean, variance + noise

    def scatter(self) -> Tensor:
        return self.likelihood.scatter(self.centre, self.exposure, self.trials)

    def _observations(self, y: Tensor, rows: Any) -> Observations:
        return Observations(y, self.exposure[rows], self.trials[rows])

    def _steps(self, stddev: Tensor) -> Tensor:
        """The edges of panels. Under a log link, the CRPS comes from around a normal score of stddev / 2."""
        if not self.likelihood.link_function.growth:
            return NORMAL_STEPS
        return steps_to(min(stddev.max().item() / 2, _UNDERFLOW_SCORE - 8) + 4)

    def survival(self, values: Tensor, rows: Tensor) -> Tensor:
        likelihood, stddev = self.likelihood, self.stddev[rows]
        observations, result, steps = self._observations(values, rows), torch.empty_like(values), self._steps(stddev)
        focus, width = likelihood.focus(observations)
        # A slope that is too narrow falls between floats.
        by_parts = (stddev > _BY_PARTS_RATIO * width) & (width > 1e-9 * focus.abs())
        by_parts &= likelihood.survival_slope_kernel is not None
        for chosen in (by_parts, ~by_parts):
            if not chosen.any():
                continue
            given = partial(_at_rows, likelihood.survival, observations.at(chosen))
            layout = (self.centre[rows[chosen]], stddev[chosen], focus[chosen], width[chosen], steps)
            slope = partial(_at_rows, likelihood.survival_slope_kernel, observations.at(chosen))
            result[chosen] = expect_by_parts(given, slope, *layout) if chosen is by_parts else expect(given, *layout)
        return result.clamp(0, 1)

    def weighted_survival(self, values: Tensor, rows: Tensor, weight: Weight) -> Tensor:
        """E[weight · P(value > t | η)]. The predictor's standard deviations must be positive."""
        observations, centre, stddev = self._observations(values, rows), self.centre[rows], self.stddev[rows]

        def integrand(eta: Tensor, own: Tensor) -> Tensor:
            weights = weight.log_weight((eta - centre[own]) / stddev[own], rows[own]).exp()
            return weights * self.likelihood.survival(eta, observations.at(own))

        focus, width = self.likelihood.focus(observations)
        foci = torch.stack([focus, centre + stddev * weight.focus[rows]], 1)
        widths = torch.stack([width, stddev * weight.width[rows]], 1)
        return expect(integrand, centre, stddev, foci, widths, self._steps(stddev)).clamp(0, 1)

    def log_density(self, y: Tensor, rows: Tensor, weight: Weight | None = None) -> Tensor:
        """The log of E[weight · density given η], where the weight is 1 by default."""
        likelihood = self.likelihood.of_new_observations
        observations, centre, stddev = (
            self._observations(y, rows),
            self.centre[rows],
            self.stddev[rows].clamp_min(1e-100),
        )
        focus, width = likelihood.focus(observations)
        focus, width = (focus - centre) / stddev, width / stddev

        def slope(asinh_z: Tensor) -> Tensor:
            return stddev * likelihood.derivatives(centre + stddev * asinh_z.sinh(), observations)[0] - asinh_z.sinh()

        # An outlier's integrand peaks far from both of its factors' peaks. A user's module may fail beyond them.
        if likelihood.link_function.is_known:
            ends = torch.full_like(y, -_PEAK_RANGE), torch.full_like(y, _PEAK_RANGE)
        else:
            ends = focus.clamp_max(0).asinh(), focus.clamp_min(0).asinh()
        peak = bisect(slope, *ends, 42).sinh()
        curvature = (1 - stddev.square() * likelihood.derivatives(centre + stddev * peak, observations)[1]).clamp_min(1)
        # Panels are laid about each of these places, on its own scale, and span all of them.
        places = [(0 * y, 1 + 0 * y, NORMAL_STEPS), (peak, curvature.rsqrt(), FOCUS_STEPS), (focus, width, FOCUS_STEPS)]
        spanned = [0 * y, peak, focus.clamp(-_UNDERFLOW_SCORE, _UNDERFLOW_SCORE)]
        if weight is not None:
            spanned.append(weight.shift[rows])
            places += [(spanned[-1], 1 + 0 * y, NORMAL_STEPS), (weight.focus[rows], weight.width[rows], FOCUS_STEPS)]
        low, high = torch.stack(spanned, 1).aminmax(dim=1, keepdim=True)
        values, margin = likelihood.constant(observations), NORMAL_STEPS.max()
        for block in blocks(torch.arange(len(y))):
            edges = torch.cat([place[block, None] + scale[block, None] * steps for place, scale, steps in places], 1)
            owners, z, lengths = panels(edges.clamp(low[block] - margin, high[block] + margin))
            own = block[owners, None]
            terms = likelihood.kernel(centre[own] + stddev[own] * z, observations.at(own))
            terms = terms if weight is None else terms + weight.log_weight(z, rows[own])
            values[block] += log_sum_by_row(terms + lengths.log() + normal_log_density(z), owners, len(block))
        return values


def log_sum_by_row(terms: Tensor, owners: Tensor, count: int) -> Tensor:
    """The log of the sum of exp(terms) over each of `count` rows, from (panels, nodes) terms and each panel's row."""
    terms = terms.logsumexp(1)
    largest = terms.new_full((count,), -1e300).scatter_reduce(0, owners, terms, "amax")
    return largest + torch.zeros_like(largest).index_add(0, owners, (terms - largest[owners]).exp()).log()


def _at_rows(method: Any, observations: Observations, eta: Tensor, rows: Tensor) -> Tensor:
    return method(eta, observations.at(rows))
