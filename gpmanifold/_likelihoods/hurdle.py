"""Predictions for the whole observation of a hurdle, from its two jointly normal predictors.

The predictor a gives the chance of presence p(a), the logistic of a. The predictor b gives the positive part, with the
mean M(b). They are correlated where the parts share a term. Every integral here is brought down to one dimension.

A new observation is 0 with the probability 1 − E p(a). Above 0, its probabilities are those of the positive part,
integrated over b with the weight E[p(a) | b]. That weight has a closed form, since a logistic variable is a normal one
with a random scale: the logistic function is a mixture of a few normal distribution functions.

The mean p(a) M(b) exceeds t where b exceeds M⁻¹(t / p(a)). Given a, that has a normal probability, which is integrated
over a. As the correlation nears ±1 the integrand becomes a step, at each a where the mean at E[b | a] passes t. Those
places are found first, and the panels of the quadrature are laid about them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import torch
from scipy import linalg, stats
from torch import Tensor

from gpmanifold._likelihoods.distributions import Component, NewObservation
from gpmanifold._likelihoods.likelihood import Likelihood
from gpmanifold._likelihoods.links import LOGIT
from gpmanifold._likelihoods.quadrature import NORMAL_STEPS, bisect, expect, needs_panels
from gpmanifold._likelihoods.special import normal_log_density

# This many normal distribution functions give the logistic function to 1e-7.
_SCALE_COUNT = 8
# The standard deviation of b given a is kept above this share of the predictors' own, so that the mean has a density.
_LEAST_CONDITIONAL_SHARE = 1e-6
# The normal scores of a at which the mean is searched for turning points. They span the nodes of the quadrature.
_SCAN = torch.linspace(-1, 1, 35, dtype=torch.float64) * NORMAL_STEPS.max()
# This many halvings place a step to 1e-10, far within its least width.
_HALVINGS = 37
# Where M has a bound, M⁻¹ has a logarithmic singularity. Panels grow from it, starting at this width.
_SINGULAR_WIDTH = 2e-4


@cache
def _logistic_scales() -> tuple[Tensor, Tensor]:
    """The scales s and weights w for which the logistic of x is Σ w Φ(x / s).

    The scale is twice a Kolmogorov variable. This is Gauss's rule for its log, by Lanczos's method on a fine grid.
    """
    logs = np.linspace(-1.5, 2.7, 400)
    masses = stats.kstwobign.pdf(np.exp(logs) / 2) * np.exp(logs)
    bordered = np.diag(np.r_[0, logs])
    bordered[0, 1:] = bordered[1:, 0] = np.sqrt(masses / masses.sum())
    nodes, vectors = linalg.eigh(linalg.hessenberg(bordered)[1 : _SCALE_COUNT + 1, 1 : _SCALE_COUNT + 1])
    return torch.from_numpy(np.exp(nodes)), torch.from_numpy(vectors[0] ** 2)


def log_expected_chance(mean: Tensor, stddev: Tensor) -> Tensor:
    """log E p(a) for a normal a, which keeps its digits however small the chance is."""
    # p(a) = exp(a) p(−a), and the factor exp(a) shifts a normal by its variance. That mirrors a rare presence.
    variance = stddev.square()
    log_factor = mean + variance / 2
    mean = torch.where(log_factor < 0, -mean - variance, mean)
    chance = torch.zeros_like(mean)
    for scale, weight in zip(*_logistic_scales(), strict=True):
        chance += weight / 2 * (mean * -(2 * (variance + scale**2)).rsqrt()).erfc()
    return chance.clamp_max(1).log() + log_factor.clamp_max(0)


@dataclass(frozen=True, eq=False)
class _Hurdle(Component):
    """The positive part's likelihood and its predictor b, with the predictor a of presence. Tensors are (m,)."""

    likelihood: Likelihood
    centre: Tensor
    stddev: Tensor
    exposure: Tensor
    trials: Tensor
    presence_centre: Tensor
    presence_stddev: Tensor
    correlation: Tensor

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, self.likelihood.support[1]

    @cached_property
    def _slope(self) -> Tensor:
        """The change in E[b | a] for one standard deviation of a."""
        return self.correlation * self.stddev

    @cached_property
    def _conditional_stddev(self) -> Tensor:
        """The standard deviation of b given a."""
        return self.stddev * (1 - self.correlation.square()).sqrt()

    def _chance(self, z: Any, rows: Any = slice(None)) -> Tensor:
        """p(a), where a has the normal score z."""
        return (self.presence_centre[rows] + self.presence_stddev[rows] * z).sigmoid()

    def _moments(self) -> tuple[Tensor, Tensor, Tensor]:
        """The expectation and the variance of p(a) M(b), and the expected variance of y about it."""
        if not len(self.centre):
            return self.centre, self.centre, self.centre
        at_centre = self.likelihood.moments(self.centre, self._conditional_stddev, self.exposure, self.trials)
        # Deviations from the mean at the centre keep the digits of a small variance.
        middle, is_correlated = self._chance(0) * at_centre[0], bool(self.correlation.any())
        # In this unit, neither predictor moves by more than the variable of integration does.
        unit = self.presence_stddev.maximum(self._slope.abs()).clamp_min(1e-100)

        def terms(x: Tensor, rows: Tensor) -> Tensor:
            z = x / unit[rows]
            chance, (mean, variance, noise) = self._chance(z, rows), (moment[rows] for moment in at_centre)
            if is_correlated:
                given = self.centre[rows] + self._slope[rows] * z, self._conditional_stddev[rows]
                columns = torch.broadcast_tensors(*given, self.exposure[rows], self.trials[rows])
                moments = self.likelihood.moments(*(column.flatten() for column in columns))
                mean, variance, noise = (moment.view_as(z) for moment in moments)
            deviation = chance * mean - middle[rows]
            of_y = chance * (noise + (1 - chance) * (variance + mean.square()))
            return torch.stack([deviation, deviation.square() + chance.square() * variance, of_y])

        # The square of a small chance grows as exp(2a), and that of the positive mean as exp(2b). A square also
        # bends on half the scale.
        zeros, growth = torch.zeros_like(unit), 2 + 2 * is_correlated
        shift, square, noise = expect(terms, zeros, unit, -self.presence_centre, zeros + LOGIT.width / 2, growth=growth)
        moments = torch.stack([middle + shift, (square - shift.square()).clamp_min(0), noise])
        # Without exposure nothing is seen, though a truncated count would still be 1.
        mean, variance, noise = torch.where(self.exposure > 0, moments.nan_to_num(math.inf, math.inf), 0)
        return mean, variance, noise


