"""What is saved by the release b988e37, and which numbers it must give afterwards.

This runs under that release and under today's code. The saved pickles name this module, so it keeps its name.
"""

import gpytorch
import numpy as np
import pandas as pd
import released_cases as first
import torch
from gpytorch import kernels, priors
from released_cases import VERTICES, mesh, on_mesh

import gpmanifold as gm

AT = ["east", "north"]
ONE = {"beta": 1}


def survey(count, start):
    """A table with every kind of column. It uses no random generator, since those may change between versions."""
    steps = np.arange(start, start + count)
    east, north, uniform = steps * 0.7549 % 1, steps * 0.5698 % 1, np.sin(steps**2.0) ** 2
    depth, year, boat = np.cos(steps), np.array([2010, 2011, 2013])[steps % 3], steps % 5
    signal = np.sin(5 * east + 0.4 * (year - 2010)) + np.cos(4 * north) + 0.4 * np.cos(2 * boat) + 0.5 * depth * east
    noise, hours = 0.4 * np.sin(steps**3.0), 1 + steps % 4 / 2
    amount = np.exp(0.6 * signal + 1.5 * noise)
    columns = {"east": east, "north": north, "depth": depth, "year": year, "hours": hours, "vertex": steps * 7 % 25}
    columns |= {"boat": [f"boat {each}" for each in boat], "error": 0.01 * hours, "tries": 4 + steps % 3}
    columns["gear"] = pd.Categorical.from_codes(steps // 2 % 3, ["trawl", "line", "net"])
    columns["date"] = (np.datetime64("2020-01-01") + np.array([0, 2, 3, 7])[steps % 4]).astype("datetime64[ns]")
    columns |= {"y": signal + noise, "noise": noise, "constant": np.ones(count), "amount": amount}
    columns["outliers"] = signal + noise + 2.0 * (steps % 17 == 0)
    columns["trend"] = 3 * east + 0.1 * noise
    columns["count"] = np.floor(2 * hours * np.exp(0.6 * signal + 2.5 * noise))
    columns["successes"] = np.floor(columns["tries"] / (1 + np.exp(-signal - 2 * noise)) + uniform)
    columns["seen"] = 1.0 * (signal + 4 * noise > 0)
    columns["catch"] = np.where(signal + 3 * noise > -0.8, amount, 0)
    columns["none_by_net"] = np.where(columns["gear"] == "net", 0, columns["count"])
    columns |= {"twice_depth": 2 * depth, "log_hours": np.log(hours)}
    return pd.DataFrame(columns)


TABLE, NEW = survey(60, 1), survey(5, 101)
# With times and groups that the fit has not seen.
NEW.loc[0, ["year", "boat", "date"]] = 2015, "boat 9", pd.Timestamp("2020-01-11")
NEW.loc[1, "year"] = 2012
POINTS = TABLE[AT].to_numpy()


class Tilt(gm.Metric):
    def __init__(self):
        super().__init__()
        self.slope = torch.nn.Parameter(torch.tensor(0.1))

    def forward(self, mesh):
        return (self.slope * mesh.vertices[mesh.cells].mean(1)[:, 0]).exp()[:, None, None] * torch.eye(2)


class Constrained(gm.SpectralDensity):
    """Its parameter has a GPyTorch constraint and a prior of its own."""

    def __init__(self):
        super().__init__()
        self.register_parameter("raw_scale", torch.nn.Parameter(torch.tensor(0.0)))
        self.register_constraint("raw_scale", gpytorch.constraints.Interval(2.0, 80.0))
        self.register_prior("scale_prior", priors.LogNormalPrior(3.0, 0.7), scale_of)

    @property
    def scale(self):
        return self.raw_scale_constraint.transform(self.raw_scale)

    def forward(self, eigenvalues):
        return 1 / (1 + eigenvalues / self.scale) ** 2


def scale_of(module):
    return module.scale


def term(metric=None, **options):
    return gm.Term(mesh() if metric is None else on_mesh(metric=metric), AT, **options)


def shared():
    domain, density = mesh(), gm.Matern()
    return {
        "level": gm.Term(domain, AT, density=density),
        "slope": gm.Term(domain, AT, density=density, by="depth"),
    }


def case(domain, y="y", fixed=ONE, **options):
    return domain, y, options | {"fixed": fixed}


NAMED_PRIORS = {
    "space.range": gm.PCRangePrior(0.2, 0.1),
    "space.variance": gm.PCVariancePrior(2.0, 0.1),
    "boats.variance": priors.GammaPrior(2.0, 4.0),
    "noise": priors.LogNormalPrior(-2.0, 1.0),
}
COEFFICIENT_PRIOR = {"coefficients": priors.NormalPrior(0.0, 0.5)}
HELD = ONE | {"kappa": 4}
# For each fit: a function that makes its domain or terms, the column of the response, and the options.
FITS = {
    "bare": case(mesh, fixed={}),
    "term": case(term),
    "indices": case(lambda: gm.Term(first.graph(), "vertex", inputs="indices")),
    "heat": case(lambda: term(density=gm.Heat(), max_distance=0.5), fixed={}),
    "by": case(lambda: {"level": term(), "slope": term(by="depth")}, fixed=ONE | {"slope.kappa": 3}),
    "shared": case(shared),
    "groups": case(lambda: {"space": term(), "boats": gm.Groups("boat"), "slopes": gm.Groups("boat", by="depth")}),
    "groups_alone": case(lambda: gm.Groups("boat"), fixed={}),
    "independent": case(lambda: term(over="boat")),
    "ar1": case(lambda: {"years": term(over="year", dynamics="ar1")}),
    "walk": case(lambda: {"space": term(), "drift": term(over="year", dynamics="walk")}, fixed=HELD),
    "ar1_by_dates": case(lambda: term(over="date", dynamics="ar1", by="hours")),
    "student_t": case(term, "outliers", HELD, likelihood="student_t"),
    "binomial": case(term, "successes", likelihood="binomial", trials="tries"),
    "poisson": case(term, "count", likelihood="poisson", exposure="hours", covariates=["depth"]),
    "negative_binomial": case(term, "count", HELD, likelihood="negative_binomial", offset="log_hours"),
    "gamma": case(lambda: {"years": term(over="year", dynamics="ar1")}, "amount", HELD, likelihood="gamma"),
    "tweedie": case(term, "catch", HELD, likelihood="tweedie"),
    "point_process": case(term, "seen", HELD, likelihood="point_process", exposure="hours"),
    "gpytorch_bernoulli": case(term, "seen", HELD, likelihood=gpytorch.likelihoods.BernoulliLikelihood()),
    "gpytorch_student_t": case(term, "outliers", HELD, likelihood=gpytorch.likelihoods.StudentTLikelihood()),
    "anisotropy": case(lambda: term(gm.Anisotropy())),
    "directions": case(lambda: term(gm.Anisotropy(directions=VERTICES + 1))),
    "local_range": case(lambda: {"space": term(gm.LocalRange(VERTICES - 0.5, base=gm.Anisotropy(2, 30)))}, fixed=HELD),
    "own_metric": case(lambda: {"space": term(Tilt())}),
    "own_density": case(lambda: {"space": term(density=Constrained())}, fixed={}),
    "fixed_range": case(term, fixed={"range": 0.6, "nu": 1.0, "noise": 0.2}),
    "fixed_ratio": case(lambda: term(gm.Anisotropy()), fixed=ONE | {"ratio": 2.0}),
    "fixed_angle": case(lambda: term(gm.Anisotropy()), fixed=ONE | {"angle": 80.0}),
    "fixed_all": case(
        lambda: term(over="year", dynamics="ar1"), fixed=HELD | {"variance": 1, "rho": 0.7, "noise": 0.2}
    ),
    "named_priors": case(lambda: {"space": term(), "boats": gm.Groups("boat")}, priors=NAMED_PRIORS),
    "module_priors": case(lambda: term(density=first.matern()), fixed={}),
    "unsaved_prior": case(term, priors={"noise": priors.SmoothedBoxPrior(0.05, 0.5)}),
    "coefficient_prior": case(term, covariates=["depth"], priors=COEFFICIENT_PRIOR),
    "known_noise": case(term, known_noise="error", offset="log_hours"),
    "categories": case(term, covariates=["depth", "gear"], intercept=False),
    "dates": case(term, covariates=["date", "year"]),
    "note_collinear": case(term, covariates=["depth", "twice_depth"]),
    "note_constant": case(term, "constant"),
    "note_noise_alone": case(term, "noise"),
    "note_separation": case(term, "none_by_net", HELD, likelihood="poisson", covariates=["gear"]),
    "note_short_range": case(term, fixed=ONE | {"range": 0.2}),
    "note_long_range": case(term, "trend"),
    "note_not_converged": case(term),
    "note_varies_within_cells": case(lambda: {"space": term()}, "waves", HELD),
}
# What `load` must be handed, since a file holds no code.
OWN_MODULES = {
    "own_metric": lambda: {"space.metric": Tilt()},
    "own_density": lambda: {"space.density": Constrained()},
    "gpytorch_bernoulli": lambda: {"likelihood": gpytorch.likelihoods.BernoulliLikelihood()},
    "gpytorch_student_t": lambda: {"likelihood": gpytorch.likelihoods.StudentTLikelihood()},
}
POSTERIORS = "named_priors", "ar1", "poisson", "gpytorch_student_t", "own_density", "anisotropy", "fixed_ratio"
CHECKED = "named_priors", "poisson"  # These also have their mesh checked, and a new posterior drawn.


def fit(name):
    domain, y, options = FITS[name]
    if name == "bare":
        return gm.fit(domain(), POINTS, TABLE[y], **options)
    if y == "waves":
        table = survey(240, 1)
        waves = np.sin(19 * table["east"]) * np.cos(17 * table["north"]) + 0.1 * table["noise"]
        return gm.fit(domain(), table, waves, **options)
    return gm.fit(domain(), TABLE, y, **options)


def is_gaussian(name):
    return "likelihood" not in FITS[name][2]


def estimates_of(fit):
    names = "coefficients", "coefficient_errors", "coefficient_names", "log_likelihood", "converged"
    numbers = {name: getattr(fit, name) for name in names} | fit.parameters
    return first.plain(numbers | {f"error of {name}": error for name, error in fit.standard_errors.items()})


def draws_of(posterior):
    numbers = {name: getattr(posterior, name) for name in ("effective_size", "pareto_k", "evaluations")}
    for name, draws in (posterior.parameters | {"coefficients": posterior.coefficients}).items():
        numbers |= {f"first of {name}": draws[:3], f"mean of {name}": draws.mean(0)}
    return first.plain(numbers)


def predictions_of(name, model):
    """Of a fit or a posterior: the predictor and a new observation at new rows, and some rows left out."""
    x = NEW[AT].to_numpy() if name == "bare" else NEW
    predictions = {"link": model.predict(x)}
    if isinstance(model, gm.Fit):
        predictions |= {"new": model.predict(x, scale="response", noise=True), "left out": model.leave_one_out()}
    numbers = {}
    for key, prediction in predictions.items():
        numbers |= {f"{key} mean": prediction.mean[:5], f"{key} stddev": prediction.stddev[:5]}
    return first.plain(numbers)


# Pickled predictions: the fit or the posterior that makes each, and the options.
OBSERVED = {"scale": "response", "noise": True}
PREDICTIONS = {
    "normal": ("fit", "term", OBSERVED),
    "rates": ("fit", "poisson", {"scale": "response"}),
    "counts": ("fit", "negative_binomial", OBSERVED),
    "binomial": ("fit", "binomial", OBSERVED),
    "tweedie": ("fit", "tweedie", OBSERVED),
    "gpytorch": ("fit", "gpytorch_student_t", OBSERVED),
    "mixture": ("posterior", "ar1", OBSERVED),
    "mixture_of_counts": ("posterior", "poisson", OBSERVED),
}


def scores_of(name, prediction):
    y = NEW[FITS[PREDICTIONS[name][1]][1]].to_numpy()
    numbers = {"mean": prediction.mean, "stddev": prediction.stddev, "interval": torch.stack(prediction.interval())}
    return first.plain(numbers | {"exceedance": prediction.exceedance(0.5), "log score": prediction.log_score(y + 1)})


def terms():
    return shared() | {
        "years": term(gm.Anisotropy(2, 30), over="year", dynamics="ar1", max_distance=0.5),
        "boats": gm.Groups("boat", by="depth"),
    }


def numbers_of_terms(terms):
    fixed = HELD | {"variance": 0.5, "rho": 0.6, "noise": 0.2, "ratio": 2, "angle": 30}
    fitted = gm.fit(terms, TABLE, "y", fixed=fixed)
    return first.plain({"log_likelihood": fitted.log_likelihood, "mean": fitted.predict(NEW).mean})


def composite_model():
    space = gm.ManifoldKernel(on_mesh(metric=gm.Anisotropy(2, 30)), first.matern())
    kernel = kernels.ScaleKernel(space) * kernels.RBFKernel(active_dims=[0]) + kernels.LinearKernel()
    return first.Model(gm.CompositeKernel(kernel)).double()


def lazy_sum(composite):
    """A model whose caches hold our lazy matrix, as they do with more points than `max_cholesky_size`."""
    kernel = kernels.ScaleKernel(gm.ManifoldKernel(on_mesh(metric=gm.Anisotropy(2, 30)), first.matern()))
    if composite:
        product = kernel * kernels.RBFKernel(active_dims=[0])
        kernel = gm.CompositeKernel(product + kernels.LinearKernel() + kernels.ConstantKernel())
    return first.trained(first.Model(kernel + kernels.RBFKernel()).double())


LAZY_SUMS = {"lazy_sum": False, "lazy_composite_sum": True}


def local_range():
    metric = gm.LocalRange(VERTICES, base=gm.Anisotropy(2, directions=VERTICES + 1))
    metric.slopes = [0.3, -0.2]
    return metric


# The objects of the first release as this one pickles them, and those that it added.
OBJECTS = first.OBJECTS | {
    "metric_prior": lambda: first.used(gm.ManifoldPrior(on_mesh(metric=local_range()), first.matern()).double()),
    "own_metric_kernel": lambda: gm.ManifoldKernel(on_mesh(metric=Tilt()), max_distance=0.5).double(),
    "fresh_composite": composite_model,
    "trained_composite": lambda: first.trained(composite_model()),
}
STATES = "metric_prior", "own_metric_kernel", "trained_model", "trained_composite"
