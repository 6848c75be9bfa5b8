"""The posterior of four parameters for cortical thickness at 2,000 vertices, beside the time of the fit."""

import time

import numpy as np
from harness import options, peak_gib, report, scores, timed, warm_up
from nilearn import datasets, surface

import gpmanifold as gm

options(__doc__)
files = datasets.fetch_surf_fsaverage("fsaverage5")
pial, thickness = surface.load_surf_mesh(files["pial_left"]), surface.load_surf_data(files["thick_left"])
mesh = gm.Mesh(np.asarray(pial.coordinates, dtype=float), np.asarray(pial.faces, dtype=int))
train, test = np.split(np.random.default_rng(0).permutation(np.flatnonzero(thickness > 0)), [2000])
warm_up()


def step(label, function):
    start = time.process_time()
    result, seconds = timed(function)
    report(
        f"cortex: {label}", f"{seconds:.1f} s, {time.process_time() - start:.1f} s of CPU, peak {peak_gib():.2f} GiB"
    )
    return result, seconds


fit, fitting = step("fit", lambda: gm.fit(mesh, train, thickness[train], inputs="indices", progress=False))
posterior, integrating = step("posterior", lambda: fit.posterior(progress=False))
report("", f"{integrating / fitting:.1f} times the fit\n{posterior.summary()}")
report("", scores(step("posterior prediction", lambda: posterior.predict(test, noise=True))[0], thickness[test]))
