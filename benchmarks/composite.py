"""CompositeKernel against GPyTorch's own Cholesky factor at 2,500 points, and two fields at 12,000 observations."""

import gpytorch
import torch
from gpytorch.kernels import LinearKernel, MaternKernel, ScaleKernel
from harness import report, timed

import gpmanifold as gm


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.kernel = kernel
        self.double().likelihood.noise = 0.1

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))

    def loss_and_gradients(self):
        loss = -self.likelihood(self.train()(*self.train_inputs)).log_prob(self.train_targets)
        return loss.item(), torch.cat([part.flatten() for part in torch.autograd.grad(loss, list(self.parameters()))])

    @torch.no_grad()
    def predict(self, x):
        posterior = self.eval()(x)
        return posterior.mean, posterior.stddev


class Densified(gpytorch.kernels.Kernel):
    """The same values, with none of the kernel's hooks."""

    def __init__(self, kernel):
        super().__init__()
        self.kernel = kernel

    def forward(self, x1, x2, diag=False, **params):
        return self.kernel(x1, x2, diag=diag).to_dense()


def inputs(count):
    return torch.cat([torch.nn.functional.normalize(torch.randn(count, 3)), torch.randn(count, 1)], 1).double()


def field(level, kappa, beta):
    return gm.ManifoldKernel(gm.meshes.sphere(level), gm.Matern(kappa, beta), active_dims=(0, 1, 2))


def against_cholesky():
    x, targets, space = inputs(2500), inputs(200), field(3, 4.0, 1.2)
    y = (4 * x[:, 0]).sin() * x[:, 3] + 0.3 * torch.randn(2500)
    linear, time = LinearKernel(active_dims=(3,)), MaternKernel(1.5, active_dims=(3,))
    cases = {
        "space + linear": lambda space: ScaleKernel(space) + linear,
        "linear + space": lambda space: linear + ScaleKernel(space),
        "space × linear": lambda space: ScaleKernel(space * linear),
        "linear × space": lambda space: ScaleKernel(linear * space),
        "space × time": lambda space: ScaleKernel(space * time),
        "time × space": lambda space: ScaleKernel(time * space),
    }
    for name, build in cases.items():
        ours, theirs = Model(x, y, gm.CompositeKernel(build(space))), Model(x, y, build(Densified(space)))
        (loss, gradients), seconds = timed(ours.loss_and_gradients)
        with gpytorch.settings.max_cholesky_size(10**6):
            expected, posterior = theirs.loss_and_gradients(), torch.stack(theirs.predict(targets))
        errors = (gradients - expected[1]).abs().max(), (torch.stack(ours.predict(targets)) - posterior).abs().max()
        text = f"loss off by {abs(loss - expected[0]):.0e}, gradients {errors[0]:.0e}, predictions {errors[1]:.0e}"
        report(f"{name}, 2,500 points", f"{seconds:.2f} s a step; {text}")


def two_fields():
    """The reference works with the vertices: K = A Σ Aᵀ + noise, by Woodbury's identity."""
    x, targets, fields = inputs(12_000), inputs(500), [field(4, 8.0, 0.8), field(3, 2.0, 1.3)]
    meshes = [gm.meshes.sphere(level) for level in (4, 3)]
    priors = [gm.ManifoldPrior(mesh, each.density).double() for mesh, each in zip(meshes, fields, strict=True)]
    with torch.no_grad():
        root = torch.block_diag(*(prior.from_white(torch.eye(prior.event_shape[0]).double()).T for prior in priors))
    seen, asked = (torch.cat([mesh.projector(at[:, :3]) for mesh in meshes], 1) for at in (x, targets))
    y = seen @ (root @ torch.randn(len(root)).double()) + 0.1**0.5 * torch.randn(len(x))
    factor = torch.linalg.cholesky(root.T @ (seen.T @ (seen @ root)) / 0.1 + torch.eye(len(root)))
    loads, spread = (
        torch.linalg.solve_triangular(factor, side, upper=False)
        for side in (root.T @ (seen.T @ y[:, None]) / 0.1, (asked @ root).T)
    )
    logdet = 2 * factor.diagonal().log().sum() + len(x) * torch.tensor(0.2 * torch.pi).double().log()
    expected, deviation = (y @ y / 0.1 - loads.square().sum() + logdet) / 2, spread.norm(dim=0)
    model = Model(x, y, gm.CompositeKernel(fields[0] + fields[1]))
    model.loss_and_gradients()
    (loss, _), seconds = timed(model.loss_and_gradients)
    (mean, stddev), predicting = timed(lambda: model.predict(targets))
    report("Two fields, 12,000 observations", f"{seconds:.2f} s a step; loss off by {abs(loss - expected):.2f}")
    report(
        "  500 predictions",
        f"{predicting:.2f} s; means off by {((mean - (loads.T @ spread)[0]) / deviation).abs().max():.0e} standard "
        f"deviations, and those by {(stddev / deviation - 1).square().mean().sqrt():.1%}",
    )


if __name__ == "__main__":
    torch.manual_seed(0)
    against_cholesky()
    two_fields()
