"""Models of several terms by dense algebra alone, from a fit's named parameters."""

import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import scipy.stats
import torch
from oracles import Dense, uneven_square
from scipy.special import gammaln, logsumexp
from variational import nearest_normal

import gpmanifold as gm

FINE, COARSE = uneven_square(13), uneven_square(7)
TIMES = np.array([2000.0, 2001.0, 2003.5, 2004.0])


def tweedie_log_density(y, mean, dispersion, power):
    """As a Poisson number of gamma variables."""
    rate, shape = mean ** (2 - power) / (dispersion * (2 - power)), (2 - power) / (power - 1)
    scale, counts = dispersion * (power - 1) * mean ** (power - 1), np.arange(1, 120)[:, None]
    terms = (
        counts * np.log(rate) - gammaln(counts + 1) + scipy.stats.gamma.logpdf(y + (y == 0), counts * shape, 0, scale)
    )
    return np.where(y > 0, logsumexp(terms, 0), 0) - rate


def log_density(name, values, eta, table):
    y, stats = table["y"].to_numpy(), scipy.stats
    if name in ("gaussian", "student_t"):
        scale = math.sqrt(values["noise"])
        return stats.norm.logpdf(y, eta, scale) if name == "gaussian" else stats.t.logpdf(y, values["df"], eta, scale)
    if name == "binomial":
        return stats.binom.logpmf(y, table["trials"], 1 / (1 + np.exp(-eta)))
    mean = table["area"].to_numpy() * np.exp(eta)
    return {
        "poisson": lambda: stats.poisson.logpmf(y, mean),
        "point_process": lambda: y * eta - mean,
        "negative_binomial": lambda: stats.nbinom.logpmf(y, values["size"], values["size"] / (values["size"] + mean)),
        "gamma": lambda: stats.gamma.logpdf(y, values["shape"], 0, mean / values["shape"]),
        "tweedie": lambda: tweedie_log_density(y, mean, values["dispersion"], values["power"]),
    }[name]()


def observe(name, eta, table, rng):
    mean = table["area"].to_numpy() * np.exp(eta)
    return {
        "gaussian": lambda: eta + rng.normal(0, 0.3, len(eta)),
        "student_t": lambda: eta + 0.3 * rng.standard_t(5, len(eta)),
        "binomial": lambda: rng.binomial(table["trials"], 1 / (1 + np.exp(-eta))),
        "poisson": lambda: rng.poisson(mean),
        "point_process": lambda: rng.poisson(mean),
        "negative_binomial": lambda: rng.negative_binomial(4, 4 / (4 + mean)),
        "gamma": lambda: rng.gamma(5, mean / 5),
        "tweedie": lambda: rng.gamma(rng.poisson(2 * mean**0.5) + 1e-300, 0.5 * mean**0.5),
    }[name]()


def metric_matrices(kind, values, mesh):
    if kind is None:
        return None
    if kind == "local":
        along = mesh.vertices[mesh.cells].mean(1)[:, 0] - 0.5
        return (-2 * values["slopes"] * along).exp()[:, None, None] * torch.eye(2)
    angle = math.radians(values["angle"])
    turn = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
    return turn @ np.diag([1 / values["ratio"], values["ratio"]]) @ turn.T


