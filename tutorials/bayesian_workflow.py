# %% [markdown]
# # A Bayesian workflow
#
# A fit gives one value for the range and one for the smoothness. With a few hundred observations both are uncertain,
# and they trade off against each other. Here we put priors on all four parameters, check the priors, sample the
# posterior with Pyro's NUTS, check the chains with ArviZ, and check the model against the data.
#
# The data are simulated, so we know the truth.

# %%
import copy
import os
from pathlib import Path

import arviz
import gpytorch
import matplotlib.pyplot as plt
import pyro
import torch
from pyro.infer import MCMC, NUTS

import gpmanifold as gm
from gpmanifold import plot

QUICK = os.environ.get("GPMANIFOLD_QUICK") == "1"
output = Path("output")
output.mkdir(exist_ok=True)
pyro.set_rng_seed(0)

# %% [markdown]
# ## The data
#
# A Matérn field on the unit sphere, seen with noise at random points. We hold 100 more points back.

# %%
mesh = gm.meshes.sphere(3 if QUICK else 4)
truth = {"range": 1.0, "beta": 1.0, "variance": 1.0, "noise": 0.04}
source = gm.ManifoldPrior(mesh, gm.Matern(beta=truth["beta"])).double()
source.density.range = truth["range"]
field = source.sample()

count = 150
points = torch.nn.functional.normalize(torch.randn(count + 100, 3, dtype=torch.float64), dim=1)
values = mesh.projector(points) @ field + truth["noise"] ** 0.5 * torch.randn(len(points), dtype=torch.float64)
x, y, x_test, y_test = points[:count], values[:count], points[count:], values[count:]

# %% [markdown]
# ## The model
#
# Each penalised-complexity prior is set by one statement: the range is below 0.2 with probability 5%, and the standard
# deviations of the field and of the noise are above 3 and 1 with probability 5%. β between 0.6 and 2 is a smoothness
# ν = 2β − 1 between 0.2 and 3. GPyTorch keeps the noise above 1e-4 by default, which would cut into its prior.


# %%
class Model(gpytorch.models.ExactGP):
    def __init__(self):
        likelihood = gpytorch.likelihoods.GaussianLikelihood(
            noise_prior=gm.PCVariancePrior(1.0, 0.05), noise_constraint=gpytorch.constraints.Positive()
        )
        super().__init__(x, y, likelihood)
        density = gm.Matern(kappa_prior=gm.PCRangePrior(0.2, 0.05), beta_prior=gpytorch.priors.UniformPrior(0.6, 2.0))
        self.covar_module = gpytorch.kernels.ScaleKernel(
            gm.ManifoldKernel(mesh, density), outputscale_prior=gm.PCVariancePrior(3.0, 0.05)
        )

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(x.shape[:-1]), self.covar_module(x))


model = Model().double()


def joint(observed=None):
    sampled = model.pyro_sample_from_prior()  # A copy of the model, with parameters drawn by Pyro.
    pyro.sample("y", sampled.likelihood(sampled(x)), obs=observed)


# %% [markdown]
# ## Prior predictive check
#
# Do the priors make data that look like ours? Without observations, `joint` simulates a whole data set. We summarise
# each one by its variogram: half the mean squared difference between points, against their distance. The priors
# should allow the observed curve and much else.

# %%
edges = torch.tensor([0, 0.15, 0.3, 0.5, 0.75, 1.0, 1.4, 2.0], dtype=torch.float64)
first, second = torch.triu_indices(count, count, 1)
bins = torch.bucketize((x[first] * x[second]).sum(1).acos(), edges) - 1


def variogram(data):
    halves = (data[..., first] - data[..., second]).square() / 2
    return torch.stack([halves[..., bins == k].mean(-1) for k in range(len(edges) - 1)], -1)


def compare(ax, replicates, title):
    distances = (edges[1:] + edges[:-1]) / 2
    ax.semilogy(distances, variogram(replicates).T, color="C0", alpha=0.25, linewidth=1)[0].set_label("simulated")
    ax.plot(distances, variogram(y), "o-", color="black", label="observed")
    ax.set(xlabel="distance along the sphere", title=title)


draws = 20 if QUICK else 60
from_prior = pyro.infer.Predictive(joint, num_samples=draws)()["y"].reshape(draws, count)
figure, ax = plt.subplots(figsize=(5, 3.4), layout="constrained")
compare(ax, from_prior, "Prior predictive check")
ax.set_ylabel("variogram")
ax.legend()
figure.savefig(output / "bayes_prior_check.png", dpi=110)

