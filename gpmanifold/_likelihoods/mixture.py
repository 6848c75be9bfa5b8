"""A weighted mixture of components at each of m points.

Everything but the density comes from the survival function S(t) = P(value > t). In a coordinate that straightens the
support into the whole line (a log, or a logit), the normal score of S is nearly linear: the secant method finds a
quantile in a few steps, and even steps in that coordinate cut the integral of the CRPS into panels.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.special import ndtri

from gpmanifold._likelihoods.choice import BUILT_IN
from gpmanifold._likelihoods.crps import mean_crps
from gpmanifold._likelihoods.distributions import Mean, Observation
from gpmanifold._likelihoods.likelihood import Likelihood
from gpmanifold._likelihoods.wrapped import Wrapped
from gpmanifold._limits import AccuracyError


@dataclass(frozen=True, eq=False)
class Mixture:
    """Of K means of y, or with `noise` of K new observations. `centres` and `stddevs` are (K, m), those of η."""

    likelihoods: list[Likelihood]
    centres: Tensor
    stddevs: Tensor
    weights: Tensor
    exposure: Tensor
    trials: Tensor
    noise: bool

    def describe(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return fields | {"likelihoods": [(one.name, one.values, one.module) for one in self.likelihoods]}

    @classmethod
    def rebuild(cls, description: dict[str, Any]) -> "Mixture":
        likelihoods = [
            BUILT_IN[name](**values) if module is None else Wrapped(module)
            for name, values, module in description["likelihoods"]
        ]
        return cls(**description | {"likelihoods": likelihoods})

    @cached_property
    def _parts(self) -> list[Any]:
        kind, each = Observation if self.noise else Mean, zip(self.likelihoods, self.centres, self.stddevs, strict=True)
        return [kind(*arguments, self.exposure, self.trials) for arguments in each]

    @property
    def discrete(self) -> bool:
        return self.noise and self.likelihoods[0].discrete

    @cached_property
    def support(self) -> tuple[Tensor, Tensor]:
        """The ends at each point. They meet where there is no exposure, or no trial."""
        low, high = self.likelihoods[0].support
        return torch.full_like(self.trials, low), torch.where(self.exposure > 0, high * self.trials, 0)

    def moments(self) -> tuple[Tensor, Tensor]:
        means, variances = map(torch.stack, zip(*(part.moments() for part in self._parts), strict=True))
        mean = self.weights @ means
        return mean, self.weights @ (variances + (means - mean).square().nan_to_num(math.inf, math.inf))

    def survival(self, values: Tensor, rows: Tensor | None = None) -> Tensor:
        """P(value > t), for values at these rows, or for any that broadcast against (m,)."""
        values, rows = torch.broadcast_tensors(
            values.double(), torch.arange(len(self.trials)) if rows is None else rows
        )
        values, (low, high) = values.floor() if self.discrete else values, (end[rows] for end in self.support)
        result, inside = (values < high).double(), (values >= low) & (values < high) & values.isfinite()
        if inside.any():
            result[inside] = self.weights @ torch.stack([p.survival(values[inside], rows[inside]) for p in self._parts])
        return torch.where(values.isnan(), math.nan, result)

    def tails(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """P(value > y) and P(value ≥ y)."""
        above = self.survival(y)
        return above, self.survival(y.ceil() - 1) if self.discrete else torch.where(y <= self.support[0], 1, above)

    def covers(self, y: Tensor, tail: float) -> Tensor:
        above, from_here = self.tails(y)
        return (above <= 1 - tail) & (from_here > tail)

    def normal_scores(self, y: Tensor, uniform: Tensor) -> Tensor:
        return -ndtri(torch.lerp(*self.tails(y), uniform).clamp(1e-15, 1 - 1e-15))

    def log_density(self, y: Tensor) -> Tensor:
        low, high = self.support
        possible = (y >= low) & (y <= high) & y.isfinite()
        if self.discrete and self.likelihoods[0].name != "point_process":
            possible &= y == y.round()
        values = torch.where(possible, 0.0, -math.inf).double()
        if len(rows := (possible & (low < high)).nonzero()[:, 0]):
            terms = torch.stack([part.log_density(y[rows], rows) for part in self._parts])
            # At the end of an open support, the terms are ∞ − ∞.
            terms = terms.nan_to_num(-math.inf, math.inf, -math.inf)
            values[rows] = (terms + self.weights.log()[:, None]).logsumexp(0)
        return torch.where(y.isnan(), math.nan, values)

    def _ends(self, rows: Any) -> tuple[Tensor, Tensor]:
        return self.support[0][rows] - self.discrete / 2, self.support[1][rows] + self.discrete / 2

    def _straighten(self, values: Tensor, rows: Any = slice(None)) -> Tensor:
        if self.likelihoods[0].support[0] == -math.inf:
            return values
        low, high = self._ends(rows)
        rest = (high - values).clamp_min(0).log() if self.likelihoods[0].support[1] < math.inf else 0
        return ((values - low).clamp_min(0).log() - rest).nan_to_num(0).clamp(-700, 700)

    def _bend(self, straight: Tensor, rows: Any = slice(None)) -> Tensor:
        if self.likelihoods[0].support[0] > -math.inf:
            (low, high), straight = self._ends(rows), straight.clamp(-700, 700)
            straight = low + (
                straight.exp() if self.likelihoods[0].support[1] == math.inf else (high - low) * straight.sigmoid()
            )
        return (straight.round() if self.discrete else straight).clamp(self.support[0][rows], self.support[1][rows])

    @cached_property
    def _rough(self) -> tuple[Tensor, Tensor]:
        """The centre and scale of a normal that is near the distribution, in the straight coordinate."""
        centres, variances, bounded = [], [], self.likelihoods[0].support[0] > -math.inf
        most = 30 if self.likelihoods[0].support[1] < math.inf else 700 if bounded else math.inf
        for part in self._parts:
            mean, scatter = part.mean_at(0), part.scatter()
            centre, below, above = (
                self._straighten(t).clamp(-most, most) for t in (mean, part.mean_at(-1), part.mean_at(1))
            )
            noise = torch.minimum(*((self._straighten(mean + step) - centre).abs() for step in (scatter, -scatter)))
            centres.append(centre)
            variances.append((above - below).square() / 4 + (noise.clamp_max(2) if bounded else noise).square())
        centre = self.weights @ torch.stack(centres)
        spread = (self.weights @ (torch.stack(variances) + (torch.stack(centres) - centre).square())).sqrt()
        return centre, spread.clamp_min(1e-12 * centre.abs() + (1e-12 if bounded else 1e-150))

    def landmark(self, z: float) -> Tensor:
        """A value of the support, at a normal score of roughly z."""
        return self._bend(self._rough[0] + z * self._rough[1])

    def quantile(self, probability: float) -> Tensor:
        """The least value at which the distribution function reaches this probability."""
        if not self.noise and len(self._parts) == 1:
            return self._parts[0].exact_quantile(probability)
        goal = ndtri(torch.tensor(probability, dtype=torch.float64)).item()
        (low, high), (centre, slope) = (end.clone() for end in self.support), self._rough
        rows = (self.survival(low) > 1 - probability).nonzero()[:, 0]
        result, low, high, slope = low.clone(), low[rows], high[rows], slope[rows]
        guess, before, missed = centre[rows] + goal * slope, slope * math.nan, slope * math.nan
        for turn in range(400):
            if not len(rows):
                return result
            values = self._bend(guess, rows)
            values = values.clamp(low + 1, (high - 1).maximum(low + 1)) if self.discrete else values
            above, here = self.survival(values, rows), self._straighten(values, rows)
            miss, short = -ndtri(above.clamp(1e-300, 1 - 1e-16)) - goal, above > 1 - probability
            low, high = torch.where(short, values, low), torch.where(short, high, values)
            secant = (here - before) / (miss - missed)
            slope = torch.where(secant > 0, secant.minimum(4 * slope), slope if turn == 0 else 4 * slope)
            guess = here - slope * miss.clamp(-3, 3)
            left, right = self._straighten(low, rows), self._straighten(high, rows)
            closed = (low > self.support[0][rows]) & (high < self.support[1][rows])
            stray = (guess < left) | (guess > right) | (closed & (turn > 6) & (turn % 2 == 1))
            guess = torch.where(stray & (left + right).isfinite(), (left + right) / 2, guess)
            done = high - low <= (1e-13 * values.abs()).clamp_min(1 if self.discrete else 1e-300)
            hit = ((miss.abs() < 1e-8) & (values > 1e8 if self.discrete else True)) | (short & (values > 1e303))
            result[rows] = torch.where(hit, values, high)
            going = ~(done | hit | (right == left))
            rows, low, high, slope, guess, before, missed = (
                a[going] for a in (rows, low, high, slope, guess, here, miss)
            )
        raise AccuracyError(f"A quantile was not found at {len(rows)} points. Use samples in its place.")

    def crps(self, y: Tensor) -> float:
        return mean_crps(y, self.survival, self.landmark, self.support, self.discrete)
