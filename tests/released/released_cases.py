"""What is saved by the release 3cbd266, and which numbers it must give afterwards.

This runs under that release and under today's code. The saved pickles name this module, so it keeps its name.
"""

import inspect

import gpytorch
import numpy as np
import pandas as pd
import torch
from scipy import sparse

import gpmanifold as gm

SIDE = np.linspace(0, 1, 5)
VERTICES = np.stack(np.meshgrid(SIDE, SIDE), -1).reshape(-1, 2)
CELLS = [cell for v in range(19) if v % 5 < 4 for cell in ([v, v + 1, v + 6], [v, v + 6, v + 5])]
STEPS = np.arange(1.0, 41)
X = np.stack([STEPS * 0.7549 % 1, STEPS * 0.5698 % 1], 1)
COVARIATES = np.stack([np.cos(STEPS), STEPS % 3], 1)
Y = np.sin(5 * X[:, 0]) + np.cos(4 * X[:, 1]) + 0.3 * np.sin(STEPS**2) + 0.2 * COVARIATES[:, 1]
FRAME = pd.DataFrame({"depth": COVARIATES[:, 0], "year": [str(2010 + step % 3) for step in range(40)]})
INDICES = np.arange(40) * 7 % 25
AVERAGES = sparse.csr_array((np.eye(25)[INDICES] + np.eye(25)[(INDICES + 1) % 25]) / 2)
ON_SPHERE = np.column_stack([X - 0.5, np.sin(STEPS)])
ON_SPHERE /= np.linalg.norm(ON_SPHERE, axis=1, keepdims=True)


class Rational(gm.SpectralDensity):
    def __init__(self):
        super().__init__()
        self.log_scale = torch.nn.Parameter(torch.tensor(3.0))

    def forward(self, eigenvalues):
        return 1 / (1 + (eigenvalues / self.log_scale.exp()) ** 2)


class OwnMatern(gm.Matern):
    pass


class OwnKernel(gm.ManifoldKernel):
    pass


class Model(gpytorch.models.ExactGP):
    def __init__(self, kernel):
        super().__init__(torch.tensor(X), torch.tensor(Y), gpytorch.likelihoods.GaussianLikelihood())
        self.mean, self.kernel = gpytorch.means.ConstantMean(), kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


def mesh():
    return gm.Mesh(VERTICES, CELLS, point_data={"height": VERTICES[:, 0] ** 2})


def untidy_mesh():
    """With an unused vertex, a repeated cell and one of zero size."""
    return gm.Mesh(np.vstack([VERTICES, [2, 2]]), [[0, 1, 2], *CELLS, CELLS[3]])


def on_mesh(**options):
    return gm.Laplacian.from_mesh(mesh(), **options)


def cell_metrics(count):
    return np.diag([1.0, 2.0]) * np.linspace(1, 2, count)[:, None, None]


def from_matrices():
    laplacian = on_mesh(mass="consistent")
    return gm.Laplacian(laplacian.mass, laplacian.stiffness, 2)


def graph():
    return gm.Laplacian.from_graph(np.eye(25, k=1) + np.eye(25, k=-1) + (np.eye(25, k=5) + np.eye(25, k=-5)) / 2)


def matern(kind=gm.Matern):
    return kind(4.0, 0.9, kappa_prior=gm.PCRangePrior(0.2, 0.1), beta_prior=gpytorch.priors.NormalPrior(1.0, 0.5))


def model(added=None):
    kernel = gm.ManifoldKernel(mesh(), matern())
    kernel = gpytorch.kernels.ScaleKernel(kernel, outputscale_prior=gm.PCVariancePrior(2.0, 0.1))
    return Model(kernel if added is None else kernel + added).double()


def trained(model):
    """After a few steps, and a prediction that leaves its caches in the model."""
    optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(3):
        optimiser.zero_grad()
        loss(model).backward()
        optimiser.step()
    optimiser.zero_grad()
    model.eval()(torch.tensor(X[:3] / 2))
    return model


def loss(model):
    marginal = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
    return -marginal(model(*model.train_inputs), model.train_targets)


def used(prior):
    prior.log_prob(prior.rsample() + prior.variance)
    return prior


