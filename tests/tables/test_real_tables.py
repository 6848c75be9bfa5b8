"""Tables as people have them: after a trip through a file, with stray text, time zones and rows that are left out."""

import io
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest
import shapely
import torch
from scipy import sparse

import gpmanifold as gm
from gpmanifold._tables.encoding import Encoding, in_fitted_order
from gpmanifold._tables.table import Table, count_points, read_points, warn_of_other_order

pytestmark = pytest.mark.filterwarnings("error")
NOON = pd.Series(pd.to_datetime(["2020-01-01 12:00", "2020-07-01 12:00"]))
DEPTHS = [str(depth / 4) for depth in range(30)]


def learn(covariates, **options):
    encoding = Encoding.learn(covariates, **{"numeric_text": False} | options)
    return Encoding.rebuild(json.loads(json.dumps(encoding.describe())))


def test_dates_as_text():
    table = Table({"t": ["2020-01-01", "2020-01-01T12:00:00.000", None, ""], "odd": ["2020-13-01"] * 4})
    assert np.array_equal(table.times("t"), [18262, 18262.5, np.nan, np.nan], equal_nan=True) and table.is_dated("t")
    with pytest.raises(ValueError, match="'2020-13-01' in rows 0"):
        table.times("odd")
    assert learn({"t": NOON}).matrix({"t": ["1970-01-03"]}, 1).tolist() == [[2]]
    with pytest.raises(ValueError, match="with a time zone and times without"):
        Table({"t": ["2020-01-01 12:00", "2020-01-01 12:00+09:00"]}).times("t")


@pytest.mark.parametrize("form", [pd.Series, list, pl.from_pandas, pa.array, lambda times: times.astype("category")])
def test_a_time_zone_on_one_side_only(form):
    london, utc = NOON.dt.tz_localize("Europe/London"), NOON.dt.tz_localize("UTC")
    for fitted, given in ((london, NOON), (NOON, london), (NOON, london.astype(str))):
        with pytest.raises(ValueError, match=r"x\['t'\].*time zone"):
            Table({"t": form(given)}).require_zone("t", Table({"t": form(fitted)}).time_zone("t"))
    for covariates in ({"t": form(london)}, form(london)):
        with pytest.raises(ValueError, match="time zone"):
            learn({"t": NOON}).matrix(covariates, 2)
    with pytest.warns(UserWarning, match="taken to be in UTC"):
        assert learn({"t": utc}).matrix({"t": form(NOON)}, 2).tolist() == [[18262.5], [18444.5]]
    assert learn({"t": utc}).matrix({"t": form(london)}, 2)[:, 0] == pytest.approx(
        [18262.5, 18444.5 - 1 / 24], abs=1e-9
    )


@pytest.mark.parametrize("numeric_text", [False, True])
@pytest.mark.parametrize(
    "column", [[*DEPTHS, "NA", "-"], [*"123" * 10, "nan", ""], [*DEPTHS, "<1", "deep"], [*range(30), "?", "?"]]
)
def test_stray_text_among_numbers(column, numeric_text):
    with pytest.raises(ValueError, match="'depth'.*holds numbers.*rows 30, 31"):
        learn({"depth": column}, numeric_text=numeric_text)


def test_text_that_may_be_numbers_or_dates():
    for column in (DEPTHS[:5], ["1,5", "2,5", "3"], ["2020-01-01", "2020-01-02", "2020-01-03"]):
        with pytest.warns(UserWarning, match="each of them gets a coefficient"):
            assert len(learn({"a": column}).names) == len(column) - 1
    for column in (["1", "2", "3"], ["EU", "NA", "SA"], ["1", "2", "3+"], pd.Categorical(["0.5", "1.5", "NA"])):
        assert len(learn({"a": column}).names) == 2
    assert learn({"wet": [True, False]}).matrix({"wet": ["false", "TRUE"]}, 2).tolist() == [[0], [1]]
    with pytest.raises(ValueError, match="'depth'.*'NA' in row 1"):
        learn({"depth": [1.0]}).matrix({"depth": ["2", "NA"]}, 2)


