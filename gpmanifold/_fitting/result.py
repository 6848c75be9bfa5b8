"""A finished fit: its estimates, predictions, samples and checks."""

import copy
import os
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpmanifold._field.densities.density import SpectralDensity
from gpmanifold._field.field import Field
from gpmanifold._fitting.data import read_covariates, read_points
from gpmanifold._fitting.likelihood import Regression, regression_columns, scaled_gamma
from gpmanifold._fitting.parameters import named_parameters, natural_value
from gpmanifold._fitting.record import Record
from gpmanifold._fitting.storage import read_record, write_record
from gpmanifold._inference.router import Router
from gpmanifold._inference.system import System
from gpmanifold._laplacian.laplacian import Laplacian, domain_of
from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.changes import Freedom
from gpmanifold._latent.field import FieldTerm
from gpmanifold._latent.stack import Stack, StackSites
from gpmanifold._likelihoods.prediction import Prediction


class _Posterior(NamedTuple):
    system: System
    regression: Regression
    fields: Tensor  # The field's posterior mean given the residual, then given each column of the design.


class Fit:
    """What `fit` and `load` return. Predictions hold the parameters at their estimates, but not the coefficients.

    The density's parameters are attributes too, as floats: `kappa`, `beta`, `nu` and `range` for a Matérn.

    Attributes:
        density: A float64 copy of the fitted density. Changing it does not change the fit.
        variance: The field's variance in flat space.
        noise: The variance of the noise, on top of any `known_noise`.
        coefficients: The intercept, then one for each covariate.
        coefficient_errors: Their standard errors.
        standard_errors: Of each free parameter, by name and on its natural scale; infinite if nothing is known.
        log_likelihood: The total over the observations, without any priors.
        log_likelihood_error: Its Monte Carlo standard error; 0 where it is exact.
        converged: Whether the maximum was reached.
    """

    def __init__(self, record: Record, router: Router | None = None) -> None:
        self._record, estimates = record, record.estimates
        self._router = router or Router(record.options.solver, record.options.seed)
        if router is None:
            self._router.field = Field(record.laplacian)
        self.density = copy.deepcopy(self._router.field.adopt(record.density))
        self.variance, self.noise, self.converged = estimates.variance, estimates.noise, estimates.converged
        self.coefficients = torch.tensor(estimates.coefficients, dtype=torch.float64)
        self.coefficient_errors = torch.tensor(estimates.coefficient_errors, dtype=torch.float64)
        self.standard_errors = dict(estimates.standard_errors)
        self.log_likelihood, self.log_likelihood_error = estimates.log_likelihood, estimates.log_likelihood_error

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_"):
            density = self._record.density
            named = named_parameters(density)
            value = natural_value(*named[name]) if name in named else getattr(density, name, None)
            if isinstance(value, Tensor):
                return value.item() if value.numel() == 1 else value.detach().clone()
        raise AttributeError(f"This fit has no attribute {name!r}.")

    def __reduce__(self) -> tuple:
        return Fit, (self._record,)

    @cached_property
    @torch.no_grad()
    def _posterior(self) -> _Posterior:
        data, estimates = self._record.data, self._record.estimates
        gamma = scaled_gamma(self._router, self._record.density, estimates.variance)
        noise = torch.from_numpy(data.known_noise + estimates.noise)
        system, columns = (
            self._router.system(
                Stack([FieldTerm(self._router.field.store, gamma, None, noise.median().item(), Freedom(False))]),
                StackSites([data.sites]),
                noise,
                repeated=False,
            ),
            regression_columns(data),
        )
        solution, fields = system.smoothed_fields(columns, 1e-4)
        regression = Regression.from_solution(columns, solution)
        fields[:, 0] -= fields[:, 1:] @ regression.coefficients
        return _Posterior(system, regression, fields)

    def _locate(self, x: Any, covariates: Any) -> tuple[Sites, Tensor, Tensor]:
        """The sites, the mean there, and how that mean moves with the coefficients' standardised errors."""
        data, options = self._record.data, self._record.options
        sites = domain_of(self._record.laplacian).sites(
            read_points(x, options.inputs), options.inputs, options.max_distance
        )
        covariates = read_covariates(covariates, len(sites))
        if covariates.shape[1] != data.covariates.shape[1]:
            raise ValueError(
                f"`covariates` must have the {data.covariates.shape[1]} columns that the fit had, not "
                f"{covariates.shape[1]}. Give their values at `x`."
            )
        _, regression, fields = self._posterior
        design, values = data.design(covariates), sites.gather(fields)
        mean = design @ (data.trend[0] + regression.coefficients) + values[:, 0]
        return StackSites([sites]), mean, (design - values[:, 1:]) @ torch.linalg.cholesky(regression.covariance)

    @torch.no_grad()
    def predict(self, x: Any, *, covariates: Any = None, noise: bool = False) -> Prediction:
        """The posterior of trend plus field at `x`, which is read as in `fit`. `noise=True` adds the fitted noise."""
        sites, mean, leverage = self._locate(x, covariates)
        variance = self._posterior.system.posterior_variance(sites) + leverage.square().sum(1)
        return Prediction(mean, variance + self.noise if noise else variance)

    @torch.no_grad()
    def sample(self, x: Any, count: int, *, covariates: Any = None) -> Tensor:
        """Joint draws (count, len(x)) from that posterior, without noise, from torch's global random stream."""
        if not isinstance(count, Integral) or count < 0:
            raise ValueError(f"`count` must be a whole number, 0 or more, not {count!r}.")
        sites, mean, leverage = self._locate(x, covariates)
        trend = torch.randn(count, leverage.shape[1], dtype=torch.float64) @ leverage.T
        return mean + trend + self._posterior.system.posterior_deviations(sites, count).T

    @torch.no_grad()
    def leave_one_out(self) -> Prediction:
        """Each observation predicted from all the others, noise included. Rows where `y` was NaN are not in it."""
        system, (_, covariance, solved_design, weights), _ = self._posterior
        precision = system.inverse_diagonal() - (solved_design @ covariance * solved_design).sum(1)
        variance = 1 / precision.clamp_min(1e-300)
        return Prediction(torch.from_numpy(self._record.data.y) - weights * variance, variance)

    def summary(self) -> str:
        """The estimates and their standard errors as a table, with any warnings that the fit gave."""
        record, estimates = self._record, self._record.estimates
        route = self._posterior.system.route
        error = f" ± {self.log_likelihood_error:.2g} (Monte Carlo)" if self.log_likelihood_error else ""
        lines = [
            f"{type(self.density).__name__} field on {domain_of(record.laplacian).size:,} basis functions, "
            f"{len(record.data.y):,} observations, {route} route",
            f"log-likelihood {self.log_likelihood:.2f}{error}, {'converged' if self.converged else 'not converged'}",
            "",
            f"{'':<18}{'estimate':>12}{'std. error':>12}",
        ]
        for name in [*named_parameters(record.density), "variance", "noise"]:
            lines.append(_row(name, getattr(self, name), self.standard_errors.get(name, "fixed")))
        for name, label in (("nu", "smoothness ν (nu)"), ("range", "range")):
            if record.laplacian.dim and hasattr(self, name):
                lines.append(_row(label, getattr(self, name), ""))
        for place, pair in enumerate(zip(estimates.coefficients, estimates.coefficient_errors, strict=True)):
            lines.append(_row(f"covariate {place - 1}" if place else "intercept", *pair))
        return "\n".join([*lines, *(f"\n{note}" for note in estimates.notes)])

    def __repr__(self) -> str:
        return self.summary()

    def save(self, path: str | os.PathLike) -> None:
        """Write the domain, the data and the estimates to one file. If that fails, an old file stays whole."""
        write_record(self._record, path)


def load(path: str | os.PathLike, *, density: SpectralDensity | None = None) -> Fit:
    """Read what `Fit.save` wrote. No code in the file is run.

    Args:
        path: The file.
        density: If the fit used your own class, an instance of it. A copy receives the saved parameters.
    """
    return Fit(read_record(path, density))


def _row(label: str, estimate: Any, error: Any) -> str:
    def show(value: Any, digits: int) -> str:
        return value if isinstance(value, str) else " ".join(f"{v:.{digits}g}" for v in np.ravel(np.asarray(value)))

    return f"{label:<18} {show(estimate, 5):>11} {show(error, 2):>11}".rstrip()


def field_of(fit: Fit, term: str | None) -> tuple[Laplacian, SpectralDensity]:
    if term is not None:
        raise ValueError("This fit has one term, with no name. Leave `term` out.")
    return fit._record.laplacian, fit.density
