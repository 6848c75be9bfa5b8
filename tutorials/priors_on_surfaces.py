# %% [markdown]
# # Priors on surfaces
#
# A Whittle–Matérn field solves (κ² − Δ)^β u = white noise, where Δ is the Laplacian of the surface. Four choices
# shape it: κ, β, the boundary condition and the metric. This page changes one at a time. Every field is simulated.

# %%
import math
import os
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import gpmanifold as gm

QUICK = os.environ.get("GPMANIFOLD_QUICK") == "1"
output = Path("output")
output.mkdir(exist_ok=True)
torch.manual_seed(0)
colours = {"cmap": "RdBu_r", "limits": (-3, 3), "colorbar": False, "resolution": 200 if QUICK else 600}


def matern(domain, *, length, beta):
    """A prior with this range. Nothing here is trained, so it needs no gradients."""
    kappa = math.sqrt(8 * (2 * beta - 1)) / length
    return gm.ManifoldPrior(domain, gm.Matern(kappa=kappa, beta=beta)).double().requires_grad_(False)


# %% [markdown]
# ## κ sets the range, β the smoothness
#
# On a surface the smoothness is ν = 2β − 1, so β must exceed 1/2. It need not be a whole number. The range √(8ν) / κ
# is the distance at which the correlation has fallen to about 0.14.
#
# `prior.sample()` would draw a new field each time. `from_white` instead colours the noise that we give it, so all
# six fields below share their large features, and differ only by their parameters.

# %%
sphere = gm.meshes.sphere(3 if QUICK else 5)
white = torch.randn(len(sphere.vertices), dtype=torch.float64)
lengths, betas = (1.2, 0.4), (0.75, 1.25, 3.0)
priors = {(length, beta): matern(sphere, length=length, beta=beta) for length in lengths for beta in betas}
fields = {key: prior.from_white(white) for key, prior in priors.items()}

figure, axes = plt.subplots(2, 3, figsize=(9, 6.4), layout="constrained")
for ax, (length, beta) in zip(axes.flat, priors, strict=True):
    gm.plot.field(sphere, fields[length, beta], ax=ax, **colours)
    ax.set_title(f"range {length}, β = {beta:g}, κ = {priors[length, beta].density.kappa:.1f}")
figure.savefig(output / "priors_parameters.png", dpi=100, bbox_inches="tight")

# %% [markdown]
# At one range, the three correlation functions nearly meet at that distance. They differ most near 0: the sharper
# the peak, the rougher the field. A sphere can also be drawn as a map.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.3), width_ratios=(2, 3), layout="constrained")
for beta in betas:
    gm.plot.correlation(priors[1.2, beta], 0, ax=left, max_distance=2, label=f"β = {beta:g}")
left.axvline(1.2, color="grey", linestyle=":")
left.set_title("Range 1.2")
gm.plot.world(sphere, fields[1.2, 1.25], ax=right, **colours | {"colorbar": True})
right.set_title("Range 1.2, β = 1.25")
figure.savefig(output / "priors_correlation.png", dpi=100, bbox_inches="tight")

# %% [markdown]
# ## The boundary
#
# A prior is scaled to have variance 1 on an endless plane. The default, Neumann, boundary acts as a mirror: it doubles
# the variance along an edge and quadruples it in a corner. A Dirichlet boundary holds the field at 0. Both effects
# fade within one range, so if your region has no real boundary, extend the mesh that far beyond the data.

# %%
side = 31 if QUICK else 81
square = gm.meshes.rectangle(side)
white = torch.randn(side * side, dtype=torch.float64)
variances = {}

figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
for ax, boundary in zip(axes[:2], ("neumann", "dirichlet"), strict=True):
    prior = matern(gm.Laplacian.from_mesh(square, boundary=boundary), length=0.3, beta=1.5)
    gm.plot.field(square, prior.from_white(white), ax=ax, **colours)
    ax.set_title(boundary.title())
    variances[boundary] = prior.variance.reshape(side, side)
    across = variances[boundary][side // 2]
    axes[2].plot(torch.linspace(0, 1, side), across, label=boundary.title())
    print(f"{boundary}: variance {across[side // 2]:.2f} in the middle, {across[0]:.2f} at an edge")
axes[2].set(title="Variance along y = 0.5", xlabel="x")
axes[2].legend(frameon=False)
figure.savefig(output / "priors_boundary.png", dpi=100, bbox_inches="tight")

# %% [markdown]
# ## The metric
#
# A metric g says that a step v has length √(vᵀ g v). The field varies quickly in the directions where steps are long.
# Give one matrix for the whole mesh, or one for each cell. On this torus we lengthen the steps across the tube, then
# those along it, and last all steps on one side, which shortens the range there.

# %%
torus = gm.meshes.torus(48 if QUICK else 192)
x, y, _ = torus.vertices[torus.cells].mean(1).T
along = torch.nn.functional.normalize(torch.stack([-y, x, 0 * x], dim=1), dim=1)
outer, identity = along[:, :, None] * along[:, None, :], torch.eye(3, dtype=torch.float64)
metrics = {
    "No metric": None,
    "Long steps across": outer + 16 * (identity - outer),
    "Long steps along": identity + 15 * outer,
    "Long steps on the right": (1 + 15 * torch.sigmoid(6 * x))[:, None, None] * identity,
}
white = torch.randn(len(torus.vertices), dtype=torch.float64)
stretched = {}

figure, axes = plt.subplots(1, 4, figsize=(12, 2.9), layout="constrained")
for ax, (title, metric) in zip(axes, metrics.items(), strict=True):
    stretched[title] = matern(gm.Laplacian.from_mesh(torus, metric=metric), length=1.0, beta=1.5).from_white(white)
    gm.plot.field(torus, stretched[title], ax=ax, view=(-90, 50), **colours)
    ax.set_title(title)
figure.savefig(output / "priors_metric.png", dpi=100, bbox_inches="tight")
