"""Cortical thickness at 2,000 vertices: the whole fit, beside GeometricKernels' 1,000 eigenpairs alone."""

import numpy as np
from harness import describe, has_peer, options, peak_gib, report, scores, timed, warm_up
from nilearn import datasets, surface

import gpmanifold as gm

arguments = options(__doc__)
files = datasets.fetch_surf_fsaverage("fsaverage5")
pial, thickness = surface.load_surf_mesh(files["pial_left"]), surface.load_surf_data(files["thick_left"])
vertices, faces = np.asarray(pial.coordinates, dtype=float), np.asarray(pial.faces, dtype=int)
train, test = np.split(np.random.default_rng(0).permutation(np.flatnonzero(thickness > 0)), [2000])
warm_up()

fit, seconds = timed(lambda: gm.fit(gm.Mesh(vertices, faces), train, thickness[train], inputs="indices"))
report("cortex: fit", f"{seconds:.1f} s, peak {peak_gib():.2f} GiB")
report("", describe(fit))
prediction, predicting = timed(lambda: fit.predict(test, noise=True))
report("cortex: prediction", f"{predicting:.1f} s, {scores(prediction, thickness[test])}")
if has_peer(arguments, "geometric_kernels"):
    from geometric_kernels.spaces import Mesh

    peer = timed(lambda: Mesh(vertices, faces).get_eigensystem(1000))[1]
    report("cortex: GeometricKernels' eigenpairs", f"{peer:.1f} s; our fit takes {seconds / peer:.2f} of that")
