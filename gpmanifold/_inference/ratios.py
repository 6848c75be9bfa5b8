"""Ratios between what the true model and the sparse one give, from draws of both that share their random numbers.

At a target, the ratio r of the two posterior variances is estimated by that of the sums of squared draws. Both sums are
χ² with the same degrees of freedom, so the log y of that estimate has no bias. Its error e often exceeds what really
differs between similar targets. So write y = trend + δ + e, for a regression on some known variances of the targets.
If δ and e have the variances τ² and σ², then the trend plus τ² / (τ² + σ²) of the residual has a squared error of only
τ² σ² / (τ² + σ²), besides that of the trend. Two halves of the draws share δ and nothing else, so the mean product of
their residuals estimates τ². That mean is unsure where the targets are few or close together, so it is raised by two
standard errors. It then pools them less, and states a larger error.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

_LOST_DRAWS = 5  # Products of normal numbers have long tails, so a few of them understate their scatter.
_FEWEST_POOLED = 200  # Targets. The regression has ten coefficients, so with fewer it would follow their errors.
_STANDARD_ERRORS = 2  # That are added to τ².
_FARTHEST_MOVE = 3  # In its own standard errors. A target that lies farther from the trend really differs.
_COLLINEAR = 1e-8  # Directions of the regression with less than this share of the largest singular value are dropped.


class RatioOfSums:
    """For each row, Σa / Σb over pairs of random numbers (a, b), and its standard error by the delta method."""

    def __init__(self, rows: int) -> None:
        self.count, self._sums = 0, np.zeros((5, rows))

    def add(self, a: np.ndarray, b: np.ndarray) -> None:
        """Each column is one more pair for every row."""
        self.count += a.shape[1]
        self._sums += [part.sum(1) for part in (a, b, a * a, a * b, b * b)]

    @property
    def is_defined(self) -> np.ndarray:
        return self._sums[1] != 0

    @property
    def values(self) -> np.ndarray:
        """The ratios, and 1 where there is none."""
        return np.divide(self._sums[0], self._sums[1], out=np.ones(self._sums.shape[1]), where=self.is_defined)

    @property
    def numerator_means(self) -> np.ndarray:
        return np.maximum(self._sums[0] / self.count, 1e-300)

    def relative_errors(self) -> np.ndarray:
        (total, _, aa, ab, bb), ratios = self._sums, self.values
        scatter = np.maximum(aa - 2 * ratios * ab + ratios**2 * bb, 0)
        return np.sqrt(scatter * self.count / max(self.count - _LOST_DRAWS, 1)) / np.maximum(np.abs(total), 1e-150)


class Estimate(NamedTuple):
    """Ratios of variances, and the relative error that they leave in standard deviations, in root mean square."""

    ratios: np.ndarray
    error: float


class VarianceRatios:
    """For each target, the variance of one set of centred normal draws over that of another."""

    def __init__(self, known: np.ndarray, added_variance: float = 0.0) -> None:
        """`known` has some variances in each target's row, on which its ratio is likely to depend.

        The error is judged after `added_variance` is added to each variance of the first set.
        """
        self._added_variance, self._ratios = added_variance, RatioOfSums(len(known))
        self._pooled = np.flatnonzero((known > 0).all(1))
        self._basis = _quadratics(np.log(known[self._pooled])) if len(self._pooled) >= _FEWEST_POOLED else None
        self._halves = np.zeros((2, 2, len(self._pooled)))  # For each half of the draws, the sums of each set.
        # For each batch: one draw's share of the trend's squared error, and the correlation of two draws' residuals.
        self._trend_errors: list[float] = []
        self._correlations: list[float] = []

    def add(self, first: np.ndarray, second: np.ndarray) -> None:
        """Each column is one more pair of draws."""
        first, second = np.square(first), np.square(second)
        self._ratios.add(first, second)
        if self._basis is None:
            return
        squares = np.stack([first[self._pooled], second[self._pooled]])
        self._halves += [half.sum(2) for half in np.array_split(squares, 2, axis=2)]
        squares /= self._halves.sum(0).clip(1e-300)[..., None] / self._ratios.count
        influence = squares[0] - squares[1]  # Of each draw on y, by the delta method.
        in_trend = self._basis.T @ influence
        gram = influence.T @ influence - in_trend.T @ in_trend
        self._trend_errors.append(np.square(in_trend).sum(0).mean() / len(influence))
        between = gram[np.triu_indices(len(gram), 1)]
        self._correlations.append(np.sqrt(np.square(between).mean()) / max(gram.diagonal().mean(), 1e-300))

    def estimate(self) -> Estimate:
        """Each target's own ratio or the pooled one, whichever have the smaller error."""
        ratios, errors = self._ratios, self._ratios.relative_errors()
        variances = ratios.numerator_means[ratios.is_defined]
        squares = np.square(errors[ratios.is_defined] * variances / (variances + self._added_variance))
        # A standard deviation has half the relative error of its variance.
        own = Estimate(ratios.values, np.sqrt(squares.sum() / max(len(squares), 1)) / 2)
        if self._basis is None or not self._halves.all():
            return own
        return min(own, self._pooled_estimate(self._basis, errors), key=lambda each: each.error)

    def _pooled_estimate(self, basis: np.ndarray, errors: np.ndarray) -> Estimate:
        ratios, count = self._ratios.values, self._ratios.count
        logs = np.log([ratios[self._pooled], *(first / second for first, second in self._halves)])
        residuals, first, second = logs - logs @ basis @ basis.T
        noise_of_half = np.square(first - second).mean() / 2
        unsure = noise_of_half * np.mean(self._correlations)
        spread, noise = max((first * second).mean(), 0) + _STANDARD_ERRORS * unsure, noise_of_half / 2
        kept = spread / max(spread + noise, 1e-300)
        farthest = _FARTHEST_MOVE * errors[self._pooled].clip(np.sqrt(noise) / _FARTHEST_MOVE)
        ratios[self._pooled] *= np.exp(-np.clip((1 - kept) * residuals, -farthest, farthest))
        squared_error = kept * noise + np.mean(self._trend_errors) / (count - _LOST_DRAWS)
        others = np.square(np.delete(errors, self._pooled)).sum()
        return Estimate(ratios, np.sqrt(squared_error + others / len(self._pooled)) / 2)


def _quadratics(features: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span the polynomials of degree 2 in the features' columns."""
    columns = [np.ones(len(features)), *(features - features.mean(0)).T]
    design = np.column_stack([left * right for left, right in combinations_with_replacement(columns, 2)])
    vectors, sizes, _ = np.linalg.svd(design, full_matrices=False)
    return vectors[:, sizes > _COLLINEAR * sizes[0]]
