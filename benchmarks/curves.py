"""Smooths and cross-validation: the coverage of bands, Paraná's rain, and what a smooth and five folds cost."""

import warnings

import numpy as np
import pandas as pd
import torch
from harness import chosen_parts, cpu_timed, data_file, report, warm_up
from scipy.interpolate import make_smoothing_spline

import gpmanifold as gm

AT = ["X", "Y"]


def random_curve(rng):
    """A line, a wave and a bump, which the smooth's own prior did not draw."""
    slope, wave, bump = rng.normal(size=3)
    waves, phase, centre, width = rng.uniform([0.5, 0, 0, 0.05], [3, 2 * np.pi, 1, 0.2])
    return lambda x: (
        slope * x + wave * np.sin(2 * np.pi * waves * x + phase) + bump * np.exp(-(((x - centre) / width) ** 2) / 2)
    )


def coverage(likelihood, count, curves=200):
    """The share of a grid that the 95% band covers, and what twice the knots change where no note asks for them."""
    rng, shares, changes, noted = np.random.default_rng(0), [], [], 0
    for number in range(curves):
        curve, x = random_curve(rng), rng.beta(1.5, 1.5, count)
        y = curve(x) + rng.normal(0, 0.3, count) if likelihood == "gaussian" else rng.poisson(np.exp(1 + curve(x)))
        fit = gm.fit(gm.Smooth("x"), {"x": x}, y, likelihood=likelihood, progress=False)
        grid = np.linspace(x.min(), x.max(), 100)
        prediction = fit.predict({"x": grid})
        (lower, upper), truth = prediction.interval(), curve(grid) + (likelihood != "gaussian")
        shares.append(np.mean((lower.numpy() <= truth) & (truth <= upper.numpy())))
        noted += (has_note := any(note.code == "few_knots" for note in fit.notes))
        if number % 5 == 0 and not has_note:
            finer = gm.fit(gm.Smooth("x", knots=120), {"x": x}, y, likelihood=likelihood, progress=False)
            changes.append(((finer.predict({"x": grid}).mean - prediction.mean) / prediction.stddev).abs().max().item())
    report(
        f"{curves} curves, {count} {likelihood} rows",
        f"95% bands cover {np.mean(shares):.3f} ± {np.std(shares) / np.sqrt(curves):.3f}; {noted} notes on knots; "
        f"120 knots move {len(changes)} curves by at most {max(changes):.2f} standard deviations",
    )


def smoothing_spline():
    rng, gaps = np.random.default_rng(0), []
    for _ in range(20):
        curve, x = random_curve(rng), np.sort(rng.random(300))
        y, grid = curve(x) + rng.normal(0, 0.3, 300), np.linspace(x[0], x[-1], 500)
        fit = gm.fit(gm.Smooth("x"), {"x": x}, y, progress=False)
        ours, theirs = fit.predict({"x": grid}), make_smoothing_spline(x, y, lam=fit.noise / fit.variance)(grid)
        gaps.append(np.abs((ours.mean.numpy() - theirs) / ours.stddev.numpy()).max())
    report("20 curves beside SciPy's smoothing spline", f"at most {max(gaps):.3f} standard deviations apart")


def parana(arguments):
    table = pd.read_csv(data_file(arguments, "parana_january.csv"))
    table = table.assign(X=111.2 * np.cos(np.radians(24.5)) * table.lon, Y=111.2 * table.lat)
    space, folds = gm.Term(gm.meshes.around(table[AT], edge=10), AT), gm.spatial_folds(table[AT], 5)
    models = {
        "no distance": ({"space": space}, None),
        "a straight line": ({"space": space}, "sea"),
        "a smooth": ({"space": space, "sea": gm.Smooth("sea")}, None),
    }
    for name, (terms, covariates) in models.items():
        keywords = {"covariates": covariates, "likelihood": "gamma", "progress": False}
        fit, seconds = cpu_timed(gm.fit, terms, table, "rain", **keywords)
        validated, fold_seconds = cpu_timed(fit.cross_validate, folds, progress=False)
        scores = [
            f"{label} {each.log_score(table.rain):.3f} and {each.crps(table.rain):.3f}"
            for label, each in (("leave-one-out", fit.leave_one_out()), ("spatial folds", validated))
        ]
        report(
            f"Paraná, {name}",
            f"AIC {fit.aic:.1f}, β {fit.beta:.2f}, range {fit.range:.0f} km; log score and CRPS: {', '.join(scores)}; "
            f"fit {seconds:.1f} s, folds {fold_seconds:.1f} s; notes {[note.code for note in fit.notes]}",
        )


def simulate(count):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((count, 3)), columns=[*AT, "depth"])
    eta = np.sin(9 * table.X) * np.cos(7 * table.Y) + np.sin(8 * table.depth)
    eta += np.sin(40 * table.X + 9 * table.Y) * np.cos(33 * table.Y) / 3
    return table.assign(gaussian=eta + rng.normal(0, 0.5, count), poisson=rng.poisson(np.exp(eta)))


def costs(_):
    for count, side, likelihood, beta in [
        (1000, 30, "gaussian", 0.8),
        (1000, 30, "poisson", 1),
        (20_000, 70, "poisson", 1),
        (10_000, 70, "poisson", 0.8),
        (100_000, 120, "gaussian", 1),
        (100_000, 120, "gaussian", 0.8),
    ]:
        table, space = simulate(count), {"space": gm.Term(gm.meshes.rectangle(side), AT)}
        table = table.assign(sine=np.sin(8 * table.depth))
        keywords = {"likelihood": likelihood, "fixed": {"beta": beta}, "progress": False}
        plain_seconds = cpu_timed(gm.fit, space, table, likelihood, covariates="sine", **keywords)[1]
        fit, seconds = cpu_timed(gm.fit, space | {"depth": gm.Smooth("depth")}, table, likelihood, **keywords)
        fold_seconds = cpu_timed(fit.cross_validate, 5, progress=False)[1]
        report(
            f"{count:,} {likelihood} rows, {side**2:,} vertices, β = {beta}",
            f"{fit._record.estimates.route}: with a covariate {plain_seconds:.1f} s, with a smooth {seconds:.1f} s, "
            f"its five folds {fold_seconds:.1f} s",
        )


def bands(_):
    smoothing_spline()
    coverage("gaussian", 200)
    coverage("poisson", 200)


if __name__ == "__main__":
    arguments, parts = chosen_parts(__doc__, bands, costs, parana)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", gm.FitWarning)
    warm_up()
    for part in parts:
        part(arguments)
