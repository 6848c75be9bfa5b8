"""Log densities, their derivatives and draws, against SciPy, mpmath and autograd."""

import json

import gpytorch
import mpmath
import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

from gpmanifold._likelihoods.choice import as_likelihood, describe_likelihood, positive_part, rebuild_likelihood
from gpmanifold._likelihoods.likelihood import Observations

ETA = torch.linspace(-2, 3, 12, dtype=torch.float64)
SIZE = np.arange(1.0, 13)


class Reweighted:
    """A count of SciPy's with its zeros given this probability, and the rest scaled to match."""

    def __init__(self, count, zero):
        self.count, self.zero, self.scale = count, zero, (1 - zero) / count.sf(0)

    def logpmf(self, y):
        return np.log(np.where(np.equal(y, 0), self.zero, self.scale * self.count.pmf(y)))

    def sf(self, y):
        return self.scale * self.count.sf(y)

    def mean(self):
        return self.scale * self.count.mean()


def inflated(count):
    return Reweighted(count, 0.3 + 0.7 * count.pmf(0))


CASES = {
    "gaussian": ({"noise": 0.3}, lambda eta: stats.norm(eta, 0.3**0.5)),
    "student_t": ({"noise": 0.3, "df": 6.5}, lambda eta: stats.t(6.5, eta, 0.3**0.5)),
    "binomial": ({}, lambda eta: stats.binom(SIZE.astype(int), special.expit(eta))),
    "poisson": ({}, lambda eta: stats.poisson(SIZE * np.exp(eta))),
    "negative_binomial": ({"size": 1.7}, lambda eta: stats.nbinom(1.7, 1.7 / (1.7 + SIZE * np.exp(eta)))),
    "gamma": ({"shape": 0.8}, lambda eta: stats.gamma(0.8, scale=SIZE * np.exp(eta) / 0.8)),
    "binomial probit": ({}, lambda eta: stats.binom(SIZE.astype(int), special.ndtr(eta))),
    "binomial cloglog": ({}, lambda eta: stats.binom(SIZE.astype(int), -np.expm1(-np.exp(eta)))),
    "lognormal": ({"noise": 0.6}, lambda eta: stats.lognorm(0.6**0.5, scale=SIZE * np.exp(eta - 0.3))),
    "beta": ({"precision": 9}, lambda eta: stats.beta(9 * special.expit(eta), 9 * special.expit(-eta))),
    "zero_inflated_poisson": ({"zero_probability": 0.3}, lambda eta: inflated(CASES["poisson"][1](eta))),
    "zero_inflated_negative_binomial": (
        {"zero_probability": 0.3, "size": 1.7},
        lambda eta: inflated(CASES["negative_binomial"][1](eta)),
    ),
    "positive poisson": ({}, lambda eta: Reweighted(CASES["poisson"][1](eta), 0)),
    "positive negative_binomial": ({"size": 1.7}, lambda eta: Reweighted(CASES["negative_binomial"][1](eta), 0)),
    "tweedie": ({"dispersion": 2.5, "power": 1.4}, None),
    "point_process": ({}, None),
}


def make(name, **values):
    words = name.split() if isinstance(name, str) else [name]
    return (positive_part(words[1]) if words[0] == "positive" else as_likelihood(*words)).with_values(**values)


def simulated(name):
    likelihood = make(name, **CASES[name][0])
    sizes = (SIZE if likelihood.link == "log" else None, SIZE if likelihood.takes_trials else None)
    return likelihood, likelihood.read(likelihood.sample(ETA, *sizes), *sizes)[0]


def plain(y):
    y = torch.as_tensor(y, dtype=torch.float64).reshape(-1)
    return Observations(y, torch.ones_like(y), torch.ones_like(y))


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case[1]])
def test_against_scipy(name):
    (likelihood, response), exact = simulated(name), CASES[name][1](ETA.numpy())
    expected = (exact.logpmf if likelihood.discrete else exact.logpdf)(response.y)
    assert likelihood.log_density(ETA, response).numpy() == pytest.approx(expected, abs=1e-11)
    assert likelihood.mean(ETA, *response[1:]).numpy() == pytest.approx(exact.mean())
    inside = response.y < likelihood.support[1] * response.trials
    assert likelihood.survival(ETA, response)[inside].numpy() == pytest.approx(exact.sf(response.y)[inside], abs=1e-12)


