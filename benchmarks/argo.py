"""All 32,436 Argo ocean temperatures at 100 dbar on a sphere of 163,842 vertices, with β free."""

import numpy as np
from harness import data_file, describe, options, peak_gib, report, scores, timed, warm_up

import gpmanifold as gm

table = np.genfromtxt(data_file(options(__doc__), "argo2016.csv"), delimiter=",", names=True)
points, y = gm.from_lonlat(table["lon"], table["lat"]), table["temp100"]
covariates = np.column_stack([table["lat"], table["lat"] ** 2])
warm_up()

mesh = gm.meshes.sphere(7)
fit, seconds = timed(lambda: gm.fit(mesh, points, y, covariates=covariates))
report("Argo: fit to all", f"{seconds:.1f} s, peak {peak_gib():.2f} GiB")
report("", describe(fit))
test, train = np.split(np.random.default_rng(0).permutation(len(y)), [len(y) // 10])
refit = gm.fit(mesh, points[train], y[train], covariates=covariates[train], density=fit.density)
prediction = refit.predict(points[test], covariates=covariates[test], noise=True)
report("Argo: a random tenth held out, refitted", scores(prediction, y[test]))
