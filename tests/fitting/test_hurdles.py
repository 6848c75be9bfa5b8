"""A hurdle as one observation: its parts, its predictions, leave-one-out and simulation."""

import math

import numpy as np
import pytest
import torch
from gpytorch.priors import LogNormalPrior, NormalPrior, UniformPrior
from models import COARSE, FINE, survey
from several import Several, Stated

import gpmanifold as gm
from gpmanifold._fitting.search import pilot, run

pytestmark = pytest.mark.filterwarnings("ignore::gpmanifold.FitWarning")
AT = ["east", "north"]


def simulated(positive, kind, count=200, mesh=COARSE):
    model = Several({"stock": {"mesh": mesh}}, {"kg": Stated(positive, ["stock"], hurdle=kind)})
    return model, model.simulate(survey(count), model.truth(1.0, loadings=[0.8]), np.random.default_rng(2))


@pytest.fixture(scope="module")
def shared():
    model, table = simulated("lognormal", "shared")
    return model, table, model.fit(table, fixed={"beta": 1})


def test_a_hurdle_is_its_two_parts_fitted_apart(tmp_path):
    table, options = simulated("gamma", "copies")[1], {"covariates": ["depth"], "fixed": {"beta": 1}}
    term, grid = gm.Term(COARSE, AT), survey(10, 1)
    whole = gm.fit(term, table, "kg", likelihood=gm.Hurdle("gamma"), exposure="area", **options)
    parts = {
        "presence": gm.fit(term, table, table.kg > 0, likelihood="binomial", **options),
        "positive": gm.fit(term, table[table.kg > 0], "kg", likelihood="gamma", exposure="area", **options),
    }
    assert whole.log_likelihood == pytest.approx(sum(each.log_likelihood for each in parts.values()), abs=1e-3)
    assert whole.aic == pytest.approx(sum(each.aic for each in parts.values()), abs=2e-3)
    for prefix, part in parts.items():
        for name, error in part.standard_errors.items():
            assert whole.parameters[f"{prefix}.{name}"] == pytest.approx(part.parameters[name], abs=0.05 * error)
            assert whole.standard_errors[f"{prefix}.{name}"] == pytest.approx(error, rel=0.05)
        assert torch.allclose(whole.predict(grid, response=prefix).mean, part.predict(grid).mean, atol=0.01)
        assert torch.allclose(whole.leave_one_out(response=prefix).mean, part.leave_one_out().mean, rtol=0.01)
    chance, amount = (part.predict(grid, scale="response").mean for part in parts.values())
    whole.save(tmp_path / "fit")
    assert torch.allclose(gm.load(tmp_path / "fit").predict(grid, scale="response").mean, chance * amount, rtol=0.01)
    with pytest.raises(ValueError, match="two linear predictors"):
        whole.predict(grid)

    scores = [
        part.leave_one_out().log_score(y)
        for part, y in zip(parts.values(), (table.kg > 0, table.kg[table.kg > 0]), strict=True)
    ]
    expected = scores[0] + (table.kg > 0).mean() * scores[1]
    assert whole.leave_one_out().log_score(table.kg) == pytest.approx(expected, abs=2e-3)


def test_predictions_allow_for_the_correlation_of_the_parts(shared):
    fit, grid = shared[2], survey(4, 1)
    draws = fit.sample(grid, 30_000, response=["presence", "positive"])
    means = draws["presence"].sigmoid() * draws["positive"].exp() * torch.tensor(grid.area.to_numpy())
    predicted = fit.predict(grid, scale="response")
    assert torch.allclose(predicted.mean, means.mean(0), rtol=0.01)
    assert torch.allclose(predicted.stddev, means.std(0), rtol=0.03)
    assert torch.allclose(predicted.quantile(0.9), means.quantile(0.9, 0), rtol=0.015)
    level = predicted.mean.median().item()
    chances = fit.excursion(grid, level, scale="response")
    assert chances.max().item() == pytest.approx(predicted.exceedance(level).max().item(), abs=0.02)
    trend = fit.predict(grid.drop(columns=AT), scale="response", without=["stock"])
    assert trend.mean.isfinite().all() and not torch.allclose(trend.mean, predicted.mean, rtol=0.05)


