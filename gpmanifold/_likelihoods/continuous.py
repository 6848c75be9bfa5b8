"""The Gaussian, Student's t and gamma likelihoods."""

import math
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from gpmanifold._inputs import refuse_rows
from gpmanifold._likelihoods.likelihood import Likelihood, Limit, Observations
from gpmanifold._likelihoods.special import draw_gamma, excess, gamma_survival, on_tensors, stirling


def _spread(values: Tensor) -> float:
    """A variance that outliers do not move; failing that, any positive scale."""
    robust = (1.4826 * (values - values.median()).abs().median().item()) ** 2
    return robust or values.var(correction=0).item() or values.square().mean().item() or 1.0


class _Additive(Likelihood):
    link, support = "identity", (-math.inf, math.inf)

    def limits(self, response: Observations) -> dict[str, Limit]:
        spread = _spread(response.y)
        upper = 100 * max(spread, response.y.square().mean().item())
        return self.ranges | {"noise": Limit(0, math.inf, 1e-10 * spread, upper)}

    def start(self, response: Observations, offset: Tensor | float) -> tuple[Likelihood, Tensor]:
        return self.with_values(noise=_spread(response.y - offset) / 4), response.y.clone()

    def log_slope(self, eta: Tensor, response: Observations) -> Tensor:
        return self.kernel(eta, response)

    def focus(self, response: Observations) -> tuple[Tensor, Tensor]:
        # Heavy tails come with a sharper peak.
        width = math.sqrt(self._values["noise"] * min(self._values.get("df", 3) / 3, 1))
        return response.y, torch.full_like(response.y, width)


class Gaussian(_Additive):
    name = "gaussian"
    defaults = {"noise": 1.0}
    ranges = {"noise": Limit(0, math.inf, 0, math.inf)}

    def kernel(self, eta: Tensor, response: Observations) -> Tensor:
        return (response.y - eta).square() / (-2 * self._values["noise"])

    def constant(self, response: Observations) -> Tensor:
        return torch.full_like(response.y, 2 * math.pi * self._values["noise"]).log() / -2

    def derivatives(self, eta: Tensor, response: Observations) -> tuple[Tensor, Tensor, Tensor]:
        first = (response.y - eta) / self._values["noise"]
        return first, -torch.ones_like(first) / self._values["noise"], torch.zeros_like(first)

    def variance_terms(self) -> list[tuple[float, float]]:
        return [(self._values["noise"], 0)]

    def sample(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        return eta + math.sqrt(self._values["noise"]) * torch.randn_like(eta)

    def survival(self, eta: Tensor, response: Observations) -> Tensor:
        return on_tensors(special.ndtr, (eta - response.y) / math.sqrt(self._values["noise"]))


class StudentT(_Additive):
    name = "student_t"
    defaults = {"noise": 1.0, "df": 5.0}
    ranges = Gaussian.ranges | {"df": Limit(0, math.inf, 1, 1000)}

    def start(self, response: Observations, offset: Tensor | float) -> tuple[Likelihood, Tensor]:
        likelihood, rest = super().start(response, offset)[0], response.y - offset
        middle, reach = rest.median(), 4 * math.sqrt(_spread(rest))
        return likelihood, rest.clamp(middle - reach, middle + reach) + offset

    def kernel(self, eta: Tensor, response: Observations) -> Tensor:
        noise, df = self._values.values()
        return ((response.y - eta).square() / (df * noise)).log1p() * (-(df + 1) / 2)

    def constant(self, response: Observations) -> Tensor:
        noise, df = self._values.values()
        rest = (stirling((df + 1) / 2) - stirling(df / 2)).item() + (df - 1) / 2 * math.log1p(1 / df) - 1 / 2
        return torch.full_like(response.y, rest - math.log(2 * math.pi * noise) / 2)

    def derivatives(self, eta: Tensor, response: Observations) -> tuple[Tensor, Tensor, Tensor]:
        noise, df = self._values.values()
        error = response.y - eta
        inverse = 1 / (df * noise + error.square())
        first, share = (df + 1) * error * inverse, df * noise * inverse
        return first, (df + 1) * inverse * (1 - 2 * share), 2 * first * inverse * (1 - 4 * share)

    def information(self, eta: Tensor, response: Observations) -> Tensor:
        noise, df = self._values.values()
        return torch.full_like(eta, (df + 1) / ((df + 3) * noise))

    def variance_terms(self) -> list[tuple[float, float]]:
        noise, df = self._values.values()
        return [(noise * df / (df - 2) if df > 2 else math.inf, 0)]

    def sample(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        noise, df = self._values.values()
        return eta + torch.randn_like(eta) * (noise * df / 2 / draw_gamma(torch.full_like(eta, df / 2))).sqrt()

    def survival(self, eta: Tensor, response: Observations) -> Tensor:
        noise, df = self._values.values()
        return on_tensors(special.stdtr, df, (eta - response.y) / math.sqrt(noise))


class Gamma(Likelihood):
    name, link = "gamma", "log"
    defaults = {"shape": 2.0}
    ranges = {"shape": Limit(0, math.inf, 1e-3, 1e8)}

    def _check(self, y: np.ndarray, trials: np.ndarray) -> None:
        refuse_rows(y <= 0, "`y` is zero or negative", 'The gamma likelihood forbids that; "tweedie" allows zeros.')

    def start(self, response: Observations, offset: Tensor | float) -> tuple[Likelihood, Tensor]:
        rough = (response.y / response.exposure).log()
        spread = max((rough - offset).var(correction=0).item() / 2, 1e-6)
        return self.with_values(shape=max(1 / spread, spread**-0.5)), rough

    def kernel(self, eta: Tensor, response: Observations) -> Tensor:
        return -self._values["shape"] * excess((response.y / response.exposure).log() - eta)

    def constant(self, response: Observations) -> Tensor:
        return (self._values["shape"] / response.y).log() - stirling(self._values["shape"])

    def derivatives(self, eta: Tensor, response: Observations) -> tuple[Tensor, Tensor, Tensor]:
        shape, gap = self._values["shape"], (response.y / response.exposure).log() - eta
        third = shape * gap.exp()
        return shape * gap.expm1(), -third, third

    def variance_terms(self) -> list[tuple[float, float]]:
        return [(1 / self._values["shape"], 2)]

    def sample(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        mean, shape = self.mean(eta, exposure), self._values["shape"]
        return mean * draw_gamma(torch.full_like(mean, shape)) / shape

    def survival(self, eta: Tensor, response: Observations) -> Tensor:
        shape = self._values["shape"]
        return gamma_survival(shape, shape * response.y / self.mean(eta, response.exposure))

    def log_slope(self, eta: Tensor, response: Observations) -> Tensor:
        gap = (response.y / response.exposure).log() - eta
        return self._values["shape"] * (gap - gap.expm1())

    def focus(self, response: Observations) -> tuple[Tensor, Tensor]:
        shape = self._values["shape"]
        return (response.y * min(shape, 1) / response.exposure).log(), torch.full_like(response.y, min(shape**-0.5, 1))
