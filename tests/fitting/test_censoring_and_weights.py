"""Rows that are censored, weighted or empty, in a fit and in its scores."""

import numpy as np
import pandas as pd
import pytest
import torch
from models import COARSE, survey
from scipy import stats
from several import Several, Stated

import gpmanifold as gm

pytestmark = pytest.mark.filterwarnings("ignore::gpmanifold.FitWarning")
TERM = gm.Term(COARSE, ["east", "north"])


def simulated(likelihood, count=300):
    model = Several({"field": {"mesh": COARSE}}, {"y": Stated(likelihood, ["field"])})
    return model.simulate(survey(count), model.truth(1.0), np.random.default_rng(0))


def fitted(table, y="y", **options):
    return gm.fit(TERM, table, y, covariates=["depth"], offset="shift", fixed={"beta": 1}, **options)


@pytest.mark.parametrize("likelihood", ["gaussian", "negative_binomial"])
def test_a_whole_weight_repeats_a_row(likelihood):
    table = simulated(likelihood, 150).assign(weight=np.arange(150) % 4, known=np.linspace(0, 0.05, 150))
    options = {"likelihood": likelihood} | ({"known_noise": "known"} if likelihood == "gaussian" else {})
    weighted = fitted(table, weights="weight", **options)
    repeated = fitted(table.loc[table.index.repeat(table.weight)], **options)
    assert weighted.log_likelihood == pytest.approx(repeated.log_likelihood, abs=1e-3)
    assert weighted.parameters == pytest.approx(repeated.parameters, rel=0.01)
    assert weighted.standard_errors == pytest.approx(repeated.standard_errors, rel=0.1)
    first, second = (fit.predict(table[:5]) for fit in (weighted, repeated))
    assert torch.allclose(first.mean, second.mean, atol=2e-3) and torch.allclose(first.stddev, second.stddev, rtol=0.01)


def test_rows_that_say_nothing_do_not_set_the_scales():
    table = simulated("gaussian", 150)
    is_odd, expected = table.index < 10, fitted(table[10:])
    for options in ({"censored": -1 * is_odd}, {"weights": np.where(is_odd, 1e-20, 1)}):
        fit = fitted(table, table.y.mask(is_odd, 1e6), **options)
        assert fit.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-3)


def test_scores_of_censored_rows_use_their_tails():
    table = simulated("gaussian")
    low, high = table.y.quantile([0.3, 0.9])
    sides, limited = 1 * (table.y > high) - 1 * (table.y < low), table.y.clip(low, high)
    left_out = fitted(table, limited, censored=sides).leave_one_out()
    normal = stats.norm(left_out.mean, left_out.stddev)
    logs = np.select([sides < 0, sides > 0], [normal.logcdf(low), normal.logsf(high)], normal.logpdf(limited))
    assert left_out.log_score(limited) == pytest.approx(-logs.mean())
    assert left_out.log_score(table.y) == pytest.approx(-normal.logpdf(table.y).mean())  # The true values are exact.
    assert stats.kstest(left_out.quantile_residuals(limited), "norm").pvalue > 0.05
    for name in ("rmse", "crps", "coverage"):
        with pytest.warns(UserWarning, match=f"limit in 120 censored rows, which `{name}` leaves out"):
            score = getattr(left_out, name)(limited)
        assert score == getattr(left_out, name)(limited.where(sides == 0))


def test_the_tail_of_a_censored_count_holds_its_limit():
    table = simulated("poisson")
    fit = fitted(table, table.y.clip(upper=4), censored=1 * (table.y >= 4), likelihood="poisson", exposure="area")
    left_out, many = fit.leave_one_out(), table.y >= 4
    expected = -left_out.exceedance(3)[many.to_numpy().copy()].log().mean().item()
    assert left_out.log_score(pd.Series(4, table.index).where(many)) == pytest.approx(expected)
    assert stats.kstest(left_out.quantile_residuals(table.y.clip(upper=4)), "norm").pvalue > 0.05


def test_rows_without_exposure_are_left_out_of_the_scores():
    table = simulated("poisson", 100)
    table.loc[[3, 50], ["area", "y"]] = 0
    scores = [
        fitted(each, likelihood="poisson", exposure="area").leave_one_out().log_score(each.y)
        for each in (table, table[table.area > 0])
    ]
    assert scores[0] == pytest.approx(scores[1])
