"""Group effects that move in time, against dense algebra on every route, and against sdmTMB."""

import numpy as np
import pandas as pd
import pytest
import torch
from oracles import dense, uneven_square

import gpmanifold as gm
from gpmanifold._inference.router import Router

pytestmark = pytest.mark.filterwarnings("ignore:.*not identified")  # Nine times say little about rho.
TIMES = 2000 + np.array([0, 1, 2, 2.5, 4, 7, 8, 9, 12])  # Their median gap is 1, so a walk is 0 in 1999.
NEW_TIMES = 2000 + np.array([-0.5, 0, 3, 5, 6, 6, 12, 13, 20])


def simulate(count=120):
    """Fitted rows, and then one for each new time."""
    rng, total = np.random.default_rng(0), count + len(NEW_TIMES)
    table = pd.DataFrame(rng.random((total, 2)), columns=["X", "Y"])
    table = table.assign(time=np.append(rng.permutation(np.resize(TIMES, count)), NEW_TIMES), z=rng.normal(1, 1, total))
    return table.assign(y=np.sin(table.time / 2) * table.z + np.sin(4 * table.X) + rng.normal(0, 0.3, total))


def in_time(times, rho):
    return np.minimum.outer(times, times) - 1999 if rho is None else rho ** np.abs(np.subtract.outer(times, times))


def condition(covariance, y):
    """The log-likelihood, and the posterior at the rows after the observed ones, with a flat intercept."""
    count = len(y)
    total = covariance[:count, :count] + 0.2 * np.eye(count)
    inverse, cross = np.linalg.inv(total), covariance[count:, :count]
    level = inverse.sum(0) @ y / inverse.sum()
    log_likelihood = -((y - level) @ inverse @ (y - level) + np.linalg.slogdet(2 * np.pi * total)[1]) / 2
    leverage = 1 - cross @ inverse.sum(1)
    posterior = covariance[count:, count:] - cross @ inverse @ cross.T + np.outer(leverage, leverage) / inverse.sum()
    return log_likelihood, level + cross @ inverse @ (y - level), posterior


@pytest.mark.parametrize("route, beta", [("dense", 1), ("sparse", 1), ("iterative", 0.8), ("state space", 1)])
@pytest.mark.parametrize("dynamics, by", [("walk", None), ("ar1", "z")])
def test_every_route_agrees_with_dense_algebra(monkeypatch, route, beta, dynamics, by):
    def choose(router, problem):
        return next(offer for offer in router._offers(problem) if offer.route == route)

    monkeypatch.setattr(Router, "_choose", choose)
    table, mesh = simulate(), uneven_square(10)
    terms = {"space": gm.Term(mesh, ["X", "Y"]), "drift": gm.Groups("time", by=by, dynamics=dynamics)}
    fit = gm.fit(terms, table[:120], "y", fixed={"kappa": 4, "beta": beta, "space.variance": 0.5, "noise": 0.2})
    of_field = 0.5 * dense(mesh).between(dense(mesh).matern(4, beta), table[["X", "Y"]].to_numpy()).numpy()
    factors = np.outer(table.z, table.z) if by else 1

    def exact(variance, rho):
        return condition(of_field + variance * factors * in_time(table.time.to_numpy(), rho), table.y[:120].to_numpy())

    variance, rho = fit.parameters["drift.variance"], fit.parameters.get("drift.rho")
    log_likelihood, mean, posterior = exact(variance, rho)
    assert route in fit.summary()
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=0.005 + 4 * fit.log_likelihood_error)
    for factor in (0.9, 1.1):
        assert log_likelihood > exact(variance * factor, rho)[0]
        assert rho is None or log_likelihood > exact(variance, rho**factor)[0]
    prediction, stddev = fit.predict(table[120:]), np.sqrt(posterior.diagonal())
    assert np.abs((prediction.mean.numpy() - mean) / stddev).max() < 0.01
    assert prediction.stddev.numpy() == pytest.approx(stddev, rel=0.01)
    draws = fit.sample(table[120:], 3000).numpy()
    assert np.abs((np.cov(draws.T) - posterior) / np.outer(stddev, stddev)).max() < 0.1


@pytest.mark.parametrize("dynamics", ["walk", "ar1"])
def test_a_lone_term_of_dates_is_saved(tmp_path, dynamics):
    table = simulate()
    dated = table.assign(time=pd.Timestamp("2020-01-01") + pd.to_timedelta(table.time - 2000, "D"))
    fit, other = (gm.fit(gm.Groups("time", dynamics=dynamics), each[:120], "y") for each in (table, dated))
    other.save(tmp_path / "fit.npz")
    one, loaded = fit.predict(table), gm.load(tmp_path / "fit.npz").predict(dated)
    assert torch.allclose(one.mean, loaded.mean) and torch.allclose(one.variance, loaded.variance)


def test_the_posterior_of_a_walk_is_that_of_quadrature():
    table, logs = simulate(), np.linspace(-5, 3, 41)
    prior = torch.distributions.LogNormal(torch.tensor(-1.0), torch.tensor(1.0))
    term = gm.Groups("time", dynamics="walk")
    posterior = gm.fit(term, table[:120], "y", fixed={"noise": 0.2}, priors={"variance": prior}).posterior()
    unit, y, densities, squares = in_time(table.time.to_numpy(), None), table.y[:120].to_numpy(), [], []
    for log in logs:
        log_likelihood, mean, covariance = condition(np.exp(log) * unit, y)
        of_intercept = np.linalg.inv(np.exp(log) * unit[:120, :120] + 0.2 * np.eye(120)).sum()
        densities.append(log_likelihood - np.log(of_intercept) / 2 - (log + 1) ** 2 / 2)
        squares.append([mean, mean**2 + covariance.diagonal()])
    weights = np.exp(densities - np.max(densities))
    first, second = np.average(squares, 0, weights)
    assert posterior.parameters["variance"].log().mean() == pytest.approx(np.average(logs, 0, weights), abs=0.06)
    assert posterior.predict(table[120:]).stddev.numpy() == pytest.approx(np.sqrt(second - first**2), rel=0.04)


def test_a_walk_has_no_times_before_its_start():
    fit = gm.fit(gm.Groups("time", dynamics="walk"), simulate()[:120], "y")
    with pytest.raises(ValueError, match="before the walk's start in row 1"):
        fit.predict({"time": [2000, 1990]})


@pytest.mark.filterwarnings("ignore:.*mesh:UserWarning")
def test_the_intercept_of_cod_walks_as_in_sdmtmb(data_dir):
    fem, table = np.load(data_dir / "pcod_mesh_2011_fem.npz"), pd.read_csv(data_dir / "pcod_2011.csv")
    space = gm.Term(gm.Mesh(fem["vertices"], fem["faces"]), ["X", "Y"])
    terms, table["survey"] = {"space": space, "drift": gm.Groups("survey", dynamics="walk")}, (table.year - 2011) // 2
    covariates = ["depth_scaled", "depth_scaled2"]
    fit = gm.fit(terms, table, "density", covariates=covariates, likelihood="tweedie", fixed={"beta": 1})
    path = fit.predict({"survey": np.arange(4)}, terms=["drift"]).mean
    assert fit.converged and -fit.log_likelihood == pytest.approx(2943.058, abs=0.05)
    assert fit.parameters["space.range"] == pytest.approx(20.41, rel=0.02)
    assert fit.parameters["drift.variance"] ** 0.5 == pytest.approx(0.369, rel=0.02)
    assert path.tolist() == pytest.approx([-0.004, 0.147, 0.155, -0.469], abs=0.02)
