"""The warning that a mesh is too coarse, and the edge that it advises, against exact fits without a mesh."""

import re

import numpy as np
import pytest
from euclidean import correlation, exact_data, exact_fit
from scipy import linalg

import gpmanifold as gm
from gpmanifold._fitting.checks.patches import Patches, PatchModel

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")

RNG = np.random.default_rng(0)
X, NORMAL, OTHER = RNG.random((800, 2)), RNG.normal(size=800), RNG.normal(size=800)
QUICK = {"fixed": {"beta": 1.0}, "solver": "iterative"}
COARSE = gm.meshes.rectangle(11)
FIELD = exact_data(X, 0.3, 1.5, 1e-8, 0)


def advice(fit):
    found = re.findall(r"too coarse.*edges of about ([\d.]*\d)", fit.summary())
    assert len(found) < 2
    return float(found[0]) if found else None


def waves(x):
    return np.sin(25 * x[:, 0]) * np.cos(25 * x[:, 1])


@pytest.mark.parametrize("side", [6, 12])
def test_waves_between_the_vertices(side):
    with pytest.warns(UserWarning, match="too coarse for these data"):
        fit = gm.fit(gm.meshes.rectangle(side), X, waves(X) + 0.1 * NORMAL)
    assert 0.015 < advice(fit) < 0.025 and "Noise alone" not in fit.summary()


def test_edges_of_a_fiftieth_suffice_for_the_waves():
    fit = gm.fit(gm.meshes.rectangle(51), X, waves(X) + 0.1 * NORMAL, fixed={"beta": 2.0}, solver="iterative")
    assert advice(fit) is None and fit.noise == pytest.approx(0.01, rel=0.25)


def test_data_without_noise_do_not_ask_for_endless_refinement():
    assert 0.01 < advice(gm.fit(COARSE, X, waves(X), **QUICK)) < 0.02


@pytest.mark.parametrize("dim, length, edge", [(1, 0.05, 0.015), (2, 0.5, 0.1)])
def test_the_advice_is_enough_and_not_far_too_fine(dim, length, edge):
    x = X[:500, :dim]
    y = exact_data(x, length, 1.5, 0.01, 1)
    exact = exact_fit(x, y, length, 1.5, 0.01)
    edge = advice(gm.fit(gm.meshes.around(x, edge=edge), x, y))
    advised, coarser = (gm.fit(gm.meshes.around(x, edge=each), x, y) for each in (edge, 2.5 * edge))
    assert advice(advised) is None and abs(advised.nu - exact.nu) < exact.nu_error
    assert advised.log_likelihood > exact.log_likelihood - 5 > coarser.log_likelihood + 10


@pytest.mark.parametrize("mesh, length", [(gm.meshes.sphere(2), 1.0), (gm.meshes.box(5), 1.0)])
def test_surfaces_and_volumes(mesh, length):
    x = np.random.default_rng(0).normal(size=(600, 3))
    x = x / np.linalg.norm(x, axis=1, keepdims=True) if mesh.dim == 2 else x % 1
    assert 0.03 < advice(gm.fit(mesh, x, exact_data(x, length, 1.5, 0.01, 0), **QUICK)) < 0.12


def test_needless_warnings():
    own = (COARSE.projector(X) @ gm.ManifoldPrior(COARSE, gm.Matern(6.0, 1.0)).double().sample()).numpy()
    for y in (own + 0.03 * NORMAL, own + 0.1 * NORMAL / np.abs(OTHER) ** 0.7, FIELD + 3 * NORMAL):
        assert "these data: they vary" not in gm.fit(COARSE, X, y, **QUICK).summary()
    counts = np.random.default_rng(0).poisson(np.exp(2 + own + 0.5 * NORMAL))
    assert "these data: they vary" not in gm.fit(COARSE, X, counts, likelihood="poisson", **QUICK).summary()
    on_vertices = exact_data(COARSE.vertices.numpy(), 0.5, 0.5, 0.01, 0)
    assert advice(gm.fit(COARSE, COARSE.vertices, on_vertices, **QUICK)) is None


def test_counts():
    counts = np.random.default_rng(0).poisson(np.exp(4 + FIELD))
    edge = advice(gm.fit(COARSE, X, counts, likelihood="poisson", **QUICK))
    assert 0.015 < edge < 0.04
    assert advice(gm.fit(gm.meshes.around(X, edge=edge), X, counts, likelihood="poisson", **QUICK)) is None


def test_crowded_cells_and_repeated_sites():
    rng = np.random.default_rng(0)
    x = rng.random((40_000, 2))
    assert 0.015 < advice(gm.fit(COARSE, x, waves(x) + rng.normal(size=40_000), **QUICK)) < 0.05
    x = np.tile(X[:400], (50, 1))
    assert 0.015 < advice(gm.fit(COARSE, x, waves(x) + rng.normal(size=20_000), **QUICK)) < 0.05


def test_the_term_at_fault_is_named():
    table, fine = {"x": X, "by": OTHER, "half": np.arange(800) % 2}, gm.Term(gm.meshes.rectangle(41), "x")
    y = FIELD + 0.1 * NORMAL
    assert "these data: they vary" not in gm.fit({"a": gm.Term(COARSE, "x"), "b": fine}, table, y, **QUICK).summary()
    terms = {"a": fine, "slope": gm.Term(COARSE, "x", by="by"), "halves": gm.Groups("half")}
    y = FIELD * OTHER + 0.1 * NORMAL + 5 * table["half"] + X[:, 0]
    assert "of 'slope' is too coarse for these data" in gm.fit(terms, table, y, **QUICK).summary()
    y = FIELD * (1 - 2 * table["half"]) + 0.1 * NORMAL
    assert 0.01 < advice(gm.fit(gm.Term(COARSE, "x", over="half"), table, y, **QUICK)) < 0.04


def test_units_and_the_order_of_rows_do_not_matter():
    y, moved = FIELD + 0.1 * NORMAL, gm.Mesh(1e4 * COARSE.vertices + 5e6, COARSE.cells)
    expected = 1e4 * advice(gm.fit(COARSE, X, y, **QUICK))
    assert advice(gm.fit(moved, 1e4 * X[::-1] + 5e6, 1e-6 * y[::-1] + 1, **QUICK)) == pytest.approx(expected)


def test_a_patch_on_a_lattice_has_the_interpolated_covariance():
    points, noise, stretch = X[None, :12], np.full((1, 12), 2.0), np.array([[[3.0, 0], [1, 2]]])
    patches = Patches(points[:, :, None], np.ones((1, 12, 1)), noise, np.zeros((1, 12)), stretch).on_lattice(0.11, 2)
    np.testing.assert_allclose(patches.points, points - points.mean(1), atol=1e-12)
    assert patches.weights.min() >= 0
    corners, places = np.unique(patches.corners.reshape(-1, 2).round(12), axis=0, return_inverse=True)
    weights = linalg.block_diag(*patches.weights[0]) @ np.eye(len(corners))[places.ravel()]
    variance = 0.7 / (1 - correlation(np.array([[0], [1], [2]]), 2.0, 0.8)[0, 1])
    expected = variance * weights @ correlation(corners @ stretch[0], 2.0, 0.8) @ weights.T + 0.05 * np.eye(12)
    np.testing.assert_allclose(PatchModel(patches).covariance(np.log([0.7, 2, 0.8, 0.01, 0.02])), [expected], atol=1e-4)
