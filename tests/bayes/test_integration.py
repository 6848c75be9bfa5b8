"""The integration of a density with a ridge and two modes, and predictions from a posterior at many points."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import stats

import gpmanifold as gm
from gpmanifold._fitting.bayes.integration import integrate
from gpmanifold._fitting.results import regressed


def test_a_curved_ridge_with_two_modes():
    """a is a mixture of two normals, and b and c are normal about curves in a, so the moments are known."""

    def log_density(point):
        a, b, c, d = point
        modes = np.logaddexp(np.log(0.6) + stats.norm.logpdf(a, 0, 0.7), np.log(0.4) + stats.norm.logpdf(a, 2.5, 1))
        return modes + stats.norm.logpdf([b, c, d], [0.3 * a**2, -a, 0], [0.5, 0.6, 1]).sum()

    marginal = SimpleNamespace(
        centre=np.zeros(4),
        covariance=np.diag([0.5, 0.25, 0.8, 1]),
        lower=np.full(4, -30),
        upper=np.full(4, 30),
        evaluate=lambda point: SimpleNamespace(value=log_density(point), error=0.0, pattern=()),
    )
    rng = np.random.default_rng(0)
    integral = integrate(marginal, 1000, 400, rng, lambda: None)
    a = np.where(rng.random(10**6) < 0.6, rng.normal(0, 0.7, 10**6), rng.normal(2.5, 1, 10**6))
    exact = rng.normal([a, 0.3 * a**2, -a, 0 * a], [[0], [0.5], [0.6], [1]])
    assert integral.effective_size > 200
    assert np.abs((integral.draws.mean(0) - exact.mean(1)) / exact.std(1)).max() < 0.1
    assert np.abs(integral.draws.std(0) / exact.std(1) - 1).max() < 0.12


@pytest.mark.filterwarnings("ignore::gpmanifold.FitWarning")
@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
def test_variances_at_many_points_agree_with_those_at_few(likelihood, monkeypatch):
    """The data fill one corner, and the field is 0 on the boundary, so the targets are of all kinds."""
    rng, mesh = np.random.default_rng(0), gm.meshes.rectangle(15)
    x, targets = rng.uniform(0.05, 0.6, (120, 2)), np.vstack([mesh.vertices[:15], rng.random((2300, 2))])
    eta = np.sin(9 * x[:, 0]) + np.cos(7 * x[:, 1])
    y = rng.normal(eta, 0.3) if likelihood == "gaussian" else rng.poisson(np.exp(1 + eta))
    domain = gm.Laplacian.from_mesh(mesh, boundary="dirichlet")
    posterior = gm.fit(domain, x, y, likelihood=likelihood, fixed={"beta": 1}, solver="dense").posterior(draws=200)
    regress, results = regressed._regress, []
    monkeypatch.setattr(regressed, "_regress", lambda *given: results.append(regress(*given)) or results[-1])
    found, halves = posterior.predict(targets), [posterior.predict(half) for half in np.array_split(targets, 2)]
    assert len(results[-1]) >= 4  # So many draws were not computed in full.
    torch.testing.assert_close(found.mean, torch.cat([half.mean for half in halves]), atol=1e-5, rtol=0)
    errors = found.stddev / torch.cat([half.stddev for half in halves]) - 1
    assert errors.square().mean().sqrt() < 0.002 and errors.abs().max() < 0.02
