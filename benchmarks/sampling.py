"""Prior samples beside the same recurrence in SciPy, torch and gstlearn, always at the same degree."""

from functools import partial

import numpy as np
import torch
from harness import best_time, has_peer, options, peak_gib, report, timed
from peer_loops import Problem, in_place_loop, plain_loop

import gpmanifold as gm

KAPPA, BETA, DEGREE = 20.0, 1.0, 250


def prior_on(domain, degree=DEGREE, kappa=KAPPA):
    return gm.ManifoldPrior(domain, gm.Matern(kappa, BETA), normalize=False, degree=degree).double()


def nanoseconds(seconds, vertices, degree=DEGREE, columns=16):
    return seconds / (vertices * degree * columns) * 1e9


def large_sphere():
    problem = Problem(gm.meshes.sphere(8))
    prior, single = prior_on(problem.laplacian), prior_on(problem.laplacian).float()
    white = torch.randn(16, 655_362, dtype=torch.float64)
    forward = best_time(lambda: prior.from_white(white))
    report(
        f"sphere(8), 16 float64 samples, degree {DEGREE}", f"{forward:.2f} s, {nanoseconds(forward, 655_362):.2f} ns"
    )
    report("  drawing their white noise", f"{best_time(lambda: torch.randn_like(white)):.2f} s")
    both = best_time(lambda: prior.from_white(white).square().sum().backward())
    report("  forward and backward", f"{both / forward:.2f}× forward, peak {peak_gib():.2f} GiB")
    white32 = white.float()
    report("  float32", f"{forward / best_time(lambda: single.from_white(white32)):.2f}× float64")

    small, small_white = prior_on(gm.meshes.sphere(4), 20_000), white[:, :2562].contiguous()
    cached = nanoseconds(best_time(lambda: small.from_white(small_white)), 2562, 20_000)
    share = cached / nanoseconds(forward, 655_362)
    report("  share of the in-cache rate, on 2,562 vertices", f"{share:.0%} of {cached:.2f} ns")

    coefficients, columns = problem.coefficients(KAPPA, BETA, DEGREE), white.T.contiguous()
    expected, (matrix, order) = prior.from_white(white).detach().T / problem.scaling, problem.torch_matrix(True)
    for label, peer in [
        ("torch CSR, in place, reordered", lambda: in_place_loop(matrix, order, coefficients, columns)),
        ("SciPy CSR", lambda: torch.from_numpy(plain_loop(problem.matrix, coefficients.numpy(), columns.numpy()))),
    ]:
        result, seconds = timed(peer)
        assert (result - expected).abs().max() < 1e-6 * expected.abs().max()
        report(f"  {label}", f"{seconds:.2f} s, {seconds / forward:.1f}× ours")


def training_step():
    usual, single = (gm.meshes.sphere(4), 5.0, BETA), torch.float32
    cases = [(*usual, 1, torch.float64), (*usual, 16, torch.float64), (*usual, 16, single)]
    cases += [(gm.meshes.rectangle(32), 8.0, 1.5, 16, single), (gm.meshes.sphere(5), 15.0, 0.8, 16, single)]
    for mesh, kappa, beta, count, dtype in cases:
        problem = Problem(mesh)
        matrix, scaling = problem.torch_matrix(False)[0].to(dtype), problem.scaling.to(dtype)
        prior = gm.ManifoldPrior(problem.laplacian, gm.Matern(kappa, beta), normalize=False).to(dtype)
        optimiser, degree = torch.optim.Adam(prior.parameters(), lr=1e-4), prior.series_degree()

        def plain(density=prior.density, degree=degree, count=count, matrix=matrix, scaling=scaling, problem=problem):
            white = torch.randn(len(scaling), count, dtype=matrix.dtype)
            coefficients = problem.coefficients(density.kappa, density.beta, degree).to(matrix.dtype)
            return scaling * plain_loop(matrix, coefficients, white)

        def step(draw, optimiser=optimiser):
            optimiser.zero_grad()
            draw().square().mean().backward()
            optimiser.step()

        # The two take turns, so that a slow moment of the machine falls on both.
        draws = partial(prior.rsample, (count,)), plain
        ours, peer = np.median([[best_time(partial(step, draw), 10) for draw in draws] for _ in range(9)], axis=0)
        label = f"training step, {len(scaling):,} vertices, {count} in {dtype} at degree {degree}"
        report(label, f"{ours * 1e3:.1f} ms; plain torch autograd {peer / ours:.1f}× that")


def grid():
    import gstlearn

    model = gstlearn.Model.createFromParam(gstlearn.ECov.MATERN, range=1 / 0.08, sill=1.0, param=1.0, flagRange=False)
    mesh = gstlearn.MeshETurbo([800, 800], [1.0, 1.0])
    operator = gstlearn.PrecisionOp(mesh, model.getCovAniso(0), True)
    peer = best_time(operator.simulate)
    degree = len(operator.getPolyCoeffs(gstlearn.EPowerPT.MINUSHALF)) - 1
    prior = prior_on(gm.meshes.rectangle(800, bounds=((0, 799), (0, 799))), degree, 0.08)
    report(f"800×800 grid, degree {degree}: gstlearn's stencil", f"{peer:.2f} s a sample")
    for count in (1, 16):
        ours = best_time(lambda count=count: prior.sample((count,))) / count
        report(f"  ours, {count} at a time", f"{ours:.3f} s a sample, {peer / ours:.1f}× faster")


arguments = options(__doc__)
large_sphere()
training_step()
if has_peer(arguments, "gstlearn"):
    grid()