def test_rows_that_are_left_out_may_hold_anything():
    rows = np.array([False, True, True])
    covariates = {"depth": ["NA", "1.5", "2"], "gear": [None, "a", "b"], "day": ["-", *NOON], "wet": [np.inf, 0, 1]}
    matrix = learn(covariates, rows=rows).matrix(covariates, 3, rows=rows)
    assert matrix.tolist() == [[1.5, 0, 18262.5, 0], [2, 1, 18444.5, 1]]
    dense = np.array([[np.nan, 0], [1, 0], [0, 1]])
    shapes = pd.Series([shapely.box(0, 0, 1, 1), shapely.Point(1, 0), shapely.Point(0, 1)])
    maps = [sparse.coo_matrix(dense), torch.tensor(dense).to_sparse()]
    for points in (dense, torch.tensor(dense), [None, [1, 0], [0, 1]], shapes, *maps):
        for read in (Table({"at": points}).ignoring(~rows).points("at"), read_points(points, unused=~rows)):
            read = read.toarray() if sparse.issparse(read) else read.to_dense() if torch.is_tensor(read) else read
            assert read.tolist() == [[1, 0], [1, 0], [0, 1]] and count_points(points) == 3


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("levels", [[30, 10, 20], ["low", "high", "mid"]])
def test_categories_of_arrow_and_xarray(levels, ordered):
    frame = pd.DataFrame({"a": pd.Categorical(levels[::-1] * 2, categories=levels, ordered=ordered)})
    arrow = pa.table(frame)
    forms = [arrow, pa.concat_tables([arrow[:1], arrow[1:]]), {"a": arrow["a"].chunk(0)}]
    forms += [arrow.to_pandas(types_mapper=pd.ArrowDtype), frame.to_xarray()]
    for place, form in enumerate(forms):
        expected = levels if ordered or place == 4 else sorted(levels)
        encoding = learn(form, every_level=True)
        assert encoding.names == [f"a[{level}]" for level in expected]
        assert encoding.matrix(form, 6).argmax(1).tolist() == [expected.index(level) for level in frame.a]


def test_a_categorical_as_a_multiplier():
    table = Table({"year": pd.Categorical([2018, 2019]), "dose": [1, 2]})
    assert table.multiplier("dose").tolist() == [1, 2]
    with pytest.warns(UserWarning, match="categorical.*`over`"):
        assert table.multiplier("year").tolist() == [2018, 2019]


def test_a_series_in_another_order():
    frame = pd.DataFrame({"a": [3, 1, 2]}, index=[5, 6, 7])
    for value in (frame.a, frame.a.reset_index(drop=True), [1, 2, 3], "a", None):
        warn_of_other_order(value, "y", Table(frame))
    for value in (frame.a.sort_values(), frame.sort_values("a"), {"b": frame.a[::-1]}):
        with pytest.warns(UserWarning, match="`y` has the index of the table in another order"):
            warn_of_other_order(value, "y", Table(frame))
    with pytest.warns(UserWarning, match=r"x\['b'\].*another order"):
        Table({"a": frame.a, "b": frame.a[::-1]})


def test_names_of_covariates():
    frame = pd.DataFrame(np.eye(3), columns=["a", "b", "c"])
    table, labels = Table(frame), np.array(["a", "x", "y"])
    for names in (frame.columns[1:], np.array(["b", "c"]), ("b", "c"), {"b": 0, "c": 0}.keys()):
        assert table.covariates(names).names == ["b", "c"]
    assert table.covariates(labels) is labels and table.covariates([]) is None and table.covariates(frame) is frame


def test_a_transformed_covariate_is_not_taken_from_the_table():
    frame = pd.DataFrame({"depth": [1.1, 2.2, 4.4], "year": [1, 2, 2]})
    table = Table(frame)
    for covariates in (np.log(frame.depth), frame - frame.mean(), pd.cut(frame.depth, 2), frame.depth + 1e-6):
        with pytest.raises(ValueError, match="'depth'.*Pass `covariates`"):
            learn(covariates, beside=table).columns_of(table)
    for covariates in (frame, frame.depth.astype("float32"), frame.year.astype(str), frame.year.astype("category")):
        encoding = learn(covariates, beside=table)
        assert encoding.matrix(encoding.columns_of(table), 3) == pytest.approx(encoding.matrix(covariates, 3))
    released = {"name": "depth", "width": 1, "dated": False, "levels": None, "first": 1}
    assert Encoding.rebuild({"sources": [released], "named": True}).columns_of(table).names == ["depth"]


