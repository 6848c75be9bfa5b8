"""The satellite temperatures with two anisotropic fields, fitted from default starts to the training pixels alone."""

import numpy as np
from harness import data_file, describe, options, peak_gib, report, scores, timed, warm_up

import gpmanifold as gm

data = np.load(data_file(options(__doc__), "satellite.npz"))
points = np.column_stack([data["lon"], data["lat"]])
pixels, train, test = (points - points.min(0)) / (np.ptp(data["lon"]) / 499), data["is_train"], data["is_test"]
warm_up()


def ours(fixed):
    meshes = {
        "fine": gm.meshes.around(pixels, edge=1, margin=30),
        "coarse": gm.meshes.around(pixels, edge=8, margin=400),
    }
    terms = {name: gm.Term(gm.Laplacian.from_mesh(mesh, metric=gm.Anisotropy()), "at") for name, mesh in meshes.items()}
    fit = gm.fit(terms, {"at": pixels[train]}, data["train"][train], covariates=points[train], fixed=fixed)
    return fit, fit.predict({"at": pixels[test]}, covariates=points[test], noise=True)


for label, fixed in [("β = 1", {"beta": 1}), ("β free", None)]:
    (fit, prediction), seconds = timed(lambda fixed=fixed: ours(fixed))
    report(f"satellite, two anisotropic fields, {label}: in all", f"{seconds:.1f} s, peak {peak_gib():.2f} GiB")
    report("", describe(fit))
    report("", scores(prediction, data["true"][test]))
    del fit
