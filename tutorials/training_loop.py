# %% [markdown]
# # The prior inside a training loop
#
# `gm.ManifoldPrior` is a torch module and a distribution. Its samples are cheap enough to draw afresh at every step,
# and they are differentiable in its parameters. This page uses each fact in turn. All data are simulated.

# %%
import os
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import nn

import gpmanifold as gm

QUICK = os.environ.get("GPMANIFOLD_QUICK") == "1"
output = Path("output")
output.mkdir(exist_ok=True)
torch.manual_seed(0)

mesh = gm.meshes.torus(32 if QUICK else 56)
size = len(mesh.vertices)

# %% [markdown]
# ## A network trained on fresh fields
#
# The task is to rebuild a whole field from 100 noisy sensors. Every batch is new, so there is no data set to store
# and none to overfit. `sample` draws without gradients.

# %%
prior = gm.ManifoldPrior(mesh, gm.Matern(kappa=3.0, beta=1.5))
sensors, noise = torch.randperm(size)[:100], 0.1**2


def simulate(count):
    fields = prior.sample((count,))
    return fields[:, sensors] + noise**0.5 * torch.randn(count, len(sensors)), fields


network = nn.Sequential(nn.Linear(len(sensors), 256), nn.GELU(), nn.Linear(256, size))
steps = 150 if QUICK else 800
optimizer = torch.optim.Adam(network.parameters())
schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, max_lr=5e-3, total_steps=steps, pct_start=0.1)
losses = []
for _ in range(steps):
    readings, fields = simulate(64)
    loss = nn.functional.mse_loss(network(readings), fields)
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    schedule.step()
    losses.append(loss.item())

# %% [markdown]
# We chose a task whose best answer is known, so that the network can be judged: no method has a lower expected error
# than the Gaussian process's posterior mean. `covariance_matmul` gives the columns of the covariance that it needs.

# %%
with torch.no_grad():
    columns = prior.covariance_matmul(nn.functional.one_hot(sensors, size).T.float())
    weights = torch.linalg.solve(columns[sensors] + noise * torch.eye(len(sensors)), columns.T)
    readings, fields = simulate(500)
    rebuilt, best = network(readings), readings @ weights
network_error, best_error = ((guess - fields).square().mean().item() for guess in (rebuilt, best))
print(f"Mean square error: network {network_error:.3f}, posterior mean {best_error:.3f}, zero {fields.var():.3f}")

figure, axes = plt.subplots(1, 4, figsize=(12.5, 2.9), layout="constrained")
axes[0].semilogy(losses, linewidth=0.8, label="network")
axes[0].axhline(best_error, color="black", linestyle=":", label="posterior mean")
axes[0].set(xlabel="step", title="Mean square error")
axes[0].legend(frameon=False)
style = {"view": (-90, 50), "cmap": "RdBu_r", "limits": (-3, 3), "colorbar": False, "resolution": 400}
gm.plot.field(mesh, fields[0], ax=axes[1], points=mesh.vertices[sensors], point_size=8, **style)
gm.plot.field(mesh, rebuilt[0], ax=axes[2], **style)
gm.plot.field(mesh, best[0], ax=axes[3], **style)
for ax, title in zip(axes[1:], ["A new field, and the sensors", "Network", "Posterior mean"], strict=True):
    ax.set_title(title)
figure.savefig(output / "training_network.png", dpi=100, bbox_inches="tight")

# %% [markdown]
# ## Learning κ and β through `rsample`
#
# Now suppose that we see fields only through an instrument that saturates. What it records is not Gaussian, but we
# can simulate it, and gradients pass through the simulation to κ and β. So we adjust them until simulated records
# look like the given ones.
#
# Here "look like" means having the same mean square differences between near and between distant vertices. Near
# pairs tell of the smoothness, and distant pairs of the range. Any differentiable loss could take this one's place.

# %%
ranked = torch.cdist(mesh.vertices, mesh.vertices).argsort(dim=1)
partners = ranked[:, [1, 8, 30, 100]].T  # For each vertex, its nearest neighbour, its 8th nearest, and so on.


def instrument(fields):
    return torch.tanh(fields)


def statistics(records):
    return (records[:, partners] - records[:, None]).square().mean((0, 2)).log()


true_kappa, true_beta = 4.0, 1.25
target = statistics(instrument(gm.ManifoldPrior(mesh, gm.Matern(true_kappa, true_beta)).sample((500,))))

learner = gm.ManifoldPrior(mesh, gm.Matern(kappa=2.0, beta=2.0))
steps = 100 if QUICK else 250
optimizer = torch.optim.Adam(learner.parameters(), lr=0.15, betas=(0.8, 0.9))
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
path = []
for _ in range(steps):
    path.append((learner.density.kappa.item(), learner.density.beta.item()))
    mismatch = statistics(instrument(learner.rsample((32,)))) - target
    # A change of κ mostly shifts all four alike. Their differences, which tell β from κ, need more weight.
    loss = mismatch.mean().square() + 10 * mismatch.diff().square().sum()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    schedule.step()

