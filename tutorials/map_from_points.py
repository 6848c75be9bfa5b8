# %% [markdown]
# # A map from point measurements
#
# From a table of places and values to a checked map, with `gm.fit`. The values are heights of land and sea floor
# around southern Vancouver Island, from the grid `topobathy.npz` in matplotlib's sample data. We draw a survey of
# scattered points from that grid and keep the rest aside, so that we can score the map.

# %%
import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.cbook import get_sample_data

import gpmanifold as gm

QUICK = os.environ.get("GPMANIFOLD_QUICK") == "1"
output = Path("output")
output.mkdir(exist_ok=True)
torch.manual_seed(0)

# %% [markdown]
# ## The data
#
# A degree east is shorter than a degree north, so we turn both into kilometres from the centre. For a region too
# large to flatten, use `gm.meshes.sphere` and `gm.from_lonlat`.

# %%
with get_sample_data("topobathy.npz") as grid:
    lon, lat = np.meshgrid(grid["longitude"].astype(float), grid["latitude"].astype(float))
    height = grid["topo"].astype(float).ravel()
east = 111.2 * (lon - lon.mean()) * np.cos(np.radians(lat.mean()))
north = 111.2 * (lat - lat.mean())
places = np.column_stack([east.ravel(), north.ravel()])

order = np.random.default_rng(0).permutation(len(places))
survey, held_out = np.split(order, [250 if QUICK else 1200])
x, y = places[survey], height[survey]

# %% [markdown]
# ## The mesh
#
# `around` builds a mesh that is fine over the points and coarse in a margin, which keeps the boundary's effect away
# from them. Start with an edge of half the distance between the points: `fit` warns if the data need a finer one. The
# margin should be at least the field's range, which we do not know yet: guess, fit, and compare.

# %%
edge, margin = 8 if QUICK else 3, 100
mesh = gm.meshes.around(x, edge=edge, margin=margin)
print(mesh.summary())

relief = {"cmap": "BrBG_r", "limits": (-1800, 1800), "label": "height (m)"}
figure, ax = plt.subplots(figsize=(7.5, 5.6), layout="constrained")
ax.triplot(*mesh.vertices.T, mesh.cells, color="grey", linewidth=0.2)
gm.plot.field(mesh, ax=ax, points=x, observed=y, point_size=12, **relief)
ax.set(title="The survey and the mesh", xlabel="km east", ylabel="km north")
figure.savefig(output / "map_mesh.png", dpi=100, bbox_inches="tight")

# %% [markdown]
# ## The fit
#
# The model is height = intercept + covariates · coefficients + field + noise. A covariate can be anything that is
# known both at the observations and wherever we predict. The land rises from the Pacific towards the north-east, so
# we use the two coordinates, and their coefficients are slopes in metres per kilometre. The noise is whatever varies
# over distances too short for the survey and the mesh.

# %%
fixed = {"beta": 1.0} if QUICK else None  # A small survey says little about the smoothness.
fit = gm.fit(mesh, x, y, covariates=x, fixed=fixed)
print(fit.summary())
print(f"The range is {fit.range / edge:.0f} edges, and the margin is {margin / fit.range:.1f} ranges.")

# %% [markdown]
# ## Checks
#
# `leave_one_out` predicts each observation from all the others, without refitting, so it needs no data set aside.
# Its scores should be close to those on the held-out points. To compare with measurements, predict with `noise=True`.
# The CRPS scores the whole predictive distribution, in metres, and lower is better.

# %%
left_out = fit.leave_one_out()
predicted = fit.predict(places[held_out], covariates=places[held_out], noise=True)
print(f"{'':15}{'RMSE':>8}{'CRPS':>8}{'95% coverage':>15}")
for name, prediction, truth in (("leave-one-out", left_out, y), ("held out", predicted, height[held_out])):
    print(f"{name:15}{prediction.rmse(truth):8.0f}{prediction.crps(truth):8.0f}{prediction.coverage(truth):15.1%}")

# %% [markdown]
# Averages can hide a fault, so look at the errors too, each divided by its predicted standard deviation. They should
# have a spread of 1 everywhere. Here they do not: the sea floor is smoother than the mountains, and the model gives
# both one variance. Its intervals are too wide at sea and too narrow on high ground.

# %%
errors = ((torch.as_tensor(y) - left_out.mean) / left_out.stddev).numpy()
print(f"Spread of the standardised errors: {errors[y < 0].std():.2f} at sea, {errors[y > 500].std():.2f} above 500 m")

figure, axes = plt.subplots(1, 3, figsize=(12.5, 3.3), width_ratios=(1, 1.4, 1), layout="constrained")
axes[0].scatter(left_out.mean, y, s=5, linewidths=0)
axes[0].axline((0, 0), slope=1, color="grey", linewidth=1)
axes[0].set(title="Leave-one-out", xlabel="predicted (m)", ylabel="observed (m)")
gm.plot.field(mesh, ax=axes[1], points=x, observed=errors, cmap="RdBu_r", limits=(-3, 3), point_size=14)
region = {"xlim": (east.min(), east.max()), "ylim": (north.min(), north.max()), "xlabel": "km east"}
axes[1].set(title="Standardised errors", **region)
gm.plot.correlation(fit, int(mesh.vertices.norm(dim=1).argmin()), ax=axes[2])
axes[2].set(title="Fitted correlation", xlabel="km")
figure.savefig(output / "map_checks.png", dpi=100, bbox_inches="tight")

