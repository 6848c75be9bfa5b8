# %% [markdown]
# # A Bayesian workflow
#
# How much of a house's price is its location? With two hundred sales, the range and the variance of that effect are
# uncertain, and the answer should carry that. We set priors and check them, fit, check the mesh, integrate over the
# parameters, check the model against the data, compare it with a second one, and confirm the posterior with NUTS.
#
# The data are 211 sales in Baltimore in 1978 (Dubin 1992, *Spatial autocorrelation and neighborhood quality*). They
# come inside libpysal, which has the BSD licence. We read the file without importing libpysal, which would go online.

# %%
import os
from importlib.metadata import distribution
from pathlib import Path

import arviz
import geopandas
import gpytorch
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyro
import torch
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_value

import gpmanifold as gm

QUICK = os.environ.get("GPMANIFOLD_QUICK") == "1"
output = Path("output")
output.mkdir(exist_ok=True)
pyro.set_rng_seed(0)

# %% [markdown]
# ## The data
#
# The log of the price, in thousands of dollars, is a trend in the house's features, plus a field, plus noise. We
# standardise the features, so that one prior serves them all. The sales span 128 by 76 units of the map's grid.

# %%
sales = geopandas.read_file(distribution("libpysal").locate_file("libpysal/examples/baltim/baltim.shp"))
features = sales.assign(floor=np.log(sales.SQFT), lot=np.log(sales.LOTSZ), baths=sales.NBATH)[["floor", "lot", "baths"]]
table = ((features - features.mean()) / features.std()).assign(X=sales.X, Y=sales.Y, log_price=np.log(sales.PRICE))
x, y = torch.tensor(table[["X", "Y"]].to_numpy()), torch.tensor(table.log_price.to_numpy())
mesh = gm.meshes.around(x, edge=8 if QUICK else 2.5, margin=80)

# %% [markdown]
# ## Priors
#
# Each penalised-complexity prior is set by one statement: the range is below 10 with a chance of 5%. With that
# same chance, each standard deviation is above 0.7, a factor of 2 in price. The intercept is near log 40, and the other
# coefficients near 0. We hold β at 1, since so few sales say little about smoothness.

# %%
centres, spreads = torch.tensor([[3.7, 0, 0, 0], [0.5, 0.3, 0.3, 0.3]], dtype=torch.float64)
priors = {
    "range": gm.PCRangePrior(10, 0.05),
    "variance": gm.PCVariancePrior(0.7, 0.05),
    "noise": gm.PCVariancePrior(0.7, 0.05),
    "coefficients": torch.distributions.Normal(centres, spreads),
}

# %% [markdown]
# ## Prior predictive check
#
# Do the priors make data that look like ours? `joint` is the model in Pyro, with the field and the coefficients
# integrated out. Without observations it simulates a whole data set, and NUTS will use it at the end.
#
# We summarise a data set by its variogram: half the mean squared difference between sales, against their distance. The
# priors should allow the observed curve and much else.

# %%
density = gm.Matern(beta=1.0, kappa_prior=priors["range"])
density.raw_beta.requires_grad_(False)
kernel = gpytorch.kernels.ScaleKernel(gm.ManifoldKernel(mesh, density), outputscale_prior=priors["variance"]).double()
design = torch.tensor(np.c_[np.ones(len(y)), table[features.columns]])


def joint(observed=None):
    field = kernel.pyro_sample_from_prior()(x).to_dense()  # From a copy of the kernel, with parameters drawn by Pyro.
    noise = pyro.sample("noise", priors["noise"].double())
    covariance = field + design * spreads**2 @ design.T + noise * torch.eye(len(y))
    pyro.sample("y", pyro.distributions.MultivariateNormal(design @ centres, covariance), obs=observed)


edges = torch.tensor([0, 5, 10, 15, 22, 30, 45, 60], dtype=torch.float64)
first, second = torch.triu_indices(len(y), len(y), 1)
bins = torch.bucketize((x[first] - x[second]).norm(dim=1), edges) - 1


def variogram(data):
    halves = (data[..., first] - data[..., second]).square() / 2
    return torch.stack([halves[..., bins == k].mean(-1) for k in range(len(edges) - 1)], -1)


def compare(ax, replicates, title):
    distances = (edges[1:] + edges[:-1]) / 2
    ax.semilogy(distances, variogram(replicates).T, color="C0", alpha=0.25, linewidth=1)[0].set_label("simulated")
    ax.plot(distances, variogram(y), "o-", color="black", label="observed")
    ax.set(xlabel="distance", ylabel="variogram", title=title)
    ax.legend()


draws = 20 if QUICK else 60
from_prior = pyro.infer.Predictive(joint, num_samples=draws)()["y"].reshape(draws, -1)
figure, ax = plt.subplots(figsize=(5, 3.4), layout="constrained")
compare(ax, from_prior, "Prior predictive check")
figure.savefig(output / "bayes_prior_check.png", dpi=100)

# %% [markdown]
# ## The fit, and the mesh
#
# With priors, `fit` finds the posterior's mode. `check_mesh` says how far each estimate would move if every edge were
# halved, in standard errors. Below about 0.5, the mesh is fine enough.

# %%
terms = {"location": gm.Term(mesh, at=["X", "Y"])}
options = {"covariates": list(features), "fixed": {"beta": 1}, "priors": priors}
fit = gm.fit(terms, table, "log_price", **options)
moves = fit.check_mesh()
print({name: round(move, 2) for name, move in moves.items()})