def test_points_and_coordinates_from_any_table():
    columns = {"x": [1.0, 2], "y": [3.0, 4]}
    dataset = pd.DataFrame(columns).to_xarray()
    for points in (columns, pl.LazyFrame(columns), pa.record_batch(columns), dataset, dataset.set_coords(["x", "y"])):
        assert read_points(points).tolist() == [[1, 3], [2, 4]] and count_points(points) == 2
    assert read_points(pd.DataFrame(columns, dtype="float32")).dtype == np.float32
    stations = pd.DataFrame(columns | {"depth": [5, 6]}).to_xarray().set_coords(["x", "y"]).assign_coords(year=2020)
    assert Table(stations).numbers(["x", "year", "depth"]).tolist() == [[1, 2020, 5], [2, 2020, 6]]
    assert learn(stations).names == ["depth"] and in_fitted_order(stations, ["y", "x"]).tolist() == [[3, 1], [4, 2]]


def trips(frame):
    """The frame after a trip through each library and format."""
    text, arrow, parquet, arrow_text = frame.to_csv(index=False), pa.table(frame), io.BytesIO(), io.BytesIO()
    pyarrow.parquet.write_table(arrow, parquet)
    pyarrow.csv.write_csv(arrow, arrow_text)
    yield from (arrow, pl.from_pandas(frame), pd.read_parquet(parquet), pl.read_parquet(parquet.getvalue()))
    for written in (text.encode(), pl.from_pandas(frame).write_csv().encode(), arrow_text.getvalue()):
        yield from (pd.read_csv(io.BytesIO(written)), pd.read_csv(io.BytesIO(written), dtype=str))
        yield from (pl.read_csv(written), pyarrow.csv.read_csv(io.BytesIO(written)))


@pytest.mark.parametrize("seed", range(3))
def test_one_fit_predicts_the_same_from_any_form_of_its_table(seed):
    rng, count = np.random.default_rng(seed), 40
    days = pd.date_range("2020-03-27 06:00", periods=4, tz=[None, "Europe/Oslo", "UTC"][seed])
    kinds = [
        np.arange(2018, 2022),
        np.float32([0.1, 0.2, 0.7]),
        np.array(["01", "02", "10"]),
        np.array([True, False]),
        days,
    ]

    def draw(values):
        return values[rng.integers(len(values), size=count)]

    frame = pd.DataFrame(rng.random((count, 4)), columns=["x", "y", "depth", "z"])
    frame = frame.assign(day=draw(days), when=draw(days), wet=draw(kinds[3]), gear=draw(kinds[2]))
    frame = frame.assign(boat=draw(kinds[seed]), crew=draw(kinds[seed + 2]))
    terms = {"field": gm.Term(gm.meshes.rectangle(4), ["x", "y"], over="day", dynamics="ar1")}
    terms |= {"boats": gm.Groups("boat"), "crews": gm.Groups("crew")}
    fixed = {"range": 1, "beta": 1, "variance": 1, "rho": 0.5, "noise": 0.1}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The responses are noise, which the fit remarks on.
        fit = gm.fit(terms, frame, "z", covariates=["depth", "wet", "gear", "when"], fixed=fixed)
    expected, order = fit.predict(frame).mean, rng.permutation(count)
    for table in trips(frame.iloc[order, rng.permutation(frame.shape[1])].reset_index(drop=True)):
        assert torch.allclose(fit.predict(table).mean, expected[order], rtol=0, atol=1e-9)


def test_the_guide_runs():
    page = (Path(__file__).parents[2] / "docs" / "tables.md").read_text(encoding="utf-8")
    names = {}
    exec(page.partition("```python")[2].partition("```")[0], names)
    assert names["fit"].coefficients[1].item() == pytest.approx(1 / 50, abs=0.003)