@dataclass
class Model:
    """Each term is a dict of `Term`'s options, with its `mesh` and the kind of its `metric`; or that of `Groups`."""

    terms: dict
    likelihood: str = "gaussian"
    _dense: dict = field(default_factory=dict)

    def public(self):
        def build(mesh=None, metric=None, **options):
            if mesh is None:
                return gm.Groups(**options)
            if metric is not None:
                module = gm.LocalRange(mesh.vertices[:, 0] - 0.5) if metric == "local" else gm.Anisotropy()
                mesh = gm.Laplacian.from_mesh(mesh, metric=module)
            return gm.Term(mesh, ["east", "north"], **options)

        return {name: build(**options) for name, options in self.terms.items()}

    def fit(self, table, **options):
        if self.likelihood not in ("gaussian", "student_t"):
            options |= {"trials": "trials"} if self.likelihood == "binomial" else {"exposure": "area"}
        return gm.fit(
            self.public(), table, "y", covariates=["depth"], offset="shift", likelihood=self.likelihood, **options
        )

    def covariance(self, parameters, first, second, names=None):
        total = 0
        for name, term in self.terms.items():
            if names is None or name in names:
                values = {
                    key.partition(".")[2]: value for key, value in parameters.items() if key.startswith(f"{name}.")
                }
                scale = np.outer(first[term["by"]], second[term["by"]]) if "by" in term else 1
                total = total + values["variance"] * scale * self._correlation(name, term, values, first, second)
        return total

    def _correlation(self, name, term, values, first, second):
        if "mesh" not in term:
            return first[term["at"]].to_numpy()[:, None] == second[term["at"]].to_numpy()
        key = name, *(float(values.get(each, 0)) for each in ("ratio", "angle", "slopes"))
        if key not in self._dense:
            metric = metric_matrices(term.get("metric"), values, term["mesh"])
            self._dense[key] = Dense(gm.Laplacian.from_mesh(term["mesh"], metric=metric))
        dense, places = self._dense[key], (each[["east", "north"]].to_numpy() for each in (first, second))
        space = dense.between(dense.matern(values["kappa"], values["beta"]), *places).numpy()
        if "over" not in term:
            return space
        s, t = first["year"].to_numpy()[:, None], second["year"].to_numpy()
        if term.get("dynamics") == "ar1":
            return space * values["rho"] ** np.abs(s - t)
        return space * (np.minimum(s, t) - TIMES[0] + np.median(np.diff(TIMES)) if "dynamics" in term else s == t)

    def simulate(self, table, truth, seed=0):
        rng = np.random.default_rng(seed)
        values, vectors = np.linalg.eigh(self.covariance(truth, table, table))
        eta = trend(table, [0.5, 0.4]) + vectors @ (values.clip(0) ** 0.5 * rng.normal(size=len(table)))
        return table.assign(y=observe(self.likelihood, eta, table, rng))

    def laplace(self, table, parameters, coefficients):
        """The log-likelihood, and at the mode: the weights ℓ′, the curvature −ℓ″, and ℓ‴. Exact for Gaussian data."""
        prior, mean, weights = (
            self.covariance(parameters, table, table),
            trend(table, coefficients),
            np.zeros(len(table)),
        )

        def at(weights, steps=0.0):
            return log_density(self.likelihood, parameters, mean + prior @ weights + steps, table)

        for _ in range(100):
            a, b, c, d, e = (at(weights, 2e-3 * step) for step in range(-2, 3))
            first, curvature = (a - 8 * b + 8 * d - e) / 24e-3, (a - 16 * b + 30 * c - 16 * d + e) / 48e-6
            matrix = np.eye(len(table)) + curvature[:, None] * prior
            near = np.abs(first - weights).max() < 0.1
            safe = matrix if near else np.eye(len(table)) + np.abs(curvature)[:, None] * prior
            step, height = np.linalg.solve(safe, first - weights), c.sum() - weights @ prior @ weights / 2
            if np.abs(prior @ step).max() < 1e-6:
                third = (2 * b - a - 2 * d + e) / 16e-9
                return height - np.linalg.slogdet(matrix)[1] / 2, weights, curvature, third
            while not at(weights + step).sum() - (weights + step) @ prior @ (weights + step) / 2 > height - 1e-9:
                step /= 2
            weights = weights + step
        raise AssertionError("no mode")

    def predict(self, table, parameters, coefficients, targets, names=None):
        """The mean and the covariance of the nearest normal posterior, in which the coefficients move too."""
        _, weights, curvature, _ = self.laplace(table, parameters, coefficients)
        prior, cross = self.covariance(parameters, table, table), self.covariance(parameters, targets, table, names)
        design, new_design = (np.column_stack([np.ones(len(each)), each["depth"]]) for each in (table, targets))
        posterior = nearest_normal(
            lambda eta: log_density(self.likelihood, parameters, eta, table),
            prior,
            design,
            table["shift"].to_numpy(),
            trend(table, coefficients) + prior @ weights,
            curvature,
        )
        among = self.covariance(parameters, targets, targets, names)
        mean, covariance = posterior.at(cross, among, new_design * (names is None))
        return mean + targets["shift"].to_numpy() * (names is None), covariance


def trend(table, coefficients):
    return (table["shift"] + coefficients[0] + coefficients[1] * table["depth"]).to_numpy()


def survey(count, seed=0, *, stations=None, times=TIMES, boats=25):
    """Rows at random places, or at distinct pairs of a station and a time."""
    rng = np.random.default_rng(seed)
    places, when = rng.random((stations or count, 2)), rng.integers(len(times), size=count)
    if stations:
        when, where = np.divmod(rng.permutation(stations * len(times))[:count], stations)
        places = places[where]
    columns = {"east": places[:, 0], "north": places[:, 1], "year": times[when], "depth": rng.normal(size=count)}
    columns |= {"boat": [f"boat {number}" for number in rng.integers(boats, size=count)]}
    columns |= {"shift": rng.normal(0, 0.2, count), "area": rng.uniform(0.5, 3, count)}
    return pd.DataFrame(columns | {"trials": rng.integers(1, 9, count)})


def truth(model, beta=1.2):
    values = {"kappa": 7.0, "beta": beta, "variance": 0.5, "rho": 0.7, "ratio": 2.0, "angle": 40.0, "slopes": 1.0}
    return {f"{name}.{key}": value for name in model.terms for key, value in values.items()}
