"""Fits with β free in a volume, beside as many points and vertices on a surface. All data are simulated."""

import warnings

import numpy as np
import torch
from harness import describe, options, report, simulate, timed, warm_up

import gpmanifold as gm


def smooth_function(_, x):
    waves = np.sin(6 * x[:, 0]) * np.cos(4 * x[:, 1]) + x[:, 2:].sum(1)
    return waves + np.random.default_rng(1).normal(0, 0.1, len(x))


# The number of points, the sides of the two meshes, and the data.
CASES = {
    "a smooth function": (1000, 25, 125, smooth_function),
    "κ = 8, β = 1.2": (1500, 20, 89, lambda mesh, x: simulate(mesh, x, 8.0, 1.2, 0.2)),
    "κ = 2, β = 1.8": (600, 30, 164, lambda mesh, x: simulate(mesh, x, 2.0, 1.8, 0.05)),
}

options(__doc__)
warnings.simplefilter("ignore", gm.FitWarning)
warm_up()
torch.manual_seed(0)
gm.fit(small := gm.meshes.box(8), small.vertices, smooth_function(small, small.vertices.numpy()))
for label, (count, box_side, square_side, data) in CASES.items():
    times = []
    for mesh in (gm.meshes.box(box_side), gm.meshes.rectangle(square_side)):
        x = np.random.default_rng(0).random((count, mesh.dim))
        y = data(mesh, x)
        fit, seconds = timed(lambda mesh=mesh, x=x, y=y: gm.fit(mesh, x, y))
        times.append(seconds)
        report(f"  in {mesh.dim} dimensions", describe(fit))
    label = f"{count:,} points, {label}: box({box_side}), rectangle({square_side})"
    report(label, f"{times[0]:.1f} s and {times[1]:.1f} s, {times[0] / times[1]:.1f}×")