class HurdleMean(_Hurdle):
    """The chance of presence times the positive mean."""

    def moments(self) -> tuple[Tensor, Tensor]:
        return self._moments()[:2]

    def mean_at(self, z: Any) -> Tensor:
        return self._chance(z) * self.likelihood.mean(self.centre + self.stddev * z, self.exposure)

    @cached_property
    def _smoothed_stddev(self) -> Tensor:
        least = _LEAST_CONDITIONAL_SHARE * (self.stddev + self.presence_stddev + _LEAST_CONDITIONAL_SHARE)
        return self._conditional_stddev.maximum(least)

    def _along_regression(self, z: Tensor, rows: Tensor) -> Tensor:
        """The mean where a has the normal score z, and b is E[b | a]."""
        eta = self.centre[rows] + self._slope[rows] * z
        return self._chance(z, rows) * self.likelihood.mean(eta, self.exposure[rows])

    def _log_slopes(self, z: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        """There, the derivative of log p in z, and that of log M in b."""
        eta, exposure = self.centre[rows] + self._slope[rows] * z, self.exposure[rows]
        elasticity = self.likelihood.log_mean_slope(eta, exposure).exp() / self.likelihood.mean(eta, exposure)
        return self.presence_stddev[rows] * (1 - self._chance(z, rows)), elasticity.nan_to_num(1, 1)

    @cached_property
    def _monotone_pieces(self) -> Tensor:
        """The normal scores between which `_along_regression` is monotone, (m, pieces + 1).

        It can turn only under a negative correlation: once, or for a truncated count twice.
        """
        ends = _SCAN[[0, -1]].expand(len(self.centre), -1)
        if not (self.correlation < 0).any():
            return ends
        rows = torch.arange(len(self.centre))[:, None]

        def slope(z: Tensor) -> Tensor:
            of_chance, elasticity = self._log_slopes(z, rows)
            return of_chance + self._slope[rows] * elasticity

        rises = slope(_SCAN) > 0
        turns = rises.diff(dim=1).int()
        cells = torch.stack([turns.argmax(1), turns.shape[1] - 1 - turns.flip(1).argmax(1)], 1)
        signs = 2 * rises.gather(1, cells) - 1
        places = bisect(lambda z: signs * slope(z), _SCAN[cells], _SCAN[cells + 1], _HALVINGS)
        places = torch.where(turns.any(1, keepdim=True).bool(), places.sort(1).values, _SCAN[-1])
        return torch.cat([ends[:, :1], places, ends[:, 1:]], 1)

    def _crossings(self, values: Tensor, rows: Tensor) -> Tensor:
        """For each monotone piece, the normal score at which `_along_regression` is nearest to the value."""
        pieces, own = self._monotone_pieces[rows], rows[:, None]
        signs = torch.where(self._along_regression(pieces, own).diff(dim=1) >= 0, 1, -1)

        def shortfall(z: Tensor) -> Tensor:
            return signs * (values[:, None] - self._along_regression(z, own))

        return bisect(shortfall, pieces[:, :-1], pieces[:, 1:], _HALVINGS)

    def _integrate(self, function: Callable[[Tensor, Tensor, Tensor], Tensor], values: Tensor, rows: Tensor) -> Tensor:
        """The expectation over a of function(normal score of the b at which the mean is the value, that b, rows)."""
        stddev, presence_stddev = self._smoothed_stddev[rows], self.presence_stddev[rows].clamp_min(1e-100)
        presence_centre, (low, high) = self.presence_centre[rows], self.likelihood.support
        foci, widths = [-presence_centre / presence_stddev], [LOGIT.width / presence_stddev]
        if (bound := low or high) < math.inf:
            foci.append(((values / bound).clamp_max(1).logit() - presence_centre) / presence_stddev)
            widths.append(torch.full_like(values, _SINGULAR_WIDTH))
        # A bound on the slope of the integrand's argument gives the least width of its steps.
        count, slope = self._monotone_pieces.shape[1] - 1, self._slope[rows, None].abs()
        step_widths = (stddev[:, None] / (slope + presence_stddev[:, None])).repeat(1, count)
        crossings = torch.zeros_like(step_widths)
        sharp = needs_panels(1, torch.stack([*widths, step_widths[:, 0]]).amin(0))
        crossings[sharp] = self._crossings(values[sharp], rows[sharp])
        of_chance, elasticity = self._log_slopes(crossings[sharp], rows[sharp, None])
        local_widths = stddev[sharp, None] / (slope[sharp] + of_chance / elasticity.clamp_min(1e-12))
        step_widths[sharp] = step_widths[sharp].minimum(local_widths)

        def integrand(z: Tensor, own: Tensor) -> Tensor:
            needed = (values[own] / self._chance(z, rows[own]).clamp_min(1e-300)).clamp(low, high)
            eta = self.likelihood.predictor_at(needed, self.exposure[rows[own]])
            return function((eta - self.centre[rows[own]] - self._slope[rows[own]] * z) / stddev[own], eta, own)

        focus, width = torch.column_stack([*foci, crossings]), torch.column_stack([*widths, step_widths])
        return expect(integrand, torch.zeros_like(values), torch.ones_like(values), focus, width)

    def survival(self, values: Tensor, rows: Tensor) -> Tensor:
        return self._integrate(lambda score, *_: (score / math.sqrt(2)).erfc() / 2, values, rows).clamp(0, 1)

    def log_density(self, y: Tensor, rows: Tensor) -> Tensor:
        def density(score: Tensor, eta: Tensor, own: Tensor) -> Tensor:
            # The density of log M(b), which is also that of the log of the whole mean.
            exposure = self.exposure[rows[own]]
            log_elasticity = self.likelihood.log_mean_slope(eta, exposure) - self.likelihood.mean(eta, exposure).log()
            return (normal_log_density(score) - log_elasticity).exp().nan_to_num(0, 0)

        return (self._integrate(density, y, rows) / (y * self._smoothed_stddev[rows])).log()


class _ChanceGivenPositive:
    """E[p(a) | b] as a function of the normal score of b: the `Weight` of the positive part's probabilities."""

    def __init__(self, centre: Tensor, stddev: Tensor, correlation: Tensor) -> None:
        self._centre, self._slope = centre, correlation * stddev
        self._stddev = stddev * (1 - correlation.square()).sqrt()
        slope = torch.where(self._slope == 0, 1e-100, self._slope)
        self.focus, self.width = -centre / slope, (LOGIT.width**2 + self._stddev.square()).sqrt() / slope.abs()
        # A rare presence tilts the normal as exp(a) does. A less rare one acts as a probit of the logistic's variance.
        self.shift = slope * (-centre / (stddev.square() + math.pi**2 / 3)).clamp(0, 1)

    def log_weight(self, z: Tensor, rows: Tensor) -> Tensor:
        return log_expected_chance(self._centre[rows] + self._slope[rows] * z, self._stddev[rows])


class HurdleObservation(_Hurdle):
    """A new y, which is 0 or a draw from the positive part."""

    @property
    def discrete(self) -> bool:
        return self.likelihood.discrete

    @cached_property
    def _positive(self) -> NewObservation:
        return NewObservation(self.likelihood, self.centre, self.stddev, self.exposure, self.trials)

    @cached_property
    def _weight(self) -> _ChanceGivenPositive:
        return _ChanceGivenPositive(self.presence_centre, self.presence_stddev, self.correlation)

    @cached_property
    def _log_presence(self) -> Tensor:
        return log_expected_chance(self.presence_centre, self.presence_stddev)

    def moments(self) -> tuple[Tensor, Tensor]:
        mean, variance, noise = self._moments()
        return mean, variance + noise

    def mean_at(self, z: Any) -> Tensor:
        return self._positive.mean_at(z)

    def scatter(self) -> Tensor:
        return self._positive.scatter()

    def survival(self, values: Tensor, rows: Tensor) -> Tensor:
        presence, is_correlated = self._log_presence[rows].exp(), self.correlation[rows] != 0
        result = presence.clone()
        if (chosen := (values > 0) & ~is_correlated).any():
            result[chosen] *= self._positive.survival(values[chosen], rows[chosen])
        if (chosen := (values > 0) & is_correlated).any():
            result[chosen] = self._positive.weighted_survival(values[chosen], rows[chosen], self._weight)
        return result.minimum(presence)

    def log_density(self, y: Tensor, rows: Tensor) -> Tensor:
        result = log_expected_chance(-self.presence_centre[rows], self.presence_stddev[rows])
        is_correlated = self.correlation[rows] != 0
        if (chosen := (y > 0) & ~is_correlated).any():
            result[chosen] = self._log_presence[rows[chosen]] + self._positive.log_density(y[chosen], rows[chosen])
        if (chosen := (y > 0) & is_correlated).any():
            result[chosen] = self._positive.log_density(y[chosen], rows[chosen], self._weight)
        return result
