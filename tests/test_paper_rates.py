"""Small versions of the experiments of Lang and Pereira."""

import math

import numpy as np
import pytest
from paper import experiments as ex

import gpmanifold as gm

# Rates set in once the mesh resolves the range. Long ranges let small meshes do so.
LONG = [ex.Case(0.75, math.pi), ex.Case(1.0, math.pi)]


@pytest.mark.parametrize("case", ex.SPHERE_CASES, ids=str)
def test_truncation_error_falls_at_half_the_smoothness(case):
    orders = np.array([30, 45, 60]) ** 2
    errors = ex.truncation_errors(case, orders, gm.Laplacian.spherical_harmonics(499))
    # The sum over the degrees from √n to 499, as an integral.
    tails = ((case.kappa**2 + orders) ** -case.nu - (case.kappa**2 + 500**2) ** -case.nu) / case.nu
    assert errors == pytest.approx(np.sqrt(tails), rel=1e-3)
    assert ex.fitted_rate(orders, errors) == pytest.approx(case.nu / 2, abs=0.02)


def test_covariance_error_on_the_sphere_with_lumped_mass():
    for case, result in zip(LONG, ex.sphere_errors(LONG, [3, 4, 5], "lumped"), strict=True):
        # The margin is for the logarithmic factor in the bound.
        for errors in (result["errors"], result["variance_errors"]):
            assert ex.fitted_rate(result["sizes"], errors) == pytest.approx(case.nu, abs=0.15)


def interpolation_error(case, level):
    """What is lost along the meridian even if the covariances at the vertices are exact."""
    mesh = gm.meshes.sphere(level)
    weights = mesh.projector(ex.MERIDIAN[:50]).to_dense().numpy()
    used = weights.any(axis=0)
    angles = np.concatenate([ex.ANGLES[:50], np.arccos(mesh.vertices[used, 2].numpy())])
    exact, at_vertices = np.split(ex.legendre_covariance(case, angles), [50])
    return np.abs(weights[:, used] @ at_vertices - exact).max()


def test_covariance_error_on_the_sphere_with_consistent_mass():
    levels = [3, 4, 5]
    for case, result in zip(LONG, ex.sphere_errors(LONG, levels, "consistent", series_up_to=3), strict=True):
        assert ex.fitted_rate(result["sizes"], result["variance_errors"]) > case.nu - 0.05
        # Between vertices the rate sets in only on large meshes, as it does for the exact covariance's interpolant.
        for level, error in zip(levels, result["errors"], strict=True):
            assert 0.5 < error / interpolation_error(case, level) < 1


def test_the_degree_doubles_when_the_edges_halve():
    for mass in ("lumped", "consistent"):
        coarse, fine = (LONG[0].degree(gm.Laplacian.from_mesh(gm.meshes.sphere(k), mass=mass)) for k in (3, 4))
        assert fine / coarse == pytest.approx(2, rel=0.05)


def test_covariance_error_on_the_hyperboloid_falls_at_rate_one():
    result = ex.hyperboloid_errors(ex.Case(1.0, 2.0), [32, 48, 72], 192)
    assert ex.fitted_rate(result["sizes"], result["errors"]) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("harmonic_degree", [31, 99])
def test_polynomial_error_falls_geometrically_to_rounding(harmonic_degree):
    degrees = np.arange(1, 11) * harmonic_degree // 3
    errors = ex.polynomial_errors(ex.POLYNOMIAL_CASE, harmonic_degree, degrees.tolist())
    expected = ex.expected_decay(ex.POLYNOMIAL_CASE, harmonic_degree)
    assert ex.fitted_decay(degrees, errors) == pytest.approx(expected, rel=0.03)
    assert errors[-1] < 1e-28
