"""Completing the draws with what was integrated out, and choosing a few of them to stand for all."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import RBFInterpolator
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from gpmanifold._fitting.bayes.integration import SURPLUS, Integral
from gpmanifold._fitting.bayes.marginal import Marginal, MarginalValue
from gpmanifold._fitting.bayes.skewness import skewed_draws, stratified
from gpmanifold._fitting.bayes.surrogate import Frame
from gpmanifold._fitting.search.objective import Objective

_CANDIDATES = 1000  # The draws among which representatives are chosen. Their kernel matrix takes 8 MB.
_EXCHANGE_ROUNDS = 8  # How often each representative is exchanged for a better one.
# Predictions mix over this many draws, and so many more for each parameter, up to the last figure. Each costs a factor.
_FEWEST_CHOSEN, _CHOSEN_PER_PARAMETER, _MOST_CHOSEN = 8, 4, 32
_NEGLIGIBLE_DROP = 12  # Points whose log density is lower by this, and 1 for each dimension, stay out of the spline.
# In thinning, a draw counts as at most this many standard deviations out. To cancel the square of one far draw would
# bend the distribution of all the others. By trial on lognormal draws, 3 to 6 all prevent that, and 6 keeps the moments
# best.
_FARTHEST_MATCHED = 6


class Draws(NamedTuple):
    """Draws of θ, and of the coefficients on the design.

    Attributes:
        chosen: The numbers of the draws that predictions mix over, with equal weights.
        means: The coefficients' mean at each of those.
    """

    theta: np.ndarray
    coefficients: np.ndarray
    chosen: np.ndarray
    means: np.ndarray


def _whitened(points: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """The points in coordinates in which the draws have a covariance of about I."""
    if len(draws) <= 2 * draws.shape[1]:
        return (points - draws.mean(0)) / np.ptp(points, axis=0).clip(1e-12)
    return Frame.of(draws, np.full(len(draws), 1 / len(draws))).whiten(points)


def _thinned(theta: np.ndarray, are_logs: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The numbers of `count` draws that have the means and variances of all, on natural scales too.

    The draws are halved by taking one of each pair, whichever better cancels the error so far. By symmetry, both have
    the same chance.
    """
    values = np.hstack([theta, np.exp(theta - theta.max(0))[:, are_logs]])
    values = ((values - values.mean(0)) / values.std(0).clip(1e-100)).clip(-_FARTHEST_MATCHED, _FARTHEST_MATCHED)
    moments, rows = np.hstack([values, np.square(values) / 2]), np.argsort(-np.square(values).sum(1))
    while len(rows) > count:
        pairs, error = rng.permuted(rows.reshape(-1, 2), axis=1), np.zeros(moments.shape[1])
        rows = pairs[:, 0].copy()
        for place, change in enumerate(moments[pairs[:, 0]] - moments[pairs[:, 1]]):
            if error @ change > 0:
                rows[place], change = pairs[place, 1], -change
            error += change
    return rng.permutation(rows)


def representatives(theta: np.ndarray, count: int) -> np.ndarray:
    """Draws with nearly the mean, the covariance and the shape of all: exchanges lower a kernel's discrepancy."""
    if len(theta) <= count or not theta.shape[1]:
        return np.arange(len(theta) if theta.shape[1] else 1)
    white, dim = _whitened(theta, theta), theta.shape[1]

    def kernel(others: np.ndarray) -> np.ndarray:
        inner = white[:_CANDIDATES] @ others.T
        return inner * (4 + inner / dim) + 4 * np.exp(cdist(white[:_CANDIDATES], others, "sqeuclidean") / (-2 * dim))

    goal = sum(kernel(part).sum(1) for part in np.array_split(white, len(white) // _CANDIDATES + 1)) / len(white)
    gram, chosen = kernel(white[:_CANDIDATES]), np.arange(count)
    for place in np.tile(np.arange(count), _EXCHANGE_ROUNDS):
        chosen[place] = np.argmin(gram.diagonal() / 2 + gram[np.delete(chosen, place)].sum(0) - count * goal)
    return chosen


def _features(marginal: Marginal, evaluation: MarginalValue) -> np.ndarray:
    """The mean of t, and there the coefficients' means and log standard deviations."""
    shift = np.array([evaluation.shares @ evaluation.shifts])
    (mean,), (root,) = marginal.coefficients(evaluation.quadratic, shift)
    return np.concatenate([shift, mean, np.log(np.linalg.norm(np.linalg.inv(root), axis=0))])


def complete(objective: Objective, marginal: Marginal, integral: Integral, rng: np.random.Generator) -> Draws:
    """The integral's draws, each with its shift t and its coefficients.

    A draw takes those from their distributions at the nearest evaluated point, moved and stretched by what a spline
    through all such points adds on the way from there.
    """
    (count, dim), width, space = integral.draws.shape, objective.data.design.shape[1], objective.space
    found = [(point, each) for point, each in zip(integral.points, integral.evaluations, strict=True) if each]
    found.sort(key=lambda pair: -pair[1].value)
    found = found[: max(sum(each.value > found[0][1].value - dim - _NEGLIGIBLE_DROP for _, each in found), 3 * dim + 3)]
    features = np.array([_features(marginal, each) for _, each in found])
    nearest, moves = np.zeros(count, int), np.zeros((count, features.shape[1]))
    if len(found) > dim + 1:
        white = _whitened(np.vstack([[point for point, _ in found], integral.draws]), integral.draws)
        points, draws = np.split(white, [len(found)])
        nearest = KDTree(points).query(draws)[1]
        moves = RBFInterpolator(points, features, kernel="cubic", smoothing=1e-3)(draws) - features[nearest]
    shifts, uniform = np.zeros(count), stratified(count, 1, rng)[:, 0]
    for place in np.unique(nearest):
        grid, shares = found[place][1].shifts, found[place][1].shares
        shifts[nearest == place] = np.interp(uniform[nearest == place], np.cumsum(shares) - shares / 2, grid)
    theta = marginal.theta(integral.draws, shifts + moves[:, 0]).clip(space.lower, space.upper)
    are_logs = space.mask(lambda each: each.scale.is_log)
    kept = _thinned(theta, are_logs, count := count // SURPLUS, rng)
    theta, nearest, moves, shifts = theta[kept], nearest[kept], moves[kept], shifts[kept]

    def given(draw: int) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients' mode, and the matrix that takes standardised ones to them."""
        (mean,), (root,) = marginal.coefficients(found[nearest[draw]][1].quadratic, shifts[[draw]])
        move, stretch = np.split(moves[draw, 1:], 2)
        return mean + move, np.exp(stretch)[:, None] * np.linalg.inv(root).T

    white, middle = ndtri(stratified(count, width, rng)), np.zeros(width)
    if marginal.leverage and width and (centre := integral.evaluations[0]):
        (eta, slopes), root = marginal.leverage, marginal.coefficients(centre.quadratic, np.zeros(1))[1][0]
        rows = objective.data.log_likelihood(space.at(marginal.theta(marginal.centre)))
        path = slopes @ torch.from_numpy(np.linalg.inv(root).T)
        white, middle = skewed_draws(rows, eta, path, count, rng)
    coefficients = np.array([mean + root @ z for (mean, root), z in zip(map(given, range(count)), white, strict=True)])
    chosen = representatives(theta, min(_FEWEST_CHOSEN + _CHOSEN_PER_PARAMETER * theta.shape[1], _MOST_CHOSEN))
    return Draws(theta, coefficients, chosen, np.array([mean + root @ middle for mean, root in map(given, chosen)]))
