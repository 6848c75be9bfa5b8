"""Simulation-based calibration of `fit.posterior()`: the truth's rank among the draws must be uniform.

Each round draws the parameters from their priors, and the field from a dense eigendecomposition.
"""

import argparse
import sys
import warnings

import numpy as np
from gpytorch.priors import LogNormalPrior, NormalPrior
from harness import report, timed
from scipy import linalg, stats

import gpmanifold as gm

DRAWS, BINS, LEVEL = 99, 10, 0.01
mesh = gm.meshes.sphere(1)
laplacian, count = gm.Laplacian.from_mesh(mesh), len(mesh.vertices)
values, vectors = linalg.eigh(laplacian.stiffness.to_dense().numpy(), laplacian.mass.to_dense().numpy())


def one_round(likelihood, seed):
    """The ranks by name, and whether the posterior called itself unreliable."""
    rng = np.random.default_rng(seed)
    distances = rng.exponential(size=3) / -np.log(0.05)
    truth = {"range": 0.5 / distances[0], "variance": (1.5 * distances[1]) ** 2}
    priors = {"range": gm.PCRangePrior(0.5, 0.05), "variance": gm.PCVariancePrior(1.5, 0.05)}
    if likelihood == "poisson":  # On a sphere, the far tail of the PC prior gives rates that overflow.
        truth["range"], priors["range"] = rng.lognormal(0.4, 0.5), LogNormalPrior(0.4, 0.5)
    kappa, (intercept, slope), covariate = 8**0.5 / truth["range"], rng.normal(0, 0.5, 2), rng.normal(size=count)
    field = vectors @ (rng.normal(size=count) / (kappa**2 + values)) * kappa * np.sqrt(4 * np.pi * truth["variance"])
    eta, options = intercept + slope * covariate + field, {}
    if likelihood == "gaussian":
        truth["noise"], priors["noise"] = distances[2] ** 2, gm.PCVariancePrior(1.0, 0.05)
        y = eta + distances[2] * rng.normal(size=count)
    else:
        y, options = rng.poisson(3 * np.exp(eta)), {"exposure": 3}
    options |= {"covariates": covariate, "priors": priors | {"coefficients": NormalPrior(0.0, 0.5)}, "progress": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = gm.fit(mesh, np.arange(count), y, inputs="indices", likelihood=likelihood, fixed={"beta": 1}, **options)
        posterior = fit.posterior(draws=DRAWS, seed=seed, progress=False)
    draws = posterior.parameters | dict(zip(("intercept", "slope"), posterior.coefficients.T, strict=True))
    ranks = {
        name: int((draws[name] < value).sum())
        for name, value in (truth | {"intercept": intercept, "slope": slope}).items()
    }
    return ranks, "not reliable" in posterior.summary()


def calibrate(likelihood, rounds):
    results, seconds = timed(lambda: [one_round(likelihood, seed) for seed in range(rounds)])
    report(f"ranks, {likelihood}", f"{rounds} rounds in {seconds:.0f} s; {sum(w for _, w in results)} unreliable")
    chances = []
    for name in results[0][0]:
        counts = np.bincount([ranks[name] * BINS // (DRAWS + 1) for ranks, _ in results], minlength=BINS)
        chances.append(stats.chisquare(counts).pvalue)
        report(f"  {name}", f"χ² test p = {chances[-1]:.3f}, {counts}")
    return min(chances) > LEVEL / len(chances)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=200)
    parser.add_argument("--likelihoods", nargs="+", default=["gaussian", "poisson"], choices=["gaussian", "poisson"])
    arguments = parser.parse_args()
    failed = [name for name in arguments.likelihoods if not calibrate(name, arguments.rounds)]
    sys.exit(f"The ranks are not uniform: {failed}" if failed else 0)