# %% [markdown]
# ## The posterior
#
# `posterior` integrates over the parameters, and warns if its result is not reliable. Look for an effective size in
# the hundreds, and a Pareto k below 0.7. Where a histogram follows its prior's curve, the data have said little.

# %%
posterior = fit.posterior(draws=100 if QUICK else 1000)
print(posterior.summary())

figure, axes = plt.subplots(1, 3, figsize=(10, 2.8), layout="constrained")
gm.plot.posterior(posterior, axes=axes)
figure.savefig(output / "bayes_posterior.png", dpi=100)

# %% [markdown]
# ## Posterior predictive check
#
# New data from the posterior have variograms like the observed one. But the residuals, of each sale predicted from the
# others, have a long lower tail: a few houses sold for far less than normal noise allows.

# %%
from_posterior, left_out = posterior.simulate(draws), posterior.leave_one_out()
coverage = left_out.coverage(y)
print(
    f"95% intervals hold {coverage:.0%} of the sales; the lowest residual is {left_out.quantile_residuals(y).min():.1f}"
)

figure, axes = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
compare(axes[0], from_posterior, "Posterior predictive check")
gm.plot.residuals(left_out, y, axes=axes[1:])
figure.savefig(output / "bayes_posterior_check.png", dpi=100)

# %% [markdown]
# ## A second model
#
# Student's t allows for such sales. We compare the two fits by how well they predict each sale from the others. Lower
# scores are better, and the Gaussian's 50% intervals hold too many sales, since the outliers have widened them.

# %%
robust = gm.fit(terms, table, "log_price", likelihood="student_t", **options)
predictions = {"Gaussian": fit.leave_one_out(), "Student's t": robust.leave_one_out()}
print(f"{'':12}{'log score':>10}{'CRPS':>8}{'50% coverage':>14}")
for name, each in predictions.items():
    print(f"{name:12}{each.log_score(y):10.3f}{each.crps(y):8.3f}{each.coverage(y, level=0.5):14.0%}")
df = pd.DataFrame(robust.table()).set_index("name").loc["df"]
print(f"Degrees of freedom: {df.estimate:.1f}, with a 95% interval from {df.lower:.1f} to {df.upper:.1f}")

# %% [markdown]
# Student's t does better by every measure. With so few degrees of freedom its
# [Laplace approximation](../likelihoods.md#the-laplace-approximation) is inexact, so a narrow win would not count.
#
# We map the field of the second model. `excursion` makes a joint statement: with a chance of 90%, location raises
# the price everywhere inside the black lines. This holds the parameters at their mode. `robust.posterior()` has the
# same methods, which average over them and take longer.

# %%
points = {"X": mesh.vertices[:, 0], "Y": mesh.vertices[:, 1]}
effect = robust.predict(points, terms=["location"])
is_higher = robust.excursion(points, 0.0, terms=["location"], count=200 if QUICK else 2000)

figure, ax = plt.subplots(figsize=(7.5, 4.2), layout="constrained")
gm.plot.field(mesh, effect.mean, ax=ax, points=x, point_size=6, cmap="RdBu_r", limits=(-0.6, 0.6), label="log price")
ax.tricontour(*mesh.vertices.T, mesh.cells, is_higher, levels=[0.9], colors="black")
ax.set(title="The effect of location", xlim=(855, 992), ylim=(500, 586))
figure.savefig(output / "bayes_field.png", dpi=100, bbox_inches="tight")

# %% [markdown]
# ## NUTS as a cross-check
#
# Pyro's NUTS samples the first model by another method, and takes far longer. Its three parameters are correlated,
# which a full mass matrix takes care of. We start it at the mode. Its R-hat should be below 1.05, and its effective
# sample size (ESS) at least 100. The three quartiles from `posterior`, on the left, should then agree with the three
# from NUTS, to within their Monte Carlo errors.

# %%
sites = {"range": "base_kernel.density.range_prior", "variance": "outputscale_prior", "noise": "noise"}
mode = {name.removeprefix("location."): value for name, value in fit.parameters.items()}
start = init_to_value(values={site: torch.tensor(mode[name], dtype=torch.float64) for name, site in sites.items()})
chains = []
for _ in range(2):
    nuts = NUTS(joint, full_mass=True, max_tree_depth=2 if QUICK else 4, init_strategy=start)
    mcmc = MCMC(nuts, num_samples=20 if QUICK else 200, warmup_steps=10 if QUICK else 100, disable_progbar=True)
    mcmc.run(y)
    chains.append(mcmc.get_samples())
    print("divergences:", len(mcmc.diagnostics()["divergences"]["chain 0"]))

sampled = {name: np.stack([chain[site].flatten() for chain in chains]) for name, site in sites.items()}
integrated = {name.removeprefix("location."): values for name, values in posterior.parameters.items()}
r_hat = {name: float(arviz.rhat(values)) for name, values in sampled.items()}
print(f"{'':10}{'quartiles: posterior':>24}{'NUTS':>24}{'R-hat':>8}{'ESS':>6}")
for name, values in sampled.items():
    both = (np.quantile(each, [0.25, 0.5, 0.75]) for each in (integrated[name].numpy(), values))
    print(f"{name:10}" + "".join(f"{q:8.3g}" for q in np.concatenate(list(both))), end="")
    print(f"{r_hat[name]:8.2f}{float(arviz.ess(values)):6.0f}")
