import warnings
from functools import cache

import gpytorch
import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from models import COARSE, FINE, Model, survey, truth
from oracles import BandPass, uneven_square

import gpmanifold as gm

pytestmark = pytest.mark.filterwarnings("ignore:.*(mesh|not identified):UserWarning")
AT = ["east", "north"]
MODEL = Model({"field": {"mesh": uneven_square(22)}, "slope": {"mesh": COARSE, "by": "depth"}, "boats": {"at": "boat"}})
SMALL = Model({"field": {"mesh": FINE}, "boats": {"at": "boat"}})
TABLE = SMALL.simulate(survey(150), truth(SMALL))
HELD = {"kappa": 7.0, "beta": 1.0, "variance": 0.5, "noise": 0.09}


@cache
def small():
    return SMALL.fit(TABLE, fixed={"beta": 1})


@pytest.mark.parametrize("solver", ["dense", "iterative"])
def test_a_field_a_slope_and_groups(solver):
    table, targets = MODEL.simulate(survey(600), truth(MODEL)), survey(200, 1)
    fit = MODEL.fit(table, solver=solver, fixed={"field.beta": 1.2, "slope.beta": 0.8})
    estimates = table, fit.parameters, fit.coefficients.numpy()
    assert bool(fit.log_likelihood_error) == (solver == "iterative")
    assert fit.log_likelihood == pytest.approx(MODEL.laplace(*estimates)[0], abs=3 * fit.log_likelihood_error or 0.05)
    for names in (None, ["slope"], ["field", "boats"]):
        (mean, covariance), predicted = MODEL.predict(*estimates, targets, names), fit.predict(targets, terms=names)
        spread = np.sqrt(covariance.diagonal())
        assert np.abs((predicted.mean.numpy() - mean) / spread).max() < 0.02
        assert np.sqrt(np.mean((predicted.stddev.numpy() / spread - 1) ** 2)) < 0.02


def test_names():
    fit = small()
    own = ["field.kappa", "field.beta", "field.range", "field.nu", "field.variance", "boats.variance", "noise"]
    assert list(fit.parameters) == own and fit.coefficient_names == ["intercept", "depth"]
    assert list(fit.standard_errors) == ["field.kappa", "field.variance", "boats.variance", "noise"]
    assert fit.standard_errors["field.range"] / fit.range == pytest.approx(
        fit.standard_errors["field.kappa"] / fit.kappa
    )
    assert list(fit.modules) == ["field.density"] and fit.density.kappa.item() == fit.kappa
    assert all(word in fit.summary() for word in ("25 groups of boat", "boats.variance", "depth"))
    with pytest.raises(AttributeError, match="parameters"):
        _ = fit.variance


def test_a_shared_density_and_a_held_range():
    shared = gm.Matern()
    terms = {"a": gm.Term(FINE, AT, density=shared), "b": gm.Term(COARSE, AT, density=shared, by="depth")}
    values = gm.fit(terms, TABLE, "y", fixed={"range": 0.4, "b.variance": 0.1}).parameters
    assert values["a.beta"] == values["b.beta"] != 1 and values["b.variance"] == 0.1 != values["a.variance"]
    assert (values["a.range"], values["b.range"]) == pytest.approx((0.4, 0.4))
    assert shared.beta.item() == 1
    with pytest.raises(ValueError, match="shared"):
        gm.fit(terms, TABLE, "y", fixed={"a.beta": 1, "b.beta": 2})


def test_any_table_in_any_order():
    shuffled = TABLE.sample(frac=1, random_state=0).iloc[:, ::-1].assign(spare=1)
    columns = {name: shuffled[name].to_numpy() for name in shuffled}
    expected = small().predict(TABLE[:5])
    for table in (shuffled, pl.DataFrame({name: list(column) for name, column in columns.items()}), columns):
        fit = SMALL.fit(table, fixed={"beta": 1})
        assert fit.parameters == pytest.approx(small().parameters, rel=1e-6)
        assert torch.allclose(fit.predict(TABLE[:5].iloc[:, ::-1]).mean, expected.mean)


