"""What a posterior offers, for all kinds of models; and simulations and excursion sets."""

import pickle
from functools import cache

import gpytorch
import numpy as np
import pytest
import torch
from models import COARSE, FINE, Model, survey, truth
from oracles import BandPass
from scipy import stats

import gpmanifold as gm
from gpmanifold._fitting.bayes.marginal import Marginal

pytestmark = pytest.mark.filterwarnings("ignore:.*not identified", "ignore:The mesh")
HELD = {"kappa": 7.0, "beta": 1.0}


@cache
def fitted(likelihood="gaussian"):
    model = Model({"space": {"mesh": FINE}}, likelihood)
    table = model.simulate(survey(120), truth(model, 1.0))
    return model, table, model.fit(table, fixed=HELD)


@cache
def integrated(likelihood="gaussian"):
    return fitted(likelihood)[2].posterior(draws=200)


@pytest.mark.parametrize("above, mixed", [(True, False), (False, False), (True, True)])
def test_an_excursion_set_holds_jointly_in_dense_draws(above, mixed):
    (model, table, fit), targets, rng = fitted(), survey(300, 1), np.random.default_rng(0)
    sets = [{name: each[k].item() for name, each in integrated().parameters.items()} for k in range(0, 200, 8)]
    design, draws = np.column_stack([np.ones(120), table.depth]), []
    for values in sets if mixed else [fit.parameters]:
        solved = np.linalg.solve(model.covariance(values, table, table) + values["noise"] * np.eye(120), design)
        coefficients = np.linalg.solve(design.T @ solved, solved.T @ (table.y - table["shift"]))
        mean, covariance = model.predict(table, values, coefficients, targets)
        draws.append(rng.multivariate_normal(mean, covariance, 200 if mixed else 5000, method="eigh", tol=1e-6))
    beyond = (np.vstack(draws) > 0.4) == above
    inside = (integrated() if mixed else fit).excursion(targets, 0.4, above=above).numpy() >= 0.9
    assert inside.sum() > 20 and 0.87 < beyond[:, inside].all(1).mean() < 0.93
    assert beyond[:, beyond.mean(0) >= 0.9].all(1).mean() < 0.6  # Taking each point by itself would not do.


def test_an_excursion_takes_the_options_of_sample():
    fit, targets = fitted("poisson")[2], survey(40, 1)
    found = fit.excursion(targets, 2 * targets.area, scale="response", count=300)
    torch.manual_seed(0)
    assert torch.equal(found, fit.excursion(targets, np.log(2), count=300)) and found.max() > 0.9
    with pytest.raises(TypeError, match="noise"):
        fit.excursion(targets, 0, noise=True)
    for options in ({"threshold": np.nan}, {"threshold": [1, 2]}, {"count": 0}, {"above": "below"}):
        with pytest.raises(ValueError, match=next(iter(options))):
            fit.excursion(targets, **{"threshold": 0} | options)


@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
@pytest.mark.parametrize("mixed", [False, True])
def test_simulated_data_follow_the_predictive_distribution(likelihood, mixed):
    source, table = integrated(likelihood) if mixed else fitted(likelihood)[2], fitted(likelihood)[1]
    new, prediction = source.simulate(4000), source.predict(table, scale="response", noise=True)
    scores = (new - prediction.mean) / prediction.stddev
    assert scores.mean(0).abs().max() < 0.1 and scores.std() == pytest.approx(1, abs=0.02)
    assert source.simulate(0).shape == (0, 120)


def test_simulated_data_have_the_known_noise():
    known = np.linspace(1, 50, 120)
    fit = fitted()[0].fit(fitted()[1], fixed=HELD | {"variance": 1e-6, "noise": 1e-6}, known_noise=known)
    assert (fit.simulate(500).var(0).numpy() / known).mean() == pytest.approx(1, abs=0.04)


def test_a_seed_fixes_the_draws_through_a_file_and_a_pickle(tmp_path):
    (_, table, fit), first, before = fitted(), integrated(), torch.get_rng_state()
    fit.save(tmp_path / "fit.npz")
    again, unpickled = gm.load(tmp_path / "fit.npz").posterior(draws=200), pickle.loads(pickle.dumps(first))
    assert torch.equal(before, torch.get_rng_state())
    for other in (again, unpickled):
        assert torch.allclose(other.coefficients, first.coefficients) and other.summary() == first.summary()
    assert torch.allclose(unpickled.predict(table[:3]).variance, first.predict(table[:3]).variance)
    assert not torch.allclose(fit.posterior(draws=200, seed=1).coefficients, first.coefficients)


def test_the_iterative_route_agrees_with_the_dense_one():
    model, table, _ = fitted()
    options = {"fixed": {"beta": 1.2, "kappa": 7.0}}
    dense, other = (model.fit(table, solver=s, **options).posterior(draws=100) for s in ("dense", "iterative"))
    for name in ("noise", "space.variance"):
        draws = dense.parameters[name].numpy()
        assert other.parameters[name].mean().item() == pytest.approx(draws.mean(), abs=0.15 * draws.std())


