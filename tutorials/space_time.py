# %% [markdown]
# # Space and time: the size of the warm pool
#
# How much of the equatorial Pacific is warmer than 28 °C, month by month? We estimate that total from a few fixed
# sites with gaps in their records, and give it an interval.
#
# The data are monthly means of the Met Office's OSTIA analysis of sea surface temperature, from April 2006 to September
# 2010. They come inside iris-sample-data: © British Crown copyright, under the Open Government Licence. We draw the
# sites from its grid, so the full grid gives the true answer.

# %%
import os
from pathlib import Path

import h5py
import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch

import gpmanifold as gm

QUICK = os.environ.get("GPMANIFOLD_QUICK") == "1"
output = Path("output")
output.mkdir(exist_ok=True)
torch.manual_seed(0)

# %% [markdown]
# ## The data
#
# We keep every second cell from 160° E to 100° W, and from 5° S to 4° N. So near the equator, degrees serve as planar
# coordinates. The table `grid` has a row for each cell and month. The `survey` has the rows of 40 random sites, less a
# tenth that are lost.

# %%
with h5py.File(Path(iris_sample_data.path) / "ostia_monthly.nc") as file:
    rows, columns = slice(None, None, 2), slice(192, 313, 2)
    lat, lon = file["latitude"][rows].astype(float), file["longitude"][columns].astype(float)
    celsius = file["surface_temperature"][: 12 if QUICK else None, rows, columns].astype(float) - 273.15
celsius[celsius > 100] = np.nan  # An island.
sea = np.isfinite(celsius[0])
months = np.arange(len(celsius))
dates = pd.date_range("2006-04", periods=len(months), freq="MS")
grid = pd.MultiIndex.from_product([months, lat, lon], names=["month", "lat", "lon"]).to_frame(index=False)
grid = grid.assign(celsius=celsius.ravel(), site=np.tile(np.arange(sea.size), len(months)))

sites = np.random.default_rng(0).choice(np.flatnonzero(sea), 40, replace=False)
survey = grid[grid.site.isin(sites)].sample(frac=0.9, random_state=0)
print(f"{len(survey):,} observations at {len(sites)} sites, of {len(grid):,} values in the grid")

# %% [markdown]
# ## The model
#
# The temperature is a trend from west to east, plus a field that all months share, plus one that changes. `over` gives
# that last term a field for each month, and `"ar1"` ties it to the month before with a correlation `rho`.
#
# Currents run along the equator, so correlation should extend farther east than north. `Anisotropy` estimates by how
# much. We see the lasting field only once, which says little of its shape. So the two terms get the same Laplacian and
# density, and share their ratio, angle and range. `include_points` makes the cells' centres vertices of the mesh.

# %%
mesh = gm.meshes.around(grid[["lon", "lat"]][: sea.size], edge=4 if QUICK else 1.5, margin=100, include_points=True)
stretched, shared = gm.Laplacian.from_mesh(mesh, metric=gm.Anisotropy()), gm.Matern()
terms = {
    "lasting": gm.Term(stretched, at=["lon", "lat"], density=shared),
    "changing": gm.Term(stretched, at=["lon", "lat"], density=shared, over="month", dynamics="ar1"),
}
fit = gm.fit(terms, survey, "celsius", covariates=["lon"], fixed={"beta": 1})
print(fit.summary())

# %% [markdown]
# ## The maps
#
# The correlation extends several times as far along the equator as across it: an angle of 0° or 180° is east–west.
# `predict` takes any places and months. We score it where there was no site. The black line is at 28 °C.

# %%
predicted = fit.predict(grid, noise=True)
unseen = (grid.celsius.notna() & ~grid.site.isin(sites)).to_numpy(copy=True)
away = gm.Prediction(predicted.mean[unseen], predicted.variance[unseen])
rmse, coverage = away.rmse(grid.celsius[unseen]), away.coverage(grid.celsius[unseen])
print(f"Away from the sites: RMSE {rmse:.2f} °C, and 95% intervals hold {coverage:.1%}")

mean = predicted.mean.reshape(celsius.shape)
figure, axes = plt.subplots(2, 2, figsize=(10, 3.6), sharex=True, sharey=True, layout="constrained")
for month, (top, bottom) in zip((3, 8) if QUICK else (21, 44), axes.T, strict=True):
    for ax, values, title in (top, celsius, "full grid"), (bottom, mean, "from the sites"):
        picture = ax.pcolormesh(lon, lat, values[month], cmap="RdYlBu_r", vmin=22, vmax=31)
        ax.contour(lon, lat, values[month], levels=[28], colors="black", linewidths=1)
        ax.set(title=f"{dates[month]:%B %Y}, {title}", xlabel="degrees east", ylabel="degrees north")
        ax.label_outer()
    bottom.plot("lon", "lat", "k.", markersize=4, data=survey[survey.month == month])
figure.colorbar(picture, ax=axes, label="°C", pad=0.02)
figure.savefig(output / "space_time_maps.png", dpi=100)

# %% [markdown]
# ## A regional mean, and its interval
#
# The errors of neighbouring cells go together, so their variances do not add up to that of a sum. `total` allows for
# that. It sums the prediction times each row's `area`, for each value of `by`. With areas that add up to 1 in each
# month, the sum is a mean. We take the cells from 170° W to 120° W, where El Niño is usually measured.

# %%
box = grid[grid.lon.between(190, 240) & grid.celsius.notna()]
regional = fit.total(box, area=len(months) / len(box), by="month", draws=40 if QUICK else 400)
means = pd.DataFrame(regional.table()).assign(truth=box.groupby("month").celsius.mean()).set_index(dates)
print(means.tail(3).round(2))
print(f"95% intervals hold {means.truth.between(means.lower, means.upper).sum()} of {len(means)} months")

# %% [markdown]
# The intervals hold the truth a little less often than they should, so they are somewhat too narrow.
#
# ## The area above a threshold
#
# The warm pool's area is not a sum of temperatures, so `total` cannot give it. `sample` serves any such quantity,
# since it draws all cells and months jointly. We compute the area in each draw, and read the interval off those.

# %%
cell = 111.2**2 * (lon[1] - lon[0]) * (lat[1] - lat[0]) / 1e6  # In millions of km².
draws = fit.sample(grid, 40 if QUICK else 400).reshape(-1, *celsius.shape).numpy()
totals, truth = (cell * (values[..., sea] > 28).sum(-1) for values in (draws, celsius))
lower, upper = np.quantile(totals, [0.025, 0.975], axis=0)
held = (lower <= truth) & (truth <= upper)
print(f"95% intervals are {np.mean(upper - lower):.2f} million km² wide, and hold {held.sum()} of {len(held)} months")
low, high = np.quantile(totals.mean(1), [0.025, 0.975])
print(f"The mean over all months is between {low:.2f} and {high:.2f} million km², and truly {truth.mean():.2f}")

figure, ax = plt.subplots(figsize=(9, 3.4), layout="constrained")
ax.fill_between(dates, lower, upper, alpha=0.4, linewidth=0, label="95% interval from the sites")
ax.plot(dates, truth, "k.", label="full grid")
ax.set(title="Area warmer than 28 °C", ylabel="million km²", ylim=(0, None))
ax.legend(frameon=False)
figure.savefig(output / "space_time_total.png", dpi=100)

# %% [markdown]
# The pool shrank in the La Niña winter of 2007–08, and spread far to the east in the El Niño of 2009–10. These
# draws hold the parameters at their estimates; `fit.posterior().sample` averages over them too.
