"""The iterative route against the dense one, for 12,000 observations on 3,025 vertices."""

import numpy as np
import torch
from harness import options, report

import gpmanifold as gm

options(__doc__)
torch.manual_seed(0)
mesh, (x, targets) = gm.meshes.rectangle(55), torch.rand(16_000, 2, dtype=torch.float64).split(12_000)
x = 0.9 * x  # So that some targets lie beyond the data.
for beta in (0.7, 1.0, 1.9):
    y = mesh.projector(x) @ gm.ManifoldPrior(mesh, gm.Matern(12.0, beta)).double().sample() + 0.2 * torch.randn(12_000)
    truth = {"kappa": 12.0, "beta": beta, "variance": 1.0, "noise": 0.04}
    large, exact = (gm.fit(mesh, x, y, fixed=truth, solver=solver) for solver in ("iterative", "dense"))
    found, wanted = large.predict(targets), exact.predict(targets)
    report(
        f"β = {beta}, iterative less dense",
        f"log-likelihood {large.log_likelihood - exact.log_likelihood:+.2f} ± {large.log_likelihood_error:.2f}, "
        f"mean {((found.mean - wanted.mean) / wanted.stddev).abs().max():.0e} sd, "
        f"sd {(found.stddev / wanted.stddev - 1).square().mean().sqrt():.2%} rms, "
        f"samples' sd {(large.sample(targets, 128).std(0) / wanted.stddev).square().mean().sqrt():.3f}×",
    )
    large = gm.fit(mesh, x, y, solver="iterative")
    exact = gm.fit(mesh, x, y, solver="dense", density=large.density)
    gaps = [abs(getattr(large, name) - getattr(exact, name)) / error for name, error in exact.standard_errors.items()]
    report("", f"estimates within {np.max(gaps):.2f} standard errors")
