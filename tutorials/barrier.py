# %% [markdown]
# # A barrier that correlation does not cross
#
# Two places on either side of a peninsula are close on the map, and far apart for a fish. A field on a mesh of the
# water knows that, since correlation spreads only through the mesh. We compare a mesh inside a horseshoe with one that
# ignores it. The values are simulated.

# %%
import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import shapely

import gpmanifold as gm

QUICK = os.environ.get("GPMANIFOLD_QUICK") == "1"
output = Path("output")
output.mkdir(exist_ok=True)
rng = np.random.default_rng(0)

# %% [markdown]
# ## The data
#
# The water lies within 0.45 of a line that bends back on itself, which leaves a strip of land 0.1 wide between the
# arms. The true value is a wave along that line, whose crests face troughs across the land.

# %%
bend = 0.5 * np.exp(1j * np.linspace(1.5 * np.pi, 0.5 * np.pi, 50))
line = shapely.LineString([(3, -0.5), *zip(bend.real, bend.imag, strict=True), (3, 0.5)])
water = line.buffer(0.45, cap_style="flat")


def wave(places):
    return 3 * np.sin(2 * (line.project(shapely.points(places)) - line.length / 2))


def survey(count):
    places = rng.uniform(water.bounds[:2], water.bounds[2:], (3 * count, 2))
    places = places[shapely.contains_xy(water, places)][:count]
    return places, wave(places)


x, signal = survey(300)
y = signal + 0.1 * rng.normal(size=len(x))
held_out, truth = survey(2000)

# %% [markdown]
# ## Two meshes
#
# `inside` takes a shapely polygon, GeoJSON or a list of rings, with any holes. It simplifies detail far below `edge`.
# Give it the `points` at which you will observe or predict, and it makes sure that the mesh serves those at the coast.

# %%
edge = 0.12 if QUICK else 0.05
meshes = {
    "inside": gm.meshes.inside(water, edge=edge, points=np.r_[x, held_out]),
    "around": gm.meshes.around(np.r_[x, held_out], edge=edge),
}
print(meshes["inside"].summary())

# %% [markdown]
# ## The fits
#
# The model is the same on both. Without the barrier, it has to explain a jump of up to 6 across the land, so it takes
# a short range, and does worse, above all along the shores.

# %%
fits = {name: gm.fit(mesh, x, y, fixed={"beta": 2}) for name, mesh in meshes.items()}
errors = {name: fit.predict(held_out).rmse(truth) for name, fit in fits.items()}
for name, fit in fits.items():
    print(f"{name:8}RMSE {errors[name]:.3f}, range {fit.range:.1f}, log-likelihood {fit.log_likelihood:.0f}")

# %%
figure, axes = plt.subplots(2, 2, figsize=(11, 5.2), sharex=True, sharey=True, layout="constrained")
for (name, fit), (top, bottom) in zip(fits.items(), axes.T, strict=True):
    mesh, vertices = meshes[name], meshes[name].vertices.numpy()
    mean = fit.predict(vertices).mean.numpy()
    gm.plot.field(mesh, mean, ax=top, points=x, observed=y, limits=(-3, 3), point_size=8)
    wet = shapely.dwithin(water, shapely.points(vertices), edge / 5)
    gm.plot.field(mesh, np.where(wet, mean - wave(vertices), 0), ax=bottom, cmap="RdBu_r", limits=(-1, 1))
    bottom.triplot(*vertices.T, mesh.cells, color="grey", linewidth=0.15)
    for ax, title in (top, f"Posterior mean, meshes.{name}"), (bottom, f"Errors, RMSE {errors[name]:.3f}"):
        ax.plot(*water.exterior.xy, color="black", linewidth=0.8)
        ax.set(title=title, xlim=(-1.1, 3.15), ylim=(-1.1, 1.1))
figure.savefig(output / "barrier.png", dpi=100, bbox_inches="tight")

# %% [markdown]
# ## The variance at a coast
#
# A coast also reflects the field. That doubles its prior variance along a straight shore, and multiplies it many times
# in a creek that is much narrower than the range. That is rarely what we believe. `normalize="local"` divides the
# field at each vertex by its standard deviation there, which evens the variance out and keeps the correlations.
#
# The horseshoe is equally wide all along, so we show this on a bay with creeks, for a field whose range is 1.

# %%
creeks = shapely.MultiLineString([[(1, 0.5), (2.3, 1), (3.2, 0.8)], [(1, -0.4), (2.2, -0.5), (2.9, -1.1)]])
bay = shapely.Point(0, 0).buffer(1.5) | creeks.buffer(0.06)
bay_mesh = gm.meshes.inside(bay, edge=0.12 if QUICK else 0.05)
variances = {}
figure, axes = plt.subplots(1, 2, figsize=(11, 3.4), sharey=True, layout="constrained")
for ax, normalize in zip(axes, (True, "local"), strict=True):
    prior = gm.ManifoldPrior(bay_mesh, gm.Matern(kappa=8**0.5, beta=1.0), normalize=normalize).double()
    variances[normalize] = variance = prior.variance.detach()
    print(f"normalize={normalize!r}: the variance is from {variance.min():.1f} to {variance.max():.1f},", end=" ")
    print(f"and the mean of exp(field) is at most {(variance.max() / 2).exp():,.1f}")
    gm.plot.field(bay_mesh, variance, ax=ax, cmap="viridis", limits=(0, 10), colorbar=False)
    ax.set(title=f"Prior variance, normalize={normalize!r}")
figure.colorbar(axes[0].images[0], ax=axes, extend="max", pad=0.02)
figure.savefig(output / "barrier_variance.png", dpi=100, bbox_inches="tight")

# %% [markdown]
# The default, on the left, does little harm where there are data, as in the horseshoe. It matters in a creek that has
# none, above all under a log link. The predicted mean there grows as exp(variance / 2), so one creek can outweigh the
# whole bay in a total. For counts or catches on a real coast, fit `gm.Term(mesh, at, normalize="local")`, as
# [the survey](survey.md) does.
#
# Where the region ends at a line on the map that is no real barrier, widen the polygon there by about one range.
