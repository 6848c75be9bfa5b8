"""Each note is raised where its trouble is, says what to do, and stays away from sound models."""

import threading
import warnings

import numpy as np
import pandas as pd
import pytest
import shapely
from gpytorch.priors import NormalPrior
from scipy import stats

import gpmanifold as gm
from gpmanifold._inputs import warn
from gpmanifold._model.notes import collecting

pytestmark = pytest.mark.filterwarnings("ignore::gpmanifold.FitWarning")

RNG, AT, ONE = np.random.default_rng(0), ["x", "y"], {"beta": 1}
HELD = {"beta": 1, "range": 0.5}
MESH = gm.meshes.rectangle(9)
SPACE = gm.Term(MESH, AT)
TABLE = pd.DataFrame(RNG.random((120, 2)), columns=AT).assign(
    field=lambda table: np.sin(5 * table.x) * np.cos(4 * table.y),
    value=lambda table: table.field + RNG.normal(0, 0.3, 120),
    count=lambda table: RNG.poisson(np.exp(1 + table.field)),
    year=RNG.integers(2015, 2021, 120),
    gear=["pot"] * 4 + ["net", "trawl"] * 58,
    boat=np.arange(120) % 8,
)


def codes(fit):
    return [note.code for note in fit.notes]


@pytest.mark.parametrize("rare, named", [("pot", "['gear[pot]']"), ("dredge", "['intercept', 'gear[net]', ")])
def test_a_rare_level_of_zeros_leaves_the_other_estimates_right(rare, named, tmp_path):
    table = TABLE.assign(gear=TABLE.gear.replace("pot", rare), count=TABLE["count"] * (TABLE.index > 3))
    options = {"likelihood": "poisson", "covariates": ["gear", "year"], "fixed": HELD}
    fit, rest = gm.fit(SPACE, table, "count", **options), gm.fit(SPACE, table[4:], "count", **options)
    (note,) = fit.notes
    assert note.code == "separation" and f"coefficients of {named}" in note.message
    assert f"all zeros in the levels ['gear[{rare}]'] (rows 0, 1, 2, 3)" in note.message
    assert fit.log_likelihood == pytest.approx(rest.log_likelihood, abs=1e-3) and fit._record.mode[:4].max() < -8
    assert fit.variance == pytest.approx(rest.variance, rel=0.02)
    assert abs(fit.coefficients[-1] - rest.coefficients[-1]) < 0.02 * rest.coefficient_errors[-1]
    assert fit.coefficient_errors[-1].item() == pytest.approx(rest.coefficient_errors[-1].item(), rel=0.01)
    fit.save(tmp_path / "fit")
    assert gm.load(tmp_path / "fit")._record.separation.rows.nonzero()[0].tolist() == [0, 1, 2, 3]
    with pytest.raises(ValueError, match="no proper posterior"):
        fit.posterior()
    assert not gm.fit(SPACE, table, "count", priors={"coefficients": NormalPrior(0.0, 3.0)}, **options).notes


@pytest.mark.parametrize("likelihood", ["poisson", "binomial"])
def test_a_year_of_zeros_is_predicted_near_zero_and_the_total_is_right(likelihood):
    y = (TABLE["count"] if likelihood == "poisson" else TABLE["count"] > 2) * (TABLE.year != 2017)
    table = TABLE.astype({"year": "category"})
    fit = gm.fit(SPACE, table, y, likelihood=likelihood, covariates=["year"], fixed=HELD | {"variance": 0.5})
    means = fit.predict(table, scale="response").mean.numpy()
    assert codes(fit) == ["separation"] and "year[2017]" in fit.notes[0].message
    assert means[TABLE.year == 2017].max() < 1e-3 and means.sum() == pytest.approx(y.sum(), rel=0.05)


def test_raw_years_and_map_coordinates_are_no_separation():
    east, north = 4e5 + 1e4 * TABLE.x, 5.7e6 + 1e4 * TABLE.y
    covariates = np.column_stack([TABLE.year, TABLE.year**2, east, north, east**2, north**2])
    fit = gm.fit(SPACE, TABLE, "count", likelihood="poisson", covariates=covariates, fixed=HELD | {"variance": 0.3})
    assert not fit.notes


def test_all_zeros_need_no_term_and_no_other_mesh():
    fit = gm.fit({"space": SPACE}, TABLE, np.zeros(120), likelihood="poisson", fixed=ONE)
    assert codes(fit) == ["separation", "not_identified"] and fit.notes[1].term == "space"
    assert "Drop the term" in fit.summary() and not any("mesh" in note.message for note in fit.notes)


@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
def test_a_field_without_variance_is_to_be_dropped(likelihood):
    rng = np.random.default_rng(1)
    y = rng.poisson(np.exp(2 + rng.normal(size=8)[TABLE.boat])) if likelihood == "poisson" else rng.normal(TABLE.boat)
    (note,) = gm.fit({"space": SPACE, "boats": gm.Groups("boat")}, TABLE, y, likelihood=likelihood, fixed=ONE).notes
    assert (note.code, note.term) == ("not_identified", "space") and "Drop the term" in note.message


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("chance, expected", [(0.001, []), (0.3, ["not_identified"])])
def test_groups_alone_are_judged_as_by_an_analysis_of_variance(chance, expected, reml):
    within = TABLE.value - TABLE.groupby("boat").value.transform("mean")
    between = TABLE.boat - 3.5
    ratio = stats.f.isf(chance, 7, 112) * (within @ within / 112) / (between @ between / 7)
    assert codes(gm.fit(gm.Groups("boat"), TABLE, 100 * (within + between * ratio**0.5), reml=reml)) == expected


