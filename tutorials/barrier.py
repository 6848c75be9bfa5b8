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
# The coast reflects the field, so its prior variance is higher there than in open water, and more so in narrow inlets.
# Where the region ends at a line on the map that is no real barrier, widen the polygon there by about one range.
