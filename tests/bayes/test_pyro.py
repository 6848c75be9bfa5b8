"""Pyro's NUTS over hyperparameters and latent fields, against dense algebra and grids."""

import math
import pickle

import gpytorch
import oracles
import pytest
import torch
from gpytorch.priors import GammaPrior, NormalPrior
from scipy import stats

import gpmanifold as gm

pyro = pytest.importorskip("pyro")
from pyro.infer import MCMC, NUTS  # noqa: E402
from pyro.infer.mcmc.util import initialize_model  # noqa: E402
from pyro.ops.integrator import potential_grad  # noqa: E402
from pyro.ops.stats import effective_sample_size  # noqa: E402

MESH = oracles.uneven_sphere(2)
REFERENCE = oracles.dense(MESH)
X = oracles.points_on(MESH, 40)
Y = oracles.simulate(REFERENCE, X, 3.0, 1.0)
NAMES = {
    "range": "covar_module.base_kernel.density.range_prior",
    "beta": "covar_module.base_kernel.density.beta_prior",
    "variance": "covar_module.outputscale_prior",
    "noise": "likelihood.noise_covar.noise_prior",
}


def tensor(values, **options):
    return torch.tensor(values, dtype=torch.float64, **options)


def matern():
    """Its prior on β reaches below d/4."""
    return gm.Matern(kappa_prior=gm.PCRangePrior(0.5, 0.25), beta_prior=NormalPrior(0.75, 0.5))


def full_model():
    kernel = gpytorch.kernels.ScaleKernel(gm.ManifoldKernel(MESH, matern()), outputscale_prior=GammaPrior(2.0, 1.0))
    likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_prior=gm.PCVariancePrior(1.0, 0.05))
    return oracles.Model(X, Y, kernel, likelihood).double()


def joint(model):
    sampled = model.pyro_sample_from_prior()
    pyro.sample("y", sampled.likelihood(sampled(X)), obs=Y)


def kappa_of(length, beta):
    return (8 * (2 * beta - 1)).sqrt() / length


def dense_log_likelihood(length, beta, variance, noise):
    covariance = REFERENCE.between(REFERENCE.matern(kappa_of(length, beta), beta), X)
    return oracles.log_likelihood(variance * covariance + noise * torch.eye(len(X)).double(), Y)


def run_nuts(model, warmup, draws, **options):
    pyro.set_rng_seed(0)
    mcmc = MCMC(NUTS(model, **options), num_samples=draws, warmup_steps=warmup, disable_progbar=True)
    mcmc.run()
    return mcmc.get_samples()


def assert_mean_agrees(draws, mean, stddev):
    """To four Monte Carlo standard errors, from a chain that is long enough for this to say something."""
    size = effective_sample_size(draws[None]).clamp(max=len(draws))
    assert size.min() > 30
    assert ((draws.mean(0) - mean).abs() < 4 * stddev / size.sqrt()).all()


def test_gradients_reach_every_sampled_parameter():
    values = [tensor(value, requires_grad=True) for value in (0.9, 1.2, 1.4, [0.1])]
    conditioned = pyro.poutine.condition(joint, dict(zip(NAMES.values(), values, strict=True)))
    site = pyro.poutine.trace(conditioned).get_trace(full_model()).nodes["y"]
    actual, expected = site["fn"].log_prob(Y), dense_log_likelihood(*values)
    assert actual.item() == pytest.approx(expected.item(), abs=1e-4)
    torch.testing.assert_close(
        torch.autograd.grad(actual, values), torch.autograd.grad(expected, values), rtol=1e-4, atol=1e-4
    )


def test_a_sampled_model_simulates_data_in_its_own_dtype():
    values = tensor([0.9, 1.2, 1.4, 0.1])
    conditioned = pyro.poutine.condition(
        full_model().pyro_sample_from_prior, dict(zip(NAMES.values(), values, strict=True))
    )
    sampled = conditioned()
    draws = sampled.likelihood(sampled(X)).sample(torch.Size([2000]))
    covariance = 1.4 * REFERENCE.between(REFERENCE.matern(kappa_of(*values[:2]), values[1]), X) + 0.1 * torch.eye(
        len(X)
    )
    assert draws.dtype == torch.float64
    assert (
        stats.kstest((draws * torch.linalg.solve(covariance, draws.T).T).sum(1), stats.chi2(len(X)).cdf).pvalue > 1e-3
    )


