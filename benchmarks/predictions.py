"""Predictions at every vertex on the iterative route, beside the fit with β free. All data are simulated."""

import warnings

import torch
from harness import describe, on_sphere, options, report, simulate, timed, warm_up

import gpmanifold as gm

options(__doc__)
warnings.simplefilter("ignore", gm.FitWarning)
warm_up()
torch.manual_seed(0)
for level, count, kappa, beta, noise in [
    (6, 100_000, 2.0, 0.7, 0.5),
    (6, 30_000, 8.0, 1.3, 0.2),
    (5, 50_000, 15, 0.6, 1),
]:
    mesh, x = gm.meshes.sphere(level), on_sphere(count)
    y = simulate(mesh, x, kappa, beta, noise)
    fit, fitting = timed(lambda mesh=mesh, x=x, y=y: gm.fit(mesh, x, y))
    prediction, seconds = timed(lambda fit=fit, mesh=mesh: fit.predict(mesh.vertices))
    some = torch.randperm(len(mesh.vertices))[:48]
    exact = torch.cat([fit.predict(mesh.vertices[part]).stddev for part in some.split(16)])
    error = (prediction.stddev[some] / exact - 1).square().mean().sqrt()
    report(
        f"{count:,} points, κ = {kappa:g}, β = {beta}, {len(mesh.vertices):,} vertices",
        f"{seconds:.1f} s, {seconds / fitting:.2f}× the fit's {fitting:.1f} s; 48 deviations are off by {error:.1%}",
    )
    report("", describe(fit))
