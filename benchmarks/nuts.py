"""NUTS beside `fit.posterior()`, over κ, β, the variance and the noise.

The data are 300 simulated observations on a sphere of 10,242 vertices.
"""

import argparse
import time

import gpytorch
import pyro
import torch
from harness import timed, warm_up
from pyro.infer import MCMC, NUTS
from pyro.ops.stats import effective_sample_size, split_gelman_rubin

import gpmanifold as gm

TRUTH = {"kappa": 4.0, "beta": 1.0, "variance": 1.0, "noise": 0.04}


def matern():
    return gm.Matern(kappa_prior=gm.PCRangePrior(0.2, 0.05), beta_prior=gpytorch.priors.UniformPrior(0.6, 2.0))


class Model(gpytorch.models.ExactGP):
    def __init__(self, mesh, x, y):
        likelihood = gpytorch.likelihoods.GaussianLikelihood(
            noise_prior=gm.PCVariancePrior(1.0, 0.05), noise_constraint=gpytorch.constraints.Positive()
        )
        super().__init__(x, y, likelihood)
        self.covar_module = gpytorch.kernels.ScaleKernel(
            gm.ManifoldKernel(mesh, matern()), outputscale_prior=gm.PCVariancePrior(3.0, 0.05)
        )

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(x.shape[:-1]), self.covar_module(x))


def simulate(level, observations):
    pyro.set_rng_seed(0)
    mesh = gm.meshes.sphere(level)
    x = torch.nn.functional.normalize(torch.randn(observations, 3, dtype=torch.float64), dim=1)
    field = gm.ManifoldPrior(mesh, gm.Matern(TRUTH["kappa"], TRUTH["beta"])).double().sample()
    y = TRUTH["variance"] ** 0.5 * (mesh.projector(x) @ field) + TRUTH["noise"] ** 0.5 * torch.randn_like(x[:, 0])
    return mesh, x, y


def integrate(mesh, x, y):
    """The same model under the same priors, from the fit on."""
    priors = {"variance": gm.PCVariancePrior(3.0, 0.05), "noise": gm.PCVariancePrior(1.0, 0.05)}
    return gm.fit(mesh, x, y, density=matern(), intercept=False, priors=priors, progress=False).posterior(
        progress=False
    )


def run(mesh, x, y, chains, warmup, draws):
    """Each parameter's draws (chains, draws), the number of divergences, and the number of gradients."""
    model, gradients = Model(mesh, x, y).double(), 0

    def joint():
        nonlocal gradients
        gradients += 1
        sampled = model.pyro_sample_from_prior()
        pyro.sample("y", sampled.likelihood(sampled(x)), obs=y)

    samples, divergences = [], 0
    for _ in range(chains):  # One after the other, so that they share the kernel's cached blocks.
        mcmc = MCMC(
            NUTS(joint, full_mass=True, max_tree_depth=4), num_samples=draws, warmup_steps=warmup, disable_progbar=True
        )
        mcmc.run()
        samples.append(mcmc.get_samples())
        divergences += len(mcmc.diagnostics()["divergences"]["chain 0"])
    model.pyro_load_from_samples({name: torch.cat([chain[name] for chain in samples]) for name in samples[0]})
    density = model.covar_module.base_kernel.density
    values = density.kappa, density.beta, model.covar_module.outputscale, model.likelihood.noise
    return (
        {name: v.detach().reshape(chains, draws) for name, v in zip(TRUTH, values, strict=True)},
        divergences,
        gradients,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"level": 5, "observations": 300, "chains": 2, "warmup": 100, "draws": 120}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    arguments = parser.parse_args()
    warm_up()
    mesh, x, y = simulate(arguments.level, arguments.observations)
    # A mesh of its own, so that neither gains from what the other has cached.
    integrated, seconds = timed(lambda: integrate(gm.Mesh(mesh.vertices.clone(), mesh.cells.clone()), x, y))
    wall, cpu = time.perf_counter(), time.process_time()
    posterior, divergences, gradients = run(mesh, x, y, arguments.chains, arguments.warmup, arguments.draws)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(f"{'':10}{'true':>8}{'2.5%':>8}{'median':>8}{'97.5%':>8}{'R-hat':>8}{'ESS':>6}")
    for name, values in posterior.items():
        quantiles = "".join(f"{values.quantile(q):8.3f}" for q in (0.025, 0.5, 0.975))
        print(
            f"{name:10}{TRUTH[name]:8.3f}{quantiles}{split_gelman_rubin(values):8.3f}{effective_sample_size(values):6.0f}"
        )
    print(f"{divergences} divergences, {gradients:,} gradients, {1e3 * cpu / gradients:.0f} ms of CPU each")
    print(f"{wall:.0f} s, {cpu:.0f} s of CPU")
    print(f"\nfit and posterior: {seconds:.1f} s\n{integrated.summary()}\n")
    sizes = {name: effective_sample_size(values).item() for name, values in posterior.items()}
    for name, values in posterior.items():
        ours = integrated.parameters[name]
        gap = (ours.mean() - values.mean()) / ours.std()
        errors = gap / (1 / abs(sizes[name]) + 1 / integrated.effective_size) ** 0.5
        print(
            f"{name:10}means differ by {gap:+.2f} standard deviations ({errors:+.1f} Monte Carlo errors); "
            f"spreads are as {ours.std() / values.std():.2f} to 1"
        )
    rates = integrated.effective_size / seconds, min(sizes.values()) / wall
    print(f"Effective draws per second: {rates[0]:.1f}, against NUTS's {rates[1]:.2f}: {rates[0] / rates[1]:.0f} times")


if __name__ == "__main__":
    main()
