import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import special

import gpmanifold as gm
from gpmanifold._laplacian.harmonics import evaluate_harmonics


def on_sphere(polar, azimuth):
    return np.stack([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)], -1)


def basis(degree, points, **options):
    return gm.Laplacian.spherical_harmonics(degree).projector(points, **options).to_dense()


@pytest.mark.skipif(not hasattr(special, "sph_harm_y"), reason="needs SciPy 1.15")
@pytest.mark.parametrize("degree", [0, 1, 60])
def test_values_against_scipy(degree):
    rng = np.random.default_rng(0)
    polar, azimuth = np.r_[0, np.pi, np.pi / 2, 1e-3, rng.uniform(0, np.pi, 12)], rng.uniform(0, 2 * np.pi, 16)
    levels, orders = np.array([(level, m) for level in range(degree + 1) for m in range(-level, level + 1)]).T
    values = (-1.0) ** orders * special.sph_harm_y(levels, abs(orders), polar[:, None], azimuth[:, None])
    expected = np.where(orders < 0, values.imag, values.real) * np.where(orders == 0, 1, 2**0.5)
    assert_allclose(basis(degree, on_sphere(polar, azimuth)), expected, rtol=0, atol=1e-11)
    laplacian = gm.Laplacian.spherical_harmonics(degree)
    assert_allclose(laplacian.stiffness.values(), levels * (levels + 1))
    assert_allclose(laplacian.mass.values(), 1)


def test_they_are_orthonormal():
    heights, weights = np.polynomial.legendre.leggauss(16)
    polar, azimuth = np.meshgrid(np.arccos(heights), np.arange(32) * np.pi / 16, indexing="ij")
    values = basis(15, on_sphere(polar.ravel(), azimuth.ravel())).numpy()
    assert_allclose(values.T * np.repeat(weights * np.pi / 16, 32) @ values, np.eye(256), atol=1e-12)


def test_the_addition_theorem_holds_at_the_highest_degree():
    values = evaluate_harmonics(1400, on_sphere(np.array([0, 1e-3, 0.37, 1.5]), 1.0), None)
    assert_allclose(values[:, 1400**2 :].square().sum(1), 2801 / (4 * np.pi), rtol=1e-9)
    with pytest.raises(ValueError, match="up to `degree` 1400"):
        evaluate_harmonics(1401, [[0, 0, 1]], None)


def test_gradients_in_the_points_the_pole_included():
    points = torch.from_numpy(on_sphere(np.array([0, 1.0]), 2.0)).requires_grad_()
    assert torch.autograd.gradcheck(lambda points: basis(3, points), points)


def test_points_off_the_sphere():
    assert_allclose(basis(3, [[0, 1.2, 1.6]], max_distance=1.5), basis(3, [[0, 0.6, 0.8]]), atol=1e-14)
    assert basis(3, np.zeros((0, 3))).shape == (0, 16)


@pytest.mark.parametrize(
    "degree, points, max_distance, message",
    [
        (-1, [[0, 0, 1]], None, "`degree` must be a whole number"),
        (2.5, [[0, 0, 1]], None, "`degree` must be a whole number"),
        (2, [[10, 50]], None, "from_lonlat"),
        (2, [[0, 0, 1], [0, np.nan, 1]], None, "`points` has NaN or infinite values in row 1"),
        (2, [[0, 0, 1], [0, 0, 2]], None, "off the unit sphere in row 1.*`max_distance`"),
        (2, [[0, 0, 0]], 5.0, "off the unit sphere in row 0"),
        (2, [[0, 0, 1]], -1.0, "`max_distance` must"),
        (2, [[0, 0, 2]], np.nan, "`max_distance` must"),
    ],
)
def test_errors(degree, points, max_distance, message):
    with pytest.raises(ValueError, match=message):
        basis(degree, points, max_distance=max_distance)
