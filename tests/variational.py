"""The normal posterior with the least divergence from the true one, by dense algebra on plain arrays."""

from typing import NamedTuple

import numpy as np


class DensePosterior(NamedTuple):
    """`inverse` is (K₀ + W⁻¹)⁻¹, and the terms have the mean K₀ α."""

    design: np.ndarray
    inverse: np.ndarray
    alpha: np.ndarray
    coefficients: np.ndarray
    covariance: np.ndarray

    def at(self, cross, among, design):
        """The mean, without any offset, and the covariance at targets.

        `cross` (targets, rows) and `among` are the terms' prior covariances, and `design` is the targets' own.
        """
        left = design - cross @ self.inverse @ self.design
        covariance = among - cross @ self.inverse @ cross.T + left @ self.covariance @ left.T
        return design @ self.coefficients + cross @ self.alpha, covariance


def expected_derivatives(log_density, mean, variance, nodes=24):
    """E[ℓ′] and E[−ℓ″] for normal predictors. By Stein's lemma they need only values of ℓ."""
    z, weights = np.polynomial.hermite_e.hermegauss(nodes)
    spread = np.sqrt(variance.clip(1e-10))
    values = np.array([log_density(mean + spread * each) for each in z]) - log_density(mean)
    weights = weights / weights.sum()
    return (weights * z) @ values / spread, (weights * (1 - z**2)) @ values / spread**2


def nearest_normal(log_density, prior, design, offset, mean, weights, *, coefficient_prior=None, nodes=24, damping=1.0):
    """The `DensePosterior` whose weights are E[−ℓ″] under itself, and whose α is E[ℓ′].

    Args:
        log_density: From the predictors (m,), each row's log density.
        prior: The terms' covariance at the rows.
        mean, weights: The predictors and −ℓ″ to start from, such as those at the mode.
        coefficient_prior: A mean and a precision. By default it is flat.
        nodes: Of the quadrature. A wide predictor needs more.
        damping: The share of each step that is taken. Sparse data need less than 1.
    """
    count, width = design.shape
    centre, precision = coefficient_prior or (np.zeros(width), np.zeros((width, width)))
    loads, variance = weights * (mean - offset), np.zeros(count)
    loads = loads + expected_derivatives(log_density, mean, variance, nodes)[0]
    for _ in range(2000):
        inner = np.linalg.inv(np.eye(count) + weights[:, None] * prior)
        inverse = inner * weights
        covariance = np.linalg.inv(design.T @ inverse @ design + precision)
        coefficients = covariance @ (design.T @ inner @ loads + precision @ centre)
        alpha = inner @ loads - inverse @ design @ coefficients
        posterior = DensePosterior(design, inverse, alpha, coefficients, covariance)
        new_mean, joint = posterior.at(prior, prior, design)
        moves = np.append(offset + new_mean - mean, np.sqrt(joint.diagonal().clip(0)) - np.sqrt(variance))
        if np.abs(moves).max() < 1e-5 * np.sqrt(joint.diagonal().max()):
            return posterior
        mean, variance = offset + new_mean, variance + damping * (joint.diagonal().clip(0) - variance)
        slope, curvature = expected_derivatives(log_density, mean, variance, nodes)
        weights = weights + damping * (curvature - weights)
        loads = loads + damping * (slope + curvature * (mean - offset) - loads)
    raise AssertionError("no fixed point")
