"""The binomial likelihood, under a logit, probit or complementary log-log link."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from gpmanifold._inputs import refuse_rows
from gpmanifold._likelihoods.counts import Counts, logistic_kernel, logistic_survival
from gpmanifold._likelihoods.likelihood import Likelihood, Observations, as_size
from gpmanifold._likelihoods.links import CLOGLOG, LOGIT, PROBIT, ProbabilityLink
from gpmanifold._likelihoods.special import stirling


class Binomial(Counts):
    """y is the number of successes in `trials`, each with the chance p that the link gives."""

    name, links, support = "binomial", (LOGIT, PROBIT, CLOGLOG), (0.0, 1.0)
    takes_trials = True
    link_function: ProbabilityLink

    def _check(self, y: np.ndarray, trials: np.ndarray) -> None:
        super()._check(y, trials)
        refuse_rows(y > trials, "`y` has more successes than `trials`", "Give `trials`, which is 1 by default.")

    def start(self, observations: Observations, offset: Tensor | float) -> tuple[Likelihood, Tensor]:
        # Each row gets one more trial at the overall rate, which keeps η finite.
        y, trials = observations.y, observations.trials
        overall = (y.sum() + 0.5) / (trials.sum() + 1)
        return self, self.link_function.apply(((y + overall) / (trials + 1)).clamp_max(1 - 1e-15))

    def kernel(self, eta: Tensor, observations: Observations) -> Tensor:
        return logistic_kernel(self.link_function.log_odds(eta), observations.y, observations.trials - observations.y)

    def constant(self, observations: Observations) -> Tensor:
        y, trials = observations.y, observations.trials
        return stirling(trials) - stirling(y) - stirling(trials - y)

    def derivatives(self, eta: Tensor, observations: Observations) -> tuple[Tensor, Tensor, Tensor]:
        return self.link_function.derivatives(eta, observations.y, observations.trials - observations.y)

    def saturating_side(self, observations: Observations) -> Tensor:
        return (observations.y == observations.trials).double() - (observations.y == 0).double()

    def derivative_focus(self, observations: Observations) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(observations.y), torch.full_like(observations.y, min(self.link_function.width, 1))

    def log_survival_slope(self, eta: Tensor, observations: Observations) -> Tensor:
        # The slope is a beta density in p, times dp/dη.
        link, y = self.link_function, observations.y
        one_more = self.log_density(eta, observations.with_y(y + 1))
        value = (y + 1).log() + one_more + link.log_slope(eta) - logsigmoid(link.log_odds(eta))
        derivatives = torch.stack(link.derivatives(eta, y, observations.trials - y - 1))
        return torch.cat([value[None], derivatives + link.log_slope_derivatives(eta)])

    def variance(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        log_odds = self.link_function.log_odds(eta)
        return as_size(trials) * log_odds.sigmoid() * (-log_odds).sigmoid()

    def scatter(self, eta: Tensor, exposure: Tensor, trials: Tensor) -> Tensor:
        return super().scatter(eta, exposure, trials).clamp_min(0.5)

    def sample(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        chance = self.link_function.inverse(eta)
        return torch.distributions.Binomial(as_size(trials), chance, validate_args=False).sample()

    def survival(self, eta: Tensor, observations: Observations) -> Tensor:
        y = observations.y
        return logistic_survival(self.link_function.log_odds(eta), y + 1, observations.trials - y)

    def survival_slope_kernel(self, eta: Tensor, observations: Observations) -> Tensor:
        link, y = self.link_function, observations.y
        log_odds = link.log_odds(eta)
        if link.name == LOGIT.name:
            # The same, in half the operations.
            return logistic_kernel(log_odds, y + 1, observations.trials - y)
        return logistic_kernel(log_odds, y, observations.trials - y - 1) + link.log_slope(eta)

    def focus(self, observations: Observations) -> tuple[Tensor, Tensor]:
        link = self.link_function
        successes, failures = observations.y + 0.5, observations.trials - observations.y + 0.5
        eta = link.apply(successes / (successes + failures))
        # The standard error of the log odds, carried over to η.
        log_odds_per_eta = (link.log_slope(eta) - LOGIT.log_slope(link.log_odds(eta))).exp()
        return eta, (1 / successes + 1 / failures).sqrt().clamp_max(1) / log_odds_per_eta
