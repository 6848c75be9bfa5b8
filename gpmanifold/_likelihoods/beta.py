"""The beta likelihood, for proportions strictly between 0 and 1.

With the mean μ and the precision φ, the shapes are a = μφ and b = (1 − μ)φ. Writing Γ(a) as Γ(a + 1) / a takes the
poles at a = 0 and b = 0 out of the gamma functions, so that nothing overflows at any η:

    log density = log μ(1 − μ) + G(μ) + terms free of η,    G = a log y + b log(1 − y) − log Γ(a + 1) − log Γ(b + 1).

The derivatives in η follow from those of G in μ by the chain rule, with dμ/dη = μ(1 − μ).
"""

import math
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import logsigmoid

from gpmanifold._inputs import refuse_rows
from gpmanifold._likelihoods.likelihood import LEAST_INFORMATION_SHARE, Likelihood, Limit, Observations
from gpmanifold._likelihoods.links import LOGIT
from gpmanifold._likelihoods.special import draw_gamma, on_tensors, stirling, tetragamma, trigamma


class Beta(Likelihood):
    """y has a beta distribution whose mean is the logistic of η. It is not log-concave in η."""

    name, links, support = "beta", (LOGIT,), (0.0, 1.0)
    defaults = {"precision": 10.0}
    ranges = {"precision": Limit(0, math.inf, 1e-2, 1e7)}

    def _check(self, y: np.ndarray, trials: np.ndarray) -> None:
        remedy = "The beta likelihood takes proportions. Divide percentages by 100."
        refuse_rows((y < 0) | (y > 1), "`y` is not between 0 and 1", remedy)
        remedy = 'The beta likelihood forbids that. A hurdle allows zeros, and "binomial" takes counts with `trials`.'
        refuse_rows((y == 0) | (y == 1), "`y` is exactly 0 or 1", remedy)

    def _shapes(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        return self._values["precision"] * eta.sigmoid(), self._values["precision"] * (-eta).sigmoid()

    def start(self, observations: Observations, offset: Tensor | float) -> tuple[Likelihood, Tensor]:
        # By the method of moments, with half of the variance of y left to the terms.
        y = observations.y
        precision = 2 * (y.mean() * (1 - y.mean()) / y.var(correction=0).clamp_min(1e-300)).item() - 1
        started = self.with_values(precision=min(max(precision, 1), 1e6))
        return started, started.focus(observations)[0]

    def kernel(self, eta: Tensor, observations: Observations) -> Tensor:
        (a, b), log_mean, log_rest = self._shapes(eta), logsigmoid(eta), logsigmoid(-eta)
        divergence = a * (log_mean - observations.y.log()) + b * (log_rest - (-observations.y).log1p())
        return log_mean + log_rest - divergence - stirling(a) - stirling(b)

    def constant(self, observations: Observations) -> Tensor:
        y, precision = observations.y, self._values["precision"]
        return stirling(precision) + math.log(precision) - y.log() - (-y).log1p()

    def derivatives(self, eta: Tensor, observations: Observations) -> tuple[Tensor, Tensor, Tensor]:
        eta, y = torch.broadcast_tensors(eta, observations.y)
        precision, (a, b), p, q = self._values["precision"], self._shapes(eta), eta.sigmoid(), (-eta).sigmoid()
        in_mean = (
            precision * (y.logit() - (a + 1).digamma() + (b + 1).digamma()),
            -(precision**2) * (trigamma(a + 1) + trigamma(b + 1)),
            -(precision**3) * (tetragamma(a + 1) - tetragamma(b + 1)),
        )
        slope = p * q
        first = q - p + in_mean[0] * slope
        second = slope * (in_mean[0] * (q - p) + in_mean[1] * slope - 2)
        third = slope * (in_mean[0] * (1 - 6 * slope) + (3 * in_mean[1] * slope - 2) * (q - p) + in_mean[2] * slope**2)
        return first, second, third

    def information(self, eta: Tensor, observations: Observations) -> Tensor:
        (a, b), p, q = self._shapes(eta), eta.sigmoid(), (-eta).sigmoid()
        fisher = (a * q).square() * (trigamma(a + 1) + trigamma(b + 1)) + p.square() + q.square()
        return super().information(eta, observations).maximum(LEAST_INFORMATION_SHARE * fisher)

    def derivative_focus(self, observations: Observations) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(observations.y), torch.ones_like(observations.y)

    def variance(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        return eta.sigmoid() * (-eta).sigmoid() / (1 + self._values["precision"])

    def sample(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        # A gamma variable of shape a is one of shape a + 1 times U^(1/a). In logs, that cannot underflow.
        first, second = (draw_gamma(a + 1).log() + (-torch.rand_like(a)).log1p() / a for a in self._shapes(eta))
        # A draw that rounds to 0 or 1 could not be fitted.
        return (first - second).sigmoid().clamp(1e-300, 1 - 2**-53)

    def survival(self, eta: Tensor, observations: Observations) -> Tensor:
        a, b = (shape.clamp_min(1e-100) for shape in self._shapes(eta))
        y, is_low = observations.y, observations.y < 0.5
        # The incomplete beta function is taken from the nearer end, since 1 − y loses the digits of a small y.
        part = on_tensors(special.betainc, a.where(is_low, b), b.where(is_low, a), y.where(is_low, 1 - y))
        return torch.where(is_low, 1 - part, part)

    def focus(self, observations: Observations) -> tuple[Tensor, Tensor]:
        # Near 0, the density peaks where a is about −1 / log y, which is far above φy. The same holds near 1.
        y, precision = observations.y, self._values["precision"]
        a, b = precision * y + 1 / (2 - y.log()), precision * (1 - y) + 1 / (2 - (-y).log1p())
        return (a / b).log(), (1 / a + 1 / b).sqrt().clamp_max(1)
