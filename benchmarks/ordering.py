"""The ordering that stands in for METIS, and the forecast of a factor's size, each beside METIS's own figures."""

from importlib.util import find_spec

import numpy as np
import scipy.sparse as sp
from harness import data_file, options, report, timed

import gpmanifold as gm
from gpmanifold._numerics.cholesky import Analysis, estimate_entries
from gpmanifold._numerics.cholesky.ordering import order_by_bisection, order_by_metis


def pattern_of(mesh, power=1, times=1):
    """Of a power of the stiffness, in a Kronecker product with a chain."""
    cells = mesh.cells.numpy()
    rows = np.repeat(np.arange(len(cells)), cells.shape[1])
    incidence = sp.csr_array((np.ones(cells.size), (rows, cells.ravel())))
    space = sp.linalg.matrix_power(sp.csr_array(incidence.T @ incidence + sp.eye_array(incidence.shape[1])), power)
    chain = sp.csr_array(np.triu(np.tri(times, k=1), -1))
    return sp.csr_array(sp.kron(chain, sp.coo_array(space), format="csr"))


def compare(label, pattern):
    (metis, metis_time), (own, own_time) = (timed(lambda f=f: f(pattern)) for f in (order_by_metis, order_by_bisection))
    metis, own = Analysis(pattern, metis), Analysis(pattern, own)
    (entries, flops), seconds = timed(lambda: estimate_entries(pattern))
    report(
        f"{label}: {metis.entries:.2g} entries, {metis_time:.2f} s",
        f"ours: {own.entries / metis.entries:.2f}× the fill, {own.flops / metis.flops:.2f}× the flops, "
        f"{own_time:.2f} s; forecast: {entries / metis.entries:.2f}× and {flops / metis.flops:.2f}×, {seconds:.2f} s",
    )


if __name__ == "__main__":
    arguments = options(__doc__)
    if not find_spec("pymetis"):
        print("skipped: pymetis is not installed")
        raise SystemExit
    estimate_entries(pattern_of(gm.meshes.sphere(3)))  # Compiles.
    points = np.random.default_rng(0).standard_normal((2000, 2))
    for name, mesh, powers, times in [
        ("circle(20000)", gm.meshes.circle(20_000), (1, 3), 1),
        ("sphere(6)", gm.meshes.sphere(6), (1, 2, 3), 1),
        ("rectangle(317)", gm.meshes.rectangle(317), (1, 2), 1),
        ("around 2,000 points", gm.meshes.around(points), (1, 2, 3), 1),
        ("box(25)", gm.meshes.box(25), (1, 2, 3), 1),
        ("sphere(4) × 10 times", gm.meshes.sphere(4), (1, 2), 10),
        ("sphere(3) × 60 times", gm.meshes.sphere(3), (2,), 60),
    ]:
        for power in powers:
            compare(f"{name}, power {power}", pattern_of(mesh, power, times))
    for name in ("stanford_bunny_ascii.ply", "featuretype_binary.STL"):
        compare(name, pattern_of(gm.Mesh.read(data_file(arguments, f"meshes/{name}")), 2))
    heart = np.load(data_file(arguments, "openep_heart.npz"))
    compare("heart, power 2", pattern_of(gm.Mesh(heart["vertices"], heart["faces"]), 2))
    for name, mesh in [("box(110)", gm.meshes.box(110)), ("rectangle(1000)", gm.meshes.rectangle(1000))]:
        pattern = pattern_of(mesh)
        (entries, _), seconds = timed(lambda pattern=pattern: estimate_entries(pattern))
        report(f"{name}: forecast", f"{entries:.2g} entries, in {seconds:.2f} s")
