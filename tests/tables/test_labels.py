"""A label is the same label in any type, and two labels never become one in silence."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest

from gpmanifold._tables.levels import Levels

pytestmark = pytest.mark.filterwarnings("error")
DAYS = [datetime.date(2020, 1, 2), datetime.date(2020, 1, 1)]
THIRDS = np.array([2020 + 2 / 3, 2020 + 1 / 3])


@pytest.mark.parametrize(
    "one, other",
    [
        ([3, 2], ["3", "2"]),
        ([3, 2], ["3.0", "2.0"]),
        (["3", "2"], ["3.0", "2.0"]),
        ([3.0, 2.0], ["03", "02"]),
        ([2**60 + 1, 2**60], [str(2**60 + 1), str(2**60)]),
        ([0.2, 0.1], np.float32([0.2, 0.1])),
        (["0.2", "0.1"], np.float32([0.2, 0.1])),
        (THIRDS, THIRDS.astype(np.float32)),
        (THIRDS, [f"{value:.15g}" for value in THIRDS]),
        ([True, False], ["TRUE", "FALSE"]),
        (["True", "False"], ["true", "false"]),
        (DAYS, ["2020-01-02", "2020-01-01"]),
        (pd.PeriodIndex(["2020-02", "2020-01"], freq="M"), ["2020-02", "2020-01"]),
        (["2020-01-02T00:00:00.000", "2020-01-01T00:00:00.000"], ["2020-01-02", "2020-01-01"]),
        (pd.to_datetime(DAYS).tz_localize("Asia/Tokyo"), ["2020-01-02 00:00:00+09:00", "2019-12-31T15:00:00Z"]),
    ],
)
def test_the_same_labels_in_another_type(one, other):
    for fitted, given in ((one, other), (other, one)):
        levels = Levels.rebuild(json.loads(json.dumps(Levels.of(fitted, "g").describe())))
        assert levels.codes(given, "g").tolist() == [1, 0]
        assert levels.union(Levels.of(given)) == levels and levels.shared(Levels.of(given)) == levels.names


@pytest.mark.parametrize(
    "fitted, new",
    [(2459000.5, 2459000.6), (2459000.25, 2459000.3), (10**8 + 1, 10**8), (0.1, 0.100000001), (1, 1.00000001)],
)
def test_close_labels_stay_apart(fitted, new):
    assert Levels.of([fitted]).codes([new], "g").tolist() == [-1]


def test_two_spellings_of_a_number_never_merge():
    levels = Levels.of(["01", "1", "1.1", "1.10"], "g")
    assert levels.codes(["1.10", "1", "01"], "g").tolist() == [3, 1, 0]
    assert Levels.of(["1"]).codes(["1", "01"], "g").tolist() == [0, -1]
    with pytest.raises(ValueError, match=r"`g` has 1, which could be any of the levels \['01', '1'\]"):
        levels.codes([1], "g")
    with pytest.raises(ValueError, match="`g` has both '01' and '1'"):
        Levels.of([1]).codes(["01", "1"], "g")
    with pytest.raises(ValueError, match="both '01' and '1'"):
        Levels.of([1]).union(levels)
    with pytest.warns(UserWarning, match="'01' and '1'.*kept apart"):
        assert Levels.of(["01"]).codes(["1"], "g").tolist() == [-1]


@pytest.mark.parametrize(
    "one, other",
    [
        ("B3", "B3 "),
        ("B3", "b3"),
        ("B3", "B3\0"),
        ("B 3", "B\xa03"),
        ("B3", "\ufeffB3"),
        ("\xe9", "e\u0301"),
        (3, "3 "),
    ],
)
def test_labels_that_look_alike_are_kept_apart_with_a_warning(one, other):
    with pytest.warns(UserWarning, match="kept apart") as caught:
        assert len(Levels.of([one, other], "g")) == 2
    assert len(caught) == 1 and ascii(other) in str(caught[0].message)
    if isinstance(one, str):
        with pytest.warns(UserWarning, match="kept apart"):
            assert Levels.of([one]).codes([other], "g").tolist() == [-1]


def test_labels_that_plainly_differ_raise_no_warning():
    assert len(Levels.of(["1 12", "11 2", "A", "\xc5"], "g")) == 4
    assert Levels.of(DAYS).codes(["2021-01-01", "new"], "g").tolist() == [-1, -1]


@pytest.mark.parametrize(
    "one, other",
    [
        (DAYS, ["01/02/2020"]),
        (DAYS, [43831]),
        ([1.5], ["1,5"]),
        ([True], ["T"]),
        (pd.to_timedelta([1], "D"), ["1 days"]),
    ],
)
def test_labels_in_a_form_that_is_not_read_raise_a_warning(one, other):
    for fitted, given in ((one, other), (other, one)):
        with pytest.warns(UserWarning, match="count as new"):
            assert (Levels.of(fitted).codes(given, "g") == -1).all()


def test_rows_outside_the_mask_may_hold_anything():
    labels, rows = ["b", None, "a", "B "], np.array([True, False, True, False])
    assert Levels.of(labels, "g", rows=rows).codes(labels, "g", rows=rows).tolist() == [1, -1, 0, -1]


def test_a_rounded_fraction_is_not_new_in_silence():
    months = 2010 + np.arange(12) / 12
    with pytest.warns(UserWarning, match="2010.0834, which counts as a new label"):
        assert Levels.of(months).codes([2010.0834, 2010.5], "g").tolist() == [-1, 6]
    assert Levels.of(months).codes([2011.0834, 2010.09], "g").tolist() == [-1, -1]


def test_a_time_of_day_is_the_same_label_as_its_text():
    levels = Levels.of(np.array([datetime.time(6), datetime.time(12, 30)], object))
    assert levels.codes(["12:30:00.000000000", "06:00", "07:00"], "g").tolist() == [1, 0, -1]
