# %% [markdown]
# # A whole survey, from a CSV file to an index
#
# How many tonnes of a fish are there, and is the stock falling? A trawl survey gives catches at scattered places, many
# of them 0, from several vessels, and in some years it misses a part of the sea. We go from its files to a checked
# model, a map, and an index of the stock with its interval.
#
# The coast and the depths are real. They are those around southern Vancouver Island, from the grid `topobathy.npz` in
# matplotlib's sample data. **The fish are simulated**, so at the end we can compare the index with the truth.

# %%
import os
from pathlib import Path

import contourpy
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import shapely
import torch
from matplotlib.cbook import get_sample_data
from matplotlib.colors import LogNorm
from scipy.ndimage import gaussian_filter
from scipy.special import expit
from shapely.plotting import plot_polygon

import gpmanifold as gm

QUICK = os.environ.get("GPMANIFOLD_QUICK") == "1"
output = Path("output")
output.mkdir(exist_ok=True)
rng = np.random.default_rng(0)
torch.manual_seed(0)

# %% [markdown]
# ## Making the files
#
# This section stands in for the work at sea. With files of your own, begin at [the data](#the-data).
#
# The coast is the outline of the largest body of water, in kilometres. The stock lives in the cells of the grid that
# are between 10 and 500 m deep.

# %%
with get_sample_data("topobathy.npz") as file:
    lon, lat, depth = file["longitude"].astype(float), file["latitude"].astype(float), -file["topo"].astype(float)
east, north = np.meshgrid(111.2 * (lon - lon.min()) * np.cos(np.radians(lat.mean())), 111.2 * (lat - lat.min()))
outlines = zip(*contourpy.contour_generator(east, north, depth, fill_type="OuterOffset").filled(0, 1e4), strict=True)
rings = max((np.split(points, starts[1:-1]) for points, starts in outlines), key=lambda each: len(each[0]))
sea = shapely.Polygon(rings[0], rings[1:]).buffer(0.1).simplify(0.05)
(output / "coast.geojson").write_text(shapely.to_geojson(sea))

is_habitat = shapely.contains_xy(sea, east, north) & (depth >= 10) & (depth <= 500)
columns = {"X": east, "Y": north, "depth": depth, "km2": np.gradient(east, axis=1) * np.gradient(north, axis=0)}
habitat = pd.DataFrame({name: values[is_habitat] for name, values in columns.items()})
habitat.to_csv(output / "cells.csv", index=False)

# %% [markdown]
# The fish prefer a depth of about 120 m, and the open sea in the west. They also follow one pattern that lasts and one
# that is new each year. We make those by blurring noise, so the truth does not come from the model that we will fit.
# Some vessels are better at finding and catching fish than others. In 2021 and 2022, storms keep them out of the west.


# %%
def pattern(spread):
    blurred = gaussian_filter(rng.normal(size=depth.shape), 4, mode="wrap")[is_habitat]
    return spread * (blurred - blurred.mean()) / blurred.std()


def chance(quality):
    return expit(1.5 * quality)


def amount(quality):
    return 200 * np.exp(0.8 * quality)


levels = {2019: 0.3, 2020: 0.4, 2021: 0.1, 2022: 0.0, 2023: -0.4, 2024: -0.3}
levels = {year: level for year, level in levels.items() if not QUICK or year in (2019, 2021, 2024)}
preference = 2 * np.exp(-(np.log(habitat.depth / 120) ** 2)) - 1.2 + 0.5 * np.tanh((100 - habitat.X) / 30)
lasting, skill = pattern(0.6), np.linspace(-0.5, 0.5, 12)
stocks, hauls = [], []
for year, level in levels.items():
    stock = habitat.assign(year=year, quality=level + preference + lasting + pattern(0.5))
    stocks.append(stock.assign(tonnes=chance(stock.quality) * amount(stock.quality) * stock.km2 / 1000))
    haul = stock[(stock.X > 100) | (year not in (2021, 2022))].sample(150 if QUICK else 250, random_state=rng)
    vessel, swept = rng.integers(12, size=len(haul)), rng.uniform(0.05, 0.15, len(haul))
    quality = haul.quality + skill[vessel]
    kg = (rng.random(len(haul)) < chance(quality)) * rng.gamma(2, amount(quality) * swept / 2)
    hauls.append(haul[["year", "X", "Y", "depth"]].assign(vessel=vessel, swept=swept, kg=kg))