def test_a_bare_domain_matches_frames_by_name():
    covariates = pd.DataFrame({"depth": TABLE.depth, "gear": pd.Categorical(np.arange(150) % 3 * 10)})
    fit = gm.fit(FINE, TABLE[AT], TABLE.y, covariates=covariates, fixed=HELD)
    assert fit.coefficient_names == ["intercept", "depth", "gear[10]", "gear[20]"]
    expected = fit.predict(TABLE[AT], covariates=covariates).mean
    assert torch.equal(fit.predict(TABLE[AT[::-1]], covariates=covariates.iloc[:, ::-1]).mean, expected)
    with pytest.warns(UserWarning, match="by position"):
        assert torch.equal(fit.predict(TABLE[AT].add_prefix("_"), covariates=covariates).mean, expected)
    with pytest.raises(ValueError, match="never saw.*30"):
        fit.predict(TABLE[AT], covariates=covariates.assign(gear=30))


def test_known_noise_in_predictions():
    table = TABLE.assign(error=0.09)
    fit = SMALL.fit(table, known_noise="error", fixed=HELD | {"noise": 0.01})
    plain = fit.predict(table).variance
    assert torch.allclose(fit.predict(table, noise=True).variance, plain + 0.1)
    assert torch.allclose(fit.predict(TABLE, noise=True, known_noise=0.5).variance, plain + 0.51)
    with pytest.warns(UserWarning, match="known_noise"):
        assert torch.allclose(fit.predict(TABLE, noise=True).variance, plain + 0.01)


def test_some_rows_without_any_noise():
    table = TABLE.assign(error=0.09 * (np.arange(150) > 1))
    fit = gm.fit(gm.Term(COARSE, AT), table, "y", known_noise="error", fixed=HELD | {"noise": 0})
    assert fit.predict(table[:2]).mean.tolist() == pytest.approx(table.y[:2].tolist(), abs=1e-4)


def test_no_intercept_and_a_prior_on_the_coefficients():
    prior = gpytorch.priors.NormalPrior(1.0, 0.05)
    options = {"covariates": "depth", "intercept": False, "fixed": HELD, "priors": {"coefficients": prior}}
    fit, depth = gm.fit(SMALL.public(), TABLE, "y", **options), TABLE.depth.to_numpy()
    solved = np.linalg.solve(SMALL.covariance(fit.parameters, TABLE, TABLE) + 0.09 * np.eye(150), depth)
    precision = solved @ depth + 400
    assert fit.coefficient_names == ["depth"]
    assert fit.coefficients.item() == pytest.approx((solved @ TABLE.y + 400) / precision, abs=1e-5)
    assert fit.coefficient_errors.item() == pytest.approx(precision**-0.5, rel=1e-4)
    assert gm.fit(gm.Groups("boat"), TABLE, "y", intercept=False).predict(TABLE[:1].assign(boat="new")).mean == 0


def test_leave_one_out_equals_refitting():
    left_out = SMALL.fit(TABLE, fixed=HELD).leave_one_out()
    refit = SMALL.fit(TABLE[1:], fixed=HELD).predict(TABLE[:1], noise=True)
    assert (left_out.mean[0], left_out.variance[0]) == pytest.approx(
        (refit.mean.item(), refit.variance.item()), abs=1e-4
    )


def test_terms_on_other_kinds_of_domain():
    ring = gm.Laplacian.from_graph(np.roll(np.eye(12), 1, 0) + np.roll(np.eye(12), -1, 0))
    table = {"month": np.arange(150) % 12, "map": FINE.projector(TABLE[AT]), "y": TABLE.y}
    fit = gm.fit(
        {"season": gm.Term(ring, "month", inputs="indices"), "field": gm.Term(FINE, "map")}, table, "y", fixed=HELD
    )
    seasons = gm.ManifoldPrior(ring, gm.Matern(7.0, 1.0)).double().covariance_matmul(torch.eye(12).double()).detach()
    covariance = SMALL.covariance(fit.parameters, TABLE, TABLE, ["field"]) + 0.09 * np.eye(150)
    covariance = torch.from_numpy(covariance) + 0.5 * seasons[table["month"]][:, table["month"]]
    expected = torch.distributions.MultivariateNormal(fit.coefficients.expand(150), covariance).log_prob(
        torch.tensor(TABLE.y)
    )
    assert fit.log_likelihood == pytest.approx(expected.item(), abs=1e-3)


