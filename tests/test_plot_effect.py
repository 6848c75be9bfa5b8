"""The curves and bands of `plot.effect` are those of `predict`."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import gpmanifold as gm

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("ignore::gpmanifold.FitWarning")
TERMS = {
    "space": gm.Term(gm.meshes.rectangle(6), ["X", "Y"]),
    "deep": gm.Smooth("depth"),
    "season": gm.Smooth("date", period=365.25, by="z"),
    "boats": gm.Groups("boat"),
    "drift": gm.Groups("date", dynamics="walk"),
}
FIXED = {"beta": 1, "kappa": 4, "space.variance": 0.1, "drift.variance": 1e-4, "season.variance": 1e-6}


@pytest.fixture(autouse=True)
def closed():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((200, 4)), columns=["X", "Y", "depth", "z"])
    table["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(30, size=200) * 25, "D")
    table = table.assign(boat=rng.choice(list("abcd"), 200), gear=rng.choice(["line", "net", "pot"], 200))
    eta = np.sin(6 * table.depth) + table.z + (table.gear == "net") + (table.boat == "a") / 2
    return table.assign(n=rng.poisson(np.exp(eta)))


@pytest.fixture(scope="module")
def fit(table):
    return gm.fit(TERMS, table, "n", covariates=["gear", "z"], likelihood="poisson", fixed=FIXED)


def assert_drawn(ax, prediction, level=0.95):
    places, mean = ax.lines[0].get_xydata().T
    corners = np.concatenate([path.vertices for path in ax.collections[0].get_paths()])
    band = [[end(corners[corners[:, 0] == place, 1]) for place in places] for end in (min, max)]
    assert mean == pytest.approx(prediction.mean.numpy(), rel=1e-5, abs=1e-6)
    assert np.array(band) == pytest.approx(np.stack(prediction.interval(level=level)), rel=1e-5, abs=1e-6)


def test_terms_are_drawn_alone(fit, table):
    ax = gm.plot.effect(fit, "deep", level=0.8, limits=(0.2, 1.5), label="depth")
    depths = ax.lines[0].get_xdata()
    assert_drawn(ax, fit.predict({"depth": depths}, terms=["deep"]), 0.8)
    marks = [segment[0, 0] for segment in ax.collections[1].get_segments()]
    assert marks == sorted(table.depth[table.depth >= 0.2]) and (depths[0], depths[-1]) == (0.2, 1.5)
    assert gm.plot.effect(fit, "depth").get_xlabel() == "depth"
    ax = gm.plot.effect(fit, "boats")
    assert_drawn(ax, fit.predict({"boat": list("abcd")}, terms=["boats"]))
    assert ax.get_xticklabels()[0].get_text() == f"a\n({(table.boat == 'a').sum()})"
    ax = gm.plot.effect(fit, "drift")
    assert_drawn(ax, fit.predict({"date": ax.lines[0].get_xdata()}, terms=["drift"]))
    ax = gm.plot.effect(fit, "season")
    dates = pd.to_datetime(ax.lines[0].get_xdata(), unit="D")
    assert_drawn(ax, fit.predict({"date": dates, "z": np.ones(len(dates))}, terms=["season"]))


def test_covariates_are_drawn_about_their_means(fit, table):
    rows = {"gear": ["line", "net", "pot", "line"], "z": table.z.mean() + np.array([0, 0, 0, 1])}
    trend = fit.predict(rows, without=TERMS).mean.numpy()
    places, mean = gm.plot.effect(fit, "z").lines[0].get_xydata().T
    assert mean == pytest.approx((trend[3] - trend[0]) * (places - table.z.mean()))
    levels = gm.plot.effect(fit, "gear").lines[0].get_ydata()
    assert np.diff(levels) == pytest.approx(np.diff(trend[:3]))
    assert levels @ table.gear.value_counts().sort_index() == pytest.approx(0, abs=1e-9)
    rows = {"gear": ["line", "net", "pot"], "z": [table.z.mean()] * 3}
    assert_drawn(gm.plot.effect(fit, "gear", scale="response"), fit.predict(rows, without=TERMS, scale="response"))


def test_a_hurdle_is_drawn_whole_or_by_parts(table):
    fit = gm.fit(gm.Smooth("depth"), table, "n", covariates="z", likelihood=gm.Hurdle("poisson"))
    for options in ({}, {"response": "presence"}):
        ax = gm.plot.effect(fit, "depth", scale="response", **options)
        rows = pd.DataFrame({"depth": ax.lines[0].get_xdata(), "z": table.z.mean()})
        assert_drawn(ax, fit.predict(rows, scale="response", **options))
    with pytest.raises(ValueError, match="two linear predictors"):
        gm.plot.effect(fit, "depth")


def test_a_posterior_of_several_responses(table):
    responses = {"first": gm.Response(np.log1p(table.n), covariates="z"), "second": gm.Response(np.sqrt(table.n))}
    posterior = gm.fit({"deep": TERMS["deep"]}, table, responses, fixed={"noise": 0.3}).posterior(draws=100)
    ax = gm.plot.effect(posterior, "deep", response="second")
    assert_drawn(ax, posterior.predict({"depth": ax.lines[0].get_xdata()}, terms=["deep"], response="second"))
    with pytest.raises(ValueError, match=r"one of \['deep'\], not 'z'"):
        gm.plot.effect(posterior, "z", response="second")


@pytest.mark.parametrize(
    "name, options, message",
    [
        ("space", {}, "is a field"),
        ("date", {}, "must be one of"),
        ("deep", {"limits": (1, 0)}, "two rising numbers"),
        ("drift", {"limits": (0, 1)}, "two rising dates"),
        ("drift", {"limits": ("2010-01-01", "2030-01-01")}, "before the walk's start"),
        ("gear", {"limits": (0, 1)}, "has levels"),
        ("deep", {"scale": "log"}, "`scale` must be one of"),
    ],
)
def test_bad_requests(fit, name, options, message):
    with pytest.raises(ValueError, match=message):
        gm.plot.effect(fit, name, **options)