pd.concat(hauls).round(3).to_csv(output / "tows.csv", index=False)
true_grid = pd.concat(stocks)
truth = true_grid.groupby("year").tonnes.sum()

# %% [markdown]
# ## The data
#
# There are three files. `tows.csv` has a row for each tow, with its depth in metres, the km² that the net swept and the
# catch. `cells.csv` divides the stock's range into cells, each with its depth and area. `coast.geojson` outlines the
# water. All are in kilometres: [project yours](../coastlines.md#coordinate-systems) if they are in degrees.
#
# We make the year a category, so that each year gets a level of its own and not a place on a straight line.

# %%
tows = pd.read_csv(output / "tows.csv").astype({"year": "category"})
cells = pd.read_csv(output / "cells.csv")
water = shapely.from_geojson((output / "coast.geojson").read_text())
print(tows.head(3))
print(f"{len(tows):,} tows, of which {(tows.kg == 0).mean():.0%} are empty, in {cells.km2.sum():,.0f} km²")

# %% [markdown]
# ## The mesh
#
# `inside` meshes the water, so that no correlation crosses the island. We give it the tows and the cells as `points`,
# which keeps every inlet where we will observe or predict.

# %%
places = pd.concat([tows, cells])[["X", "Y"]]
mesh = gm.meshes.inside(water, edge=14 if QUICK else 7, points=places)
print(f"{len(mesh.vertices):,} vertices")


def draw_coast(ax, title):
    plot_polygon(water, ax, add_points=False, facecolor="white", edgecolor="0.5", linewidth=0.4, zorder=0)
    ax.set(title=title, facecolor="0.88", xlim=(0, 285), ylim=(0, 218), xlabel="km east", ylabel="km north")
    ax.set_aspect("equal")
    ax.label_outer()


figure, axes = plt.subplots(1, 3, figsize=(12, 3.5), sharey=True, layout="constrained")
axes[0].triplot(*mesh.vertices.T, mesh.cells, color="C0", linewidth=0.3)
draw_coast(axes[0], "The mesh")
for ax, year in zip(axes[1:], (2019, 2021), strict=True):
    empty, caught = (tows[(tows.year == year) & rows] for rows in (tows.kg == 0, tows.kg > 0))
    ax.scatter(empty.X, empty.Y, s=9, marker="x", color="0.5", linewidths=0.6, label="empty")
    ax.scatter(caught.X, caught.Y, s=caught.kg / 2, color="C1", alpha=0.6, linewidths=0, label="catch")
    draw_coast(ax, f"The tows of {year}")
axes[2].legend(loc="lower left", fontsize="small", frameon=False)
figure.savefig(output / "survey_tows.png", dpi=100, bbox_inches="tight")

# %% [markdown]
# ## The model
#
# A [hurdle](../responses.md#hurdles) has two parts. One is the chance that a tow catches anything. The other is the
# weight if it does, here with a gamma distribution, and in proportion to the area swept. Each part has a level for each
# year, and its own copy of these terms:
#
# | Term | Stands for |
# |---|---|
# | `depth` | A [smooth curve](../curves.md) of the depth. We take its log, as a metre matters most in the shallows |
# | `vessel` | How much more or less each vessel catches |
# | `lasting` | A field that all years share: good and bad grounds that the depth does not explain |
# | `yearly` | A new field for each year |
#
# A field's variance is [too high in narrow inlets](barrier.md#the-variance-at-a-coast), which would inflate the total
# there. `normalize="local"` makes it the same everywhere. The two fields get the same density, and so share one range.

# %%
tows["log_depth"], cells["log_depth"] = np.log10(tows.depth), np.log10(cells.depth)
field = {"at": ["X", "Y"], "density": gm.Matern(), "normalize": "local"}
plain_terms = {"depth": gm.Smooth("log_depth"), "vessel": gm.Groups("vessel")}
terms = plain_terms | {"lasting": gm.Term(mesh, **field), "yearly": gm.Term(mesh, over="year", **field)}
model = {"likelihood": gm.Hurdle("gamma"), "covariates": ["year"], "exposure": "swept"}
fit = gm.fit(terms, tows, "kg", fixed={"beta": 1}, **model)
estimates = pd.DataFrame(fit.table()).set_index("name")
print(estimates.filter(regex="lasting.range|variance|shape", axis=0).round(2))

