"""What a newcomer with a table of counts and a coast gets wrong, and is told."""

import json
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
import shapely

import gpmanifold as gm

pytestmark = pytest.mark.filterwarnings("ignore:.*(NaN|coarse|not identified):UserWarning")
COAST = shapely.Point(0.5, 0.5).buffer(0.8, quad_segs=3)
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.random((60, 2)), columns=["x", "y"]).assign(
    count=np.where(np.arange(60) % 20 == 3, np.nan, RNG.poisson(4, 60)),
    hours=RNG.uniform(1, 2, 60),
    habitat=RNG.choice(["marsh", "wood"], 60),
    observer=RNG.choice(["a", "b", "c"], 60),
    date="01/06/2024",
)
MESH, AT = gm.meshes.inside(COAST, edge=0.2), ["x", "y"]
SPACE = gm.Term(MESH, AT)
HELD = {"range": 0.8, "beta": 1, "variance": 0.2}


def fit(domain=SPACE, table=TABLE, **options):
    return gm.fit(domain, table, "count", **{"likelihood": "poisson", "exposure": "hours", "fixed": HELD} | options)


@cache
def fitted():
    return fit({"space": SPACE, "observers": gm.Groups("observer")}, covariates=["habitat"])


@pytest.mark.parametrize(
    "mistake, message",
    [
        (lambda: fit(table=TABLE.assign(hours=TABLE.hours.mask(TABLE.index == 8))), "`exposure` is missing in row 8"),
        (lambda: fit(table=TABLE.assign(hours=["1"] * 59 + ["n/a"])), "hours.*text such as 'n/a' in row 59"),
        (lambda: fit(gm.Term(MESH, AT, over="date", dynamics="ar1")), "'01/06/2024' in rows 0.*to_datetime"),
        (lambda: fit(gm.Term(MESH, AT, over="date", dynamics="walk"), pl.DataFrame(TABLE.to_dict("list"))), "to_date"),
        (lambda: fit(gm.Term(MESH, AT, by="habitat")), "habitat.*use `over`"),
        (lambda: fit(gm.Term(MESH, ["X", "y"])), r"In the term, at \['X', 'y'\]"),
        (lambda: fit([SPACE, gm.Groups("observer")]), "as a dict"),
        (lambda: fit(MESH), r"give `Term\(mesh, at="),
        (lambda: fitted().predict(TABLE[AT]), "no column 'observer' or 'habitat'.*Add the values"),
        (lambda: fitted().predict({"x": [3.0], "y": [0.0]}, terms=["space"]), "off the mesh in row 0.*remove those"),
    ],
)
def test_an_error_names_the_remedy(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


def test_a_coast_is_read_from_its_file(tmp_path):
    (path := tmp_path / "coast.geojson").write_text(json.dumps(COAST.__geo_interface__), encoding="utf-8-sig")
    assert gm.meshes.inside(path, edge=0.2).vertices.equal(MESH.vertices)


def test_a_long_range_is_no_reason_to_move_a_coast():
    with pytest.warns(UserWarning, match="too small.*`covariates`.*prior.*keep a coast"):
        fit(fixed=HELD | {"range": 5.0})


@pytest.mark.parametrize("likelihood, held", [("poisson", {}), ("gaussian", {"noise": 4.0})])
def test_leave_one_out_is_scored_on_the_column_that_was_fitted(likelihood, held):
    model, y = fit(likelihood=likelihood, exposure=None, fixed=HELD | held), TABLE["count"]
    left_out = model.leave_one_out()
    assert left_out.log_score(y) == left_out.log_score(y.dropna())
    assert left_out.rmse(y) == left_out.rmse(y.dropna())
    with pytest.raises(ValueError, match="one value for each of the 57"):
        model.predict(TABLE[3:]).rmse(y)  # As many rows, but other ones.


@pytest.mark.parametrize("scale", ["link", "response"])
def test_counts_are_not_scored_against_rates_in_silence(scale, recwarn):
    model, y = fitted(), TABLE["count"]
    recwarn.clear()
    model.predict(TABLE, scale="response", noise=True).coverage(y)
    model.predict(TABLE, scale=scale).coverage(TABLE.hours)  # As for the true rates of a simulation.
    assert not recwarn
    with pytest.warns(UserWarning, match="noise=True"):
        model.predict(TABLE, scale=scale).coverage(y)
