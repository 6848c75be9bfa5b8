"""A million simulated observations on a million vertices, with β free."""

import torch
from harness import describe, options, peak_gib, report, timed, warm_up

import gpmanifold as gm

options(__doc__)
warm_up()
torch.manual_seed(0)
mesh, x = gm.meshes.rectangle(1000), torch.rand(10**6, 2, dtype=torch.float64)
y = mesh.projector(x) @ gm.ManifoldPrior(mesh, gm.Matern(100.0, 0.9)).double().sample() + 0.3 * torch.randn(10**6)
fit, seconds = timed(lambda: gm.fit(mesh, x, y))
report("a million observations: fit", f"{seconds:.0f} s, peak {peak_gib():.1f} GiB")
report("  true κ 100, β 0.9, variance 1, noise 0.09", describe(fit))
