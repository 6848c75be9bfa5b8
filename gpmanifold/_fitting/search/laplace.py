"""The Laplace approximation to the likelihood as an objective, and its gradient.

At the mode η = μ + K₀α, with W = −ℓ″ and K = K₀ + W⁻¹, it is ℓ(η) − αᵀK₀α / 2 − log det(I + K₀W) / 2. The first two
terms are stationary in η, but the determinant is not. Its gradient in η is s = ℓ‴ v / 2, where v = Var η. With
t = (I + WK₀)⁻¹s, the slopes are

    (α / 2 + t)ᵀ δK₀ α − tr(K⁻¹ δK₀) / 2        in a term's parameters,
    Xᵀ (α + t)                                  in the coefficients,
    Σ δℓ + vᵀ δℓ″ / 2 + (K₀ t)ᵀ δℓ′             in the likelihood's.

The coefficients are outside the integral, and are the last entries of θ. Under REML they are inside it, as a part of
K₀ with an infinite variance, and the same formulas hold.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from gpmanifold._fitting.conditioning.conditioned import Laplace
from gpmanifold._fitting.search.objective import Objective, ObjectiveValue, Problem, Trial
from gpmanifold._model.parameters.parameter import LOG, Scale
from gpmanifold._model.state import State
from gpmanifold._numerics.scaled_inverse import scaled_inverse

# A coefficient's entry of θ is how far it has moved the predictor from its start, in root mean square and in units of
# the data's spread. At this distance, a logit or a log has long been saturated.
_FARTHEST = 200.0
_COEFFICIENT = Scale(longest_step=2.0)


class LaplaceObjective(Objective):
    memory = 10
    information_is_approximate = True

    def __init__(self, problem: Problem, origin: Tensor, guess: Tensor) -> None:
        """The search starts from the coefficients `origin`, and looks for its first mode near `guess`."""
        super().__init__(problem)
        self._origin, self._guess, data = origin, guess, self.data
        self._owners = (
            [] if problem.reml else [r for r, span in enumerate(data.coefficient_spans) for _ in origin[span]]
        )
        counts = self.ranks.total(*(len(each.used_rows) for each in data.responses))
        self._units = origin.new_tensor([math.sqrt(counts[r] * problem.spreads[r]) for r in self._owners])
        ends = np.full(len(self._owners), _FARTHEST)
        self.lower, self.upper = np.append(self.lower, -ends), np.append(self.upper, ends)
        # K is not linear in a variance here, since the weights move with it.
        self.scales = [LOG if scale.is_variance else scale for scale in self.scales] + [_COEFFICIENT] * len(ends)

    def typical_noise(self, state: State) -> Tensor:
        return torch.ones_like(self.data.y)

    def coefficient_covariance(self, result: ObjectiveValue, covariance: np.ndarray) -> Tensor:
        if self.problem.reml:
            return result.coefficient_covariance
        count = len(self.space)
        return torch.outer(self._units, self._units) * torch.from_numpy(covariance[count:, count:])

    def for_part(self, problem: Problem, columns: Tensor, rows: Tensor) -> Objective:
        return LaplaceObjective(problem, self._origin[columns], self._guess[rows])

    def _responses_moved(self) -> list[list[int]]:
        return super()._responses_moved() + [[response] for response in self._owners]

    def _coefficients(self, theta: np.ndarray, last: ObjectiveValue | None) -> Tensor:
        """Those that θ holds. Under REML it holds none, and these are where the search for their mode starts."""
        if self.problem.reml:
            return self._origin if last is None else last.coefficients
        return self._origin + self._units * torch.from_numpy(theta[len(self.space) :])

    def _evaluate(self, theta: np.ndarray, last: ObjectiveValue | None) -> Trial:
        state, guess = self.space.at(theta[: len(self.space)]), self._guess if last is None else last.mode
        laplace: Laplace = self._condition(state, self._coefficients(theta, last), guess, last)
        precision = laplace.information + self.problem.coefficient_prior.precision
        covariance = scaled_inverse(precision)
        result = self._result(theta, laplace, laplace.log_likelihood, laplace.coefficients, covariance)
        return Trial(result, partial(self._slopes, laplace, theta, precision))

    def gradients(self, thetas: list[np.ndarray], near: ObjectiveValue) -> Iterator[np.ndarray]:
        """The gradient at each of some points near to an evaluation.

        Where a point differs from the one before only in the coefficients, the system before is reweighted.
        """
        count, laplace = len(self.space), None
        for before, theta in zip([None, *thetas], thetas, strict=False):
            if before is None or not np.array_equal(before[:count], theta[:count]):
                laplace = None
            with self.ranks.together():
                state = self.space.at(theta[:count]) if laplace is None else laplace.state
                laplace = self._condition(state, self._coefficients(theta, near), near.mode, near, like=laplace)
                gradient, _ = self._slopes(laplace, theta, laplace.information, False)
            yield gradient

    def _slopes(
        self, laplace: Laplace, theta: np.ndarray, precision: Tensor, cheap: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        (eta, alpha, system), skew = laplace.mode, laplace.skew
        traces, products = self._covariance_slopes(system, theta, laplace.state, alpha, False)
        gradient = (alpha / 2 + skew.alpha) @ products - traces / 2
        information = products.T @ system.approximate_solve(products) / 2
        places = self._likelihood_places()
        scores = eta.new_zeros(len(eta), len(places))
        for column, (place, index) in enumerate(places):
            span = self.data.stacking.spans[index]
            of_density, of_first, of_second = self._slope(theta, place, partial(self._derivatives, index, eta[span]))
            scores[span, column] = of_density + skew.variance[span] * of_second / 2
            gradient[place] = scores[:, column].sum() + skew.eta[span] @ of_first
            if (weights := laplace.rows.parts[index].weights) is not None:
                scores[span, column] /= weights.sqrt()  # A row's information grows as its weight, not as its square.
        own = [place for place, _ in places]
        information[np.ix_(own, own)] = scores.T @ scores
        gradient, information = self.ranks.total(gradient, information)
        prior_gradient, prior_information = map(torch.from_numpy, self.log_prior.slopes(theta[: len(self.space)]))
        gradient, information = gradient + prior_gradient, (information + information.T) / 2 + prior_information
        if not self.problem.reml:
            score = laplace.quadratic.gradient + self.problem.coefficient_prior.gradient(laplace.coefficients)
            gradient = torch.cat([gradient, self._units * score])
            information = torch.block_diag(information, torch.outer(self._units, self._units) * precision)
        return gradient.numpy(), information.numpy()

    def _derivatives(self, response: int, eta: Tensor, state: State) -> Tensor:
        """ℓ, ℓ′ and ℓ″ at each row of one response."""
        rows = self.data.responses[response].log_likelihood(state.likelihoods[response])
        return torch.stack([rows.log_density(eta), *rows.derivatives(eta)[:2]])