def test_with_nothing_free_it_is_the_fit():
    model, table, _ = fitted()
    fit = model.fit(table, fixed=HELD | {"variance": 0.5, "noise": 0.1})
    posterior = fit.posterior()
    assert torch.allclose(posterior.predict(table).variance, fit.predict(table).variance)
    assert torch.allclose(posterior.leave_one_out().variance, fit.leave_one_out().variance)
    assert posterior.coefficients.std(0) == pytest.approx(fit.coefficient_errors, rel=0.06)
    assert posterior.evaluations == 1 and (posterior.parameters["noise"] == 0.1).all()


def test_users_modules_get_default_priors():
    (_, table, _), likelihood = fitted(), gpytorch.likelihoods.GaussianLikelihood()
    term, table = gm.Term(COARSE, ["east", "north"], density=BandPass()), table[:40]
    fit = gm.fit(term, table, "y", covariates=["depth"], fixed={"variance": 0.5}, likelihood=likelihood)
    posterior = fit.posterior(draws=50)
    assert posterior.summary().count("(default)") == 3
    for name in ("log_centre", "noise"):
        assert (
            posterior.parameters[name].quantile(0.1) < fit.parameters[name] < posterior.parameters[name].quantile(0.9)
        )


def test_it_warns_when_it_is_cut_short():
    with pytest.warns(UserWarning, match="not reliable.*max_evaluations"):
        posterior = fitted()[2].posterior(draws=50, max_evaluations=10)
    assert posterior.evaluations == 10 and "not reliable" in posterior.summary()


def test_it_warns_where_the_likelihood_cannot_be_computed(monkeypatch):
    def evaluate(self, point, whole=Marginal.evaluate):
        if point[0] > self.centre[0] + 0.1:
            raise gm.AccuracyError("too extreme")
        return whole(self, point)

    monkeypatch.setattr(Marginal, "evaluate", evaluate)
    with pytest.warns(UserWarning, match="too extreme to compute"):
        fitted()[2].posterior(draws=50)


def test_what_has_no_posterior_is_refused():
    table = {"at": np.arange(20) % 4, "x": np.arange(20.0), "y": (np.arange(20) > 9) * 1}
    with pytest.raises(ValueError, match="no proper posterior.*coefficients"):
        gm.fit(gm.Groups("at"), table, "y", covariates=["x"], likelihood="binomial", fixed={"variance": 1}).posterior()
    with pytest.raises(ValueError, match="no proper posterior.*constant"):
        gm.fit(gm.Groups("at"), table, np.ones(20)).posterior()
    for options in ({"draws": 1}, {"seed": -1}, {"max_evaluations": 2.5}):
        with pytest.raises(ValueError, match=next(iter(options))):
            fitted()[2].posterior(**options)


@pytest.mark.filterwarnings("ignore")
def test_arviz_summarises_and_checks_it():
    arviz, posterior, table = pytest.importorskip("arviz"), integrated("poisson"), fitted("poisson")[1]
    data = posterior.to_arviz()
    means = arviz.summary(data, kind="stats", round_to="none")["mean"]
    assert list(means.index) == ["space.variance", "coefficients[intercept]", "coefficients[depth]"]
    assert means.to_numpy(float)[1:] == pytest.approx(posterior.coefficients.mean(0).numpy())
    assert np.array_equal(data["observed_data"]["y"], table.y) and data["posterior_predictive"]["y"].shape == (
        1,
        200,
        120,
    )
    within = np.log(np.exp(data["log_likelihood"]["y"].values[0]).mean(0)).mean()
    assert -within == pytest.approx(posterior.predict(table, scale="response", noise=True).log_score(table.y), rel=0.01)


def test_the_plots_show_the_prior_and_the_residuals():
    axes_of = pytest.importorskip("matplotlib.figure").Figure().subplots
    (ax,) = gm.plot.posterior(integrated(), names="noise", axes=axes_of())
    (x, y), scale = ax.lines[0].get_data(), float(integrated().summary().rpartition("scale ")[2].split()[0])
    assert y == pytest.approx(stats.t.pdf(x**0.5, 3, 0, scale) / x**0.5, rel=0.01)
    _, table, fit = fitted("poisson")
    left, _ = gm.plot.residuals(fit, axes=axes_of(1, 2))
    scores = fit.leave_one_out().quantile_residuals(table.y).numpy()
    assert np.array_equal(left.collections[-1].get_offsets()[:, 1], np.sort(scores))
    with pytest.raises(ValueError, match="names"):
        gm.plot.posterior(integrated(), names=["space.kappa"])
    with pytest.raises(ValueError, match="`y`"):
        gm.plot.residuals(fit.leave_one_out())
