"""Argo's temperatures with a range that follows the latitude and an east–west anisotropy, beside neither."""

import numpy as np
from harness import data_file, describe, options, report, scores, timed, warm_up

import gpmanifold as gm

table = np.genfromtxt(data_file(options(__doc__), "argo2016.csv"), delimiter=",", names=True)
rows = {"at": gm.from_lonlat(table["lon"], table["lat"]).numpy(), "lat": table["lat"], "lat²": table["lat"] ** 2}
held_out = np.random.default_rng(0).permutation(len(table)) < len(table) // 10
train, test = ({name: column[chosen] for name, column in rows.items()} for chosen in (~held_out, held_out))
warm_up()

mesh = gm.meshes.sphere(6)
sine, east = mesh.vertices[:, 2].numpy(), np.cross([0, 0, 1], mesh.vertices.numpy())
metric = gm.LocalRange(np.column_stack([sine, sine**2 - 1 / 3]), base=gm.Anisotropy(directions=east))
for label, domain in [("stationary", mesh), ("with the metric", gm.Laplacian.from_mesh(mesh, metric=metric))]:
    term, y = gm.Term(domain, "at"), table["temp100"]
    fit, seconds = timed(lambda term=term, y=y: gm.fit(term, train, y[~held_out], covariates=["lat", "lat²"]))
    report(f"Argo on 40,962 vertices, {label}", f"{seconds:.0f} s, {describe(fit)}")
    prediction, seconds = timed(lambda fit=fit: fit.predict(test, noise=True))
    report("", f"{seconds:.0f} s, {scores(prediction, y[held_out])}")
