"""Predictions of a hurdle's whole observation, against grids over both predictors and against simulation."""

import pickle

import numpy as np
import pytest
import torch
from scipy import special, stats

from gpmanifold._likelihoods.choice import POSITIVE_PARTS, as_likelihood, positive_part
from gpmanifold._likelihoods.hurdle import log_expected_chance
from gpmanifold._likelihoods.prediction import hurdle_predictive

pytestmark = pytest.mark.filterwarnings("ignore:The mean is ruled")
PRESENCE = as_likelihood("binomial")
# The means and standard deviations of the two predictors, and their correlation.
PREDICTORS = [
    (0.3, 1, 0.5, 0.4, 0),
    (-1, 0.5, 2, 0.05, 0),
    (-2, 1, 2.5, 1, 0.7),
    (0.5, 0, 2, 0.8, 1),
    (0, 0.7, 2, 0.9, -1),
    (1, 2, 1.5, 1.2, -0.99),
]


def predict(positive, rows, noise, **options):
    a, b, first, second, correlation = torch.tensor(rows, dtype=torch.float64).movedim(-1, 0)
    means, variances = torch.stack([a, b]), torch.stack([first, second]).square()
    return hurdle_predictive(PRESENCE, positive, means, variances, correlation * first * second, noise=noise, **options)


def predictors(row, u, v):
    a, b, first, second, correlation = row
    return a + first * u, b + second * (correlation * u + (1 - correlation**2) ** 0.5 * v)


def given_positive(name, b):
    """SciPy's distribution, and what its probabilities above 0 are divided by."""
    if name in ("poisson", "negative_binomial"):
        count = stats.poisson(np.exp(b)) if name == "poisson" else stats.nbinom(2, 2 / (2 + np.exp(b)))
        return count, count.sf(0)
    if name == "beta":
        return stats.beta(10 * special.expit(b), 10 * special.expit(-b)), 1
    return stats.gamma(2, scale=np.exp(b) / 2) if name == "gamma" else stats.lognorm(1, scale=np.exp(b - 0.5)), 1


def test_the_expected_chance_keeps_its_digits():
    z = np.linspace(-25, 25, 20_001)
    for stddev in (0, 0.3, 2, 10):
        mean = np.array([-200, -30, -5, -1, 0, 0.7, 4, 30])
        terms = special.log_expit(mean[:, None] + stddev * z) + special.log_softmax(-(z**2) / 2)
        found = log_expected_chance(torch.from_numpy(mean), torch.tensor(stddev, dtype=torch.float64))
        assert found.numpy() == pytest.approx(special.logsumexp(terms, 1), abs=1e-6)


@pytest.mark.parametrize("name", POSITIVE_PARTS)
def test_against_a_grid(name):
    new, mean = (predict(positive_part(name), PREDICTORS, noise) for noise in (True, False))
    y = 0.6 if name == "beta" else 3.0
    z = np.linspace(-9, 9, 121)
    weights = special.softmax(-(z**2) / 2)
    for place, (a, b, first, second, correlation) in enumerate(PREDICTORS):
        eta, presence = predictors((b, a, second, first, correlation), z[:, None], z)
        (exact, divisor), chance = given_positive(name, eta[:, 0]), special.expit(presence)
        present, only = weights * (chance @ weights) / divisor, np.where(np.arange(len(PREDICTORS)) == place, 1, np.nan)
        expected = present @ exact.mean()
        assert [new.mean[place].item(), mean.mean[place].item()] == pytest.approx([expected] * 2, rel=1e-5)
        square = weights * (chance**2 @ weights) @ (exact.mean() / divisor) ** 2
        assert mean.variance[place].item() == pytest.approx(square - expected**2, rel=1e-4)
        square = present @ (exact.var() + exact.mean() ** 2)
        assert new.variance[place].item() == pytest.approx(square - expected**2, rel=1e-4)
        assert new.exceedance(y)[place].item() == pytest.approx(present @ exact.sf(y), abs=1e-5)
        density = exact.pmf(y) if hasattr(exact.dist, "pmf") else exact.pdf(y)
        assert new.log_score(y * only) == pytest.approx(-np.log(present @ density), abs=1e-4)
        assert new.log_score(0 * only) == pytest.approx(-np.log1p(-weights @ chance @ weights), abs=1e-6)


