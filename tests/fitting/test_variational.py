"""The posterior of the predictor for data that are not Gaussian, against a dense fixed point and exact identities."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.priors import NormalPrior
from models import COARSE, FINE, Model, survey, truth
from scipy import stats
from scipy.special import expit
from variational import nearest_normal

import gpmanifold as gm
from gpmanifold._fitting.conditioning import variational
from gpmanifold._fitting.conditioning.predicting import posterior_at_estimates
from gpmanifold._fitting.conditioning.solver import Solver

pytestmark = pytest.mark.filterwarnings("ignore::gpmanifold.FitWarning")
AT, HELD = ["east", "north"], {"kappa": 7.0, "beta": 1.0, "variance": 1.0}
MODEL, TERMS = Model({"field": {"mesh": COARSE}}, "poisson"), {"field": gm.Term(COARSE, AT)}
TABLE = MODEL.simulate(survey(80), truth(MODEL)).assign(shift=0.0)
ONE_AND_DEPTH = np.column_stack([np.ones(80), TABLE.depth])


def assert_near(prediction, mean, covariance, tolerance=0.005):
    spread = np.sqrt(covariance.diagonal())
    assert np.abs((prediction.mean.numpy() - mean) / spread).max() < tolerance
    assert prediction.stddev.numpy() == pytest.approx(spread, rel=tolerance)


def dense_posterior(log_density, prior, design, start, **options):
    weights = np.ones(len(prior))
    posterior = nearest_normal(log_density, prior, design, 0 * weights, start, weights, damping=0.5, **options)
    return posterior.at(prior, prior, design)


def poisson(eta, _):
    return stats.poisson.logpmf(TABLE.y, np.exp(eta))


def zero_inflated(eta, values):
    chance = values["zero_probability"]
    return np.log(chance * (TABLE.y.to_numpy() == 0) + (1 - chance) * np.exp(poisson(eta, values)) + 1e-300)


def beta(eta, values):
    return stats.beta.logpdf(SHARES, expit(eta) * values["precision"], expit(-eta) * values["precision"])


def censored(eta, values):
    normal = stats.norm(eta, values["noise"] ** 0.5)
    return np.where(LOGS <= 0.7, normal.logcdf(0.7), normal.logpdf(LOGS))


SHARES, LOGS = ((TABLE.y + 0.3) / (TABLE.y + 4)).to_numpy(), np.log1p(TABLE.y.to_numpy())
CASES = {
    "weights": (
        {"y": "y", "likelihood": "poisson", "weights": "area"},
        lambda eta, values: TABLE.area.to_numpy() * poisson(eta, values),
    ),
    "reml": ({"y": "y", "likelihood": "poisson", "reml": True}, poisson),
    "prior": ({"y": "y", "likelihood": "poisson", "priors": {"coefficients": NormalPrior(-0.5, 0.2)}}, poisson),
    "zero-inflated": ({"y": "y", "likelihood": "zero_inflated_poisson"}, zero_inflated),
    "beta": ({"y": SHARES, "likelihood": "beta"}, beta),
    "censored": ({"y": LOGS.clip(0.7), "censored": -1 * (LOGS <= 0.7)}, censored),
}


@pytest.mark.parametrize("name", CASES)
def test_options_against_the_dense_fixed_point(name):
    options, log_density = CASES[name]
    fixed = HELD | {"zero_probability": 0.2} if name == "zero-inflated" else HELD
    fit = gm.fit(TERMS, TABLE, covariates="depth", fixed=fixed, **options)
    expected = dense_posterior(
        lambda eta: log_density(eta, fit.parameters),
        MODEL.covariance(fit.parameters, TABLE, TABLE),
        ONE_AND_DEPTH,
        np.log(SHARES / (1 - SHARES)) if name == "beta" else LOGS,
        coefficient_prior=(np.full(2, -0.5), np.eye(2) / 0.04) if name == "prior" else None,
    )
    assert_near(fit.predict(TABLE), *expected)


@pytest.mark.parametrize("unit", [1.0, 1e7])
def test_a_gaussian_response_beside_counts(unit):
    heights = LOGS + np.random.default_rng(0).normal(0, 0.5, 80)
    responses = {"count": gm.Response("y", likelihood="poisson"), "height": gm.Response("height")}
    fixed = HELD | {"loading": 0.8 * unit, "noise": 0.3 * unit**2}
    fit = gm.fit(TERMS, TABLE.assign(height=unit * heights), responses, fixed=fixed)
    mean, covariance = dense_posterior(
        lambda eta: np.append(poisson(eta[:80], {}), stats.norm.logpdf(heights, eta[80:], 0.3**0.5)),
        np.kron(np.outer([1, 0.8], [1, 0.8]), MODEL.covariance(fit.parameters, TABLE, TABLE)),
        np.kron(np.eye(2), np.ones((80, 1))),
        np.append(LOGS, heights),
    )
    assert_near(fit.predict(TABLE, response="count"), mean[:80], covariance[:80, :80])
    assert_near(fit.predict(TABLE, response="height"), unit * mean[80:], unit**2 * covariance[80:, 80:])


def sparse_counts():
    table = survey(150)
    bump = np.exp(-((table.east - 0.3) ** 2 + (table.north - 0.6) ** 2) / 0.03)
    return table.assign(y=np.random.default_rng(0).poisson(np.exp(-4.5 + 7.5 * bump)))


def test_sparse_counts_against_the_dense_fixed_point():
    table = sparse_counts()
    fit = gm.fit(TERMS, table, "y", likelihood="poisson", fixed=HELD | {"variance": 10.0})
    prior, y, ones = MODEL.covariance(fit.parameters, table, table), table.y.to_numpy(), np.ones((150, 1))
    dense = nearest_normal(
        lambda eta: y * eta - np.exp(eta), prior, ones, 0 * y, np.log(y + 0.1), y + 0.1, nodes=40, damping=0.15
    )
    assert_near(fit.predict(table), *dense.at(prior, prior, ones), tolerance=0.01)


@pytest.mark.parametrize("variance, solver", [(10, "dense"), (300, "auto"), (50, "iterative")])
@pytest.mark.parametrize("likelihood", ["poisson", "binomial"])
def test_the_expected_total_of_sparse_data_is_the_observed_one(likelihood, variance, solver):
    table = sparse_counts()
    y = table.y.clip(upper=1) if likelihood == "binomial" else table.y
    fixed = {"kappa": 7.0, "beta": 0.8 if solver == "iterative" else 1.0, "variance": variance}
    fit = gm.fit(TERMS, table, y, likelihood=likelihood, fixed=fixed, solver=solver)
    assert fit.predict(table, scale="response").mean.sum().item() == pytest.approx(y.sum(), rel=0.01)


def test_clustered_points_from_the_fit_and_from_its_posterior():
    points = np.repeat([[0.3, 0.3], [0.7, 0.65]], 100, 0) + np.random.default_rng(0).normal(0, 0.04, (200, 2))
    counts, exposure = FINE.bin(points)
    fit = gm.fit(FINE, FINE.vertices, counts, likelihood="point_process", exposure=exposure, fixed={"beta": 1})
    for model, tolerance in ((fit, 0.001), (fit.posterior(draws=50), 0.02)):
        assert model.total(FINE.vertices, area=exposure).mean.item() == pytest.approx(200, rel=tolerance)


def test_sweeps_that_do_not_end_are_an_error(monkeypatch):
    fit = gm.fit(TERMS, sparse_counts(), "y", likelihood="poisson", fixed=HELD | {"variance": 10.0})
    monkeypatch.setattr(variational, "MOST_SWEEPS", 3)
    with pytest.raises(gm.AccuracyError, match="3 sweeps"):
        fit.predict(TABLE)


@pytest.mark.parametrize("likelihood, value", [("poisson", 0), ("binomial", 0), ("binomial", 1), ("tweedie", 0)])
@pytest.mark.parametrize("level", ["a", "c"])
def test_a_separated_level_predicts_what_it_holds_and_leaves_the_others_alone(likelihood, value, level):
    """The level "a" is the one that the others are compared with."""
    y = (TABLE.y > 2) * 1 if likelihood == "binomial" else TABLE.y
    table = TABLE.assign(zone=[level] * 4 + ["b", "d"] * 38, y=np.append([value] * 4, y[4:]))
    fixed = HELD | {"dispersion": 1.0, "power": 1.3} if likelihood == "tweedie" else HELD
    fit, others = (
        gm.fit(TERMS, rows, "y", covariates=["zone", "depth"], likelihood=likelihood, fixed=fixed)
        for rows in (table, table[4:])
    )
    assert fit.predict(table[:4], scale="response").mean.numpy() == pytest.approx(value, abs=0.005)
    expected, total = others.predict(table[4:]), fit.total(table)
    assert_near(fit.predict(table[4:]), expected.mean.numpy(), np.diag(expected.variance))
    assert total.mean.item() == pytest.approx(others.total(table[4:]).mean.item() + 4 * value, rel=0.002)
    assert total.stddev.item() == pytest.approx(others.total(table[4:]).stddev.item(), rel=0.12)


def moments_without(fit, left_out, like=None):
    solver = Solver(fit._record.data, fit._router)
    posterior = posterior_at_estimates(fit._record, solver, left_out=torch.tensor(left_out), like=like)
    return gm.Prediction(*posterior.moments(posterior.observed)), posterior


@pytest.mark.parametrize("solver", ["dense", "iterative"])
@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
def test_rows_that_are_left_out_are_predicted_as_by_a_fit_without_them(likelihood, solver):
    fixed = HELD | {"beta": 0.8} | ({"noise": 0.5} if likelihood == "gaussian" else {})
    options = {"covariates": "depth", "likelihood": likelihood, "fixed": fixed}
    fit, last = gm.fit(TERMS, TABLE, "y", solver=solver, **options), None
    for left_out in (TABLE.east.to_numpy() < 0.7, TABLE.north.to_numpy() < 0.3):
        prediction, last = moments_without(fit, left_out, last)
        expected = gm.fit(TERMS, TABLE[~left_out], "y", solver="dense", **options).predict(TABLE)
        assert_near(prediction, expected.mean.numpy(), np.diag(expected.variance), 0.005 if solver == "dense" else 0.04)


@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
def test_a_level_that_the_other_rows_do_not_determine_is_nan(likelihood):
    """Without its last row, the level "b" has only zeros, which give counts no finite estimate."""
    table = TABLE.assign(zone=["a"] + ["b"] * 3 + ["c"] * 76, y=np.append([2, 0, 0, 3], TABLE.y[4:]))
    options = {"likelihood": likelihood, "fixed": HELD | ({"noise": 0.5} if likelihood == "gaussian" else {})}
    fit = gm.fit(TERMS, table, "y", covariates="zone", **options)
    prediction, unknown = moments_without(fit, np.isin(np.arange(80), [0, 3]))[0], [0]
    if likelihood == "poisson":
        expected, unknown = gm.fit(TERMS, table[4:], "y", **options).predict(table), [0, 1, 2, 3]
        assert prediction.mean[4:].numpy() == pytest.approx(expected.mean[4:].numpy(), abs=2e-3)
    assert np.flatnonzero(prediction.mean.isnan()).tolist() == unknown
    assert np.flatnonzero(fit._posterior.left_out()[0].isnan()).tolist() == [0]


def test_coefficients_that_other_processes_share_stay_as_they_are_known():
    fit = gm.fit(TERMS, TABLE, "y", covariates="depth", likelihood="poisson", fixed=HELD)
    record = replace(fit._record, options=replace(fit._record.options, distributed=True))
    rank, alone = gm.Fit(record), fit.predict(TABLE)
    assert rank._posterior.coefficients.tolist() == record.estimates.design_coefficients
    assert_near(rank.predict(TABLE), alone.mean.numpy(), np.diag(alone.variance), 0.02)


def test_the_cod_index_is_near_that_of_sdmtmb(data_dir):
    fem, table = np.load(data_dir / "pcod_mesh_2011_fem.npz"), pd.read_csv(data_dir / "pcod_2011.csv")
    mesh, cells = gm.Mesh(fem["vertices"], fem["faces"]), pd.read_csv(data_dir / "qcs_grid.csv")
    terms = {"all": gm.Term(mesh, ["X", "Y"]), "years": gm.Term(mesh, ["X", "Y"], over="year")}
    # These are the published estimates, which test_published.py finds.
    fixed = {"beta": 1, "range": 13.31, "all.variance": 3.165**2, "years.variance": 1.793**2}
    fit = gm.fit(
        terms,
        table.assign(year=table.year.astype("category")),
        "density",
        covariates="year",
        likelihood="tweedie",
        fixed=fixed | {"dispersion": 14.83, "power": 1.565},
    )
    index = fit.total(pd.concat([cells.assign(year=year) for year in (2011, 2013, 2015, 2017)]), area=4, by="year")
    assert index.mean.tolist() == pytest.approx([1_111_625, 1_351_537, 1_481_198, 751_253], rel=0.06)
    assert index.draws.log().std(0).tolist() == pytest.approx([0.132, 0.146, 0.139, 0.168], rel=0.2)
    for axis, value, error in (("X", 466.97, 6.3), ("Y", 5749.82, 6.5)):
        assert fit.total(cells.assign(year=2011), average=axis, draws=200).mean.item() == pytest.approx(
            value, abs=error / 2
        )
