# %% [markdown]
# # Counts on a surface
#
# We count something, say spots on a shell, in small patches of a curved surface. A count is Poisson, and the logarithm
# of its rate is a Matérn field plus a constant. That posterior has no closed form, so we use one of GPyTorch's
# variational models, with `gm.ManifoldKernel` as its kernel.
#
# The data are simulated, so we know the truth.

# %%
import os
from pathlib import Path

import gpytorch
import matplotlib.pyplot as plt
import torch

import gpmanifold as gm
from gpmanifold import plot

QUICK = os.environ.get("GPMANIFOLD_QUICK") == "1"
output = Path("output")
output.mkdir(exist_ok=True)
torch.manual_seed(0)

# %% [markdown]
# ## The data
#
# The surface is a torus. The patches lie at random vertices, and differ in size: a patch's expected count is its
# exposure times the rate.

# %%
mesh = gm.meshes.torus(40 if QUICK else 96)
source = gm.ManifoldPrior(mesh, gm.Matern(beta=1.5)).double()
source.density.range = 1.5
log_rate = 0.5 + source.sample()

patches = torch.randperm(len(mesh.vertices))[: 640 if QUICK else 1000]
x = mesh.vertices[patches]
exposure = 0.5 + torch.rand(len(x), dtype=torch.float64)
counts = torch.poisson(exposure * log_rate[patches].exp())
print(f"{len(x)} patches, {(counts == 0).double().mean():.0%} of them empty, the fullest with {counts.max():.0f}")

# %% [markdown]
# ## The model
#
# The inducing points are spread evenly, several to a range, and held fixed. That keeps them on the surface, and it lets
# the kernel reuse its work from step to step. Counts say little about smoothness, so β has a firm prior.
#
# For presence and absence, return `torch.distributions.Bernoulli(logits=function_samples)` from the likelihood.


# %%
def spread_out(points, count):
    """Each next point is the one farthest from those before."""
    chosen, nearest = [], torch.full((len(points),), torch.inf, dtype=points.dtype)
    for _ in range(count):
        chosen.append(int(nearest.argmax()))
        nearest = torch.minimum(nearest, (points - points[chosen[-1]]).norm(dim=1))
    return points[chosen]


class Model(gpytorch.models.ApproximateGP):
    def __init__(self, inducing):
        distribution = gpytorch.variational.NaturalVariationalDistribution(len(inducing))
        super().__init__(
            gpytorch.variational.VariationalStrategy(self, inducing, distribution, learn_inducing_locations=False)
        )
        self.density = gm.Matern(
            kappa_prior=gm.PCRangePrior(0.3, 0.05), beta_prior=gpytorch.priors.NormalPrior(1.5, 0.25)
        )
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = gpytorch.kernels.ScaleKernel(gm.ManifoldKernel(mesh, self.density))

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


class Poisson(gpytorch.likelihoods._OneDimensionalLikelihood):
    def forward(self, function_samples, exposure):
        return torch.distributions.Poisson(exposure * function_samples.exp())


model = Model(spread_out(mesh.vertices, 140 if QUICK else 200)).double()

# %% [markdown]
# ## Training
#
# Natural gradients move the variational distribution, and Adam moves the rest.

# %%
elbo = gpytorch.mlls.VariationalELBO(Poisson().double(), model, len(x))
optimisers = (
    gpytorch.optim.NGD(model.variational_parameters(), len(x), lr=0.2),
    torch.optim.Adam(model.hyperparameters(), lr=0.1),
)
for _ in range(60 if QUICK else 200):
    for optimiser in optimisers:
        optimiser.zero_grad()
    loss = -elbo(model(x), counts, exposure=exposure)
    loss.backward()
    for optimiser in optimisers:
        optimiser.step()
print(f"range {model.density.range:.2f} (true 1.5), β {model.density.beta:.2f} (true 1.5)", end=", ")
print(f"variance {model.covar_module.outputscale:.2f} (true 1)")

# %% [markdown]
# ## The rate everywhere
#
# The posterior of the log rate gives intervals, and the probability that the rate is above a threshold.

# %%
with torch.no_grad():
    prediction = model.eval()(mesh.vertices)
    mean, stddev = prediction.mean, prediction.stddev
error = (mean - log_rate).square().mean().sqrt().item()
coverage = ((mean - log_rate).abs() < 1.96 * stddev).double().mean().item()
above = 1 - torch.distributions.Normal(mean, stddev).cdf(torch.tensor(3.0).log())
print(f"error of the log rate {error:.2f}; 95% intervals hold the truth at {coverage:.0%} of the vertices")

figure, axes = plt.subplots(2, 2, figsize=(8, 5.4), layout="constrained")
style = {"view": (-60, 45), "resolution": 300 if QUICK else 600}
limits = log_rate.min().item(), log_rate.max().item()
plot.field(mesh, log_rate, ax=axes[0, 0], limits=limits, **style).set_title("True log rate")
plot.field(mesh, ax=axes[0, 1], points=x, observed=counts, **style).set_title("Counts")
plot.field(mesh, mean, ax=axes[1, 0], limits=limits, **style).set_title("Posterior mean")
plot.field(mesh, above, ax=axes[1, 1], limits=(0, 1), cmap="magma", **style).set_title("Probability of a rate above 3")
figure.savefig(output / "counts.png", dpi=100)
