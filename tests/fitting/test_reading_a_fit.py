"""Notes, tables, the coefficients' covariance, the AIC, and predictions without some terms."""

import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from models import COARSE, FINE, Model, survey, truth
from scipy import stats

import gpmanifold as gm

pytestmark = pytest.mark.filterwarnings("ignore::gpmanifold.FitWarning")
AT = ["east", "north"]


@cache
def fitted(likelihood="gaussian"):
    model = Model({"space": {"mesh": FINE}, "boats": {"at": "boat"}}, likelihood)
    table = model.simulate(survey(150), truth(model, 1.0))
    return model, table, model.fit(table, fixed={"beta": 1})


def test_notes_are_the_warnings_and_outlast_saving(tmp_path):
    table = fitted()[1].assign(twice=lambda rows: 2 * rows.depth, y=lambda rows: rows.y.mask(rows.index == 4))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = gm.fit(
            {"a": gm.Term(COARSE, AT)}, table, "y", covariates=["depth", "twice"], fixed={"range": 0.1, "nu": 1}
        )
    assert [each.message for each in caught] == fit.notes and all(each.category is gm.FitWarning for each in caught)
    assert [(note.code, note.term) for note in fit.notes] == [
        ("missing_rows", None),
        ("collinear", None),
        ("coarse_mesh", "a"),
    ]
    assert all(note.message == str(note) and note.message in fit.summary() for note in fit.notes)
    fit.save(tmp_path / "fit")
    assert (
        gm.load(tmp_path / "fit").notes
        == pickle.loads(pickle.dumps(fit)).notes
        == pickle.loads(pickle.dumps(fit.notes))
    )
    assert fit.coefficient_covariance.diagonal().sqrt().tolist() == fit.coefficient_errors.tolist()
    assert fit.aic == pytest.approx(-2 * fit.log_likelihood + 2 * (2 + 2))  # The redundant column is no coefficient.


def test_the_table_has_intervals_within_each_range():
    model = Model({"s": {"mesh": COARSE, "metric": "anisotropy", "over": "year", "dynamics": "ar1"}}, "tweedie")
    fit = model.fit(model.simulate(survey(120), truth(model, 1.0)), fixed={"beta": 1})
    rows = pd.DataFrame(fit.table()).set_index("name")
    assert list(rows.index) == [*fit.parameters, *fit.coefficient_names] and pl.DataFrame(fit.table()).shape == (
        len(rows),
        5,
    )
    assert rows.estimate.tolist() == [*fit.parameters.values(), *fit.coefficients.tolist()]
    assert rows.loc[["s.beta", "s.nu"]].drop(columns="estimate").isna().all(axis=None)
    free = rows.dropna()
    assert (free.lower < free.estimate).all() and (free.estimate < free.upper).all()
    for name, (floor, ceiling) in {
        "s.rho": (0, 1),
        "power": (1, 2),
        "s.ratio": (1, np.inf),
        "s.range": (0, np.inf),
    }.items():
        assert floor <= rows.lower[name] and rows.upper[name] <= ceiling
    factor = np.exp(stats.norm.ppf(0.975) * fit.standard_errors["s.variance"] / fit.parameters["s.variance"])
    assert rows.upper["s.variance"] == pytest.approx(factor * fit.parameters["s.variance"])
    narrow = pd.DataFrame(fit.table(level=0.5)).set_index("name")
    assert narrow.upper["depth"] == pytest.approx(
        rows.estimate["depth"] + 0.6745 * rows.standard_error["depth"], abs=1e-4
    )
    assert "decay_time" in fit.summary() and "decay_time" not in fit.parameters


def test_the_coefficients_covariance_and_the_aic():
    model, table, fit = fitted()
    design, noisy = np.column_stack([np.ones(150), table.depth]), model.covariance(fit.parameters, table, table)
    expected = np.linalg.inv(design.T @ np.linalg.solve(noisy + fit.noise * np.eye(150), design))
    np.testing.assert_allclose(fit.coefficient_covariance, expected, rtol=1e-4)
    assert fit.aic == pytest.approx(-2 * fit.log_likelihood + 2 * (4 + 2))


