"""What is predicted is what was fitted: tables as people have them, through `fit` and `predict`."""

import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest
import torch
import xarray

import gpmanifold as gm

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG, AT, MESH = np.random.default_rng(0), ["x", "y"], gm.meshes.rectangle(7)
SPACE, BOATS = gm.Term(MESH, AT), gm.Groups("boat")
FIELD = {"range": 0.7, "beta": 1, "variance": 0.5}
HELD, GROUPS_HELD = FIELD | {"noise": 0.05}, {"variance": 1, "noise": 0.05}
TABLE = pd.DataFrame(RNG.random((40, 2)), columns=AT).assign(
    boat=np.arange(40) % 4,
    depth=RNG.uniform(10, 400, 40).round(2),
    hours=RNG.uniform(1, 3, 40),
    day=pd.date_range("2020-06-01 06:00", periods=5)[np.arange(40) % 5],
    count=RNG.poisson(5, 40),
    value=lambda table: 2 * np.log(table.depth) + table.boat + RNG.normal(0, 0.2, 40),
)


def fit(domain=SPACE, table=TABLE, y="value", **options):
    return gm.fit(domain, table, y, **{"fixed": GROUPS_HELD if domain is BOATS else HELD} | options)


def assert_same(one, other):
    assert torch.allclose(one.mean, other.mean, rtol=0, atol=1e-7)
    assert torch.allclose(one.variance, other.variance, rtol=1e-7, atol=0)


def noted(code, match, **arguments):
    with pytest.warns(gm.FitWarning, match=match):
        model = fit(**arguments)
    assert [note.code for note in model.notes] == [code]
    return model


@pytest.mark.parametrize("transform", [np.log, lambda depth: ((depth - depth.mean()) / depth.std()).to_frame()])
def test_a_transformed_covariate_is_asked_for(transform, tmp_path):
    fit(covariates=transform(TABLE.depth)).save(tmp_path / "fit")
    model, transformed = gm.load(tmp_path / "fit"), TABLE.assign(depth=transform(TABLE.depth))
    with pytest.raises(ValueError, match="'depth'.*Pass `covariates`"):
        model.predict(TABLE)
    expected = fit(table=transformed, covariates=["depth"]).predict(transformed)
    assert_same(model.predict(TABLE, covariates=transform(TABLE.depth)), expected)
    assert_same(
        fit(table=TABLE.drop(columns="depth"), covariates=transform(TABLE.depth)).predict(transformed), expected
    )


@pytest.mark.parametrize("term", [BOATS, gm.Term(MESH, AT, over="boat")])
@pytest.mark.parametrize(
    "one, other",
    [
        (TABLE.boat, TABLE.boat.astype(str)),
        (TABLE.day, TABLE.day.astype(str)),
        (TABLE.boat / 10, (TABLE.boat / 10).astype("float32")),
    ],
)
def test_labels_in_another_type_are_the_same(term, one, other):
    for fitted, given in ((one, other), (other, one)):
        model = fit(term, TABLE.assign(boat=fitted))
        assert_same(model.predict(TABLE.assign(boat=given)), model.predict(TABLE.assign(boat=fitted)))


@pytest.mark.parametrize(
    "arguments",
    [
        {"domain": gm.Term(MESH, AT, over="day", dynamics="walk")},
        {"domain": gm.Term(MESH, AT, over="day")},
        {"covariates": ["day"]},
    ],
)
def test_a_time_zone_on_one_side_only(arguments):
    oslo, utc = (TABLE.assign(day=TABLE.day.dt.tz_localize(zone)) for zone in ("Europe/Oslo", "UTC"))
    plain, zoned = fit(**arguments), fit(table=oslo, **arguments)
    for model, table in ((plain, oslo), (zoned, TABLE)):
        with pytest.raises(ValueError, match="'day'.*time zone"):
            model.predict(table)
    with pytest.warns(UserWarning, match="taken to be in UTC"):
        assert_same(plain.predict(utc), plain.predict(TABLE))
    assert_same(zoned.predict(oslo.assign(day=oslo.day.dt.tz_convert("Asia/Tokyo"))), plain.predict(TABLE))


@pytest.mark.parametrize("mark", ["NA", "-"])
def test_marks_among_numbers(mark):
    table = pl.read_csv(TABLE.assign(depth=TABLE.depth.mask(TABLE.index.isin([3, 9]))).to_csv(na_rep=mark).encode())
    with pytest.raises(ValueError, match=f"'depth'.*'{mark}' in rows 3, 9"):
        fit(table=table, covariates=["depth"])
    with pytest.raises(ValueError, match=f"'depth'.*'{mark}' in rows 3, 9"):
        fit(covariates=["depth"]).predict(table)


def test_text_that_is_all_fractions():
    table = TABLE.assign(mesh=(TABLE.boat + 0.5).astype(str))
    assert len(noted("column_type", "spells numbers", table=table, covariates=["mesh"]).coefficients) == 4


