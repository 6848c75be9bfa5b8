"""Argo's temperatures with a range that follows the latitude and an east–west anisotropy, beside neither.

Two simulated data sets of the same kind follow.
"""

import numpy as np
import torch
from harness import data_file, describe, on_sphere, options, report, scores, simulate, timed, warm_up

import gpmanifold as gm

table = np.genfromtxt(data_file(options(__doc__), "argo2016.csv"), delimiter=",", names=True)
rows = {"at": gm.from_lonlat(table["lon"], table["lat"]).numpy(), "lat": table["lat"], "lat²": table["lat"] ** 2}
held_out = np.random.default_rng(0).permutation(len(table)) < len(table) // 10
train, test = ({name: column[chosen] for name, column in rows.items()} for chosen in (~held_out, held_out))


def with_metric(mesh, slopes=None, ratio=None):
    sine, east = mesh.vertices[:, 2].numpy(), np.cross([0, 0, 1], mesh.vertices.numpy())
    base = gm.Anisotropy(directions=east) if ratio is None else gm.Anisotropy(ratio, directions=east)
    metric = gm.LocalRange(np.column_stack([sine, sine**2 - 1 / 3]), base=base)
    if slopes is not None:
        metric.slopes.data = torch.tensor(slopes)
    return gm.Laplacian.from_mesh(mesh, metric=metric)


def measure(label, domain, train, test, y, held_out, covariates=None):
    fit, fitting = timed(lambda: gm.fit(gm.Term(domain, "at"), train, y[~held_out], covariates=covariates))
    report(label, f"{fitting:.0f} s, {describe(fit)}")
    prediction, seconds = timed(lambda: fit.predict(test, noise=True))
    report(
        "  new observations", f"{seconds:.1f} s, {seconds / fitting:.2f}× the fit, {scores(prediction, y[held_out])}"
    )
    seconds = timed(lambda: fit.predict(test))[1]
    report("  then the field itself", f"{seconds:.1f} s, {seconds / fitting:.2f}× the fit")


warm_up()
torch.manual_seed(0)
mesh = gm.meshes.sphere(6)
for label, domain in [("stationary", mesh), ("with the metric", with_metric(mesh))]:
    measure(f"Argo on 40,962 vertices, {label}", domain, train, test, table["temp100"], held_out, ["lat", "lat²"])
mesh = gm.meshes.sphere(5)
for count, kappa, beta, slopes in [(12_000, 4.0, 0.7, [0.5, 4.0]), (20_000, 10.0, 1.3, [-1.0, 2.0])]:
    at, held_out = on_sphere(count).numpy(), np.arange(count) < count // 10
    y = simulate(with_metric(mesh, slopes, 1.5), at, kappa, beta, 0.2, mesh)
    label = f"{count:,} simulated on 10,242 vertices, κ = {kappa:g}, β = {beta}"
    measure(label, with_metric(mesh), {"at": at[~held_out]}, {"at": at[held_out]}, y, held_out)
