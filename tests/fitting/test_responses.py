"""Several responses that share terms: their numbers, the signs of their loadings, their results and their mistakes."""

import numpy as np
import pytest
import torch
from gpytorch.priors import NormalPrior, UniformPrior
from models import COARSE, FINE, survey
from several import Several, Stated

import gpmanifold as gm

pytestmark = pytest.mark.filterwarnings("ignore::gpmanifold.FitWarning")
AT = ["east", "north"]


def apart(table, names):
    """Each row observes one of the responses, in turn."""
    turn = np.arange(len(table)) % len(names)
    return table.assign(**{name: table[name].where(turn == place) for place, name in enumerate(names)})


@pytest.mark.parametrize("solver", ["dense", "iterative"])
def test_three_gaussian_responses_on_two_fields(solver):
    terms = {"wide": {"mesh": COARSE}, "narrow": {"mesh": FINE}}
    having = {"a": ["wide"], "b": ["wide", "narrow"], "c": ["wide", "narrow"]}
    model = Several(terms, {name: Stated("gaussian", own) for name, own in having.items()})
    truth = model.truth(0.8) | {"wide.kappa": 4.0, "wide.beta": 1.3, "narrow.kappa": 10.0}
    table = apart(model.simulate(survey(360), truth, np.random.default_rng(0)), "abc")
    fit = model.fit(table, solver=solver, fixed={"wide.beta": 1.3, "narrow.beta": 0.8})
    parameters, error, is_exact = fit.parameters, fit.log_likelihood_error, solver == "dense"
    best = model.mode(table, parameters, fit.coefficients)
    assert fit.converged and fit.log_likelihood == pytest.approx(best.log_likelihood, abs=3 * error + 1e-3)
    for name in ("b.wide.loading", "c.wide.loading", "c.narrow.loading"):
        step = 0.5 * fit.standard_errors[name]
        assert abs(parameters[name] - truth[name]) < 6 * step and parameters[name] * truth[name] > 0
        for moved in (parameters | {name: parameters[name] + sign * step} for sign in (-1, 1)):
            assert model.mode(table, moved, fit.coefficients, near=best.eta)[0] < best.log_likelihood

    targets = survey(12, 1)
    mean, covariance = model.posterior(table, parameters, best, [(part, targets) for part in model.parts])
    spread, predicted = np.sqrt(covariance.diagonal()), [fit.predict(targets, response=name) for name in "abc"]
    assert np.abs((np.concatenate([each.mean for each in predicted]) - mean) / spread).max() < 0.005
    stddevs = np.concatenate([each.stddev for each in predicted])
    assert stddevs == pytest.approx(spread, rel=0.002 if is_exact else 0.03)
    draws = fit.sample(targets, 3000, response=["a", "b", "c"])
    standardised = (np.hstack([draws[name] for name in "abc"]) - mean) / spread
    correlation = covariance / np.outer(spread, spread)
    assert np.abs(standardised.T @ standardised / 3000 - correlation).max() < 0.09
    assert np.abs(correlation[:12, 12:].diagonal()).max() > 0.15  # So independent draws would fail.

    others = table.assign(b=table.b.where(table.index != 1))
    without = model.mode(others, parameters, fit.coefficients)
    (mean,), ((variance,),) = model.posterior(others, parameters, without, [(model.parts[1], table[1:2])])
    left_out = fit.leave_one_out(response="b")
    assert left_out.mean[0].item() == pytest.approx(mean, abs=1e-3 if is_exact else 0.03)
    assert left_out.variance[0].item() == pytest.approx(
        variance + parameters["b.noise"], rel=0.002 if is_exact else 0.05
    )


def few_and_many(seed, few, many, strength=1.0, mesh=FINE):
    """The response "few" sees a field times `strength`, and "many" sees it times −2 at other places."""
    rng, is_few = np.random.default_rng(seed), np.arange(few + many) < few
    torch.manual_seed(seed)
    field, at = gm.ManifoldPrior(mesh, gm.Matern(10.0, 1.0)).double().sample(), rng.random((few + many, 2))
    signal, noise = (mesh.projector(at) @ field).numpy(), rng.normal(0, 0.5, len(at))
    columns = {"few": np.where(is_few, strength * signal + noise, np.nan)}
    return columns | {"many": np.where(is_few, np.nan, noise - 2 * signal), "at": at}, field


