"""Bayesian optimisation over the vertices of a sphere. It runs alone: importing BoTorch changes GPyTorch's settings."""

import gpytorch
import oracles
import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf_discrete

import gpmanifold as gm

torch.manual_seed(0)
mesh = oracles.uneven_sphere(2)
candidates, reference = mesh.vertices, oracles.dense(mesh)


def objective(points):
    return (-2 * (points - candidates[100]).square().sum(-1, keepdim=True)).exp()


def fitted(x):
    density = gm.Matern(
        beta=1.5, kappa_prior=gm.PCRangePrior(0.5, 0.05), beta_prior=gpytorch.priors.NormalPrior(1.5, 0.3)
    )
    model = SingleTaskGP(x, objective(x), covar_module=gpytorch.kernels.ScaleKernel(gm.ManifoldKernel(mesh, density)))
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    before = mll(model(x), model.train_targets).item()
    fit_gpytorch_mll(mll)
    assert mll.train()(model(x), model.train_targets).item() > before
    return model.eval()


@torch.no_grad()
def dense_posterior(model, x):
    """At the candidates, with BoTorch's standardisation undone."""
    density, y, constant = model.covar_module.base_kernel.density, objective(x)[:, 0], model.mean_module.constant
    prior = model.covar_module.outputscale * reference.matern(density.kappa, density.beta)
    residual = (y - y.mean()) / y.std() - constant
    mean, covariance = oracles.posterior(reference, prior, x, residual, model.likelihood.noise, candidates)
    return torch.distributions.MultivariateNormal((mean + constant) * y.std() + y.mean(), covariance * y.var())


x = candidates[:12]  # The first twelve vertices are those of the icosahedron.
model = fitted(x)
draws = dense_posterior(model, x).sample((40_000,))
expected = (draws - draws[:, :12].amax(1, keepdim=True)).clamp_min(0).mean(0)
acquisition = qLogNoisyExpectedImprovement(model, x)
with torch.no_grad():
    torch.testing.assert_close(
        acquisition(candidates[12:, None]).exp(), expected[12:], rtol=0, atol=expected.max() / 20
    )
x = torch.cat([x, optimize_acqf_discrete(acquisition, q=2, choices=candidates, X_avoid=x)[0]])
assert len(x.unique(dim=0)) == 14

for _ in range(2):
    model = fitted(x)
    posterior, normal = dense_posterior(model, x), torch.distributions.Normal(0.0, 1.0)
    scores = (posterior.mean - objective(x).max()) / posterior.stddev
    expected = posterior.stddev * (scores * normal.cdf(scores) + normal.log_prob(scores).exp())
    acquisition = LogExpectedImprovement(model, objective(x).max())
    torch.testing.assert_close(acquisition(candidates[:, None]).exp(), expected, rtol=1e-3, atol=1e-5)
    best, _ = optimize_acqf_discrete(acquisition, q=1, choices=candidates)
    assert torch.equal(best[0], candidates[expected.argmax()])
    x = torch.cat([x, best])
print(objective(x[:12]).max().item(), objective(x).max().item())
