"""Time and peak memory of a backward pass from samples to a metric on each cell, with 100,000 vertices."""

import resource
import sys
import time

import torch

import gpmanifold as gm

LIMIT_GIB = 2
SAMPLES = 16


def peak_gib():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def main():
    torch.manual_seed(0)
    mesh = gm.meshes.rectangle(317)
    print(f"{len(mesh.vertices):,} vertices, {len(mesh.cells):,} cells, {SAMPLES} samples in float64")
    print(f"before: {peak_gib():.2f} GiB")
    # The peak only grows, so the long range, which takes sparse factors, comes last.
    for kappa in (30.0, 3.0):
        roots = (torch.eye(2) + 0.05 * torch.randn(len(mesh.cells), 2, 2)).double().requires_grad_()
        start = time.perf_counter()
        prior = gm.ManifoldPrior(gm.Laplacian.from_mesh(mesh, metric=roots @ roots.mT), gm.Matern(kappa, 0.9)).double()
        prior.rsample((SAMPLES,)).square().mean().backward()
        print(f"κ = {kappa:g}: {time.perf_counter() - start:.1f} s, peak {peak_gib():.2f} GiB")
    if peak_gib() > LIMIT_GIB:
        sys.exit(f"The peak is above {LIMIT_GIB} GiB.")


if __name__ == "__main__":
    main()