def test_leave_one_out_takes_both_parts_of_a_row_out(shared):
    model, table, fit = shared
    held = {name: fit.parameters[name] for name in [*fit.standard_errors, "stock.beta"]}
    left_out, seen = fit.leave_one_out(), fit.predict(table, scale="response", noise=True)
    changes = (left_out.mean / seen.mean).log().abs().numpy()
    for rows in (table.kg > 0, table.kg == 0):
        row = np.argmax(changes * rows.to_numpy())
        others = model.fit(table.drop(index=row), fixed=held)
        expected = others.predict(table[row : row + 1], scale="response", noise=True)
        assert abs(math.log(left_out.mean[row] / expected.mean)) < 0.15 * changes[row]
        assert left_out.stddev[row].item() == pytest.approx(expected.stddev.item(), rel=0.03)
    assert left_out.quantile_residuals(table.kg).std().item() == pytest.approx(1, abs=0.12)


def test_simulation_the_posterior_and_plots(shared):
    pytest.importorskip("arviz")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    model, table, fit = shared
    new = fit.simulate(300)
    assert (new == 0).double().mean().item() == pytest.approx((table.kg == 0).mean(), abs=0.02)
    assert new.mean().item() == pytest.approx(table.kg.mean(), rel=0.1)
    assert len(gm.plot.residuals(fit)[0].collections[-1].get_offsets()) == len(table)
    held = {
        name: value for name, value in fit.parameters.items() if name.endswith(("beta", "kappa", "variance", "noise"))
    }
    posterior = model.fit(table, fixed=held).posterior(draws=100, max_evaluations=15)
    exported = posterior.to_arviz()
    assert exported["observed_data"]["kg"].values.tolist() == table.kg.tolist()
    # Given the predictors, the data are a little more likely than they are when left out.
    assert 0 < exported["log_likelihood"]["kg"].values.mean() + fit.leave_one_out().log_score(table.kg) < 0.2
    assert len(gm.plot.posterior(posterior)) == 1
    pyplot.close("all")


def test_counts_with_limits_and_without_exposure():
    table = simulated("poisson", "copies")[1].assign(side=0)
    zeros, counts = table.index[table.kg == 0], table.index[table.kg > 0]
    table.loc[zeros[0], "area"], table.loc[zeros[1], "side"] = 0, 1  # Neither row says anything.
    table.loc[counts[:5], ["kg", "side"]] = 1  # These say only that there were some.
    hurdle = gm.Hurdle("poisson", terms={"presence": [], "positive": ["stock"]})
    options = {"likelihood": hurdle, "exposure": "area", "censored": "side", "fixed": {"beta": 1}, "intercept": False}
    fit, same = (
        gm.fit({"stock": gm.Term(COARSE, AT)}, each, "kg", **options) for each in (table, table.drop(zeros[:2]))
    )
    assert fit.log_likelihood == pytest.approx(same.log_likelihood, abs=1e-6)
    left_out = fit.leave_one_out()
    assert len(left_out.mean) == 198 and left_out.mean.isfinite().all()
    # With no terms and no coefficients, the chance of presence is one half.
    assert left_out.log_score(table.kg.where(table.index.isin(counts[:5]))) == pytest.approx(math.log(2))
    assert not fit.sample(table[:3], 2, scale="response", exposure=0).any()


def test_priors_reach_each_part_on_a_bare_mesh():
    table = simulated("gamma", "copies")[1]
    priors = {
        "range": UniformPrior(0.9, 1.2),
        "shape": LogNormalPrior(0.0, 0.05),
        "coefficients": NormalPrior(1.0, 0.1),
    }
    options = {"fixed": {"beta": 1}, "priors": priors}
    whole = gm.fit(COARSE, table[AT], table.kg, likelihood=gm.Hurdle("gamma"), **options)
    part = gm.fit(COARSE, table[AT][table.kg > 0], table.kg[table.kg > 0], likelihood="gamma", **options)
    assert 0.9 <= whole.parameters["presence.range"] <= 1.2
    assert {name: whole.parameters[f"positive.{name}"] for name in part.parameters} == pytest.approx(part.parameters)
    assert whole.coefficients[1].item() == pytest.approx(part.coefficients.item())


def test_parts_that_share_a_field_start_from_cutouts(monkeypatch):
    (model, table), found = simulated("gamma", "shared", 400, FINE), []
    plain = model.fit(table, fixed={"beta": 1, "kappa": 6})
    for name, value in {"LEAST_VERTICES": 0, "LEAST_OBSERVATIONS": 50, "_SHARE": 0.7, "_RIM": 1}.items():
        monkeypatch.setattr(pilot, name, value)
    monkeypatch.setattr(run, "pilot_estimates", lambda *given: found.append(pilot.pilot_estimates(*given)) or found[-1])
    started = model.fit(table, fixed={"beta": 1, "kappa": 6})
    assert found[0] is not None and started.log_likelihood == pytest.approx(plain.log_likelihood, abs=2e-3)