# %% [markdown]
# ## NUTS
#
# The field is integrated out, so NUTS moves in four dimensions. They are correlated, which a full mass matrix takes
# care of. A limit on the depth shortens the warm-up. The chains run one after the other, and share what the kernel has
# cached.

# %%
chains = []
for _ in range(2):
    kernel = NUTS(joint, full_mass=True, max_tree_depth=2 if QUICK else 4)
    mcmc = MCMC(kernel, num_samples=30 if QUICK else 150, warmup_steps=15 if QUICK else 100, disable_progbar=QUICK)
    mcmc.run(y)
    chains.append(mcmc.get_samples())
    print("divergences:", len(mcmc.diagnostics()["divergences"]["chain 0"]))

# %% [markdown]
# ## Did the chains converge?
#
# R-hat should be below 1.05, and each effective sample size (ESS) at least 100. For a publication, run four longer
# chains and ask for 1.01 and 400.

# %%
samples = {name: torch.cat([chain[name] for chain in chains]) for name in chains[0]}
sites = {
    "range": "covar_module.base_kernel.density.range_prior",
    "beta": "covar_module.base_kernel.density.beta_prior",
    "variance": "covar_module.outputscale_prior",
    "noise": "likelihood.noise_covar.noise_prior",
}
posterior = {name: samples[site].reshape(len(chains), -1).numpy() for name, site in sites.items()}
r_hat = {name: float(arviz.rhat(values)) for name, values in posterior.items()}
ess = {name: float(arviz.ess(values)) for name, values in posterior.items()}

figure, axes = plt.subplots(2, 4, figsize=(10, 4.2), layout="constrained")
for (name, values), (trace, histogram) in zip(posterior.items(), axes.T, strict=True):
    print(f"{name:9} true {truth[name]:.2f}, mean {values.mean():.2f} ± {values.std():.2f}", end=", ")
    print(f"R-hat {r_hat[name]:.3f}, ESS {ess[name]:.0f}")
    trace.plot(values.T, linewidth=0.6)
    trace.set(title=f"{name}: R-hat {r_hat[name]:.2f}", xlabel="draw")
    histogram.hist(values.ravel(), 25, color="0.7")
    histogram.axvline(truth[name], color="black", label="truth")
    histogram.set(xlabel=name, yticks=[])
histogram.legend()
figure.savefig(output / "bayes_chains.png", dpi=100)

# %% [markdown]
# ## Posterior predictive check
#
# Loading draws turns the model into a batch, with one member for each. New data sets from those members should have
# variograms like the observed one. And the points that we held back should fall evenly over the quantiles of their
# predictions, which average over the draws.

# %%
batch = copy.deepcopy(model)
batch.pyro_load_from_samples({name: values[:: len(values) // draws][:draws] for name, values in samples.items()})
with torch.no_grad():
    from_posterior = batch.likelihood(batch(*batch.train_inputs)).sample()
    predicted = batch.likelihood(batch.eval()(x_test))
    quantiles = torch.distributions.Normal(predicted.mean, predicted.stddev).cdf(y_test).mean(0)
    mean = batch(mesh.vertices).mean.mean(0)
coverage = ((quantiles > 0.025) & (quantiles < 0.975)).double().mean().item()
print(f"95% intervals hold {coverage:.0%} of the points held back")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
compare(left, from_posterior, "Posterior predictive check")
left.set_ylabel("variogram")
left.legend()
right.plot([0, 1], [0, 1], color="0.7")
right.ecdf(quantiles, color="black")
right.set(xlabel="predictive quantile", ylabel="share of points below it", title="Points held back")
figure.savefig(output / "bayes_posterior_check.png", dpi=110)

# %% [markdown]
# ## The field

# %%
figure, axes = plt.subplots(1, 2, figsize=(9, 2.6), layout="constrained")
limits = field.min().item(), field.max().item()
plot.world(mesh, field, ax=axes[0], limits=limits, colorbar=False).set_title("Truth")
plot.world(mesh, mean, ax=axes[1], limits=limits, points=x, observed=y).set_title("Posterior mean, and the data")
figure.savefig(output / "bayes_field.png", dpi=100)
