"""The four experiments. Covariances are exact products, so there is no Monte Carlo error."""

import math
import time
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import torch

import gpmanifold as gm

CUTOFF = 1e-12
ANGLES = np.linspace(0, np.pi, 502)[:-1]  # The pole, then the paper's 500 points in (0, π).
MERIDIAN = np.stack([np.sin(ANGLES), np.zeros_like(ANGLES), np.cos(ANGLES)], axis=1)


class Case(NamedTuple):
    """A Whittle–Matérn field on a surface, by its smoothness and its practical range."""

    nu: float
    practical_range: float

    @property
    def kappa(self):
        return 3.6527 * self.nu**0.4874 / self.practical_range

    @property
    def beta(self):
        return (self.nu + 1) / 2

    def prior(self, laplacian, **options):
        density = gm.Matern(self.kappa, self.beta).double().requires_grad_(False)
        return gm.ManifoldPrior(laplacian, density, normalize=False, **options)

    def degree(self, laplacian):
        """Where |c_K / c_max| falls below the cutoff."""
        return self.prior(laplacian).series_degree(cutoff=CUTOFF)


SPHERE_CASES = [Case(nu, math.pi / parts) for nu in (0.75, 1.0) for parts in (6, 3)]
HYPERBOLOID_CASE = Case(1.0, 0.5)
POLYNOMIAL_CASE = Case(1.0, math.pi / 6)


def fitted_rate(sizes, errors):
    """The r of error = constant × size⁻ʳ, by least squares on the logarithms."""
    return -np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def truncation_errors(case, orders, harmonics):
    """The root mean square norm of what the field on `harmonics` has beyond each order."""
    prior = case.prior(harmonics)
    # The coefficients are independent, so this product is their variances.
    variances = prior.covariance_matmul(torch.ones(prior.event_shape, dtype=torch.float64))
    return [variances[order:].sum().sqrt().item() for order in orders]


def covariances_from(prior, laplacian, origin, points):
    # A coarse mesh lies well inside the surface, which the default distance would refuse.
    source, targets = (laplacian.projector(x, max_distance=1.0) for x in (np.array([origin], float), points))
    return (targets @ prior.covariance_matmul(source.to_dense()[0])).numpy()


def legendre_covariance(case, angles, terms=30_000):
    degrees = np.arange(float(terms))
    weights = (2 * degrees + 1) / (4 * np.pi) * (case.kappa**2 + degrees * (degrees + 1)) ** (-2 * case.beta)
    covariance = np.polynomial.legendre.legval(np.cos(angles), weights)
    # Only at angle 0 do the later terms not cancel. Their sum is close to this integral.
    covariance[angles == 0] += (case.kappa**2 + terms**2) ** -case.nu / (4 * np.pi * case.nu)
    return covariance


def seconds_per_sample(case, laplacian, degree, budget=0.3):
    """The best of a few single samples, once the factors that they share exist."""
    case.prior(laplacian, degree=2).sample()
    prior, times = case.prior(laplacian, degree=degree), []
    while sum(times) < budget and len(times) < 10:
        start = time.perf_counter()
        prior.sample()
        times.append(time.perf_counter() - start)
    return min(times)


def sphere_errors(cases, levels, mass, *, series_up_to=math.inf, timed=False):
    """By case and level: the largest error in covariances between the pole and a meridian, and in the variance there.

    Above the level `series_up_to`, the long series gives way to the library's own choice at a tight tolerance.
    """
    exact = [legendre_covariance(case, ANGLES) for case in cases]
    results = [defaultdict(list) for _ in cases]
    for level in levels:
        laplacian = gm.Laplacian.from_mesh(gm.meshes.sphere(level), mass=mass)
        for case, expected, result in zip(cases, exact, results, strict=True):
            degree, by_series = case.degree(laplacian), level <= series_up_to
            prior = case.prior(laplacian, degree=degree) if by_series else case.prior(laplacian, tol=1e-8)
            errors = np.abs(covariances_from(prior, laplacian, (0, 0, 1), MERIDIAN) - expected)
            result["sizes"].append(prior.event_shape[0])
            result["errors"].append(errors[1:].max())
            result["variance_errors"].append(errors[0])
            result["degrees"].append(degree)
            if timed and by_series:
                result["seconds"].append(seconds_per_sample(case, laplacian, degree))
    return results


def hyperboloid_errors(case, counts, reference_count):
    """The largest difference from the finest mesh, in covariances between (1, 0, 0) and 101 points above and below."""
    heights = np.linspace(-2, 2, 101)
    curve = np.stack([np.hypot(1, heights), np.zeros_like(heights), heights], axis=1)
    sizes, covariances = [], []
    for count in (*counts, reference_count):
        laplacian = gm.Laplacian.from_mesh(gm.meshes.hyperboloid(count))
        prior = case.prior(laplacian, degree=case.degree(laplacian))
        sizes.append(prior.event_shape[0])
        covariances.append(covariances_from(prior, laplacian, (1, 0, 0), curve))
    errors = np.abs(np.array(covariances[:-1]) - covariances[-1]).max(axis=1)
    return {"sizes": sizes[:-1], "errors": errors.tolist(), "reference_size": sizes[-1]}


def polynomial_errors(case, harmonic_degree, degrees):
    """Σ (γ(λ) − P(λ))² over the eigenvalues, for the series P of each degree."""
    harmonics = gm.Laplacian.spherical_harmonics(harmonic_degree)
    ones = torch.ones((harmonic_degree + 1) ** 2, dtype=torch.float64)
    exact = case.prior(harmonics).from_white(ones)
    return [(case.prior(harmonics, degree=k).from_white(ones) - exact).square().sum().item() for k in degrees]


def expected_decay(case, harmonic_degree):
    """The r of squared error = constant × exp(−r K), from the largest ellipse that avoids the pole of γ at −κ²."""
    return 2 * math.acosh(1 + 2 * case.kappa**2 / (harmonic_degree * (harmonic_degree + 1)))


def fitted_decay(degrees, errors):
    """That r by least squares, between the start of the decay and the floor that rounding sets."""
    degrees, errors = np.array(degrees), np.array(errors)
    falling = (errors < 1e-6) & (errors > 1e-24)
    return -np.polyfit(degrees[falling], np.log(errors[falling]), 1)[0]