ONE = {"fixed": {"beta": 1}}
BY_INDEX = ONE | {"inputs": "indices"}
# The domain, x, and the options of each fit.
FITS = {
    "mesh": (mesh, X, {}),
    "metric": (lambda: on_mesh(metric=[[2, 0.5], [0.5, 1]]), X, {"fixed": {"beta": 0.8}}),
    "cell_metric": (lambda: gm.Laplacian.from_mesh(untidy_mesh(), metric=cell_metrics(34)), X, ONE),
    "consistent": (lambda: on_mesh(mass="consistent"), X, ONE | {"max_distance": 0.5}),
    "dirichlet": (lambda: on_mesh(boundary="dirichlet"), X, ONE),
    "matrices": (from_matrices, INDICES, BY_INDEX),
    "graph": (graph, INDICES, BY_INDEX),
    "harmonics": (lambda: gm.Laplacian.spherical_harmonics(4), ON_SPHERE, ONE),
    "heat": (mesh, X, {"density": gm.Heat()}),
    "own_density": (mesh, X, {"density": Rational()}),
    "priors": (mesh, X, {"density": matern()}),
    "covariates": (mesh, X, ONE | {"covariates": COVARIATES, "known_noise": STEPS / 1000}),
    "text": (mesh, X, ONE | {"covariates": FRAME}),
    "sparse": (mesh, AVERAGES, ONE),
    "iterative": (mesh, X, ONE | {"solver": "iterative", "seed": 3}),
}
PICKLED_FITS = "priors", "cell_metric", "dirichlet", "graph", "harmonics", "own_density", "text"
OBJECTS = {
    "mesh": mesh,
    "untidy_mesh": untidy_mesh,
    **{f"laplacian_{name}": FITS[name][0] for name in ("cell_metric", "dirichlet", "matrices", "harmonics")},
    "matern": matern,
    "heat": lambda: gm.Heat(0.3, lengthscale_prior=gpytorch.priors.NormalPrior(0.3, 0.2)),
    "own_density": Rational,
    "prediction": lambda: gm.Prediction(Y[:4], STEPS[:4]),
    "prior": lambda: used(gm.ManifoldPrior(on_mesh(boundary="dirichlet"), matern(), tol=1e-8).double()),
    "batched_prior": lambda: gm.ManifoldPrior(graph(), gm.Heat([1, 2]), normalize=False, degree=6).double(),
    "kernel": lambda: gm.ManifoldKernel(mesh(), Rational(), max_distance=0.5, solver="dense").double(),
    "own_kernel": lambda: OwnKernel(from_matrices(), matern(OwnMatern), inputs="indices", normalize=False).double(),
    "fresh_model": model,
    "trained_model": lambda: trained(model()),
    "summed_model": lambda: trained(model(gpytorch.kernels.LinearKernel())),
}
STATES = "prior", "kernel", "trained_model"


def fit_numbers(name, fit):
    _, x, options = FITS[name]
    x = X[:6] + [0.4, 0] if "max_distance" in options else x[:6]
    prediction = fit.predict(x, covariates=options["covariates"][:6] if "covariates" in options else None, noise=True)
    names = "kappa", "beta", "nu", "range", "lengthscale", "log_scale", "variance", "noise", "converged"
    names += "coefficients", "coefficient_errors", "log_likelihood", "log_likelihood_error"
    numbers = {name: getattr(fit, name) for name in names if hasattr(fit, name)}
    numbers |= {f"error of {name}": error for name, error in fit.standard_errors.items()}
    return plain(numbers | numbers_of(prediction) | {"left out": fit.leave_one_out().mean[:6]})


def numbers_of(thing):
    if isinstance(thing, gm.Mesh):
        located = thing.projector(X[:3]) @ thing.vertices.square()
        return plain({"cells": thing.cells.sum(0), "measure": thing.measure, "located": located, **thing.point_data})
    if isinstance(thing, gm.Laplacian):
        variance = gm.ManifoldPrior(thing, gm.Matern(3, 1)).double().variance
        return plain({"mass": thing.mass.sum(), "stiffness": (thing.stiffness**2).sum(), "variance": variance[5:9]})
    if isinstance(thing, gm.Prediction):
        return plain({"mean": thing.mean, "stddev": thing.stddev})
    if isinstance(thing, gm.SpectralDensity):
        gm.ManifoldPrior(mesh(), thing)  # A range needs a dimension.
    numbers = {name: prior.log_prob(read(module)) for name, module, prior, read, _ in thing.named_priors()}
    if isinstance(thing, gm.SpectralDensity):
        numbers["gamma"] = thing(torch.tensor([0.0, 5, 50]))
    elif isinstance(thing, gm.ManifoldPrior):
        numbers |= {"field": thing.from_white(Y[:25])[..., 5:9], "variance": thing.variance[..., 5:9]}
    elif isinstance(thing, gm.ManifoldKernel):
        numbers["block"] = thing(INDICES[:3] if isinstance(thing, OwnKernel) else X[:3] + [0.4, 0]).to_dense()
    else:
        posterior = thing.eval()(torch.tensor(X[:4] / 3))
        numbers |= {"mean": posterior.mean, "variance": posterior.variance, "loss": loss(thing)}
        numbers["gradient"] = torch.stack([g.sum() for g in torch.autograd.grad(numbers["loss"], thing.parameters())])
    return plain(numbers)


def plain(numbers):
    return {name: value.tolist() if hasattr(value, "tolist") else value for name, value in numbers.items()}


def signatures():
    """By public name: each argument's name, kind and default, or "property"."""
    found = {}
    for prefix, module in (("", gm), ("meshes.", gm.meshes), ("plot.", gm.plot)):
        found |= {prefix + name: getattr(module, name) for name in module.__all__}
    for name, kind in list(found.items()):
        if inspect.isclass(kind):
            own = [base for base in kind.__mro__ if base.__module__.startswith("gpmanifold")]
            found |= {f"{name}.{key}": getattr(kind, key) for base in own for key in vars(base) if key[0] != "_"}
    for name in ("Fit", "Posterior", "AccuracyError"):  # Users do not construct these.
        found.pop(name, None)
    return {name: signature_of(thing) for name, thing in found.items()}


def signature_of(thing):
    if isinstance(thing, property):
        return "settable" if thing.fset else "attribute"
    if not inspect.isroutine(thing) and not inspect.isclass(thing):
        return "attribute"
    parameters = inspect.signature(thing).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters]
