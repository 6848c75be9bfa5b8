import numpy as np
import pandas as pd
import pytest
import torch
from models import FINE, TIMES, Model, survey, truth

import gpmanifold as gm
from gpmanifold import _limits
from gpmanifold._inference import router

pytestmark = pytest.mark.filterwarnings("ignore:.*mesh:UserWarning")
LATER = np.array([1999.5, 2001.0, 2002.0, 2003.0, 2004.5, 2007.0])


def in_time(dynamics):
    return Model({"years": {"mesh": FINE, "over": "year"} | ({"dynamics": dynamics} if dynamics else {})})


@pytest.mark.parametrize("count, stations", [(200, 50), (180, 50), (200, None)], ids=["whole", "gaps", "moving"])
@pytest.mark.parametrize("dynamics", [None, "ar1", "walk"])
def test_estimates_and_forecasts_against_dense_algebra(dynamics, count, stations, monkeypatch):
    model, targets = in_time(dynamics), survey(90, 1, stations=15, times=LATER)
    table = model.simulate(survey(count, stations=stations), truth(model))
    monkeypatch.setattr(router, "DENSE_OBSERVATIONS", 100 if stations else 4000)
    monkeypatch.setattr(router, "_DENSE_ANCHORS", 0)
    fit = model.fit(table, fixed={"beta": 1.2})
    assert ("table" in fit.summary() or "state space" in fit.summary()) == bool(stations)
    best = model.laplace(table, fit.parameters, fit.coefficients.numpy())[0]
    assert fit.converged and fit.log_likelihood == pytest.approx(best, abs=1e-3)
    for name, factor in ((name, factor) for name in fit.standard_errors for factor in (0.98, 1.02)):
        moved = fit.parameters | {name: fit.parameters[name] * factor}
        assert model.laplace(table, moved, fit.coefficients.numpy())[0] < best + 2e-3
    mean, covariance = model.predict(table, fit.parameters, fit.coefficients.numpy(), targets)
    predicted = fit.predict(targets)
    assert predicted.mean.numpy() == pytest.approx(mean, abs=1e-3)
    assert predicted.variance.numpy() == pytest.approx(covariance.diagonal(), rel=1e-3)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (fit.sample(targets, 1000).numpy() - mean).T)
    assert np.abs(np.cov(white) - np.eye(90)).max() < 0.27


@pytest.mark.parametrize("dynamics", ["ar1", "walk"])
def test_the_unit_and_the_origin_of_time_do_not_matter(dynamics):
    model = in_time(dynamics)
    table = model.simulate(survey(120), truth(model))
    dated = table.assign(year=pd.Timestamp("2020-02-01") + pd.to_timedelta((table.year - TIMES[0]) * 10, "D"))
    first, second = (model.fit(each, fixed={"beta": 1}) for each in (table, dated))
    assert second.log_likelihood == pytest.approx(first.log_likelihood, abs=1e-6)
    if dynamics == "ar1":
        assert second.rho**10 == pytest.approx(first.rho, rel=1e-5)
    else:
        assert second.variance * 10 == pytest.approx(first.variance, rel=1e-5)
        with pytest.raises(ValueError, match="before the walk's start"):
            first.predict(table.assign(year=1990))
    assert torch.allclose(first.predict(table).mean, second.predict(dated).mean, atol=1e-5)
    with pytest.raises(ValueError, match="dates"):
        second.predict(table)


def test_times_too_close_for_the_sparse_route():
    model = in_time("ar1")
    table = model.simulate(survey(120, times=np.array([0.0, 1e-12, 1.0, 2.0])), truth(model))
    with pytest.raises(gm.AccuracyError, match="Round the times"):
        model.fit(table, fixed={"beta": 1}, solver="iterative")
    fit = model.fit(table, fixed={"beta": 1})
    assert fit.log_likelihood == pytest.approx(
        model.laplace(table, fit.parameters, fit.coefficients.numpy())[0], abs=1e-3
    )


def test_what_no_route_can_afford_is_refused(monkeypatch):
    monkeypatch.setattr(_limits, "FACTOR_ENTRIES", 10**6)
    monkeypatch.setattr(router, "_MOST_STATE", 100)  # The mesh has 169 vertices.
    table = survey(5000, times=np.arange(200.0)).assign(y=np.random.default_rng(0).normal(size=5000))
    with pytest.raises(gm.AccuracyError, match="fewer times"):
        in_time("ar1").fit(table)


@pytest.mark.parametrize(
    "options, message", [({"dynamics": "ar1"}, "`over`"), ({"over": "year", "dynamics": "ar2"}, "walk")]
)
def test_errors(options, message):
    with pytest.raises(ValueError, match=message):
        gm.Term(FINE, ["east", "north"], **options)