def fit_in_order(table, *names, mesh=FINE, **options):
    responses = {name: gm.Response(name, likelihood="poisson" if name == "counts" else "gaussian") for name in names}
    return gm.fit(gm.Term(mesh, "at"), table, responses, **{"fixed": {"beta": 1}} | options)


def test_fifty_places_are_helped_by_two_thousand():
    mesh = gm.meshes.rectangle(20)
    table, field = few_and_many(0, 50, 2000, mesh=mesh)
    alone, helped = (fit_in_order(table, *names, mesh=mesh) for names in (["few"], ["few", "many"]))
    alone, helped = (fit.predict({"at": mesh.vertices}, response="few") for fit in (alone, helped))
    assert helped.rmse(field) < 0.5 * alone.rmse(field) and helped.coverage(field) > 0.9


@pytest.mark.parametrize("seed, strength", [(0, 1.0), (1, -0.3), (2, 0.15), (3, 0.0)])
def test_the_order_of_the_responses_does_not_change_the_maximum(seed, strength):
    table = few_and_many(seed, 25, 400, strength)[0]
    poor_first, rich_first = fit_in_order(table, "few", "many"), fit_in_order(table, "many", "few")
    assert poor_first.converged and poor_first.log_likelihood == pytest.approx(rich_first.log_likelihood, abs=0.01)
    assert 1 / poor_first.loading == pytest.approx(
        rich_first.loading, abs=0.2 * rich_first.standard_errors["few.loading"]
    )


def test_a_search_that_starts_with_the_wrong_sign_changes_it(monkeypatch):
    table = few_and_many(0, 25, 400)[0]
    right = fit_in_order(table, "few", "many")
    monkeypatch.setattr("gpmanifold._fitting.search.loadings._START", -0.5)
    assert fit_in_order(table, "few", "many").loading == pytest.approx(right.loading, rel=0.02)


def test_a_loading_leaves_zero_where_the_responses_share_no_group():
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(60), 5)
    y = rng.normal(size=60)[groups] * np.where(groups < 30, 1, 3) + rng.normal(0, 0.3, 300)
    table = {"group": groups, "a": np.where(groups < 30, y, np.nan), "b": np.where(groups < 30, np.nan, y)}
    both = gm.fit(gm.Groups("group"), table, {name: gm.Response(name) for name in "ab"})
    apart = [gm.fit(gm.Groups("group"), table, name) for name in "ab"]
    assert both.log_likelihood == pytest.approx(sum(each.log_likelihood for each in apart), abs=1e-3)
    assert both.loading**2 == pytest.approx(apart[1].variance / apart[0].variance, rel=0.02)


@pytest.mark.parametrize("first, reml", [("few", False), ("counts", False), ("counts", True)])
def test_the_units_of_a_response_change_nothing_else(first, reml):
    table = few_and_many(0, 100, 200)[0]
    table["counts"] = np.where(np.isnan(table["few"]), np.nan, np.exp(table["few"]).round())
    results = []
    for unit in (1, 1e-9, 1e9):
        fit = fit_in_order(table | {"many": unit * table["many"]}, first, "many", reml=reml)
        own, other = (fit.predict({"at": table["at"][:3]}, response=name) for name in (first, "many"))
        errors = fit.coefficient_errors / torch.tensor([1, unit])
        moments = torch.cat([own.mean, own.stddev, other.mean / unit, other.stddev / unit, errors])
        results.append([fit.log_likelihood + (200 - reml) * np.log(unit), fit.loading / unit, *moments.tolist()])
    assert np.abs(np.array(results[1:]) - results[0]).max() < 0.01


MIXED = Several(
    {"stock": {"mesh": COARSE}, "boats": {"at": "boat"}},
    {"seen": Stated("binomial", ["stock"], "probit"), "fish/hour": Stated("poisson", ["stock", "boats"])},
)


@pytest.fixture(scope="module")
def mixed():
    table = MIXED.simulate(survey(240, boats=10), MIXED.truth(1.0), np.random.default_rng(2))
    table = apart(table, list(MIXED.responses))
    # A row needs only the columns of its own response.
    table.loc[table.seen.notna(), ["boat", "area"]] = None
    table.loc[table.seen.isna(), "trials"] = None
    return table, MIXED.fit(table, fixed={"beta": 1})


