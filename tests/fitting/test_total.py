"""Totals against dense algebra and against sums of samples, and what `total` reads."""

import datetime
import pickle
import pickletools
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from models import COARSE, Model, survey, truth

import gpmanifold as gm
from gpmanifold._fitting.results import summing

pytestmark = pytest.mark.filterwarnings("ignore::gpmanifold.FitWarning")
HELD = {"kappa": 5.0, "beta": 1.0, "variance": 0.5}
GRID = survey(60, 1)


def fitted(likelihood):
    model = Model({"field": {"mesh": COARSE}, "years": {"mesh": COARSE, "over": "year"}}, likelihood)
    table = model.simulate(survey(150), truth(model))
    return model, table, model.fit(table, fixed=HELD)


@pytest.fixture(scope="module")
def counts():
    return fitted("poisson")


def areas_by_year(grid):
    return (grid.year.to_numpy() == np.unique(grid.year)[:, None]) * grid.area.to_numpy()


@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
def test_means_and_covariances_are_those_of_dense_algebra(likelihood, counts):
    model, table, fit = counts if likelihood == "poisson" else fitted(likelihood)
    grid = GRID.assign(year=GRID.year.replace(2004.0, 2009.0))  # The fit has not seen that year.
    mean, covariance = model.predict(table, fit.parameters, fit.coefficients.numpy(), grid)
    if likelihood == "poisson":
        mean = np.exp(mean + covariance.diagonal() / 2)
        covariance = np.outer(mean, mean) * np.expm1(covariance)
    total, sums = fit.total(grid, area="area", by="year", draws=20_000), areas_by_year(grid)
    expected = sums @ covariance @ sums.T
    errors = np.sqrt(expected.diagonal())
    assert total.labels == [2000, 2001, 2003.5, 2009] and total.draws.shape == (20_000, 4)
    assert np.abs((total.mean.numpy() - sums @ mean) / errors).max() < 0.01
    assert np.abs((total.draws.mean(0).numpy() - sums @ mean) / errors).max() < 0.03
    assert np.abs((total.draws.T.cov().numpy() - expected) / np.outer(errors, errors)).max() < 0.06
    assert total.stddev.numpy() == pytest.approx(errors, rel=0.03)


def test_an_average_is_that_of_weighted_samples(counts):
    fit, sums = counts[2], areas_by_year(GRID)
    torch.manual_seed(0)
    draws = fit.sample(GRID, 4000, scale="response", exposure=1).numpy()
    expected = draws @ (sums * GRID.east.to_numpy()).T / (draws @ sums.T)
    centre = fit.total(GRID, area="area", by="year", average="east", draws=4000)
    assert np.abs((centre.mean.numpy() - expected.mean(0)) / expected.std(0)).max() < 0.08
    assert centre.stddev.numpy() == pytest.approx(expected.std(0), rel=0.06)
    assert fit.total(GRID, average=3.0).draws.numpy() == pytest.approx(3)


def test_the_exposure_counts_only_if_it_is_passed(counts):
    fit = counts[2]
    plain = fit.total(GRID.drop(columns="area"))
    assert plain.labels == ["all"] and torch.equal(plain.draws, fit.total(GRID.assign(area=np.nan)).draws)
    assert torch.allclose(fit.total(GRID, area=4).draws, 4 * plain.draws)
    assert torch.allclose(fit.total(GRID, exposure="area").draws, fit.total(GRID, area=GRID.area).draws)
    without = fit.predict(GRID, scale="response", without=["years"], exposure=1).mean.sum()
    assert fit.total(GRID.drop(columns="year"), without=["years"]).mean.item() == pytest.approx(without)
    part = fit.total(GRID, terms=["field"], scale="link")
    assert part.mean.item() == pytest.approx(fit.predict(GRID, terms=["field"]).mean.sum())


def test_the_seed_fixes_the_draws_and_leaves_the_global_stream(counts):
    fit, before = counts[2], torch.get_rng_state()
    first, again, other = (fit.total(GRID.assign(year=2010), seed=seed) for seed in (1, 1, 2))
    assert torch.equal(before, torch.get_rng_state())
    assert torch.equal(first.draws, again.draws) and not torch.equal(first.draws, other.draws)


def test_labels_of_any_kind_are_sorted(counts):
    fit, side = counts[2], np.where(GRID.east > 0.5, "east", "west")
    grid = GRID.assign(side=side, day=pd.to_datetime(np.where(GRID.east > 0.5, "2024-01-02", "2024-03-01")))
    by_side = fit.total(grid, by="side")
    assert by_side.labels == ["east", "west"]
    for by in (side, list(side), "day", ["side"], grid.side.astype("category")):
        assert torch.equal(fit.total(grid, by=by).draws, by_side.draws)
    assert fit.total(grid, by="day").labels == [datetime.datetime(2024, 1, 2), datetime.datetime(2024, 3, 1)]
    both = pd.DataFrame(fit.total(grid, by=["side", "year"]).table())
    assert list(both) == ["side", "year", "estimate", "standard_error", "lower", "upper"]
    expected = grid.assign(y=fit.predict(grid, scale="response", exposure=1).mean).groupby(["side", "year"]).y.sum()
    assert both.estimate.to_numpy() == pytest.approx(expected.to_numpy())
    assert list(zip(both.side, both.year, strict=True)) == list(expected.index)


