"""105,569 land temperatures (Heaton et al. 2019): fit and prediction, beside GPBoost's Vecchia approximation."""

import numpy as np
from harness import data_file, describe, has_peer, options, peak_gib, report, scores, timed, warm_up

import gpmanifold as gm

arguments = options(__doc__)
data = np.load(data_file(arguments, "satellite.npz"))
points, train, test = np.column_stack([data["lon"], data["lat"]]), data["is_train"], data["is_test"]
y, truth = data["train"][train], data["true"][test]
warm_up()


def ours(fixed):
    mesh = gm.meshes.around(points, edge=np.ptp(data["lon"]) / 499)
    fit = gm.fit(mesh, points[train], y, covariates=points[train], fixed=fixed)
    return fit, fit.predict(points[test], covariates=points[test], noise=True)


def vecchia():
    import gpboost

    design = np.column_stack([np.ones(len(points)), points])
    model = gpboost.GPModel(
        gp_coords=points[train], cov_function="matern", cov_fct_shape=0.5, gp_approx="vecchia", num_neighbors=30
    )
    fitting = timed(lambda: model.fit(y=y, X=design[train]))[1]
    result = model.predict(gp_coords_pred=points[test], X_pred=design[test], predict_var=True, predict_response=True)
    return gm.Prediction(result["mu"], result["var"]), fitting


times = []
for label, fixed in [("β = 0.75", {"beta": 0.75}), ("β free", None)]:
    (fit, prediction), seconds = timed(lambda fixed=fixed: ours(fixed))
    times.append(seconds)
    report(f"satellite, {label}: mesh, fit and prediction", f"{seconds:.1f} s, peak {peak_gib():.2f} GiB")
    report("", describe(fit))
    report("", scores(prediction, truth))
    del fit
report("satellite: β free over β held", f"{times[1] / times[0]:.2f}×")
if has_peer(arguments, "gpboost"):
    prediction, seconds = vecchia()
    report("satellite, GPBoost's fit alone", f"{seconds:.1f} s, {seconds / times[0]:.1f}× ours")
    report("", scores(prediction, truth))
