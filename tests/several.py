"""Models of several responses by dense algebra alone, from a fit's named parameters.

The stacked predictors are offset + X b + L u, for a root L of the terms' covariance and standard normal u. Newton's
method finds the mode of u, or under REML that of u and b together. Log densities are SciPy's, and their derivatives are
finite differences.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.linalg
from models import TIMES, Model, tweedie_log_density
from scipy import special, stats
from variational import nearest_normal

import gpmanifold as gm

INVERSE_LINKS = {None: special.expit, "probit": special.ndtr, "cloglog": lambda eta: -np.expm1(-np.exp(eta))}
COUNTS = ("poisson", "negative_binomial")
TAKES_EXPOSURE = (*COUNTS, "gamma", "lognormal", "tweedie", *(f"zero_inflated_{name}" for name in COUNTS))
TRUTH = {"noise": 0.09, "df": 5, "size": 4, "shape": 5, "precision": 12, "zero_probability": 0.25}


def distribution(name, values, eta, rows, link=None):
    """SciPy's, with its arguments apart, since freezing one is slow. Zeros are neither added nor removed yet."""
    name, mean = name.removeprefix("zero_inflated_"), rows["area"] * np.exp(eta)
    return {
        "gaussian": lambda: (stats.norm, eta, math.sqrt(values["noise"])),
        "student_t": lambda: (stats.t, values["df"], eta, math.sqrt(values["noise"])),
        "binomial": lambda: (stats.binom, rows["trials"], INVERSE_LINKS[link](eta)),
        "presence": lambda: (stats.binom, 1, special.expit(eta)),
        "poisson": lambda: (stats.poisson, mean),
        "negative_binomial": lambda: (stats.nbinom, values["size"], values["size"] / (values["size"] + mean)),
        "gamma": lambda: (stats.gamma, values["shape"], 0, mean / values["shape"]),
        "lognormal": lambda: (stats.lognorm, math.sqrt(values["noise"]), 0, mean * math.exp(-values["noise"] / 2)),
        "beta": lambda: (stats.beta, *(special.expit(side * eta) * values["precision"] for side in (1, -1))),
    }[name]()


@dataclass
class Part:
    """One linear predictor, with an intercept, the covariate "depth" and the offset "shift".

    Attributes:
        terms: The names of its terms in the fit.
        column: That of its values. Those of its weights and sides are the same with "_weights" and "_censored".
        in_hurdle: Whether it is a hurdle's presence or its positive part.
    """

    name: str
    likelihood: str
    terms: list
    column: str
    link: str | None = None
    in_hurdle: bool = False

    def rows(self, table):
        """Those that enter its likelihood."""
        y = table[self.column]
        table = table[y > 0] if self.in_hurdle and self.likelihood != "presence" else table[y.notna()]
        return table.assign(shift=0.0) if self.likelihood == "presence" else table

    def values(self, parameters):
        prefix = self.name and f"{self.name}."
        return {key.removeprefix(prefix): value for key, value in parameters.items() if key.startswith(prefix)}

    def log_density(self, parameters, eta, rows):
        values, y, weights = self.values(parameters), rows[self.column], rows.get(f"{self.column}_weights", 1)
        if self.likelihood == "tweedie":
            mean, others = rows["area"] * np.exp(eta), (values["dispersion"], values["power"])
            return weights * np.array([tweedie_log_density(y, each, *others) for each in mean])
        if self.likelihood == "point_process":
            return weights * (y * eta - rows["area"] * np.exp(eta))
        family, *arguments = distribution(self.likelihood, values, eta, rows, self.link)
        if self.likelihood == "presence":
            return weights * family.logpmf(y > 0, *arguments)
        is_count, sides = isinstance(family, stats.rv_discrete), rows.get(f"{self.column}_censored")
        logs = (family.logpmf if is_count else family.logpdf)(y, *arguments)
        if sides is not None:
            with np.errstate(divide="ignore"):
                above, below = family.logsf(y - is_count, *arguments), family.logcdf(y, *arguments)
            logs = np.where(sides > 0, above, np.where(sides < 0, below, logs))
        if self.in_hurdle and is_count:
            logs = logs - np.log(family.sf(0, *arguments))
        if (extra := values.get("zero_probability")) is not None:
            holds_zero = (y == 0) | (False if sides is None else sides < 0)
            logs = np.where(
                holds_zero, np.logaddexp(math.log(extra), math.log1p(-extra) + logs), math.log1p(-extra) + logs
            )
        return weights * logs

    def draw(self, eta, table, rng):
        if self.likelihood in ("tweedie", "point_process"):
            mean = table["area"].to_numpy() * np.exp(eta)
            is_pattern = self.likelihood == "point_process"
            return rng.poisson(mean) if is_pattern else rng.gamma(rng.poisson(2 * mean**0.5), 0.5 * mean**0.5)
        family, *arguments = distribution(self.likelihood, TRUTH, eta, arrays(table), self.link)
        lowest = family.cdf(0, *arguments) if self.in_hurdle and self.likelihood in COUNTS else 0
        y = family.ppf(lowest + (1 - lowest) * rng.random(len(eta)), *arguments)
        if self.likelihood == "beta":
            return y.clip(1e-6, 1 - 1e-6)  # A draw can round to 1.
        return y * (rng.random(len(y)) > TRUTH["zero_probability"]) if "inflated" in self.likelihood else y