def test_a_total_prints_and_pickles(counts):
    total = counts[2].total(GRID, by="year")
    lower, upper = total.interval(level=0.8)
    assert ((total.draws > lower) & (total.draws < upper)).double().mean(0) == pytest.approx(0.8, abs=0.002)
    assert "2003.5" in repr(total) and "<table>" in total._repr_html_()
    text = pickle.dumps(total)
    assert not any("gpmanifold." in str(argument) for _, argument, _ in pickletools.genops(text))
    assert repr(pickle.loads(text)) == repr(total)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"area": -1.0}, "`area` is negative"),
        ({"area": np.append(np.nan, np.ones(59))}, "`area` has NaN.*row 0"),
        ({"area": [1, 2]}, "`area` needs one value"),
        ({"area": "km2"}, "no column 'km2'"),
        ({"by": [1, 2]}, "`by` must name"),
        ({"by": ["year", "zone"]}, "no column 'zone'"),
        ({"by": [None] + ["a"] * 59}, "`by`.*row 0"),
        ({"average": "east", "area": 0}, "no `average`"),
        ({"draws": 1}, "`draws`"),
        ({"draws": 10**10}, "past the limit"),
        ({"seed": 0.5}, "`seed`"),
    ],
)
def test_mistakes_are_named(counts, options, message):
    with pytest.raises(ValueError, match=message):
        counts[2].total(GRID, **options)


def test_points_on_a_bare_mesh(counts):
    table = counts[1]
    points = table[["east", "north"]].to_numpy()
    fit = gm.fit(COARSE, points, table.y, likelihood="poisson", fixed=HELD)
    assert fit.total(points, by=table.year, area=2).mean.sum() == pytest.approx(2 * table.y.sum(), rel=1e-3)
    with pytest.raises(ValueError, match="`area` names a column"):
        fit.total(points, area="km2")


@pytest.mark.parametrize("terms", [None, {"presence": ["field"], "positive": ["field"]}])
def test_a_hurdle_and_its_parts(counts, terms, monkeypatch):
    monkeypatch.setattr(summing, "_ROWS_AT_ONCE", 25)
    monkeypatch.setattr(summing, "_DENSE_ROWS_AT_ONCE", 25)
    field, hurdle = {"field": gm.Term(COARSE, ["east", "north"])}, gm.Hurdle("poisson", terms=terms)
    fit = gm.fit(field, counts[1], "y", likelihood=hurdle, exposure="area", fixed=HELD)
    total = fit.total(GRID, area=2.0, draws=4000)
    assert total.mean.item() == pytest.approx(2 * fit.predict(GRID, scale="response", exposure=1).mean.sum())
    assert abs(total.draws.mean() - total.mean) < 0.06 * total.stddev
    parts = fit.total(GRID, response=["presence", "positive"], by=np.arange(60), draws=4000)
    assert parts["positive"].mean == pytest.approx(
        fit.predict(GRID, scale="response", response="positive", exposure=1).mean
    )
    joint = 2 * (parts["presence"].draws * parts["positive"].draws).sum(1)
    assert joint.std() == pytest.approx(total.stddev.item(), rel=0.06)


def test_a_posterior_mixes_over_its_parameters(counts):
    posterior = counts[0].fit(counts[1], fixed={"kappa": 5.0, "beta": 1.0, "years.variance": 0.5}).posterior(draws=100)
    total, predicted = posterior.total(GRID, draws=4000), posterior.predict(GRID, scale="response", exposure=1)
    assert total.mean.item() == pytest.approx(predicted.mean.sum())
    assert abs(total.draws.mean() - total.mean) < 0.06 * total.stddev


def test_a_total_that_is_ruled_by_the_far_tail_warns(counts):
    fit = counts[0].fit(counts[1], fixed=HELD | {"years.variance": 9.0})
    unseen = GRID.assign(year=np.where(np.arange(60) < 30, 2010, GRID.year))
    with pytest.warns(UserWarning, match=r"far tail.*median, `quantile\(0.5\)`"):
        total = fit.total(unseen)
    assert total.mean > 2 * total.quantile(0.5)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        counts[2].total(unseen)


def test_draws_are_never_held_for_all_rows(counts, monkeypatch):
    monkeypatch.setattr(summing, "_BATCH_ENTRIES", 6000)
    of, shapes = summing._Sums.of, []
    monkeypatch.setattr(summing._Sums, "of", lambda sums, values: shapes.append(values.shape) or of(sums, values))
    total = counts[2].total(GRID)
    assert max(rows * columns for rows, columns in shapes) == 6000 and len(total.draws.unique()) == 1000


@pytest.mark.parametrize("by", [None, "year", "boat", ["year", "trials"]])
def test_the_plot_shows_the_means_and_the_intervals(counts, by):
    from matplotlib.figure import Figure

    total = counts[2].total(GRID, by=by)
    ax = gm.plot.total(total, level=0.8, label="fit", ax=Figure().subplots())
    assert ax.lines[0].get_ydata() == pytest.approx(total.mean.numpy())
    ends = np.array(ax.collections[0].get_segments())[..., 1].T
    assert ends == pytest.approx(torch.stack(total.interval(level=0.8)).numpy())
    assert ax.get_ylim()[0] <= 0 and ax.get_legend() is not None
    with pytest.raises(ValueError, match="`total` must be"):
        gm.plot.total(counts[2])