# %% [markdown]
# ## The map
#
# To draw a prediction, make it at the vertices. `exceedance` gives the probability of lying above a threshold, and
# above 0 m that is the probability of dry land. It includes the noise, which here is real relief and not an error of
# measurement. The black line is the coast in the full grid.

# %%
surface = fit.predict(mesh.vertices, covariates=mesh.vertices)
land = gm.Prediction(surface.mean, surface.variance + fit.noise).exceedance(0)

figure, axes = plt.subplots(2, 2, figsize=(10.5, 7), sharex=True, sharey=True, layout="constrained")
(full, middle), (spread, chance) = axes
full.pcolormesh(east, north, height.reshape(east.shape), cmap=relief["cmap"], vmin=-1800, vmax=1800)
full.set_aspect("equal")
gm.plot.field(mesh, surface.mean, ax=middle, **relief)
inside = (mesh.vertices.abs() < torch.tensor([east.max(), north.max()])).all(1)
gm.plot.field(mesh, surface.stddev, ax=spread, cmap="magma", limits=(0, surface.stddev[inside].max()), label="m")
gm.plot.field(mesh, land, ax=chance, cmap="BrBG_r", limits=(0, 1))
chance.contour(east, north, height.reshape(east.shape), levels=[0], colors="black", linewidths=0.6)
titles = ["The full grid", f"Posterior mean from {len(y):,} points", "Standard deviation", "Probability of land"]
for ax, title in zip(axes.flat, titles, strict=True):
    ax.set(title=title, ylabel="km north", **region)
    ax.label_outer()
figure.savefig(output / "map.png", dpi=100, bbox_inches="tight")

# %% [markdown]
# Those probabilities hold for one place at a time. A question about many places at once, such as how much of the
# region lies above 1,000 m, needs joint samples. The smooth posterior mean cuts the peaks off, and gives too little.
# Samples come closer, but also fall short, since the model understates how rough the mountains are.

# %%
samples = fit.sample(places, 20 if QUICK else 200, covariates=places)
shares = (samples + fit.noise**0.5 * torch.randn_like(samples) > 1000).double().mean(1)
from_mean = (samples.mean(0) > 1000).double().mean()
print(f"Above 1,000 m: {shares.mean():.1%} ± {shares.std():.1%} from samples, {from_mean:.1%} from their mean,")
print(f"and {(height > 1000).mean():.1%} in the full grid.")

# %% [markdown]
# ## A better model
#
# High ground is rougher, so we add a second field that is multiplied, with `by`, by a column that grows with the
# height. Its variance is then 0 at sea, and in proportion to the height on land. The first field is left with the broad
# shape, for which a coarse mesh will do. Terms read their columns from a table, here a dict.
#
# The column must be known wherever we predict, so it comes from the first map and not from the true heights. At the
# survey's points we take the leave-one-out prediction, which like the map elsewhere has not seen the value there.

# %%
guess = np.empty(len(places))
guess[survey], guess[held_out] = left_out.mean, predicted.mean
rugged = np.sqrt(guess.clip(0) / 1000)


def table(rows):
    return {"at": places[rows], "east": places[rows, 0], "north": places[rows, 1], "rugged": rugged[rows]}


terms = {
    "broad": gm.Term(gm.meshes.around(x, edge=2 * edge, margin=200), "at"),
    "peaks": gm.Term(gm.meshes.around(x, edge=edge / 1.5, margin=20), "at", by="rugged"),
}
fixed = {"beta": 1.0} | ({"peaks.range": 12} if QUICK else {})
better = gm.fit(terms, table(survey), y, covariates=["east", "north"], fixed=fixed)
print(better.summary())

# %% [markdown]
# We score both models on the held-out points, at sea and on high ground apart. The error of the mean hardly changes.
# The gain is in the intervals: much narrower at sea, wider in the mountains, and near their 95% in both.

# %%
truth, scores = height[held_out], {}
models = {"one field": predicted, "two fields": better.predict(table(held_out), noise=True)}
print(f"{'':24}{'RMSE':>6}{'CRPS':>6}{'95% width':>11}{'coverage':>10}")
for zone, rows in {"everywhere": np.isfinite(truth), "at sea": truth < 0, "above 500 m": truth > 500}.items():
    for name, prediction in models.items():
        part, values = gm.Prediction(prediction.mean[rows], prediction.variance[rows]), truth[rows]
        lower, upper = part.interval()
        scores[zone, name] = part.rmse(values), part.crps(values), (upper - lower).mean(), part.coverage(values)
        print(f"{zone:13}{name:11}" + "{:6.0f}{:6.0f}{:11.0f}{:10.1%}".format(*scores[zone, name]))

figure, axes = plt.subplots(1, 2, figsize=(10.5, 3.7), sharey=True, layout="constrained")
for ax, (name, prediction) in zip(axes, models.items(), strict=True):
    standardised = np.full(len(places), np.nan)
    standardised[held_out] = prediction.quantile_residuals(truth)
    picture = ax.pcolormesh(east, north, standardised.reshape(east.shape), cmap="RdBu_r", vmin=-3, vmax=3)
    ax.set(title=f"Standardised errors, {name}", aspect="equal", ylabel="km north", **region)
    ax.label_outer()
figure.colorbar(picture, ax=axes, shrink=0.8)
figure.savefig(output / "map_better.png", dpi=100, bbox_inches="tight")
