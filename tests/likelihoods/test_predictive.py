"""Predictive distributions against a fine grid over the linear predictor, closed forms and simulation."""

import pickle
import warnings

import gpytorch
import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

import gpmanifold as gm
from gpmanifold._likelihoods.choice import as_likelihood, positive_part
from gpmanifold._likelihoods.prediction import as_left_out, predictive

pytestmark = pytest.mark.filterwarnings("ignore:The mean is ruled", "ignore:`y` looks like counts")
Z = np.linspace(-9, 9, 6001)
WEIGHTS = stats.norm.pdf(Z) / stats.norm.pdf(Z).sum()
CASES = {
    "student_t": ({"noise": 0.3, "df": 3.5}, {}, lambda eta: stats.t(3.5, eta, 0.3**0.5)),
    "binomial": ({}, {"trials": 20}, lambda eta: stats.binom(20, special.expit(eta))),
    "poisson": ({}, {"exposure": 3}, lambda eta: stats.poisson(3 * np.exp(eta))),
    "negative_binomial": ({"size": 0.6}, {}, lambda eta: stats.nbinom(0.6, 0.6 / (0.6 + np.exp(eta)))),
    "gamma": ({"shape": 4}, {"exposure": 2}, lambda eta: stats.gamma(4, scale=np.exp(eta) / 2)),
    "lognormal": ({"noise": 0.2}, {"exposure": 2}, lambda eta: stats.lognorm(0.2**0.5, scale=2 * np.exp(eta - 0.1))),
}


class Counts(gpytorch.likelihoods._OneDimensionalLikelihood):
    def forward(self, function_samples, *args, **kwargs):
        return torch.distributions.Poisson(function_samples.exp())


class Waits(gpytorch.likelihoods._OneDimensionalLikelihood):
    def forward(self, function_samples, *args, **kwargs):
        return torch.distributions.Exponential(function_samples.exp())


class Positive(gpytorch.likelihoods._OneDimensionalLikelihood):
    def forward(self, function_samples, *args, **kwargs):
        return torch.distributions.Normal(function_samples.exp(), 0.05)


def make(name, **values):
    return as_likelihood(name).with_values(**values)


def predict(likelihood, mean, stddev, noise=True, scale="response", **options):
    mean, stddev = (torch.from_numpy(np.atleast_1d(a) * 1.0) for a in np.broadcast_arrays(mean, stddev))
    return predictive(likelihood, mean, stddev**2, scale=scale, noise=noise, **options)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("mean, stddev", [(1, 0), (0.5, 0.3), (-1, 1), (2, 3), (-3, 10)])
def test_new_observations_against_a_grid(name, mean, stddev):
    values, sizes, given = CASES[name]
    likelihood, exact = make(name, **values), given(mean + stddev * Z)
    prediction = predict(likelihood, mean, stddev, **sizes)
    if stddev <= 1 or likelihood.link != "log":
        first = WEIGHTS @ exact.mean()
        assert prediction.mean.item() == pytest.approx(first, rel=1e-6)
        assert prediction.variance.item() == pytest.approx(WEIGHTS @ (exact.var() + (exact.mean() - first) ** 2), 1e-5)
    for y in (0.0 if likelihood.discrete else 0.05, 4.0, 19.0):
        assert prediction.exceedance(y).item() == pytest.approx(WEIGHTS @ exact.sf(y), abs=2e-6)
        density = (exact.logpmf if likelihood.discrete else exact.logpdf)(y)
        assert prediction.log_score([y]) == pytest.approx(-special.logsumexp(density, b=WEIGHTS), abs=2e-5)
    for end, tail in zip(prediction.interval(level=0.9), (0.95, 0.05), strict=True):
        if likelihood.discrete:
            assert end == end.round() and prediction.exceedance(end) <= tail < prediction.exceedance(end - 1)
        else:
            assert prediction.exceedance(end).item() == pytest.approx(tail, abs=1e-7)


