"""Samples priors in this process, then in DataLoader workers, and saves both to the file given."""

import sys

import torch
from oracles import uneven_sphere, with_sliver
from torch.utils.data import DataLoader, Dataset

import gpmanifold as gm


class Fields(Dataset):
    """For each prior, a draw from the worker's own stream and the fields of a known white noise."""

    def __init__(self, priors):
        self.priors = priors

    def __len__(self):
        return 2

    def __getitem__(self, index):
        # Enough columns to share among threads.
        white = torch.randn(32, *self.priors["even"].event_shape, generator=torch.Generator().manual_seed(index))
        with torch.no_grad():
            return {name: (prior.sample(), prior.from_white(white.double())) for name, prior in self.priors.items()}


if __name__ == "__main__":
    torch.set_num_threads(2)  # Forking is only dangerous once the parent has run threads.
    meshes = {"even": gm.meshes.sphere(4), "sliver": with_sliver(uneven_sphere(4))}
    fields = Fields({name: gm.ManifoldPrior(mesh, gm.Matern(4.0, 0.9)).double() for name, mesh in meshes.items()})
    results = {"parent": [fields[0], fields[1]]}
    for method in ("fork", "spawn"):
        results[method] = list(DataLoader(fields, batch_size=None, num_workers=2, multiprocessing_context=method))
    # Spawning moves the parent's tensors to shared memory, which must not harm what it has cached.
    results["parent afterwards"] = [fields[0], fields[1]]
    torch.save(results, sys.argv[1])
