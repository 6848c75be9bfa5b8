"""The prior variance at 163,842 vertices for a fractional β, checked against products at a few of them."""

import torch
from harness import options, report, timed, warm_up

import gpmanifold as gm

options(__doc__)
warm_up()
torch.set_grad_enabled(False)
mesh, rows = gm.meshes.sphere(7), torch.arange(16) * 10_000
units = torch.nn.functional.one_hot(rows, 163_842).double().T
for beta in (0.8, 1.4, 2.3):
    variance, seconds = timed(lambda beta=beta: gm.ManifoldPrior(mesh, gm.Matern(10.0, beta)).double().variance)
    exact = gm.ManifoldPrior(mesh, gm.Matern(10.0, beta), tol=1e-9).double().covariance_matmul(units)[rows].diagonal()
    error = (variance[rows] - exact).abs().max() / variance.mean()
    report(f"variance on sphere(7), β = {beta}", f"{seconds:.1f} s, error {error:.0e}")
