"""Pooled ratios of variances, on draws whose true ratios are known."""

import numpy as np
import pytest
import torch

import gpmanifold as gm
from gpmanifold._inference.ratios import VarianceRatios


def estimated(seed, spread, clusters, count=2000):
    """The draws that were needed for an error of 1%, and the true error. Targets in a cluster share their draws."""
    rng = np.random.default_rng(seed)
    known = rng.lognormal(size=(count, 3))
    ratios = np.exp(0.1 * np.log(known[:, 0]) + spread * rng.normal(size=count))
    found = VarianceRatios(known)
    for batches in range(1, 65):
        shared, own = rng.normal(size=(2, clusters, 16))[:, np.arange(count) % clusters]
        found.add(np.sqrt(ratios)[:, None] * (0.99 * shared + np.sqrt(1 - 0.99**2) * own), shared)
        if (estimate := found.estimate()).error <= 0.01:
            return 16 * batches, np.sqrt(np.mean(np.log(estimate.ratios / ratios) ** 2)) / 2
    raise AssertionError("No estimate was accurate.")


@pytest.mark.parametrize(("spread", "clusters"), [(0, 2000), (0.02, 2000), (0.3, 2000), (0.02, 10), (0.02, 1)])
def test_the_stated_error_holds(spread, clusters):
    errors = [estimated(seed, spread, clusters)[1] for seed in range(12 if clusters < 2000 else 3)]
    assert np.sqrt(np.mean(np.square(errors))) < (0.014 if clusters < 2000 else 0.0105)


def test_similar_targets_need_fewer_draws():
    assert estimated(0, 0, 2000)[0] <= 48 and estimated(0, 0.3, 2000)[0] >= 160


@pytest.mark.parametrize("noise", [False, True])
def test_a_prediction_has_the_stated_error(noise):
    torch.manual_seed(0)
    mesh, x = gm.meshes.rectangle(25), torch.rand(1500, 2, dtype=torch.float64) ** torch.tensor([2, 1])
    fixed, y = {"kappa": 3.0, "beta": 0.7, "variance": 1.0, "noise": 0.3}, torch.randn(1500) + 3 * x[:, 0]
    fits = [gm.fit(mesh, x, y, fixed=fixed, solver=solver) for solver in ("iterative", "dense")]
    fits[0].predict(mesh.vertices[:20], noise=not noise)  # It must leave nothing behind that loosens the next.
    found, exact = (fit.predict(mesh.vertices, noise=noise).stddev for fit in fits)
    assert (found / exact - 1).square().mean().sqrt() < 0.012
