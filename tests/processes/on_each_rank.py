"""What torchrun starts. Each rank saves its results to the folder given. The tests also call it as one process."""

import runpy
import sys
from pathlib import Path
from unittest import mock

import gpytorch
import torch
import torch.distributed as dist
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


if __name__ == "__main__":
    # Launches are slow, so training goes on in the tutorial's process group.
    with mock.patch.object(dist, "destroy_process_group"):
        maxima = runpy.run_path(str(TUTORIAL))["maxima"]
    rank = dist.get_rank()
    trained = {name: train(name, [rank]) for name in ("prior", "kernel")}
    dist.destroy_process_group()
    torch.save({"maxima": maxima, "trained": trained}, Path(sys.argv[1]) / f"{rank}.pt")
