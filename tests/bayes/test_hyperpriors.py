"""The penalised-complexity priors, priors that are cut to a constraint, and priors in GPyTorch's loss."""

import copy
import math
import pickle

import gpytorch
import numpy as np
import oracles
import pytest
import torch
from gpytorch.constraints import Interval
from gpytorch.priors import GammaPrior, LogNormalPrior, NormalPrior, UniformPrior
from scipy import integrate, stats

import gpmanifold as gm

MESHES = {1: lambda: gm.meshes.circle(16), 2: lambda: gm.meshes.sphere(1), 3: lambda: gm.meshes.box(3)}
PRIORS = [gm.PCRangePrior, gm.PCVariancePrior]


def mass(prior, lower, upper):
    def density(log_value):
        return math.exp(prior.log_prob(torch.tensor(log_value, dtype=torch.float64).exp()) + log_value)

    return integrate.quad(density, math.log(lower), math.log(upper), limit=200)[0]


@pytest.mark.parametrize("dim", MESHES)
def test_the_range_prior_keeps_its_statement_in_each_dimension(dim):
    prior = gm.PCRangePrior(0.25, 0.05)
    gm.ManifoldPrior(MESHES[dim](), gm.Matern(kappa_prior=prior)).double()
    assert mass(prior, 1e-8, 1e20) == pytest.approx(1, abs=1e-6)
    assert mass(prior, 1e-8, 0.25) == pytest.approx(0.05, abs=1e-6)
    frechet = stats.invweibull(dim / 2, scale=0.25 * math.log(20) ** (2 / dim))
    ranges = np.geomspace(0.05, 50, 7)
    np.testing.assert_allclose(prior.log_prob(torch.tensor(ranges)), frechet.logpdf(ranges), rtol=1e-6)
    assert stats.kstest(prior.sample((5000,)), frechet.cdf).pvalue > 1e-3


def test_the_variance_prior_keeps_its_statement():
    prior = gm.PCVariancePrior(3.0, 0.01).double()
    assert mass(prior, 1e-20, 1e5) == pytest.approx(1, abs=1e-6)
    assert mass(prior, 9.0, 1e5) == pytest.approx(0.01, abs=1e-6)
    assert stats.kstest(prior.sample((5000,)).sqrt(), stats.expon(scale=3 / math.log(100)).cdf).pvalue > 1e-3


@pytest.mark.parametrize("kind", PRIORS)
def test_expanding_copying_and_casting(kind):
    prior, value = kind(0.5, 0.1), torch.tensor(0.7)
    expanded = prior.expand((2, 3))
    assert (prior.sample().shape, expanded.sample((4,)).shape) == ((), (4, 2, 3))
    assert len(expanded.sample().unique()) == 6
    loaded = kind(9.0, 0.9)
    loaded.load_state_dict(prior.state_dict())
    for twin in (pickle.loads(pickle.dumps(prior)), copy.deepcopy(prior), loaded):
        assert twin.log_prob(value) == prior.log_prob(value)
    assert copy.deepcopy(prior).double().sample().dtype == torch.float64
    assert prior.sample().dtype == prior.log_prob(value).dtype == torch.float32
    assert prior.log_prob(value.double()).dtype == torch.float64
    assert prior.log_prob(torch.tensor([1e-30, 1e30])).isfinite().all()
    assert repr(prior).endswith("=0.5, probability=0.1)")


@pytest.mark.parametrize("kind", PRIORS)
@pytest.mark.parametrize("statement", [(0.0, 0.5), (math.inf, 0.5), (math.nan, 0.5), (1.0, 0.0), (1.0, 1.0)])
def test_impossible_statements_are_refused(kind, statement):
    with pytest.raises(ValueError, match="must"):
        kind(*statement)


def test_a_range_prior_has_one_dimension():
    prior = gm.PCRangePrior(0.25, 0.05)
    with pytest.raises(ValueError, match="graph has none"):
        gm.ManifoldPrior(gm.Laplacian.from_graph(1 - np.eye(4)), gm.Matern(kappa_prior=prior))
    gm.ManifoldPrior(MESHES[1](), gm.Matern(kappa_prior=prior))
    with pytest.raises(ValueError, match="dimension 1, not 2"):
        gm.ManifoldPrior(MESHES[2](), gm.Matern(kappa_prior=prior))