kappa, beta = learner.density.kappa.item(), learner.density.beta.item()
print(f"kappa {kappa:.2f} (true {true_kappa}), beta {beta:.3f} (true {true_beta})")

figure, axes = plt.subplots(1, 2, figsize=(8, 2.9), layout="constrained")
for ax, values, truth, name in zip(axes, torch.tensor(path).T, (true_kappa, true_beta), "κβ", strict=True):
    ax.plot(values, label="learnt")
    ax.axhline(truth, color="black", linestyle=":", label="true")
    ax.set(xlabel="step", title=name)
axes[1].legend(frameon=False)
figure.savefig(output / "training_parameters.png", dpi=100, bbox_inches="tight")

# %% [markdown]
# ## A network that infers κ and β
#
# `prior.given` puts tensors in place of the density's parameters, one set for each member of a batch. So every field
# that this network sees has its own κ and β, and it learns to read them off. It sees how much of the field lies at
# each of several scales, which repeated averaging over neighbours separates.

# %%
ball = gm.meshes.sphere(3)
family = gm.ManifoldPrior(ball).double()
low, high = torch.tensor([[0.7, 0.7], [1.8, 1.5]], dtype=torch.float64)  # Of log κ and β.
near = (torch.cdist(ball.vertices, ball.vertices).argsort(dim=1).argsort(dim=1) < 7).double()
smoothers = torch.stack([torch.linalg.matrix_power(near / 7, power) for power in (0, 1, 2, 4, 8, 16)])


def prior_at(parameters):
    return family.given(kappa=parameters[:, 0].exp(), beta=parameters[:, 1])


def draw(count):
    parameters = low + (high - low) * torch.rand(count, 2)
    return prior_at(parameters).sample(), parameters


def scales(fields):
    smooth = fields @ smoothers.mT
    return torch.cat([smooth.diff(dim=0), smooth[-1:]]).square().mean(-1).log().T


reader = nn.Sequential(nn.BatchNorm1d(6), nn.Linear(6, 64), nn.GELU(), nn.Linear(64, 2)).double()
steps = 60 if QUICK else 800
optimizer = torch.optim.Adam(reader.parameters())
schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, max_lr=3e-2, total_steps=steps)
for _ in range(steps):
    fields, parameters = draw(32 if QUICK else 64)
    loss = nn.functional.mse_loss(reader(scales(fields)), (parameters - low) / (high - low))
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    schedule.step()

# %% [markdown]
# On new fields, we set it beside maximum likelihood. `log_prob` has exact second derivatives, so a few Newton steps
# from the network's answer find each field's maximum. The likelihood uses the whole field, but unlike the network it
# does not know the interval that the parameters came from.

# %%
fields, truth = draw(16 if QUICK else 200)
with torch.no_grad():
    inferred = low + (high - low) * reader.eval()(scales(fields))
likeliest = inferred
for _ in range(8):
    point = likeliest.clone().requires_grad_()
    (slope,) = torch.autograd.grad(prior_at(point).log_prob(fields).sum(), point, create_graph=True)
    hessians = torch.stack([torch.autograd.grad(part.sum(), point, retain_graph=True)[0] for part in slope.T], 1)
    values, vectors = torch.linalg.eigh(hessians)
    newton = (vectors / values.abs()[:, None] @ vectors.mT @ slope.detach()[..., None])[..., 0]  # Always uphill.
    likeliest = likeliest + newton / (newton.norm(dim=1, keepdim=True) / 0.2).clamp_min(1)

guesses = {"network": inferred, "maximum likelihood": likeliest, "constant guess": (low + high) / 2}
errors = {name: (guess - truth).square().mean(0).sqrt() for name, guess in guesses.items()}
for name, error in errors.items():
    print(f"Root mean square error of the {name}: log kappa {error[0]:.3f}, beta {error[1]:.3f}")

figure, axes = plt.subplots(1, 2, figsize=(8, 2.9), layout="constrained")
for column, (ax, title) in enumerate(zip(axes, ["log κ", "β"], strict=True)):
    for name in ("network", "maximum likelihood"):
        ax.scatter(truth[:, column], guesses[name][:, column], s=8, label=name)
    ax.axline((1, 1), slope=1, color="black", linestyle=":")
    ax.set(xlabel="true", ylabel="inferred", title=title)
axes[1].legend(frameon=False)
figure.savefig(output / "training_inference.png", dpi=100, bbox_inches="tight")

# %% [markdown]
# If you observe the Gaussian field itself, its likelihood needs no training: use `prior.log_prob` for whole fields, and
# `gm.fit` or `gm.ManifoldKernel` for noisy values at some points.