@pytest.mark.parametrize("name", [*CASES, "tweedie"])
@pytest.mark.parametrize("stddev, y", [(0.2, 0), (0.2, 17.5), (1.5, 3)])
def test_the_crps_is_its_integral(name, stddev, y):
    values, sizes, _ = CASES.get(name, ({"dispersion": 2}, {}, None))
    likelihood = make(name, **values)
    prediction = predict(likelihood, 0.5, stddev, **sizes)
    if likelihood.discrete:
        edges = np.union1d(np.arange(1500), [y])
        middles, lengths = edges[:-1], np.diff(edges)
    else:
        edges, (nodes, weights) = np.geomspace(1e-6, 3000, 60), np.polynomial.legendre.leggauss(5)
        edges = np.union1d(np.r_[-edges, 0, edges], [y])
        halves = np.diff(edges)[:, None] / 2
        middles, lengths = (edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()
    expected = lengths @ (prediction.exceedance(middles).numpy() - (middles < y)) ** 2
    assert prediction.crps([y]) == pytest.approx(expected, rel=3e-4)


@pytest.mark.parametrize("name, noise", [("poisson", False), ("poisson", True), ("gamma", True), ("tweedie", True)])
@pytest.mark.parametrize("stddev", [0.5, 10])
def test_a_narrow_likelihood_leaves_a_lognormal(name, noise, stddev):
    values = {"gamma": {"shape": 1e8}, "tweedie": {"dispersion": 1e-9, "power": 1.9}}.get(name, {})
    mean = 16 + 2 * (name == "poisson") * stddev
    prediction, exact = predict(make(name, **values), mean, stddev, noise), stats.lognorm(stddev, scale=np.exp(mean))
    y = np.round(exact.ppf(0.7))
    z = (np.log(y) - mean) / stddev
    crps = y * (2 * special.ndtr(z) - 1) - 2 * exact.mean() * (
        special.ndtr(z - stddev) - special.ndtr(-stddev / 2**0.5)
    )
    assert prediction.crps([y]) == pytest.approx(crps, rel=5e-4)
    assert prediction.log_score([y]) == pytest.approx(-exact.logpdf(y), abs=1e-5)
    assert prediction.quantile_residuals([y]).item() == pytest.approx(z, abs=1e-5)
    assert torch.cat(prediction.interval()).tolist() == pytest.approx(exact.interval(0.95), rel=1e-4)
    assert [prediction.mean.item(), prediction.variance.item()] == pytest.approx(exact.stats(), rel=1e-5)


@pytest.mark.parametrize(
    "likelihood",
    [
        *(make(name, **case[0]) for name, case in CASES.items()),
        make("gaussian", noise=0.5),
        make("point_process"),
        make("tweedie", dispersion=3, power=1.3),
        make(gpytorch.likelihoods.BernoulliLikelihood()),
        make(gpytorch.likelihoods.BetaLikelihood()),
        make(gpytorch.likelihoods.StudentTLikelihood()),
        make(Waits()),
        as_likelihood("binomial", "probit"),
        as_likelihood("binomial", "cloglog"),
        make("zero_inflated_poisson"),
        make("zero_inflated_negative_binomial"),
        positive_part("poisson"),
        positive_part("negative_binomial"),
    ],
    ids=repr,
)
@pytest.mark.parametrize("noise", [False, True])
def test_mixtures_against_simulation(likelihood, noise):
    count = 100_000
    other = likelihood.with_values(**{name: 1.2 * value for name, value in likelihood.values.items()})
    sizes = {"exposure": 2.0} if likelihood.link == "log" else {"trials": 7} if likelihood.takes_trials else {}
    prediction = predict([likelihood] * 3 + [other], [[-1]] * 3 + [[1.5]], [[0.7]] * 3 + [[0.3]], noise, **sizes)
    parts = ((likelihood, -1, 0.7, 3 * count // 4), (other, 1.5, 0.3, count // 4))
    method = "sample" if noise else "mean"
    draws = torch.cat([getattr(a, method)(m + s * torch.randn(n).double(), **sizes) for a, m, s, n in parts]).sort()[0]
    assert abs(prediction.mean - draws.mean()) < 4 * draws.std() / count**0.5
    assert prediction.variance.item() == pytest.approx(draws.var().item(), rel=0.08)
    y, (lower, upper) = draws[70_000], prediction.interval(level=0.8)
    assert prediction.exceedance(y).item() == pytest.approx((draws > y).double().mean().item(), abs=0.005)
    assert draws[9600] <= lower <= draws[10_400] and draws[89_600] <= upper <= draws[90_400]
    crps = (draws - y).abs().mean() - (draws * (2 * torch.arange(count) + 1 - count)).mean() / count
    assert prediction.crps([y]) == pytest.approx(crps.item(), rel=0.02)
    before, after = (y - 1, y) if noise and likelihood.discrete else (y - 1e-3, y + 1e-3)
    density = (prediction.exceedance(before) - prediction.exceedance(after)) / (after - before)
    assert prediction.log_score([y]) == pytest.approx(-density.log().item(), abs=2e-3)
    assert pickle.loads(pickle.dumps(prediction)).exceedance(y) == prediction.exceedance(y)


@pytest.mark.parametrize("name", ["binomial", "poisson", "tweedie", "student_t"])
def test_residuals_are_normal_and_coverage_is_that_of_the_intervals(name):
    likelihood, mean, stddev = make(name), torch.randn(1500).double(), torch.rand(1500).double()
    y = likelihood.sample(mean + stddev * torch.randn(1500))
    y[0] = torch.nan
    prediction = predict(likelihood, mean, stddev)
    residuals, (lower, upper) = prediction.quantile_residuals(y), prediction.interval(level=0.5)
    assert residuals[0].isnan() and stats.kstest(residuals[1:], "norm").pvalue > 0.01
    assert residuals[1:].equal(prediction.quantile_residuals(y)[1:])
    assert residuals[1:].equal(prediction.quantile_residuals(y, seed=1)[1:]) == (name == "student_t")
    assert prediction.coverage(y, level=0.5) == ((y >= lower) & (y <= upper))[1:].double().mean().item()


def test_a_users_likelihood_predicts_as_its_twin():
    mean, stddev, y = [0.0, 3, 8, -2], [0.1, 1, 2, 5], [0, 31, 100, 2]
    for noise in (True, False):
        own, twin = (predict(make(name), mean, stddev, noise) for name in (Counts(), "poisson"))
        assert torch.allclose(own.variance, twin.variance, rtol=1e-4) and torch.allclose(own.mean, twin.mean)
        assert torch.allclose(torch.cat(own.interval()), torch.cat(twin.interval()), rtol=1e-4)
        assert own.crps(y) == pytest.approx(twin.crps(y), rel=1e-3)
        assert own.log_score(np.add(y, 1)) == pytest.approx(twin.log_score(np.add(y, 1)), abs=1e-3)


@pytest.mark.parametrize("y", [-0.05, 0.3, 8.0])
def test_a_users_link_on_the_whole_line(y):
    with torch.inference_mode():
        prediction, exact = predict(make(Positive()), 0, 1.5), stats.norm(np.exp(1.5 * Z), 0.05)
        assert prediction.exceedance(y).item() == pytest.approx(WEIGHTS @ exact.sf(y), abs=1e-5)
        assert prediction.log_score([y]) == pytest.approx(-np.log(WEIGHTS @ exact.pdf(y)), abs=1e-4)


def test_a_gross_outlier_has_its_log_score():
    eta = np.linspace(0, 15, 150_001)
    terms = stats.poisson.logpmf(1e6, np.exp(eta)) + stats.norm.logpdf(eta, 0, 0.01)
    expected = terms.max() + np.log(integrate.trapezoid(np.exp(terms - terms.max()), eta))
    assert predict(make("poisson"), 0, 0.01).log_score([1e6]) == pytest.approx(-expected, abs=1e-4)


def test_no_exposure_no_points_and_impossible_values():
    for noise in (False, True):
        prediction = predict(make("point_process"), [1, 1], 1, noise, exposure=[0, 0])
        assert not torch.cat([prediction.mean, prediction.variance, *prediction.interval()]).any()
        assert (prediction.crps([0, 3]), prediction.log_score([0, 0]), prediction.coverage([0, 1])) == (1.5, 0, 0.5)
        nothing = predict(make("binomial"), [], [], noise)
        assert nothing.interval()[0].shape == nothing.exceedance(0).shape == (0,) and np.isnan(nothing.crps([]))
    prediction = predict(make("poisson"), 0, 1)
    assert prediction.log_score([-1]) == prediction.log_score([0.5]) == np.inf
    assert prediction.exceedance([-np.inf, -1, np.inf]).tolist() == [1, 1, 0]
    with pytest.raises(ValueError, match='scale="response"'):
        predict(make("poisson"), 0, 1, scale="link")
    with pytest.raises(ValueError, match="`exposure`.*row 1"):
        predict(make("poisson"), [0, 0], 1, exposure=[1, -1])


def test_normal_predictions():
    prediction, y = predict(make("gaussian", noise=3), [0, 1, 5], 1, scale="link"), [2.5, 0, np.nan]
    assert prediction.log_score(y) == pytest.approx(-stats.norm.logpdf([2.5, 0], [0, 1], 2).mean())
    assert prediction.quantile_residuals(y)[:2].tolist() == [1.25, -0.5]
    assert prediction.exceedance([[0], [1], [5]]).tolist() == [0.5] * 3
    with pytest.raises(ValueError, match="`threshold`"):
        prediction.exceedance([0, 1])
    assert type(prediction) is gm.Prediction


def test_pickles_name_no_private_class():
    assert pickle.dumps(predict(make("tweedie"), 0, 1)).count(b"gpmanifold") == 1


def new_family(name):
    """A likelihood, its sizes, and its probabilities and survival function on the grid, from SciPy."""
    if name in ("probit", "cloglog"):
        chance = special.ndtr if name == "probit" else lambda eta: -np.expm1(-np.exp(eta))
        return as_likelihood("binomial", name), {"trials": 20}, lambda eta: stats.binom(20, chance(eta).clip(1e-200))
    if name == "beta":
        return make(name, precision=30), {}, lambda eta: stats.beta(30 * special.expit(eta), 30 * special.expit(-eta))
    likelihood = positive_part("poisson") if name == "truncated" else make("zero_inflated_poisson")
    return likelihood, {"exposure": 3}, lambda eta: stats.poisson(3 * np.exp(eta))


@pytest.mark.parametrize("name", ["probit", "cloglog", "beta", "inflated", "truncated"])
@pytest.mark.parametrize("mean, stddev", [(1, 0), (0.5, 0.3), (-1, 1), (2, 3), (-3, 10)])
def test_other_links_and_families_against_a_grid(name, mean, stddev):
    likelihood, sizes, given = new_family(name)
    prediction, exact = predict(likelihood, mean, stddev, **sizes), given(mean + stddev * Z)
    weights = WEIGHTS / exact.sf(0) if name == "truncated" else WEIGHTS * (0.8 if name == "inflated" else 1)
    if stddev <= 3 or likelihood.link != "log":
        first = weights @ exact.mean()
        assert prediction.mean.item() == pytest.approx(first, rel=1e-5)
        if stddev <= 1 or likelihood.link != "log":
            second = weights @ (exact.var() + exact.mean() ** 2)
            assert prediction.variance.item() == pytest.approx(second - first**2, rel=1e-4)
    for y in (1e-6 if stddev >= 1 else 0.01, 0.3, 0.99) if name == "beta" else (likelihood.support[0], 4.0, 19.0):
        assert prediction.exceedance(y).item() == pytest.approx(weights @ exact.sf(y), abs=1e-5)
        density = weights @ np.exp(exact.logpdf(y) if name == "beta" else exact.logpmf(y))
        assert prediction.log_score([y]) == pytest.approx(
            -np.log(density + 0.2 * (name == "inflated" and y == 0)), abs=1e-4
        )
    median = prediction.quantile(0.5)
    assert prediction.exceedance(median * (1 + 1e-5)) <= 0.5 < prediction.exceedance(median * (1 - 1e-5) - 1e-300)


@pytest.mark.parametrize("name, noise", [("gaussian", True), ("poisson", True), ("gamma", False), (Counts(), True)])
@pytest.mark.parametrize("components", [1, 2])
def test_rows_without_a_prediction_are_left_out(name, noise, components):
    mean, stddev = np.tile([0.5, np.nan, 1, 0], (components, 1)), np.array([0.3, 1, 0.6, np.nan])
    prediction, y = predict(make(name), mean, stddev, noise), np.array([1.0, 5, 4, 2])
    known = predict(make(name), mean[:, ::2], stddev[::2], noise)
    for read in (lambda p: p.mean, lambda p: p.variance, lambda p: p.quantile(0.3), lambda p: p.exceedance(2)):
        assert read(prediction)[1::2].isnan().all() and torch.allclose(read(prediction)[::2], read(known))
    for score in ("rmse", "crps", "log_score", "coverage"):
        assert getattr(prediction, score)(y) == pytest.approx(getattr(known, score)(y[::2]))
    assert prediction.quantile_residuals(y).isnan().tolist() == [False, True, False, True]


def test_left_out_scores_take_the_whole_column():
    prediction = as_left_out(predict(make("poisson"), [0, 1], 0.5), np.array([True, False, False, True]))
    expected = prediction.log_score([1, 4])
    for each in prediction, pickle.loads(pickle.dumps(prediction)):
        assert each.log_score([1, 0, np.nan, 4]) == each.log_score([1, np.nan, 4]) == expected
    with pytest.raises(ValueError, match="`y`"):
        prediction.log_score([1, 0, 4])


def test_quantiles_of_a_normal():
    assert gm.Prediction([1, 2], [4, 0]).quantile(0.9).tolist() == pytest.approx([stats.norm.ppf(0.9, 1, 2), 2])
    for wrong in (0, 50, [0.1, 0.9], np.nan):
        with pytest.raises(ValueError, match="`probability`"):
            gm.Prediction([1], [4]).quantile(wrong)


def test_values_of_the_wrong_kind_are_not_scored_in_silence():
    successes, eta = predict(make("binomial"), [0, 1], 0.5, trials=[10, 49]), np.linspace(1, 4, 50)
    for score in (successes.rmse, successes.crps, successes.log_score, successes.coverage):
        with pytest.raises(ValueError, match="proportions in row 0"):
            score([0.4, 1])
    assert successes.log_score([4, 1 / 49 * 49]) == successes.log_score([4, 1])
    on_link = predict(make("gamma"), eta, 0.3, False, "link")
    for score in (on_link.rmse, on_link.crps):
        with pytest.warns(UserWarning, match="log link"):
            score(make("gamma").sample(torch.from_numpy(eta)))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert on_link.rmse(eta + 0.3 * (-1) ** np.arange(50)) == pytest.approx(0.3)
        assert predict(make("binomial"), [0, 0], 0.5, False).rmse([0.4, 0.6]) == pytest.approx(0.1)


def test_a_mean_that_is_ruled_by_the_far_tail_warns():
    mean, stddev = np.linspace(-2, 3, 100), np.full(100, 2.0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        predict(make("poisson"), mean, stddev, False)
        # These are wide, but have no mean to speak of, or a bounded one.
        predict(make("poisson"), np.r_[mean, -30], np.r_[stddev, 5], False)
        predict(make("binomial"), mean, 10, False)
        predict(make(gpytorch.likelihoods.BernoulliLikelihood()), mean - 3, 3, False)
        predict(make("poisson"), mean, 10, False, "link")
    for likelihood in make("tweedie"), make(Waits()), positive_part("poisson"):
        with pytest.warns(UserWarning, match=r"in row 100:.*median, `quantile\(0.5\)`"):
            predict(likelihood, np.r_[mean, 0], np.r_[stddev, 4], False)


def test_presences_against_the_link_scale_warn_in_every_score():
    prediction = predict(make("binomial"), [0, 1], 0.5, False, "link")
    for score in prediction.rmse, prediction.crps:
        with pytest.warns(UserWarning, match="looks like counts"):
            score([0, 1])


def test_quantiles_of_a_beta_that_piles_up_at_its_ends():
    prediction = predict(make("beta", precision=0.3), np.linspace(-8, 8, 33), 0.01)
    for probability in (0.025, 0.5, 0.975):
        quantile = prediction.quantile(probability)
        assert (prediction.exceedance(quantile * (1 + 1e-6)) <= 1 - probability + 1e-7).all()
        assert (prediction.exceedance(quantile * (1 - 1e-6) - 1e-300) >= 1 - probability - 1e-7).all()
