"""The posterior of a fit, against quadrature on dense likelihoods and against inlabru."""

import math
from functools import cache

import numpy as np
import pandas as pd
import pytest
import quadrature
import torch
from gpytorch.priors import GammaPrior, LogNormalPrior, NormalPrior
from models import COARSE, Model, survey, truth
from quadrature import MESH, correlation, errors, log_pc_range, log_pc_variance
from scipy import special, stats

import gpmanifold as gm
from gpmanifold._fitting.bayes.integration import pareto_k

pytestmark = pytest.mark.filterwarnings("ignore:.*not identified", "ignore:The mesh")
COUNT, TARGET = 150, 160


@cache
def observations():
    rng = np.random.default_rng(1)
    depth, root = rng.normal(size=COUNT), np.linalg.cholesky(correlation(1.0, 1.5)[:COUNT, :COUNT])
    y = 1 + depth / 2 + root @ rng.normal(size=COUNT) + 0.5 * rng.normal(size=COUNT)
    return {"vertex": np.arange(COUNT), "depth": depth, "y": y}, np.column_stack([np.ones(COUNT), depth])


def fit_sphere(**options):
    term = gm.Term(MESH, "vertex", inputs="indices")
    return gm.fit(term, observations()[0], "y", covariates=["depth"], **options)


def assert_agrees(posterior, expected):
    found = errors(posterior, expected)
    assert len(found) == len(expected) - 1
    assert max(abs(mean) for mean, _ in found.values()) < 0.1, found
    assert max(abs(spread) for _, spread in found.values()) < 0.1, found
    prediction, (mean, spread) = posterior.predict({"vertex": [TARGET], "depth": [0.0]}), expected[2]
    assert prediction.mean.item() == pytest.approx(mean, abs=0.03 * spread)
    assert prediction.stddev.item() == pytest.approx(spread, rel=0.02)
    assert posterior.effective_size > 400 and posterior.pareto_k < 0.7


def test_two_parameters_match_quadrature():
    """The noise is held, so no scale is free; and the prior on κ is one on the range only through its Jacobian."""
    priors = {"kappa": GammaPrior(6.0, 2.0), "variance": gm.PCVariancePrior(2.0, 0.05)}
    posterior = fit_sphere(fixed={"beta": 1, "noise": 0.25}, priors=priors).posterior()

    def log_prior(range, variance, **_):
        kappa = math.sqrt(8) / range
        return stats.gamma.logpdf(kappa, 6, scale=0.5) + np.log(kappa / range) + log_pc_variance(variance, 2, 0.05)

    axes = {"range": np.geomspace(0.25, 6, 30), "nu": [1.0], "variance": np.geomspace(0.1, 10, 30), "noise": [0.25]}
    (table, design) = observations()
    assert_agrees(posterior, quadrature.gaussian(table["y"], design, axes, log_prior, target=TARGET))


def test_four_parameters_match_quadrature():
    priors = {"range": LogNormalPrior(0.0, 0.6), "nu": GammaPrior(4.0, 3.0), "coefficients": NormalPrior(0.0, 0.5)}
    priors |= {"variance": gm.PCVariancePrior(2.0, 0.05), "noise": gm.PCVariancePrior(1.0, 0.05)}

    def log_prior(range, nu, variance, noise):
        shape = stats.lognorm.logpdf(range, 0.6) + stats.gamma.logpdf(nu, 4, scale=1 / 3)
        return shape + log_pc_variance(variance, 2, 0.05) + log_pc_variance(noise, 1, 0.05)

    axes = {"range": np.geomspace(0.3, 7, 16), "nu": np.geomspace(0.1, 6, 11)}
    axes |= {"variance": np.geomspace(0.2, 12, 16), "noise": np.geomspace(1e-7, 1, 60)}
    (table, design) = observations()
    expected = quadrature.gaussian(table["y"], design, axes, log_prior, 4.0, TARGET)
    # With 1,000 draws the tolerance would be only two Monte Carlo errors.
    assert_agrees(fit_sphere(priors=priors).posterior(draws=3000), expected)


def test_a_pc_range_prior_and_the_default_one_of_a_variance_match_quadrature():
    posterior = fit_sphere(fixed={"beta": 1, "noise": 0.25}, priors={"kappa": gm.PCRangePrior(0.2, 0.05)}).posterior(
        draws=500
    )
    scale = float(posterior.summary().partition("scale ")[2].split()[0])

    def log_prior(range, variance, **_):
        return log_pc_range(range, 0.2, 0.05) + stats.t.logpdf(variance**0.5, 3, 0, scale) - np.log(variance) / 2

    axes = {"range": np.geomspace(0.2, 300, 60), "nu": [1.0], "variance": np.geomspace(0.1, 1e4, 70), "noise": [0.25]}
    found = errors(posterior, quadrature.gaussian(observations()[0]["y"], observations()[1], axes, log_prior))
    assert np.abs([found["log range"], found["log variance"]]).max() < 0.1, found


def test_counts_in_groups_match_the_exact_posterior():
    """Each group's effect is integrated by Gauss–Hermite, so this tests Laplace's approximation too."""
    rng = np.random.default_rng(0)
    y = rng.poisson(4 * np.exp(rng.normal(0, 0.8, 25)))
    priors = {"variance": gm.PCVariancePrior(2.0, 0.05)}
    posterior = gm.fit(gm.Groups("at"), {"at": np.arange(25)}, y, likelihood="poisson", priors=priors).posterior()
    nodes, shares = np.polynomial.hermite_e.hermegauss(80)
    variance, level = np.meshgrid(np.geomspace(0.03, 5, 40), np.linspace(0.2, 2.6, 40))
    eta = level[..., None] + variance[..., None] ** 0.5 * nodes
    logs = sum(special.logsumexp(each * eta - np.exp(eta), -1, shares) for each in y)
    weights = special.softmax(logs + log_pc_variance(variance, 2, 0.05) + np.log(variance))
    found = errors(
        posterior, {"variance": quadrature.moments(weights, variance), 0: quadrature.moments(weights, level)}
    )
    assert len(found) == 2 and np.abs(list(found.values())).max() < 0.1, found


