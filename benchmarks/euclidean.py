"""Matérn fields without a mesh: exact data, and their exact maximum likelihood, by dense algebra."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import pdist, squareform


def correlation(points, length, nu):
    logs = np.log(np.sqrt(8 * nu) / length * pdist(points))
    nodes = np.linspace(logs.min(), logs.max(), 2000)
    table = 2 * (np.exp(nodes) / 2) ** nu * special.kv(nu, np.exp(nodes)) / special.gamma(nu)
    return squareform(CubicSpline(nodes, table)(logs)) + np.eye(len(points))


def exact_data(points, length, nu, noise, seed):
    root = np.linalg.cholesky(correlation(points, length, nu) + noise * np.eye(len(points)))
    return root @ np.random.default_rng(seed).normal(size=len(points))


class ExactFit(NamedTuple):
    nu: float
    nu_error: float
    log_likelihood: float


def exact_fit(points, y, length, nu, noise):
    """With a mean, by Newton steps on the average information in the logs of range, ν, variance and noise."""
    theta, eye = np.log([length, nu, 1.0, noise]), np.eye(len(y))
    for _ in range(30):
        length, nu, variance, noise = np.exp(theta)
        field = variance * correlation(points, length, nu)
        root = linalg.cholesky(field + noise * eye, lower=True)
        inverse = linalg.cho_solve((root, True), eye)
        residual = y - (inverse @ y).sum() / inverse.sum()
        weights = inverse @ residual
        nudged = (variance * correlation(points, length * a, nu * b) for a, b in np.exp(1e-5 * np.eye(2)))
        changes = [*((each - field) / 1e-5 for each in nudged), field, noise * eye]
        moved = np.stack([each @ weights for each in changes])
        gradient = (moved @ weights - [np.vdot(inverse, each) for each in changes]) / 2
        covariance = np.linalg.inv(moved @ inverse @ moved.T / 2 + 0.01 * np.eye(4))
        step = covariance @ gradient
        if gradient @ step < 0.01:
            value = -np.log(root.diagonal()).sum() - (weights @ residual + len(y) * np.log(2 * np.pi)) / 2
            return ExactFit(nu, nu * covariance[1, 1] ** 0.5, value)
        theta += step / max(np.abs(step).max(), 1)
    raise AssertionError("no maximum")