def test_a_posterior_offers_the_same():
    fit = fitted()[2]
    posterior = fit.posterior(draws=200)
    rows, draws = pd.DataFrame(posterior.table()).set_index("name"), posterior.parameters["noise"].numpy()
    assert list(rows.index) == fit.table()["name"] and posterior.notes == []
    assert rows.lower.isna().tolist() == np.isnan(fit.table()["lower"]).tolist()
    assert rows.loc["noise"].tolist() == pytest.approx(
        [draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.025, 0.975])]
    )
    np.testing.assert_allclose(posterior.coefficient_covariance, np.cov(posterior.coefficients.T))
    assert posterior.predict(fitted()[1].drop(columns="boat"), without=["boats"]).quantile(0.5).isfinite().all()


def test_a_notebook_gets_a_table_with_safe_names():
    table = fitted()[1].rename(columns={"depth": "<b>"})
    page = gm.fit(gm.Groups("boat"), table, "y", covariates=["<b>"])._repr_html_()
    assert page.count("<tr>") == 1 + 4 and "&lt;b&gt;" in page and "<b>" not in page


@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
def test_without_is_a_term_that_is_multiplied_by_zero(likelihood):
    (_, table, fit), targets = fitted(likelihood), survey(30, 1)
    terms = {"space": gm.Term(FINE, AT), "boats": gm.Groups("boat", by="on")}
    options = {"covariates": ["depth"], "offset": "shift", "likelihood": likelihood, "fixed": {"beta": 1}}
    twin = gm.fit(
        terms, table.assign(on=1.0), "y", **options | ({"exposure": "area"} if likelihood == "poisson" else {})
    )
    fewer = targets.drop(columns="boat")
    for scale in ("link", "response"):
        found, expected = (
            fit.predict(fewer, without=["boats"], scale=scale),
            twin.predict(targets.assign(on=0.0), scale=scale),
        )
        assert torch.allclose(found.mean, expected.mean, atol=1e-3) and torch.allclose(
            found.stddev, expected.stddev, rtol=1e-3
        )
    draws = fit.sample(fewer, 2000, without="boats", scale="response")
    assert ((draws.mean(0) - found.mean) / found.stddev).abs().max() < 0.12
    assert fit.excursion(fewer, -100, without=["boats"], count=10).min() == 1


def test_without_every_term_is_the_trend():
    fit = fitted()[2]
    found, design = fit.predict({"depth": [2.0]}, without=["space", "boats"]), torch.tensor([1.0, 2.0]).double()
    assert found.mean.item() == pytest.approx((design @ fit.coefficients).item(), abs=1e-4)
    assert found.variance.item() == pytest.approx((design @ fit.coefficient_covariance @ design).item(), rel=1e-3)
    with pytest.raises(ValueError, match="`without` names.*boats"):
        fit.predict(fitted()[1], without=["ships"])
    with pytest.raises(ValueError, match="not both"):
        fit.predict(fitted()[1], without=["boats"], terms=["space"])


def test_minutes_apart_the_summary_gives_the_time_of_decay():
    rng, minutes = np.random.default_rng(0), np.arange(300)
    path = np.linalg.cholesky(np.exp(-np.abs(minutes[:, None] - minutes) / 1.5)) @ rng.normal(size=300)
    table = {"time": np.datetime64("2024-01-01T00:00") + minutes, "y": path + rng.normal(0, 0.05, 300)}
    fit = gm.fit(gm.Groups("time", dynamics="ar1"), table, "y", fixed={"noise": 0.0025})
    days, error = map(float, fit.summary().partition("decay_time (to 1/e, in days)")[2].split()[:2])
    assert fit.rho == 0 and abs(days - 1.5 / 1440) < 2.5 * error < days
