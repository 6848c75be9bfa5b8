"""What groups, counts and replicates cost, beside one Gaussian field on the same mesh. All data are simulated."""

import numpy as np
import torch
from harness import describe, options, peak_gib, report, timed, warm_up
from nilearn import datasets, surface

import gpmanifold as gm

options(__doc__)
warm_up()
torch.manual_seed(0)
rng, count = np.random.default_rng(0), 100_000


def compare(label, plain, other):
    base, (fit, seconds) = timed(plain)[1], timed(other)
    report(label, f"{seconds:.1f} s, {seconds / base:.1f}× {base:.1f} s, peak {peak_gib():.1f} GiB")
    report("", describe(fit))


mesh, table = gm.meshes.rectangle(317), {"at": rng.random((count, 2)), "group": rng.integers(5000, size=count)}
field = (mesh.projector(table["at"]) @ gm.ManifoldPrior(mesh, gm.Matern(30.0, 1.0)).double().sample()).numpy()
y, effects, term = field + rng.normal(0, 0.3, count), rng.normal(0, 0.5, 5000)[table["group"]], gm.Term(mesh, "at")
counts = rng.poisson(np.exp(field))
for label, fixed in [("β = 1", {"beta": 1}), ("β free", None)]:
    compare(
        f"100,000 counts on as many vertices, {label}",
        lambda fixed=fixed: gm.fit(term, table, y, fixed=fixed),
        lambda fixed=fixed: gm.fit(term, table, counts, likelihood="poisson", fixed=fixed),
    )
    compare(
        f"100,000 rows with 5,000 scattered groups, {label}",
        lambda fixed=fixed: gm.fit(term, table, y, fixed=fixed),
        lambda fixed=fixed: gm.fit({"field": term, "groups": gm.Groups("group")}, table, y + effects, fixed=fixed),
    )

cortex = gm.Mesh(surface.load_surf_mesh(datasets.fetch_surf_fsaverage("fsaverage5")["pial_left"]))
y = gm.ManifoldPrior(cortex, gm.Matern(0.14, 1.4)).double().sample((200,)) + 0.2 * torch.randn(200, 10_242)
subject, vertex = np.divmod(np.arange(y.numel()), 10_242)
term = gm.Term(cortex, "vertex", inputs="indices", over="subject")
compare(
    "200 subjects at all 10,242 vertices, β free",
    lambda: gm.fit(cortex, vertex[:10_242], y[0], inputs="indices"),
    lambda: gm.fit(term, {"vertex": vertex, "subject": subject}, y.flatten()),
)