def test_standard_errors_are_those_of_the_dense_curvature(mixed):
    table, fit = mixed
    names, near = list(fit.standard_errors), MIXED.mode(table, fit.parameters, fit.coefficients).eta
    assert names == ["stock.kappa", "stock.variance", "boats.variance", "fish/hour.stock.loading"]
    assert fit.coefficient_names == ["seen.intercept", "seen.depth", "fish/hour.intercept", "fish/hour.depth"]
    errors = np.array([*fit.standard_errors.values(), *fit.coefficient_errors])

    def at(step):
        moved = {name: fit.parameters[name] + own for name, own in zip(names, step * errors, strict=False)}
        return MIXED.mode(table, fit.parameters | moved, fit.coefficients.numpy() + (step * errors)[4:], near=near)[0]

    steps, top = 0.05 * np.eye(8), at(np.zeros(8))
    falls = np.zeros((8, 8))
    for i, j in zip(*np.triu_indices(8), strict=True):
        step = (steps[i] + steps[j]) / (1 + (i == j))
        falls[i, j] = falls[j, i] = (2 * top - at(step) - at(-step)) / 0.05**2
    information = (falls - np.add.outer(falls.diagonal(), falls.diagonal())) / 2
    np.fill_diagonal(information, falls.diagonal())
    assert np.sqrt(np.linalg.inv(information).diagonal()) == pytest.approx(np.ones(8), abs=0.03)


def test_results_for_one_response_or_a_list(mixed):
    (table, fit), grid, catch = mixed, survey(20, 1, boats=10), "fish/hour"
    whole, boats = fit.predict(grid, response=catch), fit.predict(grid, response=catch, terms=["boats"])
    without = fit.predict(grid.drop(columns="boat"), response=catch, without=["boats"])
    assert torch.allclose(whole.mean, without.mean + boats.mean)
    stock = [fit.predict(grid, response=name, terms="stock").mean for name in ("seen", catch)]
    assert torch.allclose(stock[1], fit.loading * stock[0])

    bare = grid.drop(columns=["area", "trials"])
    draws = fit.sample(bare, 2000, response=["seen", catch], scale="response", exposure=3.0, trials=2)
    for name, size in (("seen", {"trials": 2}), (catch, {"exposure": 3.0})):
        expected = fit.predict(bare, response=name, scale="response", **size)
        assert ((draws[name].mean(0) - expected.mean) / expected.stddev).abs().max() < 0.1
    level = whole.mean.median().item()
    chances = fit.excursion(grid, level, response=catch)
    assert chances.max().item() == pytest.approx(whole.exceedance(level).max().item(), abs=0.02)

    for name, new in fit.simulate(200, response=["seen", catch]).items():
        assert new.shape == (200, 120) and new.mean().item() == pytest.approx(table[name].mean(), rel=0.05)
        assert fit.leave_one_out(response=name).quantile_residuals(table[name]).std() == pytest.approx(1, abs=0.2)
    assert set(fit.check_mesh()) == {"log_likelihood", *fit.standard_errors}


def test_the_posterior_and_its_export(mixed):
    pytest.importorskip("arviz")
    table, name = mixed[0], "fish/hour.stock.loading"
    fit = MIXED.fit(table, fixed={"beta": 1, "kappa": 6, "variance": 0.5})
    posterior = fit.posterior(draws=200, max_evaluations=20)
    assert posterior.parameters[name].median().item() == pytest.approx(fit.loading, abs=fit.standard_errors[name] / 2)
    assert posterior.parameters[name].std().item() == pytest.approx(fit.standard_errors[name], rel=0.4)
    exported = posterior.to_arviz()
    assert "fish_hour.stock.loading" in exported["posterior"]
    for group in ("observed_data", "posterior_predictive"):
        assert [exported[group][name].dtype for name in ("seen", "fish_hour")] == [np.int64] * 2
    assert exported["observed_data"]["fish_hour"].values.tolist() == table["fish/hour"].dropna().tolist()
    assert exported["log_likelihood"]["seen"].shape == (1, 200, 120)


