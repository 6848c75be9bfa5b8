"""Frames of each library give the same numbers, levels and matrices."""

import datetime
import json
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from scipy import sparse

from gpmanifold._inputs import as_array
from gpmanifold._tables.encoding import Encoding, in_fitted_order
from gpmanifold._tables.levels import Levels
from gpmanifold._tables.table import Table, column_names, is_table

pytestmark = pytest.mark.filterwarnings("error")

DAYS = [datetime.date(1970, 1, 3), datetime.date(2020, 1, 1), datetime.date(1969, 12, 31)]
COLUMNS = {"depth": [1.5, 2.0, 4.0], "gear": ["trawl", "line", "net"], "wet": [True, False, True], "day": DAYS}
MATRIX = [[1.5, 0, 1, 1, 2], [2, 0, 0, 0, 18262], [4, 1, 0, 1, -1]]
FRAMES = [
    dict,
    lambda columns: pd.DataFrame(columns, index=[7, 7, 1]),
    lambda columns: pd.DataFrame(columns).convert_dtypes(),
    lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    pl.DataFrame,
    pl.LazyFrame,
    pa.table,
]


def learn(covariates, **options):
    return Encoding.learn(covariates, **{"numeric_text": False} | options)


def saved(thing):
    return type(thing).rebuild(json.loads(json.dumps(thing.describe())))


@pytest.mark.parametrize("frame", FRAMES)
def test_every_library(frame):
    table = Table(frame(COLUMNS | {"gaps": [True, None, False]}))
    assert is_table(frame(COLUMNS)) and len(table) == 3 and "gear" in table and "x" not in table
    assert table.numbers(["wet", "depth"]).tolist() == [[1, 1.5], [0, 2], [1, 4]]
    assert np.array_equal(table.numbers("gaps"), [1, np.nan, 0], equal_nan=True)
    assert table.times("day").tolist() == [2, 18262, -1] and table.is_dated("day") and not table.is_dated("depth")
    encoding = saved(learn(table.select(list(COLUMNS))))
    assert encoding == learn(COLUMNS) and encoding.columns == list(COLUMNS)
    assert encoding.names == ["depth", "gear[net]", "gear[trawl]", "wet", "day"]
    assert encoding.matrix(frame({"extra": [None] * 3} | dict(reversed(COLUMNS.items()))), 3).tolist() == MATRIX
    with pytest.raises(ValueError, match="no column 'dept'.*'depth', 'gear'"):
        table.numbers("dept")
    with pytest.raises(ValueError, match="gear"):
        table.numbers("gear")
    with pytest.raises(ValueError, match="missing values in row 1"):
        learn(frame({"gear": ["a", None, "b"]}))


