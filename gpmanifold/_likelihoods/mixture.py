"""A mixture of K equally likely components at each of m points: one for a fit, and one for each draw of a posterior.

Everything but the density comes from the survival function S(t) = P(value > t). In an unbounded coordinate, which maps
the support onto the whole line by a log or a logit, the normal score of S is nearly linear. The secant method then
finds a quantile in a few steps, and even steps in that coordinate cut the integral of the CRPS into panels.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.special import ndtri

from gpmanifold._likelihoods.choice import rebuild_likelihood
from gpmanifold._likelihoods.crps import mean_crps
from gpmanifold._likelihoods.distributions import Component, Mean, NewObservation
from gpmanifold._likelihoods.hurdle import HurdleMean, HurdleObservation
from gpmanifold._likelihoods.likelihood import Likelihood
from gpmanifold._limits import AccuracyError

# exp overflows a little above the first, and a logistic is within 1e-13 of its ends beyond the second.
_LARGEST_LOG, _LARGEST_LOGIT = 700, 30
# Probabilities this near to 0 or 1 are mostly rounding error, so normal scores stop there, at about ±8.
LEAST_PROBABILITY = 1e-15
# The scatter of a skewed distribution can exceed its mean, and then says little of its width on a log scale.
_LARGEST_LOG_SCATTER = 2

# A quantile is found when its normal score is this near, or when its bracket is this narrow, relative to its value.
_SCORE_TOLERANCE, _BRACKET_TOLERANCE = 1e-8, 1e-13
# Counts are bracketed to 1. Above this, one more changes the normal score by less than its tolerance.
_LARGE_COUNT = 1 / _SCORE_TOLERANCE
# A secant step covers at most this many normal scores, and its slope grows at most by this factor from the last.
_LONGEST_STEP, _SLOPE_GROWTH = 3, 4
# After this many steps, every other one halves the bracket, which ensures convergence well within the limit.
_SECANT_STEPS, _MOST_STEPS = 6, 400


@dataclass(frozen=True, eq=False)
class Mixture:
    """The distribution of the mean of y, or with `noise` of a new observation.

    Attributes:
        likelihoods: One for each component. For a hurdle, those of the positive part.
        centres, stddevs: Those of the linear predictor, (K, m).
        exposure, trials: (m,).
        presence: For a hurdle, (K, 3, m): the centre and standard deviation of the predictor of presence, and its
            correlation with the other.
    """

    likelihoods: list[Likelihood]
    centres: Tensor
    stddevs: Tensor
    exposure: Tensor
    trials: Tensor
    noise: bool
    presence: Tensor | None = None

    def describe(self) -> dict[str, Any]:
        """Plain data for a pickle, which names no private class."""
        fields = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return fields | {"likelihoods": [(one.name, one.values, one.module, one.link) for one in self.likelihoods]}

    @classmethod
    def rebuild(cls, description: dict[str, Any]) -> "Mixture":
        """The mixture that was described. Older descriptions have no links, and have weights that are all equal."""
        likelihoods = [
            rebuild_likelihood({"name": name, "values": values, "link": link[0] if link else None}, module)
            for name, values, module, *link in description["likelihoods"]
        ]
        fields = {name: value for name, value in description.items() if name != "weights"}
        return cls(**fields | {"likelihoods": likelihoods})

    @cached_property
    def _components(self) -> list[Component]:
        predictors = zip(self.likelihoods, self.centres, self.stddevs, strict=True)
        arguments = [(*predictor, self.exposure, self.trials) for predictor in predictors]
        if self.presence is None:
            return [(NewObservation if self.noise else Mean)(*own) for own in arguments]
        kind = HurdleObservation if self.noise else HurdleMean
        return [kind(*own, *presence) for own, presence in zip(arguments, self.presence, strict=True)]

    @property
    def discrete(self) -> bool:
        """Whether the values are whole numbers."""
        return self._components[0].discrete

    @property
    def _has_lower_end(self) -> bool:
        return self._components[0].support[0] > -math.inf

    @property
    def _has_upper_end(self) -> bool:
        return self._components[0].support[1] < math.inf

    @cached_property
    def support(self) -> tuple[Tensor, Tensor]:
        """The ends at each point. They meet where there is no exposure, or no trial."""
        low, high = self._components[0].support
        return torch.full_like(self.trials, low), torch.where(self.exposure > 0, high * self.trials, low)

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance. What overflows is infinite."""
        means, variances = map(torch.stack, zip(*(each.moments() for each in self._components), strict=True))
        mean = means.mean(0)
        return mean, (variances + (means - mean).square()).nan_to_num(math.inf, math.inf).mean(0)

    def survival(self, values: Tensor, rows: Tensor | None = None) -> Tensor:
        """P(value > t), for values at these rows, or for any that broadcast against (m,)."""
        rows = torch.arange(len(self.trials)) if rows is None else rows
        values, rows = torch.broadcast_tensors(values.double(), rows)
        values = values.floor() if self.discrete else values
        low, high = (end[rows] for end in self.support)
        result, inside = (values < high).double(), (values >= low) & (values < high) & values.isfinite()
        if inside.any():
            tails = [each.survival(values[inside], rows[inside]) for each in self._components]
            result[inside] = torch.stack(tails).mean(0)
        return torch.where(values.isnan(), math.nan, result)

    def tails(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """P(value > y) and P(value ≥ y)."""
        above = self.survival(y)
        return above, self.survival(y.ceil() - 1) if self.discrete else torch.where(y <= self.support[0], 1, above)

    def covers(self, y: Tensor, tail: float) -> Tensor:
        """Whether y lies in the central interval that leaves this probability on each side."""
        above, from_here = self.tails(y)
        return (above <= 1 - tail) & (from_here > tail)

    def normal_scores(self, y: Tensor, uniform: Tensor) -> Tensor:
        """Φ⁻¹ of the distribution function at y. `uniform` places a value within its own probability."""
        return -ndtri(torch.lerp(*self.tails(y), uniform).clamp(LEAST_PROBABILITY, 1 - LEAST_PROBABILITY))

    def log_density(self, y: Tensor) -> Tensor:
        """The log density at y, or the log probability of a value that has its own."""
        low, high = self.support
        possible = (y >= low) & (y <= high) & y.isfinite()
        if self._components[0].needs_whole_numbers:
            possible &= y == y.round()
        values = torch.where(possible, 0.0, -math.inf).double()
        if len(rows := (possible & (low < high)).nonzero()[:, 0]):
            terms = torch.stack([each.log_density(y[rows], rows) for each in self._components])
            # At the end of an open support, the terms are ∞ − ∞.
            values[rows] = terms.nan_to_num(-math.inf, math.inf, -math.inf).logsumexp(0) - math.log(len(terms))
        return torch.where(y.isnan(), math.nan, values)

    def _open_ends(self, rows: Any) -> tuple[Tensor, Tensor]:
        """The ends that the unbounded coordinate takes to infinity. For counts they lie half a unit outside."""
        return self.support[0][rows] - self.discrete / 2, self.support[1][rows] + self.discrete / 2

    def _to_unbounded(self, values: Tensor, rows: Any = slice(None)) -> Tensor:
        if not self._has_lower_end:
            return values
        low, high = self._open_ends(rows)
        unbounded = (values - low).clamp_min(0).log()
        if self._has_upper_end:
            unbounded = unbounded - (high - values).clamp_min(0).log()
        return unbounded.nan_to_num(0).clamp(-_LARGEST_LOG, _LARGEST_LOG)

    def _from_unbounded(self, unbounded: Tensor, rows: Any = slice(None)) -> Tensor:
        values = unbounded
        if self._has_lower_end:
            (low, high), unbounded = self._open_ends(rows), unbounded.clamp(-_LARGEST_LOG, _LARGEST_LOG)
            values = low + ((high - low) * unbounded.sigmoid() if self._has_upper_end else unbounded.exp())
        return (values.round() if self.discrete else values).clamp(self.support[0][rows], self.support[1][rows])

    @cached_property
    def _normal_approximation(self) -> tuple[Tensor, Tensor]:
        """The centre and scale of a normal that is near the distribution, in the unbounded coordinate."""
        largest = _LARGEST_LOGIT if self._has_upper_end else _LARGEST_LOG if self._has_lower_end else math.inf
        centres, variances = [], []
        for each in self._components:
            mean, scatter = each.mean_at(0), each.scatter()
            means = mean, each.mean_at(-1), each.mean_at(1)
            centre, below, above = (self._to_unbounded(value).clamp(-largest, largest) for value in means)
            noise = torch.minimum(*((self._to_unbounded(mean + step) - centre).abs() for step in (scatter, -scatter)))
            noise = noise.clamp_max(_LARGEST_LOG_SCATTER) if self._has_lower_end else noise
            centres.append(centre)
            variances.append((above - below).square() / 4 + noise.square())
        centre = torch.stack(centres).mean(0)
        scale = (torch.stack(variances) + (torch.stack(centres) - centre).square()).mean(0).sqrt()
        # A step of one scale must change the value by more than rounding does.
        return centre, scale.clamp_min(1e-12 * centre.abs() + (1e-12 if self._has_lower_end else 1e-150))

    def _approximate_quantile(self, z: float) -> Tensor:
        """A value of the support, at a normal score of roughly z."""
        centre, scale = self._normal_approximation
        return self._from_unbounded(centre + z * scale)

    def quantile(self, probability: float) -> Tensor:
        """The least value at which the distribution function reaches this probability."""
        if len(self._components) == 1 and (exact := self._components[0].exact_quantile(probability)) is not None:
            return exact
        goal = ndtri(torch.tensor(probability, dtype=torch.float64)).item()
        # Rows whose lower end already has this much probability keep that end. The others are searched.
        result = self.support[0].clone()
        rows = (self.survival(result) > 1 - probability).nonzero()[:, 0]
        low, high, centre, slope = (column[rows] for column in (*self.support, *self._normal_approximation))
        guess, last_place, last_error = centre + goal * slope, slope * math.nan, slope * math.nan
        for step in range(_MOST_STEPS):
            if not len(rows):
                return result
            values = self._from_unbounded(guess, rows)
            if self.discrete:
                values = values.clamp(low + 1, (high - 1).maximum(low + 1))
            elif self._has_upper_end:
                # A guess that rounds to the upper end would never narrow the bracket.
                end = self.support[1][rows]
                values = values.minimum(end - _BRACKET_TOLERANCE / 2 * end.abs())
            above, place = self.survival(values, rows), self._to_unbounded(values, rows)
            error, is_short = -ndtri(above.clamp(1e-300, 1 - 1e-16)) - goal, above > 1 - probability
            low, high = torch.where(is_short, values, low), torch.where(is_short, high, values)

            # The next guess is the secant's, unless that leaves the bracket or has been slow.
            secant, steepest = (place - last_place) / (error - last_error), _SLOPE_GROWTH * slope
            slope = torch.where(secant > 0, secant.minimum(steepest), slope if step == 0 else steepest)
            guess = place - slope * error.clamp(-_LONGEST_STEP, _LONGEST_STEP)
            left, right = self._to_unbounded(low, rows), self._to_unbounded(high, rows)
            is_bracketed = (low > self.support[0][rows]) & (high < self.support[1][rows])
            halves = (guess < left) | (guess > right) | (is_bracketed & (step > _SECANT_STEPS) & (step % 2 == 1))
            guess = torch.where(halves & (left + right).isfinite(), (left + right) / 2, guess)

            # On the whole line, a quantile of exactly 0 has no size of its own.
            size = values.abs() if self._has_lower_end else values.abs().maximum(self._normal_approximation[1][rows])
            is_narrow = high - low <= (_BRACKET_TOLERANCE * size).clamp_min(1 if self.discrete else 1e-300)
            is_found = (error.abs() < _SCORE_TOLERANCE) & (values > _LARGE_COUNT if self.discrete else True)
            is_found |= is_short & (values > math.exp(_LARGEST_LOG - 2))
            result[rows] = torch.where(is_found, values, high)
            unfinished = ~(is_narrow | is_found | (right == left))
            rows, low, high, slope, guess, last_place, last_error = (
                column[unfinished] for column in (rows, low, high, slope, guess, place, error)
            )
        raise AccuracyError(f"A quantile was not found at {len(rows)} points. Use samples in its place.")

    def crps(self, y: Tensor) -> float:
        """The mean continuous ranked probability score of the rows where y is not NaN."""
        return mean_crps(y, self.survival, self._approximate_quantile, self.support, self.discrete)