class Stretch(gm.Metric):
    def __init__(self):
        super().__init__()
        self.size = torch.nn.Parameter(torch.zeros(()))

    def forward(self, mesh):
        return torch.diag(torch.stack([self.size.exp(), (-self.size).exp()]))


def test_a_users_modules_are_handed_back(tmp_path):
    term = gm.Term(gm.Laplacian.from_mesh(COARSE, metric=Stretch()), AT, density=BandPass())
    fit = gm.fit({"a": term}, TABLE, TABLE.y > 0.5, likelihood=gpytorch.likelihoods.BernoulliLikelihood())
    fit.save(tmp_path / "fit")
    modules = {"a.density": BandPass(), "a.metric": Stretch(), "likelihood": gpytorch.likelihoods.BernoulliLikelihood()}
    assert fit.modules.keys() == modules.keys() and fit.parameters["a.size"] != 0
    loaded = gm.load(tmp_path / "fit", modules=modules)
    assert loaded.parameters == fit.parameters
    assert torch.allclose(*(each.predict(TABLE, scale="response").mean for each in (fit, loaded)))
    with pytest.raises(ValueError, match='modules=."a.metric": Stretch'):
        gm.load(tmp_path / "fit", modules={"a.density": BandPass()})
    with pytest.raises(ValueError, match="b.density.*a.density"):
        gm.load(tmp_path / "fit", modules=modules | {"b.density": BandPass()})


@pytest.mark.parametrize(
    "extra, named",
    [(gm.Groups("trials", by="shift"), "extra.variance"), (gm.Groups("boat"), "boats.variance, extra.variance")],
)
def test_a_needless_term_and_a_twin_are_named(extra, named):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = gm.fit(
            SMALL.public() | {"extra": extra}, TABLE, "y", covariates="depth", offset="shift", fixed={"beta": 1}
        )
    assert any(named in str(each.message) and "not identified" in str(each.message) for each in caught)
    assert fit.log_likelihood == pytest.approx(small().log_likelihood, abs=0.1)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"y": "catch"}, "no column 'catch'.*east"),
        ({"x": pd.concat([TABLE, TABLE.boat], axis=1)}, "2 columns named 'boat'"),
        ({"x": TABLE[AT].to_numpy()}, "data frame"),
        ({"x": TABLE.assign(east=TABLE.east + 3)}, "term 'field'.*max_distance"),
        ({"x": TABLE.assign(boat=[None, *TABLE.boat[1:]])}, "boat.*row 0"),
        ({"fixed": {"boats.kappa": 1}}, "boats.kappa.*field.kappa"),
        ({"fixed": {"kappa": 1, "range": 2}}, "twice"),
        ({"priors": {"coefficients": gpytorch.priors.GammaPrior(1.0, 1.0)}}, "normal"),
        ({"density": gm.Matern()}, "each `Term`"),
        ({"exposure": "area"}, "log link"),
        ({"domain": {"a.b": gm.Groups("boat")}}, "dot"),
        ({"domain": {"a": FINE}}, "Term or Groups"),
        ({"domain": {}}, "no terms"),
        ({"process_group": 0}, "process_group"),
    ],
)
def test_errors(arguments, message):
    with pytest.raises(ValueError, match=message):
        gm.fit(**{"domain": SMALL.public(), "x": TABLE, "y": "y", **arguments})


@pytest.mark.parametrize(
    "options, message",
    [({"terms": ["other"]}, "field"), ({"terms": ["field"], "scale": "response"}, "linear predictor")],
)
def test_errors_in_predictions(options, message):
    with pytest.raises(ValueError, match=message):
        small().predict(TABLE, **options)
    assert small().predict(TABLE[:0]).mean.shape == (0,) and small().sample(TABLE, 0).shape == (0, 150)