def test_a_dict_of_arrays_and_maps():
    interpolation = sparse.eye(3, 5, format="csr")
    columns = {"xy": torch.ones(3, 2), 0: interpolation, "t": torch.eye(3).to_sparse(), "s": pl.Series([[1, 2]] * 3)}
    table = Table(columns)
    assert table.names == ["xy", "0", "t", "s"] and table.points(0) is interpolation and table.points(["t"]).is_sparse
    assert table.points(["xy", "s"]).tolist() == [[1, 1, 1, 2]] * 3
    assert learn(table.select("xy")).names == ["xy[0]", "xy[1]"]
    assert not any(map(is_table, [np.eye(2), [[1]], pd.Series([1]), None, interpolation.todok(), torch.eye(2)]))
    assert column_names(pd.DataFrame(np.eye(2))) == ["0", "1"]


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: Table(np.eye(2)), "data frame or a dict"),
        (lambda: Table({"a": [1], "b": [1, 2]}), "equally long"),
        (lambda: Table({"a": 1}), "single value"),
        (lambda: Table({"a": [[1], [1, 2]]}).numbers("a"), "rectangular"),
        (lambda: Table({"a": sparse.eye(2)}).numbers("a"), "sparse map"),
        (lambda: Table({"a": np.eye(2)}).labels("a"), "one value a row"),
        (lambda: Table({"a": [1]}).select(["a", "a"]), "twice"),
        (lambda: Table(pd.DataFrame(np.eye(3), columns=list("aab"))).numbers("a"), "2 columns named 'a'.*'b'"),
        (lambda: learn(COLUMNS).matrix(COLUMNS | {"gear": ["net", "pot", "net"]}, 3), "'pot'.*row 1"),
        (lambda: learn(COLUMNS).matrix(COLUMNS | {"day": [1, 2, 3]}, 3), "dates"),
        (lambda: learn(COLUMNS).matrix({"depth": [1]}, 1), "4 columns.*'gear'"),
        (lambda: learn(np.eye(2)).matrix(None, 2), "2 columns"),
        (lambda: learn(None).matrix([1, 2], 2), "0 columns"),
        (lambda: learn(np.eye(2)).matrix(np.eye(2), 3), "each of the 3 rows"),
        (lambda: learn([1.0]).matrix([1, 2, np.nan], 3, rows=np.array([False, True, True])), "`covariates`.*row 2"),
        (lambda: learn({"a": [1]}).union(learn({"a": ["x"]})), "same kinds"),
        (lambda: in_fitted_order(pd.DataFrame({"a": [1]}), ["a", "b"]), "no column 'b'"),
    ],
)
def test_bad_tables(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_times_in_any_unit_and_zone():
    noon = pd.Series(pd.to_datetime(["2020-01-01 12:00", None]))
    zoned = noon.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    columns = [noon.dt.as_unit("s"), noon.dt.as_unit("ns"), zoned, pd.Index(zoned), list(zoned), pl.from_pandas(zoned)]
    for column in [*columns, noon.astype("category"), noon.to_numpy(), noon.dt.to_period("h"), pa.array(zoned)]:
        assert np.array_equal(Table({"t": column}).times("t"), [18262.5, np.nan], equal_nan=True)


def test_levels_do_not_depend_on_dtype_or_order():
    levels = Levels.of([10, 2, 1, 2])
    assert levels.values.tolist() == [1, 2, 10] and levels == Levels.of(np.array([1.0, 10, 2]))
    for labels in ([2.0, 3, 10], pd.Categorical([2, 3, 10]), pl.Series([Decimal(2), Decimal(3), Decimal(10)])):
        assert levels.codes(labels).tolist() == [1, -1, 2]
    assert levels.codes(["2"]).tolist() == [1] and levels.codes([]).shape == (0,)
    assert Levels.of([2**60 + 1, 2**60]).codes(pd.array([2**60 + 1], "Int64")).tolist() == [1]
    assert saved(Levels.of(DAYS)).codes(pd.to_datetime(DAYS)).tolist() == [1, 2, 0]
    assert saved(Levels.of(["b", 1, "a"]).union(Levels.of([0.5]))).names == ["0.5", "1", "a", "b"]
    assert saved(Levels.of([True, False])).names == ["False", "True"]


@pytest.mark.parametrize(
    "column, names",
    [
        (pd.Categorical([3, 1, 2], categories=[9, 3, 2, 1]), ["a[2]", "a[1]"]),
        (pl.Series(["lo", "hi", "mid"], dtype=pl.Enum(["lo", "none", "mid", "hi"])), ["a[mid]", "a[hi]"]),
        (pl.Series(["z", "y", "x"], dtype=pl.Categorical), ["a[y]", "a[z]"]),
        (pa.chunked_array([pa.array([3, 1, 2]).dictionary_encode()]), ["a[2]", "a[3]"]),
        (pd.cut([1, 7, 11], [0, 5, 10, 15]), ["a[(5, 10]]", "a[(10, 15]]"]),
    ],
)
def test_categoricals(column, names):
    encoding = learn({"a": column}, numeric_text=True)
    assert encoding.names == names and encoding.matrix({"a": column}, 3).sum(0).tolist() == [1, 1]
    parts = [learn({"a": column}, rows=np.arange(3) == row) for row in range(3)]
    assert parts[0].names == [] and saved(parts[2]).union(parts[0]).union(parts[1]) == encoding


def test_rows_left_out_and_no_intercept():
    columns, rows = {"a": ["x", "y", "z"], "b": ["u", "v", "v"]}, np.array([True, False, True])
    encoding = learn(columns, rows=rows, every_level=True)
    assert encoding.names == ["a[x]", "a[z]", "b[v]"]
    assert encoding.matrix(columns, 3, rows=rows).tolist() == [[1, 0, 0], [0, 1, 1]]


def test_a_column_of_too_many_levels():
    columns = {"depth": [f"haul {number}" for number in range(40_001)]}
    with pytest.warns(UserWarning, match="40001 levels"):
        encoding = learn(columns, numeric_text=True)
    with pytest.raises(ValueError, match="GiB.*Groups"):
        encoding.matrix(columns, 40_001)


def test_released_readings():
    frame = pd.DataFrame({"a": ["1", "2.5"], "b": pd.Categorical([3, 7])})
    assert Encoding.numeric(2).matrix(frame, 2).tolist() == [[1, 3], [2.5, 7]]
    with pytest.warns(UserWarning, match="spells numbers"):
        assert learn(frame, numeric_text=True).matrix(frame, 2).tolist() == [[1, 0], [2.5, 1]]
    assert learn(frame).names == ["a[2.5]", "b[7]"]
    encoding = learn(pd.DataFrame({"a": [1], "b": [2]}))
    assert encoding.matrix([[3, 4]], 1).tolist() == [[3, 4]] and encoding.matrix(np.zeros((0, 2)), 0).shape == (0, 2)
    with pytest.warns(UserWarning, match="by position"):
        assert encoding.matrix(pl.DataFrame({"b": [3], "c": [4]}), 1).tolist() == [[3, 4]]
    assert learn(torch.eye(2)).names == ["covariate 0", "covariate 1"] and learn(torch.eye(2)).columns is None
    assert learn(pd.Series([1], name="depth")).names == ["depth"] and learn(None).matrix(None, 4).shape == (4, 0)


def test_coordinates_by_name():
    frame = pd.DataFrame({"y": [2.0], "id": ["a"], "x": [1.0]})
    assert in_fitted_order(frame, ["x", "y"]).tolist() == [[1, 2]] and in_fitted_order(frame, None) is frame
    with pytest.warns(UserWarning, match="by position"):
        assert as_array(in_fitted_order(frame[["y", "x"]], ["east", "north"]), "x").tolist() == [[2, 1]]


def test_arrays_from_odd_columns():
    for column in (pl.Series([Decimal("1.0"), None]), pl.Series([True, None]), pd.array([True, None], "boolean")):
        assert np.array_equal(as_array(column, "y"), [1, np.nan], equal_nan=True)
    frame = pl.DataFrame({"a": [Decimal("1.5")] * 2, "b": [True, None]})
    assert np.array_equal(as_array(frame, "x"), [[1.5, 1], [1.5, np.nan]], equal_nan=True)


def test_points():
    shapely = pytest.importorskip("shapely")
    column = pd.Series([shapely.Point(1, 2), None, shapely.Point()])
    assert np.array_equal(Table({"at": column}).points("at"), [[1, 2], [np.nan] * 2, [np.nan] * 2], equal_nan=True)
    assert as_array([shapely.Point(1, 2, 3)], "x").tolist() == [[1, 2, 3]]
    with pytest.raises(ValueError, match="`x`.*points"):
        as_array([shapely.box(0, 0, 1, 1)], "x")
