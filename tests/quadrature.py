"""Posteriors by dense algebra on a grid, in natural parameters and with SciPy's densities."""

import itertools
from functools import cache

import numpy as np
from oracles import dense, flat_variance
from scipy.special import softmax

import gpmanifold as gm

MESH = gm.meshes.sphere(2)


@cache
def correlation(length, nu):
    kappa, beta, oracle = np.sqrt(8 * nu) / length, nu / 2 + 0.5, dense(MESH)
    power = (kappa**2 + oracle.values.numpy()) ** (-2 * beta) / float(flat_variance(kappa, beta, 2))
    return oracle.vectors.numpy() * power @ oracle.vectors.numpy().T


def log_pc_range(length, below, chance):
    rate = -np.log(chance) * below
    return -2 * np.log(length) - rate / length


def log_pc_variance(variance, above, chance):
    return np.log(chance) / above * np.sqrt(variance) - np.log(variance) / 2


def moments(weights, values, variances=0):
    mean = (weights * values).sum()
    return mean, np.sqrt((weights * ((values - mean) ** 2 + variances)).sum())


def gaussian(y, design, axes, log_prior, coefficient_precision=0.0, target=None):
    """`axes` are geometric grids of range, nu, variance and noise, and y is at the first vertices.

    It gives the mean and the spread of each, of its log, of each coefficient, and of the predictor at a `target`
    vertex, whose row of the design is (1, 0, ...).
    """
    count, width = design.shape
    grids = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))
    logs, (means, variances) = np.zeros(grids["nu"].shape), np.zeros((2, *grids["nu"].shape, width + 1))
    for (i, length), (j, nu) in itertools.product(enumerate(axes["range"]), enumerate(axes["nu"])):
        whole, variance = correlation(length, nu), grids["variance"][i, j]
        values, vectors = np.linalg.eigh(whole[:count, :count])
        weights = 1 / (variance[..., None] * values + grids["noise"][i, j, ..., None])
        columns = vectors.T @ np.column_stack([design, y, whole[:count, target or 0]])
        gram = (columns.T * weights[..., None, :]) @ columns
        covariance = np.linalg.inv(gram[..., :width, :width] + coefficient_precision * np.eye(width))
        pull, seen = gram[..., :width, -2], variance[..., None] * gram[..., :width, -1]
        mean, left = np.einsum("...ij,...j", covariance, pull), np.eye(width)[0] - seen
        squares = gram[..., -2, -2] - (pull * mean).sum(-1)
        logs[i, j] = (np.log(weights).sum(-1) + np.linalg.slogdet(covariance)[1] - squares) / 2
        means[i, j, ..., :width], variances[i, j, ..., :width] = mean, covariance.diagonal(0, -2, -1)
        means[i, j, ..., width] = variance * gram[..., -2, -1] + (left * mean).sum(-1)
        variances[i, j, ..., width] = variance * whole[target or 0, target or 0] - variance**2 * gram[..., -1, -1]
        variances[i, j, ..., width] += np.einsum("...i,...ij,...j", left, covariance, left)
    weights = softmax(logs + log_prior(**grids) + sum(map(np.log, grids.values())))
    free = {name: grid for name, grid in grids.items() if len(axes[name]) > 1}
    found = {name: moments(weights, grid) for name, grid in free.items()}
    found |= {f"log {name}": moments(weights, np.log(grid)) for name, grid in free.items()}
    return found | {k: moments(weights, means[..., k], variances[..., k]) for k in range(width + 1)}


def errors(posterior, expected):
    """For each quantity that the posterior has: its mean's error in standard deviations, and its spread's share."""
    draws = {name: each.numpy() for name, each in posterior.parameters.items()}
    draws |= {f"log {name}": np.log(each) for name, each in draws.items()} | dict(enumerate(posterior.coefficients.T))
    return {
        name: (float((draws[name].mean() - mean) / spread), float(draws[name].std() / spread - 1))
        for name, (mean, spread) in expected.items()
        if name in draws
    }
