# %% [markdown]
# # Cortical thickness with plain GPyTorch
#
# The cortex is a folded sheet. Two banks of a fold can be a millimetre apart in space and centimetres apart along the
# sheet, so a kernel should measure along it. Here `gm.ManifoldKernel` goes into an ordinary GPyTorch model, which
# learns thickness from 2,000 vertices and predicts it at the others.
#
# The data are FreeSurfer's fsaverage5 template (Fischl et al. 1999), which comes inside nilearn.

# %%
import os
from pathlib import Path

import gpytorch
import matplotlib.pyplot as plt
import nibabel
import numpy as np
import torch
from nilearn.datasets import fetch_surf_fsaverage
from tqdm.auto import tqdm

import gpmanifold as gm

QUICK = os.environ.get("GPMANIFOLD_QUICK") == "1"
output = Path("output")
output.mkdir(exist_ok=True)

# %% [markdown]
# ## The data
#
# The left hemisphere has 10,242 vertices. Those of thickness 0 lie on the medial wall, which is not cortex.

# %%
files = fetch_surf_fsaverage("fsaverage5")  # Nothing is downloaded for this resolution.
mesh = gm.Mesh.read(files["pial_left"])
thickness = torch.tensor(nibabel.load(files["thick_left"]).agg_data(), dtype=torch.float64)

order = np.random.default_rng(0).permutation(np.flatnonzero(thickness > 0))
count = 300 if QUICK else 2000
train, test = order[:count], order[count:]
train_x, train_y = mesh.vertices[train], thickness[train]
print(mesh.summary())

# %% [markdown]
# ## The model
#
# Only the kernel comes from this library. Its inputs are points on the surface, and its Matérn density has two
# parameters: the inverse length κ and the exponent β, which sets the smoothness. We hold the mean at that of the data.


# %%
class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y, likelihood):
        super().__init__(x, y, likelihood)
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = gpytorch.kernels.ScaleKernel(gm.ManifoldKernel(mesh, gm.Matern(kappa=0.1, beta=1.0)))

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


likelihood = gpytorch.likelihoods.GaussianLikelihood()
model = Model(train_x, train_y, likelihood).double()
model.mean_module.constant = train_y.mean()
model.mean_module.requires_grad_(False)
model.covar_module.outputscale = train_y.var()
likelihood.noise = train_y.var() / 20

# %% [markdown]
# ## Training
#
# L-BFGS maximises the marginal likelihood over κ, β, the variance and the noise. GPyTorch divides the log-likelihood
# by the number of observations, so we multiply to get the total.

# %%
marginal = gpytorch.mlls.ExactMarginalLogLikelihood(likelihood, model)
optimizer = torch.optim.LBFGS(
    [parameter for parameter in model.parameters() if parameter.requires_grad],
    max_eval=8 if QUICK else 20,
    tolerance_grad=1e-5,
    line_search_fn="strong_wolfe",
)

model.train()
with tqdm(desc="Fitting", total=optimizer.defaults["max_eval"], unit=" evaluations") as bar:

    def closure():
        optimizer.zero_grad()
        loss = -marginal(model(train_x), train_y)
        loss.backward()
        bar.set_postfix_str(f"log-likelihood {-count * loss.item():.2f}", refresh=False)
        bar.update()
        return loss

    optimizer.step(closure)
    bar.total = bar.n  # It may converge before the limit.

with torch.no_grad():
    log_likelihood = count * marginal(model(train_x), train_y).item()

# %% [markdown]
# ## Prediction
#
# We predict at every vertex, and score the prediction where the model saw nothing.

# %%
model.eval()
with torch.no_grad():
    posterior = model(mesh.vertices)
    mean, stddev = posterior.mean, posterior.stddev
rmse = (mean - thickness)[test].square().mean().sqrt().item()

density = model.covar_module.base_kernel.density
print(f"kappa           {density.kappa.item():.4f} per mm (range {density.range.item():.1f} mm)")
print(f"beta            {density.beta.item():.3f}")
print(f"variance        {model.covar_module.outputscale.item():.3f} mm^2")
print(f"noise           {likelihood.noise.item():.5f} mm^2")
print(f"log-likelihood  {log_likelihood:.2f}")
print(
    f"held-out RMSE   {rmse:.4f} mm, at {len(test):,} vertices whose standard deviation is {thickness[test].std():.4f}"
)

# %% [markdown]
# The standard deviation is lowest at the observations and grows in the gaps between them.

# %%
figure, axes = plt.subplots(1, 3, figsize=(12, 3.9), layout="constrained")
side = {"view": (180, 10), "colorbar": False}
gm.plot.field(mesh, ax=axes[0], points=train_x, observed=train_y, limits=(1.5, 3.5), point_size=11, **side)
gm.plot.field(mesh, mean, ax=axes[1], limits=(1.5, 3.5), **side)
gm.plot.field(mesh, stddev, ax=axes[2], cmap="magma", limits=(0, stddev[test].quantile(0.99).item()), **side)
titles = [f"{count:,} observations", "Posterior mean", "Posterior standard deviation"]
labels = ["thickness (mm)", "thickness (mm)", "mm"]
for ax, title, label, extend in zip(axes, titles, labels, ["both", "both", "max"], strict=True):
    ax.set_title(title)
    figure.colorbar(ax.images[0], ax=ax, location="bottom", shrink=0.6, aspect=25, label=label, extend=extend)
figure.savefig(output / "cortex.png", dpi=130, bbox_inches="tight")
print(f"Wrote {output / 'cortex.png'}")