@pytest.mark.parametrize("precision, y", [(0.3, 1e-9), (9, 0.7), (1e6, 0.27)])
def test_the_beta_against_mpmath(precision, y):
    """Autograd is no judge here: torch's trigamma has only nine digits."""

    def exact(eta):
        a, b = precision / (1 + mpmath.exp(-eta)), precision / (1 + mpmath.exp(eta))
        return (a - 1) * mpmath.log(y) + (b - 1) * mpmath.log1p(-y) - mpmath.log(mpmath.beta(a, b))

    for eta in (-30.0, -1.0, 0.4, 6.0):
        found = make("beta", precision=precision).log_density_with_derivatives(plain(eta).y, plain(y))[:, 0]
        with mpmath.workdps(30):
            expected = [float(each) for each in mpmath.diffs(exact, mpmath.mpf(eta), 3)]
        assert found.tolist() == pytest.approx(expected, rel=1e-9, abs=1e-11)


@pytest.mark.parametrize("name", [name for name in CASES if name != "beta"])
def test_derivatives_against_autograd(name):
    likelihood, response = simulated(name)
    eta = ETA.flip(0).requires_grad_()
    values = likelihood.log_density(eta, response)
    for closed in likelihood.derivatives(eta.detach(), response):
        values = torch.autograd.grad(values.sum() + 0 * eta.square().sum(), eta, create_graph=True)[0]
        assert torch.allclose(closed, values, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("name", CASES)
def test_extremes_stay_finite(name):
    likelihood = make(name)
    y = torch.tensor(
        [1e-3 if name in ("gamma", "lognormal") else max(likelihood.support[0], 0), 1, 3e6], dtype=torch.float64
    )
    y = y.new_tensor([1e-300, 0.5, 1 - 1e-16]) if name == "beta" else y
    response = Observations(y, torch.ones_like(y), torch.full_like(y, 3e6))
    for value in (-700, 0, 700):
        eta = torch.full_like(y, value) + (name == "gamma" and value < 0) * y.log().clamp_min(0)
        results = [likelihood.log_density(eta, response), *likelihood.derivatives(eta, response)]
        assert torch.stack(results).isfinite().all() and (likelihood.information(eta, response) > 0).all()


@pytest.mark.parametrize("name", CASES)
def test_draws_follow_the_distribution(name):
    likelihood, response = simulated(name)
    draws = likelihood.sample(ETA.expand(20_000, -1), *response[1:])
    # Under the cloglog link, the last rows are all successes in every draw.
    stddev = torch.where(draws.std(0) > 0, draws.std(0), likelihood.variance(ETA, *response[1:]).sqrt())
    assert ((draws.mean(0) - likelihood.mean(ETA, *response[1:])).abs() < 4 * stddev / 20_000**0.5).all()
    inside = response.y < likelihood.support[1] * response.trials
    assert ((draws > response.y).double().mean(0) - likelihood.survival(ETA, response))[inside].abs().max() < 0.013


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("constant", [None, 0, 1])
def test_the_start_is_finite_and_within_the_limits(name, constant):
    likelihood, response = simulated(name)
    if constant is not None:
        value = constant or 2 * (name in ("gamma", "lognormal") or name.startswith("positive"))
        response = response._replace(y=torch.full_like(ETA, 0.01 + value / 2 if name == "beta" else value))
    started, rough = likelihood.start(response, torch.zeros_like(ETA))
    assert started.log_density(rough, response).isfinite().all()
    assert started.limits(response).keys() == started.values.keys()
    for key, limit in started.limits(response).items():
        assert limit.floor <= limit.lower <= started.values[key] <= limit.upper <= limit.ceiling
        is_left_to_the_fit = key == started.noise_name and started.predictor_has_units
        assert is_left_to_the_fit or (limit.floor < limit.lower and limit.upper < limit.ceiling)


@pytest.mark.parametrize("size, y, mean", [(1e8, 3, 2.5), (1e8, 5e6, 5.001e6), (0.01, 5e6, 10), (3, 0, 1e6)])
def test_a_negative_binomial_keeps_its_digits(size, y, mean):
    eta = torch.tensor([mean], dtype=torch.float64).log()
    with mpmath.workdps(40):
        r, mu, gamma = mpmath.mpf(size), mpmath.exp(eta.item()), mpmath.loggamma
        exact = gamma(y + r) - gamma(r) - gamma(y + 1) + y * mpmath.log(mu / (mu + r)) - r * mpmath.log1p(mu / r)
    found = make("negative_binomial", size=size).log_density(eta, plain(y)).item()
    assert found == pytest.approx(float(exact), rel=1e-12, abs=1e-15 * y + 1e-13)


@pytest.mark.parametrize("power", [1.01, 1.2, 1.5, 1.9, 1.99])
def test_tweedies_series_against_mpmath(power):
    for rate in (1e-9, 0.03, 0.9, 3.9, 24.0, 55.0, 105.0, 230.0):
        likelihood = make("tweedie", dispersion=1 / (rate * (2 - power)), power=power)
        with mpmath.workdps(30):
            p = mpmath.mpf(power)
            alpha, lam = (2 - p) / (p - 1), 1 / (likelihood.values["dispersion"] * (2 - p))
            terms = (
                j * mpmath.log(lam)
                - mpmath.loggamma(j + 1)
                + j * alpha * mpmath.log(alpha * lam)
                - mpmath.loggamma(j * alpha)
                for j in range(max(1, int(rate - 10 * rate**0.5)), int(rate + 10 * rate**0.5) + 25)
            )
            exact = mpmath.log(sum(map(mpmath.exp, terms))) - lam * (1 + alpha)
        found = likelihood.log_density(torch.zeros(1, dtype=torch.float64), plain(1)).item()
        assert found == pytest.approx(float(exact), rel=1e-13, abs=1e-12)


@pytest.mark.parametrize("dispersion, power", [(2.0, 1.5), (1.0, 1.05), (0.7, 1.85), (0.01, 1.3), (1e-14, 1.6)])
def test_tweedies_density_integrates_to_one(dispersion, power):
    likelihood = make("tweedie", dispersion=dispersion, power=power)
    logs = np.linspace(-200, 5, 40_001) if dispersion > 0.1 else np.linspace(-15, 15, 4001) * dispersion**0.5
    y, zero = np.exp(logs), torch.zeros(1, dtype=torch.float64)
    density = likelihood.log_density(zero, plain(y)).exp().numpy() * y
    atom = likelihood.log_density(zero, plain(0)).exp().item()
    assert atom + integrate.trapezoid(density, logs) == pytest.approx(1, abs=1e-8)
    assert integrate.trapezoid(density * y, logs) == pytest.approx(1, abs=1e-8)
    above = 1 - atom - integrate.cumulative_simpson(density, x=logs, initial=0)
    assert likelihood.survival(zero, plain(y[::40])).numpy() == pytest.approx(above[::40], abs=1e-6)


@pytest.mark.parametrize(
    "name, arguments, message",
    [
        ("poisson", ([1, -1, 2],), "negative in row 1"),
        ("negative_binomial", ([np.nan, 1, 2.5],), "whole number in row 2"),
        ("binomial", ([1, 2, 0],), "more successes.*row 1"),
        ("binomial", ([1, 1], None, [2, 1.5]), "`trials`.*row 1"),
        ("binomial", ([1, 1], None, [2, 0]), "more successes.*row 1"),
        ("binomial", ([1, 1], [1, 2]), "log link"),
        ("poisson", ([1, 1], None, 3), "binomial"),
        ("gamma", ([1, 0],), "zero.*row 1.*tweedie"),
        ("gamma", ([1, 2], [1, 0]), "row 1"),
        ("lognormal", ([1, 0],), "zero.*row 1"),
        ("beta", ([0.5, 0, 1],), "exactly 0 or 1 in rows 1, 2"),
        ("beta", ([0.5, 40],), "between 0 and 1 in row 1"),
        ("zero_inflated_poisson", ([0.5, 4],), "whole number in row 0"),
        (positive_part("poisson"), ([1, 0],), "is 0 in row 1"),
        ("tweedie", ([1, -0.1],), "negative in row 1"),
        ("poisson", ([1, 1], [1, 0]), "`exposure` is 0.*row 1"),
        ("poisson", ([1, 0], [1, -1]), "`exposure`.*row 1"),
        ("poisson", ([1, 0], [np.nan, 1]), "`exposure`.*row 0"),
        ("poisson", ([1, 0], [1, 1, 1]), "each of the 2"),
        ("student_t", ([1, np.inf],), "infinite in row 1"),
        (gpytorch.likelihoods.BernoulliLikelihood(), ([1, -1],), "row 1"),
        (gpytorch.likelihoods.BetaLikelihood(), ([0.5, 1],), "row 1"),
    ],
)
def test_bad_data(name, arguments, message):
    with pytest.raises(ValueError, match=message):
        as_likelihood(name).read(*arguments)


def test_rows_that_are_left_out():
    assert as_likelihood("poisson").read([np.nan, 0, 0, 2], [np.nan, 0, 1, 1])[1].tolist() == [False, False, True, True]
    response, used = as_likelihood("binomial").read(np.array([True, False, False]), None, [1, 1, 0])
    assert response.y.tolist() == [1, 0, 0] and used.tolist() == [True, True, False]
    process = as_likelihood("point_process")
    found = process.log_density(torch.tensor([0.3], dtype=torch.float64), process.read([0.4], [2.0])[0])
    assert found.item() == pytest.approx(0.4 * 0.3 - 2 * np.exp(0.3))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: make("tweedie", power=2), "between 1 and 2"),
        (lambda: make("gamma", shape=np.nan), "positive"),
        (lambda: make("gamma", size=1), "shape"),
        (lambda: make("poisson probit"), "`link`.*'log', not 'probit'"),
        (lambda: make("binomial log"), "'logit' or 'probit' or 'cloglog'"),
        (lambda: as_likelihood(gpytorch.likelihoods.BetaLikelihood(), "logit"), "its own"),
        (lambda: make("zero_truncated_poisson"), "must be one of"),
        (lambda: make("positive tweedie"), "'lognormal'"),
        (lambda: make("Poisson"), "'poisson'"),
        (lambda: make(gpytorch.likelihoods.BetaLikelihood), "instance"),
        (lambda: make(gpytorch.likelihoods.BetaLikelihood(), scale=2), "itself"),
        (lambda: make(gpytorch.likelihoods.LaplaceLikelihood()), "no curvature"),
        (lambda: make(gpytorch.likelihoods.MultitaskGaussianLikelihood(2)), "one-dimensional"),
        (lambda: make(gpytorch.likelihoods.FixedNoiseGaussianLikelihood(torch.ones(3))), "known_noise"),
        (lambda: make(gpytorch.likelihoods.StudentTLikelihood(batch_shape=torch.Size([2]))), "one value a point"),
    ],
)
def test_bad_likelihoods(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("name", ["gaussian", "student_t"])
def test_a_module_equals_its_built_in_twin(name):
    module = (
        gpytorch.likelihoods.GaussianLikelihood if name == "gaussian" else gpytorch.likelihoods.StudentTLikelihood
    )()
    wrapped = as_likelihood(module)
    values = {"df": wrapped.module.deg_free.item()} if name == "student_t" else {}
    twin, frozen = make(name, noise=wrapped.module.noise.item(), **values), wrapped.frozen()
    wrapped.module.noise = 5.0
    assert module.noise.dtype == torch.float32 and module.noise < 1 and wrapped.values == {}
    response = frozen.read(3 * ETA.flip(0))[0]
    assert torch.allclose(frozen.start(response, 0.0)[1], response.y, atol=1e-5)
    with torch.inference_mode():
        for method in ("log_density", "information", "survival"):
            assert torch.allclose(getattr(frozen, method)(ETA, response), getattr(twin, method)(ETA, response))
        assert all(map(torch.allclose, frozen.derivatives(ETA, response), twin.derivatives(ETA, response)))


def test_the_probit_keeps_its_slope_far_out():
    likelihood = as_likelihood(gpytorch.likelihoods.BernoulliLikelihood())
    eta, response = torch.tensor([-30.0, -1, 2], dtype=torch.float64), plain([1, 1, 1])
    assert likelihood.log_density(eta, response).numpy() == pytest.approx(stats.norm.logcdf(eta))
    ratio = np.exp(stats.norm.logpdf(eta) - stats.norm.logcdf(eta))
    assert likelihood.information(eta, response).numpy() == pytest.approx(ratio * (ratio + eta.numpy()))
    assert likelihood.start(plain([0, 1]), 0.0)[1].abs().max() < 2


@pytest.mark.parametrize("name", CASES)
def test_a_description_survives_json(name):
    likelihood = make(name, **CASES[name][0])
    rebuilt = rebuild_likelihood(json.loads(json.dumps(describe_likelihood(likelihood))))
    assert (type(rebuilt), rebuilt.link, rebuilt.values) == (type(likelihood), likelihood.link, likelihood.values)
    assert as_likelihood(likelihood, likelihood.link).values == likelihood.values


def test_what_likelihoods_say_of_their_parameters():
    assert repr(rebuild_likelihood({"name": "gamma", "values": {"shape": 3}})) == "gamma(shape=3)"
    assert {name for name in CASES if make(name).noise_name} == {"gaussian", "student_t", "lognormal"}
    assert {name for name in CASES if make(name).predictor_has_units} == {"gaussian", "student_t"}
    data = plain([0, 1, 4, 30])
    assert make("student_t").default_prior("df", data, 0.0) == (5, 1)
    assert make("gamma", shape=7).default_prior("shape", data, 0.0) == (2, 2)
    small, large = (make("tweedie").default_prior("dispersion", plain(data.y * unit), 0.0)[0] for unit in (1, 100))
    assert large == pytest.approx(10 * small)


class Softplus(gpytorch.likelihoods._OneDimensionalLikelihood):
    def forward(self, function_samples, *args, **kwargs):
        return torch.distributions.Poisson(torch.nn.functional.softplus(function_samples))


@pytest.mark.parametrize("scale", [1, 1e3, 1e7])
def test_a_module_starts_at_the_scale_of_the_data(scale):
    counts, data = as_likelihood(Softplus()), plain(np.array([0, 2, 3, 7]) * scale)
    eta = counts.start(data, 0.0)[1]
    assert counts.predictor_has_units and -2 < eta[0] < 0 and counts.saturating_side(data).tolist() == [-1, 0, 0, 0]
    assert counts.mean(eta)[1:].numpy() == pytest.approx(data.y[1:], rel=1e-4)
    for module in gpytorch.likelihoods.GaussianLikelihood(), gpytorch.likelihoods.StudentTLikelihood():
        likelihood = as_likelihood(module)
        started, eta = likelihood.start(data, 0.0)
        assert likelihood.predictor_has_units and eta.equal(data.y) and not likelihood.module.raw_noise.any()
        assert 0.1 < started.module.noise.item() / scale**2 < 10
        module.noise = 0.5
        assert as_likelihood(module).start(data, 0.0)[0].module.noise.item() == pytest.approx(0.5)
    assert not as_likelihood(gpytorch.likelihoods.BernoulliLikelihood()).predictor_has_units