# %% [markdown]
# The fit warns that these data could do without a yearly field for the weights, and the interval of that variance
# does come close to 0. We keep the term, since our design calls for it. To drop it would be to claim that the pattern
# of weights never changes, and we would then be too sure of the west in the years when nobody went there.
#
# Both curves of depth peak near 120 m, as they should. The marks along the foot are the tows.

# %%
figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
for ax, part, unit in zip(axes, ("presence", "positive"), ("log odds of a catch", "log weight"), strict=True):
    gm.plot.effect(fit, "depth", response=part, ax=ax)
    ax.set_xticks(np.log10([10, 30, 100, 300]), ["10", "30", "100", "300"])
    ax.set(title=f"The effect of depth on the {unit}", xlabel="depth (m)", ylabel=None)
figure.savefig(output / "survey_depth.png", dpi=100)

# %% [markdown]
# ## Checks
#
# Surveys that are simulated from the fit should have about as many empty tows as the real one. Quantile residuals put
# each catch on a normal scale, by its place in the distribution that the other tows predict for it. If the model is
# right, they follow the line on the left, and have a mean of 0 and a spread of 1 all along the right. They do.

# %%
replicates = fit.simulate(500)
low, high = np.quantile((replicates == 0).double().mean(1), [0.025, 0.975])
print(f"Empty tows: {(tows.kg == 0).mean():.1%} in the survey, and {low:.1%} to {high:.1%} in simulated ones")
left_out = fit.leave_one_out()
residuals = left_out.quantile_residuals(tows.kg)
print(f"Residuals: mean {residuals.mean():.2f}, spread {residuals.std():.2f}")

figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
gm.plot.residuals(left_out, tows.kg, axes=axes)
figure.savefig(output / "survey_residuals.png", dpi=100)

# %% [markdown]
# `check_mesh` says how far each estimate would move if every edge were halved. Below about half a standard error, the
# mesh is fine enough.

# %%
moves = fit.check_mesh()
largest = max(abs(move) for name, move in moves.items() if name != "log_likelihood")
print(f"The largest move is {largest:.2f} standard errors.")

# %% [markdown]
# ## Are the fields worth having?
#
# We compare the model with a simpler one, which has only the depth, the vessels and the years. Leaving out one tow at a
# time flatters a field, since the tow's neighbours stay in. The index needs predictions far from any tow, so we also
# [leave out whole regions](../choosing.md#spatial-folds), in all years at once. Lower scores are better.

# %%
plain = gm.fit(plain_terms, tows, "kg", **model)
regions = gm.spatial_folds(tows[["X", "Y"]], 3 if QUICK else 10)
scores = {}
for name, each in {"without fields": plain, "with fields": fit}.items():
    nearby, far = each.leave_one_out(), each.cross_validate(regions)
    scores[name] = each.aic, nearby.log_score(tows.kg), far.log_score(tows.kg), far.crps(tows.kg)
scores = pd.DataFrame(scores, ["AIC", "log score, each tow", "log score, regions", "CRPS, regions"], dtype=float).T
print(scores.round(3).round({"AIC": 1}).to_string())

# %% [markdown]
# The fields win by every score. Their lead in the log score is about half as large across regions as for single tows,
# since a field says less the farther it is from the data.
#
# ## The map
#
# The table `grid` has a row for each cell and year. It has no column of areas swept, so a prediction on the scale of
# the response is in kg per km²: the chance of a catch times its mean weight. `without` leaves the vessels' term out,
# which gives the catch of a typical vessel.

# %%
grid = cells.merge(pd.DataFrame({"year": list(levels)}), how="cross")
density = fit.predict(grid, scale="response", without=["vessel"])
grid = grid.assign(density=density.mean.numpy(), uncertainty=(density.stddev / density.mean).numpy())

figure, axes = plt.subplots(2, 3, figsize=(12, 6.4), sharex=True, sharey=True, layout="compressed")
rows = {
    "density": ("Density", "kg per km²", {"cmap": "YlGnBu", "norm": LogNorm(10, 2000)}),
    "uncertainty": ("Uncertainty", "standard deviation / mean", {"cmap": "magma_r", "vmin": 0.2, "vmax": 1}),
}
for row, (column, (title, unit, colours)) in zip(axes, rows.items(), strict=True):
    for ax, year in zip(row, (2019, 2021, 2024), strict=True):
        values = grid[grid.year == year].pivot(index="Y", columns="X", values=column)
        picture = ax.pcolormesh(values.columns, values.index, values, **colours)
        draw_coast(ax, f"{title}, {year}")
    figure.colorbar(picture, ax=row, label=unit, extend="both", shrink=0.9, pad=0.01)