def test_the_loss_adds_each_prior():
    mesh = oracles.uneven_sphere(2)
    reference, x = oracles.dense(mesh), oracles.points_on(mesh, 30)
    y = oracles.simulate(reference, x, 3.0, 1.25)
    density = gm.Matern(3.0, 1.25, kappa_prior=gm.PCRangePrior(0.25, 0.5), beta_prior=GammaPrior(4.0, 3.0))
    kernel = gpytorch.kernels.ScaleKernel(
        gm.ManifoldKernel(mesh, density), outputscale_prior=gm.PCVariancePrior(2, 0.5)
    )
    model = oracles.Model(x, y, kernel).double()
    variance, noise = kernel.outputscale.item(), model.likelihood.noise.item()
    covariance = variance * reference.between(reference.matern(3.0, 1.25), x) + noise * torch.eye(30).double()
    expected = (
        oracles.log_likelihood(covariance, y).item()
        + stats.invweibull.logpdf(math.sqrt(8 * 1.5) / 3, 1, scale=0.25 * math.log(2))
        + stats.gamma.logpdf(1.25, 4, scale=1 / 3)
        + stats.weibull_min.logpdf(variance, 0.5, scale=(2 / math.log(2)) ** 2)
    )
    assert model.total_log_likelihood().item() == pytest.approx(expected, abs=1e-4)


def test_drawing_a_range_sets_kappa():
    density = gm.ManifoldPrior(MESHES[2](), gm.Matern(beta=1.5, kappa_prior=gm.PCRangePrior(0.25, 0.05))).density
    torch.manual_seed(1)
    drawn = density.range_prior.sample()
    torch.manual_seed(1)
    density.sample_from_prior("range_prior")
    assert density.kappa.item() == pytest.approx(4 / drawn.item(), rel=1e-5)


@pytest.mark.parametrize(
    ("prior", "constraint", "expected"),
    [
        (NormalPrior(0.5, 1.0), None, stats.halfnorm(0.5)),
        (UniformPrior(0.0, 2.0), None, stats.uniform(0.5, 1.5)),
        (UniformPrior(0.0, 2.0), Interval(0.75, 1.5), stats.uniform(0.75, 0.75)),
    ],
)
def test_a_prior_on_beta_is_cut_to_what_is_allowed(prior, constraint, expected):
    original = gm.ManifoldPrior(MESHES[2](), gm.Matern(beta_prior=prior, beta_constraint=constraint))
    assert original.density.beta_prior is prior
    for field in (original, pickle.loads(pickle.dumps(original)), copy.deepcopy(original).double()):
        ((_, _, cut, _, _),) = field.named_priors()
        assert (cut.support.lower_bound, getattr(cut.support, "upper_bound", math.inf)) == expected.support()
        assert stats.kstest(cut.sample((2000,)), expected.cdf).pvalue > 1e-3


def test_a_prior_wholly_below_the_bound_is_refused():
    with pytest.raises(ValueError, match="no mass"):
        gm.ManifoldPrior(MESHES[2](), gm.Matern(beta_prior=UniformPrior(0.1, 0.4)))
    density = gm.ManifoldPrior(MESHES[2](), gm.Matern(beta_prior=NormalPrior(0.1, 0.01))).density
    with pytest.raises(ValueError, match="almost no mass"):
        density.sample_from_prior("beta_prior")


def test_a_deep_copy_is_independent_and_keeps_what_is_shared():
    density = gm.Matern(2.0, 1.0, beta_prior=LogNormalPrior(0.0, 1.0))
    original = gm.ManifoldKernel(MESHES[2](), density), gm.ManifoldPrior(MESHES[2](), density)
    kernel, prior = copy.deepcopy(original)
    assert kernel.density is prior.density is not density
    ((_, _, cut, _, _),) = kernel.named_priors()
    assert cut.whole is kernel.density.beta_prior
    kernel.density.kappa = 5.0
    kernel.density.raw_beta_constraint.lower_bound.fill_(0.75)
    kernel.double()
    assert (density.kappa.item(), density.beta.item()) == pytest.approx((2.0, 1.0))
    assert density.kappa.dtype == torch.float32