def arrays(table):
    return {name: table[name].to_numpy() for name in table}


class Terms(Model):
    """Also groups that move in time, and fields that are normalised locally."""

    def _correlation(self, name, term, values, first, second):
        if "mesh" not in term and "dynamics" in term:
            s, t = first["year"].to_numpy()[:, None], second["year"].to_numpy()
            is_walk = term["dynamics"] == "walk"
            return np.minimum(s, t) - TIMES[0] + np.median(np.diff(TIMES)) if is_walk else values["rho"] ** abs(s - t)
        if term.get("normalize") != "local":
            return super()._correlation(name, term, values, first, second)
        plain = super()._correlation(name, term, values, first, second)
        dense = self._dense[name, *(float(values.get(each, 0)) for each in ("ratio", "angle", "slopes"))]
        places = [each[["east", "north"]].to_numpy() for each in (first, second)]
        covariance = dense.matern(values["kappa"], values["beta"])
        deviations = covariance.diagonal().sqrt()
        local = dense.between(covariance / deviations / deviations[:, None], *places).numpy()
        return local * plain / dense.between(covariance, *places).numpy()


class Mode(NamedTuple):
    """The log-likelihood, and at the mode: η, ℓ′, −ℓ″ and the coefficients."""

    log_likelihood: float
    eta: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    coefficients: np.ndarray


@dataclass
class Joint:
    """`terms` are as in `Model`, under their names in the fit."""

    terms: dict
    parts: list
    _terms: dict = field(init=False)

    def __post_init__(self):
        self._terms = {name: Terms({"term": term}) for name, term in self.terms.items()}

    def covariance(self, parameters, first, second):
        """Between two lists of a part and some rows."""

        def between(left, rows, right, columns):
            total = np.zeros((len(rows), len(columns)))
            for name in set(left.terms) & set(right.terms):
                factor = math.prod(parameters.get(f"{part.name}.{name}.loading", 1) for part in (left, right))
                values = {f"term.{key.removeprefix(f'{name}.')}": value for key, value in parameters.items()}
                total += factor * self._terms[name].covariance(values, rows, columns)
            return total

        return np.block([[between(*left, *right) for right in second] for left in first])

    def design(self, pairs):
        """The design and the offset of a list of a part and some rows."""
        blocks = []
        for part, rows in pairs:
            blocks.append(np.zeros((len(rows), len(self.parts), 2)))
            blocks[-1][:, self.parts.index(part)] = np.column_stack([np.ones(len(rows)), rows["depth"]])
        offsets = [rows["shift"].to_numpy() * (part.likelihood != "presence") for part, rows in pairs]
        return np.concatenate(blocks).reshape(-1, 2 * len(self.parts)), np.concatenate(offsets)

    def observed(self, table):
        return [(part, part.rows(table)) for part in self.parts]

    def simulate(self, table, truth, rng):
        """The table with every response's values in every row."""
        pairs = [(part, table) for part in self.parts]
        design, offset = self.design(pairs)
        root = root_of(self.covariance(truth, pairs, pairs))
        etas = offset + design @ np.tile([0.4, 0.4], len(self.parts)) + root @ rng.normal(size=root.shape[1])
        columns = {}
        for part, eta in zip(self.parts, etas.reshape(len(self.parts), -1), strict=True):
            columns[part.column] = columns.get(part.column, 1.0) * part.draw(eta, table, rng)
        return table.assign(**columns)

    def derivatives(self, pairs, parameters, eta):
        """ℓ, ℓ′ and −ℓ″ at the stacked rows."""
        etas = np.split(eta + 2e-3 * np.arange(-2, 3)[:, None], np.cumsum([len(rows) for _, rows in pairs])[:-1], 1)
        logs = [part.log_density(parameters, own, arrays(rows)) for (part, rows), own in zip(pairs, etas, strict=True)]
        a, b, c, d, e = np.hstack(logs)
        return c, (a - 8 * b + 8 * d - e) / 24e-3, (a - 16 * b + 30 * c - 16 * d + e) / 48e-6

    def mode(self, table, parameters, coefficients, *, reml=False, near=None):
        """Laplace's approximation, which is exact for Gaussian data. `near` is a guess at η."""
        pairs = self.observed(table)
        (design, offset), root = self.design(pairs), root_of(self.covariance(parameters, pairs, pairs))
        trend, flat = offset + design @ np.asarray(coefficients), design.shape[1] * reml
        basis, penalty = np.hstack([root, design[:, :flat]]), np.append(np.ones(root.shape[1]), np.zeros(flat))
        point = np.zeros(len(penalty))
        if near is not None:
            point = np.linalg.solve(basis.T @ basis + np.diag(penalty) / 100, basis.T @ (near - trend))

        def at(point):
            logs, slope, curvature = self.derivatives(pairs, parameters, trend + basis @ point)
            return logs.sum() - penalty @ point**2 / 2, slope, curvature

        height, slope, curvature = at(point)
        for _ in range(200):
            gradient, hessian = basis.T @ slope - penalty * point, basis.T * curvature @ basis + np.diag(penalty)
            try:
                step = scipy.linalg.cho_solve(scipy.linalg.cho_factor(hessian), gradient)
            except np.linalg.LinAlgError:
                step = np.linalg.solve(basis.T * abs(curvature) @ basis + np.diag(penalty), gradient)
            if gradient @ step < 1e-10:
                value = height - np.linalg.slogdet(hessian)[1] / 2 + flat * math.log(2 * math.pi) / 2
                moved = np.asarray(coefficients) + (point[-flat:] if flat else 0)
                return Mode(value, trend + basis @ point, slope, curvature, moved)
            with np.errstate(all="ignore"):
                while not (trial := at(point + step))[0] > height - 1e-9:
                    step /= 2
            point, (height, slope, curvature) = point + step, trial
        raise AssertionError("no mode")

    def posterior(self, table, parameters, mode, targets):
        """The mean and the covariance at a list of a part and some rows, of the normal nearest to the posterior."""
        pairs = self.observed(table)
        columns, ends = [arrays(rows) for _, rows in pairs], np.cumsum([len(rows) for _, rows in pairs])[:-1]

        def log_density(eta):
            triples = zip(self.parts, np.split(eta[None], ends, 1), columns, strict=True)
            return np.hstack([part.log_density(parameters, own, rows) for part, own, rows in triples])[0]

        prior, (new_design, new_offset) = self.covariance(parameters, pairs, pairs), self.design(targets)
        # A limit bends the log density sharply, so that whole steps would swing and few nodes would miss the bend.
        options = {"nodes": 24, "damping": 0.6} if table.filter(like="censored").size else {"nodes": 10}
        posterior = nearest_normal(log_density, prior, *self.design(pairs), mode.eta, mode.curvature, **options)
        cross, among = (self.covariance(parameters, targets, others) for others in (pairs, targets))
        mean, covariance = posterior.at(cross, among, new_design)
        return new_offset + mean, covariance


