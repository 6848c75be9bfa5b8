"""The route for terms whose precisions are sparse: one factor and its selected inverse give everything."""

import copy
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._inference.crossed import CrossedFactor
from gpmanifold._inference.markov import MOST_PAIRS, Markov
from gpmanifold._inference.system import Evaluation, Slopes, System
from gpmanifold._laplacian.sites import multiply
from gpmanifold._latent.latent import Change
from gpmanifold._latent.stack import Stack, StackSites
from gpmanifold._numerics.cholesky import Factor, NotPositiveDefinite

EXACT_TARGETS = 16  # Up to this many variances are had by solves, which cost about as much as one batch of draws.
DEVIATION_ERROR = 0.01  # The relative Monte Carlo error of posterior standard deviations, in root mean square.
_WIDEST_COVERED = 64  # A target with more entries than this would add too many pairs to the pattern, and gets a solve.
_WORTH_A_FACTOR = 200  # About this many solves cost as much as a new ordering, a factor and its selected inverse.
_UNREFINED = 1e-3  # A tolerance that Woodbury's identity meets without a refinement.
# A correction that is this share of the solution leaves an error of about its square. A larger one is refined again.
_SMALL_CORRECTION, _MOST_REFINEMENTS = 1e-5, 3


class SparseSystem(System):
    """K where the Markov model M is K itself. The iterative route builds on it for an M that is only near."""

    route = "sparse"

    def __init__(self, prior: Stack, sites: StackSites, noise: Tensor, markov: Markov) -> None:
        super().__init__(prior, sites, noise)
        self.markov, self.degrees = markov, tuple(each.degree for each in markov.precisions)
        self.is_exact = not markov.is_crossed

    def reweighted(self, noise: Tensor) -> "SparseSystem":
        twin = copy.copy(self)
        try:
            twin.noise, twin.markov = noise, self.markov.weighted(noise.numpy())
        except NotPositiveDefinite as error:
            raise _limits.extreme_parameters("The posterior precision is not positive definite.") from error
        return twin

    def solve(self, rhs: Tensor, tolerance: float = 1e-7) -> Tensor:
        # Woodbury's subtraction cancels when the noise is small. A refinement or two restore the digits.
        solution = self.approximate_solve(rhs)
        if tolerance >= _UNREFINED or self.markov.is_crossed:
            return solution
        for _ in range(_MOST_REFINEMENTS):
            correction = self.approximate_solve(rhs - self.signal(solution) - self.noise[:, None] * solution)
            solution = solution + correction
            if (correction.norm(dim=0) <= _SMALL_CORRECTION * solution.norm(dim=0)).all():
                break
        return solution

    def approximate_solve(self, rhs: Tensor) -> Tensor:
        return torch.from_numpy(self.markov.solve(rhs.detach().numpy()))

    def evaluate(self, rhs: Tensor) -> Evaluation:
        return Evaluation(self.solve(rhs), self.markov.logdet, self.markov.logdet_error)

    def respond(self, scores: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
        matrix = self.sites.matrix.scipy
        signal = matrix @ self.markov.posterior.solve(matrix.T @ scores.numpy())
        return torch.from_numpy(scores.numpy() - signal / self.noise.numpy()[:, None]), torch.from_numpy(signal)

    def smoothed_fields(self, values: Tensor, tolerance: float = 1e-5) -> tuple[Tensor, Tensor]:
        # What the solve leaves unexplained is smoothed under M, which is nearly as good at it.
        alpha = self.solve(values, tolerance)
        fields = self.fields(alpha)
        residual = values - self.sites.gather(fields) - self.noise[:, None] * alpha
        return alpha, fields + torch.from_numpy(self.markov.smooth(residual.numpy()))

    def _markov_trace(self, term: int, change: Change, covariance: np.ndarray) -> Tensor:
        """⟨covariance, δQ⟩ − tr(Q⁻¹ δQ). With H⁻¹ on the pattern as the covariance, it is the slope of log det M."""
        precision = self.markov.precisions[term]
        return precision.slope(change, covariance[self.markov.joint.positions[term]]) - precision.logdet_slope(change)

    def trace(self, term: int, change: Change, *, cheap: bool = False) -> Tensor:
        return self._markov_trace(term, change, self.markov.posterior_covariance)

    def slopes(self, term: int, change: Change, vectors: Tensor, *, cheap: bool = False) -> Slopes:
        return Slopes(self.trace(term, change, cheap=cheap), self.product(term, change, vectors))

    def row_scale_gradient(self, term: int, *, cheap: bool = False) -> Tensor:
        unscaled, span = self.sites.unscaled.matrix.scipy, self.prior.spans[term]
        is_own = (span.start <= unscaled.indices) & (unscaled.indices < span.stop)
        return 2 * torch.from_numpy(self.markov.covariance_with_rows(unscaled.data * is_own)) / self.noise

    def inverse_diagonal(self) -> Tensor:
        markov = self.markov
        if not isinstance(factor := markov.posterior, CrossedFactor):
            return torch.from_numpy(markov.inverse_diagonal())
        # The error is judged here and not in the posterior variances, since a small noise magnifies theirs.
        with suppress(_limits.AccuracyError):
            return mean_over_seeds(
                lambda seed: torch.tensor(markov.inverse_diagonal(factor.selected_inverse(seed).data))
            )
        return torch.from_numpy(markov.inverse_diagonal_by_probes(_limits.PROBES))

    def noise_slopes(self, *, cheap: bool = False) -> Tensor:
        return torch.from_numpy(self.markov.inverse_diagonal())

    def _markov_variance(self, targets: StackSites) -> tuple[Tensor, np.ndarray]:
        """The posterior variances under M, and the targets that are left to solves."""
        markov = self.markov
        forms, wide = targets.quadratic_forms(markov.joint.pattern, _WIDEST_COVERED)
        narrow = wide[np.diff(targets.matrix.indptr)[wide] <= _WIDEST_COVERED]
        if len(narrow) > _WORTH_A_FACTOR and targets[narrow].pair_count + self.sites.pair_count <= MOST_PAIRS:
            markov = markov.covering(targets[narrow])
            forms, wide = targets.quadratic_forms(markov.joint.pattern, _WIDEST_COVERED)

        def variances(entries: np.ndarray) -> Tensor:
            return multiply(forms, torch.from_numpy(entries)[:, None])[:, 0]

        if isinstance(factor := markov.posterior, CrossedFactor):
            return mean_over_seeds(lambda seed: variances(factor.selected_inverse(seed).data)), wide
        return variances(markov.posterior_covariance), wide

    def _variance_ratio(self, targets: StackSites, under_markov: Tensor) -> Tensor | float:
        """The true posterior variance over that under M."""
        return 1.0

    def posterior_variance(self, targets: StackSites) -> Tensor:
        if len(targets) <= EXACT_TARGETS:
            return self.variance_by_solves(targets).clamp_min(0)
        variance, wide = self._markov_variance(targets)
        if len(wide) < len(targets):
            variance = variance * self._variance_ratio(targets, variance.detach())
        if len(wide):
            variance = variance.index_copy(0, torch.from_numpy(wide), self.variance_by_solves(targets[wide]))
        return variance.clamp_min(0)

    def _deviations(self, count: int, generator: torch.Generator | None) -> Tensor:
        if self.markov.mismatch or not isinstance(self.markov.posterior, Factor):
            return super()._deviations(count, generator)
        white = torch.randn(self.prior.size, count, dtype=torch.float64, generator=generator)
        return torch.from_numpy(self.markov.posterior.solve_root(white.numpy(), transposed=True))


def mean_over_seeds(estimate: Callable[[int], Tensor]) -> Tensor:
    """The mean of independent estimates of variances, from as many seeds as their square roots need."""
    total = squares = torch.zeros((), dtype=torch.float64)
    for count in range(1, _limits.PROBES // 16 + 1):
        variances = estimate(count - 1)
        total, squares = total + variances, squares + variances.detach().square()
        varies = total.detach() != 0
        scatter = (count * squares[varies] / total.detach()[varies].square() - 1).sum() / varies.sum().clamp_min(1)
        error = (scatter.clamp_min(0) / max(count - 1, 1)).sqrt() / 2
        if count > 1 and error <= DEVIATION_ERROR:
            return total / count
    raise too_few_draws(float(error))


def too_few_draws(error: float) -> Exception:
    """The error to raise when the limit of draws leaves this relative error in standard deviations."""
    return _limits.AccuracyError(
        f"After the limit of {_limits.PROBES} draws, the posterior standard deviations are only known to "
        f'{error:.1%}. Pass solver="dense", or predict at up to {EXACT_TARGETS} points at a time, which is exact.'
    )
