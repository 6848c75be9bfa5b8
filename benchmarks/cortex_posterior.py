"""The posterior of four parameters and its predictions, beside the time of the fit.

The data are cortical thickness at 2,000 vertices, and then two simulated fields on the same surface.
"""

import numpy as np
import torch
from harness import options, peak_gib, report, scores, simulate, timed, warm_up
from nilearn import datasets, surface

import gpmanifold as gm

options(__doc__)
files = datasets.fetch_surf_fsaverage("fsaverage5")
pial, thickness = surface.load_surf_mesh(files["pial_left"]), surface.load_surf_data(files["thick_left"])
mesh = gm.Mesh(np.asarray(pial.coordinates, dtype=float), np.asarray(pial.faces, dtype=int))
order = np.random.default_rng(0).permutation(np.flatnonzero(thickness > 0))


def measure(label, y, count):
    train, test = np.split(order, [count])
    fit, fitting = timed(lambda: gm.fit(mesh, train, y[train], inputs="indices", progress=False))
    posterior, integrating = timed(lambda: fit.posterior(progress=False))
    prediction, predicting = timed(lambda: posterior.predict(test, noise=True))
    error = prediction.stddev[:64] / posterior.predict(test[:64], noise=True).stddev - 1
    report(f"{label} at {count:,} vertices: fit", f"{fitting:.1f} s")
    report("  posterior", f"{integrating / fitting:.1f}× that, {posterior.summary().splitlines()[0]}")
    report(
        "  its prediction", f"{predicting:.1f} s, {predicting / fitting:.1f}× the fit, {scores(prediction, y[test])}"
    )
    report("", f"64 deviations are off by {error.square().mean().sqrt():.2%}; peak {peak_gib():.2f} GiB")


warm_up()
torch.manual_seed(0)
measure("Thickness", thickness, 2000)
for kappa, beta, count in [(0.05, 0.9, 1200), (0.3, 2.0, 2600)]:
    measure(f"κ = {kappa}, β = {beta}", simulate(mesh, mesh.vertices, kappa, beta, 0.2), count)
