"""Presence of Pacific cod by a variational model with a logit likelihood, beside sdmTMB's published fit."""

import argparse
import time
from pathlib import Path

import gpytorch
import numpy as np
import torch

import gpmanifold as gm

# sdmTMB's fit of `present` on depth_scaled and depth_scaled2, with ν = 1 and a 10 km mesh.
COEFFICIENTS = {"intercept": (1.14, 0.44), "depth": (-2.17, 0.21), "depth²": (-1.59, 0.13)}
RANGE, STDDEV = 43.5, 1.65


class Field(gpytorch.models.ApproximateGP):
    def __init__(self, mesh, inducing):
        distribution = gpytorch.variational.NaturalVariationalDistribution(len(inducing))
        super().__init__(
            gpytorch.variational.VariationalStrategy(self, inducing, distribution, learn_inducing_locations=False)
        )
        self.density = gm.Matern(beta=1.0)
        self.density.raw_beta.requires_grad_(False)
        self.covar_module = gpytorch.kernels.ScaleKernel(gm.ManifoldKernel(mesh, self.density))

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.covar_module(x))


class Logit(gpytorch.likelihoods._OneDimensionalLikelihood):
    def forward(self, function_samples, *args, **kwargs):
        return torch.distributions.Bernoulli(logits=function_samples)


def run(data, edge=10.0, steps=150):
    """The coefficients, the range in km and the field's standard deviation."""
    torch.manual_seed(0)
    table = np.genfromtxt(Path(data) / "pcod.csv", delimiter=",", names=True)
    x, covariates = (
        torch.tensor(np.column_stack(columns))
        for columns in ([table["X"], table["Y"]], [np.ones(len(table)), table["depth_scaled"], table["depth_scaled2"]])
    )
    y = torch.tensor(table["present"].copy())
    mesh = gm.meshes.around(x, edge=edge)
    # The field at the data is linear in these vertices, so inducing points there lose nothing. Fewer inflate the range.
    model = Field(mesh, mesh.vertices[mesh.projector(x).to_dense().any(0)]).double()
    coefficients = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    elbo = gpytorch.mlls.VariationalELBO(Logit().double(), model, len(y))
    optimisers = (
        gpytorch.optim.NGD(model.variational_parameters(), len(y), lr=0.5),
        torch.optim.Adam([*model.hyperparameters(), coefficients], lr=0.2, betas=(0.8, 0.9)),
    )
    for _ in range(steps):
        for optimiser in optimisers:
            optimiser.zero_grad()
        field = model(x)
        logits = gpytorch.distributions.MultivariateNormal(
            field.mean + covariates @ coefficients, field.lazy_covariance_matrix
        )
        (-elbo(logits, y)).backward()
        for optimiser in optimisers:
            optimiser.step()
    return coefficients.tolist(), model.density.range.item(), model.covar_module.outputscale.sqrt().item()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[2] / "shared" / "data")
    parser.add_argument("--edge", type=float, default=10.0, help="of the mesh, in km")
    parser.add_argument("--steps", type=int, default=150)
    wall, cpu = time.perf_counter(), time.process_time()
    coefficients, length, stddev = run(**vars(parser.parse_args()))
    print(f"{'':12}{'ours':>8}{'sdmTMB':>8}")
    for ours, (name, (theirs, error)) in zip(coefficients, COEFFICIENTS.items(), strict=True):
        print(f"{name:12}{ours:8.2f}{theirs:8.2f} ± {error}")
    print(f"{'range, km':12}{length:8.1f}{RANGE:8.1f}\n{'std. dev.':12}{stddev:8.2f}{STDDEV:8.2f}")
    print(f"{time.perf_counter() - wall:.0f} s, {time.process_time() - cpu:.0f} s of CPU")


if __name__ == "__main__":
    main()