def root_of(covariance):
    values, vectors = np.linalg.eigh(covariance)
    kept = values > 1e-11 * values.max()
    return vectors[:, kept] * np.sqrt(values[kept])


@dataclass
class Stated:
    """A response as a user states it. With `hurdle`, `likelihood` is that of the positive part."""

    likelihood: str
    terms: list
    link: str | None = None
    hurdle: str | None = None  # "copies", or "shared" for parts that both have all the terms.

    def parts(self, name):
        if self.hurdle is None:
            return [Part(name, self.likelihood, self.terms, name, self.link)]
        parts = []
        for part, likelihood in ((f"{name}.presence", "presence"), (f"{name}.positive", self.likelihood)):
            terms = [f"{part}.{term}" for term in self.terms] if self.hurdle == "copies" else self.terms
            parts.append(Part(part, likelihood, terms, name, in_hurdle=True))
        return parts

    def public(self, name, table):
        shared = dict.fromkeys(("presence", "positive"), self.terms) if self.hurdle == "shared" else None
        return gm.Response(
            name,
            likelihood=self.likelihood if self.hurdle is None else gm.Hurdle(self.likelihood, terms=shared),
            link=self.link,
            terms=self.terms,
            covariates=["depth"],
            offset="shift",
            exposure="area" if self.likelihood in (*TAKES_EXPOSURE, "point_process") else None,
            trials="trials" if self.likelihood == "binomial" else None,
            **{option: f"{name}_{option}" for option in ("weights", "censored") if f"{name}_{option}" in table},
        )


class Several(Joint):
    """The model that `fit` makes of terms, as in `Model`, and `Stated` responses, both by name."""

    def __init__(self, terms, responses):
        self.given_terms, self.responses = terms, responses
        parts = [part for name, response in responses.items() for part in response.parts(name)]
        super().__init__({name: terms[name.split(".")[-1]] for part in parts for name in part.terms}, parts)

    def truth(self, beta=1.2, loadings=(-0.8, 1.2)):
        values = {"kappa": 6.0, "beta": beta, "variance": 0.5, "rho": 0.7, "ratio": 2.0, "angle": 40.0, "slopes": 1.0}
        truth = {f"{name}.{key}": value for name in self.terms for key, value in values.items()}
        for name in self.terms:
            later = [part for part in self.parts if name in part.terms][1:]
            truth |= {
                f"{part.name}.{name}.loading": loadings[place % len(loadings)] for place, part in enumerate(later)
            }
        return truth

    def fit(self, table, **options):
        responses = {name: response.public(name, table) for name, response in self.responses.items()}
        return gm.fit(Model(self.given_terms).public(), table, responses, **options)
