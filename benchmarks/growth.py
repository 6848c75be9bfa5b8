"""Time per step and memory per vertex, from 160,000 to 10 million vertices. Each size has a process to itself."""

import multiprocessing

import torch
from harness import best_time, options, peak_gib, report

import gpmanifold as gm

DEGREE = 128


def measure(level):
    gm.ManifoldPrior(gm.meshes.sphere(3), degree=DEGREE).double().sample((16,))
    before = peak_gib()
    prior = gm.ManifoldPrior(gm.meshes.sphere(level), degree=DEGREE).double().requires_grad_(False)
    size = prior.event_shape[0]
    white = torch.randn(16, size, dtype=torch.float64)
    seconds = best_time(lambda: prior.from_white(white), 2)
    figures = f"{seconds / (size * 16 * DEGREE) * 1e9:.2f} ns a step, {(peak_gib() - before) * 2**30 / size:.0f} bytes"
    report(f"16 samples on {size:,} vertices, per vertex", figures)


if __name__ == "__main__":
    options(__doc__)
    for level in (7, 8, 10):
        process = multiprocessing.get_context("spawn").Process(target=measure, args=(level,))
        process.start()
        process.join()
