"""NUTS over κ, β, the variance and the noise, for 300 simulated observations on a sphere of 10,242 vertices."""

import argparse
import time

import gpytorch
import pyro
import torch
from pyro.infer import MCMC, NUTS
from pyro.ops.stats import effective_sample_size, split_gelman_rubin

import gpmanifold as gm

TRUTH = {"kappa": 4.0, "beta": 1.0, "variance": 1.0, "noise": 0.04}


class Model(gpytorch.models.ExactGP):
    def __init__(self, mesh, x, y):
        likelihood = gpytorch.likelihoods.GaussianLikelihood(
            noise_prior=gm.PCVariancePrior(1.0, 0.05), noise_constraint=gpytorch.constraints.Positive()
        )
        super().__init__(x, y, likelihood)
        density = gm.Matern(kappa_prior=gm.PCRangePrior(0.2, 0.05), beta_prior=gpytorch.priors.UniformPrior(0.6, 2.0))
        self.covar_module = gpytorch.kernels.ScaleKernel(
            gm.ManifoldKernel(mesh, density), outputscale_prior=gm.PCVariancePrior(3.0, 0.05)
        )

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(x.shape[:-1]), self.covar_module(x))


def run(level=5, observations=300, chains=2, warmup=100, draws=120):
    """Each parameter's draws (chains, draws), the number of divergences, and the number of gradients."""
    pyro.set_rng_seed(0)
    mesh = gm.meshes.sphere(level)
    x = torch.nn.functional.normalize(torch.randn(observations, 3, dtype=torch.float64), dim=1)
    field = gm.ManifoldPrior(mesh, gm.Matern(TRUTH["kappa"], TRUTH["beta"])).double().sample()
    y = TRUTH["variance"] ** 0.5 * (mesh.projector(x) @ field) + TRUTH["noise"] ** 0.5 * torch.randn_like(x[:, 0])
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
    wall, cpu = time.perf_counter(), time.process_time()
    posterior, divergences, gradients = run(**vars(parser.parse_args()))
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(f"{'':10}{'true':>8}{'2.5%':>8}{'median':>8}{'97.5%':>8}{'R-hat':>8}{'ESS':>6}")
    for name, values in posterior.items():
        quantiles = "".join(f"{values.quantile(q):8.3f}" for q in (0.025, 0.5, 0.975))
        print(
            f"{name:10}{TRUTH[name]:8.3f}{quantiles}{split_gelman_rubin(values):8.3f}{effective_sample_size(values):6.0f}"
        )
    print(f"{divergences} divergences, {gradients:,} gradients, {1e3 * cpu / gradients:.0f} ms of CPU each")
    print(f"{wall:.0f} s, {cpu:.0f} s of CPU")


if __name__ == "__main__":
    main()