@pytest.mark.parametrize("twin", ["Bé 3 ", "bé 3", "Bé\N{NO-BREAK SPACE}3", "Be\N{COMBINING ACUTE ACCENT} 3"])
def test_labels_that_look_alike(twin):
    table = TABLE.assign(boat=np.array(["Bé 3", twin, "C", "D"])[TABLE.boat])
    model = noted("doubtful_labels", "differ only in", domain=BOATS, table=table)
    assert_same(model.predict(table), fit(BOATS).predict(TABLE))


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv, pyarrow.csv.read_csv])
def test_blank_rows_at_the_end_are_left_out(read):
    table = TABLE.assign(gear=np.array(["net", "pot"])[TABLE.boat % 2])
    options = {"domain": {"space": gm.Term(MESH, AT, over="day", dynamics="walk", by="hours"), "boats": BOATS}}
    options |= {"covariates": ["depth", "gear"], "offset": "hours", "weights": "hours"}
    text = table.to_csv(index=False) + ("," * (table.shape[1] - 1) + "\n") * 2
    model = noted("missing_rows", "rows 40, 41", table=read(io.BytesIO(text.encode())), **options)
    assert_same(model.predict(table), fit(table=table, **options).predict(table))


def test_a_row_of_totals_below_the_dates_is_named():
    table = TABLE.assign(day=TABLE.day.astype(str).mask(TABLE.index == 39, "Total"))
    with pytest.raises(ValueError, match="'day'.*holds dates.*'Total' in row 39"):
        fit(gm.Term(MESH, AT, over="day", dynamics="walk"), table)


def test_sizes_that_were_given_as_values_are_missed():
    options = {"y": "count", "likelihood": "poisson", "fixed": FIELD}
    offset, exposure = fit(offset=np.log(TABLE.hours), **options), fit(exposure=TABLE.hours, **options)
    with pytest.warns(UserWarning, match="had an `offset`"):
        assert_same(offset.predict(TABLE), exposure.predict(TABLE))
    exposure.predict(TABLE, scale="response")
    with pytest.warns(UserWarning, match="had `exposure`"):
        exposure.predict(TABLE, scale="response", noise=True)


def test_a_category_as_a_multiplier():
    term, table = gm.Term(MESH, AT, by="boat"), TABLE.astype({"boat": "category"})
    assert noted("column_type", "use `over`", domain=term, table=table).log_likelihood == fit(term).log_likelihood


def test_categories_of_arrow_and_xarray_keep_their_order():
    table = TABLE.assign(boat=pd.Categorical(TABLE.boat, [2, 0, 1, 3], ordered=True))
    expected = fit(table=table, covariates=["boat"])
    for other in (pa.table(table), xarray.Dataset.from_dataframe(table)):
        model = fit(table=other, covariates=["boat"])
        assert model.coefficient_names == ["intercept", "boat[0]", "boat[1]", "boat[3]"]
        assert_same(model.predict(other), expected.predict(TABLE))


@pytest.mark.parametrize("argument", ["y", "offset", "weights", "known_noise", "covariates"])
def test_a_series_in_another_order(argument):
    values = TABLE.hours.rename("effort")[::-1]
    model = noted("row_order", f"`{argument}` has the index", **{argument: values})
    assert model.log_likelihood == fit(**{argument: values.to_numpy()}).log_likelihood


def test_more_forms_that_are_read():
    expected = fit(covariates=["depth", "hours"]).predict(TABLE)
    assert_same(fit(covariates=TABLE.columns[3:5]).predict(TABLE), expected)
    dataset = xarray.Dataset.from_dataframe(TABLE).set_coords([*AT, "depth"])
    assert_same(fit(table=dataset, covariates=["depth", "hours"]).predict(dataset), expected)
    for points in (TABLE[AT].to_dict("list"), pl.from_pandas(TABLE[AT]).lazy()):
        assert_same(fit(MESH, points, TABLE.value).predict(points), fit().predict(TABLE))


def test_proportions_times_trials_and_the_scale_of_scores():
    successes, options = np.arange(40.0), {"likelihood": "binomial", "trials": 49, "fixed": FIELD}
    assert (successes / 49 * 49 != successes).any()
    model = fit(y=successes / 49 * 49, **options)
    assert model.log_likelihood == fit(y=successes, **options).log_likelihood
    with pytest.raises(ValueError, match="`y`"):
        model.predict(TABLE, scale="response", noise=True, trials=49).log_score(successes / 49)
    with pytest.warns(UserWarning, match='scale="response"'):
        fit(likelihood="gamma", fixed=FIELD | {"shape": 20}).predict(TABLE).rmse(TABLE.value)


def test_no_terms_is_no_trend():
    with pytest.warns(UserWarning, match="`without`"):
        assert not fit({"space": SPACE}).predict(TABLE, terms=[]).mean.any()


