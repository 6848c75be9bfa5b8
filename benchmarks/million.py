"""A million simulated observations on a million vertices, with β free; and the same in the release with one field."""

import io
import os
import re
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import torch
from harness import options, peak_gib, report, timed, warm_up

import gpmanifold as gm

RELEASE = "3cbd266"


def measure():
    warm_up()
    torch.manual_seed(0)
    mesh, x = gm.meshes.rectangle(1000), torch.rand(10**6, 2, dtype=torch.float64)
    y = mesh.projector(x) @ gm.ManifoldPrior(mesh, gm.Matern(100.0, 0.9)).double().sample() + 0.3 * torch.randn(10**6)
    fit, seconds = timed(lambda: gm.fit(mesh, x, y))
    values = ", ".join(f"{name} {getattr(fit, name):.4g}" for name in ("kappa", "beta", "variance", "noise"))
    report("a million observations: fit", f"{seconds:.0f} s, peak {peak_gib():.1f} GiB")
    report("  true κ 100, β 0.9, variance 1, noise 0.09", f"{values}, log-likelihood {fit.log_likelihood:.1f}")


def in_a_process(package):
    command, environment = [sys.executable, __file__, "--no-peer"], os.environ | {"PYTHONPATH": str(package)}
    output = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout.decode()
    print(output, end="", flush=True)
    return float(re.search(r"(\d+) s,", output)[1])


if options(__doc__).no_peer:
    measure()
    sys.exit(0)
root = Path(__file__).resolve().parents[1]
ours = in_a_process(root)
archive = subprocess.run(["git", "archive", RELEASE, "gpmanifold"], cwd=root, capture_output=True)
if archive.returncode:
    print(f"skipped: this is no clone that has the commit {RELEASE}")
    sys.exit(0)
with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
    files.extractall(folder, filter="data")
    print(f"the release {RELEASE}:")
    report("a million observations: ours over the release's", f"{ours / in_a_process(folder):.2f}×")
