"""Censoring, weights, known noise and expected derivatives, against mpmath, SciPy and fine grids."""

import mpmath
import numpy as np
import pytest
import torch
from scipy import stats

from gpmanifold._likelihoods.choice import as_likelihood, positive_part
from gpmanifold._likelihoods.likelihood import Observations
from gpmanifold._likelihoods.log_likelihood import LogLikelihood, read_rows


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def one_row(likelihood, y, side=0, count=1):
    ones = torch.ones(count, dtype=torch.float64)
    trials = 9 * ones if likelihood.takes_trials else ones
    return LogLikelihood(likelihood, Observations(y * ones, ones, trials), censored=side * ones)


def of_counts(probability):
    """The tails of a count, as finite sums. The working precision covers the cancellation in the upper one."""

    def tail(eta, y, side):
        below = mpmath.fsum(probability(k, eta) for k in range(y + (side < 0)))
        return below if side < 0 else 1 - below

    return tail


def poisson(k, eta):
    return mpmath.exp(k * eta - mpmath.exp(eta)) / mpmath.factorial(k)


def negative_binomial(k, eta):
    p = 1 / (1 + 2 * mpmath.exp(-eta))
    return (k + 1) * p**k * (1 - p) ** 2


def binomial(chance):
    return lambda k, eta: mpmath.binomial(9, k) * chance(eta, 1) ** k * chance(eta, -1) ** (9 - k)


def inflated(probability):
    return lambda k, eta: mpmath.mpf(k == 0) / 5 + 4 * probability(k, eta) / 5


def truncated(probability):
    return lambda k, eta: (k > 0) * probability(k, eta) / (1 - probability(0, eta))


def gamma_tail(eta, y, side):
    x = 2 * y * mpmath.exp(-eta)
    above = (1 + x) * mpmath.exp(-x)
    return above if side > 0 else 1 - above


def cloglog(eta, side):
    return -mpmath.expm1(-mpmath.exp(eta)) if side > 0 else mpmath.exp(-mpmath.exp(eta))


TAILS = [
    (as_likelihood("gaussian").with_values(noise=0.25), lambda eta, y, side: mpmath.ncdf(2 * side * (eta - y))),
    (as_likelihood("lognormal"), lambda eta, y, side: mpmath.ncdf(side * (eta - 0.5 - mpmath.log(y)))),
    (as_likelihood("gamma"), gamma_tail),
    (as_likelihood("poisson"), of_counts(poisson)),
    (as_likelihood("negative_binomial"), of_counts(negative_binomial)),
    (as_likelihood("binomial"), of_counts(binomial(lambda eta, side: 1 / (1 + mpmath.exp(-side * eta))))),
    (as_likelihood("binomial", "probit"), of_counts(binomial(lambda eta, side: mpmath.ncdf(side * eta)))),
    (as_likelihood("binomial", "cloglog"), of_counts(binomial(cloglog))),
    (as_likelihood("zero_inflated_poisson"), of_counts(inflated(poisson))),
    (as_likelihood("zero_inflated_negative_binomial"), of_counts(inflated(negative_binomial))),
    (positive_part("poisson"), of_counts(truncated(poisson))),
    (positive_part("negative_binomial"), of_counts(truncated(negative_binomial))),
]


@pytest.mark.parametrize("likelihood, tail", TAILS, ids=[repr(each) for each, _ in TAILS])
@pytest.mark.parametrize("side", [-1, 1])
def test_censored_rows_against_mpmath(likelihood, tail, side):
    eta = tensor(-40, -9, -3, -1, 0.5, 2, 3.3, 5.1, 12, 40).clamp_min(-9 if likelihood.link == "probit" else -40)
    rows = one_row(likelihood, 4, side, len(eta))
    found = torch.stack([rows.log_density(eta), *rows.derivatives(eta)]).T
    with mpmath.workdps(150):
        step = mpmath.mpf(10) ** -15
        for value, row in zip(eta.tolist(), found.tolist(), strict=True):
            a, b, c, d = (mpmath.log(tail(value + k * step, 4, side)) for k in (-1.5, -0.5, 0.5, 1.5))
            exact = [(b + c) / 2, (c - b) / step, (a - b - c + d) / 2 / step**2, (d - a - 3 * (c - b)) / step**3]
            assert row == pytest.approx([float(each) for each in exact], rel=1e-8, abs=1e-9)
    far = tensor(-600, -100, 100, 600)
    rows = rows.at(slice(4))
    assert torch.stack([rows.log_density(far), *rows.derivatives(far)]).isfinite().all()
    assert (rows.information(far) > 0).all()


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("y", [300, 1_000_000])
def test_large_censored_counts(y, side):
    eta = np.log(y) + tensor(-20, -6, -4.2, -3.8, 0, 3.8, 4.2, 6, 20) / y**0.5
    rows, mean = one_row(as_likelihood("poisson"), y, side, len(eta)), eta.exp().numpy()
    counts = y + side * np.arange(min(y, 40_000))[:, None]
    shares = torch.from_numpy(stats.poisson.logpmf(counts, mean))
    # The derivatives of an exponential family's tail are its cumulants, less those of the whole.
    first = (shares.softmax(0).numpy() * counts).sum(0)
    second = (shares.softmax(0).numpy() * (counts - first) ** 2).sum(0)
    kept = side * (mean - y) < 8 * y**0.5
    assert rows.log_density(eta).numpy()[kept] == pytest.approx(shares.logsumexp(0).numpy()[kept], abs=1e-7)
    assert rows.derivatives(eta)[0].numpy()[kept] == pytest.approx((first - mean)[kept], abs=1e-6 * y**0.5)
    assert rows.derivatives(eta)[1].numpy()[kept] == pytest.approx((second - mean)[kept], abs=1e-6 * y)


