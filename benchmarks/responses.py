"""What a hurdle costs beside its parts, and what a second response costs. All data are simulated."""

import numpy as np
import torch
from harness import describe, options, peak_gib, report, timed, warm_up

import gpmanifold as gm

options(__doc__)
warm_up()
torch.manual_seed(0)
rng, fixed = np.random.default_rng(0), {"beta": 1}


def field_at(mesh, points):
    return (mesh.projector(points) @ gm.ManifoldPrior(mesh, gm.Matern(20.0, 1.0)).double().sample()).numpy()


def hurdle_and_parts(side, count):
    mesh, at = gm.meshes.rectangle(side), rng.random((count, 2))
    is_present = rng.logistic(size=count) < field_at(mesh, at)
    amount = rng.gamma(2.0, np.exp(0.7 * field_at(mesh, at)) / 2)
    _, presence = timed(lambda: gm.fit(mesh, at, is_present, likelihood="binomial", fixed=fixed))
    _, positive = timed(lambda: gm.fit(mesh, at[is_present], amount[is_present], likelihood="gamma", fixed=fixed))
    fit, whole = timed(lambda: gm.fit(mesh, at, is_present * amount, likelihood=gm.Hurdle("gamma"), fixed=fixed))
    return fit, whole, presence, positive


hurdle_and_parts(45, 4000)  # This loads the machine code of the sparse route.
for side, count in [(20, 1000), (100, 20_000)]:
    fit, whole, presence, positive = hurdle_and_parts(side, count)
    times = f"{whole:.1f} s, {whole / (presence + positive):.2f}× its parts' {presence:.1f} + {positive:.1f} s"
    report(f"A hurdle, {count:,} rows on {side**2:,} vertices", times)
    report("", describe(fit))

mesh, at, is_first = gm.meshes.rectangle(224), rng.random((100_000, 2)), np.arange(100_000) < 50_000
signal, noise = field_at(mesh, at), rng.normal(0, 0.3, len(at))
table = {"at": at, "a": np.where(is_first, signal + noise, np.nan), "b": np.where(is_first, np.nan, noise - signal / 2)}
term, responses = gm.Term(mesh, "at"), {name: gm.Response(name) for name in "ab"}
_, one = timed(lambda: gm.fit(term, {"at": at[is_first]}, table["a"][is_first], fixed=fixed))
report("One response, 50,000 rows on 50,176 vertices", f"{one:.1f} s, peak {peak_gib():.1f} GiB")
fit, two = timed(lambda: gm.fit(term, table, responses, fixed=fixed))
report("Two responses, 50,000 rows each", f"{two:.1f} s, {two / one:.2f}× one, peak {peak_gib():.1f} GiB")
report("", describe(fit))