def test_copies_of_rows_are_noted_and_repeated_measurements_are_not():
    table = pd.concat([TABLE[:60]] * 10, ignore_index=True)
    (note,) = gm.fit(SPACE, table, "value", fixed=HELD).notes
    assert note.code == "duplicate_rows" and "540 of 600 rows (rows 60, 61" in note.message
    held, again = HELD | {"variance": 1, "noise": 0.1}, table.field + np.random.default_rng(0).normal(0, 0.1, 600)
    assert codes(gm.fit(SPACE, pd.concat([TABLE, TABLE[:15]]), "value", fixed=held)) == ["duplicate_rows"]
    for y in (again.round(1), np.log((100 * np.exp(again)).round(-1)), again.clip(0)):
        assert "duplicate_rows" not in codes(gm.fit(SPACE, table, y, fixed=held))


def test_an_offset_that_was_not_logged():
    minutes, options = np.linspace(50, 300, 120), {"likelihood": "poisson", "fixed": HELD | {"variance": 0.3}}
    with pytest.raises(ValueError, match="from 50 to 300, a spread of 250.*`exposure`"):
        gm.fit(SPACE, TABLE, "count", offset=minutes, **options)
    assert "unlogged_offset" in codes(gm.fit(SPACE, TABLE, "count", offset=minutes / 20, **options))
    areas = np.geomspace(1e-3, 1e7, 120)
    counts = np.random.default_rng(0).poisson(areas)
    no_effort = np.where(TABLE["count"] == 0, -700.0, 0.0)
    for y, offset in ((counts, np.log(areas) + 10), (TABLE["count"], no_effort)):
        assert "unlogged_offset" not in codes(gm.fit(SPACE, TABLE, y, offset=offset, **options))


def test_a_field_that_acts_as_noise_shows_its_variance_on_the_mesh():
    fit = gm.fit(SPACE, TABLE, "value", fixed={"nu": 0.02, "kappa": 3, "variance": 26, "noise": 0.1})
    assert codes(fit) == ["field_as_noise"] and '"nu": 1' in fit.notes[0].message
    (shown,) = [line.split()[-1] for line in fit.summary().splitlines() if line.startswith("variance on the mesh")]
    draws = gm.ManifoldPrior(MESH, fit.density).double().sample((2000,))
    assert float(shown) == pytest.approx(26 * draws.var(0).median().item(), rel=0.15) and float(shown) < 5
    assert "on the mesh" not in gm.fit(SPACE, TABLE, "value", fixed=HELD).summary()


def test_a_creek_has_an_uneven_variance_and_a_margin_has_none():
    creek = gm.meshes.inside(shapely.box(0, 0, 1, 1) | shapely.box(1, 0.48, 2, 0.52), edge=0.1)
    held = HELD | {"variance": 1, "noise": 0.1}
    fit = gm.fit({"space": gm.Term(creek, AT)}, TABLE, "value", fixed=held)
    (note,) = [note for note in fit.notes if note.code == "uneven_variance"]
    largest = gm.ManifoldPrior(creek, fit.density).double().variance.max().item()
    assert note.term == "space" and 'normalize="local"' in note.message
    assert float(note.message.split(" times")[0].split()[-1]) == pytest.approx(largest, rel=0.1)
    for term in (gm.Term(creek, AT, normalize="local"), gm.Term(gm.meshes.around(TABLE[AT], edge=0.1), AT)):
        assert "uneven_variance" not in codes(gm.fit(term, TABLE, "value", fixed=held))


def test_all_that_a_fit_warns_of_is_in_its_notes_once(tmp_path):
    table = TABLE.assign(gear=TABLE.gear.replace("pot", "net "), value=TABLE.value.mask(TABLE.index == 7))
    options = {"covariates": ["gear"], "offset": (0 * table.x)[::-1], "fixed": HELD}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = gm.fit(SPACE, table, "value", **options)
    assert codes(fit) == ["row_order", "missing_rows", "doubtful_labels"]
    assert [each.message for each in caught] == fit.notes and {each.filename for each in caught} == {__file__}
    fit.save(tmp_path / "fit")
    assert gm.load(tmp_path / "fit").notes == fit.notes
    with pytest.warns(gm.FitWarning) as caught, pytest.raises(ValueError, match="`fixed` names"):
        gm.fit(SPACE, table, "value", **options | {"fixed": {"nothing": 1}})
    assert [each.message for each in caught] == fit.notes


def test_a_fit_does_not_take_the_warnings_of_another_thread():
    notes, other = [], threading.Thread(target=warn, args=["From elsewhere."])
    with pytest.warns(UserWarning, match="From elsewhere"), collecting(notes):
        other.start()
        other.join()
        warn("From here.")
    assert notes == [gm.FitWarning("From here.")]


def test_a_smooth_may_be_straight_but_needs_enough_knots():
    noise = np.random.default_rng(0).normal(0, 0.1, 120)
    assert not gm.fit(gm.Smooth("x"), TABLE, TABLE.x + noise).notes
    assert "few_knots" in codes(gm.fit(gm.Smooth("x", knots=5), TABLE, np.sin(25 * TABLE.x) + noise))