def test_a_gaussian_with_known_noise_weights_and_censoring():
    y, known, weights = np.array([0.3, 1, -2, 4]), np.array([0, 1.5, 0.2, 3]), np.array([1, 0.5, 2, 3])
    likelihood = as_likelihood("gaussian").with_values(noise=0.4)
    rows = read_rows(likelihood, y, weights=weights, censored=[0, 0, -1, 1], known_noise=known)[0]
    eta = torch.randn(3, 4, dtype=torch.float64, requires_grad=True)
    exact = stats.norm(eta.detach().numpy(), (0.4 + known) ** 0.5)
    expected = np.c_[exact.logpdf(y)[:, :2], exact.logcdf(y)[:, 2], exact.logsf(y)[:, 3]]
    values = rows.log_density(eta)
    assert values.detach().numpy() == pytest.approx(weights * expected, rel=1e-12)
    for closed in rows.derivatives(eta.detach()):
        values = torch.autograd.grad(values.sum() + 0 * eta.square().sum(), eta, create_graph=True)[0]
        assert torch.allclose(closed, values, rtol=1e-7, atol=1e-9)
    assert torch.allclose(rows.information(eta), -rows.derivatives(eta)[1])
    assert not rows.is_gaussian and rows.at(slice(2)).is_gaussian
    assert rows.gaussian_noise.numpy() == pytest.approx((0.4 + known) / weights)


EXPECTED = [
    *((likelihood, y, 0) for likelihood, _ in TAILS for y in (4, *[likelihood.support[0]] * likelihood.discrete)),
    *((likelihood, 4, side) for likelihood, _ in TAILS for side in (-1, 1)),
    (as_likelihood("student_t"), 1.5, 0),
    (as_likelihood("beta"), 0.2, 0),
    (as_likelihood("tweedie"), 0, 0),
    (as_likelihood("tweedie"), 3, 0),
]


@pytest.mark.parametrize("likelihood, y, side", EXPECTED, ids=repr)
def test_expected_derivatives_against_a_grid(likelihood, y, side):
    mean, stddev = tensor(1, 1.2, 0, 2, -1, -4, 3), tensor(0, 0.1, 0.5, 1, 2.5, 4, 10)
    z = torch.linspace(-18, 18, 3601, dtype=torch.float64)
    weights, rows = (-z.square() / 2).softmax(0), one_row(likelihood, y, side, len(mean))
    first, second, _ = rows.derivatives(mean + stddev * z[:, None])
    for found, values in zip(rows.expected(mean, stddev.square()), (first, -second), strict=True):
        assert ((found - weights @ values).abs() <= 1e-4 * (weights @ values.abs()) + 1e-9).all()


@pytest.mark.parametrize("likelihood, y, side", EXPECTED, ids=repr)
def test_the_saturating_side_is_where_the_density_only_rises(likelihood, y, side):
    rows = one_row(likelihood, y, side)
    slopes = rows.derivatives(torch.linspace(-15, 15, 61, dtype=torch.float64)[:, None])[0]
    assert rows.saturating_side().item() == int((slopes > -1e-12).all()) - int((slopes < 1e-12).all())


def test_rows_that_say_nothing_are_left_out():
    y, weights, censored = [np.nan, -5, 0, 0, 3, 2], [np.nan, 0, 1, 1, 2, 1], [np.nan, 7, 1, -1, 1, 0]
    rows, used = read_rows(as_likelihood("poisson"), y, weights=weights, censored=censored)
    assert used.tolist() == [False, False, False, True, True, True] and rows.observations.y[1] == -5
    expected = [-1, 2 * stats.poisson.logsf(2, 1), stats.poisson.logpmf(2, 1)]
    assert rows.at(used).log_density(tensor(0, 0, 0)).tolist() == pytest.approx(expected)
    with pytest.warns(UserWarning, match="at least"):
        read_rows(as_likelihood("poisson"), [1, 2], censored=[True, False])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_proportions_times_trials_are_whole(dtype):
    trials = np.arange(1, 200, dtype=dtype)
    successes = np.r_[trials[:100], np.full(99, 7, dtype)]
    y = successes / trials * trials
    assert (y != successes).any()
    assert read_rows(as_likelihood("binomial"), y, trials=trials)[0].observations.y.tolist() == successes.tolist()


@pytest.mark.parametrize(
    "name, options, message",
    [
        ("poisson", {"weights": [1, -1, 1]}, "`weights` is negative.*row 1"),
        ("poisson", {"weights": [1, 1, np.nan]}, "`weights`.*row 2"),
        ("poisson", {"weights": [1, 1]}, "each of the 3"),
        ("gamma", {"censored": [1, -1, 1]}, "every row"),
        ("gamma", {"censored": [0, 2, 0.5]}, "rows 1, 2"),
        ("tweedie", {"censored": [0, 1, 0]}, "not tweedie"),
        ("gamma", {"known_noise": 1}, "gaussian"),
        ("gaussian", {"known_noise": [1, -1, 1]}, "row 1"),
    ],
)
def test_bad_columns(name, options, message):
    with pytest.raises(ValueError, match=message):
        read_rows(as_likelihood(name), [1, 2, 3], **options)
