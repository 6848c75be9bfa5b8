"""Cloud or none in 20,000 pixels (MODIS, from R's FRK): fit and prediction, beside GPBoost's Vecchia–Laplace fit."""

import numpy as np
from harness import data_file, describe, has_peer, options, peak_gib, report, timed, warm_up

import gpmanifold as gm

arguments = options(__doc__)
data = np.load(data_file(arguments, "cloud.npz"))
points, y = data["xy"].astype(float), data["cloudy"].astype(float)
train, test = np.split(np.random.default_rng(0).permutation(len(y)), [20_000])
warm_up()


def ours(fixed):
    mesh = gm.meshes.around(points, edge=1, margin=40)
    fit = gm.fit(mesh, points[train], y[train], likelihood="binomial", fixed=fixed)
    return fit, fit.predict(points[test], scale="response")


times = []
for label, fixed in [("β = 1", {"beta": 1}), ("β free", None)]:
    (fit, prediction), seconds = timed(lambda fixed=fixed: ours(fixed))
    times.append(seconds)
    report(f"clouds, {label}: mesh, fit and prediction", f"{seconds:.1f} s, peak {peak_gib():.2f} GiB")
    report("", f"{describe(fit)}, Brier score {prediction.rmse(y[test]) ** 2:.4f}")
report("clouds: β free over β = 1", f"{times[1] / times[0]:.1f}×")
if has_peer(arguments, "gpboost"):
    import gpboost

    settings = {"cov_function": "matern", "cov_fct_shape": 1.5, "gp_approx": "vecchia", "num_neighbors": 20}
    model = gpboost.GPModel(gp_coords=points[train], likelihood="bernoulli_logit", **settings)
    seconds = timed(lambda: model.fit(y=y[train], X=np.ones((len(train), 1))))[1]
    report("clouds, GPBoost's fit alone", f"{seconds:.1f} s, {seconds / times[0]:.1f}× ours")
