"""How often 95% intervals hold the true ratio of an anisotropy, over 40 simulated data sets with β free."""

import numpy as np
import torch
from harness import options, report

import gpmanifold as gm

options(__doc__)
torch.manual_seed(0)
mesh, covered = gm.meshes.rectangle(20), 0
for ratio in np.linspace(1.5, 4, 40):
    metric, x = gm.Anisotropy(ratio, 180 * torch.rand(())), torch.rand(350, 2, dtype=torch.float64)
    field = gm.ManifoldPrior(gm.Laplacian.from_mesh(mesh, metric=metric), gm.Matern(9.0, 1.2)).double().sample()
    y = mesh.projector(x) @ field + 0.2 * torch.randn(350)
    fit = gm.fit(gm.Laplacian.from_mesh(mesh, metric=gm.Anisotropy()), x, y)
    covered += abs(fit.ratio - ratio) < 1.96 * fit.standard_errors["ratio"]
report("intervals that hold a ratio of 1.5 to 4", f"{covered} of 40")
