# %% [markdown]
# # Counts by county
#
# Where are sudden infant deaths more common than elsewhere? A county with few births has a wild rate, so a map of raw
# rates shows mostly chance. A Poisson model with a field lets neighbours inform each other.
#
# The data are the deaths and births in North Carolina's 100 counties, in 1974–78 and 1979–84 (Cressie 1993, *Statistics
# for Spatial Data*), as prepared by Luc Anselin. They come inside libpysal, which has the BSD licence.

# %%
import os
from importlib.metadata import distribution
from pathlib import Path

import geopandas
import matplotlib.pyplot as plt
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
# We project the counties to kilometres, and make a table with one row for each county and period. A county's count is
# placed at its centre. We read libpysal's file without importing libpysal, which would look for more data online.

# %%
counties = geopandas.read_file(distribution("libpysal").locate_file("libpysal/examples/sids2/sids2.shp"))
counties = counties.set_crs("NAD83").to_crs("+proj=utm +zone=17 +datum=NAD83 +units=km")
places = pd.DataFrame({"county": counties.NAME, "X": counties.centroid.x, "Y": counties.centroid.y})
table = pd.concat(
    places.assign(period=period, deaths=counties[f"SID{year}"], thousands=counties[f"BIR{year}"] / 1000)
    for period, year in (("1974-78", 74), ("1979-84", 79))
)
print(table.head(3).round(2))

# %% [markdown]
# ## The model
#
# The expected count is the births, in thousands, times a rate. The log of that rate is a constant for each period, plus
# a field.
#
# `inside` meshes a polygon. The state's border is no barrier to the field, so we widen it. Leave a coast as it is,
# if it is [a real barrier](barrier.md).
#
# Counts this small say little about smoothness, so we hold β at 1. The priors say that the
# range is below 50 km, and that the standard deviation is above 1, each with a chance of 5%.

# %%
mesh = gm.meshes.inside(counties.union_all().buffer(150), edge=40 if QUICK else 15)
priors = {"range": gm.PCRangePrior(50, 0.05), "variance": gm.PCVariancePrior(1, 0.05)}
model = {"covariates": ["period"], "likelihood": "poisson", "exposure": "thousands", "fixed": {"beta": 1}}
fit = gm.fit(gm.Term(mesh, at=["X", "Y"]), table, "deaths", priors=priors, **model)
print(fit.summary())

# %% [markdown]
# ## Checks
#
# Halving the mesh's edges should move no estimate by more than about half a standard error. Quantile residuals put each
# count on a normal scale, by its place in the distribution that the other rows predict for it. If the model is right,
# they follow the line on the left, and have a mean of 0 and a spread of 1 all along the right.

# %%
moves = fit.check_mesh()
print({name: round(move, 2) for name, move in moves.items()})
residuals = fit.leave_one_out().quantile_residuals(table.deaths)
print(f"Residuals: mean {residuals.mean():.2f}, spread {residuals.std():.2f}")
print("The largest:", *table.iloc[int(residuals.argmax())][["county", "period"]])

figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
gm.plot.residuals(fit, axes=axes)
figure.savefig(output / "counts_residuals.png", dpi=100)

# %% [markdown]
# Anson County's first period stands out: it had more deaths than the model can explain. The rest fit well.
#
# ## The map
#
# With 100 counties the range and the variance are uncertain, so we predict from the posterior, which averages over
# them. The table `latest` has no column of births, so `scale="response"` gives the deaths for one thousand.
#
# `exceedance` is the chance that one county's rate is above the state's. A list of the counties where that passes 90%
# is likely to hold some by mistake. `excursion` gives a shorter list, which is right as a whole with a chance of 90%.

# %%
posterior = fit.posterior(draws=100 if QUICK else 1000)
latest, overall = places.assign(period="1979-84"), 1000 * counties.SID79.sum() / counties.BIR79.sum()
rate = posterior.predict(latest, scale="response")
singly, together = rate.exceedance(overall), posterior.excursion(latest, overall, scale="response")
print(f"Above the state's rate of {overall:.2f}, with a chance of 90%:")
print(f"{(singly >= 0.9).sum()} counties one at a time, and these all together:")
print(", ".join(places.county[together.numpy() >= 0.9]))

figure, axes = plt.subplots(3, 1, figsize=(7.5, 7.5), layout="constrained")
maps = {
    "Deaths per 1,000 births, 1979–84": (counties.SIDR79.to_numpy(), "YlOrRd", 4),
    "Posterior mean of that rate": (rate.mean.numpy(), "YlOrRd", 4),
    "Chance of a rate above the state's, and the 90% excursion set": (singly.numpy(), "coolwarm", 1),
}
for ax, (title, (values, cmap, top)) in zip(axes, maps.items(), strict=True):
    counties.plot(values, ax=ax, cmap=cmap, vmin=0, vmax=top, edgecolor="white", linewidth=0.3, legend=True)
    ax.set(title=title, aspect="equal")
    ax.set_axis_off()
counties[together.numpy() >= 0.9].boundary.plot(ax=axes[2], color="black", linewidth=1.5)
figure.savefig(output / "counts_map.png", dpi=100, bbox_inches="tight")

# %% [markdown]
# If you have the location of each case instead of counts, see [point patterns](../likelihoods.md#point-patterns).
