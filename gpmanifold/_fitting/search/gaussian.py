"""The Gaussian log-likelihood with the coefficients profiled out, its gradient, and the average information.

With α = K⁻¹r, the slope is (αᵀ δK α − tr(K⁻¹ δK)) / 2. The mean of the observed and the expected information is
(δK α)ᵀ K⁻¹ (δK α) / 2, which needs no further trace. If all of K can be multiplied by a factor, its best value is the
mean of r α, so that every evaluation takes it at no cost.
"""

import math
from functools import cached_property, partial

import numpy as np
from torch import Tensor

from gpmanifold._fitting.conditioning.conditioned import Exact, weighting_constant
from gpmanifold._fitting.conditioning.with_trend import WithTrend
from gpmanifold._fitting.search.objective import Objective, ObjectiveValue, Trial
from gpmanifold._model.data import Data
from gpmanifold._model.parameters.space import ParameterSpace
from gpmanifold._model.state import State

_ROUNDING = 1e-13  # Residuals below this share of the data are rounding, and have no best factor.


def common_scale(data: Data, space: ParameterSpace) -> np.ndarray:
    """The mask of the coordinates that multiply K by eᵗ when each moves by t. It is all false if none do."""
    scaled = space.mask(lambda each: each.scale.is_variance)
    with_free_noise = {each.parameter.response for each in space.coordinates if each.scale.is_variance} - {None}
    noise_follows = all(
        (index in with_free_noise or likelihood.values["noise"] == 0)
        and response.weights is None
        and not response.rows.known_noise.any()
        for index, (response, likelihood) in enumerate(zip(data.responses, space.state.likelihoods, strict=True))
    )
    return scaled & (noise_follows and scaled.sum() == len(data.terms) + len(with_free_noise))


class GaussianObjective(Objective):
    memory = 1
    information_is_approximate = False

    @cached_property
    def _least_squares(self) -> tuple[Tensor, Tensor]:
        """The ordinary coefficients and residuals. Generalised least squares is solved as a small step from them."""
        return self.data.regress(self.data.y - self.data.offset, self.ranks)

    @cached_property
    def _scaled(self) -> np.ndarray:
        """The coordinates whose common factor is profiled out, if that can be done."""
        scaled = np.all(self.ranks.gather(common_scale(self.data, self.space)), axis=0)
        left, size = self.ranks.total(self._least_squares[1].norm().item(), self.data.y.norm().item())
        has_prior = (scaled & self.space.mask(lambda each: self.log_prior.has_prior(each.parameter))).any()
        return scaled & (self.problem.coefficient_prior.is_flat and not has_prior and left > _ROUNDING * size)

    def typical_noise(self, state: State) -> Tensor:
        return self.data.log_likelihood(state).gaussian_noise

    def _evaluate(self, theta: np.ndarray, last: ObjectiveValue | None) -> Trial:
        exact: Exact = self._condition(self.space.at(theta), self._least_squares[0], None, last)
        step, covariance = exact.quadratic.best(self.problem.coefficient_prior)
        squares, freedom = exact.squares(step), max(self.count - len(step) * self.problem.reml, 1)
        scale = max(squares / freedom, 1e-300) if self._scaled.any() else 1.0
        log_likelihood = -(squares / scale + exact.logdet + self.count * math.log(2 * math.pi * scale)) / 2
        scaled = theta + math.log(scale) * self._scaled
        result = self._result(scaled, exact, log_likelihood, exact.coefficients + step, covariance * scale)
        return Trial(result, partial(self._slopes, exact, theta, exact.alpha(step), covariance, scale))

    def _slopes(
        self, exact: Exact, theta: np.ndarray, alpha: Tensor, covariance: Tensor, scale: float, cheap: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        data, state, solved = self.data, exact.state, exact.solved_design
        restricted = WithTrend(
            exact.system, data.design, self.problem.coefficient_prior.precision, (solved, covariance)
        )
        system = restricted if self.problem.reml else exact.system
        traces, products = self._covariance_slopes(system, theta, state, alpha, cheap)
        places = self._likelihood_places()
        diagonal = system.noise_slopes(cheap=cheap) if places else alpha
        for place, index in places:
            response, span = data.responses[index], data.stacking.spans[index]
            # A Gaussian likelihood's only coordinate is the log of its noise, in which K is linear.
            change = state.likelihoods[index].values["noise"] / (1 if response.weights is None else response.weights)
            traces[place], products[span, place] = (change * diagonal[span]).sum(), change * alpha[span]
            if response.weights is not None:
                traces[place] -= 2 * self._slope(theta, place, partial(weighting_constant, data))
        gradient, along = self.ranks.total((alpha @ products / scale - traces) / 2, solved.T @ products)
        # The coefficients take up the part of each change that lies in the design's span.
        products = products - data.design @ (covariance @ along)
        (information,) = self.ranks.total(products.T @ exact.system.approximate_solve(products))
        prior_gradient, prior_information = self.log_prior.slopes(theta)
        information = (information + information.T).numpy() / (4 * scale)
        return gradient.numpy() + prior_gradient, information + prior_information
