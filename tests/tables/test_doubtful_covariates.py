"""Covariates whose type leaves their meaning in doubt are read in the likelier way, and never wrongly in silence."""

import numpy as np
import pandas as pd
import pytest

from gpmanifold._tables.encoding import Encoding

pytestmark = pytest.mark.filterwarnings("error")


def beside_a_row_that_is_left_out(texts):
    rows = np.arange(len(texts) + 1) < len(texts)
    return Encoding.learn({"c": np.array([*texts, "-"], object)}, numeric_text=False, rows=rows).names


def test_a_mark_in_a_row_that_is_left_out():
    assert beside_a_row_that_is_left_out(["01", "02", "10"]) == ["c[02]", "c[10]"]
    assert beside_a_row_that_is_left_out(["1.50", "2.0", "10"]) == ["c"]
    with pytest.warns(UserWarning, match="one slope"):
        assert beside_a_row_that_is_left_out(["1", "2", "10"]) == ["c"]


def test_whole_numbers_as_text_warn_if_each_has_few_rows():
    with pytest.warns(UserWarning, match="each of them gets a coefficient"):
        Encoding.learn({"depth": np.repeat(np.arange(40), 3).astype(str)}, numeric_text=False)
    assert (
        len(Encoding.learn({"year": np.repeat(np.arange(1990, 2020), 50).astype(str)}, numeric_text=False).names) == 29
    )


def test_numbers_in_place_of_durations_warn():
    soak = pd.DataFrame({"soak": pd.to_timedelta([12, 24, 48], "h")})
    encoding = Encoding.rebuild(Encoding.learn(soak, numeric_text=False).describe())
    assert encoding.matrix(soak, 3)[:, 0].tolist() == [0.5, 1, 2]
    with pytest.warns(UserWarning, match="held durations.*taken as days"):
        assert encoding.matrix({"soak": [0.5]}, 1).item() == 0.5
