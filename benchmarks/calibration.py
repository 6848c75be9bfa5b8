"""How often `fit`'s 95% intervals hold the truth, over 40 simulated data sets."""

import numpy as np
import torch
from harness import options, report

import gpmanifold as gm

options(__doc__)
torch.manual_seed(0)
mesh, truth = gm.meshes.sphere(4), {"kappa": 6.0, "beta": 1.1}
prior, hits, coverages = gm.ManifoldPrior(mesh, gm.Matern(**truth)).double(), [], []
for _ in range(40):
    x = torch.nn.functional.normalize(torch.randn(1100, 3, dtype=torch.float64))
    y = mesh.projector(x) @ prior.sample() + 0.2 * torch.randn(1100)
    fit = gm.fit(mesh, x[:600], y[:600], progress=False)
    hits.append([abs(getattr(fit, name) - value) < 1.96 * fit.standard_errors[name] for name, value in truth.items()])
    coverages.append(fit.predict(x[600:], noise=True).coverage(y[600:]))
kappa, beta = np.mean(hits, axis=0)
report("coverage over 40 data sets", f"κ {kappa:.1%}, β {beta:.1%}, predictions {np.mean(coverages):.1%}")
