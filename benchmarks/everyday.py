"""Fits and predictions at the sizes that most people bring. All data are simulated."""

import numpy as np
import torch
from harness import has_peer, options, report, simulate, timed, warm_up

import gpmanifold as gm

arguments = options(__doc__)
warm_up()
torch.manual_seed(0)


def ours(count, fixed):
    fit = gm.fit(gm.meshes.around(x[:count]), x[:count], y[:count], fixed=fixed)
    return fit.predict(targets)


def vecchia(count):
    import gpboost

    settings = {"cov_function": "matern", "cov_fct_shape": 1.5, "gp_approx": "vecchia", "num_neighbors": 20}
    model = gpboost.GPModel(gp_coords=x[:count], **settings)
    model.fit(y=y[:count], X=np.ones((count, 1)))
    return model.predict(gp_coords_pred=targets, X_pred=np.ones((len(targets), 1)), predict_var=True)


x, targets = np.split(np.random.default_rng(0).random((14_100, 2)), [4100])
y = simulate(gm.meshes.rectangle(200), x, 11.0, 1.0, 0.2)
for count in (1000, 3900):
    seconds = timed(lambda count=count: ours(count, {"beta": 1}))[1]
    report(f"{count:,} points, β = 1: fit and 10,000 predictions", f"{seconds:.2f} s")
    if has_peer(arguments, "gpboost"):
        peer = timed(lambda count=count: vecchia(count))[1]
        report("  GPBoost's Vecchia", f"{peer:.2f} s, {peer / seconds:.1f}× ours")
exact, large = (timed(lambda count=count: ours(count, None))[1] for count in (3900, 4100))
report("β free: 3,900 points against 4,100", f"{exact:.1f} s and {large:.1f} s, {exact / large:.1f}×")
