"""The Gaussian, Student's t and gamma likelihoods."""

import math
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from gpmanifold._inputs import refuse_rows
from gpmanifold._likelihoods.likelihood import Likelihood, Limit, LogLinear, Observations
from gpmanifold._likelihoods.links import IDENTITY
from gpmanifold._likelihoods.log_derivatives import add_constant
from gpmanifold._likelihoods.special import draw_gamma, exp_remainder, gamma_survival, on_tensors, stirling

# The noise starts at this share of the variance of y, which leaves most of it to the terms.
STARTING_NOISE_SHARE = 0.25
# Under heavy tails, η starts within this many robust standard deviations of the median, so that outliers are noise.
_OUTLIER_DISTANCE = 4
# A normal's standard deviation, in median absolute deviations.
_NORMAL_SCALE = 1.4826


def robust_variance(values: Tensor) -> float:
    """A variance that outliers do not move; failing that, any positive scale."""
    robust = (_NORMAL_SCALE * (values - values.median()).abs().median().item()) ** 2
    return robust or values.var(correction=0).item() or values.square().mean().item() or 1.0


def without_outliers(values: Tensor) -> Tensor:
    """The values, with those far from the median moved in."""
    middle, distance = values.median(), _OUTLIER_DISTANCE * math.sqrt(robust_variance(values))
    return values.clamp(middle - distance, middle + distance)


