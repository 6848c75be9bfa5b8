"""What slivers cost: a sphere with one thin cell beside the clean one, a heart, a scan and a CAD part."""

import warnings

import numpy as np
import torch
from harness import best_time, data_file, describe, options, report, timed, warm_up

import gpmanifold as gm

arguments = options(__doc__)
warnings.simplefilter("ignore", UserWarning)
torch.set_grad_enabled(False)
warm_up()

clean = gm.meshes.sphere(6)
thin, (a, b, c) = clean.vertices.clone(), clean.cells[0]
thin[c] = torch.lerp((thin[a] + thin[b]) / 2, thin[c], 1e-6)
columns = torch.randn(len(thin), 16, dtype=torch.float64)
for label, beta, work in [
    ("16 products, β = 0.8", 0.8, lambda prior: prior.covariance_matmul(columns)),
    ("16 samples, β = 0.6", 0.6, lambda prior: prior.rsample((16,))),
]:

    def run(vertices, beta=beta, work=work):
        return work(gm.ManifoldPrior(gm.Mesh(vertices, clean.cells), gm.Matern(5.0, beta)).double())

    plain, sliver = (best_time(lambda v=v: run(v), 2) for v in (clean.vertices, thin))
    report(f"sliver, set-up and {label}", f"{sliver:.2f} s, {sliver / plain:.1f}× the clean {plain:.2f} s")

for name in ("stanford_bunny_ascii.ply", "featuretype_binary.STL"):
    path = data_file(arguments, f"meshes/{name}")
    seconds = timed(lambda path=path: gm.ManifoldPrior(gm.Mesh.read(path)).double().rsample((16,)))[1]
    report(f"{name}: reading, set-up and 16 samples", f"{seconds:.2f} s")

heart = np.load(data_file(arguments, "openep_heart.npz"))
fit, seconds = timed(lambda: gm.fit(gm.Mesh(heart["vertices"], heart["faces"]), heart["vertices"], heart["LAT"]))
report("heart: fit to 8,786 activation times", f"{seconds:.1f} s")
report("", describe(fit))