def test_loaded_samples_predict_as_a_batch():
    model, targets = full_model(), oracles.points_on(MESH, 9, seed=1)
    values = tensor([[0.6, 0.9, 2.0], [0.7, 1.0, 1.6], [0.5, 1.0, 2.0], [0.02, 0.1, 0.3]])
    model.pyro_load_from_samples(dict(zip(NAMES.values(), [*values[:3], values[3, :, None]], strict=True)))
    for x in (targets, targets.expand(3, -1, -1)):
        with torch.no_grad():
            prediction = model.eval()(x)
        for member, (length, beta, variance, noise) in enumerate(values.T):
            prior = variance * REFERENCE.matern(kappa_of(length, beta), beta)
            mean, covariance = oracles.posterior(REFERENCE, prior, X, Y, noise, targets)
            torch.testing.assert_close(prediction.mean[member], mean, rtol=0, atol=1e-4)
            torch.testing.assert_close(prediction.variance[member], covariance.diagonal(), rtol=0, atol=1e-5)


@pytest.mark.filterwarnings("ignore:The covariance blocks cannot be kept")
@pytest.mark.parametrize("name", NAMES)
def test_wild_proposals_are_computed_or_diverge(name):
    with pyro.validation_enabled(False):  # As in MCMC.
        start, potential, *_ = initialize_model(joint, (full_model(),))
        centre = {site: torch.zeros_like(value) for site, value in start.items()}

        def energy(step):
            point = {site: value + (step if site == NAMES[name] else 0) for site, value in centre.items()}
            return potential_grad(potential, point)[1].item()

        before = energy(0)
        for step in (-800, -40, 40, 800, math.nan):
            assert not energy(step) < before + 10
        assert energy(0) == pytest.approx(before, abs=1e-4)


def test_outside_pyro_extreme_parameters_are_an_accuracy_error():
    model = oracles.scaled_model(MESH, X, Y, 3.0, 1.0)
    model.covar_module.base_kernel.density.raw_kappa.data.fill_(-800)
    with pytest.raises(gm.AccuracyError, match="NaN or infinite"):
        model.total_log_likelihood()


def test_nuts_matches_a_grid():
    model = oracles.Model(X, Y, gm.ManifoldKernel(MESH, matern())).double()
    model.likelihood.noise = 0.05
    samples = run_nuts(lambda: joint(model), 70, 160, full_mass=True)
    draws = torch.stack(
        [samples["covar_module.density.range_prior"].log(), samples["covar_module.density.beta_prior"]], 1
    )
    grid = torch.cartesian_prod(torch.linspace(-2, 4, 30), 0.5 + (torch.arange(20) + 0.5) / 8).double()
    logs = torch.stack([dense_log_likelihood(log.exp(), beta, 1.0, 0.05) + log for log, beta in grid])
    logs += tensor(stats.invweibull.logpdf(grid[:, 0].exp(), 1, scale=0.5 * math.log(4)))
    logs += tensor(stats.norm.logpdf(grid[:, 1], 0.75, 0.5))
    weights = logs.softmax(0)
    mean = weights @ grid
    squares = (grid - mean).square()
    variance = weights @ squares
    assert_mean_agrees(draws, mean, variance.sqrt())
    assert_mean_agrees((draws - mean).square(), variance, (weights @ (squares - variance).square()).sqrt())


def latent(prior, observe):
    white = pyro.sample("white", pyro.distributions.Normal(torch.zeros(prior.event_shape).double(), 1).to_event(1))
    observe(prior.pyro_sample_from_prior().from_white(white))


def observe_counts(field):
    pyro.sample("y", pyro.distributions.Poisson(field[:6].exp()).to_event(1), obs=tensor([0, 1, 7, 2, 0, 4]))


def test_gradients_of_a_latent_field_reach_the_density():
    values = {
        "density.range_prior": tensor(0.9, requires_grad=True),
        "density.beta_prior": tensor(1.2, requires_grad=True),
        "white": torch.randn(len(MESH.vertices), dtype=torch.float64, requires_grad=True),
    }
    fields = []
    pyro.poutine.condition(latent, values)(gm.ManifoldPrior(MESH, matern()).double(), fields.append)
    length, beta, white = values.values()
    kappa = kappa_of(length, beta)
    gamma = (kappa**2 + REFERENCE.values) ** -beta / oracles.flat_variance(kappa, beta, 2).sqrt()
    expected = REFERENCE.covariance(gamma) @ (REFERENCE.mass.diagonal().sqrt() * white)
    torch.testing.assert_close(fields[0], expected, rtol=0, atol=1e-4)
    gradients = (torch.autograd.grad(field[:6].exp().sum(), [length, beta, white]) for field in (fields[0], expected))
    torch.testing.assert_close(*gradients, rtol=1e-3, atol=1e-4)