class _Additive(Likelihood):
    """y is η plus symmetric noise, whose squared scale is `noise`."""

    links, support = (IDENTITY,), (-math.inf, math.inf)
    noise_name = "noise"

    def start(self, observations: Observations, offset: Tensor | float) -> tuple[Likelihood, Tensor]:
        noise = STARTING_NOISE_SHARE * robust_variance(observations.y - offset)
        return self.with_values(noise=noise), observations.y.clone()

    def mean(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        return eta

    def moments(
        self, centre: Tensor, stddev: Tensor, exposure: Tensor, trials: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        return centre, stddev.square(), self.variance(centre)

    def scatter(self, eta: Tensor, exposure: Tensor, trials: Tensor) -> Tensor:
        # The variance may be infinite.
        return self.focus(Observations(eta, exposure, trials))[1]

    def survival_slope_kernel(self, eta: Tensor, observations: Observations) -> Tensor:
        return self.kernel(eta, observations)

    def focus(self, observations: Observations) -> tuple[Tensor, Tensor]:
        # Heavy tails come with a sharper peak.
        width = math.sqrt(self._values["noise"] * min(self._values.get("df", 3) / 3, 1))
        return observations.y, torch.full_like(observations.y, width)


class Gaussian(_Additive):
    """y is normal about η, with the variance `noise`. `LogLikelihood` adds known noise and censoring to it."""

    name = "gaussian"
    is_gaussian = can_be_censored = True
    defaults = {"noise": 1.0}
    ranges = {"noise": Limit(0, math.inf, 0, math.inf)}

    def kernel(self, eta: Tensor, observations: Observations) -> Tensor:
        return (observations.y - eta).square() / (-2 * self._values["noise"])

    def constant(self, observations: Observations) -> Tensor:
        return torch.full_like(observations.y, 2 * math.pi * self._values["noise"]).log() / -2

    def derivatives(self, eta: Tensor, observations: Observations) -> tuple[Tensor, Tensor, Tensor]:
        first = (observations.y - eta) / self._values["noise"]
        return first, -torch.ones_like(first) / self._values["noise"], torch.zeros_like(first)

    def variance(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        return torch.full_like(eta, self._values["noise"])

    def sample(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        return eta + math.sqrt(self._values["noise"]) * torch.randn_like(eta)

    def survival(self, eta: Tensor, observations: Observations) -> Tensor:
        return on_tensors(special.ndtr, (eta - observations.y) / math.sqrt(self._values["noise"]))


class StudentT(_Additive):
    """y is η plus Student's t noise with `df` degrees of freedom. It is not log-concave."""

    name = "student_t"
    defaults = {"noise": 1.0, "df": 5.0}
    ranges = Gaussian.ranges | {"df": Limit(0, math.inf, 1, 1000)}

    def start(self, observations: Observations, offset: Tensor | float) -> tuple[Likelihood, Tensor]:
        return super().start(observations, offset)[0], without_outliers(observations.y - offset) + offset

    def default_prior(self, name: str, observations: Observations, offset: Tensor | float) -> tuple[float, float]:
        # 95% of the prior of `df` lies between 0.7 and 35, beyond which the noise is as good as normal.
        return (self.defaults["df"], 1.0) if name == "df" else super().default_prior(name, observations, offset)

    def kernel(self, eta: Tensor, observations: Observations) -> Tensor:
        noise, df = self._values.values()
        return ((observations.y - eta).square() / (df * noise)).log1p() * (-(df + 1) / 2)

    def constant(self, observations: Observations) -> Tensor:
        noise, df = self._values.values()
        rest = (stirling((df + 1) / 2) - stirling(df / 2)).item() + (df - 1) / 2 * math.log1p(1 / df) - 1 / 2
        return torch.full_like(observations.y, rest - math.log(2 * math.pi * noise) / 2)

    def derivatives(self, eta: Tensor, observations: Observations) -> tuple[Tensor, Tensor, Tensor]:
        noise, df = self._values.values()
        error = observations.y - eta
        inverse = 1 / (df * noise + error.square())
        first, share = (df + 1) * error * inverse, df * noise * inverse
        return first, (df + 1) * inverse * (1 - 2 * share), 2 * first * inverse * (1 - 4 * share)

    def information(self, eta: Tensor, observations: Observations) -> Tensor:
        noise, df = self._values.values()
        return torch.full_like(eta, (df + 1) / ((df + 3) * noise))

    def derivative_focus(self, observations: Observations) -> tuple[Tensor, Tensor]:
        # The derivatives have poles, and so change faster than the density does.
        focus, width = self.focus(observations)
        return focus, width / 2

    def variance(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        noise, df = self._values.values()
        return torch.full_like(eta, noise * df / (df - 2) if df > 2 else math.inf)

    def sample(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        noise, df = self._values.values()
        return eta + torch.randn_like(eta) * (noise * df / 2 / draw_gamma(torch.full_like(eta, df / 2))).sqrt()

    def survival(self, eta: Tensor, observations: Observations) -> Tensor:
        noise, df = self._values.values()
        return on_tensors(special.stdtr, df, (eta - observations.y) / math.sqrt(noise))


class Gamma(LogLinear):
    """y has a gamma distribution with this `shape`, and η is the log of its mean."""

    name = "gamma"
    can_be_censored = True
    defaults = {"shape": 2.0}
    ranges = {"shape": Limit(0, math.inf, 1e-3, 1e8)}

    def _check(self, y: np.ndarray, trials: np.ndarray) -> None:
        refuse_rows(y <= 0, "`y` is zero or negative", 'The gamma likelihood forbids that; "tweedie" allows zeros.')

    def start(self, observations: Observations, offset: Tensor | float) -> tuple[Likelihood, Tensor]:
        eta = (observations.y / observations.exposure).log()
        # Half of the variance of log y is left to the terms. The rest is 1 / shape, or 1 / shape² for a small shape.
        variance = max((eta - offset).var(correction=0).item() / 2, 1e-6)
        return self.with_values(shape=max(1 / variance, variance**-0.5)), eta

    def kernel(self, eta: Tensor, observations: Observations) -> Tensor:
        return -self._values["shape"] * exp_remainder((observations.y / observations.exposure).log() - eta)

    def constant(self, observations: Observations) -> Tensor:
        return (self._values["shape"] / observations.y).log() - stirling(self._values["shape"])

    def derivatives(self, eta: Tensor, observations: Observations) -> tuple[Tensor, Tensor, Tensor]:
        shape, gap = self._values["shape"], (observations.y / observations.exposure).log() - eta
        third = shape * gap.exp()
        return shape * gap.expm1(), -third, third

    def expected(self, mean: Tensor, variance: Tensor, observations: Observations) -> tuple[Tensor, Tensor]:
        # The derivatives are linear in exp(−η).
        first, second, _ = self.derivatives(mean - variance / 2, observations)
        return first, -second

    def log_survival_slope(self, eta: Tensor, observations: Observations) -> Tensor:
        return add_constant(self.log_density_with_derivatives(eta, observations), observations.y.log())

    def variance_terms(self) -> list[tuple[float, float]]:
        return [(1 / self._values["shape"], 2)]

    def sample(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        mean, shape = self.mean(eta, exposure), self._values["shape"]
        return mean * draw_gamma(torch.full_like(mean, shape)) / shape

    def survival(self, eta: Tensor, observations: Observations) -> Tensor:
        shape = self._values["shape"]
        return gamma_survival(shape, shape * observations.y / self.mean(eta, observations.exposure))

    def survival_slope_kernel(self, eta: Tensor, observations: Observations) -> Tensor:
        gap = (observations.y / observations.exposure).log() - eta
        return self._values["shape"] * (gap - gap.expm1())

    def focus(self, observations: Observations) -> tuple[Tensor, Tensor]:
        shape = self._values["shape"]
        return (observations.y * min(shape, 1) / observations.exposure).log(), torch.full_like(
            observations.y, min(shape**-0.5, 1)
        )
