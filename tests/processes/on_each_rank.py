"""What torchrun starts. Each rank saves its results to the folder given. The tests also call it as one process."""

import runpy
import sys
from pathlib import Path
from unittest import mock

import gpytorch
import torch
import torch.distributed as dist
from models import COARSE, TIMES, Model, survey, truth
from torch.nn.parallel import DistributedDataParallel

import gpmanifold as gm

TUTORIAL = Path(__file__).resolve().parents[2] / "tutorials" / "distributed_monte_carlo.py"
SHARDS = 2


class PriorLoss(torch.nn.Module):
    def __init__(self, mesh):
        super().__init__()
        self.prior = gm.ManifoldPrior(mesh, gm.Matern(3.0, 0.9))

    def forward(self, white):
        return self.prior.from_white(white).pow(4).mean() - self.prior.log_prob(white).mean() / white.shape[-1]


class KernelLoss(torch.nn.Module):
    """The marginal likelihood of a data set, whose rows are a point and a value."""

    def __init__(self, mesh):
        super().__init__()
        self.kernel = gpytorch.kernels.ScaleKernel(gm.ManifoldKernel(mesh, gm.Matern(3.0, 0.9)))
        self.likelihood = gpytorch.likelihoods.GaussianLikelihood()

    def forward(self, data):
        x, y = data[:, :3], data[:, 3]
        latent = gpytorch.distributions.MultivariateNormal(torch.zeros_like(y), self.kernel(x))
        return -self.likelihood(latent).log_prob(y) / len(y)


def train(name, shards):
    """The gradients of three steps, and the parameters after them."""
    mesh, generator = gm.meshes.sphere(2), torch.Generator().manual_seed(0)
    data = torch.randn(SHARDS, 4, len(mesh.vertices), generator=generator, dtype=torch.float64)
    if name == "kernel":
        data[:, :3] /= data[:, :3].norm(dim=1, keepdim=True)
        data = data.mT
    module = {"prior": PriorLoss, "kernel": KernelLoss}[name](mesh).double()
    if dist.is_initialized():
        with torch.no_grad():  # Wrapping must replace these by rank 0's.
            for parameter in module.parameters():
                parameter += 0.5 * dist.get_rank()
        module = DistributedDataParallel(module)
    optimiser, gradients = torch.optim.SGD(module.parameters(), lr=0.02), []
    for _ in range(3):
        optimiser.zero_grad()
        torch.stack([module(data[shard]) for shard in shards]).mean().backward()
        gradients.append(torch.cat([parameter.grad.flatten() for parameter in module.parameters()]))
        optimiser.step()
    return torch.stack(gradients), torch.nn.utils.parameters_to_vector(module.parameters()).detach()


def replicated(likelihood, years=slice(None), dynamics=None, off_mesh=False, **options):
    """The estimates from some of four years, or the error."""
    model = Model({"years": {"mesh": COARSE, "over": "year"}, "trips": {"at": "trip"}}, likelihood)
    table = survey(240, boats=8)
    table = model.simulate(table.assign(trip=table.boat + table.year.astype(str)), truth(model))
    table = table[table.year.isin(TIMES[years])].assign(north=lambda rows: rows.north + off_mesh)
    model.terms["years"] |= {"dynamics": dynamics} if dynamics else {}
    try:
        fit = model.fit(table, fixed={"beta": 0.8}, **options)
    except ValueError as error:
        return str(error)
    numbers = [fit.log_likelihood, *fit.parameters.values(), *fit.standard_errors.values()]
    predicted = fit.predict(table[table.year == TIMES[years][-1]])
    return (
        torch.cat([torch.tensor(numbers), fit.coefficients, fit.coefficient_errors]),
        predicted.mean,
        predicted.stddev,
    )


def fit_together(rank):
    options = {"years": slice(0, 1) if rank == 0 else slice(1, 4), "process_group": dist.group.WORLD}
    return {
        "one rank fails": replicated("gaussian", off_mesh=rank == 1, **options),
        "tied": replicated("gaussian", dynamics="ar1", **options),
        "overlap": replicated("gaussian", process_group=dist.group.WORLD),
        **{likelihood: replicated(likelihood, **options) for likelihood in ("gaussian", "poisson")},
    }


if __name__ == "__main__":
    # Launches are slow, so training goes on in the tutorial's process group.
    with mock.patch.object(dist, "destroy_process_group"):
        maxima = runpy.run_path(str(TUTORIAL))["maxima"]
    rank = dist.get_rank()
    trained = {name: train(name, [rank]) for name in ("prior", "kernel")}
    fits = fit_together(rank)
    dist.destroy_process_group()
    torch.save({"maxima": maxima, "trained": trained, "fits": fits}, Path(sys.argv[1]) / f"{rank}.pt")