def test_a_loading_can_be_held_or_given_a_prior():
    table = few_and_many(0, 60, 200)[0]
    free, held = fit_in_order(table, "few", "many"), fit_in_order(table, "few", "many", fixed={"beta": 1, "loading": 0})
    assert held.loading == 0 and "many.loading" not in held.standard_errors
    near = fit_in_order(table, "few", "many", priors={"many.loading": NormalPrior(-1.0, 0.01)})
    bounded = fit_in_order(table, "few", "many", priors={"loading": UniformPrior(-1.2, -0.2)})
    assert free.loading < -1.5 and (near.loading, bounded.loading) == pytest.approx((-1, -1.2), abs=0.02)


def test_mistakes_in_asking(mixed):
    fit, grid = mixed[1], survey(5, 1)
    for call, message in [
        (lambda: fit.predict(grid), r"`response` must name one of .*\['seen', 'fish/hour'\]"),
        (fit.leave_one_out, "`response` must name"),
        (lambda: fit.simulate(2, response="kg"), "not 'kg'"),
        (lambda: fit.predict(grid, response=["seen"]), "one name here"),
        (lambda: fit.sample(grid, 2, response=["seen", "seen"]), "different names"),
        (lambda: fit.predict(grid, response="seen", terms=["boats"]), r"this response's terms are \['stock'\]"),
        (lambda: fit.predict(grid, response="seen", exposure=2), "needs a log link"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


TABLE = survey(40).assign(y=np.arange(40.0) % 7, none=np.nan, ones=1.0, share=np.linspace(0, 0.9, 40))


@pytest.mark.parametrize(
    "y, options, message",
    [
        ({"a": gm.Response("y"), "b": gm.Response("none")}, {}, "response 'b': `y` has 0 values"),
        ({"a": gm.Response("y"), "b": gm.Response("ones")}, {}, "'b' is constant"),
        ({"a": gm.Response("y"), "field": gm.Response("depth")}, {}, "both a response and a term"),
        ({"a": gm.Response("y", terms=["feld"])}, {}, r"names \['feld'\], but the terms are \['field'\]"),
        ({"a": gm.Response("y", terms=[])}, {}, "No response has the terms"),
        ({"a": gm.Response("y")}, {"likelihood": "poisson"}, "`likelihood` belongs to each"),
        ({"a": gm.Response("y")}, {"covariates": TABLE[["depth"]]}, "`covariates` belongs to each"),
        ({"a.b": gm.Response("y")}, {}, "without a dot"),
        ({"a": "y"}, {}, "must be a Response"),
        ([gm.Response("y")], {}, "need names"),
        ({"a": gm.Response("y"), "b": gm.Response("depth")}, {"fixed": {"a.field.loading": 1}}, "b.field.loading"),
        ({"a": gm.Response("y", likelihood="poisson"), "b": gm.Response("depth")}, {"fixed": {"noise": 0}}, "at 0"),
        ("y", {"likelihood": "delta_gamma"}, "A hurdle is an object"),
        ("ones", {"likelihood": gm.Hurdle("gamma")}, "no zeros"),
        (np.zeros(40), {"likelihood": gm.Hurdle("gamma")}, "only zeros"),
        ("depth", {"likelihood": gm.Hurdle("gamma")}, "negative"),
        ("share", {"likelihood": gm.Hurdle("poisson")}, "whole|fraction"),
        ("y", {"likelihood": gm.Hurdle("beta")}, "between 0 and 1"),
        ("y", {"likelihood": gm.Hurdle("gamma"), "link": "probit"}, "takes no `link`"),
        ("y", {"likelihood": gm.Hurdle("gamma"), "censored": -1 * (TABLE.y == 1)}, "`censored` is −1"),
        ("share", {"likelihood": "beta"}, "row.* 0"),
        ("y", {"weights": "depth"}, "`weights` is negative"),
        ("y", {"censored": "ones"}, "every row"),
        ("y", {"censored": "y"}, "not −1, 0 or 1"),
        ("y", {"likelihood": "tweedie", "censored": 1 * (TABLE.y == 6)}, "`censored` needs"),
        ("y", {"likelihood": "poisson", "link": "probit"}, "`link` of the poisson"),
        ("y", {"reml": True, "priors": {"coefficients": NormalPrior(0.0, 1.0)}}, "flat prior"),
    ],
)
def test_mistakes_in_a_model(y, options, message):
    with pytest.raises(ValueError, match=message):
        gm.fit({"field": gm.Term(COARSE, AT)}, TABLE, y, **options)