@pytest.mark.parametrize("events", [2, 30])
def test_the_coefficient_of_a_rare_category_is_skewed(events):
    """With no field to speak of, its rate is a gamma variable."""
    table = {"at": np.arange(60) % 3, "rare": (np.arange(60) < 5) * 1.0, "y": np.full(60, 200)}
    table["y"][:5] = [events, 0, 0, 0, 0]
    fit = gm.fit(gm.Groups("at"), table, "y", covariates=["rare"], likelihood="poisson", fixed={"variance": 1e-8})
    posterior = fit.posterior(draws=4000)
    draws, exact = posterior.coefficients.sum(1).numpy() + math.log(5), stats.loggamma(events)
    assert draws.mean() == pytest.approx(exact.mean(), abs=0.05 * exact.std())
    assert draws.std() == pytest.approx(exact.std(), rel=0.05)
    assert stats.skew(draws) == pytest.approx(exact.stats("s"), abs=0.15)
    mean = posterior.predict({"at": [0], "rare": [1.0]}).mean.item() + math.log(5)
    assert mean == pytest.approx(exact.mean(), abs=0.05 * exact.std())


def test_predictions_match_the_mixture_over_all_draws():
    model = Model({"space": {"mesh": COARSE, "over": "year", "dynamics": "ar1"}})
    table = model.simulate(survey(70), truth(model))
    posterior, targets = (
        model.fit(table, fixed={"beta": 1}).posterior(draws=200),
        survey(6, 1, times=np.array([2005.0])),
    )
    draws, design = pd.DataFrame(posterior.parameters), np.column_stack([np.ones(76), [*table.depth, *targets.depth]])
    both, moments = pd.concat([table, targets]), []
    for _, values in draws.iterrows():
        joint = model.covariance(values.to_dict(), both, both) + 1e6 * design @ design.T
        gain = np.linalg.solve(joint[:70, :70] + values["noise"] * np.eye(70), joint[:70, 70:]).T
        moments.append((gain @ (table.y - table["shift"]), np.diag(joint[70:, 70:] - gain @ joint[:70, 70:])))
    means, variances = np.transpose(moments, (1, 0, 2))
    mean, spread = means.mean(0) + targets["shift"].to_numpy(), np.sqrt(variances.mean(0) + means.var(0))
    prediction, samples = posterior.predict(targets), posterior.sample(targets, 4000)
    assert np.abs((prediction.mean.numpy() - mean) / spread).max() < 0.02
    assert prediction.stddev.numpy() == pytest.approx(spread, rel=0.03)
    assert np.abs((samples.mean(0).numpy() - mean) / spread).max() < 0.07
    assert samples.std(0).numpy() == pytest.approx(spread, rel=0.07)


def test_the_gorillas_match_inlabru(data_dir):
    saved, nests = np.load(data_dir / "gorillas_mesh.npz"), pd.read_csv(data_dir / "gorillas_nests.csv")
    mesh = gm.Mesh(saved["vertices"], saved["triangles"])
    counts, exposure = mesh.bin(nests[["x", "y"]].to_numpy(), window=saved["boundary"])
    priors = {"range": gm.PCRangePrior(5, 0.01), "variance": gm.PCVariancePrior(0.1, 0.01)}
    options = {"likelihood": "point_process", "exposure": exposure, "fixed": {"beta": 1}, "priors": priors}
    posterior = gm.fit(mesh, np.arange(len(counts)), counts, inputs="indices", **options).posterior()
    assert posterior.parameters["range"].mean() == pytest.approx(2.137, rel=0.05)
    assert posterior.parameters["variance"].sqrt().mean() == pytest.approx(1.134, rel=0.05)
    assert posterior.coefficients.mean() == pytest.approx(0.688, abs=0.05)
    assert posterior.coefficients.std() == pytest.approx(0.517, rel=0.1)


@pytest.mark.parametrize("shape", [-0.3, 0.5, 1.0])
def test_pareto_k_finds_the_shape_of_a_tail(shape):
    weights = stats.genpareto.rvs(shape, size=100_000, random_state=0)
    assert pareto_k(weights) == pytest.approx(shape, abs=0.12)


def test_priors_that_the_data_do_not_touch_come_back():
    """Under so much noise the posterior is the prior, whatever the Jacobians of the coordinates."""
    model = Model({"s": {"mesh": COARSE, "metric": "stretch", "over": "year", "dynamics": "ar1"}})
    fixed = {"kappa": 5, "beta": 1, "variance": 1e-6, "noise": 1}
    priors = {
        "ratio": LogNormalPrior(1.2, 0.25),
        "angle": NormalPrior(60.0, 12.0),
        "rho": torch.distributions.Beta(3.0, 5.0),
    }
    posterior = model.fit(model.simulate(survey(12), truth(model)), fixed=fixed, priors=priors).posterior(draws=400)
    found = errors(posterior, {f"s.{name}": (each.mean.item(), each.stddev.item()) for name, each in priors.items()})
    assert len(found) == 3 and np.abs(list(found.values())).max() < 0.1, found