@pytest.mark.parametrize("name", POSITIVE_PARTS)
@pytest.mark.parametrize("noise", [False, True])
def test_against_simulation(name, noise):
    count, positive = 2**16, positive_part(name)
    sizes = {} if name == "beta" else {"exposure": 2.0}
    u, v = torch.special.ndtri(torch.quasirandom.SobolEngine(2, True, 0).draw(count, dtype=torch.float64)).T
    columns = []
    for row in PREDICTORS:
        a, b = predictors(row, u, v)
        seen = PRESENCE.sample(a) * positive.sample(b, **sizes) if noise else a.sigmoid() * positive.mean(b, **sizes)
        columns.append(seen.sort()[0])
    draws, prediction = torch.stack(columns, 1), predict(positive, PREDICTORS, noise, **sizes)
    error = 0.008 if noise else 0.001
    for probability in (0.03, 0.5, 0.8, 0.99):
        below, y, above = (draws[int(count * (probability + side * error))] for side in (-1, 0, 1))
        quantile = prediction.quantile(probability)
        assert ((below <= quantile) & (quantile <= above)).all()
        assert prediction.exceedance(y).numpy() == pytest.approx((draws > y).double().mean(0).numpy(), abs=error)
    y = draws[int(0.85 * count)]
    crps = (draws - y).abs().mean() - (draws.T * (2 * torch.arange(count) + 1 - count)).mean() / count
    assert prediction.crps(y) == pytest.approx(crps.item(), rel=0.02 if noise else 0.003)
    if not noise:
        density = (prediction.exceedance(y * 0.9999) - prediction.exceedance(y * 1.0001)) / (2e-4 * y)
        assert prediction.log_score(y) == pytest.approx(-density.log().mean().item(), abs=2e-3)
    pickled = pickle.dumps(prediction)
    assert pickled.count(b"gpmanifold") == 1 and pickle.loads(pickled).exceedance(y).equal(prediction.exceedance(y))


@pytest.mark.parametrize("name", ["gamma", "poisson"])
def test_residuals_of_a_mixture_are_normal(name):
    rows, positive = np.array(PREDICTORS * 100)[None].repeat(2, 0), positive_part(name)
    rows[1, :, :2] += 1
    chosen = torch.from_numpy(rows[np.random.default_rng(0).integers(2, size=600), np.arange(600)])
    a, b = predictors(chosen.T, *torch.randn(2, 600, dtype=torch.float64))
    y, prediction = PRESENCE.sample(a) * positive.sample(b), predict([positive] * 2, rows, True)
    assert stats.kstest(prediction.quantile_residuals(y), "norm").pvalue > 0.01
    lower, upper = prediction.interval(level=0.5)
    assert prediction.coverage(y, level=0.5) == ((y >= lower) & (y <= upper)).double().mean().item()


@pytest.mark.parametrize("noise", [False, True])
def test_no_exposure_no_prediction_no_variance_and_no_rows(noise):
    rows = [PREDICTORS[2], (np.nan, 0, 1, 1, 0), (3, 2, 0, 0, 0)]
    prediction = predict(positive_part("poisson"), rows, noise, exposure=[0, 1, 1])
    exact = special.expit(3) * np.exp(2) / -np.expm1(-np.exp(2))
    assert prediction.mean.tolist() == pytest.approx([0, np.nan, exact], nan_ok=True)
    assert prediction.quantile(0.5).tolist() == pytest.approx([0, np.nan, 7 if noise else exact], nan_ok=True)
    assert predict(positive_part("gamma"), np.zeros((0, 5)), noise).interval()[0].shape == (0,)