figure.savefig(output / "survey_map.png", dpi=100, bbox_inches="tight")

# %% [markdown]
# The rich grounds of the west show in 2021 too, though no vessel went there. The model takes them from the depth and
# the lasting field, and is less sure of them than in 2019. The uncertainty is a share of the mean, so it is also high
# where fish are rare.
#
# ## The index
#
# `total` sums the density times each cell's area, for each year. Its interval comes from joint draws, since the errors
# of neighbouring cells go together. We divide the areas by 1,000 to get tonnes. For comparison, we take the same total
# from the model without fields, and the mean catch per km² times the whole area.

# %%
summing = {"area": grid.km2 / 1000, "by": "year", "without": ["vessel"], "draws": 200 if QUICK else 1000}
index, plain_index = fit.total(grid, **summing), plain.total(grid, **summing)
tonnes = pd.DataFrame(index.table()).set_index("year").assign(truth=truth)
tonnes["without fields"] = plain_index.mean.numpy()
tonnes["mean catch"] = (tows.kg / tows.swept).groupby(tows.year.astype(int)).mean() * cells.km2.sum() / 1000
print(tonnes.round().astype(int).to_string())
errors = tonnes[["estimate", "without fields", "mean catch"]].div(tonnes.truth, axis=0).sub(1).abs().mean()
print("Mean error:", ", ".join(f"{name} {error:.0%}" for name, error in errors.items()))

figure, ax = plt.subplots(figsize=(8, 3.6), layout="constrained")
gm.plot.total(index, ax=ax, label="index, with its 95% interval")
ax.plot(tonnes.truth, "k_", markersize=18, markeredgewidth=2, label="truth")
ax.plot(tonnes["mean catch"], "x", color="C1", label="mean catch × area")
ax.set(title="The stock", ylabel="tonnes", ylim=(0, None))
ax.legend(frameon=False)
figure.savefig(output / "survey_index.png", dpi=100)

# %% [markdown]
# In the four years with a full survey, the three estimates are much alike. The fields matter in 2021 and 2022, when the
# other two take the poor east for the whole sea. The index is closer then, and admits that it knows less: its standard
# error is about 20% of the estimate, against 12 to 14% in the other years.
#
# The interval holds the truth in five of the six years. To see why it misses in 2022, we split that year's total.

# %%
stormy = grid[grid.year == (2021 if QUICK else 2022)]
by_side = summing | {"area": stormy.km2 / 1000, "by": np.where(stormy.X > 100, "east", "west")}
sides = pd.DataFrame(fit.total(stormy, **by_side).table()).set_index("label").rename_axis(None)
sides["truth"] = true_grid[true_grid.year == stormy.year.iloc[0]].groupby(by_side["by"]).tonnes.sum()
print(sides.round().astype(int))

# %% [markdown]
# The east, which was surveyed, is right. The west had a far better year than the east suggested, and no tow saw it. A
# model can fill a gap with what is usual there, but it cannot replace the survey.
#
# ## Is the stock falling?
#
# The years' errors go together too, because all years share the curves, the lasting fields and the vessels. So to
# compare two years, divide their joint `draws`, and do not just look at whether their intervals overlap.

# %%
change = (index.draws[:, -1] / index.draws[:, 0] - 1).numpy()
lower, median, upper = np.quantile(change, [0.025, 0.5, 0.975])
print(f"From 2019 to 2024 the stock changed by {median:.0%}, with a 95% interval from {lower:.0%} to {upper:.0%}.")
print(f"The true change is {truth[2024] / truth[2019] - 1:.0%}.")

# %% [markdown]
# The stock has fallen, very likely by a quarter or more. With real data, trust such a change more than the tonnes,
# since a net misses some of the fish in its path, and no model of the catches can tell how many.
#
# These intervals hold the ranges and the variances at their estimates. [`fit.posterior()`](../bayesian.md) has the same
# `total`, which averages over them too, and takes longer.