def test_nuts_over_a_latent_field_matches_importance_sampling():
    mesh = gm.meshes.sphere(0)
    prior = gm.ManifoldPrior(mesh, matern()).double()
    samples = run_nuts(lambda: latent(prior, observe_counts), 30, 280, max_tree_depth=3)
    white = samples.pop("white")
    prior.pyro_load_from_samples(samples)
    fields = prior.from_white(white).detach()

    count, reference = 200_000, oracles.dense(mesh)
    length = 0.5 * math.log(4) / torch.empty(count, 1).double().exponential_()
    beta = tensor(stats.truncnorm(-0.5, math.inf, 0.75, 0.5).rvs((count, 1), random_state=0))
    kappa = kappa_of(length, beta)
    gamma = (kappa**2 + reference.values) ** -beta / oracles.flat_variance(kappa, beta, 2).sqrt()
    proposed = (gamma * torch.randn_like(gamma)) @ reference.vectors[:6].T
    weights = (tensor([0, 1, 7, 2, 0, 4]) * proposed - proposed.exp()).sum(1).softmax(0)
    mean = weights @ proposed
    assert_mean_agrees(fields[:, :6], mean, (weights @ (proposed - mean).square()).sqrt())


def read_field(module):
    return module.field


def write_field(module, value):
    module.initialize(field=value)


class Holder(gpytorch.Module):
    def __init__(self, density):
        super().__init__()
        self.field = torch.nn.Parameter(torch.randn(len(MESH.vertices)))
        self.register_prior("field_prior", gm.ManifoldPrior(MESH, density), read_field, write_field)


def test_a_registered_field_enters_the_loss():
    model = oracles.scaled_model(MESH, X, Y, 3.0, 1.0)
    without = model.total_log_likelihood()
    model.holder = pickle.loads(pickle.dumps(Holder(gm.Matern(4.0, 0.8)).double()))
    field = model.holder.field
    added, expected = model.total_log_likelihood() - without, oracles.log_likelihood(REFERENCE.matern(4.0, 0.8), field)
    assert added.item() == pytest.approx(expected.item(), rel=1e-6)
    torch.testing.assert_close(
        *(torch.autograd.grad(value, field) for value in (added, expected)), rtol=1e-5, atol=1e-5
    )


def test_a_registered_field_is_sampled_by_gpytorch_and_by_pyro():
    holder, covariance = Holder(gm.Matern(4.0, 1.5)).double(), REFERENCE.matern(4.0, 1.5)
    holder.sample_from_prior("field_prior")
    trace = pyro.poutine.trace(holder.pyro_sample_from_prior).get_trace()
    drawn = trace.nodes["_RETURN"]["value"].field
    assert trace.log_prob_sum().item() == pytest.approx(oracles.log_likelihood(covariance, drawn).item(), rel=1e-6)
    for field in (holder.field.detach(), drawn.detach()):
        assert 1e-3 < stats.chi2.cdf(field @ torch.linalg.solve(covariance, field), len(field)) < 1 - 1e-3
    samples = run_nuts(holder.pyro_sample_from_prior, 2, 3, max_tree_depth=2)
    holder.pyro_load_from_samples(samples)
    assert torch.equal(holder.field, samples["field_prior"])


def test_a_registered_field_with_hyperpriors_is_refused_by_pyro():
    with pytest.raises(ValueError, match="never inform them"):
        Holder(matern()).pyro_sample_from_prior()


def test_sampled_parameters_keep_their_gradients_in_a_composite_kernel():
    slope = gpytorch.kernels.ScaleKernel(gpytorch.kernels.LinearKernel(), outputscale_prior=GammaPrior(2.0, 1.0))
    density = gm.Matern(beta=1.2, kappa_prior=GammaPrior(2.0, 1.0))
    model = oracles.Model(X, Y, gm.CompositeKernel(gm.ManifoldKernel(MESH, density) + slope)).double()
    values = tensor([3.0, 0.7], requires_grad=True)
    names = [f"covar_module.kernel.kernels.{name}_prior" for name in ("0.density.kappa", "1.outputscale")]
    trace = pyro.poutine.trace(pyro.condition(joint, dict(zip(names, values, strict=True)))).get_trace(model)

    def covariance(kappa, scale):
        linear = scale * slope.base_kernel.variance * X @ X.T
        return REFERENCE.between(REFERENCE.matern(kappa, 1.2), X) + linear

    noise = model.likelihood.noise * torch.eye(40)
    sums = trace.nodes["y"]["fn"].log_prob(Y), oracles.log_likelihood(covariance(*values) + noise, Y)
    torch.testing.assert_close(*((each, torch.autograd.grad(each, values)) for each in sums), rtol=0, atol=1e-3)
    draws = tensor([[3.0, 5.0, 2.0], [0.7, 0.2, 1.5]])
    model.pyro_load_from_samples(dict(zip(names, draws, strict=True)))
    blocks = [covariance(*draw) for draw in draws.T]
    expected = torch.stack([block[:5] @ torch.linalg.solve(block + noise, Y) for block in blocks])
    torch.testing.assert_close(model.eval()(X[:5]).mean, expected, rtol=0, atol=1e-4)