def test_requests_past_the_limits_are_refused_at_once():
    model = fit(fixed={"beta": 1, "range": 0.7, "variance": 0.5})
    for request in (lambda: model.sample(TABLE, 10**9), lambda: model.simulate(10**9)):
        with pytest.raises((ValueError, gm.AccuracyError), match="limit"):
            request()
    with pytest.raises((ValueError, gm.AccuracyError), match="limit"):
        model.posterior(draws=10**9)


def test_counts_reach_arviz_as_integers_and_a_slash_is_no_obstacle():
    model = fit({"in/out": SPACE}, y="count", likelihood="poisson", fixed=FIELD)
    data = model.posterior(draws=20).to_arviz()
    assert data.observed_data["y"].dtype.kind == data.posterior_predictive["y"].dtype.kind == "i"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # So few draws may be noted as unreliable.
        posterior = fit({"a/b": BOATS}, fixed={"noise": 1}).posterior(draws=50)
    assert np.array_equal(posterior.to_arviz().posterior["a_b.variance"][0], posterior.parameters["a/b.variance"])


def drawn_model(rng, count=36):
    """A table, and the arguments of `fit` for it, with all parameters held."""

    def choose(*options):
        return options[rng.integers(len(options))]

    def column(values):
        return values[rng.permutation(count) % len(values)]

    days = pd.date_range("2020-03-27 06:00", periods=4, tz=choose(None, "Europe/Oslo", "UTC"))
    labels = [np.arange(2018, 2022), np.float32([0.1, 0.2, 0.7]), np.array(["01", "02", "10"]), days]
    labels += [np.array([True, False]), np.array(["Åsa", "B 3", 'a,"b"'])]
    factors = np.array(["net", "pot", "trawl"]), np.array([True, False]), days
    table = pd.DataFrame(rng.random((count, 4)) + [0, 0, 1, 1], columns=[*AT, "depth", "hours"]).assign(
        boat=column(choose(*labels)),
        time=column(choose(days, np.array([2011, 2013, 2014]))),
        gear=column(choose(*factors)),
        zone=pd.Categorical(column(choose(np.array(["west", "east"]), np.array([3, 1, 2])))),
        value=rng.poisson(6, count) + 1.0,
    )
    dynamics, likelihood = choose("independent", "ar1", "walk"), choose("gaussian", "poisson", "gamma")
    terms = {
        "field": gm.Term(
            MESH,
            AT,
            over=choose("time", "time", "boat") if dynamics == "independent" else "time",
            dynamics=dynamics,
            by=choose(None, "depth"),
        ),
        "boats": BOATS,
    }
    fixed = FIELD | ({"rho": 0.5} if dynamics == "ar1" else {})
    fixed |= {"gaussian": {"noise": 4}, "poisson": {}, "gamma": {"shape": 6}}[likelihood]
    options = {"likelihood": likelihood, "fixed": fixed, choose("offset", "weights"): "hours"}
    return table, terms, options | {"covariates": ["depth", "gear", "zone"][: rng.integers(1, 4)]}


def forms(frame):
    """The frame in each library and after each file format, and whether that keeps the types of its columns."""
    parquet, arrow = io.BytesIO(), pa.table(frame)
    pyarrow.parquet.write_table(arrow, parquet)
    yield from ((each, True) for each in (frame, arrow, pd.read_parquet(parquet), pyarrow.parquet.read_table(parquet)))
    text = frame.to_csv(index=False).encode()
    # polars has no categories of integers.
    others = pl.from_pandas(frame), pl.read_parquet(parquet.getvalue())
    yield from ((each, frame.zone.cat.categories.dtype.kind != "i") for each in others)
    others = pd.read_csv(io.BytesIO(text)), pl.read_csv(text), pyarrow.csv.read_csv(io.BytesIO(text))
    yield from ((each, False) for each in others)


@pytest.mark.parametrize("seed", range(8))
def test_any_form_of_a_table_gives_the_same_fit_and_predictions(seed):
    rng = np.random.default_rng(seed)
    table, terms, options = drawn_model(rng)
    model, order = gm.fit(terms, table, "value", **options), rng.permutation(len(table))
    shuffled = table.iloc[order, rng.permutation(table.shape[1])].reset_index(drop=True)
    expected = model.predict(shuffled)
    assert torch.allclose(expected.mean, model.predict(table).mean[order], rtol=0, atol=1e-9)
    # A file of text keeps no dates and no categories, so such a covariate becomes another one in a new fit.
    is_plain = {
        "depth": True,
        "gear": table.gear.dtype.kind != "M",
        "zone": table.zone.cat.categories.dtype.kind != "i",
    }
    for form, keeps_types in forms(shuffled):
        assert_same(model.predict(form), expected)
        if keeps_types or all(map(is_plain.get, options["covariates"])):
            again = gm.fit(terms, form, "value", **options)
            assert again.log_likelihood == pytest.approx(model.log_likelihood, abs=1e-6)
            assert again.coefficient_names == model.coefficient_names
            assert torch.allclose(again.coefficients, model.coefficients, rtol=1e-5, atol=1e-5)
