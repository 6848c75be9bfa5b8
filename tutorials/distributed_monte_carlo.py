# %% [markdown]
# # A Monte Carlo run on several processes
#
# How likely is a random field on the sphere to exceed 3 somewhere? Each process draws a share of the samples, and
# one reduction at the end joins them. Run this file as it is for one process, or for two:
#
# ```sh
# torchrun --nproc-per-node 2 tutorials/distributed_monte_carlo.py
# ```

# %%
import os

import numpy as np
import torch
import torch.distributed as dist

import gpmanifold as gm

QUICK = os.environ.get("GPMANIFOLD_QUICK") == "1"
LEVEL, BATCHES, BATCH_SIZE = (2, 7, 32) if QUICK else (5, 64, 64)
SEED, THRESHOLD = 2024, 3.0

if dist.is_torchelastic_launched():
    dist.init_process_group("gloo")
rank, ranks = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)

# %% [markdown]
# Every rank builds the same prior. Nothing about it is random, so nothing has to be sent.

# %%
mesh = gm.meshes.sphere(LEVEL)
prior = gm.ManifoldPrior(mesh, gm.Matern(kappa=4.0, beta=1.0)).double().requires_grad_(False)

# %% [markdown]
# ## One stream for each batch
#
# The stream belongs to the batch, not to the rank, so the result is the same for any number of ranks, and a batch
# that was lost can be drawn again alone. NumPy's `SeedSequence` derives independent streams from one seed.
# `seed + rank` would not do: the next seed's run would reuse all but one of this run's streams.


# %%
def draw(batch):
    stream = np.random.default_rng(np.random.SeedSequence(SEED, spawn_key=(batch,)))
    return prior.from_white(stream.standard_normal((BATCH_SIZE, len(mesh.vertices))))


# %% [markdown]
# ## Share the batches, then reduce
#
# Each rank fills its own rows and leaves zeros in the others, so a sum gathers them, even when the batches do not
# divide evenly.

# %%
maxima = torch.zeros(BATCHES, BATCH_SIZE, dtype=torch.float64)
for batch in range(rank, BATCHES, ranks):
    maxima[batch] = draw(batch).amax(-1)

if dist.is_initialized():
    dist.all_reduce(maxima)
    dist.destroy_process_group()

# %%
probability = (maxima > THRESHOLD).double().mean().item()
standard_error = (probability * (1 - probability) / maxima.numel()) ** 0.5
if rank == 0:
    print(f"{maxima.numel()} samples on {ranks} rank(s)")
    print(f"P(maximum > {THRESHOLD:g}) = {probability:.3f} ± {standard_error:.3f}")
